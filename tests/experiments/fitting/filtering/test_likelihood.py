import math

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
from noted import warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.filtering import replicates
from epidrift.experiments.fitting.filtering.particle_filter import systematic_sample
from epidrift.experiments.fitting.observations.index_checks import times_are_row_numbers
from epidrift.experiments.fitting.observations.window_checks import window_spans_gap
from epidrift.models.formulas.undefined import undefined
from epidrift.observe import NegativeBinomial, Normal, Poisson

# An error from eight filters has seven degrees of freedom, so 5 is its 99.8% point.
REACH = 5
COUNTS = {"y": Poisson("X")}


def test_kalman_filter_on_uneven_times_with_blanks():
    data = ou_data([0, 0.3, 0.35, 1, 2.5, 2.6, 4, 4.77, 5, 9], dt=0.1, sd=0.3, seed=1)
    data.iloc[[2, 6]] = np.nan
    found = ed.log_likelihood(OU, data, {"y": Normal("X", sd=0.3)}, dt=0.1, seed=1)
    assert isinstance(found, float)
    assert found.se < 0.03
    assert found == pytest.approx(kalman(data["y"], 0.1, 0.3)[0], abs=REACH * found.se)


def test_stated_error_is_the_scatter_between_seeds():
    data, observe = ou_data(range(1, 6), dt=0.5, sd=0.3, seed=2), {"y": Normal("X", sd=0.3)}
    runs = [ed.log_likelihood(OU, data, observe, dt=0.5, particles=200, seed=s) for s in range(60)]
    squared_errors = np.mean((np.array(runs) - kalman(data["y"], 0.5, 0.3)[0]) ** 2)
    stated = np.mean([run.se**2 for run in runs])
    assert math.log(squared_errors / stated) == pytest.approx(
        0, abs=4 * math.sqrt(2 / 60 + 2 / 420)
    )


@pytest.mark.parametrize(("dt", "expected"), [(0.05, -60.61), (0.01, -60.95)])
def test_boarding_school(dt, expected):
    found = ed.log_likelihood(SCHOOL, IN_BED, BEDS, dt=dt, seed=1)
    assert found.se < 0.1
    # The expected value came from about as many particles, so it has about the same error.
    assert found == pytest.approx(expected, abs=REACH * math.sqrt(2) * found.se)


@pytest.mark.parametrize(
    ("observation", "law"),
    [
        (Poisson("X", fraction=0.4), lambda y, x: stats.poisson.logpmf(y, 0.4 * x)),
        (NegativeBinomial("X", size=3), lambda y, x: stats.nbinom.logpmf(y, 3, 3 / (3 + x))),
        (NegativeBinomial("X", size=1e14), stats.poisson.logpmf),
        (Normal("X", sd="rate"), lambda y, x: stats.norm.logpdf(y, x, 5)),
        (Normal("X", sd=lambda t, x, p: 1 + x.X), lambda y, x: stats.norm.logpdf(y, x, 1 + x)),
        (Poisson(lambda t, x, p: x.X**2 / p.rate), lambda y, x: stats.poisson.logpmf(y, x**2 / 5)),
    ],
)
def test_densities_are_scipys(observation, law):
    y = np.array([0, 4, 0, 19])
    found = ed.log_likelihood(LINE, column(y, first=0), {"y": observation})
    assert found == pytest.approx(law(y, 5.0 * np.arange(4)).sum())
    assert found.se == pytest.approx(0, abs=1e-12)


def test_increase_of_a_function_runs_from_the_previous_row_even_if_blank():
    data = pd.DataFrame({"y": [20, np.nan, 190, 31], "z": [np.nan, 9, 22, np.nan]}, [1, 2, 4.5, 5])
    observe = {"y": Poisson(lambda t, x, p: x.X**2, increase=True, fraction=0.5), "z": Poisson("X")}
    means = [25 / 2, (22.5**2 - 10**2) / 2, (25**2 - 22.5**2) / 2, 10, 22.5]
    expected = stats.poisson.logpmf([20, 190, 31, 9, 22], means).sum()
    with warns_of(window_spans_gap):
        assert ed.log_likelihood(LINE, data, observe) == pytest.approx(expected)


def test_increases_of_a_brownian_motion_are_independent_normals():
    times, y = np.array([1, 3, 3.5, 7]), np.array([0.4, -1.1, 0.2, 1.5])
    observe = {"y": Normal("X", sd=0.4, over="last report")}
    found = ed.log_likelihood(
        OU.with_parameters(theta=0), pd.DataFrame({"y": y}, times), observe, seed=1
    )
    expected = stats.norm.logpdf(y, 0, np.sqrt(0.25 * np.diff(times, prepend=0) + 0.16)).sum()
    assert found == pytest.approx(expected, abs=REACH * found.se)


def test_a_falling_count_has_the_mean_zero():
    observe = {"y": Poisson("X", increase=True)}
    assert ed.log_likelihood(LINE.with_parameters(rate=-1), column([0, 0]), observe) == 0


def test_the_model_sees_the_true_time_between_rows():
    model = ed.Model(lambda t, x, p: {"X": np.where(t < 3, 1, 10)}, initial={"X": 0})
    data = pd.DataFrame({"y": [3, 25]}, [3, 5.3])
    expected = stats.poisson.logpmf([3, 25], [3, 26]).sum()
    assert ed.log_likelihood(model, data, COUNTS, dt=0.45) == pytest.approx(expected)


def test_a_stratonovich_model_keeps_its_meaning():
    model = ed.catalog["gbm"].with_parameters(mu=0, sigma=0.5).interpreted_as("stratonovich")
    observe = {"y": Normal(lambda t, x, p: np.log(x.X), sd=0.5)}
    found = ed.log_likelihood(model, column([0.8]), observe, dt=0.002, seed=1)
    # log X is 0.5 W. Read as Itô it would drift, and the answer would be 0.2 lower.
    assert found == pytest.approx(stats.norm.logpdf(0.8, 0, math.sqrt(0.5)), abs=REACH * found.se)


def test_an_array_of_states_is_observed_whole_or_by_component():
    model = ed.Model(lambda t, x, p: {"β": np.array([1, 2])}, initial={"β": [0, 0]})
    data = pd.DataFrame({"all": [4], 0: [1]}, [1])
    found = ed.log_likelihood(model, data, {"all": Poisson("β"), 0: Poisson("β[1]")})
    assert found == pytest.approx(stats.poisson.logpmf([4, 1], [3, 2]).sum())


@pytest.mark.parametrize(
    ("unit", "origin", "times"),
    [("", None, [0, 7, 21]), ("days", "2020-02-28", [2, 9, 23]), ("weeks", None, [0, 1, 3])],
)
def test_dates_become_model_time(unit, origin, times):
    model = ed.Model(lambda t, x, p: {"X": 1}, initial={"X": 1}, time_unit=unit)
    data = pd.DataFrame(
        {"y": [2, 5, 9]}, pd.to_datetime(["2020-03-01", "2020-03-08", "2020-03-22"])
    )
    expected = stats.poisson.logpmf([2, 5, 9], 1 + np.array(times)).sum()
    assert ed.log_likelihood(model, data[::-1], COUNTS, origin=origin) == pytest.approx(expected)


def test_a_seed_repeats_on_any_number_of_threads():
    first = ed.log_likelihood(SCHOOL, IN_BED, BEDS, particles=300, workers=1)
    again = ed.log_likelihood(SCHOOL, IN_BED, BEDS, particles=300, workers=3, seed=first.seed)
    other = ed.log_likelihood(SCHOOL, IN_BED, BEDS, particles=300, seed=first.seed + 1)
    assert first == again != other


def test_collapse_names_the_date_the_value_and_the_range():
    data = pd.DataFrame({"fine": [1, 1, 1], "y": [0, 0, 7]}, pd.date_range("2020-03-01", periods=3))
    observe = {"fine": Normal("X", sd=9)} | COUNTS
    with pytest.raises(ed.EpidriftError, match=r"2020-03-03: 'y' is 7, .* ran from 0 to 0"):
        ed.log_likelihood(OU.with_parameters(sigma=0).with_initial(X=0), data, observe)


def test_near_collapse_warns_with_the_same_facts():
    with warns_of(replicates.filter_nearly_collapsed, particles=5000) as values:
        found = ed.log_likelihood(OU, column([0.3, 40]), {"y": Normal("X", sd=0.3)}, seed=1)
    assert math.isfinite(found)
    mismatch = values["mismatch"]
    assert (mismatch.when, mismatch.series, mismatch.value) == ("t = 2", "y", 40)
    assert mismatch.low < 0 < mismatch.high


def test_collapse_of_some_filters_warns():
    # A particle ends above zero with probability 0.067, so about half the filters have none.
    model = OU.with_parameters(theta=0, sigma=1).with_initial(X=-1.5)
    with warns_of(replicates.some_filters_collapsed) as values:
        found = ed.log_likelihood(model, column([1]), COUNTS, particles=10, seed=1)
    assert (0 < values["count"] < 8, values["mismatch"].when) == (True, "t = 1")
    assert math.isfinite(found)


def test_overflow_is_counted_or_explained():
    model = ed.Model(
        lambda t, x, p: {"X": x.X**3}, lambda t, x, p: {"W": {"X": 1}}, initial={"X": 0}
    )
    observe = {"y": Normal("X", sd=1)}
    with warns_of(replicates.particles_overflowed, particles=500):
        ed.log_likelihood(model, column([0.1]), observe, particles=500, seed=1)
    with pytest.raises(ed.EpidriftError, match="every particle had overflowed"):
        ed.log_likelihood(model.with_initial(X=9), column([0.1]), observe, particles=50, seed=1)


def test_a_particle_lost_to_zero_over_zero_is_told_its_guard_and_not_the_step():
    flows = [("S", "I", lambda t, x, p: 0.5 * x.S * x.I / (x.S + x.I))]
    flows += [(state, None, lambda t, x, p, state=state: x[state]) for state in "SI"]
    herd = ed.Model.from_transitions(flows, initial={"S": 2, "I": 1})
    with warns_of(undefined, operand="x.S + x.I"):
        ed.log_likelihood(herd, column([1]), {"y": Normal("I", sd=1)}, particles=200, seed=1)


def test_resampling_keeps_each_share_to_within_one_copy():
    weights = np.random.default_rng(1).exponential(size=(3, 50)) * (np.arange(50) % 7 > 0)
    copies = np.bincount(systematic_sample(weights, 200, np.random.default_rng(2)), minlength=150)
    expected = (200 * weights / weights.sum(axis=1, keepdims=True)).ravel()
    assert np.abs(copies - expected).max() < 1


@pytest.mark.parametrize(
    ("observation", "variance"),
    [(Poisson("X"), 6), (NegativeBinomial("X", 2), 6 + 36 / 2), (Normal("X", 2), 4)],
)
def test_draws_have_the_stated_variance(observation, variance):
    draws = observation.draw(np.random.default_rng(1), np.full(20_000, 6.0), 2.0)
    squares = (draws - 6) ** 2
    assert draws.mean() == pytest.approx(6, abs=4 * stats.sem(draws))
    assert squares.mean() == pytest.approx(variance, abs=4 * stats.sem(squares))


DATED = pd.DataFrame({"y": [1, 2]}, pd.date_range("2020-03-01", periods=2))
SECONDS = ed.Model(lambda t, x, p: {"X": 1}, initial={"X": 1}, time_unit="s")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "ou"}, "must be a Model"),
        ({"observe": {"y": "X"}}, "observe must map columns"),
        ({"observe": {"why": Poisson("X")}}, "Unknown column of data 'why'"),
        ({"observe": {"y": Poisson("Y")}}, "Unknown state 'Y'"),
        ({"observe": {"y": Poisson(lambda t, x, p: [x.X, x.X])}}, "returns 2 values"),
        ({"observe": {"y": Normal("X", sd="s")}}, "'s', which is not a single parameter"),
        (
            {"observe": {"y": Normal("X", sd="rate")}, "model": LINE.with_parameters(rate=0)},
            "which can be 0",
        ),
        ({"data": column([1, 2.5])}, "'y' is 2.5 at t = 2"),
        ({"data": column([1, -2])}, "'y' is -2 at t = 2"),
        ({"data": column([1, 2], first=-1)}, "before the model starts"),
        ({"data": DATED, "origin": "2020-03-02"}, "or move origin"),
        ({"data": DATED, "observe": {"y": Poisson("X", increase=True)}}, "origin='2020-02-29'"),
        ({"data": DATED, "model": SECONDS}, "time_unit='s'"),
        ({"origin": "2020-03-01"}, "indexed by model time"),
        ({"dt": 0}, "dt must be greater than zero"),
        ({"dt": 1e-12}, "Use a longer step"),
        ({"particles": 1}, "particles must be a whole number"),
    ],
)
def test_bad_input_is_explained(changes, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.log_likelihood(**{"model": LINE, "data": column([1, 2]), "observe": COUNTS} | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Poisson(3), "observes a state"),
        (lambda: Poisson("X", increase="yes"), "increase must be True or False"),
        (lambda: Poisson("X", fraction=0), "fraction must be greater than zero"),
        (lambda: NegativeBinomial("X", size=math.inf), "size must be a finite number"),
        (lambda: Normal("X", sd=-1), "sd must be greater than zero"),
    ],
)
def test_bad_observations_are_explained(make, message):
    with pytest.raises(ed.EpidriftError, match=message):
        make()


def test_a_column_of_times_that_is_not_the_index_is_pointed_out():
    data = pd.DataFrame({"t": [2, 3, 5], "y": [1.0, 2, 3]})
    with warns_of(times_are_row_numbers, column="t"):
        ed.log_likelihood(OU, data, {"y": Normal("X", sd=5)}, particles=50, seed=1)


def test_an_ode_that_overflows_is_explained_with_no_word_of_particles():
    model = ed.Model(lambda t, x, p: {"X": x.X**3}, initial={"X": 9})
    with pytest.raises(ed.EpidriftError, match="The solution overflowed") as caught:
        ed.log_likelihood(model, column([0.1]), {"y": Normal("X", sd=1)}, dt=0.01)
    assert "particle" not in str(caught.value)
