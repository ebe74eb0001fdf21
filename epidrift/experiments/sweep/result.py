"""The result of `sweep`."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import listing, plural, unknown
from epidrift.experiments.diagnostics import Diagnostics, step_error_sentence
from epidrift.experiments.ensembles.results import headlines
from epidrift.experiments.ensembles.run_settings import (
    Settings,
    model_code,
    repeating_options,
    run_sentence,
    units,
)
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.path_answers import QUESTIONS
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.sweep.points import Points
from epidrift.models.model import Model
from epidrift.notes import worded
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import cell, readable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What a page shows at most: the points in a table, the rows in all tables, and names to plot along.
_MOST_POINTS, _MOST_ROWS, _MOST_NAMES = 10_000, 100_000, 8
_MOST_TOLD = 4  # states that are printed, where none leads
_FLAT = 1e-6  # relative: means that agree to this are told as one
_SAME_R0 = 0.01  # relative: R0 at the start is told apart only if it differs by more
_MAIN_QUESTIONS = ("peak size", "final size")


class Sweep(Result):
    """The answers at each point of a `sweep`.

    Attributes:
        table: One row for each point, state and question. A parameter that has the name of
            another column, such as `r0`, gets a trailing underscore.
        parameters: The values that were swept.
    """

    _shown: str | None = None
    """The state that is printed, if the command line names one."""

    def __init__(
        self,
        model: Model,
        points: Points,
        table: pd.DataFrame,
        diagnostics: Diagnostics,
        settings: Settings,
    ) -> None:
        self.table, self.parameters = table, dict(points.given)
        self.diagnostics, self._notes = diagnostics.as_dict(), diagnostics.notes
        self.settings, self.seed = settings, settings["seed"]
        table.attrs["step_error"] = self.diagnostics["step_error"]
        self._model, self._is_product = model, points.is_product
        self._point_columns = list(table.columns[: len(points.given)])
        self._is_line_or_map = points.is_product and len(points.given) <= 2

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
            state: By default the last of the infected states, or else I, or else the first.
            question: "peak size", "peak time", "time average" or "final size".
            along: Draw every point's mean against this one name. With more than two names, or a
                table of points, that is the only way, and the default is the first.
            label, color: To tell sweeps apart on shared axes.
        """
        from epidrift.reports.figures import canvas, thresholds

        model, names = self._model, list(self.parameters)
        state = self._told[0] if state is None else state
        rows = self._rows(state, question).set_index(self._point_columns).sort_index()
        time_unit, unit = units(self.settings, [*model.states, *model.initial], [state])
        axis = canvas.quantity(
            f"{question} of {state}", time_unit if question == "peak time" else unit
        )
        colour = canvas.state_colour(state, model.states) if color is None else color
        if along is not None and along not in names:
            raise unknown("name for along", along, names)
        if not self._is_line_or_map or (along is not None and len(names) > 1):
            along = along or names[0]
            x = rows.index.get_level_values(names.index(along))
            return thresholds.scatter(ax, x, rows["mean"], (along, axis), colour, label)
        boundaries = {}  # Each is drawn where it passes through zero.
        if "r0" in rows:
            boundaries = {"growth rate = 0": rows["growth_rate"], "R0 = 1": rows["r0"] - 1}
        if len(names) == 1:
            return thresholds.line(ax, rows, names[0], axis, colour, boundaries, label)
        tables = {name: values.unstack() for name, values in boundaries.items()}
        return thresholds.phase_map(ax, rows["mean"].unstack(), names, axis, colour, tables)

    def _rows(self, state: str, question: str = QUESTIONS[0]) -> pd.DataFrame:
        """A row for each point. Any question will do for the columns that all share."""
        table = self.table
        for column, chosen in (("state", state), ("question", question)):
            if chosen not in list(table[column].unique()):
                raise unknown(column, chosen, table[column].unique())
            table = table[table[column] == chosen]
        return table

    @property
    def _told(self) -> list[str]:
        """The series that are printed: the one that leads, or else the first few states alike."""
        infected = self.settings["infected"] or self._model.infected
        leading = headlines.leading_series(infected, series.names_of(self._model))
        return leading[:1] or list(self._model.initial)[:_MOST_TOLD]

    @property
    def _r0_changes_with_time(self) -> bool:
        return not np.allclose(
            self.table["r0_at_start"], self.table["r0"], _SAME_R0, equal_nan=True
        )

    def _headline(self, states: Sequence[str]) -> str:
        """What was swept, how far the answers range if one state leads, and any verdicts."""
        names, rows = list(self.parameters), self._rows(states[0])
        count = plural(len(rows), "value" if len(names) == 1 else "combination")
        sentences = [f"{count} of {listing(names) if len(names) > 2 else ' and '.join(names)}."]
        if len(states) == 1:
            sentences += self._course(states[0])
        else:
            sentences.append("No state is declared infected or named I, so none is singled out.")
        if "verdict" in rows:
            counts = rows["verdict"].value_counts().items()
            sentences.append(f"Verdicts: {', '.join(f'{n:,} × {name}' for name, n in counts)}.")
            if self._r0_changes_with_time:
                early = (rows["r0_at_start"] > 1).sum()
                sentences.append(f"They are for the long run. At the start, {early:,} have R0 > 1.")
        return " ".join(sentences)

    def _course(self, state: str) -> list[str]:
        """Sentences on how far the peak and the final size of one state range."""
        sentences = []
        for question in _MAIN_QUESTIONS:
            if len(answered := self._rows(state, question).dropna(subset="mean")):
                sentences.append(f"The mean {question} of {state} {self._range(answered)}.")
        peaks, finals = (self._rows(state, each)["mean"].to_numpy() for each in _MAIN_QUESTIONS)
        if blank := int(np.isnan(finals).sum()):
            sentences.append(f"At {plural(blank, 'point')}, no path has a value: see the notes.")
        if rising := int((headlines.ends_highest(peaks, finals) & (peaks > 0)).sum()):
            sentences.append(
                f"At {plural(rising, 'point')}, {state} is still at its highest at the end, so "
                "that peak is only its last value."
            )
        return sentences

    def _range(self, rows: pd.DataFrame) -> str:
        """The least and the greatest mean in some rows, each with its point."""
        least, greatest = rows.loc[rows["mean"].idxmin()], rows.loc[rows["mean"].idxmax()]
        if np.isclose(least["mean"], greatest["mean"], rtol=_FLAT, atol=0):
            return f"is {cell(greatest['mean'])} throughout"

        def described(row: pd.Series) -> str:
            point = listing((f"{name} = {row[name]:.6g}" for name in self._point_columns), most=3)
            return f"{with_error(row['mean'], row['mean_se'])} ({point})"

        return f"runs from {described(least)} to {described(greatest)}"

    def _figures(self, state: str, questions: Sequence[str]) -> list[Callable[[], "Axes"]]:
        """A line or a map for each question, or else the main ones along each name."""
        if self._is_line_or_map:
            return [functools.partial(self.plot, state, question) for question in questions]
        return [
            functools.partial(self.plot, state, question, along=name)
            for name in list(self.parameters)[:_MOST_NAMES]
            for question in _MAIN_QUESTIONS
        ]

    def _answers(self, state: str) -> pd.DataFrame:
        """One state's means as text, with a row for each point and a column for each question."""
        table = self._rows(state)[self._point_columns].reset_index(drop=True)
        for question in QUESTIONS:
            rows = self._rows(state, question).reset_index(drop=True)
            table[question], table[f"{question}_se"] = rows["mean"], rows["mean_se"]
        if rows["left_out"].any():
            table["paths left out"] = rows["left_out"]
        return self._readable(table)

    def _readable(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table as text, with all the digits that tell the points apart."""
        table = table.head(_MOST_POINTS)
        points = {name: table[name].map("{:.10g}".format) for name in self._point_columns}
        return readable(table.assign(**points), own=self._point_columns)

    def _page(self) -> Page:
        """The series that are told in full, and the others folded, as far as there is room."""
        told, settings = [self._shown] if self._shown else self._told, self.settings
        rows = self._rows(told[0])
        caption = "Means over paths. The report and the full table have every state."
        if len(rows) > _MOST_POINTS:
            caption += f" Only the full table has the points beyond the first {_MOST_POINTS:,}."
        questions = QUESTIONS if len(told) == 1 else _MAIN_QUESTIONS
        figures = [figure for state in told for figure in self._figures(state, questions)]
        sections = [Section("", figures=figures, brief=True)]
        for state in told:
            table, text = self._answers(state), [caption] if state == told[0] else []
            sections.append(Section(f"{state} at each point", text, table=table, brief=True))
        if "verdict" in rows:
            shown = [*self._point_columns, "r0", "growth_rate", "growth_rate_se", "verdict"]
            if self._r0_changes_with_time:
                shown.append("r0_at_start")
            table = self._readable(rows[shown])
            sections.append(Section("Does a small infection spread?", table=table, brief=True))

        by_heading = series.shown_names([*self._model.states, *self._model.outputs])
        others = [name for name in by_heading.values() if name not in told]
        room = min(series.MOST_SHOWN, _MOST_ROWS // min(len(rows), _MOST_POINTS))
        step_error = step_error_sentence(self.diagnostics)
        how = f"Each point has the same noise: {run_sentence(settings)} {step_error}"
        method = [how, *worded(self._notes)]
        if others[room:]:
            method.append(f"Only the full table has {listing(others[room:])}.")
        sections.append(Section("How it was run", method, brief=True))
        for name in others[:room]:
            figures, table = self._figures(name, _MAIN_QUESTIONS)[:2], self._answers(name)
            sections.append(
                Section(f"{name} at each point", figures=figures, table=table, folded=True)
            )

        options = {
            "parameters": self.parameters if self._is_product else ...,
            **repeating_options(settings, "infected"),
            "new_infections": settings.get("new_infections"),
        }
        if options["infected"] == list(self._model.infected):
            options["infected"] = None  # As a keyword, it would refuse a point with no threshold.
        sections += [
            model_section(self._model, settings["solver"]),
            self._reproduction("sweep", self._model, options, None, model_code(self.settings)),
        ]
        title = f"Sweep of {self._model.name}"
        return Page(title, self._headline(told), sections, headlines.tone(self.diagnostics))

    def _data(self) -> dict[str, Any]:
        names = ("seed", "settings", "diagnostics", "parameters", "table")
        return {name: getattr(self, name) for name in names}
