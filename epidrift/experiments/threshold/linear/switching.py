"""An environment that switches at random: transitions among a few states that no case enters.

A state that is 0 in a good season and 1 in a bad one is no population, and its drift would give a
mean season that never occurs. Such states are followed as a Markov chain instead.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from epidrift.errors import listing
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.structure.graph import Graph
from epidrift.models.structure.jacobians import Evaluator
from epidrift.notes import Note, Wording, note

_MOST_SETTINGS = 64
"""States that can take more values than this are a population, and follow their drift."""


@note
def too_many_settings(states: list[str], most: int) -> Wording:
    return f"{listing(states)} switch at random among more than {most} settings."


@note
def switching_rates_vary(states: list[str]) -> Wording:
    return f"The random switches of {listing(states)} depend on time or on other states."


@note
def several_long_runs(states: list[str]) -> Wording:
    return f"Chance decides where {listing(states)} end, so there is no one long run."


@dataclass(frozen=True, eq=False)
class Environment:
    """A Markov chain in continuous time, on the values of some states.

    Attributes:
        states: The positions of those states.
        settings: The values that they can take, as (settings, states). The first is the start.
        rates: The generator, as (settings, settings). Entry (i, j) is the rate from i to j.
        doubt: Why this chain does not describe those states, if it does not.
    """

    states: list[int]
    settings: Array
    rates: Array
    doubt: Note | None = None

    @cached_property
    def stationary(self) -> Array:
        """The stationary distribution: the share of the time that is spent in each setting."""
        weights = np.abs(scipy.linalg.null_space(self.rates.T)[:, 0])
        return weights / weights.sum()

    @property
    def memory(self) -> float:
        """The relaxation time, in which the chain forgets its start: one over its spectral gap."""
        return float(-1 / np.sort(np.linalg.eigvals(self.rates).real)[-2])

    def placed(self, x: Array) -> Array:
        """Copies of x, which is (…, all states), in each setting: (settings, …, all states)."""
        return np.array([replaced(x, self.states, setting) for setting in self.settings])


def environment_of(linear: Linearisation, start: Array, values: Array) -> Environment | None:
    """The chain of all the background states that switch among a few settings, if any do."""
    equations = linear.equations
    groups = [group for group in _candidates(linear) if _chain(linear, group, start, values)]
    states = sorted(itertools.chain(*groups))
    if not states:
        return None
    names = [equations.states.labels[i] for i in states]
    chain = _chain(linear, states, start, values)
    if not chain:  # Each group has few settings, but together they have too many.
        doubt = too_many_settings(names, _MOST_SETTINGS)
        return Environment(states, start[None, states], np.zeros((1, 1)), doubt)
    if len(chain.settings) == 1:
        return None

    others = {TIME, *(x for i, x in enumerate(equations.x) if i not in states)}
    switches = [jump for jump in equations.transitions if dict(jump.changes).keys() & states]
    if any(linear.without_infection(jump.rate).has(*others) for jump in switches):
        return replace(chain, doubt=switching_rates_vary(names))
    if scipy.linalg.null_space(chain.rates.T).shape[1] > 1:
        return replace(chain, doubt=several_long_runs(names))
    return chain


@functools.lru_cache(maxsize=32)
def _candidates(linear: Linearisation) -> list[list[int]]:
    """The background states, in groups that transitions join to each other and to no case."""
    equations = linear.equations
    if not equations.transitions:
        return []
    moves = (itertools.product(jump.origins, jump.targets) for jump in equations.transitions)
    islands = Graph.of_edges(equations.states.size, itertools.chain(*moves)).islands()
    background, infected = set(linear.background), set(linear.infected)
    groups = (background.intersection(each) for each in islands if infected.isdisjoint(each))
    return [sorted(group) for group in groups if group]


def _chain(
    linear: Linearisation, states: list[int], start: Array, values: Array
) -> Environment | None:
    """The chain of some states, by a breadth-first search from their start.

    None if they do not start at integers, or if they reach too many settings.
    """
    if (start[states] % 1).any():
        return None
    changes = jump_changes(linear, states)
    settings = [tuple(start[states])]
    rates = np.zeros((_MOST_SETTINGS, _MOST_SETTINGS))
    for origin, setting in enumerate(settings):  # The list grows as settings are found.
        x = replaced(start, states, setting)
        for change, rate in zip(changes, _rates(linear)(0.0, x, values), strict=True):
            if change.any() and rate > 0:
                target = tuple(x[states] + change)
                if target not in settings:
                    settings.append(target)
                if len(settings) > _MOST_SETTINGS:
                    return None
                rates[origin, settings.index(target)] += rate
    rates = rates[: len(settings), : len(settings)]
    return Environment(states, np.array(settings), rates - np.diag(rates.sum(axis=1)))


def jump_changes(linear: Linearisation, states: Sequence[int]) -> Array:
    """What each transition adds to some states, as (transitions, states)."""
    changes = [dict(jump.changes) for jump in linear.equations.transitions]
    return np.array([[change.get(i, 0) for i in states] for change in changes], dtype=int)


@functools.lru_cache(maxsize=32)
def _rates(linear: Linearisation) -> Evaluator:
    """The rates of all transitions, without infection."""
    jumps = linear.equations.transitions
    return linear.evaluator([linear.without_infection(jump.rate) for jump in jumps])
