"""The maximum of a sum of noisy log-likelihoods that have their first unknowns in common.

With φ the shared unknowns and ψᵢ those of series i, the sum is Σ ℓᵢ(φ, ψᵢ). As in variable
projection, it is climbed in φ alone, with each ψᵢ on the *ridge* where it is best for that φ. A
ridge is taken as straight, and is found again after each climb. No search has more unknowns than
one series has, so the cost is in proportion to the number of series.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.optimisation.surface import (
    LocalMaximum,
    Objective,
    climb,
    polish,
    quadratic_about,
    sample_in_cube,
)
from epidrift.models.expressions.layout import Array

Likelihood = Callable[[Array, np.random.Generator], Array]
"""An `Objective` that takes its random numbers from a generator."""

# These are rules of thumb.
_MOST_SWEEPS, _ROUNDS_PER_SWEEP = 30, 4
_SETTLED_MOVE = 0.5  # of φ in a sweep, in standard errors
_SLOPE_EFFORT = 0.25  # as a share of a polishing round
_MOST_BIAS = 1.0  # that is corrected in one height. Far from the data, filters scatter by hundreds.


class Ridge(NamedTuple):
    """The line ψ = own.centre + slope (φ − anchor) of one series.

    Attributes:
        own: The maximum in ψ, with φ at the anchor.
        slope: (own unknowns, shared unknowns).
        gradient, curvature: Those of the series' log-likelihood along the line, at the anchor.
    """

    anchor: Array
    own: LocalMaximum
    slope: Array
    gradient: Array
    curvature: Array

    @classmethod
    def level(cls, anchor: Array, own: LocalMaximum) -> "Ridge":
        """One whose slope is yet to be found."""
        size = len(anchor)
        return cls(
            anchor, own, np.zeros((len(own.centre), size)), np.zeros(size), np.zeros((size, size))
        )

    @classmethod
    def of(cls, joint: LocalMaximum, shared: int) -> tuple["Ridge", LocalMaximum]:
        """The inverse of `joint`: the ridge and the maximum in φ, as guesses."""
        phi, psi, precision = slice(shared), slice(shared, None), joint.precision
        slope = -np.linalg.solve(precision[psi, psi], precision[psi, phi])
        own = LocalMaximum.guess(joint.centre[psi], precision[psi, psi])
        common = LocalMaximum.guess(
            joint.centre[phi], precision[phi, phi] + precision[phi, psi] @ slope
        )
        return cls.level(common.centre, own)._replace(slope=slope), common

    def points(self, shared: Array) -> Array:
        """The points (φ, ψ) on it, for (points, shared unknowns)."""
        own = self.own.centre + (shared - self.anchor) @ self.slope.T
        return np.hstack([shared, own.clip(0, 1)])

    @property
    def shear(self) -> Array:
        """The map from offsets in (φ, ψ) to offsets in φ and from the ridge."""
        size, shared = sum(self.slope.shape), len(self.anchor)
        shear = np.eye(size)
        shear[shared:, :shared] = -self.slope
        return shear

    def joint(self, common: LocalMaximum) -> LocalMaximum:
        """The maximum in (φ, ψ) of the whole sum, from that in φ. Other series are profiled out."""
        own, shear = self.own, self.shear
        return LocalMaximum(
            centre=self.points(common.centre[None])[0],
            gradient=np.append(common.gradient, own.gradient) @ shear,
            curvature=shear.T @ block_diag(common.curvature, own.curvature) @ shear,
            precision=shear.T @ block_diag(common.precision, own.precision) @ shear,
            error=np.append(common.error, np.sqrt(own.error**2 + self.slope**2 @ common.error**2)),
            settled=common.settled and own.settled,
        )

    def coupling(self, common: LocalMaximum) -> float:
        """The largest share of the variance of any ψ that comes from φ."""
        alone = np.diag(np.linalg.inv(self.own.precision))
        from_shared = np.diag(self.slope @ np.linalg.solve(common.precision, self.slope.T))
        return float((from_shared / (alone + from_shared)).max(initial=0))

    def others(self, common: LocalMaximum) -> Objective:
        """What the other series add to this one's log-likelihood, as a quadratic in φ."""
        gradient = common.gradient - self.gradient + self.curvature @ (common.centre - self.anchor)
        values, axes = np.linalg.eigh(common.curvature - self.curvature)

        def quadratic(points: Array) -> Array:
            offsets = points[:, : len(gradient)] - common.centre
            return offsets @ gradient - (offsets @ axes) ** 2 @ values.clip(0) / 2

        return quadratic


@dataclass(frozen=True, eq=False)
class Pooling:
    """The search. Each series is a task for the pool."""

    likelihoods: Sequence[Likelihood]
    generator: np.random.Generator
    pool: Pool

    def maximum(
        self, common: LocalMaximum, ridges: Sequence[Ridge], effort: float
    ) -> tuple[LocalMaximum, list[Ridge]]:
        """From guesses to the maximum in φ, and the ridges. `effort` is as for `polish`."""
        is_settled = False
        for _ in range(_MOST_SWEEPS):
            before, ridges = common, self.refitted(common, ridges, sloped=_SLOPE_EFFORT)
            guess = LocalMaximum.guess(before.centre, before.precision)
            common = climb(self.objective(ridges), guess, self.generator, _ROUNDS_PER_SWEEP)
            move = common.centre - before.centre
            if is_settled := common.settled and move @ common.precision @ move < _SETTLED_MOVE**2:
                break
        ridges = self.refitted(common, ridges, sloped=effort / 2, effort=effort / 2)
        common = polish(self.objective(ridges), common, self.generator, effort / 2, is_biased=False)
        return replace(common, settled=is_settled and common.settled), ridges

    def objective(self, ridges: Sequence[Ridge]) -> Objective:
        """The sum along some ridges, as a function of φ."""

        def height(shared: Array) -> Array:
            def term(likelihood: Likelihood, ridge: Ridge, generator: np.random.Generator) -> Array:
                return _jackknife(likelihood, ridge.points(shared), generator)

            return np.sum(self._each(term, ridges), axis=0)

        return height

    def exact_at(self, common: LocalMaximum, ridges: Sequence[Ridge], point: Array) -> Objective:
        """The sum as a function of φ, along ridges that are found again at a point."""
        anchor = replace(common, centre=point[: len(common.centre)])
        sloped = _SLOPE_EFFORT if len(point) > 1 else 0  # Slopes serve a search from that point.
        return self.objective(self.refitted(anchor, ridges, sloped))

    def exact_for(
        self, series: int, common: LocalMaximum, ridges: Sequence[Ridge], point: Array
    ) -> Objective:
        """The same as a function of (φ, ψ) of one series, with only the others on their ridges."""
        likelihoods, rest = list(self.likelihoods), [*ridges[:series], *ridges[series + 1 :]]
        own = likelihoods.pop(series)
        others = replace(self, likelihoods=likelihoods).exact_at(common, rest, point)
        return lambda u: _jackknife(own, u, self.generator) + others(u[:, : len(common.centre)])

    def refitted(
        self, common: LocalMaximum, ridges: Sequence[Ridge], sloped: float = 0, effort: float = 0
    ) -> list[Ridge]:
        """The ridges, anchored where `common` is.

        `sloped` is the effort for new slopes, and `effort` that for polishing each ψ, if any.
        """
        anchor, size = common.centre, len(common.centre)
        wide = replace(common, precision=common.precision / widening(len(ridges)) ** 2)

        def refit(likelihood: Likelihood, ridge: Ridge, generator: np.random.Generator) -> Ridge:
            def of_own(points: Array) -> Array:
                return likelihood(np.insert(points, [0] * size, anchor, axis=1), generator)

            if not ridge.slope.size:
                return ridge._replace(anchor=anchor, own=replace(ridge.own, settled=True))
            own = LocalMaximum.guess(ridge.points(anchor[None])[0, size:], ridge.own.precision)
            own = climb(of_own, own, generator)
            own = polish(of_own, own, generator, effort) if effort else own
            ridge = ridge._replace(anchor=anchor, own=own)
            if not sloped:
                return ridge
            gradient, curvature = quadratic_about(
                lambda points: likelihood(points, generator), ridge.joint(wide), generator, sloped
            )
            # On the true ridge, a move in φ leaves the gradient in ψ at zero. A bound holds ψ.
            along = np.vstack([np.eye(size), ridge.slope])
            slope = ridge.slope - np.linalg.solve(own.precision, curvature[size:] @ along)
            slope[np.isin(own.centre, (0, 1))] = 0
            # Next to values at which the data are impossible, the regression can fail. A slope that
            # would take ψ across the whole cube in one standard error of φ is such a failure.
            slope[np.abs(slope) > np.sqrt(np.diag(common.precision))] = 0
            along[size:] = slope
            return Ridge(anchor, own, slope, gradient @ along, along.T @ curvature @ along)

        return self._each(refit, ridges)

    def _each(self, work: Callable[..., Array | Ridge], ridges: Sequence[Ridge]) -> list:
        likelihoods = self.likelihoods  # A task must not take the pool along.
        tasks = list(enumerate(zip(ridges, self.generator.spawn(len(ridges)), strict=True)))
        return list(self.pool.map(lambda task: work(likelihoods[task[0]], *task[1]), tasks))


def _jackknife(likelihood: Likelihood, points: Array, generator: np.random.Generator) -> Array:
    """A term of a sum, from two filters. One alone is low by half its variance, which adds up."""
    pairs = likelihood(np.tile(points, (2, 1)), generator).reshape(2, -1)
    of_mean = np.logaddexp(*pairs) - math.log(2)
    with np.errstate(invalid="ignore"):
        return of_mean + np.fmin(of_mean - pairs.mean(axis=0), _MOST_BIAS)


def widening(series: int) -> float:
    """The factor by which φ is spread beyond its standard errors, to measure a slope in one series.

    The noise of a sum grows as the root of its terms, and its skew falls as that. This factor
    leaves both as they are in a single series.
    """
    return series**0.25


def normal_draws(
    maxima: Sequence[LocalMaximum],
    shared: int,
    count: int,
    generator: np.random.Generator,
    wider: float = 1.0,
) -> Array:
    """Laplace's approximation as (series, count, unknowns), from each series' `Ridge.joint`."""
    parts = [Ridge.of(each, shared) for each in maxima]
    _, common = parts[0]
    phi = sample_in_cube(common.centre, common.precision / wider**2, count, generator)
    draws = np.array([ridge.points(phi) for ridge, _ in parts])
    for points, ((_, own, *_), _) in zip(draws, parts, strict=True):
        points[:, shared:] += (
            sample_in_cube(own.centre, own.precision, count, generator) - own.centre
        )
    return draws.clip(0, 1)
