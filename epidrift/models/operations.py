"""What NumPy's operations mean for SymPy expressions."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.errors import EpidriftError
from epidrift.models.functions import (
    AtMost,
    Comparison,
    Equal,
    Floor,
    Less,
    Maximum,
    Minimum,
    Power,
    Where,
)
from epidrift.models.layout import Array


def exact(value: Any) -> Expr:
    """A number as the decimal that was typed, so that 0.3 + 0.7 cancels 1."""
    if isinstance(value, Expr):
        return value.xreplace({f: exact(float(f)) for f in value.atoms(sympy.Float)})
    number = float(value)
    return sympy.Rational(repr(number)) if math.isfinite(number) else sympy.sympify(number)


def _not(value: Expr) -> Expr:
    return Equal(value, 0)


def _sign(value: Expr) -> Expr:
    return Less(0, value) - Less(value, 0)


def _truth(value: Expr) -> Expr:
    """One where the value is not zero. A product of comparisons is that already."""
    compared = all(isinstance(factor, Comparison) for factor in sympy.Mul.make_args(value))
    return value if compared else Where(value, 1, 0)


def _both(first: Expr, second: Expr) -> Expr:
    return _truth(first) * _truth(second)


def _either(first: Expr, second: Expr) -> Expr:
    return Where(first, 1, _truth(second))


# By name, so that SciPy's special functions are known without importing them.
UFUNCS: dict[str, Callable[..., Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "power": Power,
    "float_power": Power,
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "sqrt": lambda a: Power(a, S.Half),
    "cbrt": lambda a: _sign(a) * Power(Maximum(a, -a), sympy.Rational(1, 3)),
    "hypot": lambda a, b: Power(a**2 + b**2, S.Half),
    "exp": sympy.exp,
    "exp2": lambda a: sympy.exp(a * sympy.log(2)),
    "expm1": lambda a: 2 * sympy.tanh(a / 2) / (1 - sympy.tanh(a / 2)),
    "expit": lambda a: 1 / (1 + sympy.exp(-a)),
    "log": sympy.log,
    "log2": lambda a: sympy.log(a) / sympy.log(2),
    "log10": lambda a: sympy.log(a) / sympy.log(10),
    "log1p": lambda a: 2 * sympy.atanh(a / (2 + a)),
    "logit": lambda a: sympy.log(a / (1 - a)),
    "logaddexp": lambda a, b: Maximum(a, b) + sympy.log(1 + sympy.exp(Minimum(a - b, b - a))),
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{f}": getattr(sympy, f"a{f}") for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "absolute": lambda a: Maximum(a, -a),
    "fabs": lambda a: Maximum(a, -a),
    "sign": _sign,
    "maximum": Maximum,
    "minimum": Minimum,
    "fmax": Maximum,
    "fmin": Minimum,
    "clip": lambda a, low, high: Minimum(Maximum(a, low), high),
    "heaviside": lambda a, at_zero: Less(0, a) + at_zero * Equal(a, 0),
    "floor": Floor,
    "ceil": lambda a: -Floor(-a),
    "floor_divide": lambda a, b: Floor(a / b),
    "remainder": lambda a, b: a - b * Floor(a / b),
    "less": Less,
    "less_equal": AtMost,
    "greater": lambda a, b: Less(b, a),
    "greater_equal": lambda a, b: AtMost(b, a),
    "equal": Equal,
    "not_equal": lambda a, b: _not(Equal(a, b)),
    "logical_and": _both,
    "bitwise_and": _both,
    "logical_or": _either,
    "bitwise_or": _either,
    "logical_not": _not,
    "invert": _not,
}


def elementwise(function: Callable[..., Expr], *arrays: Any) -> Any:
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def _interp(x: Array, xp: Array, fp: Array, left: Any = None, right: Any = None) -> Any:
    def interpolate(at: Expr) -> Expr:
        value = fp[0] + sympy.Add(*map(functools.partial(ramp, at), range(len(xp) - 1)))
        value = value if left is None else Where(Less(at, xp[0]), exact(left), value)
        return value if right is None else Where(Less(xp[-1], at), exact(right), value)

    def ramp(at: Expr, knot: int) -> Expr:
        start, end, rise = xp[knot], xp[knot + 1], fp[knot + 1] - fp[knot]
        if start == end:
            return rise * AtMost(start, at)
        return rise * Minimum(Maximum((at - start) / (end - start), 0), 1)

    if (
        np.ndim(xp) != 1
        or np.shape(xp) != np.shape(fp)
        or (elementwise(Less, xp[1:], xp[:-1]) == 1).any()
    ):
        raise EpidriftError("np.interp needs increasing points xp, and as many values fp.")
    return elementwise(interpolate, x)


def _select(conditions: Array, choices: Array, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        result = elementwise(Where, condition, choice, result)
    return result


def _searchsorted(edges: Array, values: Array, side: str = "left") -> Any:
    passed = Less if side == "left" else AtMost
    return elementwise(lambda value: sympy.Add(*(passed(edge, value) for edge in edges)), values)


def _clip(values: Array, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    for limit, bound in ((Maximum, bounds.get("min", a_min)), (Minimum, bounds.get("max", a_max))):
        values = values if bound is None else elementwise(limit, values, bound)
    return values


def _reduction(function: Callable[..., Expr]) -> Callable[..., Any]:
    def reduce(values: Array, axis: int | None = None) -> Any:
        flat = np.ravel(values) if axis is None else values
        return np.frompyfunc(function, 2, 1).reduce(flat, axis or 0)

    return reduce


# Functions that compare values, and so cannot run on expressions as they are. Each comes with
# the number of its leading arguments that are arrays.
FUNCTIONS: dict[Callable[..., Any], tuple[Callable[..., Any], int]] = {
    np.where: (functools.partial(elementwise, Where), 3),
    np.interp: (_interp, 3),
    np.select: (_select, 0),
    np.searchsorted: (_searchsorted, 2),
    np.digitize: (lambda values, edges: _searchsorted(edges, values, "right"), 2),
    np.clip: (_clip, 1),
    np.max: (_reduction(Maximum), 1),
    np.amax: (_reduction(Maximum), 1),
    np.min: (_reduction(Minimum), 1),
    np.amin: (_reduction(Minimum), 1),
    np.any: (_reduction(_either), 1),
    np.all: (_reduction(_both), 1),
    np.linalg.norm: (lambda values: Power(np.sum(values**2), S.Half), 1),
}
