"""Turning a user's NumPy callable into expressions, and checking them against the callable."""

import contextlib
import functools
import re
import reprlib
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from epidrift.errors import EpidriftError, warn
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.layout import Array, Layout, Named
from epidrift.models.expressions.symbols import Parameters, symbols
from epidrift.models.expressions.walk import parts_of, rewriting
from epidrift.models.tracing.columns import Stored
from epidrift.models.tracing.operations import SEARCHED
from epidrift.models.tracing.rebinding import with_traced_arrays
from epidrift.models.tracing.traced import Traced, UntraceableError, expressions
from epidrift.models.tracing.unwritten import Table
from epidrift.progress import announced

_CHECKED_POINTS = 48
_LONGEST_COPY = 10_000
_FOREIGN_TABLE = (
    "it indexes something other than a named NumPy array, or by something other than a whole "
    "number. Write rates = frame['beta'].to_numpy() outside the function, or make it a parameter, "
    "and then rates[np.floor(t).astype(int)]."
)
_DELAY = (
    "it calls a state or a parameter, as a delay such as x.I(t - 5) would, and a model cannot "
    "read its past. Use an Erlang chain: k stages, each left at k / delay, hold individuals for "
    "that delay on average, give or take delay / √k. With initial={'E': np.zeros(k), …}:\n"
    "    ('S', 'E[0]', infection),\n"
    "    ('E[:-1]', 'E[1:]', lambda t, x, p: k / p.delay * x.E[:-1]),\n"
    "    ('E[-1]', 'I', lambda t, x, p: k / p.delay * x.E[-1])"
)
_CHECKED_VALUES = 4000  # Large results are checked at fewer points.


@dataclass(frozen=True, eq=False)
class Argument:
    """One argument of a callable: a scalar, or named values if it has a layout.

    Time runs from `least` to its typical value. `searched` gains the times, as formulas in the
    parameters, that any callable which is traced with it searches in.
    """

    prefix: str
    typical: Array
    layout: Layout | None = None
    least: float = 0.0
    searched: list[sympy.Expr] = field(default_factory=list)

    @property
    def symbols(self) -> Sequence[sympy.Symbol]:
        size = self.typical.size
        return Parameters(size) if self.prefix == "p" else symbols(self.prefix, size)

    @functools.cached_property
    def _expressions(self) -> Array:
        return expressions(self.symbols)

    def traced(self) -> Any:
        if self.prefix != "p":
            return self.present(Traced(self._expressions.copy(), boolean=False))
        return self.present(Table.of(Stored(np.arange(self.typical.size), self.layout)))

    def given(self, values: Array) -> Any:
        """So that the function cannot change them. A long table is not copied for that."""
        if values.size <= _LONGEST_COPY:
            return self.present(values.copy())
        return self.present(np.broadcast_to(values, values.shape))

    def present(self, values: Any) -> Any:
        return values[0] if self.layout is None else Named(self.layout, values)

    def sample(self, generator: np.random.Generator) -> Array:
        """Values near the typical ones. Parameters keep theirs, and time takes any."""
        if self.prefix == "p":
            return self.typical
        factor = generator.uniform(0.5, 1.0, self.typical.shape)
        if self.prefix == "t":
            return self.least + (self.typical - self.least) * (2 * factor - 1)
        return factor * np.where(
            self.typical == 0, 0.01 * np.abs(self.typical).max() or 0.1, self.typical
        )

    def far_sample(self, generator: np.random.Generator) -> Array:
        """States of any size up to their total, with whole numbers and zeros, at a whole time."""
        if self.prefix != "x":
            values = self.sample(generator)
            long = self.prefix == "t" and self.typical[0] - self.least > 5
            return np.maximum(np.floor(values), self.least) if long else values
        total, shape = np.abs(self.typical).sum() or 1.0, self.typical.shape
        values = total * 10 ** generator.uniform(-generator.uniform(0, 6), 0, shape)
        values = np.where(values > 2, np.floor(values), values) * (generator.random(shape) > 0.1)
        return np.copysign(values, self.typical)


def model_arguments(
    span: tuple[float, float], states: Layout, start: Array, parameters: Layout, values: Array
) -> list[Argument]:
    """The arguments (t, x, p)."""
    return [
        Argument("t", np.array([span[1]]), least=span[0]),
        Argument("x", start, states),
        Argument("p", values, parameters),
    ]


@announced("tracing")
def trace(
    role: str,
    function: Callable[..., Any],
    arguments: Sequence[Argument],
    arrange: Callable[[Any], Array] = expressions,
    among: int = 1,
    written: dict[sympy.Expr, sympy.Expr] | None = None,
) -> Array:
    """The expressions that `function` computes. `arrange` makes an array of what it returns.

    `among` is the number of functions that together make up one result, as the rates do.
    `written` gains each expression, with its arithmetic as it was written.
    """
    if not callable(function):
        raise EpidriftError(
            f"{role} must be a function, such as lambda t, x, p: ..., not {function!r}."
        )
    points, far = _points(*arguments)
    gathering = SEARCHED.set(arguments[-1].searched)
    try:
        traced, again, returned = _call_on_symbols(role, function, arguments, arrange)
        if not np.array_equal(traced, again):
            raise UntraceableError(
                f"{role} gives another formula when it is called again, so it keeps something "
                "between calls, such as a flag in a dict. Solvers call it in any order, and for "
                "many paths at once. Make what it must remember a state of the model."
            )
    except UntraceableError:
        _refuse_randomness(role, function, arguments, arrange, points[0])
        raise
    finally:
        SEARCHED.reset(gathering)
    exactly = rewriting(lambda part: exact(part) if part.is_Float else None)
    traced = np.vectorize(
        lambda entry: exactly(entry) if isinstance(entry, sympy.Expr) else exact(entry), "O"
    )(traced)
    if parts_of(traced.flat).keys() & {sympy.nan, sympy.zoo, sympy.I}:
        raise EpidriftError(f"{role} returns NaN. Look for a NaN constant or a division by zero.")

    evaluate = numpy_function([each.symbols for each in arguments], list(traced.flat))
    _refuse_randomness(role, function, arguments, arrange, points[0])
    count = min(max(4, _CHECKED_VALUES // max(traced.size, among)), _CHECKED_POINTS)

    def quickly(value: Any) -> Array:
        return np.array(value) if isinstance(value, float) and traced.size == 1 else arrange(value)

    def directly(point: Sequence[Array]) -> Array:
        return call_on_numbers(role, function, arguments, quickly, point).ravel()

    def by_trace(point: Sequence[Array]) -> Array:
        with np.errstate(all="ignore"):
            return np.array(evaluate(*point), dtype=float)

    pairs = [(directly(point), by_trace(point)) for point in points[:count]]
    for direct, recorded in _differing(pairs)[:1]:
        given, found = (np.array2string(each, threshold=8) for each in (direct, recorded))
        raise UntraceableError(
            f"{role} gives {given} when called with numbers, but its trace gives {found}. "
            "Make it a pure function of its arguments, with no hidden state and no "
            "type tests, and join conditions with & and |."
        )
    _warn_of_far_differences(role, directly, by_trace, far[:count])
    if written is not None:
        as_written = expressions(arrange(_literal(returned)))
        written.update(zip(traced.flat, as_written.flat, strict=True))
    return traced


@functools.lru_cache(maxsize=1)
def _points(*arguments: Argument) -> list[list[list[Array]]]:
    """Near the start and far from it. A model of 500 transitions asks for them 500 times."""
    generator = np.random.default_rng(0)
    return [
        [[sample(each, generator) for each in arguments] for _ in range(_CHECKED_POINTS)]
        for sample in (Argument.sample, Argument.far_sample)
    ]


def _literal(returned: Any) -> Any:
    if isinstance(returned, Traced):
        return returned.literal()()
    if isinstance(returned, Mapping):
        return {name: _literal(value) for name, value in returned.items()}
    if type(returned) in (list, tuple):
        return [_literal(part) for part in returned]
    if isinstance(returned, np.ndarray) and returned.dtype == object:
        return np.frompyfunc(_literal, 1, 1)(returned)
    return returned


def call_on_numbers(
    role: str,
    function: Callable[..., Any],
    arguments: Sequence[Argument],
    arrange: Callable[[Any], Array],
    point: Sequence[Array],
) -> Array:
    given = [each.given(values) for each, values in zip(arguments, point, strict=True)]
    with np.errstate(all="ignore"):
        try:
            returned = function(*given)
        except Exception as error:
            raise _explained(role, error) from error
        return arrange(returned).astype(float)


def _call_on_symbols(
    role: str,
    function: Callable[..., Any],
    arguments: Sequence[Argument],
    arrange: Callable[[Any], Array],
) -> tuple[Array, Array, Any]:
    """Twice, since a function with a memory gives itself away the second time."""

    def call(candidate: Callable[..., Any]) -> Any:
        try:
            return candidate(*(each.traced() for each in arguments))
        except Exception as error:
            raise _explained(role, error) from error

    try:
        first = call(function)
    except EpidriftError:
        try:
            first = call(rebound := with_traced_arrays(function, "f"))
        except EpidriftError as error:
            try:
                first = call(rebound := with_traced_arrays(function, "fiub"))
            except EpidriftError:
                raise error from error.__cause__
        function = rebound
    traced, second = arrange(first).copy(), call(function)
    return traced, arrange(second), second


def _warn_of_far_differences(
    role: str, directly: Callable[..., Array], recorded: Callable[..., Array], points: Sequence[Any]
) -> None:
    """Away from the start a function may rightly fail, or lose digits. So this only warns."""
    found = []
    for point in points:
        with contextlib.suppress(EpidriftError):
            found.append((point, np.array([directly(point), recorded(point)])))
    if not found:
        return
    pairs = np.stack([pair for _, pair in found], axis=1)
    direct, traced = np.where(np.isfinite(pairs).all(axis=0), pairs, 0)
    close = np.isclose(traced, direct, rtol=1e-6, atol=1e-9 * np.abs(direct).max(axis=0) + 1e-200)
    for place in map(tuple, np.argwhere(~close)[:1]):
        warn(
            f"{role} gives {direct[place]:g} for the arguments "
            f"{reprlib.repr([each[:8].tolist() for each in found[place[0]][0]])}, but its "
            f"trace gives {traced[place]:g}. Paths that go there will be wrong. Write it with "
            "floats, and join conditions with & and |."
        )


def _refuse_randomness(
    role: str,
    function: Callable[..., Any],
    arguments: Sequence[Argument],
    arrange: Callable[[Any], Array],
    point: Sequence[Array],
) -> None:
    try:
        results = [call_on_numbers(role, function, arguments, arrange, point) for _ in range(3)]
    except (EpidriftError, TypeError):  # A function with a memory may now hold symbols.
        return
    if not all(np.array_equal(results[0], other, equal_nan=True) for other in results[1:]):
        raise EpidriftError(
            f"{role} gives different values for the same arguments, so it seems to draw its own "
            "random numbers. Remove them: epidrift supplies the noise, and multiplies it by the "
            "coefficients that diffusion returns, as in {'W': {'I': p.sigma * x.I}}."
        ) from None


def _differing(pairs: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    if misshapen := [pair for pair in pairs if pair[0].shape != pair[1].shape]:
        return misshapen
    direct, recorded = np.array(pairs).swapaxes(0, 1)
    direct, recorded = np.where(np.isfinite(direct), [direct, recorded], 0)
    largest = np.abs(direct).max(axis=1, keepdims=True, initial=0.0)
    # A table that returns to zero leaves the rounding error of its larger values.
    rounding = 1e-11 * largest + 1e-15 + 1e-14 * largest.max()
    close = np.isclose(recorded, direct, rtol=1e-8, atol=rounding).all(axis=1)
    return [pair for pair, agrees in zip(pairs, close, strict=True) if not agrees]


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
    if re.fullmatch(r"'(Traced|Table|Named)' object is not callable", str(error)):
        return UntraceableError(f"{role} cannot be traced: {_DELAY}{place}")
    if any(Path(frame.filename).parent.name == "sparse" for frame in frames):
        place += "\nA sparse matrix cannot be built from t, x or p. Write np.diag for sparse.diags."
    elif "Timestamp" in str(error) or "datetime" in str(error):
        place += "\nt is a number. Give a date on the model's clock, as in (date - origin).days."
    elif isinstance(error, IndexError) and "out of" in str(error):
        place += "\nA table that is indexed by time must reach t_end."
    elif "Index" in type(error).__name__ or (
        isinstance(error, KeyError) and "Traced" in str(error)
    ):
        return UntraceableError(f"{role} cannot be traced: {_FOREIGN_TABLE}{place}")
    if isinstance(error, EpidriftError):
        return EpidriftError(f"In {role}: {error}{place}")
    return UntraceableError(f"{role} raised {type(error).__name__}: {error}{place}")
