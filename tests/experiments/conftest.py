import numpy as np
import pytest

import epidrift as ed


@pytest.fixture(scope="session")
def two_patches():
    def drift(t, x, p):
        infection = p.beta * x.S * x.I
        return {
            "S": p.mu * (1 - x.S) - infection,
            "I": infection - p.gamma * x.I + p.m * (x.I[::-1] - x.I),
        }

    def diffusion(t, x, p):
        shocks = np.diag(p.sigma * x.S * x.I)
        return {"W": {"S": -shocks, "I": shocks}}

    return ed.Model(
        drift,
        diffusion,
        initial={"S": [0.9, 0.8], "I": [0.1, 0]},
        parameters={"beta": [0.6, 0.2], "gamma": 0.3, "mu": 0.05, "m": 0.1, "sigma": 0.4},
        t_end=50,
    )
