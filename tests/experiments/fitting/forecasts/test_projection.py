"""Scenarios from a fit start from the smoothed states, each path with its own draw."""

import pandas as pd
import pytest
from experiments.fitting.known_answers import LEVEL, LINE, SERIES, SLOW, column, exact
from noted import note_of, notes_of, warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.forecasts import projection

# Steps of 1 are part of the model that the Kalman smoother solves.
pytestmark = [
    pytest.mark.filterwarnings("error::epidrift.SimulationWarning"),
    pytest.mark.filterwarnings("ignore:dt=1 :epidrift.SimulationWarning"),
]
QUICK = {"paths": 200, "error": None}
DAILY = {"y": ed.observe.Poisson("X", over=1)}


def halved(model):
    return model.with_parameters(rate=model.parameters["rate"] / 2)


def ends(found, name="X"):
    return {scenario: run[name][:, -1] for scenario, run in found.runs.items()}


@pytest.fixture(scope="module")
def line():
    return ed.fit(LINE, column([18, 22, 21, 19]), DAILY, estimate={"rate": (1, 99)}, seed=1)


@pytest.fixture(scope="module", params=["fit", "sample"])
def level(request):
    """With the sd of its prior: a fit's is flat."""
    if request.param == "fit":
        return ed.fit(SLOW, SERIES, LEVEL, estimate={"mu": (-9, 9)}, dt=1, seed=1), 1e3
    priors = {"mu": stats.norm(0, 2)}
    return ed.sample(SLOW, SERIES, LEVEL, priors=priors, chains=2, dt=1, seed=1), 2


@pytest.mark.parametrize("start", [None, 3, 5, 12])
def test_the_start_and_its_parameters_are_the_kalman_smoothers(level, start):
    (fit, prior_sd), t = level, start or 10
    found = fit.scenarios({"as is": {}, "low": {"mu": -1}}, 2, start=start, paths=2000, error=None)
    means, sds = exact(prior_sd, times=range(1, 13))
    run, low = found.runs.values()
    error = (
        note_of(found, projection.started_from_data)["distinct"] ** -0.5 * 2
    )  # Draws are shared.
    assert run.t[[0, -1]].tolist() == [t, t + 2]
    for values, k in ((run.draws["mu"], 0), (run["X"][:, 0], t)):
        assert values.mean() == pytest.approx(means[k], abs=4 * error * sds[k])
        assert values.std() == pytest.approx(sds[k], rel=4 * error / 2**0.5)
    # The noise is paired, so only the parameter is left in the difference.
    assert low["X"][:, -1] - run["X"][:, -1] == pytest.approx((1 - 0.8**2) * (-1 - run.draws["mu"]))
    row = found.table.query("question == 'final size'").iloc[0]
    assert row["mean"] == pytest.approx(0.36 * (-1 - means[0]), abs=4.5 * row["mean_se"])


def test_each_way_to_state_a_scenario(line):
    wider = ed.Model(
        lambda t, x, p: {"V": p.v, "X": p.rate},
        initial={"V": 3, "X": 7},
        parameters={"v": 1, "rate": 5},
    )
    scenarios = {"as is": line.model, "half": halved, "dict": {"rate": 5}, "wider": wider}
    scenarios["model"] = line.model.with_parameters(rate=8)
    found = line.scenarios(scenarios, 2, **QUICK)
    rates = found.runs["as is"].draws["rate"].to_numpy()
    assert rates.std() == pytest.approx(80**0.5 / 4, rel=0.2)
    for name, later in zip(scenarios, (rates, rates / 2, 5, rates, 8), strict=True):
        assert ends(found)[name] == pytest.approx(4 * rates + 2 * later)
    assert found.runs["wider"]["V"][:, -1] == pytest.approx(5)
    changes = [each["changes"] for each in notes_of(found, projection.scenario_changes)]
    assert changes[:3] == [[], ["rate × 0.5"], ["rate = 5"]]
    assert found.runs["half"].resume(t_end=8)["X"][:, -1] == pytest.approx(6 * rates)


def test_without_the_lockdown_by_dates_between_rows():
    data = pd.DataFrame(
        {"y": [700] * 2 + [210] * 2}, pd.date_range("2020-03-08", periods=4, freq="7D")
    )
    observe, changes = {"y": ed.observe.Poisson("X", over=7)}, {"rate": "2020-03-15"}
    options = {"changes_at": changes, "origin": "2020-03-01", "seed": 1}
    fit = ed.fit(LINE, data, observe, estimate={"rate": (1, 999)}, **options)

    def unchanged(model):
        return model.with_parameters(rate=model.parameters["rate"][0])

    found = fit.scenarios({"as is": LINE, "none": unchanged}, start="2020-03-12", **QUICK)
    before, after = found.runs["as is"].draws.to_numpy().T
    assert ends(found)["as is"] == pytest.approx(14 * (before + after))
    assert ends(found)["none"] == pytest.approx(28 * before)
    assert str(found.runs["none"].dates[-1]).startswith("2020-03-29")


def with_events(*events, **parameters):
    return ed.Model(
        lambda t, x, p: {"X": p.rate, "N": 0},
        initial={"X": 0, "N": 0},
        parameters={"rate": 20, **parameters},
        events=list(events),
    )


def fitted(model):
    return ed.fit(model, column([18, 22, 21, 19]), DAILY, estimate={"rate": (1, 99)}, seed=1)


@pytest.mark.parametrize("start", [2, 4])
def test_an_event_that_is_due_at_the_start_fires_once_and_as_each_scenario_has_it(start):
    pulse = ed.Event(lambda t, x, p: {"N": x.N + p.dose}, at=0, every=2)
    fit = fitted(with_events(pulse, dose=1))
    found = ends(fit.scenarios({"as is": {}, "none": {"dose": 0}}, 1, start=start, **QUICK), "N")
    assert (set(found["as is"]), set(found["none"])) == ({start / 2 + 1}, {start / 2})
    with pytest.raises(ed.EpidriftError, match="No state is hidden"):
        fit.scenarios({"as is": {}, "none": {"dose": 0}}, 1, start=0)


@pytest.mark.parametrize(("fitted_at", "fired"), [(10, [1, 1]), (999, [0, 1])])
def test_a_condition_fires_at_the_start_only_if_it_is_newly_true(fitted_at, fired):
    alarm = ed.Event(lambda t, x, p: {"N": x.N + 1}, when=lambda t, x, p: p.level < x.X)
    found = fitted(with_events(alarm, level=fitted_at)).scenarios(
        {"a": {}, "b": {"level": 20}}, 1, **QUICK
    )
    assert [set(each) for each in ends(found, "N").values()] == [{count} for count in fired]


def test_whole_individuals_stay_whole():
    arrivals = ed.Model.from_transitions(
        [(None, "X", lambda t, x, p: p.rate)], initial={"X": 0}, parameters={"rate": 5}
    )
    exactly = {"y": ed.observe.Binomial(1, trials="X")}
    fit = ed.fit(arrivals, column([4, 9]), exactly, estimate={}, solver="jumps:exact", seed=1)
    found = fit.scenarios({"as is": {}, "half": halved}, 2)
    assert set(found.runs["half"]["X"][:, 0]) == {9} and not (ends(found)["half"] % 1).any()
    assert ends(found)["half"].mean() == pytest.approx(14, abs=4 * (5 / 1000) ** 0.5)


def test_a_scenario_that_changes_nothing_and_few_starts_are_warned_of(line, monkeypatch):
    with warns_of(projection.scenarios_alike, name="declared"):
        line.scenarios({"as is": {}, "declared": LINE.with_parameters(rate=5)}, 1, **QUICK)
    monkeypatch.setattr(projection, "_MOST_DRAWS_PER_BLOCK", 2)
    with warns_of(projection.few_starts):
        line.scenarios({"as is": {}, "half": halved}, 1, **QUICK)


def rebuilt(model):
    rate = model.parameters["rate"]
    return ed.Model(lambda t, x, p: rate, initial={"X": 0})


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ({"rat": 1}, {}, "In the scenario 'b': Unknown parameter 'rat'"),
        (3, {}, "must be a dict"),
        (lambda model: 3, {}, "must return a model"),
        (rebuilt, {}, "writes an estimated value"),
        (ed.Model(lambda t, x, p: 1, initial={"Y": 0}), {}, "lacks the state X"),
        (ed.Model(lambda t, x, p: 1, initial={"X": 0}, time_unit="weeks"), {}, "time_unit"),
        (ed.Model(lambda t, x, p: 1, initial={"X": 0}, parameters={"rate": 1}), {}, "sets only"),
        ({"rate": 1}, {"start": -1}, "before the model starts"),
        ({"rate": 1}, {"horizon": None}, "horizon is missing"),
    ],
)
def test_what_cannot_follow_on_is_refused(line, scenario, options, message):
    with pytest.raises(ed.EpidriftError, match=message):
        line.scenarios({"a": {}, "b": scenario}, **{"horizon": 1, **QUICK, **options})


@pytest.mark.parametrize(("fitted_day", "day"), [(6, 3), (2, 5)])
def test_an_event_that_is_moved_across_the_start_is_warned_of(fitted_day, day):
    pulse = ed.Event(lambda t, x, p: {"N": x.N + 1}, at=lambda p: p.day)
    fit = fitted(with_events(pulse, day=fitted_day))
    with warns_of(projection.past_differs, when=f"t = {min(day, fitted_day)}"):
        fit.scenarios({"as is": {}, "moved": {"day": day}}, 3, **QUICK)
