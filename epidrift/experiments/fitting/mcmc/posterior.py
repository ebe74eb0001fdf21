"""The result of sampling a posterior."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.inference import Inference
from epidrift.experiments.fitting.mcmc.mixing import INSTALL, arviz, inference_data
from epidrift.experiments.fitting.mcmc.priors import Priors
from epidrift.models.expressions.layout import Array
from epidrift.reports.page import Page, Section, remarks
from epidrift.reports.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False, kw_only=True)
class Posterior(Inference):
    """Draws of the parameters given the data, and the evidence on whether to trust them.

    Attributes:
        draws: A row for each chain and draw. `simulate` and `scenarios` take it as `draws=`.
        table: Each parameter's mean, sd and median, its 95% interval from `low` to `high`, the
            Monte Carlo error of the mean, R-hat, and the effective numbers of draws.
        chains: For each, the share of proposals taken, the particles, and the filter's noise.
        model: The model at the draw that is nearest to the medians.
        log_likelihood, predictions, health: At that draw, as in a `Fit`.
        notes: Reasons for doubt. One `SimulationWarning` repeats them.
    """

    draws: pd.DataFrame
    chains: pd.DataFrame
    _priors: Priors
    _statistics: Mapping[str, Array]
    _verb = "sample"

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, for its plots and statistics.

        Use it for trace plots, pair plots and further checks of the chains.

        Example:
            >>> from scipy import stats
            >>> import pandas as pd
            >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
            >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
            >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
            >>> priors = {"rate": stats.gamma(20)}
            >>> posterior = ed.sample(model, data, observe, priors=priors, chains=2, seed=1)
            >>> posterior.to_arviz().posterior["rate"].shape
            (2, 2000)
        """
        library = arviz()
        if library is None:
            raise EpidriftError(f"to_arviz needs ArviZ. Run {INSTALL}.")
        posterior = {name: self._by_chain[..., at] for name, at in self._priors.positions.items()}
        return inference_data(library, {"posterior": posterior, "sample_stats": self._statistics})

    @property
    def _by_chain(self) -> Array:
        """The draws as (chains, draws, unknowns)."""
        return self.draws.to_numpy().reshape(len(self.chains), -1, self.draws.shape[1])

    def _density_figure(self, place: int) -> "Axes":
        from epidrift.reports.figures.posteriors import density

        prior = self._priors.quantiles(np.linspace(0.0005, 0.9995, 2000)[:, None])[:, place]
        return density(self._by_chain[..., place], prior, self.table.index[place])

    def _chains_figure(self, place: int) -> "Axes":
        from epidrift.reports.figures.posteriors import chains

        return chains(self._by_chain[..., place], self.table.index[place])

    def _page(self) -> Page:
        """The posterior and the doubts come first, and the workings are folded away."""
        verdict = (
            f"The posterior medians, with 95% intervals: {self._estimates('median')}. Near those "
            f"values, {self._agreement()}"
        )
        meaning = f"{len(self.chains)} chains gave {len(self.draws):,} draws"
        ess, r_hat = self.table["ess_bulk"].min(), self.table["r_hat"].max()
        if np.isfinite(r_hat):
            meaning += f", worth {ess:,.0f} independent ones or more, with R-hat up to {r_hat:.3f}"
        meaning += ". Low and high are the ends of 95% credible intervals."
        table = self.table.round({"ess_bulk": 0, "ess_tail": 0})
        priors = {f"Prior of {name}": str(law) for name, law in self._options["priors"].items()}
        densities = [functools.partial(self._density_figure, place) for place in range(len(table))]
        traces = [functools.partial(self._chains_figure, place) for place in range(len(table))]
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
            self._data_section(),
            *self._workings(
                "How well the chains and the particle filter worked",
                readable(self.chains),
                {},
                traces,
            ),
        ]
        title = f"Posterior of {self.model.name}"
        return Page(title, verdict, sections, "unsure" if self._notes else "good")

    def _data(self) -> dict[str, Any]:
        return super()._data() | {"chains": self.chains}
