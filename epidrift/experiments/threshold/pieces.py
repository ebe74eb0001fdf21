"""A drift multiplied out into pieces, each with its slope in one infected state."""

import functools
from dataclasses import dataclass
from typing import Any

from sympy import Expr, S

from epidrift.experiments.threshold.linearisation import Evaluator, Linearisation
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


@functools.lru_cache(maxsize=32)
def pieces_of(linear: Linearisation, written: tuple[Expr, ...]) -> tuple[list[Piece], Evaluator]:
    """With a function for their coefficients, their slopes and their values without infection."""

    def closed(bracket: Expr) -> bool:
        """As 1 − exp(−β I), whose terms mean nothing apart."""
        vanishes = linear.without_infection
        return vanishes(bracket) == 0 and any(vanishes(term) != 0 for term in bracket.args)

    parts: list[tuple[int, Product, int | None]] = []
    for number, jump in enumerate(linear.equations.transitions):
        whole = Product(*jump.rate.as_independent(*linear.equations.x, as_Add=False))
        opened = [whole] if jump.origins else products(jump.rate, closed)
        parts += [
            (state, each._replace(coefficient=change * each.coefficient), number)
            for state, change in jump.changes
            for each in opened
        ]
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
