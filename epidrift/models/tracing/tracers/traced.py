"""The basic tracer: a stand-in for a NumPy array, with a SymPy expression for each entry.

NumPy hands over each call that involves one, through `__array_ufunc__` (NEP 13) and
`__array_function__` (NEP 18). Beside its expressions a tracer keeps two things that SymPy forgets:

- Whether NumPy would hold it as booleans, since their sum is a logical or.
- The operations that made it, in their order. If it is floored or compared, they are replayed, so
  that the rounding errors are NumPy's own. See `expressions.literal`.
"""

import operator
import sys
import traceback
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin

from epidrift.errors import EpidriftError
from epidrift.models.expressions.functions import AtMost, Equal, Less, Where, exact
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import AsWritten
from epidrift.models.expressions.named import Named, nested
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Indexed, in_row
from epidrift.models.tracing.tracers.operations import (
    DISCONTINUOUS,
    FUNCTIONS,
    LITERAL_UFUNCS,
    UFUNCS,
    elementwise,
    truth,
)
from epidrift.models.tracing.tracers.stored import Stored


class UntraceableError(EpidriftError):
    """A user's function cannot be turned into formulas."""


# Within a user's function, the text of that error completes the sentence "… cannot be traced:".
_BRANCH = (
    "it branches on t, x or p, with `if`, `and`, `or`, `max`, `min` or a chained comparison. "
    "Write np.where(t < 30, a, b), (a < t) & (t < b), np.maximum(a, b) or np.minimum(a, b)"
)
_CONVERSION = (
    "it turns t, x or p into a Python number, with `float`, `int`, the `math` module or an index. "
    "Write np.exp for math.exp, np.sqrt for math.sqrt, np.floor for int, np.interp or np.select "
    "for a table, and build an array as np.array([a, b])"
)

FEW_ROWS = 8
"""A choice among no more rows is a sum of comparisons, which vector units do without a gather."""
_LONGEST_HISTORY = 60
"""The most operations that are replayed. Each takes several of Python's 1,000 stack frames."""
_METHODS = {
    *("sum", "prod", "mean", "var", "std", "max", "min", "any", "all"),
    *("dot", "clip", "cumsum", "round"),
}
"""The methods of an array that are NumPy's functions of the same name."""

Replay = Callable[[], Any]
"""A function that gives an array of expressions with their arithmetic as it was written."""


class _History(NamedTuple):
    """How a tracer was made: by how many operations, and to what expressions they led."""

    length: int = 0
    replay: Replay | None = None
    result: Array | None = None


class Traced(NDArrayOperatorsMixin):
    """An array of expressions that NumPy's functions and operators accept.

    Args:
        values: Numbers, expressions or tracers, alone or in nested lists.
        boolean: Whether NumPy would hold it as booleans. By default the values tell.
        replay: Gives the same values as they were written, if that differs from their algebra.
        history_length: The number of operations that this takes.
    """

    lazy_call: ClassVar[Callable[[Any, Any, Any], "Traced | None"]]
    """`lazy_calls.lazy_call`, which is tried first on every call. The package sets it."""

    def __init__(
        self,
        values: Any,
        boolean: bool | None = None,
        replay: Replay | None = None,
        history_length: int = 0,
    ) -> None:
        self.expressions = expressions(values)
        self.boolean = is_boolean(values) if boolean is None else boolean
        self._history = _History(history_length if history_length < _LONGEST_HISTORY else 0)
        if replay and history_length < _LONGEST_HISTORY:
            self._history = _History(history_length, cache(replay), self.expressions.copy())

    def replay(self) -> Replay:
        """A function that gives the present values with their arithmetic as it was written.

        Few values are ever compared or floored, so the work waits until one is.
        """
        now = self.expressions.copy()
        _, replay, result = self._history
        if replay is None:
            return lambda: now
        # An entry that has been assigned since has lost its history.
        return lambda: np.where(elementwise(operator.is_, now, result), expressions(replay()), now)

    def column(self) -> sympy.Expr | None:
        """A flat array as a formula in columns, if it is one."""
        is_constant = all(each.is_number for each in self.expressions)
        return Stored(self.expressions.astype(float)).column() if is_constant else None

    # The attributes of an array

    def __getattr__(self, name: str) -> Any:
        match name:
            case "shape" | "ndim" | "size":
                return getattr(self.expressions, name)
            case "T":
                return self._rearranged(np.transpose)
            case "reshape" | "ravel" | "flatten" | "transpose" | "copy" | "squeeze" | "diagonal":
                return lambda *a, **k: self._rearranged(operator.methodcaller(name, *a, **k))
            case "__array__" if _called_from("scipy.sparse"):
                # Given what is no array, a sparse matrix leaves the operation to the other side.
                return lambda *_, **__: np.array(None)
        # NumPy applies np.exp to an array of objects by calling each object's `exp`.
        if name in _METHODS or name in UFUNCS:
            return partial(getattr(np, name), self)
        raise AttributeError(name)

    def _rearranged(self, rearrange: Callable[[Array], Any]) -> "Traced":
        """The result of a function that only moves or picks entries. It may be a view."""
        before = self._history.replay and self.replay()  # Both are None if there is no history.
        after = before and (lambda: rearrange(before()))
        return Traced(rearrange(self.expressions), self.boolean, after, self._history.length + 1)

    def astype(self, kind: Any) -> Any:
        if np.issubdtype(kind, np.bool_):
            return self != 0
        number = Traced(self.expressions.copy(), False, self.replay(), self._history.length + 1)
        return np.trunc(number) if np.issubdtype(kind, np.integer) else number

    def __len__(self) -> int:
        return len(_blank(self.shape))

    def __iter__(self) -> Iterator["Traced"]:
        return (self[row] for row in range(len(self)))

    # Indexing

    def __getitem__(self, key: Any) -> "Traced":
        match key:
            case tuple() if any(isinstance(part, Traced) for part in key):
                axis = next(axis for axis, part in enumerate(key) if isinstance(part, Traced))
                if key[axis].ndim:
                    raise UntraceableError(
                        "it indexes by an array of t, x or p beside another index. Take one axis "
                        "at a time, as in table[:, 0][rows], or for a mask write "
                        "np.where(mask, a, b)"
                    )
                rows = self._rearranged(lambda array: np.moveaxis(array, axis, 0))[key[axis]]
                return rows[key[:axis] + key[axis + 1 :]]
            case Traced(ndim=0):
                return Traced(self._row(as_written(key).item()), self.boolean)
            case Traced(boolean=False):
                return Traced([self[index] for index in key], self.boolean)
            case Traced():
                raise UntraceableError(
                    "it selects by a mask of t, x or p. Write np.where(mask, a, b)"
                )
        return self._rearranged(operator.itemgetter(key))

    def _row(self, index: sympy.Expr) -> Any:
        """The row at an index that is a formula. It is infinite where NumPy would raise."""
        count = len(self)
        if count > FEW_ROWS or index.free_symbols == {TIME}:
            columns = [self[:, *place].column() for place in np.ndindex(self.shape[1:])]
            if None not in columns:
                return np.reshape([in_row(c, index, Indexed) for c in columns], self.shape[1:])
        chosen = sum(
            row * (Equal(index, i) + Equal(index, i - count))
            for i, row in enumerate(self.expressions)
        )
        return elementwise(Where, AtMost(-count, index) * Less(index, count), chosen, sympy.oo)

    def __setitem__(self, key: Any, value: Any) -> None:
        new = expressions(elementwise(truth, expressions(value)) if self.boolean else value)
        self._make_writable()
        if isinstance(key, Traced) and key.shape == self.shape:
            self.expressions[...] = elementwise(Where, key.expressions, new, self.expressions)
        else:
            self.expressions[key] = new[()]

    def _make_writable(self) -> None:
        """Prepare for a change of `expressions`. Only the lazy tracers have anything to do."""

    # Conversions, which only a constant allows

    def __bool__(self) -> bool:
        return bool(self._constant(_BRANCH))

    def __float__(self) -> float:
        return self._constant(_CONVERSION)

    def __index__(self) -> NoReturn:
        raise UntraceableError(_CONVERSION)

    def _constant(self, refusal: str) -> float:
        if self.size == 1 and self.expressions.item().is_number:
            return float(self.expressions.item())
        raise UntraceableError(refusal)

    # NumPy's calls

    def __add__(self, other: Any) -> Any:
        # NumPy sums a list of conditions by calling + from its own code, and there they count.
        is_counted = self.boolean and _called_from("numpy")
        return NDArrayOperatorsMixin.__add__(self.astype(float) if is_counted else self, other)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Named) for each in inputs):
            return NotImplemented  # It unwraps itself, and calls again.
        if ufunc is not np.matmul and ufunc.__name__ not in UFUNCS:
            raise unsupported(ufunc)
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        if (lazy := Traced.lazy_call(function, inputs, options)) is not None:
            return lazy

        (target,), mask = options.pop("out", (None,)), options.pop("where", True)
        result = apply_ufunc(ufunc, method, inputs, options)
        if mask is not True:
            if method != "__call__":
                raise unsupported(ufunc)
            return np.where(mask, result, 0 if target is None else target)
        if isinstance(target, np.ndarray):
            raise UntraceableError(_CONVERSION)
        if isinstance(target, Traced) and target.ndim:  # As in `a += b`. Scalars are immutable.
            target._make_writable()
            target.expressions[...] = result.expressions
            target._history = result._history
            return target
        return result

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        if function in (np.shape, np.ndim, np.size) and isinstance(arguments[0], Traced):
            return function(_blank(arguments[0].shape), *arguments[1:], **options)
        if function is np.interp:  # Its table may be given by keyword.
            arguments = [*arguments, *(options[k] for k in ("xp", "fp") if k in options)]
            options = {name: value for name, value in options.items() if name not in ("xp", "fp")}
        if (lazy := Traced.lazy_call(function, arguments, options)) is not None:
            return lazy
        if function is np.round:
            return _rounded(*arguments, **unwrapped_keywords(options))
        return _apply_function(function, arguments, unwrapped_keywords(options))


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Traced:
    """A ufunc, or one of its methods such as `reduce`, traced entry by entry."""
    name = ufunc.__name__

    def apply(meanings: dict[str, Callable[..., sympy.Expr]], operands: Any) -> Any:
        operation = ufunc if ufunc is np.matmul else np.frompyfunc(meanings[name], ufunc.nin, 1)
        return getattr(operation, method)(*operands, **options)

    result = apply(UFUNCS, map(as_written if name in DISCONTINUOUS else expressions, inputs))
    if _gives_booleans(getattr(ufunc, method), inputs, options):
        return Traced(elementwise(truth, result) if name in ("add", "matmul") else result, True)
    # A floor or a comparison holds its arguments as written already. A remainder needs a history,
    # since its algebraic form, a − b·floor(a / b), rounds otherwise than NumPy's.
    if ufunc is np.matmul or (name in DISCONTINUOUS and name != "remainder"):
        return Traced(result, False)
    operands = [as_traced(each) for each in inputs]
    replays = [each.replay() for each in operands]
    length = 1 + max(each._history.length for each in operands)
    return Traced(result, False, lambda: apply(LITERAL_UFUNCS, [r() for r in replays]), length)


def _apply_function(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
    """A NumPy function that is no ufunc, traced entry by entry."""
    if function not in FUNCTIONS:
        raise unsupported(function)
    _, arrays, compared = FUNCTIONS[function]
    boolean = _gives_booleans(function, arguments, options)
    given = [
        *map(as_written, arguments[:compared]),
        *map(expressions, arguments[compared:arrays]),
        *nested(unwrapped, arguments[arrays:]),
    ]
    result = implemented(function, given, options)
    if isinstance(result, list | tuple):
        return [Traced(part, boolean) for part in result]
    return Traced(elementwise(truth, expressions(result)) if boolean else result, boolean)


def implemented(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
    """What one of `FUNCTIONS` gives for arguments that hold expressions, and no tracers."""
    try:
        return FUNCTIONS[function].implementation(*arguments, **options)
    except TypeError as error:
        raise unsupported(function) from error


def _rounded(values: Any, decimals: int = 0) -> Any:
    """`np.round`, by the operations that NumPy itself uses."""
    scale = 10.0 ** abs(decimals)
    return np.rint(values * scale) / scale if decimals >= 0 else np.rint(values / scale) * scale


def unsupported(function: Any) -> UntraceableError:
    return UntraceableError(
        f"it calls {function.__name__} on t, x or p in a way that cannot be traced. Write it with "
        "arithmetic, np.exp, np.log, np.sqrt, np.sin, np.maximum, np.where, np.interp, np.sum or @"
    )


def _blank(shape: tuple[int, ...]) -> Array:
    """An array of some shape that takes no memory, so that NumPy can answer for the shape."""
    return np.broadcast_to(0, shape)


def _called_from(package: str) -> bool:
    """Whether the nearest caller outside the tracers is in a package."""
    names = (f.f_globals.get("__name__", "") for f, _ in traceback.walk_stack(sys._getframe()))
    return next(name for name in names if not name.startswith(__package__)).startswith(package)


def is_boolean(value: Any) -> bool:
    """Whether NumPy would hold a value, or a list or an array of values, as booleans."""
    if isinstance(value, list | tuple) or type(value) is np.ndarray:
        parts = value.flat if isinstance(value, np.ndarray) else value
        return all(map(is_boolean, parts)) and len(parts) > 0
    return value.boolean if isinstance(value, Traced) else isinstance(value, bool | np.bool_)


def _gives_booleans(function: Callable[..., Any], arguments: Any, options: Any) -> bool:
    """Whether a call gives booleans. NumPy is asked, with ones of the same kinds and shapes."""

    def stand_in(value: Any) -> Any:
        if isinstance(value, Traced | Named) or getattr(value, "dtype", None) == np.dtype(object):
            return np.ones(expressions(value).shape, bool if is_boolean(value) else float)
        return value

    try:
        with np.errstate(all="ignore"):
            return is_boolean(function(*nested(stand_in, arguments), **nested(stand_in, options)))
    except Exception:  # The trace itself reports what is wrong with the call.
        return False


def expressions(value: Any) -> Array:
    """Numbers, tracers or nested lists of them, as an array of SymPy expressions."""
    match value:
        case Named():
            return expressions(value[...])
        case Traced():
            return value.expressions
        case list() | tuple():
            return np.stack(list(map(expressions, value))) if value else np.empty(0, dtype=object)
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(each, sympy.Expr) for each in array.flat):
        return array
    return np.asarray(elementwise(_expression, array), dtype=object)


def _expression(value: Any) -> sympy.Expr:
    is_array = isinstance(value, Traced | Named | np.ndarray)
    return expressions(value).item() if is_array else exact(value)


def as_traced(value: Any) -> Traced:
    value = value[...] if isinstance(value, Named) else value
    return value if isinstance(value, Traced) else Traced(value)


def as_written(value: Any) -> Array:
    """The expressions of a value, each in both its algebraic and its literal form."""
    traced = as_traced(value)
    return expressions(elementwise(AsWritten, traced.expressions, traced.replay()()))


def unwrapped(value: Any) -> Any:
    """A tracer or floats as expressions, for a NumPy call. Integers, such as axes, stay."""
    inexact = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind in "fO"
    return expressions(value) if inexact or isinstance(value, Traced | Named) else value


def unwrapped_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """The same for all keywords but `dtype`, since an array of floats cannot hold expressions."""
    return {name: nested(unwrapped, value) for name, value in options.items() if name != "dtype"}
