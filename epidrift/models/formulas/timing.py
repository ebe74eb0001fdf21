"""When the coefficients jump in time, and how short their pulses are, read from the formulas.

Each comparison, floor, kink and wave in t is solved for its times, from the innermost outwards.
A linear one has a closed form. Any other is bracketed between the times of those inside it.
"""

import functools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Comparison, Equal, Flat, Floor, Kink, Ramp
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.literal import algebraic
from epidrift.models.formulas.symbols import TIME

SAME_TIME = 1e-12
"""Times that differ by this share of the horizon are one."""
MOST_JUMPS = 10**6
_ASIDE = 1e-10  # of the horizon: where a value is taken, to be just before or after a time
_SHORT_PULSE = 100  # steps, of which one is 1%
_BRACKETS = 4096
_NEVER = np.empty(0)


@dataclass(frozen=True, eq=False)
class Timing:
    """Times within a horizon, in order.

    Attributes:
        jumps: Where some coefficient jumps.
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
) -> Timing:
    """`free` parameters have no one value. Times that depend on them are left out."""
    signals = signals_of(equations, frozenset(free))
    if not signals:
        return Timing(_NEVER, _NEVER, _NEVER, math.inf, True)
    # A sweep over other parameters finds its times only once.
    used = set().union(*(signal.free_symbols for signal in signals))
    known = (value if p in used else 0.0 for p, value in zip(equations.p, values, strict=True))
    return _timing(equations, signals, tuple(known), t_end, t_start)


def distorts_a_pulse(
    equations: Equations, values: Array, t_end: float, jumps: Array, dt: float
) -> bool:
    """Whether steps that read their rates at these very times miscount a short pulse.

    At t = 100, a pulse of 100 < t < 101 has not begun, and so it gets one step too few.
    """
    if not (short := np.diff(jumps) < _SHORT_PULSE * dt).any():
        return False
    reader, signals = _Reader(equations, values, t_end), signals_of(equations, frozenset())
    before, at, after = (reader.values(signals, jumps + k * _ASIDE * t_end) for k in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        late = (np.abs(at - after) > 100 * np.abs(at - before)).any(axis=0)
    return bool((np.diff(late) & short).any())


@functools.lru_cache(maxsize=32)
def signals_of(equations: Equations, free: frozenset[int]) -> tuple[Expr, ...]:
    """The largest parts of the coefficients that depend on time and on nothing else that varies."""
    varying, found = {*equations.x, *(equations.p[place] for place in free)}, set()

    @functools.cache
    def visit(part: Expr) -> None:
        if not part.has(TIME):
            return
        if not part.free_symbols & varying:
            found.add(part)
            return
        own = [each for each in part.args if not each.free_symbols & varying]
        grouped = part.is_Add or part.is_Mul
        rest = [each for each in part.args if each.free_symbols & varying]
        for each in [part.func(*own), *rest] if grouped else part.args:
            visit(each)

    for entry in set(equations.entries):
        visit(algebraic(entry))
    return tuple(sorted(found, key=sympy.default_sort_key))


@functools.lru_cache(maxsize=256)
def _timing(
    equations: Equations,
    signals: tuple[Expr, ...],
    values: tuple[float, ...],
    t_end: float,
    t_start: float,
) -> Timing:
    reader = _Reader(equations, np.array(values), t_end, t_start)
    landmarks = reader.merged([reader.times_in(signal) for signal in signals])
    before2, before, after, after2 = (
        reader.values(signals, landmarks + k * _ASIDE * t_end) for k in (-3, -1, 1, 3)
    )
    with np.errstate(invalid="ignore"):
        # Over so short a time, a slope accounts for as much change on either side as across.
        smooth = 10 * (np.abs(after2 - after) + np.abs(before - before2))
        jumping = np.abs(after - before) > smooth + 1e-9 * np.maximum(np.abs(after), np.abs(before))
        jumping |= np.isfinite(after) != np.isfinite(before)
    inner = (landmarks > t_start + SAME_TIME * t_end) & (landmarks < (1 - SAME_TIME) * t_end)
    jumping = jumping.any(axis=0) & inner
    jumps, landmarks = landmarks[jumping], landmarks[inner & ~jumping]

    instants = reader.merged(reader.instants)
    instants = instants[_distance(instants, jumps) > _ASIDE * t_end]
    if any(signal.has(sympy.log, 1 / TIME) for signal in signals):  # t == 0 then guards a formula.
        instants = instants[instants > 0]
    landmarks = landmarks[_distance(landmarks, reader.merged(reader.instants)) > _ASIDE * t_end]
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
    while step > 1e-8 * t_end:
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
        self._found: dict[Expr, Array] = {}
        self.instants: list[Array] = []
        self.complete = True

    def values(self, parts: Collection[Expr], t: Array) -> Array:
        """As (parts, times)."""
        return self._equations.evaluator(list(parts))(t, np.empty((0, len(t))), self._values)

    def merged(self, lists: Collection[Array]) -> Array:
        times = np.sort(np.concatenate([_NEVER, *lists]))
        times = times[(times >= self.t_start) & (times <= self.t_end)]
        return times[np.diff(times, prepend=-np.inf) > SAME_TIME * self.t_end]

    def times_in(self, part: Expr) -> Array:
        if part not in self._found:
            inner = self.merged([self.times_in(each) for each in part.args if each.has(TIME)])
            own = [
                self._crossings(level, whole, inner)
                for level, whole in levels(part)
                if _runs_with_time(level)
            ]
            self._found[part] = self.merged([inner, *own]) if own else inner
            if own and isinstance(part, Equal):
                self._note_instants(part.args[0] - part.args[1], self._found[part])
        return self._found[part]

    def line(self, level: Expr) -> tuple[float, float] | None:
        """The value at t = 0 and the slope, if it is a sloping line."""
        if level.has(Flat, Kink) or (slope := level.diff(TIME)).has(TIME):
            return None
        numbers = {p: sympy.Float(v) for p, v in zip(self._equations.p, self._values, strict=True)}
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

    def _bisected(self, level: Expr, classify: np.ufunc, inner: Array) -> Array:
        evaluate, aside = self._equations.evaluator([level]), _ASIDE * self.t_end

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
        aside = _ASIDE * self.t_end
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
    elif isinstance(part, Comparison | Kink):
        yield part.args[0] - part.args[1], False
    elif part.is_Add and any(term.as_independent(TIME)[1] == TIME for term in part.args):
        yield part, False  # as at the centre of exp(−(t − 100)²)


@functools.lru_cache(maxsize=2**14)
def _runs_with_time(part: Expr) -> bool:
    """Whether it changes with t other than through the jumps inside it."""
    return part == TIME or (not isinstance(part, Flat) and any(map(_runs_with_time, part.args)))
