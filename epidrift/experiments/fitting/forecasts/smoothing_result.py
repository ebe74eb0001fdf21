"""The hidden states of a fit or a posterior."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from epidrift.errors import unknown
from epidrift.experiments.fitting.noted_result import SeededResult
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import cell, readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FIGURES = 12


@dataclass(eq=False, repr=False, kw_only=True)
class HiddenStates(SeededResult):
    """The states and outputs at each row of the data, with the uncertainty of the parameters.

    Attributes:
        smoothed: The mean and the quantiles given all the data: the best account of the past. A
            column that ends in `_se` is a Monte Carlo error.
        filtered: The same given the rows up to each time. The parameters are still those that all
            the data suggest.
        notes: The fit's reasons for doubt, and these states' own.
    """

    smoothed: pd.DataFrame
    filtered: pd.DataFrame
    _bands: Sequence[pd.DataFrame]
    """The filtered and the smoothed table with the usual quantiles, for figures and verdict."""
    _model: Model
    _facts: Mapping[str, str]
    _fit_call: str

    def __getitem__(self, name: str) -> pd.DataFrame:
        """The smoothed rows of one state or output."""
        return self._rows(self.smoothed, name)

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """One state or output. By default the first output, or else the first state."""
        from epidrift.reports.figures.fits import hidden_state

        name = self._names[0] if name is None else name
        filtered, smoothed = (self._rows(table, name) for table in self._bands)
        return hidden_state(ax, filtered, smoothed, name, self._model.time_unit)

    @property
    def _names(self) -> list[str]:
        return [*self._model.outputs, *self._model.states]

    def _rows(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        if name not in self._names:
            raise unknown("state or output", name, self._names)
        return table[table["state"] == name].drop(columns="state")

    def _page(self) -> Page:
        """The verdict is on the first output or state, at the last row."""
        _, smoothed = self._bands
        last = smoothed.loc[smoothed.index[-1:]].set_index("state")
        last = last.loc[self._names, ["median", "q2.5", "q97.5"]]
        name = self._names[0]
        median, low, high = map(cell, last.loc[name])
        when = cell(smoothed.index[-1])
        if not isinstance(smoothed.index, pd.DatetimeIndex):
            when = f"t = {when}"
        verdict = f"At {when}, the last row, {name} is {median} (95% range {low} to {high})."
        shown = self._names[:_MOST_FIGURES]
        text = list(self.notes)
        if len(shown) < len(last):
            text.append(f"The first {len(shown)} of {len(last)} are drawn.")
        sections = [
            Section(
                "",
                text,
                figures=[functools.partial(self.plot, name) for name in shown],
                brief=True,
            ),
            Section("At the last row", facts=self._facts, table=readable(last), brief=True),
            self._chained_reproduction(self._fit_call, "states", self._options),
        ]
        return Page(
            f"Hidden states of {self._model.name}",
            verdict,
            sections,
            "unsure" if self._notes else "plain",
        )

    def _data(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "notes": self.notes,
            "smoothed": self.smoothed,
            "filtered": self.filtered,
        }
