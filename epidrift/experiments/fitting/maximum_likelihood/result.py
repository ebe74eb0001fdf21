"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epidrift.experiments.fitting.forecasts.forecast_result import Forecast
from epidrift.experiments.fitting.inference import Inference
from epidrift.reports.page import Page, Section, remarks
from epidrift.reports.tables import readable, with_error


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

    @property
    def _verb(self) -> str:
        return "fit"

    def _page(self) -> Page:
        height, ahead = with_error(self.log_likelihood, self.log_likelihood.se), self._forecast
        searched, facts = bool(self.estimates), self._filter_facts()
        if searched:
            facts["Starts that agree"] = f"{sum(self.starts.iloc[:, 0])} of {len(self.starts)}"
        meaning = (
            "Low and high are the ends of 95% profile-likelihood intervals. The Monte Carlo error "
            "is how far another seed may move the estimate."
        )
        table = self.table if self.table["note"].any() else self.table.drop(columns="note")
        sections = [
            Section("", figures=self._data_figures(), brief=True),
            Section(
                "Estimates",
                [meaning] * searched,
                table=readable(table) if searched else None,
                facts={"Log-likelihood": height},
                brief=True,
            ),
            *remarks("Reasons for doubt", self.notes),
            self._data_section(),
            *(ahead._sections([ahead._verdict()[0]], self.notes) if ahead else []),
            Section(
                "How well the particle filter and the search worked",
                figures=self._health_figures(),
                table=readable(self.starts, own=self.table.index) if searched else None,
                facts=facts,
                folded=True,
            ),
            self._model_section(),
            self._closing,
        ]
        found = "Nothing is estimated: the model keeps its own values"
        if searched:
            found = f"The estimates, with 95% intervals: {self._estimates('estimate')}"
        verdict = f"{found}. {self._agreement()}"
        return Page(
            f"Fit of {self.model.name}", verdict, sections, "unsure" if self.notes else "good"
        )

    def _data(self) -> dict[str, Any]:
        ahead = self._forecast and self._forecast._data()
        return super()._data() | {"estimates": self.estimates, "forecast": ahead}
