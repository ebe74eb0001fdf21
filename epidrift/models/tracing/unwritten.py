"""Traced arrays that stay data, and get a formula for each entry only when that is needed."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from epidrift.models.expressions.layout import Array, Pattern
from epidrift.models.tracing.columns import Stored, require_few
from epidrift.models.tracing.matrices import Factored, Weights, blanks
from epidrift.models.tracing.operations import JUMPING
from epidrift.models.tracing.traced import Traced, applied

_LONG = 16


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
        operands = [as_table(each) for each in inputs]
        if not (tables := [each for each in operands if is_data(each)]):
            return None
        shape, others = tables[0].shape, [each for each in operands if not is_data(each)]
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
        recipes = [(len(o._parts), o._combine) if is_data(o) else (0, o) for o in operands]

        def combine(*parts: Traced) -> Traced:
            rest = iter(parts)
            given = [own(*itertools.islice(rest, n)) if n else own for n, own in recipes]
            return applied(ufunc, "__call__", given, {})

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
        if not self._parts:
            return super().column()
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


def is_data(value: Any) -> bool:
    return isinstance(value, Table) and bool(value._parts)


def as_table(value: Any, least: int = _LONG) -> Any:
    """A long array of numbers as a table, and anything else as it is."""
    if type(value) is np.ndarray and value.dtype.kind in "iuf" and value.size > least:
        return Table([Stored(value)])
    return value
