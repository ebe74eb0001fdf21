"""The result of `scenarios`."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError, listing, warn
from epidrift.experiments.ensembles.results.ensemble import FEWEST_TIMES, Ensemble
from epidrift.experiments.ensembles.running.review import step_error_sentence
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import readable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVER = 0.1  # An outbreak counts as over below this share of its peak.


class Scenarios(Result):
    """From `scenarios`.

    Attributes:
        runs: An `Ensemble` for each name.
        table: A row for each later scenario, state or output, and question. `baseline` and `value`
            are the means in the first scenario and in that one. The other columns describe the
            value less the baseline, path by path: cases averted are a negative final size.
    """

    def __init__(self, models: Mapping[str, Model], runs: Mapping[str, Ensemble]) -> None:
        self.runs, self._models = dict(runs), dict(models)
        first, *others = self.runs
        self.seed, self.settings = self.runs[first].seed, self.runs[first].settings
        names = {name: series.names_of(model)[0] for name, model in models.items()}
        self._shared = [s for s in names[first] if all(s in each for each in names.values())]
        if not self._shared:
            raise EpidriftError("The scenarios have no state or output in common. Name them alike.")
        self._unshared = sorted({s for each in names.values() for s in each} - set(self._shared))
        self._unseen: dict[str, None] = {}
        baseline, rows = self._answers(first), []
        for name in others:
            asked = {
                "scenario": name,
                "state": self._shared * len(QUESTIONS),
                "question": np.repeat(QUESTIONS, len(self._shared)),
            }
            own = self._answers(name)
            # A path that is lost in either is left out of both.
            sides = {"baseline": baseline + 0 * own, "value": own + 0 * baseline}
            means = {side: describe_rows(values)["mean"] for side, values in sides.items()}
            rows.append(pd.DataFrame(asked | means | describe_rows(own - baseline)))
        self.table = pd.concat(rows, ignore_index=True)
        self.table.attrs["step_error"] = self.runs[first].diagnostics["step_error"]
        if self._doubt:
            warn(self._doubt)

    def _answers(self, name: str) -> Array:
        """As (questions × shared names, paths)."""
        answers, doubtful = self.runs[name]._answers(self._shared)
        self._unseen |= dict.fromkeys(itertools.compress(self._shared, doubtful))
        return answers.reshape(-1, answers.shape[-1])

    @property
    def _doubt(self) -> str:
        return (
            "The saved times begin too late or are too far apart to show the peak of "
            f"{listing(self._unseen)}, so its peaks and averages may be off. Give scenarios a "
            "smaller save_at, from the start."
        ) * bool(self._unseen)

    @property
    def _whole(self) -> list[str]:
        """The shared names, with an array as its total."""
        return [
            name
            for name in self._shared
            if name.partition("[")[0] not in self._shared or "[" not in name
        ]

    def plot(self, state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """A state, an output or an array's total in every scenario. By default the infected."""
        from epidrift.reports.figures import canvas, ensembles

        state = self._main if state is None else state
        for number, (name, run) in enumerate(self.runs.items()):
            total = np.atleast_3d(run[state]).sum(axis=2).T
            table = series.by_time_and_state(
                series.time_columns(run.t, run.settings),
                [state],
                describe_rows(total),
                run.diagnostics,
            )
            units = series.units(run.settings, [*run.states, *self._models[name].initial], [state])
            colour = canvas.PALETTE[number % len(canvas.PALETTE)]
            ax = ensembles.fan(
                ax, table, {}, [state], ensembles.Look([state], *units, name, colour)
            )
        assert ax is not None
        return ax

    @functools.cached_property
    def _main(self) -> str:
        peaks = self._rows("peak size")
        changes = peaks["mean"].abs() / peaks[["baseline", "value"]].abs().max(axis=1)
        final, time = (self._rows(each)["baseline"] for each in ("final size", "peak time"))
        t = next(iter(self.runs.values())).t
        peaked = series.rises_and_falls(peaks["baseline"], final, time, t[0], t[-1])
        largest = changes.groupby("state", sort=False).max().to_dict()
        return series.most_changed(largest, peaked[peaked].index.get_level_values("state"))

    def _rows(self, question: str) -> pd.DataFrame:
        table = self.table[self.table["state"].isin(self._whole)]
        return table[table["question"] == question].set_index(["scenario", "state"])

    def _means(self, rows: pd.DataFrame) -> dict[str, float]:
        """Of the main state in every scenario, the first included."""
        own = rows.xs(self._main, level="state")
        return {next(iter(self.runs)): own["baseline"].iloc[0], **own["value"].to_dict()}

    def _headline(self) -> str:
        peaks, times, finals = map(self._rows, ("peak size", "peak time", "final size"))
        (first, *others), main = self.runs, self._main
        # What counts up, as cases or R do, ends near its highest.
        counters = finals[(finals["baseline"] > 0.95 * peaks["baseline"]) & (finals["mean"] != 0)]
        start = self._models[first].initial
        risen = counters["baseline"] > [np.sum(start.get(name, 0)) for _, name in counters.index]
        counters = counters[risen]
        counter = counters["mean"].abs().idxmax()[1] if len(counters) else main
        left, highest = self._means(finals), self._means(peaks)
        rising = [name for name in left if series.ends_highest(highest[name], left[name])]
        seen = main not in self._unseen and len(self.runs[first].t) >= FEWEST_TIMES

        def change(rows: pd.DataFrame, name: str, state: str) -> str:
            row = rows.loc[(name, state)]
            return "+" * bool(row["mean"] > 0) + with_error(row["mean"], row["mean_se"])

        def effect(name: str) -> str:
            final = f"the final {counter} by {change(finals, name, counter)}"
            if not seen or first in rising or name in rising:
                return f"{name} changes {final}"
            return (
                f"{name} changes the peak of {main} by {change(peaks, name, main)}, its time by "
                f"{change(times, name, main)}{series.time_unit_of(self.settings)}, and {final}"
            )

        text = f"Compared with {first}, {'; '.join(map(effect, others[:4]))}."
        if not seen:
            return f"{text} The saved times may miss the peak of {main}."
        again = [
            name for name, run in self.runs.items() if series.is_rising(*run._mean_curve(main))
        ]
        high = [name for name in left if left[name] > _OVER * highest[name]]
        for state, names in ("at its highest", rising), ("rising", again), ("high", high):
            if names:
                return (
                    f"{text} At the end, {main} is still {state} in {listing(names)}, so a longer "
                    "run may give other differences."
                )
        return text

    def _page(self) -> Page:
        first = next(iter(self.runs.values()))
        notes = [f"All have the same noise: {series.run_headline(self.settings)}"]
        notes[0] += f" {step_error_sentence(first.diagnostics)}"
        said = {name: run.diagnostics["notes"] for name, run in self.runs.items()}
        for note in dict.fromkeys(note for each in said.values() for note in each):
            where = [name for name, own in said.items() if note in own]
            notes.append(note if len(where) == len(said) else f"In {listing(where)}: {note}")
        meaning = (
            f"A difference is a path in a scenario, minus the same path in {next(iter(self.runs))} "
            "(the baseline). A final size is the value at the end, and peaks are taken at the "
            "saved times. Rows with no difference are not shown."
        )
        notes += filter(None, [self._doubt])
        if self._unshared:
            notes.append(
                f"Left out, since not every scenario has them: {listing(self._unshared, 12)}."
            )
        shown = [
            "scenario",
            "state",
            "question",
            "baseline",
            "value",
            "mean",
            "mean_se",
            "q05",
            "q95",
        ]
        shown += ["left_out"] * bool(self.table["left_out"].any())
        rows = self.table[self.table["state"].isin(self._whole)]
        rows = rows[(rows["mean"] != 0) | (rows["sd"] > 0)]
        table = pd.concat(
            [rows[:0], *(each for _, each in rows.groupby(["scenario", "state"], sort=False))]
        )[shown]
        table = readable(table).rename(columns={"value": "in scenario", "mean": "difference"})
        drawn = sorted(self._whole, key=lambda name: name != self._main)
        options = series.repeating(self.settings, "save_at")
        subject = f"{{{', '.join(f'{name!r}: ...' for name in self.runs)}}}"
        unsure = any(series.tone(run.diagnostics) == "unsure" for run in self.runs.values())
        return Page(
            f"Scenarios: {listing(self.runs)}",
            self._headline(),
            [
                series.figure_section(drawn, self.plot),
                Section("Differences", [meaning], table=table, brief=True),
                Section("How they were run", notes, brief=True),
                *(
                    replace(
                        model_section(model, self.settings["solver"]),
                        title=f"The model of {name}",
                        folded=True,
                    )
                    for name, model in self._models.items()
                ),
                self._reproduction("scenarios", None, options, subject=subject),
            ],
            "unsure" if unsure or self._doubt else "plain",
        )

    def _data(self) -> dict[str, Any]:
        runs = {
            name: {"settings": run.settings, "diagnostics": run.diagnostics}
            for name, run in self.runs.items()
        }
        return {"seed": self.seed, "runs": runs, "table": self.table}
