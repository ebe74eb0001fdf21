"""Models that are not in the catalogue, declared as a paper would print them."""

import numpy as np
import pytest

import epidrift as ed


@pytest.fixture(scope="session")
def seasonal_sirs():
    def drift(t, x, p):
        infection = p.beta * (1 + p.swing * np.cos(2 * np.pi * t / p.year)) * x.S * x.I
        return [p.xi * x.R - infection, infection - p.gamma * x.I, p.gamma * x.I - p.xi * x.R]

    return ed.Model(
        drift,
        lambda t, x, p: {"W": {"S": -p.sigma * x.S * x.I, "I": p.sigma * x.S * x.I}},
        initial={"S": 0.7, "I": 0.1, "R": 0.2},
        parameters={"beta": 0.3, "swing": 0.4, "year": 365, "gamma": 0.2, "xi": 0.01, "sigma": 0.1},
        t_end=500,
        nonnegative=True,
    )


@pytest.fixture(scope="session")
def host_vector():
    return ed.Model(
        lambda t, x, p: [p.a * x.V * (1 - x.H) - p.r * x.H, p.b * x.H * (1 - x.V) - p.m * x.V],
        lambda t, x, p: {"W1": {"H": p.s1 * x.H}, "W2": {"V": p.s2 * x.V}},
        initial={"H": 0.01, "V": 0.01},
        parameters={"a": 0.3, "b": 0.2, "r": 0.1, "m": 0.25, "s1": 0.3, "s2": 0.5},
        correlation=-0.6,
        t_end=100,
    )


@pytest.fixture(scope="session")
def one_state():
    """A model of the infected alone, from its drift and its noise as functions of (t, I)."""

    def declare(drift, noise=None):
        diffusion = noise and (lambda t, x, p: {"W": {"I": noise(t, x.I)}})
        return ed.Model(lambda t, x, p: [drift(t, x.I)], diffusion, initial={"I": 0.1})

    return declare
