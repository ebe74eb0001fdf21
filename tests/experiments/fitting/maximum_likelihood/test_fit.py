import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import (
    BEDS,
    IN_BED,
    LINE,
    OU,
    SCHOOL,
    column,
    kalman,
    ou_data,
)
from noted import note_of, notes_of, warns_of
from scipy import optimize, stats

import epidrift as ed
from benchmarks import filter_errors
from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.accuracy.settling import step_moves_answer
from epidrift.experiments.fitting.filtering import predictions, replicates
from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods
from epidrift.experiments.fitting.filtering.start_checks import starts_are_rounded
from epidrift.experiments.fitting.maximum_likelihood.estimation import (
    estimate_on_bound,
    interval_reaches_bound,
)
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.window_checks import window_spans_gap
from epidrift.experiments.fitting.optimisation.search import starts_disagree
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.fitting.searching.iterated import iterated_filtering
from epidrift.experiments.fitting.searching.maximising import Maximiser
from epidrift.observe import NegativeBinomial, Normal, Poisson
from epidrift.reports.tables import plain

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
QUICK = {"particles": 200, "starts": 2, "seed": 1, "dt": 1}
DAILY = {"y": Poisson("X", increase=True)}
RATE = {"rate": (0.1, 100)}
STEADY = [4, 7, 5, 3, 6, 8]
FALL = stats.chi2.ppf(0.95, 1) / 2


def doubted(kind, values, *arguments, **options):
    with warns_of(kind, **values):
        return ed.fit(*arguments, **QUICK | options)


@pytest.fixture(scope="module")
def school():
    start, bounds = SCHOOL.with_parameters(beta=4, gamma=0.2), {"beta": (0.5, 5), "gamma": (0.1, 2)}
    return ed.fit(start, IN_BED, BEDS, estimate=bounds, dt=0.05, particles=500, starts=2, seed=1)


def test_boarding_school(school):
    # The expected values are known to one decimal.
    assert dict(school.estimates) == pytest.approx({"beta": 1.9, "gamma": 0.5}, abs=0.05)
    assert school.log_likelihood == pytest.approx(-60.5, abs=0.05 + 5 * school.log_likelihood.se)
    # The fit has few particles, so its error is wide. A larger filter pins the height down.
    precise = ed.log_likelihood(school.model, IN_BED, BEDS, dt=0.05, seed=1)
    assert abs(precise + 60.5) < 0.05 + 5 * precise.se < 0.25
    assert school.log_likelihood.se < 0.15
    assert school.model.parameters == school.estimates
    assert school.starts["agrees"].all()
    assert "no reason for doubt" in str(school).replace("\n", " ")


def test_a_fit_survives_pickling(school):
    copy = pickle.loads(pickle.dumps(school))
    assert copy.log_likelihood.se == school.log_likelihood.se
    assert str(copy) == str(school)


def test_iterated_filtering_alone_reaches_the_high_ground(school):
    state_space, (unknowns, *_), *_ = school._fitted
    end = iterated_filtering(
        state_space, unknowns, 500, np.array([0.05, 0.95]), np.random.default_rng(1)
    )
    assert unknowns.values(end) == pytest.approx([1.9, 0.5], rel=0.1)


def test_report_opens_with_the_estimates_and_gives_the_span_of_the_data(school, tmp_path):
    page = school.report(tmp_path / "fit.html").read_text("utf-8")
    places = [page.index(part) for part in ("beta = 1.", "<img", "<h2>Estimates", "<details")]
    assert "in_bed t = 1 t = 14 14 1,559" in " ".join(str(school).split())
    assert places == sorted(places)
    assert page.count("<img") == 3
    assert json.loads(json.dumps(plain(school._data())))["estimates"] == school.estimates


def test_estimates_and_intervals_are_the_kalman_filters():
    data = ou_data(np.arange(1, 41) / 2, dt=0.25, sd=0.3, seed=3, mu=1, sigma=0.8)
    bounds = {"mu": (-3, 3), "sigma": (0.05, 5)}
    options = {"estimate": bounds, "dt": 0.25, "particles": 2000, "starts": 2, "seed": 1}
    with warns_of(step_moves_answer):  # Kalman's filter takes the same long steps.
        fit = ed.fit(OU, data, {"y": Normal("X", sd=0.3)}, **options)

    def loss(values):
        return -kalman(data["y"], 0.25, 0.3, **dict(zip(bounds, values, strict=True)))[0]

    best = optimize.minimize(loss, [1, 1])
    # A quadratic through a skewed surface has its top a little off: here under 0.1 of an error.
    sd = np.sqrt(np.diag(best.hess_inv))
    allowed = 4 * fit.table["monte_carlo_se"] + 0.1 * sd
    assert (abs(fit.table["estimate"] - best.x) < allowed).all()
    error = fit.log_likelihood.se
    # The tolerances come from the fit's own errors, so those must be small: the estimates are held
    # to well within their sd, and the fall of a 90% interval, 1.35, is refused.
    assert (allowed < 0.75 * sd).all()
    assert FALL - 6 * error > stats.chi2.ppf(0.9, 1) / 2
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=5 * error)
    for axis, name in enumerate(bounds):
        for end in fit.table.loc[name, ["low", "high"]]:
            other = optimize.minimize_scalar(
                lambda value, axis=axis, end=end: loss(np.insert([value], axis, end)),
                bounds=(0.05, 3),
            )
            assert FALL - 6 * error < other.fun - best.fun < FALL + 9 * error


def test_a_poisson_rate_has_its_exact_estimate_and_interval():
    fit = ed.fit(LINE, column(STEADY), DAILY, estimate=RATE, **QUICK)
    assert fit.estimates["rate"] == pytest.approx(np.mean(STEADY), rel=1e-3)
    heights = [stats.poisson.logpmf(STEADY, rate).sum() for rate in fit.table.iloc[0, :3]]
    assert fit.log_likelihood == pytest.approx(heights[0])
    assert heights[0] - np.array(heights[1:]) == pytest.approx(FALL, abs=0.04)


def test_an_initial_value_and_an_observation_parameter_are_those_of_a_regression():
    t = np.arange(1, 21)
    y = np.random.default_rng(1).normal(30 + 2 * t, 3)
    bounds = {"X": (-100, 100), "rate": (-10, 10), "s": (0.1, 50)}
    observe = {"y": Normal("X", sd="s")}
    fit = ed.fit(LINE, column(y), observe, estimate=bounds, **QUICK)
    slope, intercept = np.polyfit(t, y, 1)
    expected = {"X": intercept, "rate": slope, "s": np.std(y - intercept - slope * t)}
    assert dict(fit.estimates) == pytest.approx(expected, rel=1e-3)
    assert list(fit.table.index) == ["X(0)", "rate", "s"]
    assert ed.log_likelihood(fit.model, column(y), observe) == pytest.approx(fit.log_likelihood)


def test_a_piecewise_rate_has_the_mean_of_each_period():
    counts = [4, 7, 5, 40, 33, 38, 12, 15]
    data = pd.DataFrame({"y": counts}, pd.date_range("2020-03-02", periods=8))
    changes = {"rate": ["2020-03-04", "2020-03-07"]}
    fit = ed.fit(LINE, data, DAILY, estimate=RATE, changes_at=changes, origin="2020-03-01", **QUICK)
    assert fit.estimates["rate"] == pytest.approx([16 / 3, 37, 13.5], rel=1e-3)
    assert "[1] from 2020-03-04" in str(fit)
    final = ed.simulate(fit.model, t_end=8, dt=0.5, solver="compiled:euler")["X"][0, -1]
    assert final == pytest.approx(sum(counts), rel=1e-3)


def test_a_reporting_fraction_can_change():
    observe = {"y": Poisson("X", increase=True, fraction="share")}
    options = {"estimate": {"share": (0, 1)}, "changes_at": {"share": 2}}
    fit = ed.fit(
        LINE.with_parameters(rate=100), column([20, 24, 61, 55]), observe, **options | QUICK
    )
    assert fit.estimates["share"] == pytest.approx([0.22, 0.58], rel=1e-3)


def test_a_seed_repeats_on_any_number_of_threads():
    data, observe = ou_data(range(1, 9), 0.5, 0.5, seed=1), {"y": Normal("X", sd=0.5)}
    options = QUICK | {"estimate": {"mu": (-5, 5)}, "particles": 600, "dt": 0.5}
    one, three = (ed.fit(OU, data, observe, workers=n, **options) for n in (1, 3))
    pd.testing.assert_frame_equal(one.table, three.table, check_exact=True)


def test_an_estimate_on_its_bound_is_named():
    fit = doubted(
        estimate_on_bound,
        {"label": "rate", "estimate": 4},
        LINE,
        column(STEADY),
        DAILY,
        estimate={"rate": (1, 4)},
    )
    assert fit.estimates["rate"] == fit.table.loc["rate", "high"] == 4
    assert fit.table.loc["rate", "note"] == "on its bound"


def test_an_interval_that_reaches_a_bound_is_named():
    fit = doubted(
        interval_reaches_bound,
        {"labels": ["rate"]},
        LINE,
        column(STEADY),
        DAILY,
        estimate={"rate": (1, 6)},
    )
    assert fit.estimates["rate"] < fit.table.loc["rate", "high"] == 6


def test_starts_that_disagree_are_named():
    observe = {"y": Normal(lambda t, x, p: x.X**2, sd=1)}
    data = column([24, 101, 225])
    fit = doubted(
        starts_disagree, {"starts": 5}, LINE, data, observe, estimate={"rate": (-6, 6)}, starts=5
    )
    assert set(fit.starts["rate"].round()) == {-5, 5}


def test_a_model_that_misses_the_data_is_named():
    fit = doubted(
        predictions.model_misses_data,
        {"series": "y", "missed": 8, "count": 8},
        LINE,
        column([10, 90] * 4),
        DAILY,
        estimate=RATE,
    )
    assert fit.plot().lines[-1].get_label() == "data outside the prediction"


def test_errors_in_runs_are_named():
    doubted(
        predictions.errors_autocorrelated,
        {},
        LINE,
        column([43] * 10 + [57] * 10),
        DAILY,
        estimate=RATE,
    )


def test_a_rounded_start_and_a_long_multinomial_step_are_named():
    options = {
        "estimate": {"I": (1, 9), "gamma": (0.1, 2)},
        "solver": "jumps:multinomial",
        "dt": 0.5,
        "starts": 1,
    }
    fit = doubted(starts_are_rounded, {"starts": ["I(0)"]}, SCHOOL, IN_BED, BEDS, **options)
    assert note_of(fit, step_moves_answer)["dt"] == 0.5


def test_a_noisy_filter_is_named():
    data = ou_data(range(1, 31), dt=1, sd=0.05, seed=1)
    observe, bounds = {"y": Normal("X", sd=0.05)}, {"mu": (-2, 2)}
    doubted(
        replicates.filter_too_noisy,
        {"particles": 30},
        OU,
        data,
        observe,
        estimate=bounds,
        particles=30,
        starts=1,
    )


def test_an_increase_across_missing_rows_is_named():
    data = column(STEADY).drop(4)
    doubted(window_spans_gap, {"rows": ["t = 5"]}, LINE, data, DAILY, estimate=RATE)


def test_a_fit_that_always_collapses_says_where():
    with pytest.raises(
        ed.EpidriftError, match=r"zero at t = 0: 'y' is 4, and the model's mean is 0"
    ):
        ed.fit(LINE, column(STEADY, first=0), {"y": Poisson("X")}, estimate=RATE, **QUICK)


def test_odd_names_stay_text(tmp_path):
    name = "<script>$x_{"
    model = ed.Model(
        lambda t, x, p: [p["lambda"]], initial={"β": 0}, parameters={"lambda": 1}, name=name
    )
    data, observe = column(STEADY).rename(columns={"y": name}), {name: Poisson("β", increase=True)}
    fit = ed.fit(model, data, observe, estimate={"lambda": (1, 50)}, hold_out=1, **QUICK)
    for result in (fit, fit.forecast()):
        page = result.report(tmp_path / "odd.html").read_text("utf-8")
        assert "<script>" not in page
        assert "&lt;script&gt;$x_{" in page
    with pytest.raises(ed.EpidriftError, match="Unknown series 'y'"):
        fit.plot("y")


GROUPS = ed.Model(
    lambda t, x, p: {"X": p.rate.sum()}, initial={"X": 0}, parameters={"rate": np.ones(31)}
)
SCHOOL_FIT = {"model": SCHOOL, "data": IN_BED, "observe": BEDS}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimate": ["rate"]}, "must map names to bounds"),
        ({"estimate": {"rate": 3}}, "must be two bounds"),
        ({"estimate": {"rate": (0, math.inf)}}, "must be a finite number"),
        ({"estimate": {"rate": (3, 3)}}, "a lower bound and then a higher"),
        ({"estimate": {"rates": (1, 3)}}, "Did you mean 'rate'"),
        ({"estimate": {"X": (1, 3), "X(0)": (1, 3)}}, r"names 'X\(0\)' twice"),
        ({"estimate": {"k": (-1, 3)}, "observe": {"y": NegativeBinomial("X", "k")}}, "can be -1"),
        (SCHOOL_FIT | {"estimate": {"I": (-1, 3)}}, "the state is nonnegative"),
        (SCHOOL_FIT | {"estimate": {"R": (0, 3)}}, r"'R\(0\)' has no effect"),
        ({"model": GROUPS}, "names 31 numbers"),
        ({"model": GROUPS, "changes_at": {"rate": [2]}}, "belongs to an array"),
        ({"changes_at": [2]}, "must map parameters to times"),
        ({"changes_at": {"speed": [2]}}, "Unknown parameter 'speed'"),
        ({"changes_at": {"rate": [3, 2]}}, "must increase"),
        ({"changes_at": {"rate": [5]}, "hold_out": 2}, "before t = 4"),
        ({"changes_at": {"rate": ["2020-03-01"]}}, "must be a finite number"),
        ({"hold_out": 6}, "Make hold_out=6 shorter"),
        ({"data": column([np.nan])}, "no observation to fit"),
        ({"intervals": "no"}, "intervals must be True or False"),
        ({"starts": 0}, "starts must be a whole number"),
    ],
)
def test_bad_input_is_explained(changes, message):
    usual = {"model": LINE, "data": column(STEADY), "observe": DAILY, "estimate": RATE}
    with pytest.raises(ed.EpidriftError, match=message):
        ed.fit(**usual | changes)


def test_an_estimate_on_a_lopsided_likelihood_is_within_its_error():
    data, bounds = filter_errors.series(30, 1, 0.3, seed=1), (0.01, 1.9)
    exact = optimize.minimize_scalar(
        lambda theta: -filter_errors.kalman(data, theta), bounds=bounds
    ).x
    options = {"estimate": {"theta": bounds}, "dt": 1, "particles": 1000, "starts": 1, "seed": 1}
    found = ed.fit(
        filter_errors.MODEL[1], data, {0: filter_errors.OBSERVE[0]}, **options
    ).table.iloc[0]
    assert (
        abs(found["estimate"] - exact)
        < 4 * found["monte_carlo_se"]
        < 0.25 * (found["high"] - found["low"])
    )


def test_intervals_can_be_skipped():
    whole = ed.fit(LINE, column(STEADY), DAILY, estimate=RATE, **QUICK)
    fit = ed.fit(LINE, column(STEADY), DAILY, estimate=RATE, intervals=False, **QUICK)
    assert fit.estimates == whole.estimates
    assert fit.table[["low", "high"]].isna().all(axis=None)
    assert "without their intervals: rate = 5.5." in str(fit)
    assert fit.forecast(1).table["median"].item() == pytest.approx(5, abs=1)


def test_the_particles_follow_the_variance_of_the_likelihood():
    def chosen(sd):
        data, observe = ou_data(range(1, 21), 1, sd, seed=1), {"y": Normal("X", sd=sd)}
        problem = FittingProblem.of(
            OU, ObservedData.of(data, observe, None, OU), {"mu": (-2, 2)}, dt=1, solver="auto"
        )
        generator = np.random.default_rng(1)
        maximiser = Maximiser(problem, None, 1, generator, Pool(1))
        particles = maximiser.particles_for(problem.state_space, [np.array([0.5])], 400)
        heights = log_likelihoods(problem.state_space, np.zeros((1, 200)), particles, generator)
        return particles, heights.std()

    assert chosen(2)[0] == 100
    particles, sd = chosen(0.1)
    # The variance is measured from 48 filters, and so the sd to within 10%.
    assert (particles > 100, sd) == (True, pytest.approx(0.5, rel=0.4))


def test_errors_that_are_somewhat_too_large_throughout_are_named():
    fit = doubted(
        predictions.errors_too_large,
        {"ratio": pytest.approx(1.6, abs=0.05), "is_random": False},
        LINE,
        column([84, 116] * 15),
        DAILY,
        estimate={"rate": (1, 999)},
    )
    assert len(fit.notes) == 1


def test_an_ode_that_is_fitted_to_a_random_walk_is_told_to_have_noise():
    rate = 1000 * np.exp(np.random.default_rng(1).normal(0, 0.03, 40).cumsum())
    data = column(np.random.default_rng(1).poisson(rate))
    estimate = {"rate": (1, 9999)}
    fit = doubted(
        predictions.errors_autocorrelated,
        {"is_random": False},
        LINE,
        data,
        DAILY,
        estimate=estimate,
    )
    assert not any("particle" in each for each in fit.notes)


def test_a_filter_that_collapses_blames_no_bound_and_no_lone_start():
    data, observe = ou_data(range(1, 31), dt=1, sd=1, seed=1), {"y": Normal("X", sd=0.01)}
    options = {"estimate": {"theta": (0.2, 3)}, "particles": 20, "starts": 1}
    fit = doubted(replicates.filter_nearly_collapsed, {}, OU, data, observe, **options)
    assert not notes_of(fit, starts_disagree)
    assert not notes_of(fit, estimate_on_bound) or not 0.22 < fit.estimates["theta"] < 2.8


def test_an_interval_looks_past_the_stairs_of_rounded_trials():
    model = ed.Model(
        lambda t, x, p: {"I": p.r * x.I, "C": x.I},
        initial={"I": 20, "C": 0},
        parameters={"r": 0.1, "q": 0.4},
    )
    r, q = np.linspace(0.1, 0.3, 401)[:, None], np.linspace(0.1, 0.9, 401)
    trials = np.rint(20 * np.diff(np.exp(r * np.arange(11))) / r)
    y = np.random.default_rng(3).binomial(trials[200].astype(int), 0.4)
    profile = stats.binom.logpmf(y, trials[:, None], q[:, None]).sum(axis=2).max(axis=0)
    ends = q[profile > profile.max() - 1.92][[0, -1]]
    observe = {"y": ed.observe.Binomial("q", trials="C", over=1)}
    data, bounds = pd.DataFrame({"y": y}, range(1, 11)), {"r": (0.01, 1), "q": (0.05, 1)}
    fit = ed.fit(model, data, observe, estimate=bounds, seed=1)
    # A stair is up to 0.3 high, which is 8% of a half-width.
    found = fit.table.loc["q", ["low", "high"]].tolist()
    assert found == pytest.approx(ends, abs=0.08 * np.ptp(ends) / 2)
