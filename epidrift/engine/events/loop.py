"""Halting any integrator between its steps, so that the compiled loops in `firing` fire events."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epidrift.engine.compiled.kernel import CompiledIntegrator
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.events import firing
from epidrift.engine.events.faults import LoopFault, event_error
from epidrift.engine.events.firing import BoundEvents, Halt, rule_results
from epidrift.engine.jit import compile_function
from epidrift.engine.noise import Increments
from epidrift.engine.problem import Adapter, EventError, Integrator, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME, symbols
from epidrift.models.formulas.equations import Equations

_LONGEST_PIECE = 16
"""The most steps between two halts of a library, which may pad every piece to that length."""


class _EventCode:
    """A model's events as machine code, on the rows that `BoundEvents` describes."""

    def __init__(self, equations: Equations, per_path: tuple[int, ...]) -> None:
        rules, inputs = equations.events, [*equations.x, *(equations.p[k] for k in per_path)]
        stage = symbols("stage", firing.STAGE_SIZE)
        read_at = {"rate": stage[firing.RATE_TIME], "when": stage[firing.CONDITION_TIME]}
        triggers = {
            row: equations.at_positive_parts([rule.trigger])[0].xreplace({TIME: read_at[rule.kind]})
            for row, rule in enumerate(rules, len(inputs))
            if rule.kind in read_at
        }
        targets, results = zip(
            *(each for rule in rules for each in rule_results(rule)), strict=True
        )
        writes = dict(enumerate(equations.at_positive_parts(results), len(inputs) + len(rules)))

        reads = {symbol: row for row, symbol in enumerate(inputs)}
        self.triggers = LaneCode(reads, triggers, max(writes) + 1, firing.STAGE_SIZE)
        self.results = LaneCode(reads, writes, max(writes) + 1, firing.STAGE_SIZE)
        self.table = firing.event_table(equations)
        self.first_results = np.cumsum([0, *(1 + len(rule.changes) for rule in rules)])
        self.targets = np.array(targets)
        self.nonnegative = np.isin(np.arange(len(equations.x)), equations.nonnegative)


_event_code = functools.lru_cache(maxsize=64)(_EventCode)


class _Due(NamedTuple):
    """The times at which one event is due, and the number of the step that begins at each."""

    steps: Array
    times: Array


@dataclass(frozen=True, eq=False)
class Events:
    """The compiled `EventLoop` of a problem."""

    problem: Problem

    def open(self, x: Array) -> None:
        """Fires, in place, what is due or true at the very start."""
        due = [times[0] if steps.size and steps[0] == 0 else np.nan for steps, times in self._due]
        events, fire = self._bound(x), compile_function(firing.fire)
        if fire(events, x, self.problem.grid.t_start, 0.0, np.array(due)):
            raise self._error(events.fault)

    def integrator(self, prepare: Adapter, adaptive: bool = False) -> Integrator:
        """An adapter's steps, with the events between them."""
        integrate = prepare(self.problem.without_events)
        if isinstance(integrate, CompiledIntegrator):
            return functools.partial(self._within_kernel, integrate)
        return functools.partial(self._between_pieces, integrate, adaptive)

    @property
    def timetable(self) -> list[tuple[float, int]]:
        """The time and the event of each timed firing, in order. Those of one step go by event."""
        firings = (
            (step, event, time)
            for event, (steps, times) in enumerate(self._due)
            for step, time in zip(steps.tolist(), times.tolist(), strict=True)
        )
        return [(time, event) for _, event, time in sorted(firings)]

    @functools.cached_property
    def _due(self) -> list[_Due]:
        """When each event is due. One that is due after the start never fires before a step."""
        grid = self.problem.grid
        found = []
        for rule in self.problem.equations.events:
            times = rule.times(self.problem.values, grid.t_start, grid.t_end)
            earliest = np.where(times - grid.t_start > grid.instant, 1, 0)
            found.append(_Due(np.maximum(grid.position(times), earliest), times))
        return found

    @functools.cached_property
    def _fires_at_any_step(self) -> bool:
        return any(rule.kind != "at" for rule in self.problem.equations.events)

    def _halts(self, window: Window, also: Array | slice) -> tuple[Array, Array]:
        """Where to halt in a window: where events may fire, after the steps `also`, and at its end.

        It returns the `Halt`s, and for each the times of the events that are due, as (halts,
        events), with NaN for the others.
        """
        grid = self.problem.grid
        steps = np.arange(window.steps)
        halts = Halt.array(
            window.steps,
            step=steps,
            may_fire=self._fires_at_any_step,
            time=grid.time(window.first + steps + 1),
            dt=grid.dts[grid.stretch_of(window.first + steps)],
        )
        due = np.full((window.steps, len(self._due)), np.nan)
        for event, (due_steps, times) in enumerate(self._due):
            low, high = due_steps.searchsorted([window.first, window.first + window.steps], "right")
            ending = due_steps[low:high] - window.first - 1
            halts["may_fire"][ending] = True
            due[ending, event] = times[low:high]
        wanted = halts["may_fire"].copy()
        wanted[also] = wanted[-1] = True
        return halts[wanted], due[wanted]

    def _within_kernel(
        self, integrate: CompiledIntegrator, start: Array, windows: Iterable[Window]
    ) -> Iterator[WindowResult]:
        """A compiled solver steps and fires in one loop, without coming back to Python."""
        x = np.array(start, order="C")
        kernel, events = integrate.bound(self.problem.per_path_rows(x.shape[1])), self._bound(x)
        for window in windows:
            kept = np.empty((len(window.keep), *x.shape))
            lowest = np.empty_like(x[: len(self.problem.start)])
            if compile_function(firing.advance_and_fire)(
                kernel, events, x, self.problem.grid.paces_from(window.first), window.first,
                *window.noise, *self._halts(window, window.keep), window.keep, kept, lowest,
                np.empty_like(lowest),
            ):  # fmt: skip
                raise self._error(events.fault)
            yield WindowResult(kept, lowest)

    def _between_pieces(
        self, integrate: Integrator, adaptive: bool, start: Array, windows: Iterable[Window]
    ) -> Iterator[WindowResult]:
        """Any other solver is given the steps between two halts as a piece, and starts afresh."""
        fire = compile_function(firing.fire)
        x = start.copy()
        events, states = self._bound(x), len(self.problem.start)
        for window in windows:
            longest = 1 if self._fires_at_any_step else _LONGEST_PIECE
            longest = window.capacity if adaptive else longest
            halts, due = self._halts(window, slice(longest - 1, None, longest))
            trajectory = np.empty((window.steps, *x.shape))
            lowest = np.full_like(x[:states], np.inf)
            begin = 0
            for (last, may_fire, time, dt), due_now in zip(halts.tolist(), due, strict=True):
                noise = Increments(*(part[begin : last + 1] for part in window.noise))
                piece = Window(window.first + begin, noise, np.arange(len(noise.W)), longest)
                (result,) = integrate(x[:states].copy(), [piece])
                trajectory[begin:last, :states] = result.kept[:-1]
                trajectory[begin:last, states:] = x[states:]
                x[:states] = result.kept[-1]
                if may_fire and fire(events, x, time, dt, due_now):
                    raise self._error(events.fault)
                trajectory[last] = x
                lowest = np.fmin(lowest, result.lowest)
                begin = last + 1
            yield WindowResult(trajectory[window.keep], lowest)

    def _bound(self, x: Array) -> BoundEvents:
        """The events with the problem's numbers, and a block of their own to work in."""
        problem = self.problem
        code = _event_code(problem.equations, tuple(problem.per_path))
        return BoundEvents(
            table=code.table,
            seed=np.uint64(problem.seed),
            triggers_address=code.triggers.address,
            triggers_constants=code.triggers.constants(problem.values),
            results_address=code.results.address,
            results_constants=code.results.constants(problem.values),
            first_results=code.first_results,
            targets=code.targets,
            nonnegative=code.nonnegative,
            per_path=problem.per_path_rows(x.shape[1]),
            # One more row, since a path that fires alone may be in any lane, and sums run past it.
            work=code.triggers.work(max(code.triggers.rows, code.results.rows) + 1),
            stage=np.zeros(firing.STAGE_SIZE),
            busy=np.zeros(code.triggers.block, bool),
            fault=LoopFault.blank(),
        )

    def _error(self, fault: LoopFault) -> EventError:
        details = fault.time, fault.culprit, fault.value, fault.state
        return event_error(self.problem.equations, fault.kind, *details)
