"""Bounds on formulas over boxes of their variables, by interval arithmetic (Moore 1966).

The bounds hold every value that a formula takes in a box, up to rounding. They can be wider than
its range where a variable occurs twice, and they close in on it as the box shrinks. A formula that
may be undefined somewhere in a box gets (−∞, ∞), and one that is undefined throughout gets NaN.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.expressions import functions as f
from epidrift.models.expressions import literal
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.primitives import reduced
from epidrift.models.expressions.sums import Dot, Vector
from epidrift.models.expressions.symbols import parameter_place
from epidrift.models.expressions.tables import Column, Entry, Rank


class Interval(NamedTuple):
    """A lower and an upper bound. Each is a number, or an array with an entry for each box."""

    low: Any
    high: Any


_UNBOUNDED = Interval(-np.inf, np.inf)


def enclosure(boxes: Mapping[Expr, Interval], values: Array) -> Callable[[Expr], Interval]:
    """A function that bounds formulas, given the interval of each variable and the parameters.

    It is the natural interval extension, and bounds each common subexpression once.
    """

    def bounds(formula: Expr) -> Interval:
        with np.errstate(all="ignore"):
            return of(formula)

    @functools.cache
    def of(part: Expr) -> Interval:
        if part in boxes:
            return boxes[part]
        if (known := _constant(part, values)) is not None:
            return Interval(known, known)
        if isinstance(part, literal.AsWritten):
            return of(part.args[0])
        if (simpler := _reduced(part)) is not None:
            return of(simpler)
        if isinstance(part, Entry | Rank):
            return _looked_up(part, part.args[0].read(values), of(part.args[1]))
        rule = _RULES.get(type(part))
        return rule(*map(of, part.args)) if rule else _UNBOUNDED

    return bounds


_reduced = functools.lru_cache(maxsize=2**14)(reduced)


def _constant(part: Expr, values: Array) -> Any:
    """The value of a number, a parameter or a column. It is None for any other formula."""
    if isinstance(part, Column):
        return part.read(values)
    if (place := parameter_place(part)) is not None:
        return values[place]
    if part.is_number:
        return np.float64(part if part.is_extended_real else np.nan)
    return None


def _hull(*values: Any) -> Interval:
    """The least interval that holds some values. If only some are NaN, nothing is known."""
    low, high = functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)
    if not np.isnan(low).any():
        return Interval(low, high)
    return _unbounded_where(np.isnan(low) & ~np.isnan(functools.reduce(np.fmin, values)), low, high)


def _unbounded_where(unknown: Any, low: Any, high: Any) -> Interval:
    return Interval(np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high))


def _sum(*terms: Interval) -> Interval:
    return _hull(sum(term.low for term in terms), sum(term.high for term in terms))


def _product(*factors: Interval) -> Interval:
    def of_two(a: Interval, b: Interval) -> Interval:
        return _hull(*(_times(x, y) for x in _ends(a) for y in _ends(b)))

    return functools.reduce(of_two, factors)


def _ends(a: Interval) -> tuple[Any, ...]:
    """Both bounds, or only one for a constant, which halves the work."""
    return a[:1] if a.low is a.high else a


def _times(x: Any, y: Any) -> Any:
    """The product of two bounds. An infinite one is never reached, so 0 · ∞ is 0."""
    product = x * y
    is_nan = np.isnan(product)
    return np.where(is_nan & ~np.isnan(x + y), 0.0, product) if is_nan.any() else product


def _quotient(a: Interval, b: Interval) -> Interval:
    """A divisor that only touches zero keeps its sign, which the signs of the zeros carry."""
    reciprocal = 1 / -(0.0 - b.high), 1 / (b.low + 0.0)
    has_both_signs = ((b.low < 0) & (b.high > 0)) | ((b.low == 0) & (b.high == 0))
    return _product(a, _unbounded_where(has_both_signs, *reciprocal))


def _power(base: Interval, exponent: Interval) -> Interval:
    """It is monotone in each argument while the base keeps its sign."""
    corners = _hull(*(np.power(x, y) for x in base for y in exponent))
    return _unbounded_where((base.low < 0) & (base.high >= 0), *corners)


def _increasing(function: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    return lambda a: _hull(function(a.low), function(a.high))


def _arcsine(a: Interval) -> Interval:
    return _unbounded_where((a.low < -1) & (a.high > 1), *_increasing(np.arcsin)(a))


def _cosine(a: Interval) -> Interval:
    ends = _hull(np.cos(a.low), np.cos(a.high))
    first, last = a.low / (2 * np.pi), a.high / (2 * np.pi)
    has_trough = np.floor(first + 1 / 2) < np.floor(last + 1 / 2)
    has_crest = np.floor(first) < np.floor(last)
    return Interval(np.where(has_trough, -1.0, ends.low), np.where(has_crest, 1.0, ends.high))


def _choice(condition: Interval, chosen: Interval, otherwise: Interval) -> Interval:
    """A branch that cannot be taken has no say."""
    must = ~((condition.low <= 0) & (condition.high >= 0))
    cannot = (condition.low == 0) & (condition.high == 0)
    first = (np.where(cannot, y, x) for x, y in zip(chosen, otherwise, strict=True))
    second = (np.where(must, x, y) for x, y in zip(chosen, otherwise, strict=True))
    return _hull(*first, *second)


def _truth(must: Any, may: Any) -> Interval:
    """The bounds of a comparison are whether it must hold, and whether it may."""
    return Interval(1.0 * must, 1.0 * may)


def _equality(a: Interval, b: Interval) -> Interval:
    """A formula equals itself wherever it is defined, which is how NaN is tested for."""
    may = (a.low <= b.high) & (b.low <= a.high)
    return _truth(may if a is b else (a.low == b.high) & (a.high == b.low), may)


def _looked_up(lookup: Entry | Rank, column: Array, key: Interval) -> Interval:
    if isinstance(lookup, Rank):
        return Interval(*(1.0 * column.searchsorted(each, lookup.side) for each in key))
    first, last = np.broadcast_arrays(*(np.nan_to_num(k).clip(0, len(column) - 1) for k in key))
    # `reduceat` reduces from each index up to the next, so every other result is wanted.
    ranges = np.stack([first, last + 1], axis=-1).astype(int).ravel()
    padded = np.append(column, 0.0)
    extremes = (each.reduceat(padded, ranges)[::2] for each in (np.minimum, np.maximum))
    return _hull(*(each.reshape(first.shape) for each in extremes))


def _stacked(*entries: Interval) -> Interval:
    """The bounds of a vector, as (boxes, entries)."""
    lows, highs = zip(*entries, strict=True)
    return Interval(*(np.stack(np.broadcast_arrays(*each), axis=-1) for each in (lows, highs)))


def _dot(weights: Interval, entries: Interval) -> Interval:
    """Weights are constants, so each term has its bounds at those of its entry."""
    terms = _hull(*(_times(weights.low, each) for each in entries))
    return _hull(terms.low.sum(axis=-1), terms.high.sum(axis=-1))


_RULES: dict[type, Callable[..., Interval]] = {
    sympy.Add: _sum,
    literal.Plus: _sum,
    sympy.Mul: _product,
    literal.Times: _product,
    literal.Over: _quotient,
    sympy.Pow: _power,
    f.Power: _power,
    f.Maximum: lambda a, b: Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high)),
    f.Less: lambda a, b: _truth(a.high < b.low, a.low < b.high),
    f.AtMost: lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    f.Equal: _equality,
    f.Where: _choice,
    sympy.cos: _cosine,
    sympy.asin: _arcsine,
    Vector: _stacked,
    Dot: _dot,
    f.Floor: _increasing(np.floor),
    sympy.exp: _increasing(np.exp),
    sympy.log: _increasing(np.log),
    f.Expm1: _increasing(np.expm1),
    f.Log1p: _increasing(np.log1p),
    sympy.tanh: _increasing(np.tanh),
    sympy.sinh: _increasing(np.sinh),
    sympy.atan: _increasing(np.arctan),
}
