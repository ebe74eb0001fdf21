"""The distributions of reported values about a quantity of the model."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln

from epidrift.errors import EpidriftError, positive_number
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Coefficient

Setting = float | str | Coefficient
"""A number, the name of a parameter, or a function of (t, x, p)."""
_LARGEST_COUNT = 1e18  # NumPy draws no larger Poisson variate.


@dataclass(frozen=True, repr=False)
class Observation(abc.ABC):
    """A reported value has the mean `fraction` × `of`, or `fraction` × the increase in `of`.

    Args:
        of: A state, an output, or a function of (t, x, p). An array stands for its total.
        fraction: The share that is reported.
        increase: Observe the increase since the previous row of the data, blank or not.
    """

    of: str | Coefficient
    _: KW_ONLY
    fraction: Setting = 1.0
    increase: bool = False
    counts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (isinstance(self.of, str) or callable(self.of)):
            raise EpidriftError(
                f"{type(self).__name__} observes a state, such as 'I', or a function, such as "
                f"lambda t, x, p: x.I + x.R, not {self.of!r}."
            )
        if not isinstance(self.increase, bool):
            raise EpidriftError(f"increase must be True or False, not {self.increase!r}.")
        for name, setting in self.settings.items():
            if not (isinstance(setting, str) or callable(setting)):
                positive_number(name, setting)

    @property
    def settings(self) -> dict[str, Setting]:
        """The fraction, and then what the distribution takes beside its mean."""
        names = [field.name for field in dataclasses.fields(self)]
        return {name: getattr(self, name) for name in names if name not in ("of", "increase")}

    @abc.abstractmethod
    def log_density(self, value: float, mean: Array, *spread: Any) -> Array: ...

    @abc.abstractmethod
    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array: ...

    def __repr__(self) -> str:
        def written(value: object) -> str:
            return getattr(value, "__name__", None) or repr(value)

        options = [
            f"{field.name}={written(getattr(self, field.name))}"
            for field in dataclasses.fields(self)[1:]
            if getattr(self, field.name) != field.default
        ]
        return f"ed.observe.{type(self).__name__}({', '.join([written(self.of), *options])})"


@dataclass(frozen=True, repr=False)
class Poisson(Observation):
    """Counts whose variance is their mean. A mean below zero is taken as zero."""

    def log_density(self, value: float, mean: Array, *spread: Any) -> Array:
        return _times_log(value, mean) - mean - math.lgamma(value + 1)

    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array:
        return _poisson(generator, mean)


@dataclass(frozen=True, repr=False)
class NegativeBinomial(Observation):
    """Counts with the variance mean + mean² / `size`. A mean below zero is taken as zero."""

    size: Setting

    def log_density(self, value: float, mean: Array, *spread: Any) -> Array:
        (size,) = spread
        ways = -betaln(size, value + 1) - np.log(size + value)
        return ways + _times_log(value, mean / (mean + size)) - size * np.log1p(mean / size)

    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array:
        (size,) = spread
        return _poisson(generator, mean * generator.standard_gamma(size, mean.shape) / size)


@dataclass(frozen=True, repr=False)
class Normal(Observation):
    """Measurements with the standard deviation `sd`."""

    sd: Setting
    counts: ClassVar[bool] = False

    def log_density(self, value: float, mean: Array, *spread: Any) -> Array:
        (sd,) = spread
        return -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))

    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array:
        (sd,) = spread
        return mean + sd * generator.standard_normal(mean.shape)


def _times_log(count: float, value: Array) -> Array:
    """count × log(value), where 0 × log(0) is 0."""
    return count * np.log(value) if count else 0 * value


def _poisson(generator: np.random.Generator, mean: Array) -> Array:
    drawable = mean < _LARGEST_COUNT
    return np.where(drawable, generator.poisson(np.where(drawable, mean, 0)), mean)


def require_observations(observe: object) -> dict[Any, Observation]:
    if (
        not isinstance(observe, Mapping)
        or not observe
        or not all(isinstance(each, Observation) for each in observe.values())
    ):
        raise EpidriftError(
            "observe must map columns of the data to observations, as in "
            f"{{'cases': ed.observe.Poisson('I')}}, not {observe!r}."
        )
    return dict(observe)
