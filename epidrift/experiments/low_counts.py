"""Where a model of transitions has so few individuals that its diffusion approximation is poor."""

from typing import NamedTuple

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

LOW_COUNT = 10
"""The usual rule of thumb: below this mean, a Poisson count is visibly not normal."""
# The others are rules of thumb too.
_HIGH_COUNT = 10 * LOW_COUNT
_NOTABLE_SHARE = 0.01  # of all times and paths, at a low count
_EXTINCT_SHARE = 0.05  # of the paths at one time
_UPPER_QUANTILE = 0.9  # It stands for the paths on which the state has taken off.
_ROUNDS_TO_NONE = 0.5


class LowCounts(NamedTuple):
    """The `states` that spend time under `LOW_COUNT`.

    That is `decisive` for a state that never grows beyond it, or of which some paths have none
    while others have many: the diffusion then has the chance of dying out wrong.
    """

    states: tuple[str, ...] = ()
    decisive: tuple[str, ...] = ()


def driving_states(equations: Equations) -> list[int]:
    """The states that jump and also set a rate. Low counts do harm in no others."""
    read = equations.states_in(jump.rate for jump in equations.transitions)
    return [state for state in equations.integer_states if state in read]


def find_low_counts(equations: Equations, values: Array) -> LowCounts:
    """The low counts in some paths, whose `values` are (times, states, paths)."""
    states, decisive = [], []
    for state in driving_states(equations):
        label, counts = equations.states.labels[state], values[:, state]
        low = (counts > 0) & (counts < LOW_COUNT)
        if low[0].any() or low.mean() > _NOTABLE_SHARE:
            states.append(label)
            if len(counts) > 1 and _is_decisive(counts):
                decisive.append(label)
    return LowCounts(tuple(states), tuple(decisive))


def _is_decisive(counts: Array) -> bool:
    """Whether (times, paths) stay low, or part into those that die out and those that take off."""
    upper = np.quantile(counts, _UPPER_QUANTILE, axis=1)
    some_extinct = (counts < _ROUNDS_TO_NONE).mean(axis=1) >= _EXTINCT_SHARE
    some_high = upper > min(_HIGH_COUNT, upper.max() / 2)
    return bool(upper.max() < LOW_COUNT or (some_extinct & some_high).any())
