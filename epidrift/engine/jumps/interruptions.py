"""Events among exact jumps, each at its own time.

A random event is a channel like any transition. A timed one ends the time's box. A condition is
decided on the boxes, which are narrowed until it is, so it fires at the very jump that meets it.
"""

from typing import Annotated

import numpy as np

from epidrift.engine.events.faults import BELOW_ZERO, HALF_A_MOVE, NEGATIVE_STATE, LoopFault
from epidrift.engine.events.firing import (
    CONDITIONAL,
    NO_EVENT,
    EventTable,
    clocks_of,
    has_fired_at,
    remember,
    report,
)
from epidrift.engine.events.rows import PATH, STUCK_EVENT
from epidrift.engine.intrinsics import to_int
from epidrift.engine.jit import lean
from epidrift.engine.jumps.boxes import EXTRA_INPUTS, JumpPath, load_point, move
from epidrift.engine.jumps.intervals import HIGH, LOW, evaluator
from epidrift.engine.jumps.tape import CHANGES, NODES, TapeArrays
from epidrift.engine.philox import rounding_uniform
from epidrift.engine.signatures import Floats1D, Floats2D, Record, Unsigned1D
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import CROSSES_COMPONENTS, STUCK

_evaluate = evaluator(False)


class TimedFiring(Record):
    """A time at which an event is due."""

    time: float
    event: int


Timetable = Annotated[Array, TimedFiring, 1]
"""All the timed firings of a run, in order, and then one at an infinite time."""


@lean
def turned_true(
    x: Floats1D, states: int, events: EventTable, bounds: Floats2D, roots: Unsigned1D
) -> int:
    """The first event whose condition has turned true, or `NO_EVENT`. It updates their memories."""
    found, transitions = NO_EVENT, len(roots) - len(events)
    held, _ = clocks_of(x, states)
    for event in range(len(events)):
        if events[event].kind == CONDITIONAL:
            if bounds[roots[transitions + event], LOW] == 0:
                held[event] = False
            elif not held[event] and found == NO_EVENT:
                found, held[event] = event, True
    return found


@lean
def fire_due(
    tape: TapeArrays,
    events: EventTable,
    path: JumpPath,
    point: Floats2D,
    seed: np.uint64,
    due: TimedFiring,
    fault: LoopFault,
) -> bool:
    """Fires a timed event, unless it has fired for that time. It returns whether it faulted."""
    last_fired, firings = clocks_of(path.x, len(path.boxes) - EXTRA_INPUTS)
    if has_fired_at(due.time, firings[due.event], last_fired[due.event]):
        return False
    last_fired[due.event] = due.time
    return fire_event(tape, events, path, point, seed, due.event, due.time, fault)


@lean
def fire_event(
    tape: TapeArrays,
    events: EventTable,
    path: JumpPath,
    point: Floats2D,
    seed: np.uint64,
    event: int,
    time: float,
    fault: LoopFault,
) -> bool:
    """Applies an event's effect, and moves its states' boxes. It returns whether it faulted."""
    x, boxes = path.x, path.boxes
    states, rounding_input = len(boxes) - EXTRA_INPUTS, len(boxes) - 1
    channel, effect = len(tape.roots) - len(events) + event, len(tape.roots) + event
    _, firings = clocks_of(x, states)
    firings[event] += 1
    remember(x, states, True)
    variate = rounding_uniform(
        seed, x[states + PATH], firings[event], events[event].rounding_channel
    )
    point[rounding_input, LOW] = point[rounding_input, HIGH] = variate
    load_point(tape, path, time, point, effect)
    _evaluate(tape, point, NODES, effect)

    first = to_int(tape.starts[CHANGES, channel])
    mistake = point[to_int(tape.amounts[first]), LOW]
    if mistake == CROSSES_COMPONENTS:
        return report(fault, HALF_A_MOVE, time, channel, 0.0)
    if mistake == STUCK:
        x[states + STUCK_EVENT] = event + 1
    for j in range(first + 1, to_int(tape.starts[CHANGES, channel + 1])):
        state = to_int(tape.members[j])
        value, floor = point[to_int(tape.amounts[j]), LOW], boxes[state].floor
        if value < floor - BELOW_ZERO * abs(x[state]):
            fault.state = state
            return report(fault, NEGATIVE_STATE, time, channel, value)
        x[state] = floor if value < floor else value
        move(path, state, x[state], boxes[state].width)
    return False
