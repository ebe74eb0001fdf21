"""The result of `summarize`."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.ensembles.results.outcomes import Outcomes
from epidrift.experiments.ensembles.running.paths import quiet_solution
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.answers import Distribution, Level, Probability
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS, Questions
from epidrift.experiments.result import Result, model_section
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Summary(Questions, Result):
    """From `summarize`. It answers an ensemble's questions, with the same methods.

    A first passage is known for the levels that `summarize` was given.

    Attributes:
        table: As `Ensemble.summary()`. `rank_error` bounds the error of each quantile's level.
        questions: The peak, time average, final size and passages of each state.
    """

    def __init__(
        self,
        model: Model,
        t: Array,
        asked: Sequence[tuple[str, str]],
        columns: Mapping[str, Array],
        discrepancy: pd.DataFrame,
        diagnostics: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> None:
        self.t, self.states, self.seed = t, model.states, settings["seed"]
        self.diagnostics, self.settings = diagnostics, settings
        self._model, self._discrepancy = model, discrepancy
        self._labels = [*model.states, *model.outputs]
        split = len(t) * len(self._labels)
        self.table = series.by_time_and_state(
            series.time_columns(t, settings),
            self._labels,
            {k: v[:split] for k, v in columns.items()},
            diagnostics,
        )
        index = pd.MultiIndex.from_tuples(asked, names=["state", "question"])
        self._answers = pd.DataFrame({k: v[split:] for k, v in columns.items()}, index)
        lost = diagnostics["overflowed"]
        self.questions = self._answers.assign(
            censored=self._answers["left_out"] - lost, left_out=lost
        ).reset_index()

    def time_average(self, state: str) -> Distribution:
        """The distribution of each path's average over the whole run.

        Use it for an endemic level, from a run that is long beside its first outbreak.

        Example:
            >>> many = ed.summarize(ed.catalog["sir-vital"], paths=200, seed=1)
            >>> 0 < many.time_average("I").mean < 1
            True
        """
        return self._answer(state, "time average")

    def extinction_probability(self, state: str, *, below: float | None = None) -> Probability:
        """That the state fell to the level that `summarize` was given in `below`.

        Use it for a chance of fade-out too small to estimate from stored paths.

        Example:
            >>> many = ed.summarize(ed.catalog["sir-vital"], paths=200, seed=1, below={"I": 1e-6})
            >>> many.extinction_probability("I").estimate
            0.0
        """
        level = (self.settings["below"] or {}).get(state, 0.0) if below is None else below
        return self._extinction(state, level)

    def discrepancy(self) -> pd.DataFrame:
        """As for an ensemble. It is taken at every step, or at 10,000 evenly spaced ones.

        Use it to learn how much the noise matters.

        Example:
            >>> many = ed.summarize(ed.catalog["sir-vital"], paths=200, seed=1)
            >>> list(many.discrepancy().index)
            ['S', 'I', 'R']
        """
        return self._discrepancy

    def plot(
        self,
        states: series.Selection | None = None,
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
        color: Any = None,
    ) -> "Axes":
        """As for an ensemble. By default a long array is shown by some of its components."""
        places = series.components(self._labels, states or self.states)
        return self._fan(places, thinned=not states, ax=ax, label=label, color=color)

    def _fan(
        self, places: Sequence[int], thinned: bool, ax: "Axes | None" = None, **style: Any
    ) -> "Axes":
        from epidrift.reports.figures import ensembles

        shown = labels = [self._labels[i] for i in places]
        if thinned:
            arrays = series.arrays_in(labels).values()
            shown = [
                labels[i] for each in arrays for i in each[:: -(-len(each) // series.MOST_SHOWN)]
            ]
        units = series.units(self.settings, self.states, shown)
        look = ensembles.Look(self._labels, *units, **style)
        ax = ensembles.fan(ax, self.table, self._quiet, shown, look)
        if len(shown) < len(labels):
            ax.set_title(
                f"{len(shown)} of {len(labels):,} components", loc="left", fontsize="small"
            )
        return ax

    @functools.cached_property
    def _quiet(self) -> dict[str, Array]:
        return dict(zip(self._labels, quiet_solution(self._model, self.t).T, strict=True))

    def _answer(self, state: series.Selection, question: str | Level) -> Distribution:
        question, known = str(question), self._answers.index.unique("state")
        if not isinstance(state, str) or state not in known:
            raise unknown("state", state, known)
        if (state, question) not in self._answers.index:
            raise EpidriftError(
                f"The {question} of {state} was not followed. Give summarize that level, as in "
                f"below={{{state!r}: 1}} or above={{{state!r}: 100}}."
            )
        row = self._answers.loc[(state, question)]
        return Distribution.from_row(f"{state}, {question}", row, self.diagnostics)

    def _mean_curve(self, state: str) -> tuple[Array, Array]:
        means = self.table["mean"].to_numpy().reshape(len(self.t), -1)
        return self.t, means[:, series.components(self._labels, state)].sum(axis=1)

    def _spacing(self, time: float) -> tuple[float, str]:
        return self.settings["dt"], "dt"

    def _page(self) -> Page:
        names = {name: heading for heading, name in series.shown_names(self._labels).items()}
        passages = self.questions[~self.questions["question"].isin(QUESTIONS)]
        rows = self.questions.assign(state=self.questions["state"].map(names)).dropna(
            subset="state"
        )
        times = self.settings["t_start"], self.settings["t_end"]
        outcomes = Outcomes(rows, times, self.settings, self.diagnostics, self._mean_curve)
        peaks, final, *rest = outcomes.sections("Peaks are taken at every step.")
        error = max(self.table["rank_error"].max(), self.questions["rank_error"].max())
        averages = outcomes.table("time average").rename(columns={"mean": "mean time average"})
        accuracy = f"Percentiles are read from a histogram, to {100 * error:.2g} of a point."
        chances = [
            f"{self._answer(*asked).probability}."
            for asked in passages[["state", "question"]].to_numpy()
        ]
        shown = ["state", "question", "mean", "mean_se", "q05", "median", "q95", "censored"]
        crossings = Section("Levels reached", chances, table=readable(passages[shown]), brief=True)
        distance = "The discrepancy is the largest, over time, of the mean distance from the ODE."
        options = series.repeating(self.settings, "save_at", "below", "above")
        return Page(
            f"Summary of {self._model.name}",
            outcomes.headline(),
            [
                series.figure_section(
                    self._labels,
                    lambda name: self._fan(series.components(self._labels, name), True),
                ),
                peaks,
                final,
                *[crossings] * bool(chances),
                Section("Averages over time", [accuracy], table=averages, brief=True),
                *rest,
                Section(
                    "Discrepancy from the model without noise",
                    [distance],
                    table=readable(self._discrepancy),
                    folded=True,
                ),
                model_section(self._model, self.settings["solver"]),
                self._reproduction("summarize", self._model, options),
            ],
            series.tone(self.diagnostics),
        )

    def _data(self) -> dict[str, Any]:
        tables = {
            "table": self.table,
            "questions": self.questions,
            "discrepancy": self._discrepancy,
        }
        return {
            "seed": self.seed,
            "settings": self.settings,
            "diagnostics": self.diagnostics,
            **tables,
        }
