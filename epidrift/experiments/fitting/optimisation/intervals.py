"""95% intervals from the profile likelihood.

The quadratic at the maximum proposes each end. The other unknowns are maximised again there. The
filter measures the fall in log-likelihood. The end moves until that is the fall that was wanted.
"""

import math

import numpy as np
from scipy.optimize import brentq

from epidrift.experiments.fitting.optimisation.surface import (
    REPLICATES,
    LocalMaximum,
    Objective,
    climb,
    level,
    newton_point,
)
from epidrift.experiments.statistics import Z_95
from epidrift.models.expressions.layout import Array

FALL = Z_95**2 / 2
_MOST_MOVES = 8


class Profile:
    """The log-likelihood about a maximum, maximised over all unknowns but one.

    `rise` is the most by which a point on the way has topped the maximum, beyond the noise.
    """

    def __init__(
        self, objective: Objective, maximum: LocalMaximum, generator: np.random.Generator
    ) -> None:
        self._objective, self._maximum, self._generator = objective, maximum, generator
        self._top, noise = level(objective, maximum.centre, 4 * REPLICATES)
        self._error = noise / math.sqrt(REPLICATES)
        # A fall that is too large errs towards a wider interval, so it is tolerated more.
        self._least = FALL - min(0.02 + self._error, 0.5)
        self._most = FALL + 0.04 + 4 * self._error
        size = len(maximum.centre)
        self._curvature = maximum.curvature + 1e-6 * maximum.precision + 0.01 * np.eye(size)
        self.rise = 0.0

    def interval(self, axis: int) -> tuple[float, float]:
        return self._end(axis, 0.0), self._end(axis, 1.0)

    def _end(self, axis: int, bound: float) -> float:
        """Positions are shares of the way from the maximum to the bound."""
        start = self._maximum.centre[axis]
        if start == bound:
            return bound

        def ridge(share: float) -> Array:
            return self._ridge(axis, bound if share == 1 else start + share * (bound - start))

        def excess(share: float) -> float:
            offset = ridge(share) - self._maximum.centre
            return offset @ self._curvature @ offset / 2 - self._maximum.slope @ offset - FALL

        share = 1.0 if excess(1.0) <= 0 else brentq(excess, 0, 1)
        # The root of the fall is close to linear in the distance.
        wanted, inside, outside = math.sqrt(FALL), (0.0, 0.0), None
        foothold = self._maximum.centre
        for _ in range(_MOST_MOVES):
            fall, point = self._fall(axis, ridge(share), foothold)
            if fall <= self._most and (fall >= self._least or share == 1):
                break
            if fall < FALL:
                inside, foothold = (share, math.sqrt(max(fall, 0))), point
            else:
                outside = share, math.sqrt(fall)
            if outside is None:
                share = min(share * wanted / max(inside[1], wanted / 3), 1.0)
            else:
                part = (wanted - inside[1]) / (outside[1] - inside[1])
                share = inside[0] + min(max(part, 0.25), 0.95) * (outside[0] - inside[0])
        return float(ridge(share)[axis])

    def _ridge(self, axis: int, value: float) -> Array:
        """The quadratic's highest point with one unknown at a value."""
        point, others = self._maximum.centre.copy(), np.arange(len(self._curvature)) != axis
        slope = self._maximum.slope - self._curvature[axis] * (value - point[axis])
        if others.any():
            curvature = self._curvature[np.ix_(others, others)]
            point[others] = newton_point(point[others], slope[others], curvature)
        point[axis] = value
        return point

    def _fall(self, axis: int, point: Array, foothold: Array) -> tuple[float, Array]:
        """The least fall with one unknown as in `point`, and where it was found."""
        height, _ = level(self._objective, point)
        if self._top - height >= self._least and len(point) > 1:
            value = point[axis]

            def pinned(points: Array) -> Array:
                return self._objective(np.insert(points, axis, value, axis=1))

            # Where the ridge bends, the last point on it may be a better start.
            starts = np.delete([point, foothold], axis, axis=1)
            start = starts[int(level(pinned, starts[1])[0] > height)]
            precision = np.delete(np.delete(self._maximum.precision, axis, 0), axis, 1)
            found = climb(
                pinned, LocalMaximum.guess(start, precision), self._generator, rounds=10
            ).centre
            if (climbed := level(pinned, found)[0]) > height:
                height, point = climbed, np.insert(found, axis, value)
        self.rise = max(self.rise, height - self._top - 4 * self._error)
        return self._top - height, point
