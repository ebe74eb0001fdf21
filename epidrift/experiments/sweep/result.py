"""The result of `sweep`."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import unknown
from epidrift.experiments.ensembles import series
from epidrift.experiments.ensembles.doubts import step_error_sentence
from epidrift.experiments.ensembles.questions import QUESTIONS
from epidrift.experiments.result import Result, model_section
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LONGEST_TABLE = 40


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
        parameters: Mapping[str, list[float]],
        table: pd.DataFrame,
        diagnostics: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> None:
        self.parameters, self.diagnostics, self.settings = dict(parameters), diagnostics, settings
        self.seed, self._model = settings["seed"], model
        table.attrs["step_error"] = diagnostics["step_error"]
        self.table, self._axes = table, list(table.columns[: len(parameters)])

    def plot(
        self, state: str | None = None, question: str = "time average", *, ax: "Axes | None" = None
    ) -> "Axes":
        """One answer along a parameter, or as a map over two, with the thresholds drawn on it.

        Args:
            state: By default the last of the infected states.
            question: "peak size", "peak time", "time average" or "final size".
        """
        from epidrift.reports import canvas, thresholds

        model, state = self._model, self._main_state if state is None else state
        rows = self._rows(state, question).set_index(self._axes).sort_index()
        unit = model.time_unit if question == "peak time" else model.state_unit
        label = canvas.quantity(f"{question} of {state}", unit)
        colour, names = canvas.state_colour(state, model.states), list(self.parameters)
        boundaries = {}
        if "r0" in rows:
            boundaries = {"growth rate = 0": rows["growth_rate"], "R0 = 1": rows["r0"] - 1}
        if len(names) == 1:
            return thresholds.line(ax, rows, names[0], label, colour, boundaries)
        tables = {name: values.unstack() for name, values in boundaries.items()}
        return thresholds.phase_map(ax, rows["mean"].unstack(), names, label, colour, tables)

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
        headline = f"{len(rows):,} values of {' and '.join(self.parameters)}. "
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
        options = {"parameters": self.parameters} | series.repeating(settings, "infected")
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
