"""The step error of an answer, from the same paths at the step and at a quarter of it.

A statistic with an error of first order changes by three quarters of that error (Richardson 1911).
The standard error of the change is by the bootstrap, on whole pairs of paths.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidrift.errors import percent
from epidrift.experiments.accuracy.checking import AIM
from epidrift.experiments.accuracy.refinement import STANDARD_ERRORS, refine
from epidrift.experiments.accuracy.stepping import Stepping
from epidrift.experiments.ensembles.following.replay import PARTS, Replay
from epidrift.experiments.ensembles.statistics.path_answers import Asked, Barrier, Series, row_of
from epidrift.experiments.statistics import QUANTILES, describe_rows, quantile_name
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.progress import progress
from epidrift.spelling import argument

Read = Callable[[Replay, range], Array]
"""From some paths of a replay to their answers, as (rows, paths)."""
MEANS = ("mean", "probability")
"""The probability is that of having an answer, as by reaching a level."""

_RICHARDSON = PARTS / (PARTS - 1)
_RESAMPLES = 40
_FEWEST_PATHS, FEWEST_DEAR_PATHS, _MANY_PATHS = 64, 16, 16384
_MORE_PATHS = 4  # the factor from one sample to the next, which halves the standard error
MOST_WORK = 1e9
"""What may be spent on one level beyond the cost of the run itself, in `Replay.work`."""
MOST_HALVINGS = 8
LEAST_AVERAGE = 1e-5
"""An average is judged as if it were at least this share of its peak, as a wave's may be zero."""
_WORTH_KNOWING = 1 / 2  # A bias under this many standard errors of the answer is lost in them.


@dataclass(frozen=True)
class Criterion:
    """What is to be judged, and against what.

    Attributes:
        statistics: Names from `describe_rows`, or "probability".
        paths: How many the answers themselves rest on.
        origin: For each row, the value from which its size is counted, as a time from the start.
        floor: For each row, the least size of which its error is taken as a share.
        run: The statistics of all the run's paths, if they are known.
        most_resampled: How many rows get a standard error, of those that seem the furthest off.
    """

    error: float
    statistics: Sequence[str]
    paths: float
    quantiles: Sequence[float] = ()
    origin: Any = 0.0
    floor: Any = 0.0
    run: Mapping[str, Any] | None = None
    most_resampled: int | None = None

    @classmethod
    def of_all(
        cls, error: float, paths: int, quantiles: Sequence[float] = QUANTILES, **rest: Any
    ) -> "Criterion":
        """For the mean, the probability, the standard deviation and some quantiles."""
        return cls(error, [*MEANS, "sd", *map(quantile_name, quantiles)], paths, quantiles, **rest)

    def stacked(self, columns: Mapping[str, Any], suffix: str = "") -> Array:
        """The statistics among some of `describe_rows`, as (statistics, rows)."""
        total = columns["paths"] + columns["left_out"]
        p = columns["paths"] / total
        columns = {**columns, "probability": p, "probability_se": np.sqrt(p * (1 - p) / total)}
        return np.array([np.atleast_1d(columns[name + suffix]) for name in self.statistics], float)

    def changes(self, coarse: Array, fine: Array) -> Array:
        """The estimated error in each statistic of some answers. NaN if a level has none."""
        rough, better = (self.stacked(describe_rows(x, self.quantiles)) for x in (coarse, fine))
        return np.asarray(_RICHARDSON * (rough - better))


@dataclass(frozen=True)
class StepErrors:
    """The step errors of some answers. Each array is (statistics, rows), in the answers' units.

    Attributes:
        size, se: The answer less its limit, and the standard error of that.
        scale: What the error is a share of: the statistic, or else the mean if that is larger.
        sampling: The Monte Carlo error of the answer itself.
        grain: An error that means nothing: the least bias may move a quantile of counts by one.
        sd, paths: The sample's standard deviations, as (rows,), and its size.
    """

    criterion: Criterion
    size: Array
    se: Array
    scale: Array
    sampling: Array
    grain: Array
    sd: Array
    paths: int

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, criterion: Criterion, coarse: Array, fine: Array) -> "StepErrors":
        """From the answers of some pairs of paths, each as (rows, paths)."""
        stacked, paths = criterion.stacked, coarse.shape[1]
        sample = describe_rows(coarse, criterion.quantiles)
        run, size = criterion.run or sample, np.nan_to_num(criterion.changes(coarse, fine))
        sampling = np.nan_to_num(stacked(sample, "_se")) * math.sqrt(paths / criterion.paths)
        sampling = np.fmax(sampling, stacked(run, "_se")) if criterion.run else sampling

        names = np.array(criterion.statistics)[:, None]
        is_chance, values = names == "probability", stacked(run)
        values = values - np.where(is_chance | (names == "sd"), 0, criterion.origin)
        least = np.fmax(np.abs(run["mean"] - criterion.origin), criterion.floor) * ~is_chance
        scale = functools.reduce(np.fmax, [np.abs(values), np.abs(values - size), least, sampling])

        se = np.full_like(size, np.nan)
        rows = np.argsort(-np.nan_to_num(np.abs(size) / scale).max(axis=0))
        rows = rows[: criterion.most_resampled]
        se[:, rows] = _bootstrap(criterion, coarse[rows], fine[rows])
        if criterion.run:
            # A sample that lacks the run's spread, or shows no change in a chance, has seen little.
            lacking = np.nan_to_num(run["sd"]) - 2 * np.nan_to_num(sample["sd"])
            unseen = np.where(is_chance, (values % 1 > 0) / paths, lacking / math.sqrt(paths))
            se = np.maximum(se, unseen)
        is_count = ~(np.hstack([coarse, fine]) % 1 > 0).any(axis=1)
        grain = _RICHARDSON * (is_count & ~np.isin(names, [*MEANS, "sd"]))
        return cls(criterion, size, se, scale, sampling, grain, sample["sd"], paths)

    @property
    @np.errstate(all="ignore")
    def shares(self) -> Array:
        """The errors and their standard errors over the scales, as (2, statistics, rows)."""
        found = np.array([np.abs(self.size), self.se])
        return np.where(found == 0, 0.0, found / self.scale)

    def is_beyond(self, margin: float) -> Array:
        """Whether an error is beyond `error` by so many of its standard errors."""
        tolerance = np.fmax(self.criterion.error * self.scale, _WORTH_KNOWING * self.sampling)
        return np.asarray(np.abs(self.size) - margin * self.se > tolerance + self.grain)

    @property
    def is_off(self) -> Array:
        """Whether it surely is. Chance gets a wider margin among many rows."""
        return self.is_beyond(math.sqrt(STANDARD_ERRORS**2 + 2 * math.log(self.size.shape[1])))

    @property
    def is_unconfirmed(self) -> Array:
        """Whether it may be over twice `error` and its sampling error. An sd is not asked."""
        allowed = 2 * self.criterion.error * self.scale + STANDARD_ERRORS * self.sampling
        is_asked = np.array(self.criterion.statistics)[:, None] != "sd"
        return np.asarray(is_asked & (np.abs(self.size) + 2 * self.se > allowed + self.grain))

    @property
    def settled(self) -> bool:
        return not (self.is_off | self.is_unconfirmed).any()

    def doubts(self, titles: Sequence[str], dt: float, surely: bool = False) -> list[Note]:
        """The note on the worst answer that is off or else, unless `surely`, unconfirmed."""
        is_sure = surely or bool(self.is_off.any())
        failing = self.is_off if is_sure else self.is_unconfirmed
        if not failing.any():
            return []
        shares, errors = self.shares
        # Of one answer's statistics the first that fails is told, as the mean says the most.
        statistic = int(failing.any(axis=1).argmax())
        row = int(np.where(failing, shares, -1)[statistic].argmax())
        share, se = float(shares[statistic, row]), float(errors[statistic, row])
        found = titles[row], self.criterion.statistics[statistic], share, se, self.criterion.error
        if not is_sure:
            return [answer_unconfirmed(*found)]
        return [answer_depends_on_step(*found, dt, others=int(failing.any(axis=0).sum()) - 1)]


def _bootstrap(criterion: Criterion, coarse: Array, fine: Array) -> Array:
    """The standard errors of `Criterion.changes`."""
    rows, paths = coarse.shape
    picks = np.random.default_rng(0).integers(paths, size=(_RESAMPLES, paths))
    changes = criterion.changes(*(each[:, picks].reshape(-1, paths) for each in (coarse, fine)))
    spreads = describe_rows(changes.reshape(-1, _RESAMPLES), ())["sd"]
    return np.nan_to_num(spreads).reshape(-1, rows)


def fewest_paths(replay: Replay, models: int = 1) -> int:
    """The size of a first sample, which so many models like this one must each solve."""
    is_dear = PARTS * models * replay.work(_FEWEST_PATHS) > MOST_WORK / _MORE_PATHS
    fewest = (FEWEST_DEAR_PATHS if is_dear else _FEWEST_PATHS) if replay.is_random else 1
    return min(fewest, replay.paths) if replay.has_given_noise else fewest


@functools.lru_cache(maxsize=1)  # Tables at one time after another are asked of the same run.
def first_sample(replay: Replay) -> list[Array]:
    """The saved values of a first sample at both steps, each as (times, labels, paths)."""
    return [each.saved(np.asarray, range(fewest_paths(replay))) for each in replay.pair()]


def halvings(stepping: Stepping) -> Iterator[Stepping]:
    """A stepping, and then as many halvings of it as an answer may ask for."""
    return (stepping.halved(k) if k else stepping for k in range(MOST_HALVINGS + 1))


def reading(series: Series, question: str | Barrier, since: float = -math.inf) -> Read:
    """What follows paths for one answer."""
    asked = Asked.one(series, question, since)
    return lambda replay, paths: replay.answers(asked, paths)[[row_of(question)]]


def on_more_paths(
    solve: Callable[[range], Array], criterion: Criterion, fewest: int, most: int
) -> Iterator[StepErrors]:
    """The errors on ever larger samples. `solve` gives answers as (both steps, rows, paths)."""
    answers = solve(range(fewest))
    yield StepErrors.of(criterion, *answers)
    while 1 < (paths := answers.shape[2]) < most:
        answers = np.dstack([answers, solve(range(paths, min(_MORE_PATHS * paths, most)))])
        yield StepErrors.of(criterion, *answers)


def measured(
    replay: Replay, read: Read, criterion: Criterion, known: Array | None = None
) -> StepErrors:
    """The errors on the first paths of a run, and on more until they are clear or too dear.

    `known` are the answers of the run's own paths, if those are at hand.
    """
    coarse, fine = replay.pair()
    affordable = int(MOST_WORK / fine.work(_MANY_PATHS) * _MANY_PATHS)
    most = max(min(_MORE_PATHS * replay.paths, _MANY_PATHS, affordable), replay.paths // PARTS)
    most = min(most, replay.paths) if replay.has_given_noise else most

    def solve(paths: range) -> Array:
        if known is None or paths.stop > known.shape[1] or not replay.pairs_own_paths:
            return np.array([read(coarse, paths), read(fine, paths)])
        return np.array([known[:, paths.start : paths.stop], read(fine, paths)])

    with progress("checking the answer's step"):
        samples = on_more_paths(solve, criterion, fewest_paths(replay), most)
        return refine(samples, lambda found: found.settled or found.is_off.any())


def _told(title: str, statistic: str) -> str:
    return f"{title}: the step error of its {statistic}"


@note
def answer_depends_on_step(
    title: str, statistic: str, share: float, se: float, error: float, dt: float, others: int
) -> Wording:
    more = f" It is too large in {others:,} more of the answers." if others else ""
    return (
        f"{_told(title, statistic)} is {percent(share, se)}, where {argument('error', error, 'g')} "
        f"is accepted.{more}",
        f"Try {argument('dt', min(AIM * error / share, 1 / 2) * dt, '.1g')}.",
    )


@note
def answer_unconfirmed(
    title: str, statistic: str, share: float, se: float, error: float
) -> Wording:
    return (
        f"{_told(title, statistic)} is {percent(share, se)}, which does not confirm "
        f"{argument('error', error, 'g')}.",
        f"Compare with a run at a smaller {argument('dt')}.",
    )


@note
def step_shortened_for(doubts: Sequence[Note]) -> Wording:
    return f"A longer step was replaced. With it, {doubts[0].finding}"
