"""Checking a trace against the function that it came from, by evaluating both at sample points.

They can differ if the function tests the type of an argument, keeps something between calls, or
draws random numbers. A difference near the start is an error. Far from it a function may rightly
fail or lose digits, so a difference there is only warned of.
"""

import contextlib
import functools
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError, warn
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.layout import Array
from epidrift.models.tracing.arguments import Argument
from epidrift.models.tracing.calls import Point, UserFunction
from epidrift.models.tracing.shapes import is_floats
from epidrift.models.tracing.tracers.traced import UntraceableError
from epidrift.notes import Wording, note

_MOST_POINTS, _FEWEST_POINTS, _MOST_VALUES = 48, 4, 4000
"""A function with many values is checked at fewer points, to keep to about 4,000 values."""
_SHOWN_VALUES = 8
_SHARE_OF_ZEROS = 0.1
_SHORT_SPAN = 5
"""A span of time up to this long has too few whole times to sample."""

# SymPy reorders arithmetic, so the two sides differ by rounding, which cancellation can magnify.
# These tolerances are rules of thumb: far above that, and far below any mistake that matters.
_NEAR_RELATIVE, _FAR_RELATIVE = 1e-8, 1e-6
_NEAR_SHARE_AT_POINT, _NEAR_SHARE_OVERALL = 1e-11, 1e-14
"""Absolute tolerances, as shares of the largest value at the same point, and at any. The second is
for a table that returns to zero, which leaves the error of its larger rows."""
_FAR_SHARE = 1e-9
"""An absolute tolerance, as a share of the largest that the same value is at any far point."""
_NEAR_FLOOR, _FAR_FLOOR = 1e-15, 1e-200
"""The absolute tolerances where all those values are zero."""


@note
def trace_differs(role: str, arguments: list[list[float]], value: float, traced: float) -> Wording:
    return (
        f"{role} gives {value:g} for the arguments {reprlib.repr(arguments)}, but its trace gives "
        f"{traced:g}. Paths that go there will be wrong.",
        "Write it with floats, and join conditions with & and |.",
    )


def refuse_randomness(user: UserFunction) -> None:
    """Raise if three calls of a function at one point do not all give the same."""
    near, _ = _samples(*user.arguments)
    try:
        first, *others = (user.on_numbers(near[0]) for _ in range(3))
    except (EpidriftError, TypeError):  # A function with a memory may now hold symbols.
        return
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise EpidriftError(
            f"{user.role} gives different values for the same arguments, so it seems to draw its "
            "own random numbers. Remove them: epidrift supplies the noise, and multiplies it by "
            "the coefficients that diffusion returns, as in {'W': {'I': p.sigma * x.I}}."
        ) from None


def check_trace(user: UserFunction, formulas: Array, among: int) -> None:
    """Raise or warn where a function and its formulas differ. `among` is as for `trace`."""
    evaluate = numpy_function([each.symbols for each in user.arguments], list(formulas.flat))

    def arrange(returned: Any) -> Array:
        """Floats that have the right shape already are not made into expressions, for speed."""
        is_arranged = is_floats(returned) and np.shape(returned) == formulas.shape
        return np.ravel(returned if is_arranged else user.arrange(returned))

    def both_values(point: Point) -> tuple[Array, Array]:
        """What the function gives at a point, and what its trace gives."""
        with np.errstate(all="ignore"):
            return directly(point), np.array(evaluate(*point), dtype=float)

    directly = replace(user, arrange=arrange).on_numbers
    count = np.clip(_MOST_VALUES // max(formulas.size, among), _FEWEST_POINTS, _MOST_POINTS)
    near, far = _samples(*user.arguments)
    _require_agreement(user.role, [both_values(point) for point in near[:count]])
    _warn_of_difference(user.role, both_values, far[:count])


def _require_agreement(role: str, pairs: list[tuple[Array, Array]]) -> None:
    """Raise at the first point where the trace misses a finite value of the function."""
    agrees: Any = [direct.shape == traced.shape for direct, traced in pairs]
    if all(agrees):
        both = np.stack(pairs, axis=1)  # (2, points, values)
        direct, traced = np.where(np.isfinite(both[0]), both, 0)
        largest = np.abs(direct).max(axis=1, keepdims=True, initial=0.0)
        absolute = _NEAR_SHARE_AT_POINT * largest + _NEAR_SHARE_OVERALL * largest.max()
        agrees = np.isclose(traced, direct, _NEAR_RELATIVE, absolute + _NEAR_FLOOR).all(axis=1)
    if not all(agrees):
        first = pairs[np.argmin(agrees)]
        given, found = (np.array2string(each, threshold=_SHOWN_VALUES) for each in first)
        raise UntraceableError(
            f"{role} gives {given} when called with numbers, but its trace gives {found}. "
            "Make it a pure function of its arguments, with no hidden state and no "
            "type tests, and join conditions with & and |."
        )


def _warn_of_difference(
    role: str, both_values: Callable[[Point], tuple[Array, Array]], points: Sequence[Point]
) -> None:
    """Warn of the first value that differs, among those that both sides find to be finite."""
    found = []
    for point in points:
        with contextlib.suppress(EpidriftError):
            found.append((point, both_values(point)))
    if not found:
        return
    points, pairs = zip(*found, strict=True)
    both = np.stack(pairs, axis=1)  # (2, points, values)
    direct, traced = np.where(np.isfinite(both).all(axis=0), both, 0)
    absolute = _FAR_SHARE * np.abs(direct).max(axis=0) + _FAR_FLOOR
    for row, column in np.argwhere(~np.isclose(traced, direct, _FAR_RELATIVE, absolute))[:1]:
        shown = [values[:_SHOWN_VALUES].tolist() for values in points[row]]
        warn(trace_differs(role, shown, float(direct[row, column]), float(traced[row, column])))


@functools.lru_cache(maxsize=1)
def _samples(*arguments: Argument) -> list[list[Point]]:
    """The near and the far points of a check. A model of 500 transitions asks 500 times."""
    generator = np.random.default_rng(0)
    return [
        [[draw(each, generator) for each in arguments] for _ in range(_MOST_POINTS)]
        for draw in (_near, _far)
    ]


def _near(argument: Argument, generator: np.random.Generator) -> Array:
    """Between half and all of the typical values. Parameters keep theirs, and t takes any."""
    typical = argument.typical
    if argument.prefix == "p":
        return typical
    factor = generator.uniform(0.5, 1.0, typical.shape)
    if argument.prefix == "t":
        return argument.least + (typical - argument.least) * (2 * factor - 1)
    # A state at zero would hide every term that it multiplies.
    small = 0.01 * np.abs(typical).max(initial=0) or 0.1
    return factor * np.where(typical == 0, small, typical)


def _far(argument: Argument, generator: np.random.Generator) -> Array:
    """States from a millionth of their total up to all of it, at a whole time.

    Large states are whole numbers, and some states are zero, since that is where rounding and
    comparisons go wrong.
    """
    typical = argument.typical
    if argument.prefix != "x":
        values = _near(argument, generator)
        is_long_span = argument.prefix == "t" and typical[0] - argument.least > _SHORT_SPAN
        return np.maximum(np.floor(values), argument.least) if is_long_span else values
    total, decades = np.abs(typical).sum() or 1.0, generator.uniform(0, 6)
    values = total * 10 ** generator.uniform(-decades, 0, typical.shape)
    values = np.where(values > 2, np.floor(values), values)
    return np.copysign(values * (generator.random(typical.shape) > _SHARE_OF_ZEROS), typical)
