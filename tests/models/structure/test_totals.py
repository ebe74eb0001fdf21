"""Conserved totals, for all values and for given ones, against those that can be seen by eye."""

import numpy as np
import pytest

import epidrift as ed
from epidrift.models.structure.totals import Balance, conserved_totals, total_is_invariant


@pytest.fixture(scope="module")
def model():
    """SI with births and deaths, and a dimer D that forms from two monomers M."""

    def drift(t, x, p):
        infection = 3 * x.S * x.I
        return [p.mu * (1 - x.S) - infection, infection - p.mu * x.I, -2 * x.M**2, x.M**2]

    return ed.Model(drift, initial={"S": 0.9, "I": 0.1, "M": 1, "D": 0}, parameters={"mu": 0.5})


def test_a_total_for_all_values_has_exact_weights(model):
    _, _, M, D = model.sde.equations.x
    assert conserved_totals(model.sde.equations) == [M + 2 * D]


@pytest.mark.parametrize(
    ("mu", "weights"),
    [(0.5, [[0, 0, 1, 2]]), (1e-15, [[0, 0, 1, 2]]), (0, [[1, 1, 0, 0], [0, 0, 1, 2]])],
)
def test_a_rate_of_zero_adds_a_total_and_a_slow_one_does_not(model, mu, weights):
    sde = model.with_parameters(mu=mu).sde
    basis = Balance(sde.equations, sde.equations.drift).totals(range(4), np.zeros(1), sde.values)
    assert basis.T @ basis == pytest.approx(np.linalg.pinv(weights) @ weights)


def test_rates_that_are_equal_but_for_rounding_balance_only_at_given_values():
    sde = ed.Model(
        lambda t, x, p: [-(p.a + p.b) * x.S, p.c * x.S - x.I, x.I, -p.c * x.S + (p.a + p.b) * x.S],
        initial={"S": 1, "I": 0, "R": 0, "D": 0},
        parameters={"a": 0.1, "b": 0.2, "c": 0.3},
    ).sde
    assert conserved_totals(sde.equations) == [sum(sde.equations.x)]
    basis = Balance(sde.equations, sde.equations.drift).totals(range(3), np.zeros(1), sde.values)
    assert np.abs(basis) == pytest.approx(np.full((1, 3), 3**-0.5))


@pytest.mark.parametrize(("S", "invariant"), [(0.8, True), (0.7, False)])
def test_births_balance_deaths_only_from_the_right_start(S, invariant):
    sde = ed.catalog["sir-stratonovich"].with_initial(S=S, I=0.2).sde
    assert total_is_invariant(sde.equations, sde.start, sde.values) == invariant
    assert conserved_totals(sde.equations) == []
