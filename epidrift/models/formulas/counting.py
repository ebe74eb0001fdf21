"""Events among whole individuals, where a fifth of 101 people must be 20 or 21.

Changes are rounded up or down at random, so that their means stay as declared. All of one firing
use the same uniform variate, on their running sum, and so changes that cancel still do.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import sympy
from sympy import Expr, S

from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Comparison, Floor, Maximum, Minimum, Where
from epidrift.models.formulas.literal import algebraic
from epidrift.models.formulas.rules import EventRule
from epidrift.models.formulas.symbols import symbol

Terms = Mapping[int, Mapping[Expr, float]]
_MOST_SUSPECTS, _MOST_COUNTERS = 12, 3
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
    terms = {state: _terms(change) for state, change in changes.items()}
    rounded: dict[int, Expr] = {}
    for group in _linked(terms, list(terms)):
        if counted.isdisjoint(group):
            continue
        members = _members(terms, group, counted)
        for chain in _linked(terms, members):
            below = S.Zero
            for last, state in enumerate(chain, 1):
                above = Floor(sympy.Add(*(changes[each] for each in chain[:last])) + ROUNDING)
                rounded[state], below = above - below, above
        # A counter follows what it counts: one change, all the losses, or the sum.
        losers = [state for state in members if max(terms[state].values(), default=0) < 0]
        for state in sorted(set(group) - set(members)):
            leads = itertools.product([*([each] for each in members), losers, members], (1, -1))
            for lead, sign in leads:
                if _cancel(terms, lead, state, -sign):
                    rounded[state] = sign * sympy.Add(*(rounded[each] for each in lead))
                    break
            else:
                rounded |= {state: Floor(changes[state] + ROUNDING)} if state in counted else {}
    new = dict(rule.changes) | {state: x[state] + change for state, change in rounded.items()}
    return rule._replace(changes=tuple(new.items()))


def _terms(change: Expr) -> dict[Expr, float]:
    found = sympy.expand(algebraic(change)).as_coefficients_dict()
    return {term: float(weight) for term, weight in found.items() if weight}


def _cancel(terms: Terms, states: Iterable[int], other: int | None = None, sign: int = 0) -> bool:
    """Whether the changes of some states add up to zero, with `sign` times that of another."""
    total = Counter[Expr]()
    for state in states:
        total.update(terms[state])
    if other is not None:
        total.update({term: sign * weight for term, weight in terms[other].items()})
    return all(abs(weight) < 1e-12 for weight in total.values())


def _linked(terms: Terms, states: Sequence[int]) -> list[list[int]]:
    """In groups whose changes share terms, as those of one age group do."""
    from scipy.cluster.hierarchy import DisjointSet

    groups = DisjointSet(states)
    first: dict[Expr, int] = {}
    for state in states:
        for term in terms[state]:
            groups.merge(state, first.setdefault(term, state))
    return [sorted(group) for group in groups.subsets()]


def _members(terms: Terms, group: Sequence[int], counted: set[int]) -> list[int]:
    """Those among whom individuals move: the most whose changes cancel. The rest are counters."""
    suspects = sorted(group, key=lambda state: (state in counted, -state))[:_MOST_SUSPECTS]
    for count in range(min(len(group) - 1, _MOST_COUNTERS + 1)):
        for counters in itertools.combinations(suspects, count):
            members = [state for state in group if state not in counters]
            if counted.intersection(members) and _cancel(terms, members):
                return members
    for total in suspects if len(group) > 1 else ():  # such as a population beside its parts
        if _cancel(terms, members := [state for state in group if state != total], total, -1):
            return members
    return [state for state in group if state in counted]


def _is_whole(part: Expr, whole: set[Expr]) -> bool:
    if part.is_Add or part.is_Mul or isinstance(part, Maximum | Minimum | Where):
        return all(_is_whole(each, whole) for each in part.args)
    return part in whole or part.is_Integer or isinstance(part, Floor | Comparison)
