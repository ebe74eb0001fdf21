"""A drift multiplied out into pieces, each with its slope in one infected state."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sympy import Add, Expr, S

from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.models.structure.jacobians import Evaluator
from epidrift.models.structure.products import Product, as_product, products

SPREAD = -1


@dataclass(frozen=True, eq=False)
class Piece:
    """A product in the drift of the state `row`. It is about slope × the infected state `column`.

    `column` is None if it has no slope, as I² has not. It is `SPREAD` if a long sum gives it one in
    many states, and the slope is then their total. `jump` is the number of its transition.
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


@functools.lru_cache(maxsize=32)
def pieces_of(linear: Linearisation, written: tuple[Expr, ...]) -> tuple[list[Piece], Evaluator]:
    """With a function for their coefficients, their slopes and their values without infection."""

    def closed(bracket: Expr) -> bool:
        """As 1 − exp(−β I), whose terms mean nothing apart."""
        vanishes, terms = linear.without_infection, Add.make_args(bracket)
        return vanishes(bracket) == 0 and any(vanishes(term) != 0 for term in terms)

    parts: list[tuple[int, Product, int | None]] = []
    for number, jump in enumerate(linear.equations.transitions):
        whole = as_product(jump.rate)
        opened = [whole] if jump.origins else products(jump.rate, closed)
        parts += [
            (state, each._replace(coefficient=change * each.coefficient), number)
            for state, change in jump.changes
            for each in opened
        ]
    if not parts:
        parts = [(row, each, None) for row, f in enumerate(written) for each in products(f, closed)]

    @functools.cache
    def slopes(monomial: Expr) -> Mapping[Any, Expr]:
        if (found := linear.slopes(monomial)) is None:
            return {SPREAD: linear.total_slope(monomial)}
        return found if found else dict.fromkeys([None], S.Zero)

    pieces = [
        Piece(row, column, *product, product.coefficient * slope, source)
        for row, product, source in parts
        for column, slope in slopes(product.monomial).items()
    ]
    return _with_evaluator(linear, pieces)


@functools.lru_cache(maxsize=32)
def halves_of(
    linear: Linearisation, sums: tuple[tuple[Piece, ...], ...]
) -> tuple[list[Piece], Evaluator]:
    """Each set of like long sums as two pieces: the term in their own state, and all the rest."""
    halves = []
    for alike in sums:
        row, monomial = alike[0].row, alike[0].monomial
        coefficient, slope = Add(*(each.coefficient for each in alike)), linear.slope(monomial, row)
        own, others = slope * linear.equations.x[row], linear.total_slope(monomial) - slope
        halves += [
            Piece(row, row, *as_product(coefficient * own), coefficient * slope),
            Piece(row, SPREAD, coefficient, monomial - own, frozenset(), coefficient * others),
        ]
    return _with_evaluator(linear, halves)


def _with_evaluator(linear: Linearisation, pieces: list[Piece]) -> tuple[list[Piece], Evaluator]:
    values = [piece.coefficient * linear.without_infection(piece.monomial) for piece in pieces]
    table = [[piece.coefficient for piece in pieces], [piece.slope for piece in pieces], values]
    return pieces, linear.evaluator(table)
