"""How the growth of a small infection changes on the way from the start to the long run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.linear.forcing import TooManyStepsError, parts
from epidrift.models.expressions.layout import Array

_MOST_STEPS, _MOST_DOUBLINGS = 2**16, 24


class Spell(NamedTuple):
    """A span of time in which the infection changes by the factor exp(size)."""

    t_start: float
    t_end: float
    size: float


@dataclass(frozen=True, eq=False)
class Onset:
    """The rate at each moment is that of the drift, plus what noise adds to it at the start."""

    free: DiseaseFree
    rate_at_start: float

    def change(self, level: float) -> float:
        """The time at which the rate passes a level for good, or NaN if it is not found."""
        cycle, sign = self.free.infection.forcing.cycle, np.sign(self.rate_at_start - level)
        for t, growth in self._courses():
            turn = (sign * (growth - level * t)).argmax()
            if t[turn] <= t[-1] / 2 and t[-1] >= min(cycle.since, 1e3 * t[turn]) + 2 * cycle.period:
                return float(t[turn])
        return math.nan

    def spell(self, sign: int) -> Spell | None:
        """The greatest rise within the horizon, or with a negative sign the greatest fall."""
        for t, growth in self._courses():
            signed = sign * growth
            end = (signed - np.minimum.accumulate(signed)).argmax()
            start = signed[: end + 1].argmin()
            return Spell(t[start], t[end], signed[end] - signed[start])
        return None

    def _courses(self) -> Iterator[tuple[Array, Array]]:
        """Times and the logarithm of the infection, over the horizon and then ever further."""
        free, forcing = self.free, self.free.infection.forcing
        t, growth, x = np.zeros(1), np.zeros(1), free.start
        for doubling in range(_MOST_DOUBLINGS):
            try:
                grid = free.mesh(forcing, t[-1], forcing.horizon * 2**doubling, x, in_a_cycle=256)
            except TooManyStepsError:
                return
            if len(t) + grid.steps > _MOST_STEPS * (1 if doubling else 4):
                return
            (middles, spans), (states, x) = parts(grid), free.path(x, grid)
            rates = self._local(middles, states) + self._by_noise
            t = np.append(t, t[-1] + spans.cumsum())
            growth = np.append(growth, growth[-1] + (spans * rates).cumsum())
            yield t, growth

    @cached_property
    def _by_noise(self) -> float:
        return self.rate_at_start - float(self._local(self.free.now.t, self.free.now.x)[0])

    def _local(self, t: Array, x: Array) -> Array:
        matrices = self.free.infection.linear.slopes_at(t, x, self.free.infection.values)
        return np.linalg.eigvals(np.nan_to_num(matrices, posinf=0, neginf=0)).real.max(axis=1)
