"""One chain of particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010).

A filter's likelihood is unbiased, so the chain has the exact posterior with any number of
particles. All tuning ends with the warm-up, and no chain sees another. Points are those of
`Priors`, as (points, unknowns). The constants of the tuning are rules of thumb.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from epidrift.engine.compiled.lowering import VECTOR_LANES
from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.importance import effective_sample_size
from epidrift.experiments.fitting.mcmc.priors import Priors
from epidrift.experiments.fitting.mcmc.proposal import Proposal
from epidrift.experiments.fitting.storage.records import storable
from epidrift.models.expressions.layout import Array

# The proposals
_STEPS_IN_TURN = 4  # of each kind in a row
_MOST_INDEPENDENT_TURNS = 7  # for each turn of the random walk, which frees a chain that sticks
_RANDOM_WALK_SCALE = 2.2  # a little under the 2.38 that is best for an exact likelihood
_PREFETCHED_PARTICLES = 1000  # Filters for later steps are run ahead, up to about this many.

# Finding the posterior's bulk
_CANDIDATES_PER_UNKNOWN, _MOST_CANDIDATES = 20, 512  # in a round
_MOST_ROUNDS, _MOST_STALLED_ROUNDS = 40, 3
_LEAST_PROGRESS = 0.5  # in the median log-density, for a round not to count as stalled
_TEMPERING_POWERS = 0.8 ** np.arange(200)

# The warm-up
_WINDOWS = (0.1, 0.15, 0.25, 0.5)  # its shares, after each of which the proposals adapt
_LEAST_ACCEPTANCE = 0.05
_FEWEST_PARTICLES, _FIRST_PARTICLES, _MOST_PARTICLES = 16, 16, 10_000
_WANTED_VARIANCE = 0.8  # of a filter's log-likelihood. The cost of a draw is least near 1.
_MOST_CHANGE = 4  # the factor by which one window may change the particles, or the covariance
_NOISE_POINTS, _NOISE_REPLICATES = 5, 12
FOLLOWING_SHARE, _FEWEST_FOLLOWING = 0.15, 100  # of its steps, where an earlier posterior is known
_MOVES_PER_DRAW = 3  # A chain moves about so often for each effective draw.
_FAR_MOVE = 0.05  # The earlier posterior has only so much beyond a mean that has moved far.


@storable
class Trace(NamedTuple):
    """Successive states of a chain.

    Attributes:
        points: (steps, unknowns).
        log_likelihoods: (steps,). The filter's estimate with which each point was accepted.
        accepted: (steps,). Whether that step moved.
        proposed, heights: The independent proposals, and the estimate of the log-posterior at each.
    """

    points: Array
    log_likelihoods: Array
    accepted: Array
    proposed: Array
    heights: Array


@dataclass(eq=False)
class Chain:
    """A chain that takes turns between a random walk and an independence sampler.

    Attributes:
        proposal: That of the independence sampler. Its covariance shapes the random walk too.
        point, log_likelihood: The current state. A pseudo-marginal chain keeps the estimate too.
        independent_turns: How many the independence sampler takes for each of the random walk's.
    """

    state_space: StateSpaceModel
    priors: Priors
    generator: np.random.Generator
    particles: int
    proposal: Proposal
    point: Array
    log_likelihood: float = -math.inf
    independent_turns: int = 1

    @property
    def state(self) -> tuple[Any, ...]:
        """The arguments after the generator, from which the chain can go on elsewhere."""
        return (
            self.particles,
            self.proposal,
            self.point,
            self.log_likelihood,
            self.independent_turns,
        )

    def sample(self, steps: int) -> Trace:
        """Take some steps, with the proposals fixed.

        Filters are quicker side by side. So all independent proposals are evaluated at once, and
        the random walk's a few steps ahead, as if each will be rejected (Brockwell 2006).
        """
        size = len(self.point)
        is_independent = np.arange(steps) // _STEPS_IN_TURN % (1 + self.independent_turns) > 0
        points = self.proposal.draw(int(is_independent.sum()), self.generator)
        estimates, log_priors = self._evaluate(points)
        independent = zip(
            points, estimates, log_priors, self.proposal.log_density(points), strict=True
        )
        scale = _RANDOM_WALK_SCALE / math.sqrt(size) * self.proposal.root
        ahead = min(_STEPS_IN_TURN, 1 + _PREFETCHED_PARTICLES // self.particles)
        prefetched: list[tuple[Array, float, float]] = []
        (log_prior,) = self.priors.log_density(self.point[None])
        trace = Trace(
            np.empty((steps, size)),
            np.empty(steps),
            np.zeros(steps, bool),
            points,
            estimates + log_priors,
        )
        # A step is taken if the log-ratio of the densities tops the log of a uniform variate.
        for step, threshold in enumerate(-self.generator.standard_exponential(steps)):
            if is_independent[step]:
                proposal, new_log_likelihood, new_log_prior, log_proposal = next(independent)
                threshold += log_proposal - self.proposal.log_density(self.point[None])[0]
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

    def initialise(self, declared: Array, tune_particles: bool) -> None:
        """Move from the prior to the posterior's bulk, and find how many particles it needs.

        The point of the model's `declared` values is among the first candidates.
        """
        count = min(_CANDIDATES_PER_UNKNOWN * (len(declared) + 2), _MOST_CANDIDATES)
        levels = self.generator.uniform(0.01, 0.99, (count, len(declared)))
        points = self.priors.points(self.priors.quantiles(levels))
        self.proposal = Proposal(points.mean(axis=0), np.diag(points.var(axis=0)))
        if np.isfinite(declared).all():
            points[0] = declared
        self._find_bulk(points, self.priors.log_density(points))
        # Too few particles lead to where the filter is least noisy, so the search is repeated.
        while tune_particles:
            tried = self.particles
            self._review_filter(self.point[None], tune_particles)
            if self.particles < _MOST_CHANGE * tried:
                break
            points = self.proposal.draw(count, self.generator)
            self._find_bulk(points, self.proposal.log_density(points))

    def _find_bulk(self, points: Array, log_proposal: Array) -> None:
        """Tempered adaptive importance sampling, from some first points."""
        count = len(points)
        best_median, stalled = -math.inf, 0
        for _ in range(_MOST_ROUNDS):
            log_likelihood, log_prior = self._evaluate(points)
            possible = np.isfinite(log_likelihood) & np.isfinite(log_proposal)
            if not possible.any():
                return
            points, log_target = points[possible], (log_likelihood + log_prior)[possible]
            weights, arrived = _tempered(log_target - log_proposal[possible], count / 5)
            self.proposal = self.proposal.adapted(
                points, weights, effective_sample_size(weights), old_ess=2
            )
            self.point = points[self.generator.choice(len(points), p=weights / weights.sum())]
            median = float(np.median(log_target))
            stalled = stalled + 1 if median < best_median + _LEAST_PROGRESS else 0
            best_median = max(best_median, median)
            if arrived or stalled == _MOST_STALLED_ROUNDS:
                return
            points = self.proposal.draw(count, self.generator)
            log_proposal = self.proposal.log_density(points)

    def warm_up(self, steps: int, tune_particles: bool) -> float:
        """Adapt over some steps, and give the sd of a filter's log-likelihood at their end."""
        recent = self.point[None]
        for share in _WINDOWS:
            self._review_filter(recent, tune_particles)
            if length := int(share * steps):
                trace = self.sample(length)
                recent = trace.points[length // 4 :]  # after the transient
                self._adapt(trace, recent)
        return self._review_filter(recent, tune_particles)

    def follow(self, steps: int, tune_particles: bool) -> float | None:
        """In place of `warm_up`, for a chain that is tuned to the posterior of much the same data.

        It gives None if the posterior has moved too far for that.
        """
        old, noise = self.proposal, self._review_filter(self.proposal.mean[None], False)
        if tune_particles and noise**2 > 2 * _WANTED_VARIANCE:
            noise = self._review_filter(old.mean[None], tune_particles)
        trace = self.sample(steps)
        recent, moves = trace.points[steps // 4 :], int(trace.accepted[steps // 4 :].sum())
        new = old.adapted(recent, np.ones(len(recent)), moves, old_ess=steps)
        distance = float(np.sum(np.linalg.solve(old.root, new.mean - old.mean) ** 2))
        if trace.accepted.mean() < _LEAST_ACCEPTANCE or distance > chi2.isf(
            _FAR_MOVE, len(old.mean)
        ):
            return None
        # So few steps tell little, so the move of the mean is shrunk by what chance would give.
        by_chance = _MOVES_PER_DRAW * len(old.mean) / (1 + moves)
        share = 1 - by_chance / max(distance, by_chance)
        self.proposal = Proposal(old.mean + share * (new.mean - old.mean), new.covariance)
        return noise

    def _adapt(self, trace: Trace, recent: Array) -> None:
        """Adapt to the weighted independent proposals, or to the chain if that tells more."""
        size, moves, ess = len(self.point), trace.accepted[-len(recent) :].sum(), 0.0
        if np.isfinite(trace.heights).any():
            log_weights = trace.heights - self.proposal.log_density(trace.proposed)
            weights = np.exp(log_weights - log_weights.max())
            ess = effective_sample_size(weights)
        # A random walk takes about as many moves as there are unknowns for each effective draw.
        if ess > max(moves / size, 2):
            self.proposal = self.proposal.adapted(trace.proposed, weights, ess, old_ess=size + 4)
        else:
            if trace.accepted.mean() < _LEAST_ACCEPTANCE:  # The proposals are too wide.
                self.proposal = Proposal(
                    self.proposal.mean, self.proposal.covariance / _MOST_CHANGE
                )
            self.proposal = self.proposal.adapted(
                recent, np.ones(len(recent)), moves, old_ess=size + 4
            )
        is_better = ess > len(trace.proposed) / (4 * size)
        self.independent_turns = _MOST_INDEPENDENT_TURNS if is_better else 1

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
        if tune_particles:
            particles = particles_for(self.particles, noise**2)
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


def _tempered(log_weights: Array, wanted_ess: float) -> tuple[Array, bool]:
    """Weights to the highest power up to 1 that leaves enough in effect, and whether that is 1."""
    for power in _TEMPERING_POWERS:
        weights = np.exp(power * (log_weights - log_weights.max()))
        if effective_sample_size(weights) >= min(wanted_ess, len(log_weights) / 2):
            break
    return weights, bool(power == 1 and len(log_weights) > wanted_ess)


def particles_for(tried: int, variance: float) -> int:
    """From the variance of a log-likelihood with so many, which falls as 1 / particles."""
    factor = min(max(variance / _WANTED_VARIANCE, 1 / _MOST_CHANGE), _MOST_CHANGE)
    wanted = VECTOR_LANES * round(tried * factor / VECTOR_LANES)  # whole vectors
    return int(np.clip(wanted, _FEWEST_PARTICLES, _MOST_PARTICLES))


def tuned_chain(
    state_space: StateSpaceModel,
    priors: Priors,
    declared: Array,
    particles: int | None,
    warmup: int,
    earlier: tuple[Array, int] | None,
    generator: np.random.Generator,
) -> tuple[Chain, float]:
    """A chain after its warm-up, and the sd of a filter's log-likelihood there.

    Args:
        particles: Without a number, it finds one.
        earlier: The points and the particles of a posterior of much the same data.
    """
    size = state_space.filter_size(particles or _FIRST_PARTICLES)
    tune_particles = particles is None and size > 1
    if earlier:
        points, used = earlier
        start = Proposal.of(points), generator.choice(points), -math.inf, _MOST_INDEPENDENT_TURNS
        chain = Chain(state_space, priors, generator, used, *start)
        steps = max(int(FOLLOWING_SHARE * warmup), _FEWEST_FOLLOWING)
        if (noise := chain.follow(steps, tune_particles)) is not None:
            return chain, noise
    origin = np.zeros(len(declared))  # `initialise` replaces this proposal and this point.
    chain = Chain(
        state_space, priors, generator, size, Proposal(origin, np.eye(len(origin))), origin
    )
    chain.initialise(priors.points(declared), tune_particles)
    return chain, chain.warm_up(warmup, tune_particles)
