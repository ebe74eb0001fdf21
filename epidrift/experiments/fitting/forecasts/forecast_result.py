"""The result of a forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.result import Result
from epidrift.reports.page import Page, Section, Tone, remarks
from epidrift.reports.tables import cell, readable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 16
_LEAST_COVERAGE = 0.8


@dataclass(eq=False, repr=False, kw_only=True)
class Forecast(Result):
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
    notes: tuple[str, ...]
    seed: int
    _fan: pd.DataFrame
    _state_space: StateSpaceModel
    _facts: Mapping[str, str]
    _fit_call: str
    _options: Mapping[str, Any]

    def plot(self, series: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """A fan chart of one series, by default the first."""
        from epidrift.reports.figures.fits import fan_chart

        record = self._state_space.record
        name = record.column(series)
        past = record.values[:, list(record.observe).index(name)]
        return fan_chart(
            ax,
            pd.Series(past, record.clock.index(record.times)),
            self._fan[self._fan["series"] == name],
            name,
            self._state_space.model.time_unit,
        )

    def _verdict(self) -> tuple[str, Tone]:
        if self.scores is None:
            record, last = self._state_space.record, self._fan.loc[self._fan.index[-1:]]
            ranges = "; ".join(
                f"{name} {cell(median)} ({cell(low)} to {cell(high)})"
                for name, median, low, high in last[["series", "median", "q2.5", "q97.5"]].values
            )
            when = record.clock.name(record.clock.times(last.index)[0])
            tone: Tone = "unsure" if self.notes else "plain"
            return f"At {when} the median, with its 95% range, is: {ranges}.", tone
        sentences, sound = [], not self.notes
        for name, rows in self.scores.groupby("series", sort=False):
            model, *baselines = rows.itertuples()
            sentence = (
                f"For {name} the weighted interval score is {with_error(model.wis, model.wis_se)}"
            )
            for baseline in baselines:
                sound &= model.wis < baseline.wis
                score = with_error(baseline.wis, baseline.wis_se)
                sentence += f", against {score} for repeating the last value"
            inside = round(model.coverage_95 * model.values)
            sentences.append(
                f"{sentence}, and {inside} of {model.values} held-out values lie in the 95% range."
            )
            sound &= model.coverage_95 >= _LEAST_COVERAGE
        return " ".join([*sentences, "A lower score is better."]), "good" if sound else "unsure"

    def _sections(self, lead: Sequence[str] = (), said: Sequence[str] = ()) -> list[Section]:
        """Inside a fit's page they open with `lead`, and leave out the notes already `said`."""
        figures = [lambda name=name: self.plot(name) for name in self._state_space.record.observe]
        times = self.table.index.unique()
        stride = -(-len(self.table) // _MOST_ROWS)
        shown = self.table.loc[times[::-stride][::-1], ~self.table.columns.str.endswith("_se")]
        text = [*lead] + [f"The table shows one time in {stride}."] * (len(shown) < len(self.table))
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
        return sections + remarks("Reasons for doubt", [n for n in self.notes if n not in said])

    def _page(self) -> Page:
        verdict, tone = self._verdict()
        closing = self._chained_reproduction(self._fit_call, "forecast", self._options)
        sections = [*self._sections(), closing]
        return Page(f"Forecast of {self._state_space.model.name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        return {"seed": self.seed, "notes": self.notes, "table": self.table, "scores": self.scores}
