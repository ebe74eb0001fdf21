"""The times at which a solver steps."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.timing import SAME_TIME


class Pace(NamedTuple):
    """One stretch of a grid, as a solver reads it. Its first step has the number `first`."""

    first: float
    dt: float
    root_dt: float
    origin: float
    span: float
    steps: float

    def time(self, step: float) -> float:
        """The time at which to evaluate the coefficients. `step` need not be whole."""
        # Multiplying first makes round times exact, which matters where a rate jumps at one.
        return self.origin + (step - self.first) * self.span / self.steps


@dataclass(frozen=True, eq=False)
class Grid:
    """Stretches between `knots`, each of `counts` equal steps.

    A rate may jump at a knot, and a step must not see the other side. So coefficients are
    evaluated no nearer than `inset` to the ends of a stretch.
    """

    knots: Array
    counts: Array
    inset: float = 0.0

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
        spans = np.diff(self.knots)
        dts, origins = spans / self.counts, self.knots[:-1] + self.inset
        columns = self.firsts[:-1], dts, np.sqrt(dts), origins, spans - 2 * self.inset, self.counts
        return np.column_stack(columns)

    def stretch_of(self, step: Any) -> Any:
        return self.firsts[1:-1].searchsorted(step, "right")

    def pace(self, step: int) -> Pace:
        return Pace(*self.paces[self.stretch_of(step)].tolist())

    def time(self, step: Any) -> Any:
        at = self.stretch_of(step)
        span = self.knots[at + 1] - self.knots[at]
        return self.knots[at] + (step - self.firsts[at]) * span / self.counts[at]

    def position(self, times: Array) -> Array:
        """The numbers of the steps that are nearest to some times."""
        return np.rint(np.interp(times, self.knots, self.firsts)).astype(np.int64)

    def meets(self, times: Array) -> Array:
        """Whether a step lands on each of some times."""
        return np.abs(self.time(self.position(times)) - times) <= self._tolerance

    def stretch(self, index: int) -> "Grid":
        return Grid(self.knots[index : index + 2], self.counts[index : index + 1], self.inset)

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
        return SAME_TIME * abs(self.t_end)
