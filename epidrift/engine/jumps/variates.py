"""Binomial and gamma variates for a block of lanes, exact in law, from the counter-based generator.

Binomials come by inversion where the mean is small, and else by transformed rejection, BTRS
(Hörmann 1993). Gammas come by the method of Marsaglia and Tsang (2000). A Poisson variate is a
binomial one from `RESERVOIR` trials: the two laws then differ by the chance of one trial, which is
below 10⁻²².

A variate is a pure function of its law and its counter. A rejected try moves on to a later kind.

The loops are written to be vectorised. Lanes that need the same work are first gathered into a
*list*: an index is always written, and the count moves on only if it belongs. All rows lie in one
flat array, `scratch`, at constant distances, which proves to the compiler that they do not overlap.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64

from epidrift.engine.compiled.elementary import vector_exp
from epidrift.engine.compiled.lanes import MOST_LANES
from epidrift.engine.compiled.lowering import VECTOR_LANES
from epidrift.engine.intrinsics import as_bits, as_float, fma
from epidrift.engine.jit import compile_function, inlined, lean
from epidrift.engine.philox import COUNT, GAMMA, RETRY, Word, box_muller, log, philox, uniform
from epidrift.engine.signatures import Floats1D
from epidrift.models.expressions.layout import Array

RESERVOIR = 2.0**128
MOST_COUNTED = 2.0**53
"""Beyond this a float no longer holds every integer."""
LARGEST_SHAPE = 1e40
"""A gamma of this shape equals its mean, as one of infinite shape would."""
TINY = 1e-300
"""Added to a sum of odds, it turns 0 / 0 into 0 and changes nothing else."""

# Where the rows of `scratch` begin. Each has a spare vector at its end.
_ROW = MOST_LANES + VECTOR_LANES
SCRATCH_SIZE = 16 * _ROW
# The callers' rows, by lane. COMPLEMENT is 1 − CHANCE, which may be too small to find from that.
TRIALS, CHANCE, COMPLEMENT, SHAPE, OUT = range(0, 5 * _ROW, _ROW)
# Lists: the lanes for inversion, the lanes for rejection, and the tries that need the full test.
_INVERTED, _PENDING, _UNDECIDED = range(5 * _ROW, 8 * _ROW, _ROW)
# By place in a list: the law's n and p, the outcome k, two variates, and one row for several uses.
_N, _P, _K, _U, _V, _SHARED = range(8 * _ROW, 14 * _ROW, _ROW)
# By lane, if each has a generator of its own: the bits of its seed, and of the number of its path.
SEED, PATH = range(14 * _ROW, SCRATCH_SIZE, _ROW)
_MEAN = _MASS = _CORRECTION = _ACCEPTED = _SHARED
_ODDS, _ALPHA = _P, _N

_LEAST_MEAN_FOR_REJECTION = 16.0
"""BTRS is valid from a mean of 10. Up to about this one, inversion is the quicker."""
_RARE_MEAN = 0.5
"""Below this mean, most outcomes are 0."""
_ROUNDING_MARGIN = 1e-12
"""Keeps the shortcut for rare outcomes from taking a case that inversion would decide otherwise."""
_NEGLIGIBLE_MASS = 1e-18
"""A probability far below the spacing of the uniforms, 2⁻⁵²."""
_TERMS_AT_ONCE = 3
_SQUEEZE_EDGE = 0.07
"""BTRS accepts at once only where its uniform is this far from the ends of its range."""
_EXACT_STIRLING = 15
"""From here on, the series in `_stirling_series` is exact to rounding."""


class Counters(NamedTuple):
    """The counters of a block: a lane draws at (first_path + lane, step, channel), by a seed.

    With `own_seeds`, each lane has its seed and its path in the rows `SEED` and `PATH`.
    """

    seed: uint64
    first_path: uint64
    step: uint64
    channel: uint64
    own_seeds: bool


@lean
def _draw_bits(scratch: Floats1D, listed: int, count: int, counters: Counters, kind: int) -> None:
    """Sets `_U` and `_V` to 64 random bits each, for the lanes in a list."""
    seed, first_path, step, channel, own_seeds = counters
    lanes = scratch[listed:]
    if own_seeds:
        for i in range(count):
            lane = uint32(lanes[i])
            scratch[_U + i], scratch[_V + i] = scratch[PATH + lane], scratch[SEED + lane]
        for i in range(_padded(count)):
            path, seed = as_bits(scratch[_U + i]), as_bits(scratch[_V + i])
            _store_bits(scratch, i, philox(path, step, channel, uint64(kind), seed))
    else:
        for i in range(_padded(count)):
            # Adding 2⁵² puts a lane's number in the low bits, which Philox reads.
            path = first_path + as_bits(lanes[i] + 2.0**52)
            _store_bits(scratch, i, philox(path, step, channel, uint64(kind), counters.seed))


@inlined
def _store_bits(scratch: Floats1D, i: int, words: tuple[Word, Word, Word, Word]) -> None:
    scratch[_U + i] = as_float(words[0] << uint64(32) | words[1])
    scratch[_V + i] = as_float(words[2] << uint64(32) | words[3])


@inlined
def _words(bits: float) -> tuple[Word, Word]:
    """The two words that `_draw_bits` has left in one entry."""
    return as_bits(bits) >> uint64(32), as_bits(bits) & uint64(2**32 - 1)


@inlined
def _padded(count: int) -> int:
    """A count rounded up to whole vectors, which is quicker than ending a loop lane by lane."""
    return (count + VECTOR_LANES - 1) & -VECTOR_LANES


@inlined
def _log1p(x: float) -> float:
    """ln(1 + x), with a first-order correction for what that sum rounds away."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inlined
def _stirling_series(k: float) -> float:
    """The series for ln k! less Stirling's formula, (k + ½) ln(k + 1) − k − 1 + ½ ln 2π."""
    inverse = 1.0 / (k + 1.0)
    square = inverse * inverse
    return inverse * fma(square, fma(square, fma(square, -1 / 1680, 1 / 1260), -1 / 360), 1 / 12)


def _stirling_error(k: int) -> float:
    """What `_stirling_series` lacks at a small k."""
    z = k + 1
    series = 1 / (12 * z) - 1 / (360 * z**3) + 1 / (1260 * z**5) - 1 / (1680 * z**7)
    return math.lgamma(z) - ((z - 0.5) * math.log(z) - z + math.log(2 * math.pi) / 2) - series


_STIRLING_ERRORS = np.array([*map(_stirling_error, range(_EXACT_STIRLING)), 0.0])


@lean
def binomials(scratch: Floats1D, lanes: int, counters: Counters) -> None:
    """Sets `OUT` to binomials from `TRIALS`, `CHANCE` and `COMPLEMENT`. It spoils the last two."""
    # The rarer of success and failure is drawn. COMPLEMENT becomes whether that is failure.
    small = large = rare = 0
    for lane in range(lanes):
        chance, complement = scratch[CHANCE + lane], scratch[COMPLEMENT + lane]
        p = chance if chance < complement else complement
        mean = scratch[TRIALS + lane] * p
        scratch[CHANCE + lane], scratch[COMPLEMENT + lane] = p, chance > complement
        scratch[OUT + lane] = 0.0
        scratch[_MEAN + lane] = mean
        scratch[_PENDING + lane] = lane
        large += mean >= _LEAST_MEAN_FOR_REJECTION
        rare += (mean > 0) & (mean < _RARE_MEAN)

    # The chance of 0 is at least 1 less the mean, which settles most rare outcomes at once.
    if 2 * rare > lanes:
        _draw_bits(scratch, _PENDING, lanes, counters, COUNT)
        for lane in range(lanes):
            a, b = _words(scratch[_U + lane])
            scratch[_MEAN + lane] *= uniform(a, b) > 1 - _ROUNDING_MARGIN - scratch[_MEAN + lane]

    if large < lanes:
        for lane in range(lanes):
            mean = scratch[_MEAN + lane]
            scratch[uint64(_INVERTED + small)] = scratch[_PENDING + lane]
            small += (mean > 0) & (mean < _LEAST_MEAN_FOR_REJECTION)
    if 0 < large < lanes:
        large = 0
        for lane in range(lanes):
            scratch[uint64(_PENDING + large)] = scratch[_PENDING + lane]
            large += scratch[_MEAN + lane] >= _LEAST_MEAN_FOR_REJECTION

    if small:
        _by_inversion(scratch, small, counters)
    kind = COUNT
    while large:
        large = _by_rejection(scratch, large, counters, kind)
        kind += RETRY
    for lane in range(lanes):
        trials, outcome = scratch[TRIALS + lane], scratch[OUT + lane]
        scratch[OUT + lane] = trials - outcome if scratch[COMPLEMENT + lane] else outcome


@lean
def _by_inversion(scratch: Floats1D, count: int, counters: Counters) -> None:
    """Binomials for the lanes in `_INVERTED`, by sequential search from 0.

    The probability of each outcome is taken from a uniform, until that is used up.
    """
    for i in range(count):
        lane = uint32(scratch[_INVERTED + i])
        scratch[_N + i], scratch[_P + i] = scratch[TRIALS + lane], scratch[CHANCE + lane]
    _draw_bits(scratch, _INVERTED, count, counters, COUNT)
    for i in range(_padded(count)):
        a, b = _words(scratch[_U + i])
        scratch[_U + i] = uniform(a, b) if i < count else 0.0
    # The probability of 0 is (1 − p)ⁿ. Two short loops keep more vectors in flight than one.
    for i in range(_padded(count)):
        p = scratch[_P + i] if i < count else 0.0
        scratch[_MASS + i] = scratch[_N + i] * _log1p(-p)
        scratch[_ODDS + i] = p / (1.0 - p)
        scratch[_K + i] = 0.0
    for i in range(_padded(count)):
        scratch[_MASS + i] = vector_exp(scratch[_MASS + i])

    k = 0.0
    searching = True
    while searching:
        searching = False
        inverses = 1 / (k + 1), 1 / (k + 2), 1 / (k + 3)
        for i in range(_padded(count)):
            u, mass, outcome = scratch[_U + i], scratch[_MASS + i], scratch[_K + i]
            left = scratch[_N + i] - k
            for j in range(_TERMS_AT_ONCE):
                u -= mass
                mass *= scratch[_ODDS + i] * (left - j) * inverses[j]
                # Rounding may leave a little of the uniform when the probabilities have run out.
                u = u if mass > _NEGLIGIBLE_MASS else 0.0
                outcome += 1.0 if u > 0 else 0.0
            scratch[_U + i], scratch[_MASS + i], scratch[_K + i] = (
                u,
                mass if u > 0 else 0.0,
                outcome,
            )
            searching |= u > 0
        k += _TERMS_AT_ONCE
    for i in range(count):
        scratch[OUT + uint32(scratch[_INVERTED + i])] = scratch[_K + i]


@lean
def _by_rejection(scratch: Floats1D, count: int, counters: Counters, kind: int) -> int:
    """One try of BTRS for the lanes in `_PENDING`. It leaves those that failed, and their count.

    The fitted numbers, and the names a, b and us, are those of Hörmann (1993).
    """
    for i in range(count):
        lane = uint32(scratch[_PENDING + i])
        scratch[_N + i], scratch[_P + i] = scratch[TRIALS + lane], scratch[CHANCE + lane]
    _draw_bits(scratch, _PENDING, count, counters, kind)

    # The proposal. V becomes 0 if the squeeze accepts it, and else the height to test it against.
    for i in range(_padded(count)):
        n, p = scratch[_N + i], scratch[_P + i]
        u, v = uniform(*_words(scratch[_U + i])) - 0.5, uniform(*_words(scratch[_V + i]))
        sd = math.sqrt(n * p * (1.0 - p))
        us = 0.5 - abs(u)
        b = 1.15 + 2.53 * sd
        a_over_us = (-0.0873 + 0.0248 * b + 0.01 * p) / us
        scratch[_K + i] = np.floor((2.0 * a_over_us + b) * u + n * p + 0.5)
        height = v * (2.83 * b + 5.1) * sd * us / (b * (a_over_us + b * us))
        scratch[_V + i] = 0.0 if (us >= _SQUEEZE_EDGE) & (v * b <= 0.92 * b - 4.2) else height
    undecided = 0
    for i in range(count):
        scratch[OUT + uint32(scratch[_PENDING + i])] = scratch[_K + i]
        scratch[uint64(_UNDECIDED + undecided)] = i
        undecided += scratch[_V + i] > 0

    # The full test, on the undecided tries, which are first moved to the front of each row.
    for i in range(undecided):
        old = uint32(scratch[_UNDECIDED + i])
        n, k = scratch[_N + old], scratch[_K + old]
        scratch[_N + i], scratch[_P + i], scratch[_K + i] = n, scratch[_P + old], k
        scratch[_V + i], scratch[_PENDING + i] = scratch[_V + old], scratch[_PENDING + old]
        successes = uint32(min(abs(k), float(_EXACT_STIRLING)))
        failures = uint32(min(abs(n - k), float(_EXACT_STIRLING)))
        scratch[_CORRECTION + i] = _STIRLING_ERRORS[successes] + _STIRLING_ERRORS[failures]
    for i in range(_padded(undecided)):
        n, p, k = scratch[_N + i], scratch[_P + i], scratch[_K + i]
        mode = np.floor((n + 1.0) * p)
        gap, left = k - mode, n - k + 1.0
        # ln(P(k) / P(mode)), arranged so that no large terms cancel.
        ratio = (mode + 0.5) * _log1p(-gap / (k + 1.0)) + (n - mode + 0.5) * _log1p(gap / left)
        ratio += gap * log(p * left / ((1.0 - p) * (k + 1.0))) - scratch[_CORRECTION + i]
        at_mode = _stirling_series(mode) + _stirling_series(n - mode)
        ratio += at_mode - _stirling_series(k) - _stirling_series(n - k)
        scratch[_ACCEPTED + i] = (k >= 0) & (k <= n) & (log(scratch[_V + i]) <= ratio)
    return _keep_rejected(scratch, undecided)


@inlined
def _keep_rejected(scratch: Floats1D, count: int) -> int:
    """Shortens `_PENDING` to the lanes whose tries were not accepted, and returns their count."""
    rejected = 0
    for i in range(count):
        scratch[uint64(_PENDING + rejected)] = scratch[_PENDING + i]
        rejected += scratch[_ACCEPTED + i] == 0
    return rejected


@lean
def gammas(scratch: Floats1D, lanes: int, counters: Counters) -> None:
    """Sets `OUT` to gammas of mean 1, with the shapes in `SHAPE` (Marsaglia and Tsang 2000).

    A try is d (1 + e)³, where d = α − ⅓ and e is a normal over √(9d). A shape α below 1 is raised
    by 1, and the factor U^(1/α) makes up for that.
    """
    for lane in range(lanes):
        scratch[_PENDING + lane] = lane
    count, kind = lanes, GAMMA
    while count:
        kind += RETRY
        for i in range(count):
            scratch[_ALPHA + i] = scratch[SHAPE + uint32(scratch[_PENDING + i])]
        _draw_bits(scratch, _PENDING, count, counters, kind)
        for i in range(_padded(count)):
            normal, _ = box_muller(*_words(scratch[_U + i]))
            scratch[_U + i], scratch[_V + i] = normal, uniform(*_words(scratch[_V + i]))
        for i in range(_padded(count)):
            alpha, z = scratch[_ALPHA + i], scratch[_U + i]
            d = alpha - 1 / 3 + (1.0 if alpha < 1 else 0.0)
            e = z / math.sqrt(9.0 * d)
            bound = z * z / 2 + d * (3.0 * (_log1p(e) - e) - e * e * (3.0 + e))
            scratch[_ACCEPTED + i] = (e > -1) & (log(scratch[_V + i]) < bound)
            scratch[_K + i] = d / alpha * (1.0 + e) * (1.0 + e) * (1.0 + e)
        for i in range(count):
            scratch[OUT + uint32(scratch[_PENDING + i])] = scratch[_K + i]
        count = _keep_rejected(scratch, count)

    for lane in range(lanes):
        scratch[_PENDING + lane] = lane
    _draw_bits(scratch, _PENDING, lanes, counters, GAMMA)
    for lane in range(lanes):
        scratch[_U + lane] = log(uniform(*_words(scratch[_U + lane])))
    for lane in range(lanes):
        alpha = scratch[SHAPE + lane]
        scratch[OUT + lane] *= vector_exp(scratch[_U + lane] / alpha if alpha < 1 else 0.0)


def binomial_variates(
    trials: Array, odds: Array, against: Array, counter: tuple[int, ...]
) -> Array:
    """A binomial for each path, for programs in NumPy. A trial's chance is `odds` to `against`.

    `counter` has the first four fields of `Counters`.
    """
    share = 1 / (odds + against + TINY)
    law = {TRIALS: trials, CHANCE: odds * share, COMPLEMENT: against * share}
    return _block_by_block(binomials, law, counter)


def gamma_variates(shapes: Array, counter: tuple[int, ...]) -> Array:
    """A gamma of mean 1 for each path, for programs in NumPy."""
    return _block_by_block(gammas, {SHAPE: np.fmin(shapes, LARGEST_SHAPE)}, counter)


def _block_by_block(
    sampler: Callable[..., None], law: Mapping[int, Array], counter: tuple[int, ...]
) -> Array:
    """Runs a sampler on any number of paths. `law` has each of its rows, as (paths,)."""
    seed, first_path, step, channel = counter
    scratch = np.zeros(SCRATCH_SIZE)
    variates = np.empty_like(next(iter(law.values())))
    for first in range(0, len(variates), MOST_LANES):
        lanes = min(MOST_LANES, len(variates) - first)
        for row, values in law.items():
            scratch[row : row + lanes] = values[first : first + lanes]
        counters = Counters(
            uint64(seed), uint64(first_path + first), uint64(step), uint64(channel), False
        )
        compile_function(sampler)(scratch, lanes, counters)
        variates[first : first + lanes] = scratch[OUT : OUT + lanes]
    return variates
