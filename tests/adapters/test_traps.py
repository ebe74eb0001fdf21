"""The ways in which the libraries go wrong without a warning, and the cases that users have met."""

import dataclasses
import subprocess
import sys

import numpy as np
import problems
import pytest
from problems import SOLVERS, assert_within, one_step, unchecked

import epidrift as ed

EULERS = [name for name in SOLVERS if name.endswith(":euler")]
DTS = [2.0**-k for k in (3, 4, 5, 6, 7)]


def iterated_integral(calculus):
    """Y is the integral of W against itself."""
    return ed.Model(
        lambda t, x, p: [0, 0],
        lambda t, x, p: [[1], [x.X]],
        initial={"X": 0, "Y": 0},
        calculus=calculus,
    )


def strong_order(model, solver, paths=96):
    result = ed.convergence(model, solvers=solver, dts=DTS, paths=paths, seed=1, force=True)
    return result.orders.iloc[0]


@pytest.mark.parametrize(("calculus", "expected"), [("ito", 1.5), ("stratonovich", 2.0)])
def test_milstein_integrates_w_against_itself_but_not_in_torchsde(calculus, expected):
    model = iterated_integral(calculus)
    for library in (
        "reference:milstein",
        "compiled:milstein",
        "diffrax:milstein",
        "torchsde:milstein_grad_free",
    ):
        assert one_step(model, library, 2.0) == pytest.approx([2, expected])
    assert one_step(model, "torchsde:milstein", 2.0, force=True)[1] == 0
    with pytest.raises(ed.EpidriftError, match="transposed Jacobian"):
        unchecked(model, solver="torchsde:milstein")


def test_torchsde_milstein_keeps_its_derivative_under_inference_mode():
    import torch

    with torch.inference_mode():
        value = one_step(ed.catalog["gbm"], "torchsde:milstein", 2.0)
    assert value == pytest.approx([1 + 0.5 + 0.8 * 2 + 0.32 * (4 - 1)])


def test_noise_that_only_looks_diagonal_is_kept_from_solvers_that_would_trust_it():
    model = ed.Model(
        lambda t, x, p: [0, 0],
        lambda t, x, p: np.diag([0.6 * x.Y, 0.6 * x.X]),
        initial={"X": 1, "Y": 1},
    )
    assert model.noise_class == "general"
    assert not {"torchsde:srk", "torchsde:milstein", "diffrax:sra1"} & set(
        problems.applicable(model)
    )


def test_an_additive_solver_is_refused_on_demographic_noise_even_by_force():
    with pytest.raises(ed.EpidriftError, match="additive noise only, and this noise is general"):
        unchecked(ed.catalog["sir-demographic"], solver="diffrax:sra1", force=True)


def test_kp2is_falls_short_of_the_order_that_its_library_declares():
    assert strong_order(problems.scalar(), "sdeint:kp2is", paths=48)["strong_high"] < 0.85


def test_stratonovich_milstein_by_differences_falls_short_so_the_ito_form_is_used():
    record = SOLVERS["torchsde:milstein_grad_free"]
    assert record.calculus == "ito"
    as_stratonovich = dataclasses.replace(record, calculus="stratonovich")
    assert strong_order(problems.time_dependent(), as_stratonovich, 512)["strong_high"] < 0.85


@pytest.mark.parametrize("name", ["diffrax:reversible_heun", "torchsde:reversible_heun"])
def test_reversible_heun_is_unstable_on_sir(name):
    model, options = ed.catalog["sir-vital"], {"dt": 1 / 60, "paths": 8, "seed": 1}
    assert name not in problems.applicable(model)
    forced = unchecked(model, solver=name, force=True, **options).values
    heun = unchecked(model, solver="reference:heun", **options).values
    assert np.abs(forced - heun)[:, :60].max() < 0.01 < 0.1 < np.abs(forced - heun).max()


def test_reversible_heun_carries_its_state_across_windows_alike_in_both_libraries():
    options = {"dt": 1 / 1100, "paths": 2, "seed": 1, "force": True}
    runs = [
        unchecked(problems.scalar(), solver=f"{each}:reversible_heun", **options)
        for each in ("diffrax", "torchsde")
    ]
    assert runs[0].values == pytest.approx(runs[1].values, abs=1e-10)


@pytest.mark.parametrize("name", ["reference:milstein", "sdeint:sri2"])
def test_without_levy_areas_the_order_is_lost(name):
    without = dataclasses.replace(SOLVERS[name], areas=())
    assert strong_order(problems.general(), without)["verdict"] == "below its order"


def test_an_ito_drift_in_a_stratonovich_solver_gives_another_process():
    unconverted = dataclasses.replace(SOLVERS["reference:heun"], calculus="ito")
    assert strong_order(ed.catalog["gbm"], unconverted)["verdict"] == "stalls"


@pytest.mark.parametrize("name", [*EULERS, "compiled:milstein"])
def test_independent_noises_stay_independent(name):
    model = ed.Model(lambda t, x, p: -x, lambda t, x, p: 0.2 * np.eye(2), initial={"A": 0, "B": 0})
    paths, dt = 300, 0.05
    final = unchecked(model, t_end=8, dt=dt, paths=paths, seed=5, solver=name).values[:, -1]
    assert_within(np.corrcoef(final.T)[0, 1], 0, paths**-0.5)
    assert_within(final.var(axis=0), 0.02 / (1 - dt / 2), 0.02 * (2 / paths) ** 0.5)


@pytest.mark.parametrize("name", EULERS)
def test_a_constant_matrix_gives_its_covariance(name):
    model = ed.Model(
        lambda t, x, p: [0, 0], lambda t, x, p: [[1, 0], [0.6, 0.8]], initial={"A": 0, "B": 0}
    )
    final = unchecked(model, t_end=2, dt=1, paths=2000, seed=6, solver=name).values[:, -1]
    assert_within(np.cov(final.T)[0, 1], 0.6 * 2, 2 * (1.36 / 2000) ** 0.5)


# test_conformance_features.py takes every solver to zero under one root. Here there are two.
@pytest.mark.parametrize(
    "name",
    [name for name in problems.applicable(ed.catalog["sir-demographic"]) if "diffrax" not in name]
    + ["diffrax:general_shark"],
)
def test_one_initial_case_gives_no_nan(name):
    model = ed.catalog["sir-demographic"].with_initial(S=999, I=1)
    run = unchecked(model, dt=0.1, paths=12, seed=7, solver=name)
    assert np.isfinite(run.values).all()
    assert run.values.min() >= 0
    assert run.diagnostics["crossed_zero_by_state"]["I"] > 0


@pytest.mark.parametrize(
    "name",
    ["torchsde:srk", "sdeint:sri2", "diffrax:milstein", "torchsde:milstein", "compiled:milstein"],
)
@pytest.mark.parametrize("start", [0, 1e-3])
def test_a_root_at_zero_gives_no_nan(name, start):
    model = ed.Model(
        lambda t, x, p: 0,
        lambda t, x, p: 0.3 * np.sqrt(x.Y),
        initial={"Y": start},
        nonnegative=True,
    )
    run = unchecked(model, t_end=0.1, increments=np.zeros((1, 1, 1)), solver=name, seed=0)
    assert np.isfinite(run.values).all()


@pytest.mark.parametrize("name", [*EULERS, "diffrax:heun", "torchsde:heun", "sdeint:heun"])
def test_matches_a_plain_numpy_loop_over_a_thousand_steps(name):
    dW, h = np.random.default_rng(8).normal(0, 0.1, (3, 1000, 1)), 0.01
    model = ed.catalog["sir-vital"].interpreted_as("ito" if "euler" in name else "stratonovich")

    def change(S, I, w):
        infected = (3 * h + 0.5 * w) * S * I
        return np.array([(1 - S) * h - infected, infected - 2 * I * h])

    x = np.array([[0.8] * 3, [0.19] * 3])
    for w in dW[:, :, 0].T:
        first = change(*x, w)
        x = x + (first if "euler" in name else (first + change(*(x + first), w)) / 2)
    run = unchecked(model, increments=dW, solver=name)
    assert run.values.shape == (3, 1001, 3)
    assert run.values[:, -1, :2] == pytest.approx(x.T, abs=1e-13)


@pytest.mark.parametrize("name", EULERS)
def test_many_steps_and_unsigned_starts(name):
    model = ed.Model(lambda t, x, p: 0.25, lambda t, x, p: 0 * x.X, initial={"X": np.uint8(3)})
    run = unchecked(model, t_end=10, dt=10 / 20_001, solver=name, save_at=[10])
    assert run["X"][0, 0] == pytest.approx(5.5, abs=1e-10)


def test_overflow_is_counted_though_diffrax_calls_it_success():
    model = ed.Model(lambda t, x, p: x.X**3, lambda t, x, p: 0.1, initial={"X": 2})
    with pytest.warns(ed.SimulationWarning, match="3 of 3 paths"):
        unchecked(model, dt=0.1, paths=3, solver="diffrax:euler")


def test_importing_loads_no_back_end_and_running_changes_no_global_state():
    script = """
import sys
import epidrift as ed
assert not {"numpy", "sympy"} & set(sys.modules)
model = ed.catalog["gbm"]
ed.solvers(model)
assert not {"jax", "torch", "sdeint", "numba", "matplotlib"} & set(sys.modules)

import jax, matplotlib, numpy, torch
def state():
    return (numpy.random.get_state()[1].tobytes(), numpy.geterr(), torch.get_rng_state().tolist(),
            torch.get_default_dtype(), torch.is_grad_enabled(), jax.config.jax_enable_x64,
            str(list(dict.items(matplotlib.rcParams))))
before = state()
for solver in ("diffrax:euler", "torchsde:srk", "sdeint:sri2"):
    ed.simulate(model, dt=0.5, paths=2, solver=solver).plot()
assert state() == before
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
