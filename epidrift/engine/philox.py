"""The random number generator: a variate is a pure function of (seed, path, step, channel, kind).

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011), keyed by the seed. It maps a
counter of four 32-bit words to four random words, and keeps no state. The last word of the counter
is the kind of variate, so that no two uses meet:

    INCREMENT    (path, step // 4, source)             Brownian increments
    SPACE_TIME   (path, step // 4, source)             space-time Lévy areas
    LEVY         (path, step // 4, pair of sources)    the free part of Lévy areas
    DIRECT       (path, jump, 0)                       Gillespie's direct method
    POISSON      (path, firing, event)                 the gaps between random events
    CANDIDATE    (path, candidate, steps skipped)      exact jumps by rejection
    COUNT        (path, step, transition)              the binomials of multinomial steps
    GAMMA        (path, step, transition)              their gamma noise
    ROUNDING     (path, firing, event)                 the rounding of events to individuals
    BRIDGE       (path, the bits of the step's time)   the extremes between two steps

The logarithm, sine and cosine here are polynomials in exactly rounded operations, so they vectorise
and give the same bits on every machine.

This stream is a contract: a seed must keep giving the same noise, to the last bit.
"""

import math
from typing import Annotated

import numpy as np
from numpy import uint64

from epidrift.engine.intrinsics import (
    EXPONENT_BIAS,
    ONE,
    ROOT_HALF,
    TWO_TO_52,
    as_bits,
    as_float,
    fma,
)
from epidrift.engine.jit import aligned, compile_function, inlined, lean
from epidrift.engine.signatures import Floats3D
from epidrift.models.expressions.layout import Array

INCREMENT, SPACE_TIME, LEVY, DIRECT, POISSON, CANDIDATE, COUNT, GAMMA, ROUNDING, BRIDGE = range(10)
RETRY = 16
"""What a rejection sampler adds to the kind for each further try."""
UNIFORM_BITS = 52
ROUNDING_BITS = 20
"""So few that the uniform is too far from 0 and 1 for a float's error to move a count."""
NORMALS_PER_COUNTER = 4

_ROUNDS = 10
_MULTIPLIERS = uint64(0xD2511F53), uint64(0xCD9E8D57)
_KEY_INCREMENTS = uint64(0x9E3779B9), uint64(0xBB67AE85)
_WORD_BITS, _LOW_WORD = uint64(32), uint64(2**32 - 1)

# Bit patterns of IEEE 754 doubles.
_ONE, _ROOT_HALF, _TWO_TO_52, _MANTISSA = map(uint64, (ONE, ROOT_HALF, TWO_TO_52, 2**52 - 1))

_LN2 = 0.6931471805599453
# Taylor coefficients in x², highest power first, of artanh(x) / x, sin(x) / x and cos(x).
_ARTANH = tuple(1 / (2 * k + 1) for k in range(8, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))

Word = uint64 | Array
"""32 bits, held in an unsigned 64-bit integer. NumPy may pass a whole array of them."""


@inlined
def philox(a: Word, b: Word, c: Word, d: Word, seed: uint64) -> tuple[Word, Word, Word, Word]:
    """Philox4x32-10: four random words from the counter (a, b, c, d). High bits are ignored."""
    low_key, high_key = seed & _LOW_WORD, seed >> _WORD_BITS
    for _ in range(_ROUNDS):
        first, second = _MULTIPLIERS[0] * (a & _LOW_WORD), _MULTIPLIERS[1] * (c & _LOW_WORD)
        a, b = (second >> _WORD_BITS) ^ b ^ low_key, second
        c, d = (first >> _WORD_BITS) ^ d ^ high_key, first
        low_key, high_key = low_key + _KEY_INCREMENTS[0], high_key + _KEY_INCREMENTS[1]
    return a & _LOW_WORD, b & _LOW_WORD, c & _LOW_WORD, d & _LOW_WORD


@inlined
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = fma(value, x, coefficients[k])
    return value


@inlined
def _to_float(integer: Word) -> float:
    """An integer below 2⁵² as a float, without the conversion that older vector units lack."""
    return as_float(integer | _TWO_TO_52) - 2.0**52


@inlined
def log(x: float) -> float:
    """The logarithm of a positive, normal float.

    With x = 2ᵏ m and √½ ≤ m < √2, it is k ln 2 + 2 artanh s, where s = (m − 1) / (m + 1).
    """
    shifted = as_bits(x) + (_ONE - _ROOT_HALF)
    k = _to_float(shifted >> uint64(52)) - EXPONENT_BIAS
    m = as_float((shifted & _MANTISSA) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    return fma(k, _LN2, (s + s) * _horner(_ARTANH, s * s))


@inlined
def uniform(high: Word, low: Word) -> float:
    """A uniform variate from the top 52 bits of two words. It is never 0 or 1."""
    return (_to_float((high << uint64(20)) | (low >> uint64(12))) + 0.5) * 2.0**-UNIFORM_BITS


@inlined
def box_muller(high: Word, low: Word) -> tuple[float, float]:
    """Two normals from two words (Box and Muller 1958). The radius has 40 bits, the angle 24."""
    u = (_to_float((high << uint64(8)) | (low >> uint64(24))) + 0.5) * 2.0**-40
    radius = math.sqrt(-2.0 * log(u))
    # The angle lies between −π and π. A quarter of it suits the series, and is then doubled twice.
    quarter = (_to_float(low & uint64(2**24 - 1)) - (2.0**23 - 0.5)) * (math.pi * 2.0**-25)
    sine, cosine = quarter * _horner(_SINE, quarter * quarter), _horner(_COSINE, quarter * quarter)
    for _ in range(2):
        sine, cosine = 2.0 * sine * cosine, fma(-2.0 * sine, sine, 1.0)
    return radius * cosine, radius * sine


@inlined
def rounding_uniform(seed: uint64, path: float, firing: float, channel: int) -> float:
    """The uniform variate that rounds one firing of an event to individuals."""
    a, _, _, _ = philox(uint64(path), uint64(firing), uint64(channel), uint64(ROUNDING), seed)
    return (_to_float(a >> uint64(32 - ROUNDING_BITS)) + 0.5) * 2.0**-ROUNDING_BITS


@inlined
def exponential_gap(seed: uint64, path: float, firings: float, channel: int) -> float:
    """The gap of a random event's unit Poisson process after so many firings."""
    a, b, _, _ = philox(uint64(path), uint64(firings), uint64(channel), uint64(POISSON), seed)
    return -log(uniform(a, b))


@inlined
def bridge_exponential(seed: uint64, path: int, t: float, is_fall: bool) -> float:
    """The variate that sets how high a path rises in the step from `t`, or how low it falls."""
    bits = as_bits(t)
    a, b, c, d = philox(uint64(path), bits >> _WORD_BITS, bits, uint64(BRIDGE), seed)
    return -log(uniform(c, d) if is_fall else uniform(a, b))


def uniforms(seed: int, paths: Array, numbers: Array, channel: int, kind: int, bits: int) -> Array:
    """Uniforms from the top `bits` at the counters (path, number, channel, kind), in NumPy."""
    counter = paths.astype(uint64), numbers.astype(uint64), uint64(channel), uint64(kind)
    a, b, _, _ = philox(*counter, uint64(seed))
    return np.asarray((((a << _WORD_BITS) | b) >> uint64(64 - bits)) + 0.5) * 2.0**-bits


def normals(seed: int, kind: int, channels: Array, steps: range, paths: range) -> Array:
    """Independent standard normals, as (steps, channels, paths)."""
    first_counter, skipped = divmod(steps.start, NORMALS_PER_COUNTER)
    counters = math.ceil((skipped + len(steps)) / NORMALS_PER_COUNTER)
    shape = (NORMALS_PER_COUNTER * counters, len(channels), len(paths))
    out = aligned(math.prod(shape)).reshape(shape)
    fill = compile_function(fill_with_normals)
    fill(
        out,
        0,
        len(paths),
        uint64(seed),
        paths.start,
        first_counter,
        np.asarray(channels, uint64),
        kind,
    )
    return out[skipped : skipped + len(steps)]


@lean
def fill_with_normals(
    out: Floats3D,
    first: int,
    count: int,
    seed: uint64,
    first_path: int,
    first_counter: int,
    channels: Annotated[Array, uint64, 1],
    kind: int,
) -> None:
    """Fills some paths of (steps, channels, paths). One counter serves four successive steps."""
    for k in range(0, len(out), NORMALS_PER_COUNTER):
        number = uint64(first_counter + k // NORMALS_PER_COUNTER)
        for row, channel in enumerate(channels):
            z0, z1 = out[k, row, first:], out[k + 1, row, first:]
            z2, z3 = out[k + 2, row, first:], out[k + 3, row, first:]
            for lane in range(count):
                a, b, c, d = philox(uint64(first_path + lane), number, channel, uint64(kind), seed)
                z0[lane], z1[lane] = box_muller(a, b)
                z2[lane], z3[lane] = box_muller(c, d)
