"""Normal variates as a pure function of (seed, path, step, channel, kind).

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011), keyed by the seed, at the counter
(path, step // 4, channel, kind). Each 64 of its 128 bits give two normals by Box–Muller, with 40
bits for the radius and 24 for the angle. The logarithm, sine and cosine are polynomials in exactly
rounded operations, so they vectorise and give the same bits on every machine.

This stream is a contract: a seed must keep giving the same noise.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable

from epidrift.engine.jit import aligned, compile_function
from epidrift.models.expressions.layout import Array

POISSON, CANDIDATE, COUNT, GAMMA, ROUNDING, KINDS = 4, 5, 6, 7, 8, 16
"""Kinds of variate. A further try at one adds `KINDS` to its kind."""
_U = np.uint64
_LOW = _U(0xFFFFFFFF)
_ONE_BITS, _ROOT_HALF_BITS = _U(0x3FF0000000000000), _U(0x3FE6A09E667F3BCD)
_MANTISSA, _TWO_TO_52_BITS = _U(2**52 - 1), _U(0x4330000000000000)
_LN2 = 0.6931471805599453
# Taylor coefficients, highest power first.
_ARTANH = tuple(1 / (2 * k + 1) for k in range(8, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
inlined = register_jitable(forceinline=True, error_model="numpy")


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(a, b, c), lambda _, builder, __, values: builder.fma(*values)


def _reinterpretation(result: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return intrinsic(lambda context, value: (result(source), generate))


_as_float = _reinterpretation(types.float64, types.uint64)
as_bits = _reinterpretation(types.uint64, types.float64)


@inlined
def philox(a: Any, b: Any, c: Any, d: Any, seed: Any) -> tuple[Any, Any, Any, Any]:
    """Four 32-bit words from a counter of four. All are held in unsigned 64-bit integers."""
    low_key, high_key = seed & _LOW, seed >> _U(32)
    for _ in range(10):
        first, second = _U(0xD2511F53) * (a & _LOW), _U(0xCD9E8D57) * (c & _LOW)
        a, b = (second >> _U(32)) ^ b ^ low_key, second
        c, d = (first >> _U(32)) ^ d ^ high_key, first
        low_key, high_key = low_key + _U(0x9E3779B9), high_key + _U(0xBB67AE85)
    return a & _LOW, b & _LOW, c & _LOW, d & _LOW


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = fma(value, x, coefficients[k])
    return value


@inlined
def _whole(number: Any) -> float:
    """An integer below 2**52 as a float, without the conversion that older vector units lack."""
    return _as_float(number | _TWO_TO_52_BITS) - 2.0**52


@inlined
def log(x: float) -> float:
    shifted = as_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    mantissa = _as_float((shifted & _MANTISSA) + _ROOT_HALF_BITS)  # from √½ to √2
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(_whole(shifted >> _U(52)) - 1023.0, _LN2, (s + s) * _polynomial(_ARTANH, s * s))


@inlined
def box_muller(high: Any, low: Any) -> tuple[float, float]:
    radius = math.sqrt(-2.0 * log((_whole((high << _U(8)) | (low >> _U(24))) + 0.5) * 2.0**-40))
    # A quarter of the angle, which lies between −π and π, suits the series. It is doubled twice.
    quarter = (_whole(low & _U(0xFFFFFF)) - (2.0**23 - 0.5)) * (math.pi * 2.0**-25)
    square = quarter * quarter
    sine, cosine = quarter * _polynomial(_SINE, square), _polynomial(_COSINE, square)
    for _ in range(2):
        twice = sine + sine
        sine, cosine = twice * cosine, fma(-twice, sine, 1.0)
    return radius * cosine, radius * sine


@inlined
def uniform(high: Any, low: Any) -> float:
    """From the top 52 bits of two words. It is never 0 or 1."""
    return (_whole((high << _U(20)) | (low >> _U(12))) + 0.5) * 2.0**-52


@inlined
def rounding(seed: Any, path: Any, number: Any, event: Any) -> float:
    """A uniform of 20 bits, which is too far from 0 and 1 for a float's error to move a count."""
    a, _, _, _ = philox(_U(path), _U(number), _U(event), _U(ROUNDING), seed)
    return (_whole(a >> _U(12)) + 0.5) * 2.0**-20


@inlined
def exponential(seed: Any, path: Any, number: Any, channel: Any) -> float:
    """A gap of a Poisson process of rate 1, from the counter (path, number, channel, 4)."""
    a, b, _, _ = philox(_U(path), _U(number), _U(channel), _U(POISSON), seed)
    return -log(uniform(a, b))


def uniforms(seed: int, paths: Array, numbers: Array, channel: int, kind: int, bits: int) -> Array:
    """From the top bits at the counters (path, number, channel, kind), with nothing compiled."""
    a, b, _, _ = philox(paths.astype(_U), numbers.astype(_U), _U(channel), _U(kind), _U(seed))
    return ((((a << _U(32)) | b) >> _U(64 - bits)) + 0.5) * 2.0**-bits


def _fill(
    out: Array, seed: Any, first_path: Any, first_quad: Any, channels: Array, kind: Any
) -> None:
    for quad in range(out.shape[0]):
        for row in range(out.shape[2]):
            z0, z1, z2, z3 = (
                out[quad, 0, row],
                out[quad, 1, row],
                out[quad, 2, row],
                out[quad, 3, row],
            )
            step, channel = first_quad + _U(quad), channels[row]
            for lane in range(out.shape[3]):
                a, b, c, d = philox(first_path + _U(lane), step, channel, kind, seed)
                z0[lane], z1[lane] = box_muller(a, b)
                z2[lane], z3[lane] = box_muller(c, d)


def normals(seed: int, kind: int, channels: Array, steps: range, paths: range) -> Array:
    """Independent standard normals, as (steps, channels, paths)."""
    fill = compile_function(_fill, "void(f8[:, :, :, ::1], u8, u8, u8, u8[::1], u8)")
    first, skipped = divmod(steps.start, 4)
    quads = (skipped + len(steps) + 3) // 4
    shape = (quads, 4, len(channels), len(paths))
    out = aligned(math.prod(shape)).reshape(shape)
    fill(out, _U(seed), _U(paths.start), _U(first), np.asarray(channels, _U), _U(kind))
    return out.reshape(4 * quads, len(channels), len(paths))[skipped : skipped + len(steps)]
