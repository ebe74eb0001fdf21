"""Arithmetic exactly as it was written, for the places where rounding decides the result.

SymPy turns (t − 5)/7 into t/7 − 5/7, and x/49 into x · (1/49). That moves a value by a rounding
error, which is harmless until it is floored or compared. So the arguments of those operations keep
NumPy's own order of operations beside their algebraic form.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.expressions.functions import RealFunction, are_constants, exact
from epidrift.models.expressions.walk import Rewrite, rewriting


class AsWritten(RealFunction):
    """One value in two forms: (algebraic, literal).

    Calculus and print use the first. Generated code uses the second, a tree of `Operation`s.
    """

    text = latex = "{0}"

    @classmethod
    def eval(cls, algebraic: Expr, literal: Expr) -> Expr | None:
        return literal if algebraic == literal or are_constants(literal) else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self.args[0].diff(symbol)


class Operation(RealFunction):
    """One floating-point operation, which SymPy cannot rearrange. `sign` is its operator."""

    ufunc: ClassVar[Callable[..., float]]
    sign: ClassVar[str] = ""

    @classmethod
    def eval(cls, *values: Expr) -> Expr | None:
        if not are_constants(*values):
            return None
        with np.errstate(all="ignore"):
            return exact(float(cls.ufunc(*map(float, values))))

    def _sympystr(self, printer: sympy.StrPrinter) -> str:
        return f"{type(self).__name__}({', '.join(map(printer._print, self.args))})"


class Plus(Operation):
    ufunc, sign = np.add, "+"


class Minus(Operation):
    ufunc, sign = np.subtract, "-"


class Times(Operation):
    ufunc, sign = np.multiply, "*"


class Over(Operation):
    ufunc, sign = np.divide, "/"


class Fmod(Operation):
    """The exact remainder, with the sign of the dividend."""

    ufunc = np.fmod


def algebraic(expression: Expr) -> Expr:
    """The expression with each `AsWritten` replaced by its algebraic form."""
    return without_literals()(expression)


def without_literals() -> Rewrite:
    """A function that does what `algebraic` does, for many formulas with common subexpressions."""
    rewrite: Rewrite = rewriting(
        lambda part: rewrite(part.args[0]) if isinstance(part, AsWritten) else None
    )
    return rewrite
