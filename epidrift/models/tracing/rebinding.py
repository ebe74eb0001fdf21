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

from epidrift.models.tracing.traced import Traced


def _traced_constructor(make: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given, **named: Traced(make(*given, **named))


def _array(values: Any, *given: Any, **named: Any) -> Any:
    traced = Traced(values).copy()
    if all(entry.is_number for entry in traced.expressions.flat) and not isinstance(values, Traced):
        return _traced_table(np.array(values, *given, **named))
    return traced


def _traced_table(table: Any) -> Any:
    """Arrays of integers stay as they are, to serve as indices."""
    return Traced(table) if table.dtype.kind == "f" and table.size <= 10_000 else table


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


def with_traced_arrays(function: Any) -> Callable[..., Any]:
    """The copy. Helpers from the function's own module or closure are copied too."""
    if isinstance(function, functools.partial):
        return functools.partial(
            with_traced_arrays(function.func), *function.args, **function.keywords
        )
    if not isinstance(function, types.FunctionType):
        method = function if inspect.ismethod(function) else function.__call__
        if not inspect.ismethod(method):
            return function
        return functools.partial(with_traced_arrays(method.__func__), method.__self__)

    scope: dict[str, Any] = {}
    copies: dict[int, Any] = {id(getattr(np, name)): each for name, each in _REPLACEMENTS.items()}
    copies[id(np)] = _TracingNumPy()

    def copied(value: Any) -> Any:
        if type(value) is np.ndarray:
            return _traced_table(value)
        is_own = isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__
        if is_own and id(value) not in copies:
            cells = tuple(types.CellType() for _ in value.__closure__ or ())
            copy = copies[id(value)] = types.FunctionType(
                value.__code__, scope, None, value.__defaults__, cells
            )
            copy.__kwdefaults__ = value.__kwdefaults__
            for cell, original in zip(cells, value.__closure__ or (), strict=True):
                with contextlib.suppress(ValueError):  # The variable is not yet assigned.
                    cell.cell_contents = copied(original.cell_contents)
        return copies.get(id(value), value)

    scope.update({name: copied(value) for name, value in function.__globals__.items()})
    return copied(function)
