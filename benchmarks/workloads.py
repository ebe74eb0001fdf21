"""The four workloads, written by hand as their users would, for NumPy, JAX or torch as `xp`.

`drift` and `columns` serve the libraries. `euler` and `milstein` are fused steps for plain loops,
and take standard normals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import epidrift as ed


class Formulas(NamedTuple):
    drift: Callable[..., Any]
    columns: Callable[..., Any]
    euler: Callable[..., Any]
    milstein: Callable[..., Any]
    extra_normals: int = 0
    """Those that Milstein needs beside the increments."""
    groups: int = 1
    """Loops carry the state in blocks of this many rows."""


def sir_vital(xp: Any) -> Formulas:
    def drift(t: Any, x: Any) -> Any:
        S, I, R = x
        return 1 - S - 3 * S * I, 3 * S * I - 2 * I, 0.8 * I - R

    def columns(t: Any, x: Any) -> Any:
        shock = 0.5 * x[0] * x[1]
        return [(-shock, shock, 0 * shock)]

    def euler(t: Any, x: Any, h: float, z: Any) -> Any:
        S, I, R = x
        new = S * I * (3 * h + 0.5 * h**0.5 * z[0])
        return S * (1 - h) + h - new, I * (1 - 2 * h) + new, R * (1 - h) + 0.8 * h * I

    def milstein(t: Any, x: Any, h: float, z: Any) -> Any:
        S, I, R = x
        new = S * I * (3 * h + 0.5 * h**0.5 * z[0] + 0.125 * h * (S - I) * (z[0] * z[0] - 1))
        return S * (1 - h) + h - new, I * (1 - 2 * h) + new, R * (1 - h) + 0.8 * h * I

    return Formulas(drift, columns, euler, milstein)


def sird_peru(xp: Any) -> Formulas:
    lam, gamma, mu = 4.24404e-9, 0.0457600061, 0.001990281

    def drift(t: Any, x: Any) -> Any:
        new = lam * x[0] * x[1]
        return -new, new - (gamma + mu) * x[1], gamma * x[1], mu * x[1]

    def columns(t: Any, x: Any) -> Any:
        zero = 0 * x[0]
        return [[0.05 * x[k] if i == k else zero for i in range(4)] for k in range(4)]

    def step(quadratic: bool) -> Callable[..., Any]:
        def advance(t: Any, x: Any, h: float, z: Any) -> Any:
            S, I, R, D = x
            new, a, b = lam * h * S * I, 0.05 * h**0.5, 0.00125 * h
            growth = (
                (
                    1 - b + z[0] * (a + b * z[0]),
                    1 - b + z[1] * (a + b * z[1]),
                    1 - b + z[2] * (a + b * z[2]),
                    1 - b + z[3] * (a + b * z[3]),
                )
                if quadratic
                else (1 + a * z[0], 1 + a * z[1], 1 + a * z[2], 1 + a * z[3])
            )
            return (
                S * growth[0] - new,
                I * (growth[1] - (gamma + mu) * h) + new,
                R * growth[2] + gamma * h * I,
                D * growth[3] + mu * h * I,
            )

        return advance

    return Formulas(drift, columns, step(False), step(True))


def sir_demographic(xp: Any) -> Formulas:
    def drift(t: Any, x: Any) -> Any:
        I = x[1] * (x[1] > 0)
        return -5e-4 * x[0] * I, 5e-4 * x[0] * I - 0.25 * I, 0.25 * I

    def columns(t: Any, x: Any) -> Any:
        root = xp.sqrt(x[1] * (x[1] > 0) + 1e-300)  # so that its derivative is finite
        infection, recovery = root * xp.sqrt(5e-4 * x[0]), 0.5 * root
        return [(-infection, infection, 0 * root), (0 * root, -recovery, recovery)]

    def euler(t: Any, x: Any, h: float, z: Any) -> Any:
        S, I, R = x
        alive = xp.maximum(I, 0.0)
        a, b = 5e-4 * h * S * alive, 0.25 * h * alive
        new, over = a + xp.sqrt(a) * z[0], b + xp.sqrt(b) * z[1]
        return S - new, I + new - over, R + over

    def milstein(t: Any, x: Any, h: float, z: Any) -> Any:
        S, I, R = x
        alive, on = xp.maximum(I, 0.0), I > 0
        a, b, cross = 5e-4 * h * S * alive, 0.25 * h * alive, h / 4 * xp.sqrt(5e-4 * S) * on
        both, area = z[0] * z[1] / 2, (z[2] * z[1] - z[0] * z[3] + z[4]) * 12**-0.5
        new = (
            a
            + xp.sqrt(a) * z[0]
            + 1.25e-4 * h * (S - I) * on * (z[0] * z[0] - 1)
            - cross * (both - area)
        )
        over = b + xp.sqrt(b) * z[1] - h / 16 * on * (z[1] * z[1] - 1) + cross * (both + area)
        return S - new, I + new - over, R + over

    return Formulas(drift, columns, euler, milstein, extra_normals=3)


def seir_age(xp: Any) -> Formulas:
    values = ed.catalog["seir-age"].parameters
    mixing = xp.asarray(np.array(values["contacts"] / values["N"]))

    def force(t: Any, I: Any) -> Any:
        # A peer that adds up its steps reaches day 30 a rounding error early.
        return (1 - 0.5 * ((t >= 30 - 1e-6) & (t < 60 - 1e-6))) * (mixing @ I)

    def drift(t: Any, x: Any) -> Any:
        new, onset, over = 0.04 * x[:4] * force(t, x[8:12]), 0.25 * x[4:8], 0.2 * x[8:12]
        return *(-new), *(new - onset), *(onset - over), *over

    def columns(t: Any, x: Any) -> Any:
        shock, zero = 0.01 * x[:4] * force(t, x[8:12]), 0 * x[0]
        return [
            [-shock[k] if i == k else shock[k] if i == k + 4 else zero for i in range(16)]
            for k in range(4)
        ]

    def step(quadratic: bool) -> Callable[..., Any]:
        def advance(t: Any, x: Any, h: float, z: Any) -> Any:
            S, E, I, R = x
            pressure, rate = force(t, I), 0.04 * h + 0.01 * h**0.5 * z
            if quadratic:
                rate = rate - 5e-5 * h * pressure * (z * z - 1)
            new, onset, over = S * pressure * rate, 0.25 * h * xp.maximum(E, 0.0), 0.2 * h * I
            return S - new, E + new - onset, I + onset - over, R + over

        return advance

    return Formulas(drift, columns, step(False), step(True), groups=4)


WORKLOADS = {
    "sir-vital": sir_vital,
    "sird-peru": sird_peru,
    "sir-demographic": sir_demographic,
    "seir-age": seir_age,
}
