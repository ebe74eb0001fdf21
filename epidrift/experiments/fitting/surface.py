"""Climbing a noisy log-likelihood in the unit cube, by response surfaces (Box and Wilson 1951).

Each round fits a quadratic to the heights at points scattered about the current one, takes
Newton's step, and shapes the next scatter after the curvature that it found.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import lsq_linear
from scipy.stats import chi2

from epidrift.models.formulas.layout import Array

Objective = Callable[[Array], Array]
"""Independent estimates of the log-likelihood at each row of points. They may be −inf."""

REPLICATES = 8
_CUBE_PRECISION = 4.0  # Where the surface is flat, points scatter by half the cube's side.
_STRIDES = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4])


@dataclass(frozen=True, eq=False)
class LocalMaximum:
    """A point, and the quadratic about it.

    Attributes:
        slope: It is zero, except where a bound holds the point back.
        curvature: Minus the Hessian, with no negative eigenvalue.
        precision: Of a normal distribution that covers the high ground.
        error: The Monte Carlo standard error of `centre`.
        settled: Whether the last step gained no more than noise accounts for.
    """

    centre: Array
    slope: Array
    curvature: Array
    precision: Array
    error: Array
    settled: bool = False

    @classmethod
    def guess(cls, centre: Array, precision: Array | None = None) -> "LocalMaximum":
        precision = np.eye(len(centre)) / 0.02**2 if precision is None else precision
        return cls(centre, 0 * centre, 0 * precision, precision, np.full(len(centre), np.nan))

    def holds(self, point: Array) -> bool:
        """Whether a point lies in the joint 95% region."""
        offset = point - self.centre
        return bool(offset @ self.precision @ offset <= chi2.ppf(0.95, len(point)))


def climb(
    objective: Objective,
    maximum: LocalMaximum,
    generator: np.random.Generator,
    rounds: int = 25,
    arrived: Callable[[Array], bool] = lambda point: False,
) -> LocalMaximum:
    for _ in range(rounds):
        if maximum.settled or arrived(maximum.centre):
            break
        maximum = survey(objective, maximum, generator)
    return maximum


def level(objective: Objective, point: Array, replicates: int = REPLICATES) -> tuple[float, float]:
    """The mean height at a point, and the standard deviation of one estimate."""
    heights = objective(np.tile(point, (replicates, 1)))
    finite = heights[np.isfinite(heights)]
    if len(finite) < 2:
        return -math.inf, math.inf
    return float(finite.mean() + math.log(len(finite) / replicates)), float(finite.std(ddof=1))


def scatter(centre: Array, precision: Array, count: int, generator: np.random.Generator) -> Array:
    """Normal points inside the cube. If too few fall there, the nearest misses are moved in."""
    root = np.linalg.inv(np.linalg.cholesky(precision))
    normals = generator.standard_normal((len(centre), 64 * count))
    # A matrix product would wake the threads of BLAS, which then spin beside the filters.
    points = centre + np.einsum("ip,ij->pj", normals, root)
    inside = points.clip(0, 1)
    return inside[np.argsort(np.abs(points - inside).sum(axis=1), kind="stable")[:count]]


def newton_point(centre: Array, slope: Array, curvature: Array) -> Array:
    """The highest point of a concave quadratic in the cube."""
    root = np.linalg.cholesky(curvature)
    target = np.linalg.solve(root, slope)
    found = lsq_linear(root.T, target, (-centre, 1 - centre), method="bvls")
    return np.where(found.active_mask, found.active_mask > 0, centre + found.x).clip(0, 1)


def survey(
    objective: Objective, maximum: LocalMaximum, generator: np.random.Generator, effort: int = 1
) -> LocalMaximum:
    """One round. `effort` multiplies the number of points."""
    centre, size = maximum.centre, len(maximum.centre)
    terms = (size + 1) * (size + 2) // 2
    _, noise = level(objective, centre)
    # Close points are swamped by the noise, and far ones by what is not quadratic.
    spread = float(np.interp(math.sqrt(noise), [0, 0.7, 1, 3], [0.05, 1, 1, 3]))
    points = scatter(centre, maximum.precision / spread**2, effort * max(32, 3 * terms), generator)
    heights = objective(points)
    finite, best = np.isfinite(heights), points[heights.argmax()]
    if finite.sum() < 1.5 * terms + 2:
        return (
            LocalMaximum.guess(best, 4 * maximum.precision)
            if finite.any()
            else LocalMaximum.guess(centre)
        )

    # In these coordinates the last precision is the identity.
    root = np.linalg.cholesky(maximum.precision)
    slope, bend, covariance = _quadratic((points[finite] - centre) @ root, heights[finite])
    slope, covariance = root @ slope, root @ covariance @ root.T
    bends, axes = np.linalg.eigh(bend)
    axes = root @ axes
    curvature = axes * bends.clip(0) @ axes.T
    steadied = axes * np.abs(bends) @ axes.T + _CUBE_PRECISION * np.eye(size)
    damped = _at_least(steadied, maximum.precision / 4)

    target = newton_point(centre, slope, damped)
    step = target - centre
    gain = slope @ step - step @ damped @ step / 2
    held = ((target == 0) | (target == 1)) * (slope - damped @ step)
    if gain > min(3 * noise, 2.0):
        trials = np.vstack([(centre + _STRIDES[:, None] * step).clip(0, 1), best])
        trials[_STRIDES.searchsorted(1)] = target
        target = trials[objective(trials).argmax()]
        held *= (target == 0) | (target == 1)

    # Against a bound the height falls by the slope, within about its reciprocal.
    precision = _at_least(steadied + np.diag(held**2), maximum.precision / 4)
    free = np.ix_(held == 0, held == 0)
    inverse = np.zeros((size, size))
    inverse[free] = np.linalg.inv(damped[free])
    reshaping = eigh(precision, maximum.precision, eigvals_only=True)
    chance_gain = np.trace(inverse @ covariance) / 2
    settled = gain < min(1e-3 + 3 * chance_gain, 1.0) and reshaping[0] > 0.3 and reshaping[-1] < 3
    error = np.sqrt(np.diag(inverse @ covariance @ inverse).clip(0))
    return LocalMaximum(target, held, curvature, precision, error, bool(settled))


def polish(
    objective: Objective, maximum: LocalMaximum, generator: np.random.Generator
) -> LocalMaximum:
    """A last round with more points, for the estimate and its curvature."""
    final = survey(objective, maximum, generator, effort=4)
    stayed = maximum.settled and maximum.holds(final.centre)
    return dataclasses.replace(final, settled=final.settled or stayed)


def _quadratic(z: Array, heights: Array) -> tuple[Array, Array, Array]:
    """The slope at zero, minus the Hessian, and the covariance of that slope."""
    size, drops = z.shape[1], heights.max() - heights
    i, j = np.triu_indices(size)
    # Far down the slopes the filter is at its noisiest, and the quadratic at its worst.
    weights = 1 / np.hypot(1, drops / (2 * max(np.median(drops), 2.0))) ** 2
    design = weights[:, None] * np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
    solver = np.linalg.pinv(design)
    coefficients = solver @ (weights * -drops)
    residuals = weights * -drops - design @ coefficients
    influence = solver[1 : size + 1] * residuals * math.sqrt(len(z) / (len(z) - len(coefficients)))
    half = np.zeros((size, size))
    half[i, j] = coefficients[size + 1 :]
    return coefficients[1 : size + 1], -(half + half.T), influence @ influence.T


def _at_least(matrix: Array, floor: Array) -> Array:
    """The matrix, raised to the floor along the axes that the two share."""
    ratios, axes = eigh(matrix, floor)
    axes = floor @ axes
    return axes * ratios.clip(1) @ axes.T
