"""95% intervals from the profile likelihood.

An interval ends where the log-likelihood, maximised over the other unknowns, has fallen by half the
95% point of χ² with one degree of freedom (Wilks 1938). The quadratic at the maximum proposes each
end, the fall there is measured, and the end is moved until the fall is near enough to the one that
was wanted for a last interpolation.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from epidrift.experiments.fitting.optimisation.smooth import MEMBERS_PER_UNKNOWN, evolve
from epidrift.experiments.fitting.optimisation.surface import (
    REPLICATES,
    LocalMaximum,
    Objective,
    climb,
    mean_height,
    newton_point,
    sample_in_cube,
)
from epidrift.experiments.statistics import Z_95
from epidrift.models.expressions.layout import Array

FALL = Z_95**2 / 2
_ROOT_FALL = math.sqrt(FALL)

# These are rules of thumb.
_MOST_MOVES, _ROUNDS_PER_MOVE = 12, 10
_MOST_STRETCH = 3  # One move takes an end at most this many times as far out.
_INSIDE_BRACKET = 0.25, 0.95  # A move within a bracket lands between these shares of it.
_NEAR_FALL, _MOST_NEAR_FALL = 0.1, 0.3  # what is near enough: without noise, and however great that
_WANTED_SE, _MOST_REPLICATES = 0.09, 64  # of a height. It is 2.3% of an interval's half-width.
_SUM_REPLICATES = 24  # the most for a sum over series, each of whose heights is dear
_BY_CHANCE = 2.5  # standard errors. A sum's fall that is so near to the wanted one moves no end.
_MOST_TURNS, _LEAST_GAIN = 20, 0.005  # of climbing and refitting a sum, and in one such turn
_LEAST_RISE = 0.15  # in the root of the fall, between the two probes of a secant
_EVOLVING_SD = 3  # of the first members, in standard deviations
_SIGNIFICANT = 4  # standard errors


class _Probe(NamedTuple):
    """A point on the profile: its share of the way to the bound, and the root of the fall there."""

    share: float
    root_fall: float


class _Measured(NamedTuple):
    """A point, its height, and the objective that is exact there."""

    point: Array
    height: float
    objective: Objective


class Interval(NamedTuple):
    """The interval of one unknown, in the cube.

    Attributes:
        ends: An end is 0 or 1 where a bound sets it.
        bends: (2, unknowns). How far the profile's point at each end lies off the quadratic's
            ridge, over the square of its distance from the maximum. NaN if that is not known.
        rise: The most by which a point on the way topped the maximum, beyond the noise.
    """

    ends: tuple[float, float]
    bends: Array
    rise: float


class Profile:
    """The log-likelihood about a maximum, maximised over all unknowns but one.

    Args:
        is_jagged: Whether the height may jump, which stops a climb. Differential evolution then
            searches too.
        refitted: For a sum over series, which stands for a maximum over their own unknowns too.
            It gives a height that is exact at some point.
    """

    def __init__(
        self,
        objective: Objective,
        maximum: LocalMaximum,
        generator: np.random.Generator,
        is_jagged: bool = False,
        refitted: Callable[[Array], Objective] | None = None,
    ) -> None:
        self._objective, self._refitted = objective, refitted
        self._maximum = maximum
        self._generator = generator
        self._is_jagged = is_jagged
        _, noise = mean_height(objective, maximum.centre, 2 * REPLICATES)
        most = _SUM_REPLICATES if refitted else _MOST_REPLICATES
        self._replicates = math.ceil(np.clip((noise / _WANTED_SE) ** 2, REPLICATES, most))
        self._top = self._height(objective, maximum.centre, 3 * self._replicates)
        self._se = noise / math.sqrt(self._replicates)
        self._near = min(_NEAR_FALL + 2 * _SIGNIFICANT * self._se, _MOST_NEAR_FALL)
        # The small terms keep it positive definite along a flat direction.
        identity = np.eye(len(maximum.centre))
        self._curvature = maximum.curvature + 1e-6 * maximum.precision + 0.01 * identity
        self._rise = 0.0

    def interval(self, axis: int, earlier: Interval | None = None) -> Interval:
        """That of one unknown. With the `earlier` one of much the same hill, it follows its bends.

        That spares the searches over the other unknowns. Each fall is still measured.
        """
        is_known = earlier is not None and not self._is_jagged and np.isfinite(earlier.bends).all()
        bends = list(earlier.bends) if earlier and is_known else [None, None]
        (low, below), (high, above) = map(self._end, (axis, axis), (0.0, 1.0), bends)
        return Interval((low, high), np.array([below, above]), self._rise)

    def departure(self, axis: int, found: Interval) -> float:
        """How far the ends that were found lie from the quadratic's, as a share of their span."""
        centre = self._maximum.centre[axis]
        plain = [centre + self._share_by_quadratic(axis, end) * (end - centre) for end in (0, 1)]
        return float(np.abs(np.subtract(found.ends, plain)).sum() / np.ptp(plain))

    def _end(self, axis: int, bound: float, bend: Array | None) -> tuple[float, Array]:
        """The end towards one bound, by regula falsi on the root of the fall, and the bend there.

        That root is close to linear in the distance from the maximum.
        """
        centre = self._maximum.centre
        found_bend = np.full(len(centre), np.nan)
        if centre[axis] == bound:
            return bound, found_bend
        share = self._share_by_quadratic(axis, bound)
        inside, outside = _Probe(0.0, 0.0), None
        last_inside = centre
        for _ in range(_MOST_MOVES):
            straight = self._ridge(axis, bound, share)
            square = (share * (bound - centre[axis])) ** 2
            if bend is None:
                fall, point = self._fall(axis, straight, last_inside)
            else:
                fall, point = self._fall(axis, (straight + square * bend).clip(0, 1))
            found_bend = (point - straight) / (square or math.nan)
            probe = _Probe(share, math.sqrt(max(fall, 0)))
            if share == 1 and fall <= FALL:
                break
            if self._refitted and abs(fall - FALL) <= _BY_CHANCE * self._se:
                break
            if abs(fall - FALL) <= self._near:
                # By the secant to the nearest probe that is too far for the noise to tilt it.
                others = [
                    p
                    for p in (inside, outside)
                    if p and _LEAST_RISE < abs(p.root_fall - probe.root_fall) < math.inf
                ]
                other = min(others or [_Probe(0.0, 0.0)], key=lambda p: abs(p.share - share))
                slope = (other.share - share) / (other.root_fall - probe.root_fall)
                share = min(share + slope * (_ROOT_FALL - probe.root_fall), 1)
                break
            if fall < FALL:
                inside, last_inside = probe, point
            else:
                outside = probe
            share = _next_share(inside, outside)
        return float(self._ridge(axis, bound, share)[axis]), found_bend

    def _ridge(self, axis: int, bound: float, share: float) -> Array:
        """The quadratic's highest point with one unknown at a share of the way to a bound."""
        point = self._maximum.centre.copy()
        value = bound if share == 1 else point[axis] + share * (bound - point[axis])
        others = np.arange(len(point)) != axis
        gradient = self._maximum.gradient - self._curvature[axis] * (value - point[axis])
        if others.any():
            curvature = self._curvature[np.ix_(others, others)]
            point[others] = newton_point(point[others], gradient[others], curvature)
        point[axis] = value
        return point

    def _fall(
        self, axis: int, point: Array, last_inside: Array | None = None
    ) -> tuple[float, Array]:
        """The least fall with one unknown as in `point`, and where it was found.

        Without the `last_inside` point of the profile, the other unknowns stay as they are.
        """
        if last_inside is None or len(point) == 1:
            best = self._highest([point])
        elif self._refitted:
            best = self._by_turns(axis, point, last_inside)
        else:
            best = self._highest(self._tops(self._objective, axis, [point, last_inside]))
        self._rise = max(self._rise, best.height - self._top - _SIGNIFICANT * self._se)
        return self._top - best.height, best.point

    def _by_turns(self, axis: int, point: Array, last_inside: Array) -> _Measured:
        """Alternating maximisation of a sum, which is exact only near to where it was refitted.

        Climbs and refits take turns until one gains no more than noise. That last turn stands,
        unless it clearly lost: the higher of two noisy heights would be biased upwards.
        """
        beside_last = np.where(np.arange(len(point)) == axis, point, last_inside)
        best = self._highest([point, beside_last])
        for _ in range(_MOST_TURNS):
            found = self._highest(self._tops(best.objective, axis, [best.point]))
            if not found.height > best.height + _LEAST_GAIN + _BY_CHANCE * self._se:
                return found if found.height > best.height - _BY_CHANCE * self._se else best
            best = found
        return best

    def _highest(self, points: Sequence[Array]) -> _Measured:
        """The highest of some points. A sum is refitted at each."""
        measured = []
        for point in points:
            objective = self._refitted(point) if self._refitted else self._objective
            height = self._height(objective, point, self._replicates)
            measured.append(_Measured(point, height, objective))
        return max(measured, key=lambda each: each.height)

    def _height(self, objective: Objective, point: Array, replicates: int) -> float:
        """The log of the mean likelihood. The mean of the logs is lower where filters are noisier.

        A sum over series is too noisy for that, and its terms are corrected already.
        """
        heights = objective(np.tile(point, (replicates, 1)))
        if self._refitted:
            return float(heights.mean())
        return float(np.logaddexp.reduce(heights)) - math.log(replicates)

    def _share_by_quadratic(self, axis: int, bound: float) -> float:
        """How much of the way to a bound the quadratic's interval reaches."""
        maximum = self._maximum

        def excess(share: float) -> float:
            offset = self._ridge(axis, bound, share) - maximum.centre
            return offset @ self._curvature @ offset / 2 - maximum.gradient @ offset - FALL

        return 1.0 if excess(1.0) <= 0 else brentq(excess, 0, 1)

    def _is_near_top(self, found: LocalMaximum) -> bool:
        """After so small a step of Newton's, what is left to gain is far smaller still."""
        return found.gain < self._near

    def _tops(self, objective: Objective, axis: int, points: Sequence[Array]) -> list[Array]:
        """Where the other unknowns may be best, with one as in the first of some starts."""
        value, generator = points[0][axis], self._generator
        starts = np.delete(points, axis, axis=1)

        def of_others(others: Array) -> Array:
            return objective(np.insert(others, axis, value, axis=1))

        # Where the ridge bends, the last point on it may be the better start.
        start = max(starts, key=lambda each: mean_height(of_others, each, 2)[0])
        precision = np.delete(np.delete(self._maximum.precision, axis, 0), axis, 1)
        top = climb(
            of_others,
            LocalMaximum.guess(start, precision),
            generator,
            _ROUNDS_PER_MOVE,
            self._is_near_top,
        ).centre
        tops = [top]
        if self._is_jagged:
            count, wider = MEMBERS_PER_UNKNOWN * len(start), precision / _EVOLVING_SD**2
            members = np.vstack([top, starts, sample_in_cube(start, wider, count, generator)])
            tops.append(evolve(of_others, members, self._near, generator))
        return [np.insert(each, axis, value) for each in tops]


def _next_share(inside: _Probe, outside: _Probe | None) -> float:
    """Where to look next: between two probes, or beyond the inner one if none was outside yet."""
    if outside is None:
        slowest = _ROOT_FALL / _MOST_STRETCH
        return min(inside.share * _ROOT_FALL / max(inside.root_fall, slowest), 1.0)
    part = (_ROOT_FALL - inside.root_fall) / (outside.root_fall - inside.root_fall)
    return inside.share + float(np.clip(part, *_INSIDE_BRACKET)) * (outside.share - inside.share)
