"""The result of `scenarios`."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError, listing, warn
from epidrift.experiments.diagnostics import step_error_sentence
from epidrift.experiments.ensembles.results import headlines
from epidrift.experiments.ensembles.results.ensemble import FEWEST_TIMES, Ensemble
from epidrift.experiments.ensembles.run_settings import (
    model_code,
    repeating_options,
    run_sentence,
    time_unit_suffix,
    units,
)
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.path_answers import question_columns
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.statistics import describe_rows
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


class Scenarios(Result):
    """The runs from `scenarios`, and how each differs from the first.

    Attributes:
        runs: An `Ensemble` for each name.
        table: A row for each later scenario, state or output, and question. `baseline` and `value`
            are the means in the first scenario and in that one. The other columns describe the
            value less the baseline, path by path: cases averted are a negative final size.
    """

    def __init__(self, models: Mapping[str, Model], runs: Mapping[str, Ensemble]) -> None:
        self.runs, self._models = dict(runs), dict(models)
        self._baseline, *others = self.runs
        first = self.runs[self._baseline]
        self.seed, self.settings = first.seed, first.settings
        names = [series.names_of(model)[0] for model in models.values()]
        if not (common := set(names[0]).intersection(*names)):
            raise EpidriftError("The scenarios have no state or output in common. Name them alike.")
        shared = [name for name in names[0] if name in common]
        self._leading = headlines.leading_series(self.settings["infected"], shared)[:1]
        # A page shows an array by its total alone, but for a component that leads.
        totals = [n for n in shared if "[" not in n or n.partition("[")[0] not in common]
        self._shown = list(dict.fromkeys([*totals, *self._leading]))

        baseline, doubtful = first._answers(shared)
        unresolved, tables = list(itertools.compress(shared, doubtful)), []
        for name in others:
            answers, doubtful = self.runs[name]._answers(shared)
            unresolved += itertools.compress(shared, doubtful)
            columns = {
                "scenario": name,
                **question_columns(shared),
                # Adding 0 × NaN leaves a path that is lost in either scenario out of both means.
                "baseline": describe_rows(baseline + 0 * answers)["mean"],
                "value": describe_rows(answers + 0 * baseline)["mean"],
            }
            tables.append(pd.DataFrame(columns | describe_rows(answers - baseline)))
        self.table = pd.concat(tables, ignore_index=True)
        self.table.attrs["step_error"] = first.diagnostics["step_error"]

        self._unresolved = list(dict.fromkeys(unresolved))  # The saved times may miss their peaks.
        self._notes: list[Note] = []  # Each run has its own too.
        if unresolved:
            self._notes.append(peaks_not_resolved(self._unresolved))
            warn(*self._notes)
        if unshared := sorted(set[str]().union(*names) - common):
            self._notes.append(series_not_shared(unshared))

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
        """What each scenario changes, and whether the run is too short or too coarse to tell."""
        baseline, *others = self.runs
        others = others[:_MOST_IN_HEADLINE]
        if not self._leading:
            return f"Compared with {baseline}, {'; '.join(map(self._final_changes, others))}."
        main, total = self._main_state, self._main_total()
        last, peak = self._main_means("final size"), self._main_means("peak size")
        at_highest = [name for name in last if headlines.ends_highest(peak[name], last[name])]
        resolved = main not in self._unresolved and len(self.runs[baseline].t) >= FEWEST_TIMES

        def effect(name: str) -> str:
            final = f"the final {total} by {self._change(name, total, 'final size')}"
            if not resolved or baseline in at_highest or name in at_highest:
                return f"{name} changes {final}"
            size, time = (self._change(name, main, each) for each in ("peak size", "peak time"))
            return (
                f"{name} changes the peak of {main} by {size}, its time by "
                f"{time}{time_unit_suffix(self.settings)}, and {final}"
            )

        text = f"Compared with {baseline}, {'; '.join(map(effect, others))}."
        if not resolved:
            return f"{text} The saved times may miss the peak of {main}."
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
            "(the baseline). A final size is the value at the end, and peaks are taken at the "
            "saved times. Rows with no difference are not shown."
        )
        rows = self.table[self.table["state"].isin(self._shown)]
        rows = rows[(rows["mean"] != 0) | (rows["sd"] > 0)]
        groups = rows.groupby(["scenario", "state"], sort=False).ngroup()
        rows = rows.iloc[np.argsort(groups.to_numpy(), kind="stable")]
        statistics = ["mean", "mean_se", "q05", "q95"]
        lost = ["left_out"] if self.table["left_out"].any() else []
        shown = ["scenario", "state", "question", "baseline", "value", *statistics, *lost]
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
        tone: Tone = "unsure" if unsure or self._unresolved else "plain"
        return Page(f"Scenarios: {listing(self.runs)}", self._headline(), sections, tone)

    def _data(self) -> dict[str, Any]:
        runs = {
            name: {"settings": run.settings, "diagnostics": run.diagnostics}
            for name, run in self.runs.items()
        }
        return {"seed": self.seed, "runs": runs, "table": self.table}


@note
def peaks_not_resolved(names: Sequence[str]) -> Wording:
    return (
        "The saved times begin too late or are too far apart to show the peak of "
        f"{listing(names)}, so its peaks and averages may be off.",
        f"Give scenarios a smaller {argument('save_at')}, from the start.",
    )


@note
def series_not_shared(names: Sequence[str]) -> Wording:
    return f"Left out, since not every scenario has them: {listing(names, most=12)}."
