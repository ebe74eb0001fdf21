"""How the growth of a small infection changes on the way from the start to the long run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epidrift.experiments.dynamics.arrays import finite
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.linear.forcing import TooManyStepsError, parts
from epidrift.models.expressions.layout import Array

_MOST_STEPS_IN_THE_HORIZON, _MOST_STEPS_BEYOND = 2**18, 2**16
_MOST_DOUBLINGS = 24  # of the horizon
_STEPS_IN_A_CYCLE = 256
# A crossing is taken as the last if none follows for this many times as long, though rates that
# settle very slowly are then still changing.
_LONG_AFTER = 1000


class Swing(NamedTuple):
    """A span of time in which a small infection grows, or shrinks, by the factor exp(size)."""

    t_start: float
    t_end: float
    size: float


@dataclass(frozen=True, eq=False)
class Onset:
    """The growth of a small infection while the disease-free states move from their start.

    Its rate at each moment is taken as the leading eigenvalue of F − V, as if the rates stood
    still, plus what noise adds to that at the start.
    """

    free: DiseaseFree
    rate_at_start: float

    def crossing_time(self, level: float) -> float:
        """The time at which the rate passes a level for good, or NaN if it is not found."""
        cycle = self.free.infection.forcing.cycle
        side = np.sign(self.rate_at_start - level)
        for t, log_size in self._histories():
            # The integral of rate − level turns there, whatever the seasons do on the way.
            turn = float(t[(side * (log_size - level * t)).argmax()])
            settled = min(cycle.since, _LONG_AFTER * turn) + 2 * cycle.period
            if t[-1] >= max(2 * turn, settled):
                return turn
        return math.nan

    def largest_swing(self, sign: int) -> Swing | None:
        """The greatest rise within the horizon, or with a negative sign the greatest fall.

        None if the horizon has too many steps.
        """
        for t, log_size in self._histories():  # The first is that of the horizon.
            height = sign * log_size
            end = (height - np.minimum.accumulate(height)).argmax()
            start = height[: end + 1].argmin()
            return Swing(t[start], t[end], height[end] - height[start])
        return None

    def _histories(self) -> Iterator[tuple[Array, Array]]:
        """Times from 0 with the logarithm of the infection: over the horizon, then ever further."""
        forcing = self.free.infection.forcing
        t = log_size = np.zeros(1)
        x, now = self.free.start, self.free.now
        added_by_noise = self.rate_at_start - self._deterministic_rates(now.t, now.x)[0]
        for doubling in range(_MOST_DOUBLINGS):
            t_end = forcing.horizon * 2**doubling
            try:
                grid = self.free.mesh(forcing, t[-1], t_end, x, in_a_cycle=_STEPS_IN_A_CYCLE)
            except TooManyStepsError:
                return
            most_steps = _MOST_STEPS_BEYOND if doubling else _MOST_STEPS_IN_THE_HORIZON
            if len(t) + grid.steps > most_steps:
                return
            midpoints, spans = parts(grid)
            states, x = self.free.path(x, grid)
            rates = self._deterministic_rates(midpoints, states) + added_by_noise
            t = np.append(t, t[-1] + spans.cumsum())
            log_size = np.append(log_size, log_size[-1] + (spans * rates).cumsum())
            yield t, log_size

    def _deterministic_rates(self, t: Array, x: Array) -> Array:
        """The leading eigenvalue of F − V at each time, where x is (times, states)."""
        matrices = self.free.infection.linear.slopes_at(t, x, self.free.infection.values)
        return np.linalg.eigvals(finite(matrices)).real.max(axis=1)
