"""Which pieces of the drift are new infections. The rule is:

A term is a new infection if it vanishes when nobody is susceptible, or if it is a birth. The
susceptible are an uninfected state, or a remainder such as N − I. If that gives no R0, the
gains that no infected state loses are new too.

A transition says itself who loses it. The rule only proposes: `NextGeneration.valid` checks the
split, and `Roles.conventions` names each term whose role the flow of individuals does not settle.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.threshold.reproduction.pieces import SPREAD, Piece, Pieces, grouped
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import parameters_in
from epidrift.models.structure.graph import Graph
from epidrift.models.structure.totals import keeps_total

_SAME_RATE = 1e-9
"""Rates that differ by less than this share are taken for one rate, rounded in two ways."""
_LEAST_WEIGHT = 1e-300
"""The weight of a flow whose rate is 0 at these values. It counts only where there is no other."""


class Source(IntEnum):
    """What the infected state that a gain is proportional to loses: for κ E in I′, what E does."""

    LOSES_LESS, LOSES_MORE, LOSES_IT = range(3)


class Roles(Pieces):
    """The pieces of a model, with the rule that says which of them are new infections."""

    def splits(self) -> Iterator[set[Piece]]:
        """Sets of new infections, the smallest first. The first that gives an R0 is taken."""
        for least in Source:
            unsupplied = [gain for gain in self.inflows if self._sources[gain] < least]
            if new := {*self._incidence, *self._births, *unsupplied}:
                yield new | {piece for piece in self.infected_pieces if self._is_part(piece, new)}
        yield set()

    def conventions(self, new: set[Piece]) -> list[Piece]:
        """The pieces that another spelling, or another author, could give another role.

        A gain is settled if a state is seen to lose it, or if a transition declares it a birth. A
        loss that grows with the uninfected, falls with the infected or changes its sign may be less
        transmission or more removal. A piece on no cycle of infection has no bearing on R0.
        """
        x, cycles = self.linear.equations.x, self._graph(self.inflows).components()
        cycle_of = {state: number for number, states in enumerate(cycles) for state in states}
        has_sums = any(gain.column == SPREAD for gain in self.inflows)

        def is_open(piece: Piece) -> bool:
            if piece.jump is not None:
                return self._origin(piece) is None and piece not in new
            if self.is_gain(piece):
                is_moved = piece.row != piece.column and self._is_transfer(piece)
                return not (self._donors(piece) or (is_moved and piece not in new))
            squares = (each.form for each in self.gains(self.at(piece.row, None)))
            grows = piece.needs and (piece not in new or piece.needs <= self.susceptible)
            is_either = piece.row == piece.column and (grows or x[piece.row] ** 2 in squares)
            return bool(is_either or self.rates[piece].max() > 0)

        bearing = (p for p in self.infected_pieces if self.rate(p) and is_open(p))
        return [p for p in bearing if has_sums or cycle_of[p.row] == cycle_of.get(p.column or 0)]

    # What vanishes when nobody is susceptible

    @cached_property
    def _incidence(self) -> list[Piece]:
        gains = grouped(self.inflows, lambda p: (p.row, p.jump, _numerator(p.form)))
        from_remainders = {
            self._depleted_by(loss, gains[row, loss.jump, _numerator(loss.form) / y])
            for row, y in zip(self.linear.infected, self.linear.y, strict=True)
            for loss in self.losses(self.at(row, None))
            if self._origin(loss) is None
        }
        return [gain for gain in self.inflows if gain in from_remainders or self._is_contact(gain)]

    def _is_contact(self, gain: Piece) -> bool:
        """Whether a gain needs an uninfected state, which does not merely steer a transfer.

        If a share A of cases is isolated, the γ A I of Q′ has the rate of the −γ I of I′.
        """
        if self._donors(gain) or not gain.needs or self._sources[gain]:
            return bool(self._donors(gain))
        return gain.column in (gain.row, SPREAD) or not any(
            loss.coefficient == -gain.coefficient or loss.parameters & gain.parameters
            for loss in self.losses(self.at(gain.column or 0, gain.column))
        )

    def _origin(self, piece: Piece) -> int | None:
        """The state that a piece's transition leaves. None for a birth, and in a plain drift."""
        jumps = self.linear.equations.transitions
        return None if piece.jump is None else self.linear.origin_of(jumps[piece.jump])

    def _donors(self, piece: Piece) -> list[int]:
        """The uninfected states that a piece takes individuals from."""
        if (origin := self._origin(piece)) is not None:
            return [] if origin in self.infected else [origin]
        return sorted(piece.needs & self.susceptible)

    def _depleted_by(self, loss: Piece, gains: list[Piece]) -> Piece | None:
        """Of some gains, the one from a remainder that a loss reveals, as −β I² does β I.

        A transfer is cut in the same way by full beds, from which it overflows, and by crowding,
        to which the susceptible add too.
        """

        def distance(gain: Piece) -> tuple[bool, int, float]:
            ratio = loss.coefficient / gain.coefficient
            return gain.remainders != loss.remainders, len(ratio.free_symbols), -self.rate(gain)

        gain = min(gains, key=distance, default=None)
        if gain is None or gain.row == gain.column or not self._sources[gain]:
            return gain
        overflows = self.gains(self.alike(loss, self.infected - {loss.row}))
        crowding = [each.coefficient for each in self.at(gain.row, gain.row) if self._donors(each)]
        is_named = gain.parameters and self._is_transfer(gain)
        return None if is_named or overflows or loss.coefficient in crowding else gain

    def _is_part(self, piece: Piece, new: set[Piece]) -> bool:
        """Whether a piece is of one term with a new infection, as −β u S I is in β (1 − u) S I."""
        entry = [each for each in self.at(piece.row, piece.column) if each.jump == piece.jump]
        gains, donors = set(self.gains(entry)), self._donors(piece)
        if piece.jump is not None or piece in gains:
            return piece.jump is not None and bool(gains & new)
        if any(self._reduces(piece, gain) for gain in gains & new):
            return True
        if piece.row != piece.column:  # It removes nobody, since E is not left at a rate k I.
            return bool(donors or (gains and gains <= new and piece.column != SPREAD))
        if not donors or self._reads_a_total(piece, entry):
            return False
        # It is no removal if without it the infected would gain more than the susceptible lose.
        alike = self.alike(piece, self.infected.union(donors))
        flows = [self.rates[p] for p in alike if p.row != p.column or self.is_gain(p)]
        return bool(np.any(sum(flows) > _SAME_RATE * sum(map(abs, flows))))

    def _reads_a_total(self, loss: Piece, entry: list[Piece]) -> bool:
        """Whether a loss needs only the uninfected, as α i (s + r) does, which is α i (1 − i).

        Either the immune cause it too, or there are none and it is no part of β by its parameters.
        """
        if any(
            p.coefficient == loss.coefficient and p.needs and not self._donors(p) for p in entry
        ):
            return True
        has_own_rate = all(_named_apart(gain, loss) for gain in self.gains(entry))
        return has_own_rate and keeps_total(self.linear.equations, self.infected | self.susceptible)

    def _reduces(self, loss: Piece, gain: Piece) -> bool:
        """Whether a loss came out of a gain's remainder, or is that gain times something more."""
        if gain.remainders:
            is_multiple = gain.remainders <= loss.remainders
        elif loss.needs:
            is_multiple = gain.needs <= loss.needs and not self._donors(gain)
        else:
            is_multiple = set() < gain.parameters < loss.parameters and not gain.needs
        return is_multiple and not _named_apart(gain, loss)

    # Transfers

    def _is_transfer(self, gain: Piece) -> bool:
        return self._sources[gain] is Source.LOSES_IT

    @cached_property
    def _sources(self) -> dict[Piece, Source]:
        return {gain: self._source(gain) for gain in self.inflows}

    def _source(self, gain: Piece) -> Source:
        if gain.jump is not None:
            return Source.LOSES_IT if self._origin(gain) in self.infected else Source.LOSES_LESS
        if gain.column == SPREAD:
            return Source.LOSES_IT if gain in self._movements else Source.LOSES_LESS
        losses = self.losses(self.alike(gain, [gain.column]))
        losses = [loss for loss in losses if not _named_apart(gain, loss)]
        lost = -(1 + _SAME_RATE) * sum(self.rates[loss] for loss in losses)
        if not losses or np.any(self.rates[gain] > lost):
            return Source.LOSES_LESS
        arrivals = self.gains(self.alike(gain, self.infected))
        away = [each for each in arrivals if each.row != each.column]
        flows = [[gain], away, arrivals] if gain in away else [[gain, *away]] if away else []
        is_share = any(loss.parameters and loss.parameters <= gain.parameters for loss in losses)
        rest = -self.rate(*losses, *away)
        others_die = gain in away and 0 <= rest <= self._birth_rate
        if is_share or others_die or any(self._is_lost(self.rate(*each), losses) for each in flows):
            return Source.LOSES_IT
        return Source.LOSES_MORE if gain in away and rest >= 0 else Source.LOSES_LESS

    def _is_lost(self, rate: float, losses: list[Piece]) -> bool:
        """Whether a rate is that of one of some losses, or of all together."""
        lost = [self.rate(*losses), *map(self.rate, losses)]
        return any(math.isclose(rate, -each, rel_tol=_SAME_RATE) for each in lost)

    @cached_property
    def _movements(self) -> set[Piece]:
        """The long sums by which an array of states gains from each just what that one loses."""
        states, parameters = self.linear.equations.states, self.linear.equations.parameters

        def arrays(piece: Piece) -> tuple[int, frozenset[int]]:
            places = parameters_in([piece.coefficient, piece.monomial]).values()
            return states.owner(piece.row)[0], frozenset(parameters.owner(i)[0] for i in places)

        def is_movement(pieces: list[Piece]) -> bool:
            total = sympy.Add(*(piece.coefficient * piece.monomial for piece in pieces))
            (taken,) = np.nan_to_num(self.linear.slopes_of([total])(*self.point)).mean(axis=0)
            rounding = _SAME_RATE * max(map(self.rate, self.inflows))
            return all(
                abs(rate) <= rounding or self._is_lost(rate, self.losses(self.at(state, state)))
                for state, rate in zip(self.linear.infected, taken, strict=True)
            )

        sums = (p for p in self.infected_pieces if p.column == SPREAD and not p.needs)
        return set().union(*filter(is_movement, grouped(sums, arrays).values()))

    def _graph(self, gains: Iterable[Piece]) -> Graph:
        edges = ((p.column, p.row) for p in gains if p.column is not None and p.column != SPREAD)
        return Graph.of_edges(self.linear.equations.states.size, edges)

    # Births

    @cached_property
    def _hosts(self) -> set[int]:
        """The infected states that hold individuals, and not what they shed, such as water."""
        transfers = self._graph(filter(self._is_transfer, self.inflows))
        return set(transfers.downstream({gain.row for gain in self._incidence}))

    @cached_property
    def _births(self) -> list[Piece]:
        """The growth of a pathogen outside its hosts, and infected births among them.

        The q μ I of vertical transmission is no faster than births are, and either no state loses
        it or it is missing from the births of the susceptible.
        """

        def is_birth(gain: Piece) -> bool:
            if gain.row not in self._hosts or gain.jump is not None:
                is_born_there = gain.row in self._hosts or gain.row == gain.column
                return is_born_there and not self._is_transfer(gain)
            is_withheld = any(
                math.isclose(self.rate(gain), births - self.rate(piece), rel_tol=_SAME_RATE)
                for piece in self.alike(gain, self.susceptible)
                for births in (0, *(self.coefficients[each] for each in self.at(piece.row, None)))
            )
            is_slow = not gain.needs and 0 < self.rate(gain) <= self._birth_rate
            return is_slow and gain.column != SPREAD and (is_withheld or not self._sources[gain])

        return list(filter(is_birth, self.inflows)) if self._incidence else []

    @cached_property
    def _birth_rate(self) -> float:
        """What the susceptible gain per head without infection, but for flows such as ω R."""
        x, rows = self.linear.equations.x, sorted(self.susceptible)
        gains = (gain for row in rows for gain in self.gains(self.at(row, None)))
        births = [p for p in gains if not p.form.is_Symbol or p.form == x[p.row]]
        return (1 + _SAME_RATE) * self.rate(*births) / (self.infection.reference[rows].sum() or 1)

    # The start without infection

    def start(self) -> Array:
        """The model's start, with the infected returned to the states that they came from."""
        start = self.infection.model.sde.start
        origins = np.zeros((len(start), len(start)))  # (i, j) is for those in i who came from j
        for gain in self._incidence:
            # Each gain bears its share of the reductions, as it would have within a bracket.
            alike = self.alike(gain, [gain.row]) if gain.jump is None else [gain]
            kept = self.rate(*alike) / (self.rate(*self.gains(alike)) or 1)
            origins[gain.row, self._donors(gain)] += max(kept * self.rate(gain), _LEAST_WEIGHT)

        # A later stage has the origins of the stages before it, as I has those of E.
        multiplying = {gain.row for gain in self._births} - self._hosts
        stages = [p for p in self.inflows if self._sources[p] and p.row not in multiplying]
        while True:
            totals = origins.sum(axis=1)
            origins /= np.where(totals, totals, 1)[:, None]
            later = [
                p for p in stages if p.column != SPREAD and totals[p.column] and not totals[p.row]
            ]
            if not later:
                return replaced(start + start @ origins, self.infection.infected, 0)
            for gain in later:
                origins[gain.row] += (self.rate(gain) or _LEAST_WEIGHT) * origins[gain.column]


def _named_apart(first: Piece, second: Piece) -> bool:
    """Whether both have parameters, and none in common. If their rates agree, it is by chance."""
    return bool(first.parameters and second.parameters) and not first.parameters & second.parameters


@functools.lru_cache(maxsize=2**12)
def _numerator(monomial: Expr) -> Expr:
    """A monomial without its denominator, such as the S + I + R that scales a remainder."""
    return sympy.fraction(monomial)[0]
