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
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import EventError, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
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
        self._inputs = len(problem.start) + EXTRA_INPUTS
        eventful = bool(problem.equations.events)
        rational = self._tape.is_rational and not eventful
        self._follow = compile_function(thinning.loop(eventful, rational))

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        grid, states = self.problem.grid, len(self.problem.start)
        process, paths, workspace = self._process(), self._paths(start), self._workspace()
        fault = LoopFault.blank()
        for window in windows:
            times = grid.time(window.first + 1 + window.keep) - grid.t_start
            times += _LOOK_AFTER * grid.instant
            kept = np.empty((len(times), *start.shape))
            paths.progress["saved"] = 0
            while self._follow(process, paths, workspace, times, kept, fault):
                if fault.kind:
                    raise self._error(fault, paths.x[fault.path, :states])
                checkpoint()
            yield WindowResult(kept, paths.boxes["lowest"][:, :states].T)

    def _process(self) -> JumpProcess:
        """The problem, as the loop reads it."""
        problem, grid, stream = self.problem, self.problem.grid, self.problem.stream
        assert stream is not None
        return JumpProcess(
            tape=self._arrays,
            events=event_table(problem.equations),
            due=np.array([*Events(problem).timetable, (np.inf, NO_EVENT)], TimedFiring.dtype),
            span=RunSpan(grid.t_start, grid.t_end - grid.t_start, grid.instant),
            seed=np.uint64(stream.seed),
            first_path=stream.first_path,
            spent=stream.spent,
        )

    def _paths(self, start: Array) -> JumpPaths:
        """The paths at their starts, of (rows, paths), in the widest boxes that they may have."""
        problem, grid, is_read = self.problem, self.problem.grid, self._tape.is_read
        count = start.shape[1]
        states = time_input = len(problem.start)
        boxes = Box.zeros(count, self._inputs)
        boxes["centre"][:, :states] = start[:states].T
        boxes["width"][:, :states] = np.inf
        boxes["width"][:, time_input] = grid.t_end - grid.t_start if is_read[time_input] else np.inf
        boxes["floor"] = -np.inf
        boxes["floor"][:, list(problem.equations.nonnegative)] = 0
        boxes["widest"][:, problem.equations.integer_states] = _WIDEST_BOX
        boxes["widest"][:, ~is_read] = np.inf
        per_path = np.array(list(problem.per_path.values()), float).reshape(-1, count)
        return JumpPaths(start.T.copy(), per_path.T.copy(), boxes, PathProgress.zeros(count))

    def _workspace(self) -> Workspace:
        """Fresh arrays, in which the nodes that are given have their values."""
        bounds = np.column_stack([self._given, self._given])
        leaves = 2 ** (len(self._arrays.roots) - 1).bit_length()
        return Workspace(
            bounds=bounds,
            point=bounds.copy(),
            rates=RateBounds(np.zeros(2 * leaves), np.zeros(leaves)),
            variates=np.empty(2 * thinning.BATCH),
            queue=np.empty(1 + self._inputs, np.int64),
            moved=np.empty(self._inputs, np.int64),
        )

    def _error(self, fault: LoopFault, x: Array) -> EventError:
        """The error for a fault, whose culprit is a channel, on a path with the states `x`."""
        equations = self.problem.equations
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
        event = fault.culprit - len(equations.transitions)
        if event >= 0:
            return event_error(equations, fault.kind, fault.time, event, fault.value, fault.state)
        return bad_rate(equations, fault.culprit, fault.value, fault.time, x)
