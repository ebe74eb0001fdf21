"""Exact jumps as an integrator. The grid only says when the paths are seen."""

from collections.abc import Iterable, Iterator

import numpy as np

from epidrift.engine.events import firing
from epidrift.engine.events.faults import bad_rate, event_error
from epidrift.engine.events.loop import Events
from epidrift.engine.jit import compile_function
from epidrift.engine.jumps import thinning
from epidrift.engine.jumps.boxes import CENTRE, FLOOR, LEAST, SHARE, WIDTH
from epidrift.engine.jumps.tape import tape_of
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import EventError, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME

_WIDEST_BOX = 1 / 8  # of a count


class ExactIntegrator:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.laid_out = tape_of(problem.equations, problem.values, tuple(problem.per_path))
        eventful = bool(problem.equations.events)
        loop = thinning.loop(eventful, self.laid_out[0].is_plain and not eventful)
        self.follow = compile_function(loop, thinning.SIGNATURE)

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        problem, grid, size = self.problem, self.problem.grid, len(self.problem.start)
        (tape, table, bounds), equations = self.laid_out, problem.equations
        instant = SAME_TIME * max(abs(grid.t_start), abs(grid.t_end))
        length = grid.t_end - grid.t_start

        inputs = np.zeros((size + 2, 3))
        inputs[:, FLOOR] = -np.inf
        inputs[list(equations.nonnegative), FLOOR] = 0
        inputs[equations.counted, SHARE] = _WIDEST_BOX
        inputs[~tape.is_read, SHARE] = np.inf
        paths, boxes = start.T.copy(), np.zeros((start.shape[1], size + 2, 5))
        boxes[:, :size, CENTRE], boxes[:, : size + 1, WIDTH] = paths[:, :size], np.inf
        if tape.is_read[size]:
            boxes[:, size, WIDTH] = length
        own = np.array([*problem.per_path.values()], float).reshape(-1, len(paths)).T.copy()
        events = firing.event_table(equations)
        timetable = np.vstack([Events(problem).timetable, [np.inf, 0]])
        leaves = 2 ** (len(tape.roots) - 1).bit_length()
        work = (
            bounds.copy(),
            bounds.copy(),
            np.zeros(3 * leaves),
            np.empty(2 * thinning.DRAWN),
            np.empty(2 * size + 5, np.uint32),
        )

        assert problem.stream is not None
        stream = tuple(map(np.uint64, problem.stream[:3]))
        for window in windows:
            # What happens at a time, or at once after it, counts as by then.
            times = grid.time(window.first + 1 + window.keep) - grid.t_start + 4 * instant
            kept, place = np.empty((len(times), *start.shape)), np.zeros(6)
            outcome = thinning.PAUSED
            while outcome == thinning.PAUSED and len(times):
                checkpoint()
                outcome = self.follow(
                    table, events, inputs, timetable, (grid.t_start, length, instant), stream, own,
                    paths, boxes, times, kept, *work, place,
                )  # fmt: skip
            if outcome not in (thinning.DONE, thinning.PAUSED):
                raise self._error(outcome, paths[int(place[0]), :size], *place[2:])
            yield WindowResult(kept, boxes[:, :size, LEAST].T)

    def _error(
        self, fault: int, x: Array, t: float, channel: float, value: float, state: float
    ) -> EventError:
        equations = self.problem.equations
        if fault == thinning.TOO_MANY:
            return EventError(
                f"By t = {t:.10g} one path has taken about {thinning.MOST_CANDIDATES:,} jumps, "
                "which is the limit. Use solver='jumps:multinomial'."
            )
        if fault == thinning.STALLED:
            return EventError(
                f"From t = {t:.10g} a rate has no bound, or a condition cannot be decided, over "
                "any stretch of time. Write it so that t does not cancel, as in t // 7 for "
                "t - t % 7, or use solver='jumps:multinomial'."
            )
        if (event := channel - len(equations.transitions)) >= 0:
            return event_error(equations, fault, t, event, value, state)
        return bad_rate(equations, int(channel), value, t, x)
