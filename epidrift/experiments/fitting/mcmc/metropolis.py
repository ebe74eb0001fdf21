"""One chain of particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010).

A filter's likelihood is unbiased, so the chain has the exact posterior with any number of
particles. All tuning ends with the warm-up, and no chain sees another. Points are those of
`Priors`, as (points, unknowns). The constants of the tuning are rules of thumb.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.importance import (
    effective_sample_size,
    shrunk_moments,
    student_log_density,
)
from epidrift.experiments.fitting.mcmc.priors import Priors
from epidrift.models.expressions.layout import Array

# The proposals
_STEPS_IN_TURN = 4  # of each kind in a row
_RANDOM_WALK_SCALE = 2.2  # a little under the 2.38 that is best for an exact likelihood
_FREEDOM = 5  # of the Student's t of the independence sampler
_PREFETCHED_PARTICLES = 1000  # Filters for later steps are run ahead, up to about this many.
_JITTER = 1e-12  # It keeps a covariance positive definite against rounding.

# Finding the posterior's bulk
_MOST_ROUNDS, _MOST_STALLED_ROUNDS = 40, 3
_LEAST_PROGRESS = 0.5  # in the median log-density, for a round not to count as stalled
_TEMPERING_POWERS = 0.8 ** np.arange(200)

# The warm-up
_WINDOWS = (0.1, 0.15, 0.25, 0.5)  # its shares, after each of which the proposals adapt
_LEAST_ACCEPTANCE = 0.05
_FEWEST_PARTICLES, _FIRST_PARTICLES, _MOST_PARTICLES = 100, 200, 10_000
_WANTED_VARIANCE = 0.8  # of a filter's log-likelihood. The cost of a draw is least near 1.
_MOST_CHANGE = 4  # the factor by which one window may change the particles, or the covariance
_NOISE_POINTS, _NOISE_REPLICATES = 5, 12


class Trace(NamedTuple):
    """Successive states of a chain.

    Attributes:
        points: (steps, unknowns).
        log_likelihoods: (steps,). The filter's estimate with which each point was accepted.
        accepted: (steps,). Whether that step moved.
    """

    points: Array
    log_likelihoods: Array
    accepted: Array


@dataclass(eq=False)
class Chain:
    """A chain that takes turns between a random walk and an independence sampler.

    Attributes:
        mean, covariance: The current estimates of the posterior's, which shape both proposals.
        point, log_likelihood: The current state. A pseudo-marginal chain keeps the estimate too.
    """

    state_space: StateSpaceModel
    priors: Priors
    generator: np.random.Generator
    particles: int
    mean: Array
    covariance: Array
    point: Array
    log_likelihood: float = -math.inf

    def sample(self, steps: int) -> Trace:
        """Take some steps, with the proposals fixed.

        Filters are quicker side by side. So all independent proposals are evaluated at once, and
        the random walk's a few steps ahead, as if each will be rejected (Brockwell 2006).
        """
        size = len(self.point)
        is_independent = np.arange(steps) // _STEPS_IN_TURN % 2 == 1
        points = self._independent_proposals(int(is_independent.sum()))
        independent = zip(points, *self._evaluate(points), self._log_proposal(points), strict=True)
        scale = _RANDOM_WALK_SCALE / math.sqrt(size) * self._root
        ahead = min(_STEPS_IN_TURN, 1 + _PREFETCHED_PARTICLES // self.particles)
        prefetched: list[tuple[Array, float, float]] = []
        (log_prior,) = self.priors.log_density(self.point[None])
        trace = Trace(np.empty((steps, size)), np.empty(steps), np.zeros(steps, bool))
        # A step is taken if the log-ratio of the densities tops the log of a uniform variate.
        for step, threshold in enumerate(-self.generator.standard_exponential(steps)):
            if is_independent[step]:
                proposal, new_log_likelihood, new_log_prior, log_proposal = next(independent)
                threshold += log_proposal - self._log_proposal(self.point[None])[0]
            else:
                if not prefetched:
                    points = self.point + self.generator.standard_normal((ahead, size)) @ scale.T
                    prefetched = list(zip(points, *self._evaluate(points), strict=True))
                proposal, new_log_likelihood, new_log_prior = prefetched.pop()
            if new_log_likelihood + new_log_prior > self.log_likelihood + log_prior + threshold:
                self.point = proposal
                self.log_likelihood, log_prior = new_log_likelihood, new_log_prior
                prefetched = []
                trace.accepted[step] = True
            trace.points[step], trace.log_likelihoods[step] = self.point, self.log_likelihood
        return trace

    def initialise(self, declared: Array) -> None:
        """Move from the prior to the posterior's bulk, by tempered adaptive importance sampling.

        The point of the model's `declared` values is among the first candidates.
        """
        count = min(32 * (len(declared) + 2), 512)
        levels = self.generator.uniform(0.01, 0.99, (count, len(declared)))
        points = self.priors.points(self.priors.quantiles(levels))
        self.mean, self.covariance = points.mean(axis=0), np.diag(points.var(axis=0))
        if np.isfinite(declared).all():
            points[0] = declared
        log_proposal = self.priors.log_density(points)
        best_median, stalled = -math.inf, 0
        for _ in range(_MOST_ROUNDS):
            log_likelihood, log_prior = self._evaluate(points)
            possible = np.isfinite(log_likelihood) & np.isfinite(log_proposal)
            if not possible.any():
                return
            points, log_target = points[possible], (log_likelihood + log_prior)[possible]
            weights, arrived = _tempered(log_target - log_proposal[possible], count / 5)
            self._adapt(points, weights, effective_sample_size(weights), old_ess=2)
            self.point = points[self.generator.choice(len(points), p=weights / weights.sum())]
            median = float(np.median(log_target))
            stalled = stalled + 1 if median < best_median + _LEAST_PROGRESS else 0
            best_median = max(best_median, median)
            if arrived or stalled == _MOST_STALLED_ROUNDS:
                return
            points = self._independent_proposals(count)
            log_proposal = self._log_proposal(points)

    def warm_up(self, steps: int, tune_particles: bool) -> float:
        """Adapt over some steps, and give the sd of a filter's log-likelihood at their end."""
        recent = self.point[None]
        for share in _WINDOWS:
            self._review_filter(recent, tune_particles)
            if length := int(share * steps):
                trace = self.sample(length)
                if trace.accepted.mean() < _LEAST_ACCEPTANCE:  # The proposals are too wide.
                    self.covariance = self.covariance / _MOST_CHANGE
                after_transient = slice(length // 4, None)
                recent = trace.points[after_transient]
                moves = trace.accepted[after_transient].sum()
                self._adapt(recent, np.ones(len(recent)), moves, old_ess=len(self.point) + 4)
        return self._review_filter(recent, tune_particles)

    def _review_filter(self, recent: Array, tune_particles: bool) -> float:
        """The sd of a filter's log-likelihood among some points, after any tuning of the particles.

        It also renews the current estimate, so that a lucky one cannot hold the chain.
        """
        noise = 0.0
        if self.particles > 1:
            points = recent[self.generator.integers(len(recent), size=_NOISE_POINTS)]
            replicates, _ = self._evaluate(points.repeat(_NOISE_REPLICATES, axis=0))
            with np.errstate(invalid="ignore"):
                variances = replicates.reshape(_NOISE_POINTS, -1).var(axis=1, ddof=1)
            noise = math.sqrt(np.median(np.nan_to_num(variances, nan=math.inf)))
        if tune_particles:  # The variance falls as 1 / particles.
            factor = min(max(noise**2 / _WANTED_VARIANCE, 1 / _MOST_CHANGE), _MOST_CHANGE)
            wanted = round(self.particles * factor, -1)
            particles = int(np.clip(wanted, _FEWEST_PARTICLES, _MOST_PARTICLES))
            noise *= math.sqrt(self.particles / particles)
            self.particles = particles
        (self.log_likelihood,), _ = self._evaluate(self.point[None])
        return noise

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log-likelihood and the log-prior at each point. No filter runs outside the prior."""
        log_prior = self.priors.log_density(points)
        possible = log_prior > -np.inf
        estimates = np.full(len(points), -np.inf)
        estimates[possible] = log_likelihoods(
            self.state_space, self.priors.values(points[possible]).T, self.particles, self.generator
        )
        return estimates, log_prior

    def _independent_proposals(self, count: int) -> Array:
        normals = self.generator.standard_normal((count, len(self.mean)))
        scales = np.sqrt(_FREEDOM / self.generator.chisquare(_FREEDOM, (count, 1)))
        return self.mean + np.einsum("pi,ji->pj", normals * scales, self._root)

    def _log_proposal(self, points: Array) -> Array:
        """The log-density of the independence sampler, up to a constant."""
        z = np.einsum("pi,ji->pj", points - self.mean, np.linalg.inv(self._root))
        return student_log_density((z**2).sum(axis=1), _FREEDOM, z.shape[1])

    @property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.covariance + _JITTER * np.diag(np.diag(self.covariance)))

    def _adapt(self, points: Array, weights: Array, ess: float, old_ess: float) -> None:
        self.mean, self.covariance = shrunk_moments(points, weights, ess, self.covariance, old_ess)


def _tempered(log_weights: Array, wanted_ess: float) -> tuple[Array, bool]:
    """Weights to the highest power up to 1 that leaves enough in effect, and whether that is 1."""
    for power in _TEMPERING_POWERS:
        weights = np.exp(power * (log_weights - log_weights.max()))
        if effective_sample_size(weights) >= min(wanted_ess, len(log_weights) / 2):
            break
    return weights, bool(power == 1 and len(log_weights) > wanted_ess)


def run_chain(
    state_space: StateSpaceModel,
    priors: Priors,
    declared: Array,
    particles: int | None,
    warmup: int,
    draws: int,
    generator: np.random.Generator,
) -> tuple[Trace, int, float]:
    """Start, tune and run one chain. Without a number of `particles`, it finds one.

    It gives the kept draws, the particles in each filter, and the sd of a filter's log-likelihood.
    """
    size = state_space.filter_size(particles or _FIRST_PARTICLES)
    origin = np.zeros(len(declared))  # `initialise` replaces this mean, covariance and point.
    chain = Chain(state_space, priors, generator, size, origin, np.eye(len(origin)), origin)
    chain.initialise(priors.points(declared))
    noise = chain.warm_up(warmup, tune_particles=particles is None and size > 1)
    return chain.sample(draws), chain.particles, noise
