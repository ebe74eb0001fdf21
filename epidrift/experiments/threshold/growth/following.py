"""The second route to a growth rate: follow a tiny infection in the whole model, and measure it.

No derivative enters the figure, and it has its own scheme, steps and noise. The infection is scaled
back to its first size again and again, and the logarithms of those factors add up to its growth.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.experiments.threshold.growth.estimate import Estimate
from epidrift.experiments.threshold.growth.scales import SWITCHING_WINDOW, Scales
from epidrift.experiments.threshold.lanes import WINDOW, Lanes, controls, whole_model
from epidrift.models.expressions.layout import Array

_FEWEST_STEPS, _MOST_STEPS = 2**10, 2**15  # in each of the three parts of a run
_WORK = 2**21  # steps of all paths in a part
_FIRST_PATH = 2**20  # so that the noise is not that of the first route
_TINIEST = 1e-120
_ERRORS, _SHARE = 4, 0.05


def agree(rate: float, error: float, followed: Estimate) -> bool:
    """Within four errors and 5%, which cannot span a change of sign."""
    allowed = _ERRORS * math.hypot(error, followed.error) + _SHARE * abs(rate)
    return abs(rate - followed.rate) <= allowed


@dataclass(frozen=True, eq=False)
class Following:
    scales: Scales
    seed: int

    def estimate(self) -> Estimate:
        scales, regime = self.scales, self.scales.regime
        grids, long_enough = self._plan()
        most = 8 if scales.free.infection.linear.is_large else 32
        paths = 2 * int(np.clip(_WORK // grids[0].steps // 4, 8, most)) if scales.random else 1
        start = np.repeat(regime.start[:, None], paths, axis=1)
        if not long_enough:
            start = scales.burnt_in(paths, self._noise(1), 3 * _FIRST_PATH)
        start[self._infected] = self.size * scales.units[:, None]
        for _ in range(3):
            halved = [grid.split(2) for grid in grids]
            fine, coarse = self._rates(start, halved, merged=1), self._rates(start, grids, merged=2)
            if paths == 1 or np.isfinite([fine, coarse]).all():
                break
            # A long step of noise can take a logistic population below zero, where it runs away.
            grids = [grid.split(2) for grid in halved]
        return Estimate.of(fine, coarse, grids[2].t_end - grids[1].t_start, grids[0].dt / 2)

    @property
    def _infected(self) -> list[int]:
        return list(self.scales.free.infection.infected)

    def _noise(self, merged: int) -> Noise:
        return Noise(
            self.seed, self.scales.free.infection.linear.equations.sources.size, (), merged
        )

    @cached_property
    def size(self) -> float:
        """As small as the formulas allow. One such as 1 − exp(−β I) loses what is too small."""
        infection, (t, x) = self.scales.free.infection, self.scales.regime.few
        sizes = np.append(_TINIEST, infection.population * np.logspace(-24, -6, 19))
        stride = len(t) // 16 + 1
        near = np.repeat(x[None, ::stride], len(sizes), axis=0)
        near[..., self._infected] = sizes[:, None, None] * self.scales.units
        drift = infection.linear.drift_at(t[::stride, None], near, infection.values)
        rates = drift[..., self._infected] / near[..., self._infected]
        steady = np.abs(np.diff(rates, axis=0)).max(axis=(1, 2)) <= 1e-4 * self._fastest
        # The last run of sizes over which the drift is proportional to the infection.
        last = max(np.flatnonzero(steady), default=len(steady) - 1)
        first = max(np.flatnonzero(~steady[:last]) + 1, default=0)
        return float(sizes[(first + last + 1) // 2]) if first else _TINIEST

    @cached_property
    def _fastest(self) -> float:
        return self.scales.direction(shared=True)[0]

    @property
    def _uninfected_speed(self) -> float:
        linear, (t, x) = self.scales.free.infection.linear, self.scales.regime.few
        states = [
            i for i in linear.feeders if i in linear.uninfected and not self.scales.regime.held
        ]
        jacobians = linear.jacobian_at(t, x, self.scales.free.infection.values)[:, states][
            :, :, states
        ]
        speeds = np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0)))
        return float(np.median(speeds.max(axis=1, initial=0.0)))

    def _plan(self) -> tuple[list[Grid], bool]:
        """The parts at the doubled step, and whether they outlast the background's memory."""
        # Here the uninfected move even if they are at rest, so the steps must keep them stable.
        fastest = max(self._fastest, self._uninfected_speed, 1e-300)
        stable = 1 / max(fastest, 50 * self.scales.shaking, 5 * self.scales.background[0])
        return self.scales.parts(min(0.5 / fastest, stable), stable, _FEWEST_STEPS, _MOST_STEPS)

    def _rates(self, start: Array, grids: list[Grid], merged: int) -> Array:
        """In each part, for each path. A pair with mirrored noise counts as one."""
        scales, regime, infected = self.scales, self.scales.regime, self._infected
        infection, paths = scales.free.infection, start.shape[1]
        moving = infected if regime.held else infection.linear.feeders
        values = controls(infection.values, regime, moving, [*infected, *scales.shaken])
        noise = self._noise(merged) if paths > 1 else None
        equations, environment = whole_model(infection.linear), regime.environment
        lanes = Lanes(
            equations, "rk4_euler", values, start.copy(), noise, environment, True, _FIRST_PATH
        )
        window = WINDOW if self.size == _TINIEST and not environment else SWITCHING_WINDOW
        first, growth = start[infected], np.zeros((3, paths))
        for part, grid in enumerate(grids):
            for _ in lanes.through(grid, window=window):
                with np.errstate(all="ignore"):
                    factors = np.abs(lanes.x[infected] / first).mean(axis=0)
                    lanes.x[infected] /= factors
                    growth[part] += np.log(factors) / (grid.t_end - grid.t_start)
        return growth.reshape(3, min(2, paths), -1).mean(axis=1)
