"""Questions that are answered from saved paths, with a warning where the saved times miss much."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError, percent, warn, whole_number
from epidrift.experiments.ensembles.run_settings import (
    calendar_of,
    start_time,
    tolerated_error,
    units,
)
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.answers import Density, Distribution, Probability
from epidrift.experiments.ensembles.statistics.path_answers import QUESTIONS, Barrier, PathAnswers
from epidrift.experiments.ensembles.statistics.questions import Questions
from epidrift.experiments.ensembles.statistics.series import Selection
from epidrift.experiments.settings import DEFAULT_ERROR, moves_individuals
from epidrift.experiments.statistics import describe_rows, missed_peak
from epidrift.models.calendar import START
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument

_MOST_BINS = 2000  # on each axis
_SAME_SAVED_TIME = 1e-9  # relative, so that a time which is typed to ten digits is found
_PASSAGE_LENIENCE = 5  # As a rule of thumb, a passage may be late by this many times `error`.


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
        """The average from `start` on, along straight lines between the saved times.

        Use it for an endemic level, with `start` past the first outbreak.

        Example:
            >>> run = ed.simulate(ed.catalog["sir-vital"], t_end=30, paths=200, seed=1)
            >>> print(f"{run.time_average('I', start=10).mean:.2f}")
            0.16
        """
        begun = self.t[0] if self._holds_increases else start_time(self.settings)
        start = begun if start is START else calendar_of(self.settings).time("start", start)
        if start >= self.t[-1] or len(self.t) < 2:
            raise EpidriftError(f"start={start!r} leaves fewer than two saved times. Save more.")
        if self.t[0] - max(start, begun) > DEFAULT_ERROR * (self.t[-1] - self.t[0]):
            warn(average_begins_late(float(self.t[0])))
        return self._answer(state, "time average", start)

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

    def _spacing(self, time: float) -> tuple[float, str]:
        later = min(int(self.t.searchsorted(time)), len(self.t) - 1)
        gaps = np.diff(self.t, prepend=start_time(self.settings))
        return float(gaps[later]), "over" if self._holds_increases else "save_at"

    def _answer(
        self, state: Selection, question: str | Barrier, start: float = -math.inf
    ) -> Distribution:
        """The answer from `start` on, where the paths are read on a straight line."""
        answers = PathAnswers([(0, question)] if isinstance(question, Barrier) else [])
        t, total = self.t, self._total(state).T[:, None]
        if start > t[0]:
            after = int(t.searchsorted(start, "right"))
            weight = (start - t[after - 1]) / (t[after] - t[after - 1])
            at_start = (1 - weight) * total[[after - 1]] + weight * total[[after]]
            answers.add(np.array([start]), at_start)
            t, total = t[after:], total[after:]
        rows = answers.add(t, total).rows(self._lost)
        values = rows[-1 if isinstance(question, Barrier) else QUESTIONS.index(question)]
        for doubt in self._doubts(state, question, total[:, 0]):
            warn(doubt)
        row = {name: column[0] for name, column in describe_rows(values[None]).items()}
        title = f"{series.title(state)}, {question}"
        return Distribution.from_row(title, row, self.diagnostics, values)

    def _answers(self, names: Sequence[Selection]) -> tuple[Array, Array]:
        """All answers as (questions × names, paths), and for each name whether they may be off."""
        answers, doubtful = [], []
        for name in names:
            total = self._total(name).T
            answers.append(PathAnswers().add(self.t, total[:, None]).rows(self._lost))
            doubts = (self._doubts(name, each, total) for each in ("peak size", "time average"))
            doubtful.append(any(map(any, doubts)))
        return np.stack(answers, axis=1).reshape(-1, len(self.values)), np.array(doubtful)

    def _mean_curve(self, state: Selection) -> tuple[Array, Array]:
        """The saved times, and the mean at each over the paths that stay finite."""
        finite = ~self._lost
        return self.t, self._total(state).sum(axis=0, where=finite[:, None]) / max(finite.sum(), 1)

    def _doubts(self, state: Selection, question: str | Barrier, total: Array) -> Iterator[Note]:
        """Why the saved times may give a wrong answer. `total` is the series as (times, paths)."""
        if self._holds_increases:
            return
        total = total[:, ~self._lost] if self._lost.any() else total
        name, error = series.title(state), tolerated_error(self.settings)
        labels = [self._labels[place] for place in series.components(self._labels, state)]
        # A passage, and the time of a peak, depend on the extremes just as the size of a peak does.
        like = "time average" if question == "time average" else "peak size"
        misread = self.diagnostics.get("misread", {}).get(like, ())
        # The interval before each pulse is misread, and those must be a small share of all.
        pulses = max(self.diagnostics.get("pulses", {}).get(label, 0) for label in labels)
        individuals = moves_individuals(self.settings["solver"])

        if question != "final size" and set(labels).intersection(misread):
            yield output_not_resolved(str(question), name)
        elif question == like and pulses > 2 * error * (len(self.t) - 1):
            yield pulses_not_resolved(str(question), name)
        elif individuals and total.size and _misses_jumps(question, total, error):
            yield jumps_not_resolved(str(question), name)
        if question not in ("peak size", "peak time") or not total.size:
            return
        begun = start_time(self.settings)
        mean = np.nan_to_num(total.mean(axis=1, keepdims=True))
        miss, height = missed_peak(self.t, mean)[0], np.abs(mean).max()
        if self.t[0] - begun > DEFAULT_ERROR * (self.t[-1] - begun):
            yield peak_may_be_earlier(name, float(self.t[0]))
        elif miss > error * height:
            yield peak_not_resolved(name, float(miss / height))


def _misses_jumps(question: str | Barrier, counts: Array, error: float) -> bool:
    """Whether jumps between the saved times would change an answer from (times, paths).

    What every second time misses, beside all of them, stands for what all of them miss.
    """
    thinned = np.vstack([counts[:-1:2], counts[-1:]])
    if question == "peak size":
        return bool(thinned.max(axis=0).mean() < (1 - error) * counts.max(axis=0).mean())
    if not isinstance(question, Barrier):
        return False
    reached, reached_if_thinned = question.reached(counts), question.reached(thinned)
    still_seen = reached_if_thinned.any(axis=0)
    missed_share = (reached.any(axis=0) & ~still_seen).mean()
    first = reached.argmax(axis=0)[still_seen]
    # Thinning alone delays a passage by up to one saved time.
    delay = 2 * reached_if_thinned.argmax(axis=0)[still_seen] - first - 1
    return bool(missed_share > error or delay.sum() > _PASSAGE_LENIENCE * error * first.sum())


@note
def average_begins_late(first_saved: float) -> Wording:
    return (
        f"Nothing is saved before t = {first_saved:.10g}, so the time average begins there.",
        f"Give start={first_saved:.10g} if that is meant, or save earlier times.",
    )


@note
def peak_may_be_earlier(name: str, first_saved: float) -> Wording:
    return (
        f"Nothing is saved before t = {first_saved:.10g}, so an earlier peak of {name} would be "
        "missed.",
        "Save earlier times, or use summarize.",
    )


@note
def peak_not_resolved(name: str, miss: float) -> Wording:
    return (
        f"The saved times are too far apart to show the peak of {name}, which may be "
        f"{percent(miss)} higher.",
        f"Give simulate a smaller {argument('save_at')}, or use summarize, which sees every step.",
    )


@note
def output_not_resolved(question: str, name: str) -> Wording:
    return _not_shown(question, name, "its jumps or narrow pulses in time")


@note
def pulses_not_resolved(question: str, name: str) -> Wording:
    return _not_shown(question, name, "what it reaches just before its many pulses")


def _not_shown(question: str, name: str, what: str) -> Wording:
    return (
        f"The {question} of {name} may be off, since the saved times do not show {what}.",
        f"Give simulate a smaller {argument('save_at')}, or use summarize, which does.",
    )


@note
def jumps_not_resolved(question: str, name: str) -> Wording:
    return (
        f"The {question} of {name} may be off, since jumps come and go between the saved times.",
        f"Give simulate a smaller {argument('save_at')}.",
    )
