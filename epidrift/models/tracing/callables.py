"""Tracing a user's function: it is called on symbols, and what it computes becomes formulas.

    lambda t, x, p: p.beta * x.S * np.maximum(x.I, 1)   gives   p0·x0·max(x1, 1)

The function gets tracers in place of numbers. NumPy hands them every operation, and they answer
with SymPy expressions. This is how JAX traces, and it has the same limit: the function must be
pure, and must not branch on its arguments. Python cannot enforce that, so each trace is then
checked against the function on numbers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.walk import rewriting, subexpressions
from epidrift.models.tracing.arguments import Argument
from epidrift.models.tracing.calls import UserFunction
from epidrift.models.tracing.checks import check_trace, refuse_randomness
from epidrift.models.tracing.rebinding import with_traced_arrays
from epidrift.models.tracing.tracers.operations import recording_searches
from epidrift.models.tracing.tracers.traced import Traced, UntraceableError, expressions
from epidrift.progress import announced


@announced("tracing")
def trace(
    role: str,
    function: Callable[..., Any],
    arguments: Sequence[Argument],
    arrange: Callable[[Any], Array] = expressions,
    among: int = 1,
    written: dict[Expr, Expr] | None = None,
) -> Array:
    """The formulas that a function computes, as an array of SymPy expressions.

    Args:
        role: What messages call the function, such as "drift".
        function: The user's own.
        arguments: What it takes, usually (t, x, p).
        arrange: Makes an array of what it returns, whether that holds tracers or numbers.
        among: The number of functions that make up one result with it, as the rates of a model
            do. They share the time that is spent on checks.
        written: If given, it gains each formula's form with the arithmetic as it was written.

    Raises:
        UntraceableError: If the function cannot run on symbols, or disagrees with its trace.
    """
    if not callable(function):
        raise EpidriftError(
            f"{role} must be a function, such as lambda t, x, p: ..., not {function!r}."
        )
    user = UserFunction(role, function, arguments, arrange)
    try:
        with recording_searches(arguments[-1].searched):
            formulas, returned = _formulas_of(user)
    except UntraceableError:
        refuse_randomness(user)  # If that is the cause, it has the more helpful message.
        raise
    exactly = rewriting(lambda part: exact(part) if part.is_Float else None)
    formulas = np.vectorize(exactly, [object])(formulas)  # SymPy may have let floats in.
    if subexpressions(formulas.flat).keys() & {sympy.nan, sympy.zoo, sympy.I}:
        raise EpidriftError(f"{role} returns NaN. Look for a NaN constant or a division by zero.")

    refuse_randomness(user)
    check_trace(user, formulas, among)
    if written is not None:
        as_written = expressions(arrange(_replayed(returned)))
        written.update(zip(formulas.flat, as_written.flat, strict=True))
    return formulas


def _formulas_of(user: UserFunction) -> tuple[Array, Any]:
    """A function's formulas, and the tracers as it returned them.

    It is called twice, since a function with a memory gives itself away the second time.
    """
    traceable, returned = _first_call(user)
    formulas = expressions(user.arrange(returned)).copy()
    returned = traceable.on_tracers()
    if not np.array_equal(formulas, expressions(user.arrange(returned))):
        raise UntraceableError(
            f"{user.role} gives another formula when it is called again, so it keeps something "
            "between calls, such as a flag in a dict. Solvers use one formula traced from it, "
            "which has no memory. Make what it must remember a state of the model."
        )
    return formulas, returned


def _first_call(user: UserFunction) -> tuple[UserFunction, Any]:
    """The first version of a function that runs on tracers, and what it returns.

    After the function itself comes a copy whose arrays of floats are tracers. Arrays of integers
    and booleans follow only in a last try, since they usually serve as indices.
    """
    errors = []
    for kinds in ("", "f", "fiub"):  # As in `dtype.kind`.
        copy = replace(user, function=with_traced_arrays(user.function, kinds)) if kinds else user
        try:
            return copy, copy.on_tracers()
        except EpidriftError as error:
            errors.append(error)
    raise errors[1]  # The last try may have failed only because its indices became tracers.


def _replayed(returned: Any) -> Any:
    """What a function returned, with each tracer's arithmetic as it was written."""
    match returned:
        case Traced():
            return returned.replay()()
        case Mapping():
            return {name: _replayed(value) for name, value in returned.items()}
        case list() | tuple() if type(returned) in (list, tuple):  # A named tuple keeps its names.
            return [_replayed(part) for part in returned]
        case np.ndarray() if returned.dtype == object:
            return np.frompyfunc(_replayed, 1, 1)(returned)
    return returned
