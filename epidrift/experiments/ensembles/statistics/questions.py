"""The questions that every ensemble answers, whether its paths were kept or not."""

import abc
from collections.abc import Mapping
from typing import Any

from epidrift.errors import warn
from epidrift.experiments.ensembles.run_settings import Settings, start_time
from epidrift.experiments.ensembles.statistics.answers import Distribution, Probability
from epidrift.experiments.ensembles.statistics.path_answers import Barrier
from epidrift.experiments.ensembles.statistics.series import Selection, arrays_in
from epidrift.experiments.settings import moves_individuals
from epidrift.notes import Wording, note
from epidrift.spelling import argument, either

_TOLERATED_TIME_ERROR = 0.05  # of the time since the start, as a rule of thumb


class Questions(abc.ABC):
    """The methods that an `Ensemble` and a `Summary` share."""

    settings: Settings
    diagnostics: Mapping[str, Any]

    @abc.abstractmethod
    def _answer(self, state: Selection, question: str | Barrier) -> Distribution:
        """The distribution of one of `QUESTIONS`, or of the time at which a level is reached."""

    @abc.abstractmethod
    def _spacing(self, time: float) -> tuple[float, str]:
        """How far apart the times that are seen lie there, and the keyword that sets it."""

    def _checked_time(self, answer: Distribution, spacings: float) -> Distribution:
        """An answer that is a time, with a warning if it is too coarse.

        Each path's time is one of those seen, and so is off by up to this many `spacings`.
        """
        if (elapsed := answer.mean - start_time(self.settings)) > 0:
            spacing, keyword = self._spacing(answer.mean)
            if (error := spacings * spacing) > _TOLERATED_TIME_ERROR * elapsed:
                warn(times_too_far_apart(answer.question, answer.mean, spacing, error, keyword))
        return answer

    def _passage(self, state: Selection, level: Barrier) -> Distribution:
        if level == Barrier(1, below=True) and moves_individuals(self.settings["solver"]):
            warn(one_left_counts_as_reached())
        found = self._answer(state, level)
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
        passage = self._passage(state, Barrier.of(below=below))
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
        return self._checked_time(self._answer(state, "peak time"), spacings=0.5)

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
        return self._checked_time(self._passage(state, Barrier.of(below, above)), spacings=1.0)


@note
def times_too_far_apart(
    question: str, mean: float, spacing: float, error: float, keyword: str
) -> Wording:
    return (
        f"{question}: the paths are seen only every {spacing:.3g}, so the mean of {mean:.4g} may "
        f"be off by {error:.2g}.",
        f"Use a smaller {argument(keyword)}.",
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
