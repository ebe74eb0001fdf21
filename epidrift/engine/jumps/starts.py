"""Starting states rounded to individuals, so that a population of integer size keeps that size."""

import functools
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

if TYPE_CHECKING:
    from scipy.cluster.hierarchy import DisjointSet

_DIGITS = 6
"""Remainders are compared to so many decimals, which is what a float keeps of a billion people."""


def integer_starts(equations: Equations, starts: Array) -> Array:
    """Starts of (states, paths), with every count of individuals rounded to an integer.

    `equations` come from `with_integer_events`, which finds the states that events exchange.
    """
    x = starts.copy()
    counted, nonnegative = equations.integer_states, list(equations.nonnegative)
    x[nonnegative] = np.maximum(x[nonnegative], 0)  # A diffusion may hand on an overshoot.
    if (x[counted] % 1 > 0).any():
        for members in _populations(equations):
            x[members] = _by_largest_remainders(x[members])
    x[counted] = np.rint(x[counted])
    return x


def _by_largest_remainders(counts: Array) -> Array:
    """Rounds the counts (states, paths) of one population, wherever they sum to an integer.

    Each goes to the nearest integer. If there are then too few or too many, those that were rounded
    furthest make up the difference, and among equals the largest.
    """
    nearest = np.rint(counts)
    remainders = counts - nearest
    missing = remainders.sum(axis=0).round(_DIGITS)
    direction = np.sign(missing)
    order = np.lexsort([-counts, -(direction * remainders).round(_DIGITS)], axis=0)
    rounded = nearest + direction * (order.argsort(axis=0) < np.abs(missing))
    return np.where(missing == np.rint(missing), rounded, counts)


@functools.lru_cache(maxsize=32)
def _populations(equations: Equations) -> list[list[int]]:
    """The sets of states between which individuals move, in the order in which to round them.

    First come those that transitions join, and then those that events join as well. A state that
    only rises beside the one that an individual enters is a counter, and joins nothing.
    """
    from scipy.cluster.hierarchy import DisjointSet

    jumps = equations.transitions
    groups = DisjointSet(equations.integer_states)
    occupied = equations.states_in(jump.rate for jump in jumps)
    occupied.update(state for jump in jumps for state in jump.origins)
    for jump in (jump for jump in jumps if jump.origins):
        entered = occupied.intersection(jump.targets) or jump.targets
        for state in [*jump.origins, *entered]:
            groups.merge(jump.origins[0], state)
    by_transitions = _by_patch_and_in_all(equations, groups)
    for exchange in (each for rule in equations.events for each in rule.exchanges):
        for state in exchange:
            groups.add(state)
            groups.merge(exchange[0], state)
    return by_transitions + _by_patch_and_in_all(equations, groups)


def _by_patch_and_in_all(equations: Equations, groups: "DisjointSet") -> list[list[int]]:
    """Each group's states in each patch alone, and then each whole group."""
    patches = defaultdict(list)
    for state in sorted(groups):
        _, patch = equations.states.owner(state)
        patches[groups[state], patch].append(state)
    return [*patches.values(), *map(sorted, groups.subsets())]
