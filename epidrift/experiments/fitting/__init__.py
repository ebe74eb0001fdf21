"""From reported counts to rates, likelihoods, estimates, posteriors and forecasts.

Each folder builds on those before it:

1. `observations`: the data, and the distributions of reports about the model's states.
2. `filtering`: the particle filter, which estimates the likelihood of those data.
3. `accuracy`: the filter's step, and how far it moves an answer.
4. `optimisation`: the maximum and the profiles of a log-likelihood, which may have noise.
5. `forecasts`: forecasts and hidden states, which carry the uncertainty of the unknowns.
6. `maximum_likelihood` (`fit`) and `mcmc` (`sample`). `inference` has what their results share.

`problem` sets up each call, and `likelihood` is the one that has no unknowns.
`backtesting` repeats a forecast from past dates. `rates` stands apart, and fits no model.
"""

from epidrift.experiments.fitting.backtesting import backtest
from epidrift.experiments.fitting.likelihood import log_likelihood
from epidrift.experiments.fitting.maximum_likelihood.estimation import fit
from epidrift.experiments.fitting.mcmc.sampling import sample
from epidrift.experiments.fitting.rates import estimate_rates

__all__ = ["backtest", "estimate_rates", "fit", "log_likelihood", "sample"]
