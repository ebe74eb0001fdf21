"""Peaks and passages between two steps, by the Brownian bridge (Glasserman 2004, section 6.4).

Over a step of h from a to b, a series is taken for a Brownian motion whose variance grows at the
rate v that it has at the start. With E a standard exponential variate, its highest value m solves

    2 (m − a) (m − b) = v h E.

The error of a peak or a passage is then of first order in the step, where the steps' own values
leave one of order 1/2 (Gobet 2000). E has a place of its own in the noise, so no path changes.
"""

import functools
import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.engine.compiled.blocks import load_rows, run_lanes
from epidrift.engine.compiled.constants import STEP_SLOT
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.jit import inlined, lean
from epidrift.engine.philox import bridge_exponential
from epidrift.engine.problem import STEP
from epidrift.engine.signatures import Floats1D, Floats2D, Floats3D, Record, Unsigned1D
from epidrift.experiments.ensembles.statistics.path_answers import Series
from epidrift.models.expressions.functions import AtMost, Kink, PiecewiseConstant, PositivePower
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.walk import atoms_in, rewriting
from epidrift.models.formulas.equations import Equations

_LARGEST_VARIATE = 8.0
"""E is cut off here, which it passes once in 3,000 times. Steps far from a level then draw none."""
_CLEAR_OF_ZERO = 3  # standard deviations of one step
_FLAGS_IN_A_WORD = 8


class Variances(NamedTuple):
    """The code that sets each series' v, in the rows after the states and the paths' parameters.

    Attributes:
        code: None if no series has noise.
        is_noisy: For each series, whether v may be other than zero.
        is_multiplicative: Whether v depends on the series' own states, and so may vanish with them.
    """

    code: LaneCode | None
    is_noisy: Sequence[bool]
    is_multiplicative: Sequence[bool]


@functools.lru_cache(maxsize=64)
def variances_of(
    equations: Equations,
    outputs: Sequence[Expr],
    series: Sequence[Series],
    per_path: Sequence[int],
    whole: bool,
) -> Variances:
    """The variances of some series, for a diffusion or for `whole` individuals."""
    terms = [*equations.x, *outputs]
    formulas = [sympy.Add(*(terms[place] for place in each)) for each in series]
    if whole:
        rates = _among_individuals(equations, series)
    else:
        pairs = zip(formulas, equations.variances(formulas), strict=True)
        rates = [_where_nearly_linear(equations, formula) * v for formula, v in pairs]
    inputs = [*equations.x, *(equations.p[place] for place in per_path)]
    reads = {symbol: row for row, symbol in enumerate(inputs)}
    writes = dict(
        enumerate(equations.at_positive_parts(map(rewriting(_without_root), rates)), len(inputs))
    )
    is_noisy = [v != 0 for v in rates]
    states = [[equations.states_in([each]) for each in own] for own in (formulas, rates)]
    return Variances(
        LaneCode(reads, writes, len(inputs) + len(series)) if any(is_noisy) else None,
        is_noisy,
        [not own.isdisjoint(read) for own, read in zip(*states, strict=True)],
    )


def _without_root(part: Expr) -> Expr | None:
    """A rate in place of the square of its root, which would take longer than all the rest."""
    match part:
        case sympy.Pow(args=(PositivePower(args=(rate, S.Half)), 2)):
            return rate
    return None


def _where_nearly_linear(equations: Equations, formula: Expr) -> Expr:
    """1 where an output is close to a straight line within the reach of one step, and else 0.

    A bridge would overshoot a cap, or leap from a logarithm's or a ratio's pole at zero.
    """
    if any(map(equations.reads_others, atoms_in([formula], Kink, PiecewiseConstant))):
        return S.Zero
    states = [equations.x[state] for state in sorted(equations.states_in([formula]))]
    if formula.is_polynomial(*states):
        return S.One
    pairs = zip(states, equations.variances(states), strict=True)
    return sympy.Mul(*(AtMost(_CLEAR_OF_ZERO**2 * STEP * v, x**2) for x, v in pairs))


def _among_individuals(equations: Equations, series: Sequence[Series]) -> list[Expr]:
    """For each sum of counts 2 √(u d), where u is the variance from its gains and d from losses.

    Given its ends, a random walk depends on the rates u and d only through their product. So a
    count that moves one way has no bridge, and neither has what is no count.
    """
    counted, moving = set(equations.integer_states), dict[int, list[int]]()
    for number, places in enumerate(series):
        for state in places if counted.issuperset(places) else ():
            moving.setdefault(state, []).append(number)
    terms: list[dict[bool, list[Expr]]] = [{True: [], False: []} for _ in series]
    for jump in equations.transitions:
        net: dict[int, int] = {}
        for state, change in jump.changes:
            net |= {number: net.get(number, 0) + change for number in moving.get(state, ())}
        for number, change in net.items():
            terms[number][change > 0].append(
                change**2 * jump.rate * (1 + jump.rate * jump.noise**2)
            )
    products = (sympy.Add(*each[True]) * sympy.Add(*each[False]) for each in terms)
    return [2 * PositivePower(each, S.Half) if each != 0 else S.Zero for each in products]


class Track(Record):
    """A peak or a passage to look for. A fall is the rise of the series' negative."""

    number: int  # its row among the highest values and their times
    row: int  # of its series among the values
    variance_row: int  # in the block
    sign: float
    is_passage: bool
    in_logs: bool  # Noise that vanishes at zero cannot carry a series there, so ln x is bridged.


class Scratch(NamedTuple):
    """Room for the lanes of one step that come near a track's highest value."""

    flags: Annotated[Array, np.uint8, 1]  # for each lane, whether it does
    words: Annotated[Array, np.uint64, 1]  # the same bytes, to be tested several at a time
    near: Unsigned1D  # those lanes
    variates: Floats1D  # their E

    @classmethod
    def of(cls, lanes: int) -> "Scratch":
        words = np.zeros(math.ceil(lanes / _FLAGS_IN_A_WORD), np.uint64)
        room = _FLAGS_IN_A_WORD * len(words)
        return cls(words.view(np.uint8), words, np.zeros(room, np.uint32), np.zeros(room))


class Bridge(NamedTuple):
    """What `look_between` needs of one batch of paths."""

    tracks: Annotated[Array, Track, 1]
    address: int  # of the variances' code, or 0
    constants: Floats1D
    states: int
    per_path: Floats2D  # (parameters, paths)
    work: Floats2D  # (rows, lanes)
    scratch: Scratch
    seed: np.uint64
    first_path: int
    whole: bool


@lean
def look_between(
    bridge: Bridge,
    times: Floats1D,
    values: Floats3D,
    previous: Floats2D,
    highest: Floats2D,
    when: Floats2D,
) -> None:
    """Updates `highest` and `when`, as (tracks, paths), with the steps up to some values.

    `values` is (times, rows, paths). Before them stands `previous`, at the first of the `times`.
    A peak's `highest` must cover the values already. A passage's is its level, or ∞ once reached.
    """
    tracks, address, constants, states, per_path, work, scratch, seed, first_path, whole = bridge
    paths, block = values.shape[2], work.shape[1]
    for first in range(0, paths, block):
        lanes = min(block, paths - first)
        scratch.words[:] = 0
        load_rows(work, states, len(per_path), per_path, first, lanes)
        for step in range(len(values)):
            start = values[step - 1] if step else previous
            t, h = times[step], times[step + 1] - times[step]
            if address and h > 0:
                constants[STEP_SLOT] = h
                load_rows(work, 0, states, start, first, lanes)
                run_lanes(address, work, constants, constants, t + h / 2, lanes)
            for track in tracks:
                if not (h > 0 or track.is_passage):
                    continue
                sign, v = track.sign, work[track.variance_row]
                a, b = start[track.row, first:], values[step, track.row, first:]
                top, time = highest[track.number, first:], when[track.number, first:]
                count = _list_near(scratch, track, top, a, b, v, h, lanes)
                for k in range(count):
                    path = first_path + first + scratch.near[k]
                    scratch.variates[k] = bridge_exponential(seed, path, t, sign < 0)
                for k in range(count):
                    lane, variate = scratch.near[k], min(scratch.variates[k], _LARGEST_VARIATE)
                    spread = v[lane] * h * variate if 0 < v[lane] < math.inf else 0.0
                    found, ends = (top[lane], time[lane]), (sign * a[lane], sign * b[lane])
                    if track.is_passage:
                        top[lane], time[lane] = _passage(found, ends, t, h, spread, track.in_logs)
                    else:
                        top[lane], time[lane] = _peak(found, ends, t, h, spread, whole)


@inlined
def _list_near(
    scratch: Scratch, track: Track, top: Array, a: Array, b: Array, v: Array, h: float, lanes: int
) -> int:
    """Lists the lanes whose step could reach `top`, with few branches, and returns their count."""
    flags, words, near, _ = scratch
    sign, is_passage, reach, count = track.sign, track.is_passage, h * _LARGEST_VARIATE / 2, 0
    for lane in range(lanes):
        to_a, to_b = top[lane] - sign * a[lane], top[lane] - sign * b[lane]
        flags[lane] = (to_a * to_b < reach * v[lane]) | (is_passage & (to_b <= 0))
    for number, word in enumerate(words):
        if word:
            for k in range(_FLAGS_IN_A_WORD):
                lane = near[np.uint64(count)] = _FLAGS_IN_A_WORD * number + k
                count += flags[np.uint64(lane)]
    return count


Found = tuple[float, float]
"""A track's highest value, and its time."""


@inlined
def _peak(found: Found, ends: Found, t: float, h: float, spread: float, whole: bool) -> Found:
    """The peak so far, after one more step. `spread` is v h E."""
    (top, when), (a, b) = found, ends
    rise = (math.sqrt((b - a) ** 2 + 2 * spread) - abs(b - a)) / 2
    m = max(a, b) + (np.floor(rise) if whole else rise)
    time = t + h * _share_of_step(m, a, b)
    is_higher = (m > top) | ((m == top) & (time < when))
    return m if is_higher else top, time if is_higher else when


@inlined
def _passage(found: Found, ends: Found, t: float, h: float, spread: float, in_logs: bool) -> Found:
    """A passage's level and time, after one more step."""
    (level, _), (a, b) = found, ends
    gap = a * a * np.log(a / level) * np.log(b / level) if in_logs else (level - a) * (level - b)
    has_passed = b >= level or (spread > 0 and 2 * gap < spread)
    return (math.inf, t + h * _share_of_step(level, a, b)) if has_passed else found


@inlined
def _share_of_step(level: float, a: float, b: float) -> float:
    """Where a path that keeps one speed meets a level on its way from a to b."""
    share = (level - a) / (level - a + abs(level - b))
    return share if 0 <= share <= 1 else 1.0
