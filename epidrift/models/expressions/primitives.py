"""Each function that a formula can hold, in terms of a few primitive ones.

Interval arithmetic then needs a rule for the primitives alone. It runs in NumPy before a model is
solved (`intervals`), and compiled within the loop of exact jumps (`engine/jumps`).
"""

from collections.abc import Callable

import sympy
from sympy import Expr, S

from epidrift.models.expressions import functions as f
from epidrift.models.expressions import literal
from epidrift.models.expressions.tables import Column, Entry, Indexed, Interpolated, Rank, in_row

_HIGHEST_MULTIPLIED_POWER = 8


def reduced(part: Expr) -> Expr | None:
    """A formula with its outermost function in simpler ones. None if that is a primitive."""
    if part.is_Pow:
        return _as_product(*part.args)
    identity = _IDENTITIES.get(type(part))
    return identity(*part.args) if identity else None


def _negated(value: Expr) -> Expr:
    """−value, in a form that SymPy will not rearrange."""
    return literal.Times(S.NegativeOne, value)


def _as_product(base: Expr, exponent: Expr) -> Expr | None:
    """A small integer power as products. A square is of |base|, to keep its bounds nonnegative."""
    if not exponent.is_Integer or exponent > _HIGHEST_MULTIPLIED_POWER:
        return None
    if exponent < 0:
        return literal.Over(S.One, base**-exponent)
    if exponent == 2:
        size = sympy.Abs(base, evaluate=False)
        return literal.Times(size, size)
    return literal.Times(base, base ** (exponent - 1))


def _interpolation(knots: Column, at: Expr, heights: Expr) -> Expr:
    """`Interpolated`, in a form whose bounds stay finite on an interval that spans a knot."""
    after = Rank(knots, at)
    left, right = (Entry(knots, row) for row in (after - 1, after))
    low, high = (in_row(heights, row) for row in (after - 1, after))
    share = f.Ramp((at - left) / f.Where(f.Less(left, right), right - left, 1))
    return literal.Plus(literal.Times(1 - share, low), literal.Times(share, high))


_IDENTITIES: dict[type, Callable[..., Expr]] = {
    literal.AsWritten: lambda _, written: written,
    literal.Minus: lambda a, b: literal.Plus(a, _negated(b)),
    f.Minimum: lambda a, b: _negated(f.Maximum(_negated(a), _negated(b))),
    f.Ramp: lambda a: f.Minimum(f.Maximum(a, 0), 1),
    f.Fmax: f.Fmax.pieces,
    f.Logistic: lambda a: 1 / (1 + sympy.exp(-a)),
    f.PositivePower: lambda a, b: f.Where(
        f.Less(0, a), f.Power(f.Maximum(a, 0), b, evaluate=False), 0
    ),
    sympy.Abs: lambda a: f.Maximum(f.Maximum(a, _negated(a)), 0),
    sympy.sin: lambda a: sympy.cos(literal.Plus(a, -sympy.pi / 2), evaluate=False),
    sympy.tan: lambda a: literal.Over(sympy.sin(a), sympy.cos(a)),
    sympy.cot: lambda a: literal.Over(sympy.cos(a), sympy.sin(a)),
    sympy.cosh: lambda a: sympy.sqrt(1 + sympy.sinh(a) ** 2),
    sympy.acos: lambda a: sympy.pi / 2 - sympy.asin(a),
    sympy.asinh: lambda a: 2 * sympy.atanh(a / (1 + sympy.sqrt(1 + a**2))),
    sympy.acosh: lambda a: sympy.log(a + sympy.sqrt(a**2 - 1)),
    sympy.atanh: lambda a: (f.Log1p(a) - f.Log1p(-a)) / 2,
    Indexed: Indexed.pieces,
    Interpolated: _interpolation,
}
