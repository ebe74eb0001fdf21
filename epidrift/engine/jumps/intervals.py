"""Bounds on a tape's formulas while their inputs stay within bounds, by interval arithmetic.

`bounds` is an array of (nodes, 2), with each node's `LOW` and `HIGH`. Inputs of no width give the
formula's own value, so the same code evaluates a formula at a point. What cannot be bounded, such
as a quotient whose divisor may be zero, gets (−∞, ∞). At a point it gets NaN.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from epidrift.engine.intrinsics import greater, lesser
from epidrift.engine.jit import lean
from epidrift.engine.jumps.tape import TERMS, Op, TapeArrays
from epidrift.engine.signatures import Floats1D, Floats2D

LOW, HIGH = range(2)
_MOST_SCANNED_ROWS = 64
"""An interval that spans more rows of a table is left unbounded, and so will be narrowed."""


@functools.cache
def evaluator(rational: bool) -> Callable[[TapeArrays, Floats2D, int, int], None]:
    """The function that bounds nodes. One for `rational` tapes only compiles in half the time."""

    def evaluate(tape: TapeArrays, bounds: Floats2D, kind: int, index: int) -> None:
        """Bounds the nodes in one of the tape's lists, in order."""
        nodes, starts, members, amounts, tables, _ = tape
        for place in range(starts[kind, index], starts[kind, index + 1]):
            number = members[place]
            node = nodes[number]
            # The operands lie in [a, b] and [c, d]. The result's extremes are among w, x, y and z.
            a, b = bounds[node.first, LOW], bounds[node.first, HIGH]
            c, d = bounds[node.second, LOW], bounds[node.second, HIGH]
            if node.op == Op.TIMES:
                w, x, y, z = a * c, a * d, b * c, b * d
            elif node.op == Op.PLUS:
                w = x = a + c
                y = z = b + d
            elif node.op == Op.OVER:
                w, x, y = a / c, a / d, b / c
                z = math.nan if c <= 0 <= d and c < d else b / d
            elif node.op == Op.DOT:
                a = b = 0.0
                for term in range(starts[TERMS, number], starts[TERMS, number + 1]):
                    weight, entry = amounts[term], members[term]
                    a += weight * bounds[entry, HIGH if weight < 0 else LOW]
                    b += weight * bounds[entry, HIGH if weight >= 0 else LOW]
                w, x = y, z = a, b
            elif rational:
                w = x = y = z = math.nan
            elif node.op == Op.POWER:
                w, x, y = a**c, a**d, b**c
                z = math.nan if a < 0 and (b >= 0 or c < d) else b**d
            else:
                w, x = y, z = _other_bounds(node.op, a, b, c, d, node.third, bounds, tables)

            low, high = lesser(lesser(w, x), lesser(y, z)), greater(greater(w, x), greater(y, z))
            if math.isnan(w) | math.isnan(x) | math.isnan(y) | math.isnan(z):
                high = math.inf if (a < b) | (c < d) else math.nan
                low = -high
            bounds[number, LOW], bounds[number, HIGH] = low, high

    return lean(evaluate)


@lean
def _other_bounds(
    op: int, a: float, b: float, c: float, d: float, third: int, bounds: Floats2D, tables: Floats1D
) -> tuple[float, float]:
    """The bounds of an operation that is not arithmetic, on operands in [a, b] and [c, d].

    As in NumPy, a maximum or a choice passes on any NaN.
    """
    if op == Op.MAXIMUM:
        return c if c >= a or math.isnan(c) else a, d if d >= b or math.isnan(d) else b
    # A comparison's bounds are whether it must hold, and whether it may.
    if op == Op.LESS:
        return 1.0 * (b < c), 1.0 * (a < d)
    if op == Op.AT_MOST:
        return 1.0 * (b <= c), 1.0 * (a <= d)
    if op == Op.EQUAL:
        return 1.0 * ((a == d) & (b == c)), 1.0 * ((a <= d) & (c <= b))
    if op == Op.WHERE:
        if not (a <= 0) & (b >= 0):  # The condition must hold.
            return c, d
        low, high = bounds[third, LOW], bounds[third, HIGH]
        if a < b:  # It may go either way.
            return c if c < low or math.isnan(c) else low, d if d > high or math.isnan(d) else high
        return low, high
    if op == Op.COSINE:
        at_a, at_b = math.cos(a), math.cos(b)
        turns_a, turns_b = a / (2 * math.pi), b / (2 * math.pi)
        has_trough = np.floor(turns_a + 1 / 2) < np.floor(turns_b + 1 / 2)
        has_crest = np.floor(turns_a) < np.floor(turns_b)
        return -1.0 if has_trough else lesser(at_a, at_b), 1.0 if has_crest else greater(at_a, at_b)
    if op == Op.REMAINDER:
        low, high, period = np.fmod(a, c), np.fmod(b, c), greater(-c, d)
        if (c < d) | (b - a > period / 2) | (low > high):  # It may wrap around.
            return -period * (a < 0), period * (b > 0)
        return low, high
    # For a look-up, c is the number of rows, and `third` is where they begin.
    if op == Op.ENTRY:
        first, last = int(lesser(greater(a, 0), c - 1)), int(lesser(greater(b, 0), c - 1))
        if last - first >= _MOST_SCANNED_ROWS:
            return math.nan, math.nan
        low = high = tables[third + last]  # A `lean` function cannot call an array's min and max.
        for row in range(third + first, third + last):
            low = tables[row] if tables[row] < low or math.isnan(tables[row]) else low
            high = greater(tables[row], high)
        return low, high
    if op == Op.RANK:
        return _rank(tables, third, int(c), a), _rank(tables, third, int(c), b)
    return _increasing(op, a), _increasing(op, b)


@lean
def _rank(tables: Floats1D, first: int, rows: int, value: float) -> float:
    """How many rows of a sorted column are at most a value, by bisection."""
    below = 0
    while rows:
        half = rows >> 1
        if tables[first + below + half] > value:
            rows = half
        else:
            below, rows = below + half + 1, rows - half - 1
    return float(below)


@lean
def _increasing(op: int, x: float) -> float:
    """The value of a function that never decreases, whose bounds are its values at the ends."""
    if op == Op.FLOOR:
        return np.floor(x)
    if op == Op.EXP:
        return math.exp(x)
    if op == Op.LOG:
        return math.log(x)
    if op == Op.EXPM1:
        return math.expm1(x)
    if op == Op.LOG1P:
        return math.log1p(x)
    if op == Op.TANH:
        return math.tanh(x)
    if op == Op.SINH:
        return math.sinh(x)
    return math.atan(x) if op == Op.ATAN else math.asin(x)
