"""From reported counts to rates, likelihoods, estimates, posteriors and forecasts."""

from epidrift.experiments.fitting.backtesting import backtest
from epidrift.experiments.fitting.filtering.likelihood import log_likelihood
from epidrift.experiments.fitting.maximum_likelihood.estimation import fit
from epidrift.experiments.fitting.mcmc.sampling import sample
from epidrift.experiments.fitting.rates import estimate_rates

__all__ = ["backtest", "estimate_rates", "fit", "log_likelihood", "sample"]
