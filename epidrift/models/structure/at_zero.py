"""Which nonnegative states may be pushed below zero, and by what.

The exact process keeps a state nonnegative if, at its zero, the noise on it vanishes and its drift
is not negative. Interval arithmetic proves that for all times of a run, and for all values of the
other states up to the largest start. A state is at risk wherever that proof fails.
"""

import functools
import itertools
from collections import defaultdict

import numpy as np
from sympy import Expr

from epidrift.models.expressions.intervals import Interval, enclosure
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import without_literals
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import with_values
from epidrift.models.expressions.walk import subexpressions
from epidrift.models.formulas.equations import Equations

_MOST_TRIED_ALONE = 64
"""A model with more states has many of them set to zero at once."""
_STRIDE = 7
"""States that are set to zero at once are a multiple of this apart."""


def pushed_below_zero(
    equations: Equations, start: Array, values: Array, span: tuple[float, float]
) -> dict[str, list[str]]:
    """For each nonnegative state at risk, by its label, whether "noise" or "drift" may push it."""
    groups = _tried_together(equations)
    box_of = {state: box for box, group in enumerate(groups) for state in group}
    bounds = enclosure({TIME: Interval(*span), **_faces(equations, start, groups)}, values)

    def may_push(entry: Expr, state: int, cause: str) -> bool:
        low, high = (np.broadcast_to(each, len(groups))[box_of[state]] for each in bounds(entry))
        return bool(low < 0 or (cause == "noise" and high > 0))

    plain = without_literals()
    causes: dict[int, set[str]] = defaultdict(set)
    for (field, state), entry in zip(
        equations.entry_places.tolist(), equations.entries, strict=True
    ):
        cause = "noise" if field else "drift"
        if state in box_of and cause not in causes[state] and may_push(entry, state, cause):
            # With numbers for its parameters, like terms cancel, as in κE − ρκE. That is slow.
            is_small = len(start) <= _MOST_TRIED_ALONE
            if not is_small or may_push(with_values(plain(entry), values), state, cause):
                causes[state].add(cause)
    labels = equations.states.labels
    return {labels[i]: sorted(causes[i], reverse=True) for i in sorted(causes) if causes[i]}


def _faces(equations: Equations, start: Array, groups: list[list[int]]) -> dict[Expr, Interval]:
    """Each state's bounds in one box for each group, whose own states are zero there.

    A state that only events change, such as the flag of a lockdown, stays at its start.
    """
    high = np.full((len(start), len(groups)), np.abs(start).max() or 1.0)
    low = -high
    low[list(equations.nonnegative)] = 0
    moving = equations.entry_places[[entry != 0 for entry in equations.entries], 1]
    flags = np.setdiff1d(np.arange(len(start)), moving)
    low[flags] = high[flags] = start[flags, None]
    for box, group in enumerate(groups):
        low[group, box] = high[group, box] = 0
    return dict(zip(equations.x, map(Interval, low, high), strict=True))


@functools.lru_cache(maxsize=32)
def _tried_together(equations: Equations) -> list[list[int]]:
    """The nonnegative states, in groups of which none reads another but through a long sum.

    The groups are the colours of a greedy colouring. A long sum would vanish if all its entries
    had one colour, so neighbours in the order of the states get different ones too.
    """
    if equations.states.size <= _MOST_TRIED_ALONE:
        return [[state] for state in equations.nonnegative]
    places = {x: state for state, x in enumerate(equations.x)}
    linked = defaultdict(set)
    for (_, state), entry in zip(equations.entry_places.tolist(), equations.entries, strict=True):
        for other in (places[part] for part in subexpressions([entry], Dot) if part in places):
            linked[state].add(other)
            linked[other].add(state)
    colours: dict[int, int] = {}
    for state in equations.nonnegative:
        taken = {colours.get(other) for other in linked[state]}
        allowed = itertools.count(state % _STRIDE, _STRIDE)
        colours[state] = next(colour for colour in allowed if colour not in taken)
    return [[i for i in colours if colours[i] == colour] for colour in set(colours.values())]
