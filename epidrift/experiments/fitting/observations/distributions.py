"""Observation models: the distribution of a reported value, given a quantity of the model.

A new one subclasses `Observation`, and gives `log_density` and `draw`. Both work on all particles
at once: the mean is an array (particles,), and each parameter is such an array or a number.
After the mean they take the `parameters` of the `Prediction` that `expected` gives, by position.
The `**_` in the abstract methods is what lets a subclass name them, as far as mypy is concerned.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import betaln, xlog1py, xlogy

from epidrift.engine.particles.densities import LARGEST_PROBABILITY
from epidrift.errors import EpidriftError, finite_number, positive_number, whole_number
from epidrift.experiments.fitting.observations.wording import normal
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Coefficient
from epidrift.spelling import argument

Setting = float | str | Coefficient
"""A number, the name of a parameter or an output, or a function of (t, x, p)."""
LAST_REPORT = "last report"
_LARGEST_COUNT = 1e18  # NumPy draws no larger Poisson variate.


class Prediction(NamedTuple):
    """The distribution of one column's report under each particle.

    Attributes:
        mean: (particles,). It is NaN for a particle that has overflowed.
        parameters: What `log_density` and `draw` take after the mean. NaN marks an invalid one.
    """

    mean: Array
    parameters: list[Any]


@dataclass(frozen=True, repr=False)
class Observation(abc.ABC):
    """A reported value has the mean `fraction` × `of`, or `fraction` × the increase in `of`.

    Args:
        of: A state, an output, or a function of (t, x, p). An array stands for its total.
        fraction: The share that is reported. It may also name a column of the data. One that varies
            is applied to each part of an increase as it accrues.
        increase: Observe the increase since the previous row of the data, blank or not.
        over: Observe the increase over this span of model time before the row. "last report" is
            the span since the column last had a value. A column's name gives each row's own.
        completeness: For counts, the column with the share of each that has been reported so far.
            Forecasts are then of complete counts, and a nowcast gives the rest.
    """

    of: str | Coefficient
    _: KW_ONLY
    fraction: Setting = 1.0
    increase: bool = False
    over: float | str | None = None
    completeness: str | None = None
    counts: ClassVar[bool] = True
    """Whether the values must be integers from 0 up."""
    undefined: ClassVar[str] = "A size or a standard deviation must be above zero"
    """What to tell a user for whom the density is NaN."""
    parameter_count: ClassVar[int] = 0
    """For a count, how many `parameters` its `Prediction` has."""
    signed: ClassVar[bool] = False
    """Whether settings other than the fraction may be zero or negative."""

    def __post_init__(self) -> None:
        if not _is_formula(self.of):
            self._check_number(self.of)
        if not isinstance(self.increase, bool):
            raise EpidriftError(f"increase must be True or False, not {self.increase!r}.")
        if not (self.over is None or isinstance(self.over, str)):
            positive_number("over, a span in the model's unit of time,", self.over)
        if self.completeness is not None and not (
            self.counts and isinstance(self.completeness, str)
        ):
            raise EpidriftError(
                f"{type(self).__name__} has completeness={self.completeness!r}. It must name a "
                "column of the data, and only Poisson, NegativeBinomial and Binomial take it."
            )
        for name, setting in self.settings.items():
            if not _is_formula(setting):
                (positive_number if self.is_positive(name) else finite_number)(name, setting)

    def _check_number(self, of: object) -> None:
        """Check an `of` that is a constant. Most distributions have no use for one."""
        raise EpidriftError(
            f"{type(self).__name__} observes a state, such as 'I', or a function, such as "
            f"lambda t, x, p: x.I + x.R, not {of!r}."
        )

    @property
    def settings(self) -> dict[str, Setting]:
        """The fraction, and then what the distribution takes beside its mean."""
        return {"fraction": self.fraction}

    @property
    def is_increase(self) -> bool:
        return self.increase or self.over is not None

    @property
    def columns(self) -> tuple[str, ...]:
        """The names in it that may be those of further columns of the data."""
        named = self.fraction, self.over, self.completeness, getattr(self, "trials", None)
        return tuple(name for name in named if isinstance(name, str) and name != LAST_REPORT)

    def is_positive(self, setting: str) -> bool:
        return setting == "fraction" or not self.signed

    def expected(self, mean: Array, *settings: Any) -> Prediction:
        """The distribution, from fraction × quantity and the values of the other settings."""
        return Prediction(np.maximum(mean, 0), list(map(_above_zero, settings)))

    @abc.abstractmethod
    def log_density(self, value: float, mean: Array, *parameters: Any, **_: Any) -> Array:
        """The log-density of one reported value under each particle."""

    @abc.abstractmethod
    def draw(
        self, generator: np.random.Generator, mean: Array, *parameters: Any, **_: Any
    ) -> Array:
        """A random report for each particle."""

    def draw_unreported(
        self, generator: np.random.Generator, value: float, share: float, so_far: Prediction
    ) -> Array:
        """What is still to come of a count whose `value` so far has some `share` of the final mean.

        Each case is taken to have been reported with that probability (binomial thinning).
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        options = [
            f"{field.name}={as_typed(getattr(self, field.name))}"
            for field in dataclasses.fields(self)[1:]
            if getattr(self, field.name) != field.default
        ]
        return f"ed.observe.{type(self).__name__}({', '.join([as_typed(self.of), *options])})"


@dataclass(frozen=True, repr=False)
class Poisson(Observation):
    """Counts whose variance is their mean. A mean below zero is taken as zero.

    Use it for counts with no extra noise from reporting. If they scatter more, use
    `NegativeBinomial`.

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: {"I": 0}, initial={"I": 10})
        >>> data = pd.DataFrame({"in_bed": [12]}, index=[1])
        >>> observe = {"in_bed": ed.observe.Poisson("I")}
        >>> print(f"{ed.log_likelihood(model, data, observe):.3f}")
        -2.356
    """

    def log_density(self, value: float, mean: Array, *parameters: Any) -> Array:
        return _times_log(value, mean) - mean - math.lgamma(value + 1)

    def draw(self, generator: np.random.Generator, mean: Array, *parameters: Any) -> Array:
        return _poisson(generator, mean)

    def draw_unreported(
        self, generator: np.random.Generator, value: float, share: float, so_far: Prediction
    ) -> Array:
        return _poisson(generator, so_far.mean * (1 / share - 1))


@dataclass(frozen=True, repr=False)
class NegativeBinomial(Observation):
    """Counts with the variance mean + mean² / `size`. A mean below zero is taken as zero.

    Use it for most surveillance counts, which vary more than Poisson ones. The smaller `size` is,
    the more they vary.

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: {"I": 0}, initial={"I": 10})
        >>> data = pd.DataFrame({"in_bed": [12]}, index=[1])
        >>> observe = {"in_bed": ed.observe.NegativeBinomial("I", size=5)}
        >>> print(f"{ed.log_likelihood(model, data, observe):.3f}")
        -2.852
    """

    size: Setting
    parameter_count: ClassVar[int] = 1

    @property
    def settings(self) -> dict[str, Setting]:
        return super().settings | {"size": self.size}

    def log_density(self, value: float, mean: Array, size: Any) -> Array:
        # log C(value + size − 1, value). The beta function keeps it accurate for a huge size.
        log_choose = _by_runs(lambda size: -betaln(size, value + 1) - np.log(size + value), size)
        return log_choose + _times_log(value, mean / (mean + size)) - size * np.log1p(mean / size)

    def draw(self, generator: np.random.Generator, mean: Array, size: Any) -> Array:
        return _poisson(generator, mean * generator.standard_gamma(size, mean.shape) / size)

    def draw_unreported(
        self, generator: np.random.Generator, value: float, share: float, so_far: Prediction
    ) -> Array:
        # Both parts have one gamma factor on their means, and the value so far tells of it.
        mean, (size,) = so_far
        rest = mean * (1 / share - 1) * (size + value) / (size + mean)
        return self.draw(generator, rest, size + value)


@dataclass(frozen=True, repr=False)
class Normal(Observation):
    """Measurements with the standard deviation `sd`, or `cv` × the mean.

    Use it for data that are not counts, such as a concentration in wastewater.

    With both, the variance is sd² + (cv × mean)².

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: {"I": 0}, initial={"I": 10})
        >>> data = pd.DataFrame({"level": [12.5]}, index=[1])
        >>> observe = {"level": ed.observe.Normal("I", sd=2)}
        >>> print(f"{ed.log_likelihood(model, data, observe):.3f}")
        -2.393
    """

    sd: Setting | None = None
    _: KW_ONLY
    cv: Setting | None = None
    counts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.sd is None and self.cv is None:
            raise EpidriftError(
                f"{normal()} has no spread. Give sd=, or cv=0.2 for a standard deviation of 20% of "
                "the mean."
            )
        super().__post_init__()

    @property
    def settings(self) -> dict[str, Setting]:
        given = {"sd": self.sd, "cv": self.cv}
        return super().settings | {name: each for name, each in given.items() if each is not None}

    def expected(self, mean: Array, *settings: Any) -> Prediction:
        sd = settings[0]
        if self.cv is not None:
            relative = settings[-1] * np.abs(mean)
            sd = relative if self.sd is None else np.hypot(sd, relative)
        return Prediction(mean, [_above_zero(sd)])

    def log_density(self, value: float, mean: Array, sd: Any) -> Array:
        return -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))

    def draw(self, generator: np.random.Generator, mean: Array, sd: Any) -> Array:
        reports = mean + sd * generator.standard_normal(mean.shape)
        # With cv alone a mean of 0 has no spread: it has no density, but its report is 0.
        return reports if self.sd is not None else np.where(mean == 0, 0, reports)


@dataclass(frozen=True, repr=False, init=False)
class Binomial(Observation):
    """The number of successes in some trials, such as the positives among those tested.

    Use it for surveys, or where each case is reported with some probability.

    Args:
        probability: A state, an output, a parameter, a number or a function of (t, x, p).
        trials: A column of the data, or a number. Or else a state, an output or a function, which
            is rounded to a whole number. An increase is then that of the trials.

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: {"I": 0}, initial={"I": 10})
        >>> data = pd.DataFrame({"positive": [2], "tested": [30]}, index=[1])
        >>> survey = ed.observe.Binomial(lambda t, x, p: x.I / 100, trials="tested")
        >>> observe = {"positive": survey}
        >>> print(f"{ed.log_likelihood(model, data, observe):.3f}")
        -1.480
    """

    trials: Setting
    parameter_count: ClassVar[int] = 2
    undefined: ClassVar[str] = "A probability cannot pass 1, so divide a count by its population"

    def __init__(
        self,
        probability: Setting,
        trials: Setting,
        *,
        fraction: Setting = 1.0,
        increase: bool = False,
        over: float | str | None = None,
        completeness: str | None = None,
    ) -> None:
        vars(self).update(of=probability, trials=trials, fraction=fraction)
        vars(self).update(increase=increase, over=over, completeness=completeness)
        if not _is_formula(trials):
            whole_number("trials", trials, most=2**53)
        self.__post_init__()

    def _check_number(self, of: object) -> None:
        if not 0 < finite_number("probability", of) <= 1:
            raise EpidriftError(f"probability must be above 0 and at most 1, not {of!r}.")

    def expected(self, mean: Array, *settings: Any) -> Prediction:
        trials = np.maximum(np.rint(settings[0]), 0)
        probability = np.where(mean <= LARGEST_PROBABILITY, mean.clip(0, 1), np.nan)
        return Prediction(trials * mean.clip(0), [trials, probability])

    def log_density(self, value: float, mean: Array, trials: Any, probability: Any) -> Array:
        log_choose = _by_runs(lambda n: -betaln(n - value + 1, value + 1) - np.log1p(n), trials)
        density = log_choose + xlogy(value, probability) + xlog1py(trials - value, -probability)
        return np.where(value <= trials, density, -np.inf)

    def draw(
        self, generator: np.random.Generator, mean: Array, trials: Any, probability: Any
    ) -> Array:
        drawable = (trials < _LARGEST_COUNT) & (probability <= 1)
        successes = generator.binomial(
            np.where(drawable, trials, 0).astype(np.int64), np.where(drawable, probability, 0)
        )
        return np.where(drawable, successes, np.nan)

    def draw_unreported(
        self, generator: np.random.Generator, value: float, share: float, so_far: Prediction
    ) -> Array:
        trials, probability = so_far.parameters
        rest = np.minimum(probability * (1 / share - 1) / (1 - probability), 1)
        return self.draw(generator, so_far.mean, np.maximum(trials - value, 0), rest)


def _is_formula(value: object) -> bool:
    return isinstance(value, str) or callable(value)


def as_typed(value: object) -> str:
    """A setting as it was typed: a function by its name, and anything else by its repr."""
    return getattr(value, "__name__", None) or repr(value)


def _above_zero(setting: Any) -> Any:
    """A setting, with NaN wherever it is not positive."""
    valid = np.greater(setting, 0)
    return setting if valid.all() else np.where(valid, setting, np.nan)


def _by_runs(costly: Callable[[Any], Any], values: Any) -> Any:
    """`costly(values)`, evaluated once for each run of equal values, such as one filter's."""
    if np.ndim(values) == 0:
        return costly(values)
    firsts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
    return costly(values[firsts]).repeat(np.append(firsts[1:], len(values)) - firsts)


def _times_log(count: float, value: Array) -> Array:
    """count × log(value), where 0 × log(0) is 0."""
    return count * np.log(value) if count else 0 * value


def _poisson(generator: np.random.Generator, mean: Array) -> Array:
    """Poisson variates. A mean that is NaN, or too large to draw from, stands for its own."""
    drawable = mean < _LARGEST_COUNT
    return np.where(drawable, generator.poisson(np.where(drawable, mean, 0)), mean)


def require_observations(observe: object) -> dict[Any, Observation]:
    """The argument `observe`, checked."""
    if (
        not isinstance(observe, Mapping)
        or not observe
        or not all(isinstance(each, Observation) for each in observe.values())
    ):
        raise EpidriftError(
            f"{argument('observe')} must map columns of the data to observations, as in "
            f"{{'cases': ed.observe.Poisson('I')}}, not {observe!r}."
        )
    return dict(observe)
