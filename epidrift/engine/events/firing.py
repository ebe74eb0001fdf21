"""The compiled loops that fire events at the end of a step.

A path is a column of `x`, laid out as in `rows`. Each random event has a unit Poisson process of
its own, which runs at the event's rate, as in the modified next reaction method (Anderson 2007).
So it fires at the same times whatever the step.

At most steps nothing fires. `fire` finds that out for a whole block of paths at once, and leaves
only the few that are busy to `_fire_on_path`.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from sympy import Expr

from epidrift.engine.compiled.blocks import load_rows, run_lanes, store_rows, stretch_at
from epidrift.engine.compiled.kernel import BoundKernel, advance
from epidrift.engine.events.faults import (
    BAD_RATE,
    BELOW_ZERO,
    ENDLESS_CONDITION,
    ENDLESS_RATE,
    HALF_A_MOVE,
    MOST_FIRINGS,
    NEGATIVE_STATE,
    LoopFault,
)
from epidrift.engine.events.rows import FIRINGS, MEMORY, PATH, ROWS_PER_EVENT, STUCK_EVENT
from epidrift.engine.grid import Paces
from epidrift.engine.jit import inlined, lean
from epidrift.engine.philox import exponential_gap, rounding_uniform
from epidrift.engine.signatures import Flags1D, Floats1D, Floats2D, Floats3D, Ints1D, Record
from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import (
    CROSSES_COMPONENTS,
    JUST_AFTER,
    SAME_TIME,
    STUCK,
    EventRule,
)

RANDOM, TIMED, CONDITIONAL = range(3)
"""The kinds of event."""
NO_EVENT = -1
RATE_TIME, CONDITION_TIME, ROUNDING_VARIATE = range(1, 4)
STAGE_SIZE = 4
"""The entries of `stage` that the events' formulas read. The last is `rules.ROUNDING`.

The first is not used: in the stages of a kernel, it is the time.
"""
_LEAST_HAZARD = 1e-300
"""What is left of a random event's gap never reaches 0, which means that none was drawn yet."""


class EventInfo(Record):
    """An event's kind, and its two channels in the generator."""

    kind: int
    poisson_channel: int
    rounding_channel: int


EventTable = Annotated[Array, EventInfo, 1]


def event_table(equations: Equations) -> EventTable:
    kinds = {"rate": RANDOM, "at": TIMED, "when": CONDITIONAL}
    rules = zip(equations.events, equations.event_channels, strict=True)
    return np.array([(kinds[rule.kind], *channels) for rule, channels in rules], EventInfo.dtype)


def rule_results(rule: EventRule) -> list[tuple[int, Expr]]:
    """An event's results, as (state, formula): its `mistake`, for no state, and its new values."""
    return [(0, rule.mistake), *((state, at_exact_times(new)) for state, new in rule.changes)]


class BoundEvents(NamedTuple):
    """A model's compiled events, with their numbers and room to work.

    The rows of `work` are the states, the per-path parameters, each event's trigger (its rate or
    its condition), and then each event's results (its `mistake`, and then its new values).
    """

    table: EventTable
    seed: np.uint64
    triggers_address: int  # of the code that sets every trigger
    triggers_constants: Floats1D
    results_address: int  # of the code that sets every result
    results_constants: Floats1D
    first_results: Ints1D  # (events + 1,) where each event's results begin
    targets: Ints1D  # (results,) the state that each new value is for
    nonnegative: Flags1D  # (states,)
    per_path: Floats2D  # (parameters, paths)
    work: Floats2D  # (rows, lanes)
    stage: Floats1D
    busy: Flags1D  # (lanes,) whether anything may fire
    fault: LoopFault


class Halt(Record):
    """The end of a step at which an integrator stops, to fire events or to keep the paths."""

    step: int  # counted from the first of its window
    may_fire: bool
    time: float
    dt: float


@inlined
def report(fault: LoopFault, kind: int, time: float, culprit: int, value: float) -> bool:
    """Fills in a fault. It returns True, which is how the loops say that there is one."""
    fault.kind, fault.time, fault.culprit, fault.value = kind, time, culprit, value
    return True


@inlined
def has_fired_at(time: float, firings: float, last_fired: float) -> bool:
    """Whether a timed event has fired for this time already, as in a run that is resumed."""
    return firings > 0 and last_fired >= time - SAME_TIME * abs(time)


@inlined
def clocks_of(x: Array, states: int) -> tuple[Array, Array]:
    """Views of each event's memory and of its number of firings, among one path's rows."""
    return x[states + MEMORY :: ROWS_PER_EVENT], x[states + FIRINGS :: ROWS_PER_EVENT]


@inlined
def remember(x: Array, states: int, is_first: bool) -> None:
    """Keeps one path's states as `Rows.before_last`, and perhaps as `Rows.before_first` too."""
    before_last = len(x) - states
    for state in range(states):
        x[before_last + state] = x[state]
        if is_first:
            x[before_last - states + state] = x[state]


@lean
def fire(events: BoundEvents, x: Floats2D, now: float, dt: float, due: Floats1D) -> bool:
    """Fires, in place, all that happens at the end of a step. It returns whether there is a fault.

    `x` is (rows, paths). `due` has the time of each timed event that is due, and else NaN.
    """
    table, work, stage, busy = events.table, events.work, events.stage, events.busy
    states, paths, block = len(events.nonnegative), x.shape[1], work.shape[1]
    triggers = work[states + len(events.per_path) :]
    any_due = False
    for event in range(len(table)):
        any_due |= not math.isnan(due[event])
    # Rates are read in the middle of the step, and conditions just after its end.
    stage[RATE_TIME] = now - dt / 2
    stage[CONDITION_TIME] = now + JUST_AFTER * max(abs(now), dt)

    for first_path in range(0, paths, block):
        lanes = min(block, paths - first_path)
        load_rows(work, 0, states, x, first_path, lanes)
        load_rows(work, states, len(events.per_path), events.per_path, first_path, lanes)
        run_lanes(events.triggers_address, work, events.triggers_constants, stage, now, lanes)

        for lane in range(lanes):
            busy[lane] = any_due
        for event in range(len(table)):
            trigger = triggers[event]
            memory = x[states + MEMORY + ROWS_PER_EVENT * event, first_path:]
            if table[event].kind == RANDOM:
                for lane in range(lanes):  # A rate that is negative or NaN makes it busy too.
                    busy[lane] |= (trigger[lane] < 0) | (not trigger[lane] * dt < memory[lane])
            elif table[event].kind == CONDITIONAL:
                for lane in range(lanes):
                    busy[lane] |= trigger[lane] != memory[lane]
        # On the other paths, the random events only come one step nearer.
        for event in range(len(table)):
            if table[event].kind == RANDOM:
                hazard_left = x[states + MEMORY + ROWS_PER_EVENT * event, first_path:]
                for lane in range(lanes):
                    hazard_left[lane] -= 0.0 if busy[lane] else triggers[event, lane] * dt
        for lane in range(lanes):
            if busy[lane] and _fire_on_path(
                events, x[:, first_path + lane], work[:, lane], now, dt, due
            ):
                return True
    return False


@lean
def _fire_on_path(
    events: BoundEvents, x: Array, work: Array, now: float, dt: float, due: Floats1D
) -> bool:
    """Fires one path's events, one at a time. `x` and `work` are that path's columns.

    First come the random events of the step, in the order of their times. Then come the timed ones
    that are due, and then the conditions, until none turns true any more. Every trigger is read
    again after each firing. It returns whether there is a fault.
    """
    table, seed, stage, fault = events.table, events.seed, events.stage, events.fault
    states, count = len(events.nonnegative), len(table)
    triggers = work[states + len(events.per_path) :]
    results = triggers[count:]
    memory, firings = clocks_of(x, states)
    path = x[states + PATH]
    time_left = dt
    next_timed = untimed_firings = 0
    is_first = True

    while _all_finite(x, states):
        chosen, time = NO_EVENT, now

        # The random event that would fire first, if that is within what is left of the step.
        wait = time_left
        for event in range(count):
            if table[event].kind == RANDOM:
                rate = triggers[event]
                if memory[event] == 0 and firings[event] == 0:
                    memory[event] = exponential_gap(seed, path, 0.0, table[event].poisson_channel)
                if time_left and not 0 <= rate < math.inf:
                    return report(fault, BAD_RATE, now, event, rate)
                if time_left and rate * wait > memory[event]:
                    chosen, wait = event, memory[event] / rate
        for event in range(count):
            if table[event].kind == RANDOM and time_left:
                memory[event] = max(memory[event] - triggers[event] * wait, _LEAST_HAZARD)
        time_left -= wait
        if chosen != NO_EVENT:
            channel = table[chosen].poisson_channel
            memory[chosen] = exponential_gap(seed, path, firings[chosen] + 1, channel)

        # Or else the next timed event that is due.
        while chosen == NO_EVENT and next_timed < count:
            at = due[next_timed]
            if not (math.isnan(at) or has_fired_at(at, firings[next_timed], memory[next_timed])):
                chosen = next_timed
                time = memory[chosen] = at
            next_timed += 1

        # Or else the first condition that has turned true. Any that is false may fire again.
        if chosen == NO_EVENT:
            for event in range(count):
                if table[event].kind == CONDITIONAL:
                    if not triggers[event]:
                        memory[event] = False
                    elif not memory[event] and chosen == NO_EVENT:
                        chosen, memory[event] = event, True
        if chosen == NO_EVENT:
            break

        kind, rounding_channel = table[chosen].kind, table[chosen].rounding_channel
        firings[chosen] += 1
        untimed_firings += kind != TIMED
        if untimed_firings > MOST_FIRINGS + count:
            endless = ENDLESS_RATE if kind == RANDOM else ENDLESS_CONDITION
            return report(fault, endless, now, chosen, triggers[chosen])

        # Its effect.
        remember(x, states, is_first)
        is_first = False
        stage[ROUNDING_VARIATE] = rounding_uniform(seed, path, firings[chosen], rounding_channel)
        run_lanes(events.results_address, work, events.results_constants, stage, time, 1)
        first = events.first_results[chosen]
        if results[first] == CROSSES_COMPONENTS:  # An event's first result is its `mistake`.
            return report(fault, HALF_A_MOVE, now, chosen, 0.0)
        if results[first] == STUCK:
            x[states + STUCK_EVENT] = chosen + 1
        for result in range(first + 1, events.first_results[chosen + 1]):
            state, value = events.targets[result], results[result]
            if events.nonnegative[state] and value < 0:
                if value < -BELOW_ZERO * abs(x[state]):
                    fault.state = state
                    return report(fault, NEGATIVE_STATE, now, chosen, value)
                value = 0.0
            x[state] = work[state] = value
        run_lanes(events.triggers_address, work, events.triggers_constants, stage, now, 1)
    return False


@lean
def _all_finite(x: Array, states: int) -> bool:
    finite = True
    for state in range(states):
        finite &= math.isfinite(x[state])
    return finite


@lean
def advance_and_fire(
    kernel: BoundKernel,
    events: BoundEvents,
    x: Floats2D,
    paces: Paces,
    first: int,
    W: Floats3D,
    H: Floats3D,
    A: Floats3D,
    halts: Annotated[Array, Halt, 1],
    due: Floats2D,
    keep: Ints1D,
    kept: Floats3D,
    lowest: Floats2D,
    latest_lowest: Floats2D,
) -> bool:
    """A kernel's `advance` from halt to halt, with `fire` at each. It returns whether it faulted.

    `due` is (halts, events). Each step in `keep` must be a halt, and `kept` receives all the rows.
    `latest_lowest` is room for the least values since the last halt.
    """
    begin = saved = stretch = 0
    for number, halt in enumerate(halts):
        end = halt.step + 1
        stretch = stretch_at(paces, stretch, first + begin)
        advance(
            kernel, x, paces[stretch:], first + begin, W[begin:end], H[begin:end], A[begin:end],
            keep[:0], kept, latest_lowest,
        )  # fmt: skip
        for state in range(len(lowest)):
            for path in range(x.shape[1]):
                latest = latest_lowest[state, path]
                lowest[state, path] = min(lowest[state, path], latest) if begin else latest
        if halt.may_fire and fire(events, x, halt.time, halt.dt, due[number]):
            return True
        if saved < len(keep) and keep[saved] == halt.step:
            store_rows(x, 0, len(x), kept[saved], 0, x.shape[1])
            saved += 1
        begin = end
    return False
