"""A stand-in for a NumPy value, which records what is done to it as SymPy expressions."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin

from epidrift.errors import EpidriftError
from epidrift.models.formulas.functions import AtMost, Equal, Less, Where, exact
from epidrift.models.formulas.layout import Array, Named
from epidrift.models.tracing.operations import FUNCTIONS, UFUNCS, elementwise


class UntraceableError(EpidriftError):
    """The callable asks for a number where only a symbol is known."""


BRANCH = (
    "it branches on t, x or p, with `if`, `and`, `or`, `max`, `min` or a chained comparison. "
    "Write np.where(t < 30, a, b), (a < t) & (t < b), np.maximum(a, b) or np.minimum(a, b)"
)
CONVERSION = (
    "it turns t, x or p into a Python number, with `float`, `int`, the `math` module or an index. "
    "Write np.exp for math.exp, np.sqrt for math.sqrt, np.floor for int, np.interp or np.select "
    "for a table, and build an array as np.array([a, b])"
)
_METHODS = {"sum", "prod", "mean", "max", "min", "dot", "clip", "cumsum", "any", "all"}
_REARRANGEMENTS = {"reshape", "ravel", "flatten", "transpose", "copy", "squeeze", "diagonal"}


class Traced(NDArrayOperatorsMixin):
    """An array of expressions that NumPy's functions and operators accept."""

    def __init__(self, values: Any) -> None:
        self.expressions = expressions(values)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.expressions, name)
        if name == "T":
            return Traced(self.expressions.T)
        if name in _REARRANGEMENTS:
            return lambda *given, **named: Traced(getattr(self.expressions, name)(*given, **named))
        # NumPy applies np.exp to an array of objects by calling each object's `exp`.
        if name in _METHODS or name in UFUNCS:
            return functools.partial(getattr(np, name), self)
        raise AttributeError(name)

    def astype(self, kind: Any) -> Any:
        if np.issubdtype(kind, np.bool_):
            return self != 0
        return np.trunc(self) if np.issubdtype(kind, np.integer) else self

    def __len__(self) -> int:
        return len(self.expressions)

    def __iter__(self) -> Iterator["Traced"]:
        return (Traced(row) for row in self.expressions)

    def __getitem__(self, key: Any) -> "Traced":
        if not isinstance(key, Traced):
            return Traced(self.expressions[key])
        if key.ndim:
            raise UntraceableError("it selects by a mask of t, x or p. Write np.where(mask, a, b)")
        # Beyond the end NumPy raises. Here the value is infinite, so the paths are reported lost.
        index, count = key.expressions[()], len(self)
        chosen = sum(
            row * (Equal(index, i) + Equal(index, i - count))
            for i, row in enumerate(self.expressions)
        )
        return Traced(
            elementwise(Where, AtMost(-count, index) * Less(index, count), chosen, sympy.oo)
        )

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Traced) and key.shape == self.shape:
            self.expressions[...] = elementwise(
                Where, key.expressions, expressions(value), self.expressions
            )
        else:
            self.expressions[key] = expressions(value)[()]

    def __bool__(self) -> bool:
        return bool(self._constant(BRANCH))

    def __float__(self) -> float:
        return self._constant(CONVERSION)

    def __index__(self) -> NoReturn:
        raise UntraceableError(CONVERSION)

    def _constant(self, otherwise: str) -> float:
        if self.size == 1 and self.expressions.item().is_number:
            return float(self.expressions.item())
        raise UntraceableError(otherwise)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Named) for each in inputs):
            return NotImplemented
        (target,), mask = options.pop("out", (None,)), options.pop("where", True)
        if ufunc is np.matmul:
            operation = ufunc
        elif ufunc.__name__ in UFUNCS:
            operation = np.frompyfunc(UFUNCS[ufunc.__name__], ufunc.nin, 1)
        else:
            raise _unsupported(ufunc)
        result = Traced(getattr(operation, method)(*map(expressions, inputs), **options))
        if mask is not True:
            if method != "__call__":
                raise _unsupported(ufunc)
            return np.where(mask, result, 0 if target is None else target)
        if isinstance(target, np.ndarray):
            raise UntraceableError(CONVERSION)
        if isinstance(target, Traced) and target.ndim:
            target.expressions[...] = result.expressions
            return target
        return result

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        options = {name: _unwrapped(value) for name, value in options.items() if name != "dtype"}
        if function not in FUNCTIONS:
            raise _unsupported(function)
        implementation, arrays = FUNCTIONS[function]
        arguments = [*map(expressions, arguments[:arrays]), *_unwrapped(arguments[arrays:])]
        try:
            result = implementation(*arguments, **options)
        except TypeError as error:
            raise _unsupported(function) from error
        if function in (np.shape, np.ndim, np.size):
            return result
        if function is np.empty_like:
            return Traced(np.zeros(result.shape))
        return (
            [Traced(part) for part in result]
            if isinstance(result, list | tuple)
            else Traced(result)
        )


def expressions(value: Any) -> Array:
    """Numbers, traced values or nested lists of them, as an array of SymPy expressions."""
    if isinstance(value, Named):
        value = value[...]
    if isinstance(value, Traced):
        return value.expressions
    if isinstance(value, list | tuple):
        parts = [expressions(part) for part in value]
        return np.stack(parts) if parts else np.empty(0, dtype=object)
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(each, sympy.Expr) for each in array.flat):
        return array
    return np.asarray(elementwise(_expression, array), dtype=object)


def _expression(value: Any) -> sympy.Expr:
    if isinstance(value, Traced | Named | np.ndarray):
        return expressions(value).item()
    return exact(value)


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_unwrapped(each) for each in value)
    inexact = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind in "fO"
    return expressions(value) if inexact or isinstance(value, Traced | Named) else value


def _unsupported(function: Any) -> UntraceableError:
    return UntraceableError(
        f"it calls {function.__name__} on t, x or p in a way that cannot be traced. Write it with "
        "arithmetic, np.exp, np.log, np.sqrt, np.sin, np.maximum, np.where, np.interp, np.sum or @"
    )
