"""Binomial and gamma variates for a block of lanes, exact in law, from the counter-based source.

A variate is a pure function of its law and its counter, (path, step, channel, kind). A rejected try
moves on to a later kind. Lanes that need the same work are gathered, so that it runs on vectors.
All rows lie in one array, `room`, at constant distances, which proves that they do not overlap.

A Poisson variate is a binomial one from `RESERVOIR` trials. The two laws then differ by the chance
of one trial, which is below 10⁻²².
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from epidrift.engine.compiled.lowering import exp
from epidrift.engine.jit import compile_function, lean
from epidrift.engine.philox import (
    COUNT,
    GAMMA,
    KINDS,
    as_bits,
    box_muller,
    fma,
    inlined,
    log,
    philox,
    uniform,
)
from epidrift.models.expressions.layout import Array

RESERVOIR = 2.0**128
MOST_COUNTED = 2.0**53
"""Beyond it a float no longer holds every whole number."""
LARGEST_SHAPE = 1e40
"""A gamma of this shape equals its mean, as one of infinite shape would."""
LANES = 256
_ROW = LANES + 8
TRIALS, CHANCE, REST, SHAPE, OUT, _LANE, _N, _P, _K, _U, _V, _F, _DOUBTED, _LARGE, ROOM = range(
    0, 15 * _ROW, _ROW
)
"""Where the rows begin. `REST` is 1 − `CHANCE`, which a float could not give where it is tiny."""
_LEAST_REJECTED = 16.0  # a mean. Rejection is valid from 10 on.
_WHOLE = np.uint64


@inlined
def _log1p(x: float) -> float:
    whole = 1.0 + x
    return log(whole) + (x - (whole - 1.0)) / whole


@inlined
def _stirling(k: float) -> float:
    """ln k! less Stirling's formula, (k + ½) ln(k + 1) − k − 1 + ½ ln 2π. Exact from 15 on."""
    inverse = 1.0 / (k + 1.0)
    square = inverse * inverse
    return inverse * fma(square, fma(square, fma(square, -1 / 1680, 1 / 1260), -1 / 360), 1 / 12)


def _stirling_miss(k: int) -> float:
    z = k + 1
    series = 1 / (12 * z) - 1 / (360 * z**3) + 1 / (1260 * z**5) - 1 / (1680 * z**7)
    return math.lgamma(z) - ((z - 0.5) * math.log(z) - z + math.log(2 * math.pi) / 2) - series


_MISSES = np.array([*map(_stirling_miss, range(15)), 0.0])


@inlined
def _padded(count: int) -> int:
    """Some lanes, and the rest of their last vector, which is quicker than to end one by one."""
    return (count + 7) & -8


@inlined
def _words(counter: Any, lane: float, kind: Any) -> tuple[Any, Any, Any, Any]:
    seed, first_path, step, channel = counter
    return philox(first_path + as_bits(lane + 2.0**52), step, channel, _WHOLE(kind), seed)


@lean
def binomials(room: Array, lanes: int, counter: Any) -> None:
    """Sets `OUT` from `TRIALS`, `CHANCE` and `REST`, and spoils the last two."""
    # The rarer outcome is the one that is drawn.
    small = large = rare = 0
    for lane in range(lanes):
        chance, rest = room[CHANCE + lane], room[REST + lane]
        least = chance if chance < rest else rest
        room[CHANCE + lane], room[REST + lane], room[OUT + lane] = least, chance > rest, 0.0
        room[_F + lane], room[_LARGE + lane] = room[TRIALS + lane] * least, lane
        large += room[_F + lane] >= _LEAST_REJECTED
        rare += (room[_F + lane] > 0) & (room[_F + lane] < 0.5)
    # The chance of 0 is at least 1 less the mean, which settles most rare outcomes at once.
    for lane in range(lanes if 2 * rare > lanes else 0):
        a, b, _, _ = _words(counter, room[_LARGE + lane], COUNT)
        room[_F + lane] *= uniform(a, b) > 1 - 1e-12 - room[_F + lane]
    for lane in range(lanes if large < lanes else 0):
        room[_WHOLE(_LANE + small)] = room[_LARGE + lane]
        small += (room[_F + lane] > 0) & (room[_F + lane] < _LEAST_REJECTED)
    if 0 < large < lanes:
        large = 0
        for lane in range(lanes):
            room[_WHOLE(_LARGE + large)] = room[_LARGE + lane]
            large += room[_F + lane] >= _LEAST_REJECTED
    if small:
        _by_inversion(room, small, counter)
    kind = COUNT
    while large:
        large, kind = _by_rejection(room, large, counter, kind), kind + KINDS
    for lane in range(lanes):
        trials, drawn = room[TRIALS + lane], room[OUT + lane]
        room[OUT + lane] = trials - drawn if room[REST + lane] else drawn


@lean
def _by_inversion(room: Array, count: int, counter: Any) -> None:
    """The chance of each outcome is taken from a uniform, until that is used up."""
    for k in range(count):
        lane = np.uint32(room[_LANE + k])
        room[_N + k], room[_P + k] = room[TRIALS + lane], room[CHANCE + lane]
    for k in range(_padded(count)):
        a, b, _, _ = _words(counter, room[_LANE + k], COUNT)
        room[_U + k] = uniform(a, b) if k < count else 0.0
    for k in range(_padded(count)):
        p = room[_P + k] if k < count else 0.0
        room[_F + k], room[_P + k], room[_K + k] = room[_N + k] * _log1p(-p), p / (1.0 - p), 0.0
    for k in range(_padded(count)):
        room[_F + k] = exp(room[_F + k])
    passed, going = 0.0, True
    while going:
        going, steps = False, (1 / (passed + 1), 1 / (passed + 2), 1 / (passed + 3))
        for k in range(_padded(count)):
            u, f, left, outcome = room[_U + k], room[_F + k], room[_N + k] - passed, room[_K + k]
            for j in range(3):
                u -= f
                f *= room[_P + k] * (left - j) * steps[j]
                # Rounding may leave a little of the uniform when the chances have run out.
                u = u if f > 1e-18 else 0.0
                outcome += 1.0 if u > 0 else 0.0
            room[_U + k], room[_F + k], room[_K + k] = u, f if u > 0 else 0.0, outcome
            going |= u > 0
        passed += 3
    for k in range(count):
        room[OUT + np.uint32(room[_LANE + k])] = room[_K + k]


@lean
def _by_rejection(room: Array, count: int, counter: Any, kind: int) -> int:
    """One try of Hörmann's BTRS (1993) on the lanes in `_LARGE`. It leaves those that failed."""
    for k in range(count):
        lane = np.uint32(room[_LARGE + k])
        room[_N + k], room[_P + k] = room[TRIALS + lane], room[CHANCE + lane]
    for k in range(_padded(count)):
        a, b, c, d = _words(counter, room[_LARGE + k], kind)
        room[_U + k], room[_V + k] = uniform(a, b) - 0.5, uniform(c, d)
    for k in range(_padded(count)):
        n, p, u, v = room[_N + k], room[_P + k], room[_U + k], room[_V + k]
        sd, edge = math.sqrt(n * p * (1.0 - p)), 0.5 - abs(u)
        width = 1.15 + 2.53 * sd
        tail = (-0.0873 + 0.0248 * width + 0.01 * p) / edge
        room[_K + k] = np.floor((2.0 * tail + width) * u + n * p + 0.5)
        height = v * (2.83 * width + 5.1) * sd * edge / (width * (tail + width * edge))
        room[_V + k] = 0.0 if (edge >= 0.07) & (v * width <= 0.92 * width - 4.2) else height
    doubted = 0
    for k in range(count):
        room[OUT + np.uint32(room[_LARGE + k])] = room[_K + k]
        room[_WHOLE(_DOUBTED + doubted)] = k
        doubted += room[_V + k] > 0
    for k in range(doubted):
        at = np.uint32(room[_DOUBTED + k])
        n, outcome = room[_N + at], room[_K + at]
        room[_N + k], room[_P + k], room[_K + k] = n, room[_P + at], outcome
        room[_V + k], room[_LARGE + k] = room[_V + at], room[_LARGE + at]
        few, others = min(abs(outcome), 15.0), min(abs(n - outcome), 15.0)
        room[_F + k] = _MISSES[np.uint32(few)] + _MISSES[np.uint32(others)]
    for k in range(_padded(doubted)):
        n, p, outcome = room[_N + k], room[_P + k], room[_K + k]
        mode = np.floor((n + 1.0) * p)
        gap, left = outcome - mode, n - outcome + 1.0
        # The logarithm of the outcome's chance over the mode's, with no large terms that cancel.
        ratio = (mode + 0.5) * _log1p(-gap / (outcome + 1.0)) + (n - mode + 0.5) * _log1p(
            gap / left
        )
        ratio += gap * log(p * left / ((1.0 - p) * (outcome + 1.0))) - room[_F + k]
        ratio += _stirling(mode) + _stirling(n - mode) - _stirling(outcome) - _stirling(n - outcome)
        room[_F + k] = (outcome >= 0) & (outcome <= n) & (log(room[_V + k]) <= ratio)
    return _failed(room, doubted)


@inlined
def _failed(room: Array, count: int) -> int:
    failed = 0
    for k in range(count):
        room[_WHOLE(_LARGE + failed)] = room[_LARGE + k]
        failed += room[_F + k] == 0
    return failed


@lean
def gammas(room: Array, lanes: int, counter: Any) -> None:
    """Sets `OUT` to gammas of mean 1 and the shapes in `SHAPE` (Marsaglia and Tsang 2000).

    A shape below 1 is raised by 1, and a power of a uniform makes up for that.
    """
    for lane in range(lanes):
        room[_LARGE + lane] = lane
    count, kind = lanes, GAMMA
    while count:
        kind += KINDS
        for k in range(count):
            room[_N + k] = room[SHAPE + np.uint32(room[_LARGE + k])]
        for k in range(_padded(count)):
            a, b, c, d = _words(counter, room[_LARGE + k], kind)
            room[_U + k], room[_V + k] = box_muller(a, b)[0], uniform(c, d)
        for k in range(_padded(count)):
            shape, z = room[_N + k], room[_U + k]
            level = shape - 1 / 3 + (1.0 if shape < 1 else 0.0)
            e = z / math.sqrt(9.0 * level)
            bound = z * z / 2 + level * (3.0 * (_log1p(e) - e) - e * e * (3.0 + e))
            room[_F + k] = (e > -1) & (log(room[_V + k]) < bound)
            room[_K + k] = level / shape * (1.0 + e) * (1.0 + e) * (1.0 + e)
        for k in range(count):
            room[OUT + np.uint32(room[_LARGE + k])] = room[_K + k]
        count = _failed(room, count)
    for lane in range(lanes):
        a, b, _, _ = _words(counter, float(lane), GAMMA)
        room[_U + lane] = log(uniform(a, b))
    for lane in range(lanes):
        shape = room[SHAPE + lane]
        room[OUT + lane] *= exp(room[_U + lane] / shape if shape < 1 else 0.0)


def binomial_variates(
    trials: Array, odds: Array, against: Array, counter: tuple[int, ...]
) -> Array:
    """One for each path, at the counter (seed, first path, step, channel), for programs in NumPy.

    The chance of a trial is `odds` to `against`.
    """
    share = 1 / (odds + against + 1e-300)
    return _drawn(
        _binomials, {TRIALS: trials, CHANCE: odds * share, REST: against * share}, counter
    )


def gamma_variates(shapes: Array, counter: tuple[int, ...]) -> Array:
    """Of mean 1, likewise."""
    return _drawn(_gammas, {SHAPE: np.fmin(shapes, LARGEST_SHAPE)}, counter)


def _drawn(draw: Callable[..., None], rows: dict[int, Array], counter: tuple[int, ...]) -> Array:
    compiled, room = compile_function(draw, "void(f8[::1], i8, UniTuple(u8, 4))"), np.zeros(ROOM)
    (seed, first_path, *rest), drawn = counter, np.empty_like(next(iter(rows.values())))
    for first in range(0, len(drawn), LANES):
        lanes = min(LANES, len(drawn) - first)
        for row, values in rows.items():
            room[row : row + lanes] = values[first : first + lanes]
        compiled(room, lanes, tuple(map(_WHOLE, (seed, first_path + first, *rest))))
        drawn[first : first + lanes] = room[OUT : OUT + lanes]
    return drawn


def _binomials(room: Array, lanes: int, counter: Any) -> None:
    binomials(room, lanes, counter)


def _gammas(room: Array, lanes: int, counter: Any) -> None:
    gammas(room, lanes, counter)
