"""Where a model of transitions has so few individuals that its diffusion is poor."""

from typing import NamedTuple

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

HANDFUL = 10


class Handful(NamedTuple):
    """The states that spend time under `HANDFUL`, and those of them for which it decides much."""

    states: tuple[str, ...] = ()
    decisive: tuple[str, ...] = ()


def driving_states(equations: Equations) -> list[int]:
    """Those that jump and also set a rate."""
    read = equations.states_in(jump.rate for jump in equations.transitions)
    return [state for state in equations.counted if state in read]


def find_handful(equations: Equations, values: Array) -> Handful:
    """From paths, as (times, states, paths). Only the `driving_states` can harm.

    It decides much where the state never grows beyond a handful, or where some paths have none
    while others have many: the diffusion then has the chance of dying out wrong.
    """
    states, decisive = [], []
    for state in driving_states(equations):
        label, x = equations.states.labels[state], values[:, state]
        few = (x > 0) & (x < HANDFUL)
        if not (few[0].any() or few.mean() > 0.01):
            continue
        states.append(label)
        many = np.quantile(x, 0.9, axis=1)
        parted = ((x < 0.5).mean(axis=1) >= 0.05) & (many > min(10 * HANDFUL, many.max() / 2))
        if len(x) > 1 and (parted.any() or many.max() < HANDFUL):
            decisive.append(label)
    return Handful(tuple(states), tuple(decisive))
