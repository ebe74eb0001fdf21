"""The result of a forecast."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.noted_result import SeededResult
from epidrift.notes import Note
from epidrift.reports.page import Page, Section, Tone, remarks
from epidrift.reports.tables import cell, readable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 16  # in the table on the page
_LEAST_COVERAGE = 0.8  # of the 95% ranges, for a good verdict. It is low since values are few.


@dataclass(eq=False, repr=False, kw_only=True)
class Forecast(SeededResult):
    """What may be reported next.

    Attributes:
        table: The mean and the quantiles of each series at each time, reporting noise included.
            A column that ends in `_se` is a Monte Carlo error.
        states: The same for the model's states.
        scores: With held-out data, for the model and for a last-value baseline: the weighted
            interval score, the absolute error of the median, and the coverage of two intervals.
        notes: The fit's reasons for doubt, and the forecast's own.
    """

    table: pd.DataFrame
    states: pd.DataFrame
    scores: pd.DataFrame | None
    _fan: pd.DataFrame
    """The table with the usual quantiles, which the figure and the verdict need."""
    _state_space: StateSpaceModel
    _facts: Mapping[str, str]
    _fit_call: str

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """A fan chart of one series, by default the first."""
        from epidrift.reports.figures.fits import fan_chart

        data = self._state_space.data
        name = data.column_name(series)
        fan = self._fan[self._fan["series"] == name]
        return fan_chart(ax, data.series(name), fan, name, data.time_unit)

    def _verdict(self) -> tuple[str, Tone]:
        """It is good if the model beats the baseline on every series, with honest ranges."""
        if self.scores is None:
            return self._last_ranges(), "unsure" if self._notes else "plain"
        sentences, good = [], not self._notes
        for name, rows in self.scores.groupby("series", sort=False):
            model, *baselines = rows.itertuples()
            sentence = (
                f"For {name} the weighted interval score is {with_error(model.wis, model.wis_se)}"
            )
            for baseline in baselines:
                good &= model.wis < baseline.wis
                score = with_error(baseline.wis, baseline.wis_se)
                sentence += f", against {score} for repeating the last value"
            inside = round(model.coverage_95 * model.values)
            sentences.append(
                f"{sentence}, and {inside} of {model.values} held-out values lie in the 95% range."
            )
            good &= model.coverage_95 >= _LEAST_COVERAGE
        return " ".join([*sentences, "A lower score is better."]), "good" if good else "unsure"

    def _last_ranges(self) -> str:
        """The verdict of a forecast that has nothing to be scored on."""
        last = self._fan.loc[self._fan.index[-1:]]
        ranges = "; ".join(
            f"{name} {cell(median)} ({cell(low)} to {cell(high)})"
            for name, median, low, high in last[["series", "median", "q2.5", "q97.5"]].values
        )
        data = self._state_space.data
        when = data.calendar.label(data.time("the last row", last.index[0]))
        return f"At {when} the median, with its 95% range, is: {ranges}."

    def _sections(self, lead: Sequence[str] = (), said: Sequence[Note] = ()) -> list[Section]:
        """The sections. In a fit's page they open with `lead`, and omit the notes it has `said`."""
        stride = math.ceil(len(self.table) / _MOST_ROWS)
        times = self.table.index.unique()[::-stride][::-1]  # The last time is always shown.
        shown = self.table.loc[times, ~self.table.columns.str.endswith("_se")]
        text = list(lead)
        if len(shown) < len(self.table):
            text.append(f"The table shows one time in {stride}.")
        figures = [functools.partial(self.plot, name) for name in self._state_space.data.observe]
        sections = [
            Section(
                "Forecast",
                text,
                figures=figures,
                table=readable(shown),
                facts=self._facts,
                brief=True,
            )
        ]
        if self.scores is not None:
            sections.append(
                Section("Scores on the held-out data", table=readable(self.scores), brief=True)
            )
        unsaid = [note for note in self._notes if note not in said]
        return sections + remarks("Reasons for doubt", unsaid)

    def _page(self) -> Page:
        verdict, tone = self._verdict()
        closing = self._chained_reproduction(self._fit_call, "forecast", self._options)
        sections = [*self._sections(), closing]
        return Page(f"Forecast of {self._state_space.model.name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        return {"seed": self.seed, "notes": self.notes, "table": self.table, "scores": self.scores}
