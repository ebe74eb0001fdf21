"""What NumPy's operations mean for SymPy expressions: two tables, `UFUNCS` and `FUNCTIONS`.

A condition is an expression that is 1 or 0. Each meaning follows NumPy at ties, at zeros and at
NaN. To let users call another function, add it to one of the tables.
"""

import contextlib
import itertools
import operator
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.errors import EpidriftError
from epidrift.models.expressions.functions import (
    AtMost,
    Equal,
    Expm1,
    Floor,
    Fmax,
    Indicator,
    Less,
    Log1p,
    Logistic,
    Maximum,
    Minimum,
    Power,
    Ramp,
    Where,
    exact,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import AsWritten, Fmod, Minus, Over, Plus, Times, algebraic
from epidrift.models.expressions.symbols import parameters_in
from epidrift.models.expressions.tables import Column, Interpolated, Rank, RankBelow, in_row

_SEARCHED: ContextVar[list[Expr]] = ContextVar("searched")


def _sign(value: Expr) -> Expr:
    return Where(Less(0, value), 1, Where(Less(value, 0), -1, Where(Equal(value, value), 0, value)))


def _reciprocal(value: Expr) -> Expr:
    """1 / value. For a + b·exp(u) it is a `Logistic`, whose derivative does not overflow."""
    constant, rest = value.as_coeff_Add()
    weight, growth = rest.as_coeff_Mul()
    if constant.is_positive and weight.is_positive and isinstance(growth, sympy.exp):
        return Logistic(sympy.log(constant / weight) - growth.args[0]) / constant
    return 1 / value


def _rint(value: Expr) -> Expr:
    """`np.rint`. Analyses see floor(value + ½). Code takes the even integer at a tie, exactly."""
    below = Floor(value)
    fraction = Minus(value, below)
    is_odd = Minus(below, Times(2, Floor(Over(below, 2))))
    nearest = Plus(below, Where(Equal(fraction, S.Half), is_odd, Less(S.Half, fraction)))
    return Floor(AsWritten(value + S.Half, nearest))


def _remainder(a: Expr, b: Expr) -> Expr:
    """`a % b` as NumPy computes it: the exact remainder, moved to the divisor's sign."""
    rest = Fmod(a, b)
    return Where(Less(Times(rest, _sign(b)), 0), Plus(rest, b), rest)


def _floor_divide(a: Expr, b: Expr) -> Expr:
    """`a // b` as NumPy computes it: (a − a % b) / b, which is an integer but for rounding."""
    return Floor(AsWritten(a / b, Plus(Over(Minus(a, _remainder(a, b)), b), S.Half)))


def truth(value: Expr) -> Expr:
    """One where the value is not zero. A product of comparisons is that already."""
    compared = all(isinstance(factor, Indicator) for factor in sympy.Mul.make_args(value))
    return value if compared else Where(value, 1, 0)


def _both(first: Expr, second: Expr) -> Expr:
    return truth(first) * truth(second)


def _either(first: Expr, second: Expr) -> Expr:
    return Where(first, 1, truth(second))


# By name, so that SciPy's special functions are known without importing them.
UFUNCS: dict[str, Callable[..., Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": lambda a, b: a * _reciprocal(b),
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "power": Power,
    "float_power": Power,
    "square": lambda a: a**2,
    "reciprocal": _reciprocal,
    "sqrt": lambda a: Power(a, S.Half),
    "cbrt": lambda a: _sign(a) * Power(Maximum(a, -a), sympy.Rational(1, 3)),
    "hypot": lambda a, b: Power(a**2 + b**2, S.Half),
    "exp": sympy.exp,
    "exp2": lambda a: sympy.exp(a * sympy.log(2)),
    "expm1": Expm1,
    "expit": Logistic,
    "log": sympy.log,
    "log2": lambda a: sympy.log(a) / sympy.log(2),
    "log10": lambda a: sympy.log(a) / sympy.log(10),
    "log1p": Log1p,
    "logit": lambda a: sympy.log(a / (1 - a)),
    "logaddexp": lambda a, b: Maximum(a, b) + sympy.log(1 + sympy.exp(Minimum(a - b, b - a))),
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{f}": getattr(sympy, f"a{f}") for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "absolute": lambda a: Maximum(a, -a),
    "fabs": lambda a: Maximum(a, -a),
    "sign": _sign,
    "maximum": Maximum,
    "minimum": Minimum,
    "fmax": Fmax,
    "fmin": lambda a, b: -Fmax(-a, -b),
    "clip": lambda a, low, high: Minimum(Maximum(a, low), high),
    "heaviside": lambda a, at_zero: Where(Less(a, 0), 0, Where(Less(0, a), 1, at_zero)),
    "floor": Floor,
    "ceil": lambda a: -Floor(-a),
    "trunc": lambda a: Where(Less(a, 0), -Floor(-a), Floor(a)),
    "rint": _rint,
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: algebraic(a) - algebraic(b) * _floor_divide(a, b),
    "less": Less,
    "less_equal": AtMost,
    "greater": lambda a, b: Less(b, a),
    "greater_equal": lambda a, b: AtMost(b, a),
    "equal": Equal,
    "not_equal": lambda a, b: Equal(Equal(a, b), 0),
    "logical_and": _both,
    "bitwise_and": _both,
    "logical_or": _either,
    "bitwise_or": _either,
    **dict.fromkeys(("logical_not", "invert"), lambda a: Equal(a, 0)),
}


DISCONTINUOUS = {
    *("sign", "heaviside", "floor", "ceil", "trunc", "rint", "floor_divide", "remainder"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("logical_and", "logical_or", "logical_not"),
}
"""The ufuncs that jump, so that a rounding error in an argument can decide their value."""

LITERAL_UFUNCS: dict[str, Callable[..., Expr]] = UFUNCS | {
    "add": Plus,
    "subtract": Minus,
    "multiply": Times,
    "divide": Over,
    "reciprocal": lambda a: Over(1, a),
    "remainder": _remainder,
}
"""The meanings by which arithmetic is replayed as it was written."""


def elementwise(function: Callable[..., Expr], *arrays: Any) -> Any:
    """A function of expressions, applied to each entry of some arrays, which are broadcast."""
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


@contextlib.contextmanager
def recording_searches(searched: list[Expr]) -> Iterator[None]:
    """Within this, a list gains all times that are searched in and hold only parameters.

    Such times must be kept in order whenever the values change. A search among a few becomes a sum
    of comparisons, so the formulas alone would not tell.
    """
    token = _SEARCHED.set(searched)
    try:
        yield
    finally:
        _SEARCHED.reset(token)


def _record_search(times: Any) -> None:
    found = times if isinstance(times, Column) else sympy.Tuple(*map(algebraic, times))
    if found.free_symbols and len(parameters_in([found])) == len(found.free_symbols):
        _SEARCHED.get([]).append(found)


def _interp(
    x: Array, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """`np.interp`, where `xp` and `fp` are columns, or else arrays of expressions."""
    if isinstance(xp, Column):  # Only its two ends are needed as formulas.
        knots, heights = ([in_row(each, S(row)) for row in (0, xp.rows - 1)] for each in (xp, fp))
    elif xp.ndim != 1 or xp.shape != fp.shape or (elementwise(Less, xp[1:], xp[:-1]) == 1).any():
        raise EpidriftError("np.interp needs increasing points xp, and as many values fp.")
    else:
        knots, heights = list(xp), list(fp)
    _record_search(xp)

    def interpolate(at: Expr) -> Expr:
        """The value at one point. With a period, a last segment leads back to the first knot."""
        if period is not None:
            length = exact(np.asarray(period).item())
            at = knots[0] + UFUNCS["remainder"](at - knots[0], length)
        value = Interpolated(xp, at, fp) if isinstance(xp, Column) else _ramps(at, knots, heights)
        if period is not None:
            closing = _ramps(at, [knots[-1], knots[0] + length], [heights[-1], heights[0]])
            return Where(Less(knots[-1], at), closing, value)
        for beyond, given in ((Less(at, knots[0]), left), (Less(knots[-1], at), right)):
            if given is not None:
                value = Where(beyond, exact(np.asarray(given).item()), value)
        return value

    return elementwise(interpolate, x)


def _ramps(at: Expr, knots: list[Expr], heights: list[Expr]) -> Expr:
    """The broken line through a few points that are formulas, as a sum of ramps and steps."""
    spans = zip(itertools.pairwise(knots), itertools.pairwise(heights), strict=True)
    return heights[0] + sympy.Add(
        *(
            (high - low)
            * (AtMost(start, at) if start == end else Ramp((at - start) / (end - start)))
            for (start, end), (low, high) in spans
        )
    )


def _piecewise(values: Array, conditions: Any, pieces: Any) -> Any:
    """`np.piecewise`, in which the last condition that holds wins. Functions are not traced."""
    if any(map(callable, pieces)):
        raise TypeError
    default = pieces[len(conditions)] if len(pieces) > len(conditions) else 0
    return _select(conditions[::-1], pieces[: len(conditions)][::-1], default + 0 * values)


def _isin(values: Array, members: Array) -> Any:
    return elementwise(
        lambda v: truth(sympy.Add(*(Equal(v, m) for m in set(members.flat)))), values
    )


def _select(conditions: Array, choices: Array, default: Any = 0) -> Any:
    """`np.select`, in which the first condition that holds wins."""
    result = default
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        result = elementwise(Where, condition, choice, result)
    return result


def _searchsorted(edges: Any, values: Array, side: str = "left") -> Any:
    """`np.searchsorted`, where the edges are a column, or else an array of expressions."""
    rank = RankBelow if side == "left" else Rank
    _record_search(edges)
    search = rank if isinstance(edges, Column) else rank.counted
    return elementwise(partial(search, edges), values)


def _clip(values: Array, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    for limit, bound in ((Maximum, bounds.get("min", a_min)), (Minimum, bounds.get("max", a_max))):
        values = values if bound is None else elementwise(limit, values, bound)
    return values


def _folded(function: Callable[..., Expr], values: Array, axis: int | None = None) -> Any:
    """A function of two expressions, folded along an axis or over all entries."""
    flat = np.ravel(values) if axis is None else values
    return np.frompyfunc(function, 2, 1).reduce(flat, axis or 0)


def _folded_truths(function: Callable[..., Expr], values: Array, axis: int | None = None) -> Any:
    return _folded(function, elementwise(truth, values), axis)


class Meaning(NamedTuple):
    """How a NumPy function that is no ufunc is traced.

    Attributes:
        implementation: The same function for arrays of expressions.
        arrays: The number of leading arguments that are made such arrays, even if they are lists.
        compared: How many of those it compares, and so needs as they were written.
    """

    implementation: Callable[..., Any]
    arrays: int = 0
    compared: int = 0


# These compare values, and so cannot run on expressions as they are.
FUNCTIONS: dict[Callable[..., Any], Meaning] = {
    np.where: Meaning(partial(elementwise, Where), arrays=3, compared=1),
    np.interp: Meaning(_interp, arrays=3),
    np.select: Meaning(_select),
    np.piecewise: Meaning(_piecewise, arrays=1),
    np.isin: Meaning(_isin, arrays=2, compared=2),
    np.count_nonzero: Meaning(lambda a: np.sum(elementwise(truth, a)), arrays=1, compared=1),
    np.searchsorted: Meaning(_searchsorted, arrays=2, compared=2),
    np.digitize: Meaning(lambda a, edges: _searchsorted(edges, a, "right"), arrays=2, compared=2),
    np.clip: Meaning(_clip, arrays=1),
    **dict.fromkeys((np.max, np.amax), Meaning(partial(_folded, Maximum), arrays=1)),
    **dict.fromkeys((np.min, np.amin), Meaning(partial(_folded, Minimum), arrays=1)),
    np.any: Meaning(partial(_folded_truths, _either), arrays=1),
    np.all: Meaning(partial(_folded_truths, _both), arrays=1),
    np.empty_like: Meaning(np.zeros_like),
    np.linalg.norm: Meaning(lambda a: Power(np.sum(a**2), S.Half), arrays=1),
}

# These only rearrange, add and multiply, so NumPy's own code serves. Any other function might
# compare expressions as objects, and be silently wrong.
_STRUCTURAL = """
    append array_split atleast_1d atleast_2d average block broadcast_to column_stack concatenate
    convolve copy cumprod cumsum delete diag diagflat diagonal diff dot einsum
    expand_dims flip full_like hstack inner insert kron mean moveaxis ndim ones_like outer pad
    polyval prod ravel repeat reshape roll shape size split squeeze stack sum swapaxes take
    tensordot tile trace transpose tril triu vstack zeros_like
"""
FUNCTIONS |= {getattr(np, name): Meaning(getattr(np, name)) for name in _STRUCTURAL.split()}
