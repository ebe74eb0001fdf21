"""An observation model that the user writes as two functions."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from epidrift.errors import EpidriftError, listing
from epidrift.experiments.fitting.observations.distributions import (
    Observation,
    Prediction,
    Setting,
    as_typed,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Coefficient

_FIRST_ARGUMENT = {"log_density": "value", "draw": "generator"}
"""For each of the two functions, the argument that comes before the mean."""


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

    _functions: Mapping[str, Callable[..., Any]]
    _keywords: Mapping[str, tuple[str, ...]]
    """For each function, the settings that it takes after the mean."""
    _given: Mapping[str, Setting]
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
        functions = {"log_density": log_density, "draw": draw}
        # What one function requires, the other gets too, whatever its default.
        required = {name for role in functions for name in _keywords(role, functions[role], ())}
        keywords = {
            role: _keywords(role, function, {*required, *settings})
            for role, function in functions.items()
        }
        if unused := settings.keys() - {*keywords["log_density"], *keywords["draw"]}:
            raise EpidriftError(
                f"Custom is given {listing(sorted(unused))}, which neither of its functions takes. "
                "Add it to their arguments, or leave it out."
            )
        # The class is frozen, so its fields are set through its dictionary.
        vars(self).update(of=of, fraction=fraction, increase=increase, over=over)
        vars(self).update(_functions=functions, _keywords=keywords, _given=settings)
        self.__post_init__()

    @property
    def settings(self) -> dict[str, Setting]:
        """A keyword for which nothing is given stands for the parameter of its name."""
        names = [name for keywords in self._keywords.values() for name in keywords]
        return super().settings | {name: self._given.get(name, name) for name in names}

    def expected(self, mean: Array, *settings: Any) -> Prediction:
        return Prediction(mean, list(settings))

    def log_density(self, value: float, mean: Array, *parameters: Any) -> Array:
        density = self._call("log_density", value, mean, parameters)
        if np.isposinf(density).any():
            raise EpidriftError(
                f"The log_density of a Custom observation is +inf at the value {value:g}. Keep it "
                "finite, as with a least standard deviation."
            )
        return density

    def draw(self, generator: np.random.Generator, mean: Array, *parameters: Any) -> Array:
        return self._call("draw", generator, mean, parameters)

    def _call(self, role: str, first: Any, mean: Array, parameters: tuple[Any, ...]) -> Array:
        """Call one of the user's functions on the particles with a finite mean. Others get NaN."""
        finite = slice(None) if math.isfinite(mean.sum()) else np.flatnonzero(np.isfinite(mean))
        values: dict[str, Any] = dict(zip(self.settings, (self.fraction, *parameters), strict=True))
        keywords = {
            name: values[name][finite] if np.ndim(values[name]) else values[name]
            for name in self._keywords[role]
        }
        means = mean[finite]
        call = f"{role}({_FIRST_ARGUMENT[role]}, mean)"
        try:
            returned = self._functions[role](first, means, **keywords)
        except (TypeError, ValueError, AttributeError) as error:
            raise EpidriftError(
                f"A Custom observation's {call} failed: {error} Its mean is an array with an entry "
                "for each particle, so use NumPy, as in np.where and np.maximum."
            ) from error
        if np.shape(returned) != means.shape:
            raise EpidriftError(
                f"A Custom observation's {call} gave the shape {np.shape(returned)} for means of "
                f"the shape {means.shape}. Give one value for each."
            )
        result = np.full(len(mean), np.nan)
        result[finite] = returned
        return result

    def __repr__(self) -> str:
        options = {"fraction": self.fraction} if self.fraction != 1 else {}
        options |= {key: vars(self)[key] for key in ("increase", "over") if vars(self)[key]}
        words = [as_typed(each) for each in (self.of, *self._functions.values())]
        words += [f"{key}={as_typed(each)}" for key, each in {**options, **self._given}.items()]
        return f"ed.observe.Custom({', '.join(words)})"


def _keywords(role: str, function: Any, given: Collection[str]) -> tuple[str, ...]:
    """A function's arguments after the mean. One with a default counts only if it is `given`."""
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None, None)
    except (TypeError, ValueError):
        raise EpidriftError(
            f"{role} must be a function of ({_FIRST_ARGUMENT[role]}, mean), not {function!r}."
        ) from None
    names = tuple(
        name
        for name, each in list(signature.parameters.items())[2:]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        and (each.default is each.empty or name in given)
    )
    if "fraction" in names:
        raise EpidriftError(
            f"{role} takes an argument named fraction, but that has multiplied the mean "
            "already. Give it another name."
        )
    return names
