"""Which pieces of the drift are new infections, by following the flow of individuals.

A new infection takes someone from an uninfected state, or makes a new individual. The first is the
`incidence`. The second is an infected birth, or the growth of a pathogen outside its hosts.
"""

import functools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.threshold.reproduction.flows import Flows
from epidrift.experiments.threshold.reproduction.incidence import incidence, with_reductions
from epidrift.experiments.threshold.reproduction.pieces import SAME_RATE, SPREAD, Piece
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.graph import Graph

_LEAST_WEIGHT = 1e-300
"""The weight of a flow whose rate is 0 at these values. It counts only where there is no other."""


class Roles(Flows):
    """The flows of a model, with the rules that say which of them are new infections."""

    def splits(self) -> Iterator[set[Piece]]:
        """Sets of new infections, the likeliest first. The first that gives an R0 is taken."""
        if self._incidence:
            yield self._with_births(self._incidence)
        if without_brackets := incidence(self, by_brackets=False):
            yield self._with_births(without_brackets)

        # Without susceptibles a model is linear, and every gain that is no transfer is new. Each
        # test of a transfer is stricter than the last.
        by_name = functools.partial(self.is_exact_transfer, by_name=True)
        for is_transfer in (self.is_transfer, self.is_exact_transfer, by_name):
            if new := [gain for gain in self.inflows if not is_transfer(gain)]:
                yield with_reductions(self, new, by_brackets=True)
                yield with_reductions(self, new, by_brackets=False)
        yield set()

    def conventions(self, new: set[Piece]) -> list[Piece]:
        """The gains whose role is a convention, since the flow of individuals does not settle it.

        Nobody loses them, and they are not the incidence of a host. Shedding is the usual case.
        """
        hosts = self._hosts(new)
        return [
            gain
            for gain in self.inflows
            if self.rate(gain)
            and not (self.donors(gain) or self.is_transfer(gain))
            and not (gain.row in hosts and gain in self._incidence)
        ]

    @cached_property
    def _incidence(self) -> set[Piece]:
        return incidence(self, by_brackets=True)

    @cached_property
    def _transfers(self) -> list[Piece]:
        """The gains by which individuals move from one infected state to another."""
        others = (gain for gain in self.inflows if gain not in self._incidence)
        return [gain for gain in others if gain.column != SPREAD and self.is_transfer(gain)]

    # The start without infection

    def start(self) -> Array:
        """The model's start, with the infected returned to the states that they came from."""
        weights = self._origins()
        totals = weights.sum(axis=1, keepdims=True)
        shares = np.divide(weights, totals, out=np.zeros_like(weights), where=totals > 0)
        start = self.infection.model.sde.start
        return replaced(start + start @ shares, self.infection.infected, 0)

    def _origins(self) -> Array:
        """Weights as (states, states): entry (i, j) is for those in state i who came from j."""
        size = self.linear.equations.states.size
        weights = np.zeros((size, size))
        for gain in self.contacts:
            # Each gain bears its share of the reductions, as it would have within a bracket.
            alike = self.alike_in(gain.row, gain) if gain.jump is None else [gain]
            kept = self.rate(*alike) / (self.rate(*self.gains(alike)) or 1)
            weights[gain.row, self.donors(gain)] += max(kept * self.rate(gain), _LEAST_WEIGHT)

        # A later stage has the origins of the stages before it, as I has those of E.
        while True:
            lacking = weights.sum(axis=1) == 0
            for gain in self._transfers:
                earlier = weights[gain.column]
                if lacking[gain.row] and earlier.any():
                    weight = self.rate(gain) or _LEAST_WEIGHT
                    weights[gain.row] += weight * earlier / earlier.sum()
            if not weights[lacking].any():
                return weights

    # New individuals

    def _hosts(self, new: set[Piece]) -> set[int]:
        """The infected states that hold individuals, and not what they shed, such as water.

        New infections enter them, directly or by transfers. A state that others shed into does not
        become one by its own growth.
        """
        shed_into = {
            gain.row
            for gain in self.inflows
            if gain not in new and gain.row != gain.column and not self.is_transfer(gain)
        }
        entered = {
            piece.row
            for piece in new
            if piece.row != piece.column or piece.row not in shed_into or self.donors(piece)
        }
        moves = ((gain.column, gain.row) for gain in self._transfers if gain.column is not None)
        return set(Graph.of_edges(self.linear.equations.states.size, moves).downstream(entered))

    def _with_births(self, new: set[Piece]) -> set[Piece]:
        """The incidence, with infected births, and the growth of a pathogen outside its hosts."""
        hosts = self._hosts(new)

        def is_birth(gain: Piece) -> bool:
            if gain.row in hosts:
                return gain.jump is not None or self._is_vertical(gain)
            return gain.row == gain.column and not self.is_exact_transfer(gain)

        others = (gain for gain in self.inflows if gain not in new and self.origin(gain) is None)
        return new | set(filter(is_birth, others))

    def _is_vertical(self, gain: Piece) -> bool:
        """Whether a host's gain is vertical transmission: a part of the population's births.

        The q μ I in I′ is, and the f γ I of a treatment that fails is not. A birth enters its
        parent's state or one that infection enters, and is no faster than births are. It must
        also be missing from the births of the susceptible, or else be no share of a loss.
        """
        is_born_there = gain.row == gain.column or gain.row in self.donors_of_state
        if gain.column == SPREAD or not self.donors_of_state or not is_born_there:
            return False
        if not self.rate(gain) <= self._birth_rate * (1 + SAME_RATE):
            return False
        if self._is_withheld_from_susceptibles(gain):
            return True
        outflows = self.outflows(gain)
        is_named_share = any(loss.symbols and loss.symbols <= gain.symbols for loss in outflows)
        return not (is_named_share or self.is_transfer(gain))

    def _is_withheld_from_susceptibles(self, gain: Piece) -> bool:
        """Whether a gain makes up for a like piece of the susceptible, to 0 or to a rate of theirs.

        So q μ I does for the −q μ I of S′, and also for its (1 − q) μ I, beside μ S.
        """
        susceptible = self._susceptible
        rates = [self.means[p].coefficient for row in susceptible for p in self.of_state(row)]
        return any(
            math.isclose(self.rate(gain), rate - self.rate(piece), rel_tol=SAME_RATE)
            for row in susceptible
            for piece in self.alike_in(row, gain)
            for rate in [0.0, *rates]
        )

    @cached_property
    def _susceptible(self) -> list[int]:
        """The donors of all contacts."""
        return sorted(set().union(*self.donors_of_state.values()))

    @cached_property
    def _birth_rate(self) -> float:
        """What the susceptible gain per head without infection, but for flows such as ω R."""
        x = self.linear.equations.x
        births = 0.0
        for row in self._susceptible:
            other_states = {x[i] for i in self.linear.uninfected if i != row}
            own = (piece for piece in self.of_state(row) if piece.monomial not in other_states)
            births += sum(max(self.means[piece].value, 0) for piece in own)
        return births / self.infection.reference[self._susceptible].sum()
