"""The compiled exp, log and power, against mpmath and against NumPy's special values."""

import mpmath
import numba
import numpy as np
import pytest
import sympy

from epidrift.engine.compiled.blocks import run_lanes
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.models.expressions.functions import Power
from epidrift.models.expressions.symbols import symbols

X, Y = symbols("x", 2)
LANES = 3000


@numba.njit
def run(address, work, constants, lanes):
    run_lanes(address, work, constants, constants, 0.0, lanes)


def compiled(x, y):
    """exp x, log x and x to the power y, as (3, len(x))."""
    writes = {2: sympy.exp(X), 3: sympy.log(X), 4: Power(X, Y)}
    code = LaneCode({X: 0, Y: 1}, writes, rows=5, block=LANES)
    work = code.work()
    work[:2, : len(x)] = x, y
    run(code.address, work, code.constants(np.empty(0)), len(x))
    return work[2:, : len(x)]


def ulps(found, exact):
    return max(
        abs(mpmath.mpf(f) - e) / np.spacing(abs(f)) for f, e in zip(found, exact, strict=True)
    )


def test_they_are_accurate_to_two_units_in_the_last_place():
    generator = np.random.default_rng(1)
    wide, near = generator.uniform(-740, 709, 1500), generator.uniform(0.5, 2, 1500)
    bases = np.append(np.exp(wide), near)
    exponents = np.append(generator.uniform(-0.9, 0.9, 1500), generator.uniform(-100, 100, 1500))
    _, logs, powers = compiled(bases, exponents)
    with mpmath.workprec(120):
        assert ulps(compiled(x := np.append(wide, near - 1), x)[0], map(mpmath.exp, x)) < 1.5
        assert ulps(logs, map(mpmath.log, bases)) < 1
        assert ulps(powers, map(mpmath.power, bases, exponents)) < 2


def test_special_values_are_numpys():
    special = [0, 1, -1, 2, -2, -3, 0.5, -0.5, 5e-324, 1e308, -800, 800, np.inf, np.nan]
    x, y = (each.ravel() for each in np.meshgrid([*special, -np.inf], special))
    with np.errstate(all="ignore"):
        wanted = np.array([np.exp(x), np.log(x), x**y])
    wanted[2, (x == 0) & np.isnan(y)] = 0
    wanted[2, (x == -np.inf) & (np.abs(y) == 0.5) | (x == -np.inf) & (y == 5e-324)] = (
        np.nan
    )  # A negative base has no such power.
    sound = np.isfinite(y) | (x > 0)
    assert compiled(x, y)[:, sound] == pytest.approx(wanted[:, sound], 1e-15, 0, nan_ok=True)


def test_a_value_has_the_same_bits_in_any_lane():
    x, y = np.random.default_rng(2).uniform(0, 9, (2, 301))
    alone = np.hstack([compiled(x[[k]], y[[k]]) for k in range(0, 301, 60)])
    assert np.array_equal(alone, compiled(x, y)[:, ::60])
