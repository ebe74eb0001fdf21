"""Calling a user's function, on tracers or on numbers, and explaining what it raises."""

import re
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array
from epidrift.models.tracing.arguments import Argument
from epidrift.models.tracing.tracers.traced import UntraceableError
from epidrift.spelling import argument

Point = Sequence[Array]
"""A flat array of values for each argument."""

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


@dataclass(frozen=True)
class UserFunction:
    """A user's function with its role, its arguments and its `arrange`, as `trace` takes them."""

    role: str
    function: Callable[..., Any]
    arguments: Sequence[Argument]
    arrange: Callable[[Any], Array]

    def on_tracers(self) -> Any:
        """What it returns for symbols, not yet arranged."""
        return self._call([each.as_tracer() for each in self.arguments])

    def on_numbers(self, point: Point) -> Array:
        """Its values at a point, arranged as an array of floats."""
        given = list(map(Argument.as_numbers, self.arguments, point))
        with np.errstate(all="ignore"):
            return self.arrange(self._call(given)).astype(float)

    def _call(self, given: Sequence[Any]) -> Any:
        try:
            return self.function(*given)
        except Exception as error:
            raise _explained(self.role, error) from error


def _explained(role: str, error: Exception) -> EpidriftError:
    """An error from a user's function, with the line that raised it and the likeliest remedy.

    Python, NumPy and pandas tell these cases apart only in the text of their errors, which may name
    our classes `Traced`, `LazyTable` and `Named`.
    """
    frames = traceback.extract_tb(error.__traceback__)
    line, text = _users_line(frames), str(error)

    # NumPy hides the reason when a value cannot be stored in an array of floats.
    cause = error.__cause__ if isinstance(error.__cause__, UntraceableError) else error
    if isinstance(cause, UntraceableError):
        return UntraceableError(f"{role} cannot be traced: {cause}.{line}")
    if re.fullmatch(r"'(Traced|LazyTable|Named)' object is not callable", text):
        return UntraceableError(f"{role} cannot be traced: {_DELAY}{line}")

    hint = ""
    if any(Path(frame.filename).parent.name == "sparse" for frame in frames):
        hint = "\nA sparse matrix cannot be built from t, x or p. Write np.diag for sparse.diags."
    elif "Timestamp" in text or "datetime" in text:
        hint = "\nt is a number. Give a date on the model's clock, as in (date - origin).days."
    elif isinstance(error, IndexError) and "out of" in text:
        hint = f"\nA table that is indexed by time must reach {argument('t_end')}."
    elif "Index" in type(error).__name__ or (isinstance(error, KeyError) and "Traced" in text):
        return UntraceableError(f"{role} cannot be traced: {_FOREIGN_TABLE}{line}")
    if isinstance(error, EpidriftError):
        return EpidriftError(f"In {role}: {text}{line}{hint}")
    return UntraceableError(f"{role} raised {type(error).__name__}: {text}{line}{hint}")


def _users_line(frames: traceback.StackSummary) -> str:
    """The innermost line of a traceback that is neither in this package nor in NumPy, if any."""
    packages = (str(Path(__file__).parents[2]), str(Path(np.__file__).parents[1]))
    for frame in reversed(frames):
        if not frame.filename.startswith(packages):
            return f"\n  {Path(frame.filename).name}, line {frame.lineno}: {frame.line}"
    return ""
