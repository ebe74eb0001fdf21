"""The disease-free state is the one that the start leads to, where there are many."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epidrift as ed


@pytest.mark.parametrize(("first", "season"), [(0.35, 0), (1.5, 0), (0.35, 0.3)])
def test_the_susceptible_that_a_first_strain_leaves_are_those_of_its_final_size(first, season):
    def contact(t):
        return 1 + season * np.cos(2 * np.pi * t / 365) if season else 1

    def drift(t, x, p):
        one, two = (contact(t) * x.S * force for force in (p.first * x.I1, 0.69 * x.I2))
        return [-one - two, one - 0.2 * x.I1, two - 0.2 * x.I2]

    def alone(t, y):
        return [-contact(t) * first * y[0] * y[1], (contact(t) * first * y[0] - 0.2) * y[1]]

    model = ed.Model(drift, initial={"S": 0.999, "I1": 0.001, "I2": 0}, parameters={"first": first})
    left = solve_ivp(alone, (0, 1000), [0.999, 0.001], rtol=1e-10, atol=1e-30).y[0, -1]
    found = ed.threshold(model, infected="I2", seed=1)
    assert found.r0 == pytest.approx(0.69 * left / 0.2, rel=1e-5)
    assert found.verdict == "extinction"
    assert "At the start" in found._page().verdict


def test_hosts_and_vectors_that_each_balance_over_a_year_keep_their_sizes():
    """S = exp(sin t / 10) and M = exp(−sin t / 10), so that S M stays 1."""

    def drift(t, x, p):
        return [np.cos(t) / 10 * x.S, -np.cos(t) / 10 * x.M, (3 * x.S * x.M - 2) * x.I]

    model = ed.Model(drift, initial={"S": 1, "M": 1, "I": 1e-12})
    assert ed.threshold(model, infected="I", seed=1).r0 == pytest.approx(1.5, rel=1e-6)
