"""The result of `sweep`."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import listing, unknown
from epidrift.experiments.ensembles import series
from epidrift.experiments.ensembles.doubts import step_error_sentence
from epidrift.experiments.ensembles.questions import QUESTIONS
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.sweep.points import Points
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LONGEST_TABLE, _MOST_ROWS = 40, 8


class Sweep(Result):
    """From `sweep`.

    Attributes:
        table: One row for each point, state and question. A parameter that has the name of
            another column, such as `r0`, gets a trailing underscore.
        parameters: The values that were swept.
    """

    def __init__(
        self,
        model: Model,
        points: Points,
        table: pd.DataFrame,
        diagnostics: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> None:
        self.parameters, self.diagnostics, self.settings = dict(points.given), diagnostics, settings
        self.seed, self._model = settings["seed"], model
        table.attrs["step_error"] = diagnostics["step_error"]
        self.table, self._axes = table, list(table.columns[: len(points.names)])
        self._is_grid = points.combined and len(points.names) <= 2
        self._combined = points.combined

    def plot(
        self,
        state: str | None = None,
        question: str = "time average",
        *,
        along: str | None = None,
        ax: "Axes | None" = None,
        label: str | None = None,
        color: Any = None,
    ) -> "Axes":
        """One answer along a parameter, or as a map over two, with the thresholds drawn on it.

        Args:
            state: By default the last of the infected states.
            question: "peak size", "peak time", "time average" or "final size".
            along: Draw every point's mean against this one name. With more than two names, or a
                table of points, that is the only way, and the default is the first.
            label, color: To tell sweeps apart on shared axes.
        """
        from epidrift.reports import canvas, thresholds

        model, state = self._model, self._main_state if state is None else state
        rows = self._rows(state, question).set_index(self._axes).sort_index()
        units = series.units(self.settings, [*model.states, *model.initial], [state])
        axis = canvas.quantity(f"{question} of {state}", units[question != "peak time"])
        colour = canvas.state_colour(state, model.states) if color is None else color
        names = list(self.parameters)
        if along is not None and along not in names:
            raise unknown("name for along", along, names)
        if not self._is_grid or (along is not None and len(names) > 1):
            x = rows.index.get_level_values(names.index(along or names[0]))
            return thresholds.scatter(ax, x, rows["mean"], (along or names[0], axis), colour, label)
        boundaries = {}
        if "r0" in rows:
            boundaries = {"growth rate = 0": rows["growth_rate"], "R0 = 1": rows["r0"] - 1}
        if len(names) == 1:
            return thresholds.line(ax, rows, names[0], axis, colour, boundaries, label)
        tables = {name: values.unstack() for name, values in boundaries.items()}
        return thresholds.phase_map(ax, rows["mean"].unstack(), names, axis, colour, tables)

    def _panels(self, state: str) -> "Axes":
        """A row for each name, with its peaks and its time averages."""
        from epidrift.reports import canvas

        shown = list(itertools.product(list(self.parameters)[:_MOST_ROWS], QUESTIONS[::2]))
        for (name, question), ax in zip(shown, canvas.panels(len(shown)), strict=True):
            self.plot(state, question, along=name, ax=ax)
        return ax

    @property
    def _main_state(self) -> str:
        if infected := self.settings["infected"]:
            return infected if isinstance(infected, str) else infected[-1]
        return "I" if "I" in self._model.initial else next(iter(self._model.initial))

    def _rows(self, state: str, question: str) -> pd.DataFrame:
        table = self.table
        for column, chosen in (("state", state), ("question", question)):
            known = list(table[column].unique())
            if chosen not in known:
                raise unknown(column, chosen, known)
            table = table[table[column] == chosen]
        return table

    def _page(self) -> Page:
        state, settings = self._main_state, self.settings
        rows = self._rows(state, "time average")
        shown = [*self._axes, "mean", "mean_se", "q05", "q95", "left_out"]
        names = list(self.parameters)
        headline = (
            f"{len(rows):,} values of {listing(names) if names[2:] else ' and '.join(names)}. "
        )
        if settings["infected"]:
            shown += ["r0", "growth_rate", "growth_rate_se", "verdict"]
            counts = rows["verdict"].value_counts().items()
            headline += f"Verdicts: {', '.join(f'{n:,} × {name}' for name, n in counts)}. "
            early = rows["r0_at_start"]
            if not np.allclose(early, rows["r0"], rtol=0.01, equal_nan=True):
                shown.append("r0_at_start")
                headline += (
                    f"They are for the long run. At the start, {(early > 1).sum():,} have R0 > 1. "
                )
        stride = math.ceil(len(rows) / _LONGEST_TABLE)
        caption = f"The time average of {state}" + f", at one point in {stride}" * (stride > 1)
        others = "The full table, which --out writes, has every state and question."
        figures = [functools.partial(self.plot, state, question) for question in QUESTIONS]
        if not self._is_grid:
            figures = [functools.partial(self._panels, state)]
        options = {"parameters": self.parameters if self._combined else ...} | series.repeating(
            settings, "infected"
        )
        options["new_infections"] = settings.get("new_infections")
        remarks = [f"{caption}. {others}", step_error_sentence(self.diagnostics)]
        return Page(
            f"Sweep of {self._model.name}",
            f"{headline}Each has the same noise: {series.run_headline(settings)}",
            [
                Section(
                    "Across the values", self.diagnostics["notes"], figures=figures, brief=True
                ),
                Section("Table", remarks, table=rows[shown][::stride], brief=True),
                model_section(self._model),
                self._reproduction("sweep", self._model, options),
            ],
            series.tone(self.diagnostics),
        )

    def _data(self) -> dict[str, Any]:
        names = ("seed", "settings", "diagnostics", "parameters", "table")
        return {name: getattr(self, name) for name in names}
