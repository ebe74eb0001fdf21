"""One formula as plain text or as LaTeX, with its numbers and its terms as people write them.

SymPy's printers first rearrange a formula: √(βSI/763) becomes √763 √(βSI)/763, and E/5.2 becomes
0.19230769 E. These keep the order of arithmetic that was recorded, and tidy only what was derived.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import ClassVar, NamedTuple

import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import (
    Equal,
    Floor,
    Indicator,
    Less,
    PositivePower,
    Power,
    RealFunction,
    Where,
    is_power,
)
from epidrift.models.expressions.literal import Minus, Over, Plus, Times
from epidrift.models.expressions.tables import Indexed, Numbers
from epidrift.models.expressions.walk import rewriting

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
"""The precedence of a piece of text, from the loosest to the tightest."""
_LARGEST_IN_FULL = 1e12
"""Integers from this size on are written with an exponent."""
_TYPED_DIGITS, _TYPED_ERROR = 6, 1e-14
"""A number is taken as typed if it has up to 6 digits, but for the rounding of a few operations."""
_SIMPLE_DENOMINATOR, _LARGEST_TERM = 12, 1000
"""Fractions are sought with a denominator up to 12, and failing that with terms up to 1,000."""


class _Quotient(NamedTuple):
    """A product as it is printed: its sign, and the factors above and below the line."""

    negative: bool
    above: list[Expr]
    below: list[Expr]


class Notation:
    """A printer of formulas as Python would spell them. `names` has the text of each symbol.

    Brackets follow from precedence: `_written` gives a piece of text with its own, and `write`
    brackets it if its place needs a tighter one.
    """

    format_attribute: ClassVar[str] = "text"
    """The attribute of a `RealFunction` that has its format."""
    brackets, indicator, root = "({})", "[{}]", "sqrt({})"
    call, words = "{}({})", "{}"
    times, pi = "*", "pi"
    signs: ClassVar[Mapping[str, tuple[str, str]]] = {
        "<": ("<", ">"),
        "<=": ("<=", ">="),
        "==": ("==", "=="),
    }
    """For each comparison: its sign, and that of the same with its sides exchanged."""

    def __init__(self, names: Mapping[Expr, str]) -> None:
        self._names = names

    def write(self, formula: Expr, least: int = _SUM) -> str:
        """The text of a formula, in brackets if its precedence is below `least`."""
        text, precedence = self._written(sympy.sympify(formula))
        return self.brackets.format(text) if precedence < least else text

    def term(self, formula: Expr, is_subtracted: bool = False) -> str:
        """A formula with " + " or " - " before it, and in brackets if it is a sum."""
        product = _as_quotient(formula)
        return f" {'+' if product.negative == is_subtracted else '-'} {self._product(product)}"

    def condition(self, formula: Expr) -> str:
        """A formula that is read as true or false. A number goes last, as in `t > 30`."""
        if joined := _joined_conditions(formula):
            word, parts = joined
            written = [
                self.brackets.format(self.condition(each))
                if _joined_conditions(each)
                else self.condition(each)
                for each in parts
            ]
            return self.words.format(f" {word} ").join(written)
        if not isinstance(formula, Indicator):
            return self.write(formula)
        exchanged = bool(formula.args[0].is_number)
        left, right = reversed(formula.args) if exchanged else formula.args
        return f"{self.write(left)} {self.signs[formula.sign][exchanged]} {self.write(right)}"

    def _written(self, part: Expr) -> tuple[str, int]:
        """The text of an expression, and its precedence."""
        if part.is_Add or isinstance(part, Plus | Minus):
            return sum_text(self.term(*each) for each in _terms(part)), _SUM
        product = _as_quotient(part)
        if product.negative:
            return "-" + self._product(product), _SUM
        if product.below or len(product.above) != 1:
            return self._product(product), _PRODUCT
        if product.above != [part]:
            return self._written(product.above[0])
        match part:
            case sympy.Symbol():
                return self._names[part], _ATOM
            case S.Pi | S.Exp1:
                return self.pi if part is S.Pi else "e", _ATOM
            case sympy.Number():
                return self._number(float(part))
            case Expr(args=(base, exponent)) if is_power(part) and exponent == S.Half:
                return self.root.format(self.write(base)), _ATOM
        return (self._power(*part.args), _POWER) if is_power(part) else (self._other(part), _ATOM)

    def _product(self, product: _Quotient) -> str:
        _, above, below = product
        return self._quotient(above, below) if below else self._factors(above)

    def _factors(self, factors: list[Expr], least: int = _PRODUCT) -> str:
        """Some factors, side by side. `least` is for one that stands alone."""
        least = least if len(factors) == 1 else _PRODUCT
        return self.times.join(self.write(each, least) for each in factors) or "1"

    def _quotient(self, above: list[Expr], below: list[Expr]) -> str:
        divisor = self.write(below[0], _POWER) if len(below) == 1 else f"({self._factors(below)})"
        return f"{self._factors(above)}/{divisor}"

    def _power(self, base: Expr, exponent: Expr) -> str:
        return f"{self.write(base, _ATOM)}**{self.write(exponent, _ATOM)}"

    def _number(self, value: float) -> tuple[str, int]:
        in_full = value.is_integer() and value < _LARGEST_IN_FULL
        return f"{value:.0f}" if in_full else f"{value:.8g}".replace("e-0", "e-"), _ATOM

    def _other(self, part: Expr) -> str:
        """Any other expression: a column, a condition, or a function's call."""
        match part:
            case Numbers():
                return self.words.format(part)
            case _ if _is_condition(part):
                return self.indicator.format(self.condition(part))
            case Where(args=(test, chosen, otherwise)):
                given = [self.condition(test), self.write(chosen), self.write(otherwise)]
            case Indexed(args=(column, index)):
                given = [self.write(column), self.write(untruncated(index))]
            case _:
                given = [self.write(each) for each in part.args]
        if isinstance(part, RealFunction) and hasattr(part, self.format_attribute):
            return getattr(part, self.format_attribute).format(*given)
        return self.call.format(type(part).__name__.lower(), ", ".join(given))


class LatexNotation(Notation):
    """The same printer for LaTeX."""

    format_attribute = "latex"
    brackets, indicator, root = r"\left({}\right)", r"\left[{}\right]", r"\sqrt{{{}}}"
    call, words = r"\mathrm{{{}}}\left({}\right)", r"\text{{{}}}"
    times, pi = r"\,", r"\pi"
    signs: ClassVar[Mapping[str, tuple[str, str]]] = {
        "<": (r"\lt", r"\gt"),
        "<=": (r"\le", r"\ge"),
        "==": ("=", "="),
    }

    def _factors(self, factors: list[Expr], least: int = _PRODUCT) -> str:
        """A number after another factor needs a sign, or 70 × 365 would read as 70 365."""
        return re.sub(r"\\,(?=\{*\d)", r" \\cdot ", super()._factors(factors, least))

    def _quotient(self, above: list[Expr], below: list[Expr]) -> str:
        return rf"\frac{{{self._factors(above, _SUM)}}}{{{self._factors(below, _SUM)}}}"

    def _power(self, base: Expr, exponent: Expr) -> str:
        return f"{{{self.write(base, _ATOM)}}}^{{{self.write(exponent)}}}"

    def _number(self, value: float) -> tuple[str, int]:
        digits, _, power = super()._number(value)[0].partition("e")
        if not power:
            return digits.replace("inf", r"\infty"), _ATOM
        scale = f"10^{{{int(power)}}}"
        return scale if digits == "1" else rf"{digits} \cdot {scale}", _PRODUCT


def sum_text(terms: Iterable[str]) -> str:
    """The sum of some terms from `Notation.term`: " - a" and " + b" give "-a + b"."""
    text = "".join(terms)
    return "-" + text.removeprefix(" - ") if text.startswith(" - ") else text.removeprefix(" + ")


def _joined_conditions(part: Expr) -> tuple[str, Sequence[Expr]] | None:
    """The word "and" or "or", with the conditions that it joins, if an expression is such.

    `a & b` is traced as a product, and `a | b` as where(a, 1, b).
    """
    match part:
        case sympy.Mul() | Times() if all(map(_is_condition, part.args)):
            return "and", part.args
        case Where(args=(first, 1, second)) if _is_condition(first) and _is_condition(second):
            return "or", (first, second)
    return None


def _is_condition(part: Expr) -> bool:
    return isinstance(part, Indicator) or _joined_conditions(part) is not None


def without_nan_tests(formula: Expr) -> Expr:
    """A formula with 1 for each x == x, which tests for NaN and would only puzzle a reader."""
    return rewriting(
        lambda part: S.One if isinstance(part, Equal) and part.args[0] == part.args[1] else None
    )(formula)


def _terms(part: Expr) -> list[tuple[Expr, bool]]:
    """The terms of a sum, each with whether it is subtracted.

    A declared sum keeps its order. A derived one has its gains first, in the order of the states.
    """

    def order(term: Expr) -> tuple[bool, bool, int]:
        return _as_quotient(term).negative, term.is_number and term != 1, first_state(term)

    match part:
        case Plus(args=(left, right)):
            return _terms(left) + _terms(right)
        case Minus(args=(left, right)):
            return [*_terms(left), (right, True)]
        case sympy.Add():
            return [(term, False) for term in sorted(part.as_ordered_terms(), key=order)]
    return [(part, False)]


def first_state(term: Expr) -> int:
    """The first state that an `Indexer`'s formula reads, or −1. Its symbols are named as "x3 7"."""
    names = (x.name.split()[0] for x in term.free_symbols)
    return min((int(name[1:]) for name in names if name[0] == "x"), default=-1)


def _as_quotient(part: Expr) -> _Quotient:
    """The sign and the factors of an expression. What is no product is its own only factor."""
    match part:
        case Times() | Over():
            left, right = (_as_typed(e) if e.is_Rational else _as_quotient(e) for e in part.args)
            if isinstance(part, Over):
                if right.below:  # A divisor that is a quotient stays one factor.
                    right = _Quotient(False, [part.args[1]], [])
                right = _Quotient(right.negative, [], right.above)
            return _product_of([left, right])
        case sympy.Mul():
            return _product_of([_as_quotient(each) for each in part.as_ordered_factors()])
        case sympy.Rational():
            return _as_typed(part, derived=True)
        case Expr(args=(base, sympy.Number() as exponent)) if is_power(part) and exponent < 0:
            return _Quotient(False, [], [base if exponent == -1 else Power(base, -exponent)])
    return _Quotient(False, [part], [])


def _product_of(parts: list[_Quotient]) -> _Quotient:
    above = [each for part in parts for each in part.above if each != 1]
    below = [each for part in parts for each in part.below]
    return _Quotient(sum(part.negative for part in parts) % 2 == 1, above, below)


def _as_typed(number: Expr, derived: bool = False) -> _Quotient:
    """A rational as the likeliest thing that was typed: 0.2, 1/7, 1/5.2, 2π/365.

    In a `derived` formula, 1/2, 1/4 and 1/1000 come more often from a division than from a decimal.
    """
    size, negative = abs(float(number)), bool(number < 0)
    if number.is_Integer:
        return _Quotient(negative, [abs(number)], [])
    divided = derived and abs(number.p) == 1 and (number.q in (2, 4) or 100 < number.q <= 10**9)
    if _as_short_decimal(size) is not None and not divided:
        return _Quotient(negative, [_decimal(size)], [])
    for largest_denominator in _SIMPLE_DENOMINATOR, _LARGEST_TERM:
        for unit in S.One, S.Pi:
            multiple = size / float(unit)
            ratio = Fraction(multiple).limit_denominator(largest_denominator)
            is_close = math.isclose(ratio, multiple, rel_tol=_TYPED_ERROR)
            if is_close and ratio.numerator < _LARGEST_TERM:
                above = [each for each in (S(ratio.numerator), unit) if each != 1]
                below = [S(ratio.denominator)] if ratio.denominator > 1 else []
                return _Quotient(negative, above, below)
        for above, numerator in ([], 1), ([S(2), S.Pi], math.tau):
            if divisor := _as_short_decimal(numerator / size):
                return _Quotient(negative, above, [_decimal(divisor)])
    return _Quotient(negative, [_decimal(size)], [])


def _as_short_decimal(value: float) -> float | None:
    """The decimal of few digits that a value is but for rounding, if there is one."""
    short = float(f"{value:.{_TYPED_DIGITS}g}")
    return short if math.isclose(short, value, rel_tol=_TYPED_ERROR) else None


def _decimal(value: float) -> Expr:
    return sympy.Integer(round(value)) if value.is_integer() else sympy.Float(value)


def with_powers_joined(formula: Expr) -> Expr:
    """A formula with the powers of each base multiplied out, so that √x · 1/√x is printed as 1."""

    def joined(product: Expr) -> Expr | None:
        if not (product.is_Mul and any(isinstance(f, Power | PositivePower) for f in product.args)):
            return None
        exponents: dict[Expr, Expr] = defaultdict(lambda: S.Zero)
        for factor in product.args:
            base, exponent = factor.as_base_exp() if factor.is_Pow else (factor, 1)
            if isinstance(base, Power | PositivePower):
                base, exponent = base.args[0], base.args[1] * exponent
            exponents[base] += exponent
        return sympy.Mul(*(Power(base, exponent) for base, exponent in exponents.items()))

    return rewriting(joined)(formula)


def untruncated(index: Expr) -> Expr:
    """An index with a floor for the truncation that `.astype(int)` makes, which reads better."""
    match index:
        case Where(args=(test, negative, Floor(args=(value,)))) if test == Less(
            value, 0
        ) and negative == -Floor(-value):
            return value if isinstance(value, Floor) else Floor(value)
    return index
