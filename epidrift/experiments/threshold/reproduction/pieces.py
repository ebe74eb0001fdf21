"""A drift multiplied out into pieces, each with its slope in one infected state.

In I′ = β S I − γ I, the piece β S I is a *gain* and −γ I is a *loss*. Both lie in the row and the
column of I in the Jacobian. Pieces are *alike* if they differ only in their coefficient, their row
and their guards, as β S I does from the −β S I of S′. That is how one flow shows in two equations.

Only the states that bear on the infection have pieces, so a counter can change nothing.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Add, Expr, S

from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.walk import subexpressions, substitution
from epidrift.models.structure.jacobians import Evaluator
from epidrift.models.structure.products import Product, as_product, guarded, products, unguarded

SPREAD = -1
"""The column of a piece that has a slope in many infected states, through a long sum."""
_MOST_TIMES = 4099
"""About how many times the rates are taken at. More would only cost time."""


@dataclass(frozen=True, eq=False)
class Piece:
    """One product in a drift. While the infection is small, it is slope × one infected state.

    Attributes:
        row: The state in whose drift it stands.
        column: That infected state. It is None if there is no slope, as for I² or μ S. It is
            `SPREAD` if there are many, and `slope` is then their total.
        coefficient, monomial, remainders: Those of its `Product`.
        needs: The uninfected states without which it vanishes: S, for S I / (S + I + R).
        jump: The number of its transition, in a model of transitions.
    """

    row: int
    column: int | None
    coefficient: Expr
    monomial: Expr
    remainders: frozenset[Expr]
    slope: Expr
    needs: frozenset[int]
    jump: int | None

    @property
    def form(self) -> Expr:
        """The monomial without its guards, which one side of a flow may have and the other not."""
        return unguarded(self.monomial)

    @property
    def parameters(self) -> set[Expr]:
        return set(self.coefficient.free_symbols) - {TIME}


class Pieces:
    """The pieces of a model, with their numbers at its `reference` state.

    Attributes:
        point: The arguments (t, x, p) at which the numbers are taken.
        coefficients: The mean of each piece's coefficient over those times.
        rates: Each piece's slope at each time, or its value if it has no slope.
        susceptible: The uninfected states that some gain needs, and that fall with the infected
            state that causes it. The two terms need not be spelled alike.
        infected_pieces: The pieces of the infected states that have a slope, and so make up F − V.
        inflows: The gains among those.
    """

    def __init__(self, infection: Infection) -> None:
        self.infection, self.linear = infection, infection.linear
        t, sde = infection.forcing.times, infection.model.sde
        self.point = infection.at_reference(t[:: len(t) // _MOST_TIMES + 1])
        written = tuple(sde.written.get(entry, entry) for entry in sde.equations.drift)
        pieces = _pieces(self.linear, written)
        numbers = np.nan_to_num(_evaluator(self.linear, pieces)(*self.point))
        coefficients, rates = numbers.reshape(len(numbers), len(pieces), 2).T
        self.coefficients = dict(zip(pieces, coefficients.mean(axis=1), strict=True))
        self.rates: dict[Piece, Array] = dict(zip(pieces, rates, strict=True))
        self._by_place = grouped(pieces, lambda piece: (piece.row, piece.column))
        self._by_form = grouped(pieces, lambda piece: (piece.form, piece.column))

        self.infected = frozenset(infection.infected)
        self.infected_pieces = [
            each for each in pieces if each.row in self.infected and each.column is not None
        ]
        self.inflows = self.gains(self.infected_pieces)
        self.susceptible = {
            row
            for gain in self.inflows
            for row in gain.needs
            if self.losses(self.at(row, gain.column))
        }

    def at(self, row: int, column: int | None) -> list[Piece]:
        """The pieces of one entry of the Jacobian, or those of a state that have no slope."""
        return self._by_place[row, column]

    def alike(self, piece: Piece, rows: Iterable[int | None]) -> list[Piece]:
        """The pieces of some states that have the same form and column as this one."""
        among = frozenset(rows)
        return [p for p in self._by_form[piece.form, piece.column] if p.row in among]

    def rate(self, *pieces: Piece) -> float:
        """The sum of some pieces' rates, averaged over time. It is negative for a loss."""
        return float(sum(self.rates[piece].mean() for piece in pieces))

    def is_gain(self, piece: Piece) -> bool:
        """Whether a piece adds to its state. One that is 0 at these values goes by its formula."""
        size = self.coefficients[piece] if piece.column is None else self.rate(piece)
        return bool(size > 0) if size else not piece.coefficient.could_extract_minus_sign()

    def gains(self, pieces: Iterable[Piece]) -> list[Piece]:
        return list(filter(self.is_gain, pieces))

    def losses(self, pieces: Iterable[Piece]) -> list[Piece]:
        return list(itertools.filterfalse(self.is_gain, pieces))


def grouped(pieces: Iterable[Piece], key: Callable[[Piece], Hashable]) -> dict[Any, list[Piece]]:
    """Some pieces by a key. A key that none has gives an empty list."""
    groups = defaultdict(list)
    for piece in pieces:
        groups[key(piece)].append(piece)
    return groups


# What follows holds for any parameter values, so that a sweep derives it once.


@functools.lru_cache(maxsize=32)
def _pieces(linear: Linearisation, written: tuple[Expr, ...]) -> tuple[Piece, ...]:
    """The pieces of the transitions, or else of the drift as it was `written`."""
    equations = linear.equations

    def is_one_term(bracket: Expr) -> bool:
        """Whether it vanishes with the infection only as a whole, as 1 − exp(−β I) does."""
        limit = linear.without_infection
        return limit(bracket) == 0 and any(limit(term) != 0 for term in Add.make_args(bracket))

    @functools.cache
    def slopes(monomial: Expr) -> Mapping[Any, Expr]:
        """The slopes of a monomial, by the column of the piece that each makes."""
        found: Mapping[Any, Expr] | None = linear.slopes(monomial)
        return {SPREAD: linear.total_slope(monomial)} if found is None else found or {None: S.Zero}

    @functools.cache
    def needs(monomial: Expr) -> frozenset[int]:
        form = unguarded(monomial)
        outside_sums = (part for part in subexpressions([form], Dot) if part.is_Symbol)
        read = equations.states_in(outside_sums).difference(linear.infected)
        return frozenset(i for i in read if substitution({equations.x[i]: S.Zero})(form) == 0)

    def terms_of(drift: Expr) -> Iterator[Product]:
        """Its products, with a rate that uninfected states share set apart: (β − α) s i − α r i."""
        terms = products(drift, is_one_term)
        rates = {term.coefficient for term in terms if needs(term.monomial)}
        for term in terms:
            parts = Add.make_args(term.coefficient)
            is_shared = needs(term.monomial) and rates.intersection(parts)
            yield from (term._replace(coefficient=c) for c in parts) if is_shared else [term]

    # The rate of a transition that moves someone is one flow. That of a birth may be several.
    flows: list[tuple[int, Product, int | None]] = [
        (state, term._replace(coefficient=change * term.coefficient), number)
        for number, jump in enumerate(equations.transitions)
        for term in ([as_product(jump.rate)] if jump.origins else products(jump.rate, is_one_term))
        for state, change in jump.changes
    ]
    if not flows:
        flows = [(i, term, None) for i in linear.feeders for term in terms_of(written[i])]
    return tuple(
        Piece(row, column, *term, term.coefficient * slope, needs(term.monomial), jump)
        for row, term, jump in flows
        for column, slope in slopes(term.monomial).items()
    )


@functools.lru_cache(maxsize=64)
def _evaluator(linear: Linearisation, pieces: tuple[Piece, ...]) -> Evaluator:
    """A function for each piece's coefficient and rate, as (times, pieces, 2)."""

    def rate(piece: Piece) -> Expr:
        value = piece.coefficient * linear.without_infection(piece.monomial)
        return guarded(value if piece.column is None else piece.slope)

    return linear.evaluator([[piece.coefficient, rate(piece)] for piece in pieces])
