"""Formulas multiplied out into products: a coefficient in (t, p) times a part in the states.

Nothing is collected, so 0.3 I − 0.1 I stays two products if it comes as it was written.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import Floor, Where
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import AsWritten, Fmod, Minus, Operation, Over, Plus, Times
from epidrift.models.expressions.sums import Dot
from epidrift.models.formulas.equations import Equations

_MOST_OPENED = 8  # terms of a sum of rates, as in (β − γ) I. A longer one is a table.


class Product(NamedTuple):
    """`brackets` are the sums that it came out of, where a rate multiplied them."""

    coefficient: Expr
    monomial: Expr
    brackets: frozenset[Expr] = frozenset()


def products(expression: Expr, closed: Callable[[Expr], bool] = lambda _: False) -> list[Product]:
    """Of a formula, algebraic or as it was written. `closed` picks brackets to leave shut."""
    if terms := _summands(expression):
        return [product for term in terms for product in products(term, closed)]
    factors = list(_factors(expression))
    rates = [each for each in factors if not _has_states(each) and each not in (1, -1)]
    choices = []
    for factor in factors:
        if not _has_states(factor):
            alone = rates == [factor] and sum(map(_has_states, factors)) == 1
            terms = list(_flat_sum(factor)) if alone else []
            terms = terms if 0 < len(terms) <= _MOST_OPENED else [factor]
            choices.append([Product(_plain(term), S.One) for term in terms])
        elif _summands(factor) and not closed(_plain(factor)):
            bracket, inner = frozenset([factor] if rates else []), products(factor, closed)
            choices.append([each._replace(brackets=each.brackets | bracket) for each in inner])
        else:
            choices.append([as_product(_plain(factor))])
    found = (
        Product(
            sympy.Mul(*(part.coefficient for part in parts)),
            sympy.Mul(*(part.monomial for part in parts)),
            frozenset().union(*(part.brackets for part in parts)),
        )
        for parts in itertools.product(*choices)
    )
    return [product for product in found if product.coefficient != 0]


def as_product(formula: Expr) -> Product:
    """With no bracket opened."""
    factors = sympy.Mul.make_args(formula)
    sides = (sympy.Mul(*(f for f in factors if _has_states(f) == side)) for side in (False, True))
    return Product(*sides)


def _summands(part: Expr) -> Sequence[Expr]:
    if isinstance(part, Minus):
        return part.args[0], Times(S.NegativeOne, part.args[1])
    if isinstance(part, Where) and any(map(_has_states, part.args[1:])):
        condition, chosen, otherwise = part.args
        if otherwise is S.Infinity:  # an index beyond its table
            return (chosen,)
        return Times(Where(condition, 1, 0), chosen), Times(Where(condition, 0, 1), otherwise)
    return part.args if part.is_Add or isinstance(part, Plus) else ()


def _flat_sum(part: Expr) -> Iterator[Expr]:
    terms = _summands(part)
    yield from itertools.chain(*map(_flat_sum, terms)) if terms else [part]


def _factors(part: Expr) -> Iterator[Expr]:
    if isinstance(part, Over):
        yield from _factors(part.args[0])
        yield 1 / _plain(part.args[1])
    elif part.is_Mul or isinstance(part, Times):
        yield from itertools.chain(*map(_factors, part.args))
    else:
        yield part


@functools.lru_cache(maxsize=2**14)
def _has_states(part: Expr) -> bool:
    return part.name.startswith("x") if part.is_Symbol else any(map(_has_states, part.args))


@functools.lru_cache(maxsize=2**14)
def _plain(part: Expr) -> Expr:
    """In SymPy's own arithmetic, but for what is floored or compared."""
    if isinstance(part, AsWritten | Dot) or not part.has(Operation):
        return part
    if isinstance(part, Where) and isinstance(part.args[2], Fmod):
        a, b = map(_plain, part.args[2].args)
        return a - b * Floor(a / b)
    a, *rest = map(_plain, part.args)
    if isinstance(part, Plus | Minus):
        return a + rest[0] if isinstance(part, Plus) else a - rest[0]
    if isinstance(part, Times | Over):
        return a * rest[0] if isinstance(part, Times) else a / rest[0]
    return part.func(a, *rest)


@dataclass(frozen=True, eq=False)
class Balance:
    """One formula for each state, as a table of coefficients: states against monomials."""

    equations: Equations
    entries: Sequence[Expr]

    @cached_property
    def _table(self) -> dict[tuple[int, Expr], Expr]:
        parts: dict[tuple[int, Expr], list[Expr]] = {}
        for state, entry in enumerate(self.entries):
            for coefficient, monomial, _ in products(entry):
                parts.setdefault((state, monomial), []).append(coefficient)
        return {place: sympy.Add(*coefficients) for place, coefficients in parts.items()}

    @cached_property
    def monomials(self) -> dict[Expr, int]:
        distinct = dict.fromkeys(monomial for _, monomial in self._table)
        return {monomial: place for place, monomial in enumerate(distinct)}

    def coefficients(self, t: Array, values: Array) -> Array:
        """As (times, monomials, states)."""
        evaluate = self.equations.evaluator(list(self._table.values()))
        table = np.zeros((len(t), len(self.monomials), len(self.entries)))
        found = evaluate(t, np.empty((0, len(t))), values)
        for (state, monomial), row in zip(self._table, found, strict=True):
            table[:, self.monomials[monomial], state] = row
        return np.nan_to_num(table, posinf=0, neginf=0)

    def totals(self, states: Sequence[int], t: Array, values: Array) -> Array:
        """Orthonormal rows of weights on some states, whose sums never change at these times."""
        table = self.coefficients(t, values)[..., list(states)]
        table = table.reshape(math.prod(table.shape[:2]), len(states))
        table = table[table.any(axis=1)]
        if not table.size:
            return np.eye(len(states))
        table /= np.abs(table).max(axis=1, keepdims=True)
        return scipy.linalg.null_space(np.linalg.qr(table, "r"), rcond=1e-11).T
