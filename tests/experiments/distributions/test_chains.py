"""The linear algebra, against dense matrices."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

from epidrift.experiments.distributions.chains import evolution
from epidrift.experiments.distributions.chains.chain import Chain
from epidrift.experiments.distributions.chains.resolvent import resolvent

RATES = np.random.default_rng(1).exponential(size=(6, 6)) * (1 - np.eye(6))
START = np.eye(6)[0]


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def test_uniformisation_is_the_exponential():
    found = evolution._uniformised(csr_array(RATES), 0.7, START)
    assert found == approx(START @ linalg.expm(0.7 * generator(RATES)), rel=1e-12)


def test_implicit_steps_have_order_eight_and_damp_what_is_stiff():
    flip = csr_array([[0, 1.0], [0, 0]])
    coarse, fine = (
        abs(evolution._implicit_steps(flip, START[:2], 4, steps)[0] - np.exp(-4))
        for steps in (8, 16)
    )
    assert np.log2(coarse / fine) == approx(8, abs=0.5)
    left = [evolution._implicit_steps(flip, START[:2], t, 1)[0] for t in np.geomspace(1, 1e12, 25)]
    assert np.abs(left).max() < 1
    assert abs(left[-1]) < 1e-10


def test_magnus_steps_have_order_four_and_the_right_limit():
    def rates(t):
        return RATES + (1 + np.sin(3 * t)) * RATES.T**2

    exact = solve_ivp(lambda t, p: p @ generator(rates(t)), (0, 1), START, rtol=1e-12, atol=1e-14)
    nodes = np.arange(6)[None]
    chain = Chain(nodes, nodes, START, 0, lambda t: csr_array(rates(t)), 1e-8)
    coarse, fine = (
        np.abs(evolution._magnus_steps(chain, START, 0, 1, steps) - exact.y[:, -1]).max()
        for steps in (32, 64)
    )
    assert np.log2(coarse / fine) == approx(4, abs=0.3)
    assert fine < 1e-6


@pytest.mark.parametrize("leak", [1, 1e-20, 1e-200])
def test_a_leak_far_below_rounding_is_not_lost(leak):
    times = resolvent(csr_array(RATES), np.full(6, leak))(START)
    assert times.sum() == approx(1 / leak, rel=1e-10)
