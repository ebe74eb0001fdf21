"""From reported counts to rates, likelihoods, fitted parameters and forecasts."""

from epidrift.experiments.fitting.estimation import fit
from epidrift.experiments.fitting.likelihood import log_likelihood
from epidrift.experiments.fitting.rates import estimate_rates

__all__ = ["estimate_rates", "fit", "log_likelihood"]
