"""One suite for every solver record: its rate, its limit, and the rules that all share."""

import numpy as np
import problems
import pytest
from noted import note_of
from problems import SOLVERS

import epidrift as ed
from epidrift.experiments.settings import step_shortened
from epidrift.experiments.validation.convergence.measurement import Measurement

STOCHASTIC = [name for name, solver in SOLVERS.items() if "additive" in solver.strong_orders]
PROBLEMS = {
    "additive": "additive",
    "scalar": "scalar",
    "diagonal": "diagonal",
    "commutative": "commutative",
    "general": "general",
    "time_dependent": "scalar",
}

# For a class of noise, a wider one of which it is a special case.
WIDER = {"additive": "commutative", "scalar": "commutative", "diagonal": "commutative"}


def is_implied(problem, solver):
    """Whether a wider class shows the same order by the same code.

    diffrax and sdeint are never told the noise class. torchsde is, and ours are derived from it.
    """
    orders, wider = solver.strong_orders, WIDER.get(problem)
    return (
        solver.library in ("diffrax", "sdeint") and orders.get(wider) == orders[PROBLEMS[problem]]
    )


PAIRINGS = [
    (problem, name)
    for problem, noise in PROBLEMS.items()
    for name in STOCHASTIC
    if noise in SOLVERS[name].strong_orders
    and not is_implied(problem, SOLVERS[name])
    and (problem, name) != ("scalar", "torchsde:milstein")  # wrong there: see test_traps.py
]
LIMITS = {}


@pytest.mark.parametrize(("problem", "name"), PAIRINGS)
def test_reaches_its_declared_order(problem, name, monkeypatch):
    def share_the_limit(measurement):  # It is the same for every solver, so it is found once.
        levels = measurement.first
        vars(levels)["_fine_solutions"] = LIMITS.setdefault((problem, levels.paths), {})
        measure(measurement)

    measure = Measurement.__post_init__
    monkeypatch.setattr(Measurement, "__post_init__", share_the_limit)
    monkeypatch.setattr("epidrift.engine.run._LONGEST_WINDOW", 128)  # diffrax fills each one up.
    model = getattr(problems, problem)()
    assert model.noise_class == PROBLEMS[problem]
    paths = 96 if SOLVERS[name].batch < 32 else 512
    paths = 32 if name == "sdeint:kp2is" else paths  # It solves an equation at every step.
    dts = [2.0**-k for k in (3, 4, 5, 6, 7)]
    orders = ed.convergence(model, solvers=name, dts=dts, paths=paths, seed=1, force=True).orders
    assert orders.loc[name, "strong"] >= SOLVERS[name].strong_orders[model.noise_class] - 0.15


@pytest.mark.parametrize("name", STOCHASTIC)
def test_a_seed_replays_and_an_uneven_step_is_shortened(name, monkeypatch):
    # The shapes of the test above, for which diffrax has compiled.
    monkeypatch.setattr("epidrift.engine.run._LONGEST_WINDOW", 128)
    paths = 4 if SOLVERS[name].batch < 32 else 512
    model = problems.general() if "general" in SOLVERS[name].strong_orders else problems.additive()
    first, second = (
        ed.simulate(model, dt=0.3, paths=paths, seed=3, solver=name, force=True, error=None)
        for _ in range(2)
    )
    assert np.array_equal(first.values, second.values)
    assert first.values.dtype == np.float64
    assert np.array_equal(first.t, [0, 0.25, 0.5, 0.75, 1])
    assert note_of(first, step_shortened)["taken"] == 0.25


@pytest.mark.parametrize("name", STOCHASTIC)
def test_converges_to_the_exact_solution(name):
    multiplicative = "scalar" in SOLVERS[name].strong_orders
    model = ed.catalog["gbm"] if multiplicative else problems.solvable_additive()
    steps = 1100  # more than one window of noise
    dW = np.random.default_rng(2).normal(0, steps**-0.5, (16, steps, 1))
    run = ed.simulate(
        model, increments=dW, solver=name, seed=2, save_at=[1], force=True, error=None
    )
    W = dW.sum(axis=(1, 2))
    exact = np.exp(0.5 - 0.32 + 0.8 * W) if multiplicative else (2 + W) / np.sqrt(2)
    # Euler's relative error has a standard deviation of σ² √(h/2). The wrong calculus is 38% off.
    assert np.abs(run["X"][:, 0] / exact - 1).max() < 4 * 0.64 * (2 * steps) ** -0.5


# Each of diffrax's solvers would compile again, so two stand for the others.
@pytest.mark.parametrize(
    "name",
    [name for name in problems.applicable(ed.catalog["sir-vital"]) if "diffrax" not in name]
    + ["diffrax:milstein", "diffrax:spark"],
)
def test_tends_to_the_equilibrium_without_noise(name):
    model = ed.catalog["sir-vital"].with_parameters(sigma=0)
    final = ed.simulate(
        model, t_end=30, dt=0.125, paths=2, solver=name, save_at=[30], error=None
    ).values[:, 0]
    assert final[:, :2] == pytest.approx(np.tile([2 / 3, 1 / 6], (2, 1)), abs=1e-8)


@pytest.mark.parametrize(
    "name", ["reference:milstein", "diffrax:heun", "torchsde:srk", "sdeint:sri2"]
)
def test_a_model_with_no_noise_runs_in_every_library(name):
    decay = ed.Model(lambda t, x, p: -x.X, initial={"X": 1}, t_end=1)
    assert ed.simulate(decay, dt=0.01, solver=name)["X"][0, -1] == pytest.approx(
        np.exp(-1), abs=0.01 / 2
    )


def test_the_ode_solver_is_tight():
    logistic = ed.Model(lambda t, x, p: x.X * (1 - x.X), initial={"X": 1e-6}, t_end=30)
    run = ed.simulate(logistic)
    assert run.solver == "scipy:dop853"
    assert run["X"][0] == pytest.approx(1 / (1 + (1e6 - 1) * np.exp(-run.t)), rel=1e-10)


@pytest.mark.parametrize("name", ["compiled:euler", "compiled:milstein"])
def test_weak_order_is_one(name):
    model = ed.catalog["gbm"].with_parameters(mu=1, sigma=0.5)
    dts = [2.0**-k for k in (3, 4, 5, 6)]
    orders = ed.convergence(model, solvers=name, dts=dts, paths=40_000, seed=4).orders
    assert orders.loc[name, "weak"] == pytest.approx(1, abs=0.15)


def test_the_ode_solver_copes_with_stiffness_blow_up_and_chatter():
    stiff = ed.Model(lambda t, x, p: -1e7 * (x.X - np.cos(t)) - np.sin(t), initial={"X": 1})
    assert ed.simulate(stiff)["X"][0, -1] == pytest.approx(np.cos(10), abs=1e-9)

    with pytest.warns(ed.SimulationWarning, match="overflowed"):
        blown = ed.simulate(ed.Model(lambda t, x, p: x.X**2, initial={"X": 1}), save_at=[0.5, 2])
    assert blown["X"][0] == pytest.approx([2, np.nan], nan_ok=True)

    sliding = ed.Model(lambda t, x, p: np.where(x.X > 1, -1, 1), initial={"X": 0})
    with pytest.warns(ed.SimulationWarning, match="slides along a switch"):
        assert ed.simulate(sliding)["X"][0, -1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("pulses", "count"), [(lambda t: t % 365 < 1, 5), (lambda t: (t >= 200) & (t < 201), 1)]
)
def test_the_ode_solver_sees_a_pulse_of_one_day_in_five_years(pulses, count):
    model = ed.Model(lambda t, x, p: -0.7 * pulses(t) * x.S, initial={"S": 1}, t_end=1825)
    run = ed.simulate(model, dt=0.5)
    assert [run["S"][0, -1], run.ode[-1, 0]] == pytest.approx([np.exp(-0.7 * count)] * 2, rel=1e-8)
