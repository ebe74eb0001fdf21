"""Events among whole individuals, where a fifth of 101 people must be 20 or 21.

Changes are rounded by systematic sampling (Madow 1949): one uniform variate is added to their
running sum, which is then floored. Each keeps its mean, and neighbours that cancel still do.
Which changes cancel is read from their terms where it can be, and else from their values as the
event fires.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import (
    AtMost,
    Comparison,
    Floor,
    Less,
    Maximum,
    Minimum,
    Where,
    exact,
)
from epidrift.models.expressions.literal import Plus, algebraic
from epidrift.models.expressions.sums import total
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import ROUNDING, EventRule

Changes = Mapping[int, Expr]
Terms = Mapping[int, Mapping[Expr, float]]
_MOST_SUSPECTS, _MOST_COUNTERS = 12, 3
_TYPED = 1e-12
"""Weights that cancel to within this do cancel, as three thirds in decimals do."""
_FLOATING_POINT = 1e-13
"""The rounding error of a sum of changes, as a share of the states that they change."""


@functools.lru_cache(maxsize=64)
def with_whole_events(equations: Equations) -> Equations:
    if not equations.events:
        return equations
    return replace(equations, events=tuple(_rounded(equations, rule) for rule in equations.events))


def _rounded(equations: Equations, rule: EventRule) -> EventRule:
    x, counted = equations.x, set(equations.counted)
    whole = {x[state] for state in counted}
    changes = {state: new - x[state] for state, new in rule.changes}
    is_whole = all(_is_whole(changes[state], whole) for state in counted.intersection(changes))
    if is_whole and (counted.issuperset(changes) or counted.isdisjoint(changes)):
        return rule
    terms = {state: _terms(change) for state, change in changes.items()}
    chains, counters = _chains_and_counters(terms, counted)
    rule = rule._replace(exchanges=tuple(tuple(each) for each in chains if _cancel(terms, each)))
    if is_whole:
        return rule

    unproved = sorted(changes.keys() - set().union(*rule.exchanges) - counters.keys())
    rest, rounded = dict(changes), dict.fromkeys(changes, S.Zero)
    for pool in _pools(equations, {state: changes[state] for state in unproved}):
        size = total([_size(each) for state in pool for each in (x[state], changes[state])])
        cancels = _cancelling(equations, {state: rest[state] for state in pool}, size)
        moves = _systematic([Where(cancels[state], rest[state], 0) for state in pool])
        for state, move in zip(pool, moves, strict=True):
            rounded[state], rest[state] = (
                rounded[state] + move,
                Where(cancels[state], 0, rest[state]),
            )
    offsets = _offsets(equations, {chain[0]: changes[chain[0]] for chain in rule.exchanges})
    for chain in chains:
        moves = _systematic([rest[state] for state in chain], offsets.get(chain[0], S.Zero))
        rest |= zip(chain, moves, strict=True)

    rounded = {state: rounded[state] + rest[state] for state in changes}
    for state, (followed, sign) in counters.items():
        rounded[state] = sign * sympy.Add(*(rounded[each] for each in followed))
    return rule._replace(changes=tuple((i, x[i] + change) for i, change in rounded.items()))


def _systematic(changes: Sequence[Expr], offset: Expr = S.Zero) -> list[Expr]:
    """The changes, rounded by systematic sampling. Their running sum starts from `offset`."""
    uniform = ROUNDING if offset == 0 else ROUNDING + offset - Floor(ROUNDING + offset)
    marks = [Floor(each + uniform) for each in _running_sums(changes)]
    return [above - below for below, above in itertools.pairwise([S.Zero, *marks])]


def _offsets(equations: Equations, changes: Changes) -> dict[int, Expr]:
    """For each component, the sum of the changes before it, if all add up to a whole number.

    Patches that share out a stock of doses are then one systematic sample, which keeps the stock.
    Components share if their changes read a state in common, or none at all.
    """
    no_state = {-1}
    read = {state: equations.states_in([each]) or no_state for state, each in changes.items()}
    offsets: dict[int, Expr] = {}
    for group in _linked(read):
        for _, (*states,) in itertools.groupby(group, lambda i: equations.states.owner(i)[0]):
            *sums, shared = _running_sums([changes[state] for state in states])
            is_whole = AtMost(_size(shared - Floor(shared + S.Half)), exact(_TYPED) * _size(shared))
            offsets |= zip(states[1:], (Where(is_whole, each, 0) for each in sums), strict=True)
    return offsets


def _running_sums(terms: Sequence[Expr]) -> list[Expr]:
    """By halves (Sklansky 1960), so that n of them need n log n operations and no deep nesting."""
    if len(terms) < 2:
        return list(terms)
    first, second = _running_sums(terms[: len(terms) // 2]), _running_sums(terms[len(terms) // 2 :])
    return first + [Plus(first[-1], each) for each in second]


def _chains_and_counters(
    terms: Terms, counted: set[int]
) -> tuple[list[list[int]], dict[int, tuple[list[int], int]]]:
    """The states to round together, and for each counter the states that it follows, with a sign.

    A counter counts one change, all the losses, or the sum.
    """
    chains, counters = [], {}
    for group in _linked(terms):
        members = _members(terms, group, counted)
        if counted.intersection(group):
            chains += _linked({state: terms[state] for state in members})
        losers = [state for state in members if max(terms[state].values(), default=0) < 0]
        for state in sorted(set(group) - set(members)):
            leads = itertools.product([*([each] for each in members), losers, members], (1, -1))
            if lead := next((e for e in leads if _cancel(terms, e[0], state, -e[1])), None):
                counters[state] = lead
            elif state in counted:
                chains.append([state])
    return chains, counters


def _pools(equations: Equations, changes: Changes) -> list[list[int]]:
    """Where to look for changes that cancel: among those that read each other, and then in all.

    There each component's changes are neighbours, so that an age group keeps its own total.
    """
    read = {state: equations.states_in([each]) & changes.keys() for state, each in changes.items()}
    by_component = sorted(changes, key=lambda state: equations.states.owner(state)[::-1])
    groups = _linked(read)
    pools = groups if len(groups) == 1 else [*groups, by_component]
    return [pool for pool in pools if len(pool) > 1]


def _cancelling(equations: Equations, changes: Changes, size: Expr) -> dict[int, Expr]:
    """For each state, a formula: whether it is among the most names whose changes add up to 0."""
    blocks, counted = defaultdict(list), set(equations.counted)
    for state in changes:
        blocks[equations.states.owner(state)[0]].append(state)
    net = {name: total([changes[state] for state in own]) for name, own in blocks.items()}
    negligible = exact(_FLOATING_POINT) * size
    counted_names = {name for name, own in blocks.items() if counted.intersection(own)}
    inside, sought = dict.fromkeys(blocks, S.Zero), S.One
    for names in _without_counters(list(blocks), counted_names, fewest=1):
        cancels = AtMost(_size(sympy.Add(*(net[name] for name in names))), negligible)
        inside |= {name: inside[name] + sought * cancels for name in names}
        sought *= 1 - cancels
    # A tiny change in a state that counts no one, such as a rate, must not be rounded away.
    return {
        state: inside[name] * (1 if state in counted else Less(negligible, _size(changes[state])))
        for name, own in blocks.items()
        for state in own
    }


def _size(value: Expr) -> Expr:
    return Maximum(value, -value)


def _terms(change: Expr) -> dict[Expr, float]:
    found = sympy.expand(algebraic(change)).as_coefficients_dict()
    return {term: float(weight) for term, weight in found.items() if weight}


def _cancel(terms: Terms, states: Iterable[int], other: int | None = None, sign: int = 0) -> bool:
    """Whether the changes of some states add up to zero, with `sign` times that of another."""
    weights = Counter[Expr]()
    for state in states:
        weights.update(terms[state])
    if other is not None:
        weights.update({term: sign * weight for term, weight in terms[other].items()})
    return all(abs(weight) < _TYPED for weight in weights.values())


def _linked(parts: Mapping[int, Iterable[Any]]) -> list[list[int]]:
    """The states in groups that share some of their parts, as those of one age group do."""
    from scipy.cluster.hierarchy import DisjointSet

    groups = DisjointSet(parts)
    first: dict[Any, int] = {}
    for state, own in parts.items():
        for part in own:
            groups.merge(state, first.setdefault(part, state))
    return [sorted(group) for group in groups.subsets()]


def _suspects(group: Sequence[int], counted: Collection[int]) -> list[int]:
    """The likeliest counters: those that no transition changes, and the last to be declared."""
    return sorted(group, key=lambda state: (state in counted, -state))[:_MOST_SUSPECTS]


def _without_counters(group: Sequence[int], counted: set[int], fewest: int) -> Iterator[list[int]]:
    """A group with ever more of its suspects left out. Someone who is counted always remains."""
    for count in range(min(len(group) - fewest, _MOST_COUNTERS) + 1):
        for counters in itertools.combinations(_suspects(group, counted), count):
            if counted.intersection(members := [each for each in group if each not in counters]):
                yield members


def _members(terms: Terms, group: Sequence[int], counted: set[int]) -> list[int]:
    """Those among whom individuals move: the most whose changes cancel. The rest are counters."""
    for members in _without_counters(group, counted, fewest=2):
        if _cancel(terms, members):
            return members
    # Such as a population beside its parts.
    for whole in _suspects(group, counted) if len(group) > 1 else ():
        if _cancel(terms, members := [state for state in group if state != whole], whole, -1):
            return members
    return [state for state in group if state in counted]


def _is_whole(part: Expr, whole: set[Expr]) -> bool:
    if part.is_Add or part.is_Mul or isinstance(part, Maximum | Minimum | Where):
        return all(_is_whole(each, whole) for each in part.args)
    return part in whole or part.is_Integer or isinstance(part, Floor | Comparison)
