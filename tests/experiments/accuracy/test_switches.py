"""Coefficients that jump with the state: in Stratonovich's calculus, and at a capacity."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epidrift as ed
from epidrift.adapters.solver import noise_jumps_with_state
from epidrift.experiments.accuracy.switches import level_needs_individuals, noise_is_too_steep
from epidrift.models.structure.smoothness import noise_jumps
from tests.noted import notes_of, warnings_noted, warns_of


def noisy(diffusion, calculus="stratonovich", **keywords):
    keywords = {"initial": {"X": 0.0}, "t_end": 1} | keywords
    drift = dict.fromkeys(keywords["initial"], 0)
    return ed.Model(lambda t, x, p: drift, diffusion, calculus=calculus, **keywords)


def two_sided(calculus="stratonovich", level=0):
    """In Stratonovich's calculus X is 2W above zero and W below, with the mean 1/√(2π) at t = 1."""
    return noisy(
        lambda t, x, p: np.where(p.level < x.X, 2, 1), calculus, parameters={"level": level}
    )


@pytest.mark.parametrize(
    "verb",
    [
        ed.simulate,
        ed.summarize,
        ed.compare,
        ed.convergence,
        lambda model: ed.sweep(model, {"level": [0, 0.1]}),
        lambda model: ed.log_likelihood(
            model, pd.DataFrame({"y": [0.3]}, [1.0]), observe={"y": ed.observe.Normal("X", sd=1)}
        ),
    ],
)
def test_a_stratonovich_noise_that_jumps_where_paths_go_is_refused(verb):
    with pytest.raises(ed.EpidriftError, match=r"noise on X can jump at \[p.level < x.X\]"):
        verb(two_sided())


def test_the_smooth_switch_that_is_advised_has_the_right_mean():
    model = noisy(lambda t, x, p: 1.5 + 0.5 * np.tanh(x.X / 0.05))
    run = ed.simulate(model, paths=4000, dt=2e-4, save_at=1, seed=1, error=None)
    ends = run["X"][:, -1]
    assert ends.mean() == pytest.approx(1 / math.sqrt(2 * math.pi), abs=4 * stats.sem(ends))


@pytest.mark.parametrize("sign", [lambda X: np.tanh(1e6 * X), lambda X: X / abs(X)])
def test_a_noise_that_is_as_steep_as_a_jump_is_warned_of(sign):
    model = noisy(lambda t, x, p: 1.5 + 0.5 * sign(x.X), initial={"X": 0.1})
    with warns_of(noise_is_too_steep):
        ed.simulate(model, paths=2, error=None)


def test_a_jump_that_is_not_shown_to_matter_is_only_warned_of():
    with warns_of(noise_jumps_with_state, state="X"):
        ed.simulate(two_sided(level=100), paths=2, error=None)
    with warns_of(noise_jumps_with_state):
        ed.simulate(two_sided(), paths=2, error=None, force=True)
    with warns_of(noise_jumps_with_state):
        ed.threshold(noisy(lambda t, x, p: np.where(x.X > 9, 2, 1) * x.X), infected="X")


def test_an_ito_noise_that_jumps_is_kept_from_stratonovich_solvers():
    model = two_sided("ito")
    ed.simulate(model, paths=2, error=None)
    for solver in "reference:heun", "reference:rk4", "compiled:splitting":
        with pytest.raises(ed.EpidriftError, match="Use an Itô solver"):
            ed.simulate(model, solver=solver)
    table = ed.compare(model, solvers=["reference:euler", "reference:heun"], paths=4, seed=1).table
    assert list(table["verdict"] == "skipped") == [False, True]
    ed.to_sdeint(model)
    with warns_of(noise_jumps_with_state, declared="ito"):
        ed.to_sdeint(model, calculus="stratonovich")
    assert "Stratonovich form of the same process: none" in model.describe()


@pytest.mark.parametrize(
    ("coefficient", "jumps"),
    [
        (lambda t, X, Y: np.where(t > 0.5, 2, 1), False),
        (lambda t, X, Y: np.where(Y > 0, 2, 1), False),
        (lambda t, X, Y: np.where(X > 0, X, 0), False),
        (lambda t, X, Y: np.where(X / 2 > 3, 6, X), False),
        (lambda t, X, Y: np.sign(X) * X + abs(X) + np.maximum(X, 1), False),
        (lambda t, X, Y: (X > 0) * (1 + X) + (X <= 0), False),
        (lambda t, X, Y: np.where(X + Y > 0, X / (X + Y), 0), False),
        (lambda t, X, Y: np.where(X + Y != 0, X / (X + Y), 0), False),
        (lambda t, X, Y: np.sign(X) + 2, True),
        (lambda t, X, Y: np.where(t < X**2 + Y, X, 0), True),
        (lambda t, X, Y: 1 + np.floor(X), True),
    ],
)
def test_a_switch_matters_if_the_noise_jumps_there_and_moves_it(coefficient, jumps):
    model = noisy(
        lambda t, x, p: {"A": {"X": coefficient(t, x.X, x.Y)}, "B": {"Y": 1}},
        initial={"X": 0.5, "Y": 1},
    )
    assert bool(noise_jumps(model.sde.equations)) == jumps


@pytest.mark.parametrize("rho", [0, 0.5])
def test_a_switch_on_another_state_matters_only_with_correlated_noise(rho):
    model = noisy(
        lambda t, x, p: {"Z": {"X": 1}, "A": {"X": np.where(x.Y > 0, 2, 1)}, "B": {"Y": 1}},
        initial={"X": 0, "Y": 0},
        correlation=[[1, 0.3, 0.4], [0.3, 1, rho], [0.4, rho, 1]],
    )
    assert bool(noise_jumps(model.sde.equations)) == bool(rho)


def ward(beds):
    """Erlang's loss system, with a fifth more arrivals than beds, and stays of one day."""
    return ed.Model.from_transitions(
        [
            (None, "H", lambda t, x, p: np.where(p.beds > x.H, 1.2 * p.beds, 0)),
            (None, "away", lambda t, x, p: np.where(p.beds > x.H, 0, 1.2 * p.beds)),
            ("H", None, lambda t, x, p: x.H),
        ],
        initial={"H": 0, "away": 0},
        parameters={"beds": beds},
        t_end=30,
    )


def test_a_diffusion_at_a_small_capacity_is_warned_of_with_its_error():
    with warns_of(level_needs_individuals, states=["H"]) as found:
        run = ed.simulate(ward(10), paths=400, seed=1, error=0.02)
    erlang_b = stats.poisson.pmf(10, 12) / stats.poisson.cdf(10, 12)
    turned_away = np.diff(run["away"][:, [len(run.t) // 3, -1]]).mean() / 20
    true_error = 12 * erlang_b / turned_away - 1
    assert true_error / 2 < found["gap"].size < 2 * true_error


def test_a_large_capacity_is_not_warned_of():
    with warnings_noted() as notes:
        ed.simulate(ward(1000), paths=2, seed=1, error=0.02)
    assert not notes_of(notes, level_needs_individuals)
