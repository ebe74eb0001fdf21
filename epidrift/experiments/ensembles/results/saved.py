"""The questions of an ensemble whose paths were kept: those are followed again, if they can be."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError, warn, whole_number
from epidrift.experiments.ensembles.following.replay import Replay
from epidrift.experiments.ensembles.following.step_errors import (
    FEWEST_DEAR_PATHS,
    Criterion,
    Read,
    StepErrors,
    reading,
)
from epidrift.experiments.ensembles.results.between import (
    between_saved_times,
    blind_spot,
    saved_times_miss_it,
)
from epidrift.experiments.ensembles.results.questions import Query, Questions
from epidrift.experiments.ensembles.run_settings import (
    calendar_of,
    start_time,
    units,
)
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.answers import Density, Distribution, Probability
from epidrift.experiments.ensembles.statistics.path_answers import (
    AVERAGE,
    FINAL,
    QUESTIONS,
    Asked,
    Barrier,
    Series,
    answer_at_times,
)
from epidrift.experiments.ensembles.statistics.series import Selection
from epidrift.experiments.statistics import describe_rows
from epidrift.models.calendar import START
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note
from epidrift.progress import announced

_CHEAP_WORK = 1e7  # of a `Replay`: it takes about as long as laying out a page
_CHEAP_CHECK = 1e8  # Up to this, peaks are checked even if that takes over half of the run's work.
_PRINTED_SHARE = 1 / 5  # of the paths: following one costs about three times what keeping it did
_MOST_BINS = 2000  # on each axis
_SAME_SAVED_TIME = 1e-9  # relative, so that a time which is typed to ten digits is found


class SavedPaths(Questions):
    """The part of an `Ensemble` that answers questions. Its attributes are described there."""

    t: Array
    states: tuple[str, ...]
    values: Array
    outputs: dict[str, Array]
    diagnostics: dict[str, Any]
    settings: dict[str, Any]

    @property
    def _labels(self) -> list[str]:
        return [*self.states, *self.outputs]

    @property
    def _lost(self) -> Array:
        """Whether each path has overflowed."""
        return np.isnan(self.values[:, -1, 0])

    @property
    def _holds_increases(self) -> bool:
        """Whether the values are increases over periods, between which there is nothing to miss."""
        return "increase" in self.settings

    def _series(self, place: int) -> Array:
        """(paths, times) for one of the `_labels`."""
        if place < len(self.states):
            return self.values[:, :, place]
        return self.outputs[self._labels[place]]

    def _total(self, state: Selection) -> Array:
        """(paths, times) for the sum of a selection."""
        first, *others = series.components(self._labels, state)
        return sum(map(self._series, others), self._series(first))

    def time_average(self, state: Selection, *, start: Any = START) -> Distribution:
        """The distribution of each path's average, from `start` to the end of the run.

        Use it for an endemic level, with `start` past the first outbreak.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-vital"], t_end=30, paths=200, seed=1)
            >>> print(f"{run.time_average('I', start=10).mean:.2f}")
            0.16
        """
        begun = self.t[0] if self._holds_increases else start_time(self.settings)
        start = begun if start is START else calendar_of(self.settings).time("start", start)
        is_followed = self._replay and not self._holds_increases
        end = self.settings["t_end"] if is_followed else self.t[-1]
        has_span = start < end and (is_followed or len(self.t) > 1)
        if not (start <= end if self._holds_increases else has_span):
            raise EpidriftError(
                f"start={start!r} leaves no time to average over, since the paths are known up to "
                f"t = {end:.10g}. Start earlier, or save more times."
            )
        return self._answer(state, "time average", since=start)

    def extinction_probability(self, state: Selection, *, below: float = 0.0) -> Probability:
        """That the state falls to a level. Under proportional noise, choose one above 0.

        Use it for the chance of fade-out by the end of the run.

        Example:
            >>> recovery = ("I", None, lambda t, x, p: x.I)
            >>> decay = ed.Model.from_transitions([recovery], initial={"I": 1})
            >>> run = ed.simulate(decay, solver="jumps:exact", t_end=1, paths=4000, seed=1)
            >>> print(f"{run.extinction_probability('I').estimate:.1f}")  # 1 - exp(-1)
            0.6
        """
        return self._extinction(state, below)

    def density(self, *states: str, at: float | None = None, bins: int | None = None) -> Density:
        """The density of one state, or the joint density of two, by default at the last time.

        Use it to see a distribution's shape, such as minor outbreaks beside major ones.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
            >>> run.density("R").plot().figure.savefig("final_sizes.png")
        """
        if len(states) not in (1, 2):
            raise EpidriftError(
                f"density takes one state or two, as in ('S', 'I'), not {states!r}."
            )
        index = -1 if at is None else self._time_index(at)
        samples = np.column_stack([self._total(state)[:, index] for state in states])
        bins = None if bins is None else whole_number("bins", bins, most=_MOST_BINS)
        _, unit = units(self.settings, self.states, states)
        return Density.of(states, float(self.t[index]), samples, bins, unit)

    def _time_index(self, at: float) -> int:
        """The place of a time, or of a date, among the saved times."""
        at = calendar_of(self.settings).time("at", at)
        index = int(np.abs(self.t - at).argmin())
        if abs(self.t[index] - at) > _SAME_SAVED_TIME * np.abs(self.t).max():
            raise EpidriftError(
                f"at={at:g} is not a saved time, and the nearest is {self.t[index]:.10g}. "
                f"Use that, or simulate with save_at=[{at:.12g}]."
            )
        return index

    @announced("following the paths again")
    def _answer(
        self,
        state: Selection,
        question: str | Barrier,
        judged: Sequence[str] = (),
        since: float = -math.inf,
    ) -> Distribution:
        if not (replay := self._replay):
            found, doubts = self._at_saved_times(state, question, since)
            if doubts:
                warn(*doubts)
            return found
        (places,) = series.places_of(self._labels, [state])
        is_exact = replay.is_exact_for(places)
        if self._is_saved(question):  # The answer then stays as the saved values are.
            of_saved = self._of_saved(question, since)
            values = of_saved(self._total(state).T)
            read: Read = functools.partial(_of_saved_values, of_saved, places)
            replay, is_exact = replace(replay, may_refine=False), replay.is_adaptive
        else:
            read = reading(places, question, since)
            (values,) = read(replay, range(replay.paths))
        first = self._described(self._title(state, question), values)
        return self._settled(Query(places, question, read, judged, is_exact), replay, first)

    def _title(self, state: Selection, question: str | Barrier) -> str:
        is_early = question == QUESTIONS[FINAL] and self.t[-1] != self.settings["t_end"]
        title = f"{series.title(state)}, {question}"
        return f"{title} at t = {self.t[-1]:.10g}" if is_early else title

    def _is_saved(self, question: str | Barrier) -> bool:
        """Whether nothing between the saved times bears on a question."""
        return question == QUESTIONS[FINAL] or self._holds_increases

    def _of_saved(
        self, question: str | Barrier, since: float = -math.inf
    ) -> Callable[[Array], Array]:
        """The function from a series' saved values, as (times, paths), to each path's answer."""
        if self._holds_increases and question == QUESTIONS[AVERAGE]:  # Each is a whole period's.
            return lambda y: np.asarray(y[self.t >= since].mean(axis=0))
        return functools.partial(answer_at_times, self.t, question=question, since=since)

    def _at_saved_times(
        self, state: Selection, question: str | Barrier, since: float = -math.inf
    ) -> tuple[Distribution, list[Note]]:
        """The answer of paths that cannot be solved again, and any doubt."""
        y = self._total(state).T
        found, _ = self._described(self._title(state, question), self._of_saved(question, since)(y))
        if self._is_saved(question):
            return found, []
        has_output = max(series.components(self._labels, state)) >= len(self.states)
        if reason := blind_spot(self.t, has_output, self.settings, self.diagnostics, since):
            return found, [saved_times_miss_it(found.question, f"any amount, since {reason}")]
        return between_saved_times(self.t, y[:, ~self._lost], self.settings, found, question, since)

    def _answers(self, names: Sequence[Selection], replay: Replay | None = None) -> Array:
        """All `QUESTIONS` at the run's own step, as (questions × names, paths).

        Another `replay` may have fewer paths. The rest then have just their final sizes.
        """
        count, replay = len(names), None if self._holds_increases else replay or self._replay
        answers = np.full((len(QUESTIONS), count, len(self.values)), np.nan)
        if replay:
            followed = range(replay.paths)
            found = replay.answers(Asked(series.places_of(self._labels, names)), followed)
            answers[..., : len(followed)] = found.reshape(len(QUESTIONS), count, -1)
        for number, name in enumerate(names):
            y = self._total(name).T
            for row in [FINAL] if replay else range(len(QUESTIONS)):
                answers[row, number] = self._of_saved(QUESTIONS[row])(y)
        return np.where(self._lost, np.nan, answers.reshape(-1, len(self.values)))

    def _for_a_page(self, names: Sequence[Selection]) -> dict[str, Array]:
        """The statistics of `_answers` for less than the run's cost, and which are in doubt."""
        replay = None if self._holds_increases else self._replay
        if replay and replay.is_adaptive and not replay.is_random:
            replay = replay.pair()[1]  # More looks at one path cost little.
        elif replay and replay.work(replay.paths) > _CHEAP_WORK:
            replay = replace(replay, paths=math.ceil(replay.paths * _PRINTED_SHARE))
        answers = self._answers(names, replay)
        columns = describe_rows(answers) | {"is_doubtful": np.zeros(len(answers), bool)}
        if replay:
            columns["left_out"][: FINAL * len(names)] -= len(self.values) - replay.paths
            is_doubtful = self._peaks_in_doubt(names, replay, answers)
        else:
            is_doubtful = [bool(self._at_saved_times(name, "peak size")[1]) for name in names]
        columns["is_doubtful"][: len(names)] = is_doubtful
        return columns

    def _peaks_in_doubt(self, names: Sequence[Selection], replay: Replay, answers: Array) -> Any:
        """Whether a few paths show each peak's size to be off, if they are cheap enough to try."""
        paths, error = len(self.values), self.settings.get("error")
        few = range(min(FEWEST_DEAR_PATHS, math.ceil(paths * _PRINTED_SHARE)))
        asked, (coarse, fine) = Asked(series.places_of(self._labels, names)), replay.pair()
        is_affordable = fine.work(len(few)) <= max(replay.work(paths) / 2, _CHEAP_CHECK)
        if not (error and is_affordable) or replay.is_adaptive:
            return False
        own = answers[:, : len(few)] if replay.pairs_own_paths else coarse.answers(asked, few)
        pair = (each[: len(names)] for each in (own, fine.answers(asked, few)))
        return StepErrors.of(Criterion(error, ["mean"], paths), *pair).is_off[0]

    def _mean_curve(self, state: Selection) -> tuple[Array, Array]:
        """The saved times, and the mean at each over the paths that stay finite."""
        finite = ~self._lost
        return self.t, self._total(state).sum(axis=0, where=finite[:, None]) / max(finite.sum(), 1)


def _of_saved_values(
    answer: Callable[[Array], Array], places: Series, replay: Replay, paths: range
) -> Array:
    """With its first two arguments, a `Read` of an answer that rests on the saved values alone."""
    return replay.saved(lambda values: answer(values[:, list(places)].sum(axis=1))[None], paths)
