"""Exact jumps as an integrator: it sets up the arrays for the loop in `thinning`, and calls it."""

from collections.abc import Iterable, Iterator

import numpy as np

from epidrift.engine.events.faults import (
    TOO_MANY_JUMPS,
    UNBOUNDED_RATE,
    LoopFault,
    bad_rate,
    event_error,
)
from epidrift.engine.events.firing import NO_EVENT, event_table
from epidrift.engine.events.loop import Events
from epidrift.engine.jit import compile_function
from epidrift.engine.jumps import thinning
from epidrift.engine.jumps.boxes import EXTRA_INPUTS, Box, RateBounds, RunSpan
from epidrift.engine.jumps.interruptions import TimedFiring
from epidrift.engine.jumps.tape import tape_of
from epidrift.engine.jumps.thinning import JumpPaths, JumpProcess, PathProgress, Workspace
from epidrift.engine.jumps.watch import Watch
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import EventError, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.spelling import argument

_WIDEST_BOX = 1 / 8
"""How far a box may reach, as a share of its count. A rule of thumb."""
_LOOK_AFTER = 4
"""A path is kept so many instants late, so that what happens at a time counts as done by then."""


class ExactIntegrator:
    """The `Integrator` of jumps:exact. It takes no steps: the grid only says when to look."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._tape, self._arrays, self._given = tape_of(
            problem.equations, problem.values, tuple(problem.per_path)
        )
        eventful = bool(problem.equations.events)
        rational = self._tape.is_rational and not eventful
        self._follow = compile_function(thinning.loop(eventful, rational))

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        problem, grid, states = self.problem, self.problem.grid, len(self.problem.start)
        assert problem.stream is not None
        process = JumpProcess(
            tape=self._arrays,
            events=event_table(problem.equations),
            due=np.array([*Events(problem).timetable, (np.inf, NO_EVENT)], TimedFiring.dtype),
            span=RunSpan(grid.t_start, grid.t_end - grid.t_start, grid.instant),
            stream=problem.stream,
            watch=problem.watch or Watch.of(problem.equations, start.shape[1]),
        )
        paths, fault = _paths(problem, start, self._tape.is_read), LoopFault.blank()
        workspace = _workspace(self._given, len(self._arrays.roots), states + EXTRA_INPUTS)
        for first, _, keep, _ in windows:
            times = grid.time(first + 1 + keep) - grid.t_start + _LOOK_AFTER * grid.instant
            kept = np.empty((len(times), *start.shape))
            paths.progress["saved"] = 0
            while self._follow(process, paths, workspace, times, kept, fault):
                if fault.kind:
                    x, p = paths.x[fault.path, :states], problem.of_path(fault.path).values
                    raise _error(problem.equations, fault, x, p)
                checkpoint()
            yield WindowResult(kept, paths.boxes["lowest"][:, :states].T)


def _paths(problem: Problem, start: Array, is_read: Array) -> JumpPaths:
    """The paths at their starts, of (rows, paths), in the widest boxes that they may have."""
    grid, count = problem.grid, start.shape[1]
    states = time_input = len(problem.start)
    boxes = Box.array(count, states + EXTRA_INPUTS, floor=-np.inf)
    boxes["centre"][:, :states] = start[:states].T
    boxes["width"][:, :states] = np.inf
    boxes["width"][:, time_input] = grid.t_end - grid.t_start if is_read[time_input] else np.inf
    boxes["floor"][:, list(problem.equations.nonnegative)] = 0
    boxes["widest"][:, problem.equations.integer_states] = _WIDEST_BOX
    boxes["widest"][:, ~is_read] = np.inf
    per_path = problem.per_path_rows(count).T.copy()
    return JumpPaths(start.T.copy(), per_path, boxes, PathProgress.array(count))


def _workspace(given: Array, channels: int, inputs: int) -> Workspace:
    """Fresh arrays, in which the nodes that are given have their values."""
    leaves = 2 ** (channels - 1).bit_length()
    return Workspace(
        bounds=np.column_stack([given, given]),
        point=np.column_stack([given, given]),
        rates=RateBounds(np.zeros(2 * leaves), np.zeros(leaves)),
        variates=np.empty(2 * thinning.BATCH),
        queue=np.empty(1 + inputs, np.int64),
        moved=np.empty(inputs, np.int64),
    )


def _error(equations: Equations, fault: LoopFault, x: Array, p: Array) -> EventError:
    """The error for a fault, whose culprit is a channel, on a path at the point (x, p)."""
    multinomial = argument("solver", "jumps:multinomial")
    if fault.kind == TOO_MANY_JUMPS:
        return EventError(
            f"By t = {fault.time:.10g} one path has taken about {thinning.MOST_CANDIDATES:,} "
            f"jumps, which is the limit. Use {multinomial}."
        )
    if fault.kind == UNBOUNDED_RATE:
        return EventError(
            f"From t = {fault.time:.10g} a rate has no bound, or a condition cannot be "
            "decided, over any stretch of time. Write it so that t does not cancel, as in "
            f"t // 7 for t - t % 7, or use {multinomial}."
        )
    if (event := fault.culprit - len(equations.transitions)) >= 0:
        return event_error(equations, fault.kind, fault.time, event, fault.value, fault.state)
    return bad_rate(equations, fault.culprit, fault.value, fault.time, x, p)
