"""Answers from paths, against closed forms. Each must lie within the error that it states."""

import math

import numpy as np
import pytest
from kolmogorov_models import SLOPES, gray, immigration, linear, scalar, sir, sis
from noted import note_of, warns_of
from pytest import approx
from scipy import linalg

import epidrift as ed
from epidrift.experiments.distributions import verbs
from epidrift.experiments.distributions.results import base, states
from epidrift.experiments.distributions.simulation import long_run, passage, paths

SIMULATED = {"method": "simulation", "seed": 1, "paths": 2000}


def assert_moments(found, state, mean, sd):
    row = found.table.set_index("state").loc[state]
    assert found.method == "simulation"
    assert row["mean"] == approx(mean, abs=row["mean_error"])
    assert row["sd"] == approx(sd, abs=row["sd_error"])
    assert found.error < 0.2


@pytest.fixture
def short_horizons(monkeypatch):
    monkeypatch.setattr(paths, "_MOST_HORIZONS", 2)


def test_noise_along_one_line_goes_to_simulation_and_says_why():
    shocks = np.array([[1.0], [-1.0]])
    found = ed.stationary(linear(shocks), seed=1, paths=2000)
    assert "along one line" in note_of(found, verbs.simulated_instead)["reason"]
    steady = linalg.solve_continuous_lyapunov(SLOPES, -shocks @ shocks.T)
    assert_moments(found, "Y", 0, math.sqrt(steady[1, 1]))


def test_an_event_among_whole_individuals():
    model = immigration(events=[ed.Event(lambda t, x, p: {"X": 0}, at=2)])
    found, mean = ed.distribution(model, 3, seed=1), 5 * -math.expm1(-1)
    assert_moments(found, "X", mean, math.sqrt(mean))
    assert found.probability("X", below=0) == approx(math.exp(-mean), abs=found.error)


def test_a_season_is_seen_at_a_random_time_in_its_cycle():
    found = ed.stationary(immigration(lambda t: 5 + 4 * np.sin(t)), seed=1, paths=2000)
    assert note_of(found, long_run.over_the_cycle)["period"] == approx(2 * math.pi)
    # The mean swings with the amplitude 4 / √2, and so has the variance 4.
    assert_moments(found, "X", 5, 3)


def test_a_slow_approach_is_not_taken_for_the_long_run():
    slow = scalar(lambda x: (10 - x) / 30, lambda x: 0.3, 0, t_end=1)
    assert_moments(ed.stationary(slow, **SIMULATED), "X", 10, 0.3 * math.sqrt(15))


@pytest.mark.parametrize(
    "model",
    [
        scalar(lambda x: x - x**3, lambda x: 0.1, 1),
        scalar(lambda x: 0, lambda x: 1, 0),
        gray(0.035),
    ],
    ids=["two wells", "no bounds", "dying out"],
)
def test_starts_that_never_agree_are_inconclusive(model, short_horizons):
    with warns_of(long_run.starts_disagree):
        found = ed.stationary(model, **SIMULATED)
    assert found.verdict == "inconclusive"
    assert math.isnan(found.mean["X"])
    assert math.isnan(found.probability("X", above=0))
    with pytest.raises(ed.EpidriftError, match="no density"):
        found.density("X")


def test_a_regime_that_is_seldom_switched_is_waited_for():
    switch = ed.Event(lambda t, x, p: {"high": 1}, rate=0.005)
    model = ed.Model(
        lambda t, x, p: {"X": 3 * x.high - x.X, "high": 0},
        lambda t, x, p: {"W": {"X": 1}},
        initial={"X": 0, "high": 0},
        events=[switch],
        t_end=10,
    )
    assert_moments(ed.stationary(model, seed=1, paths=500), "X", 3, math.sqrt(0.5))


def test_rates_that_never_repeat_are_inconclusive():
    with warns_of(long_run.rates_never_repeat):
        assert ed.stationary(immigration(lambda t: t)).verdict == "inconclusive"


def test_a_final_size_needs_no_far_starts():
    found, exact = ed.stationary(sir(30), **SIMULATED), ed.stationary(sir(30))
    assert note_of(found, long_run.all_at_rest)
    assert_moments(found, "R", exact.mean["R"], exact.sd["R"])


def test_survivors_have_the_quasi_stationary_law_unless_too_few_are_left():
    found = ed.stationary(sis(t_end=1e6), surviving="I", **SIMULATED)
    assert found.mean["I"] == approx(30.897, abs=found.table["mean_error"][1])
    with warns_of(long_run.too_few_paths_left):
        ed.stationary(sis(beta=0.5, t_end=20), surviving="I", **SIMULATED)


def test_a_passage_is_within_its_error_though_steps_miss_crossings():
    more = SIMULATED | {"paths": 10_000}
    found = ed.first_passage(scalar(lambda x: 0.5, lambda x: 1, 0), "X", above=2, **more)
    assert (np.abs(found.table["value"] - [1, 4, 4]) <= found.table["error"]).all()
    assert found.error < 0.3


def test_a_passage_that_takes_too_long_has_no_mean(short_horizons):
    with warns_of(passage.still_on_the_way, is_arriving=True):
        found = ed.first_passage(sis(t_end=20), "I", below=0, **SIMULATED | {"paths": 300})
    assert math.isnan(found.mean)
    assert found.error > 0.9


def test_a_moment_that_rests_on_few_paths_is_warned_of():
    with warns_of(base.moment_rough):
        ed.distribution(scalar(lambda x: 0, lambda x: 1.5 * x, 1), 4, **SIMULATED)


def test_a_step_that_cannot_be_shortened_enough_is_warned_of(monkeypatch):
    monkeypatch.setattr(paths, "_MOST_STEPS", 1)
    capped = {"Y": lambda t, x, p: np.minimum(x.X, 5)}  # With a corner, it has no bridge.
    model = scalar(lambda x: 1 - x, lambda x: 1, 0, outputs=capped)
    with warns_of(paths.step_still_matters):
        ed.first_passage(model, "Y", above=0.02, **SIMULATED)


def test_a_zero_that_is_proved_out_of_reach_needs_no_paths():
    found = ed.first_passage(gray(0.08), "X", below=0, **SIMULATED)
    assert (found.probability, found.error, found.cdf(5)) == (0, 0, 0)
    assert note_of(found, passage.never_reaches_zero)


def test_a_model_that_cannot_be_run_from_a_far_start_is_inconclusive():
    cull = ed.Event(lambda t, x, p: {"X": x.X - 4}, at=0.01)
    model = scalar(lambda x: 10 - x, lambda x: 0.1 * x, 10, events=[cull], nonnegative=True)
    with warns_of(long_run.far_start_fails):
        assert ed.stationary(model, **SIMULATED).verdict == "inconclusive"


def test_a_state_that_needs_another_method_is_said_to():
    model = ed.Model(
        lambda t, x, p: {"X": -x.X, "area": x.X},
        lambda t, x, p: {"W": {"X": 1}},
        initial={"X": 1, "area": 0},
    )
    found = ed.distribution(model, 1, seed=1)
    with warns_of(states.solved_apart, name="area", method="simulation") as values:
        mean = found.mean["area"]
    assert found.method == "fokker-planck"
    assert mean == approx(1 - 1 / math.e, abs=values["error"])
