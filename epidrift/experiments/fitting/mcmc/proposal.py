"""The independence sampler's proposal: a Student's t with the posterior's mean and shape."""

import functools
from dataclasses import dataclass

import numpy as np

from epidrift.experiments.fitting.importance import shrunk_moments, student_log_density
from epidrift.experiments.fitting.storage.records import storable
from epidrift.models.expressions.layout import Array

_FREEDOM = 5  # Its tails must be heavier than the posterior's, or the chain sticks there.
_JITTER = 1e-12  # It keeps a covariance positive definite against rounding.


@storable
@dataclass(frozen=True, eq=False)
class Proposal:
    """It has the current estimates of the posterior's moments. Points are (points, unknowns)."""

    mean: Array
    covariance: Array

    @classmethod
    def of(cls, points: Array) -> "Proposal":
        """With the moments of some draws, even those of a chain that never moved."""
        size = points.shape[1]
        narrow = cls(points[0], _JITTER * np.eye(size))
        return narrow.adapted(points, np.ones(len(points)), len(points), old_ess=1)

    @functools.cached_property
    def root(self) -> Array:
        return np.linalg.cholesky(self.covariance + _JITTER * np.diag(np.diag(self.covariance)))

    @functools.cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self.root)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        normals = generator.standard_normal((count, len(self.mean)))
        scales = np.sqrt(_FREEDOM / generator.chisquare(_FREEDOM, (count, 1)))
        return self.mean + np.einsum("pi,ji->pj", normals * scales, self.root)

    def given(self, first: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """Points that begin with the rows of `first`, and the log-densities of the rest of each.

        The rest is a Student's t about its regression on the first unknowns.
        """
        known, rest = slice(first.shape[1]), slice(first.shape[1], None)
        slopes = np.linalg.solve(self.covariance[known, known], self.covariance[known, rest])
        left = self.covariance[rest, rest] - self.covariance[rest, known] @ slopes
        residual = Proposal(self.mean[rest], left)
        drawn = residual.draw(len(first), generator)
        points = np.hstack([first, drawn + (first - self.mean[known]) @ slopes])
        return points, residual.log_density(drawn)

    def log_density(self, points: Array) -> Array:
        """It is given up to a constant."""
        z = np.einsum("pi,ji->pj", points - self.mean, self._inverse_root)
        return student_log_density((z**2).sum(axis=1), _FREEDOM, z.shape[1])

    def adapted(self, points: Array, weights: Array, ess: float, old_ess: float) -> "Proposal":
        """With the moments of some weighted points, which are worth `ess` draws."""
        return Proposal(*shrunk_moments(points, weights, ess, self.covariance, old_ess))
