"""The result of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from epidrift.data.findings import counted
from epidrift.experiments.fitting.forecast import QUANTILES, FittedModel, forecast
from epidrift.experiments.fitting.forecast_result import Forecast
from epidrift.experiments.fitting.likelihood import FILTERS, LogLikelihood
from epidrift.experiments.fitting.predictions import covered
from epidrift.experiments.result import Result, model_section
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Result):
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
    log_likelihood: LogLikelihood
    table: pd.DataFrame
    model: Model
    starts: pd.DataFrame
    predictions: pd.DataFrame
    health: pd.DataFrame
    notes: tuple[str, ...]
    seed: int
    _finer: LogLikelihood | None
    _options: Mapping[str, Any]
    _fitted: FittedModel
    _forecast: Forecast | None = None  # The command line shows both in one report.

    def forecast(
        self,
        horizon: float | None = None,
        *,
        quantiles: Sequence[float] = QUANTILES,
        paths: int = 10_000,
        seed: int | None = None,
        workers: int | None = None,
    ) -> Forecast:
        """Continue from the filtered state, with the uncertainty of the estimates.

        Args:
            horizon: How far past the fitted data, in model time. By default the held-out period.
            seed: By default that of the fit.
        """
        seed = self.seed if seed is None else seed
        return forecast(
            self._fitted, horizon, quantiles, paths, seed, workers, self._call, self.notes
        )

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """One column of the data, by default the first, against the model."""
        from epidrift.reports.fits import data_against_model

        name = self._fitted.state_space.record.column(series)
        rows = self.predictions[self.predictions["series"] == name]
        return data_against_model(ax, rows, name, self.model.time_unit)

    @property
    def _subject(self) -> str:
        return f"model, data, {self._fitted.state_space.record.observe!r}"

    @property
    def _call(self) -> str:
        return self._reproduction("fit", None, self._options, subject=self._subject).code

    def _health_figure(self) -> "Axes":
        from epidrift.reports.fits import filter_health

        return filter_health(self.health, self._fitted.particles, self.model.time_unit)

    def _page(self) -> Page:
        record, inside = self._fitted.state_space.record, covered(self.predictions)
        doubts = counted(self.notes, "reason") if self.notes else "no reason"
        verdict = (
            f"The log-likelihood is {with_error(self.log_likelihood, self.log_likelihood.se)}, and "
            f"{inside.sum():,} of {len(inside):,} observations lie in the 95% range that the "
            f"earlier ones predict. The checks found {doubts} for doubt."
        )
        figures = [lambda name=name: self.plot(name) for name in record.observe]
        ahead = self._forecast
        sections = [
            Section("The data against the model", self.notes, figures=figures, brief=True),
            Section(
                "Estimates",
                ["Low and high are the ends of 95% profile-likelihood intervals."],
                facts=self._time_facts(),
                table=self.table,
                brief=True,
            ),
            Section(
                "The filter's health",
                facts=self._filter_facts(),
                figures=[self._health_figure],
                table=self.starts,
            ),
            *(ahead._sections([ahead._verdict()[0]], self.notes) if ahead else []),
            model_section(self.model),
            self._reproduction("fit", None, self._options, subject=self._subject),
        ]
        return Page(
            f"Fit of {self.model.name}", verdict, sections, "unsure" if self.notes else "good"
        )

    def _time_facts(self) -> dict[str, str]:
        clock, held_out = self._fitted.state_space.record.clock, self._fitted.held_out.times
        facts = {"Date of t = 0": clock.name(0)} if clock.origin else {}
        for name, times in (self._options["changes_at"] or {}).items():
            starts = enumerate(map(clock.name, [self.model.t_start, *times]))
            facts[f"Periods of {name}"] = ", ".join(f"[{i}] from {start}" for i, start in starts)
        if held_out.size:
            facts["Held out"] = f"{clock.name(held_out[0])} to {clock.name(held_out[-1])}"
        return facts

    def _filter_facts(self) -> dict[str, str]:
        particles, sizes = self._fitted.particles, self.health["effective_particles"]
        record, finer = self._fitted.state_space.record, self._finer
        worst = record.times[sizes.argmin()]
        filters = f"{FILTERS} of {particles:,} particles each"
        return {
            "Filters": filters if particles > 1 else "none is needed, as the model has no noise",
            "Fewest effective particles": f"{sizes.min():,.0f}, at {record.clock.name(worst)}",
            "Solver": self._fitted.state_space.solver.name,
            "Longest step": f"{self._options['dt']:.6g}",
            "Log-likelihood at half that step": "none"
            if finer is None
            else with_error(finer, finer.se),
            "Starts that agree": f"{sum(self.starts.iloc[:, 0])} of {len(self.starts)}",
        }

    def _data(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "estimates": self.estimates,
            "log_likelihood": float(self.log_likelihood),
            "log_likelihood_se": self.log_likelihood.se,
            "notes": self.notes,
            "table": self.table,
            "settings": self._options,
            "forecast": self._forecast and self._forecast._data(),
        }
