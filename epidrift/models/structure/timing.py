"""When the coefficients jump in time, and how short their pulses are, read from the formulas.

Each comparison, floor, kink and wave in t is solved for its times, from the innermost outwards.
A linear one has a closed form. Any other is bracketed between the times of those inside it.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.models.expressions.functions import Comparison, Equal, Flat, Floor, Kink, Ramp
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import without_literals
from epidrift.models.expressions.symbols import TIME, parameters_in
from epidrift.models.expressions.tables import (
    Entry,
    Indexed,
    Interpolated,
    Lookup,
    exposer,
    places_in,
)
from epidrift.models.expressions.walk import containing
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import MOST_JUMPS, SAME_TIME

_ASIDE = 1e-10  # of the horizon: where a value is taken, to be just before or after a time
SHORT_PULSE = 100  # steps, of which one is 1%
_BRACKETS = 4096
_MOST_KNOTS = 4096
_NEVER = np.empty(0)


@dataclass(frozen=True, eq=False)
class Timing:
    """Times within a horizon, in order.

    Attributes:
        jumps: Where some coefficient jumps, or an event is due.
        landmarks: Where one has a kink, or may have the top of a pulse.
        instants: Where a condition such as `t == 100` holds for no length of time.
        resolution: A step that passes over no smooth pulse.
        complete: False if some part of a formula jumps too often to be listed.
    """

    jumps: Array
    landmarks: Array
    instants: Array
    resolution: float
    complete: bool


def timing(
    equations: Equations,
    values: Array,
    t_end: float,
    free: Collection[int] = (),
    t_start: float = 0.0,
    formulas: Collection[Expr] = (),
) -> Timing:
    """Of the coefficients, or else of some `formulas`.

    `free` parameters have no one value. Times that depend on them are left out.
    """
    free = frozenset(free)
    signals = signals_in(equations, formulas, free) if formulas else signals_of(equations, free)
    schedules = [each for rule in equations.events for each in rule.schedule]
    if not signals and not schedules:
        return Timing(_NEVER, _NEVER, _NEVER, math.inf, True)
    for place in free.intersection(places_in(schedules).tolist()):
        raise EpidriftError(
            f"{equations.parameters.label(place)!r} sets the time of an event, on which the steps "
            "of all paths land, so it cannot be drawn or estimated. Use sweep or scenarios, or "
            "give the event a condition such as when=lambda t, x, p: t >= p.day."
        )
    # A sweep over other parameters finds its times only once.
    known = _Known(values[places_in([*signals, *schedules])].tobytes(), values)
    return _timing(equations, signals, known, t_end, t_start)


@dataclass(frozen=True)
class _Known:
    """Values that are told apart by those that matter."""

    key: bytes
    values: Array = field(compare=False)


def delicate_times(
    equations: Equations,
    values: Array,
    span: tuple[float, float],
    jumps: Array,
    dt: float,
    met: Array | bool = True,
    shifted: bool = False,
) -> Array:
    """Where a step must not read its rates: at some short pulses, a table's end, and inexact times.

    At t = 100, a pulse of 100 < t < 101 has not begun, and so it would get one step too few.
    Only the `jumps` that are `met` by whole steps are read there. Rounding could put a step
    on the wrong side of 1/12, and of any time if the steps are `shifted` from zero.
    """
    reader, signals = _Reader(equations, values, *span[::-1]), signals_of(equations, frozenset())
    end = np.array(span[1:])
    end = (
        end[~np.isfinite(reader.values(signals, end)).all(axis=0)] if equations.lookups else _NEVER
    )
    if any(signal.has(Floor, Lookup) for signal in signals) or shifted:
        end = np.append(end, jumps if shifted else jumps[jumps * 1024 % 1 > 0])
    if not (short := np.diff(jumps) < SHORT_PULSE * dt).any():
        return end
    before, at, after = (reader.values(signals, jumps + k * reader.aside) for k in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        late = met & (np.abs(at - after) > 100 * np.abs(at - before)).any(axis=0)
    distorted = np.diff(late) & short
    return np.concatenate([jumps[:-1][distorted], jumps[1:][distorted], end])


@functools.lru_cache(maxsize=32)
def signals_of(equations: Equations, free: frozenset[int]) -> tuple[Expr, ...]:
    """The largest parts of the coefficients that depend on time and on nothing else that varies."""
    triggers = [rule.trigger for rule in equations.events if rule.kind != "at"]
    return signals_in(equations, {*equations.entries, *triggers}, free)


def signals_in(
    equations: Equations, formulas: Collection[Expr], free: Collection[int] = ()
) -> tuple[Expr, ...]:
    drawn, found = {equations.p[place] for place in free}, set()
    timed, is_drawn = containing(lambda part: part == TIME), containing(drawn.__contains__)

    def varies(part: Expr) -> bool:
        return equations.reads_others(part) or is_drawn(part)

    @functools.cache
    def visit(part: Expr) -> None:
        if not timed(part):
            return
        if not varies(part):
            found.add(part)
            return
        if isinstance(part, Interpolated) and not varies(part.args[1]):
            visit(part.pieces(*part.args))
            return
        own = [each for each in part.args if not varies(each)]
        grouped = part.is_Add or part.is_Mul
        for each in [part.func(*own), *filter(varies, part.args)] if grouped else part.args:
            visit(each)

    plain, exposed = without_literals(), exposer(free)
    for entry in filter(timed, formulas):
        visit(exposed(plain(entry)))
    return tuple(sorted(found, key=sympy.default_sort_key))


@functools.lru_cache(maxsize=256)
def _timing(
    equations: Equations,
    signals: tuple[Expr, ...],
    known: _Known,
    t_end: float,
    t_start: float,
) -> Timing:
    reader = _Reader(equations, known.values, t_end, t_start)
    landmarks = reader.merged([reader.times_in(signal) for signal in signals])
    before2, before, after, after2 = (
        reader.values(signals, landmarks + k * reader.aside) for k in (-3, -1, 1, 3)
    )
    with np.errstate(invalid="ignore"):
        # Over so short a time, a slope accounts for as much change on either side as across.
        smooth = 10 * (np.abs(after2 - after) + np.abs(before - before2))
        jumping = np.abs(after - before) > smooth + 1e-9 * np.maximum(np.abs(after), np.abs(before))
        jumping |= np.isfinite(after) != np.isfinite(before)
    due = [rule.times(known.values, t_start, t_end) for rule in equations.events]
    jumps = reader.inner(reader.merged([landmarks[jumping.any(axis=0)], *due]))
    landmarks = reader.inner(landmarks[~jumping.any(axis=0)])

    instants = reader.merged(reader.instants)
    instants = instants[_distance(instants, jumps) > reader.aside]
    if any(signal.has(sympy.log, 1 / TIME) for signal in signals):  # t == 0 then guards a formula.
        instants = instants[instants > 0]
    landmarks = landmarks[_distance(landmarks, reader.merged(reader.instants)) > reader.aside]
    resolution = _resolution(reader, signals, landmarks, jumps)
    return Timing(jumps, landmarks, instants, resolution, reader.complete)


def _resolution(
    reader: "_Reader", signals: tuple[Expr, ...], landmarks: Array, jumps: Array
) -> float:
    """The longest step at which no landmark stands out from the line between its neighbours."""
    if not landmarks.size:
        return math.inf
    t_end, at = reader.t_end, reader.values(signals, landmarks)
    seen = np.hstack([at, reader.values(signals, np.linspace(reader.t_start, t_end, 257))])
    spread = np.ptp(np.nan_to_num(seen, posinf=0, neginf=0), axis=1, keepdims=True)
    room = _distance(landmarks, np.concatenate([[reader.t_start], jumps, [t_end]])) / 2
    step = float(t_end - reader.t_start)
    while step > 100 * reader.aside:
        reach = np.minimum(step / 2, room)
        sides = [reader.values(signals, landmarks + sign * reach) for sign in (-1, 1)]
        with np.errstate(invalid="ignore"):
            if not (np.abs(at - sum(sides) / 2) > spread / 4 + 1e-9 * np.abs(at)).any():
                break
        step /= 2
    return step


def _distance(times: Array, others: Array) -> Array:
    """From each time to the nearest of others, which are in order."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = padded.searchsorted(times)
    return np.minimum(padded[after] - times, times - padded[after - 1])


class _Reader:
    """Finds the times within a horizon at which parts of a formula change their course."""

    def __init__(
        self, equations: Equations, values: Array, t_end: float, t_start: float = 0.0
    ) -> None:
        self._equations, self._values = equations, values
        self.t_start, self.t_end = t_start, t_end
        size = max(abs(t_start), abs(t_end))
        self.aside, self._rounding = _ASIDE * size, SAME_TIME * size
        self._found: dict[Expr, Array] = {}
        self.instants: list[Array] = []
        self.complete = True

    def values(self, parts: Collection[Expr], t: Array) -> Array:
        """As (parts, times)."""
        return self._equations.evaluator(list(parts))(t, np.empty((0, len(t))), self._values)

    def merged(self, lists: Collection[Array]) -> Array:
        times = np.sort(np.concatenate([_NEVER, *lists]))
        times = times[(times >= self.t_start) & (times <= self.t_end)]
        return times[np.diff(times, prepend=-np.inf) > self._rounding]

    def inner(self, times: Array) -> Array:
        return times[
            (times > self.t_start + self._rounding) & (times < self.t_end - self._rounding)
        ]

    def times_in(self, part: Expr) -> Array:
        if part not in self._found:
            inner = self.merged([self.times_in(each) for each in part.args if each.has(TIME)])
            own = [
                self._crossings(level, whole, inner)
                for level, whole in levels(part)
                if _runs_with_time(level)
            ]
            if isinstance(part, Lookup) and _runs_with_time(part.args[1]):
                own = [self._rows_met(part, inner)]
            self._found[part] = self.merged([inner, *own]) if own else inner
            if own and isinstance(part, Equal):
                self._note_instants(part.args[0] - part.args[1], self._found[part])
        return self._found[part]

    def line(self, level: Expr) -> tuple[float, float] | None:
        """The value at t = 0 and the slope, if it is a sloping line."""
        if level.has(Flat, Kink) or (slope := level.diff(TIME)).has(TIME):
            return None
        numbers = {p: sympy.Float(self._values[i]) for p, i in parameters_in([level]).items()}
        found = [each.xreplace(numbers | {TIME: sympy.S.Zero}).evalf(17) for each in (level, slope)]
        usable = all(each.is_finite and each.is_real for each in found) and not found[1].is_zero
        return (float(found[0]), float(found[1])) if usable else None

    def _crossings(self, level: Expr, whole: bool, inner: Array) -> Array:
        """Where a level passes any whole number, or else zero."""
        if not (line := self.line(level)):
            return self._bisected(level, np.floor if whole else np.sign, inner)
        start, slope = line
        low, high = (
            sorted(start + slope * t for t in (self.t_start, self.t_end)) if whole else (0, 0)
        )
        if high - low > MOST_JUMPS:
            self.complete = False
            return _NEVER
        return (np.arange(math.ceil(low), math.floor(high) + 1) - start) / slope

    def _rows_met(self, lookup: Lookup, inner: Array) -> Array:
        """Where the key passes a row. Of very many knots, only the steps and the extremes."""
        if isinstance(lookup, Entry | Indexed):
            return self._crossings(lookup.args[1], True, inner)
        knots = lookup.args[0].read(self._values)
        if not (line := self.line(lookup.args[1])):
            return self._bisected(
                lookup.args[1], lambda key: knots.searchsorted(key, "right"), inner
            )
        times = (knots - line[0]) / line[1]
        times = times[(times >= self.t_start) & (times <= self.t_end)]
        if len(times) <= _MOST_KNOTS or not isinstance(lookup, Interpolated):
            return times
        width = math.ceil(2 * len(times) / _MOST_KNOTS)
        groups = np.pad(times, (0, -len(times) % width), "edge").reshape(-1, width)
        heights = self.values([lookup], groups.ravel()).reshape(groups.shape)
        extremes = np.column_stack([heights.argmin(axis=1), heights.argmax(axis=1)])
        return np.append(np.take_along_axis(groups, extremes, 1), times[1:][np.diff(times) == 0])

    def _bisected(self, level: Expr, classify: Callable[[Array], Array], inner: Array) -> Array:
        evaluate, aside = self._equations.evaluator([level]), self.aside

        def classes(t: Array) -> Array:
            return np.nan_to_num(
                classify(evaluate(t, np.empty((0, len(t))), self._values)[0]), nan=0.5
            )

        marks = np.linspace(self.t_start, self.t_end, _BRACKETS + 1)
        marks = np.concatenate([marks, inner - aside, inner + aside])
        marks = np.unique(marks.clip(self.t_start, self.t_end))
        found = classes(marks)
        brackets = np.array([marks[:-1], marks[1:], found[:-1], found[1:]])
        for _ in range(44):  # down to rounding
            low, high, first, last = brackets[:, brackets[2] != brackets[3]]
            if len(low) > MOST_JUMPS:
                self.complete = False
                return _NEVER
            middle = (low + high) / 2
            between = classes(middle)
            brackets = np.hstack([[low, middle, first, between], [middle, high, between, last]])
        return brackets[1, brackets[2] != brackets[3]]

    def _note_instants(self, gap: Expr, times: Array) -> None:
        """The gap of an equality comes to zero there, and does not stay."""
        aside = self.aside
        before, after, later = (
            np.abs(self.values([gap], times + k * aside)[0]) for k in (-1, 1, 2)
        )
        self.instants.append(times[(before > 0) & (after > 0) & (after < 0.6 * later)])


def levels(part: Expr) -> Iterator[tuple[Expr, bool]]:
    """What marks a part's own times: at each whole number if the flag is set, or else at zero."""
    if isinstance(part, Floor):
        yield part.args[0], True
    elif isinstance(part, sympy.sin | sympy.cos):
        yield 2 * part.args[0] / sympy.pi, True
    elif isinstance(part, Ramp):
        yield from ((part.args[0] - corner, False) for corner in (0, 1))
    elif isinstance(part, Comparison | Kink) and not isinstance(part, Lookup):
        yield part.args[0] - part.args[1], False
    elif part.is_Add and any(term.as_independent(TIME)[1] == TIME for term in part.args):
        yield part, False  # as at the centre of exp(−(t − 100)²)


@functools.lru_cache(maxsize=2**14)
def _runs_with_time(part: Expr) -> bool:
    """Whether it changes with t other than through the jumps inside it."""
    return part == TIME or (not isinstance(part, Flat) and any(map(_runs_with_time, part.args)))
