"""95% intervals from the profile likelihood.

An interval ends where the log-likelihood, maximised over the other unknowns, has fallen by half the
95% point of χ² with one degree of freedom (Wilks 1938). The quadratic at the maximum proposes each
end, the fall there is measured, and the end is moved until the fall is the one that was wanted.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from epidrift.experiments.fitting.optimisation.surface import (
    REPLICATES,
    LocalMaximum,
    Objective,
    climb,
    mean_height,
    newton_point,
)
from epidrift.experiments.statistics import Z_95
from epidrift.models.expressions.layout import Array

FALL = Z_95**2 / 2
_ROOT_FALL = math.sqrt(FALL)

# These are rules of thumb.
_MOST_MOVES, _ROUNDS_PER_MOVE = 8, 10
_MOST_STRETCH = 3  # One move takes an end at most this many times as far out.
_INSIDE_BRACKET = 0.25, 0.95  # A move within a bracket lands between these shares of it.
_FALL_TOLERANCE = 0.02  # without noise. It is half a percent of an interval's width.
_MOST_SHORTFALL = 0.5  # however great the noise
_SIGNIFICANT = 4  # standard errors


class _Probe(NamedTuple):
    """A point on the profile: its share of the way to the bound, and the root of the fall there."""

    share: float
    root_fall: float


class Profile:
    """The log-likelihood about a maximum, maximised over all unknowns but one.

    Attributes:
        rise: The most by which a point on the way has topped the maximum, beyond the noise.
    """

    def __init__(
        self, objective: Objective, maximum: LocalMaximum, generator: np.random.Generator
    ) -> None:
        self._objective = objective
        self._maximum = maximum
        self._generator = generator
        self._top, noise = mean_height(objective, maximum.centre, 4 * REPLICATES)
        self._se = noise / math.sqrt(REPLICATES)
        # A fall that is too large errs towards a wider interval, so it is tolerated more.
        self._least_fall = FALL - min(_FALL_TOLERANCE + self._se, _MOST_SHORTFALL)
        self._most_fall = FALL + 2 * _FALL_TOLERANCE + _SIGNIFICANT * self._se
        # The small terms keep it positive definite along a flat direction.
        identity = np.eye(len(maximum.centre))
        self._curvature = maximum.curvature + 1e-6 * maximum.precision + 0.01 * identity
        self.rise = 0.0

    def interval(self, axis: int) -> tuple[float, float]:
        """The interval of one unknown, in the cube. An end is 0 or 1 where a bound sets it."""
        return self._end(axis, 0.0), self._end(axis, 1.0)

    def _end(self, axis: int, bound: float) -> float:
        """The end towards one bound, by regula falsi on the root of the fall.

        That root is close to linear in the distance from the maximum.
        """
        centre = self._maximum.centre
        if centre[axis] == bound:
            return bound

        def ridge(share: float) -> Array:
            value = bound if share == 1 else centre[axis] + share * (bound - centre[axis])
            return self._ridge(axis, value)

        def excess_of_quadratic(share: float) -> float:
            offset = ridge(share) - centre
            return offset @ self._curvature @ offset / 2 - self._maximum.gradient @ offset - FALL

        share = 1.0 if excess_of_quadratic(1.0) <= 0 else brentq(excess_of_quadratic, 0, 1)
        inside, outside = _Probe(0.0, 0.0), None
        last_inside = centre
        for _ in range(_MOST_MOVES):
            fall, point = self._fall(axis, ridge(share), last_inside)
            if fall <= self._most_fall and (fall >= self._least_fall or share == 1):
                break
            probe = _Probe(share, math.sqrt(max(fall, 0)))
            if fall < FALL:
                inside, last_inside = probe, point
            else:
                outside = probe
            share = _next_share(inside, outside)
        return float(ridge(share)[axis])

    def _ridge(self, axis: int, value: float) -> Array:
        """The quadratic's highest point with one unknown at a value."""
        point = self._maximum.centre.copy()
        others = np.arange(len(point)) != axis
        gradient = self._maximum.gradient - self._curvature[axis] * (value - point[axis])
        if others.any():
            curvature = self._curvature[np.ix_(others, others)]
            point[others] = newton_point(point[others], gradient[others], curvature)
        point[axis] = value
        return point

    def _fall(self, axis: int, point: Array, last_inside: Array) -> tuple[float, Array]:
        """The least fall with one unknown as in `point`, and where it was found."""
        height, _ = mean_height(self._objective, point)
        # A climb can only lessen the fall, so one that is too small already needs none.
        if self._top - height >= self._least_fall and len(point) > 1:
            value = point[axis]

            def of_others(points: Array) -> Array:
                return self._objective(np.insert(points, axis, value, axis=1))

            # Where the ridge bends, the last point on it may be a better start.
            start, other_start = np.delete([point, last_inside], axis, axis=1)
            if mean_height(of_others, other_start)[0] > height:
                start = other_start
            precision = np.delete(np.delete(self._maximum.precision, axis, 0), axis, 1)
            guess = LocalMaximum.guess(start, precision)
            top = climb(of_others, guess, self._generator, _ROUNDS_PER_MOVE).centre
            top_height, _ = mean_height(of_others, top)
            if top_height > height:
                height, point = top_height, np.insert(top, axis, value)
        self.rise = max(self.rise, height - self._top - _SIGNIFICANT * self._se)
        return self._top - height, point


def _next_share(inside: _Probe, outside: _Probe | None) -> float:
    """Where to look next: between two probes, or beyond the inner one if none was outside yet."""
    if outside is None:
        slowest = _ROOT_FALL / _MOST_STRETCH
        return min(inside.share * _ROOT_FALL / max(inside.root_fall, slowest), 1.0)
    part = (_ROOT_FALL - inside.root_fall) / (outside.root_fall - inside.root_fall)
    return inside.share + float(np.clip(part, *_INSIDE_BRACKET)) * (outside.share - inside.share)
