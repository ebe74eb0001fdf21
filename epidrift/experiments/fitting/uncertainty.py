"""The uncertainty of the unknowns, as weighted draws for forecasts and hidden states."""

from typing import NamedTuple

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.observed_data import ObservedData
from epidrift.experiments.fitting.state_space import StateSpaceModel
from epidrift.experiments.fitting.surface import LocalMaximum, scatter
from epidrift.experiments.fitting.unknowns import Unknowns
from epidrift.models.formulas.layout import Array

BLOCKS, DRAWS = 10, 64
"""Work comes in independent blocks, whose spread gives the Monte Carlo errors."""
_FEWEST_DRAWS = 50
_WIDENING = 1.2  # Importance sampling wants a proposal with wider tails than its target.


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
    """The likelihood, with a flat prior on the scale of the search."""

    unknowns: Unknowns
    maximum: LocalMaximum

    def draw(self, block: int, count: int, generator: np.random.Generator) -> Drawn:
        centre, precision = self.maximum.centre, self.maximum.precision / _WIDENING**2
        points = scatter(centre, precision, count, generator)
        squares = np.einsum("di,ij,dj->d", points - centre, precision, points - centre)
        return Drawn(self.unknowns.values(points.T), squares / 2)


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


def effective_number(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def doubts_of_draws(effective: float, total: int) -> list[str]:
    if effective >= min(_FEWEST_DRAWS, total / 2):
        return []
    return [
        f"Only {effective:.0f} of {total:,} draws of the parameters carry weight, so their "
        "uncertainty is rough. Fit with more particles or fewer unknowns."
    ]
