"""The fastest rate of a model, and the ODE solution along which it is taken."""

import numpy as np
import pytest
from noted import warns_of

import epidrift as ed
from epidrift.adapters import scipy
from epidrift.engine.grid import Grid
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.dynamics.timescale import fastest_rate, local_rates, resolving_step


def test_the_rate_adds_the_square_of_the_noise_to_the_drift():
    model = ed.Model(lambda t, x, p: -3 * x.X, lambda t, x, p: 2 * x.X, initial={"X": 1e6})
    assert fastest_rate(model, 1) == pytest.approx(3 + 2**2)
    assert resolving_step(model, 1) == pytest.approx(0.25 / 7)


def test_the_rate_is_the_largest_along_the_solution():
    """The slope of logistic growth is 1 − 2X, and it passes −0.5 at t = log 3."""
    model = ed.Model(lambda t, x, p: x.X * (1 - x.X), initial={"X": 0.5})
    assert fastest_rate(model, np.log(3)) == pytest.approx(0.5, rel=1e-5)


def test_a_brief_campaign_counts_and_neither_a_switch_nor_a_root_does():
    def drift(t, x, p):
        return -40 * ((t > 100.1) & (t < 100.2)) * x.X + (x.X >= 1) * 1e-9

    model = ed.Model(drift, lambda t, x, p: np.sqrt(x.X), initial={"X": 1}, nonnegative=True)
    assert fastest_rate(model, 365) == pytest.approx(40)


def test_power_iteration_finds_the_rate_of_many_states_or_of_some():
    """The matrix −(1 + mean) has the eigenvalues −2 and −1."""
    sde = ed.Model(lambda t, x, p: {"X": -x.X - x.X.sum() / 80}, initial={"X": np.ones(80)}).sde
    point = sde.equations, np.zeros(1), sde.start, sde.values
    assert local_rates(*point) == pytest.approx([2], rel=1e-6)
    assert local_rates(*point, among=range(20)) == pytest.approx([1.25])


def test_power_iteration_does_not_take_a_switch_for_a_rate():
    sde = ed.Model(lambda t, x, p: {"X": (x.X > 1) - 3 * x.X}, initial={"X": np.ones(80)}).sde
    assert local_rates(sde.equations, np.zeros(1), sde.start, sde.values) == pytest.approx([3])


def test_a_blow_up_is_nan_and_noted_but_a_rough_solution_stays_finite():
    model, t = ed.Model(lambda t, x, p: x.X**2, initial={"X": 1}), np.array([0, 0.5, 0.9, 2])
    with warns_of(scipy.ode_blows_up) as values:
        assert ode_solution(model, t)[:, 0] == pytest.approx([1, 2, 10, np.nan], nan_ok=True)
    assert values["t"] == pytest.approx(1)
    assert ode_solution(model, t, rough=True)[:, 0] == pytest.approx([1, 2, 10, 10], rel=1e-3)


def test_an_integration_gives_up_once_it_would_exceed_its_budget():
    def stiff(method):
        grid = Grid.even(1, 1)
        return scipy.integrate(lambda t, x: 1e5 * (2 - x), np.ones(1), grid, method, 1e-6, 2000)

    *_, last = stiff("LSODA")
    assert (last.t, *last.x) == pytest.approx((1, 2))
    with pytest.raises(scipy.OverBudgetError):
        list(stiff("RK45"))
