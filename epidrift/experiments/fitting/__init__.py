"""From reported counts to rates, likelihoods, estimates, posteriors and forecasts."""

from epidrift.experiments.fitting.backtesting import backtest
from epidrift.experiments.fitting.estimation import fit
from epidrift.experiments.fitting.likelihood import log_likelihood
from epidrift.experiments.fitting.rates import estimate_rates
from epidrift.experiments.fitting.sampling import sample

__all__ = ["backtest", "estimate_rates", "fit", "log_likelihood", "sample"]
