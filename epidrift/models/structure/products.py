"""Formulas multiplied out into products: a coefficient in (t, p) times a monomial in the states.

"Monomial" is meant loosely, for all the factors that hold a state: S I / (S + I + R) is one.
Unlike SymPy's `expand`, nothing is collected, so 0.3 I − 0.1 I stays two products if it comes as it
was written. Each may then be a flow of its own.
"""

import functools
import itertools
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import Floor, Indicator, Where
from epidrift.models.expressions.literal import AsWritten, Fmod, Minus, Operation, Over, Plus, Times
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import prefix_and_index

_MOST_RATES = 8
"""A sum of up to so many rates is opened, as in (β − γ) I. A longer one is taken for a table."""
_ARITHMETIC = {Plus: operator.add, Minus: operator.sub, Times: operator.mul, Over: operator.truediv}


class Product(NamedTuple):
    """One term of a formula: coefficient × monomial.

    `remainders` are the brackets such as 1 − I or N − I − R that it came out of, where a rate
    multiplied them. Both terms of β I (1 − I) have that remainder, and none of I (β − γ − β I).
    """

    coefficient: Expr
    monomial: Expr
    remainders: frozenset[Expr] = frozenset()


def products(formula: Expr, closed: Callable[[Expr], bool] = lambda _: False) -> list[Product]:
    """The terms of a formula, algebraic or as it was written. `closed` picks brackets to keep."""
    if terms := _summands(formula):
        return [product for term in terms for product in products(term, closed)]

    factors = _factors(formula)
    rates = [each for each in factors if not _has_states(each) and each not in (1, -1)]
    is_rate_times_state = len(rates) == 1 and sum(map(_has_states, factors)) == 1

    def opened(factor: Expr) -> list[Product]:
        """The terms of one factor."""
        if not _has_states(factor):
            terms = _all_summands(factor) if is_rate_times_state else [factor]
            kept = terms if len(terms) <= _MOST_RATES else [factor]
            return [Product(_algebraic(term), S.One) for term in kept]
        if not _summands(factor) or closed(_algebraic(factor)):
            return [as_product(_algebraic(factor))]
        inner = _without_opposites(products(factor, closed))
        own = {factor} if rates and _is_remainder(inner) else set()
        return [each._replace(remainders=each.remainders | own) for each in inner]

    found = map(_multiplied, itertools.product(*map(opened, factors)))
    return [product for product in found if product.coefficient != 0]


def as_product(formula: Expr) -> Product:
    """A formula as one product, with no bracket opened."""
    factors = sympy.Mul.make_args(formula)
    coefficient = sympy.Mul(*(each for each in factors if not _has_states(each)))
    return Product(coefficient, monomial=sympy.Mul(*filter(_has_states, factors)))


def guarded(formula: Expr) -> Expr:
    """A product that is 0 where a choice in it is not taken, even if its other factors are 0/0."""
    choices = list(filter(_is_choice, sympy.Mul.make_args(formula)))
    return Where(sympy.Mul(*choices), formula, 0) if choices else formula


@functools.lru_cache(maxsize=2**14)
def unguarded(monomial: Expr) -> Expr:
    """A monomial as it is where all its choices are taken."""
    return sympy.Mul(*itertools.filterfalse(_is_choice, sympy.Mul.make_args(monomial)))


def _is_choice(factor: Expr) -> bool:
    """Whether a factor is 1 under some condition, and else 0."""
    is_switch = isinstance(factor, Where) and set(factor.args[1:]) == {S.Zero, S.One}
    return is_switch or isinstance(factor, Indicator)


def _without_opposites(terms: Sequence[Product]) -> list[Product]:
    """A bracket's terms, less any state that is added and taken away, as in s + (1 − s − i)."""
    counts = Counter((term.coefficient, term.monomial) for term in terms)
    cancelled = {x for _, x in counts if x.is_Symbol and counts[1, x] == counts[-1, x]}
    return [term for term in terms if term.monomial not in cancelled or abs(term.coefficient) != 1]


def _is_remainder(terms: Sequence[Product]) -> bool:
    """Whether a sum is a whole less some states, in the unit of the one or of the others."""
    wholes = [term.coefficient for term in terms if term.monomial == 1]
    parts = [term.coefficient for term in terms if term.monomial != 1]
    return 1 in wholes or (bool(wholes) and -1 in parts)


def _multiplied(parts: Sequence[Product]) -> Product:
    coefficients, monomials, remainders = zip(*parts, strict=True)
    return Product(sympy.Mul(*coefficients), sympy.Mul(*monomials), frozenset().union(*remainders))


def _summands(part: Expr) -> Sequence[Expr]:
    """The terms of a sum, or nothing if it is none. A choice between two flows counts as a sum."""
    if isinstance(part, Minus):
        return part.args[0], Times(S.NegativeOne, part.args[1])
    if isinstance(part, Where) and any(map(_has_states, part.args[1:])):
        condition, chosen, otherwise = part.args
        if otherwise is S.Infinity:  # an index beyond its table
            return (chosen,)
        return Times(Where(condition, 1, 0), chosen), Times(Where(condition, 0, 1), otherwise)
    return part.args if part.is_Add or isinstance(part, Plus) else ()


def _all_summands(part: Expr) -> list[Expr]:
    """The terms of a sum and of the sums within it, or the part itself if it is no sum."""
    return [inner for term in _summands(part) for inner in _all_summands(term)] or [part]


def _factors(part: Expr) -> list[Expr]:
    """The factors of a product and of the products within it. A denominator is one factor."""
    if isinstance(part, Over):
        return [*_factors(part.args[0]), 1 / _algebraic(part.args[1])]
    if part.is_Mul or isinstance(part, Times):
        return [inner for factor in part.args for inner in _factors(factor)]
    return [part]


@functools.lru_cache(maxsize=2**14)
def _has_states(part: Expr) -> bool:
    """Whether a part holds any of the states' symbols."""
    return prefix_and_index(part)[0] == "x" if part.is_Symbol else any(map(_has_states, part.args))


@functools.lru_cache(maxsize=2**14)
def _algebraic(part: Expr) -> Expr:
    """A part in SymPy's own arithmetic. What is floored or compared stays as it was written."""
    if isinstance(part, AsWritten | Dot) or not part.has(Operation):
        return part
    if isinstance(part, Where) and isinstance(part.args[2], Fmod):  # NumPy's a % b
        a, b = map(_algebraic, part.args[2].args)
        return a - b * Floor(a / b)
    return _ARITHMETIC.get(type(part), part.func)(*map(_algebraic, part.args))
