"""Models whose distributions have closed forms."""

import numpy as np

import epidrift as ed


def sis(size=100, cases=33, beta=1.5, **keywords):
    return ed.Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: p.beta * x.S * x.I / p.N),
            ("I", "S", lambda t, x, p: x.I),
        ],
        initial={"S": size - cases, "I": cases},
        parameters={"beta": beta, "N": size},
        **keywords,
    )


def sir(size, cases=1, beta=2):
    return ed.Model.from_transitions(
        [
            ed.Transition({"S": -1, "I": 1, "cases": 1}, lambda t, x, p: p.beta * x.S * x.I / p.N),
            ("I", "R", lambda t, x, p: x.I),
        ],
        initial={"S": size - cases, "I": cases, "R": 0, "cases": 0},
        parameters={"beta": beta, "N": size},
    )


def immigration(arrivals=lambda t: 5, start=0, **keywords):
    """Arrivals, and deaths at the rate 1. From none, the count is Poisson."""
    return ed.Model.from_transitions(
        [(None, "X", lambda t, x, p: arrivals(t)), ("X", None, lambda t, x, p: x.X)],
        initial={"X": start},
        **({"t_end": 10} | keywords),
    )


def birth_and_death(births, start=1):
    return ed.Model.from_transitions(
        [(None, "X", lambda t, x, p: p.b * x.X), ("X", None, lambda t, x, p: x.X)],
        initial={"X": start},
        parameters={"b": births},
    )


def scalar(drift, noise, start, **keywords):
    return ed.Model(
        lambda t, x, p: {"X": drift(x.X)},
        lambda t, x, p: {"W": {"X": noise(x.X)}},
        initial={"X": start},
        **({"t_end": 4} | keywords),
    )


def gray(sigma):
    return scalar(lambda I: I * (0.5 * (100 - I) - 45), lambda I: sigma * I * (100 - I), 10)


def cir(level, sigma=1):
    return scalar(lambda x: level - x, lambda x: sigma * np.sqrt(x), 1, nonnegative=True)


SLOPES, SHOCKS = np.array([[-1, 0.5], [-0.8, -2]]), np.array([[1, 0], [-0.9, 0.5]])


def linear(shocks=SHOCKS, **keywords):
    """Two Ornstein–Uhlenbeck states, whose noise has the correlation −0.87."""
    return ed.Model(
        lambda t, x, p: SLOPES @ np.array([x.X, x.Y]),
        lambda t, x, p: shocks,
        initial={"X": 1, "Y": -1},
        **({"t_end": 8} | keywords),
    )
