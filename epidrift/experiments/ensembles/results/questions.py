"""The questions that every ensemble answers, whether its paths were kept or not."""

import abc
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.errors import warn
from epidrift.experiments.accuracy.refinement import refine
from epidrift.experiments.ensembles.following.replay import PARTS, Replay
from epidrift.experiments.ensembles.following.step_errors import (
    LEAST_AVERAGE,
    MOST_HALVINGS,
    MOST_WORK,
    Criterion,
    Read,
    measured,
    reading,
)
from epidrift.experiments.ensembles.run_settings import Settings, start_time
from epidrift.experiments.ensembles.statistics.answers import Distribution, Probability
from epidrift.experiments.ensembles.statistics.path_answers import (
    AVERAGE,
    PEAK,
    PEAK_TIME,
    QUESTIONS,
    Asked,
    Barrier,
    Series,
    is_a_time,
)
from epidrift.experiments.ensembles.statistics.series import Selection, arrays_in, places_of
from epidrift.experiments.settings import DEFAULT_ERROR, moves_individuals
from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument, either

_ROUNDING = 1e-9  # of a peak: what comes so near it differs only by a solver's noise

Described = tuple[Distribution, Mapping[str, Any]]
"""An answer, and its row of `describe_rows`."""


class Query(NamedTuple):
    """A question, and how to `read` its answer from a replay.

    Attributes:
        judged: The statistics whose step errors matter, if not all do.
        is_exact: Whether no step enters the answer.
    """

    series: Series
    question: str | Barrier
    read: Read
    judged: Sequence[str]
    is_exact: bool


class Questions(abc.ABC):
    """The methods that an `Ensemble` and a `Summary` share."""

    settings: Settings
    diagnostics: Mapping[str, Any]

    @property
    @abc.abstractmethod
    def _labels(self) -> list[str]:
        """The states, and then the outputs."""

    @property
    @abc.abstractmethod
    def _replay(self) -> Replay | None:
        """What solves these very paths again, if anything does."""

    @abc.abstractmethod
    def _answer(
        self, state: Selection, question: str | Barrier, judged: Sequence[str] = ()
    ) -> Distribution:
        """The distribution of one of `QUESTIONS`, or of the time at which a level is reached.

        It warns of a step error in the `judged` statistics, which are by default all.
        """

    @property
    def _lost(self) -> Array:
        """Whether each path has overflowed, where that is known."""
        return np.array(False)

    def _described(self, title: str, values: Array) -> Described:
        values = np.where(self._lost, np.nan, values)
        row = {name: column[0] for name, column in describe_rows(values[None]).items()}
        return Distribution.from_row(title, row, self.diagnostics["overflowed"], values), row

    def _settled(self, query: Query, replay: Replay, first: Described) -> Distribution:
        """The answer with its own step errors, at the first step at which those leave no doubt.

        `first` is the answer at the run's step. Any doubt that is left is warned of.
        """
        if not (error := self.settings.get("error", DEFAULT_ERROR)):
            return first[0]
        origin = start_time(self.settings) if is_a_time(query.question) else 0.0
        criterion = Criterion.of_all(error, replay.paths, origin=origin)
        names = query.judged or criterion.statistics
        if query.is_exact:
            return replace(first[0], step_errors=dict.fromkeys(names, (0.0, 0.0)))
        if query.question == QUESTIONS[AVERAGE] and not replay.view:
            peak = replay.answers(Asked((query.series,)), range(1))[PEAK, 0]
            criterion = replace(criterion, floor=LEAST_AVERAGE * abs(peak))

        def levels(
            level: Replay, found: Distribution, row: Mapping[str, Any]
        ) -> Iterator[tuple[Distribution, list[Note]]]:
            for halvings in itertools.count(2, 2):
                known = None if found.values is None else found.values[None]
                errors = measured(
                    level, query.read, replace(criterion, statistics=names, run=row), known
                )
                shares = dict(
                    zip(names, map(tuple, errors.shares[:, :, 0].T.tolist()), strict=True)
                )
                yield replace(found, step_errors=shares), errors.doubts([found.question], level.dt)
                level = level.pair(PARTS)[1]
                is_affordable = level.work(level.paths) <= MOST_WORK and halvings <= MOST_HALVINGS
                if not (level.may_refine and level.pairs_own_paths and is_affordable):
                    return
                found, row = self._described(
                    found.question, query.read(level, range(level.paths))[0]
                )
                found = replace(found, dt=level.dt)

        found, doubts = refine(levels(replay, *first), lambda level: not level[1])
        if doubts:
            warn(*doubts)
        return found

    def _passage(
        self, state: Selection, level: Barrier, judged: Sequence[str] = ()
    ) -> Distribution:
        if level == Barrier(1, below=True) and moves_individuals(self.settings["solver"]):
            warn(one_left_counts_as_reached())
        found = self._answer(state, level, judged)
        if found.paths and level.below and level.value <= 0 and self._is_never_zero(state):
            warn(zeros_not_counted(found.question, found.paths))
            return found._without_values()
        return found

    def _is_never_zero(self, state: Selection) -> bool:
        """Whether a state, or some term of a sum, is proved to stay above zero."""
        names = {state} if isinstance(state, str) else set(state)
        positive = () if "increase" in self.settings else self.diagnostics.get("never_zero", ())
        return not names.isdisjoint([*positive, *arrays_in(positive)])

    def _extinction(self, state: Selection, below: float) -> Probability:
        passage = self._passage(state, Barrier.of(below=below), ["probability"])
        if passage.median == start_time(self.settings):
            warn(extinct_from_the_start(passage.question))
        return passage.probability

    def peak_size(self, state: Selection) -> Distribution:
        """The distribution of each path's largest value.

        Use it for the greatest load, as on hospitals. Its mean is above the peak of the mean curve,
        since paths peak at different times.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> bool(run.peak_size("I").mean > run["I"].mean(axis=0).max())
            True
        """
        return self._answer(state, "peak size")

    def peak_time(self, state: Selection) -> Distribution:
        """The distribution of the time at which each path peaks.

        Use it to say when the peak comes, and how sure that is.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> peak = run.peak_time("I")
            >>> peak.q05 < peak.median < peak.q95
            True
        """
        found = self._answer(state, "peak time")
        if (replay := self._replay) and not replay.view:
            (places,) = places_of(self._labels, [state])
            peak, time = replay.answers(Asked((places,)), range(1))[[PEAK, PEAK_TIME], 0]
            nearly = Barrier(peak - _ROUNDING * abs(peak), below=False)
            (nearly_there,) = reading(places, nearly)(replay, range(1))[0]
            if time - nearly_there > 2 * replay.dt:
                warn(series_levels_off(found.question))
        return found

    def final_size(self, state: Selection) -> Distribution:
        """The value at the last time. For R in an SIR model, it is the size of the outbreak.

        Use it on R, or on a counter of cases, after a run that is long enough.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> round(run.final_size(["S", "I", "R"]).mean)
            1000
        """
        return self._answer(state, "final size")

    def first_passage(
        self, state: Selection, *, below: float | None = None, above: float | None = None
    ) -> Distribution:
        """When a level is first reached. Paths that never reach it are counted as censored.

        Use it for when a capacity is exceeded, and `.probability` for whether it is.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.first_passage("I", above=2000).probability.estimate
            0.0
        """
        return self._passage(state, Barrier.of(below, above))


@note
def series_levels_off(question: str) -> Wording:
    return (
        f"{question}: the series levels off, and only rounding decides where it is highest.",
        "Ask for its first passage of a level instead.",
    )


@note
def zeros_not_counted(question: str, paths: int) -> Wording:
    return (
        f"{question}: the model cannot reach zero. Only steps took {paths:,} paths there, and they "
        "are not counted.",
        f"For fade-out, use {either('model.in_logs()', '--logs')} and a level above zero.",
    )


@note
def one_left_counts_as_reached() -> Wording:
    level = argument("below", 1)
    return f"Touching a level counts, so {level} is reached with one left.", "For none, use 0."


@note
def extinct_from_the_start(question: str) -> Wording:
    return (
        f"{question}: paths start at or below that level, which counts as dying out.",
        "If the infection is seeded later, look at final_size instead.",
    )
