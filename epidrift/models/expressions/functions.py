"""SymPy functions for the NumPy operations that are not smooth everywhere.

SymPy's own `Piecewise`, `Max` and `Pow` are slow to build, and their derivatives hold Dirac deltas
and divisions by zero. These stay as written, and their derivatives are finite at a kink.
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
    """A number as the decimal that was typed, so that 0.3 + 0.7 cancels 1."""
    if isinstance(value, Expr):
        return value.xreplace({f: exact(float(f)) for f in value.atoms(sympy.Float)})
    number = float(value)
    return sympy.Rational(repr(number)) if math.isfinite(number) else sympy.sympify(number)


class RealFunction(sympy.Function):
    is_real = True
    text: ClassVar[str]
    latex: ClassVar[str]

    def _sympystr(self, printer: Any) -> str:
        return self.text.format(*map(printer._print, self.args))


class Flat(RealFunction):
    """Constant between its jumps."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return S.Zero


class Comparison(Flat):
    """One where the comparison holds, and zero elsewhere."""

    sign: ClassVar[str]
    holds: ClassVar[Callable[[float, float], bool]]

    @classmethod
    def eval(cls, left: Expr, right: Expr) -> Expr | None:
        if are_constants(left, right):
            return S.One if cls.holds(float(left), float(right)) else S.Zero
        return None


class Less(Comparison):
    sign, holds = "<", operator.lt
    text = "[{} < {}]"


class AtMost(Comparison):
    sign, holds = "<=", operator.le
    text = "[{} <= {}]"


class Equal(Comparison):
    sign, holds = "==", operator.eq
    text = "[{} == {}]"


class Floor(Flat):
    text, latex = "floor({})", r"\lfloor {} \rfloor"

    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        return sympy.floor(value) if are_constants(value) else None


class Where(RealFunction):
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
    """Continuous, and made of two smooth pieces. At a tie the second piece gives the slope."""

    @classmethod
    def eval(cls, *values: Expr) -> Expr | None:
        if are_constants(*values):
            return cls.pieces(*values)
        return cls(*reversed(values)) if are_constants(values[0]) else None

    @staticmethod
    def pieces(*values: Expr) -> Expr:
        raise NotImplementedError

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self.pieces(*self.args).diff(symbol)


class Maximum(Kink):
    text, latex = "max({}, {})", r"\max\left({}, {}\right)"

    @staticmethod
    def pieces(*values: Expr) -> Expr:
        first, second = values
        return Where(AtMost(first, second), second, _unless_nan(second, first))


class Minimum(Kink):
    text, latex = "min({}, {})", r"\min\left({}, {}\right)"

    @staticmethod
    def pieces(*values: Expr) -> Expr:
        first, second = values
        return Where(AtMost(second, first), second, _unless_nan(second, first))


def _unless_nan(doubtful: Expr, value: Expr) -> Expr:
    return value if are_constants(doubtful) else Where(Equal(doubtful, doubtful), value, doubtful)


class Fmax(Kink):
    """The greater of two values, or the one that is not NaN."""

    text, latex = "fmax({}, {})", Maximum.latex

    @staticmethod
    def pieces(*values: Expr) -> Expr:
        first, second = values
        known = second if are_constants(second) else Where(Equal(second, second), second, first)
        return Where(Less(second, first), first, known)


class Ramp(Kink):
    """From 0 to 1. Its slope at a corner is the left one, so that ramps join without a gap."""

    text, latex = "clip({}, 0, 1)", r"\min\left(\max\left({}, 0\right), 1\right)"

    @staticmethod
    def pieces(*values: Expr) -> Expr:
        (value,) = values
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
    text, latex = "expm1({})", r"\left(e^{{{}}} - 1\right)"

    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        return sympy.exp(value) - 1 if are_constants(value) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.exp(self.args[0])


class Log1p(RealFunction):
    text, latex = "log1p({})", r"\log\left(1 + {}\right)"

    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        return sympy.log(1 + value) if are_constants(value) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / (1 + self.args[0])


class Power(RealFunction):
    """A power that need not be whole. As in NumPy, it is NaN for a negative base."""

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
        steep = Equal(base, 0) * Less(exponent, 1)
        return exponent * Where(steep, 0, Power(base, exponent - 1))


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


def ordinary_powers(expression: Expr) -> Expr:
    """The expression as it reads away from zero, in powers that SymPy can combine and print."""
    return expression.replace(
        lambda part: isinstance(part, Power | PositivePower), lambda part: sympy.Pow(*part.args)
    )


def with_safe_branches(expression: Expr) -> Expr:
    """The same values, with nothing infinite or undefined in a branch that is not taken.

    Automatic differentiation multiplies such a branch by zero, which leaves NaN.
    """

    def masked(branch: Expr, mask: Callable[[Expr], Expr]) -> Expr:
        return branch.replace(
            lambda part: (
                isinstance(part, sympy.log | sympy.exp | Power)
                or (part.is_Pow and part.exp.is_negative)
            ),
            lambda part: (
                part.func(mask(part.args[0]), *part.args[1:]) if part.free_symbols else part
            ),
        )

    def safe(condition: Expr, chosen: Expr, otherwise: Expr) -> Expr:
        return Where(
            condition,
            masked(chosen, lambda value: Where(condition, value, 1)),
            masked(otherwise, lambda value: Where(condition, 1, value)),
        )

    return expression.replace(Where, safe) if expression.has(Where) else expression


def are_constants(*values: Expr) -> bool:
    return all(value.is_number and value.is_extended_real for value in values)
