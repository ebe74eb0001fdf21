"""The compiled loop of exact jumps, by rejection (Thanh, Priami and Zunino 2014).

Each state lies in a box, and so does the time. While all stay in theirs, every rate has known
bounds. Candidates come at the upper bounds, and one is taken with the chance of the true rate over
its bound. That is exact whatever the boxes, which only decide the cost: a box grows when its state
leaves it, and shrinks when its bounds prove loose. Only the rates that read it are bounded again.

A path is a row, laid out as in `rows`. Its time is counted from the start of the run.
"""

import functools
from typing import Any

import numpy as np

from epidrift.engine.events.faults import BAD_RATE, ENDLESS_CONDITION, MOST_FIRINGS
from epidrift.engine.events.firing import KIND
from epidrift.engine.jit import lean
from epidrift.engine.jumps.boxes import (
    CENTRE,
    HIGH,
    LOW,
    WIDTH,
    begin,
    enclose,
    list_length,
    load,
    move,
    narrowed,
    settle,
    tally,
)
from epidrift.engine.jumps.interruptions import fired, pulse, turned_true
from epidrift.engine.jumps.intervals import evaluator, greater, lesser
from epidrift.engine.jumps.tape import CHANGES, FIXED, NODES, READERS, TAPE
from epidrift.engine.philox import CANDIDATE, as_bits, log, philox, uniform
from epidrift.models.expressions.layout import Array

DONE, PAUSED, STALLED, TOO_MANY = 0, -1, -2, -3
MOST_CANDIDATES = 4 * 10**9
DRAWN = 32
"""Candidates whose variates are made together."""
SIGNATURE = (
    f"i8({TAPE}, i8[:, ::1], f8[:, ::1], f8[:, ::1], UniTuple(f8, 3), UniTuple(u8, 3), f8[:, ::1], "
    "f8[:, ::1], f8[:, :, ::1], f8[::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[::1], "
    "u4[::1], f8[::1])"
)
_BEYOND, _SPENT, _DOUBTED, _TAKEN = range(4)
_WORK_IN_A_CALL, _MOST_INSTANTS = 2**22, 10**5
_U = np.uint64
_I: Any = np.int64


@functools.cache
def loop(eventful: bool, plain: bool) -> Any:
    """A model need not wait for code to compile that it has no use for. See `evaluator`."""
    evaluate = evaluator(plain)

    def follow(
        tape: Any,
        events: Array,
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
        kinds, clock, jumps, work = events[KIND], len(inputs) - 2, len(roots) - events.shape[1], 0
        patience = 32 + 8 * list_length(starts, READERS, clock + 1)
        for lane in range(_I(place[0]), len(paths)):
            x, boxes, saved = paths[lane], all_boxes[lane], _I(place[1])
            t, count, due, slack = boxes[-1, 0], _I(boxes[-1, 1]), _I(boxes[-1, 2]), boxes[-1, 3]
            for k in range(own.shape[1]):
                bounds[clock + 2 + k, 0] = bounds[clock + 2 + k, 1] = own[lane, k]
            evaluate(tape, bounds, FIXED, 0)
            begin(bounds, point, queue, len(inputs))
            scene = tape, x, boxes, inputs, queue, point, place, stream[0], events
            drawn, instants, firings, watching = -1, 0, 0, False

            while saved < len(times):
                until = timetable[due, 0] - origin
                while queue[0]:
                    moved, cost = enclose(starts, inputs, boxes, bounds, queue, origin, until)
                    work += cost
                    for k in range(clock + 3, clock + 3 + moved):
                        evaluate(tape, bounds, READERS, _I(queue[k]))
                    watching = True
                    if tally(
                        tape, kinds, inputs, x, boxes, bounds, tree, queue, moved, t, span, place
                    ):
                        return BAD_RATE
                if eventful and watching:
                    event = turned_true(x, clock, kinds, bounds, roots)
                    watching, firings = event >= 0, (firings + 1) * (event >= 0)
                    if firings > MOST_FIRINGS + len(kinds):
                        place[2], place[3] = origin + t, jumps + event
                        return ENDLESS_CONDITION
                    if event >= 0:
                        fault = fired(scene, origin + t, event)
                        if fault:
                            return fault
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
                    move(boxes, inputs, queue, clock, t, greater(2 * width, instant))
                    if eventful and until <= t + instant:
                        due = pulse(scene, origin + t + instant, timetable, due)
                        if due < 0:
                            return -due
                elif outcome == _DOUBTED and channel < len(roots):
                    load(tape, x, origin + t, point, clock, channel)
                    evaluate(tape, point, NODES, channel)
                    rate, upper = point[roots[channel], 0], tree[len(tree) // 3 + channel]
                    if rate < -1e-9 * upper and t < length:
                        place[2], place[3], place[4] = origin + t, channel, rate
                        return BAD_RATE
                    if mark < rate and channel < jumps:
                        for j in range(starts[CHANGES, channel], starts[CHANGES, channel + 1]):
                            x[members[j]] += amounts[j]
                        settle(tape, x, boxes, inputs, queue, channel)
                    elif eventful and mark < rate:
                        fault = fired(scene, origin + t, channel - jumps)
                        if fault:
                            return fault
                    # Boxes also shrink once their slack has cost several times what new bounds do.
                    slack += (channel < jumps) * (1 + list_length(starts, NODES, channel))
                    if not 2 * rate >= upper or slack > patience:
                        narrowed(tape, x, t, instant, boxes, inputs, queue, channel)
                        slack = 0.0
                elif outcome == _TAKEN:
                    settle(tape, x, boxes, inputs, queue, channel)

            boxes[-1, 0], boxes[-1, 1], boxes[-1, 2], boxes[-1, 3] = t, count, due, slack
            if saved < len(times):
                place[1] = saved
                return TOO_MANY if count > MOST_CANDIDATES else PAUSED
            place[0], place[1] = lane + 1, 0
        return DONE

    return lean(follow)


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
        while at < leaves:
            # One comparison for both would compile to a branch, which could not be foreseen.
            rest = mark - tree[at + at]
            at, mark = at + at + (~as_bits(rest) >> _U(63)), mark if rest < 0 else rest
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
