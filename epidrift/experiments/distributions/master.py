"""The master equation of a model of transitions, by finite state projection.

The method (Munsky and Khammash 2006) keeps the counts within a box, and sends every jump that would
leave it to a sink. No probability can then be off by more than the sinks have gathered. There is a
sink beyond each face, so the box is widened where it loses, until it loses next to nothing.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array

from epidrift.adapters import registry
from epidrift.engine.jumps.starts import integer_starts
from epidrift.experiments.distributions.chains.chain import Chain, Forcing, rate_matrix
from epidrift.experiments.distributions.laws import Answer, UnfitError
from epidrift.experiments.distributions.quantities import FreeStates
from epidrift.experiments.distributions.questions import (
    AtTime,
    LongRun,
    Passage,
    Question,
    watched_by,
)
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.individuals import counting_notes, refusal_for
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.structure.recurrence import recurrence
from epidrift.models.structure.roots import time_derivative
from epidrift.notes import Note, Wording, note

MOST_STATES = 2**20
"""In the box. With so many, an answer takes about a minute and 2 GB."""
_MOST_COMPARTMENTS = 40  # Each can at least double the states.
_MOVES_PER_STATE, _CANDIDATES_PER_STATE = 16, 8  # These two bound the memory in the same way.

_NEGLIGIBLE_LOSS = 1e-16
"""It leaves four digits to a probability of 1e-12."""
_TOLERABLE_LOSS = 1e-6
"""In a box that can grow no more."""
_TIME_TOLERANCE, _TIME_TOLERANCE_PER_STATE = 1e-8, 1e-10
"""The steps are of high order, so their error is far less. It is looser where they cost more."""

# The first box reaches beyond the ODE's path by that path's range, by so many Poisson standard
# deviations, and by so many individuals. These are rules of thumb, which only affect the cost.
_FIRST_SDS, _FIRST_MARGIN = 8, 8
_ODE_TIMES = 201
_FEW_STATES = 2**15  # A space that is no larger is taken whole.
_LEAST_WIDENING = 1 / 4  # of the width, shared among the axes


@note
def projected(states: int, lost: float) -> Wording:
    return (
        f"The master equation was solved on {states:,} states. The probability that lies beyond "
        f"them is {lost:.1g}."
    )


@note
def jumps_left_out() -> Wording:
    return "A rate is above zero where its compartment has too few. Such jumps are left out."


@note
def escapes(probability: float, extent: str) -> Wording:
    return (
        f"With probability {probability:.6g} the counts pass beyond {extent}, and that does not "
        "change as the range grows. They are taken never to come back."
    )


def solve(question: Question, most_states: int = MOST_STATES) -> Answer[Any]:
    """The answer on a box that has been widened until the probability that it loses is small."""
    space = _Space(question, most_states)
    box, narrower = space.first_box(), None
    nodes = space.nodes_in(box)
    while True:
        chain, is_blocked = space.chain(box, nodes)
        found: Answer[Any] = question.on(chain)
        *through_faces, undefined = found.lost
        if undefined > _NEGLIGIBLE_LOSS:
            raise UnfitError("a rate is negative, or has no value, in states that it reaches")
        lost = unaccounted = float(found.lost.sum())
        doubts = [*found.doubts, *([jumps_left_out()] if is_blocked else [])]
        if lost <= _NEGLIGIBLE_LOSS:
            break
        wider = space.widened(box, np.reshape(through_faces, box.shape))
        try:
            box, nodes, narrower = wider, space.nodes_in(wider), found
        except UnfitError:
            # A passage may never come because the counts grow for ever, as in a branching process.
            if narrower and isinstance(question, Passage) and lost > _TOLERABLE_LOSS:
                unaccounted = abs(narrower.lost.sum() - lost)
                doubts.append(escapes(lost, space.extent(box)))
            if unaccounted > _TOLERABLE_LOSS:
                raise
            found = replace(found, rougher=narrower and narrower.value)
            break
    notes = [projected(chain.size, lost), *space.rounding]
    return replace(found, error=found.error + unaccounted, notes=notes, doubts=doubts)


class _Space:
    """The counts that a model of transitions can have, in its free states.

    A box is (axes, 2): the least and the greatest count of each free state.
    """

    def __init__(self, question: Question, most_states: int) -> None:
        model, equations = question.model, question.model.sde.equations
        if not equations.transitions:
            raise UnfitError("it is not declared by its transitions")
        if equations.events:
            raise UnfitError("it has events")
        if equations.has_noisy_rates:
            raise UnfitError("it has noise on a rate")
        if equations.states.size > _MOST_COMPARTMENTS:
            raise UnfitError(f"it has over {_MOST_COMPARTMENTS} compartments")
        exact = registry.find("jumps:exact", equations)
        if refusal_for(exact, model):
            raise UnfitError("its start is no count of individuals")

        self.question, self.model, self.most_states = question, model, most_states
        self.rounding: list[Note] = list(counting_notes([model], exact))
        self.start = integer_starts(equations, model.sde.start[:, None])[:, 0]
        watched = watched_by(question)
        asked = watched.states if watched else ()
        self.free = FreeStates.of(model, self.start, question.followed, asked)
        axes = self.free.positions

        changes = np.zeros((len(equations.transitions), equations.states.size), int)
        for row, jump in zip(changes, equations.transitions, strict=True):
            for state, change in jump.changes:
                row[state] = change
        moving = np.flatnonzero(changes[:, axes].any(axis=1))
        if not moving.size:
            raise UnfitError("no transition changes the states that are asked for")
        self.changes = changes[moving]
        self.rates = [equations.transitions[jump].rate for jump in moving]
        self.floors = np.where(changes.min(axis=0) < 0, -np.inf, self.start)
        nonnegative = list(equations.nonnegative)
        self.floors[nonnegative] = self.floors[nonnegative].clip(0)

    @cached_property
    def bounds(self) -> Array:
        """The box that no count can leave, by the signs of its changes and by the totals."""
        free, axes = self.free, self.free.positions
        low = self.floors[axes]
        high = np.where(self.changes[:, axes].max(axis=0) > 0, np.inf, self.start[axes])
        for state in free.known:
            weights = free.matrix[state]
            if (weights <= 0).all() and np.isfinite(low).all():
                room = free.offset[state] + weights @ low - self.floors[state]
                taking = weights < 0
                high[taking] = np.minimum(high, low + room // np.where(taking, -weights, 1))[taking]
        return np.column_stack([low, high])

    def first_box(self) -> Array:
        """A box around the start, and around the path of the ODE."""
        question, model, axes = self.question, self.model, self.free.positions
        path = self.start[None, axes]
        # A single count is cheap to widen, and its ODE may grow where the question does not look.
        if isinstance(question, AtTime) or len(axes) > 1:
            end = question.t if isinstance(question, AtTime) else model.t_end
            t = np.linspace(model.t_start, end, _ODE_TIMES)
            x = ode_solution(model, t, rough=True, warn=False) if end > t[0] else self.start[None]
            if isinstance(question, Passage):
                reached = question.level.reached(question.quantity.at(t, x.T))
                x = x[: reached.argmax() + 1] if reached.any() else x
            path = np.vstack([path, x[:, axes]])
        spread = _FIRST_SDS * np.sqrt(np.abs(path).max(axis=0))
        margin = np.ptp(path, axis=0) + spread + _FIRST_MARGIN
        box = np.column_stack([path.min(axis=0) - margin, path.max(axis=0) + margin])
        # However rarely the edge of the space is reached, it may be where the chain ends.
        is_limit = isinstance(question, LongRun) and not question.surviving
        if is_limit or np.prod(np.diff(self.bounds) + 1) <= _FEW_STATES:
            box = np.where(np.isfinite(self.bounds), self.bounds, box)
        return self._within_bounds(box)

    def widened(self, box: Array, lost: Array) -> Array:
        """The box with each face that loses moved out. `lost` has the shape of a box.

        A tail falls about exponentially, so a face moves by the digits that it still has to gain.
        """
        share = _NEGLIGIBLE_LOSS / lost.size
        to_gain = 1 - np.log(lost.clip(share, 1)) / math.log(share)
        moves = np.where(lost > share, to_gain + _LEAST_WIDENING, 0) * (np.diff(box) + 1)
        return self._within_bounds(box + moves * [-1, 1] / len(box))

    def _within_bounds(self, box: Array) -> Array:
        whole = np.column_stack([np.floor(box[:, 0]), np.ceil(box[:, 1])])
        return np.asarray(whole.clip(self.bounds[:, :1], self.bounds[:, 1:]))

    def extent(self, box: Array) -> str:
        names = (self.model.states[state] for state in self.free.positions)
        return ", ".join(
            f"{name} from {low:,.0f} to {high:,.0f}"
            for name, (low, high) in zip(names, box, strict=True)
        )

    def nodes_in(self, box: Array) -> Array:
        """The counts in a box that leave no state below its floor, as (axes, nodes), in order."""
        free, known = self.free, self.free.known
        too_many = UnfitError(
            f"it has too many states, with {self.extent(box)}, and the limit is "
            f"{self.most_states:,}"
        )
        # The most that each axis can add to each state.
        gains = np.maximum(*(free.matrix[known] * ends for ends in box.T))
        nodes = np.zeros((0, 1), int)
        for axis, (low, high) in enumerate(box):
            if nodes.shape[1] * (high - low + 1) > _CANDIDATES_PER_STATE * self.most_states:
                raise too_many
            counts = np.arange(low, high + 1, dtype=int)
            nodes = np.vstack([nodes.repeat(len(counts), axis=1), np.tile(counts, nodes.shape[1])])
            room = (free.offset - self.floors)[known] + gains[:, axis + 1 :].sum(axis=1)
            for weights, most in zip(free.matrix[known, : axis + 1], room, strict=True):
                if (weights < 0).any():
                    nodes = nodes[:, weights @ nodes + most > -1 / 2]
        moves = max(len(self.changes) / _MOVES_PER_STATE, 1)
        if nodes.shape[1] * moves > self.most_states or np.prod(np.diff(box) + 1) > sys.maxsize:
            raise too_many
        return nodes

    def chain(self, box: Array, nodes: Array) -> tuple[Chain, bool]:
        """The chain on those nodes that the start leads to, and whether any jump is left out."""
        t_start, forcing, sinks = self.model.t_start, self._forcing, box.size + 1

        def is_start(nodes: Array) -> Array:
            return np.asarray((self.start[self.free.positions] == nodes.T).all(axis=1))

        x, targets, possible = self._moves(box, nodes)
        # A rate that depends on time may open any way at some time.
        is_open = possible if forcing else possible & (self._evaluate(t_start, x) > 0)
        ways = rate_matrix(targets, is_open, sinks)
        reachable = csgraph.breadth_first_order(ways, is_start(nodes).argmax(), True, False)
        nodes = nodes[:, np.sort(reachable[reachable < nodes.shape[1]])]
        x, targets, possible = self._moves(box, nodes)

        def rates(t: float) -> csr_array:
            given = np.where(possible, self._evaluate(t, x), 0.0)
            faulty = ~((given >= 0) & (given < np.inf))
            sizes = np.abs(np.nan_to_num(given, nan=1, posinf=1, neginf=1))
            return rate_matrix(np.where(faulty, len(start) - 1, targets), sizes, sinks)

        start = np.pad(is_start(nodes).astype(float), (0, sinks))
        is_blocked = bool((self._evaluate(t_start, x)[~possible] > 0).any())
        at_any_time = rates if forcing else _constant(rates(t_start))
        tolerance = _TIME_TOLERANCE + _TIME_TOLERANCE_PER_STATE * len(start)
        return Chain(nodes, x, start, t_start, at_any_time, tolerance, forcing), is_blocked

    def _moves(self, box: Array, nodes: Array) -> tuple[Array, Array, Array]:
        """The states at some nodes; and, as (jumps, nodes), where each jump leads and if it can.

        The sinks follow the nodes: two for each axis, and then one for rates that have no value.
        """
        x, size = self.free.states(nodes), nodes.shape[1]
        counted = self.model.sde.equations.integer_states
        x[counted] = np.rint(x[counted])
        low, high = box.astype(int).T
        strides = np.append(np.cumprod((high - low + 1)[:0:-1])[::-1], 1)
        codes = strides @ (nodes - low[:, None])

        steps = self.changes[:, self.free.positions]
        targets = codes.searchsorted(codes + (steps @ strides)[:, None]).clip(max=size - 1)
        for axis, counts in enumerate(nodes):
            targets[counts + steps[:, [axis]] < low[axis]] = size + 2 * axis
            targets[counts + steps[:, [axis]] > high[axis]] = size + 2 * axis + 1
        possible = np.ones(targets.shape, bool)
        for state in self.free.known:
            possible &= x[state] + self.changes[:, [state]] >= self.floors[state]
        return x, targets, possible

    def _evaluate(self, t: float, x: Array) -> Array:
        return self._evaluator(t, x, self.model.sde.values)

    @cached_property
    def _evaluator(self) -> Callable[..., Array]:
        return self.model.sde.equations.evaluator(self.rates)

    @cached_property
    def _forcing(self) -> Forcing | None:
        sde = self.model.sde
        if not any(rate.has(TIME) for rate in self.rates):
            return None
        late = recurrence(sde.equations, sde.values)
        until = max(late.since, sde.t_start) if late and not late.period else math.inf
        return Forcing(sde.timing, all(time_derivative(rate) == 0 for rate in self.rates), until)


def _constant(rates: csr_array) -> Callable[[float], csr_array]:
    return lambda _: rates
