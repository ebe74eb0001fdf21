"""Computer algebra on formulas: derivatives, tests for zero, and linear relations.

SymPy does each of these too, but on large models it is slow, or expands every `Dot`.
"""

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
from epidrift.models.expressions.tables import ColumnReader
from epidrift.models.expressions.walk import Rewrite, subexpressions, substitution

_MOST_WRITTEN_TERMS = 256
"""The most terms of `Dot`s that a test for zero writes out. It is a rule of thumb, for time."""
_DIGITS, _CLEARLY_NONZERO = 40, 1e-20
"""A value computed to 40 digits that is above 1e-20 is no rounding error of a zero."""


def is_zero(expression: Expr) -> bool:
    """Whether the expression is proved to vanish for all positive values of its symbols.

    False means only that no proof was found. Most expressions are not zero, and their value at one
    random point shows that quickly. The others are expanded and put over a common denominator.
    """
    if expression == 0:
        return True
    if terms_in([expression]) <= _MOST_WRITTEN_TERMS:
        expression = writing_out()(expression)
    expression, _ = _masked(expression, ColumnReader)
    unknowns = sorted(expression.free_symbols, key=lambda each: each.name)

    generator = random.Random(0)
    point = {symbol: sympy.Float(generator.uniform(0.1, 0.9), _DIGITS) for symbol in unknowns}
    value = expression.xreplace(point).evalf()
    if value.is_Float and abs(value) > _CLEARLY_NONZERO:
        return False

    positive = {symbol: sympy.Dummy(positive=True) for symbol in unknowns}
    expanded = sympy.expand(ordinary_powers(algebraic(expression)).xreplace(positive))
    return bool(expanded == 0 or sympy.cancel(sympy.together(expanded)) == 0)


def _masked(expression: Expr, kind: type) -> tuple[Expr, dict[Expr, Expr]]:
    """The expression with a symbol for each outermost part of a class, and what each stands for."""
    parts = [part for part in subexpressions([expression], kind) if isinstance(part, kind)]
    names = symbols("masked", len(parts))
    masked = substitution(dict(zip(parts, names, strict=True)))(expression)
    return masked, dict(zip(names, parts, strict=True))


def differentiating(direction: Mapping[Expr, Expr]) -> Rewrite:
    """A function that gives the directional derivative Σ_x direction[x] ∂f/∂x of a formula f.

    This is forward-mode differentiation, in which a `Dot` counts as one intermediate variable. Its
    derivative is again one `Dot`, so the result is about as large as the formula.
    """

    @functools.cache
    def of_entries(entries: Vector) -> dict[int, Expr]:
        moving = entries.places.keys() & direction.keys()
        places = sorted({place for symbol in moving for place in entries.places[symbol]})
        derivatives = {place: of_formula(entries.args[place]) for place in places}
        return {place: each for place, each in derivatives.items() if each != 0}

    @functools.cache
    def of_sum(dot: Dot) -> Expr:
        return dot.over(of_entries(dot.args[1]))

    def of_formula(formula: Expr) -> Expr:
        tangents = {
            part: of_sum(part) if isinstance(part, Dot) else direction.get(part, S.Zero)
            for part in _variables(formula)
        }
        return sympy.Add(*(_partial(formula, v) * dv for v, dv in tangents.items() if dv != 0))

    return of_formula


def derivative(formula: Expr, symbol: Expr) -> Expr:
    """The partial derivative. SymPy's `diff` gives the same, and takes several times as long."""
    return differentiating({symbol: S.One})(formula)


@functools.lru_cache(maxsize=2**15)
def _variables(formula: Expr) -> dict[Expr, None]:
    """The outermost `Dot`s of a formula and the symbols outside them, as an ordered set."""
    if formula.is_Symbol or isinstance(formula, Dot):
        return {formula: None}
    return {each: None for part in formula.args for each in _variables(part)}


@functools.lru_cache(maxsize=2**15)
def _partial(formula: Expr, variable: Expr) -> Expr:
    """The derivative by one of the formula's `_variables`, with the others held fixed.

    Sums, products and the roots in demographic noise are done here, for speed. SymPy does the rest.
    """
    if formula == variable:
        return S.One
    if variable not in _variables(formula):
        return S.Zero
    match formula:
        case sympy.Add(args=terms):
            return sympy.Add(*(_partial(term, variable) for term in terms))
        case sympy.Mul(args=f):
            moving = (k for k, factor in enumerate(f) if variable in _variables(factor))
            terms = (sympy.Mul(*f[:k], _partial(f[k], variable), *f[k + 1 :]) for k in moving)
            return sympy.Add(*terms)
        case PositivePower(args=(base, exponent)) if exponent.is_number:
            return formula.fdiff() * _partial(base, variable)
    masked, sums = _masked(formula, Dot)
    name = next((name for name, each in sums.items() if each == variable), variable)
    return substitution(sums)(masked.diff(name))


def vanishing_combinations(
    fields: Sequence[Iterable[tuple[int, Expr]]], size: int
) -> list[dict[int, Expr]]:
    """A basis of the constant vectors c of some size with c · v = 0 for every field v.

    A field is its (row, entry) pairs, and a vector is its weights by row, both without zeros. The
    field (−βSI, βSI − γI, γI) gives [{0: 1, 1: 1, 2: 1}].

    The entries are expanded, and each distinct term of a field gives one linear condition on c.
    Distinct `Dot`s are taken as independent, so if any are left the basis may be incomplete.
    """
    conditions: dict[tuple[int, Expr], dict[int, Expr]] = {}
    for index, field in enumerate(fields):
        for row, entry in field:
            masked, sums = _masked(entry, Dot)
            unmasked = substitution(sums)
            for term, weight in sympy.expand(masked).as_coefficients_dict().items():
                if weight != 0:
                    conditions.setdefault((index, unmasked(term)), {})[row] = weight
    distinct = {tuple(condition.items()) for condition in conditions.values()}
    rows = dict(enumerate(map(dict, distinct)))
    matrix = DomainMatrix.from_dict_sympy(len(rows) or 1, size, rows).to_field()
    basis, _ = matrix.nullspace().rref()
    return [
        {place: basis.domain.to_sympy(weight) for place, weight in sorted(row.items())}
        for _, row in sorted(basis.to_dod().items())
    ]
