"""What becomes of the coefficients in the long run, read from the formulas.

From some time on, each part of a formula in t is a slope times t plus something that repeats.
Waves and floors turn a slope into a period, and a comparison with a slope is decided for good.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.functions import Comparison, Flat, Floor, Kink, Where
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Entry, Indexed, Lookup, in_row, with_values
from epidrift.models.formulas.equations import Equations
from epidrift.models.structure.timing import levels, signals_in, signals_of

_CYCLES = (sympy.sin, sympy.cos, sympy.tan, sympy.cot, Floor)
_LATER = 2.0 ** np.arange(-40, 70, 0.125)
_SETTLED = 1e-10  # of the range of a trend
_MOST_TURNS, _MOST_CYCLES = 1500, 20_000  # of the longest and shortest period, in a common one
_FEWEST_TURNS, _NEARLY = 16, 0.05  # for a common period that is missed by this part of a cycle


@dataclass(frozen=True)
class Recurrence:
    """From `since` on, the coefficients are constant or have the period.

    `longest` is the period of the slowest cycle. Where the cycles share none, `period` is a time
    after which they all nearly repeat, and `mismatch` is the share of it by which they miss.
    """

    since: float = 0.0
    period: float = 0.0
    longest: float = 0.0
    mismatch: float = 0.0


def recurrence(equations: Equations, values: Array) -> Recurrence | None:
    """None if the coefficients and the timed events neither settle nor repeat."""
    signals = signals_of(equations, frozenset())
    signals += signals_in(equations, [new for rule in equations.events for _, new in rule.changes])
    timed = [rule for rule in equations.events if rule.kind == "at"]
    events = tuple(
        _Tail(max(rule.firsts(values)[-1], 0.0), 0.0, frozenset({rule.period(values)} - {0}), 0.0)
        for rule in timed
    )
    return _recurrence(tuple(with_values(signal, values) for signal in signals), events)


@dataclass(frozen=True)
class _Tail:
    """slope · t plus a part with these periods. `limit` is the value of one that has neither."""

    since: float = 0.0
    slope: float = 0.0
    periods: frozenset[float] = frozenset()
    limit: float = math.nan

    @property
    def constant(self) -> bool:
        return not (self.slope or self.periods)


class _IrregularError(Exception):
    pass


@functools.lru_cache(maxsize=256)
def _recurrence(signals: tuple[Expr, ...], events: tuple[_Tail, ...]) -> Recurrence | None:
    try:
        tails = [*map(_tail, signals), *events]
    except _IrregularError:
        return None
    if any(tail.slope or (tail.constant and not math.isfinite(tail.limit)) for tail in tails):
        return None
    whole = _joined(tails)
    if not whole.periods:
        return Recurrence(whole.since)
    periods = np.array(sorted(whole.periods))
    most = int(np.clip(_MOST_CYCLES * periods[0] / periods[-1], 1, _MOST_TURNS))
    cycles = np.arange(1, most + 1)[:, None] * periods[-1] / periods
    misses = np.abs(cycles - cycles.round()).max(axis=1)
    turns = 1 + int(np.where(misses < 1e-9, 0, misses).argmin())
    period, miss = turns * float(periods[-1]), float(misses[turns - 1])
    # Two periods that are all but equal beat too slowly for any average to be trusted.
    if whole.since > 1e5 * period or (miss > 1e-9 and (turns < _FEWEST_TURNS or miss > _NEARLY)):
        return None
    return Recurrence(whole.since, period, float(periods[-1]), miss / turns * (miss > 1e-9))


def _tail(part: Expr) -> _Tail:
    if part == TIME:
        return _Tail(slope=1.0)
    if not part.has(TIME):
        return _Tail(limit=float(part) if part.is_extended_real else math.nan)
    if not _cycles(part) and (settled := _limit(part)):
        return settled
    tail = _by_structure(part)
    if tail.constant and math.isnan(tail.limit):
        return replace(tail, limit=float(_values(part, np.array([2 * tail.since + 1]))[0]))
    return tail


def _cycles(part: Expr) -> bool:
    return any(cycle.has(TIME) for cycle in part.atoms(*_CYCLES))


def _by_structure(part: Expr) -> _Tail:
    if isinstance(part, Lookup):
        return _looked_up(part)
    if isinstance(part, Kink):
        return _tail(part.pieces(*part.args))
    if isinstance(part, Where):
        return _choice(*part.args)
    if isinstance(part, Comparison):
        return _comparison(part.args[0] - part.args[1])
    if part.is_Mul:
        return _product(part)
    tails = [_tail(each) for each in part.args]
    whole, slopes = _joined(tails), [tail.slope for tail in tails]
    if part.is_Add:
        cancels = abs(sum(slopes)) <= 1e-12 * max(map(abs, slopes))
        return replace(whole, slope=0.0 if cancels else sum(slopes))
    if not any(slopes):
        return whole
    if isinstance(part, Floor):
        return _Tail(whole.since, slopes[0], whole.periods | {1 / abs(slopes[0])})
    if isinstance(part, _CYCLES):
        return _Tail(whole.since, 0.0, whole.periods | {2 * math.pi / abs(slopes[0])})
    if settled := _limit(part, whole.since):  # as exp(−⌊t⌋) does
        return settled
    raise _IrregularError


def _looked_up(part: Lookup) -> _Tail:
    """A key that keeps rising or falling leaves the table for good."""
    key = part.args[1]
    scales = [_tail(in_row(heights, sympy.S.Zero)) for heights in part.args[2:]]
    if any(tail.slope for tail in scales):
        raise _IrregularError
    if not _tail(key).slope:
        return _joined([_tail(key), *scales])
    return _joined([*(_comparison(key - end) for end in _ends(part)), *scales])


def _ends(part: Lookup) -> tuple[float, float]:
    column = part.args[0]
    by_row = isinstance(part, Entry | Indexed)
    return (-column.rows - 1, column.rows) if by_row else (column.data[0], column.data[-1])


def _joined(tails: list[_Tail]) -> _Tail:
    periods = frozenset().union(*(tail.periods for tail in tails))
    return _Tail(max((tail.since for tail in tails), default=0.0), 0.0, periods)


def _choice(condition: Expr, chosen: Expr, otherwise: Expr) -> _Tail:
    test = _tail(condition)
    if test.constant:
        taken = _tail(chosen if test.limit else otherwise)
        return replace(taken, since=max(taken.since, test.since))
    first, second = _tail(chosen), _tail(otherwise)
    if test.slope or not math.isclose(first.slope, second.slope):
        raise _IrregularError
    return replace(_joined([test, first, second]), slope=first.slope)


def _comparison(gap: Expr) -> _Tail:
    tail = _tail(gap)
    if not tail.slope:
        return _joined([tail])
    longest = max(tail.periods, default=0.0)
    t = tail.since + longest * np.linspace(0, 4, 1025)
    return _Tail(max(tail.since, float((t - _values(gap, t) / tail.slope).max()) + longest))


def _product(product: Expr) -> _Tail:
    factors = [each for each in product.args if _cycles(each)]
    trend = sympy.Mul(*(each for each in product.args if not _cycles(each)))
    tails, irregular = [], False
    for factor in [trend, *factors] if factors else product.args:
        try:
            tails.append(_tail(factor))
        except _IrregularError:
            irregular = True
    sloping = [tail.slope for tail in tails if tail.slope]
    zeros = [tail for tail in tails if tail.constant and tail.limit == 0]
    if zeros and not (irregular or sloping):
        return zeros[0]
    others = [tail for tail in tails if not tail.slope]
    if irregular or (sloping and (zeros or len(sloping) > 1 or any(t.periods for t in others))):
        if factors and isinstance(trend, Flat) and (window := _tail(trend)).limit == 0:
            return window
        raise _IrregularError
    slope = sloping[0] * math.prod(tail.limit for tail in others) if sloping else 0.0
    return replace(_joined(tails), slope=slope)


def _limit(part: Expr, since: float = 0.0) -> _Tail | None:
    """Of a part without cycles. Past its last switch, kink or centre it can only be a trend."""
    for inner in sympy.preorder_traversal(part):
        ends = _ends(inner) if isinstance(inner, Lookup) else ()
        for level, whole in [(inner.args[1] - end, False) for end in ends] or levels(inner):
            if not (whole or level.has(Flat, Kink)) and (slope := level.diff(TIME)).is_number:
                zero = -level.xreplace({TIME: 0}) / slope if slope else sympy.S.Zero
                since = max(since, float(zero) if zero.is_real else 0.0)
    t = since + max(since, 1.0) * _LATER
    values = _values(part, t)
    # A form such as exp(t) / (1 + exp(t)) overflows long after it has settled.
    known = np.flatnonzero(np.isfinite(values))
    t, values = t[known], values[known]
    if len(values) < 16:
        return None
    size = np.abs(values).max()
    moving = np.flatnonzero(np.abs(values - values[-1]) > _SETTLED * size)
    if moving.size and moving[-1] >= len(values) - 8:
        return None
    limit = float(values[-1]) * (abs(values[-1]) > _SETTLED * size)
    return _Tail(float(t[moving[-1] + 1]) if moving.size else since, limit=limit)


def _values(part: Expr, t: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.broadcast_to(numpy_function([[TIME]], [part])([t])[0], t.shape)
