"""Three models as a paper would print them. Try `epidrift compare examples/own_models.py:sirs`."""

from typing import Any

import numpy as np

import epidrift as ed


def sirs_drift(t: Any, x: Any, p: Any) -> Any:
    infection = p.beta * (1 + p.forcing * np.cos(2 * np.pi * t / 52)) * x.S * x.I
    waning, recovery = p.omega * x.R, p.gamma * x.I
    return {"S": waning - infection, "I": infection - recovery, "R": recovery - waning}


sirs = ed.Model(
    sirs_drift,
    lambda t, x, p: {"W": {"S": -p.sigma * x.S * x.I, "I": p.sigma * x.S * x.I}},
    initial={"S": 0.6, "I": 0.02, "R": 0.38},
    parameters={"beta": 1.2, "forcing": 0.2, "gamma": 0.7, "omega": 0.04, "sigma": 0.15},
    t_end=104,
    nonnegative=True,
    name="seasonal SIRS",
    time_unit="weeks",
    state_unit="share of the population",
)


def bites(x: Any, p: Any) -> Any:
    """Infectious bites on healthy hosts, and bites by healthy vectors on infected hosts."""
    return p.m * p.b * x.V * (1 - x.H), p.c * x.H * (1 - x.V)


host_vector = ed.Model(
    lambda t, x, p: p.a * np.array(bites(x, p)) - np.array([p.r * x.H, p.g * x.V]),
    lambda t, x, p: p.sigma * np.diag(bites(x, p)),
    correlation=0.6,
    initial={"H": 0.05, "V": 0.05},
    parameters={"a": 0.3, "b": 0.2, "c": 0.5, "m": 2, "r": 0.05, "g": 0.12, "sigma": 0.1},
    t_end=100,
    calculus="stratonovich",
    nonnegative=True,
    name="host–vector",
    time_unit="days",
    state_unit="share infected",
)

two_patches = ed.Model.from_transitions(
    [
        ("S", "I", lambda t, x, p: p.beta * x.S * (p.mixing @ (x.I / p.N))),
        ("I", "R", lambda t, x, p: p.gamma * x.I),
    ],
    initial={"S": [4980, 2000], "I": [20, 0], "R": [0, 0]},
    parameters={"beta": 0.5, "gamma": 0.25, "N": [5000, 2000], "mixing": [[0.9, 0.1], [0.1, 0.9]]},
    t_end=60,
    name="two patches",
    time_unit="days",
    state_unit="people",
)

if __name__ == "__main__":
    for model, infected in [(sirs, ["I"]), (host_vector, ["H", "V"]), (two_patches, ["I"])]:
        print(model.describe(), ed.threshold(model, infected=infected, seed=1), sep="\n\n")
