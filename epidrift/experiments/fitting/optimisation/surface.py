"""Climbing a noisy log-likelihood in the unit cube, by response surfaces (Box and Wilson 1951).

Each round fits a quadratic to the heights at random points about the current one, takes Newton's
step, and shapes the next round's points after the curvature that it found. The constants here are
rules of thumb, on the scale of a log-likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import lsq_linear
from scipy.stats import chi2

from epidrift.models.expressions.layout import Array

Objective = Callable[[Array], Array]
"""From (points, unknowns) to independent estimates of the height at each. They may be −inf."""

REPLICATES = 8  # estimates at one point, for its mean height
_FIRST_SD = 0.02  # of the first round's points, as a share of the cube's side
_CUBE_PRECISION = 4.0  # Where the surface is flat, points scatter by half the cube's side.
_CONFIDENCE = 0.95
_CANDIDATES = 64  # draws for each point that is wanted, since many may miss the cube
_POINTS_PER_TERM, _FEWEST_POINTS = 3, 32  # in a round
_FINITE_PER_TERM = 1.5  # With fewer finite heights no quadratic is fitted.
_MOST_WIDENING = 4  # The variance of the points grows by no more than this in a round.
_LINE_SEARCH = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4])  # multiples of Newton's step
_TRUSTED_GAIN = 2.0  # A step that promises more gets a line search, however noisy the heights.
_CLIFF = 3.0
"""A step that falls so far below the usual height, and so many times the noise, has failed."""
_NEGLIGIBLE_GAIN, _MOST_SETTLED_GAIN = 1e-3, 1.0
_STEADY_SHAPE = 0.3, 3.0  # A settled round changes the precision by factors between these.
_POLISHING_EFFORT, _FEWEST_POLISHING_POINTS = 6, 384
_HELD = 3  # standard errors of the gradient
_MOST_POLISHES = 4
_SKEW_LEFT = 0.5  # the share of the correction for skew that counts as an error


@dataclass(frozen=True, eq=False)
class LocalMaximum:
    """The current guess at a maximum, and the quadratic about it.

    Vectors are (unknowns,), and matrices (unknowns, unknowns).

    Attributes:
        gradient: It is zero, except where a bound holds the point back.
        curvature: Minus the Hessian, with no negative eigenvalue.
        precision: That of a normal distribution which covers the high ground.
        error: The Monte Carlo standard error of `centre`.
        gain: What the last step was expected to add to the height.
        settled: Whether the last step gained no more than noise accounts for.
    """

    centre: Array
    gradient: Array
    curvature: Array
    precision: Array
    error: Array
    settled: bool = False
    gain: float = math.inf

    @classmethod
    def guess(cls, centre: Array, precision: Array | None = None) -> "LocalMaximum":
        """A point about which no quadratic has been fitted yet."""
        precision = np.eye(len(centre)) / _FIRST_SD**2 if precision is None else precision
        return cls(centre, 0 * centre, 0 * precision, precision, np.full(len(centre), np.nan))

    def contains(self, point: Array) -> bool:
        """Whether a point lies in the joint 95% region."""
        offset = point - self.centre
        return bool(offset @ self.precision @ offset <= chi2.ppf(_CONFIDENCE, len(point)))


def climb(
    objective: Objective,
    maximum: LocalMaximum,
    generator: np.random.Generator,
    rounds: int = 25,
    is_enough: Callable[[LocalMaximum], bool] = lambda maximum: False,
) -> LocalMaximum:
    """Improve a guess round by round, until it settles or `is_enough`."""
    for _ in range(rounds):
        if maximum.settled or is_enough(maximum):
            break
        maximum = _round(objective, maximum, generator)
    return maximum


def polish(
    objective: Objective,
    maximum: LocalMaximum,
    generator: np.random.Generator,
    effort: float = 1.0,
    is_biased: bool = True,
) -> LocalMaximum:
    """A last round with more points, for the estimate and its curvature.

    It is repeated if it finds the hill much wider than was thought, since its step then fell short.

    Args:
        effort: A factor on the number of points.
        is_biased: Whether a height is low by half its variance, as one filter's is.
    """
    for _ in range(_MOST_POLISHES):
        final = _round(objective, maximum, generator, effort, is_biased)
        settled = final.settled or (maximum.settled and maximum.contains(final.centre))
        least_factor = eigh(final.precision, maximum.precision, eigvals_only=True)[0]
        maximum = replace(final, settled=settled)
        if least_factor > _STEADY_SHAPE[0]:
            break
    return maximum


def reflected(points: Array) -> Array:
    """Points that have left the cube by less than its side, mirrored back into it."""
    return np.abs(1 - np.abs(1 - points))


def mean_height(
    objective: Objective, point: Array, replicates: int = REPLICATES
) -> tuple[float, float]:
    """The mean height at a point, and the standard deviation of one estimate.

    Estimates of −inf count as likelihoods of zero, and so lower it by the log of the finite share.
    """
    heights = objective(np.tile(point, (replicates, 1)))
    finite = heights[np.isfinite(heights)]
    if len(finite) < 2:
        return -math.inf, math.inf
    return float(finite.mean() + math.log(len(finite) / replicates)), float(finite.std(ddof=1))


def sample_in_cube(
    centre: Array, precision: Array, count: int, generator: np.random.Generator, freedom: int = 0
) -> Array:
    """Normal points inside the cube, or those of a Student's t with some degrees of `freedom`.

    They are found by rejection. If too few fall inside, the nearest misses are moved in.
    """
    root = np.linalg.inv(np.linalg.cholesky(precision))
    variates = generator.standard_normal((len(centre), _CANDIDATES * count))
    if freedom:
        variates *= np.sqrt(freedom / generator.chisquare(freedom, _CANDIDATES * count))
    # A matrix product would wake the threads of BLAS, which then spin beside the filters.
    points = centre + np.einsum("ip,ij->pj", variates, root)
    inside = points.clip(0, 1)
    return inside[np.argsort(np.abs(points - inside).sum(axis=1), kind="stable")[:count]]


def newton_point(centre: Array, gradient: Array, curvature: Array) -> Array:
    """The highest point in the cube of a concave quadratic about `centre`.

    With curvature = L Lᵀ, the step s minimises |Lᵀ s − L⁻¹ gradient|: bounded least squares.
    """
    root = np.linalg.cholesky(curvature)
    target = np.linalg.solve(root, gradient)
    step = lsq_linear(root.T, target, (-centre, 1 - centre), method="bvls")
    # An active bound is met exactly.
    return np.where(step.active_mask, step.active_mask > 0, centre + step.x).clip(0, 1)


def quadratic_about(
    objective: Objective, maximum: LocalMaximum, generator: np.random.Generator, effort: float
) -> tuple[Array, Array]:
    """The gradient and minus the Hessian at a guess, or zeros if too few heights are finite."""
    points, heights, noise = _measured(objective, maximum, generator, effort)
    finite, size = np.isfinite(heights), len(maximum.centre)
    if finite.sum() < 2 * (_terms(size) + size):
        return np.zeros(size), np.zeros((size, size))
    root = np.linalg.cholesky(maximum.precision)
    z = (points[finite] - maximum.centre) @ root
    gradient, _, curvature, _ = _fit_with_skew(z, heights[finite], noise)
    return root @ gradient, root @ curvature @ root.T


def _terms(size: int) -> int:
    """The number of coefficients of a quadratic in so many unknowns."""
    return (size + 1) * (size + 2) // 2


def _measured(
    objective: Objective, maximum: LocalMaximum, generator: np.random.Generator, effort: float
) -> tuple[Array, Array, float]:
    """The points of a round, their heights, and the noise of one. `effort` is as for `_round`."""
    # Close points are swamped by the noise, and far ones by what is not quadratic. So the spread,
    # in standard deviations, is 0.05 without noise, 1 at a usual noise, and 3 at the most.
    _, noise = mean_height(objective, maximum.centre)
    spread = float(np.interp(math.sqrt(noise), [0, 0.7, 1, 3], [0.05, 1, 1, 3]))
    count = max(_FEWEST_POINTS, _POINTS_PER_TERM * _terms(len(maximum.centre)))
    count = int(effort * max(_POLISHING_EFFORT * count, _FEWEST_POLISHING_POINTS)) or count
    points = sample_in_cube(maximum.centre, maximum.precision / spread**2, count, generator)
    return points, objective(points), noise


def _round(
    objective: Objective,
    maximum: LocalMaximum,
    generator: np.random.Generator,
    effort: float = 0.0,
    is_biased: bool = True,
) -> LocalMaximum:
    """One round. With an `effort` it is one of `polish`, which allows for a lopsided hill."""
    centre, size = maximum.centre, len(maximum.centre)
    terms = _terms(size)
    points, heights, noise = _measured(objective, maximum, generator, effort)
    finite = np.isfinite(heights)
    best = points[heights.argmax()]
    if not finite.any():
        return LocalMaximum.guess(centre)
    if finite.sum() < _FINITE_PER_TERM * terms + 2:
        return LocalMaximum.guess(best, 4 * maximum.precision)  # Retreat, and halve the spread.

    # Fit, in coordinates z in which the last precision is the identity.
    root = np.linalg.cholesky(maximum.precision)
    z = (points[finite] - centre) @ root
    z_gradient, z_covariance, z_curvature, _ = _fit_quadratic(z, heights[finite])
    if effort and len(z) >= 2 * (terms + size):
        tilted, biasing = z_gradient, noise if is_biased else 0.0
        z_gradient, z_covariance, z_curvature, _ = _fit_with_skew(z, heights[finite], biasing)
        # The size of the skew is the best guide to what is still left out.
        z_covariance = z_covariance + _SKEW_LEFT**2 * np.outer(*2 * [z_gradient - tilted])
    gradient, gradient_covariance = root @ z_gradient, root @ z_covariance @ root.T
    eigenvalues, axes = np.linalg.eigh(z_curvature)
    axes = root @ axes
    curvature = axes * eigenvalues.clip(0) @ axes.T

    # Step. With absolute eigenvalues Newton's step goes uphill at a saddle too.
    definite = axes * np.abs(eigenvalues) @ axes.T + _CUBE_PRECISION * np.eye(size)
    least_precision = maximum.precision / _MOST_WIDENING
    damped = _at_least(definite, least_precision)
    target = newton = newton_point(centre, gradient, damped)
    step = newton - centre
    gain = gradient @ step - step @ damped @ step / 2
    gradient_at_bounds = np.isin(newton, (0, 1)) * (gradient - damped @ step)
    if gain > min(3 * noise, _TRUSTED_GAIN):
        trials = np.vstack([(centre + _LINE_SEARCH[:, None] * step).clip(0, 1), best])
        trials[_LINE_SEARCH.searchsorted(1)] = newton  # exactly, where it lies on a bound
        target = trials[objective(trials).argmax()]
        gradient_at_bounds *= np.isin(target, (0, 1))
    elif objective(target[None]).item() < np.median(heights) - _CLIFF * (1 + noise):
        return LocalMaximum.guess(best, maximum.precision)  # The quadratic has led over a cliff.
    # The unknowns that no bound holds back, or holds by so little that it may be chance.
    free = gradient_at_bounds**2 <= _HELD**2 * np.diag(gradient_covariance)

    # Judge. Against a bound the height falls by the gradient, within about its reciprocal.
    precision = _at_least(definite + np.diag(gradient_at_bounds**2), least_precision)
    inverse = np.zeros((size, size))
    inverse[np.ix_(free, free)] = np.linalg.inv(damped[np.ix_(free, free)])
    gain_by_chance = np.trace(inverse @ gradient_covariance) / 2
    factors = eigh(precision, maximum.precision, eigvals_only=True)
    steady = _STEADY_SHAPE[0] < factors[0] and factors[-1] < _STEADY_SHAPE[1]
    settled = steady and gain < min(_NEGLIGIBLE_GAIN + 3 * gain_by_chance, _MOST_SETTLED_GAIN)
    error = np.sqrt(np.diag(inverse @ gradient_covariance @ inverse).clip(0))
    return LocalMaximum(
        target, gradient_at_bounds, curvature, precision, error, bool(settled), gain
    )


def _fit_quadratic(z: Array, heights: Array, *further_terms: Array) -> tuple[Array, ...]:
    """A regression of heights on points z, by weighted least squares.

    It gives the gradient at z = 0, its sandwich covariance (White 1980), minus the Hessian, and the
    residuals.
    """
    count, size = z.shape
    falls = heights.max() - heights
    # Far down the slopes the filter is at its noisiest, and the quadratic at its worst.
    weights = 1 / np.hypot(1, falls / (2 * max(np.median(falls), 2.0))) ** 2
    i, j = np.triu_indices(size)
    linear, second_order = slice(1, 1 + size), slice(1 + size, 1 + size + len(i))
    regressors = np.column_stack([np.ones(count), z, z[:, i] * z[:, j], *further_terms])
    design = weights[:, None] * regressors
    pseudoinverse = np.linalg.pinv(design)
    coefficients = pseudoinverse @ (weights * -falls)
    residuals = weights * -falls - design @ coefficients
    influence = pseudoinverse[linear] * residuals * math.sqrt(count / (count - len(coefficients)))
    upper = np.zeros((size, size))
    upper[i, j] = coefficients[second_order]
    return coefficients[linear], influence @ influence.T, -(upper + upper.T), residuals


def _fit_with_skew(z: Array, heights: Array, noise: float) -> tuple[Array, ...]:
    """A fit whose gradient is free of two things that tilt a plain quadratic.

    One is the cubic terms z |z|². The other is that a filter's log-likelihood is low by half its
    variance, which differs from place to place. A squared residual estimates that variance.
    """
    cubic = z * (z**2).sum(axis=1, keepdims=True)
    *_, residuals = _fit_quadratic(z, heights, cubic)
    variances = np.minimum(residuals**2, (3 * min(noise, 2)) ** 2)  # capped against outliers
    return _fit_quadratic(z, heights + variances / 2, cubic)


def _at_least(matrix: Array, floor: Array) -> Array:
    """The matrix, raised to the floor along each of their generalised eigenvectors."""
    ratios, axes = eigh(matrix, floor)
    axes = floor @ axes
    return axes * ratios.clip(1) @ axes.T
