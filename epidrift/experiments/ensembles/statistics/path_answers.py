"""What is asked of each path: its peak, time average, final value and first passages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidrift.errors import EpidriftError, finite_number
from epidrift.models.expressions.layout import Array

QUESTIONS = ("peak size", "peak time", "time average", "final size")
"""What is asked of every series, in the order of every array and table of answers."""
PEAK, PEAK_TIME, AVERAGE, FINAL = range(len(QUESTIONS))
_ROUNDING = 1e-14  # relative


@dataclass(frozen=True)
class Barrier:
    """A level to reach, from above or from below. Touching it counts."""

    value: float
    below: bool

    @classmethod
    def of(cls, below: float | None = None, above: float | None = None) -> "Barrier":
        """The level that a user gave by one of the two keywords."""
        if (below is None) == (above is None):
            raise EpidriftError(
                f"Give one level, as below= or as above=, not {below=} and {above=}."
            )
        if above is None:
            return cls(finite_number("below", below), below=True)
        return cls(finite_number("above", above), below=False)

    @property
    def sign(self) -> int:
        """The factor that makes the passage one from below."""
        return -1 if self.below else 1

    @property
    def height(self) -> float:
        """What `sign` times the series must reach. An output such as 35 / 100 may be rounded."""
        return self.sign * self.value - _ROUNDING * abs(self.value)

    def reached(self, values: Array) -> Array:
        return self.sign * values >= self.height

    def __str__(self) -> str:
        return f"first passage {'below' if self.below else 'above'} {self.value:g}"


Series = tuple[int, ...]
"""The places, among the states and then the outputs, of what is added up."""
Passage = tuple[int, Barrier]
"""The number of a series, and a level whose first passage is followed."""


@dataclass(frozen=True)
class Asked:
    """The answers that are wanted.

    They come as (rows, paths): for each of `QUESTIONS` a row for each series, and then a row for
    each passage. A path that overflowed is NaN throughout, and so is a passage that has not come.

    Attributes:
        since: The time from which to average.
        until_passed: Whether paths may stop once all have made every passage. The other rows are
            then of no use.
    """

    series: tuple[Series, ...]
    passages: tuple[Passage, ...] = ()
    since: float = -math.inf
    until_passed: bool = False

    @classmethod
    def one(cls, series: Series, question: str | Barrier, since: float = -math.inf) -> "Asked":
        """A single question, whose answer is then in its `row_of`."""
        if isinstance(question, Barrier):
            return cls((series,), ((0, question),), until_passed=True)
        return cls((series,), since=since)

    @property
    def rows(self) -> int:
        return len(QUESTIONS) * len(self.series) + len(self.passages)


def row_of(question: str | Barrier) -> int:
    return len(QUESTIONS) if isinstance(question, Barrier) else QUESTIONS.index(question)


def is_a_time(question: str | Barrier) -> bool:
    return isinstance(question, Barrier) or question == QUESTIONS[PEAK_TIME]


def question_columns(names: Sequence[str]) -> dict[str, Array]:
    """The "state" and "question" of each row of answers, for series of these names."""
    return {
        "state": np.tile(np.array(names, object), len(QUESTIONS)),
        "question": np.array(QUESTIONS, object).repeat(len(names)),
    }


@np.errstate(all="ignore")
def answer_at_times(t: Array, y: Array, question: str | Barrier, since: float = -math.inf) -> Array:
    """Each path's answer from its values at some times alone. `y` is (times, paths).

    An average is taken along straight lines between them.
    """
    if isinstance(question, Barrier):
        reached = question.reached(y)
        return np.where(reached.any(axis=0), t[reached.argmax(axis=0)], np.nan)
    if row_of(question) == PEAK:
        return np.asarray(np.fmax.reduce(y))
    if row_of(question) == PEAK_TIME:
        return np.asarray(t[(y == np.fmax.reduce(y)).argmax(axis=0)])
    if row_of(question) == FINAL:
        return np.asarray(y[-1])
    # The part of an interval that counts has the value of its own middle.
    lengths = np.diff(t.clip(since))
    toward_start, counted = lengths / np.diff(t) / 2, np.flatnonzero(lengths)
    area = (lengths * toward_start)[counted] @ y[counted]
    area += (lengths * (1 - toward_start))[counted] @ y[counted + 1]
    return np.asarray(area / lengths.sum())
