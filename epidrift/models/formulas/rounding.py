"""The effects of events, rounded for runs on individuals, where a fifth of 101 must be 20 or 21.

Changes are rounded by systematic sampling (Madow 1949): one uniform variate is added to their
running sums, which are then floored. Each change keeps its mean, and neighbours that cancel still
do. So the work is to find the changes that belong together. In the effect

    S → 0.8 S,   V → V + 0.2 S,   doses → doses + 0.2 S,

the changes of S and V cancel, so they are rounded as one group, an "exchange". `doses` is a
"counter": it is not rounded itself, but follows the rounded change of another state.

Exchanges are proved from the terms of the formulas where that is possible. The changes that are
left are tested as the event fires, by formulas that see whether their values cancel.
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
    Floor,
    Indicator,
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
"""What an effect adds to each state."""
Terms = Mapping[int, Mapping[Expr, float]]
"""The same, expanded: for each state, the weight of each term. −0.2 S is {S: −0.2}."""
Signs = Mapping[int, int]
"""A sum of the changes of some states, as the sign of each."""

_MOST_CANDIDATES, _MOST_COUNTERS = 12, 3
"""Up to 3 counters are sought among 12 states of a group, which bounds the search at 299 sets."""
_DECIMAL_ERROR = 1e-12
"""Weights that cancel to within this do cancel, as three thirds in decimals do."""
_SUMMATION_ERROR = 1e-13
"""The rounding error of a sum of changes, as a share of the states that they change."""


@functools.lru_cache(maxsize=64)
def with_integer_events(equations: Equations) -> Equations:
    """The equations with effects that keep individuals whole. They read the variate `ROUNDING`."""
    events = tuple(_rounded(equations, rule) for rule in equations.events)
    return replace(equations, events=events) if events else equations


def _rounded(equations: Equations, rule: EventRule) -> EventRule:
    """One rule with its changes rounded, and with its `exchanges`."""
    x, integer = equations.x, set(equations.integer_states)
    changes = {state: new - x[state] for state, new in rule.changes}
    integer_symbols = {x[state] for state in integer}
    is_integer = all(_is_integer(changes[i], integer_symbols) for i in integer & changes.keys())
    if is_integer and (integer.issuperset(changes) or integer.isdisjoint(changes)):
        return rule

    terms = {state: _terms(change) for state, change in changes.items()}
    groups, counters = _groups_and_counters(terms, integer)
    rule = rule._replace(exchanges=tuple(tuple(each) for each in groups if _cancel(terms, each)))
    if is_integer:
        return rule

    # Each change is split in two: the part that is found to cancel at the firing, and the rest.
    unproved = sorted(changes.keys() - set().union(*rule.exchanges) - counters.keys())
    cancelled, rest = dict.fromkeys(changes, S.Zero), dict(changes)
    for pool in _pools(equations, {state: changes[state] for state in unproved}):
        size = total([_size(each) for state in pool for each in (x[state], changes[state])])
        cancels = _cancelling(equations, {state: rest[state] for state in pool}, size)
        moves = _systematic([Where(cancels[state], rest[state], 0) for state in pool])
        for state, move in zip(pool, moves, strict=True):
            cancelled[state] += move
            rest[state] = Where(cancels[state], 0, rest[state])

    offsets = _offsets(equations, {first: changes[first] for first, *_ in rule.exchanges})
    for group in groups:
        moves = _systematic([rest[state] for state in group], offsets.get(group[0], S.Zero))
        rest |= zip(group, moves, strict=True)

    rounded = {state: cancelled[state] + rest[state] for state in changes}
    for state, counted in counters.items():
        rounded[state] = sympy.Add(*(sign * rounded[each] for each, sign in counted.items()))
    return rule._replace(changes=tuple((i, x[i] + change) for i, change in rounded.items()))


def _is_integer(part: Expr, integer_symbols: set[Expr]) -> bool:
    """Whether the form of an expression shows that it is an integer."""
    if part.is_Add or part.is_Mul or isinstance(part, Maximum | Minimum | Where):
        return all(_is_integer(each, integer_symbols) for each in part.args)
    return part in integer_symbols or part.is_Integer or isinstance(part, Floor | Indicator)


# Systematic sampling


def _systematic(changes: Sequence[Expr], offset: Expr = S.Zero) -> list[Expr]:
    """The changes, rounded by systematic sampling. Their running sum starts from `offset`."""
    uniform = ROUNDING if offset == 0 else ROUNDING + offset - Floor(ROUNDING + offset)
    marks = [Floor(each + uniform) for each in _running_sums(changes)]
    return [above - below for below, above in itertools.pairwise([S.Zero, *marks])]


def _running_sums(terms: Sequence[Expr]) -> list[Expr]:
    """Prefix sums by halves (Sklansky 1960): n log n operations, and no deep nesting."""
    if len(terms) < 2:
        return list(terms)
    half = len(terms) // 2
    first, second = _running_sums(terms[:half]), _running_sums(terms[half:])
    return first + [Plus(first[-1], each) for each in second]


def _offsets(equations: Equations, changes: Changes) -> dict[int, Expr]:
    """For each component, the sum of the changes before it, if all add up to an integer.

    Patches that share out a stock of doses are then one systematic sample, which keeps the stock.
    Components of one array share if their changes read a state in common, or none (−1).
    """
    read = {state: equations.states_in([each]) or {-1} for state, each in changes.items()}
    offsets: dict[int, Expr] = {}
    for group in _connected(read):
        for _, (*states,) in itertools.groupby(group, lambda i: equations.states.owner(i)[0]):
            *sums, stock = _running_sums([changes[state] for state in states])
            fraction = stock - Floor(stock + S.Half)
            is_integer = AtMost(_size(fraction), exact(_DECIMAL_ERROR) * _size(stock))
            offsets |= zip(states[1:], (Where(is_integer, each, 0) for each in sums), strict=True)
    return offsets


def _size(value: Expr) -> Expr:
    return Maximum(value, -value)


# Changes that cancel by their terms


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
    return all(abs(weight) < _DECIMAL_ERROR for weight in weights.values())


def _groups_and_counters(
    terms: Terms, integer: set[int]
) -> tuple[list[list[int]], dict[int, Signs]]:
    """The groups of states to round together, and what each counter counts."""
    groups, counters = [], {}
    for related in _connected(terms):
        members = _exchanging(terms, related, integer)
        if integer.intersection(related):
            groups += _connected({state: terms[state] for state in members})
        for state in sorted(set(related) - set(members)):
            if (counted := _counted_by(state, terms, members)) is not None:
                counters[state] = counted
            elif state in integer:
                groups.append([state])
    return groups, counters


def _exchanging(terms: Terms, related: Sequence[int], integer: set[int]) -> list[int]:
    """The states among which individuals move: the most whose changes cancel."""
    for members in _without_counters(related, integer, fewest=2):
        if _cancel(terms, members):
            return members
    # Or one state is the sum of the others, as a population is beside its compartments.
    for summed in _likely_counters(related, integer) if len(related) > 1 else ():
        members = [state for state in related if state != summed]
        if _cancel(terms, members, summed, -1):
            return members
    return [state for state in related if state in integer]


def _counted_by(counter: int, terms: Terms, members: list[int]) -> Signs | None:
    """What a state counts, if it is the change of one member, all the losses, or the net change."""
    losers = [state for state in members if max(terms[state].values(), default=0) < 0]
    for states, sign in itertools.product([*([i] for i in members), losers, members], (1, -1)):
        if _cancel(terms, states, counter, -sign):
            return dict.fromkeys(states, sign)
    return None


def _likely_counters(group: Sequence[int], integer: Collection[int]) -> list[int]:
    """The likeliest first: those that no transition changes, and the last to be declared."""
    return sorted(group, key=lambda state: (state in integer, -state))[:_MOST_CANDIDATES]


def _without_counters(group: Sequence[int], integer: set[int], fewest: int) -> Iterator[list[int]]:
    """A group with ever more of its likely counters left out. An integer state always remains."""
    for count in range(min(len(group) - fewest, _MOST_COUNTERS) + 1):
        for counters in itertools.combinations(_likely_counters(group, integer), count):
            members = [each for each in group if each not in counters]
            if integer.intersection(members):
                yield members


def _connected(labels: Mapping[int, Iterable[Any]]) -> list[list[int]]:
    """The connected components of some states, where two are joined if they share a label."""
    from scipy.cluster.hierarchy import DisjointSet

    components = DisjointSet(labels)
    first_with: dict[Any, int] = {}
    for state, own in labels.items():
        for label in own:
            components.merge(state, first_with.setdefault(label, state))
    return [sorted(component) for component in components.subsets()]


# Changes that cancel by their values


def _pools(equations: Equations, changes: Changes) -> list[list[int]]:
    """Where to look for changes that cancel: among those that read each other, and then in all.

    In that last pool the states of each component are neighbours, so that an age group keeps its
    own total.
    """
    read = {state: equations.states_in([each]) & changes.keys() for state, each in changes.items()}
    by_component = sorted(changes, key=lambda state: equations.states.owner(state)[::-1])
    groups = _connected(read)
    pools = groups if len(groups) == 1 else [*groups, by_component]
    return [pool for pool in pools if len(pool) > 1]


def _cancelling(equations: Equations, changes: Changes, size: Expr) -> dict[int, Expr]:
    """For each state, a formula that is 1 if it is in the largest set whose changes add up to 0.

    The sets are of whole arrays, by the numbers of their names. `size` is the scale of the sum.
    """
    arrays, integer = defaultdict(list), set(equations.integer_states)
    for state in changes:
        arrays[equations.states.owner(state)[0]].append(state)
    net = {name: total([changes[state] for state in own]) for name, own in arrays.items()}
    integer_names = {name for name, own in arrays.items() if integer.intersection(own)}
    negligible = exact(_SUMMATION_ERROR) * size

    # The sets come largest first, and `none_yet` is 1 until one of them has cancelled.
    inside, none_yet = dict.fromkeys(arrays, S.Zero), S.One
    for names in _without_counters(list(arrays), integer_names, fewest=1):
        cancels = AtMost(_size(sympy.Add(*(net[name] for name in names))), negligible)
        inside |= {name: inside[name] + none_yet * cancels for name in names}
        none_yet *= 1 - cancels
    # A tiny change in a state that counts no one, such as a rate, must not be rounded away.
    return {
        state: inside[name] * (1 if state in integer else Less(negligible, _size(changes[state])))
        for name, own in arrays.items()
        for state in own
    }
