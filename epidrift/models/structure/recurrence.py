"""What becomes of the coefficients in the long run, read from the formulas.

From some time on, each part of a signal is a slope times t plus something that repeats: its tail.
The tail of a formula follows from those of its parts. Waves and floors turn a slope into a period,
and a comparison with a slope is decided for good. A part without waves or floors is instead
evaluated at later and later times, until it settles.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.functions import Floor, Indicator, Kink, PiecewiseConstant, Where
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Entry, Indexed, Lookup, in_row, with_values
from epidrift.models.formulas.equations import Equations
from epidrift.models.structure.signals import Level, levels, signals_in, signals_of

_CYCLIC = (sympy.sin, sympy.cos, sympy.tan, sympy.cot, Floor)

_PER_DOUBLING = 8
_LATER = 2.0 ** np.arange(-40, 70, 1 / _PER_DOUBLING)
"""The delays, over 33 powers of ten, at which a trend is evaluated."""
_SETTLED = 1e-10
"""A trend has settled once it stays this near to its limit, as a share of its largest size."""
_CANCELLED = 1e-12
"""Slopes cancel if their sum is below this share of the largest, as rounding would leave it."""

_EXACT = 1e-9
"""A common period that misses each cycle by less than this part of it misses only by rounding."""
_MOST_TURNS, _MOST_CYCLES = 1500, 20_000
"""A common period holds at most so many of the longest cycle, and so many of the shortest."""
_FEWEST_TURNS, _NEARLY = 16, 0.05
"""An inexact one needs so many turns, and may miss by this part of a cycle: rules of thumb."""
_LATEST = 1e5
"""In periods. Rates that begin to repeat later than this count as irregular."""


@dataclass(frozen=True)
class Recurrence:
    """The long run of the coefficients: from `since` on, they are constant or have the `period`.

    `longest` is the period of the slowest cycle. Where the cycles share none, `period` is a time
    after which they all nearly repeat, and `mismatch` is the share of it by which they miss.
    """

    since: float = 0.0
    period: float = 0.0
    longest: float = 0.0
    mismatch: float = 0.0


@dataclass(frozen=True)
class _Tail:
    """A formula from `since` on: slope · t, plus a part with these periods.

    `limit` is the value of one that has neither.
    """

    since: float = 0.0
    slope: float = 0.0
    periods: frozenset[float] = frozenset()
    limit: float = math.nan

    @property
    def constant(self) -> bool:
        return not (self.slope or self.periods)


class _IrregularError(Exception):
    """A formula has no tail, as sin(t²) has not."""


def recurrence(equations: Equations, values: Array) -> Recurrence | None:
    """The long run of the coefficients and timed events. None if they neither settle nor repeat."""
    effects = [new for rule in equations.events for _, new in rule.changes]
    signals = signals_of(equations, frozenset()) + signals_in(equations, effects)
    schedules = tuple(
        _Tail(
            since=max(rule.first_times(values)[-1], 0.0),
            periods=frozenset({rule.period(values)} - {0}),
            limit=0.0,
        )
        for rule in equations.events
        if rule.kind == "at"
    )
    return _recurrence(tuple(with_values(signal, values) for signal in signals), schedules)


@functools.lru_cache(maxsize=256)
def _recurrence(signals: tuple[Expr, ...], schedules: tuple[_Tail, ...]) -> Recurrence | None:
    """The same, for signals in t alone."""
    try:
        tails = [*map(_tail, signals), *schedules]
    except _IrregularError:
        return None
    if any(tail.slope or (tail.constant and not math.isfinite(tail.limit)) for tail in tails):
        return None
    joint = _joined(tails)
    return _with_common_period(joint) if joint.periods else Recurrence(joint.since)


def _with_common_period(tail: _Tail) -> Recurrence | None:
    """The multiple of the longest period that comes nearest to a multiple of every other."""
    periods = np.array(sorted(tail.periods))
    longest = float(periods[-1])
    most = int(np.clip(_MOST_CYCLES * periods[0] / longest, 1, _MOST_TURNS))
    cycles = np.arange(1, most + 1)[:, None] * longest / periods
    misses = np.abs(cycles - cycles.round()).max(axis=1)
    misses[misses < _EXACT] = 0
    turns, miss = 1 + int(misses.argmin()), float(misses.min())
    # Two periods that are all but equal beat too slowly for any average to be trusted.
    too_inexact = miss and (turns < _FEWEST_TURNS or miss > _NEARLY)
    if too_inexact or tail.since > _LATEST * turns * longest:
        return None
    return Recurrence(tail.since, turns * longest, longest, miss / turns)


def _joined(tails: list[_Tail]) -> _Tail:
    """The tail of any bounded function of these: it has all their periods, once all have begun."""
    return _Tail(
        since=max((tail.since for tail in tails), default=0.0),
        periods=frozenset().union(*(tail.periods for tail in tails)),
    )


def _tail(part: Expr) -> _Tail:
    """The tail of a formula in t alone. Raises `_IrregularError` if it has none."""
    if part == TIME:
        return _Tail(slope=1.0)
    if not part.has(TIME):
        return _Tail(limit=float(part) if part.is_extended_real else math.nan)
    if not _has_cycles(part) and (settled := _tail_of_trend(part)):
        return settled
    tail = _tail_from_parts(part)
    if tail.constant and math.isnan(tail.limit):
        late = np.array([2 * tail.since + 1])
        return replace(tail, limit=float(_evaluate(part, late)[0]))
    return tail


def _has_cycles(part: Expr) -> bool:
    return any(cycle.has(TIME) for cycle in part.atoms(*_CYCLIC))


def _tail_from_parts(part: Expr) -> _Tail:
    """The tail of a formula, by the rule for its outermost operation."""
    if isinstance(part, Lookup):
        return _tail_of_lookup(part)
    if isinstance(part, Kink):
        return _tail(part.pieces(*part.args))
    if isinstance(part, Where):
        return _tail_of_choice(*part.args)
    if isinstance(part, Indicator):
        return _tail_of_sign(part.args[0] - part.args[1])
    if part.is_Mul:
        return _tail_of_product(part)

    tails = [_tail(each) for each in part.args]
    joint = _joined(tails)
    slopes = [tail.slope for tail in tails]
    if part.is_Add:
        cancels = abs(sum(slopes)) <= _CANCELLED * max(map(abs, slopes))
        return replace(joint, slope=0.0 if cancels else sum(slopes))
    if not any(slopes):
        return joint
    if isinstance(part, Floor):  # ⌊a t⌋ is a t less a sawtooth.
        return replace(joint, slope=slopes[0], periods=joint.periods | {1 / abs(slopes[0])})
    if isinstance(part, _CYCLIC):
        return replace(joint, periods=joint.periods | {2 * math.pi / abs(slopes[0])})
    if settled := _tail_of_trend(part, joint.since):  # as exp(−⌊t⌋) is
        return settled
    raise _IrregularError


def _tail_of_lookup(lookup: Lookup) -> _Tail:
    """A key that keeps rising or falling leaves its table for good. One that repeats does not."""
    _, key, *heights = lookup.args
    scales = [_tail(in_row(each, S.Zero)) for each in heights]
    if any(tail.slope for tail in scales):
        raise _IrregularError
    if not _tail(key).slope:
        return _joined([_tail(key), *scales])
    return _joined([*(_tail_of_sign(key - end) for end in _ends(lookup)), *scales])


def _ends(lookup: Lookup) -> tuple[float, float]:
    """The keys beyond which a lookup no longer changes."""
    column = lookup.args[0]
    if isinstance(lookup, Entry | Indexed):
        return -column.rows - 1, column.rows
    return column.data[0], column.data[-1]


def _tail_of_choice(condition: Expr, chosen: Expr, otherwise: Expr) -> _Tail:
    """A condition that settles picks one branch. One that repeats needs both to rise alike."""
    test = _tail(condition)
    if test.constant:
        taken = _tail(chosen if test.limit else otherwise)
        return replace(taken, since=max(taken.since, test.since))
    first, second = _tail(chosen), _tail(otherwise)
    if test.slope or not math.isclose(first.slope, second.slope):
        raise _IrregularError
    return replace(_joined([test, first, second]), slope=first.slope)


def _tail_of_sign(gap: Expr) -> _Tail:
    """The sign of a gap with a slope is constant once the slope has outrun what repeats."""
    tail = _tail(gap)
    if not tail.slope:
        return _joined([tail])
    longest = max(tail.periods, default=0.0)
    t = tail.since + longest * np.linspace(0, 4, 1025)  # four cycles, finely sampled
    crossings = t - _evaluate(gap, t) / tail.slope
    return _Tail(since=max(tail.since, float(crossings.max()) + longest))


def _tail_of_product(product: Expr) -> _Tail:
    """A product has a tail if no factor slopes, or if one does and the others are constant."""
    cyclic = [each for each in product.args if _has_cycles(each)]
    trend = sympy.Mul(*(each for each in product.args if not _has_cycles(each)))
    with contextlib.suppress(_IrregularError):
        tails = [_tail(each) for each in ([trend, *cyclic] if cyclic else product.args)]
        slopes = [tail.slope for tail in tails if tail.slope]
        bounded = [tail for tail in tails if not tail.slope]
        vanishing = [tail for tail in tails if tail.constant and tail.limit == 0]
        if not slopes:
            return vanishing[0] if vanishing else _joined(tails)
        if len(slopes) == 1 and not vanishing and all(tail.constant for tail in bounded):
            slope = slopes[0] * math.prod(tail.limit for tail in bounded)
            return replace(_joined(tails), slope=slope)
    # A window such as (t < 40) closes for good, whatever it multiplies.
    if cyclic and isinstance(trend, PiecewiseConstant) and _tail(trend).limit == 0:
        return _tail(trend)
    raise _IrregularError


def _tail_of_trend(part: Expr, since: float = 0.0) -> _Tail | None:
    """The tail of a part that tends to a limit, found by evaluating it. None if it has no limit."""
    since = max([since, *_turning_times(part)])
    t = since + max(since, 1.0) * _LATER
    values = _evaluate(part, t)
    # A form such as exp(t) / (1 + exp(t)) overflows long after it has settled.
    finite = np.isfinite(values)
    t, values = t[finite], values[finite]
    if len(values) < 2 * _PER_DOUBLING:
        return None
    tolerance = _SETTLED * np.abs(values).max()
    moving = np.abs(values - values[-1]) > tolerance
    if moving[-_PER_DOUBLING:].any():
        return None
    if moving.any():
        since = float(t[np.flatnonzero(moving)[-1] + 1])
    return _Tail(since, limit=float(values[-1]) if abs(values[-1]) > tolerance else 0.0)


def _turning_times(part: Expr) -> Iterator[float]:
    """The times of the switches, kinks, centres and ends of tables whose levels are lines in t."""
    for inner in sympy.preorder_traversal(part):
        ends = _ends(inner) if isinstance(inner, Lookup) else ()
        for formula, every_integer in [*levels(inner), *(Level(inner.args[1] - e) for e in ends)]:
            if every_integer or formula.has(PiecewiseConstant, Kink):
                continue
            slope = formula.diff(TIME)
            if slope.is_number and slope:
                zero = -formula.xreplace({TIME: 0}) / slope
                if zero.is_real:
                    yield float(zero)


def _evaluate(part: Expr, t: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.broadcast_to(numpy_function([[TIME]], [part])([t])[0], t.shape)
