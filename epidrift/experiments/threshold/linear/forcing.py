"""What becomes of rates that depend on time, and the steps that it takes to follow them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.structure.recurrence import Recurrence, recurrence
from epidrift.models.structure.signals import at_times, signals_of
from epidrift.models.structure.timing import Timing, timing

MOST_STEPS = 2**22
"""No grid of a threshold has more steps, which bounds its time and its memory."""

IN_A_CYCLE, IN_A_SIMULATION = 1024, 32
"""The fewest steps in the longest cycle: of an orbit, and of a run whose error is mostly chance."""
_IN_A_PULSE, _IN_A_STRETCH = 8, 6
"""The fewest steps in the width of a smooth pulse, and between two jumps."""
_EVEN_SHARES = (np.arange(61) + 0.5) / 61
"""Where a span of time is sampled. Their number is prime, to fall in step with few cycles."""


class TooManyStepsError(Exception):
    """A span of time holds more steps or jumps than can be taken."""


@dataclass(frozen=True, eq=False)
class Forcing:
    """How some equations depend on time, at given values. `horizon` is the model's `t_end`."""

    equations: Equations
    values: Array
    horizon: float

    @property
    def kind(self) -> Literal["none", "passing", "periodic", "irregular"]:
        """Whether the rates are constant, settle after a time, repeat, or do none of these."""
        if self._recurrence is None:
            return "irregular"
        if self.cycle.period:
            return "periodic"
        return "passing" if self.cycle.since else "none"

    @property
    def cycle(self) -> Recurrence:
        """The long run of the rates. It is all zeros if they are constant, or irregular."""
        return self._recurrence or Recurrence()

    @cached_property
    def _recurrence(self) -> Recurrence | None:
        """The long run by the formulas, but for a passing change that changes no value."""
        found = recurrence(self.equations, self.values)
        if found is None or found.period or not found.since or self.equations.events:
            return found
        # A lockdown that keeps all contacts changes nothing.
        signals = signals_of(self.equations, frozenset())
        seen = at_times(self.equations, signals, self._times_until(2 * found.since), self.values)
        return found if np.ptp(seen, axis=1).any() else Recurrence()

    @property
    def early(self) -> float:
        """A time that stands for the start. A rate may jump at 0 itself."""
        return SAME_TIME * self.horizon

    @property
    def late(self) -> float:
        """A time from which the rates are constant or repeat."""
        return self.cycle.since if self.cycle.period else 2 * self.cycle.since + self.horizon

    @cached_property
    def times(self) -> Array:
        """Times that show every course of the rates, up to the long run and in it."""
        return self._times_until(max(self.horizon, self.late + self.cycle.period))

    def _times_until(self, t_end: float) -> Array:
        found = timing(self.equations, self.values, t_end)
        even = np.outer([min(self.horizon, t_end), t_end], _EVEN_SHARES)
        return np.concatenate([[self.early], _telling_times(found, 0, t_end), *even])

    @np.errstate(divide="ignore")
    def mesh(
        self,
        t_start: float,
        t_end: float,
        dt: float,
        multiple: int = 1,
        limit: Callable[[Array], Array] | None = None,
        in_a_cycle: int = IN_A_CYCLE,
    ) -> Grid:
        """A grid with steps of at most `dt` that land on every jump, and follow pulses and waves.

        Args:
            multiple: Each stretch between two jumps has a multiple of this many equal steps.
            limit: Gives the longest step that is allowed at each of some times.
            in_a_cycle: The fewest steps in the longest cycle.
        """
        found = timing(self.equations, self.values, t_end, t_start=t_start)
        if not found.complete:
            raise TooManyStepsError
        knots = np.concatenate([[t_start], found.jumps, [t_end]])
        dt = min(dt, self.cycle.longest / in_a_cycle or dt, found.resolution / _IN_A_PULSE)
        longest = np.full(len(knots) - 1, dt)
        if limit:
            even = t_start + (t_end - t_start) * _EVEN_SHARES
            t = np.append(_telling_times(found, t_start, t_end), even)
            np.fmin.at(longest, found.jumps.searchsorted(t), limit(t))
        needed = np.maximum(np.diff(knots) / longest, _IN_A_STRETCH)
        counts = multiple * np.ceil(needed / multiple)
        if not counts.sum() <= MOST_STEPS:  # It may be NaN.
            raise TooManyStepsError
        return Grid(knots, counts.astype(np.int64)).inside()


def parts(grid: Grid) -> tuple[Array, Array]:
    """The midpoint and the length of each step of a grid."""
    return grid.time(np.arange(grid.steps) + 0.5), np.repeat(grid.dts, grid.counts)


def _telling_times(found: Timing, t_start: float, t_end: float) -> Array:
    """The middle of each stretch between two jumps, and the top of each pulse."""
    knots = np.concatenate([[t_start], found.jumps, [t_end]])
    return np.append((knots[1:] + knots[:-1]) / 2, found.landmarks)
