"""A stand-in for a NumPy value, which records what is done to it as SymPy expressions."""

import functools
import operator
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NoReturn

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin

from epidrift.errors import EpidriftError
from epidrift.models.expressions.functions import AtMost, Equal, Less, Where, exact
from epidrift.models.expressions.layout import Array, Named
from epidrift.models.expressions.literal import AsWritten
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Indexed, in_row
from epidrift.models.tracing.columns import Stored
from epidrift.models.tracing.operations import (
    COMPARING,
    FUNCTIONS,
    JUMPING,
    LITERAL,
    UFUNCS,
    elementwise,
    truth,
)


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
_SEVERAL_INDICES = (
    "it indexes by an array of t, x or p beside another index. Take one axis at a time, as in "
    "table[:, 0][rows], or for a mask write np.where(mask, a, b)"
)
_METHODS = {"sum", "prod", "mean", "max", "min", "dot", "clip", "cumsum", "any", "all", "round"}
_METHODS |= {"var", "std"}
_LONGEST_HISTORY = 60  # operations, which are replayed by recursion
FEW_ROWS = 8
_REARRANGEMENTS = {"reshape", "ravel", "flatten", "transpose", "copy", "squeeze", "diagonal"}


class Traced(NDArrayOperatorsMixin):
    """An array of expressions that NumPy's functions and operators accept.

    `boolean` says that NumPy would hold it as booleans, whose sum is their logical or.
    """

    shortcut: ClassVar[Callable[[Any, Any, Any], "Traced | None"]]
    """It is tried first on every call. It needs the subclasses, so the package sets it."""

    def __init__(
        self,
        values: Any,
        boolean: bool | None = None,
        literal: Callable[[], Any] | None = None,
        depth: int = 0,
    ) -> None:
        self.expressions = expressions(values)
        self.boolean = is_boolean(values) if boolean is None else boolean
        self.depth, literal = (depth, literal) if depth < _LONGEST_HISTORY else (0, None)
        self._literal = literal and functools.cache(literal)
        self._original = literal and self.expressions.copy()

    def literal(self) -> Callable[[], Array]:
        """A function that gives these values with their arithmetic as it was written.

        Few values are ever compared or floored, so the work waits until one is.
        """
        now, original, written = self.expressions.copy(), self._original, self._literal
        if written is None:
            return lambda: now
        # An entry that was assigned since has lost its history.
        return lambda: np.where(
            elementwise(operator.is_, now, original), expressions(written()), now
        )

    def _rearranged(self, rearrange: Callable[[Array], Any]) -> "Traced":
        written = self._literal and self.literal()
        literal = written and (lambda: rearrange(written()))
        return Traced(rearrange(self.expressions), self.boolean, literal, self.depth + 1)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.expressions, name)
        if name == "T":
            return self._rearranged(np.transpose)
        if name == "__array__" and _called_from("scipy.sparse"):
            # Given what is no array, a sparse matrix leaves the operation to the other side.
            return lambda *_, **__: np.array(None)
        if name in _REARRANGEMENTS:
            return lambda *a, **named: self._rearranged(operator.methodcaller(name, *a, **named))
        # NumPy applies np.exp to an array of objects by calling each object's `exp`.
        if name in _METHODS or name in UFUNCS:
            return functools.partial(getattr(np, name), self)
        raise AttributeError(name)

    def astype(self, kind: Any) -> Any:
        if np.issubdtype(kind, np.bool_):
            return self != 0
        number = Traced(self.expressions.copy(), False, self.literal(), self.depth + 1)
        return np.trunc(number) if np.issubdtype(kind, np.integer) else number

    def column(self) -> sympy.Expr | None:
        """A flat array as a formula in columns, if it is one."""
        numbers = all(each.is_number for each in self.expressions)
        return Stored(self.expressions.astype(float)).column() if numbers else None

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))

    def __iter__(self) -> Iterator["Traced"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, key: Any) -> "Traced":
        if isinstance(key, tuple) and any(isinstance(part, Traced) for part in key):
            axis = next(axis for axis, part in enumerate(key) if isinstance(part, Traced))
            if key[axis].ndim:
                raise UntraceableError(_SEVERAL_INDICES)
            rows = self._rearranged(lambda array: np.moveaxis(array, axis, 0))[key[axis]]
            return rows[key[:axis] + key[axis + 1 :]]
        if not isinstance(key, Traced):
            return self._rearranged(operator.itemgetter(key))
        if key.ndim and key.boolean:
            raise UntraceableError("it selects by a mask of t, x or p. Write np.where(mask, a, b)")
        if key.ndim:
            return Traced([self[index] for index in key], self.boolean)
        index, count = as_written(key).item(), len(self)
        # A choice among a few rows by the state is quicker as a sum, which vector units can do.
        if count > FEW_ROWS or index.free_symbols == {TIME}:
            columns = [self[:, *place].column() for place in np.ndindex(self.shape[1:])]
            if None not in columns:
                found = np.array([in_row(each, index, Indexed) for each in columns])
                return Traced(found.reshape(self.shape[1:]), self.boolean)
        chosen = sum(
            row * (Equal(index, i) + Equal(index, i - count))
            for i, row in enumerate(self.expressions)
        )
        return Traced(
            elementwise(Where, AtMost(-count, index) * Less(index, count), chosen, sympy.oo),
            self.boolean,
        )

    def __setitem__(self, key: Any, value: Any) -> None:
        value = elementwise(truth, expressions(value)) if self.boolean else value
        self._make_writable()
        if isinstance(key, Traced) and key.shape == self.shape:
            self.expressions[...] = elementwise(
                Where, key.expressions, expressions(value), self.expressions
            )
        else:
            self.expressions[key] = expressions(value)[()]

    def _make_writable(self) -> None:
        """It is so already. A table is not."""

    def __add__(self, other: Any) -> Any:
        # NumPy sums a list of conditions by calling + from its own code, and there they count.
        counting = self.boolean and _called_from("numpy")
        return NDArrayOperatorsMixin.__add__(self.astype(float) if counting else self, other)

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
        if ufunc is not np.matmul and ufunc.__name__ not in UFUNCS:
            raise unsupported(ufunc)
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        if (found := Traced.shortcut(function, inputs, options)) is not None:
            return found
        (target,), mask = options.pop("out", (None,)), options.pop("where", True)
        result = applied(ufunc, method, inputs, options)
        if mask is not True:
            if method != "__call__":
                raise unsupported(ufunc)
            return np.where(mask, result, 0 if target is None else target)
        if isinstance(target, np.ndarray):
            raise UntraceableError(CONVERSION)
        if isinstance(target, Traced) and target.ndim:
            target._make_writable()
            target.expressions[...] = result.expressions
            target._literal, target._original = result._literal, result._original
            target.depth = result.depth
            return target
        return result

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        if function in (np.shape, np.ndim, np.size) and isinstance(arguments[0], Traced):
            return function(np.broadcast_to(0, arguments[0].shape), *arguments[1:], **options)
        if function is np.interp:
            arguments = [*arguments, *(options[k] for k in ("xp", "fp") if k in options)]
            options = {name: value for name, value in options.items() if name not in ("xp", "fp")}
        if (found := Traced.shortcut(function, arguments, options)) is not None:
            return found
        options = keywords(options)
        if function is np.round:
            return _rounded(*arguments, **options)
        if function not in FUNCTIONS:
            raise unsupported(function)
        implementation, arrays = FUNCTIONS[function]
        boolean, compared = (
            _gives_booleans(function, arguments, options),
            COMPARING.get(function, 0),
        )
        arguments = [
            *map(as_written, arguments[:compared]),
            *map(expressions, arguments[compared:arrays]),
            *unwrapped(arguments[arrays:]),
        ]
        try:
            result = implementation(*arguments, **options)
        except TypeError as error:
            raise unsupported(function) from error
        if function is np.empty_like:
            return Traced(np.zeros(result.shape))
        if isinstance(result, list | tuple):
            return [Traced(part, boolean) for part in result]
        return Traced(elementwise(truth, expressions(result)) if boolean else result, boolean)


def _called_from(package: str) -> bool:
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    names = (frame.f_globals.get("__name__", "") for frame in frames)
    return next(name for name in names if not name.startswith(__package__)).startswith(package)


def applied(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Traced:
    name, boolean = ufunc.__name__, _gives_booleans(getattr(ufunc, method), inputs, options)

    def apply(table: dict[str, Callable[..., sympy.Expr]], operands: Any) -> Any:
        operation = ufunc if ufunc is np.matmul else np.frompyfunc(table[name], ufunc.nin, 1)
        return getattr(operation, method)(*operands, **options)

    result = apply(UFUNCS, map(as_written if name in JUMPING else expressions, inputs))
    if boolean:
        return Traced(elementwise(truth, result) if name in ("add", "matmul") else result, True)
    if ufunc is np.matmul or (name in JUMPING and name != "remainder"):
        return Traced(result, False)
    operands = [as_traced(each) for each in inputs]
    histories, depth = [each.literal() for each in operands], 1 + max(o.depth for o in operands)
    return Traced(result, False, lambda: apply(LITERAL, [each() for each in histories]), depth)


def _rounded(values: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(values * scale) / scale if decimals >= 0 else np.rint(values / scale) * scale


def as_traced(value: Any) -> Traced:
    value = value[...] if isinstance(value, Named) else value
    return value if isinstance(value, Traced) else Traced(value)


def as_written(value: Any) -> Array:
    traced = as_traced(value)
    return expressions(elementwise(AsWritten, traced.expressions, traced.literal()()))


def is_boolean(value: Any) -> bool:
    if isinstance(value, list | tuple) or getattr(value, "__class__", None) is np.ndarray:
        parts = value.flat if isinstance(value, np.ndarray) else value
        return all(map(is_boolean, parts)) and len(parts) > 0
    return value.boolean if isinstance(value, Traced) else isinstance(value, bool | np.bool_)


def _gives_booleans(function: Callable[..., Any], arguments: Any, options: Any) -> bool:
    """NumPy itself is asked, with ones of the same kinds and shapes."""

    def stand_in(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(stand_in, value))
        if isinstance(value, Traced | Named) or getattr(value, "dtype", None) == np.dtype(object):
            return np.ones(expressions(value).shape, bool if is_boolean(value) else float)
        return value

    try:
        with np.errstate(all="ignore"):
            result = function(*stand_in(arguments), **{k: stand_in(v) for k, v in options.items()})
    except Exception:  # The trace itself reports what is wrong with the call.
        return False
    return is_boolean(result)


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


def unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(unwrapped(each) for each in value)
    inexact = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind in "fO"
    return expressions(value) if inexact or isinstance(value, Traced | Named) else value


def keywords(options: dict[str, Any]) -> dict[str, Any]:
    return {name: unwrapped(value) for name, value in options.items() if name != "dtype"}


def unsupported(function: Any) -> UntraceableError:
    return UntraceableError(
        f"it calls {function.__name__} on t, x or p in a way that cannot be traced. Write it with "
        "arithmetic, np.exp, np.log, np.sqrt, np.sin, np.maximum, np.where, np.interp, np.sum or @"
    )
