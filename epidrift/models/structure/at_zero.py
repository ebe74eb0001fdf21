"""Which nonnegative states can be pushed below zero, and by what.

The exact process keeps a state nonnegative if, at its zero, the noise on it vanishes and its drift
is not negative. That is tested here at sampled points, so the answer is evidence and no proof.
"""

import functools
import itertools
from collections import defaultdict

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.walk import subexpressions
from epidrift.models.formulas.equations import Equations

_FEWEST_SAMPLES, _MOST_SAMPLES = 8, 256
_MOST_EVALUATIONS = 2**22
"""The number of samples falls, so that no more coefficients than this are evaluated in all."""
_DECADES = 4
"""The sampled states lie within so many powers of ten below the largest start."""
_MOST_TRIED_ALONE = 64
"""A model with more states has many of them set to zero at once."""
_STRIDE = 7
"""States that are set to zero at once are a multiple of this apart."""


def pushed_below_zero(
    equations: Equations, start: Array, values: Array, span: tuple[float, float]
) -> dict[str, list[str]]:
    """For each nonnegative state at risk, by its label, which of "noise" and "drift" push it.

    The other states are spread over the scale of the start. Those that only events change, such
    as the flag of a lockdown, stay at their start.
    """
    evaluate = equations.evaluator(equations.entries)
    fields, states = equations.entry_places.T
    is_drift = fields == 0
    moving = [state for state, entry in zip(states, equations.entries, strict=True) if entry != 0]
    flags = np.setdiff1d(np.arange(start.size), moving)

    groups = _tried_together(equations)
    affordable = _MOST_EVALUATIONS // (len(states) * len(groups) or 1)
    samples = int(np.clip(affordable, _FEWEST_SAMPLES, _MOST_SAMPLES))
    scale = np.abs(start).max() or 1.0
    generator = np.random.default_rng(0)
    causes = defaultdict(list)
    for group in groups:
        x = scale * 10 ** generator.uniform(-_DECADES, 0, (start.size, samples))
        x[flags] = start[flags, None]
        x[group] = 0
        coefficients = evaluate(generator.uniform(*span, samples), x, values)
        pushing = {
            "noise": ~is_drift & (np.abs(coefficients) > 0).any(axis=1),
            "drift": is_drift & (coefficients < 0).any(axis=1),
        }
        for cause, entries in pushing.items():
            for state in set(group).intersection(states[entries].tolist()):
                causes[state].append(cause)
    return {equations.states.labels[state]: causes[state] for state in sorted(causes)}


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
