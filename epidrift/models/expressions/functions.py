"""SymPy functions for the NumPy operations that are not smooth everywhere.

SymPy's own `Piecewise`, `Max` and `Pow` are slow to build, and their derivatives hold Dirac deltas
and divisions by zero. These stay as written, and their derivatives are finite at a kink.

SymPy calls `eval` as an expression is built. It returns a simpler form, here mostly by folding
constants, or None to leave the expression as it is.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import sympy
from sympy import Expr, S


@functools.lru_cache(maxsize=4096, typed=True)
def exact(value: Any) -> Expr:
    """A float as the rational with the decimals that were typed, so that 0.3 + 0.7 cancels 1.

    0.3 gives 3/10, which converts back to the same float. In an expression, each float is replaced.
    """
    if isinstance(value, Expr):
        return value.xreplace({f: exact(float(f)) for f in value.atoms(sympy.Float)})
    number = float(value)
    return sympy.Rational(repr(number)) if math.isfinite(number) else sympy.sympify(number)


def are_constants(*values: Expr) -> bool:
    """Whether all are real numbers or infinities, with no symbol in them."""
    return all(value.is_number and value.is_extended_real for value in values)


class RealFunction(sympy.Function):
    """The base of our functions. `text` and `latex` are formats for its printed arguments."""

    is_real = True
    text: ClassVar[str]
    latex: ClassVar[str]

    def _sympystr(self, printer: Any) -> str:
        return self.text.format(*map(printer._print, self.args))


class PiecewiseConstant(RealFunction):
    """A function that is constant between its jumps. Its derivative is taken as zero everywhere."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return S.Zero


class Indicator(PiecewiseConstant):
    """The indicator of a comparison (left, right): one where it holds, and zero elsewhere."""

    sign: ClassVar[str]
    holds: ClassVar[Callable[[float, float], bool]]

    @classmethod
    def eval(cls, left: Expr, right: Expr) -> Expr | None:
        return S(int(cls.holds(float(left), float(right)))) if are_constants(left, right) else None


class Less(Indicator):
    sign, holds, text = "<", operator.lt, "[{} < {}]"


class AtMost(Indicator):
    sign, holds, text = "<=", operator.le, "[{} <= {}]"


class Equal(Indicator):
    sign, holds, text = "==", operator.eq, "[{} == {}]"


class Floor(PiecewiseConstant):
    text, latex = "floor({})", r"\lfloor {} \rfloor"

    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        return sympy.floor(value) if are_constants(value) else None


class Where(RealFunction):
    """`np.where(condition, chosen, otherwise)`. A condition holds where it is not zero."""

    text = "where({}, {}, {})"
    latex = r"\begin{{cases}} {1} & \text{{if }} {0} \\ {2} & \text{{otherwise}} \end{{cases}}"

    @classmethod
    def eval(cls, condition: Expr, chosen: Expr, otherwise: Expr) -> Expr | None:
        if are_constants(condition):
            return chosen if float(condition) else otherwise
        return chosen if chosen == otherwise else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        condition, chosen, otherwise = self.args
        return Where(condition, chosen.diff(symbol), otherwise.diff(symbol))


class Kink(RealFunction):
    """A continuous function that is made of smooth pieces.

    A constant argument is put last, so max(0, x) and max(x, 0) are one expression. At a tie the
    last argument gives the slope, so that of max(x, 0) at x = 0 is zero.
    """

    pieces: ClassVar[Callable[..., Expr]]
    """The function in terms of `Where`, from which its derivative and its code follow."""

    @classmethod
    def eval(cls, *values: Expr) -> Expr | None:
        if are_constants(*values):
            return cls.pieces(*values)
        return cls(*reversed(values)) if are_constants(values[0]) else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self.pieces(*self.args).diff(symbol)


class Maximum(Kink):
    """`np.maximum`, which is NaN if either value is."""

    text, latex = "max({}, {})", r"\max\left({}, {}\right)"

    @staticmethod
    def pieces(first: Expr, second: Expr) -> Expr:
        return Where(AtMost(first, second), second, _unless_nan(second, first))


class Minimum(Kink):
    """`np.minimum`, which is NaN if either value is."""

    text, latex = "min({}, {})", r"\min\left({}, {}\right)"

    @staticmethod
    def pieces(first: Expr, second: Expr) -> Expr:
        return Where(AtMost(second, first), second, _unless_nan(second, first))


def _unless_nan(tested: Expr, value: Expr) -> Expr:
    """NaN where `tested` is NaN, and `value` elsewhere. Only NaN differs from itself."""
    return value if are_constants(tested) else Where(Equal(tested, tested), value, tested)


class Fmax(Kink):
    """`np.fmax`: the greater of two values, or the one that is not NaN."""

    text, latex = "fmax({}, {})", Maximum.latex

    @staticmethod
    def pieces(first: Expr, second: Expr) -> Expr:
        return Where(Less(second, first), first, Where(Equal(second, second), second, first))


class Ramp(Kink):
    """`np.clip(u, 0, 1)`. At a corner it has the left slope, so the slopes of ramps join up."""

    text, latex = "clip({}, 0, 1)", r"\min\left(\max\left({}, 0\right), 1\right)"

    @staticmethod
    def pieces(value: Expr) -> Expr:
        return Where(AtMost(value, 0), 0, Where(AtMost(value, 1), value, 1))


class Logistic(RealFunction):
    """1 / (1 + exp(−u)). Written that way, its derivative would overflow to ∞/∞."""

    text, latex = "expit({})", r"\mathrm{{expit}}\left({}\right)"

    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        return 1 / (1 + sympy.exp(-value)) if are_constants(value) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return self * Logistic(-self.args[0])


class Expm1(RealFunction):
    """exp(u) − 1, kept as one function for its accuracy at small u."""

    text, latex = "expm1({})", r"\left(e^{{{}}} - 1\right)"

    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        return sympy.exp(value) - 1 if are_constants(value) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.exp(self.args[0])


class Log1p(RealFunction):
    """log(1 + u), kept as one function for its accuracy at small u."""

    text, latex = "log1p({})", r"\log\left(1 + {}\right)"

    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        return sympy.log(1 + value) if are_constants(value) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / (1 + self.args[0])


class Power(RealFunction):
    """A power whose exponent need not be an integer. As in NumPy, it is NaN for a negative base.

    Where its slope would be infinite, as that of √x is at 0, the slope is taken as zero.
    """

    text = "power({}, {})"

    @classmethod
    def eval(cls, base: Expr, exponent: Expr) -> Expr | None:
        if exponent.is_Integer or are_constants(base, exponent):
            return base**exponent
        if isinstance(base, Maximum | Fmax) and base.args[1] == 0 and exponent.is_positive:
            return PositivePower(base.args[0], exponent)
        return None

    def fdiff(self, argindex: int = 1) -> Expr:
        base, exponent = self.args
        if argindex == 2:
            return Where(Less(0, base), self * sympy.log(base), 0)
        if exponent.is_number:
            return exponent * PositivePower(base, exponent - 1)
        is_vertical = Equal(base, 0) * Less(exponent, 1)
        return exponent * Where(is_vertical, 0, Power(base, exponent - 1))


class PositivePower(RealFunction):
    """A power where the base is positive, and zero elsewhere."""

    text = "positive_power({}, {})"

    @classmethod
    def eval(cls, base: Expr, exponent: Expr) -> Expr | None:
        if are_constants(base):
            return Power(base, exponent) if float(base) > 0 else S.Zero
        return None

    def fdiff(self, argindex: int = 1) -> Expr:
        base, exponent = self.args
        return exponent * PositivePower(base, exponent - 1)


def is_power(part: Expr) -> bool:
    """Whether it is any of the three kinds of power, whose arguments are (base, exponent)."""
    return isinstance(part, sympy.Pow | Power | PositivePower)


def ordinary_powers(expression: Expr) -> Expr:
    """The expression as it reads away from zero, in powers that SymPy can combine and print."""
    return expression.replace(
        lambda part: isinstance(part, Power | PositivePower), lambda part: sympy.Pow(*part.args)
    )


def with_safe_branches(expression: Expr) -> Expr:
    """The same values, with nothing infinite or undefined in a branch that is not taken.

    Automatic differentiation multiplies such a branch by zero, which leaves NaN. The cure is the
    "double where": where(x > 0, log(x), 0) becomes where(x > 0, log(where(x > 0, x, 1)), 0).
    """

    def can_blow_up(part: Expr) -> bool:
        is_division = part.is_Pow and part.exp.is_negative
        is_singular = is_division or isinstance(part, sympy.log | sympy.exp | Power)
        return bool(is_singular and part.free_symbols)

    def masked(branch: Expr, mask: Callable[[Expr], Expr]) -> Expr:
        return branch.replace(
            can_blow_up, lambda part: part.func(mask(part.args[0]), *part.args[1:])
        )

    def safe(condition: Expr, chosen: Expr, otherwise: Expr) -> Expr:
        return Where(
            condition,
            masked(chosen, lambda value: Where(condition, value, 1)),
            masked(otherwise, lambda value: Where(condition, 1, value)),
        )

    return expression.replace(Where, safe) if expression.has(Where) else expression
