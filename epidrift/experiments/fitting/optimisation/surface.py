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

from epidrift.models.expressions.layout import Array

Objective = Callable[[Array], Array]
"""Independent estimates of the log-likelihood at each row of points. They may be −inf."""

REPLICATES = 8
_CUBE_PRECISION = 4.0  # Where the surface is flat, points scatter by half the cube's side.
_SLIGHT = 0.02  # of an estimate's standard deviation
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
        skew, skew_error: How far the top lies from `centre` if the surface may lean to one side,
            and the error of that top.
    """

    centre: Array
    slope: Array
    curvature: Array
    precision: Array
    error: Array
    settled: bool = False
    skew: Array | float = 0.0
    skew_error: Array | float = 0.0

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


def scatter(
    centre: Array, precision: Array, count: int, generator: np.random.Generator, freedom: int = 0
) -> Array:
    """Normal points inside the cube, or those of a Student's t with some degrees of `freedom`.

    If too few fall there, the nearest misses are moved in.
    """
    root = np.linalg.inv(np.linalg.cholesky(precision))
    normals = generator.standard_normal((len(centre), 64 * count))
    if freedom:
        normals *= np.sqrt(freedom / generator.chisquare(freedom, 64 * count))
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
    objective: Objective,
    maximum: LocalMaximum,
    generator: np.random.Generator,
    effort: int = 1,
    reach: float = 1.0,
) -> LocalMaximum:
    """One round. `effort` multiplies the number of points, and `reach` their distances."""
    centre, size = maximum.centre, len(maximum.centre)
    terms = (size + 1) * (size + 2) // 2
    _, noise = level(objective, centre)
    # Close points are swamped by the noise, and far ones by what is not quadratic.
    spread = reach * float(np.interp(math.sqrt(noise), [0, 0.7, 1, 3], [0.05, 1, 1, 3]))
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
    z = (points[finite] - centre) @ root
    slope, bend, covariance, _ = _quadratic(z, heights[finite])
    slope, covariance = root @ slope, root @ covariance @ root.T
    bends, axes = np.linalg.eigh(bend)
    axes = root @ axes
    curvature = axes * bends.clip(0) @ axes.T
    steadied = axes * np.abs(bends) @ axes.T + _CUBE_PRECISION * np.eye(size)
    damped = _at_least(steadied, maximum.precision / 4)

    target = plain = newton_point(centre, slope, damped)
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
    found = LocalMaximum(target, held, curvature, precision, error, bool(settled))
    if effort == 1 or len(z) < 2 * (terms + size):
        return found
    slope, covariance = _true_slope(z, heights[finite], noise)
    skew = (newton_point(centre, root @ slope, damped) - plain) * (held == 0)
    variances = np.diag(inverse @ root @ covariance @ root.T @ inverse)
    return dataclasses.replace(found, skew=skew, skew_error=np.sqrt(variances.clip(0)))


def polish(
    objective: Objective, maximum: LocalMaximum, generator: np.random.Generator
) -> LocalMaximum:
    """A last round with more points, for the estimate and its curvature.

    A quadratic through a lopsided hill has its top to one side. If that shows, the estimate comes
    from closer points about the true top.
    """
    # The lean is the harder to tell from the slope, the more unknowns there are.
    effort = min(max(2 * (len(maximum.centre) - 1), 4), 10)
    final = survey(objective, maximum, generator, effort)
    settled = final.settled or (maximum.settled and maximum.holds(final.centre))
    chance = np.sqrt((final.skew_error**2 - final.error**2).clip(0))
    width = np.sqrt(np.diag(np.linalg.inv(final.precision)))
    if (np.abs(final.skew) > np.maximum(2 * chance, _SLIGHT * width)).any():
        top = dataclasses.replace(final, centre=(final.centre + final.skew).clip(0, 1))
        closer = survey(objective, top, generator, 2 * effort, reach=0.6)
        if np.isfinite(closer.error).all():
            final = dataclasses.replace(closer, centre=(closer.centre + closer.skew).clip(0, 1))
    # Even where the lean is allowed for, its size is the best guide to what is still left out.
    error = np.hypot(np.maximum(final.error, final.skew_error), final.skew)
    return dataclasses.replace(final, error=error, settled=settled)


def _true_slope(z: Array, heights: Array, noise: float) -> tuple[Array, Array]:
    """The slope at zero and its covariance, free of two things that tilt a fitted quadratic.

    One is the cubic terms z |z|². The other is that a filter's log-likelihood is low by half its
    variance, which differs from place to place.
    """
    leaning = z * (z**2).sum(axis=1, keepdims=True)
    residuals = _quadratic(z, heights, leaning)[3]
    lifted = heights + np.minimum(residuals**2, (3 * min(noise, 2)) ** 2) / 2
    slope, _, covariance, _ = _quadratic(z, lifted, leaning)
    return slope, covariance


def _quadratic(z: Array, heights: Array, *further: Array) -> tuple[Array, Array, Array, Array]:
    """The slope at zero, minus the Hessian, the covariance of that slope, and the residuals."""
    size, drops = z.shape[1], heights.max() - heights
    i, j = np.triu_indices(size)
    # Far down the slopes the filter is at its noisiest, and the quadratic at its worst.
    weights = 1 / np.hypot(1, drops / (2 * max(np.median(drops), 2.0))) ** 2
    design = weights[:, None] * np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j], *further])
    solver = np.linalg.pinv(design)
    coefficients = solver @ (weights * -drops)
    residuals = weights * -drops - design @ coefficients
    influence = solver[1 : size + 1] * residuals * math.sqrt(len(z) / (len(z) - len(coefficients)))
    half = np.zeros((size, size))
    half[i, j] = coefficients[size + 1 :][: len(i)]
    return coefficients[1 : size + 1], -(half + half.T), influence @ influence.T, residuals


def _at_least(matrix: Array, floor: Array) -> Array:
    """The matrix, raised to the floor along the axes that the two share."""
    ratios, axes = eigh(matrix, floor)
    axes = floor @ axes
    return axes * ratios.clip(1) @ axes.T
