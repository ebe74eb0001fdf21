"""Bounds on formulas while their inputs stay within bounds, by interval arithmetic.

Each node of a `Tape` has a row of (low, high). An input of no width gives the formula's own value.
What cannot be bounded, such as a quotient whose divisor may be zero, gets (−∞, ∞).
"""

import functools
import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from epidrift.engine.jit import lean
from epidrift.engine.jumps.tape import RISING, TERMS, Op
from epidrift.models.expressions.layout import Array

TIMES, PLUS, OVER, POWER, MAXIMUM, LESS, AT_MOST, EQUAL, WHERE = map(int, list(Op)[:9])
COSINE, REMAINDER, ENTRY, RANK, DOT, FUNCTION = map(int, list(Op)[9:])
_MOST_ROWS = 64


def _choice(sign: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(sign, *values), *values)

    return intrinsic(lambda context, a, b: (types.float64(types.float64, types.float64), generate))


lesser, greater = _choice("<"), _choice(">")
"""One instruction each, and nothing to compile. With a NaN, they give their second argument."""


@functools.cache
def evaluator(plain: bool) -> Any:
    """A `plain` one knows only sums, products and quotients, and compiles in half the time."""

    def evaluate(tape: Any, bounds: Array, kind: int, index: int) -> None:
        """The nodes in one of the tape's lists."""
        code, starts, members, amounts, data, _ = tape
        for place in range(starts[kind, index], starts[kind, index + 1]):
            node = members[place]
            op, first, second = code[node, 0], code[node, 1], code[node, 2]
            # The operands lie in [a, b] and [c, d]. The result lies among w, x, y and z.
            a, b, c, d = bounds[first, 0], bounds[first, 1], bounds[second, 0], bounds[second, 1]
            if op == TIMES:
                w, x, y, z = a * c, a * d, b * c, b * d
            elif op == PLUS:
                w, x, y, z = a + c, a + c, b + d, b + d
            elif op == OVER:
                w, x, y, z = a / c, a / d, b / c, math.nan if c <= 0 <= d and c < d else b / d
            elif op == DOT:
                w = x = 0.0
                for term in range(starts[TERMS, node], starts[TERMS, node + 1]):
                    weight, entry = amounts[term], members[term]
                    w += weight * bounds[entry, 1 * (weight < 0)]
                    x += weight * bounds[entry, 1 * (weight >= 0)]
                y, z, a, b = w, x, w, x
            elif plain:
                w = x = y = z = math.nan
            elif op == POWER:
                w, x, y, z = a**c, a**d, b**c, math.nan if a < 0 and (b >= 0 or c < d) else b**d
            else:
                w, x = y, z = _other(op, a, b, c, d, code[node, 3], bounds, data)
            low, high = lesser(lesser(w, x), lesser(y, z)), greater(greater(w, x), greater(y, z))
            if not (w == w) & (x == x) & (y == y) & (z == z):
                high = math.inf if (a < b) | (c < d) else math.nan
                low = -high
            bounds[node, 0], bounds[node, 1] = low, high

    return lean(evaluate)


@lean
def _other(
    op: int, a: float, b: float, c: float, d: float, third: int, bounds: Array, data: Array
) -> tuple[float, float]:
    """For a table, c is its number of rows, and `third` its place in the data."""
    if op == MAXIMUM:
        low, high = c if c >= a or c != c else a, d if d >= b or d != d else b
    elif op == LESS:
        low, high = 1.0 * (b < c), 1.0 * (a < d)
    elif op == AT_MOST:
        low, high = 1.0 * (b <= c), 1.0 * (a <= d)
    elif op == EQUAL:
        low, high = 1.0 * ((a == d) & (b == c)), 1.0 * ((a <= d) & (c <= b))
    elif op == WHERE:
        low, high = bounds[third, 0], bounds[third, 1]
        if not (a <= 0) & (b >= 0):
            low, high = c, d
        elif a < b:
            low, high = c if c < low or c != c else low, d if d > high or d != d else high
    elif op == COSINE:
        low, high = math.cos(a), math.cos(b)
        low, high = lesser(low, high), greater(low, high)
        turns, until = a / (2 * math.pi), b / (2 * math.pi)
        high = 1.0 if np.floor(turns) < np.floor(until) else high
        low = -1.0 if np.floor(turns + 0.5) < np.floor(until + 0.5) else low
    elif op == REMAINDER:
        low, high, size = np.fmod(a, c), np.fmod(b, c), greater(-c, d)
        if (c < d) | (b - a > size / 2) | (low > high):
            low, high = -size * (a < 0), size * (b > 0)
    elif op == ENTRY:
        first, last = np.int64(lesser(greater(a, 0), c - 1)), np.int64(lesser(greater(b, 0), c - 1))
        low = high = data[third + last] if last - first < _MOST_ROWS else math.nan
        for row in range(third + first, third + (last if low == low else first)):
            value = data[row]
            low, high = value if value < low or value != value else low, greater(value, high)
    elif op == RANK:
        low, high = _rank(data, third, np.int64(c), a), _rank(data, third, np.int64(c), b)
    else:
        low, high = _rising(third, a), _rising(third, b)
    return low, high


@lean
def _rank(data: Array, first: int, rows: Any, value: float) -> float:
    """How many rows are at most a value."""
    low = 0
    while rows:
        half = rows >> 1
        if data[first + low + half] > value:
            rows = half
        else:
            low, rows = low + half + 1, rows - half - 1
    return 1.0 * low


_FLOOR, _EXP, _LOG, _EXPM1, _LOG1P, _TANH, _SINH, _ATAN, _ASIN = range(len(RISING))


@lean
def _rising(function: int, x: float) -> float:
    if function == _FLOOR:
        return np.floor(x)
    if function == _EXP:
        return math.exp(x)
    if function == _LOG:
        return math.log(x)
    if function == _EXPM1:
        return math.expm1(x)
    if function == _LOG1P:
        return math.log1p(x)
    if function == _TANH:
        return math.tanh(x)
    if function == _SINH:
        return math.sinh(x)
    return math.atan(x) if function == _ATAN else math.asin(x)
