"""Generated outbreaks that are brief beside their horizon, with troughs and perhaps a fast stage.

The default must tell their growth from stiffness. The noise is slight, so the mean is the ODE's.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epidrift as ed


def drift(t, x, p):
    infection = p.beta * x.S * (x.I + p.imports)
    return {
        "S": (1 - x.S) / 70 - infection,
        "E": infection - p.onset * x.E,
        "I": p.onset * x.E - p.gamma * x.I,
    }


MODEL = ed.Model(
    drift,
    lambda t, x, p: {"W": {"I": 0.01 * x.I}},
    initial={"S": 0.9, "E": 0, "I": 1e-6},
    parameters=dict.fromkeys(["beta", "gamma", "onset", "imports"], 1),
    nonnegative=True,
)


@pytest.mark.parametrize("number", range(6))
def test_the_first_wave_is_kept(number):
    random = np.random.default_rng([31, number])
    gamma, years = random.uniform(20, 70), random.uniform(20, 60)
    beta, onset = gamma * random.uniform(2, 8), [60, 1e6][number % 2]
    imports = random.choice([0, 1e-7])
    model = MODEL.with_parameters(beta=beta, gamma=gamma, onset=onset, imports=imports)

    def by_hand(t, x):
        infection = beta * x[0] * (x[2] + imports)
        return [(1 - x[0]) / 70 - infection, infection - onset * x[1], onset * x[1] - gamma * x[2]]

    wave = solve_ivp(by_hand, (0, 2), [0.9, 0, 1e-6], "LSODA", rtol=1e-9, atol=1e-18)
    found = ed.summarize(model, t_end=years, paths=10, seed=number).peak_size("I")
    assert found.mean == pytest.approx(wave.y[2].max(), rel=0.02)  # twice `error`


NARROW = ed.Model(
    lambda t, x, p: {"S": -p.beta * x.S * x.I, "I": (p.beta * x.S - 50) * x.I},
    initial={"S": 0.3, "I": 1e-5},
    parameters={"beta": 500},
)


@pytest.mark.parametrize("number", range(24))
def test_a_peak_that_is_narrower_than_a_step_is_found_without_noise(number):
    """S + I − ln(S) / R0 is conserved. A finer grid's highest point is often on the coarser too."""
    random = np.random.default_rng([32, number])
    beta, t_end = random.uniform(300, 1000), random.uniform(20, 100)
    model = NARROW.with_parameters(beta=beta)
    run, r0 = ed.simulate(model, t_end=t_end), beta / 50
    peak = 0.3 + 1e-5 - (1 + np.log(0.3 * r0)) / r0
    assert run.peak_size("I").mean == pytest.approx(peak, rel=0.02)
    assert run.first_passage("I", above=0.95 * peak).paths == 1
