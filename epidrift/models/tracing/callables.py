"""Turning a user's NumPy callable into expressions, and checking them against the callable."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from epidrift.errors import EpidriftError
from epidrift.models.formulas.codegen import numpy_function
from epidrift.models.formulas.functions import exact
from epidrift.models.formulas.layout import Array, Layout, Named
from epidrift.models.formulas.symbols import symbols
from epidrift.models.tracing.rebinding import with_traced_arrays
from epidrift.models.tracing.traced import Traced, UntraceableError, expressions

_CHECKED_POINTS = 48
_CHECKED_VALUES = 4000  # Large results are checked at fewer points.


@dataclass(frozen=True)
class Argument:
    """One argument of a callable: a scalar, or named values if it has a layout."""

    prefix: str
    typical: Array
    layout: Layout | None = None

    @property
    def symbols(self) -> tuple[sympy.Symbol, ...]:
        return symbols(self.prefix, self.typical.size)

    def present(self, values: Any) -> Any:
        return values[0] if self.layout is None else Named(self.layout, values)

    def sample(self, generator: np.random.Generator) -> Array:
        """Values near the typical ones. Parameters keep theirs, and time takes any."""
        factor = generator.uniform(0.5, 1.0, self.typical.shape)
        if self.prefix == "p":
            return self.typical
        if self.prefix == "t":
            return self.typical * (2 * factor - 1)
        return factor * np.where(
            self.typical == 0, 0.01 * np.abs(self.typical).max() or 0.1, self.typical
        )


def model_arguments(
    t_end: float, states: Layout, start: Array, parameters: Layout, values: Array
) -> list[Argument]:
    """The arguments (t, x, p)."""
    return [
        Argument("t", np.array([t_end])),
        Argument("x", start, states),
        Argument("p", values, parameters),
    ]


def trace(
    role: str,
    function: Callable[..., Any],
    arguments: Sequence[Argument],
    arrange: Callable[[Any], Array] = expressions,
) -> Array:
    """The expressions that `function` computes. `arrange` makes an array of what it returns."""
    if not callable(function):
        raise EpidriftError(
            f"{role} must be a function, such as lambda t, x, p: ..., not {function!r}."
        )
    generator = np.random.default_rng(0)
    points = [[each.sample(generator) for each in arguments] for _ in range(_CHECKED_POINTS)]
    try:
        traced = arrange(_call_on_symbols(role, function, arguments))
    except UntraceableError:
        _refuse_randomness(role, function, arguments, arrange, points[0])
        raise
    traced = np.vectorize(exact, otypes=[object])(traced)
    if any(entry.has(sympy.nan, sympy.zoo, sympy.I) for entry in traced.flat):
        raise EpidriftError(f"{role} returns NaN. Look for a NaN constant or a division by zero.")

    evaluate = numpy_function([each.symbols for each in arguments], list(traced.flat))
    _refuse_randomness(role, function, arguments, arrange, points[0])
    for point in points[: max(4, _CHECKED_VALUES // max(traced.size, 1))]:
        direct = call_on_numbers(role, function, arguments, arrange, point).ravel()
        with np.errstate(all="ignore"):
            recorded = np.array(evaluate(*point), dtype=float)
        if not _close(direct, recorded):
            raise UntraceableError(
                f"{role} gives {direct} when called with numbers, but its trace gives {recorded}. "
                "Make it a pure function of its arguments, with no hidden state and no "
                "type tests, and join conditions with & and |."
            )
    return traced


def call_on_numbers(
    role: str,
    function: Callable[..., Any],
    arguments: Sequence[Argument],
    arrange: Callable[[Any], Array],
    point: Sequence[Array],
) -> Array:
    given = [each.present(values.copy()) for each, values in zip(arguments, point, strict=True)]
    with np.errstate(all="ignore"):
        try:
            returned = function(*given)
        except Exception as error:
            raise _explained(role, error) from error
        return arrange(returned).astype(float)


def _call_on_symbols(role: str, function: Callable[..., Any], arguments: Sequence[Argument]) -> Any:
    def attempt(candidate: Callable[..., Any]) -> Any:
        return candidate(*(each.present(Traced(each.symbols)) for each in arguments))

    try:
        return attempt(function)
    except Exception:
        try:
            return attempt(with_traced_arrays(function))
        except Exception as error:
            raise _explained(role, error) from error


def _refuse_randomness(
    role: str,
    function: Callable[..., Any],
    arguments: Sequence[Argument],
    arrange: Callable[[Any], Array],
    point: Sequence[Array],
) -> None:
    try:
        results = [call_on_numbers(role, function, arguments, arrange, point) for _ in range(3)]
    except EpidriftError:
        return
    if not all(np.array_equal(results[0], other, equal_nan=True) for other in results[1:]):
        raise EpidriftError(
            f"{role} gives different values for the same arguments, so it seems to draw its own "
            "random numbers. Remove them: epidrift supplies the noise, and multiplies it by the "
            "coefficients that diffusion returns, as in {'W': {'I': p.sigma * x.I}}."
        ) from None


def _close(direct: Array, recorded: Array) -> bool:
    if direct.shape != recorded.shape:
        return False
    finite = np.isfinite(direct)
    largest = np.abs(direct[finite]).max(initial=0.0)
    return np.allclose(recorded[finite], direct[finite], rtol=1e-8, atol=1e-11 * largest + 1e-15)


def _explained(role: str, error: BaseException) -> EpidriftError:
    """The error, with the user's line that raised it."""
    packages = (str(Path(__file__).parents[2]), str(Path(np.__file__).parents[1]))
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(packages)]
    place = (
        f"\n  {Path(own[-1].filename).name}, line {own[-1].lineno}: {own[-1].line}" if own else ""
    )
    # NumPy hides the reason when a value cannot be stored in an array of floats.
    cause = error.__cause__ if isinstance(error.__cause__, UntraceableError) else error
    if isinstance(cause, UntraceableError):
        return UntraceableError(f"{role} cannot be traced: {cause}.{place}")
    if isinstance(error, EpidriftError):
        return EpidriftError(f"In {role}: {error}{place}")
    return UntraceableError(f"{role} raised {type(error).__name__}: {error}{place}")
