"""SciPy distributions as priors, and the unbounded space in which the chains move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logit, ndtr

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model

_EXAMPLE = "{'beta': scipy.stats.gamma(2, scale=0.5)}"
_LARGEST_SCORE = 4.0  # A posterior beyond it is warned of, as at the edge of its prior.
_FAR = 40.0  # A vague prior's draws may round to its bound, whose logarithm is infinite.


def checked_priors(priors: object) -> dict[str, Any]:
    """The argument `priors`, checked. SciPy's frozen distributions serve, and its newer classes."""
    if not isinstance(priors, Mapping) or not priors:
        raise EpidriftError(
            f"priors must map names to SciPy distributions, as in {_EXAMPLE}, not {priors!r}."
        )
    for name, prior in priors.items():
        usable = all(hasattr(prior, method) for method in ("support", "logpdf", "median"))
        if not usable or isinstance(prior, stats.rv_continuous):
            raise EpidriftError(
                f"priors[{name!r}] must be a continuous SciPy distribution of one variable, with "
                f"its parameters, as in {_EXAMPLE}, not {prior!r}. For a range from a to b, use "
                "scipy.stats.uniform(a, b - a)."
            )
        if not np.isfinite(prior.logpdf(prior.median())).all():
            raise EpidriftError(
                f"priors[{name!r}], {as_code(prior)}, has no density at its median. Check its "
                "parameters: a scale must be above zero."
            )
    return dict(priors)


def supports(priors: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The bounds of each prior, over all its components."""
    ends = {name: prior.support() for name, prior in priors.items()}
    return {name: (float(np.min(low)), float(np.max(high))) for name, (low, high) in ends.items()}


def as_code(prior: Any) -> str:
    """The code that makes a prior."""
    if not hasattr(prior, "dist"):
        return f"scipy.stats.{prior}"
    words = [repr(np.asarray(each).tolist()) for each in prior.args]
    words += [f"{key}={np.asarray(each).tolist()!r}" for key, each in prior.kwds.items()]
    return f"scipy.stats.{prior.dist.name}({', '.join(words)})"


def as_record(prior: Any) -> tuple[Any, ...] | None:
    """A frozen distribution of SciPy's own as its name and arguments. Any other gives None."""
    name = getattr(getattr(prior, "dist", None), "name", "")
    is_named = name and type(prior.dist) is type(getattr(stats, name, None))
    return (name, prior.args, prior.kwds) if is_named else None


def from_record(name: str, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    """The inverse of `as_record`. A file cannot name anything but a distribution."""
    family = getattr(stats, name, None)
    return family(*arguments, **keywords) if isinstance(family, stats.rv_continuous) else None


def flat_priors(bounds: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    """The priors that are uniform in the cube of a search."""
    return {
        name: stats.loguniform(low, high) if low > 0 else stats.uniform(low, high - low)
        for name, (low, high) in bounds.items()
    }


@dataclass(frozen=True, eq=False)
class Priors:
    """The priors, and the map between the unknowns' values and the points of an unbounded space.

    There an unknown with one bound is the log of its distance from it, and one with two bounds is
    a logit. Points and values are both (points, unknowns).

    Attributes:
        positions: For each name in `laws`, where its numbers stand among the unknowns.
        low, high: (unknowns,). The ends of the supports, which may be infinite.
    """

    laws: Mapping[str, Any]
    positions: Mapping[str, Array]
    low: Array
    high: Array

    @classmethod
    def of(cls, laws: Mapping[str, Any], unknowns: Unknowns) -> Self:
        """The priors of some unknowns. A prior is for all components of an array, or for each."""
        low, high = np.empty((2, len(unknowns)))
        for name, law in laws.items():
            at, shape = unknowns.positions[name], np.shape(law.median())
            if shape not in ((), at.shape):
                raise EpidriftError(
                    f"priors[{name!r}] has the shape {shape}, and {name!r} the shape {at.shape}. "
                    "Give one distribution for all its components, or parameters of that shape."
                )
            low[at], high[at] = law.support()
        return cls(laws, unknowns.positions, low, high)

    def values(self, points: Array) -> Array:
        """The values that some points stand for."""
        with np.errstate(all="ignore"):
            return self._by_bounds(
                both=self.low + (self.high - self.low) * expit(points),
                lower=self.low + np.exp(points),
                upper=self.high - np.exp(points),
                neither=points,
            )

    def points(self, values: Array) -> Array:
        """The points of some values. A value outside its support gives NaN."""
        above, below = values - self.low, self.high - values
        with np.errstate(all="ignore"):
            shares = above / (above + below)
            both, lower, upper = np.clip([logit(shares), *np.log([above, below])], -_FAR, _FAR)
        return self._by_bounds(both, lower, upper, values)

    def log_density(self, points: Array, powers: Array | float = 1.0) -> Array:
        """The log-prior of each point, with the Jacobian of the map, up to a constant.

        Each unknown's prior is raised to its one of the `powers`.
        """
        values = self.values(points)
        with np.errstate(all="ignore"):
            terms = self._by_bounds(log_expit(points) + log_expit(-points), points, points, 0)
            for name, law in self.laws.items():
                terms[:, self.positions[name]] += law.logpdf(values[:, self.positions[name]])
            total = (powers * terms).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def quantiles(self, levels: Array) -> Array:
        """The priors' quantiles, at levels as (points, unknowns), or as (points, 1) for all."""
        values = np.broadcast_to(levels, (len(levels), len(self.low))).copy()
        for name, law in self.laws.items():
            inverse = law.ppf if hasattr(law, "ppf") else law.icdf
            values[:, self.positions[name]] = inverse(values[:, self.positions[name]])
        return values

    def _by_bounds(self, both: Array, lower: Array, upper: Array, neither: Any) -> Array:
        """For each unknown, the argument that is named for the bounds which it has."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return np.where(
            has_low, np.where(has_high, both, lower), np.where(has_high, upper, neither)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalScores(Unknowns):
    """Unknowns whose cube is linear in their priors' normal scores, for the search for a mode.

    Any prior is a standard normal there. Each is raised to its one of the `powers`.
    """

    priors: Priors
    powers: Array

    def log_prior(self, points: Array) -> Array:
        return -(_scores(points) ** 2) @ self.powers / 2

    def declared_point(self, model: Model) -> Array:
        grid = np.linspace(0, 1, 1001)
        tables = zip(self.declared_values(model), self._unpinned(grid[:, None]).T, strict=True)
        return np.array([np.interp(value, table, grid, 0.5, 0.5) for value, table in tables])

    def _unpinned(self, u: Array) -> Array:
        values = self.priors.quantiles(ndtr(_scores(np.atleast_2d(u))))
        return values if u.ndim > 1 else values[0]


def _scores(points: Array) -> Array:
    return _LARGEST_SCORE * (2 * points - 1)
