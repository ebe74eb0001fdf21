"""A second try for code that puts traced values into NumPy's own arrays, which cannot hold them.

`G = np.zeros(2); G[0] = x.S` and `table[np.searchsorted(edges, t)]` are such code. A copy of the
function is made in which those arrays are traced ones. The user's own objects are not changed.
"""

import contextlib
import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from epidrift.models.expressions.layout import Named
from epidrift.models.tracing.columns import Stored
from epidrift.models.tracing.matrices import is_sparse
from epidrift.models.tracing.traced import Traced
from epidrift.models.tracing.unwritten import Matrix, Table

_LONGEST_SEARCHED = 256  # entries of a dict or a list, for the arrays and helpers in it


def _traced_constructor(make: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given, **named: Traced(make(*given, **named))


def _array(values: Any, *given: Any, **named: Any) -> Any:
    if isinstance(values, Traced | Named) or np.asarray(values).dtype == object:
        return values.copy() if isinstance(values, Traced) else Traced(values).copy()
    array = np.array(values, *given, **named)
    # A small one may be filled in, row by row.
    return Traced(array) if array.dtype.kind == "f" and array.size <= 256 else _as_table(array)


def _as_table(array: Any, kinds: str = "f") -> Any:
    """Arrays of integers stay as they are at first, to serve as indices."""
    return Table.of(Stored(array)) if array.dtype.kind in kinds else array


_REPLACEMENTS: dict[str, Callable[..., Any]] = {
    **{
        name: _traced_constructor(getattr(np, name))
        for name in ("zeros", "ones", "eye", "identity")
    },
    "empty": _traced_constructor(np.zeros),
    "full": lambda shape, value, *_, **__: Traced(np.zeros(shape)) + value,
    "array": _array,
    "asarray": _array,
}


class _TracingNumPy:
    def __getattr__(self, name: str) -> Any:
        return _REPLACEMENTS.get(name) or getattr(np, name)


def _is_traceable(value: Any) -> bool:
    return type(value) in (np.ndarray, types.FunctionType)


def _with_each(container: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(container, dict):
        return {key: change(each) for key, each in container.items()}
    return type(container)(map(change, container))


def with_traced_arrays(function: Any, kinds: str) -> Callable[..., Any]:
    """The copy, for arrays of some kinds. Helpers from its module or closure are copied too."""
    if isinstance(function, functools.partial):
        return functools.partial(
            with_traced_arrays(function.func, kinds), *function.args, **function.keywords
        )
    if not isinstance(function, types.FunctionType):
        method = function if inspect.ismethod(function) else function.__call__
        if not inspect.ismethod(method):
            return function
        return functools.partial(with_traced_arrays(method.__func__, kinds), method.__self__)

    scope: dict[str, Any] = {}
    copies: dict[int, Any] = {id(getattr(np, name)): each for name, each in _REPLACEMENTS.items()}
    copies[id(np)] = _TracingNumPy()

    def copied(value: Any) -> Any:
        if type(value) is np.ndarray:
            return _as_table(value, kinds)
        if is_sparse(value):
            return Matrix.of_scipy(value)
        if type(value) in (dict, list, tuple) and len(value) <= _LONGEST_SEARCHED:
            return _with_each(value, lambda each: copied(each) if _is_traceable(each) else each)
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
