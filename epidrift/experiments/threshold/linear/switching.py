"""An environment that switches at random: transitions among a few states that no case enters."""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from epidrift.errors import listing
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.structure.jacobians import Evaluator

_MOST_SETTINGS = 64  # Beyond this many, the states are a population, and follow their drift.


@dataclass(frozen=True, eq=False)
class Environment:
    """A Markov chain on `settings` of some states, which starts in the first.

    A `doubt` says why the chain, with its matrix of `rates`, does not describe them.
    """

    states: list[int]
    settings: Array
    rates: Array
    doubt: str = ""

    @cached_property
    def shares(self) -> Array:
        """Of the time that is spent in each setting."""
        shares = np.abs(scipy.linalg.null_space(self.rates.T)[:, 0])
        return shares / shares.sum()

    @property
    def speed(self) -> float:
        return float(np.abs(self.rates).max())

    @property
    def memory(self) -> float:
        return float(-1 / np.sort(np.linalg.eigvals(self.rates).real)[-2])

    def placed(self, x: Array) -> Array:
        """States of (…, states) in each setting, along a new first axis."""
        each = np.repeat(x[None], len(self.settings), axis=0)
        np.moveaxis(each, 0, -2)[..., self.states] = self.settings
        return each

    def drawn(self, generator: np.random.Generator, chances: Array) -> Array:
        """A setting for each row of chances."""
        marks = generator.random((len(chances), 1))
        return (chances.cumsum(axis=1)[:, :-1] < marks).sum(axis=1)


def environment_of(linear: Linearisation, start: Array, values: Array) -> Environment | None:
    equations = linear.equations
    groups = [each for each in _groups(linear) if _chain(linear, each, start, values)]
    if not (states := sorted(state for group in groups for state in group)):
        return None
    names = listing(equations.states.labels[i] for i in states)
    if not (chain := _chain(linear, states, start, values)):
        doubt = f"{names} switch at random among more than {_MOST_SETTINGS} settings."
        return Environment(states, start[None, states], np.zeros((1, 1)), doubt)
    if len(chain[0]) == 1:
        return None
    others = {TIME, *(x for i, x in enumerate(equations.x) if i not in states)}
    switches = [jump for jump in equations.transitions if dict(jump.changes).keys() & states]
    if any(linear.without_infection(jump.rate).has(*others) for jump in switches):
        doubt = f"The random switches of {names} depend on time or on other states."
    elif scipy.linalg.null_space(chain[1].T).shape[1] > 1:
        doubt = f"Chance decides where {names} end, so there is no one long run."
    else:
        doubt = ""
    return Environment(states, *chain, doubt)


@functools.lru_cache(maxsize=32)
def _groups(linear: Linearisation) -> list[list[int]]:
    """States that transitions join, where they bear on the infection and none is infected."""
    size, transitions = linear.equations.states.size, linear.equations.transitions
    if not transitions:
        return []
    joined = np.eye(size)
    for jump in transitions:
        joined[np.ix_(jump.origins, jump.targets)] = 1
    count, labels = connected_components(joined, directed=False)
    groups = [set(np.flatnonzero(labels == label).tolist()) for label in range(count)]
    background, infected = set(linear.background), set(linear.infected)
    return [
        sorted(each & background) for each in groups if each & background and not each & infected
    ]


def _chain(
    linear: Linearisation, states: list[int], start: Array, values: Array
) -> tuple[Array, Array] | None:
    """The settings that can be reached and the rates among them, if they are few."""
    if (start[states] % 1).any():
        return None
    changes = jump_changes(linear, np.array(states))
    places, x = {tuple(start[states]): 0}, start.copy()
    rates = np.zeros((_MOST_SETTINGS + len(changes),) * 2)
    for place in range(_MOST_SETTINGS):
        x[states] = list(places)[place]
        for change, rate in zip(changes, _rates(linear)(0.0, x, values), strict=True):
            if change.any() and rate > 0:
                rates[place, places.setdefault(tuple(x[states] + change), len(places))] += rate
        if len(places) > _MOST_SETTINGS:
            return None
        if len(places) == place + 1:
            break
    rates = rates[: len(places), : len(places)]
    return np.array(list(places)), rates - np.diag(rates.sum(axis=1))


def jump_changes(linear: Linearisation, states: Array) -> Array:
    """What each transition adds to some states."""
    jumps = linear.equations.transitions
    changes = np.zeros((len(jumps), linear.equations.states.size), dtype=int)
    for row, jump in zip(changes, jumps, strict=True):
        row[[state for state, _ in jump.changes]] = [change for _, change in jump.changes]
    return changes[:, states]


@functools.lru_cache(maxsize=32)
def _rates(linear: Linearisation) -> Evaluator:
    jumps = linear.equations.transitions
    return linear.evaluator([linear.without_infection(jump.rate) for jump in jumps])
