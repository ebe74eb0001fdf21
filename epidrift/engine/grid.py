"""The times at which a solver steps.

A `Grid` is a sequence of stretches, each of equal steps, which meet at knots. A solver reads the
stretch that it is in as a `Pace`. A `Lattice` is the equal steps that a user asks for, and makes
the `Grid` on which some of them are cut, so as to land on given times.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME

_ROUNDING = 4e-15
"""The relative error that a few operations may leave in a time, with a margin: 18 epsilons."""


class Pace(NamedTuple):
    """One stretch of a grid, as a solver reads it.

    Attributes:
        first: The number of its first step.
        dt: The length of a step.
        root_dt: The square root of that.
        origin: The time from which steps are counted.
        span: How long `steps` steps last. It is less than `steps * dt` by any insets.
        steps: See `span`.
        offset: How many steps after the origin the first one begins.
    """

    first: float
    dt: float
    root_dt: float
    origin: float
    span: float
    steps: float
    offset: float

    def time(self, step: int, part: float = 0.0) -> float:
        """The time at which to evaluate the coefficients, at some fraction of a step."""
        # Multiplying first makes round times exact, which matters where a rate jumps at one.
        return self.origin + (step - self.first + self.offset + part) * self.span / self.steps


_PACE_RECORD = np.dtype([(name, float) for name in Pace._fields])
Paces = Annotated[Array, _PACE_RECORD, 1]
"""Successive stretches for compiled code, as records with the fields of `Pace`."""


class Spacing(NamedTuple):
    """Where the steps of each stretch lie, as arrays of (stretches,). `Pace` has the terms."""

    origin: Array
    span: Array
    steps: Array
    offset: Array
    inset: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Stretches of equal steps.

    Attributes:
        knots: The times at which stretches begin and end, as (stretches + 1,).
        counts: The number of steps in each, as (stretches,).
        inset: How near to the ends of a stretch its coefficients may be evaluated. A rate may jump
            at a knot, and a step must not see the other side.
        spacing: The steps' places, from a `Lattice`. By default they follow from the knots.
    """

    knots: Array
    counts: Array
    inset: float = 0.0
    spacing: Spacing | None = None

    @classmethod
    def even(cls, t_end: float, steps: int, t_start: float = 0.0) -> "Grid":
        return cls(np.array([t_start, t_end], dtype=float), np.array([steps]))

    @property
    def t_start(self) -> float:
        return float(self.knots[0])

    @property
    def t_end(self) -> float:
        return float(self.knots[-1])

    @property
    def instant(self) -> float:
        """Times on this grid that differ by no more than this are the same time."""
        return _instant(self.t_start, self.t_end)

    @cached_property
    def firsts(self) -> Array:
        """The number of the step that begins at each knot."""
        return np.append(0, self.counts.cumsum())

    @cached_property
    def steps(self) -> int:
        return int(self.firsts[-1])

    @cached_property
    def dts(self) -> Array:
        """The length of the steps in each stretch."""
        return self._spacing.span / self._spacing.steps

    @cached_property
    def dt(self) -> float:
        """The longest step."""
        return float(self.dts.max())

    @cached_property
    def paces(self) -> Array:
        """The fields of each stretch's `Pace`, as (stretches, fields)."""
        origin, span, steps, offset, inset = self._spacing
        clock = origin + inset, span - 2 * inset, steps, offset
        return np.column_stack([self.firsts[:-1], self.dts, np.sqrt(self.dts), *clock])

    @cached_property
    def _spacing(self) -> Spacing:
        plain = self.knots[:-1], np.diff(self.knots), self.counts, 0.0, self.inset
        return self.spacing or Spacing(*np.broadcast_arrays(*plain))

    @cached_property
    def _pace_records(self) -> Paces:
        return np.ascontiguousarray(self.paces).view(_PACE_RECORD)[:, 0]

    def stretch_of(self, step: Any) -> Any:
        """The index of the stretch that holds a step, or each of an array of steps."""
        return self.firsts[1:-1].searchsorted(step, "right")

    def pace(self, step: int) -> Pace:
        return Pace(*self.paces[self.stretch_of(step)].tolist())

    def paces_from(self, step: int) -> Paces:
        """The stretch that holds a step, and all that follow it."""
        return self._pace_records[self.stretch_of(step) :] if step else self._pace_records

    def time(self, step: Any) -> Any:
        """The time at which a step begins, or each of an array of steps."""
        at = self.stretch_of(step)
        origin, span, steps, offset, _ = self._spacing
        return origin[at] + (step - self.firsts[at] + offset[at]) * span[at] / steps[at]

    def position(self, times: Array) -> Array:
        """The numbers of the steps that begin nearest to some times."""
        return np.rint(np.interp(times, self.knots, self.firsts)).astype(np.int64)

    def meets(self, times: Array) -> Array:
        """Whether a step lands on each of some times."""
        return np.abs(self.time(self.position(times)) - times) <= self.instant

    def stretches(self, first: int, stop: int) -> "Grid":
        """Some consecutive stretches, as a grid of their own."""
        spacing = Spacing(*(field[first:stop] for field in self._spacing))
        return Grid(self.knots[first : stop + 1], self.counts[first:stop], self.inset, spacing)

    def split(self, parts: int) -> "Grid":
        """The grid with each step cut into equal parts."""
        return Grid(self.knots, parts * self.counts, self.inset)

    def inside(self, where: Array | None = None) -> "Grid":
        """The grid with its coefficients never evaluated at a knot, or only in some stretches."""
        grid = Grid(self.knots, self.counts, 2 * self.instant)
        if where is None:
            return grid
        return replace(grid, spacing=grid._spacing._replace(inset=grid.inset * where))

    def through(self, times: Array) -> "Grid":
        """The grid with a knot at each time that lies inside. A step that holds one is cut."""
        times = _distinct_inside(times, self.t_start, self.t_end)
        if not times.size:
            return self
        met = self.meets(times)
        positions = np.interp(times, self.knots, self.firsts)  # in steps, with fractions
        cuts = positions[~met]
        # Steps that will begin at a knot: the old ones, those met, and both ends of those cut.
        marks = np.unique(
            np.concatenate([self.firsts, np.rint(positions[met]), np.floor(cuts), np.ceil(cuts)])
        )
        knots = np.concatenate([self.time(marks[:-1]), self.knots[-1:], times[~met]])
        order = knots.argsort()
        counts = np.rint(np.diff(np.append(marks, cuts)[order])).clip(1)
        return Grid(knots[order], counts.astype(np.int64)).inside()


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
        """Equal steps, which are counted from an earlier `origin` if they lead back to it."""
        dt = (t_end - t_start) / count
        origin = t_start if origin is None else origin
        offset = round((t_start - origin) / dt)
        if abs(origin + offset * dt - t_start) > _instant(t_start, t_end) * max(1, offset / count):
            origin, offset = t_start, 0
        rounding = _ROUNDING * max(abs(t_start), abs(t_end), abs(origin)) / (offset + count)
        span, steps = _simplest_fraction(float(t_end - origin) / (offset + count), rounding)
        return cls(origin, span, steps, offset, count)

    @property
    def dt(self) -> float:
        return self.span / self.steps

    def time(self, step: Any) -> Any:
        """The time at which a step begins, or each of an array of steps."""
        return self.origin + (step + self.offset) * self.span / self.steps

    def grid(self, t_end: float, landings: Array, shielded: Array) -> Grid:
        """These steps as a grid, cut at any of the `landings` that they miss.

        A step that is cut, or that ends or begins at a `shielded` time, is set apart: each of its
        pieces is a stretch with an inset. All other steps keep the lattice's times to the bit.
        """
        t_start = self.time(0)
        instant = _instant(t_start, t_end)

        def nearest_step(times: Array) -> Array:
            return np.rint((times - t_start) / self.dt)

        def is_met(times: Array) -> Array:
            return np.abs(self.time(nearest_step(times)) - times) <= instant

        cuts = _distinct_inside(landings, t_start, t_end)
        cuts = cuts[~is_met(cuts)]
        after = nearest_step(shielded[is_met(shielded)])
        apart = np.unique(np.concatenate([np.floor((cuts - t_start) / self.dt), after - 1, after]))
        apart = apart[(apart >= 0) & (apart < self.count)]

        # Each knot has a mark: the number of the lattice's step that begins there, or NaN at a cut.
        marks = np.unique(np.concatenate([[0, self.count], apart, apart + 1]))
        knots = np.append(self.time(marks), cuts)
        order = knots.argsort()
        knots, marks = knots[order], np.append(marks, np.full(len(cuts), np.nan))[order]

        regular = ~(np.isnan(marks[:-1]) | np.isin(marks[:-1], apart))
        insets = 2 * SAME_TIME * np.fmax(np.abs(knots[1:]), max(abs(self.origin), self.dt))
        spacing = Spacing(
            origin=np.where(regular, self.origin, knots[:-1]),
            span=np.where(regular, self.span, np.diff(knots)),
            steps=np.where(regular, self.steps, 1.0),
            offset=np.where(regular, self.offset + marks[:-1], 0.0),
            inset=np.where(regular, 0.0, insets),
        )
        counts = np.where(regular, np.diff(marks), 1).astype(np.int64)
        return Grid(
            np.append(knots[:-1], t_end), counts, 2 * instant if apart.size else 0.0, spacing
        )


def _instant(t_start: float, t_end: float) -> float:
    return SAME_TIME * max(abs(t_start), abs(t_end))


def _distinct_inside(times: Array, t_start: float, t_end: float) -> Array:
    """The times that lie between two ends, in order, and more than an instant from any other."""
    instant = _instant(t_start, t_end)
    times = np.sort(times[(times > t_start + instant) & (times < t_end - instant)])
    return times[np.diff(times, prepend=-math.inf) > instant]


def _simplest_fraction(value: float, tolerance: float) -> tuple[float, float]:
    """The numerator and denominator of a value's first convergent that is within a tolerance."""
    # The latest convergent is p / q, and the one before it p0 / q0.
    p, q, p0, q0 = 1, 0, 0, 1
    top, bottom = value.as_integer_ratio()
    while not (p and q and abs(p / q - value) <= tolerance):
        term, top, bottom = top // bottom, bottom, top % bottom  # Euclid's algorithm
        p, q, p0, q0 = term * p + p0, term * q + q0, p, q
    return float(p), float(q)
