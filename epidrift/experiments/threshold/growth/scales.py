"""The time scales of a small infection and of its background, and which states noise moves."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.experiments.dynamics import floquet
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.lanes import WINDOW, Lanes, controls, whole_model
from epidrift.experiments.threshold.linear.forcing import IN_A_SIMULATION, TooManyStepsError
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.models.expressions.layout import Array

SWITCHING_WINDOW = 8  # steps between two looks at a random environment
_MOST_BURN_IN = 2**21  # steps
_RELAXATIONS = 12  # of the slowest time scale, in each part of a run


@dataclass(frozen=True, eq=False)
class Scales:
    free: DiseaseFree
    regime: Regime

    @property
    def _point(self) -> tuple[Array, Array, Array]:
        return *self.regime.few, self.free.infection.values

    @cached_property
    def _matrices(self) -> Array:
        return self.free.infection.linear.matrices_at(*self._point)

    @cached_property
    def units(self) -> Array:
        return floquet.units(self._matrices[:, 0])

    @cached_property
    def _noise(self) -> Array:
        """On the background, as (times and sources, states)."""
        linear = self.free.infection.linear
        noise = np.nan_to_num(linear.noise_at(*self._point))[:, :, linear.background]
        return noise.reshape(noise.shape[0] * noise.shape[1], len(linear.background))

    @cached_property
    def wandering(self) -> list[int]:
        """The states that noise moves with nothing to pull them back. They are kept from it."""
        if self.regime.held or not self._noise.any():
            return []
        totals = self.free.totals(self.regime)
        sizes = np.abs(self._noise)
        leaking = np.abs(self._noise @ totals.T @ totals)
        unrestored = (leaking > 1e-9 * sizes.max(axis=1, keepdims=True)).any(axis=0)
        return np.array(self.free.infection.linear.background)[unrestored].tolist()

    @cached_property
    def shaken(self) -> list[int]:
        """The background states that keep their noise."""
        background = [] if self.regime.held else self.free.infection.linear.background
        return [i for i in background if i not in self.wandering]

    @cached_property
    def _jacobian(self) -> Array:
        linear = self.free.infection.linear
        t, x = self.regime.t, self.regime.x
        if len(t) > 1:
            # A brief campaign must have its weight.
            marks = (np.arange(2048) + 0.5) / 2048 * self.regime.period
            chosen = self.regime.spans.cumsum().searchsorted(marks)
            t, x = t[chosen], x[chosen]
        jacobian = np.nan_to_num(linear.jacobian_at(t, x, self.free.infection.values).mean(axis=0))
        return jacobian[np.ix_(linear.background, linear.background)]

    @cached_property
    def stirred(self) -> Array:
        """Whether chance reaches each state of the background, directly or through others."""
        linear, environment = self.free.infection.linear, self.regime.environment
        switching = np.isin(linear.background, environment.states if environment else [])
        stirred = self._noise.any(axis=0) & np.isin(linear.background, self.shaken)
        stirred |= switching | (not self.regime.settled)
        for _ in linear.background:
            stirred |= self._jacobian[:, stirred].any(axis=1)
        return stirred & ~switching

    @property
    def changing(self) -> bool:
        """Whether chance changes what the infection meets."""
        return bool(self.regime.environment or self.stirred.any())

    @cached_property
    def moving(self) -> list[int]:
        """The background, unless it stands still."""
        moves = self.stirred.any() or np.ptp(self.regime.x, axis=0).any()
        return self.free.infection.linear.background if moves else []

    @cached_property
    def shaking(self) -> float:
        """The variance that noise gives to the logarithm of the infection in a unit of time."""
        return float(self._variances.max())

    @cached_property
    def _variances(self) -> Array:
        """A bound on that at each time."""
        B = self._matrices[:, 1:] * (self.units / self.units[:, None])
        if not self.free.infection.linear.is_large:
            return (np.linalg.norm(B, 2, axis=(2, 3)) ** 2).sum(axis=1)
        # With a source for each patch, that sum would grow with their number.
        stacked = B.reshape(len(B), -1, len(self.units))
        return np.linalg.eigvalsh(stacked.swapaxes(1, 2) @ stacked)[:, -1]

    def direction(self, shared: bool = False) -> tuple[float, float]:
        """The fastest rate at which y turns, and the time in which it forgets its start.

        With `shared`, growth that all infected states have in common counts too.
        """
        A, size = self._matrices[:, 0] * self.units / self.units[:, None], len(self.units)
        if not shared:
            A = A - np.trace(A, axis1=1, axis2=2)[:, None, None] / size * np.eye(size)
        fast = (np.linalg.norm(A, 2, axis=(1, 2)) + self._variances).max()
        gaps = np.diff(np.sort(np.linalg.eigvals(A.mean(axis=0)).real))[-1:]
        return fast, np.max(1 / gaps.clip(fast / 100 or 1), initial=0.0)

    @cached_property
    def background(self) -> tuple[float, float]:
        """The same for the background. States that no noise reaches have nothing to forget."""
        environment = self.regime.environment
        fast, memory = (
            (SWITCHING_WINDOW * environment.speed, environment.memory) if environment else (0, 0)
        )
        if not self.moving:
            return fast, memory
        rates = np.abs(np.linalg.eigvals(self._jacobian[np.ix_(self.stirred, self.stirred)]))
        slowest = np.max(1 / rates[rates > 1e-9 * rates.max(initial=0.0)], initial=0.0)
        return max(fast, np.abs(np.linalg.eigvals(self._jacobian)).max() + self._volatility), max(
            memory, slowest
        )

    @property
    def random(self) -> bool:
        """Whether two paths differ."""
        shaken = np.isin(self.free.infection.linear.background, self.shaken)
        return bool(self.shaking or self.regime.environment or self._noise[:, shaken].any())

    @cached_property
    def _volatility(self) -> float:
        """The variance that noise gives to the logarithm of a background state, in unit time."""
        linear = self.free.infection.linear
        return float(linear.volatility_at(self.shaken, *self._point).max(axis=0).sum(axis=0).max())

    @property
    def heavy_tailed(self) -> bool:
        """Whether noise outruns what pulls the background back, so that it has no variance."""
        return self._volatility * self.background[1] >= 2

    def parts(self, dt: float, stable: float, fewest: int, most: int) -> tuple[list[Grid], bool]:
        """The three parts of a run at twice its step, and whether they outlast the background.

        The step is `dt`, or up to the `stable` one over a long period. A part has between the
        `fewest` and the `most` of them, unless one period takes more.
        """
        forcing, period, origin = (
            self.free.infection.forcing,
            self.regime.period,
            self.regime.origin,
        )
        longest = dt = min(dt, forcing.horizon / 32)

        def mesh(t: float, span: float) -> Grid:
            limit = self.free.step_limit(self.regime.start)
            return forcing.mesh(t, t + span, 2 * longest, 2, limit, IN_A_SIMULATION)

        if period:
            longest = max(dt, min(stable, period / most))
            dt = period / mesh(origin, period).steps / 2
        memory, slow = self.direction()[1], self.background[1]
        # A background that is too slow is burnt in instead, and only its quick modes are left.
        memory = max(memory, slow if 3 * slow <= most * dt else most * dt / _RELAXATIONS / 16)
        steps = (
            2 * WINDOW * math.ceil(np.clip(_RELAXATIONS * memory / dt, fewest, most) / WINDOW / 2)
        )
        span = period * math.ceil(steps * dt / period) if period else steps * dt
        starts = [origin + part * span for part in range(3)]
        grids = [mesh(t, span) if period else Grid.even(t + span, steps // 2, t) for t in starts]
        return grids, bool(span >= 3 * slow)

    def burnt_in(self, paths: int, noise: Noise, first_path: int) -> Array:
        """The background in its long run, as (states, paths), for when it is too slow to wait for.

        It runs alone, and so on its own longer steps.
        """
        infection, regime, (fast, memory) = self.free.infection, self.regime, self.background
        dt, forcing = 0.5 / fast, infection.background_forcing
        span = forcing.cycle.period or 4096 * dt
        if 5 * memory / dt > _MOST_BURN_IN:
            raise TooManyStepsError
        grid = forcing.mesh(regime.origin, regime.origin + span, dt, in_a_cycle=IN_A_SIMULATION)
        if (rounds := int(np.ceil(5 * memory / span))) * grid.steps > _MOST_BURN_IN:
            raise TooManyStepsError
        values = controls(infection.values, regime, self.moving, self.shaken)
        x = np.repeat(regime.start[:, None], paths, axis=1)
        lanes = Lanes(
            whole_model(infection.linear),
            "rk4_euler",
            values,
            x,
            noise,
            regime.environment,
            first_path=first_path,
        )
        for _ in range(rounds):
            lanes.to_end(grid, SWITCHING_WINDOW if regime.environment else 1024)
        return lanes.x
