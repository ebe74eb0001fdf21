"""The compiled loops that fire events. A path is a column of `x`, laid out as in `rows`."""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from epidrift.engine.compiled.kernel import advance
from epidrift.engine.compiled.lowering import run_lanes
from epidrift.engine.events.faults import (
    BAD_RATE,
    BELOW_ZERO,
    ENDLESS_CONDITION,
    ENDLESS_RATE,
    HALF_A_MOVE,
    MOST_FIRINGS,
    NEGATIVE_STATE,
)
from epidrift.engine.events.rows import FIRINGS, MEMORY, PATH, STUCK
from epidrift.engine.philox import exponential, rounding
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import JUST_AFTER, SAME_TIME, SPILLS, STICKS

RATE, AT, WHEN = range(3)
KIND, POISSON, ROUNDING = range(3)
"""The rows of `event_table`."""

# (the addresses of `look` and `act`, the block, the seed), their constants, the `event_table`,
# (where each event's results begin, the state of each result, which states are nonnegative),
# the per-path parameters, room to work, and the fault
_MACHINE = (
    "Tuple((UniTuple(intp, 3), u8, f8[::1], f8[::1], i8[:, ::1], UniTuple(i8[::1], 3), f8[:, ::1], "
    "f8[::1], f8[::1], b1[::1], f8[::1]))"
)
FIRE = f"b1({_MACHINE}, f8[:, ::1], f8, f8, f8[::1])"
ADVANCE_AND_FIRE = (
    "b1(intp, UniTuple(intp, 6), f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8, "
    "f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], i8[::1], f8[:, :, ::1], f8[:, ::1], f8[::1], "
    f"{_MACHINE}, i8[::1], f8[:, ::1], f8[:, ::1])"
)
_jitted = register_jitable(error_model="numpy")
_advance = _jitted(advance)


def event_table(equations: Equations) -> Array:
    """A column for each event: its kind, and its two channels in the noise."""
    kinds = [{"rate": RATE, "at": AT, "when": WHEN}[rule.kind] for rule in equations.events]
    return np.array([kinds, *equations.event_channels.T], np.int64)


def fire(machine: Any, x: Array, now: float, dt: float, due: Array) -> bool:
    """What happens at the end of a step. `due` has the time of each event that is, and else NaN.

    The rows of the work are the states, the per-path parameters, each event's rate or condition,
    and each event's results: its alarm, and then its new values. It returns whether a fault was
    recorded.
    """
    (look, _, block), _, constants, _, table, effects, per_path, work, stage, busy, _ = machine
    kinds, states, events = table[KIND], len(effects[2]), table.shape[1]
    triggers, timed = (states + len(per_path)) * block, False
    for time in due:
        timed |= time == time
    # Rates are read in the middle of the step, and conditions just after its end.
    stage[1], stage[2] = now - dt / 2, now + JUST_AFTER * max(abs(now), dt)
    for start in range(0, x.shape[1], block):
        lanes, offset = min(block, x.shape[1] - start), np.uint64(start)
        for row in range(states):
            for lane in range(lanes):
                work[np.uint64(row * block + lane)] = x[row, offset + np.uint64(lane)]
        for row in range(states if timed else 0):
            for lane in range(lanes):
                x[len(x) - states + row, start + lane] = x[row, start + lane]
        for row in range(len(per_path)):
            place = (states + row) * block
            for lane in range(lanes):
                work[np.uint64(place + lane)] = per_path[row, offset + np.uint64(lane)]
        run_lanes(look, work, constants, stage, now, lanes)
        for lane in range(lanes):
            busy[lane] = timed
        for event in range(events):
            seen, clock = work[triggers + event * block :], x[states + MEMORY + 2 * event, start:]
            if kinds[event] == RATE:
                for lane in range(lanes):
                    busy[lane] |= (seen[lane] < 0) | (not seen[lane] * dt < clock[lane])
            elif kinds[event] == WHEN:
                for lane in range(lanes):
                    busy[lane] |= seen[lane] != clock[lane]
        for event in range(events):
            seen, clock = work[triggers + event * block :], x[states + MEMORY + 2 * event, start:]
            if kinds[event] == RATE:
                for lane in range(lanes):
                    clock[lane] -= 0.0 if busy[lane] else seen[lane] * dt
        for lane in range(lanes):
            if busy[lane] and _settle(machine, x[:, start + lane], work[lane:], now, dt, due):
                return True
    return False


_fire = _jitted(fire)


@_jitted
def _settle(machine: Any, x: Array, work: Array, now: float, dt: float, due: Array) -> bool:
    """One path: its random events, then its timed ones, and then its conditions until they rest.

    Each random event has a Poisson process of its own, which runs at its rate (Anderson 2007). So
    it fires at the same times whatever the step. Within a step, the firings are followed exactly.
    """
    (look, act, block), seed, looking, acting, table, effects, per_path, _, stage, _, fault = (
        machine
    )
    firsts, targets, nonnegative = effects
    kinds, states, events = table[KIND], len(nonnegative), table.shape[1]
    seen = work[(states + len(per_path)) * block :: block]
    clocks, counts, results = x[states + MEMORY :: 2], x[states + FIRINGS :: 2], seen[events:]
    path, left, fault[1] = x[states + PATH], dt, now
    firings = timed = 0
    while _is_finite(x[:states]):
        chosen, wait, time = -1, left, now
        for event in range(events):
            if kinds[event] == RATE:
                if clocks[event] == 0 and counts[event] == 0:
                    clocks[event] = exponential(seed, path, 0.0, table[POISSON, event])
                if left and not 0 <= seen[event] < math.inf:
                    fault[0], fault[2], fault[3] = BAD_RATE, event, seen[event]
                    return True
                if left and seen[event] * wait > clocks[event]:
                    chosen, wait = event, clocks[event] / seen[event]
        for event in range(events):
            if kinds[event] == RATE and left:
                clocks[event] = max(clocks[event] - seen[event] * wait, 1e-300)
        left -= wait
        if chosen >= 0:
            clocks[chosen] = exponential(seed, path, counts[chosen] + 1, table[POISSON, chosen])
        while chosen < 0 and timed < events:
            again = counts[timed] and clocks[timed] >= due[timed] - SAME_TIME * abs(due[timed])
            if not (math.isnan(due[timed]) or again):
                chosen, time, clocks[timed] = timed, due[timed], due[timed]
            timed += 1
        for event in range(events if chosen < 0 else 0):
            if kinds[event] == WHEN and not seen[event]:
                clocks[event] = 0
            elif kinds[event] == WHEN and not clocks[event] and chosen < 0:
                chosen, clocks[event] = event, 1
        if chosen < 0:
            break

        counts[chosen] += 1
        firings += kinds[chosen] != AT
        if firings > MOST_FIRINGS + events:
            fault[0] = ENDLESS_RATE if kinds[chosen] == RATE else ENDLESS_CONDITION
            fault[2], fault[3] = chosen, seen[chosen]
            return True
        stage[3] = rounding(seed, path, counts[chosen], table[ROUNDING, chosen])
        run_lanes(act, work, acting, stage, time, 1)
        if results[firsts[chosen]] == SPILLS:
            fault[0], fault[2] = HALF_A_MOVE, chosen
            return True
        if results[firsts[chosen]] == STICKS:
            x[states + STUCK] = chosen + 1
        for result in range(firsts[chosen] + 1, firsts[chosen + 1]):
            state, value = targets[result], results[result]
            if nonnegative[state] and value < 0:
                if value < -BELOW_ZERO * abs(x[state]):
                    fault[0], fault[2], fault[3], fault[4] = NEGATIVE_STATE, chosen, value, state
                    return True
                value = 0.0
            x[state] = work[state * block] = value
        run_lanes(look, work, looking, stage, now, 1)
    return False


@_jitted
def _is_finite(values: Array) -> bool:
    total = 0.0
    for value in values:
        total += 0 * value
    return total == 0


def advance_and_fire(
    update: int,
    layout: tuple[int, int, int, int, int, int],
    x: Array,
    per_path: Array,
    constants: Array,
    stages: Array,
    paces: Array,
    first: float,
    W: Array,
    H: Array,
    A: Array,
    keep: Array,
    kept: Array,
    lowest: Array,
    work: Array,
    machine: Any,
    stops: Array,
    moments: Array,
    least: Array,
) -> bool:
    """A kernel's `advance`, which halts after each step in `stops`.

    `moments` has a row for each: whether events may fire, and then the arguments of `fire`.
    """
    states = x[: layout[1]]
    begin = saved = stretch = 0
    for stop in range(len(stops)):
        end, moment = stops[stop] + 1, moments[stop]
        while stretch + 1 < len(paces) and paces[stretch + 1, 0] <= first + begin:
            stretch += 1
        _advance(
            update, layout, states, per_path, constants, stages, paces[stretch:], first + begin,
            W[begin:end], H[begin:end], A[begin:end], keep[:0], kept, least, work,
        )  # fmt: skip
        for row in range(len(least)):
            for lane in range(least.shape[1]):
                lowest[row, lane] = (
                    min(lowest[row, lane], least[row, lane]) if stop else least[row, lane]
                )
        if moment[0] and _fire(machine, x, moment[1], moment[2], moment[3:]):
            return True
        if saved < len(keep) and keep[saved] == stops[stop]:
            for row in range(len(x)):
                for lane in range(x.shape[1]):
                    kept[saved, row, lane] = x[row, lane]
            saved += 1
        begin = end
    return False
