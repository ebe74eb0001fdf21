"""When the coefficients jump in time, and how short their pulses are, read from the formulas.

Each comparison, floor, kink and wave in t is solved for its times, from the innermost outwards.
A linear one has a closed form, and the roots of any other are isolated. The signals are then
evaluated on both sides of each such time, which tells a jump from a kink or a peak.
"""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.expressions.functions import Equal, Floor, Kink, PiecewiseConstant
from epidrift.models.expressions.intervals import Interval, enclosure
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME, parameters_in
from epidrift.models.expressions.tables import Entry, Indexed, Interpolated, Lookup, places_in
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import MOST_JUMPS, SAME_TIME
from epidrift.models.structure.roots import Band, crossings, isolate, time_derivative
from epidrift.models.structure.signals import (
    Level,
    at_times,
    levels,
    runs_with_time,
    signals_in,
    signals_of,
)

SHORT_PULSE = 100
"""In steps. A pulse that is shorter changes by over 1% if it gains or loses one."""

_NUDGE = 1e-10
"""How far "just before" and "just after" are from a time, as a share of the largest time."""
_ROUNDING = 1e-9
"""A change in a signal below this share of its size is taken for rounding error."""
_SHARPER = 10
"""A jump changes a signal this many times more than the slopes beside it: a rule of thumb."""
_ONE_SIDED = 100
"""A value at a jump belongs to the side that it is this many times nearer to: a rule of thumb."""
_PROMINENCE = 0.25
"""A step resolves a pulse if it misses less than this share of the signal's range."""
_FINEST = 100
"""In nudges. No shorter step is tried."""
_RANGE_SAMPLES = 257
"""How many evenly spaced times go into that range."""
_LINEAR_GROWTH = 0.6
"""What grows linearly from zero is half as large at half the distance, and so below this share."""
_EXACT_TIMES = 1024
"""Multiples of one over this power of two are exact in floating point, as times usually go."""
_SHORTEST = 3
"""In nudges. No pulse is sought within so short a time, which holds the two around a known jump."""
_GENTLE = 8
"""The exponential of a wave whose range is below this keeps 30% of its peak for a quarter cycle."""
_MOST_KNOTS = 4096
"""Of a table that is interpolated. Beyond this, only its extremes count as landmarks."""
_NEVER = np.empty(0)


@dataclass(frozen=True, eq=False)
class Timing:
    """The times within a run that a solver must not step over blindly. Each array is in order.

    Attributes:
        jumps: Where some coefficient jumps, or an event is due.
        landmarks: Where one has a kink, or may have the top of a pulse.
        instants: Where a condition such as `t == 100` holds for no length of time.
        resolution: A step that passes over no smooth pulse.
        complete: False if some part of a formula jumps too often to be listed.
        proved: False if there may be more jumps than are listed, between those that are.
    """

    jumps: Array
    landmarks: Array
    instants: Array
    resolution: float
    complete: bool
    proved: bool


def timing(
    equations: Equations,
    values: Array,
    t_end: float,
    free: Collection[int] = (),
    t_start: float = 0.0,
    formulas: Collection[Expr] = (),
) -> Timing:
    """The timing of the coefficients, or else of some `formulas`, and of the events.

    `free` are the positions of parameters that differ by path. Times that they set are left out.
    """
    free = frozenset(free)
    signals = signals_in(equations, formulas, free) if formulas else signals_of(equations, free)
    schedules = [each for rule in equations.events for each in rule.schedule]
    if not signals and not schedules:
        return Timing(_NEVER, _NEVER, _NEVER, resolution=math.inf, complete=True, proved=True)
    assert free.isdisjoint(places_in(schedules).tolist()), "`with_own_times` rewrites such events."
    relevant = values[places_in([*signals, *schedules])].tobytes()
    return _timing(equations, signals, _Values(values, relevant), t_start, t_end)


@dataclass(frozen=True)
class _Values:
    """Parameter values as a key of a cache. Only those that set times tell two keys apart.

    So a sweep over any other parameter finds its times once.
    """

    all: Array = field(compare=False)
    relevant: bytes


@functools.lru_cache(maxsize=256)
def _timing(
    equations: Equations, signals: tuple[Expr, ...], values: _Values, t_start: float, t_end: float
) -> Timing:
    """Solve for the times that the signals mark, and sort them into jumps and the rest."""
    span = _Span(equations, values.all, t_start, t_end)
    marked = span.merged([span.times_in(signal) for signal in signals])
    is_jump = _jumps_at(span, signals, marked)
    due = [rule.times(values.all, t_start, t_end) for rule in equations.events]
    jumps = span.inside(span.merged([marked[is_jump], *due]))

    equalities = span.merged(span.instants)
    landmarks = span.inside(marked[~is_jump])
    landmarks = landmarks[_distance(landmarks, equalities) > span.nudge]
    instants = equalities[_distance(equalities, jumps) > span.nudge]
    if any(signal.has(sympy.log, 1 / TIME) for signal in signals):
        instants = instants[instants > 0]  # There t == 0 only guards a formula.
    resolution = _resolution(span, signals, landmarks, jumps)
    return Timing(jumps, landmarks, instants, resolution, span.complete, span.proved)


@np.errstate(invalid="ignore")
def _jumps_at(span: "_Span", signals: tuple[Expr, ...], t: Array) -> Array:
    """Whether any signal jumps, at each time."""
    earlier, before, after, later = span.around(signals, t, nudges=(-3, -1, 1, 3))
    # Over so short a time, a slope accounts for as much change on either side as across.
    by_slopes = np.abs(later - after) + np.abs(before - earlier)
    by_rounding = _ROUNDING * np.maximum(np.abs(after), np.abs(before))
    jumping = np.abs(after - before) > _SHARPER * by_slopes + by_rounding
    return (jumping | (np.isfinite(after) != np.isfinite(before))).any(axis=0)


@np.errstate(invalid="ignore")
def _resolution(span: "_Span", signals: tuple[Expr, ...], landmarks: Array, jumps: Array) -> float:
    """The longest step at which no landmark stands out from the line between its neighbours."""
    if not landmarks.size:
        return math.inf
    heights = span.evaluate(signals, landmarks)
    evenly = span.evaluate(signals, np.linspace(span.t_start, span.t_end, _RANGE_SAMPLES))
    seen = np.nan_to_num(np.hstack([heights, evenly]), posinf=0, neginf=0)
    allowed = _PROMINENCE * np.ptp(seen, axis=1, keepdims=True) + _ROUNDING * np.abs(heights)
    # The neighbours stay on the landmark's side of any jump.
    room = _distance(landmarks, np.concatenate([[span.t_start], jumps, [span.t_end]])) / 2

    step = float(span.t_end - span.t_start)
    while step > _FINEST * span.nudge:
        reach = np.minimum(step / 2, room)
        left, right = (span.evaluate(signals, landmarks + side * reach) for side in (-1, 1))
        if not (np.abs(heights - (left + right) / 2) > allowed).any():
            break
        step /= 2
    return step


def _distance(times: Array, others: Array) -> Array:
    """The distance from each time to the nearest of others, which are in order."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = padded.searchsorted(times)
    return np.minimum(padded[after] - times, times - padded[after - 1])


@np.errstate(invalid="ignore")
def ambiguous_times(
    equations: Equations,
    values: Array,
    span: tuple[float, float],
    jumps: Array,
    dt: float,
    met: Array | bool = True,
    shifted: bool = False,
) -> Array:
    """The times at which a step must read its rates a little aside, and not at the time itself.

    There are three kinds. The end of a run may lie just beyond a table. Rounding may put a step on
    the wrong side of a jump at 1/12, or of any jump if the steps are `shifted` from zero. And a
    short pulse such as 100 < t < 101 has not begun at t = 100, and so would get one step too few.
    That concerns only those `jumps` that are `met` by the steps without cutting one.
    """
    run = _Span(equations, values, *span)
    signals = signals_of(equations, frozenset())
    found = [_NEVER]

    is_short = np.diff(jumps) < SHORT_PULSE * dt
    if is_short.any():
        before, at, after = run.around(signals, jumps, nudges=(-1, 0, 1))
        is_late = met & (np.abs(at - after) > _ONE_SIDED * np.abs(at - before)).any(axis=0)
        # A pulse keeps its length if both of its ends are late, or neither is.
        distorted = np.diff(is_late) & is_short
        found += [jumps[:-1][distorted], jumps[1:][distorted]]

    end = np.array([run.t_end])
    if equations.lookups and not np.isfinite(run.evaluate(signals, end)).all():
        found.append(end)

    if shifted:
        found.append(jumps)
    elif any(signal.has(Floor, Lookup) for signal in signals):
        found.append(jumps[jumps * _EXACT_TIMES % 1 > 0])
    return np.concatenate(found)


class _Span:
    """A span of time, within which it solves for the times that parts of a signal mark.

    Attributes:
        nudge: The time that separates "just before" and "just after" from a time.
        instants: The times, found so far, at which an equality holds for no length of time.
        complete: False once some part has had too many times to list.
        proved: False once the jumps of some part could not be proved to be all.
    """

    def __init__(self, equations: Equations, values: Array, t_start: float, t_end: float) -> None:
        self._equations, self._values = equations, values
        self.t_start, self.t_end = t_start, t_end
        largest = max(abs(t_start), abs(t_end))
        self.nudge = _NUDGE * largest
        self._rounding = SAME_TIME * largest
        self._bounds = enclosure({TIME: Interval(np.float64(t_start), np.float64(t_end))}, values)
        self._solved: dict[Expr, Array] = {}
        self.instants: list[Array] = []
        self.complete = self.proved = True

    def evaluate(self, parts: Collection[Expr], t: Array) -> Array:
        """Their values, as (parts, times)."""
        return at_times(self._equations, parts, t, self._values)

    def around(self, parts: Collection[Expr], t: Array, nudges: tuple[int, ...]) -> list[Array]:
        """Their values so many nudges after each time."""
        return [self.evaluate(parts, t + count * self.nudge) for count in nudges]

    def merged(self, lists: Collection[Array]) -> Array:
        """The times of several lists that lie within the span, in order and each once."""
        times = np.sort(np.concatenate([_NEVER, *lists]))
        times = times[(times >= self.t_start) & (times <= self.t_end)]
        return times[np.diff(times, prepend=-np.inf) > self._rounding]

    def inside(self, times: Array) -> Array:
        """The times that are at neither end of the span."""
        first, last = self.t_start + self._rounding, self.t_end - self._rounding
        return times[(times > first) & (times < last)]

    def times_in(self, part: Expr) -> Array:
        """The times that a part marks, with those of the parts inside it."""
        if part in self._solved:
            return self._solved[part]
        inner = self.merged([self.times_in(each) for each in part.args if each.has(TIME)])
        if isinstance(part, Lookup) and runs_with_time(part.args[1]):
            own = [self._rows_met(part, inner)]
        else:
            marking = () if self._is_gentle(part) else levels(part)
            running = (level for level in marking if runs_with_time(level.formula))
            own = [self._crossings(part, level, inner) for level in running]
        times = self._solved[part] = self.merged([inner, *own])
        if own and isinstance(part, Equal):
            self.instants.append(self._isolated_zeros(part.args[0] - part.args[1], times))
        return times

    def _is_gentle(self, part: Expr) -> bool:
        """Whether it is an exponential that makes no narrow pulse, and so needs no search."""
        if not isinstance(part, sympy.exp):
            return False
        low, high = self._bounds(part.args[0])
        return bool(high - low < _GENTLE)

    def _line(self, formula: Expr) -> tuple[float, float] | None:
        """The intercept and the slope, if a formula is a line in t that is not flat."""
        if formula.has(PiecewiseConstant, Kink) or time_derivative(formula).has(TIME):
            return None
        numbers = {p: sympy.Float(self._values[i]) for p, i in parameters_in([formula]).items()}
        numbers[TIME] = sympy.S.Zero
        intercept, slope = (
            each.xreplace(numbers).evalf(17) for each in (formula, time_derivative(formula))
        )
        if slope.is_zero or not all(each.is_finite and each.is_real for each in (intercept, slope)):
            return None
        return float(intercept), float(slope)

    def _crossings(self, part: Expr, level: Level, inner: Array) -> Array:
        """When a level of a part is passed. `inner` are the times of the parts inside it."""
        line = self._line(level.formula)
        if not line:
            band = np.floor if level.every_integer else np.sign
            return self._searched(level.formula, band, inner, isinstance(part, PiecewiseConstant))
        intercept, slope = line
        if not level.every_integer:
            return np.array([(0.0 - intercept) / slope])  # A bare minus would give −0 for 0.
        low, high = sorted(intercept + slope * t for t in (self.t_start, self.t_end))
        if high - low > MOST_JUMPS:
            self.complete = False
            return _NEVER
        return (np.arange(math.ceil(low), math.floor(high) + 1) - intercept) / slope

    def _rows_met(self, lookup: Lookup, inner: Array) -> Array:
        """The times at which the key of a lookup passes a row of its table."""
        column, key = lookup.args[:2]
        if isinstance(lookup, Entry | Indexed):
            return self._crossings(lookup, Level(key, every_integer=True), inner)
        knots = column.read(self._values)
        line = self._line(key)
        if not line:
            return self._searched(key, lambda at: knots.searchsorted(at, "right"), inner, True)
        intercept, slope = line
        times = (knots - intercept) / slope
        times = times[(times >= self.t_start) & (times <= self.t_end)]
        if len(times) > _MOST_KNOTS and isinstance(lookup, Interpolated):
            return self._thinned(lookup, times)
        return times

    def _thinned(self, lookup: Interpolated, knots: Array) -> Array:
        """The lowest and the highest of each run of knots, and repeated knots, which are jumps."""
        width = math.ceil(2 * len(knots) / _MOST_KNOTS)
        runs = np.pad(knots, (0, -len(knots) % width), "edge").reshape(-1, width)
        heights = self.evaluate([lookup], runs.ravel()).reshape(runs.shape)
        extremes = np.column_stack([heights.argmin(axis=1), heights.argmax(axis=1)])
        return np.append(np.take_along_axis(runs, extremes, 1), knots[1:][np.diff(knots) == 0])

    def _searched(self, formula: Expr, band: Band, inner: Array, can_jump: bool) -> Array:
        """The times at which the band of a formula's value changes, such as its sign.

        Only where a signal `can_jump` at them does it matter that they are proved to be all.
        """
        ends = np.concatenate([[self.t_start, self.t_end], inner - self.nudge, inner + self.nudge])
        ends = np.unique(ends.clip(self.t_start, self.t_end))
        brackets = isolate(formula, band, self._values, ends, _SHORTEST * self.nudge)
        self.proved &= brackets.proved or not can_jump
        function = self._equations.evaluator([formula])
        times = crossings(
            lambda t: function(t, np.empty((0, len(t))), self._values)[0], band, brackets.ends
        )
        self.complete &= times is not None
        return _NEVER if times is None else times

    def _isolated_zeros(self, gap: Expr, times: Array) -> Array:
        """The times, among some, at which the gap of an equality touches zero and does not stay."""
        before, after, later = np.abs(self.around([gap], times, nudges=(-1, 1, 2)))[:, 0]
        return times[(before > 0) & (after > 0) & (after < _LINEAR_GROWTH * later)]
