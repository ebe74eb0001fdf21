"""SciPy distributions as priors, and the unbounded space in which the chains move."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logit

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.models.expressions.layout import Array

_EXAMPLE = "{'beta': scipy.stats.gamma(2, scale=0.5)}"
_FAR = 40.0  # A vague prior's draws may round to its bound, whose logarithm is infinite.


def checked_priors(priors: object) -> dict[str, Any]:
    if not isinstance(priors, Mapping) or not priors:
        raise EpidriftError(
            f"priors must map names to SciPy distributions, as in {_EXAMPLE}, not {priors!r}."
        )
    for name, prior in priors.items():
        usable = hasattr(prior, "support") and hasattr(prior, "logpdf") and hasattr(prior, "median")
        if not usable or isinstance(prior, stats.rv_continuous):
            raise EpidriftError(
                f"priors[{name!r}] must be a continuous SciPy distribution of one variable, with "
                f"its parameters, as in {_EXAMPLE}, not {prior!r}. For a range from a to b, use "
                "scipy.stats.uniform(a, b - a)."
            )
        if not np.isfinite(prior.logpdf(prior.median())).all():
            raise EpidriftError(
                f"priors[{name!r}], {written(prior)}, has no density at its median. Check its "
                "parameters: a scale must be above zero."
            )
    return dict(priors)


def supports(priors: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    ends = {name: prior.support() for name, prior in priors.items()}
    return {name: (float(np.min(low)), float(np.max(high))) for name, (low, high) in ends.items()}


def written(prior: Any) -> str:
    if not hasattr(prior, "dist"):
        return f"scipy.stats.{prior}"
    words = [repr(np.asarray(each).tolist()) for each in prior.args]
    words += [f"{key}={np.asarray(each).tolist()!r}" for key, each in prior.kwds.items()]
    return f"scipy.stats.{prior.dist.name}({', '.join(words)})"


@dataclass(frozen=True, eq=False)
class Priors:
    """Points are rows. An unknown with one bound moves as a logarithm, and with two as a logit."""

    laws: Mapping[str, Any]
    rows: Mapping[str, Array]
    low: Array
    high: Array

    @classmethod
    def of(cls, laws: Mapping[str, Any], unknowns: Unknowns) -> Self:
        low, high = np.empty((2, len(unknowns.members)))
        for name, law in laws.items():
            at, shape = unknowns.rows[name], np.shape(law.median())
            if shape not in ((), at.shape):
                raise EpidriftError(
                    f"priors[{name!r}] has the shape {shape}, and {name!r} the shape {at.shape}. "
                    "Give one distribution for all its components, or parameters of that shape."
                )
            low[at], high[at] = law.support()
        return cls(laws, unknowns.rows, low, high)

    def values(self, points: Array) -> Array:
        low, high = self.low, self.high
        with np.errstate(all="ignore"):
            between, growth = low + (high - low) * expit(points), np.exp(points)
            return self._by_bounds(between, low + growth, high - growth, points)

    def points(self, values: Array) -> Array:
        """A value outside its support gives NaN."""
        above, below = values - self.low, self.high - values
        with np.errstate(all="ignore"):
            shares = above / (above + below)
            both, lower, upper = np.clip([logit(shares), *np.log([above, below])], -_FAR, _FAR)
        return self._by_bounds(both, lower, upper, values)

    def log_density(self, points: Array) -> Array:
        """Of the points, to within a constant."""
        values = self.values(points)
        with np.errstate(all="ignore"):
            total = self._by_bounds(log_expit(points) + log_expit(-points), points, points, 0)
            for name, law in self.laws.items():
                total[:, self.rows[name]] += law.logpdf(values[:, self.rows[name]])
            total = total.sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def quantiles(self, levels: Array) -> Array:
        """The values at which each entry of `levels` is the prior's distribution function."""
        values = np.empty(levels.shape)
        for name, law in self.laws.items():
            inverse = law.ppf if hasattr(law, "ppf") else law.icdf
            values[:, self.rows[name]] = inverse(levels[:, self.rows[name]])
        return values

    def _by_bounds(self, both: Array, lower: Array, upper: Array, neither: Any) -> Array:
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        return np.where(below, np.where(above, both, lower), np.where(above, upper, neither))
