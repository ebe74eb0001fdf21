"""Independent series with shared and specific unknowns, against exact likelihoods."""

import concurrent.futures
import pickle

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import LEVEL, LINE, REACH, SLOW, kalman, ou_data
from noted import note_of, warnings_noted, warns_of
from scipy import special, stats

import epidrift as ed
from epidrift.experiments.fitting import panel
from epidrift.experiments.fitting.accuracy.settling import step_moves_answer
from epidrift.experiments.fitting.filtering.predictions import model_misses_data
from epidrift.experiments.fitting.forecasts.uncertainty import few_effective_draws
from epidrift.experiments.fitting.inference import FORMAT, FORMAT_VERSION
from epidrift.experiments.fitting.maximum_likelihood.incidental import (
    incidental_notes,
    spread_too_small,
)
from epidrift.experiments.fitting.storage import records

pytestmark = [
    pytest.mark.filterwarnings("error::epidrift.SimulationWarning"),
    pytest.mark.filterwarnings("ignore:(In .*)?dt=1 :epidrift.SimulationWarning"),
]
LABELS = "a", "b", "c"
SERIES = {
    label: ou_data(range(1, 13 - k), dt=1, sd=0.5, seed=k, theta=0.2, mu=k)
    for k, label in enumerate(LABELS)
}
DATA = pd.concat([rows.assign(region=label) for label, rows in SERIES.items()])
BY = {"by": "region", "dt": 1, "seed": 1}
DAILY = {"y": ed.observe.Poisson("X", over=1)}


def exact(start, *levels):
    """The log-likelihood, which is quadratic in a shared start and each series' own level."""
    pairs = zip(SERIES.values(), levels, strict=True)
    return sum(kalman(rows["y"], 1, 0.5, 0.2, mu, start=start)[0] for rows, mu in pairs)


def normal(prior_precision=0):
    """The mean and the covariance of those four."""
    eye, base = np.eye(4), exact(0, 0, 0, 0)
    precision = np.array(
        [[exact(*u) + exact(*v) - exact(*(u + v)) - base for u in eye] for v in eye]
    )
    gradient = np.array([exact(*u) - exact(*-u) for u in eye]) / 2
    covariance = np.linalg.inv(precision + prior_precision * eye)
    return covariance @ gradient, covariance


@pytest.fixture(scope="module")
def pooled():
    bounds = {"mu": (-6, 8), "X": (-4, 6)}
    return ed.fit(SLOW, DATA, LEVEL, estimate=bounds, specific=["mu"], **BY)


def test_log_likelihoods_add_up_by_a_column_or_a_level_on_any_pool():
    found = ed.log_likelihood(SLOW, DATA, LEVEL, **BY)
    assert found == pytest.approx(exact(1, 0, 0, 0), abs=4 * found.se)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        by_level = DATA.set_index("region", append=True).swaplevel()
        assert ed.log_likelihood(SLOW, by_level, LEVEL, **BY, executor=executor) == found


def test_estimates_and_intervals_are_kalmans(pooled):
    mean, covariance = normal()
    sd, table = np.sqrt(np.diag(covariance)), pooled.table
    assert list(table.index) == ["X(0)", "mu[a]", "mu[b]", "mu[c]"]
    assert (abs(table["estimate"] - mean) < 4 * table["monte_carlo_se"]).all()
    assert (table["monte_carlo_se"] < 0.1 * sd).all()
    for end, sign in (("low", -1), ("high", 1)):  # A half-width is measured to about 3%.
        assert (abs(table[end] - mean - sign * 1.96 * sd) < 0.25 * sd).all()
    assert pooled.aic == pytest.approx(8 - 2 * exact(*mean), abs=8 * pooled.log_likelihood.se + 0.1)
    assert pooled.estimates["mu"]["b"] == pooled.model["b"].parameters["mu"]


def assert_draws(draws, mean, covariance, effective):
    sd, error = np.sqrt(np.diag(covariance)), 4 / effective**0.5
    assert (abs(draws.mean() - mean) < error * sd).all()
    assert (abs(draws.cov() - covariance) < 2**0.5 * error * np.outer(sd, sd)).all(axis=None)


def test_a_fits_draws_are_joint(pooled):
    assert_draws(pooled.draws, *normal(), effective=150)


def test_many_short_series_shrink_a_shared_spread_which_is_warned_of_and_not_in_the_draws():
    """Neyman and Scott's example. Under a flat prior on its log, the variance is inverse gamma."""
    count = 16
    y = np.random.default_rng(1).normal(20, 1, (count, 2))
    data = pd.DataFrame({"y": y.ravel(), "k": np.arange(count).repeat(2)}, [1, 2] * count)
    observe, bounds = (
        {"y": ed.observe.Normal("X", "sd", over=1)},
        {"sd": (0.1, 9), "rate": (0, 40)},
    )
    with warns_of(spread_too_small, label="sd", bias=2):
        fit = ed.fit(
            LINE, data, observe, estimate=bounds, by="k", specific="rate", starts=1, seed=1
        )
    squares, shape = 2 * y.var(axis=1).sum(), count / 2
    assert fit.estimates["sd"] ** 2 == pytest.approx(squares / (2 * count), rel=0.01)
    mean = np.append((np.log(squares / 2) - special.digamma(shape)) / 2, y.mean(axis=1))
    variances = [special.polygamma(1, shape) / 4] + [squares / (4 * (shape - 1))] * count
    draws = fit.draws.assign(sd=np.log(fit.draws["sd"]))
    assert_draws(draws, mean, np.diag(variances), effective=150)


@pytest.mark.parametrize(("specific_in", "values"), [("y", [8]), ("z", [])])
def test_only_the_columns_of_a_spread_count_towards_its_bias(specific_in, values):
    means = dict.fromkeys("yz", lambda t, x, p: 9) | {specific_in: lambda t, x, p: p.rate}
    data = pd.DataFrame({"y": [8, 10, *[np.nan] * 8], "z": 9}, range(1, 11))
    observe = {"y": ed.observe.Normal(means["y"], "sd"), "z": ed.observe.Poisson(means["z"])}
    bounds, many = {"sd": (0.1, 9), "rate": (1, 40)}, pd.concat(data.assign(k=k) for k in range(4))
    four = panel.Panel.of(LINE, many, observe, bounds, by="k", specific="rate", dt=1, solver="auto")
    assert [each.values["values"] for each in incidental_notes(four)] == values


def test_draws_that_repeat_are_worth_few_also_after_loading(sized, tmp_path):
    path = sized.save(tmp_path / "panel.nc")
    saved = records.read(path, FORMAT, FORMAT_VERSION)
    for each in saved["series"]:
        each["draws"].iloc[10:] = each["draws"].iloc[0]
    records.write(saved, path, FORMAT, FORMAT_VERSION)
    forecast = ed.load(path, model=MODELS, observe=DAILY).forecast(1, paths=100)
    assert note_of(forecast, few_effective_draws)["ess"] < 20


def test_the_posterior_is_kalmans_and_counts_a_shared_prior_once(tmp_path):
    priors = {"X": stats.norm(0, 0.7), "mu": stats.norm(0, 0.7)}
    found = ed.sample(SLOW, DATA, LEVEL, priors=priors, specific="mu", warmup=300, **BY)
    assert_draws(found.draws, *normal(0.7**-2), found.table["ess_bulk"].min())
    assert found.to_arviz().posterior["mu"].coords["region"].values.tolist() == list(LABELS)
    assert "mu[c]" in found.report(tmp_path / "posterior.html").read_text("utf-8")


COUNTS = pd.DataFrame({"y": [3, 6, 40, 52, 47], "region": ["a"] * 2 + ["b"] * 3}, [1, 2, 1, 2, 3])
SIZED = ed.Model(lambda t, x, p: p.rate * p.N, initial={"X": 0}, parameters={"rate": 1, "N": 1})
MODELS = {"a": SIZED, "b": SIZED.with_parameters(N=10)}


@pytest.fixture(scope="module")
def sized():
    return ed.fit(MODELS, COUNTS, DAILY, estimate={"rate": (0.1, 99)}, by="region", seed=1)


def test_each_series_has_its_model_and_a_total_has_the_variance_of_the_shared_rate(sized, tmp_path):
    assert sized.estimates == {"rate": pytest.approx(148 / 32, rel=1e-4)}
    forecast = sized.forecast(1)
    assert list(forecast.table["region"].items()) == [(3, "a"), (4, "a"), (4, "b")]
    total = forecast.total()
    assert total.table.index.tolist() == [4] and total.nowcast.index.tolist() == [3]
    # Were the two to draw their rates apart, they would not be correlated.
    paths = forecast.samples["y"].xs(4, level="t").unstack()
    assert paths.cov().iloc[0, 1] == pytest.approx(10 * 148 / 32**2, rel=0.4)
    row = total.table.iloc[0]
    assert row["mean"] == pytest.approx(11 * 148 / 32, abs=REACH * row["mean_se"])
    assert forecast.report(tmp_path / "f.html").read_text("utf-8").count("<img") == 2
    found = sized.scenarios({"as is": {}, "none": {"rate": 0}}, 1, paths=100, error=None)
    assert [each.runs["none"].t[0] for each in found.values()] == [3, 3]
    assert (
        forecast.total(labels=["b"])
        .samples["y"]
        .equals(paths["b"].rename("y").set_axis(total.samples.index))
    )


def test_without_shared_unknowns_each_is_fitted_alone_and_a_note_names_its_series():
    wild = pd.DataFrame({"y": [1, 99] * 4, "region": "c"}, range(1, 9))
    options = {"estimate": {"rate": (0.1, 99)}, "by": "region", "specific": ["rate"], "seed": 1}
    with warns_of(panel.in_series, labels=["c"]) as found:
        fit = ed.fit(LINE, pd.concat([COUNTS, wild]), DAILY, **options)
    assert found["found"].kind is model_misses_data
    assert fit.estimates["rate"].tolist() == pytest.approx([4.5, 139 / 3, 50], rel=1e-4)
    assert note_of(fit["c"], model_misses_data) and not fit["a"].notes


def test_the_shifts_of_a_shared_unknown_add_up_over_the_series():
    decay = ed.Model(lambda t, x, p: -p.rate * x.X, initial={"X": 1}, parameters={"rate": 1})
    one = pd.DataFrame({"y": [np.exp(-1)]}, [1])
    observe, options = (
        {"y": ed.observe.Normal("X", 0.02)},
        {"estimate": {"rate": (0.5, 2)}, "dt": 0.01},
    )
    ed.fit(decay, one, observe, **options, seed=1)  # Euler's bias of dt/2 is 0.09 of the error.
    many = pd.concat([one.assign(k=k) for k in range(16)])
    with warns_of(step_moves_answer) as found:
        ed.fit(decay, many, observe, **options, by="k", seed=1)
    assert abs(found["shift"].size) == pytest.approx(4 * 0.005 / (0.02 * np.e), rel=0.2)


@pytest.mark.parametrize("estimate", [None, {"rate": (0.1, 99)}])
def test_a_backtest_knows_each_series_up_to_its_date(estimate, tmp_path):
    options = {"dates": [1], "horizon": 2, "by": "region", "paths": 2000, "seed": 1}
    found = ed.backtest(MODELS, COUNTS, DAILY, estimate=estimate, **options)
    rate = 43 / 11 if estimate else 1
    assert found.table["region"].tolist() == ["a", "b", "b"]
    assert found.table["median"].tolist() == pytest.approx([rate, 10 * rate, 10 * rate], abs=2)
    assert found.scores["values"].to_dict() == {("a", "y"): 1, ("b", "y"): 2}
    assert found.report(tmp_path / "b.html").read_text("utf-8").count("<img") == 2


def test_all_series_share_the_origin_and_the_dates_that_are_held_out():
    dated = COUNTS.set_axis(pd.to_datetime("2024-01-01") + pd.to_timedelta([2, 3, 0, 2, 4], "D"))
    dated.iloc[2, 0] = np.nan
    fit = ed.fit(
        LINE,
        dated,
        DAILY,
        estimate={"rate": (0.1, 99)},
        by="region",
        specific="rate",
        hold_out=2,
        seed=1,
    )
    assert fit.estimates["rate"].tolist() == pytest.approx([3, 52], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "regio"}, "Did you mean 'region'"),
        ({"by": None, "specific": ["rate"]}, "needs by="),
        ({"specific": ["N"]}, "Unknown name among those estimated"),
        ({"model": {"a": SIZED}}, "no entry for the region 'b'"),
        ({"data": COUNTS.reset_index()}, "only numbers the rows"),
        ({"data": COUNTS.assign(region=["a", None] + ["b"] * 3)}, "has a blank"),
        ({"data": COUNTS.assign(y=[1, 1, 1, -1, 1])}, "In b: 'y' is -1"),
    ],
)
def test_bad_input(options, message):
    usual = {"model": SIZED, "data": COUNTS, "observe": DAILY, "by": "region"}
    with pytest.raises(ed.EpidriftError, match=message):
        ed.fit(**usual | options, estimate={"rate": (1, 99)})


def test_other_processes_give_the_same_fit_and_the_same_posterior():
    options = {"model": MODELS, "data": COUNTS, "observe": DAILY, "by": "region", "seed": 1}
    calls = {
        ed.fit: {"estimate": {"rate": (0.1, 99)}, "starts": 1},
        ed.sample: {"priors": {"rate": stats.gamma(5)}, "chains": 2, "draws": 600, "warmup": 50},
    }
    with warnings_noted():  # The chains are short.
        for verb, own in calls.items():
            found = verb(**options, **own, executor=ThroughPickle())
            assert found.table.equals(verb(**options, **own).table)


class ThroughPickle(concurrent.futures.ThreadPoolExecutor):
    """Tasks and outcomes must survive pickling, as between processes, which are slow to start."""

    def submit(self, *task):
        def copied(value):
            return pickle.loads(pickle.dumps(value))

        function, *arguments = copied(task)
        return super().submit(lambda: copied(function(*arguments)))


@pytest.mark.parametrize("by", ["state", "series"])
def test_the_labels_may_have_the_name_of_a_column_of_the_results(by):
    options = {"data": COUNTS.rename(columns={"region": by}), "by": by, "observe": DAILY, "seed": 1}
    forecast = ed.fit(MODELS, estimate={"rate": (0.1, 99)}, hold_out=1, **options).forecast(
        1, paths=100
    )
    assert "For y in b the weighted" in str(forecast) and forecast.states["state"].eq("X").all()
    assert "For y in a" in str(
        ed.backtest(MODELS, dates=[1], horizon=1, paths=100, particles=2, **options)
    )
