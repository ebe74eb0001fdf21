"""A stand-in for a NumPy value, which records what is done to it as SymPy expressions."""

import functools
import itertools
import math
import operator
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin

from epidrift.errors import EpidriftError
from epidrift.models.formulas.functions import AtMost, Equal, Less, Where, exact
from epidrift.models.formulas.layout import Array, Named, Pattern
from epidrift.models.formulas.literal import AsWritten
from epidrift.models.formulas.sums import SHORTEST, total
from epidrift.models.formulas.symbols import TIME
from epidrift.models.formulas.tables import Column, Indexed, Numbers, in_row, require_rising
from epidrift.models.tracing.columns import Stored, require_few
from epidrift.models.tracing.matrices import Factored, Weights, blanks, is_sparse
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
_LONG, _FEW_ROWS = 16, 8
_REARRANGEMENTS = {"reshape", "ravel", "flatten", "transpose", "copy", "squeeze", "diagonal"}


class Traced(NDArrayOperatorsMixin):
    """An array of expressions that NumPy's functions and operators accept.

    `boolean` says that NumPy would hold it as booleans, whose sum is their logical or.
    """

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
        index, count = _as_written(key).item(), len(self)
        # A choice among a few rows by the state is quicker as a sum, which vector units can do.
        if count > _FEW_ROWS or index.free_symbols == {TIME}:
            columns = [_column(self[:, *place]) for place in np.ndindex(self.shape[1:])]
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
        if any(map(is_sparse, inputs)):
            inputs = tuple(Matrix.of_scipy(each) if is_sparse(each) else each for each in inputs)
        (target,), mask = options.pop("out", (None,)), options.pop("where", True)
        if ufunc is not np.matmul and ufunc.__name__ not in UFUNCS:
            raise _unsupported(ufunc)
        plain = method == "__call__" and target is None and mask is True and not options
        if plain and (kept := _kept_as_data(ufunc, inputs)) is not None:
            return kept
        result = _applied(ufunc, method, inputs, options)
        if mask is not True:
            if method != "__call__":
                raise _unsupported(ufunc)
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
        if (found := _contracted(function, arguments, options)) is not None:
            return found
        if function is np.interp:
            arguments = [*arguments, *(options[k] for k in ("xp", "fp") if k in options)]
            options = {name: value for name, value in options.items() if name not in ("xp", "fp")}
        options = {name: _unwrapped(value) for name, value in options.items() if name != "dtype"}
        if (found := _looked_up(function, arguments, options)) is not None:
            return found
        if function is np.round:
            return _rounded(*arguments, **options)
        if function not in FUNCTIONS:
            raise _unsupported(function)
        implementation, arrays = FUNCTIONS[function]
        boolean, compared = (
            _gives_booleans(function, arguments, options),
            COMPARING.get(function, 0),
        )
        arguments = [
            *map(_as_written, arguments[:compared]),
            *map(expressions, arguments[compared:arrays]),
            *_unwrapped(arguments[arrays:]),
        ]
        try:
            result = implementation(*arguments, **options)
        except TypeError as error:
            raise _unsupported(function) from error
        if function is np.empty_like:
            return Traced(np.zeros(result.shape))
        if isinstance(result, list | tuple):
            return [Traced(part, boolean) for part in result]
        return Traced(elementwise(truth, expressions(result)) if boolean else result, boolean)


class Table(Traced):
    """A long array, which stays data unless its every entry is needed.

    It is `combine` of some stored arrays of one shape, entry by entry.
    """

    def __init__(
        self, parts: Sequence[Stored], combine: Callable[..., Traced] = lambda part: part
    ) -> None:
        self._parts, self._combine, self.boolean = parts, combine, False
        self._view_of: tuple[Table, Callable[[Array], Any]] | None = None

    @classmethod
    def of(cls, stored: Stored) -> Traced:
        table = cls([stored])
        return table if table.size > _LONG or stored.parameters else table._written_out()

    @classmethod
    def combining(cls, ufunc: np.ufunc, inputs: Sequence[Any]) -> Traced | None:
        """Arithmetic on tables and single values, or a table times a short vector."""
        operands = [_table(each) for each in inputs]
        if not (tables := [each for each in operands if _is_data(each)]):
            return None
        shape, others = tables[0].shape, [each for each in operands if not _is_data(each)]
        if ufunc is np.matmul:
            table, vector = operands
            if table is tables[0] and len(shape) == 2 and np.shape(vector) == shape[1:]:
                tall = shape[0] > _LONG * shape[1]
                terms = (table[:, k] * vector[k] for k in range(shape[1]))
                return functools.reduce(operator.add, terms) if tall else None
            return None
        jumps = ufunc.__name__ in JUMPING or ufunc.__name__.startswith(("bitwise", "invert"))
        if jumps or any(map(np.ndim, others)) or any(each.shape != shape for each in tables):
            return None
        # A table may be changed later, so what it is now is kept.
        recipes = [(len(o._parts), o._combine) if _is_data(o) else (0, o) for o in operands]

        def combine(*parts: Traced) -> Traced:
            rest = iter(parts)
            given = [own(*itertools.islice(rest, n)) if n else own for n, own in recipes]
            return _applied(ufunc, "__call__", given, {})

        return cls([part for table in tables for part in table._parts], combine)

    def _written_out(self) -> Traced:
        return self._combine(*(Traced(part.entries()) for part in self._parts))

    def __getattr__(self, name: str) -> Any:
        if self._parts and name in ("shape", "ndim", "size"):
            return getattr(self._parts[0].array, name)
        if name in ("expressions", "depth", "_literal", "_original"):
            vars(self).update(vars(self._written_out()))
            return vars(self)[name]
        return super().__getattr__(name)

    def _rearranged(self, rearrange: Callable[[Array], Any]) -> Traced:
        if not self._parts:
            return super()._rearranged(rearrange)
        parts = [part._replace(array=np.asarray(rearrange(part.array))) for part in self._parts]
        if not (table := Table(parts, self._combine)).ndim:
            return table._written_out()
        if np.may_share_memory(parts[0].array, self._parts[0].array):
            table._view_of = self, rearrange
        return table

    def _make_writable(self) -> None:
        """What is written to a view, as in G[0][1] = x.S, must reach the whole."""
        if self._parts and self._view_of:
            whole, rearrange = self._view_of
            whole._make_writable()
            vars(self).update(vars(whole._rearranged(rearrange)))
        self.expressions, self._parts = self.expressions, ()

    def as_sparse(self, pattern: Pattern) -> "Matrix":
        return Matrix.of_sparse(self._parts[0], pattern)

    def factored(self) -> Factored | None:
        """A flat one is taken as a matrix of one row."""
        formula = self._combine(*map(Traced, blanks(len(self._parts)))).expressions.item()
        parts = [part._replace(array=np.atleast_2d(part.array)) for part in self._parts]
        return Factored.of_table(formula, parts)

    def column(self) -> sympy.Expr | None:
        if None in (columns := [part.column() for part in self._parts]):
            return None
        return self._combine(*map(Traced, columns)).expressions.item()


class Matrix(Traced):
    """A matrix that holds states, and stays factored unless its every entry is needed."""

    def __init__(self, factored: Factored, written_out: Callable[[], Traced] | None = None) -> None:
        self._factored: Factored | None = factored
        self._written_out, self.boolean = (
            written_out or (lambda: Traced(factored.filled_in())),
            False,
        )

    @classmethod
    def of_sparse(cls, entries: Stored, pattern: Pattern) -> "Matrix":
        return cls(Factored.of(pattern.shape, Weights.of_sparse(entries, pattern)))

    @classmethod
    def of_scipy(cls, matrix: Any) -> "Matrix":
        pattern, entries = Pattern.of(matrix)
        return cls.of_sparse(Stored(entries), pattern)

    @property
    def is_sparse(self) -> bool:
        return bool(self._factored and self._factored.is_sparse)

    def nonzeros(self) -> tuple[Array, Array, list[sympy.Expr]]:
        assert self._factored
        return self._factored.nonzeros()

    def __getattr__(self, name: str) -> Any:
        if factored := self._factored:
            sizes = {"shape": factored.shape, "ndim": 2, "size": math.prod(factored.shape)}
            if name in sizes:
                return sizes[name]
            if name in ("T", "transpose"):
                turned = Matrix(factored.transposed, lambda: self._written_out().T)
                return turned if name == "T" else functools.partial(np.transpose, self)
            if name in ("toarray", "tocsr", "tocsc", "multiply"):
                return self.__mul__ if name == "multiply" else lambda: self
            if name in ("expressions", "depth", "_literal", "_original"):
                require_few(factored.shape)
                vars(self).update(vars(self._written_out()))
                return vars(self)[name]
        return super().__getattr__(name)

    def _rearranged(self, rearrange: Callable[[Array], Any]) -> Traced:
        self._make_writable()  # What is written to a view must reach the whole.
        return super()._rearranged(rearrange)

    def _make_writable(self) -> None:
        self.expressions, self._factored = self.expressions, None


def _called_from(package: str) -> bool:
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    names = (frame.f_globals.get("__name__", "") for frame in frames)
    return next(name for name in names if name != __name__).startswith(package)


def _kept_as_data(ufunc: np.ufunc, inputs: Sequence[Any]) -> Traced | None:
    """The result of arithmetic on tables and matrices, if it need not write them out."""
    if (table := Table.combining(ufunc, inputs)) is not None:
        return table
    if ufunc is np.matmul:
        return _matrix_product(*inputs)
    if ufunc not in (np.multiply, np.divide, np.add, np.subtract, np.negative):
        return None
    shapes = [np.shape(each) for each in inputs]
    if max(map(len, shapes)) != 2 or min(shape := np.broadcast_shapes(*shapes)) < SHORTEST:
        return None
    if all(map(is_boolean, inputs)):
        return None
    first, second = (inputs[0], -1) if ufunc is np.negative else inputs
    if ufunc is np.divide and np.shape(second) == shape and not _is_data(_table(second)):
        return None
    a = _factored(first, shape)
    b = a and _factored(
        1 / _traced(_table(second)) if ufunc is np.divide else second,
        shape,
        -1 if ufunc is np.subtract else 1,
    )
    found = a and b and (a.plus(b) if ufunc in (np.add, np.subtract) else a.times(b))
    if not found:
        return None
    kept = [_snapshot(each) for each in inputs]
    return Matrix(found, lambda: _applied(ufunc, "__call__", kept, {}))


def _snapshot(value: Any) -> Any:
    """An array may be changed later, so what it is now is kept."""
    if isinstance(value, Matrix) and value._factored:
        return Matrix(value._factored, value._written_out)
    return value.copy() if isinstance(value, Traced | np.ndarray) else value


def _factored(value: Any, shape: tuple[int, ...], sign: int = 1) -> Factored | None:
    """A matrix of some shape, or a row, a column or a number that is spread over it."""
    own = (1, 1, *np.shape(value))[-2:]
    found: Factored | None
    if own != shape:
        entries = expressions(value).ravel()
        sides = (entries, sympy.S.One) if own[1] == 1 else (sympy.S.One, entries)
        found = Factored.of(shape, Weights(), *sides)
    elif isinstance(value, Matrix):
        found = value._factored
    elif _is_data(table := _table(value, least=0)):
        found = table.factored()
    elif isinstance(value, Traced) and all(each.is_number for each in value.expressions.flat):
        found = Table([Stored(value.expressions.astype(float))]).factored()
    else:
        found = None
    if not found or sign == 1:
        return found
    return found.times(Factored.of(shape, Weights(), sympy.S.NegativeOne))


def _matrix_product(first: Any, second: Any) -> Traced | None:
    shapes = np.shape(first), np.shape(second)
    if not (0 < len(shapes[0]) <= 2 and 0 < len(shapes[1]) <= 2) or is_boolean([first, second]):
        return None
    if (length := shapes[0][-1]) != shapes[1][0] or length < SHORTEST:
        return None
    for turned, (matrix, other) in enumerate([(first, second), (second, first)]):
        if not isinstance(other, Traced | np.ndarray) or isinstance(other, Matrix):
            continue
        if turned:
            matrix, other = (getattr(each, "T", each) for each in (matrix, other))
        # A flat table beside a matrix is the vector.
        if np.ndim(matrix) < np.ndim(other) and _factored(other, np.shape(other)):
            continue
        if factored := _factored(matrix, (1, *np.shape(matrix))[-2:]):
            found = np.apply_along_axis(factored.applied, 0, expressions(other))
            found = found if np.ndim(matrix) == 2 else found[0, ...]
            return Traced(found.T if turned else found, False)
    if np.ndim(first) == np.ndim(second) == 1:
        return Traced(total(list(expressions(first) * expressions(second))), False)
    return None


def _contracted(function: Callable[..., Any], arguments: Any, options: Any) -> Traced | None:
    """NumPy's other spellings of long sums, of products with a matrix, and of diagonals."""
    first: Any = arguments[0] if arguments else None
    if function in (np.sum, np.mean) and isinstance(first, Traced):
        return _summed(first, *arguments[1:], mean=function is np.mean, **options)
    if function in (np.var, np.std) and len(arguments) == 1 and not options:
        variance = ((_traced(first) - np.mean(first)) ** 2).mean()
        return variance if function is np.var else np.sqrt(variance)
    if options:
        return None
    if function is np.einsum and isinstance(first, str):
        return _einsum(first, arguments[1:])
    if function in (np.dot, np.inner) and len(arguments) == 2:
        if function is np.dot or np.ndim(arguments[1]) == 1:
            return _matrix_product(*arguments)
    elif function is np.transpose and len(arguments) == 1 and isinstance(first, Table | Matrix):
        return first.T
    elif function is np.outer and all(np.ndim(each) == 1 for each in arguments):
        return _kept_as_data(np.multiply, [_traced(first)[:, None], _traced(arguments[1])])
    elif function is np.diag and len(arguments) == 1 and isinstance(first, Traced):
        if first.ndim == 1 and len(first) >= SHORTEST and not first.boolean:
            return Matrix(Factored.diagonal(first.expressions))
        if first.ndim == 2 and _is_data(first):
            return first.diagonal().copy()
    return None


def _summed(
    values: Traced, axis: Any = None, *rest: Any, mean: bool, keepdims: bool = False, **others: Any
) -> Traced | None:
    if rest or others or not isinstance(axis, int | None) or not values.ndim:
        return None
    if (length := values.size if axis is None else values.shape[axis]) < SHORTEST:
        return None
    if values.ndim == 2 and (matrix := _factored(values, values.shape)):
        matrix = matrix.transposed if axis in (0, -2) else matrix
        found = matrix.applied(np.full(matrix.shape[1], sympy.S.One))
        found = np.array(total(list(found))) if axis is None else found
    elif axis is None:
        found = np.array(total(list(values.expressions.flat)))
    else:
        found = np.apply_along_axis(
            lambda row: np.array(total(list(row))), axis, values.expressions
        )
    if keepdims:
        found = np.expand_dims(found, tuple(range(values.ndim)) if axis is None else axis)
    return Traced(found / length if mean else found, False)


def _einsum(subscripts: str, operands: Sequence[Any]) -> Traced | None:
    """Of one matrix and any vectors, to a vector."""
    given, _, wanted = subscripts.replace(" ", "").partition("->")
    names = given.split(",")
    matrices = [k for k, name in enumerate(names) if len(name) != 1]
    if len(matrices) != 1 or [*map(len, names)] != [*map(np.ndim, operands)] or len(wanted) != 1:
        return None
    axes, matrix = names[matrices[0]], _traced(_table(operands[matrices[0]]))
    if len(axes) != 2 or axes[0] == axes[1] or not {*names, wanted} <= {axes, *axes}:
        return None
    for name, operand in zip(names, operands, strict=True):
        if name != axes:
            matrix = matrix * (_traced(operand)[:, None] if name == axes[0] else _traced(operand))
    return _summed(matrix, 1 - axes.index(wanted), mean=False)


def _is_data(value: Any) -> bool:
    return isinstance(value, Table) and bool(value._parts)


def _table(value: Any, least: int = _LONG) -> Any:
    """A long array of numbers as a table, and anything else as it is."""
    if type(value) is np.ndarray and value.dtype.kind in "iuf" and value.size > least:
        return Table([Stored(value)])
    return value


def _column(value: Any) -> sympy.Expr | None:
    """A flat array as a formula in columns, if it is one."""
    if not isinstance(value, Traced | Named) and (array := np.asarray(value)).dtype.kind in "biuf":
        return Stored(array).column() if array.ndim == 1 and array.size else None
    if np.ndim(value := _traced(value)) != 1:
        return None
    if isinstance(value, Table) and _is_data(value):
        return value.column()
    numbers = all(each.is_number for each in value.expressions)
    return Stored(value.expressions.astype(float)).column() if numbers else None


def _looked_up(function: Callable[..., Any], arguments: Any, options: Any) -> Traced | None:
    """A search or an interpolation in rising times, where those are a column."""
    place = {np.interp: 1, np.digitize: 1, np.searchsorted: 0}.get(function)
    if place is None or len(arguments) < 2 + (function is np.interp):
        return None
    given, times = list(arguments), arguments[place]
    if getattr(getattr(times, "dtype", None), "kind", "") == "M":
        raise EpidriftError(
            f"np.{function.__name__} is given dates, and t is a number. Give the table's times "
            "on the model's clock, as in (dates - origin).days."
        )
    if not isinstance(knots := _column(times), Column):
        return None
    if isinstance(knots, Numbers):
        require_rising(knots.data, f"The times of np.{function.__name__}")
    given[place] = knots
    if function is np.interp:
        if (heights := _column(given[2])) is None or len(given[2]) != knots.rows:
            return None
        given = [expressions(given[0]), knots, heights, *_unwrapped(given[3:])]
    elif knots.rows > _FEW_ROWS:
        given[1 - place] = _as_written(given[1 - place])
    else:
        return None
    try:
        return Traced(FUNCTIONS[function][0](*given, **options), False)
    except TypeError as error:
        raise _unsupported(function) from error


def _applied(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Traced:
    name, boolean = ufunc.__name__, _gives_booleans(getattr(ufunc, method), inputs, options)

    def apply(table: dict[str, Callable[..., sympy.Expr]], operands: Any) -> Any:
        operation = ufunc if ufunc is np.matmul else np.frompyfunc(table[name], ufunc.nin, 1)
        return getattr(operation, method)(*operands, **options)

    result = apply(UFUNCS, map(_as_written if name in JUMPING else expressions, inputs))
    if boolean:
        return Traced(elementwise(truth, result) if name in ("add", "matmul") else result, True)
    if ufunc is np.matmul or (name in JUMPING and name != "remainder"):
        return Traced(result, False)
    operands = [_traced(each) for each in inputs]
    histories, depth = [each.literal() for each in operands], 1 + max(o.depth for o in operands)
    return Traced(result, False, lambda: apply(LITERAL, [each() for each in histories]), depth)


def _rounded(values: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(values * scale) / scale if decimals >= 0 else np.rint(values / scale) * scale


def _traced(value: Any) -> Traced:
    value = value[...] if isinstance(value, Named) else value
    return value if isinstance(value, Traced) else Traced(value)


def _as_written(value: Any) -> Array:
    traced = _traced(value)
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
