"""The boxes in which exact jumps keep their inputs, and the bounds on rates that follow."""

import math
from typing import Any

import numpy as np

from epidrift.engine.events.firing import WHEN
from epidrift.engine.jit import lean
from epidrift.engine.jumps.intervals import greater, lesser
from epidrift.engine.jumps.tape import CHANGES, CHANNELS, INPUTS, READERS
from epidrift.engine.problem import BLOCKED
from epidrift.models.expressions.layout import Array

CENTRE, WIDTH, LOW, HIGH, LEAST = range(5)
"""A path's box for each state, and for the time. A last row has where the path has got to."""
FLOOR, SHARE, _QUEUED = range(3)
"""For each input: its least value, its widest box as a share of it, and whether that has moved."""
_I: Any = np.int64  # Numba's int() leaves a small unsigned type as it is.
_U = np.uint64


@lean
def begin(bounds: Array, point: Array, queue: Array, inputs: int) -> None:
    for node in range(len(point)):
        point[node, 0] = point[node, 1] = bounds[node, 0]
    for row in range(inputs):
        queue[row + 1] = row
    queue[0] = inputs


@lean
def settle(tape: Any, x: Array, boxes: Array, inputs: Array, queue: Array, channel: int) -> None:
    """After a jump: take it back if a state had too few, or else move the boxes that it left."""
    empty = _lacking(tape, x, inputs, channel, 0.0)
    for j in range(tape[1][CHANGES, channel], tape[1][CHANGES, channel + 1]):
        row = _I(tape[2][j])
        if empty >= 0:
            x[row], boxes[empty, LEAST] = x[row] - tape[3][j], BLOCKED
        elif (x[row] < boxes[row, LOW]) | (x[row] > boxes[row, HIGH]):
            move(boxes, inputs, queue, row, x[row], 2 * boxes[row, WIDTH] + 1)


@lean
def enclose(
    starts: Array,
    inputs: Array,
    boxes: Array,
    bounds: Array,
    queue: Array,
    origin: float,
    until: float,
) -> tuple[int, int]:
    """Gives the moved inputs their bounds, and lists them in the queue's second half.

    It returns how many it listed, and the cost of the nodes that follow them.
    """
    clock, every, moved, cost = len(inputs) - 2, len(inputs) - 1, _I(queue[0]), 0
    for k in range(1, moved + 1):
        row = _I(queue[k])
        centre, width, share = boxes[row, CENTRE], boxes[row, WIDTH], inputs[row, SHARE]
        if row == clock:
            low, high = origin + centre, origin + greater(centre, lesser(centre + width, until))
        elif row < clock:
            if share < math.inf:
                widest = lesser(share * abs(centre), math.sqrt(abs(centre)))
                width = boxes[row, WIDTH] = np.floor(lesser(width, widest))
            low, high = greater(centre - width, inputs[row, FLOOR]), centre + width
            boxes[row, LOW], boxes[row, HIGH] = low, high
        else:
            low = high = 0.0
        bounds[row, 0], bounds[row, 1], inputs[row, _QUEUED], queue[every + 1 + k] = (
            low,
            high,
            0,
            row,
        )
        cost += list_length(starts, READERS, row)
    queue[0] = 0
    if moved > 1 and cost >= list_length(starts, READERS, every):
        moved, cost, queue[every + 2] = 1, list_length(starts, READERS, every), every
    return moved, cost


@lean
def tally(
    tape: Any,
    kinds: Array,
    inputs: Array,
    x: Array,
    boxes: Array,
    bounds: Array,
    tree: Array,
    queue: Array,
    moved: int,
    t: float,
    span: tuple[float, float, float],
    place: Array,
) -> bool:
    """Enters the new bounds in the tree. Useless ones narrow their boxes, or else are a fault."""
    (_, starts, members, _, _, roots), (origin, length, instant) = tape, span
    jumps, leaves = len(roots) - len(kinds), len(tree) // 3
    for k in range(len(inputs) + 1, len(inputs) + 1 + moved):
        for j in range(starts[CHANNELS, queue[k]], starts[CHANNELS, queue[k] + 1]):
            channel = _I(members[j])
            low, high = bounds[roots[channel], 0], bounds[roots[channel], 1]
            useful = (high < math.inf) & ((high > 0) | (low * length > -1e-9))
            if channel >= jumps and kinds[channel - jumps] == WHEN:
                useful, low, high = low == high, 0.0, 0.0
            if not useful:
                if not (
                    narrowed(tape, x, t, instant, boxes, inputs, queue, channel)
                    or (channel < jumps and _lacking(tape, x, inputs, channel, 1.0) >= 0)
                    or t > length - 2 * instant  # A table may end with the run.
                ):
                    place[2], place[3], place[4] = origin + t, channel, high
                    return True
                low = high = 0.0
            node, high = _U(leaves + channel), greater(high, 0.0)
            tree[node + _U(leaves)], tree[node] = low, high
            while node > _U(1):
                high += tree[node ^ _U(1)]
                node >>= _U(1)
                tree[node] = high
    return False


@lean
def list_length(starts: Array, kind: int, index: int) -> int:
    return _I(starts[kind, index + 1]) - _I(starts[kind, index])


@lean
def move(boxes: Array, inputs: Array, queue: Array, row: int, centre: float, width: float) -> None:
    boxes[row, CENTRE], boxes[row, WIDTH] = centre, width
    if not inputs[row, _QUEUED]:
        inputs[row, _QUEUED] = 1
        queue[0] += 1
        queue[queue[0]] = row


@lean
def narrowed(
    tape: Any,
    x: Array,
    t: float,
    instant: float,
    boxes: Array,
    inputs: Array,
    queue: Array,
    channel: int,
) -> bool:
    """Halves the boxes that a channel reads. False if they are all points already."""
    starts, members, clock, some = tape[1], tape[2], len(inputs) - 2, False
    for j in range(starts[INPUTS, channel], starts[INPUTS, channel + 1]):
        row = _I(members[j])
        half = boxes[row, WIDTH] / 2
        if half > 0 and not inputs[row, _QUEUED]:
            centre, least = (t, instant) if row == clock else (x[row], 1.0)
            move(boxes, inputs, queue, row, centre, half * (half >= least))
        some |= inputs[row, _QUEUED] > 0
    return some


@lean
def _lacking(tape: Any, x: Array, inputs: Array, channel: int, ahead: float) -> int:
    """A state that is below its floor, now or one jump `ahead`. Or else −1."""
    for j in range(tape[1][CHANGES, channel], tape[1][CHANGES, channel + 1]):
        row = _I(tape[2][j])
        if x[row] + ahead * tape[3][j] < inputs[row, FLOOR]:
            return row
    return -1


@lean
def load(tape: Any, x: Array, t: float, point: Array, clock: int, output: int) -> None:
    """Gives an output's inputs their own values."""
    for j in range(tape[1][INPUTS, output], tape[1][INPUTS, output + 1]):
        row = tape[2][j]
        if row <= clock:
            point[row, 0] = point[row, 1] = x[row] if row < clock else t
