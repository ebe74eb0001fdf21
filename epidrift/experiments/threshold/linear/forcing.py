"""What becomes of rates that depend on time: they settle, they repeat, or they do neither."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.structure.recurrence import Recurrence, recurrence
from epidrift.models.structure.timing import signals_of, timing

MOST_STEPS = 2**22
IN_A_CYCLE, IN_A_SIMULATION = 1024, 32  # steps in the longest cycle
_IN_A_PULSE, _IN_A_STRETCH = 8, 6


class TooManyStepsError(Exception):
    """A span of time holds more steps or jumps than can be taken."""


@dataclass(frozen=True, eq=False)
class Forcing:
    """The time in some equations. `horizon` is the model's own."""

    equations: Equations
    values: Array
    horizon: float

    @cached_property
    def _found(self) -> Recurrence | None:
        found = recurrence(self.equations, self.values)
        if found is None or found.period or not found.since or self.equations.events:
            return found
        # A lockdown that keeps all contacts changes nothing.
        signals = self.equations.evaluator(signals_of(self.equations, frozenset()))
        t = self._marks(2 * found.since)
        seen = signals(t, np.empty((0, len(t))), self.values)
        return found if np.ptp(seen, axis=1).any() else Recurrence()

    @property
    def cycle(self) -> Recurrence:
        return self._found or Recurrence()

    @property
    def kind(self) -> Literal["none", "passing", "periodic", "irregular"]:
        if self._found is None:
            return "irregular"
        return "periodic" if self.cycle.period else "passing" if self.cycle.since else "none"

    @property
    def early(self) -> float:
        """A time that stands for the start. A rate may jump at 0 itself."""
        return 1e-12 * self.horizon

    @property
    def late(self) -> float:
        """A time from which the rates are constant or repeat."""
        return self.cycle.since if self.cycle.period else 2 * self.cycle.since + self.horizon

    @cached_property
    def times(self) -> Array:
        """Some from each stretch between jumps and each pulse, up to the long run and in it."""
        return self._marks(max(self.horizon, self.late + self.cycle.period))

    def _marks(self, t_end: float) -> Array:
        found = timing(self.equations, self.values, t_end)
        knots = np.concatenate([[0], found.jumps, [t_end]])
        even = (np.arange(61) + 0.5) / 61 * np.array([[min(self.horizon, t_end)], [t_end]])
        return np.concatenate([[self.early], _midpoints(knots), found.landmarks, *even])

    def mesh(
        self,
        t_start: float,
        t_end: float,
        dt: float,
        multiple: int = 1,
        limit: Callable[[Array], Array] | None = None,
        in_a_cycle: int = IN_A_CYCLE,
    ) -> Grid:
        """Steps of at most `dt` that land on every jump, and follow every pulse and wave.

        Each stretch has a multiple of some number of them. `limit` is the longest step at a time.
        """
        found = timing(self.equations, self.values, t_end, t_start=t_start)
        if not found.complete:
            raise TooManyStepsError
        knots = np.concatenate([[t_start], found.jumps, [t_end]])
        wave = self.cycle.longest / in_a_cycle or dt
        dt = min(dt, wave, found.resolution / _IN_A_PULSE)
        steps = np.full(len(knots) - 1, dt)
        if limit:
            even = _midpoints(np.linspace(t_start, t_end, 62))
            t = np.concatenate([_midpoints(knots), found.landmarks, even])
            np.fmin.at(steps, found.jumps.searchsorted(t), limit(t))
        with np.errstate(divide="ignore"):
            counts = multiple * np.ceil(
                np.maximum(np.diff(knots) / steps, _IN_A_STRETCH) / multiple
            )
        if not counts.sum() <= MOST_STEPS:
            raise TooManyStepsError
        return Grid(knots, counts.astype(np.int64)).inside()


def parts(grid: Grid) -> tuple[Array, Array]:
    """The midpoint and the length of each step."""
    return grid.time(np.arange(grid.steps) + 0.5), grid.paces[:, 1].repeat(grid.counts)


def _midpoints(knots: Array) -> Array:
    return (knots[1:] + knots[:-1]) / 2
