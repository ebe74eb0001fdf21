"""exp, log and powers in plain arithmetic, so that a loop that holds them uses vector instructions.

Every operation is exactly rounded, so a value has the same bits in any lane and on any machine.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_FLOAT, _BITS = ir.DoubleType(), ir.IntType(64)
_LN2, _LN2_REST = 0.6931471803691238, 1.9082149292705877e-10  # The first ends in 21 zero bits.
_SHIFT = 1.5 * 2.0**52  # Added to a number, it leaves the nearest whole one in the low bits.
_ROOT_HALF = int.from_bytes(struct.pack(">d", math.sqrt(0.5)))
_ONE = 0x3FF << 52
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


def _arithmetic(name: str, swapped: bool = False) -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        operands = self.code, self.lift(other)
        return self.wrap(getattr(self.builder, name)(*operands[:: -1 if swapped else 1]))

    return apply


def _comparison(sign: str) -> Callable[["Value", Any], Any]:
    return lambda self, other: self.builder.fcmp_ordered(sign, self.code, self.lift(other))


@dataclass(frozen=True, eq=False)
class Value:
    """A float in LLVM's code. Arithmetic on it appends instructions."""

    builder: Any
    code: Any

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swapped=True)
    __rtruediv__ = _arithmetic("fdiv", swapped=True)
    __lt__, __gt__, equals = _comparison("<"), _comparison(">"), _comparison("==")

    def __neg__(self) -> "Value":
        return self.wrap(self.builder.fneg(self.code))

    def lift(self, other: Any) -> Any:
        return other.code if isinstance(other, Value) else _FLOAT(float(other))

    def wrap(self, code: Any) -> "Value":
        return Value(self.builder, code)

    def fma(self, factor: Any, term: Any) -> "Value":
        return self.wrap(self.builder.fma(self.code, self.lift(factor), self.lift(term)))

    def unless(self, condition: Any, other: Any) -> "Value":
        return self.wrap(self.builder.select(condition, self.lift(other), self.code))

    def call(self, name: str, *others: Any) -> "Value":
        kind = ir.FunctionType(_FLOAT, [_FLOAT] * (1 + len(others)))
        function = cgutils.insert_pure_function(self.builder.module, kind, f"llvm.{name}.f64")
        return self.wrap(self.builder.call(function, [self.code, *map(self.lift, others)]))

    def on_bits(self, *operations: tuple[str, int]) -> "Value":
        bits = self.builder.bitcast(self.code, _BITS)
        for name, operand in operations:
            bits = getattr(self.builder, name)(bits, _BITS(operand))
        return self.wrap(self.builder.bitcast(bits, _FLOAT))


def _polynomial(coefficients: Sequence[Any], x: Value) -> Value:
    """By Horner's rule in x², on the odd and the even powers side by side."""
    square, (odd, even) = x * x, coefficients[:2]
    for pair in zip(coefficients[2::2], coefficients[3::2], strict=True):
        odd, even = square.fma(odd, pair[0]), square.fma(even, pair[1])
    return x.fma(odd, even)


def exp(x: Value, rest: Value | None = None) -> Value:
    """Of x, plus a `rest` that is too small for x to hold."""
    bounded = x.unless(x > 710, 710).unless(x < -746, -746)
    whole = bounded.fma(1 / math.log(2), _SHIFT) - _SHIFT
    small = -_LN2_REST * whole
    if rest is not None:
        small += rest.unless(x.builder.fcmp_unordered("!=", x.code, bounded.code), 0)
    r = whole.fma(-_LN2, bounded) + small
    value = 1 + (r * r).fma(_polynomial(_EXP, r), r)
    # 2^whole as two factors, since it may be no float where the result is one.
    half = whole.fma(0.5, _SHIFT)
    for shifted in (half, whole - (half - _SHIFT) + _SHIFT):
        value *= shifted.on_bits(("shl", 52), ("add", _ONE))
    return value


def _log_parts(x: Value) -> tuple[Value, Value]:
    """Of a positive number, as a sum of two floats that is good to about 59 bits."""
    tiny = x < 2.0**-1022
    shifted = x.unless(tiny, x * 2.0**54).on_bits(("add", _ONE - _ROOT_HALF))
    bias = x.wrap(x.lift(2.0**52 + 1023)).unless(tiny, 2.0**52 + 1077)
    twos = shifted.on_bits(("lshr", 52), ("or_", 0x433 << 52)) - bias
    mantissa = shifted.on_bits(("and_", 2**52 - 1), ("add", _ROOT_HALF))  # from √½ to √2
    # Its logarithm is 2 artanh s, where s = (mantissa − 1) / (mantissa + 1).
    above, below = mantissa - 1, mantissa + 1
    inverse = 1 / below
    s = above * inverse
    s_rest = (-s).fma(mantissa - (below - 1), (-s).fma(below, above)) * inverse
    square = s * s
    tail = (s * square).fma(_polynomial(_ARTANH, square), s_rest * square.fma(2, 2))
    first, second = twos * _LN2, s + s
    high = first + second
    low = (second - (high - first)) + twos.fma(_LN2_REST, tail)
    total = high + low
    return total, low - (total - high)


def _at_the_ends(logarithm: Value, x: Value) -> Value:
    return logarithm.unless(x.equals(0), -math.inf).unless(x.builder.not_(x < math.inf), x)


def log(x: Value) -> Value:
    return _at_the_ends(_log_parts(x)[0], x).unless(x < 0, math.nan)


def power(base: Value, exponent: Value) -> Value:
    """As C's pow, for an exponent that is finite."""
    builder, size = base.builder, base.call("fabs")
    high, low = _log_parts(size)
    product = exponent * _at_the_ends(high, size)
    value = exp(product, exponent.fma(low, exponent.fma(high, -product)))
    is_whole, is_even = (each.call("floor").equals(each) for each in (exponent, exponent * 0.5))
    if_negative = (
        base.wrap(base.lift(-1)).unless(is_even, 1).unless(builder.not_(is_whole), math.nan)
    )
    value = value.unless(base < 0, value * if_negative)
    value = value.unless(exponent.equals(1), base)
    return value.unless(builder.or_(exponent.equals(0), base.equals(1)), 1)


FUNCTIONS: dict[str, Callable[..., Value]] = {"exp": exp, "log": log, "pow": power}
