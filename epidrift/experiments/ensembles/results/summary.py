"""The result of `summarize`."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.diagnostics import Diagnostics
from epidrift.experiments.ensembles.following.outputs import ode_with_outputs
from epidrift.experiments.ensembles.following.replay import Replay
from epidrift.experiments.ensembles.following.step_errors import reading
from epidrift.experiments.ensembles.results import headlines
from epidrift.experiments.ensembles.results.outcomes import Outcomes
from epidrift.experiments.ensembles.results.questions import Described, Query, Questions
from epidrift.experiments.ensembles.results.tables import (
    by_time_and_state,
    step_error_cells,
    with_step_errors,
)
from epidrift.experiments.ensembles.run_settings import (
    Settings,
    model_code,
    repeating_options,
    units,
)
from epidrift.experiments.ensembles.running.tables import TableErrors
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.answers import Distribution, Probability
from epidrift.experiments.ensembles.statistics.path_answers import QUESTIONS, Barrier
from epidrift.experiments.result import Result, model_section
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.progress import announced
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import readable
from epidrift.spelling import argument

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Summary(Questions, Result):
    """The statistics from `summarize`. It answers an ensemble's questions by the same methods.

    A first passage is known for the levels that `summarize` was given.

    Attributes:
        questions: The peak, time average, final size and passages of each state.
    """

    def __init__(
        self,
        model: Model,
        t: Array,
        questions: Sequence[tuple[str, str]],
        columns: Mapping[str, Array],
        discrepancy: pd.DataFrame,
        diagnostics: Diagnostics,
        settings: Settings,
        quantiles: Sequence[float],
        step_errors: TableErrors,
        replay: Replay,
    ) -> None:
        """`columns` have a row for each time and label, and then one for each of `questions`."""
        self.t, self.states, self.seed = t, model.states, settings["seed"]
        self.diagnostics, self.settings = diagnostics.as_dict(), settings
        self._notes = diagnostics.notes
        self._model, self._discrepancy = model, discrepancy
        self._quantiles, self._again = quantiles, replay

        split = len(t) * len(self._labels)
        by_time = {name: column[:split] for name, column in columns.items()}
        by_question = {name: column[split:] for name, column in columns.items()}
        self._table = by_time_and_state(t, self._labels, by_time, settings, self.diagnostics)
        index = pd.MultiIndex.from_tuples(questions, names=["state", "question"])
        self._answers = pd.DataFrame(by_question, index)
        # The sketch counts every NaN as left out, be it an overflow or a level not reached.
        overflowed = self.diagnostics["overflowed"]
        censored = self._answers["left_out"] - overflowed
        errors = step_errors.columns(0, by_question["sd"])
        self.questions = self._answers.assign(
            censored=censored, left_out=overflowed, **errors
        ).reset_index()

    @property
    def _labels(self) -> list[str]:
        return [*self._model.states, *self._model.outputs]

    @property
    def _replay(self) -> Replay:
        return self._again

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """As `Ensemble.summary()`. `rank_error` bounds the error of each quantile's level."""
        return with_step_errors(self._table, self._replay, self.settings, self._quantiles)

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
        return self._fan(states or self.states, thinned=not states, ax=ax, label=label, color=color)

    def _fan(
        self, chosen: series.Selection, thinned: bool = True, ax: "Axes | None" = None, **style: Any
    ) -> "Axes":
        """The mean and range of some series. If `thinned`, of evenly spaced parts of each array."""
        from epidrift.reports.figures import ensembles

        labels = [self._labels[place] for place in series.components(self._labels, chosen)]
        shown = labels
        if thinned:
            shown = [
                labels[place]
                for places in series.arrays_in(labels).values()
                for place in places[:: math.ceil(len(places) / series.MOST_SHOWN)]
            ]
        look = ensembles.Look(self._labels, *units(self.settings, self.states, shown), **style)
        ax = ensembles.fan(ax, self._table, self._ode, shown, look)
        if len(shown) < len(labels):
            title = f"{len(shown)} of {len(labels):,} components"
            ax.set_title(title, loc="left", fontsize="small")
        return ax

    @functools.cached_property
    def _ode(self) -> dict[str, Array]:
        return dict(zip(self._labels, ode_with_outputs(self._model, self.t).T, strict=True))

    @announced("checking the answer")
    def _answer(
        self, state: series.Selection, question: str | Barrier, judged: Sequence[str] = ()
    ) -> Distribution:
        first = self._stored(state, str(question))
        (places,) = series.places_of(self._labels, [state])
        read = reading(places, question)
        query = Query(places, question, read, judged, self._replay.is_exact_for(places))
        return replace(self._settled(query, self._replay, first), values=None)

    def _stored(self, state: series.Selection, question: str) -> Described:
        """An answer and its row. Only single names, and the levels that were followed, have one."""
        known = self._answers.index.unique("state")
        if not isinstance(state, str) or state not in known:
            raise unknown("state", state, known)
        if (state, question) not in self._answers.index:
            raise EpidriftError(
                f"The {question} of {state} was not followed. Give summarize that level, as in "
                f"{argument('below', {state: 1})} or {argument('above', {state: 100})}."
            )
        row = dict(self._answers.loc[(state, question)])
        return Distribution.from_row(
            f"{state}, {question}", row, self.diagnostics["overflowed"]
        ), row

    def _mean_curve(self, state: str) -> tuple[Array, Array]:
        means = self._table["mean"].to_numpy().reshape(len(self.t), -1)
        return self.t, means[:, series.components(self._labels, state)].sum(axis=1)

    def _page(self) -> Page:
        """An ensemble's page, with the levels reached, the time averages and the discrepancy."""
        headings = {name: heading for heading, name in series.shown_names(self._labels).items()}
        answers = self.questions.assign(state=self.questions["state"].map(headings))
        outcomes = Outcomes(
            answers.dropna(subset="state"),
            self.settings["t_start"],
            self.settings["t_end"],
            self.settings,
            Diagnostics(self.diagnostics, self._notes),
            self._mean_curve,
        )
        peaks, final_sizes, *notes_and_method = outcomes.sections(
            "Peaks are followed through every step."
        )
        averages = outcomes.table("time average").rename(columns={"mean": "mean time average"})
        rank_error = max(self._table["rank_error"].max(), self.questions["rank_error"].max())
        accuracy = f"Percentiles are read from a histogram, to {100 * rank_error:.2g} of a point."
        discrepancy = Section(
            "Discrepancy from the model without noise",
            ["The discrepancy is the largest, over time, of the mean distance from the ODE."],
            table=readable(self._discrepancy),
            folded=True,
        )
        options = repeating_options(self.settings, "save_at", "below", "above")
        sections = [
            headlines.figure_section(self._labels, self._fan),
            peaks,
            final_sizes,
            *self._passage_sections(),
            Section("Averages over time", [accuracy], table=averages, brief=True),
            *notes_and_method,
            discrepancy,
            model_section(self._model, self.settings["solver"]),
            self._reproduction("summarize", self._model, options, None, model_code(self.settings)),
        ]
        title = f"Summary of {self._model.name}"
        return Page(title, outcomes.headline(), sections, headlines.tone(self.diagnostics))

    def _passage_sections(self) -> list[Section]:
        """A section on the levels that were followed, if any were."""
        passages = self.questions[~self.questions["question"].isin(QUESTIONS)]
        if passages.empty:
            return []
        asked = zip(passages["state"], passages["question"], strict=True)
        chances = [f"{self._stored(state, question)[0].probability}." for state, question in asked]
        shown = ["state", "question", "mean", "mean_se", "q05", "median", "q95", "censored"]
        if passages["censored"].any():
            chances.append("Where paths are censored, the times are lower bounds.")
        table = readable(passages[shown].assign(step_error=step_error_cells(passages)))
        return [Section("Levels reached", chances, table=table, brief=True)]

    def _data(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "settings": self.settings,
            "diagnostics": self.diagnostics,
            "table": self.table,
            "questions": self.questions,
            "discrepancy": self._discrepancy,
        }
