"""The equations of y = ln x for some states, by Itô's formula. They describe the same process.

A formula is first split as rest + x · rate. The division by x then cancels exactly, so y keeps its
accuracy where x itself is too small for a float.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import Maximum, Minimum, Where, is_power
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import AsWritten
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Equations, sparse
from epidrift.models.formulas.rules import EventRule

SMALLEST = float(np.finfo(float).tiny)
"""What is reported for a state whose logarithm is too low for a float."""
_LARGEST_EXPONENT = 600  # So that an inflow of zero, over a state that has underflowed, is zero.
_MOST_SPLIT_TERMS = 100  # A longer sum would be copied for each of its states, and is left whole.


class PerCapita(NamedTuple):
    """A formula as rest + x · rate, for one state x. Both parts may still read x."""

    rest: Expr
    rate: Expr


@functools.lru_cache(maxsize=2**15)
def per_capita(formula: Expr, x: Expr) -> PerCapita:
    """The split that has in `rate` all that is seen to be proportional to x."""
    if formula == x:
        return PerCapita(S.Zero, S.One)
    if x not in formula.free_symbols:
        return PerCapita(formula, S.Zero)
    match formula:
        case sympy.Add(args=terms):
            rests, rates = zip(*(per_capita(term, x) for term in terms), strict=True)
            return PerCapita(sympy.Add(*rests), sympy.Add(*rates))
        case sympy.Mul(args=factors):
            return _of_product(factors, x)
        case Where(args=(condition, *branches)):
            parts = zip(*(per_capita(branch, x) for branch in branches), strict=True)
            return PerCapita(*(Where(condition, *each) for each in parts))
        case AsWritten(args=(algebraic, _)):
            return per_capita(algebraic, x)
        case Dot(entries=entries) if len(entries) <= _MOST_SPLIT_TERMS:
            parts = zip(*(per_capita(entry, x) for entry in entries), strict=True)
            return PerCapita(*(formula.over(dict(sparse(enumerate(each)))) for each in parts))
        case Maximum(args=(value, S.Zero)) if per_capita(value, x).rest == 0:
            return PerCapita(S.Zero, Maximum(per_capita(value, x).rate, 0))
        case sympy.Expr(args=(base, n)) if is_power(formula) and n.is_number and n > 1:
            return _of_product((base, formula.func(base, n - 1)), x)
    return PerCapita(formula, S.Zero)


def _of_product(factors: tuple[Expr, ...], x: Expr) -> PerCapita:
    """By the rule (a + x r) f = a f + x r f, from a factor that vanishes with x if there is one."""
    first, *others = sorted(factors, key=lambda factor: per_capita(factor, x).rest != 0)
    rest, rate = per_capita(first, x)
    if not others:
        return PerCapita(rest, rate)
    later = _of_product(tuple(others), x) if rest != 0 else PerCapita(S.Zero, S.Zero)
    return PerCapita(rest * later.rest, rate * sympy.Mul(*others) + rest * later.rate)


@dataclass(frozen=True, eq=False, kw_only=True)
class LogEquations(Equations):
    """Equations in which the states `logs` are the logarithms of those of the `original`."""

    logs: tuple[int, ...]
    original: Equations

    @cached_property
    def noncommuting_pairs(self) -> tuple[tuple[int, int], ...]:
        """Those of the original, for which the areas are drawn. No change of states alters them."""
        return self.original.noncommuting_pairs


def logs_of(equations: Equations) -> tuple[int, ...]:
    return equations.logs if isinstance(equations, LogEquations) else ()


@functools.lru_cache(maxsize=32)
def in_logs(equations: Equations, logs: tuple[int, ...]) -> LogEquations:
    """The equations with these states in logs. The noise on each must be proportional to it."""
    x = equations.x
    usual = substitution({x[state]: sympy.exp(x[state]) for state in logs})

    def coefficient(state: int, formula: Expr) -> Expr:
        if state not in logs:
            return usual(formula)
        rest, rate = map(usual, per_capita(formula, x[state]))
        return rate + _times_exp(rest, -x[state])

    def new_value(state: int, formula: Expr) -> Expr:
        if state not in logs:
            return usual(formula)
        rest, rate = per_capita(formula, x[state])
        return x[state] + sympy.log(usual(rate)) if rest == 0 else sympy.log(usual(formula))

    def event(rule: EventRule) -> EventRule:
        changes = tuple((state, new_value(state, new)) for state, new in rule.changes)
        return rule.rewritten(usual)._replace(changes=changes)

    changed = {
        field.name: getattr(equations, field.name) for field in dataclasses.fields(equations)
    }
    changed |= {
        "drift": tuple(map(coefficient, range(len(x)), equations.drift)),
        "columns": tuple(sparse((i, coefficient(i, g)) for i, g in c) for c in equations.columns),
        "nonnegative": tuple(sorted(set(equations.nonnegative).difference(logs))),
        "transitions": (),
        "events": tuple(map(event, equations.events)),
        "logs": tuple(sorted([*logs_of(equations), *logs])),
        "original": dataclasses.replace(equations, events=()),
    }
    by_chain_rule = LogEquations(**changed)
    if equations.calculus == "stratonovich":
        return by_chain_rule
    drift = list(by_chain_rule.drift)
    for field in by_chain_rule.noise:
        for state in field.keys() & set(logs):
            drift[state] -= field[state] ** 2 / 2
    return dataclasses.replace(by_chain_rule, drift=tuple(drift))


def _times_exp(formula: Expr, exponent: Expr) -> Expr:
    """formula · exp(exponent), with exponentials merged: E / I has a value where both underflow."""
    if formula.is_Add:
        return sympy.Add(*(_times_exp(term, exponent) for term in formula.args))
    if isinstance(formula, Where):
        condition, *branches = formula.args
        return Where(condition, *(_times_exp(branch, exponent) for branch in branches))
    factors = sympy.Mul.make_args(formula)
    exponent += sympy.Add(*(each.args[0] for each in factors if isinstance(each, sympy.exp)))
    others = [each for each in factors if not isinstance(each, sympy.exp)]
    for each in others:
        if isinstance(each, sympy.Add | Where) and each.has(sympy.exp):
            others.remove(each)
            return sympy.Mul(*others) * _times_exp(each, exponent)
    return sympy.Mul(*others) * sympy.exp(Minimum(exponent, _LARGEST_EXPONENT))


@np.errstate(all="ignore")
def as_logarithms(x: Array, rows: Sequence[int]) -> Array:
    """A copy of (rows, …) with the logarithms of some rows."""
    y = x.copy()
    for row in rows:
        y[row] = np.log(x[row])
    return y


@np.errstate(all="ignore")
def from_logarithms(y: Array, rows: Sequence[int]) -> Array:
    """The reverse. No value is less than `SMALLEST`, and a logarithm of −∞ has overflowed."""
    x = y.copy("K")
    for row in rows:
        x[row] = np.maximum(np.exp(y[row]), SMALLEST) + 0 * y[row]
    return x
