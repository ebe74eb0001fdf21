"""The result of `sweep`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import listing, plural, unknown
from epidrift.experiments.ensembles.running.review import step_error_sentence
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.sweep.points import Points
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import cell, readable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_POINTS, _MOST_NAMES = 10_000, 8
_MAIN_QUESTIONS = ("peak size", "final size")


class Sweep(Result):
    """From `sweep`.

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
        from epidrift.reports.figures import canvas, thresholds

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

    def _figures(self, state: str, questions: Sequence[str]) -> list[Callable[[], "Axes"]]:
        along = [None] if self._is_grid else list(self.parameters)[:_MOST_NAMES]
        return [
            functools.partial(self.plot, state, question, along=name)
            for name in along
            for question in (questions if self._is_grid else _MAIN_QUESTIONS)
        ]

    def _answers(self, state: str) -> pd.DataFrame:
        """A row for each point."""
        table = self._rows(state, QUESTIONS[0])[self._axes].reset_index(drop=True)
        for question in QUESTIONS:
            rows = self._rows(state, question).reset_index(drop=True)
            table[question], table[f"{question}_se"] = rows["mean"], rows["mean_se"]
        if rows["left_out"].any():
            table["paths left out"] = rows["left_out"]
        return self._readable(table)

    def _readable(self, table: pd.DataFrame) -> pd.DataFrame:
        """With all the digits that tell the points apart."""
        table = table.head(_MOST_POINTS)
        points = {name: table[name].map("{:.10g}".format) for name in self._axes}
        return readable(table.assign(**points), own=self._axes)

    @property
    def _main_state(self) -> str:
        if infected := self.settings["infected"]:
            return infected if isinstance(infected, str) else infected[-1]
        means = self.table.groupby(["question", "state"])["mean"].agg(["min", "max", "mean"])
        peaks, final, time = (means.loc[q] for q in ("peak size", "final size", "peak time"))
        changes = (peaks["max"] - peaks["min"]) / peaks["max"].abs()
        begun, ended = self.settings["t_start"], self.settings["t_end"]
        peaked = series.rises_and_falls(peaks["mean"], final["mean"], time["mean"], begun, ended)
        return series.most_changed(
            {name: changes[name] for name in self._model.initial}, peaks.index[peaked]
        )

    def _rows(self, state: str, question: str) -> pd.DataFrame:
        table = self.table
        for column, chosen in (("state", state), ("question", question)):
            known = list(table[column].unique())
            if chosen not in known:
                raise unknown(column, chosen, known)
            table = table[table[column] == chosen]
        return table

    def _headline(self, state: str) -> str:
        names, sentences = list(self.parameters), []
        for question in _MAIN_QUESTIONS:
            rows = self._rows(state, question).dropna(subset="mean")
            if len(rows):
                ends = (
                    rows.loc[pick(rows["mean"])] for pick in (pd.Series.idxmin, pd.Series.idxmax)
                )
                low, high = (
                    f"{with_error(row['mean'], row['mean_se'])} "
                    f"({listing((f'{name} = {row[name]:.6g}' for name in self._axes), 3)})"
                    for row in ends
                )
                flat = np.isclose(rows["mean"].min(), rows["mean"].max(), 1e-6, 0)
                reach = (
                    f"is {cell(rows['mean'].max())} throughout"
                    if flat
                    else f"runs from {low} to {high}"
                )
                sentences.append(f"The mean {question} of {state} {reach}.")
        peaks, finals = (self._rows(state, each)["mean"].to_numpy() for each in _MAIN_QUESTIONS)
        if rising := int((series.ends_highest(peaks, finals) & (peaks > 0)).sum()):
            sentences.append(
                f"At {plural(rising, 'point')}, {state} is still at its highest at the end, so "
                "that peak is only its last value."
            )
        rows = self._rows(state, QUESTIONS[0])
        swept = listing(names) if names[2:] else " and ".join(names)
        sentences.insert(
            0, f"{plural(len(rows), 'combination' if names[1:] else 'value')} of {swept}."
        )
        if self.settings["infected"]:
            counts = rows["verdict"].value_counts().items()
            sentences.append(f"Verdicts: {', '.join(f'{n:,} × {name}' for name, n in counts)}.")
            if self._changes_with_time:
                early = (rows["r0_at_start"] > 1).sum()
                sentences.append(f"They are for the long run. At the start, {early:,} have R0 > 1.")
        return " ".join(sentences)

    @property
    def _changes_with_time(self) -> bool:
        return not np.allclose(self.table["r0_at_start"], self.table["r0"], 0.01, equal_nan=True)

    def _page(self) -> Page:
        state, settings = self._shown or self._main_state, self.settings
        rows = self._rows(state, QUESTIONS[0])
        caption = f"Means over paths, for {state}. The report and the full table have the others."
        if len(rows) > _MOST_POINTS:
            caption += f" Only the full table has the points beyond the first {_MOST_POINTS:,}."
        figures = self._figures(state, QUESTIONS)
        sections = [
            Section("", figures=figures, brief=True),
            Section(f"{state} at each point", [caption], table=self._answers(state), brief=True),
        ]
        if settings["infected"]:
            shown = [*self._axes, "r0", "growth_rate", "growth_rate_se", "verdict"]
            table = self._readable(rows[shown + ["r0_at_start"] * self._changes_with_time])
            sections.append(Section("Does a small infection spread?", table=table, brief=True))
        how = f"Each point has the same noise: {series.run_headline(settings)}"
        notes = [f"{how} {step_error_sentence(self.diagnostics)}", *self.diagnostics["notes"]]
        labels = [*self._model.states, *self._model.outputs]
        others = [name for name in series.shown_names(labels).values() if name != state]
        most = min(series.MOST_SHOWN, 10 * _MOST_POINTS // min(len(rows), _MOST_POINTS))
        if others[most:]:
            notes.append(f"Only the full table has {listing(others[most:])}.")
        sections.append(Section("How it was run", notes, brief=True))
        sections += [
            Section(
                f"{name} at each point",
                figures=self._figures(name, _MAIN_QUESTIONS)[:2],
                table=self._answers(name),
                folded=True,
            )
            for name in others[:most]
        ]
        options = {"parameters": self.parameters if self._combined else ...} | series.repeating(
            settings, "infected"
        )
        options["new_infections"] = settings.get("new_infections")
        sections += [
            model_section(self._model, settings["solver"]),
            self._reproduction("sweep", self._model, options),
        ]
        title = f"Sweep of {self._model.name}"
        return Page(title, self._headline(state), sections, series.tone(self.diagnostics))

    def _data(self) -> dict[str, Any]:
        names = ("seed", "settings", "diagnostics", "parameters", "table")
        return {name: getattr(self, name) for name in names}
