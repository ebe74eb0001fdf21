"""The uncertainty of a fit whose series share unknowns, by nested importance sampling.

Weights for all the unknowns at once would multiply over the series, until one draw had them all.
So for each draw of the shared unknowns, every series takes several inner draws of its own, called
*tries*. The mean of their weights is unbiased for that series' likelihood with its own unknowns
integrated out, and the product of those means weighs the shared draw. The prior is the flat one of
a single series' fit.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.filtering.particle_filter import (
    log_likelihoods,
    systematic_sample,
)
from epidrift.experiments.fitting.filtering.state_space import with_step
from epidrift.experiments.fitting.forecasts.uncertainty import (
    DRAWS,
    FittedModel,
    PanelDraws,
    importance_weights,
)
from epidrift.experiments.fitting.importance import effective_sample_size
from epidrift.experiments.fitting.mcmc.priors import Priors, flat_priors
from epidrift.experiments.fitting.mcmc.proposal import Proposal
from epidrift.experiments.fitting.mcmc.running import laplace_points
from epidrift.experiments.fitting.panel import Panel
from epidrift.experiments.fitting.searching.panels import Findings
from epidrift.models.expressions.layout import Array

# These are rules of thumb.
_PILOT_DRAWS, _FINAL_DRAWS = 128, 640  # of the shared unknowns
_MOST_PILOTS = 6
_SETTLED_MOVE = 0.5  # of the shared unknowns' mean in a pilot, in standard deviations
_PILOT_TRIES, _MOST_TRIES = 8, 64  # in one series, for each shared draw
_WIDER = 5  # The first tries spread so many times as far as Laplace's approximation.
_WANTED_VARIANCE = 1.0  # of a shared draw's log-weight. An effective draw costs least near 1.
_OLD_DRAWS = 10  # A proposal that is adapted counts as so many draws.
_STREAM = 6  # A second word in the seed keeps this noise apart from that of the search.

Values = Mapping[Any, Array]
"""Each series' draws by its label, as (unknowns, draws)."""


class _Tries(NamedTuple):
    """One series' points, as (shared draws, tries, unknowns), and their log-weights."""

    points: Array
    log_weights: Array

    @property
    def shares(self) -> Array:
        """The weights, with a sum of 1 for each shared draw at which the data are possible."""
        with np.errstate(invalid="ignore"):
            sums = logsumexp(self.log_weights, axis=1, keepdims=True)
            return np.nan_to_num(np.exp(self.log_weights - sums))

    def needed(self, variance: float) -> int:
        """The tries that leave so much variance in the log of their mean weight."""
        tries, shares = self.log_weights.shape[1], self.shares
        relative_variance = (tries * (shares**2).sum() / shares.sum() - 1) * tries / (tries - 1)
        return int(np.clip(math.ceil(relative_variance / variance), 1, _MOST_TRIES))

    def adapted(self, proposal: Proposal) -> Proposal:
        """With the moments of these points, from which the regression on the shared is taken."""
        points, shares = self.points.reshape(self.log_weights.size, -1), self.shares.ravel()
        return proposal.adapted(points, shares, effective_sample_size(shares), _OLD_DRAWS)

    def chosen(self, rows: Array, generator: np.random.Generator) -> Array:
        """One point for each of some shared draws, by its weight, with Gumbel's trick."""
        scores = generator.gumbel(size=self.log_weights[rows].shape) + self.log_weights[rows]
        return self.points[rows, scores.argmax(axis=1)]


@dataclass(eq=False)
class _JointDraws:
    """A function from a pool to the draws of all series, which are made only once."""

    panel: Panel
    found: Findings
    options: Mapping[str, Any]
    values: Values | None

    def __call__(self, pool: Pool) -> Values:
        self.values = self.values or self._drawn(pool)
        return self.values

    @property
    def _priors(self) -> Priors:
        return Priors.of(flat_priors(self.options["estimate"]), self.panel.unknowns)

    def _drawn(self, pool: Pool) -> Values:
        generator, priors = np.random.default_rng([self.options["seed"], _STREAM]), self._priors
        first = laplace_points(self.panel, priors, self.found, generator)
        common = Proposal.of(first[0][:, : self.panel.shared])
        own = {label: Proposal.of(each) for label, each in zip(self.found, first, strict=True)}
        # A ridge that bends leaves Laplace's approximation, so the first tries are cast wide.
        wide = {k: Proposal(each.mean, _WIDER**2 * each.covariance) for k, each in own.items()}
        tries, shared = dict.fromkeys(own, _PILOT_TRIES), common.draw(_PILOT_DRAWS, generator)
        tried, _ = self._weighed(common, shared, wide, tries, generator, pool)
        own = {label: each.adapted(own[label]) for label, each in tried.items()}
        # Each series' own unknowns, once integrated out, move the shared from their maximum.
        for _ in range(_MOST_PILOTS):
            at_least = {label: max(count, _PILOT_TRIES) for label, count in tries.items()}
            shared = common.draw(_PILOT_DRAWS, generator)
            tried, weights = self._weighed(common, shared, own, at_least, generator, pool)
            own = {label: each.adapted(own[label]) for label, each in tried.items()}
            tries = {k: each.needed(_WANTED_VARIANCE / len(own)) for k, each in tried.items()}
            old = common
            common = old.adapted(shared, weights, effective_sample_size(weights), _OLD_DRAWS)
            if np.linalg.norm(np.linalg.solve(old.root, common.mean - old.mean)) < _SETTLED_MOVE:
                break
        shared = common.draw(_FINAL_DRAWS, generator)
        tried, weights = self._weighed(common, shared, own, tries, generator, pool)
        rows = systematic_sample(weights[None], DRAWS, generator)
        return {k: priors.values(each.chosen(rows, generator)).T for k, each in tried.items()}

    def _weighed(
        self,
        common: Proposal,
        shared: Array,
        own: Mapping[Any, Proposal],
        tries: Mapping[Any, int],
        generator: np.random.Generator,
        pool: Pool,
    ) -> tuple[dict[Any, _Tries], Array]:
        """Each series' tries at some `shared` draws from `common`, and the weights of those."""
        panel, found, priors = self.panel, self.found, self._priors

        def attempt(label: Any, generator: np.random.Generator, *_: object) -> _Tries:
            points, log_proposal = own[label].given(shared.repeat(tries[label], 0), generator)
            log_weights = priors.log_density(points, panel.prior_powers) - log_proposal
            space = with_step(panel.problems[label].state_space, found[label].dt)
            values, particles = priors.values(points).T, found[label].particles
            log_weights += log_likelihoods(space, values, particles, generator)
            shape = len(shared), tries[label]
            return _Tries(points.reshape(*shape, -1), log_weights.reshape(shape))

        tried = panel.each("drawing the parameters", attempt, generator, pool)
        total = np.sum([logsumexp(each.log_weights, axis=1) for each in tried.values()], axis=0)
        return tried, importance_weights(total, common.log_density(shared))


def fitted_models(
    panel: Panel, found: Findings, options: Mapping[str, Any], drawn: Values | None = None
) -> dict[Any, FittedModel]:
    """What each series of a fit with some `options` hands on. A file has what was `drawn`."""
    fitted = {k: each.fitted(panel.problems[k], options["particles"]) for k, each in found.items()}
    if not panel.is_pooled:
        return fitted
    joint = _JointDraws(panel, found, options, drawn)
    return {k: each._replace(uncertainty=PanelDraws(joint, k)) for k, each in fitted.items()}
