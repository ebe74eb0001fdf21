"""exp, log and powers in plain arithmetic, so that a loop that holds them can be vectorised.

Each reduces its argument to a short interval and evaluates a polynomial there. The errors are under
1.5, 1 and 2 units in the last place. Every operation is exactly rounded, so a value has the same
bits in any lane and on any machine.

The functions compute nothing themselves: arithmetic on a `Double` appends LLVM instructions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import float64
from numba.core import cgutils
from numba.extending import intrinsic

from epidrift.engine.intrinsics import EXPONENT_BIAS, MANTISSA_BITS, ONE, ROOT_HALF, TWO_TO_52

_FLOAT, _BITS = ir.DoubleType(), ir.IntType(64)

_SMALLEST_NORMAL = 2.0**-1022
_SUBNORMAL_SHIFT = 54
"""Multiplying by this power of 2 makes any subnormal number normal."""
_ROUNDER = 1.5 * 2.0**52
"""Added to a number, it leaves the nearest integer in the low bits."""
_UNDERFLOW, _OVERFLOW = -746, 710
"""Beyond these, exp is zero or infinite."""

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
"""ln 2 in two parts (Cody and Waite). The first ends in 21 zero bits, so k times it is exact."""
# Chebyshev fits, highest power first: of (exp r − 1 − r) / r², and (2 artanh s − 2s) / s³ in s².
# fmt: off
_EXP = (
    2.510038549551032e-08, 2.7620088445409746e-07, 2.7557268459997064e-06, 2.4801521295954376e-05,
    0.00019841269863053618, 0.0013888888917213717, 0.008333333333330062, 0.04166666666662413,
    0.16666666666666669, 0.5000000000000001,
)
_ARTANH = (
    0.13086626147840102, 0.13268773138656886, 0.15386239702814658, 0.18181795640132906,
    0.22222222391713917, 0.28571428570803614, 0.4000000000000088, 0.6666666666666666,
)
# fmt: on


def _arithmetic(instruction: str, reflected: bool = False) -> Callable[..., "Double"]:
    def apply(self: "Double", other: "Operand") -> "Double":
        operands = (_code(other), self.code) if reflected else (self.code, _code(other))
        return self.like(getattr(self.builder, instruction)(*operands))

    return apply


def _comparison(sign: str) -> Callable[..., ir.Value]:
    return lambda self, other: self.builder.fcmp_ordered(sign, self.code, _code(other))


@dataclass(frozen=True, eq=False)
class Double:
    """A float in LLVM's code. Arithmetic on it appends instructions to the builder."""

    builder: ir.IRBuilder
    code: ir.Value

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__ = _arithmetic("fsub")
    __rsub__ = _arithmetic("fsub", reflected=True)
    __rtruediv__ = _arithmetic("fdiv", reflected=True)
    __lt__, __gt__, equals = _comparison("<"), _comparison(">"), _comparison("==")

    def __neg__(self) -> "Double":
        return self.like(self.builder.fneg(self.code))

    def like(self, code: ir.Value) -> "Double":
        """Another value in the same function."""
        return Double(self.builder, code)

    def fma(self, factor: "Operand", term: "Operand") -> "Double":
        """self × factor + term, rounded once."""
        return self.like(self.builder.fma(self.code, _code(factor), _code(term)))

    def unless(self, condition: ir.Value, other: "Operand") -> "Double":
        """This value, or the other where a condition holds."""
        return self.like(self.builder.select(condition, _code(other), self.code))

    def call(self, name: str) -> "Double":
        """One of LLVM's own functions of one argument."""
        kind = ir.FunctionType(_FLOAT, [_FLOAT])
        function = cgutils.insert_pure_function(self.builder.module, kind, f"llvm.{name}.f64")
        return self.like(self.builder.call(function, [self.code]))

    def on_bits(self, *operations: tuple[str, int]) -> "Double":
        """The float whose bits result from some integer instructions on these."""
        bits = self.builder.bitcast(self.code, _BITS)
        for instruction, operand in operations:
            bits = getattr(self.builder, instruction)(bits, _BITS(operand))
        return self.like(self.builder.bitcast(bits, _FLOAT))


Operand = Double | float


def _code(operand: Operand) -> ir.Value:
    return operand.code if isinstance(operand, Double) else _FLOAT(float(operand))


def _polynomial(coefficients: Sequence[Operand], x: Double) -> Double:
    """Horner's rule in x², on the odd and the even powers side by side, which halves its chain."""
    square = x * x
    odd, even = coefficients[:2]
    for next_odd, next_even in zip(coefficients[2::2], coefficients[3::2], strict=True):
        odd, even = square.fma(odd, next_odd), square.fma(even, next_even)
    return x.fma(odd, even)


def exp(x: Double, x_low: Double | None = None) -> Double:
    """exp(x + x_low), where `x_low` is too small for x to hold.

    With x = k ln 2 + r and |r| ≤ ½ ln 2, it is 2ᵏ exp r.
    """
    clipped = x.unless(x > _OVERFLOW, _OVERFLOW).unless(x < _UNDERFLOW, _UNDERFLOW)
    k = clipped.fma(1 / math.log(2), _ROUNDER) - _ROUNDER
    r_low = -_LN2_LOW * k
    if x_low is not None:
        r_low += x_low.unless(x.builder.fcmp_unordered("!=", x.code, clipped.code), 0)
    r = k.fma(-_LN2_HIGH, clipped) + r_low
    value = 1 + (r * r).fma(_polynomial(_EXP, r), r)
    # 2ᵏ goes in as two factors, since it may be no float where the result is one.
    first_half = k.fma(0.5, _ROUNDER)
    second_half = k - (first_half - _ROUNDER) + _ROUNDER
    for half in (first_half, second_half):
        value *= half.on_bits(("shl", MANTISSA_BITS), ("add", ONE))
    return value


def _log_in_two_parts(x: Double) -> tuple[Double, Double]:
    """The logarithm of a positive number, as a sum of two floats that is good to about 59 bits.

    With x = 2ᵏ m and √½ ≤ m < √2, it is k ln 2 + 2 artanh s, where s = (m − 1) / (m + 1).
    """
    is_subnormal = x < _SMALLEST_NORMAL
    shifted = x.unless(is_subnormal, x * 2.0**_SUBNORMAL_SHIFT).on_bits(("add", ONE - ROOT_HALF))
    bias = 2.0**MANTISSA_BITS + EXPONENT_BIAS
    k = shifted.on_bits(("lshr", MANTISSA_BITS), ("or_", TWO_TO_52))
    k -= x.like(_FLOAT(bias)).unless(is_subnormal, bias + _SUBNORMAL_SHIFT)
    m = shifted.on_bits(("and_", 2**MANTISSA_BITS - 1), ("add", ROOT_HALF))

    numerator, denominator = m - 1, m + 1
    inverse = 1 / denominator
    s = numerator * inverse
    # What rounding took from the quotient, and from its denominator.
    s_low = (-s).fma(m - (denominator - 1), (-s).fma(denominator, numerator)) * inverse
    square = s * s
    tail = (s * square).fma(_polynomial(_ARTANH, square), s_low * square.fma(2, 2))

    # Two of Dekker's exact sums, which keep the rounding error of each addition.
    first, second = k * _LN2_HIGH, s + s
    high = first + second
    low = (second - (high - first)) + k.fma(_LN2_LOW, tail)
    total = high + low
    return total, low - (total - high)


def _with_limits(logarithm: Double, x: Double) -> Double:
    """The logarithm of x, put right where x is 0, infinite or NaN."""
    return logarithm.unless(x.equals(0), -math.inf).unless(x.builder.not_(x < math.inf), x)


def log(x: Double) -> Double:
    high, _ = _log_in_two_parts(x)
    return _with_limits(high, x).unless(x < 0, math.nan)


def power(base: Double, exponent: Double) -> Double:
    """C's pow for a finite exponent, as exp(exponent × ln |base|) with the product in two parts."""
    builder, size = base.builder, base.call("fabs")
    high, low = _log_in_two_parts(size)
    product = exponent * _with_limits(high, size)
    value = exp(product, exponent.fma(low, exponent.fma(high, -product)))

    is_integer, is_even = (each.call("floor").equals(each) for each in (exponent, exponent * 0.5))
    sign = base.like(_FLOAT(-1.0)).unless(is_even, 1).unless(builder.not_(is_integer), math.nan)
    value = value.unless(base < 0, value * sign)
    value = value.unless(exponent.equals(1), base)
    return value.unless(builder.or_(exponent.equals(0), base.equals(1)), 1)


FUNCTIONS: dict[str, Callable[..., Double]] = {"exp": exp, "log": log, "pow": power}


@intrinsic
def vector_exp(context: Any, x: Any) -> Any:
    """This module's `exp`, for loops that Numba compiles."""
    return float64(float64), lambda _, builder, __, operands: exp(Double(builder, *operands)).code


@intrinsic
def vector_log(context: Any, x: Any) -> Any:
    """This module's `log`, likewise."""
    return float64(float64), lambda _, builder, __, operands: log(Double(builder, *operands)).code
