"""Deciding questions about expressions, quickly where the answer is no."""

import functools
import random
from collections.abc import Iterable, Mapping, Sequence

import sympy
from sympy import Expr, S
from sympy.polys.matrices import DomainMatrix

from epidrift.models.expressions.functions import PositivePower, ordinary_powers
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.sums import Dot, Vector, terms_in, writing_out
from epidrift.models.expressions.symbols import symbols
from epidrift.models.expressions.tables import Reader
from epidrift.models.expressions.walk import Rewrite, parts_of, substitution

_MOST_OPENED = 256  # terms


def is_zero(expression: Expr) -> bool:
    """Whether the expression is proved to vanish everywhere. Without a proof, it does not."""
    if expression == 0:
        return True
    if terms_in([expression]) <= _MOST_OPENED:
        expression = writing_out()(expression)
    expression = _masked(expression, Reader)[0]
    generator = random.Random(0)
    unknowns = sorted(expression.free_symbols, key=lambda each: each.name)
    point = {symbol: sympy.Float(generator.uniform(0.1, 0.9), 40) for symbol in unknowns}
    value = expression.xreplace(point).evalf()
    if value.is_Float and abs(value) > 1e-20:
        return False
    positive = {symbol: sympy.Dummy(positive=True) for symbol in unknowns}
    expanded = sympy.expand(ordinary_powers(algebraic(expression)).xreplace(positive))
    return bool(expanded == 0 or sympy.cancel(sympy.together(expanded)) == 0)


def _masked(expression: Expr, kind: type) -> tuple[Expr, dict[Expr, Expr]]:
    """With a symbol for each outermost part of some kind, and what those stand for."""
    parts = [part for part in parts_of([expression], kind) if isinstance(part, kind)]
    names = symbols("masked", len(parts))
    masked = substitution(dict(zip(parts, names, strict=True)))(expression)
    return masked, dict(zip(names, parts, strict=True))


def differentiating(speeds: Mapping[Expr, Expr]) -> Rewrite:
    """How fast a formula changes, if some symbols move at these speeds. A sum stays one sum."""

    @functools.cache
    def of_entries(entries: Vector) -> dict[int, Expr]:
        moving = entries.places.keys() & speeds.keys()
        places = sorted({place for symbol in moving for place in entries.places[symbol]})
        return {place: each for place in places if (each := of(entries.args[place])) != 0}

    @functools.cache
    def of_sum(dot: Dot) -> Expr:
        return dot.over(of_entries(dot.args[1]))

    def of(formula: Expr) -> Expr:
        terms = []
        for part in _variables(formula):
            speed = of_sum(part) if isinstance(part, Dot) else speeds.get(part, S.Zero)
            if speed != 0:
                terms.append(_partial(formula, part) * speed)
        return sympy.Add(*terms)

    return of


def derivative(formula: Expr, symbol: Expr) -> Expr:
    """As SymPy's `diff`, which takes several times as long."""
    return differentiating({symbol: S.One})(formula)


@functools.lru_cache(maxsize=2**15)
def _variables(formula: Expr) -> dict[Expr, None]:
    if formula.is_Symbol or isinstance(formula, Dot):
        return {formula: None}
    return {each: None for part in formula.args for each in _variables(part)}


@functools.lru_cache(maxsize=2**15)
def _partial(formula: Expr, variable: Expr) -> Expr:
    """With every sum as a variable of its own."""
    parts = formula.args
    if variable not in _variables(formula) or formula == variable:
        return S.One if formula == variable else S.Zero
    if formula.is_Add:
        return sympy.Add(*(_partial(part, variable) for part in parts))
    if formula.is_Mul:
        moving = (k for k, part in enumerate(parts) if variable in _variables(part))
        return sympy.Add(
            *(sympy.Mul(*parts[:k], _partial(parts[k], variable), *parts[k + 1 :]) for k in moving)
        )
    if isinstance(formula, PositivePower) and parts[1].is_number:
        return formula.fdiff() * _partial(parts[0], variable)
    masked, sums = _masked(formula, Dot)
    name = next((name for name, each in sums.items() if each == variable), variable)
    return substitution(sums)(masked.diff(name))


def vanishing_combinations(
    fields: Sequence[Iterable[tuple[int, Expr]]], size: int
) -> list[dict[int, Expr]]:
    """A basis of the constant weights c for which c · v is zero for every field v.

    Sums that are left in the fields are taken as unrelated, so the basis may then lack some.
    """
    conditions: dict[tuple[int, Expr], dict[int, Expr]] = {}
    for index, field in enumerate(fields):
        for row, entry in field:
            masked, sums = _masked(entry, Dot)
            unmasked = substitution(sums)
            for term, weight in sympy.expand(masked).as_coefficients_dict().items():
                if weight != 0:
                    conditions.setdefault((index, unmasked(term)), {})[row] = weight
    rows = dict(enumerate(map(dict, {tuple(row.items()) for row in conditions.values()})))
    matrix = DomainMatrix.from_dict_sympy(len(rows) or 1, size, rows).to_field()
    basis = matrix.nullspace().rref()[0]
    return [
        {place: basis.domain.to_sympy(weight) for place, weight in sorted(row.items())}
        for _, row in sorted(basis.to_dod().items())
    ]
