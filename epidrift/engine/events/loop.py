"""Events between the steps of any integrator. They are fired by the loops in `firing`."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidrift.engine.compiled.kernel import CompiledIntegrator
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.events import firing
from epidrift.engine.events.faults import event_error
from epidrift.engine.jit import compile_function
from epidrift.engine.noise import Increments
from epidrift.engine.problem import Adapter, Integrator, Problem, Window, WindowResult
from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME, symbols
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import SAME_TIME

_LONGEST_PIECE = 16  # steps, since a library may fill every window to its capacity


class _Machine:
    """The compiled events: `look` finds every rate and condition, and `act` every effect."""

    def __init__(self, equations: Equations, per_path: tuple[int, ...]) -> None:
        rules, (_, middle, after) = equations.events, symbols("stage", 3)
        inputs = [*equations.x, *(equations.p[place] for place in per_path)]
        reads, clocks = {x: row for row, x in enumerate(inputs)}, {"rate": middle, "when": after}
        triggers = {
            len(reads) + number: equations.guarded([rule.trigger])[0].xreplace(
                {TIME: clocks[rule.kind]}
            )
            for number, rule in enumerate(rules)
            if rule.kind != "at"
        }
        results, targets, firsts = [], [], [0]
        for rule in rules:
            results += equations.guarded(
                [rule.alarm, *(at_exact_times(v) for _, v in rule.changes)]
            )
            targets += [-1, *(state for state, _ in rule.changes)]
            firsts.append(len(results))
        nonnegative = np.isin(np.arange(len(equations.x)), equations.nonnegative)
        self.effects = tuple(np.array(each, np.int64) for each in (firsts, targets, nonnegative))
        rows = len(reads) + len(rules) + len(results)
        self.look = LaneCode(reads, triggers, rows, 4)
        self.act = LaneCode(reads, dict(enumerate(results, len(reads) + len(rules))), rows, 4)
        # A path that is settled alone may begin at any lane, and sums run on past it.
        self.block, self.rows = self.look.block, max(self.look.rows, self.act.rows) + 1
        self.table = firing.event_table(equations)


_machine = functools.lru_cache(maxsize=64)(_Machine)


@dataclass(frozen=True, eq=False)
class Events:
    """The compiled `EventLoop`."""

    problem: Problem

    def open(self, x: Array) -> None:
        """Fires, in place, what is due or true at the very start."""
        t = self.problem.grid.t_start
        due = np.array(
            [times[0] if steps.size and not steps[0] else np.nan for steps, times in self._due]
        )
        self._fire(self._arguments(x.shape[1]), x, np.concatenate([[1, t, 0], due]))

    def integrator(self, prepare: Adapter, adaptive: bool = False) -> Integrator:
        if isinstance(integrate := prepare(self.problem.without_events), CompiledIntegrator):
            return functools.partial(self._compiled, integrate)
        return functools.partial(self._piecewise, integrate, adaptive)

    @property
    def pulse_steps(self) -> Array:
        """The numbers of the steps that end with a timed event."""
        return np.setdiff1d(np.concatenate([steps for steps, _ in self._due]), [0])

    @property
    def timetable(self) -> Array:
        """A row of (time, event) for each timed firing, in order."""
        rows = [(t, event) for event, (_, times) in enumerate(self._due) for t in times]
        steps = np.concatenate([steps for steps, _ in self._due] or [np.empty(0)])
        return np.array(rows, dtype=float).reshape(-1, 2)[steps.argsort(kind="stable")]

    @functools.cached_property
    def _due(self) -> list[tuple[Array, Array]]:
        """For each event, the numbers of the steps that end when it is due, and those times."""
        problem, grid, found = self.problem, self.problem.grid, []
        for rule in problem.equations.events:
            times = rule.times(problem.values, grid.t_start, grid.t_end)
            later = times - grid.t_start > SAME_TIME * max(abs(grid.t_start), abs(grid.t_end))
            found.append((np.maximum(grid.position(times), later), times))
        return found

    def _moments(self, window: Window, also: Any) -> tuple[Array, Array]:
        """The steps of a window after which to halt, with a row of `firing`'s moments for each."""
        grid, ends = self.problem.grid, window.first + 1 + np.arange(window.steps)
        moments = np.full((window.steps, 3 + len(self._due)), np.nan)
        moments[:, 0] = any(rule.kind != "at" for rule in self.problem.equations.events)
        moments[:, 1], moments[:, 2] = grid.time(ends), grid.paces[grid.stretch_of(ends - 1), 1]
        for column, (steps, times) in enumerate(self._due, 3):
            inside = slice(*steps.searchsorted([ends[0], ends[-1] + 1]))
            rows = steps[inside] - ends[0]
            moments[rows, 0], moments[rows, column] = 1, times[inside]
        halts = moments[:, 0] > 0
        halts[also] = halts[-1] = True
        return np.flatnonzero(halts), moments[halts]

    def _compiled(
        self, integrate: CompiledIntegrator, x: Array, windows: Iterable[Window]
    ) -> Iterator[WindowResult]:
        advance = compile_function(firing.advance_and_fire, firing.ADVANCE_AND_FIRE)
        machine, rows = self._arguments(x.shape[1]), len(self.problem.start)
        for window, result, arguments in integrate.calls(x, windows, rows):
            if advance(
                *arguments,
                machine,
                *self._moments(window, window.keep),
                np.empty_like(result.lowest),
            ):
                raise event_error(self.problem.equations, *machine[-1])
            yield result

    def _piecewise(
        self, integrate: Integrator, adaptive: bool, x: Array, windows: Iterable[Window]
    ) -> Iterator[WindowResult]:
        """The library starts afresh after each halt."""
        x, machine, size = x.copy(), self._arguments(x.shape[1]), len(self.problem.start)
        at_every_step = any(rule.kind != "at" for rule in self.problem.equations.events)
        for window in windows:
            longest = window.capacity if adaptive else 1 if at_every_step else _LONGEST_PIECE
            trajectory, begin = np.empty((window.steps, *x.shape)), 0
            lowest = np.full_like(x[:size], np.inf)
            halts = self._moments(window, slice(longest - 1, None, longest))
            for last, moment in zip(*halts, strict=True):
                noise = Increments(*(part[begin : last + 1] for part in window.noise))
                piece = Window(window.first + begin, noise, np.arange(len(noise.W)), longest)
                ((states, least),) = integrate(x[:size].copy(), [piece])
                trajectory[begin:last, :size], trajectory[begin:last, size:] = states[:-1], x[size:]
                x[:size], begin = states[-1], int(last) + 1
                self._fire(machine, x, moment)
                trajectory[last], lowest = x, np.fmin(lowest, least)
            yield WindowResult(trajectory[window.keep], lowest)

    def _fire(self, machine: tuple[Any, ...], x: Array, moment: Array) -> None:
        if moment[0] and self._compiled_fire(machine, x, moment[1], moment[2], moment[3:]):
            raise event_error(self.problem.equations, *machine[-1])

    @functools.cached_property
    def _compiled_fire(self) -> Any:
        return compile_function(firing.fire, firing.FIRE)

    def _arguments(self, paths: int) -> tuple[Any, ...]:
        problem = self.problem
        code = _machine(problem.equations, tuple(problem.per_path))
        return (
            (code.look.address, code.act.address, code.block),
            np.uint64(problem.seed),
            code.look.constants(problem.values),
            code.act.constants(problem.values),
            code.table,
            code.effects,
            np.array(list(problem.per_path.values()), dtype=float).reshape(-1, paths),
            np.zeros(code.rows * code.block),
            np.zeros(4),
            np.zeros(code.block, bool),
            np.zeros(5),
        )
