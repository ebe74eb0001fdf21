"""Which nonnegative states may be pushed below zero, and by what.

The exact process keeps a state nonnegative if, at its zero, the noise on it vanishes and its drift
is not negative. Interval arithmetic proves that for all times of a run, and for all values of the
other states. A state is at risk wherever that proof fails.
"""

import functools
import itertools
from collections import defaultdict
from typing import Literal

import numpy as np
from sympy import Expr

from epidrift.models.expressions.intervals import Interval, enclosure
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import with_values
from epidrift.models.expressions.walk import subexpressions
from epidrift.models.formulas.equations import Equations

_MOST_TRIED_ALONE = 64
"""A model with more states has many of them set to zero at once."""
_STRIDE = 7
"""States that are set to zero at once are a multiple of this apart."""


Cause = Literal["noise", "drift", "distant drift"]
"""The last is a drift that may push only once some other state has passed the largest start."""
_NEAR, _ANYWHERE = range(2)
"""The two boxes of each group: with the other states up to the largest start, and at any size."""


def pushed_below_zero(
    equations: Equations, start: Array, values: Array, span: tuple[float, float]
) -> dict[str, list[Cause]]:
    """For each nonnegative state at risk, by its label, what may push it."""
    groups = _tried_together(equations)
    group_of = {state: number for number, group in enumerate(groups) for state in group}
    bounds = enclosure({TIME: Interval(*span), **_faces(equations, start, groups)}, values)

    def cause_in(entry: Expr, state: int, is_noise: bool) -> Cause | None:
        shape = len(groups), _ANYWHERE + 1
        low, high = (np.broadcast_to(each, shape)[group_of[state]] for each in bounds(entry))
        if is_noise:
            return "noise" if low[_ANYWHERE] < 0 or high[_ANYWHERE] > 0 else None
        return "drift" if low[_NEAR] < 0 else "distant drift" if low[_ANYWHERE] < 0 else None

    causes: dict[int, set[Cause]] = defaultdict(set)
    for (field, state), entry in zip(equations.entry_places, equations.entries, strict=True):
        cause = cause_in(entry, state, field > 0) if state in group_of else None
        if cause and len(start) <= _MOST_TRIED_ALONE:
            # With numbers for its parameters, like terms cancel, as in κE − ρκE. That is slow.
            cause = cause_in(with_values(algebraic(entry), values), state, field > 0)
        if cause:
            causes[state].add(cause)
    return {equations.states.labels[i]: sorted(causes[i], reverse=True) for i in sorted(causes)}


def _faces(equations: Equations, start: Array, groups: list[list[int]]) -> dict[Expr, Interval]:
    """Each state's bounds, as (groups, 2). In a group's two boxes, its own states are zero.

    A state that only events change, such as the flag of a lockdown, stays at its start.
    """
    high = np.tile([np.abs(start).max() or 1.0, np.inf], (len(start), len(groups), 1))
    low = -high
    low[list(equations.nonnegative)] = 0
    moving = equations.entry_places[[entry != 0 for entry in equations.entries], 1]
    flags = np.setdiff1d(np.arange(len(start)), moving)
    low[flags] = high[flags] = start[flags, None, None]
    for number, group in enumerate(groups):
        low[group, number] = high[group, number] = 0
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
