"""The result of `scenarios`."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError, listing, warn
from epidrift.experiments.diagnostics import step_error_sentence
from epidrift.experiments.ensembles.results import headlines
from epidrift.experiments.ensembles.results.ensemble import Ensemble
from epidrift.experiments.ensembles.results.tables import step_error_cells
from epidrift.experiments.ensembles.run_settings import (
    model_code,
    repeating_options,
    run_sentence,
    time_unit_suffix,
    units,
)
from epidrift.experiments.ensembles.running.tables import COLUMNS, TableErrors
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.path_answers import question_columns
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note, worded
from epidrift.reports.page import Page, Section, Tone
from epidrift.reports.tables import readable, with_error
from epidrift.spelling import argument

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Rules of thumb for a headline, as shares of a series' peak.
_OUTBREAK_OVER = 0.1  # An outbreak that ends below this is over.
_COUNTS_UP = 0.95  # A series that ends above this counts up, as cases or R do.
_MOST_IN_HEADLINE = 4  # scenarios, or series


def shared_names(models: Sequence[Model]) -> list[str]:
    """The series that all scenarios have, in the order of the first."""
    first, *others = map(series.names_of, models)
    if not (common := set(first).intersection(*others)):
        raise EpidriftError("The scenarios have no state or output in common. Name them alike.")
    return [name for name in first if name in common]


class Scenarios(Result):
    """The runs from `scenarios`, and how each differs from the first.

    Attributes:
        runs: An `Ensemble` for each name.
    """

    def __init__(
        self,
        models: Mapping[str, Model],
        runs: Mapping[str, Ensemble],
        step_errors: TableErrors,
    ) -> None:
        self.runs, self._models, self._step_errors = dict(runs), dict(models), step_errors
        self._baseline = next(iter(self.runs))
        first = self.runs[self._baseline]
        self.seed, self.settings = first.seed, first.settings
        self._shared = shared = shared_names(list(models.values()))
        self._leading = headlines.leading_series(self.settings["infected"], shared)[:1]
        # A page shows an array by its total alone, but for a component that leads.
        common = set(shared)
        totals = [n for n in shared if "[" not in n or n.partition("[")[0] not in common]
        self._shown = list(dict.fromkeys([*totals, *self._leading]))
        self._notes: list[Note] = []  # Each run has its own too.
        if unshared := sorted(set[str]().union(*map(series.names_of, models.values())) - common):
            self._notes.append(series_not_shared(unshared))
        if first.t[-1] < self.settings["t_end"]:
            self._notes.append(final_sizes_are_early(float(first.t[-1])))
            warn(self._notes[-1])

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row for each later scenario, state or output, and question.

        `baseline` and `value` are the means in the first scenario and in that one. The other
        columns describe the value less the baseline, path by path: cases averted are a negative
        final size.
        """
        first, *others = self.runs.values()
        baseline, tables = first._answers(self._shared), []
        for number, (name, run) in enumerate(zip(list(self.runs)[1:], others, strict=True)):
            answers = run._answers(self._shared)
            columns: dict[str, Any] = {
                "scenario": name,
                **question_columns(self._shared),
                # Adding 0 × NaN leaves a path that is lost in either scenario out of both means.
                "baseline": describe_rows(baseline + 0 * answers)["mean"],
                "value": describe_rows(answers + 0 * baseline)["mean"],
                **self._described(answers - baseline),
            }
            tables.append(pd.DataFrame(columns | self._step_errors.columns(number, columns["sd"])))
        table = pd.concat(tables, ignore_index=True)
        if first.t[-1] < self.settings["t_end"]:  # Their errors were measured at the end.
            table.loc[table["question"] == "final size", list(COLUMNS)] = np.nan
        table.attrs["step_error"] = first.diagnostics["step_error"]
        return table

    def plot(self, state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """A state, an output or an array's total in every scenario. By default the infected."""
        from epidrift.reports.figures import canvas, ensembles

        state = self._main_state if state is None else state
        for (name, run), colour in zip(self.runs.items(), itertools.cycle(canvas.PALETTE)):
            total = np.atleast_3d(run[state]).sum(axis=2, keepdims=True)
            states = [*run.states, *self._models[name].initial]
            look = ensembles.Look([state], *units(run.settings, states, [state]), name, colour)
            ax = ensembles.fan(ax, run._summary(run.t, [state], total), {}, [state], look)
        assert ax is not None
        return ax

    def _described(self, differences: Array) -> dict[str, Array]:
        return describe_rows(differences)

    def _rows(self, question: str) -> pd.DataFrame:
        """The shown answers to one question, by scenario and series."""
        wanted = self.table["state"].isin(self._shown) & (self.table["question"] == question)
        return self.table[wanted].set_index(["scenario", "state"])

    @property
    def _main_state(self) -> str:
        """The series whose peak the headline tells. If none leads, plots begin with the first."""
        return (self._leading or self._shown)[0]

    def _main_total(self) -> str:
        """The series whose final size the headline tells: of those that count up, the most changed.

        If none does, it is the main state.
        """
        peaks, finals = self._rows("peak size"), self._rows("final size")
        initial = self._models[self._baseline].initial
        starts = [np.sum(initial.get(state, 0)) for _, state in finals.index]
        ends = finals["baseline"]
        counts_up = (ends > _COUNTS_UP * peaks["baseline"]) & (ends > starts)
        changes = finals["mean"][counts_up & (finals["mean"] != 0)].abs()
        return changes.idxmax()[1] if len(changes) else self._main_state

    def _main_means(self, question: str) -> dict[str, float]:
        """The main state's mean answer in every scenario, the baseline included."""
        rows = self._rows(question).xs(self._main_state, level="state")
        return {self._baseline: rows["baseline"].iloc[0], **rows["value"].to_dict()}

    def _change(self, scenario: str, state: str, question: str) -> str:
        """A mean difference as text, with its sign and its error."""
        row = self._rows(question).loc[(scenario, state)]
        text = with_error(row["mean"], row["mean_se"])
        return f"+{text}" if row["mean"] > 0 else text

    def _final_changes(self, scenario: str) -> str:
        """What a scenario does to the final size of each series."""
        changes = (f"{n} by {self._change(scenario, n, 'final size')}" for n in self._shown)
        return f"{scenario} changes the final {listing(changes, _MOST_IN_HEADLINE)}"

    def _headline(self) -> str:
        """What each scenario changes, and whether the run is too short to tell."""
        baseline, *others = self.runs
        others = others[:_MOST_IN_HEADLINE]
        if not self._leading:
            return f"Compared with {baseline}, {'; '.join(map(self._final_changes, others))}."
        main, total = self._main_state, self._main_total()
        last, peak = self._main_means("final size"), self._main_means("peak size")
        at_highest = [name for name in last if headlines.ends_highest(peak[name], last[name])]

        def effect(name: str) -> str:
            final = f"the final {total} by {self._change(name, total, 'final size')}"
            if baseline in at_highest or name in at_highest:
                return f"{name} changes {final}"
            size, time = (self._change(name, main, each) for each in ("peak size", "peak time"))
            return (
                f"{name} changes the peak of {main} by {size}, its time by "
                f"{time}{time_unit_suffix(self.settings)}, and {final}"
            )

        text = f"Compared with {baseline}, {'; '.join(map(effect, others))}."
        rising = [name for name in last if headlines.is_rising(*self.runs[name]._mean_curve(main))]
        high = [name for name in last if last[name] > _OUTBREAK_OVER * peak[name]]
        for manner, names in (("at its highest", at_highest), ("rising", rising), ("high", high)):
            if names:
                return (
                    f"{text} At the end, {main} is still {manner} in {listing(names)}, so a longer "
                    "run may give other differences."
                )
        return text

    def _differences_section(self) -> Section:
        """The rows in which there is a difference, gathered by scenario and series."""
        meaning = (
            f"A difference is a path in a scenario, minus the same path in {self._baseline} "
            "(the baseline). A final size is the value at the end. "
            "Rows with no difference are not shown."
        )
        rows = self.table[self.table["state"].isin(self._shown)]
        rows = rows[(rows["mean"] != 0) | (rows["sd"] > 0)]
        groups = rows.groupby(["scenario", "state"], sort=False).ngroup()
        rows = rows.iloc[np.argsort(groups.to_numpy(), kind="stable")]
        statistics = ["mean", "mean_se", "q05", "q95"]
        rows = rows.assign(step_error=step_error_cells(rows))
        lost = ["left_out"] if self.table["left_out"].any() else []
        shown = [
            "scenario",
            "state",
            "question",
            "baseline",
            "value",
            *statistics,
            "step_error",
            *lost,
        ]
        table = readable(rows[shown]).rename(columns={"value": "in scenario", "mean": "difference"})
        return Section("Differences", [meaning], table=table, brief=True)

    def _method_section(self) -> Section:
        """How the scenarios were run, with each note once, and the scenarios that it is for."""
        step_error = step_error_sentence(self.runs[self._baseline].diagnostics)
        lines = [f"All have the same noise: {run_sentence(self.settings)} {step_error}"]
        scenarios_of: dict[str, list[str]] = {}
        for name, run in self.runs.items():
            for text in worded(run._notes):
                scenarios_of.setdefault(text, []).append(name)
        for text, names in scenarios_of.items():
            lines.append(text if len(names) == len(self.runs) else f"In {listing(names)}: {text}")
        return Section("How they were run", [*lines, *worded(self._notes)], brief=True)

    def _page(self) -> Page:
        """The figures and the differences, how they were run, and each model folded away."""
        main_first = sorted(self._shown, key=lambda name: name != self._main_state)
        options, solver = repeating_options(self.settings, "save_at"), self.settings["solver"]
        each = (f"{name!r}: {model_code(run.settings, '...')}" for name, run in self.runs.items())
        subject = f"{{{', '.join(each)}}}"
        sections = [
            headlines.figure_section(main_first, self.plot),
            self._differences_section(),
            self._method_section(),
            *(
                replace(model_section(model, solver), title=f"The model of {name}", folded=True)
                for name, model in self._models.items()
            ),
            self._reproduction("scenarios", None, options, subject=subject),
        ]
        unsure = any(headlines.tone(run.diagnostics) == "unsure" for run in self.runs.values())
        tone: Tone = "unsure" if unsure else "plain"
        return Page(f"Scenarios: {listing(self.runs)}", self._headline(), sections, tone)

    def _data(self) -> dict[str, Any]:
        runs = {
            name: {"settings": run.settings, "diagnostics": run.diagnostics}
            for name, run in self.runs.items()
        }
        return {"seed": self.seed, "runs": runs, "table": self.table}


@note
def final_sizes_are_early(t: float) -> Wording:
    return (
        f"The final sizes are those at the last saved time, t = {t:.10g}.",
        f"For those at the end, add {argument('t_end')} to {argument('save_at')}.",
    )


@note
def series_not_shared(names: Sequence[str]) -> Wording:
    return f"Left out, since not every scenario has them: {listing(names, most=12)}."
