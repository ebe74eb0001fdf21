"""Each path's peak, time average, final value and first passages, found as its values arrive."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidrift.engine.jit import compile_function
from epidrift.engine.signatures import Floats1D, Floats3D
from epidrift.errors import EpidriftError, finite_number
from epidrift.models.expressions.layout import Array

QUESTIONS = ("peak size", "peak time", "time average", "final size")
"""What is asked of every series, in the order of every array and table of answers."""
_PEAK, _PEAK_TIME, _AREA, _LAST = range(4)
_UNROLLED = 4  # times that share each load and store of the running values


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

    def reached(self, values: Array) -> Array:
        return values <= self.value if self.below else values >= self.value

    def __str__(self) -> str:
        return f"first passage {'below' if self.below else 'above'} {self.value:g}"


Passage = tuple[int, Barrier]
"""The place of a series, and a level whose first passage is followed."""


def question_columns(names: Sequence[str]) -> dict[str, Array]:
    """The "state" and "question" of each row that `PathAnswers` gives for series of these names."""
    return {
        "state": np.tile(np.array(names, object), len(QUESTIONS)),
        "question": np.array(QUESTIONS, object).repeat(len(names)),
    }


class PathAnswers:
    """The answers so far for some series on some paths. Values are added in order of time."""

    def __init__(self, passages: Sequence[Passage] = ()) -> None:
        self._passages = passages
        self._running = np.empty(0)  # (4, series, paths), from the first values on

    def add(self, times: Array, series: Array) -> "PathAnswers":
        """Take in (times, series, paths)."""
        if not len(self._running):
            self._first_time = self._last_time = times[0]
            first = series[0]
            # The area is 0 times the value, so that a series that begins as NaN has no average.
            self._running = np.array([first, np.full_like(first, times[0]), 0 * first, first])
            self._passage_times = np.full((len(self._passages), series.shape[2]), np.nan)
        arrays = (np.require(each, float, ["C", "W"]) for each in (series, times))
        compile_function(_track)(*arrays, float(self._last_time), self._running)
        self._last_time = times[-1]
        for passage_times, (place, level) in zip(self._passage_times, self._passages, strict=True):
            reached = level.reached(series[:, place])
            first_now = reached.any(axis=0) & np.isnan(passage_times)
            passage_times[first_now] = times[reached[:, first_now].argmax(axis=0)]
        return self

    @property
    def have_all_passed(self) -> bool:
        return not np.isnan(self._passage_times).any()

    def rows(self, lost: Array) -> Array:
        """(rows, paths): for each of `QUESTIONS` a row for each series, then one for each passage.

        A path that is `lost` is NaN throughout, and so is a passage that has not come.
        """
        peak, peak_time, area, last = self._running
        with np.errstate(all="ignore"):
            average = area / (self._last_time - self._first_time)
        answers = np.vstack([peak, peak_time, average, last, self._passage_times])
        return np.where(lost, np.nan, answers)


def _track(series: Floats3D, times: Floats1D, previous_time: float, running: Floats3D) -> None:
    """Update `running`, as (4, series, paths), in compiled code. Areas are by trapezoids."""
    final = len(times) - 1
    for row in range(series.shape[1]):
        peaks, peak_times = running[_PEAK, row], running[_PEAK_TIME, row]
        areas, lasts = running[_AREA, row], running[_LAST, row]
        for step in range(0, len(times), _UNROLLED):
            # Past the end the last time is repeated, to no effect.
            i, j, k = min(step + 1, final), min(step + 2, final), min(step + 3, final)
            rows = series[step, row], series[i, row], series[j, row], series[k, row]
            before = times[step - 1] if step else previous_time
            t = before, times[step], times[i], times[j], times[k]
            for path in range(len(peaks)):
                peak, peak_time = peaks[path], peak_times[path]
                area, last = areas[path], lasts[path]
                values = rows[0][path], rows[1][path], rows[2][path], rows[3][path]
                for n in range(_UNROLLED):
                    value = values[n]
                    higher = (value > peak) | (peak != peak)  # An output may begin as 0 / 0.
                    peak = value if higher else peak
                    peak_time = t[n + 1] if higher else peak_time
                    area += (t[n + 1] - t[n]) / 2 * (last + value) if t[n + 1] > t[n] else 0.0
                    last = value
                peaks[path], peak_times[path] = peak, peak_time
                areas[path], lasts[path] = area, last
