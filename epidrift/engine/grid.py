"""The times at which a solver steps."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME

_ROUNDING = 4e-15  # of a time


class Pace(NamedTuple):
    """One stretch of a grid, as a solver reads it. Its first step has the number `first`.

    That step begins `offset` steps after the time `origin`, and `steps` steps last `span`.
    """

    first: float
    dt: float
    root_dt: float
    origin: float
    span: float
    steps: float
    offset: float

    def time(self, step: int, part: float = 0.0) -> float:
        """The time at which to evaluate the coefficients, at some part of a step."""
        # Multiplying first makes round times exact, which matters where a rate jumps at one.
        return self.origin + (step - self.first + self.offset + part) * self.span / self.steps


@dataclass(frozen=True)
class Lattice:
    """`count` equal steps, which begin `offset` steps after `origin`. `steps` steps last `span`.

    The step is held as a fraction in lowest terms. So its times have the same bits whatever the
    horizon, and a run in two parts equals the run in one.
    """

    origin: float
    span: float
    steps: float
    offset: int
    count: int

    @classmethod
    def of(cls, t_start: float, t_end: float, count: int, origin: float | None = None) -> "Lattice":
        """It is counted from an earlier `origin` if its steps lead back to that."""
        size, dt = max(abs(t_start), abs(t_end)), (t_end - t_start) / count
        origin = t_start if origin is None else origin
        offset = round((t_start - origin) / dt)
        if abs(origin + offset * dt - t_start) > SAME_TIME * size * max(1, offset / count):
            origin, offset = t_start, 0
        rounding = _ROUNDING * max(size, abs(origin)) / (offset + count)
        step = _simplest((t_end - origin) / (offset + count), rounding)
        return cls(origin, float(step.numerator), float(step.denominator), offset, count)

    @property
    def dt(self) -> float:
        return self.span / self.steps

    def time(self, step: Any) -> Any:
        return self.origin + (step + self.offset) * self.span / self.steps

    def grid(self, t_end: float, landings: Array, shielded: Array) -> "Grid":
        """With steps cut at the `landings` that they miss.

        Those steps, and any beside a `shielded` time, keep their coefficients off their ends.
        """
        t_start = self.time(0)
        margin = SAME_TIME * max(abs(t_start), abs(t_end))
        cuts = np.sort(landings[(landings > t_start + margin) & (landings < t_end - margin)])
        cuts = cuts[np.diff(cuts, prepend=-math.inf) > margin]
        cuts = cuts[np.abs(self.time(np.rint((cuts - t_start) / self.dt)) - cuts) > margin]
        at = np.rint((shielded - t_start) / self.dt)
        at = at[np.abs(self.time(at) - shielded) <= margin]
        alone = np.unique(np.concatenate([np.floor((cuts - t_start) / self.dt), at - 1, at]))
        alone = alone[(alone >= 0) & (alone < self.count)]
        marks = np.unique(np.concatenate([[0, self.count], alone, alone + 1]))

        knots = np.append(self.time(marks), cuts)
        order = knots.argsort()
        knots, marks = knots[order], np.append(marks, np.full(len(cuts), np.nan))[order]
        whole = ~(np.isnan(marks[:-1]) | np.isin(marks[:-1], alone))
        insets = 2 * SAME_TIME * np.fmax(np.abs(knots[1:]), max(abs(self.origin), self.dt))
        regular: Any = self.origin, self.span, self.steps, self.offset + marks[:-1], 0
        own: Any = knots[:-1], np.diff(knots), 1, 0, insets
        rules = np.column_stack([np.where(whole, *pair) for pair in zip(regular, own, strict=True)])
        counts = np.where(whole, np.diff(marks), 1).astype(np.int64)
        return Grid(np.append(knots[:-1], t_end), counts, 2 * margin * bool(alone.size), rules)


def _simplest(value: float, rounding: float) -> Fraction:
    """The first convergent of its continued fraction that lies within the rounding."""
    rest, (top, bottom), (above, below) = Fraction(value), (1, 0), (0, 1)
    while True:
        whole = math.floor(rest)
        (top, above), (bottom, below) = (whole * top + above, top), (whole * bottom + below, bottom)
        if top and abs(top / bottom - value) <= rounding:
            return Fraction(top, bottom)
        rest = 1 / (rest - whole)


@dataclass(frozen=True, eq=False)
class Grid:
    """Stretches between `knots`, each of `counts` equal steps.

    A rate may jump at a knot, and a step must not see the other side. So coefficients are
    evaluated no nearer than `inset` to the ends of a stretch. A lattice gives its own `rules`:
    for each stretch the origin, span, steps and offset of `Pace`, and its inset.
    """

    knots: Array
    counts: Array
    inset: float = 0.0
    rules: Array | None = None

    @classmethod
    def even(cls, t_end: float, steps: int, t_start: float = 0.0) -> "Grid":
        return cls(np.array([t_start, t_end], dtype=float), np.array([steps]))

    @property
    def t_start(self) -> float:
        return float(self.knots[0])

    @property
    def t_end(self) -> float:
        return float(self.knots[-1])

    @cached_property
    def firsts(self) -> Array:
        """The number of the step at each knot."""
        return np.append(0, self.counts.cumsum())

    @cached_property
    def steps(self) -> int:
        return int(self.firsts[-1])

    @cached_property
    def dt(self) -> float:
        """The longest step."""
        return float(self.paces[:, 1].max())

    @cached_property
    def paces(self) -> Array:
        """A row for each stretch, with the fields of `Pace`."""
        origins, spans, steps, offsets, insets = self._rules.T
        dts, times = spans / steps, (origins + insets, spans - 2 * insets, steps, offsets)
        return np.column_stack([self.firsts[:-1], dts, np.sqrt(dts), *times])

    @cached_property
    def _rules(self) -> Array:
        plain = self.knots[:-1], np.diff(self.knots), self.counts, 0, self.inset
        return np.column_stack(np.broadcast_arrays(*plain)) if self.rules is None else self.rules

    def stretch_of(self, step: Any) -> Any:
        return self.firsts[1:-1].searchsorted(step, "right")

    def pace(self, step: int) -> Pace:
        return Pace(*self.paces[self.stretch_of(step)].tolist())

    def time(self, step: Any) -> Any:
        at = self.stretch_of(step)
        origin, span, steps, offset, _ = np.moveaxis(self._rules[at], -1, 0)
        return origin + (step - self.firsts[at] + offset) * span / steps

    def position(self, times: Array) -> Array:
        """The numbers of the steps that are nearest to some times."""
        return np.rint(np.interp(times, self.knots, self.firsts)).astype(np.int64)

    def meets(self, times: Array) -> Array:
        """Whether a step lands on each of some times."""
        return np.abs(self.time(self.position(times)) - times) <= self._tolerance

    def stretch(self, index: int) -> "Grid":
        one = slice(index, index + 1)
        return Grid(self.knots[index : index + 2], self.counts[one], self.inset, self._rules[one])

    def split(self, parts: int) -> "Grid":
        """With each step cut into equal parts."""
        return Grid(self.knots, parts * self.counts, self.inset)

    def through(self, times: Array) -> "Grid":
        """With knots at those of some times that lie inside. A step that holds one is cut there."""
        margin = self._tolerance
        times = np.sort(times[(times > self.t_start + margin) & (times < self.t_end - margin)])
        if not times.size:
            return self
        times = times[np.diff(times, prepend=-math.inf) > margin]
        met, places = self.meets(times), np.interp(times, self.knots, self.firsts)
        ends = np.rint(places[met]), np.floor(places[~met]), np.ceil(places[~met])
        marks = np.unique(np.concatenate([self.firsts, *ends]))
        knots = np.concatenate([self.time(marks[:-1]), self.knots[-1:], times[~met]])
        order = knots.argsort()
        counts = np.rint(np.diff(np.append(marks, places[~met])[order])).clip(1)
        return Grid(knots[order], counts.astype(np.int64)).inside()

    def inside(self) -> "Grid":
        """With the coefficients never evaluated at a knot itself."""
        return Grid(self.knots, self.counts, 2 * self._tolerance)

    def landing_on(self, times: Array) -> "Grid":
        """Itself if it meets all that lie inside, since a grid that serves keeps its noise."""
        inside = times[(times > self.t_start) & (times < self.t_end)]
        return self if not inside.size or self.meets(inside).all() else self.through(inside)

    @property
    def _tolerance(self) -> float:
        return SAME_TIME * max(abs(self.t_start), abs(self.t_end))
