"""The drift-implicit solvers: their stability, their limit, and a library's agreement."""

import numpy as np
import pytest
from problems import assert_within
from pytest import approx

import epidrift as ed

TWINS = ["reference:implicit", "compiled:implicit"]
LINEAR = ed.Model(
    lambda t, x, p: p.rate * x.X,
    lambda t, x, p: p.mu * x.X,
    initial={"X": 1},
    parameters={"rate": -1, "mu": 1},
    t_end=1,
)


@pytest.mark.parametrize("solver", TWINS)
@pytest.mark.parametrize(("rate", "mu"), [(-3, 2), (-1e4, 100), (-1e8, 1)])
def test_the_mean_square_falls_as_on_highams_test_equation(solver, rate, mu):
    """Higham (2000): by (1 + hμ²) / (1 − hλ)² in a step, which is under 1 wherever 2λ + μ² < 0."""
    model = LINEAR.with_parameters(rate=rate, mu=mu)
    squares = (
        ed.simulate(model, solver=solver, dt=1, paths=4000, seed=1, error=None)["X"][:, 1] ** 2
    )
    factor = (1 + mu**2) / (1 - rate) ** 2
    assert_within(squares.mean(), factor, squares.std() / 4000**0.5)
    assert factor < 1


def test_their_orders_and_their_limit():
    """Had the noise been implicit too, the error against Itô's solution would stall."""
    model = ed.catalog["gbm"]
    orders = ed.convergence(model, solvers=TWINS, seed=1).orders
    assert orders["strong"].tolist() == approx([0.5, 0.5], abs=0.15)
    steps = [0.1, 0.05, 0.025, 0.0125]
    weak = ed.convergence(LINEAR.with_parameters(mu=0.1), solvers=TWINS[1], dts=steps, seed=1)
    assert weak.orders["weak"].item() == approx(1, abs=0.15)


def test_the_twins_agree_and_keep_a_total_on_a_stiff_model():
    def drift(t, x, p):
        infection, onset = x.S * (p.contacts @ x.I), 1e5 * x.E
        return {"S": x.I - infection, "E": infection - onset, "I": onset - x.I}

    model = ed.Model(
        drift,
        lambda t, x, p: {"W": {"S": 0.3 * x.I, "I": -0.3 * x.I}},
        initial={"S": np.full(5, 0.9), "E": np.zeros(5), "I": np.full(5, 0.1)},
        parameters={"contacts": np.random.default_rng(1).random((5, 5))},
        nonnegative=True,
    )
    options = {"dt": 0.1, "paths": 20, "seed": 1, "error": None}
    plain, compiled = (ed.simulate(model, solver=each, **options).values for each in TWINS)
    assert compiled == approx(plain, abs=1e-10)
    assert compiled.sum(axis=2) == approx(5, abs=1e-9)


def test_diffraxs_implicit_euler_solves_the_same_equation_where_the_noise_is_additive():
    import diffrax
    import jax
    import jax.numpy as jnp

    slopes = np.array([[-1e3, 900], [1, -2]])
    model = ed.Model(
        lambda t, x, p: slopes @ np.array([x.X, x.Y]),
        lambda t, x, p: {"W": {"X": 2, "Y": 0.5}},
        initial={"X": 1, "Y": 2},
        t_end=1,
    )
    dW = np.random.default_rng(1).normal(0, 0.125**0.5, (1, 8, 1))
    ours = ed.simulate(model, solver=TWINS[1], increments=dW, error=None).values[0, -1]

    with jax.enable_x64():
        problem, W = ed.to_diffrax(model), jnp.append(0, dW.cumsum())[:, None]
        terms = problem.terms(diffrax.LinearInterpolation(jnp.arange(9) / 8, W))
        solver = diffrax.ImplicitEuler(root_finder=diffrax.VeryChord(rtol=1e-10, atol=1e-10))
        found = diffrax.diffeqsolve(terms, solver, 0, 1, 0.125, problem.y0, problem.args)
    assert ours == approx(np.asarray(found.ys[-1]), rel=1e-8)


@pytest.mark.parametrize("solver", TWINS)
def test_a_singular_step_is_an_overflow_and_too_many_states_are_refused(solver):
    with pytest.warns(ed.SimulationWarning, match="overflowed"):
        ed.simulate(LINEAR.with_parameters(rate=1), solver=solver, dt=1, error=None)
    many = ed.Model(lambda t, x, p: -x.X, initial={"X": np.ones(65)})
    with pytest.raises(ed.EpidriftError, match="up to 64 states"):
        ed.simulate(many, solver=solver)
