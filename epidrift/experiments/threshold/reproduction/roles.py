"""Which pieces of the drift are new infections, by following the flow of individuals.

A new infection takes someone from an uninfected state, or makes a new individual. What an infected
state loses to another is a transfer.
"""

import functools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from epidrift.experiments.threshold.reproduction.flows import Flows
from epidrift.experiments.threshold.reproduction.pieces import SPREAD, Piece
from epidrift.models.expressions.layout import Array


class Roles(Flows):
    def splits(self) -> Iterator[set[Piece]]:
        """Sets of new infections, the likeliest first. The first that gives an R0 is taken."""
        for bracketed in (True, False):
            if explicit := self._explicit(bracketed):
                yield explicit | self._born(explicit)
        # Without a susceptible state, a model is linear: the gains that nothing loses are new.
        for drawn in (self.drawn, self.matched, functools.partial(self.matched, by_name=True)):
            if fresh := [piece for piece in self.inflows if not drawn(piece)]:
                yield self._with_reductions(fresh, True)
                yield self._with_reductions(fresh, False)
        yield set()

    def start(self) -> Array:
        """The model's, with the infected returned to the states that new infections come from."""
        infected, x = list(self.infection.infected), self.infection.model.sde.start.copy()
        origins = np.zeros((len(x), len(x)))
        for piece in self.contacts:
            # Less its share of the terms that lessen it, which is how they read in a bracket.
            alike = self.beside(piece, piece.row) if piece.jump is None else [piece]
            kept = self.total(alike) / (self.total(filter(self.gains, alike)) or 1)
            origins[piece.row, self.donors(piece)] += max(kept * self.rate[piece], 1e-300)
        lacking = np.zeros(0, bool)
        while not np.array_equal(lacking, lacking := origins.sum(axis=1) == 0):
            for piece in (each for each in self._transfers if lacking[each.row]):
                if (before := origins[piece.column]).any():
                    origins[piece.row] += (self.rate[piece] or 1e-300) * before / before.sum()
        x += x @ (origins / origins.sum(axis=1, keepdims=True).clip(1e-310))
        x[infected] = 0
        return x

    def conventions(self, new: set[Piece]) -> list[Piece]:
        """The gains whose role the flow of individuals does not settle."""
        hosts, explicit = self._hosts(new), self._explicit(True)
        doubtful = (piece for piece in self.inflows if self.rate[piece] and not self.donors(piece))
        return [
            piece
            for piece in doubtful
            if not self.drawn(piece) and (piece.row not in hosts or piece not in explicit)
        ]

    @cached_property
    def _transfers(self) -> list[Piece]:
        new = self._explicit(True)
        single = (piece for piece in self.inflows if piece.column != SPREAD)
        return [piece for piece in single if piece not in new and self.drawn(piece)]

    # Susceptibles who are no state of their own, as in β I (1 − I)

    def _explicit(self, bracketed: bool) -> set[Piece]:
        pooled = [each for piece in self.inflows for each in self._pool(piece, bracketed)]
        return self._with_reductions([*self.contacts, *pooled], bracketed) | set(pooled)

    def _pool(self, piece: Piece, bracketed: bool) -> list[Piece]:
        """The gain with what shares its pool, if its own state's growth uses that pool up."""
        if self.origin(piece) is not None:
            return []
        peers = self.at[piece.row, piece.column]
        filled = _numerator(piece.monomial) * self.linear.equations.x[piece.row]
        for fill in self.at[piece.row, None]:
            if self.gains(fill) or _numerator(fill.monomial) != filled or fill.jump != piece.jump:
                continue
            brackets = fill.brackets if bracketed else frozenset()
            together = [each for each in peers if brackets and each.brackets >= brackets]
            if self._moves_on(piece, fill) or (brackets and piece not in together):
                continue
            if together:
                return together
            if self._partner(fill, peers) is piece and not self._has_donors(piece.row):
                return [piece]
        return []

    def _has_donors(self, row: int | None) -> bool:
        return row in self._donors_by_row

    @cached_property
    def _donors_by_row(self) -> dict[int, set[int]]:
        found: dict[int, set[int]] = {}
        for piece in filter(self.donors, self.contacts):
            found.setdefault(piece.row, set()).update(self.donors(piece))
        return found

    def _moves_on(self, piece: Piece, fill: Piece) -> bool:
        """As patients do into beds: those who find none go elsewhere, and nobody is infected."""
        if piece.row == piece.column or not self.drawn(piece):
            return False
        overflow = any(self.gains(each) for each in self.like[fill.monomial, None])
        named = any(piece.symbols & loss.symbols for loss in self.losses(piece))
        # Deaths from crowding grow with the state itself too, which a pool's term does not.
        square = self.linear.equations.x[piece.row] ** 2
        crowded = any(_numerator(each.monomial) == square for each in self.at[piece.row, None])
        return overflow or named or (crowded and self._has_donors(piece.column))

    def _partner(self, fill: Piece, peers: list[Piece]) -> Piece | None:
        """The gain that a term such as −β I² / N limits, where no bracket says so."""
        filled = _numerator(fill.monomial) / self.linear.equations.x[fill.row]
        gains = [each for each in peers if self.gains(each) and _numerator(each.monomial) == filled]

        def distance(gain: Piece) -> tuple[int, bool, float]:
            ratio = fill.coefficient / gain.coefficient
            return len(ratio.free_symbols), ratio != -1, -self.rate[gain]

        return min(gains, key=distance, default=None)

    def _with_reductions(self, gains: list[Piece], bracketed: bool) -> set[Piece]:
        """With the terms that lessen them, as −β u S I and −β V I do."""
        found, chosen = set(gains), set(gains)
        for gain in filter(self.gains, gains):
            peers = self.at[gain.row, gain.column]
            found.update(
                each
                for each in peers
                if each.jump == gain.jump
                and self._lessens(each, gain, bracketed)
                and not self._lessens_another(each, chosen)
            )
        # Those whom tracing takes out of one state's new infections are new in another.
        taken = [each for each in found if each.jump is None and not self.gains(each)]
        for piece in (each for each in taken if self.meets(each.monomial)):
            found.update(set(self.like[piece.monomial, piece.column]).intersection(self.inflows))
        return found

    def _lessens_another(self, piece: Piece, chosen: set[Piece]) -> bool:
        """As −u m J does the arrivals m J, in (1 − u) m J. The likest gain is the one."""
        if piece.row == piece.column or piece.jump is not None:
            return False

        def distance(gain: Piece) -> tuple[int, bool, bool]:
            number, rest = (piece.coefficient / gain.coefficient).as_coeff_Mul()
            return len(rest.free_symbols), number != -1, gain not in chosen

        gains = filter(self.gains, self.beside(piece, piece.row))
        larger = (each for each in gains if self.total([each, piece]) >= 0)
        likest = min(larger, key=distance, default=None)
        return likest is not None and likest not in chosen

    def _lessens(self, piece: Piece, gain: Piece, bracketed: bool) -> bool:
        if self.gains(piece):
            return piece.jump is not None
        if piece.row != piece.column or piece.jump is not None:
            return True
        donors, meets = self.donors(gain), self.meets(gain.monomial)
        if meets and piece.monomial == gain.monomial:
            taken = -sum(self.total(self.beside(gain, row)) for row in donors)
            gained = self.total(set(self.like[gain.monomial, gain.column]) & set(self.inflows))
            return gained > taken * (1 + 1e-9)
        if donors:
            return self.scales(piece, gain)
        if bracketed and gain.brackets:
            return piece.brackets >= gain.brackets
        if gain.symbols and gain.symbols < piece.symbols:
            return True
        # The immune, as in β I − β V I. Those whom another state removes would arrive somewhere.
        arrives = any(self.gains(each) for each in self.like[piece.monomial, piece.column])
        return self.meets(piece.monomial / gain.monomial) and not arrives

    # New individuals

    def _hosts(self, new: set[Piece]) -> set[int]:
        """The states of those who are infected, and not of what they shed."""
        fed = (p for p in self.inflows if p not in new and p.row != p.column and not self.drawn(p))
        shed = {piece.row for piece in fed}
        hosts = {p.row for p in new if p.row not in shed or p.row != p.column or self.donors(p)}
        while more := {p.row for p in self._transfers if p.column in hosts} - hosts:
            hosts |= more
        return hosts

    def _born(self, explicit: set[Piece]) -> set[Piece]:
        """Infected births, and the growth of a pathogen outside its hosts."""
        hosts = self._hosts(explicit)
        gains = [p for p in self.inflows if p not in explicit and self.origin(p) is None]
        born = [
            piece
            for piece in gains
            if (
                self._vertical(piece)
                if piece.row in hosts
                else piece.row == piece.column and not self.matched(piece)
            )
        ]
        return set(born)

    def _vertical(self, piece: Piece) -> bool:
        """Whether a host's gain is among the births, and not a loss that is taken back."""
        if piece.jump is not None:
            return True
        donors = set().union(*self._donors_by_row.values())
        if (
            piece.column == SPREAD
            or not donors
            or not (piece.row == piece.column or self._has_donors(piece.row))
        ):
            return False
        x = self.linear.equations.x
        others = {row: {x[i] for i in self.linear.uninfected if i != row} for row in donors}
        own = (e for row in donors for e in self.unlike(row) if e.monomial not in others[row])
        inflow = sum(max(self.value[each], 0) for each in own)
        births = inflow / self.infection.reference[sorted(donors)].sum()
        # Those who are born infected are missing from the births of the susceptible.
        levels = [0.0, *(self.size[each] for row in donors for each in self.unlike(row))]
        offsets = (self.rate[each] for row in donors for each in self.beside(piece, row))
        withheld = any(math.isclose(self.rate[piece], a - b) for b in offsets for a in levels)
        share = any(loss.symbols and loss.symbols <= piece.symbols for loss in self.losses(piece))
        drawn = share or self.drawn(piece)
        return bool(self.rate[piece] <= births * (1 + 1e-9) and (withheld or not drawn))


@functools.lru_cache(maxsize=2**12)
def _numerator(monomial: Expr) -> Expr:
    return sympy.fraction(monomial)[0]
