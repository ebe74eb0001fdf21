"""Long sums and rows of matrix products, each as one node of a formula.

The rows of a dense product share one vector, and their weights are data. So a model's formulas grow
with its states, and not with their square.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy
from sympy import Expr, S

from epidrift.models.expressions.tables import ColumnReader, in_row
from epidrift.models.expressions.walk import Rewrite, atoms_in, rewriting

SHORTEST_SUM = 5
"""A sum of fewer terms is an ordinary SymPy sum. Arrays shorter than this print entry by entry."""
_MOST_SPARSE_TERMS = 2
"""A derivative of a sum with no more terms than this is written out, without its zeros."""


class Vector(Expr):
    """The entries that a `Dot` sums over.

    Make it with `vector`, so that equal vectors are one object and compare in constant time.
    """

    is_commutative, is_number = True, False

    @property
    def func(self) -> Any:
        return lambda *entries: vector(entries)

    @functools.cached_property
    def places(self) -> Mapping[Expr, list[int]]:
        """For each symbol, the positions of the entries that hold it."""
        found = defaultdict(list)
        for place, entry in enumerate(self.args):
            for symbol in entry.free_symbols:
                found[symbol].append(place)
        return dict(found)

    @functools.cached_property
    def is_all_zero(self) -> bool:
        return all(entry is S.Zero for entry in self.args)

    @functools.cached_property
    def free_symbols(self) -> frozenset[Expr]:
        return frozenset(self.places)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return vector, (self.args,)

    def _sympystr(self, printer: Any) -> str:
        return f"[{', '.join(map(printer._print, self.args))}]"


@functools.lru_cache(maxsize=2**12)
def vector(entries: tuple[Expr, ...]) -> Vector:
    """The one `Vector` with these entries."""
    return Vector(*map(sympy.sympify, entries))


class Dot(ColumnReader):
    """The sum Σ_j weights[j] · vector[j], with the arguments (weights, vector).

    The weights are 1, a column, or a formula in columns and parameters. They hold no state.
    """

    text, latex = "dot({}, {})", r"{} \cdot {}"

    @classmethod
    def eval(cls, weights: Expr, entries: Vector) -> Expr | None:
        return S.Zero if weights is S.Zero or entries.is_all_zero else None

    @property
    def entries(self) -> tuple[Expr, ...]:
        return self.args[1].args

    def weight(self, place: int) -> Expr:
        return in_row(self.args[0], sympy.Integer(place))

    def over(self, entries: Mapping[int, Expr]) -> Expr:
        """The sum of other entries with the same weights. Those that are not given are zero."""
        if len(entries) <= _MOST_SPARSE_TERMS:
            return sympy.Add(*(self.weight(place) * entry for place, entry in entries.items()))
        places = range(len(self.entries))
        return Dot(self.args[0], vector(tuple(entries.get(place, S.Zero) for place in places)))

    def written_out(self) -> Expr:
        """The same value as an ordinary sum, with a term for each entry that is not zero."""
        terms = (self.weight(k) * entry for k, entry in enumerate(self.entries) if entry != 0)
        return sympy.Add(*terms)

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self.over(_derivatives(self.args[1], symbol))


@functools.lru_cache(maxsize=2**12)
def _derivatives(entries: Vector, symbol: Expr) -> dict[int, Expr]:
    """The derivatives of a vector's entries, by position. All rows of a product share them."""
    return {place: entries.args[place].diff(symbol) for place in entries.places.get(symbol, ())}


def total(entries: Sequence[Expr]) -> Expr:
    """The sum of some expressions: an ordinary one if it is short or constant, or else a `Dot`."""
    if len(entries) < SHORTEST_SUM or all(entry.is_number for entry in entries):
        return sympy.Add(*entries)
    return Dot(S.One, vector(tuple(entries)))


def terms_in(formulas: Iterable[Expr]) -> int:
    """The number of terms that the `Dot`s in some formulas would have if they were written out."""
    return sum(len(each.entries) for each in atoms_in(formulas, Dot))


def writing_out() -> Rewrite:
    """A function that turns each `Dot` into an ordinary sum. `terms_in` tells what that costs."""
    rewrite: Rewrite = rewriting(
        lambda part: rewrite(part.written_out()) if isinstance(part, Dot) else None
    )
    return rewrite
