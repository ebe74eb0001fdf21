"""The uncertainty of a fit whose series share unknowns.

Importance weights would multiply over the series, until one draw had them all. So short Markov
chains draw from the likelihood instead, under the flat prior that the fit of one series has.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.errors import warn
from epidrift.experiments.fitting.forecasts.blocks import block_error
from epidrift.experiments.fitting.forecasts.uncertainty import FittedModel, PanelDraws, draw_notes
from epidrift.experiments.fitting.mcmc.priors import Priors, flat_priors
from epidrift.experiments.fitting.mcmc.running import Run
from epidrift.experiments.fitting.panel import Panel
from epidrift.experiments.fitting.searching.panels import Findings
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint
from epidrift.models.expressions.layout import Array

_CHAINS = Run(chains=4, draws=500, warmup=200, particles=None)
_BATCHES = 20  # for the effective number of draws, by batch means
_STREAM = 6  # A second word in the seed keeps the chains' noise apart from that of the search.


@dataclass(eq=False)
class _JointDraws:
    """A function from a pool to each label's (unknowns, draws). The chains are run once."""

    panel: Panel
    found: Findings
    options: Mapping[str, Any]
    values: Mapping[Any, Array] | None = None

    def __call__(self, pool: Pool) -> Mapping[Any, Array]:
        if self.values is None:
            priors = Priors.of(flat_priors(self.options["estimate"]), self.panel.unknowns)
            generator = np.random.default_rng([self.options["seed"], _STREAM])
            drawn = _CHAINS.of_panel(self.panel, priors, self.found, generator, pool, Checkpoint())
            self.values = {label: priors.values(each.end_to_end).T for label, each in drawn.items()}
            points = np.hstack([each.end_to_end for each in drawn.values()])
            errors = block_error(points.reshape(_BATCHES, -1, points.shape[1]).mean(axis=1))
            with np.errstate(invalid="ignore"):
                ess = float(np.nan_to_num(points.var(axis=0) / errors**2).min())
            if notes := draw_notes(ess, len(points), has_particles=False):
                warn(*notes)
        return self.values


def fitted_models(
    panel: Panel, found: Findings, options: Mapping[str, Any]
) -> dict[Any, FittedModel]:
    """What each series of a fit with some `options` hands on to its forecasts."""
    fitted = {k: each.fitted(panel.problems[k], options["particles"]) for k, each in found.items()}
    if not panel.is_pooled:
        return fitted
    joint = _JointDraws(panel, found, options)
    return {k: each._replace(uncertainty=PanelDraws(joint, k)) for k, each in fitted.items()}
