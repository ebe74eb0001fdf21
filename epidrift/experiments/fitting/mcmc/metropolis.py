"""One chain of particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010).

A filter's likelihood is unbiased, so the chain has the exact posterior with any number of
particles. All tuning ends with the warm-up, and no chain sees another.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.forecasts.uncertainty import (
    blended_moments,
    effective_number,
    student_log_density,
)
from epidrift.experiments.fitting.mcmc.priors import Priors
from epidrift.models.expressions.layout import Array

FEWEST_PARTICLES, MOST_PARTICLES = 100, 10_000
_FIRST_PARTICLES = 200
_WANTED_VARIANCE = 0.8  # of a filter's log-likelihood. The cost of a draw is least near 1.
_WINDOWS = (0.1, 0.15, 0.25, 0.5)  # shares of the warm-up
_TURN = 4  # steps of each kind in a row
_FREEDOM = 5  # of the Student's t from which leaps are drawn
_ROUNDS = 40


class Walk(NamedTuple):
    """The draws as (steps, unknowns), each one's log-likelihood, and whether it is a new one."""

    points: Array
    heights: Array
    moved: Array


class ChainOutcome(NamedTuple):
    walk: Walk
    particles: int
    noise: float


@dataclass(eq=False)
class Chain:
    """It takes steps of a random walk, and leaps to points that do not depend on where it is."""

    state_space: StateSpaceModel
    priors: Priors
    generator: np.random.Generator
    particles: int
    centre: Array
    covariance: Array
    point: Array
    height: float = -math.inf

    def heights(self, points: Array) -> tuple[Array, Array]:
        """The log-likelihood and the log-prior."""
        prior, found = self.priors.log_density(points), np.full(len(points), -np.inf)
        values = self.priors.values(points[prior > -np.inf]).T
        found[prior > -np.inf] = log_likelihoods(
            self.state_space, values, self.particles, self.generator
        )
        return found, prior

    def leaps(self, count: int) -> Array:
        normals = self.generator.standard_normal((count, len(self.centre)))
        widths = np.sqrt(_FREEDOM / self.generator.chisquare(_FREEDOM, (count, 1)))
        return self.centre + np.einsum("pi,ji->pj", normals * widths, self._root)

    def leap_density(self, points: Array) -> Array:
        z = np.einsum("pi,ji->pj", points - self.centre, np.linalg.inv(self._root))
        return student_log_density((z**2).sum(axis=1), _FREEDOM, z.shape[1])

    @property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.covariance + 1e-12 * np.diag(np.diag(self.covariance)))

    def walk(self, steps: int) -> Walk:
        """Filters run side by side: all leaps at once, and the next steps as if each will fail."""
        size, leaping = len(self.point), np.arange(steps) // _TURN % 2 == 1
        targets = self.leaps(int(leaping.sum()))
        leaps = zip(targets, *self.heights(targets), self.leap_density(targets), strict=True)
        stride, ahead = 2.2 / math.sqrt(size) * self._root, min(_TURN, 1 + 1000 // self.particles)
        (prior,), queue = self.priors.log_density(self.point[None]), list[Any]()
        walk = Walk(np.empty((steps, size)), np.empty(steps), np.zeros(steps, bool))
        for step, bar in enumerate(-self.generator.standard_exponential(steps)):
            if leaping[step]:
                target, height, new_prior, there = next(leaps)
                bar += there - self.leap_density(self.point[None])[0]
            else:
                if not queue:
                    near = self.point + self.generator.standard_normal((ahead, size)) @ stride.T
                    queue = list(zip(near, *self.heights(near), strict=True))
                target, height, new_prior = queue.pop()
            if height + new_prior > self.height + prior + bar:
                self.point, self.height, prior, queue = target, height, new_prior, []
                walk.moved[step] = True
            walk.points[step], walk.heights[step] = self.point, self.height
        return walk

    def approach(self, declared: Array) -> None:
        """From the prior to the high ground, by importance sampling with flattened weights."""
        size = len(self.point)
        count, best = min(32 * (size + 2), 512), -math.inf
        levels = self.generator.uniform(0.01, 0.99, (count, size))
        points = self.priors.points(self.priors.quantiles(levels))
        self.centre, self.covariance = points.mean(axis=0), np.diag(points.var(axis=0))
        if np.isfinite(declared).all():
            points[0] = declared
        proposed, stalled = self.priors.log_density(points), 0
        for _ in range(_ROUNDS):
            heights, prior = self.heights(points)
            if not (alive := np.isfinite(heights) & np.isfinite(proposed)).any():
                return
            points, targets = points[alive], (heights + prior)[alive]
            weights, whole = _flattened(targets - proposed[alive], count / 5)
            self._learn(points, weights, effective_number(weights), keep=2)
            self.point = points[self.generator.choice(len(points), p=weights / weights.sum())]
            level = float(np.median(targets))
            stalled, best = (stalled + 1) * (level < best + 0.5), max(best, level)
            if whole or stalled == 3:
                return
            points = self.leaps(count)
            proposed = self.leap_density(points)

    def _learn(self, points: Array, weights: Array, worth: float, keep: float) -> None:
        found = blended_moments(points, weights, worth, self.covariance, keep)
        self.centre, self.covariance = found

    def noise(self, points: Array) -> float:
        """The standard deviation of a filter's log-likelihood, among some points."""
        found = self.heights(points.repeat(12, axis=0))[0].reshape(len(points), -1)
        with np.errstate(invalid="ignore"):
            variances = np.nan_to_num(found.var(axis=1, ddof=1), nan=math.inf)
        return math.sqrt(np.median(variances))

    def warm_up(self, steps: int, tuning: bool) -> float:
        """It gives the noise that is left."""
        recent, noise = self.point[None], 0.0
        for share in (*_WINDOWS, 0):
            if self.particles > 1:
                noise = self.noise(recent[self.generator.integers(len(recent), size=5)])
            if tuning:
                wanted = self.particles * min(max(noise**2 / _WANTED_VARIANCE, 0.25), 4)
                count = int(np.clip(round(wanted, -1), FEWEST_PARTICLES, MOST_PARTICLES))
                noise, self.particles = noise * math.sqrt(self.particles / count), count
            self.height = self.heights(self.point[None])[0][0]
            if length := int(share * steps):
                walk = self.walk(length)
                recent = walk.points[length // 4 :]
                # A proposal that is hardly ever taken is too wide.
                self.covariance = self.covariance / (4 if walk.moved.mean() < 0.05 else 1)
                worth = walk.moved[length // 4 :].sum()
                self._learn(recent, np.ones(len(recent)), worth, keep=len(self.point) + 4)
        return noise


def _flattened(logs: Array, wanted: float) -> tuple[Array, bool]:
    """Weights, to the highest power up to 1 that leaves enough in effect, and whether that is 1."""
    for power in 0.8 ** np.arange(200):
        weights = np.exp(power * (logs - logs.max()))
        if effective_number(weights) >= min(wanted, len(logs) / 2):
            break
    return weights, bool(power == 1 and len(logs) > wanted)


def run_chain(
    state_space: StateSpaceModel,
    priors: Priors,
    declared: Array,
    particles: int | None,
    warmup: int,
    draws: int,
    generator: np.random.Generator,
) -> ChainOutcome:
    """Without a number of `particles`, it finds one."""
    origin, size = np.zeros(len(declared)), state_space.filter_size(particles or _FIRST_PARTICLES)
    chain = Chain(state_space, priors, generator, size, origin, np.eye(len(origin)), origin)
    chain.approach(priors.points(declared))
    noise = chain.warm_up(warmup, tuning=particles is None and size > 1)
    return ChainOutcome(chain.walk(draws), chain.particles, noise)
