"""A drift multiplied out into pieces, each with its slope in one infected state.

In I′ = β S I − γ I, the piece β S I is a *gain* and −γ I is a *loss*. Both lie in the row and the
column of I in the Jacobian. Pieces are *alike* if they differ only in their coefficient and their
row, as β S I does from the −β S I of S′. That is how one flow shows in two equations.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sympy import Add, Expr, S

from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.walk import subexpressions, substitution
from epidrift.models.structure.jacobians import Evaluator
from epidrift.models.structure.products import Product, as_product, products

SPREAD = -1
"""The column of a piece that has a slope in many infected states, through a long sum."""
SAME_RATE = 1e-9
"""Rates that differ by less than this share are taken for one rate, rounded in two ways."""
_ROUNDING = 1e-12
"""What is left of a sum without one term is 0 if it is below this share of that term."""
_MOST_TIMES = 4099
"""About how many times the mean rates are taken over. More would only cost time."""


@dataclass(frozen=True, eq=False)
class Piece:
    """One product in a drift. While the infection is small, it is slope × one infected state.

    Attributes:
        row: The state in whose drift it stands.
        column: That infected state. It is None if there is no slope, as for I² or μ S. It is
            `SPREAD` if there are many, and `slope` is then their total.
        coefficient, monomial, brackets: Those of its `Product`.
        jump: The number of its transition, in a model of transitions.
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
        """The parameters in its coefficient, and perhaps the time."""
        return set(self.coefficient.free_symbols)


class Means(NamedTuple):
    """A piece's numbers without infection and near the start, averaged over time."""

    coefficient: float
    slope: float
    value: float


class PieceTable:
    """The pieces of a model, with their numbers, and ways to look them up.

    Attributes:
        point: The arguments (t, x, p) over which the `means` are taken.
        infected_pieces: The pieces of the infected states that have a slope, and so make up F − V.
        inflows: The gains among those.
    """

    def __init__(self, infection: Infection) -> None:
        self.infection, self.linear = infection, infection.linear
        self.feeders = set(self.linear.feeders)
        t = infection.forcing.times
        self.point = infection.at_reference(t[:: len(t) // _MOST_TIMES + 1])
        self.means: dict[Piece, Means] = {}

        sde = infection.model.sde
        written = tuple(sde.written.get(entry, entry) for entry in sde.equations.drift)
        pieces = self._with_departures_apart(self._measured(_pieces(self.linear, written)))

        self._by_place: dict[int, dict[int | None, list[Piece]]] = defaultdict(dict)
        self._by_monomial: dict[tuple[Expr, int | None], list[Piece]] = defaultdict(list)
        for piece in pieces:
            self._by_place[piece.row].setdefault(piece.column, []).append(piece)
            self._by_monomial[piece.monomial, piece.column].append(piece)
        self.infected_pieces = [
            p for p in pieces if self.is_infected(p.row) and p.column is not None
        ]
        self.inflows = self.gains(self.infected_pieces)

    # Looking pieces up

    def at(self, row: int, column: int | None) -> list[Piece]:
        """The pieces of one entry of the Jacobian, or those of a state that have no slope."""
        return self._by_place[row].get(column, [])

    def of_state(self, row: int) -> list[Piece]:
        """The pieces of a state's drift. A product with slopes in several columns comes once."""
        pieces = (piece for column in self._by_place[row].values() for piece in column)
        return list({(piece.coefficient, piece.monomial): piece for piece in pieces}.values())

    def alike(self, piece: Piece) -> list[Piece]:
        """The pieces of all states with the same monomial and column, this one included."""
        return self._by_monomial[piece.monomial, piece.column]

    def alike_in(self, row: int | None, piece: Piece) -> list[Piece]:
        return [each for each in self.alike(piece) if each.row == row]

    # Their signs and sizes

    def is_gain(self, piece: Piece) -> bool:
        """Whether a piece adds to its state. One that is 0 at these values goes by its formula."""
        means = self.means[piece]
        size = means.coefficient if piece.column is None else means.slope
        return size > 0 if size else not piece.coefficient.could_extract_minus_sign()

    def gains(self, pieces: Iterable[Piece]) -> list[Piece]:
        return [piece for piece in pieces if self.is_gain(piece)]

    def losses(self, pieces: Iterable[Piece]) -> list[Piece]:
        return [piece for piece in pieces if not self.is_gain(piece)]

    def rate(self, *pieces: Piece) -> float:
        """The sum of some pieces' mean slopes. It is negative for a loss."""
        return sum(self.means[piece].slope for piece in pieces)

    def cancel(self, gains: Iterable[Piece], losses: Iterable[Piece]) -> bool:
        """Whether some gains add up to just what some losses do."""
        return math.isclose(self.rate(*gains), -self.rate(*losses), rel_tol=SAME_RATE)

    def covers(self, losses: Iterable[Piece], gains: Iterable[Piece]) -> bool:
        """Whether some losses are large enough to supply some gains."""
        return self.rate(*gains) <= -self.rate(*losses) * (1 + SAME_RATE)

    # What they read

    def is_infected(self, state: int | None) -> bool:
        return state in self.infection.infected

    def needs(self, monomial: Expr) -> list[int]:
        """The uninfected states without which a monomial vanishes: S, for S I / (S + I + R)."""
        return _needs(self.linear, monomial)

    def may_be_movement(self, piece: Piece) -> bool:
        """Whether it is a long sum over the infected alone, in the drift of an infected state."""
        spread = piece.column == SPREAD and self.is_infected(piece.row)
        return spread and not self.needs(piece.monomial)

    # Making the table

    def _measured(self, pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
        """The same pieces, once their means are recorded."""
        means = np.nan_to_num(_evaluator(self.linear, pieces)(*self.point)).mean(axis=0)
        self.means.update(zip(pieces, map(Means._make, means), strict=True))
        return pieces

    def _with_departures_apart(self, pieces: tuple[Piece, ...]) -> list[Piece]:
        """The pieces, with each row of a matrix of movement split into its loss and its gain.

        Such a matrix has the departures on its diagonal, and the arrivals beside it.
        """
        alike = defaultdict(list)
        for piece in pieces:
            if self.may_be_movement(piece) and piece.jump is None:
                alike[piece.row, piece.monomial].append(piece)
        if not alike:
            return list(pieces)
        rows = tuple(map(tuple, alike.values()))
        halves = self._measured(_diagonals_and_rests(self.linear, rows))
        replacements: dict[Piece, list[Piece]] = {}
        for row, diagonal, rest in zip(rows, halves[::2], halves[1::2], strict=True):
            departures, arrivals = -self.rate(diagonal), self.rate(rest)
            if departures > 0 and arrivals >= -_ROUNDING * departures:
                replacements |= {piece: [] for piece in row} | {row[0]: [diagonal, rest]}
        return [part for piece in pieces for part in replacements.get(piece, [piece])]


# What follows holds for any parameter values, so that a sweep derives it once.


@functools.lru_cache(maxsize=32)
def _pieces(linear: Linearisation, written: tuple[Expr, ...]) -> tuple[Piece, ...]:
    """The pieces of the transitions, or else of the drift as it was `written`."""

    def is_one_term(bracket: Expr) -> bool:
        """Whether it vanishes with the infection only as a whole, as 1 − exp(−β I) does."""
        limit = linear.without_infection
        return limit(bracket) == 0 and any(limit(term) != 0 for term in Add.make_args(bracket))

    @functools.cache
    def slopes(monomial: Expr) -> Mapping[int | None, Expr]:
        """The slopes of a monomial, by the column of the piece that each makes."""
        found = linear.slopes(monomial)
        if found is None:
            return {SPREAD: linear.total_slope(monomial)}
        return dict(found.items()) if found else {None: S.Zero}

    def pieces_of(row: int, product: Product, jump: int | None = None) -> list[Piece]:
        return [
            Piece(row, column, *product, product.coefficient * slope, jump)
            for column, slope in slopes(product.monomial).items()
        ]

    pieces: list[Piece] = []
    for number, jump in enumerate(linear.equations.transitions):
        # A rate that moves someone is one flow. That of a birth, such as r I (1 − I), may be two.
        terms = [as_product(jump.rate)] if jump.origins else products(jump.rate, is_one_term)
        for (state, change), term in itertools.product(jump.changes, terms):
            pieces += pieces_of(state, term._replace(coefficient=change * term.coefficient), number)
    if not pieces:
        for state, drift in enumerate(written):
            for term in products(drift, is_one_term):
                pieces += pieces_of(state, term)
    return tuple(pieces)


@functools.lru_cache(maxsize=32)
def _diagonals_and_rests(
    linear: Linearisation, rows: tuple[tuple[Piece, ...], ...]
) -> tuple[Piece, ...]:
    """Two pieces for each group of like long sums: the term in their own state, and the rest."""
    halves = []
    for alike in rows:
        row, monomial = alike[0].row, alike[0].monomial
        coefficient = Add(*(piece.coefficient for piece in alike))
        own_slope = linear.slope(monomial, row)
        other_slopes = linear.total_slope(monomial) - own_slope
        diagonal = own_slope * linear.equations.x[row]
        rest = Product(coefficient, monomial - diagonal)
        halves += [
            Piece(row, row, *as_product(coefficient * diagonal), coefficient * own_slope),
            Piece(row, SPREAD, *rest, coefficient * other_slopes),
        ]
    return tuple(halves)


@functools.lru_cache(maxsize=64)
def _evaluator(linear: Linearisation, pieces: tuple[Piece, ...]) -> Evaluator:
    """A function for what `Means` holds, as (times, pieces, its three fields)."""
    limit = linear.without_infection
    return linear.evaluator(
        [[p.coefficient, p.slope, p.coefficient * limit(p.monomial)] for p in pieces]
    )


@functools.lru_cache(maxsize=2**12)
def _needs(linear: Linearisation, monomial: Expr) -> list[int]:
    equations = linear.equations
    outside_sums = (part for part in subexpressions([monomial], Dot) if part.is_Symbol)
    read = sorted(equations.states_in(outside_sums).difference(linear.infected))
    return [i for i in read if substitution({equations.x[i]: S.Zero})(monomial) == 0]
