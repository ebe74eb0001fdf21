"""The algebra of matrices that stay data while they are scaled, added, and applied to vectors.

A `Factored` matrix is a sum of terms diag(left) · weights · diag(right). The two vectors have a
formula for each entry, and may hold states. The weights are data, and hold none. So

    C * np.outer(S, I)   is   diag(S) · C · diag(I),

which takes 2n formulas and not n². Its product with a vector has one `Dot` for each row.
"""

import functools
import itertools
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.layout import Array, SparsityPattern
from epidrift.models.expressions.sums import Dot, vector
from epidrift.models.expressions.symbols import parameter_place, symbols
from epidrift.models.expressions.tables import ColumnReader
from epidrift.models.expressions.walk import containing, substitution
from epidrift.models.tracing.tracers.stored import Stored

_MOST_SPARSE_FILL = 0.25
"""A constant matrix with at most this share of nonzeros is taken as sparse. A rule of thumb."""


def is_sparse(value: Any) -> bool:
    """Whether it is one of SciPy's sparse matrices, without the cost of importing them."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def placeholders(count: int) -> tuple[Expr, ...]:
    """The symbols that stand for an entry of the first, second, … stored array, in a formula."""
    return symbols("stored", count)


def _filled(formula: Expr, values: Sequence[Expr]) -> Expr:
    """A formula with values in the place of its placeholders."""
    return substitution(dict(zip(placeholders(len(values)), values, strict=True)))(formula)


@dataclass(frozen=True)
class Weights:
    """A matrix that is one formula, applied entry by entry to some stored arrays.

    Attributes:
        formula: In parameters and `placeholders`, as exp(−stored0 / p3). By default all are 1.
        arrays: They have the matrix's shape, or are flat if it is sparse.
        coordinates: For a sparse matrix, the row and the column of each entry of those arrays.
    """

    formula: Expr = S.One
    arrays: tuple[Stored, ...] = ()
    coordinates: tuple[Array, Array] | None = None

    @classmethod
    def of_formula(cls, formula: Expr, arrays: Sequence[Stored]) -> "Weights":
        """Weights that keep only the arrays that a formula reads, and are sparse if they can be."""
        names = placeholders(len(arrays))
        used = {name: each for name, each in zip(names, arrays, strict=True) if formula.has(name)}
        if formula.is_Symbol and not used[formula].parameters:
            constants = used[formula].array
            if np.count_nonzero(constants) <= _MOST_SPARSE_FILL * constants.size:
                rows, columns = np.nonzero(constants)
                return cls(names[0], (Stored(constants[rows, columns]),), (rows, columns))
        renumbered = substitution(dict(zip(used, placeholders(len(used)), strict=True)))
        return cls(renumbered(formula), tuple(used.values()))

    @property
    def transposed(self) -> "Weights":
        if self.coordinates:
            return replace(self, coordinates=self.coordinates[::-1])
        return replace(self, arrays=tuple(a._replace(array=a.array.T) for a in self.arrays))

    def times(self, other: "Weights") -> "Weights | None":
        """The product entry by entry. It is None for two sparse ones, whose patterns may differ."""
        if self.coordinates and other.coordinates:
            return None
        kept = self.coordinates or other.coordinates
        arrays = [
            each.at(kept) if kept and not factor.coordinates else each
            for factor in (self, other)
            for each in factor.arrays
        ]
        renumbered = _filled(other.formula, placeholders(len(arrays))[len(self.arrays) :])
        return Weights(self.formula * renumbered, tuple(arrays), kept)

    def rows(self, count: int) -> list[tuple[Array | None, Expr]]:
        """For each row: the columns of its entries, or None for all, and a `Dot`'s weights."""
        if not self.coordinates:
            return [(None, self._as_columns(row)) for row in range(count)]
        rows, columns = self.coordinates
        order = np.lexsort((columns, rows))
        by_row = np.split(order, rows[order].searchsorted(range(1, count)))
        return [(columns[own], self._as_columns(own) if len(own) else S.Zero) for own in by_row]

    def _as_columns(self, key: Any) -> Expr:
        """The formula in a flat selection from each array."""
        return _filled(self.formula, [each.at(key).weights() for each in self.arrays])

    def stored_entries(self, count: int) -> list[Expr]:
        """The formula of each of a sparse matrix's entries, in the order of `coordinates`."""
        arrays = [each.entries() for each in self.arrays]
        return [_filled(self.formula, [exact(each[k]) for each in arrays]) for k in range(count)]


class ScaledWeights(NamedTuple):
    """diag(left) · weights · diag(right), where the vectors are arrays of formulas."""

    left: Array
    weights: Weights
    right: Array

    def applied(self, entries: Array) -> Array:
        """The product with a vector of formulas."""
        coordinates = self.weights.coordinates
        entries = _product(self.right, entries)
        shared = None if coordinates else vector(tuple(entries))
        # A diagonal or a permutation has nothing to add up.
        has_one_term = coordinates and np.bincount(coordinates[0], minlength=1).max() <= 1
        sums = []
        for columns, weights in self.weights.rows(len(self.left)):
            dot = Dot(weights, shared if columns is None else vector(tuple(entries[columns])))
            sums.append(dot.written_out() if has_one_term and dot != 0 else dot)
        return _product(self.left, sums)


@dataclass(frozen=True)
class Factored:
    """A matrix as a sum of `ScaledWeights`."""

    shape: tuple[int, int]
    terms: tuple[ScaledWeights, ...]

    @classmethod
    def of(cls, shape: Any, weights: Weights, left: Any = S.One, right: Any = S.One) -> "Factored":
        """A matrix of one term. Each side is a vector of formulas, or one formula for all."""
        left, right = np.full(shape[0], left, dtype=object), np.full(shape[1], right, dtype=object)
        return cls(shape, (ScaledWeights(left, weights, right),))

    @classmethod
    def diagonal(cls, entries: Array) -> "Factored":
        places = np.arange(len(entries))
        return cls.of((len(entries),) * 2, Weights(coordinates=(places, places)), entries)

    @classmethod
    def of_sparse(cls, entries: Stored, pattern: SparsityPattern) -> "Factored":
        return cls.of(pattern.shape, Weights(placeholders(1)[0], (entries,), pattern.coordinates))

    @classmethod
    def of_formula(cls, formula: Expr, arrays: Sequence[Stored]) -> "Factored | None":
        """The matrix of a formula in the `placeholders` of some arrays, if it can be factored.

        cos(t)·A + B has the terms (cos t, A) and (1, B). For exp(t·A) it is None, since its weights
        would change with t.
        """
        shape, names = arrays[0].array.shape, placeholders(len(arrays))

        def is_variable(part: Expr) -> bool:
            is_other_symbol = part.is_Symbol and part not in names and parameter_place(part) is None
            return is_other_symbol or isinstance(part, ColumnReader)

        reads_array, varies = containing(names.__contains__), containing(is_variable)

        def expanded(part: Expr) -> Iterator[tuple[Expr, Expr]]:
            """The (scalar, weights) pairs whose products add up to an expression."""
            if not reads_array(part):
                yield part, S.One
            elif part.is_Add:
                yield from itertools.chain(*map(expanded, part.args))
            elif part.is_Mul:
                for pairs in itertools.product(*map(expanded, part.args)):
                    yield sympy.Mul(*(s for s, _ in pairs)), sympy.Mul(*(w for _, w in pairs))
            else:
                yield S.One, part

        pairs = list(expanded(formula))
        if any(varies(weights) for _, weights in pairs):
            return None
        terms = (cls.of(shape, Weights.of_formula(w, arrays), scalar) for scalar, w in pairs)
        return functools.reduce(cls.plus, terms)

    @property
    def is_sparse(self) -> bool:
        return all(term.weights.coordinates for term in self.terms)

    @property
    def transposed(self) -> "Factored":
        terms = (ScaledWeights(right, w.transposed, left) for left, w, right in self.terms)
        return Factored(self.shape[::-1], tuple(terms))

    def plus(self, other: "Factored") -> "Factored":
        return Factored(self.shape, self.terms + other.terms)

    def times(self, other: "Factored") -> "Factored | None":
        """The product entry by entry, if the weights allow it."""
        terms = []
        for a, b in itertools.product(self.terms, other.terms):
            if (weights := a.weights.times(b.weights)) is None:
                return None
            left, right = _product(a.left, b.left), _product(a.right, b.right)
            terms.append(ScaledWeights(left, weights, right))
        return Factored(self.shape, tuple(terms))

    def applied(self, entries: Array) -> Array:
        """The matrix product with a vector of formulas."""
        sums = [term.applied(entries) for term in self.terms]
        return np.array([sympy.Add(*each) for each in zip(*sums, strict=True)], dtype=object)

    def nonzeros(self) -> tuple[Array, Array, list[Expr]]:
        """The rows, the columns and the formulas of the entries of a sparse matrix."""
        found: dict[tuple[int, int], Expr] = {}
        for left, weights, right in self.terms:
            assert weights.coordinates
            rows, columns = weights.coordinates
            values = _product(
                _product(left[rows], weights.stored_entries(len(rows))), right[columns]
            )
            for place, value in zip(zip(rows, columns, strict=True), values, strict=True):
                found[place] = found[place] + value if place in found else value
        rows, columns = np.array(list(found), dtype=int).reshape(-1, 2).T
        return rows, columns, list(found.values())

    def as_dense(self) -> Array:
        """A sparse matrix written out, with its zeros."""
        rows, columns, values = self.nonzeros()
        matrix = np.full(self.shape, S.Zero, dtype=object)
        matrix[rows, columns] = values
        return matrix


def _product(first: Iterable[Expr], second: Iterable[Expr]) -> Array:
    """Two vectors of formulas, multiplied entry by entry. SymPy is slow even to multiply by 1."""
    pairs = zip(first, second, strict=True)
    return np.array([b if a is S.One else a if b is S.One else a * b for a, b in pairs], object)
