"""The default on stiff models, and the variance that implicit steps lose."""

import numpy as np
import pytest
from noted import note_of, notes_of, warnings_noted, warns_of
from problems import assert_within
from pytest import approx

import epidrift as ed
from epidrift.experiments.accuracy import damping, remedies
from epidrift.experiments.validation.compare.advice import advice_for

VECTORS = ed.Model(
    lambda t, x, p: {"H": x.V * (1 - x.H) - x.H, "V": p.rate * (2 * x.H * (1 - x.V) - x.V)},
    lambda t, x, p: {"W": {"H": 0.2 * x.H * (1 - x.H)}},
    initial={"H": 0.1, "V": 0.1},
    parameters={"rate": 1e4},
    t_end=50,
)
FAST = ed.Model(  # Its sd is `sd`, about the mean 1.
    lambda t, x, p: p.rate * (1 - x.X),
    lambda t, x, p: p.sd * np.sqrt(2 * p.rate),
    initial={"X": 1},
    parameters={"rate": 2000, "sd": 0.3},
)


def test_the_default_is_implicit_and_gives_the_slow_limit():
    with warnings_noted() as doubts:
        run = ed.simulate(VECTORS, seed=1)
    assert (run.solver, run.dt, doubts) == ("compiled:implicit", 0.05, [])
    assert note_of(run, remedies.implicit_chosen)["rate"] == approx(1.5e4, rel=0.1)

    reduced = ed.Model(  # V is at its equilibrium.
        lambda t, x, p: 2 * x.H / (1 + 2 * x.H) * (1 - x.H) - x.H,
        lambda t, x, p: 0.2 * x.H * (1 - x.H),
        initial={"H": 0.1},
    )
    law, final = ed.distribution(reduced, 50), run["H"][:, -1]
    allowed = 0.01 * law.mean["H"] + 4 * law.sd["H"] / 1000**0.5
    assert (final.mean(), final.std()) == approx((law.mean["H"], law.sd["H"]), abs=allowed)


@pytest.mark.parametrize("rate", [1, 100])
def test_a_model_that_is_not_stiff_enough_keeps_plain_explicit_steps(rate):
    run = ed.simulate(VECTORS.with_parameters(rate=rate), paths=10, seed=1)
    assert run.solver != "compiled:implicit"
    assert not notes_of(run, remedies.logs_chosen)


def test_a_named_implicit_solver_is_told_of_the_variance_that_it_loses():
    with warns_of(damping.variance_damped, state="X") as values:
        run = ed.simulate(FAST, solver="compiled:implicit", dt=0.01, seed=1)
    left = (2 / (2 + 0.01 * 2000)) ** 0.5
    assert_within(run["X"][:, -1].std(), 0.3 * left, 0.3 * left / 2000**0.5)
    assert values["share"] == approx(1 - left, abs=0.05)
    assert run.diagnostics["step_error"] == approx(0.3 * (1 - left), rel=0.1)


def test_the_default_keeps_the_noise_of_a_fast_state_or_says_that_it_does_not():
    run = ed.simulate(FAST, paths=400, seed=1, save_at=[10])
    assert run.solver != "compiled:implicit"
    assert run["X"].std() == approx(0.3, abs=0.01 + 4 * 0.3 / 800**0.5)
    with warns_of(damping.variance_damped):  # The loss is within 1% of the mean.
        assert ed.simulate(FAST.with_parameters(sd=0.005), seed=1).solver == "compiled:implicit"


def test_a_stiff_model_with_a_deep_trough_gets_both():
    model = ed.Model(
        lambda t, x, p: {"I": -x.V * x.I, "V": 1e5 * (1 - x.V)},
        lambda t, x, p: {"W": {"I": x.I}},
        initial={"I": 1, "V": 1 + 1e-9},
        t_end=200,
    )
    run = ed.simulate(model, seed=1)
    assert (run.solver, run.settings["logs"]) == ("compiled:implicit", ["I"])
    assert_within(np.log(run["I"][:, -1]).mean(), -1.5 * 200, (200 / 1000) ** 0.5)


OUTBREAK = ed.Model(  # Its growth is as fast as its decay.
    lambda t, x, p: {
        "S": 0.02 * (1 - x.S) - (200 * x.I + 1e-4) * x.S,
        "I": (200 * x.I + 1e-4) * x.S - 52 * x.I,
    },
    lambda t, x, p: {"W": {"I": 0.01 * x.I}},
    initial={"S": 0.9, "I": 0},
    nonnegative=True,
    t_end=60,
)


def test_fast_growth_is_not_taken_for_stiffness():
    threshold = 52 / 200
    peak = 0.9 - threshold - threshold * np.log(0.9 / threshold)
    assert ed.summarize(OUTBREAK, paths=20, seed=1).peak_size("I").mean == approx(peak, rel=0.02)


def test_implicit_steps_that_are_too_long_for_growth_are_warned_of():
    with warns_of(damping.growth_damped) as values:
        run = ed.simulate(OUTBREAK, solver="compiled:implicit", dt=0.06, paths=2, seed=1)
    assert run["I"].max() == 0
    assert values["rate"] > 200 * 0.9 - 52 - 1


def test_the_advice_of_compare_is_the_default():
    assert "use compiled:implicit with dt = 0.05," in advice_for(VECTORS, 50)
