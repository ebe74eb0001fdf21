"""How a column of data arises from a model's states, for likelihoods, fits and forecasts."""

from epidrift.experiments.fitting.observations.custom import Custom
from epidrift.experiments.fitting.observations.distributions import (
    Binomial,
    NegativeBinomial,
    Normal,
    Poisson,
)

__all__ = ["Binomial", "Custom", "NegativeBinomial", "Normal", "Poisson"]
