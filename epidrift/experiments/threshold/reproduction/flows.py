"""Where each gain of an infected state comes from.

Transitions say so. In a drift, it is read from the pieces: what one state gains, another loses.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.reproduction.pieces import SPREAD, Piece, halves_of, pieces_of
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import parameters_in
from epidrift.models.expressions.walk import parts_of, substitution
from epidrift.models.structure.jacobians import Evaluator


class Flows:
    """The pieces of a model, with their mean rates near its start, which give them their signs.

    Attributes:
        size, rate, value: Each piece's coefficient, its slope, and its value without infection.
        at, like: The pieces by row and column, and by monomial and column.
        terms, inflows: The pieces of the infected states that have a slope, and the gains of those.
    """

    def __init__(self, infection: Infection) -> None:
        self.infection, self.linear = infection, infection.linear
        sde = infection.model.sde
        written = tuple(sde.written.get(entry, entry) for entry in sde.equations.drift)
        t = infection.forcing.times
        self._point = infection.at_reference(t[:: len(t) // 4099 + 1])
        self.size: dict[Piece, float] = {}
        self.rate: dict[Piece, float] = {}
        self.value: dict[Piece, float] = {}
        pieces = self._with_departures_apart(self._measured(*pieces_of(self.linear, written)))
        self.at: dict[tuple[int, int | None], list[Piece]] = defaultdict(list)
        self.like: dict[tuple[Expr, int | None], list[Piece]] = defaultdict(list)
        for piece in pieces:
            self.at[piece.row, piece.column].append(piece)
            self.like[piece.monomial, piece.column].append(piece)
        self.terms = [p for p in pieces if p.row in infection.infected and p.column is not None]
        self.inflows = [piece for piece in self.terms if self.gains(piece)]

    def _measured(self, pieces: list[Piece], evaluate: Evaluator) -> list[Piece]:
        means = np.nan_to_num(evaluate(*self._point)).mean(axis=0)
        for known, row in zip((self.size, self.rate, self.value), means, strict=True):
            known.update(zip(pieces, row, strict=True))
        return pieces

    def _with_departures_apart(self, pieces: list[Piece]) -> list[Piece]:
        """A matrix of movement has the losses on its diagonal, and the gains beside it."""
        alike = defaultdict(list)
        for piece in pieces:
            if self._may_move(piece) and piece.jump is None:
                alike[piece.row, piece.monomial].append(piece)
        if not (sums := tuple(map(tuple, alike.values()))):
            return pieces
        halves = self._measured(*halves_of(self.linear, sums))
        apart: dict[Piece, list[Piece]] = {}
        for group, own, rest in zip(sums, halves[::2], halves[1::2], strict=True):
            if self.rate[own] < 0 and self.rate[rest] >= 1e-12 * self.rate[own]:
                apart |= {piece: [] for piece in group} | {group[0]: [own, rest]}
        return [part for piece in pieces for part in apart.get(piece, [piece])]

    def _may_move(self, piece: Piece) -> bool:
        """Whether it is a long sum in an infected state's drift that needs no uninfected one."""
        spread = piece.column == SPREAD and piece.row in self.infection.infected
        return spread and not self.meets(piece.monomial)

    def gains(self, piece: Piece) -> bool:
        rate = self.rate[piece] if piece.column is not None else self.size[piece]
        return rate > 0 if rate else not piece.coefficient.could_extract_minus_sign()

    def beside(self, piece: Piece, row: int | None) -> list[Piece]:
        """The pieces of some state that differ from this one only in their coefficient."""
        return [each for each in self.like[piece.monomial, piece.column] if each.row == row]

    def total(self, pieces: Iterable[Piece]) -> float:
        return sum(self.rate[piece] for piece in pieces)

    def origin(self, piece: Piece) -> int | None:
        return (
            None
            if piece.jump is None
            else self.linear.origin_of(self.linear.equations.transitions[piece.jump])
        )

    def donors(self, piece: Piece) -> list[int]:
        """The uninfected states that lose what this piece gains."""
        if piece.jump is not None:
            origin = self.origin(piece)
            return [] if origin is None or origin in self.infection.infected else [origin]
        rows = {each.row for each in self.like[piece.monomial, piece.column]}
        needed, donors = _needed(self.linear, piece.monomial), []
        for row in sorted(rows & self._uninfected_feeders):
            beside = self.beside(piece, row)
            loses = self.total(beside) < 0 or not any(map(self.gains, beside))
            # The −v I of V′ = v (1 − I − V) is no flow from V to I.
            exact = any(self.cancel([piece], [each]) for each in beside)
            if loses and (row in needed if needed else exact):
                donors.append(row)
        return donors

    @cached_property
    def _uninfected_feeders(self) -> set[int]:
        return set(self.linear.feeders) - set(self.infection.infected)

    def losses(self, piece: Piece) -> list[Piece]:
        return [each for each in self.beside(piece, piece.column) if not self.gains(each)]

    def matched(self, piece: Piece, by_name: bool = False) -> bool:
        """Whether its column loses just this, or just what a set of such gains add up to.

        `by_name`, two parameters that happen to be equal do not match.
        """
        if piece.jump is not None:
            return self.origin(piece) in self.infection.infected
        if piece.column == SPREAD:
            return piece in self._movements
        losses, like = self.losses(piece), self.like[piece.monomial, piece.column]
        gains = [each for each in like if each.row in self.infection.infected and self.gains(each)]
        away = [each for each in gains if each.row != piece.column]
        sets = [away, *([*away, own] for own in gains if own not in away)] if away else []
        sets = [each for each in sets if piece in each and len(each) > 1]
        for loss in losses if piece in away else []:
            named = by_name and piece.symbols and loss.symbols
            if piece.coefficient == -loss.coefficient if named else self.cancel([piece], [loss]):
                return True
        return any(self.cancel(s, each) for s in sets for each in [losses, *zip(losses)])

    @cached_property
    def _movements(self) -> set[Piece]:
        """The long sums by which an array gains from each state just what that state loses."""
        arrays: dict[tuple[int, object], list[Piece]] = defaultdict(list)
        equations, found = self.linear.equations, set[Piece]()
        for piece in self.inflows:
            if self._may_move(piece):
                array = equations.states.owner(piece.row)[0]
                arrays[array, None].append(piece)
                arrays[array, self._family(piece)].append(piece)
        for gains in set(map(tuple, arrays.values())):
            total = sympy.Add(*(piece.coefficient * piece.monomial for piece in gains))
            taken = np.nan_to_num(self.linear.slopes_of([total])(*self._point)).mean(axis=0)[0]
            if all(map(self._loses, self.infection.infected, taken)):
                found.update(gains)
        return found

    def _family(self, piece: Piece) -> frozenset[int]:
        """Its parameters, as whole arrays. The rows of one matrix product share them."""
        places = parameters_in([piece.coefficient, piece.monomial]).values()
        return frozenset(self.linear.equations.parameters.owner(place)[0] for place in places)

    def _loses(self, state: int, rate: float) -> bool:
        losses = [each for each in self.at[state, state] if not self.gains(each)]
        options = ([], losses, *zip(losses))
        return any(math.isclose(rate, -self.total(each), rel_tol=1e-9) for each in options)

    def cancel(self, gains: Iterable[Piece], losses: Iterable[Piece]) -> bool:
        return math.isclose(self.total(gains), -self.total(losses), rel_tol=1e-9)

    def drawn(self, piece: Piece) -> bool:
        """Whether its column loses it, perhaps as a share of a larger flow."""
        matched = self.matched(piece)
        if matched or piece.jump is not None or piece.column in (piece.row, SPREAD):
            return matched
        if self._diverted(piece):
            return True
        losses, like = self.losses(piece), self.like[piece.monomial, piece.column]
        lost = -self.total(losses) * (1 + 1e-9)
        if piece.symbols and any(loss.symbols for loss in losses):
            shared = any(piece.symbols & loss.symbols for loss in losses)
            return shared and self.rate[piece] <= lost
        # Of the states that feed nothing, one may take the rest. Any other only counts.
        feeding = [each for each in like if each.row in self.linear.feeders and self.gains(each)]
        idle = [each for each in like if each.row not in self.linear.feeders and self.gains(each)]
        flows = [losses, *zip(losses)]
        if any(self.cancel([*feeding, rest], flow) for rest in idle for flow in flows):
            return True
        spent = any(self.cancel([each], flow) for each in idle for flow in flows)
        return bool(losses) and self.total(feeding) <= lost and not spent

    @cached_property
    def contacts(self) -> list[Piece]:
        """Gains that an uninfected state loses, or that need one and are no share of a loss."""
        found: list[Piece] = []
        for piece in self.inflows:
            own = [each for each in self.beside(piece, piece.row) if self.gains(each)]
            lost = self.total(own) <= -self.total(self.losses(piece)) * (1 + 1e-9)
            moved = self.matched(piece) if piece.jump is not None else self.losses(piece) and lost
            if self.meets(piece.monomial):
                contact = self.donors(piece) or not (moved or self._diverted(piece))
            else:
                contact = self.donors(piece) and not self.matched(piece)
            found += [piece] * bool(contact)
        return found

    def meets(self, monomial: Expr) -> bool:
        """Whether it vanishes with some uninfected state."""
        return bool(_needed(self.linear, monomial))

    def scales(self, piece: Piece, gain: Piece) -> bool:
        """As −β A S I does β S I: it needs the same donor, and takes back a part of the gain."""
        donors = set(self.donors(gain)) & set(_needed(self.linear, piece.monomial))
        spared = any(self.gains(each) for row in donors for each in self.beside(piece, row))
        return bool(donors) and (spared or self.meets(piece.monomial / gain.monomial))

    def unlike(self, row: int) -> list[Piece]:
        """The pieces of a state, each once."""
        pieces = (p for (state, _), each in self.at.items() if state == row for p in each)
        return list({(piece.coefficient, piece.monomial): piece for piece in pieces}.values())

    def _diverted(self, piece: Piece) -> bool:
        """As γ I A is, beside γ I (1 − A): a state sets its share of a flow with no meeting."""
        wholes = {
            piece.monomial / self.linear.equations.x[i]
            for i in _needed(self.linear, piece.monomial)
        }
        rows = {
            each.row for each in self.like[piece.monomial, piece.column] if not self.gains(each)
        }
        rest = (each for row in rows - {piece.row} for each in self.at[row, piece.column])
        return piece.jump is None and any(
            self.gains(each)
            and each.monomial in wholes
            and not self.meets(each.monomial)
            and each.row != each.column
            for each in rest
        )


@functools.lru_cache(maxsize=2**12)
def _needed(linear: Linearisation, monomial: Expr) -> list[int]:
    """The uninfected states with which it vanishes."""
    equations = linear.equations
    own = equations.states_in(part for part in parts_of([monomial], Dot) if part.is_Symbol)
    tried = sorted(own.difference(linear.infected))
    return [i for i in tried if substitution({equations.x[i]: S.Zero})(monomial) == 0]
