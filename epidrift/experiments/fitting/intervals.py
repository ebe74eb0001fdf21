"""95% intervals from the profile likelihood.

The quadratic at the summit proposes each end. The filter then measures the fall in log-likelihood
there. Where that is not the fall that was wanted, the end moves, and the other unknowns are
maximised again.
"""

import math

import numpy as np
from scipy.optimize import brentq

from epidrift.experiments.fitting.surface import (
    REPLICATES,
    Objective,
    Summit,
    climb,
    level,
    newton_point,
)
from epidrift.experiments.statistics import Z_95
from epidrift.models.layout import Array

FALL = Z_95**2 / 2
_MOST_MOVES = 8


class Profile:
    """The log-likelihood about a summit, maximised over all unknowns but one.

    `rise` is the most by which a point on the way has topped the summit, beyond the noise.
    """

    def __init__(
        self, objective: Objective, summit: Summit, generator: np.random.Generator
    ) -> None:
        self._objective, self._summit, self._generator = objective, summit, generator
        self._top, noise = level(objective, summit.centre, 4 * REPLICATES)
        self._error = noise / math.sqrt(REPLICATES)
        # A fall that is too large errs towards a wider interval, so it is tolerated more.
        self._least = FALL - min(0.02 + self._error, 0.5)
        self._most = FALL + 0.04 + 4 * self._error
        size = len(summit.centre)
        self._curvature = summit.curvature + 1e-6 * summit.precision + 0.01 * np.eye(size)
        self.rise = 0.0

    def interval(self, axis: int) -> tuple[float, float]:
        return self._end(axis, 0.0), self._end(axis, 1.0)

    def _end(self, axis: int, bound: float) -> float:
        """Positions are shares of the way from the summit to the bound."""
        start = self._summit.centre[axis]
        if start == bound:
            return bound

        def ridge(share: float) -> Array:
            return self._ridge(axis, bound if share == 1 else start + share * (bound - start))

        def excess(share: float) -> float:
            offset = ridge(share) - self._summit.centre
            return offset @ self._curvature @ offset / 2 - self._summit.slope @ offset - FALL

        share = 1.0 if excess(1.0) <= 0 else brentq(excess, 0, 1)
        # The root of the fall is close to linear in the distance.
        wanted, inside, outside = math.sqrt(FALL), (0.0, 0.0), None
        for _ in range(_MOST_MOVES):
            fall = self._fall(axis, ridge(share))
            if fall <= self._most and (fall >= self._least or share == 1):
                break
            if fall < FALL:
                inside = share, math.sqrt(max(fall, 0))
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
        point, others = self._summit.centre.copy(), np.arange(len(self._curvature)) != axis
        slope = self._summit.slope - self._curvature[axis] * (value - point[axis])
        if others.any():
            curvature = self._curvature[np.ix_(others, others)]
            point[others] = newton_point(point[others], slope[others], curvature)
        point[axis] = value
        return point

    def _fall(self, axis: int, point: Array) -> float:
        height, _ = level(self._objective, point)
        if self._top - height > self._most and len(point) > 1:

            def pinned(points: Array) -> Array:
                return self._objective(np.insert(points, axis, point[axis], axis=1))

            precision = np.delete(np.delete(self._summit.precision, axis, 0), axis, 1)
            start = Summit.guess(np.delete(point, axis), precision)
            # Exact heights are cheap, and noisy ones gain little from more rounds.
            found = climb(pinned, start, self._generator, rounds=2 if self._error > 1e-6 else 10)
            height = max(height, level(pinned, found.centre)[0])
        self.rise = max(self.rise, height - self._top - 4 * self._error)
        return self._top - height
