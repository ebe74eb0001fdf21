"""Generated panels whose series end apart, lack rows, are incomplete, and have labels of any type.

Each has Poisson counts at a shared rate times its own size, so every answer has a closed form.
"""

import numpy as np
import pandas as pd
import pytest

import epidrift as ed

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
MODEL = ed.Model(lambda t, x, p: p.rate * p.N, initial={"C": 0}, parameters={"rate": 5, "N": 1})
OBSERVE = {"y": ed.observe.Poisson("C", over=1, completeness="share")}
LABELS = [1, 36, 6], ["01", "US", "6"], ["north", "a/b", "=c"]
LAST = 9


def generated(number):
    """The models and the data. The first series reaches the last row, and the others lag."""
    generator, frames, models = np.random.default_rng(number), [], {}
    for place, label in enumerate(LABELS[number % len(LABELS)]):
        models[label] = MODEL.with_parameters(N=generator.integers(2, 20))
        later = generator.choice(np.arange(2, LAST - place), 4, replace=False)
        times = np.unique([1, *later, LAST - place])
        shares = np.where(times == times[-1], generator.uniform(0.3, 0.9), 1)
        counts = generator.poisson(5 * models[label].parameters["N"] * shares)
        frames.append(pd.DataFrame({"y": counts, "share": shares, "k": label}, times))
    return models, pd.concat(frames)


def estimate(models, data):
    return data["y"].sum() / (data["share"] * [models[k].parameters["N"] for k in data["k"]]).sum()


@pytest.mark.filterwarnings("ignore:.*windows:epidrift.SimulationWarning")
@pytest.mark.parametrize("number", range(3))
def test_every_answer_keeps_to_the_clock_and_the_labels_of_the_panel(number):
    models, data = generated(number)
    options = {"estimate": {"rate": (1, 50)}, "by": "k", "seed": 1}
    fit = ed.fit(models, data, OBSERVE, **options)
    assert fit.estimates["rate"] == pytest.approx(estimate(models, data), rel=1e-4)

    found = fit.scenarios({"as is": {}, "none": {"rate": 0}}, 2, paths=100, error=None)
    for label, (as_is, none) in ((k, each.runs.values()) for k, each in found.items()):
        daily = as_is.draws["rate"].to_numpy() * models[label].parameters["N"]
        assert as_is["C"][:, -1] == pytest.approx((LAST + 2) * daily)
        assert none["C"][:, -1] == pytest.approx(LAST * daily)

    revised = data[-1:].assign(y=round(data["y"].iloc[-1] / data["share"].iloc[-1]), share=1)
    expected = estimate(models, pd.concat([data[:-1], revised]))
    assert fit.update(revised).estimates["rate"] == pytest.approx(expected, rel=1e-4)
    label = revised["k"].item()
    if str(label).isdigit():  # as another file may be read
        other = str(label) if isinstance(label, int) else int(label)
        with pytest.raises(ed.EpidriftError, match="only in type"), pytest.warns(ed.DataWarning):
            fit.update(revised.assign(k=other))

    complete = data.assign(share=1)
    date = complete.index[1]
    scored = ed.backtest(
        models, complete, OBSERVE, dates=[date], horizon=5, by="k", paths=100, particles=2, seed=1
    )
    wanted = complete[(complete.index > date) & (complete.index <= date + 5)]
    assert scored.table[["k", "t"]].values.tolist() == [[k, t] for t, k in wanted["k"].items()]
