"""The questions that every ensemble answers, kept or streamed, and each path's answers to them."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epidrift.engine.jit import compile_function
from epidrift.errors import warn
from epidrift.experiments.ensembles.statistics.answers import Distribution, Level, Probability
from epidrift.experiments.ensembles.statistics.series import Selection
from epidrift.models.expressions.layout import Array

QUESTIONS = ("peak size", "peak time", "time average", "final size")
_COARSE = 0.05  # of a time


class Questions(abc.ABC):
    """The methods that an `Ensemble` and a `Summary` share."""

    settings: Mapping[str, Any]

    @abc.abstractmethod
    def _answer(self, state: Selection, question: str | Level) -> Distribution: ...

    @abc.abstractmethod
    def _spacing(self, time: float) -> tuple[float, str]:
        """How far apart the times that are seen lie there, and the keyword that sets it."""

    def _timed(self, answer: Distribution, share: float) -> Distribution:
        """A time is one of those seen, and so is off by up to a share of their spacing."""
        if (elapsed := answer.mean - self.settings.get("t_start", 0.0)) > 0:
            spacing, keyword = self._spacing(answer.mean)
            if share * spacing > _COARSE * elapsed:
                warn(
                    f"{answer.question}: the paths are seen only every {spacing:.3g}, so the mean "
                    f"of {answer.mean:.4g} may be off by {share * spacing:.2g}. Use a smaller "
                    f"{keyword}."
                )
        return answer

    def _passage(self, state: Selection, level: Level) -> Distribution:
        if level == Level(1, below=True) and self.settings["solver"].startswith("jumps:"):
            warn("Touching a level counts, so below=1 is reached with one left. For none, use 0.")
        return self._answer(state, level)

    def _extinction(self, state: Selection, below: float) -> Probability:
        passage = self._passage(state, Level.of(below, None))
        if passage.median == self.settings.get("t_start", 0.0):
            warn(
                f"{passage.question}: paths start at or below that level, which counts as dying "
                "out. If the infection is seeded later, look at final_size instead."
            )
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
        return self._timed(self._answer(state, "peak time"), 0.5)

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
        return self._timed(self._passage(state, Level.of(below, above)), 1.0)


class PathAnswers:
    """Follows some series on some paths, as their values arrive in order of time.

    A passage is the position of a series, with a level.
    """

    def __init__(self, passages: Sequence[tuple[int, Level]] = ()) -> None:
        self._passages, self._begun = passages, False

    def add(self, times: Array, series: Array) -> None:
        """Take in (times, series, paths)."""
        if not self._begun:
            self._begun, self._first, self._last = True, times[0], times[0]
            first = series[0]
            self._running = np.array([first, np.full_like(first, times[0]), 0 * first, first])
            self._crossings = np.full((len(self._passages), series.shape[2]), np.nan)
        track = compile_function(_track, "void(f8[:, :, ::1], f8[::1], f8, f8[:, :, ::1])")
        arrays = (np.require(each, float, ["C", "W"]) for each in (series, times))
        track(*arrays, float(self._last), self._running)
        self._last = times[-1]
        for crossing, (index, level) in zip(self._crossings, self._passages, strict=True):
            reached = level.reached(series[:, index])
            fresh = reached.any(axis=0) & np.isnan(crossing)
            crossing[fresh] = times[reached[:, fresh].argmax(axis=0)]

    def rows(self, lost: Array) -> Array:
        """For each of `QUESTIONS` a row for each series, and then a row for each passage."""
        peak, when, area, final = self._running
        with np.errstate(all="ignore"):
            average = area / (self._last - self._first)
        return np.where(lost, np.nan, np.vstack([peak, when, average, final, self._crossings]))


def _track(series: Array, times: Array, earlier: float, running: Array) -> None:
    """Update each path's peak, the time of its peak, its area by trapezoids, and its last value."""
    final = len(times) - 1
    for row in range(series.shape[1]):
        peak, when, area, last = running[0, row], running[1, row], running[2, row], running[3, row]
        # Four steps share each load and store. Past the end the last is repeated, to no effect.
        for step in range(0, len(times), 4):
            i, j, k = min(step + 1, final), min(step + 2, final), min(step + 3, final)
            rows = series[step, row], series[i, row], series[j, row], series[k, row]
            t = times[step - 1] if step else earlier, times[step], times[i], times[j], times[k]
            for lane in range(len(peak)):
                best, then, total, before = peak[lane], when[lane], area[lane], last[lane]
                values = rows[0][lane], rows[1][lane], rows[2][lane], rows[3][lane]
                for n in range(4):
                    value = values[n]
                    higher = (value > best) | (best != best)  # An output may begin as 0 / 0.
                    best, then = value if higher else best, t[n + 1] if higher else then
                    total += (t[n + 1] - t[n]) / 2 * (before + value) if t[n + 1] > t[n] else 0.0
                    before = value
                peak[lane], when[lane], area[lane], last[lane] = best, then, total, before
