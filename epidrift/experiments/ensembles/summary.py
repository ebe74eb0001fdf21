"""The result of `summarize`."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.ensembles import series
from epidrift.experiments.ensembles.answers import Distribution, Level, Probability
from epidrift.experiments.ensembles.doubts import step_error_sentence
from epidrift.experiments.ensembles.paths import quiet_solution
from epidrift.experiments.ensembles.questions import QUESTIONS, Questions
from epidrift.experiments.result import Result, model_section
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model
from epidrift.reports.page import Page, Section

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
        return self._answer(state, "time average")

    def extinction_probability(self, state: str, *, below: float | None = None) -> Probability:
        """That the state fell to the level that `summarize` was given in `below`."""
        level = (self.settings["below"] or {}).get(state, 0.0) if below is None else below
        return self._extinction(state, level)

    def discrepancy(self) -> pd.DataFrame:
        """As for an ensemble. It is taken at every step, or at 10,000 evenly spaced ones."""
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
        from epidrift.reports import ensembles

        arrays = series.arrays_in(self.states).values()
        some = [i for each in arrays for i in each[:: (len(each) - 1) // series.MOST_SHOWN + 1]]
        places = series.components(self._labels, states) if states else some
        shown = [self._labels[i] for i in places]
        quiet = dict(zip(self._labels, quiet_solution(self._model, self.t).T, strict=True))
        look = ensembles.Look(
            self._labels, *series.units(self.settings, self.states, shown), label, color
        )
        ax = ensembles.fan(ax, self.table, quiet, shown, look)
        if not states and len(some) < len(self.states):
            ax.set_title(
                f"{len(some)} of {len(self.states):,} components", loc="left", fontsize="small"
            )
        return ax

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

    def _spacing(self, time: float) -> tuple[float, str]:
        return self.settings["dt"], "dt"

    def _page(self) -> Page:
        shown = ["state", "question", "mean", "mean_se", "sd", "q05", "median", "q95", "censored"]
        whole = self.questions[
            self.questions["state"].isin(
                [*self._model.initial, *self._model.sde.outputs.layout.names]
            )
        ]
        error = max(self.table["rank_error"].max(), self.questions["rank_error"].max())
        remarks = [
            "A final size is the state's value at the end. Quantiles are right to "
            f"{100 * error:.2g} percentile points. {step_error_sentence(self.diagnostics)}",
            *(
                f"{self._answer(*asked).probability}."
                for asked in self._answers.index
                if asked[1] not in QUESTIONS
            ),
        ]
        outputs = self._model.sde.outputs.layout.names
        figures = [
            functools.partial(self.plot, name) for name in (None, *outputs[: series.MOST_FIGURES])
        ]
        options = series.repeating(self.settings, "save_at", "below", "above")
        return Page(
            f"Summary of {self._model.name}",
            series.run_headline(self.settings),
            [
                Section("Paths", self.diagnostics["notes"], figures=figures, brief=True),
                Section("Questions", remarks, table=whole[shown], brief=True),
                Section("Discrepancy from the ODE", table=self._discrepancy),
                model_section(self._model),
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
