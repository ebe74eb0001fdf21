"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epidrift.experiments.fitting.forecast_result import Forecast
from epidrift.experiments.fitting.inference import Inference
from epidrift.experiments.result import model_section
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import with_error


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
        meaning = "Low and high are the ends of 95% profile-likelihood intervals."
        sections = [
            self._data_section(),
            Section(
                "Estimates",
                [meaning if searched else "Nothing is estimated: the model keeps its own values."],
                facts=self._time_facts(),
                table=self.table if searched else None,
                brief=True,
            ),
            Section(
                "The filter's health",
                facts=facts,
                figures=[self._health_figure],
                table=self.starts if searched else None,
            ),
            *(ahead._sections([ahead._verdict()[0]], self.notes) if ahead else []),
            model_section(self.model),
            self._closing,
        ]
        verdict = f"The log-likelihood is {height}, and {self._agreement()}"
        return Page(
            f"Fit of {self.model.name}", verdict, sections, "unsure" if self.notes else "good"
        )

    def _data(self) -> dict[str, Any]:
        ahead = self._forecast and self._forecast._data()
        return super()._data() | {"estimates": self.estimates, "forecast": ahead}
