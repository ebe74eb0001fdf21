"""The result of sampling a posterior."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.experiments.fitting.inference import Inference
from epidrift.experiments.fitting.observations.frames import with_labels
from epidrift.models.expressions.layout import Array
from epidrift.reports.page import Page, Section, remarks
from epidrift.reports.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 30  # unknowns


@dataclass(eq=False, repr=False, kw_only=True)
class Posterior(Inference):
    """Draws of the parameters given the data, and the evidence on whether to trust them.

    Attributes:
        table: Each parameter's mean, sd and median, its 95% interval from `low` to `high`, the
            Monte Carlo error of the mean, R-hat, and the effective numbers of draws.
        model: The model at the draw that is nearest to the medians.
        log_likelihood, predictions, health, observations: At that draw, as in a `Fit`.
        notes: Reasons for doubt. One `SimulationWarning` repeats them.
    """

    _prior_quantiles: pd.DataFrame
    """Evenly spaced ones of each unknown's prior, for the figures."""
    _verb = "sample"
    _stored = (*Inference._stored, "_prior_quantiles")

    @functools.cached_property
    def draws(self) -> pd.DataFrame:
        """A row for each chain and draw. `simulate` and `scenarios` take it as `draws=`."""
        if self._members:
            return self._side_by_side(lambda member: member.draws, axis=1)
        (problem, fitted), shape = self._live("draws"), self._state.points.shape[:2]
        index = pd.MultiIndex.from_product(list(map(range, shape)), names=["chain", "draw"])
        return problem.draws_table(fitted.uncertainty.values, index)

    @property
    def chains(self) -> pd.DataFrame:
        """For each: the share of proposals taken, the particles, and the filter's noise."""
        drawn = self._state
        if self._members and not drawn.found:  # Each series has chains of its own.
            return with_labels(
                {k: each.chains for k, each in self._members.items()}, self._options["by"]
            )
        columns = {
            "acceptance": drawn.accepted.mean(axis=1),
            "particles": drawn.particles,
            "log_likelihood_sd": drawn.noises,
        }
        return pd.DataFrame(columns).rename_axis("chain")

    @property
    def _by_chain(self) -> Array:
        return self.draws.to_numpy().reshape(len(self._state.points), -1, self.draws.shape[1])

    def _sample_statistics(self) -> dict[str, dict[str, Array]]:
        drawn = self._state
        statistics = {"log_likelihood_estimate": drawn.log_likelihoods, "accepted": drawn.accepted}
        return {} if self._members and not drawn.found else {"sample_stats": statistics}

    def _density_figure(self, place: int) -> "Axes":
        from epidrift.reports.figures.posteriors import density

        priors = self._prior_quantiles
        if self._members:
            priors = self._side_by_side(lambda member: member._prior_quantiles, axis=1)
        return density(
            self._by_chain[..., place], priors.to_numpy()[:, place], self.table.index[place]
        )

    def _chains_figure(self, place: int) -> "Axes":
        from epidrift.reports.figures.posteriors import chains

        return chains(self._by_chain[..., place], self.table.index[place])

    def _page(self) -> Page:
        """The posterior and the doubts come first, and the workings are folded away."""
        verdict = (
            f"The posterior medians, with 95% intervals: {self._estimates('median')}. Near those "
            f"values, {self._agreement()}"
        )
        meaning = f"{len(self._state.points)} chains gave {len(self.draws):,} draws"
        ess, r_hat = self.table["ess_bulk"].min(), self.table["r_hat"].max()
        if np.isfinite(r_hat):
            meaning += f", worth {ess:,.0f} independent ones or more, with R-hat up to {r_hat:.3f}"
        meaning += ". Low and high are the ends of 95% credible intervals."
        table = self.table.round({"ess_bulk": 0, "ess_tail": 0})
        priors = {f"Prior of {name}": str(law) for name, law in self._options["priors"].items()}
        drawn = range(min(len(table), _MOST_DRAWN))
        meaning += f" The first {len(drawn)} are drawn." if len(drawn) < len(table) else ""
        densities = [functools.partial(self._density_figure, place) for place in drawn]
        traces = [functools.partial(self._chains_figure, place) for place in drawn]
        sections = [
            Section(
                "",
                [meaning],
                figures=densities + self._data_figures(),
                table=readable(table.rename(columns={"monte_carlo_se": "mean_se"})),
                facts=priors,
                brief=True,
            ),
            *remarks("Reasons for doubt", self._notes),
            *self._data_sections(),
            *self._workings(
                "How well the chains and the particle filter worked",
                readable(self.chains),
                {},
                traces,
            ),
        ]
        title = f"Posterior of {self._account.name}"
        return Page(title, verdict, sections, "unsure" if self._notes else "good")

    def _data(self) -> dict[str, Any]:
        return super()._data() | {"chains": self.chains}
