"""The compiled loop of exact jumps: the rejection-based SSA (Thanh, Priami and Zunino 2014).

Each state lies in a box, and so does the time. While all stay in theirs, every rate has known
bounds. *Candidates* come at the upper bounds, and one is accepted with the chance of the true rate
over its bound. Each has a *mark*, which is uniform up to that bound. A mark under the lower bound
is accepted at once, so the true rate is seldom computed.

That is exact whatever the boxes, which only decide the cost. A box grows when its state leaves it,
and shrinks when its bounds prove loose. Only the rates that read it are bounded again.
"""

import functools
from collections.abc import Callable
from typing import Annotated, NamedTuple

from numpy import uint64

from epidrift.engine.events.faults import (
    BAD_RATE,
    ENDLESS_CONDITION,
    MOST_FIRINGS,
    TOO_MANY_JUMPS,
    UNBOUNDED_RATE,
    LoopFault,
)
from epidrift.engine.events.firing import NO_EVENT, EventTable, report
from epidrift.engine.intrinsics import as_bits, greater, lesser, to_int
from epidrift.engine.jit import inlined, lean
from epidrift.engine.jumps.boxes import (
    EXTRA_INPUTS,
    LENGTH,
    ROOT,
    Box,
    JumpPath,
    RateBounds,
    RunSpan,
    catch_up,
    enclose,
    enter_bounds,
    jump,
    list_length,
    load_point,
    move,
    narrow,
)
from epidrift.engine.jumps.interruptions import Timetable, fire_due, fire_event, turned_true
from epidrift.engine.jumps.intervals import HIGH, LOW, evaluator
from epidrift.engine.jumps.tape import FIXED, NODES, READERS, TapeArrays
from epidrift.engine.jumps.watch import Marks, SparseRows, Watch, note_jump, note_states
from epidrift.engine.noise import Stream
from epidrift.engine.philox import CANDIDATE, log, philox, uniform
from epidrift.engine.signatures import Floats1D, Floats2D, Floats3D, Ints1D, Record
from epidrift.models.expressions.layout import Array

MOST_CANDIDATES = 4 * 10**9
"""On one path. A candidate's number is a word of its counter, which holds 2³²."""
BATCH = 32
"""How many candidates have their variates drawn together."""
_WORK_IN_A_CALL = 2**22
"""The loop returns after about so many candidates and nodes, so that Ctrl-C is heard."""
_BRIEF_BOX, _MOST_BRIEF_BOXES = 1000, 10**5
"""Time has stalled if so many of its boxes in a row have each lasted under so many instants."""
_ROUNDED_ZERO = 1e-9
"""A rate that is negative by less than this share of its upper bound is a zero that was rounded."""
_LEAST_PATIENCE, _PATIENCE_PER_NODE = 32, 8
"""Boxes shrink once true rates have cost several times what new bounds would. A rule of thumb."""

# Why `_take_sure_jumps` stopped.
_AT_HORIZON, _BATCH_SPENT, _UNDECIDED, _LEFT_A_BOX = range(4)


class JumpProcess(NamedTuple):
    """What the loop reads of a problem."""

    tape: TapeArrays
    events: EventTable
    due: Timetable
    span: RunSpan
    stream: Stream  # The steps that an earlier run has `spent` choose this one's candidates.
    watch: Watch


class PathProgress(Record):
    """How far a path has got."""

    t: float
    candidates: int
    next_due: int  # among the timed firings
    waste: int  # the nodes computed for true rates since boxes last shrank
    saved: int  # how many of this window's times


class JumpPaths(NamedTuple):
    """All the paths, each in a row of its own."""

    x: Floats2D  # (paths, rows)
    per_path: Floats2D  # (paths, parameters) the values of the nodes after the inputs
    boxes: Annotated[Array, Box, 2]  # (paths, inputs)
    progress: Annotated[Array, PathProgress, 1]


class Workspace(NamedTuple):
    """The arrays that one path after another works in."""

    bounds: Floats2D  # (nodes, 2) on the boxes
    point: Floats2D  # (nodes, 2) at the true states
    rates: RateBounds
    variates: Floats1D  # a batch's waits at a total rate of 1, and then its uniforms
    queue: Ints1D  # (1 + inputs,)
    moved: Ints1D  # (inputs,)


@functools.cache
def loop(eventful: bool, rational: bool) -> Callable[..., bool]:
    """The loop for a kind of model, which need not wait for code that it has no use for."""
    evaluate = evaluator(rational)

    def follow(
        process: JumpProcess,
        paths: JumpPaths,
        workspace: Workspace,
        times: Floats1D,
        kept: Floats3D,
        fault: LoopFault,
    ) -> bool:
        """Follows each path further, and keeps it at some times, as (times, rows, paths).

        It returns True if it stopped early: at a fault, or else to be called again.
        """
        tape, events, due, span, (seed, first_path, spent, _, _), watch = process
        weights, changes, since, _ = watch
        bounds, point, rates, variates, queue, moved = workspace
        origin, length, instant = span
        inputs, channels = len(moved), len(tape.roots)
        states = time_input = inputs - EXTRA_INPUTS
        transitions = channels - len(events)
        all_readers = list_length(tape.starts, READERS, inputs - 1)
        patience = _LEAST_PATIENCE + _PATIENCE_PER_NODE * all_readers
        work = 0

        for lane, progress in enumerate(paths.progress):
            if progress.saved == len(times):
                continue
            fault.path = lane
            path = JumpPath(paths.x[lane], paths.boxes[lane], queue)
            x, time_box, marks = path.x, path.boxes[time_input], watch.marks[lane]
            if not progress.candidates:
                note_states(weights, marks, x, progress.t, since)
            for k in range(paths.per_path.shape[1]):
                bounds[inputs + k, LOW] = bounds[inputs + k, HIGH] = paths.per_path[lane, k]
            evaluate(tape, bounds, FIXED, 0)
            _begin_path(bounds, point, queue)
            batch = -1
            brief_boxes = chained_firings = 0
            conditions_moved = False

            while progress.saved < len(times):
                # Bound the rates again, until no box has to be narrowed.
                next_event = due[progress.next_due].time - origin
                while queue[LENGTH]:
                    count, readers = enclose(tape.starts, path, bounds, moved, origin, next_event)
                    work += readers
                    for k in range(count):
                        evaluate(tape, bounds, READERS, moved[k])
                    for k in range(count):
                        if enter_bounds(
                            tape, events, path, bounds, rates, moved[k], progress.t, span, fault
                        ):
                            return True
                    conditions_moved = True

                # Fire the conditions that have turned true, one at a time.
                if eventful and conditions_moved:
                    event = turned_true(x, states, events, bounds, tape.roots)
                    if event != NO_EVENT:
                        chained_firings += 1
                        now = origin + progress.t
                        if chained_firings > MOST_FIRINGS + len(events):
                            return report(fault, ENDLESS_CONDITION, now, transitions + event, 0.0)
                        if fire_event(tape, events, path, point, seed, event, now, fault):
                            return True
                        note_states(weights, marks, x, progress.t, since)
                        continue
                    conditions_moved, chained_firings = False, 0

                if progress.candidates // BATCH != batch:
                    batch = progress.candidates // BATCH
                    work += BATCH
                    if progress.candidates > MOST_CANDIDATES:
                        return report(fault, TOO_MANY_JUMPS, origin + progress.t, 0, 0.0)
                    if work > _WORK_IN_A_CALL:
                        return True
                    _draw_batch(variates, seed, first_path + lane, batch * BATCH, spent)

                expiry = lesser(time_box.centre + greater(time_box.width, instant), next_event)
                horizon = lesser(times[progress.saved], expiry)
                reason, channel, mark = _take_sure_jumps(
                    tape, path, rates, variates, progress, transitions, horizon, changes, marks,
                    since,
                )  # fmt: skip

                if reason == _LEFT_A_BOX:
                    if catch_up(tape, path, channel):
                        note_jump(changes, marks, channel, progress.t, since)

                # The mark lies between the bounds, so the true rate decides. Rounding in the tree
                # can also lead to a leaf past the channels, and that candidate is rejected.
                elif reason == _UNDECIDED and channel < channels:
                    now = origin + progress.t
                    load_point(tape, path, now, point, channel)
                    evaluate(tape, point, NODES, channel)
                    rate = point[tape.roots[channel], LOW]
                    upper = rates.tree[len(rates.lower) + channel]
                    if rate < -_ROUNDED_ZERO * upper and progress.t < length:
                        return report(fault, BAD_RATE, now, channel, rate)
                    if channel < transitions:
                        progress.waste += 1 + list_length(tape.starts, NODES, channel)
                        if mark < rate and (
                            not jump(tape, path, channel) or catch_up(tape, path, channel)
                        ):
                            note_jump(changes, marks, channel, progress.t, since)
                    elif eventful and mark < rate:
                        event = channel - transitions
                        if fire_event(tape, events, path, point, seed, event, now, fault):
                            return True
                        note_states(weights, marks, x, progress.t, since)
                    is_tight = 2 * rate >= upper
                    if not is_tight or progress.waste > patience:
                        narrow(tape, path, channel, progress.t, instant)
                        progress.waste = 0

                # A time to keep comes first. The candidate stays, so looking changes no path.
                elif reason == _AT_HORIZON and times[progress.saved] < expiry:
                    for row in range(len(x)):
                        kept[progress.saved, row, lane] = x[row]
                    progress.saved += 1

                # The time's box ends first. Waits have no memory, so the candidate is dropped.
                elif reason == _AT_HORIZON:
                    progress.t = greater(progress.t, expiry)
                    progress.candidates += 1
                    brief_boxes = brief_boxes + 1 if time_box.width < _BRIEF_BOX * instant else 0
                    if brief_boxes > _MOST_BRIEF_BOXES:
                        return report(fault, UNBOUNDED_RATE, origin + progress.t, 0, 0.0)
                    move(path, time_input, progress.t, greater(2 * time_box.width, instant))
                    while eventful and due[progress.next_due].time - origin <= progress.t + instant:
                        if fire_due(tape, events, path, point, seed, due[progress.next_due], fault):
                            return True
                        note_states(weights, marks, x, progress.t, since)
                        progress.next_due += 1
        return False

    return lean(follow)


@lean
def _begin_path(bounds: Floats2D, point: Floats2D, queue: Ints1D) -> None:
    """Gives `point` the nodes that follow no input, and queues every input."""
    for node in range(len(point)):
        point[node, LOW] = point[node, HIGH] = bounds[node, LOW]
    queue[LENGTH] = inputs = len(queue) - 1
    for number in range(inputs):
        queue[LENGTH + 1 + number] = number


@lean
def _draw_batch(variates: Floats1D, seed: uint64, path: int, first: int, spent: int) -> None:
    """Draws the waits and the uniforms of a batch of candidates, from the `first` on."""
    for k in range(len(variates) // 2):
        a, b, c, d = philox(uint64(path), uint64(first + k), uint64(spent), uint64(CANDIDATE), seed)
        variates[k], variates[BATCH + k] = -log(uniform(a, b)), uniform(c, d)


@inlined
def _take_sure_jumps(
    tape: TapeArrays,
    path: JumpPath,
    rates: RateBounds,
    variates: Floats1D,
    progress: PathProgress,
    transitions: int,
    horizon: float,
    changes: SparseRows,
    marks: Marks,
    since: float,
) -> tuple[int, int, float]:
    """Accepts candidates while marks are under the lower bounds, and states stay in their boxes.

    This is where the time goes. It updates `progress`, and returns why it stopped, with the last
    candidate's channel and mark.
    """
    tree, lower = rates
    leaves, total = uint64(len(lower)), tree[ROOT]
    mean_wait = 1 / total
    t = progress.t
    for k in range(progress.candidates & (BATCH - 1), BATCH):
        t += mean_wait * variates[k]
        if not t < horizon:
            return _AT_HORIZON, 0, 0.0
        progress.t = t
        progress.candidates += 1

        # Down the tree, to the right wherever the mark passes the left child's sum.
        mark, node = total * variates[BATCH + k], uint64(ROOT)
        while node < leaves:
            left = node + node
            excess = mark - tree[left]
            # The sign bit picks the child. One test for both lines would compile to a branch,
            # which the processor could not predict.
            node = left + (~as_bits(excess) >> uint64(63))
            mark = mark if excess < 0 else excess
        leaf = node - leaves
        channel = to_int(leaf)
        if not (mark < lower[leaf]) & (channel < transitions):
            return _UNDECIDED, channel, mark
        if jump(tape, path, channel):
            return _LEFT_A_BOX, channel, mark
        if len(marks):
            note_jump(changes, marks, channel, t, since)
    return _BATCH_SPENT, 0, 0.0
