"""The NumPy calls that can be traced without writing out their tables and matrices."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Named
from epidrift.models.expressions.sums import SHORTEST, total
from epidrift.models.expressions.tables import Column, Numbers, require_rising
from epidrift.models.tracing.columns import Stored
from epidrift.models.tracing.matrices import Factored, Weights, is_sparse
from epidrift.models.tracing.operations import FUNCTIONS
from epidrift.models.tracing.traced import (
    FEW_ROWS,
    Traced,
    applied,
    as_traced,
    as_written,
    expressions,
    is_boolean,
    keywords,
    unsupported,
    unwrapped,
)
from epidrift.models.tracing.unwritten import Matrix, Table, as_table, is_data


def shortcut(function: Any, arguments: Any, options: Any) -> Traced | None:
    """The result of a function, or of a ufunc or one of its methods, if there is a short way."""
    if not isinstance(getattr(function, "__self__", function), np.ufunc):
        found = _contracted(function, arguments, options)
        return _looked_up(function, arguments, options) if found is None else found
    if any(map(is_sparse, arguments)):
        older = any(isinstance(each, sys.modules["scipy.sparse"].spmatrix) for each in arguments)
        if older and function is np.multiply and all(map(np.ndim, arguments)):
            function = np.matmul  # That is what * means to a csr_matrix, though not to a csr_array.
        return function(*(Matrix.of_scipy(a) if is_sparse(a) else a for a in arguments), **options)
    plain = isinstance(function, np.ufunc) and not options
    return _kept_as_data(function, arguments) if plain else None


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
    if ufunc is np.divide and np.shape(second) == shape and not is_data(as_table(second)):
        return None
    a = _factored(first, shape)
    b = a and _factored(
        1 / as_traced(as_table(second)) if ufunc is np.divide else second,
        shape,
        -1 if ufunc is np.subtract else 1,
    )
    found = a and b and (a.plus(b) if ufunc in (np.add, np.subtract) else a.times(b))
    if not found:
        return None
    kept = [_snapshot(each) for each in inputs]
    return Matrix(found, lambda: applied(ufunc, "__call__", kept, {}))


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
    elif is_data(table := as_table(value, least=0)):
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
        variance = ((as_traced(first) - np.mean(first)) ** 2).mean()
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
        return _kept_as_data(np.multiply, [as_traced(first)[:, None], as_traced(arguments[1])])
    elif function is np.diag and len(arguments) == 1 and isinstance(first, Traced):
        if first.ndim == 1 and len(first) >= SHORTEST and not first.boolean:
            return Matrix(Factored.diagonal(first.expressions))
        if first.ndim == 2 and is_data(first):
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
    axes, matrix = names[matrices[0]], as_traced(as_table(operands[matrices[0]]))
    if len(axes) != 2 or axes[0] == axes[1] or not {*names, wanted} <= {axes, *axes}:
        return None
    for name, operand in zip(names, operands, strict=True):
        if name != axes:
            matrix = matrix * (
                as_traced(operand)[:, None] if name == axes[0] else as_traced(operand)
            )
    return _summed(matrix, 1 - axes.index(wanted), mean=False)


def _column(value: Any) -> sympy.Expr | None:
    """A flat array as a formula in columns, if it is one."""
    if not isinstance(value, Traced | Named) and (array := np.asarray(value)).dtype.kind in "biuf":
        return Stored(array).column() if array.ndim == 1 and array.size else None
    return value.column() if np.ndim(value := as_traced(value)) == 1 else None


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
        given = [expressions(given[0]), knots, heights, *unwrapped(given[3:])]
    elif knots.rows > FEW_ROWS:
        given[1 - place] = as_written(given[1 - place])
    else:
        return None
    try:
        return Traced(FUNCTIONS[function][0](*given, **keywords(options)), False)
    except TypeError as error:
        raise unsupported(function) from error
