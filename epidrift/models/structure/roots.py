"""All the times at which a formula in t passes a level, isolated by interval arithmetic.

An interval of time is set aside once bounds show that the formula passes no level in it, or that it
is monotone there. Any other is cut (Moore 1966). The values at the ends of the intervals then
tell of every crossing, however near to the next it is, and bisection finds each.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sympy import Expr

from epidrift.models.expressions.algebra import derivative
from epidrift.models.expressions.intervals import Interval, enclosure
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.formulas.rules import MOST_JUMPS

Band = Callable[[Array], Array]
"""Numbers the band between two levels in which each value lies, as `np.sign` and `np.floor` do."""

_PARTS = 8
"""An undecided interval is cut into so many, since a pass over few costs as much as over many."""
_MOST_UNDECIDED = 2**18
"""Beyond so many intervals in one pass, the search gives up its proof."""
_BISECTIONS = 56
"""So many halvings take a whole run below the rounding of its times."""


class Brackets(NamedTuple):
    """Times in order. If `proved`, a formula's band is monotone from each to the next."""

    ends: Array
    proved: bool


@np.errstate(invalid="ignore", over="ignore")
def isolate(formula: Expr, band: Band, values: Array, ends: Array, shortest: float) -> Brackets:
    """Add times to some `ends`, until no crossing and return can lie between two of them.

    The formula may jump only within intervals that are `shortest` or less, and those are not cut.
    The proof fails where the formula keeps to a level without bounds showing it, as sin² + cos²
    keeps to 1.
    """
    low, high, found = ends[:-1], ends[1:], [ends]
    while low.size:
        bounds = enclosure({TIME: Interval(low, high)}, values)
        value, slope = bounds(formula), bounds(time_derivative(formula))
        is_in_one_band = _band_of(band, value.low) == _band_of(band, value.high)
        # Across a pole the slope may keep its sign, so the value has to be bounded too.
        is_monotone = ((slope.low >= 0) | (slope.high <= 0)) & np.isfinite(value.high - value.low)
        is_monotone &= time_derivative(formula) != 0  # If it is constant, rounding picks its band.
        is_open = ~(is_in_one_band | is_monotone) & (high - low > shortest)
        if is_open.sum() * _PARTS > max(_MOST_UNDECIDED, _PARTS * len(ends)):
            return Brackets(np.unique(np.concatenate(found)), proved=False)
        cuts = np.linspace(low[is_open], high[is_open], _PARTS + 1, axis=1)
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        found.append(low)
    return Brackets(np.unique(np.concatenate(found)), proved=True)


def crossings(evaluate: Callable[[Array], Array], band: Band, ends: Array) -> Array | None:
    """The times at which a function's band changes between some ends. None if they are too many.

    Every interval whose ends differ is halved, all at once. Both halves are kept where both
    differ, so one interval can yield many times, which a root finder would not give.
    """
    bands = _band_of(band, evaluate(ends))
    low, high, at_low, at_high = ends[:-1], ends[1:], bands[:-1], bands[1:]
    for _ in range(_BISECTIONS):
        differ = at_low != at_high
        low, high, at_low, at_high = low[differ], high[differ], at_low[differ], at_high[differ]
        if len(low) > MOST_JUMPS:
            return None
        if not len(low):
            break
        middle = (low + high) / 2
        at_middle = _band_of(band, evaluate(middle))
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        at_low, at_high = np.append(at_low, at_middle), np.append(at_middle, at_high)
    return high[at_low != at_high]


@functools.lru_cache(maxsize=2**12)
def time_derivative(formula: Expr) -> Expr:
    """The derivative in t, between any jumps."""
    return derivative(formula, TIME)


def _band_of(band: Band, values: Array) -> Array:
    """NaN is a band of its own, between those that are integers."""
    return np.where(np.isnan(values), 0.5, band(values))
