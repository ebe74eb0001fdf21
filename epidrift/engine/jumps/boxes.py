"""The boxes in which exact jumps keep a tape's inputs, and the bounds on rates that follow.

A box is the interval within which an input may move before the rates that read it are bounded
again: the "fluctuation interval" of the rejection-based SSA. A box that has to change is `move`d,
which puts it in a queue. `enclose` then gives the queued inputs their bounds, the tape carries
those through to the rates, and `enter_bounds` enters them where candidates are drawn.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy import uint64

from epidrift.engine.events.faults import BAD_RATE, LoopFault
from epidrift.engine.events.firing import CONDITIONAL, EventTable, report
from epidrift.engine.intrinsics import greater, lesser, to_int
from epidrift.engine.jit import inlined, lean
from epidrift.engine.jumps.intervals import HIGH, LOW
from epidrift.engine.jumps.tape import CHANGES, CHANNELS, INPUTS, READERS, TapeArrays
from epidrift.engine.problem import BLOCKED
from epidrift.engine.signatures import Floats1D, Floats2D, Ints1D, Record, Unsigned2D
from epidrift.models.expressions.layout import Array

EXTRA_INPUTS = 2
"""The inputs after the states: the time, and the variate that rounds an event."""
LENGTH = 0
"""The entry of a queue that says how many inputs follow it."""
ROOT = 1
"""The root of a sum tree. Node n has the children 2n and 2n + 1."""
_NO_STATE = -1
_NEGLIGIBLE_COUNT = 1e-9
"""A negative rate that comes to fewer jumps than this in the whole run is a rounded zero."""


class Box(Record):
    """The interval of one input on one path.

    A state's box reaches `width` to either side of its centre. The time's begins at its centre.
    """

    centre: float
    width: float
    low: float  # the ends of a state's box, as `enclose` last set them
    high: float
    floor: float  # the least value that the state may have
    widest: float  # as a share of the centre: 0 keeps a state to a point, and ∞ sets no limit
    lowest: float  # BLOCKED once a jump was left out for want of this state, and else 0
    queued: bool


class JumpPath(NamedTuple):
    """The path that is being followed."""

    x: Floats1D  # its rows, as in `events.rows`
    boxes: Annotated[Array, Box, 1]  # (inputs,)
    queue: Ints1D  # its LENGTH, and then the inputs whose boxes have moved


class RunSpan(NamedTuple):
    """The times of a run. The loop counts time from the origin, and only formulas see the sum."""

    origin: float
    length: float
    instant: float  # Times that differ by less are the same.


class RateBounds(NamedTuple):
    """The bounds on every channel's rate.

    `tree` is a binary tree of partial sums, whose leaves, in its second half, are the upper bounds.
    So changing one bound, or choosing a channel, takes time in the logarithm of their number.
    """

    tree: Floats1D  # (2 leaves,)
    lower: Floats1D  # (leaves,)


@inlined
def list_length(starts: Unsigned2D, kind: int, index: int) -> int:
    return to_int(starts[kind, index + 1]) - to_int(starts[kind, index])


@inlined
def move(path: JumpPath, number: int, centre: float, width: float) -> None:
    """Gives an input a new box, and queues it."""
    box, queue = path.boxes[number], path.queue
    box.centre, box.width = centre, width
    if not box.queued:
        box.queued = True
        queue[LENGTH] += 1
        queue[queue[LENGTH]] = number


@inlined
def jump(tape: TapeArrays, path: JumpPath, channel: int) -> bool:
    """Makes a transition's changes. It returns whether a state has left its box."""
    x, boxes, _ = path
    outside = False
    for j in range(tape.starts[CHANGES, channel], tape.starts[CHANGES, channel + 1]):
        state = tape.members[j]
        x[state] += tape.amounts[j]
        outside |= (x[state] < boxes[state].low) | (x[state] > boxes[state].high)
    return outside


@lean
def catch_up(tape: TapeArrays, path: JumpPath, channel: int) -> bool:
    """Moves and widens the boxes that a jump has left. It returns whether the jump stands.

    One that overdrew a state is undone.
    """
    x, boxes, _ = path
    short = _state_below_floor(tape, path, channel, 0.0)
    for j in range(tape.starts[CHANGES, channel], tape.starts[CHANGES, channel + 1]):
        state = to_int(tape.members[j])
        if short != _NO_STATE:
            x[state] -= tape.amounts[j]
            boxes[short].lowest = BLOCKED
        elif (x[state] < boxes[state].low) | (x[state] > boxes[state].high):
            move(path, state, x[state], 2 * boxes[state].width + 1)
    return short == _NO_STATE


@lean
def _state_below_floor(tape: TapeArrays, path: JumpPath, channel: int, jumps: float) -> int:
    """A state that a transition changes, and that is below its floor after so many more jumps."""
    for j in range(tape.starts[CHANGES, channel], tape.starts[CHANGES, channel + 1]):
        state = to_int(tape.members[j])
        if path.x[state] + jumps * tape.amounts[j] < path.boxes[state].floor:
            return state
    return _NO_STATE


@lean
def narrow(tape: TapeArrays, path: JumpPath, channel: int, t: float, instant: float) -> bool:
    """Halves the boxes that a channel reads. It returns False if they are all points already."""
    time_input = len(path.boxes) - EXTRA_INPUTS
    narrowed = False
    for j in range(tape.starts[INPUTS, channel], tape.starts[INPUTS, channel + 1]):
        number = to_int(tape.members[j])
        box = path.boxes[number]
        half = box.width / 2
        if half > 0 and not box.queued:
            centre, least = (t, instant) if number == time_input else (path.x[number], 1.0)
            move(path, number, centre, half if half >= least else 0.0)
        narrowed |= box.queued
    return narrowed


@lean
def enclose(
    starts: Unsigned2D, path: JumpPath, bounds: Floats2D, moved: Ints1D, origin: float, until: float
) -> tuple[int, int]:
    """Sets the bounds of the queued inputs, and empties the queue into `moved`.

    The time's box ends by `until`. It returns how many inputs are in `moved`, and how many nodes
    read them. If bounding all nodes is less work, `moved` has just the input that stands for all.
    """
    time_input, all_inputs = len(path.boxes) - EXTRA_INPUTS, len(path.boxes) - 1
    count, readers = path.queue[LENGTH], 0
    for k in range(count):
        number = moved[k] = path.queue[LENGTH + 1 + k]
        box = path.boxes[number]
        if number < time_input:
            if box.widest < math.inf:
                # A count fluctuates by about its square root, so a wider box would only be loose.
                size = abs(box.centre)
                box.width = np.floor(lesser(box.width, lesser(box.widest * size, math.sqrt(size))))
            low = box.low = greater(box.centre - box.width, box.floor)
            high = box.high = box.centre + box.width
        elif number == time_input:
            low = origin + box.centre
            high = origin + greater(box.centre, lesser(box.centre + box.width, until))
        else:
            low = high = 0.0
        bounds[number, LOW], bounds[number, HIGH] = low, high
        box.queued = False
        readers += list_length(starts, READERS, number)
    path.queue[LENGTH] = 0

    all_readers = list_length(starts, READERS, all_inputs)
    if count > 1 and readers >= all_readers:
        moved[0] = all_inputs
        return 1, all_readers
    return count, readers


@lean
def enter_bounds(
    tape: TapeArrays,
    events: EventTable,
    path: JumpPath,
    bounds: Floats2D,
    rates: RateBounds,
    number: int,
    t: float,
    span: RunSpan,
    fault: LoopFault,
) -> bool:
    """Enters the new bounds of the channels that read one input. It returns whether it faulted.

    Bounds are of no use if they are infinite, or leave open whether a rate is negative or whether a
    condition holds. Their boxes are then narrowed. If those are points already, the rate is bad.
    """
    tree, lower = rates
    transitions = len(tape.roots) - len(events)
    for j in range(tape.starts[CHANNELS, number], tape.starts[CHANNELS, number + 1]):
        channel = to_int(tape.members[j])
        low, high = bounds[tape.roots[channel], LOW], bounds[tape.roots[channel], HIGH]
        useful = (high < math.inf) & ((high > 0) | (low * span.length > -_NEGLIGIBLE_COUNT))
        if channel >= transitions and events[channel - transitions].kind == CONDITIONAL:
            useful = low == high
            low = high = 0.0  # A condition draws no candidates.
        if not useful:
            if not (
                narrow(tape, path, channel, t, span.instant)
                # A rate may be undefined while there is no one to take.
                or (
                    channel < transitions
                    and _state_below_floor(tape, path, channel, 1.0) != _NO_STATE
                )
                or t > span.length - 2 * span.instant  # A table may end with the run.
            ):
                return report(fault, BAD_RATE, span.origin + t, channel, high)
            low = high = 0.0

        lower[uint64(channel)] = low
        node = uint64(len(lower) + channel)
        total = tree[node] = greater(high, 0.0)
        while node > uint64(ROOT):
            total += tree[node ^ uint64(1)]  # its sibling
            node >>= uint64(1)
            tree[node] = total
    return False


@lean
def load_point(tape: TapeArrays, path: JumpPath, time: float, point: Floats2D, output: int) -> None:
    """Sets the inputs that an output reads to their true values, as intervals of no width."""
    time_input = len(path.boxes) - EXTRA_INPUTS
    for j in range(tape.starts[INPUTS, output], tape.starts[INPUTS, output + 1]):
        number = tape.members[j]
        if number <= time_input:
            value = path.x[number] if number < time_input else time
            point[number, LOW] = point[number, HIGH] = value
