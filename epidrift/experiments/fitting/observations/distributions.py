"""The distributions of reported values about a quantity of the model."""

import abc
import dataclasses
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import betaln, xlog1py, xlogy

from epidrift.errors import EpidriftError, finite_number, listing, positive_number, whole_number
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Coefficient

Setting = float | str | Coefficient
"""A number, the name of a parameter or an output, or a function of (t, x, p)."""
LAST_REPORT = "last report"
_LARGEST_COUNT = 1e18  # NumPy draws no larger Poisson variate.


class Prediction(NamedTuple):
    """What the particles expect of one column: its mean, and what else its law takes."""

    mean: Array
    spread: list[Any]


@dataclass(frozen=True, repr=False)
class Observation(abc.ABC):
    """A reported value has the mean `fraction` × `of`, or `fraction` × the increase in `of`.

    Args:
        of: A state, an output, or a function of (t, x, p). An array stands for its total.
        fraction: The share that is reported.
        increase: Observe the increase since the previous row of the data, blank or not.
        over: Observe the increase over this span of model time before the row. "last report" is
            the span since the column last had a value. A column's name gives each row's own.
    """

    of: str | Coefficient
    _: KW_ONLY
    fraction: Setting = 1.0
    increase: bool = False
    over: float | str | None = None
    counts: ClassVar[bool] = True
    undefined: ClassVar[str] = "A size or a standard deviation must be above zero"
    signed: ClassVar[bool] = False
    """Whether settings other than the fraction may be zero or negative."""

    def __post_init__(self) -> None:
        if not _is_formula(self.of):
            self._check_number(self.of)
        if not isinstance(self.increase, bool):
            raise EpidriftError(f"increase must be True or False, not {self.increase!r}.")
        if not (self.over is None or isinstance(self.over, str)):
            positive_number("over, a span in the model's unit of time,", self.over)
        for name, setting in self.settings.items():
            if not _is_formula(setting):
                (positive_number if self.is_positive(name) else finite_number)(name, setting)

    def _check_number(self, of: object) -> None:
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

    def is_positive(self, setting: str) -> bool:
        return setting == "fraction" or not self.signed

    def expected(self, mean: Array, *settings: Any) -> Prediction:
        """From the fraction times the quantity, and the values of the other settings."""
        return Prediction(np.maximum(mean, 0), list(map(_above_zero, settings)))

    @abc.abstractmethod
    def log_density(self, value: float, mean: Array, *spread: Any) -> Array: ...

    @abc.abstractmethod
    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array: ...

    def __repr__(self) -> str:
        options = [
            f"{field.name}={_written(getattr(self, field.name))}"
            for field in dataclasses.fields(self)[1:]
            if getattr(self, field.name) != field.default
        ]
        return f"ed.observe.{type(self).__name__}({', '.join([_written(self.of), *options])})"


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

    def log_density(self, value: float, mean: Array, *spread: Any) -> Array:
        return _times_log(value, mean) - mean - math.lgamma(value + 1)

    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array:
        return _poisson(generator, mean)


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

    @property
    def settings(self) -> dict[str, Setting]:
        return super().settings | {"size": self.size}

    def log_density(self, value: float, mean: Array, *spread: Any) -> Array:
        (size,) = spread
        ways = _by_runs(lambda size: -betaln(size, value + 1) - np.log(size + value), size)
        return ways + _times_log(value, mean / (mean + size)) - size * np.log1p(mean / size)

    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array:
        (size,) = spread
        return _poisson(generator, mean * generator.standard_gamma(size, mean.shape) / size)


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
                "Normal has no spread. Give sd=, or cv=0.2 for a standard deviation of 20% of the "
                "mean."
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

    def log_density(self, value: float, mean: Array, *spread: Any) -> Array:
        (sd,) = spread
        return -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))

    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array:
        (sd,) = spread
        drawn = mean + sd * generator.standard_normal(mean.shape)
        return drawn if self.sd is not None else np.where(mean == 0, 0, drawn)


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
    undefined: ClassVar[str] = "A probability cannot pass 1, so divide a count by its population"

    def __init__(
        self,
        probability: Setting,
        trials: Setting,
        *,
        fraction: Setting = 1.0,
        increase: bool = False,
        over: float | str | None = None,
    ) -> None:
        vars(self).update(
            of=probability, trials=trials, fraction=fraction, increase=increase, over=over
        )
        if not _is_formula(trials):
            whole_number("trials", trials, most=2**53)
        self.__post_init__()

    def _check_number(self, of: object) -> None:
        if not 0 < finite_number("probability", of) <= 1:
            raise EpidriftError(f"probability must be above 0 and at most 1, not {of!r}.")

    def expected(self, mean: Array, *settings: Any) -> Prediction:
        trials = np.maximum(np.rint(settings[0]), 0)
        chance = np.where(mean <= 1 + 1e-9, mean.clip(0, 1), np.nan)
        return Prediction(trials * mean.clip(0), [trials, chance])

    def log_density(self, value: float, mean: Array, *spread: Any) -> Array:
        trials, chance = spread
        ways = _by_runs(lambda n: -betaln(n - value + 1, value + 1) - np.log1p(n), trials)
        density = ways + xlogy(value, chance) + xlog1py(trials - value, -chance)
        return np.where(value <= trials, density, -np.inf)

    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array:
        trials, chance = spread
        drawable = (trials < _LARGEST_COUNT) & (chance <= 1)
        whole = np.where(drawable, trials, 0).astype(np.int64)
        return np.where(drawable, generator.binomial(whole, np.where(drawable, chance, 0)), np.nan)


@dataclass(frozen=True, repr=False, init=False)
class Custom(Observation):
    """A distribution of your own, as two NumPy or SciPy functions of all particles at once.

    Use it when no built-in distribution suits the reports, as with outliers.

    Args:
        log_density: A function of (value, mean), where the mean is an array over the particles.
            Each further argument names a parameter of the model, or one that a fit estimates.
        draw: A function of (generator, mean), and of any such names. It gives a report for each
            particle.
        settings: For any of those names, a number, a parameter or a function of (t, x, p).

    Example:
        >>> from scipy import stats
        >>> heavy_tailed = ed.observe.Custom(
        ...     "I", lambda value, mean: stats.t.logpdf(value, 4, mean),
        ...     lambda generator, mean: mean + generator.standard_t(4, len(mean)))
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: {"I": 0}, initial={"I": 10})
        >>> data = pd.DataFrame({"level": [12]}, index=[1])
        >>> observe = {"level": heavy_tailed}
        >>> print(f"{ed.log_likelihood(model, data, observe):.3f}")
        -2.714
    """

    _functions: tuple[Callable[..., Any], Callable[..., Any]]
    _given: Mapping[str, Setting]
    _takes: list[tuple[str, ...]]
    counts: ClassVar[bool] = False
    undefined: ClassVar[str] = "Your log_density gives NaN there"
    signed: ClassVar[bool] = True

    def __init__(
        self,
        of: str | Coefficient,
        log_density: Callable[..., Any],
        draw: Callable[..., Any],
        *,
        fraction: Setting = 1.0,
        increase: bool = False,
        over: float | str | None = None,
        **settings: Setting,
    ) -> None:
        functions = {"log_density": (log_density, "value"), "draw": (draw, "generator")}
        # What one function needs, the other gets too, whatever its default.
        needed = {n for key, each in functions.items() for n in _further_arguments(key, *each, ())}
        takes = [
            _further_arguments(key, *each, {*needed, *settings}) for key, each in functions.items()
        ]
        if unused := settings.keys() - {*takes[0], *takes[1]}:
            raise EpidriftError(
                f"Custom is given {listing(sorted(unused))}, which neither of its functions takes. "
                "Add it to their arguments, or leave it out."
            )
        vars(self).update(of=of, fraction=fraction, increase=increase, over=over)
        vars(self).update(_functions=(log_density, draw), _given=settings, _takes=takes)
        self.__post_init__()

    @property
    def settings(self) -> dict[str, Setting]:
        names = [name for taken in self._takes for name in taken]
        return super().settings | {name: self._given.get(name, name) for name in names}

    def expected(self, mean: Array, *settings: Any) -> Prediction:
        return Prediction(mean, list(settings))

    def log_density(self, value: float, mean: Array, *spread: Any) -> Array:
        density = self._call(0, value, mean, spread)
        if np.isposinf(density).any():
            raise EpidriftError(
                f"The log_density of a Custom observation is +inf at the value {value:g}. Keep it "
                "finite, as with a least standard deviation."
            )
        return density

    def draw(self, generator: np.random.Generator, mean: Array, *spread: Any) -> Array:
        return self._call(1, generator, mean, spread)

    def _call(self, which: int, first: Any, mean: Array, spread: tuple[Any, ...]) -> Array:
        """On the particles that have a mean."""
        lanes = slice(None) if math.isfinite(mean.sum()) else np.flatnonzero(np.isfinite(mean))
        values: dict[str, Any] = dict(zip(self.settings, (self.fraction, *spread), strict=True))
        own = {n: values[n][lanes] if np.ndim(values[n]) else values[n] for n in self._takes[which]}
        means, found = mean[lanes], np.full(len(mean), np.nan)
        call = ("log_density(value, mean)", "draw(generator, mean)")[which]
        try:
            result = self._functions[which](first, means, **own)
        except (TypeError, ValueError, AttributeError) as error:
            raise EpidriftError(
                f"A Custom observation's {call} failed: {error} Its mean is an array with an entry "
                "for each particle, so use NumPy, as in np.where and np.maximum."
            ) from error
        if np.shape(result) != means.shape:
            raise EpidriftError(
                f"A Custom observation's {call} gave the shape {np.shape(result)} for means of the "
                f"shape {means.shape}. Give one value for each."
            )
        found[lanes] = result
        return found

    def __repr__(self) -> str:
        options = {"fraction": self.fraction} if self.fraction != 1 else {}
        options |= {key: vars(self)[key] for key in ("increase", "over") if vars(self)[key]}
        words = [f"{key}={_written(each)}" for key, each in {**options, **self._given}.items()]
        return (
            f"ed.observe.Custom({', '.join([*map(_written, [self.of, *self._functions]), *words])})"
        )


def _further_arguments(
    argument: str, function: Any, first: str, given: Collection[str]
) -> tuple[str, ...]:
    """Those after the mean. One with a default keeps it, unless a setting is given for it."""
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None, None)
    except (TypeError, ValueError):
        raise EpidriftError(
            f"{argument} must be a function of ({first}, mean), not {function!r}."
        ) from None
    names = tuple(
        name
        for name, each in list(signature.parameters.items())[2:]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        and (each.default is each.empty or name in given)
    )
    if "fraction" in names:
        raise EpidriftError(
            f"{argument} takes an argument named fraction, but that has multiplied the mean "
            "already. Give it another name."
        )
    return names


def _is_formula(value: object) -> bool:
    return isinstance(value, str) or callable(value)


def _written(value: object) -> str:
    return getattr(value, "__name__", None) or repr(value)


def _above_zero(setting: Any) -> Any:
    valid = np.greater(setting, 0)
    return setting if valid.all() else np.where(valid, setting, np.nan)


def _by_runs(slow: Callable[[Any], Any], values: Any) -> Any:
    """Once for each run of equal values, such as the particles of one filter."""
    if np.ndim(values) == 0:
        return slow(values)
    firsts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
    return slow(values[firsts]).repeat(np.append(firsts[1:], len(values)) - firsts)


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
