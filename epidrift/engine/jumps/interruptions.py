"""Events among exact jumps, each at its own time. A `scene` holds what they read and change."""

from typing import Any

import numpy as np

from epidrift.engine.events.faults import BELOW_ZERO, HALF_A_MOVE, NEGATIVE_STATE
from epidrift.engine.events.firing import ROUNDING, WHEN
from epidrift.engine.events.rows import FIRINGS, MEMORY, PATH, STUCK
from epidrift.engine.jit import lean
from epidrift.engine.jumps.boxes import (
    FLOOR,
    WIDTH,
    load,
    move,
)
from epidrift.engine.jumps.intervals import evaluator
from epidrift.engine.jumps.tape import CHANGES, NODES
from epidrift.engine.philox import rounding
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME, SPILLS, STICKS

_I: Any = np.int64
_evaluate = evaluator(False)


@lean
def pulse(scene: Any, until: float, timetable: Array, due: int) -> int:
    """Fires the timed events that are due. It returns the next one's row, or minus a fault."""
    x, clock = scene[1], len(scene[3]) - 2
    for row in range(clock):
        x[len(x) - clock + row] = x[row]
    while timetable[due, 0] <= until:
        t, event, due = timetable[due, 0], _I(timetable[due, 1]), due + 1
        last = clock + MEMORY + 2 * event
        if not (x[last + 1] and x[last] >= t - SAME_TIME * abs(t)):
            x[last] = t
            fault = fired(scene, t, event)
            if fault:
                return -fault
    return due


@lean
def turned_true(x: Array, clock: int, kinds: Array, bounds: Array, roots: Array) -> int:
    """The first event whose condition has, or −1."""
    found = -1
    for event in range(len(kinds)):
        held = clock + MEMORY + 2 * event
        holds = bounds[roots[len(roots) - len(kinds) + event], 0] != 0
        if kinds[event] == WHEN and not holds:
            x[held] = 0
        elif kinds[event] == WHEN and not x[held] and found < 0:
            found, x[held] = event, 1
    return found


@lean
def fired(scene: Any, t: float, event: int) -> int:
    """Fires one event. It returns a fault, or else 0."""
    tape, x, boxes, inputs, queue, point, place, seed, table = scene
    (_, starts, members, amounts, _, roots), clock = tape, len(inputs) - 2
    channel, count = len(roots) - table.shape[1] + event, clock + FIRINGS + 2 * event
    x[count] += 1
    point[clock + 1, 0] = point[clock + 1, 1] = rounding(
        seed, x[clock + PATH], x[count], table[ROUNDING, event]
    )
    load(tape, x, t, point, clock, len(roots) + event)
    _evaluate(tape, point, NODES, len(roots) + event)
    place[2], place[3], first = t, channel, _I(starts[CHANGES, channel])
    if point[_I(amounts[first]), 0] == SPILLS:
        return HALF_A_MOVE
    if point[_I(amounts[first]), 0] == STICKS:
        x[clock + STUCK] = event + 1
    for j in range(first + 1, _I(starts[CHANGES, channel + 1])):
        row, value = _I(members[j]), point[_I(amounts[j]), 0]
        if value < inputs[row, FLOOR] - BELOW_ZERO * abs(x[row]):
            place[4], place[5] = value, row
            return NEGATIVE_STATE
        x[row] = inputs[row, FLOOR] if value < inputs[row, FLOOR] else value
        move(boxes, inputs, queue, row, x[row], boxes[row, WIDTH])
    return 0
