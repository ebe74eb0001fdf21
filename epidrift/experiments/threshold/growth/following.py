"""The second route to a growth rate: follow a tiny infection in the whole model, and measure it.

It checks the first route, so no derivative enters its figure, and it has its own scheme, steps and
noise. Its paths come in antithetic pairs, whose growth by noise cancels to first order.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.noise import Area, BrownianMotion, Increments
from epidrift.engine.run import Position
from epidrift.experiments.threshold.growth.background import burnt_in, compiled_run, stepper
from epidrift.experiments.threshold.growth.gated import gate_values, whole_model
from epidrift.experiments.threshold.growth.lyapunov import Route, SmallInfection
from epidrift.experiments.threshold.growth.scales import STEPS_PER_RENORMALISATION, Scales
from epidrift.models.expressions.layout import Array

# Past the paths of the first route and of its burn-in, so that the noise is other noise.
FIRST_PATH, _FIRST_BURN_IN_PATH = 2**20, 3 * 2**20

TINIEST = 1e-120  # far from any nonlinearity, while its square is still far from underflow
CAUTIOUS_INTERVAL = 8  # steps between renormalisations, for an infection that cannot be so tiny
_LARGER_SIZES = np.logspace(-24, -6, 19)  # as shares of the population
_PROPORTIONAL = 1e-4  # of the fastest rate: how far the rate per case may differ between sizes
_TIMES_TRIED = 16  # at most, in looking for a size

# Rules of thumb, by which the check is good to a few per cent.
_STEP = 0.5  # of the fastest time scale
_STEPS_PER_NOISE_TIME, _STEPS_PER_BACKGROUND_TIME = 50, 5  # Noise is stepped at weak order 1.
_FEWEST_STEPS, _MOST_STEPS = 2**10, 2**15  # in a batch
_FEWEST_PAIRS, _MOST_PAIRS = 8, 32
_WORK = 2**19  # planned steps of all pairs in a batch


@dataclass(frozen=True)
class _Antithetic:
    """A Brownian motion in which the second half of the paths has the first half's, negated."""

    noise: BrownianMotion

    @property
    def seed(self) -> int:
        return self.noise.seed

    def draw(self, steps: range, paths: range, areas: Collection[Area]) -> Increments:
        W, H, A = self.noise.draw(steps, paths[: len(paths) // 2], areas)
        # A Lévy area is quadratic in the path, and so keeps its sign.
        return Increments(np.dstack([W, -W]), np.dstack([H, -H]), np.dstack([A, A]))


@dataclass(frozen=True, eq=False)
class Following(Route):
    """A tiny infection in the whole model. It raises `TooManyStepsError` if that takes too long."""

    scales: Scales
    seed: int

    # A long step of noise can take a logistic population below zero, where it runs away.
    most_halvings = 5

    def introduce(self, merged: int) -> SmallInfection:
        """A tiny infection, among all the states that bear on it at any size."""
        scales, regime, linear = self.scales, self.scales.regime, self.scales.linear
        infected = list(linear.infected)
        moving = infected if regime.held else linear.feeders
        noisy = [*infected, *scales.noisy] if scales.is_random else []
        values = gate_values(scales.values, regime, moving, noisy)
        equations, first = whole_model(linear.invaded), self.batches[0]
        run = compiled_run("rk4_euler", equations, regime.start, values, first, self.seed, merged)
        if scales.is_random:
            run = replace(run, noise=_Antithetic(run.noise))

        rows = self._start.copy()
        rows[infected] = size = self._size * scales.units[:, None]
        position = Position(range(FIRST_PATH, FIRST_PATH + rows.shape[1]), rows)
        interval = STEPS_PER_RENORMALISATION if self._size == TINIEST else CAUTIOUS_INTERVAL
        advance = stepper(position, interval, regime.environment, self.seed)
        return SmallInfection(run, position, infected, size, advance)

    def mean_rate(self, infection: SmallInfection, grid: Grid) -> Array:
        """The rate of each antithetic pair, since only the pairs are independent."""
        rates = super().mean_rate(infection, grid)
        return rates.reshape(2, -1).mean(axis=0) if self.scales.is_random else rates

    @cached_property
    def _size(self) -> float:
        return tiny_size(self.scales)

    @cached_property
    def _start(self) -> Array:
        """The disease-free states, as (states, paths)."""
        scales = self.scales
        affordable = 0 if scales.linear.is_large else _WORK // self.batches[0].steps
        paths = 2 * min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS) if scales.is_random else 1
        if scales.background_relaxes_in(self.batches[0]):
            return np.repeat(scales.regime.start[:, None], paths, axis=1)
        return burnt_in(scales, range(_FIRST_BURN_IN_PATH, _FIRST_BURN_IN_PATH + paths), self.seed)

    @cached_property
    def batches(self) -> list[Grid]:
        scales = self.scales
        # Here the uninfected move even if they are at rest, so the steps must keep them stable.
        fastest = max(scales.infection_rate, scales.uninfected_rate)
        noise = _STEPS_PER_NOISE_TIME * scales.noise_variance
        background = _STEPS_PER_BACKGROUND_TIME * scales.background.fastest_rate
        stable = max(fastest, noise, background)
        return scales.plan(max(fastest / _STEP, stable), stable, _FEWEST_STEPS, _MOST_STEPS)


def tiny_size(scales: Scales) -> float:
    """The least size of infection that the formulas can tell from none, in `scales.units`.

    That is usually `TINIEST`. But a formula such as 1 − exp(−β I) rounds so small an infection to
    nothing, and then it is the middle of the last run of sizes to which the drift is proportional.
    """
    infection, infected = scales.free.infection, list(scales.linear.infected)
    t, x = scales.regime.representatives
    stride = len(t) // _TIMES_TRIED + 1
    sizes = np.append(TINIEST, infection.population * _LARGER_SIZES)
    seeded = np.repeat(x[None, ::stride], len(sizes), axis=0)  # (sizes, times, states)
    seeded[..., infected] = sizes[:, None, None] * scales.units
    drift = scales.linear.invaded.drift_at(t[::stride, None], seeded, scales.values)
    per_case = drift[..., infected] / seeded[..., infected]

    changes = np.abs(np.diff(per_case, axis=0)).max(axis=(1, 2))
    proportional = changes <= _PROPORTIONAL * scales.infection_rate
    # `proportional` is for each pair of neighbouring sizes. Its last run of True is found.
    last = max(np.flatnonzero(proportional), default=len(proportional) - 1)
    first = max(np.flatnonzero(~proportional[:last]) + 1, default=0)
    return float(sizes[(first + last + 1) // 2]) if first else TINIEST
