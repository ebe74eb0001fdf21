"""The NumPy calls that can be traced without writing out their tables and matrices.

Every call on a tracer is offered to `lazy_call` first. Each function here returns None where it has
no such way, and the call is then traced entry by entry, which is always right, but may be slow.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sympy import Expr, S

from epidrift.errors import EpidriftError
from epidrift.models.expressions.named import Named, nested
from epidrift.models.expressions.sums import SHORTEST_SUM, total
from epidrift.models.expressions.tables import Column, Numbers, require_rising
from epidrift.models.tracing.tracers.lazy import LazyMatrix, LazyTable, as_table, is_lazy_table
from epidrift.models.tracing.tracers.matrices import Factored, Weights, is_sparse
from epidrift.models.tracing.tracers.stored import Stored
from epidrift.models.tracing.tracers.traced import (
    FEW_ROWS,
    Traced,
    apply_ufunc,
    as_traced,
    as_written,
    expressions,
    implemented,
    is_boolean,
    unwrapped,
    unwrapped_keywords,
)

_SEARCHED_ARGUMENT = {np.interp: 1, np.digitize: 1, np.searchsorted: 0}
"""The functions that search in rising times, with the position of those among their arguments."""


def lazy_call(function: Any, arguments: Any, options: Any) -> Traced | None:
    """The result of a NumPy function, of a ufunc, or of a ufunc's method such as `reduce`."""
    if function in _SEARCHED_ARGUMENT:
        return _lookup(function, arguments, options)
    if not isinstance(getattr(function, "__self__", function), np.ufunc):
        return _linear_algebra(function, arguments, options)
    if any(map(is_sparse, arguments)):
        older = any(isinstance(each, sys.modules["scipy.sparse"].spmatrix) for each in arguments)
        if older and function is np.multiply and all(map(np.ndim, arguments)):
            function = np.matmul  # That is what * means to a csr_matrix, though not to a csr_array.
        tracers = [LazyMatrix.of_scipy(each) if is_sparse(each) else each for each in arguments]
        return function(*tracers, **options)
    is_plain_call = isinstance(function, np.ufunc) and not options
    return _arithmetic(function, arguments) if is_plain_call else None


# Arithmetic


def _arithmetic(ufunc: np.ufunc, inputs: Sequence[Any]) -> Traced | None:
    """The result of a ufunc as a table, as long sums, or as a factored matrix."""
    if (table := LazyTable.of_ufunc(ufunc, inputs)) is not None:
        return table
    if ufunc is np.matmul:
        return _matrix_product(*inputs)
    if ufunc not in (np.multiply, np.divide, np.add, np.subtract, np.negative):
        return None
    shapes = [np.shape(each) for each in inputs]
    if max(map(len, shapes)) != 2 or all(map(is_boolean, inputs)):
        return None
    shape = np.broadcast_shapes(*shapes)
    if min(shape) < SHORTEST_SUM or not (factored := _factored_result(ufunc, inputs, shape)):
        return None
    snapshots = [_snapshot(each) for each in inputs]
    return LazyMatrix(factored, lambda: apply_ufunc(ufunc, "__call__", snapshots, {}))


def _factored_result(
    ufunc: np.ufunc, inputs: Sequence[Any], shape: tuple[int, ...]
) -> Factored | None:
    """One of + − × ÷, or a negation, on operands that broadcast to the shape of a matrix."""
    first, second = (inputs[0], -1) if ufunc is np.negative else inputs
    if ufunc is np.divide and np.shape(second) == shape and not is_lazy_table(as_table(second)):
        return None  # The reciprocal of a sum of terms has no factors.
    if not (left := _factored(first, shape)):
        return None
    right = _factored(1 / as_traced(as_table(second)) if ufunc is np.divide else second, shape)
    if right and ufunc is np.subtract:
        right = right.times(Factored.of(shape, Weights(), S.NegativeOne))
    return right and (left.plus(right) if ufunc in (np.add, np.subtract) else left.times(right))


def _snapshot(value: Any) -> Any:
    """A copy of an operand, which the user's function may go on to write to."""
    if isinstance(value, LazyMatrix):
        return value.snapshot()
    return value.copy() if isinstance(value, Traced | np.ndarray) else value


def _factored(value: Any, shape: tuple[int, ...]) -> Factored | None:
    """A matrix of some shape as factors, or a row, a column or a scalar broadcast to that shape."""
    rows, columns = (1, 1, *np.shape(value))[-2:]
    if (rows, columns) != shape:
        entries = expressions(value).ravel()
        left, right = (entries, S.One) if columns == 1 else (S.One, entries)
        return Factored.of(shape, Weights(), left, right)
    match as_table(value, longest_kept=0):
        case lazy if isinstance(lazy, LazyMatrix) or is_lazy_table(lazy):
            return lazy.factored()
        case Traced(expressions=entries) if all(each.is_number for each in entries.flat):
            return LazyTable([Stored(entries.astype(float))]).factored()
    return None


# Products and sums


def _matrix_product(first: Any, second: Any) -> Traced | None:
    """`first @ second` as long sums, where one side is data or both are vectors."""
    are_matrices = {np.ndim(first), np.ndim(second)} <= {1, 2} and not is_boolean([first, second])
    if not (are_matrices and np.shape(first)[-1] == np.shape(second)[0] >= SHORTEST_SUM):
        return None
    # The matrix is sought on the left, and then on the right, by A B = (Bᵀ Aᵀ)ᵀ.
    for matrix, other, is_transposed in [(first, second, False), (second, first, True)]:
        if not isinstance(other, Traced | np.ndarray) or isinstance(other, LazyMatrix):
            continue
        if is_transposed:
            matrix, other = (getattr(each, "T", each) for each in (matrix, other))
        if np.ndim(matrix) < np.ndim(other) and _factored(other, np.shape(other)):
            continue  # A flat table beside a matrix is the vector, and not the weights.
        if factored := _factored(matrix, (1, *np.shape(matrix))[-2:]):
            product = np.apply_along_axis(factored.applied, 0, expressions(other))
            product = product if np.ndim(matrix) == 2 else product[0, ...]
            return Traced(product.T if is_transposed else product, boolean=False)
    if np.ndim(first) == np.ndim(second) == 1:
        return Traced(total(list(expressions(first) * expressions(second))), boolean=False)
    return None


def _linear_algebra(function: Any, arguments: Any, options: Any) -> Traced | None:
    """NumPy's other spellings of long sums, of products with a matrix, and of diagonals."""
    match function, *arguments:
        case (np.sum | np.mean, Traced() as values, *rest):
            return _summed(values, *rest, mean=function is np.mean, **options)
        case _ if options:
            return None
        case np.einsum, str(subscripts), *operands:
            return _einsum(subscripts, operands)
        case (np.dot | np.inner, first, second) if function is np.dot or np.ndim(second) == 1:
            return _matrix_product(first, second)
        case np.outer, first, second if np.ndim(first) == np.ndim(second) == 1:
            return _arithmetic(np.multiply, [as_traced(first)[:, None], as_traced(second)])
        case np.var | np.std, values:
            variance = ((as_traced(values) - np.mean(values)) ** 2).mean()
            return variance if function is np.var else np.sqrt(variance)
        case np.transpose, LazyTable() | LazyMatrix() as matrix:
            return matrix.T
        case np.diag, Traced(ndim=1, boolean=False) as values if len(values) >= SHORTEST_SUM:
            return LazyMatrix(Factored.diagonal(values.expressions))
        case np.diag, LazyTable(ndim=2) as table if is_lazy_table(table):
            return table.diagonal().copy()
    return None


def _summed(
    values: Traced, axis: Any = None, *rest: Any, mean: bool, keepdims: bool = False, **others: Any
) -> Traced | None:
    """`np.sum` or `np.mean` of many terms, over one axis or over all."""
    if rest or others or not isinstance(axis, int | None) or not values.ndim:
        return None
    length = values.size if axis is None else values.shape[axis]
    if length < SHORTEST_SUM:
        return None

    def total_of(entries: Any) -> Any:
        return np.array(total(list(entries)))

    if values.ndim == 2 and (matrix := _factored(values, values.shape)):
        matrix = matrix.transposed if axis in (0, -2) else matrix
        row_sums = matrix.applied(np.full(matrix.shape[1], S.One))
        sums = total_of(row_sums) if axis is None else row_sums
    elif axis is None:
        sums = total_of(values.expressions.flat)
    else:
        sums = np.apply_along_axis(total_of, axis, values.expressions)
    if keepdims:
        sums = np.expand_dims(sums, tuple(range(values.ndim)) if axis is None else axis)
    return Traced(sums / length if mean else sums, boolean=False)


def _einsum(subscripts: str, operands: Sequence[Any]) -> Traced | None:
    """`np.einsum` of one matrix and any vectors to a vector, as in "ij,j,i->i"."""
    given, _, kept = subscripts.replace(" ", "").partition("->")
    indices = given.split(",")
    matrices = [k for k, own in enumerate(indices) if len(own) != 1]
    if len(matrices) != 1 or len(kept) != 1 or [*map(len, indices)] != [*map(np.ndim, operands)]:
        return None
    axes, matrix = indices[matrices[0]], as_traced(as_table(operands[matrices[0]]))
    if len(axes) != 2 or axes[0] == axes[1] or not {*indices, kept} <= {axes, *axes}:
        return None
    for own, vector in zip(indices, operands, strict=True):
        if own != axes:
            matrix = matrix * (as_traced(vector)[:, None] if own == axes[0] else as_traced(vector))
    return _summed(matrix, axis=1 - axes.index(kept), mean=False)


# Lookups


def _lookup(function: Callable[..., Any], arguments: Any, options: Any) -> Traced | None:
    """A search or an interpolation in rising times, where those are a column."""
    if len(arguments) < (3 if function is np.interp else 2):
        return None
    position = _SEARCHED_ARGUMENT[function]
    times = arguments[position]
    if getattr(getattr(times, "dtype", None), "kind", "") == "M":
        raise EpidriftError(
            f"np.{function.__name__} is given dates, and t is a number. Give the table's times "
            "on the model's clock, as in (dates - origin).days."
        )
    knots = _as_column(times)
    if not isinstance(knots, Column):
        return None
    if isinstance(knots, Numbers):
        require_rising(knots.data, f"The times of np.{function.__name__}")

    if function is np.interp:
        at, _, values, *rest = arguments
        if (heights := _as_column(values)) is None or len(values) != knots.rows:
            return None
        given = [expressions(at), knots, heights, *nested(unwrapped, rest)]
    elif knots.rows > FEW_ROWS:
        given = list(arguments)
        given[position], given[1 - position] = knots, as_written(arguments[1 - position])
    else:
        return None
    return Traced(implemented(function, given, unwrapped_keywords(options)), boolean=False)


def _as_column(value: Any) -> Expr | None:
    """A flat array, traced or not, as a formula in columns, if it is one."""
    if not isinstance(value, Traced | Named):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return Stored(array).column() if array.ndim == 1 and array.size else None
    tracer = as_traced(value)
    return tracer.column() if tracer.ndim == 1 else None
