"""The time scales of a small infection and of its background, from which a simulation is planned.

The step must resolve the fastest rate, and a batch must outlast the slowest relaxation. Both are
read off the linearisation, dy = A y dt + Σ_k B_k y dW_k, at a few of the regime's times. The
background is the uninfected states on which A and B depend.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.experiments.dynamics import floquet
from epidrift.experiments.dynamics.timescale import local_rates
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.linear.forcing import IN_A_SIMULATION
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.graph import Graph

STEPS_PER_RENORMALISATION = 128  # A step changes y by e² at most, so 1e-120 stays below 1e-8.
STEPS_PER_SWITCH = 8  # for which a random environment is held

_ROUNDING = 1e-9  # of the largest among some numbers: one below this is zero
_TIMES_IN_A_PERIOD = 2048  # over which a Jacobian is averaged, so that a day in a year counts

# Rules of thumb for a plan.
_FEWEST_STEPS_IN_HORIZON = 32  # for a model in which nothing else sets a time scale
_RELAXATIONS_WANTED, _RELAXATIONS_NEEDED = 12, 3  # relaxation times in a batch
_SHARE_AFTER_BURN_IN = 1 / 16  # of the longest batch, once only the background's quick modes count
_NARROWEST_GAP = 0.01  # of the fastest rate. Modes that are closer grow alike, and need not part.


class TimeScales(NamedTuple):
    """The two ends of a process's spectrum: its fastest rate, and its time to forget its start."""

    fastest_rate: float
    relaxation_time: float


@dataclass(frozen=True, eq=False)
class Scales:
    """The scales of an infection in one regime, and the states that noise reaches there."""

    free: DiseaseFree
    regime: Regime

    @property
    def linear(self) -> Linearisation:
        return self.free.infection.linear

    @property
    def values(self) -> Array:
        return self.free.infection.values

    # The infection

    @cached_property
    def units(self) -> Array:
        """A unit for each infected state, in which their couplings are of like size."""
        return floquet.units(self._matrices[:, 0])

    @cached_property
    def _matrices(self) -> Array:
        """A and then each B_k, as (times, 1 + sources, infected, infected)."""
        return self.linear.matrices_at(*self.regime.representatives, self.values)

    def _in_units(self, matrices: Array) -> Array:
        return matrices * (self.units / self.units[:, None])

    def _fastest_rate(self, A: Array) -> float:
        return float((np.linalg.norm(A, 2, axis=(1, 2)) + self._variances).max())

    @cached_property
    def _variances(self) -> Array:
        """At each time, a bound on the variance that noise gives to log |y| in a unit of time."""
        B = self._in_units(self._matrices[:, 1:])
        if not self.linear.is_large:
            return (np.linalg.norm(B, 2, axis=(2, 3)) ** 2).sum(axis=1)
        # With a source for each patch, Σ |B_k|² grows with their number. |Σ B_kᵀ B_k| does not.
        stacked = B.reshape(len(B), -1, len(self.units))
        return np.linalg.eigvalsh(stacked.swapaxes(1, 2) @ stacked)[:, -1]

    @property
    def noise_variance(self) -> float:
        """The most variance that noise gives to log |y| in a unit of time."""
        return float(self._variances.max())

    @cached_property
    def infection_rate(self) -> float:
        """The fastest rate at which y changes."""
        return self._fastest_rate(self._in_units(self._matrices[:, 0]))

    @cached_property
    def direction(self) -> TimeScales:
        """The time scales of y / |y|, which relaxes at the gap between A's two leading modes."""
        A, size = self._in_units(self._matrices[:, 0]), len(self.units)
        # Growth that all infected states share does not turn y.
        A = A - np.trace(A, axis1=1, axis2=2)[:, None, None] / size * np.eye(size)
        fastest = self._fastest_rate(A)
        if size == 1:
            return TimeScales(fastest, 0.0)
        second, first = np.sort(np.linalg.eigvals(A.mean(axis=0)).real)[-2:]
        return TimeScales(fastest, 1 / max(first - second, _NARROWEST_GAP * fastest or 1.0))

    # Where noise reaches

    @cached_property
    def _noise(self) -> Array:
        """The noise on the background, as (times × sources, background states)."""
        noise = self.linear.noise_at(*self.regime.representatives, self.values)
        return np.nan_to_num(np.concatenate(noise))[:, self.linear.background]

    @cached_property
    def wandering(self) -> list[int]:
        """The background states whose noise moves a total that the drift conserves.

        Nothing pulls them back, so they have no long run. They are simulated without their noise.
        """
        if self.regime.held or not self._noise.any():
            return []
        totals = self.free.totals(self.regime)
        along_totals = np.abs(self._noise @ totals.T @ totals)
        rounding = _ROUNDING * np.abs(self._noise).max(axis=1, keepdims=True)
        return np.array(self.linear.background)[(along_totals > rounding).any(axis=0)].tolist()

    @cached_property
    def noisy(self) -> list[int]:
        """The background states that are simulated with their noise, if they have any."""
        return [] if self.regime.held else sorted({*self.linear.background} - {*self.wandering})

    @property
    def _driven(self) -> Array:
        """Whether noise acts directly on each background state."""
        return self._noise.any(axis=0) & np.isin(self.linear.background, self.noisy)

    @cached_property
    def _fluctuating(self) -> Array:
        """Whether each background state is kept from rest, by chance or because it has none.

        The states of a random environment are not counted, but those that they feed are.
        """
        environment = self.regime.environment
        switched = np.isin(self.linear.background, environment.states if environment else [])
        origins = np.flatnonzero(self._driven | switched | (not self.regime.settled))
        reached = Graph.of_pattern(self._jacobian).downstream(origins)
        return np.isin(np.arange(len(switched)), reached) & ~switched

    @property
    def background_fluctuates(self) -> bool:
        """Whether the background has to be simulated, because no equilibrium or cycle holds it."""
        return bool(self._fluctuating.any())

    @property
    def is_random(self) -> bool:
        """Whether two paths differ."""
        return bool(self.noise_variance or self.regime.environment or self._driven.any())

    @cached_property
    def moving(self) -> list[int]:
        """The states of the background, or none if it stands still."""
        moves = self.background_fluctuates or self.regime.cycles
        return self.linear.background if moves else []

    # The background

    @cached_property
    def _jacobian(self) -> Array:
        """The Jacobian of the background's drift, as its mean over any period."""
        t, x, background = self.regime.t, self.regime.x, self.linear.background
        if self.regime.period:
            # The regime's times crowd into pulses, so they are resampled evenly.
            even = (np.arange(_TIMES_IN_A_PERIOD) + 0.5) / _TIMES_IN_A_PERIOD * self.regime.period
            chosen = self.regime.spans.cumsum().searchsorted(even)
            t, x = t[chosen], x[chosen]
        jacobian = self.linear.jacobian_at(t, x, self.values).mean(axis=0)
        return np.nan_to_num(jacobian[np.ix_(background, background)])

    @cached_property
    def _volatility(self) -> float:
        """The most variance that noise gives to a background state's logarithm in unit time."""
        squares = self.linear.volatility_at(self.noisy, *self.regime.representatives, self.values)
        return float(squares.max(axis=0).sum(axis=0).max())

    @cached_property
    def background(self) -> TimeScales:
        """The time scales of the background and of any random environment.

        Only the states that fluctuate have a start to forget.
        """
        fastest = relaxation = 0.0
        if environment := self.regime.environment:
            fastest = STEPS_PER_SWITCH * np.abs(environment.rates).max()
            relaxation = environment.memory
        if self.moving:
            jacobian, fluctuating = self._jacobian, self._fluctuating
            fastest = max(fastest, np.abs(np.linalg.eigvals(jacobian)).max() + self._volatility)
            rates = np.abs(np.linalg.eigvals(jacobian[np.ix_(fluctuating, fluctuating)]))
            relaxing = rates[rates > _ROUNDING * rates.max(initial=0.0)]  # The rest are totals.
            relaxation = max(relaxation, 1 / relaxing.min(initial=math.inf))
        return TimeScales(fastest, relaxation)

    @property
    def uninfected_rate(self) -> float:
        """The usual rate of the fastest mode among the uninfected states of the whole model."""
        linear, (t, x) = self.linear, self.regime.representatives
        states = [] if self.regime.held else sorted({*linear.feeders} - {*linear.infected})
        return float(np.median(local_rates(linear.equations, t, x, self.values, among=states)))

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether the background has no variance, as dx = μ (1 − x) dt + σ x dW has if σ² ≥ 2μ."""
        return self._volatility * self.background.relaxation_time >= 2

    # The plan

    def plan(
        self, accurate: float, stable: float, fewest_steps: int, most_steps: int
    ) -> list[Grid]:
        """Three consecutive batches of whole periods, at twice the planned step.

        `accurate` is the number of steps wanted in a unit of time. That may fall to `stable` to
        cross a long period. A batch has from `fewest_steps` to `most_steps`, unless a single period
        takes more.
        """
        forcing = self.free.infection.forcing
        period, origin = self.regime.period, self.regime.origin
        dt = 1 / max(accurate, _FEWEST_STEPS_IN_HORIZON / forcing.horizon)
        longest_dt = max(dt, min(1 / stable if stable else math.inf, period / most_steps))

        def mesh(t_start: float, span: float) -> Grid:
            """Even numbers of steps between the jumps of periodic rates."""
            limit = self.free.step_limit(self.regime.start)
            return forcing.mesh(t_start, t_start + span, 2 * longest_dt, 2, limit, IN_A_SIMULATION)

        if period:
            dt = period / mesh(origin, period).steps / 2  # The mean step, with those in pulses.
        steps = self._batch_steps(dt, fewest_steps, most_steps)
        span = period * math.ceil(steps * dt / period) if period else steps * dt
        starts = [origin + number * span for number in range(3)]
        return [mesh(t, span) if period else Grid.even(t + span, steps // 2, t) for t in starts]

    def background_relaxes_in(self, batch: Grid) -> bool:
        """Whether a batch is long enough for the background to forget its start."""
        return batch.t_end - batch.t_start >= _RELAXATIONS_NEEDED * self.background.relaxation_time

    def _batch_steps(self, dt: float, fewest: int, most: int) -> int:
        """The steps in which the infection's direction and its background forget their start."""
        relaxation = self.background.relaxation_time / dt
        for_background = _RELAXATIONS_WANTED * relaxation
        if _RELAXATIONS_NEEDED * relaxation > most:  # It will be burnt in instead.
            for_background = _SHARE_AFTER_BURN_IN * most
        for_direction = _RELAXATIONS_WANTED * self.direction.relaxation_time / dt
        steps = min(max(for_background, for_direction, fewest), most)
        multiple = 2 * STEPS_PER_RENORMALISATION  # so that the doubled step fills its legs too
        return multiple * math.ceil(steps / multiple)
