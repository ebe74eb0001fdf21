"""Events among whole individuals, where a fifth of 101 people must be 20 or 21.

Changes are rounded up or down at random, so that their means stay as declared. All of one firing
use the same uniform variate, on their running sum, and so changes that cancel still do.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import sympy
from sympy import Expr, S

from epidrift.models.formulas.algebra import is_zero
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Comparison, Floor, Maximum, Minimum, Where
from epidrift.models.formulas.literal import algebraic
from epidrift.models.formulas.rules import EventRule
from epidrift.models.formulas.structure import conserved_totals
from epidrift.models.formulas.symbols import symbol

ROUNDING = symbol("stage", 3)
"""Uniform between 0 and 1, and drawn for each firing."""


@functools.lru_cache(maxsize=64)
def with_whole_events(equations: Equations) -> Equations:
    if not equations.events:
        return equations
    return replace(equations, events=tuple(_rounded(equations, rule) for rule in equations.events))


def _rounded(equations: Equations, rule: EventRule) -> EventRule:
    x, counted = equations.x, set(equations.counted)
    whole = {x[state] for state in counted}
    changes = {state: new - x[state] for state, new in rule.changes}
    if all(_is_whole(change, whole) for state, change in changes.items() if state in counted):
        return rule
    new = dict(rule.changes)
    for chain in _chains(equations, changes):
        below = S.Zero
        for last, state in enumerate(chain, 1):
            above = _floor(sympy.Add(*(changes[each] for each in chain[:last])))
            new[state], below = x[state] + above - below, above
    for state, (other, sign) in _mirrors(changes, counted).items():
        new[state] = x[state] + sign * _floor(changes[other])
    return rule._replace(changes=tuple(new.items()))


def _floor(amount: Expr) -> Expr:
    return Floor(amount + ROUNDING)


def _mirrors(changes: Mapping[int, Expr], counted: set[int]) -> dict[int, tuple[int, int]]:
    """Where some states lose just what others gain: for each, the first of them, and its sign."""
    alike: dict[Expr, dict[int, int]] = {}
    for state, change in changes.items():
        plain = sympy.expand(algebraic(change))
        sign = -1 if -plain in alike else 1
        alike.setdefault(sign * plain, {})[state] = sign
    return {
        state: (next(iter(signs)), sign)
        for signs in alike.values()
        if -1 in signs.values() and counted.intersection(signs)
        for state, sign in signs.items()
    }


def _chains(equations: Equations, changes: Mapping[int, Expr]) -> Sequence[Sequence[int]]:
    """The other states that count individuals, in groups whose total is to be kept."""
    counted = set(equations.counted)
    rest = sorted(changes.keys() - _mirrors(changes, counted).keys())
    chains: dict[Hashable, list[int]] = defaultdict(list)
    totals = [equations.states_in([each]) for each in conserved_totals(equations)] if rest else []
    closed = is_zero(sympy.Add(*(changes[state] for state in rest)))
    for state in rest:
        total = next((k for k, each in enumerate(totals) if state in each and each & counted), None)
        if state in counted or total is not None or closed:
            chains[total].append(state)
    return [chain for chain in chains.values() if counted.intersection(chain)]


def _is_whole(part: Expr, whole: set[Expr]) -> bool:
    if part.is_Add or part.is_Mul or isinstance(part, Maximum | Minimum | Where):
        return all(_is_whole(each, whole) for each in part.args)
    return part in whole or part.is_Integer or isinstance(part, Floor | Comparison)
