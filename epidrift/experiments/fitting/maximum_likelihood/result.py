"""The result of a fit."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import warn
from epidrift.experiments.fitting.forecasts.uncertainty import DRAWS, draw_notes
from epidrift.experiments.fitting.inference import Inference
from epidrift.experiments.fitting.observations.frames import with_labels
from epidrift.reports.page import Page, Section, remarks
from epidrift.reports.tables import readable, with_error

_STREAM = 5  # A second word in the seed keeps the noise of the draws apart from that of the fit.
_INTERVALS = "Low and high are the ends of 95% profile-likelihood intervals."
_ERROR = "The Monte Carlo error is how far another seed may move the estimate."


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Inference):
    """Maximum-likelihood estimates, and the evidence on whether to trust them.

    Attributes:
        log_likelihood: At the estimates. Its Monte Carlo error is in `.se`.
        table: Each estimate with its 95% interval, from `low` to `high`.
        starts: Where each start ended.
        predictions: The data beside the model's 95% ranges.
        health: The log-likelihood and the effective number of particles at each row.
        observations: For each series: how many values were used, their sum, and what each spans.
        notes: Reasons for doubt. One `SimulationWarning` repeats them.
    """

    _starts: pd.DataFrame
    _verb = "fit"
    _stored = (*Inference._stored, "_starts")

    @property
    def estimates(self) -> dict[str, Any]:
        """A number or an array for each name in `estimate`, or for a specific one a Series."""
        found = self._by_name(lambda label: self._series[label]._account.values, pd.Series)
        return {name: each if np.ndim(each) else float(each) for name, each in found.items()}

    @property
    def starts(self) -> pd.DataFrame:
        tables = {label: each._starts for label, each in self._series.items()}
        return with_labels(tables, self._options["by"] if self._members else None)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Its Monte Carlo error is twice the log-likelihood's."""
        return 2 * len(self.table) - 2 * self.log_likelihood

    @functools.cached_property
    def draws(self) -> pd.DataFrame:
        """Draws of the unknowns, as forecasts take them: by their likelihood, within the bounds."""
        if self._members:
            return self._side_by_side(lambda member: member.draws, axis=1)
        problem, fitted = self._live("draws")
        values, ess = fitted.draws(DRAWS, np.random.default_rng([self.seed, _STREAM]), Pool())
        if notes := draw_notes(ess, DRAWS, fitted.particles > 1):
            warn(*notes)
        return problem.draws_table(values, pd.RangeIndex(DRAWS, name="draw"))

    def _page(self) -> Page:
        """The estimates and the doubts come first, and the workings are folded away."""
        facts = {"Log-likelihood": with_error(self.log_likelihood, self.log_likelihood.se)}
        facts["AIC"] = with_error(self.aic, 2 * self.log_likelihood.se)
        means = (
            "the particle filter and the search" if self._account.particles > 1 else "the search"
        )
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
            agree = pd.concat(each._starts.iloc[:, 0] for each in self._series.values())
            agreeing = {"Starts that agree": f"{agree.sum()} of {len(agree)}"} if len(agree) else {}
            own = next(iter(self._series.values())).table.index
            workings = self._workings(title, readable(self.starts, own=own), agreeing)
        else:
            found = "Nothing is estimated: the model keeps its own values"
            estimates = Section("Estimates", facts=facts, brief=True)
            workings = self._workings(title, None, {})
        sections = [
            Section("", figures=self._data_figures(), brief=True),
            estimates,
            *remarks("Reasons for doubt", self._notes),
            *self._data_sections(),
        ]
        return Page(
            f"Fit of {self._account.name}",
            f"{found}. {self._agreement()}",
            sections + workings,
            "unsure" if self._notes else "good",
        )

    def _data(self) -> dict[str, Any]:
        return super()._data() | {"estimates": self.estimates, "aic": self.aic}
