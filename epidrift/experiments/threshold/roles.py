"""Which terms of the drift are new infections, by following the flow of individuals.

A new infection takes someone from an uninfected state, or makes a new individual. What an infected
state loses to another is a transfer. Transitions say where each flow comes from. In a drift, that
is read from the products: what one state gains, another loses.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.experiments.threshold.infection import Infection
from epidrift.experiments.threshold.linearisation import Evaluator, Linearisation
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.products import Product, products


@dataclass(frozen=True, eq=False)
class Piece:
    """A product in the drift of the state `row`. It is about slope × the infected state `column`.

    `column` is None if it has no slope, as I² has not. `jump` is the number of its transition.
    """

    row: int
    column: int | None
    coefficient: Expr
    monomial: Expr
    brackets: frozenset[Expr]
    slope: Expr
    jump: int | None = None

    @property
    def symbols(self) -> set[Expr]:
        return set(self.coefficient.free_symbols)


class Flows:
    """The pieces of a model, with their mean rates near its start, which give them their signs."""

    def __init__(self, infection: Infection) -> None:
        self.infection, self.linear = infection, infection.linear
        sde = infection.model.sde
        written = tuple(sde.written.get(entry, entry) for entry in sde.equations.drift)
        pieces, evaluate = _pieces(self.linear, written)
        t = infection.forcing.times
        means = np.nan_to_num(evaluate(*infection.at_reference(t[:: len(t) // 4099 + 1]))).mean(
            axis=0
        )
        self._size, self.rate, self._value = (dict(zip(pieces, row, strict=True)) for row in means)
        self._at: dict[tuple[int, int | None], list[Piece]] = defaultdict(list)
        self._like: dict[tuple[Expr, int | None], list[Piece]] = defaultdict(list)
        for piece in pieces:
            self._at[piece.row, piece.column].append(piece)
            self._like[piece.monomial, piece.column].append(piece)
        self.terms = [p for p in pieces if p.row in infection.infected and p.column is not None]
        self._gains = [piece for piece in self.terms if self.gains(piece)]

    def gains(self, piece: Piece) -> bool:
        rate = self.rate[piece] if piece.column is not None else self._size[piece]
        return rate > 0 if rate else not piece.coefficient.could_extract_minus_sign()

    def splits(self) -> Iterator[set[Piece]]:
        """Sets of new infections, the likeliest first. The first that gives an R0 is taken."""
        for bracketed in (True, False):
            if explicit := self._explicit(bracketed):
                yield explicit | self._born(explicit)
        # Without a susceptible state, a model is linear: the gains that nothing loses are new.
        for drawn in (self._drawn, self._matched, functools.partial(self._matched, by_name=True)):
            if fresh := [piece for piece in self._gains if not drawn(piece)]:
                yield self._with_reductions(fresh, True)
                yield self._with_reductions(fresh, False)
        yield set()

    def start(self) -> Array:
        """The model's, with the infected returned to the states that new infections come from."""
        infected, x = list(self.infection.infected), self.infection.model.sde.start.copy()
        origins = np.zeros((len(x), len(x)))
        for piece in self._contacts:
            # Less its share of the terms that lessen it, which is how they read in a bracket.
            alike = self.beside(piece, piece.row) if piece.jump is None else [piece]
            kept = self._total(alike) / (self._total(filter(self.gains, alike)) or 1)
            origins[piece.row, self._donors(piece)] += max(kept * self.rate[piece], 1e-300)
        for _ in infected:
            lacking = origins.sum(axis=1) == 0
            for piece in (each for each in self._transfers if lacking[each.row]):
                if (before := origins[piece.column]).any():
                    origins[piece.row] += (self.rate[piece] or 1e-300) * before / before.sum()
        x += x @ (origins / origins.sum(axis=1, keepdims=True).clip(1e-310))
        x[infected] = 0
        return x

    def conventions(self, new: set[Piece]) -> list[Piece]:
        """The gains whose role the flow of individuals does not settle."""
        hosts = self._hosts(new)
        doubtful = (piece for piece in self._gains if self.rate[piece] and not self._donors(piece))
        return [
            piece
            for piece in doubtful
            if not self._drawn(piece)
            and (piece.row not in hosts or piece not in self._explicit(True))
        ]

    # Where a gain comes from

    def beside(self, piece: Piece, row: int | None) -> list[Piece]:
        """The pieces of some state that differ from this one only in their coefficient."""
        return [each for each in self._like[piece.monomial, piece.column] if each.row == row]

    def _total(self, pieces: Iterable[Piece]) -> float:
        return sum(self.rate[piece] for piece in pieces)

    def _origin(self, piece: Piece) -> int | None:
        return None if piece.jump is None else self.linear.equations.transitions[piece.jump].origin

    def _donors(self, piece: Piece) -> list[int]:
        """The uninfected states that lose what this piece gains."""
        if piece.jump is not None:
            origin = self._origin(piece)
            return [] if origin is None or origin in self.infection.infected else [origin]
        rows = {each.row for each in self._like[piece.monomial, piece.column]}
        meets, donors = _needs_uninfected(self.linear, piece.monomial), []
        for row in sorted(rows & set(self.linear.feeders) - set(self.infection.infected)):
            beside = self.beside(piece, row)
            loses = self._total(beside) < -1e-12 * self.rate[piece] or not any(
                map(self.gains, beside)
            )
            # The −v I of V′ = v (1 − I − V) is no flow from V to I.
            if loses and (meets or any(self._cancel([piece], [each]) for each in beside)):
                donors.append(row)
        return donors

    def _losses(self, piece: Piece) -> list[Piece]:
        return [each for each in self.beside(piece, piece.column) if not self.gains(each)]

    def _matched(self, piece: Piece, by_name: bool = False) -> bool:
        """Whether its column loses just this, or just what a set of such gains add up to.

        `by_name`, two parameters that happen to be equal do not match.
        """
        if piece.jump is not None:
            return self._origin(piece) in self.infection.infected
        losses, like = self._losses(piece), self._like[piece.monomial, piece.column]
        gains = [each for each in like if each.row in self.infection.infected and self.gains(each)]
        away = [each for each in gains if each.row != piece.column]
        sets = [away, *([*away, own] for own in gains if own not in away)] if away else []
        sets = [each for each in sets if piece in each and len(each) > 1]
        for loss in losses if piece in away else []:
            named = by_name and piece.symbols and loss.symbols
            if piece.coefficient == -loss.coefficient if named else self._cancel([piece], [loss]):
                return True
        return any(self._cancel(s, each) for s in sets for each in [losses, *zip(losses)])

    def _cancel(self, gains: Iterable[Piece], losses: Iterable[Piece]) -> bool:
        return math.isclose(self._total(gains), -self._total(losses), rel_tol=1e-9)

    def _drawn(self, piece: Piece) -> bool:
        """Whether its column loses it, perhaps as a share of a larger flow."""
        if self._matched(piece) or piece.jump is not None or piece.row == piece.column:
            return self._matched(piece)
        losses, like = self._losses(piece), self._like[piece.monomial, piece.column]
        lost = -self._total(losses) * (1 + 1e-9)
        if piece.symbols and any(loss.symbols for loss in losses):
            shared = any(piece.symbols & loss.symbols for loss in losses)
            return shared and self.rate[piece] <= lost
        # Of the states that feed nothing, one may take the rest. Any other only counts.
        feeding = [each for each in like if each.row in self.linear.feeders and self.gains(each)]
        idle = [each for each in like if each.row not in self.linear.feeders and self.gains(each)]
        flows = [losses, *zip(losses)]
        if any(self._cancel([*feeding, rest], flow) for rest in idle for flow in flows):
            return True
        spent = any(self._cancel([each], flow) for each in idle for flow in flows)
        return bool(losses) and self._total(feeding) <= lost and not spent

    @cached_property
    def _contacts(self) -> list[Piece]:
        """Gains that an uninfected state loses, or that need one and are no share of a loss."""
        found = []
        for piece in self._gains:
            own = [each for each in self.beside(piece, piece.row) if self.gains(each)]
            lost = self._total(own) <= -self._total(self._losses(piece)) * (1 + 1e-9)
            moved = self._matched(piece) if piece.jump is not None else self._losses(piece) and lost
            meets = _needs_uninfected(self.linear, piece.monomial)
            if (meets and not moved) or (
                self._donors(piece) and (meets or not self._matched(piece))
            ):
                found.append(piece)
        return found

    @cached_property
    def _transfers(self) -> list[Piece]:
        new = self._explicit(True)
        return [piece for piece in self._gains if piece not in new and self._drawn(piece)]

    # Susceptibles who are no state of their own, as in β I (1 − I)

    def _explicit(self, bracketed: bool) -> set[Piece]:
        pooled = [each for piece in self._gains for each in self._pool(piece, bracketed)]
        return self._with_reductions([*self._contacts, *pooled], bracketed) | set(pooled)

    def _pool(self, piece: Piece, bracketed: bool) -> list[Piece]:
        """The gain with what shares its pool, if its own state's growth uses that pool up."""
        if self._origin(piece) is not None:
            return []
        peers = self._at[piece.row, piece.column]
        filled = _numerator(piece.monomial) * self.linear.equations.x[piece.row]
        for fill in self._at[piece.row, None]:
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
        return any(piece.row == row and self._donors(piece) for piece in self._contacts)

    def _moves_on(self, piece: Piece, fill: Piece) -> bool:
        """As patients do into beds: those who find none go elsewhere, and nobody is infected."""
        if piece.row == piece.column or not self._drawn(piece):
            return False
        overflow = any(self.gains(each) for each in self._like[fill.monomial, None])
        named = any(piece.symbols & loss.symbols for loss in self._losses(piece))
        # Deaths from crowding grow with the state itself too, which a pool's term does not.
        square = self.linear.equations.x[piece.row] ** 2
        crowded = any(_numerator(each.monomial) == square for each in self._at[piece.row, None])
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
        found = set(gains)
        for gain in filter(self.gains, gains):
            peers = self._at[gain.row, gain.column]
            found.update(
                each
                for each in peers
                if each.jump == gain.jump and self._lessens(each, gain, bracketed)
            )
        return found

    def _lessens(self, piece: Piece, gain: Piece, bracketed: bool) -> bool:
        if self.gains(piece):
            return piece.jump is not None
        if piece.row != piece.column or piece.jump is not None:
            return True
        donors, meets = self._donors(gain), _needs_uninfected(self.linear, gain.monomial)
        if meets and piece.monomial == gain.monomial:
            taken = -sum(self._total(self.beside(gain, row)) for row in donors)
            gained = self._total(filter(self.gains, self.beside(gain, gain.row)))
            return gained > taken * (1 + 1e-9)
        if donors:
            return False
        if bracketed and gain.brackets:
            return piece.brackets >= gain.brackets
        if gain.symbols and gain.symbols < piece.symbols:
            return True
        # The immune, as in β I − β V I. Those whom another state removes would arrive somewhere.
        arrives = any(self.gains(each) for each in self._like[piece.monomial, piece.column])
        return _needs_uninfected(self.linear, piece.monomial / gain.monomial) and not arrives

    # New individuals

    def _hosts(self, new: set[Piece]) -> set[int]:
        """The states of those who are infected, and not of what they shed."""
        fed = (p for p in self._gains if p not in new and p.row != p.column and not self._drawn(p))
        shed = {piece.row for piece in fed}
        hosts = {p.row for p in new if p.row not in shed or p.row != p.column or self._donors(p)}
        while more := {p.row for p in self._transfers if p.column in hosts} - hosts:
            hosts |= more
        return hosts

    def _born(self, explicit: set[Piece]) -> set[Piece]:
        """Infected births, and the growth of a pathogen outside its hosts."""
        hosts = self._hosts(explicit)
        gains = [p for p in self._gains if p not in explicit and self._origin(p) is None]
        born = [
            piece
            for piece in gains
            if (
                self._vertical(piece)
                if piece.row in hosts
                else piece.row == piece.column and not self._matched(piece)
            )
        ]
        return set(born)

    def _vertical(self, piece: Piece) -> bool:
        """Whether a host's gain is among the births, and not a loss that is taken back."""
        if piece.jump is not None:
            return True
        donors = {row for each in self._contacts for row in self._donors(each)}
        if not donors or not (piece.row == piece.column or self._has_donors(piece.row)):
            return False
        x = self.linear.equations.x
        others = {row: {x[i] for i in self.linear.uninfected if i != row} for row in donors}
        own = (e for row in donors for e in self._unlike(row) if e.monomial not in others[row])
        inflow = sum(max(self._value[each], 0) for each in own)
        births = inflow / self.infection.reference[sorted(donors)].sum()
        # Those who are born infected are missing from the births of the susceptible.
        levels = [0.0, *(self._size[each] for row in donors for each in self._unlike(row))]
        offsets = (self.rate[each] for row in donors for each in self.beside(piece, row))
        withheld = any(math.isclose(self.rate[piece], a - b) for b in offsets for a in levels)
        share = any(loss.symbols and loss.symbols <= piece.symbols for loss in self._losses(piece))
        drawn = share or self._drawn(piece)
        return bool(self.rate[piece] <= births * (1 + 1e-9) and (withheld or not drawn))

    def _unlike(self, row: int) -> list[Piece]:
        """The pieces of a state, each once."""
        pieces = (p for (state, _), each in self._at.items() if state == row for p in each)
        return list({(piece.coefficient, piece.monomial): piece for piece in pieces}.values())


@functools.lru_cache(maxsize=32)
def _pieces(linear: Linearisation, written: tuple[Expr, ...]) -> tuple[list[Piece], Evaluator]:
    """With a function for their coefficients, their slopes and their values without infection."""

    def closed(bracket: Expr) -> bool:
        """As 1 − exp(−β I), whose terms mean nothing apart."""
        vanishes = linear.without_infection
        return vanishes(bracket) == 0 and any(vanishes(term) != 0 for term in bracket.args)

    parts: list[tuple[int, Product, int | None]] = []
    for jump, (origin, target, rate) in enumerate(linear.equations.transitions):
        whole = Product(*rate.as_independent(*linear.equations.x, as_Add=False))
        if origin is not None:
            parts.append((origin, whole._replace(coefficient=-whole.coefficient), jump))
        if target is not None:
            opened = products(rate, closed) if origin is None else [whole]
            parts += [(target, each, jump) for each in opened]
    if not parts:
        parts = [(row, each, None) for row, f in enumerate(written) for each in products(f, closed)]
    slopes = {monomial: linear.slopes(monomial) for monomial in {part[1][1] for part in parts}}
    flat: list[tuple[Any, Expr]] = [(None, S.Zero)]
    pieces = []
    for row, product, source in parts:
        sloping = [
            each
            for each in zip(linear.infected, slopes[product.monomial], strict=True)
            if each[1] != 0
        ]
        for column, slope in sloping or flat:
            pieces.append(Piece(row, column, *product, product.coefficient * slope, source))
    values = [piece.coefficient * linear.without_infection(piece.monomial) for piece in pieces]
    table = [[piece.coefficient for piece in pieces], [piece.slope for piece in pieces], values]
    return pieces, linear.evaluator(table)


@functools.lru_cache(maxsize=2**12)
def _needs_uninfected(linear: Linearisation, monomial: Expr) -> bool:
    present = monomial.free_symbols & {linear.equations.x[i] for i in linear.uninfected}
    return any(monomial.xreplace({x: S.Zero}) == 0 for x in present)


@functools.lru_cache(maxsize=2**12)
def _numerator(monomial: Expr) -> Expr:
    return sympy.fraction(monomial)[0]
