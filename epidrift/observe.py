"""How a column of data arises from a model's states, for `log_likelihood` and `fit`."""

from epidrift.experiments.fitting.observations import NegativeBinomial, Normal, Poisson

__all__ = ["NegativeBinomial", "Normal", "Poisson"]
