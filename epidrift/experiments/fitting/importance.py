"""The pieces of importance sampling that forecasts and Markov chains share."""

import numpy as np

from epidrift.models.expressions.layout import Array


def effective_sample_size(weights: Array) -> float:
    """(Σw)² / Σw²: the number of equally weighted draws that some weighted ones are worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def student_log_density(squared_distances: Array, freedom: float, dimensions: int) -> Array:
    """A multivariate Student's t, up to a constant, at some squared Mahalanobis distances."""
    return -(freedom + dimensions) / 2 * np.log1p(squared_distances / freedom)


def shrunk_moments(
    points: Array, weights: Array, ess: float, old_covariance: Array, old_ess: float
) -> tuple[Array, Array]:
    """The weighted mean and covariance of (draws, dimensions) points, to adapt a proposal.

    The covariance is shrunk towards the old one, which keeps it positive definite when few points
    carry weight. The points count as `ess` draws, and the old covariance as `old_ess`.
    """
    mean = np.average(points, axis=0, weights=weights)
    covariance = np.einsum("p,pi,pj->ij", weights / weights.sum(), points - mean, points - mean)
    return mean, (ess * covariance + old_ess * old_covariance) / (ess + old_ess)
