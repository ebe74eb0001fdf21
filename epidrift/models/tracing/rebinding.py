"""A second try for code that puts traced values into NumPy's own arrays, which cannot hold them.

`G = np.zeros(2); G[0] = x.S` and `table[np.searchsorted(edges, t)]` are such code. A copy of the
function is made, with the same code but with its global and enclosed variables rebound: arrays
become tracers, and `np` becomes a module whose constructors make tracers. The user's own objects
are not changed.
"""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from epidrift.models.expressions.named import Named
from epidrift.models.tracing.tracers.lazy import LazyMatrix, LazyTable
from epidrift.models.tracing.tracers.matrices import is_sparse
from epidrift.models.tracing.tracers.stored import Stored
from epidrift.models.tracing.tracers.traced import Traced

_LONGEST_SEARCHED = 256
"""The most entries of a dict or a list that is searched for arrays and helper functions."""
_LARGEST_FILLED_IN = 256
"""An array of floats up to this size is written out at once, as the user may go on to fill it."""


def _traced(make: Callable[..., Any], *given: Any, **named: Any) -> Traced:
    return Traced(make(*given, **named))


def _array(values: Any, *given: Any, **named: Any) -> Any:
    """`np.array`, with a tracer for a result that holds floats or tracers."""
    if isinstance(values, Traced | Named) or np.asarray(values).dtype == object:
        return values.copy() if isinstance(values, Traced) else Traced(values).copy()
    array = np.array(values, *given, **named)
    is_small = array.dtype.kind == "f" and array.size <= _LARGEST_FILLED_IN
    return Traced(array) if is_small else _as_table(array)


def _as_table(array: Any, kinds: str = "f") -> Any:
    """A tracer for an array whose `dtype.kind` is among some, and any other array as it is."""
    return LazyTable.of(Stored(array)) if array.dtype.kind in kinds else array


_REPLACEMENTS: dict[str, Callable[..., Any]] = {
    **{
        name: functools.partial(_traced, getattr(np, name))
        for name in ("zeros", "ones", "eye", "identity")
    },
    "empty": functools.partial(_traced, np.zeros),
    "full": lambda shape, value, *_, **__: Traced(np.zeros(shape)) + value,
    "array": _array,
    "asarray": _array,
}


class _TracingNumPy:
    """NumPy, with `_REPLACEMENTS` for its constructors."""

    def __getattr__(self, name: str) -> Any:
        return _REPLACEMENTS.get(name) or getattr(np, name)


def with_traced_arrays(function: Any, kinds: str) -> Callable[..., Any]:
    """A copy of a function in which arrays are tracers, if their `dtype.kind` is among `kinds`.

    The helper functions that it finds in its own module or in its closure are copied too.
    """
    match function:
        case functools.partial(func=inner, args=given, keywords=named):
            return functools.partial(with_traced_arrays(inner, kinds), *given, **named)
        case (types.MethodType() as method) | object(__call__=types.MethodType() as method):
            return functools.partial(with_traced_arrays(method.__func__, kinds), method.__self__)
        case _ if not isinstance(function, types.FunctionType):
            return function

    scope: dict[str, Any] = {}
    copies: dict[int, Any] = {id(getattr(np, name)): each for name, each in _REPLACEMENTS.items()}
    copies[id(np)] = _TracingNumPy()

    def copied(value: Any) -> Any:
        """What a variable is rebound to. `copies` ends the recursion of helpers on each other."""
        if type(value) is np.ndarray:
            return _as_table(value, kinds)
        if is_sparse(value):
            return LazyMatrix.of_scipy(value)
        if type(value) is dict and len(value) <= _LONGEST_SEARCHED:
            return dict(zip(value, copied(list(value.values())), strict=True))
        if type(value) in (list, tuple) and len(value) <= _LONGEST_SEARCHED:
            traceable = (np.ndarray, types.FunctionType)
            return type(value)(copied(each) if type(each) in traceable else each for each in value)
        is_own = isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__
        if is_own and id(value) not in copies:
            cells = tuple(types.CellType() for _ in value.__closure__ or ())
            copy = copies[id(value)] = types.FunctionType(value.__code__, scope, None, None, cells)
            copy.__defaults__ = tuple(map(copied, value.__defaults__ or ()))
            copy.__kwdefaults__ = value.__kwdefaults__
            for cell, original in zip(cells, value.__closure__ or (), strict=True):
                with contextlib.suppress(ValueError):  # The variable is not yet assigned.
                    cell.cell_contents = copied(original.cell_contents)
        return copies.get(id(value), value)

    scope.update({name: copied(value) for name, value in function.__globals__.items()})
    return copied(function)
