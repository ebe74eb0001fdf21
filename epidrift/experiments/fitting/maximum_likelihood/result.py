"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epidrift.experiments.fitting.forecasts.forecast_result import Forecast
from epidrift.experiments.fitting.inference import Inference
from epidrift.reports.page import Page, Section, remarks
from epidrift.reports.tables import readable, with_error

_INTERVALS = "Low and high are the ends of 95% profile-likelihood intervals."
_ERROR = "The Monte Carlo error is how far another seed may move the estimate."


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Inference):
    """Maximum-likelihood estimates, and the evidence on whether to trust them.

    Attributes:
        estimates: A number or an array for each name in `estimate`.
        log_likelihood: At the estimates. Its Monte Carlo error is in `.se`.
        table: Each estimate with its 95% interval, from `low` to `high`.
        model: The model at the estimates.
        starts: Where each start ended.
        predictions: The data beside the model's 95% ranges.
        health: The log-likelihood and the effective number of particles at each row.
        notes: Reasons for doubt. One `SimulationWarning` repeats them.
    """

    estimates: Mapping[str, Any]
    starts: pd.DataFrame
    _forecast: Forecast | None = None  # The command line shows both in one report.
    _verb = "fit"

    def _page(self) -> Page:
        """The estimates and the doubts come first, and the workings are folded away."""
        facts = {"Log-likelihood": with_error(self.log_likelihood, self.log_likelihood.se)}
        means = "the particle filter and the search" if self._fitted.particles > 1 else "the search"
        title = f"How well {means} worked"
        if self.estimates:
            has_intervals = self.table["low"].notna().any()
            kind = "with 95% intervals" if has_intervals else "without their intervals"
            found = f"The estimates, {kind}: {self._estimates('estimate')}"
            table = self.table if self.table["note"].any() else self.table.drop(columns="note")
            table = table if has_intervals else table.drop(columns=["low", "high"])
            meaning = " ".join([_INTERVALS, _ERROR] if has_intervals else [_ERROR])
            estimates = Section(
                "Estimates", [meaning], table=readable(table), facts=facts, brief=True
            )
            # By position, since an unknown may be named "agrees" too.
            agreeing = {"Starts that agree": f"{sum(self.starts.iloc[:, 0])} of {len(self.starts)}"}
            workings = self._workings(title, readable(self.starts, own=self.table.index), agreeing)
        else:
            found = "Nothing is estimated: the model keeps its own values"
            estimates = Section("Estimates", facts=facts, brief=True)
            workings = self._workings(title, None, {})
        sections = [
            Section("", figures=self._data_figures(), brief=True),
            estimates,
            *remarks("Reasons for doubt", self._notes),
            self._data_section(),
        ]
        if self._forecast:
            verdict, _ = self._forecast._verdict()
            sections += self._forecast._sections(lead=[verdict], said=self._notes)
        return Page(
            f"Fit of {self.model.name}",
            f"{found}. {self._agreement()}",
            sections + workings,
            "unsure" if self._notes else "good",
        )

    def _data(self) -> dict[str, Any]:
        forecast = self._forecast._data() if self._forecast else None
        return super()._data() | {"estimates": self.estimates, "forecast": forecast}
