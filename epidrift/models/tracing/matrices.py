"""Matrices that stay data while they are scaled, added up, and multiplied by vectors.

Each is a sum of terms diag(left) · weights · diag(right), where only the two vectors hold states.
"""

import itertools
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.layout import Array, Pattern
from epidrift.models.expressions.sums import Dot, vector
from epidrift.models.expressions.symbols import parameter_place, symbols
from epidrift.models.expressions.tables import Reader
from epidrift.models.expressions.walk import containing, substitution
from epidrift.models.tracing.columns import Stored

_SPARSE = 0.25  # The share of a constant matrix, at most, that is not zero.


def is_sparse(value: Any) -> bool:
    """Whether it is one of SciPy's, without the cost of importing them."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def blanks(count: int) -> tuple[Expr, ...]:
    """What stands for the stored arrays in a formula of weights."""
    return symbols("stored", count)


@dataclass(frozen=True)
class Weights:
    """A formula in parameters and in the `blanks` of some stored arrays.

    If it is sparse, those arrays are flat, and `where` has the row and the column of each entry.
    """

    formula: Expr = S.One
    parts: tuple[Stored, ...] = ()
    where: tuple[Array, Array] | None = None

    @classmethod
    def of_sparse(cls, entries: Stored, pattern: Pattern) -> "Weights":
        return cls(blanks(1)[0], (entries,), np.divmod(pattern.flat, pattern.shape[1]))

    @property
    def transposed(self) -> "Weights":
        if self.where:
            return replace(self, where=self.where[::-1])
        return replace(self, parts=tuple(part._replace(array=part.array.T) for part in self.parts))

    def times(self, other: "Weights") -> "Weights | None":
        """Entry by entry."""
        if self.where and other.where:
            return None
        where, count = self.where or other.where, len(self.parts)
        parts = [
            part._replace(array=part.array[where]) if where and not each.where else part
            for each in (self, other)
            for part in each.parts
        ]
        names = dict(zip(blanks(len(other.parts)), blanks(len(parts))[count:], strict=True))
        return Weights(self.formula * substitution(names)(other.formula), tuple(parts), where)

    def rows(self, count: int) -> Iterator[tuple[Array | None, Expr]]:
        """For each row, the columns in which it has entries unless that is all, and its weights."""
        keys: Any = range(count)
        if self.where:
            order = np.lexsort(self.where[::-1])
            keys = np.split(order, self.where[0][order].searchsorted(range(1, count)))
        for key in keys:
            if self.where and not len(key):
                yield key, S.Zero
                continue
            own = [part._replace(array=part.array[key]).weights() for part in self.parts]
            weights = substitution(dict(zip(blanks(len(own)), own, strict=True)))(self.formula)
            yield self.where[1][key] if self.where else None, weights

    def entries(self) -> Array:
        """Of a sparse one."""
        assert self.where
        own = [part.entries() for part in self.parts]
        rules = (
            dict(zip(blanks(len(own)), (exact(each[k]) for each in own), strict=True))
            for k in range(len(self.where[0]))
        )
        return np.array([substitution(rule)(self.formula) for rule in rules], dtype=object)


class Term(NamedTuple):
    left: Array
    weights: Weights
    right: Array


@dataclass(frozen=True)
class Factored:
    shape: tuple[int, int]
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, shape: Any, weights: Weights, left: Any = S.One, right: Any = S.One) -> "Factored":
        sides = (
            np.full(count, side, dtype=object)
            for count, side in zip(shape, (left, right), strict=True)
        )
        return cls(shape, (Term(next(sides), weights, next(sides)),))

    @classmethod
    def of_table(cls, formula: Expr, parts: Sequence[Stored]) -> "Factored | None":
        """None unless the formula is a sum of products, of weights and of what lacks any blank."""
        shape, names, terms = parts[0].array.shape, blanks(len(parts)), list[Term]()
        stored = containing(names.__contains__)
        moving = containing(
            lambda part: (
                isinstance(part, Reader)
                or (part.is_Symbol and part not in names and parameter_place(part) is None)
            )
        )

        def split(part: Expr) -> Iterator[tuple[Expr, Expr]]:
            if not stored(part):
                yield part, S.One
            elif part.is_Add:
                yield from itertools.chain(*map(split, part.args))
            elif part.is_Mul:
                for pairs in itertools.product(*map(split, part.args)):
                    scales, weights = zip(*pairs, strict=True)
                    yield sympy.Mul(*scales), sympy.Mul(*weights)
            else:
                yield S.One, part

        for scale, weights in split(formula):
            if moving(weights):
                return None
            terms += cls.of(shape, _weights(weights, parts), scale).terms
        return cls(shape, tuple(terms))

    @classmethod
    def diagonal(cls, entries: Array) -> "Factored":
        places = np.arange(len(entries))
        return cls.of((len(entries),) * 2, Weights(where=(places, places)), entries)

    @property
    def is_sparse(self) -> bool:
        return all(term.weights.where for term in self.terms)

    @property
    def transposed(self) -> "Factored":
        terms = (Term(right, weights.transposed, left) for left, weights, right in self.terms)
        return Factored(self.shape[::-1], tuple(terms))

    def plus(self, other: "Factored") -> "Factored":
        return Factored(self.shape, self.terms + other.terms)

    def times(self, other: "Factored") -> "Factored | None":
        terms = []
        for a, b in itertools.product(self.terms, other.terms):
            if (weights := a.weights.times(b.weights)) is None:
                return None
            terms.append(Term(_product(a.left, b.left), weights, _product(a.right, b.right)))
        return Factored(self.shape, tuple(terms))

    def applied(self, entries: Array) -> Array:
        """The matrix product with a vector."""
        sums = [_applied(term, entries) for term in self.terms]
        return np.array([sympy.Add(*each) for each in zip(*sums, strict=True)], dtype=object)

    def filled_in(self) -> Array:
        """A sparse one with its zeros."""
        rows, columns, values = self.nonzeros()
        matrix = np.full(self.shape, S.Zero, dtype=object)
        matrix[rows, columns] = values
        return matrix

    def nonzeros(self) -> tuple[Array, Array, list[Expr]]:
        """Of a sparse one: rows, columns and formulas."""
        found: dict[tuple[int, int], Expr] = {}
        for left, weights, right in self.terms:
            assert weights.where
            values = _product(
                _product(left[weights.where[0]], weights.entries()), right[weights.where[1]]
            )
            for place, value in zip(zip(*weights.where, strict=True), values, strict=True):
                found[place] = found[place] + value if place in found else value
        rows, columns = np.array(list(found), dtype=int).reshape(-1, 2).T
        return rows, columns, list(found.values())


def _weights(formula: Expr, parts: Sequence[Stored]) -> Weights:
    names = blanks(len(parts))
    used = [k for k, name in enumerate(names) if formula.has(name)]
    constant = formula.is_Symbol and not parts[used[0]].parameters
    if constant and np.count_nonzero(array := parts[used[0]].array) <= _SPARSE * array.size:
        rows, columns = np.nonzero(array)
        return Weights(blanks(1)[0], (Stored(array[rows, columns]),), (rows, columns))
    renamed = substitution(dict(zip((names[k] for k in used), blanks(len(used)), strict=True)))
    return Weights(renamed(formula), tuple(parts[k] for k in used))


def _product(first: Array, second: Array) -> Array:
    pairs = zip(first, second, strict=True)
    products = [b if a is S.One else a if b is S.One else a * b for a, b in pairs]
    return np.array(products, dtype=object)


def _applied(term: Term, entries: Array) -> Array:
    left, weights, right = term
    entries, sums = _product(right, entries), []
    whole = None if weights.where else vector(tuple(entries))
    short = weights.where and np.bincount(weights.where[0], minlength=1).max() <= 1
    for columns, row in weights.rows(len(left)):
        dot = Dot(row, whole if columns is None else vector(tuple(entries[columns])))
        sums.append(dot.written_out() if short and dot != 0 else dot)
    return _product(left, np.array(sums, dtype=object))
