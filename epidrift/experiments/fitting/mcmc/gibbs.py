"""One chain for a panel: particle marginal Metropolis–Hastings within Gibbs.

Blocks of steps take turns. One moves the shared unknowns, and every series' own along their
regression on those. The next moves each series' own, which needs only that series' filter. A
block's proposals do not depend on which are accepted, so its filters run side by side.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.mcmc.metropolis import Trace, particles_for
from epidrift.experiments.fitting.mcmc.priors import Priors
from epidrift.experiments.fitting.mcmc.proposal import Proposal
from epidrift.models.expressions.layout import Array

# These are rules of thumb.
_BLOCK = 5  # steps
_TURNS_PER_LOCAL = 6  # One in so many proposes near the current point, to free a stuck chain.
_WINDOWS = (0.4, 0.6)  # shares of the warm-up, after each of which the proposals adapt
_STEPS_PER_DRAW = 10  # Successive steps are worth about so many times fewer independent draws.
_NOISE_REPLICATES = 24
_AWAY_FROM_MEAN = 2  # Filters are about so much more variable over the posterior than at its mean.


class _Move(NamedTuple):
    """The coordinates that a block changes, and the series whose filters it needs.

    Attributes:
        read: (unknowns, coordinates). From a point to those coordinates.
        write: (coordinates, unknowns). From a change in them to that of the point.
    """

    read: Array
    write: Array
    series: list[int]
    proposal: Proposal


@dataclass(eq=False)
class GibbsChain:
    """Its points hold all the unknowns of a panel, at their `places`.

    Attributes:
        priors, powers: Those of one series' unknowns, of which the first are `shared`.
        particles: In the filter of each series.
        proposal: It has the current estimates of the posterior's moments.
        terms: (series, 2). Each one's estimated log-likelihood, and its part of the log-prior.
    """

    spaces: Sequence[StateSpaceModel]
    priors: Priors
    powers: Array
    places: Array
    shared: int
    generator: np.random.Generator
    particles: list[int]
    proposal: Proposal
    point: Array
    terms: Array

    @property
    def state(self) -> tuple[Any, ...]:
        """The arguments after the generator, from which the chain can go on elsewhere."""
        return self.particles, self.proposal, self.point, self.terms

    def sample(self, steps: int) -> Trace:
        """Take some steps, with the proposals fixed."""
        groups, parts = self._moves(), []
        self.terms = self.terms.copy()
        for block in range(math.ceil(steps / _BLOCK)):
            turn, group = divmod(block, len(groups))
            point, total = self.point, self.terms[:, 0].sum()
            is_local = turn % _TURNS_PER_LOCAL == 1
            # The moves of a group are independent given the rest, so their steps go side by side.
            offsets, gains, moved = zip(
                *(self._block(m, is_local) for m in groups[group]), strict=True
            )
            parts.append((point + sum(offsets), total + sum(gains), np.mean(moved, axis=0)))
        points, estimates, accepted = (
            np.concatenate(each)[:steps] for each in zip(*parts, strict=True)
        )
        return Trace(points, estimates, accepted, points[:0], estimates[:0])

    def warm_up(self, steps: int, tune_particles: bool) -> float:
        """Adapt over some steps, and give the sd of the whole log-likelihood at their end."""
        for share in _WINDOWS:
            self._review_filters(tune_particles)
            points = self.sample(max(int(share * steps), 2 * _BLOCK)).points
            recent = points[len(points) // 4 :]
            # Each series' regression adds its error to a move of the shared unknowns.
            old_ess = _STEPS_PER_DRAW * len(self.spaces)
            self.proposal = self.proposal.adapted(
                recent, np.ones(len(recent)), len(recent) / _STEPS_PER_DRAW, old_ess
            )
        return self._review_filters(tune_particles)

    def _moves(self) -> list[list[_Move]]:
        """That of the shared unknowns, and then any of each series' own."""
        mean, covariance, shared = self.proposal.mean, self.proposal.covariance, self.shared
        slopes = np.linalg.solve(covariance[:shared, :shared], covariance[:shared])
        identity = np.eye(len(mean))
        residuals = identity - identity[:, :shared] @ slopes

        def move(read: Array, write: Array, series: list[int]) -> _Move:
            return _Move(read, write, series, Proposal(mean @ read, read.T @ covariance @ read))

        own = list(enumerate(self.places[:, shared:])) if len(mean) > shared else []
        of_own = [move(residuals[:, at], identity[at], [number]) for number, at in own]
        of_shared = [move(identity[:, :shared], slopes, list(range(len(self.spaces))))]
        return [of_shared, of_own] if of_own else [of_shared]

    def _block(self, move: _Move, is_local: bool) -> tuple[Array, Array, Array]:
        """At each step: the change so far in the point and the log-likelihood, and if it moved."""
        generator, now = self.generator, self.point @ move.read
        if is_local:
            # All are drawn about one random centre, which makes them symmetric (Tjelmeland 2004).
            normals = generator.standard_normal((1 + _BLOCK, len(now))) @ move.proposal.root.T
            tried, log_proposal = now + (normals - normals[0]) / math.sqrt(len(now)), np.zeros(1)
        else:
            tried = np.vstack([now, move.proposal.draw(_BLOCK, generator)])
            log_proposal = move.proposal.log_density(tried)
        offsets = (tried - now) @ move.write
        found = [
            self._evaluate(k, (self.point + offsets[1:])[:, self.places[k]]) for k in move.series
        ]
        terms = np.concatenate([self.terms[move.series, :, None], found], axis=2)
        scores, chosen = terms.sum(axis=(0, 1)) - log_proposal, [0]
        for step, threshold in enumerate(-generator.standard_exponential(_BLOCK), 1):
            chosen.append(step if scores[step] > scores[chosen[-1]] + threshold else chosen[-1])
        self.point = self.point + offsets[chosen[-1]]
        self.terms[move.series] = terms[..., chosen[-1]]
        totals = terms[:, 0, chosen].sum(axis=0)
        with np.errstate(invalid="ignore"):  # A chain may begin where the data are impossible.
            return offsets[chosen[1:]], totals[1:] - totals[0], np.diff(chosen) > 0

    def _review_filters(self, tune_particles: bool) -> float:
        """As `Chain._review_filter`. The variances add up, so each series has only its share."""
        count, variances, terms = len(self.spaces), [], []
        for number, at in enumerate(self.places):
            replicates, _ = self._evaluate(
                number, np.tile(self.proposal.mean[at], (_NOISE_REPLICATES, 1))
            )
            variance = replicates.var(ddof=1) if np.isfinite(replicates).all() else math.inf
            if tune_particles and (tried := self.particles[number]) > 1:
                self.particles[number] = particles_for(tried, _AWAY_FROM_MEAN * count * variance)
                variance *= tried / self.particles[number]
            variances.append(variance)
            terms.append(self._evaluate(number, self.point[None, at])[:, 0])
        self.terms = np.array(terms)
        return math.sqrt(sum(variances))

    def _evaluate(self, number: int, points: Array) -> Array:
        """The `terms` of one series, as (2, points)."""
        terms = np.array(
            [np.full(len(points), -np.inf), self.priors.log_density(points, self.powers)]
        )
        possible = terms[1] > -np.inf
        values = self.priors.values(points[possible]).T
        terms[0, possible] = log_likelihoods(
            self.spaces[number], values, self.particles[number], self.generator
        )
        return terms
