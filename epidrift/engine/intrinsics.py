"""Single machine instructions that Numba does not offer. Only compiled code can call them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import float64, int64, uint64
from numba.extending import intrinsic

# IEEE 754 doubles, and the bit patterns of some, for use with `as_bits` and `as_float`.
MANTISSA_BITS, EXPONENT_BIAS = 52, 1023
ONE, ROOT_HALF, TWO_TO_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000


def _emitted_by(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Numba's code generator for a function of LLVM's builder and the operands."""
    return lambda context, builder, signature, operands: emit(builder, *operands)


def _chosen_if(sign: str) -> Callable[..., ir.Value]:
    """The code generator for `a if a <sign> b else b`."""
    return _emitted_by(lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b))


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """The fused multiply-add a b + c, which rounds once."""
    return float64(float64, float64, float64), _emitted_by(ir.IRBuilder.fma)


@intrinsic
def unordered_add(context: Any, total: Any, term: Any) -> Any:
    """An addition that the compiler may reassociate, so that a sum can be vectorised."""
    return float64(float64, float64), _emitted_by(partial(ir.IRBuilder.fadd, flags=["reassoc"]))


@intrinsic
def lesser(context: Any, a: Any, b: Any) -> Any:
    """The minimum, without a branch. It is `b` if either is NaN."""
    return float64(float64, float64), _chosen_if("<")


@intrinsic
def greater(context: Any, a: Any, b: Any) -> Any:
    """The maximum, without a branch. It is `b` if either is NaN."""
    return float64(float64, float64), _chosen_if(">")


@intrinsic
def to_int(context: Any, number: Any) -> Any:
    """Any number as a signed 64-bit integer. Numba's `int` leaves an unsigned one unsigned."""
    return int64(int64), _emitted_by(lambda builder, converted: converted)


@intrinsic
def as_bits(context: Any, number: Any) -> Any:
    """The 64 bits of a float, as an unsigned integer."""
    return uint64(float64), _emitted_by(lambda builder, x: builder.bitcast(x, ir.IntType(64)))


@intrinsic
def as_float(context: Any, bits: Any) -> Any:
    """The float that has these 64 bits."""
    return float64(uint64), _emitted_by(lambda builder, x: builder.bitcast(x, ir.DoubleType()))
