"""The uncertainty of the unknowns, as weighted draws for forecasts and hidden states."""

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.optimisation.surface import LocalMaximum, Objective, scatter
from epidrift.models.expressions.layout import Array

BLOCKS, DRAWS = 10, 64
"""Work comes in independent blocks, whose spread gives the Monte Carlo errors."""
_FEWEST_DRAWS = 50
_WIDENING = 1.2  # Importance sampling wants a proposal with wider tails than its target.
_PILOT_DRAWS, _FREEDOM, _RARE = 256, 4, 0.005


class Drawn(NamedTuple):
    """Values as (unknowns, draws). `offsets` turn their log-likelihoods into log-weights.

    Without offsets they follow the posterior already.
    """

    values: Array
    offsets: Array | None = None

    def weights(self, heights: Array) -> Array:
        if np.isinf(heights).all():
            raise EpidriftError(
                f"The filter collapsed for all {len(heights)} draws of the parameters in a block, "
                "so there is no state to continue from. Use more particles."
            )
        if self.offsets is None:
            return np.isfinite(heights).astype(float)
        logs = heights + self.offsets
        return np.exp(logs - logs.max())


class AboutMaximum(NamedTuple):
    """The likelihood, with a flat prior on the scale of the search, by importance sampling.

    The proposal is normal, or with some degrees of `freedom` a Student's t.
    """

    unknowns: Unknowns
    centre: Array
    precision: Array
    freedom: int = 0

    @classmethod
    def of(
        cls,
        unknowns: Unknowns,
        maximum: LocalMaximum,
        objective: Objective,
        generator: np.random.Generator,
    ) -> "AboutMaximum":
        """A normal about the top misses the long tail that few events leave, so a pilot looks."""
        normal = cls(unknowns, maximum.centre, maximum.precision / _WIDENING**2)
        wide = normal._replace(precision=normal.precision / _WIDENING**2, freedom=_FREEDOM)
        size = len(maximum.centre)
        for first in (True, False):
            points, offsets = wide._points(_PILOT_DRAWS, generator)
            if np.isinf(heights := objective(points)).all():
                return normal
            weights = Drawn(points.T, offsets).weights(heights)
            worth, weights = effective_number(weights), weights / weights.sum()
            outside = weights * (normal._squares(points) > chi2.isf(_RARE, size))
            if first and outside.sum() - np.linalg.norm(outside) < _RARE / 2:
                return normal
            old = np.linalg.inv(wide.precision)
            centre, covariance = blended_moments(points, weights, worth, old, keep=size + 2)
            wide = wide._replace(centre=centre, precision=np.linalg.inv(covariance))
        return wide

    def draw(self, block: int, count: int, generator: np.random.Generator) -> Drawn:
        points, offsets = self._points(count, generator)
        return Drawn(self.unknowns.values(points.T), offsets)

    def _points(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        points = scatter(self.centre, self.precision, count, generator, self.freedom)
        squares, freedom = self._squares(points), self.freedom
        if not freedom:
            return points, squares / 2
        return points, -student_log_density(squares, freedom, len(self.centre))

    def _squares(self, points: Array) -> Array:
        return np.einsum("di,ij,dj->d", points - self.centre, self.precision, points - self.centre)


class AmongDraws(NamedTuple):
    """A posterior. Each block has its own stretch of the chains, so it shows their error too."""

    values: Array

    def draw(self, block: int, count: int, generator: np.random.Generator) -> Drawn:
        places = (block + (np.arange(count) + generator.random()) / count) / BLOCKS
        return Drawn(self.values[:, (places * self.values.shape[1]).astype(int)])


NOTHING_UNKNOWN = AmongDraws(np.empty((0, 1)))


class FittedModel(NamedTuple):
    """What a fit or a sample hands on. `everything` has the held-out rows too."""

    state_space: StateSpaceModel
    uncertainty: AboutMaximum | AmongDraws
    particles: int
    everything: ObservedData


def student_log_density(squares: Array, freedom: float, size: int) -> Array:
    """Up to a constant, at some squared Mahalanobis distances in `size` dimensions."""
    return -(freedom + size) / 2 * np.log1p(squares / freedom)


def effective_number(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def blended_moments(
    points: Array, weights: Array, worth: float, covariance: Array, keep: float
) -> tuple[Array, Array]:
    """The points' mean and covariance. They count as `worth` draws, and the old one as `keep`."""
    centre = np.average(points, axis=0, weights=weights)
    found = np.einsum("p,pi,pj->ij", weights / weights.sum(), points - centre, points - centre)
    return centre, (worth * found + keep * covariance) / (worth + keep)


def doubts_of_draws(effective: float, total: int) -> list[str]:
    if effective >= min(_FEWEST_DRAWS, total / 2):
        return []
    return [
        f"Only {effective:.0f} of {total:,} draws of the parameters carry weight, so their "
        "uncertainty is rough. Fit with more particles or fewer unknowns."
    ]
