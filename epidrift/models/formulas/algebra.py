"""Deciding questions about expressions, quickly where the answer is no."""

import random
from collections.abc import Sequence

import sympy
from sympy import Expr

from epidrift.models.formulas.functions import ordinary_powers
from epidrift.models.formulas.literal import algebraic
from epidrift.models.formulas.tables import Lookup


def is_zero(expression: Expr) -> bool:
    """Whether the expression is proved to vanish everywhere. Without a proof, it does not."""
    if expression == 0:
        return True
    lookups = sorted(expression.atoms(Lookup), key=str)
    expression = expression.xreplace(
        {each: sympy.Dummy(f"table{n}") for n, each in enumerate(lookups)}
    )
    generator = random.Random(0)
    unknowns = sorted(expression.free_symbols, key=str)
    point = {symbol: sympy.Float(generator.uniform(0.1, 0.9), 40) for symbol in unknowns}
    value = expression.xreplace(point).evalf()
    if value.is_Float and abs(value) > 1e-20:
        return False
    positive = {symbol: sympy.Dummy(positive=True) for symbol in unknowns}
    expanded = sympy.expand(ordinary_powers(algebraic(expression)).xreplace(positive))
    return bool(expanded == 0 or sympy.cancel(sympy.together(expanded)) == 0)


def vanishing_combinations(vectors: Sequence[Sequence[Expr]]) -> list[list[Expr]]:
    """A basis of the constant weights c for which c · v is zero for every vector v."""
    size = len(vectors[0])
    conditions: dict[tuple[int, Expr], list[Expr]] = {}
    for index, vector in enumerate(vectors):
        for row, entry in enumerate(vector):
            for term, weight in sympy.expand(entry).as_coefficients_dict().items():
                conditions.setdefault((index, term), [sympy.S.Zero] * size)[row] = weight
    basis = sympy.Matrix(list({tuple(row) for row in conditions.values()})).nullspace()
    if not basis:
        return []
    return sympy.Matrix.hstack(*basis).T.rref()[0].tolist()
