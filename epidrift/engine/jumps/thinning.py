"""The compiled loop of exact jumps, by rejection (Thanh, Priami and Zunino 2014).

Each state lies in a box, and so does the time. While all stay in theirs, every rate has known
bounds. Candidates come at the upper bounds, and one is taken with the chance of the true rate over
its bound. That is exact whatever the boxes, which only decide the cost: a box grows when its state
leaves it, and shrinks when its bounds prove loose. Only the rates that read it are bounded again.

A path is a row, laid out as `firing` describes. Its time is counted from the start of the run.
"""

import functools
import math
from typing import Any

import numpy as np

from epidrift.engine.firing import BAD_RATE, ENDLESS_CONDITION, MOST_FIRINGS, NEGATIVE_STATE, WHEN
from epidrift.engine.jit import lean
from epidrift.engine.jumps.intervals import evaluator, greater, lesser
from epidrift.engine.jumps.tape import CHANGES, CHANNELS, FIXED, INPUTS, NODES, READERS, TAPE
from epidrift.engine.philox import CANDIDATE, log, philox, rounding, uniform
from epidrift.engine.problem import BLOCKED
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.rules import SAME_TIME

CENTRE, WIDTH, LOW, HIGH, LEAST = range(5)
"""A path's box for each state, and for the time. A last row has where the path has got to."""
FLOOR, SHARE, _QUEUED = range(3)
"""For each input: its least value, its widest box as a share of it, and whether that has moved."""
DONE, PAUSED, STALLED, TOO_MANY = 0, -1, -2, -3
MOST_CANDIDATES = 4 * 10**9
DRAWN = 32
"""Candidates whose variates are made together."""
SIGNATURE = (
    f"i8({TAPE}, i8[::1], f8[:, ::1], f8[:, ::1], UniTuple(f8, 3), UniTuple(u8, 3), f8[:, ::1], "
    "f8[:, ::1], f8[:, :, ::1], f8[::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[::1], "
    "u4[::1], f8[::1])"
)
_BEYOND, _SPENT, _DOUBTED, _TAKEN = range(4)
_WORK_IN_A_CALL, _MOST_INSTANTS = 2**22, 10**5
_U, _evaluate = np.uint64, evaluator(False)
_I: Any = np.int64  # Numba's int() leaves a small unsigned type as it is.


@functools.cache
def loop(eventful: bool, plain: bool) -> Any:
    """A model need not wait for code to compile that it has no use for. See `evaluator`."""
    evaluate = evaluator(plain)

    def follow(
        tape: Any,
        kinds: Array,
        inputs: Array,
        timetable: Array,
        span: tuple[float, float, float],
        stream: Any,
        own: Array,
        paths: Array,
        all_boxes: Array,
        times: Array,
        kept: Array,
        bounds: Array,
        point: Array,
        tree: Array,
        draws: Array,
        queue: Array,
        place: Array,
    ) -> int:
        """Keeps the paths at some `times`, and carries on from the path and time in `place`.

        `span` is the start, the length of the run, and an instant. `own` has each path's values
        of the first nodes after the inputs. `tree` has the partial sums of the channels' upper
        bounds, then those bounds, and then the lower ones. `queue[0]` counts the moved boxes that
        follow it. A fault is returned, with its time, channel, value and state in `place`.
        """
        (_, starts, members, amounts, _, roots), (origin, length, instant) = tape, span
        clock, jumps, work = len(inputs) - 2, len(roots) - len(kinds), 0
        for lane in range(_I(place[0]), len(paths)):
            x, boxes, saved = paths[lane], all_boxes[lane], _I(place[1])
            t, count, due, slack = boxes[-1, 0], _I(boxes[-1, 1]), _I(boxes[-1, 2]), boxes[-1, 3]
            for k in range(own.shape[1]):
                bounds[clock + 2 + k, 0] = bounds[clock + 2 + k, 1] = own[lane, k]
            evaluate(tape, bounds, FIXED, 0)
            _begin(bounds, point, queue, len(inputs))
            drawn, instants, firings, watching = -1, 0, 0, False

            while saved < len(times):
                until = timetable[due, 0] - origin
                while queue[0]:
                    moved, cost = _enclose(starts, inputs, boxes, bounds, queue, origin, until)
                    work += cost
                    for k in range(clock + 3, clock + 3 + moved):
                        evaluate(tape, bounds, READERS, _I(queue[k]))
                    watching = True
                    if _tally(
                        tape, kinds, inputs, x, boxes, bounds, tree, queue, moved, t, span, place
                    ):
                        return BAD_RATE
                if eventful and watching:
                    event = _turned_true(x, clock, kinds, bounds, roots)
                    watching, firings = event >= 0, (firings + 1) * (event >= 0)
                    if firings > MOST_FIRINGS + len(kinds):
                        place[2], place[3] = origin + t, jumps + event
                        return ENDLESS_CONDITION
                    if event >= 0:
                        if _fired(
                            tape,
                            x,
                            origin + t,
                            stream[0],
                            boxes,
                            inputs,
                            queue,
                            point,
                            jumps,
                            event,
                            place,
                        ):
                            return NEGATIVE_STATE
                        continue

                if count // DRAWN != drawn:
                    drawn, work = count // DRAWN, work + DRAWN
                    if work > _WORK_IN_A_CALL or count > MOST_CANDIDATES:
                        place[2] = origin + t
                        break
                    _draw(draws, stream, lane, drawn * DRAWN)
                width = boxes[clock, WIDTH]
                expiry = lesser(boxes[clock, CENTRE] + greater(width, instant), until)
                outcome, t, count, channel, mark = _sure_jumps(
                    tape, x, boxes, tree, draws, jumps, t, lesser(times[saved], expiry), count
                )

                if outcome == _BEYOND and times[saved] < expiry:
                    for row in range(len(x)):
                        kept[saved, row, lane] = x[row]
                    saved += 1
                elif outcome == _BEYOND:
                    t, count = greater(t, expiry), count + 1
                    instants = (instants + 1) * (width < 1000 * instant)
                    if instants > _MOST_INSTANTS:
                        place[2] = origin + t
                        return STALLED
                    _move(boxes, inputs, queue, clock, t, greater(2 * width, instant))
                    if eventful and until <= t + instant:
                        due = _pulse(
                            tape,
                            x,
                            origin + t + instant,
                            stream[0],
                            boxes,
                            inputs,
                            queue,
                            point,
                            jumps,
                            timetable,
                            due,
                            place,
                        )
                        if due < 0:
                            return NEGATIVE_STATE
                elif outcome == _DOUBTED and channel < len(roots):
                    _load(tape, x, origin + t, point, clock, channel)
                    evaluate(tape, point, NODES, channel)
                    rate, upper = point[roots[channel], 0], tree[len(tree) // 3 + channel]
                    if rate < -1e-9 * upper and t < length:
                        place[2], place[3], place[4] = origin + t, channel, rate
                        return BAD_RATE
                    if mark < rate and channel < jumps:
                        for j in range(starts[CHANGES, channel], starts[CHANGES, channel + 1]):
                            x[members[j]] += amounts[j]
                        _settle(tape, x, boxes, inputs, queue, channel)
                    elif (
                        eventful
                        and mark < rate
                        and _fired(
                            tape,
                            x,
                            origin + t,
                            stream[0],
                            boxes,
                            inputs,
                            queue,
                            point,
                            jumps,
                            channel - jumps,
                            place,
                        )
                    ):
                        return NEGATIVE_STATE
                    # Boxes also shrink once their slack has cost several times what new bounds do.
                    slack += (channel < jumps) * (1 + _length(starts, NODES, channel))
                    if not 2 * rate >= upper or slack > 32 + 8 * _length(
                        starts, READERS, clock + 1
                    ):
                        _narrowed(tape, x, t, instant, boxes, inputs, queue, channel)
                        slack = 0.0
                elif outcome == _TAKEN:
                    _settle(tape, x, boxes, inputs, queue, channel)

            boxes[-1, 0], boxes[-1, 1], boxes[-1, 2], boxes[-1, 3] = t, count, due, slack
            if saved < len(times):
                place[1] = saved
                return TOO_MANY if count > MOST_CANDIDATES else PAUSED
            place[0], place[1] = lane + 1, 0
        return DONE

    return lean(follow)


@lean
def _begin(bounds: Array, point: Array, queue: Array, inputs: int) -> None:
    for node in range(len(point)):
        point[node, 0] = point[node, 1] = bounds[node, 0]
    for row in range(inputs):
        queue[row + 1] = row
    queue[0] = inputs


@lean
def _draw(draws: Array, stream: Any, lane: int, first: int) -> None:
    """Each candidate's wait at a total rate of 1, and then its mark among the channels."""
    seed, first_path, spent = stream
    for k in range(len(draws) // 2):
        a, b, c, d = philox(first_path + _U(lane), _U(first + k), spent, _U(CANDIDATE), seed)
        draws[k], draws[DRAWN + k] = -log(uniform(a, b)), uniform(c, d)


@lean
def _sure_jumps(
    tape: Any,
    x: Array,
    boxes: Array,
    tree: Array,
    draws: Array,
    jumps: int,
    t: float,
    horizon: float,
    count: int,
) -> tuple[int, float, int, int, float]:
    """Takes candidates while they fall under their lower bounds, and leave all in their boxes."""
    starts, members, amounts = tape[1], tape[2], tape[3]
    leaves, total, first = _U(len(tree) // 3), tree[1], count & (DRAWN - 1)
    pace = 1 / total
    for k in range(first, DRAWN):
        now = t + pace * draws[k]
        if not now < horizon:
            return _BEYOND, t, count, 0, 0.0
        t, count, mark, at = now, count + 1, total * draws[DRAWN + k], _U(1)
        while at < leaves:  # Without a branch, which could not be foreseen.
            left = tree[at + at]
            right = mark >= left
            at, mark = at + at + _U(right), mark - left * right
        channel, outside = at - leaves, False
        if not (mark < tree[at + leaves]) & (channel < _U(jumps)):
            return _DOUBTED, t, count, _I(channel), mark
        for j in range(starts[CHANGES, channel], starts[CHANGES, channel + _U(1)]):
            row = members[j]
            x[row] += amounts[j]
            outside |= (x[row] < boxes[row, LOW]) | (x[row] > boxes[row, HIGH])
        if outside:
            return _TAKEN, t, count, _I(channel), mark
    return _SPENT, t, count, 0, 0.0


@lean
def _settle(tape: Any, x: Array, boxes: Array, inputs: Array, queue: Array, channel: int) -> None:
    """After a jump: take it back if a state had too few, or else move the boxes that it left."""
    empty = _lacking(tape, x, inputs, channel, 0.0)
    for j in range(tape[1][CHANGES, channel], tape[1][CHANGES, channel + 1]):
        row = _I(tape[2][j])
        if empty >= 0:
            x[row], boxes[empty, LEAST] = x[row] - tape[3][j], BLOCKED
        elif (x[row] < boxes[row, LOW]) | (x[row] > boxes[row, HIGH]):
            _move(boxes, inputs, queue, row, x[row], 2 * boxes[row, WIDTH] + 1)


@lean
def _enclose(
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
        cost += _length(starts, READERS, row)
    queue[0] = 0
    if moved > 1 and cost >= _length(starts, READERS, every):
        moved, cost, queue[every + 2] = 1, _length(starts, READERS, every), every
    return moved, cost


@lean
def _tally(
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
                    _narrowed(tape, x, t, instant, boxes, inputs, queue, channel)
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
def _length(starts: Array, kind: int, index: int) -> int:
    return _I(starts[kind, index + 1]) - _I(starts[kind, index])


@lean
def _move(boxes: Array, inputs: Array, queue: Array, row: int, centre: float, width: float) -> None:
    boxes[row, CENTRE], boxes[row, WIDTH] = centre, width
    if not inputs[row, _QUEUED]:
        inputs[row, _QUEUED] = 1
        queue[0] += 1
        queue[queue[0]] = row


@lean
def _narrowed(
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
            _move(boxes, inputs, queue, row, centre, half * (half >= least))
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
def _load(tape: Any, x: Array, t: float, point: Array, clock: int, output: int) -> None:
    """Gives an output's inputs their own values."""
    for j in range(tape[1][INPUTS, output], tape[1][INPUTS, output + 1]):
        row = tape[2][j]
        if row <= clock:
            point[row, 0] = point[row, 1] = x[row] if row < clock else t


@lean
def _pulse(
    tape: Any,
    x: Array,
    until: float,
    seed: Any,
    boxes: Array,
    inputs: Array,
    queue: Array,
    point: Array,
    jumps: int,
    timetable: Array,
    due: int,
    place: Array,
) -> int:
    """Fires the timed events that are due. It returns the next one's row, or −1 after a fault."""
    clock = len(inputs) - 2
    for row in range(clock):
        x[len(x) - clock + row] = x[row]
    while timetable[due, 0] <= until:
        t, event, due = timetable[due, 0], _I(timetable[due, 1]), due + 1
        last = clock + 1 + 2 * event
        if not (x[last + 1] and x[last] >= t - SAME_TIME * abs(t)):
            x[last] = t
            if _fired(tape, x, t, seed, boxes, inputs, queue, point, jumps, event, place):
                return -1
    return due


@lean
def _turned_true(x: Array, clock: int, kinds: Array, bounds: Array, roots: Array) -> int:
    """The first event whose condition has, or −1."""
    found = -1
    for event in range(len(kinds)):
        held, holds = clock + 1 + 2 * event, bounds[roots[len(roots) - len(kinds) + event], 0] != 0
        if kinds[event] == WHEN and not holds:
            x[held] = 0
        elif kinds[event] == WHEN and not x[held] and found < 0:
            found, x[held] = event, 1
    return found


@lean
def _fired(
    tape: Any,
    x: Array,
    t: float,
    seed: Any,
    boxes: Array,
    inputs: Array,
    queue: Array,
    point: Array,
    jumps: int,
    event: int,
    place: Array,
) -> bool:
    """Whether it has made a nonnegative state negative."""
    (_, starts, members, amounts, _, roots), clock = tape, len(inputs) - 2
    x[clock + 2 + 2 * event] += 1
    point[clock + 1, 0] = point[clock + 1, 1] = rounding(
        seed, x[clock], x[clock + 2 + 2 * event], event
    )
    _load(tape, x, t, point, clock, len(roots) + event)
    _evaluate(tape, point, NODES, len(roots) + event)
    for j in range(starts[CHANGES, jumps + event], starts[CHANGES, jumps + event + 1]):
        row, value = _I(members[j]), point[_I(amounts[j]), 0]
        if value < inputs[row, FLOOR] - 1e-9 * abs(x[row]):  # beyond rounding
            place[2], place[3], place[4], place[5] = t, jumps + event, value, row
            return True
        x[row] = inputs[row, FLOOR] if value < inputs[row, FLOOR] else value
        _move(boxes, inputs, queue, row, x[row], boxes[row, WIDTH])
    return False
