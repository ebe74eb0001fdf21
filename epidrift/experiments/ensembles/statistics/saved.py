"""Questions that are answered from saved paths, with a warning where the saved times miss much."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError, percent, warn, whole_number
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.answers import (
    Density,
    Distribution,
    Level,
    Probability,
)
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS, PathAnswers, Questions
from epidrift.experiments.ensembles.statistics.series import Selection
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.experiments.statistics import describe_rows, missed_peak
from epidrift.models.calendar import START
from epidrift.models.expressions.layout import Array


class SavedPaths(Questions):
    """The part of an `Ensemble` that answers questions."""

    t: Array
    states: tuple[str, ...]
    values: Array
    outputs: dict[str, Array]
    diagnostics: dict[str, Any]

    @property
    def _labels(self) -> list[str]:
        return [*self.states, *self.outputs]

    def _series(self, place: int) -> Array:
        return (
            self.values[:, :, place]
            if place < len(self.states)
            else self.outputs[self._labels[place]]
        )

    def _total(self, state: Selection) -> Array:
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
        begun = self.t[0] if "increase" in self.settings else self.settings.get("t_start", 0.0)
        start = begun if start is START else series.calendar_of(self.settings).time("start", start)
        if start >= self.t[-1] or len(self.t) < 2:
            raise EpidriftError(f"start={start!r} leaves fewer than two saved times. Save more.")
        if self.t[0] - max(start, begun) > DEFAULT_ERROR * (self.t[-1] - self.t[0]):
            warn(
                f"Nothing is saved before t = {self.t[0]:.10g}, so the time average begins there. "
                f"Give start={self.t[0]:.10g} if that is meant, or save earlier times."
            )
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
        count = None if bins is None else whole_number("bins", bins, most=2000)
        return Density.of(
            states,
            float(self.t[index]),
            samples,
            count,
            series.units(self.settings, self.states, states)[1],
        )

    def _answer(
        self, state: Selection, question: str | Level, start: float = -math.inf
    ) -> Distribution:
        answers = PathAnswers([(0, question)] if isinstance(question, Level) else [])
        t, total = self.t, self._total(state).T[:, None]
        if start > t[0]:
            after = int(t.searchsorted(start, "right"))
            share = (start - t[after - 1]) / (t[after] - t[after - 1])
            answers.add(
                np.array([start]), (1 - share) * total[[after - 1]] + share * total[[after]]
            )
            t, total = t[after:], total[after:]
        answers.add(t, total)
        lost = np.isnan(self.values[:, -1, 0])
        values = answers.rows(lost)[QUESTIONS.index(question) if question in QUESTIONS else -1]
        row = {name: column[0] for name, column in describe_rows(values[None]).items()}
        for doubt in self._doubts(state, question, total[:, 0], lost):
            warn(doubt)
        return Distribution.from_row(
            f"{series.title(state)}, {question}", row, self.diagnostics, values
        )

    def _answers(self, names: Sequence[Selection]) -> tuple[Array, Array]:
        """Each path's, as (questions, names, paths), and for which names they may be off."""
        lost, answers, doubtful = np.isnan(self.values[:, -1, 0]), [], []
        for name in names:
            total, following = self._total(name).T, PathAnswers()
            following.add(self.t, total[:, None])
            answers.append(following.rows(lost))
            doubts = (
                self._doubts(name, each, total, lost) for each in ("peak size", "time average")
            )
            doubtful.append(any(map(any, doubts)))
        return np.stack(answers, axis=1), np.array(doubtful)

    def _mean_curve(self, state: Selection) -> tuple[Array, Array]:
        total, finite = self._total(state), ~np.isnan(self.values[:, -1, 0])
        return self.t, total.sum(axis=0, where=finite[:, None]) / max(finite.sum(), 1)

    def _doubts(
        self, state: Selection, question: str | Level, total: Array, lost: Array
    ) -> Iterator[str]:
        """Why an answer may be off, from the series as (times, paths)."""
        if "increase" in self.settings:
            return
        total = total[:, ~lost] if lost.any() else total
        opening = f"The {question} of {series.title(state)} may be off, since"
        if unseen := self._unseen(state, question):
            yield (
                f"{opening} the saved times do not show {unseen}. Give simulate a smaller "
                "save_at, or use summarize, which does."
            )
        elif self.settings["solver"].startswith("jumps:") and misses_jumps(
            question, total, self._accepted
        ):
            yield (
                f"{opening} jumps come and go between the saved times. Give simulate a smaller "
                "save_at."
            )
        if question in ("peak size", "peak time") and total.size:
            yield from filter(None, [self._peak_doubt(state, total)])

    def _unseen(self, state: Selection, question: str | Level) -> str:
        """What happens between the saved times that would change an answer."""
        labels = [self._labels[i] for i in series.components(self._labels, state)]
        kind = "time average" if question == "time average" else "peak size"
        misread = self.diagnostics.get("misread", {}).get(kind, ())
        if question != "final size" and set(labels).intersection(misread):
            return "its jumps or narrow pulses in time"
        # The interval before each pulse is misread, and those must be a small share of all.
        pulses = max(self.diagnostics.get("pulses", {}).get(label, 0) for label in labels)
        many = pulses > 2 * self._accepted * (len(self.t) - 1)
        return "what it reaches just before its many pulses" * (many and question == kind)

    def _spacing(self, time: float) -> tuple[float, str]:
        later = min(int(self.t.searchsorted(time)), len(self.t) - 1)
        gaps = np.diff(self.t, prepend=self.settings.get("t_start", 0.0))
        return float(gaps[later]), "over" if "increase" in self.settings else "save_at"

    def _peak_doubt(self, state: Selection, total: Array) -> str:
        """From the series as (times, paths)."""
        begun = self.settings.get("t_start", 0.0)
        if self.t[0] - begun > DEFAULT_ERROR * (self.t[-1] - begun):
            return (
                f"Nothing is saved before t = {self.t[0]:.10g}, so an earlier peak of "
                f"{series.title(state)} would be missed. Save earlier times, or use summarize."
            )
        mean = np.nan_to_num(total.mean(axis=1, keepdims=True))
        miss, top = missed_peak(self.t, mean)[0], np.abs(mean).max()
        if not miss > self._accepted * top:
            return ""
        return (
            f"The saved times are too far apart to show the peak of {series.title(state)}, which "
            f"may be {percent(miss / top)} higher. Give simulate a smaller save_at, or use "
            "summarize, which sees every step."
        )

    @property
    def _accepted(self) -> float:
        return self.settings.get("error") or DEFAULT_ERROR

    def _time_index(self, at: float) -> int:
        at = series.calendar_of(self.settings).time("at", at)
        index = int(np.abs(self.t - at).argmin())
        if abs(self.t[index] - at) > 1e-9 * np.abs(self.t).max():
            raise EpidriftError(
                f"at={at:g} is not a saved time, and the nearest is {self.t[index]:.10g}. "
                f"Use that, or simulate with save_at=[{at:.12g}]."
            )
        return index


def misses_jumps(question: str | Level, x: Array, error: float) -> bool:
    """Of (times, paths). What every second time misses tells what all of them do."""
    half = np.vstack([x[:-1:2], x[-1:]])
    if question == "peak size" and x.size:
        return bool(half.max(axis=0).mean() < (1 - error) * x.max(axis=0).mean())
    if not isinstance(question, Level) or not x.size:
        return False
    every, some = question.reached(x), question.reached(half)
    seen = some.any(axis=0)
    first, later = every.argmax(axis=0)[seen], 2 * some.argmax(axis=0)[seen]
    lost = (every.any(axis=0) & ~seen).mean()
    return bool(lost > error or (later - first - 1).sum() > 5 * error * first.sum())
