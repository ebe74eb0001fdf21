"""One formula as plain text or as LaTeX, with its numbers and its terms as people write them.

SymPy's printers first rearrange a formula: √(βSI/763) becomes √763 √(βSI)/763, and E/5.2 becomes
0.19230769 E. These keep the order of arithmetic that was recorded, and tidy only what was derived.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import ClassVar, NamedTuple

import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import (
    Comparison,
    Equal,
    Floor,
    Less,
    PositivePower,
    Power,
    RealFunction,
    Where,
)
from epidrift.models.expressions.literal import Minus, Over, Plus, Times
from epidrift.models.expressions.tables import Indexed, Numbers
from epidrift.models.expressions.walk import rewriting

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_DIGITS = 8


class _Product(NamedTuple):
    negative: bool
    above: list[Expr]
    below: list[Expr]


class Text:
    """As Python would have it. `names` has the spelling of each symbol."""

    templates: ClassVar[str] = "text"
    brackets, times, root, pi = "({})", "*", "sqrt({})", "pi"
    signs: ClassVar[Mapping[str, tuple[str, str]]] = {
        "<": ("<", ">"),
        "<=": ("<=", ">="),
        "==": ("==", "=="),
    }
    """Of each comparison, and of the same with its sides exchanged."""
    indicator = "[{}]"

    def __init__(self, names: Mapping[Expr, str]) -> None:
        self._names = names

    def write(self, formula: Expr, least: int = _SUM) -> str:
        """In brackets, if it binds less tightly than its place needs."""
        text, rank = self._ranked(sympy.sympify(formula))
        return self.brackets.format(text) if rank < least else text

    def signed(self, formula: Expr) -> tuple[bool, str]:
        """As a factor, with its sign apart."""
        product = _factors(formula)
        return product.negative, self._product(product)

    def condition(self, formula: Expr) -> str:
        if joined := _joined_conditions(formula):
            word, parts = joined
            written = [
                self.brackets.format(self.condition(each))
                if _joined_conditions(each)
                else self.condition(each)
                for each in parts
            ]
            return self._plain(f" {word} ").join(written)
        if not isinstance(formula, Comparison):
            return self.write(formula)
        exchanged = bool(formula.args[0].is_number)
        left, right = formula.args[:: -1 if exchanged else 1]
        return f"{self.write(left)} {self.signs[formula.sign][exchanged]} {self.write(right)}"

    def _ranked(self, part: Expr) -> tuple[str, int]:
        if part.is_Add or isinstance(part, Plus | Minus):
            return self._sum(part), _SUM
        if (product := _factors(part)) != (False, [part], []):
            if not (product.negative or product.below) and len(product.above) == 1:
                return self._ranked(product.above[0])
            sign = "-" * product.negative
            return sign + self._product(product), _SUM if sign else _PRODUCT
        if part.is_Symbol:
            return self._names[part], _ATOM
        if part is S.Pi or part is S.Exp1:
            return self.pi if part is S.Pi else "e", _ATOM
        if part.is_Number:
            return self._number(float(part))
        if part.is_Pow or isinstance(part, Power | PositivePower):
            if part.args[1] == S.Half:
                return self.root.format(self.write(part.args[0])), _ATOM
            return self._power(*part.args), _POWER
        return self._function(part)

    def _sum(self, part: Expr) -> str:
        text = ""
        for subtracted, term in _terms(part):
            negative, written = self.signed(term)
            minus = negative != subtracted
            text += f" {'-' if minus else '+'} {written}" if text else "-" * minus + written
        return text

    def _product(self, product: _Product) -> str:
        if product.below:
            return self._quotient(product.above, product.below)
        return self._factors(product.above)

    def _factors(self, factors: list[Expr], least: int = _PRODUCT) -> str:
        least = least if len(factors) == 1 else _PRODUCT
        return self.times.join(self.write(each, least) for each in factors) or "1"

    def _quotient(self, above: list[Expr], below: list[Expr]) -> str:
        divisor = self.write(below[0], _POWER) if len(below) == 1 else f"({self._factors(below)})"
        return f"{self._factors(above)}/{divisor}"

    def _power(self, base: Expr, exponent: Expr) -> str:
        return f"{self.write(base, _ATOM)}**{self.write(exponent, _ATOM)}"

    def _number(self, value: float) -> tuple[str, int]:
        whole = value.is_integer() and value < 1e12
        return (f"{value:.0f}" if whole else f"{value:.{_DIGITS}g}").replace("e-0", "e-"), _ATOM

    def _function(self, part: Expr) -> tuple[str, int]:
        if isinstance(part, Numbers):
            return self._plain(str(part)), _ATOM
        if _is_condition(part):
            return self.indicator.format(self.condition(part)), _ATOM
        given = [self.write(each) for each in part.args]
        if isinstance(part, Where):
            given[0] = self.condition(part.args[0])
        if isinstance(part, Indexed):
            given[1] = self.write(untruncated(part.args[1]))
        if isinstance(part, RealFunction) and (form := getattr(part, self.templates, None)):
            return form.format(*given), _ATOM
        return self._call(type(part).__name__.lower(), given), _ATOM

    def _call(self, name: str, given: list[str]) -> str:
        return f"{name}({', '.join(given)})"

    def _plain(self, text: str) -> str:
        return text


class Latex(Text):
    templates = "latex"
    brackets, times, root, pi = r"\left({}\right)", r"\,", r"\sqrt{{{}}}", r"\pi"
    signs: ClassVar[Mapping[str, tuple[str, str]]] = {
        "<": (r"\lt", r"\gt"),
        "<=": (r"\le", r"\ge"),
        "==": ("=", "="),
    }
    indicator = r"\left[{}\right]"

    def _factors(self, factors: list[Expr], least: int = _PRODUCT) -> str:
        """A number after another factor needs a sign, or 70 × 365 would read as 70 365."""
        if len(factors) < 2:
            return super()._factors(factors, least)
        written = [self.write(each, _PRODUCT) for each in factors]
        marks = (
            r" \cdot " if each.lstrip("{")[0].isdigit() else self.times for each in written[1:]
        )
        return written[0] + "".join(map(str.__add__, marks, written[1:]))

    def _quotient(self, above: list[Expr], below: list[Expr]) -> str:
        return rf"\frac{{{self._factors(above, _SUM)}}}{{{self._factors(below, _SUM)}}}"

    def _power(self, base: Expr, exponent: Expr) -> str:
        return f"{{{self.write(base, _ATOM)}}}^{{{self.write(exponent)}}}"

    def _number(self, value: float) -> tuple[str, int]:
        digits, _, power = super()._number(value)[0].partition("e")
        if not power:
            return digits.replace("inf", r"\infty"), _ATOM
        return rf"{digits} \cdot " * (digits != "1") + f"10^{{{int(power)}}}", _PRODUCT

    def _call(self, name: str, given: list[str]) -> str:
        return rf"\mathrm{{{name}}}" + self.brackets.format(", ".join(given))

    def _plain(self, text: str) -> str:
        return rf"\text{{{text}}}"


def _joined_conditions(part: Expr) -> tuple[str, Sequence[Expr]] | None:
    """`a & b` is traced as a product, and `a | b` as where(a, 1, b)."""
    if part.is_Mul or isinstance(part, Times):
        return ("and", part.args) if all(map(_is_condition, part.args)) else None
    if isinstance(part, Where) and part.args[1] == 1 and all(map(_is_condition, part.args[::2])):
        return "or", part.args[::2]
    return None


def _is_condition(part: Expr) -> bool:
    return isinstance(part, Comparison) or _joined_conditions(part) is not None


def without_nan_tests(formula: Expr) -> Expr:
    """x == x tells the solvers whether x is NaN, and would only puzzle a reader."""
    return rewriting(
        lambda part: S.One if isinstance(part, Equal) and part.args[0] == part.args[1] else None
    )(formula)


def _terms(part: Expr) -> list[tuple[bool, Expr]]:
    """Each with whether it is subtracted. A derived sum has its gains first, by state."""
    if isinstance(part, Plus | Minus):
        left, right = part.args
        return _terms(left) + ([(True, right)] if isinstance(part, Minus) else _terms(right))
    if not part.is_Add:
        return [(False, part)]

    def order(term: Expr) -> tuple[bool, bool, int]:
        constant = term.is_number and term != 1
        return _factors(term).negative, constant, first_state(term)

    return [(False, term) for term in sorted(part.as_ordered_terms(), key=order)]


def first_state(term: Expr) -> int:
    """The symbols that stand for states in print begin with the name of the first of them."""
    names = (x.name.split()[0] for x in term.free_symbols)
    return min((int(name[1:]) for name in names if name[0] == "x"), default=-1)


def _factors(part: Expr) -> _Product:
    if isinstance(part, Times | Over):
        left, right = (_number(each) if each.is_Rational else _factors(each) for each in part.args)
        if isinstance(part, Over):
            # A divisor that is itself a quotient stays whole.
            whole = _Product(False, [], [part.args[1]])
            right = whole if right.below else _Product(right.negative, [], right.above)
        return _joined([left, right])
    if part.is_Mul:
        return _joined([_factors(each) for each in part.as_ordered_factors()])
    if part.is_Rational:
        return _number(part, derived=True)
    power = part.is_Pow or isinstance(part, Power | PositivePower)
    if power and part.args[1].is_Number and part.args[1] < 0:
        base, exponent = part.args
        return _Product(False, [], [base if exponent == -1 else Power(base, -exponent)])
    return _Product(False, [part], [])


def _joined(parts: list[_Product]) -> _Product:
    above = [each for part in parts for each in part.above if each != 1]
    below = [each for part in parts for each in part.below]
    return _Product(sum(part.negative for part in parts) % 2 == 1, above, below)


def _number(number: Expr, derived: bool = False) -> _Product:
    """As the likeliest thing that was typed: a decimal, a fraction, or a multiple of π.

    In a derived formula, a half is more often a division by 2 than a decimal.
    """
    size, negative = abs(float(number)), bool(number < 0)

    def short(value: float) -> bool:
        return math.isclose(float(f"{value:.6g}"), value, rel_tol=1e-14)

    def decimal(value: float) -> Expr:
        return sympy.Integer(round(value)) if value.is_integer() else sympy.Float(value)

    divided = derived and abs(number.p) == 1 and (number.q in (2, 4) or 100 < number.q <= 10**9)
    if number.is_Integer or (short(size) and not divided):
        return _Product(negative, [abs(number) if number.is_Integer else decimal(size)], [])
    for largest in 12, 1000:
        for unit in S.One, S.Pi:
            ratio = Fraction(share := size / float(unit)).limit_denominator(largest)
            if ratio.numerator < 1000 and math.isclose(ratio, share, rel_tol=1e-14):
                above = [each for each in (sympy.Integer(ratio.numerator), unit) if each != 1]
                below = [sympy.Integer(ratio.denominator)] * (ratio.denominator > 1)
                return _Product(negative, above, below)
        for above, scale in ([], 1), ([sympy.Integer(2), S.Pi], math.tau):
            if short(divisor := scale / size):
                return _Product(negative, above, [decimal(float(f"{divisor:.6g}"))])
    return _Product(negative, [decimal(size)], [])


def with_powers_joined(formula: Expr) -> Expr:
    """The derivative of a root, times that root, has no root left."""

    def joined(product: Expr) -> Expr:
        exponents: dict[Expr, Expr] = defaultdict(lambda: S.Zero)
        for factor in product.args:
            base, exponent = factor.as_base_exp() if factor.is_Pow else (factor, 1)
            if isinstance(base, Power | PositivePower):
                base, exponent = base.args[0], base.args[1] * exponent
            exponents[base] += exponent
        return sympy.Mul(*(Power(base, exponent) for base, exponent in exponents.items()))

    return rewriting(
        lambda part: joined(part) if part.is_Mul and any(map(_is_root, part.args)) else None
    )(formula)


def _is_root(part: Expr) -> bool:
    return isinstance(part, Power | PositivePower)


def untruncated(index: Expr) -> Expr:
    """`.astype(int)` reads best as a floor."""
    if isinstance(index, Where) and isinstance(whole := index.args[2], Floor):
        value = whole.args[0]
        if index.args[:2] == (Less(value, 0), -Floor(-value)):
            return value if isinstance(value, Floor) else whole
    return index
