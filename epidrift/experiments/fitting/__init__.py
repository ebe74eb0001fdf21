"""From reported counts to rates, likelihoods, estimates, posteriors and forecasts.

Each folder builds on those before it:

1. `observations`: the data, and the distributions of reports about the model's states.
2. `filtering`: the particle filter, which estimates the likelihood of those data.
3. `accuracy`: the filter's step, and how far it moves an answer.
4. `storage`: files and checkpoints.
5. `optimisation`: the maximum and the profiles of a log-likelihood, which may have noise.
6. `forecasts`: forecasts, hidden states and scenarios, which carry the unknowns' uncertainty.
7. `searching`: the maximum of a model's likelihood.
8. `mcmc` (`sample`) and `maximum_likelihood` (`fit`). `inference` has what their results share,
   `examining` the checks that both make, and `loading` reads them back.

`problem` sets up one series, and `panel` all those of a call. `likelihood` is the call that has no
unknowns. `backtests` repeat a forecast from past dates. `rates` stands apart, and fits no model.
"""

from epidrift.experiments.fitting.backtests.backtesting import backtest
from epidrift.experiments.fitting.likelihood import log_likelihood
from epidrift.experiments.fitting.maximum_likelihood.estimation import fit
from epidrift.experiments.fitting.mcmc.sampling import sample
from epidrift.experiments.fitting.rates import estimate_rates

__all__ = ["backtest", "estimate_rates", "fit", "log_likelihood", "sample"]
