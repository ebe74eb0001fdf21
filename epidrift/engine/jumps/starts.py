"""Starts as whole individuals. A population that is whole in all keeps its size."""

import functools
from collections import defaultdict
from typing import Any

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

_DIGITS = 6
"""Remainders are compared to so many decimals, which is what a float keeps of a billion people."""


def whole_starts(equations: Equations, starts: Array) -> Array:
    """From (states, paths), by the method of largest remainders.

    Each count goes to the nearest whole number. Where a population then has too few or too many,
    those that were rounded furthest make up the difference, and among equals the largest.
    `equations` come from `with_whole_events`, which finds the states that events exchange.
    """
    x, counted, guarded = starts.copy(), equations.counted, list(equations.nonnegative)
    x[guarded] = np.maximum(x[guarded], 0)  # A diffusion may hand on an overshoot.
    for members in _populations(equations) if (x[counted] % 1 > 0).any() else ():
        nearest = np.rint(x[members])
        remainders = x[members] - nearest
        missing = remainders.sum(axis=0).round(_DIGITS)
        order = np.lexsort([-x[members], -(np.sign(missing) * remainders).round(_DIGITS)], axis=0)
        mended = nearest + np.sign(missing) * (order.argsort(axis=0) < np.abs(missing))
        x[members] = np.where(missing == np.rint(missing), mended, x[members])
    x[counted] = np.rint(x[counted])
    return x


@functools.lru_cache(maxsize=32)
def _populations(equations: Equations) -> list[list[int]]:
    """The states between which individuals move: in each patch alone, and then in all.

    A state that only rises beside the one that an individual enters is a counter, and in none.
    Last come the same again, with the states that only events fill or empty.
    """
    from scipy.cluster.hierarchy import DisjointSet

    jumps, groups = equations.transitions, DisjointSet(equations.counted)
    occupied = equations.states_in(jump.rate for jump in jumps)
    occupied.update(state for jump in jumps for state in jump.origins)
    for jump in (jump for jump in jumps if jump.origins):
        for state in [*jump.origins, *(occupied.intersection(jump.targets) or jump.targets)]:
            groups.merge(jump.origins[0], state)
    found = _by_patch_and_in_all(equations, groups)
    for first, *others in (each for rule in equations.events for each in rule.exchanges):
        for state in (first, *others):
            groups.add(state)
            groups.merge(first, state)
    return found + _by_patch_and_in_all(equations, groups)


def _by_patch_and_in_all(equations: Equations, groups: Any) -> list[list[int]]:
    patches = defaultdict(list)
    for state in sorted(groups):
        patches[groups[state], equations.states.owner(state)[1]].append(state)
    return [*patches.values(), *map(sorted, groups.subsets())]
