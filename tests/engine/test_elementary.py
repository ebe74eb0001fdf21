"""The compiled exp, log and power, against mpmath and against NumPy's special values."""

import mpmath
import numpy as np
import pytest
import sympy

from epidrift.engine.compiled.kernel import _SIGNATURE, advance
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.jit import compile_function
from epidrift.models.expressions.functions import Power
from epidrift.models.expressions.symbols import symbols

X, Y, _ = symbols("x", 3)
ROWS = sympy.exp(X), sympy.log(X), Power(X, Y)


def compiled(x, y):
    """The three functions, as the rows that one step leaves."""
    code = LaneCode({X: 0, Y: 1}, dict(enumerate(ROWS)), 6, 1)
    states, none = np.array([x, y, x], dtype=float), np.empty((1, 0, len(x)))
    compile_function(advance, _SIGNATURE)(
        *(code.address, (code.block, 3, 3, 0, 0, 0), states, none[0], code.constants(np.empty(0))),
        *(np.zeros((1, 1)), np.ones((1, 7)), 1.0, none, none, none, np.empty(0, int)),
        *(np.empty((0, *states.shape)), np.empty_like(states), np.zeros(code.rows * code.block)),
    )
    return states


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
