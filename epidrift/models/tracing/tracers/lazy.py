"""Tracers that keep a large array as data, and get a formula for each entry only on demand.

Neither class sets `expressions` or `_history` when it is made. The first use of either falls to
`__getattr__`, which writes the array out. So whatever `Traced` can do works here too, more slowly.
Once it is written to, a lazy tracer drops its data, and is an ordinary one.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from epidrift.models.expressions.layout import Array, SparsityPattern
from epidrift.models.tracing.tracers.matrices import Factored, placeholders
from epidrift.models.tracing.tracers.operations import DISCONTINUOUS
from epidrift.models.tracing.tracers.stored import Stored, require_few_entries
from epidrift.models.tracing.tracers.traced import Traced, apply_ufunc

_LONGEST_WRITTEN = 16
"""An array of constants with more entries stays data. It is a rule of thumb."""
_TALL = 16
"""A table with this many times more rows than columns, times a vector, is again a table."""
_MADE_ON_DEMAND = ("expressions", "_history")


class LazyTable(Traced):
    """A long array that is a function, entry by entry, of some stored arrays of one shape.

    For `p.k * RATES**2` the one array is RATES, and `combine` is lambda rates: p.k * rates**2.
    That function can then be applied to one entry, to a column as a whole, or to all entries.
    """

    def __init__(
        self, arrays: Sequence[Stored], combine: Callable[..., Traced] = lambda array: array
    ) -> None:
        self.boolean = False
        self._arrays, self._combine = arrays, combine
        self._view_of: tuple[LazyTable, Callable[[Array], Any]] | None = None

    @classmethod
    def of(cls, stored: Stored) -> Traced:
        """A tracer for an array, which is lazy unless it is a few constants."""
        table = cls([stored])
        return table if table.size > _LONGEST_WRITTEN or stored.parameters else table._written_out()

    @classmethod
    def of_ufunc(cls, ufunc: np.ufunc, inputs: Sequence[Any]) -> Traced | None:
        """The result of a ufunc as a table, if it is continuous and of like tables and scalars."""
        operands = [as_table(each) for each in inputs]
        if ufunc is np.matmul:
            return _combination_of_columns(*operands)
        tables = [each for each in operands if is_lazy_table(each)]
        others = [each for each in operands if not is_lazy_table(each)]
        jumps = ufunc.__name__ in DISCONTINUOUS or ufunc.__name__.startswith(("bitwise", "invert"))
        if jumps or len({each.shape for each in tables}) != 1 or any(map(np.ndim, others)):
            return None

        # A table may be written to later, so its number of arrays and its function are taken now.
        # A scalar counts as no arrays, and stands in the place of its function.
        recipes = [(len(o._arrays), o._combine) if is_lazy_table(o) else (0, o) for o in operands]

        def combine(*arrays: Traced) -> Traced:
            rest = iter(arrays)
            given = [own(*itertools.islice(rest, n)) if n else own for n, own in recipes]
            return apply_ufunc(ufunc, "__call__", given, {})

        return cls([array for table in tables for array in table._arrays], combine)

    def _written_out(self) -> Traced:
        return self._combine(*(Traced(each.entries()) for each in self._arrays))

    def _formula_in(self, symbols: Sequence[sympy.Expr]) -> sympy.Expr:
        """The function of the arrays, with an expression standing for each."""
        return self._combine(*map(Traced, symbols)).expressions.item()

    def __getattr__(self, name: str) -> Any:
        if self._arrays and name in ("shape", "ndim", "size"):
            return getattr(self._arrays[0].array, name)
        if name in _MADE_ON_DEMAND:
            vars(self).update(vars(self._written_out()))
            return vars(self)[name]
        return super().__getattr__(name)

    def _rearranged(self, rearrange: Callable[[Array], Any]) -> Traced:
        if not self._arrays:
            return super()._rearranged(rearrange)
        arrays = [each._replace(array=np.asarray(rearrange(each.array))) for each in self._arrays]
        table = LazyTable(arrays, self._combine)
        if not table.ndim:
            return table._written_out()
        if np.may_share_memory(arrays[0].array, self._arrays[0].array):
            table._view_of = self, rearrange
        return table

    def _make_writable(self) -> None:
        """What is written to a view, as in G[0][1] = x.S, must reach the array behind it."""
        if self._arrays and self._view_of:
            base, rearrange = self._view_of
            base._make_writable()
            vars(self).update(vars(base._rearranged(rearrange)))
        self.expressions = self.expressions  # Reading it writes it out.
        self._arrays = ()

    def as_sparse(self, pattern: SparsityPattern) -> "LazyMatrix":
        """The sparse matrix whose stored entries these parameters are."""
        return LazyMatrix(Factored.of_sparse(self._arrays[0], pattern))

    def factored(self) -> Factored | None:
        """The table as a factored matrix, if it can be one. A flat table is a matrix of one row."""
        arrays = [each._replace(array=np.atleast_2d(each.array)) for each in self._arrays]
        return Factored.of_formula(self._formula_in(placeholders(len(arrays))), arrays)

    def column(self) -> sympy.Expr | None:
        if not self._arrays:
            return super().column()
        columns = [each.column() for each in self._arrays]
        return None if None in columns else self._formula_in(columns)


def _combination_of_columns(table: Any, weights: Any) -> Traced | None:
    """`table @ weights` for a tall table, such as a basis of splines, as one table."""
    if not is_lazy_table(table) or table.ndim != 2 or np.shape(weights) != table.shape[1:]:
        return None
    rows, columns = table.shape
    terms = (table[:, k] * weights[k] for k in range(columns))
    return functools.reduce(operator.add, terms) if rows > _TALL * columns else None


class LazyMatrix(Traced):
    """A `Factored` matrix, which may hold states.

    `written_out` gives the same matrix entry by entry. A sparse one needs no such function.
    """

    def __init__(self, factored: Factored, written_out: Callable[[], Traced] | None = None) -> None:
        self.boolean = False
        self._factored: Factored | None = factored
        self._written_out = written_out or (lambda: Traced(factored.as_dense()))

    @classmethod
    def of_scipy(cls, matrix: Any) -> "LazyMatrix":
        pattern, entries = SparsityPattern.of(matrix)
        return cls(Factored.of_sparse(Stored(entries), pattern))

    def factored(self) -> Factored | None:
        """Its factors, unless it has been written to."""
        return self._factored

    def snapshot(self) -> Traced:
        """A copy that later writing leaves as it is, and that is still lazy."""
        return LazyMatrix(self._factored, self._written_out) if self._factored else self.copy()

    def __getattr__(self, name: str) -> Any:
        if not (factored := self._factored):
            return super().__getattr__(name)
        if name in _MADE_ON_DEMAND:
            require_few_entries(factored.shape)
            vars(self).update(vars(self._written_out()))
            return vars(self)[name]
        if name == "T":
            return LazyMatrix(factored.transposed, lambda: self._written_out().T)
        # It stands in for SciPy's matrices too, so it has their commonest methods.
        known = {
            "shape": factored.shape,
            "ndim": 2,
            "size": math.prod(factored.shape),
            "transpose": functools.partial(np.transpose, self),
            "multiply": self.__mul__,
            **dict.fromkeys(("toarray", "tocsr", "tocsc"), lambda: self),
        }
        return known[name] if name in known else super().__getattr__(name)

    def _rearranged(self, rearrange: Callable[[Array], Any]) -> Traced:
        self._make_writable()  # What is written to a view must reach the matrix behind it.
        return super()._rearranged(rearrange)

    def _make_writable(self) -> None:
        self.expressions = self.expressions  # Reading it writes it out.
        self._factored = None


def is_lazy_table(value: Any) -> bool:
    """Whether it is a table that has not been written to."""
    return isinstance(value, LazyTable) and bool(value._arrays)


def as_table(value: Any, longest_kept: int = _LONGEST_WRITTEN) -> Any:
    """A NumPy array of more numbers than `longest_kept` as a table, and anything else as it is."""
    is_long = type(value) is np.ndarray and value.dtype.kind in "iuf" and value.size > longest_kept
    return LazyTable([Stored(value)]) if is_long else value
