"""The result of sampling a posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.inference import Inference
from epidrift.experiments.fitting.mixing import INSTALL, arviz, inference_data
from epidrift.experiments.fitting.priors import Priors
from epidrift.experiments.result import model_section
from epidrift.models.formulas.layout import Array
from epidrift.reports.page import Page, Section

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

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, for its plots and statistics."""
        if (library := arviz()) is None:
            raise EpidriftError(f"to_arviz needs ArviZ. Run {INSTALL}.")
        posterior = {name: self._by_chain[..., at] for name, at in self._priors.rows.items()}
        return inference_data(library, {"posterior": posterior, "sample_stats": self._statistics})

    @property
    def _by_chain(self) -> Array:
        return self.draws.to_numpy().reshape(len(self.chains), -1, self.draws.shape[1])

    @property
    def _verb(self) -> str:
        return "sample"

    def _chains_figure(self) -> "Axes":
        from epidrift.reports.posteriors import chains_and_densities

        levels = np.outer(np.linspace(0.0005, 0.9995, 2000), np.ones(len(self.table)))
        return chains_and_densities(
            self._by_chain, self._priors.quantiles(levels), list(self.table.index)
        )

    def _page(self) -> Page:
        fewest, worst = self.table["ess_bulk"].min(), self.table["r_hat"].max()
        mixing = f", worth {fewest:,.0f} independent ones or more, with R-hat up to {worst:.3f}"
        verdict = (
            f"{len(self.chains)} chains gave {len(self.draws):,} draws"
            f"{mixing if np.isfinite(worst) else ''}. Near their centre, {self._agreement()}"
        )
        priors = {f"Prior of {name}": str(law) for name, law in self._options["priors"].items()}
        sections = [
            Section(
                "Posterior",
                ["Low and high are the ends of 95% credible intervals."],
                facts=priors | self._time_facts(),
                figures=[self._chains_figure],
                table=self.table.round({"ess_bulk": 0, "ess_tail": 0}),
                brief=True,
            ),
            self._data_section(),
            Section(
                "The chains and the filter's health",
                facts=self._filter_facts(),
                figures=[self._health_figure],
                table=self.chains,
            ),
            model_section(self.model),
            self._closing,
        ]
        title = f"Posterior of {self.model.name}"
        return Page(title, verdict, sections, "unsure" if self.notes else "good")

    def _data(self) -> dict[str, Any]:
        return super()._data() | {"chains": self.chains}
