"""Events in plain NumPy. Read this beside the section "Order" of docs/events.md.

Paths are the columns of `x`, which is laid out as in `engine.rows`, and is changed in place.
A mask, such as `chosen`, has an entry for each path.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.engine.events import faults
from epidrift.engine.events.rows import Rows
from epidrift.engine.noise import Increments, exponential_gaps, rounding_uniforms
from epidrift.engine.problem import Adapter, Integrator, Problem, Window, WindowResult
from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import (
    CROSSES_COMPONENTS,
    JUST_AFTER,
    ROUNDING,
    SAME_TIME,
    STUCK,
    EventRule,
)


class ReferenceEvents:
    """The `EventLoop` of the reference solvers.

    Attributes:
        random, conditional: The numbers of the events that have a rate, and a condition.
        rates, conditions: Functions of (t, x), with a row for each of those events.
        instant: Two times that are closer than this differ only by rounding.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rows = problem, Rows.of(problem.equations)
        self.error = functools.partial(faults.event_error, problem.equations)
        rules = problem.equations.events
        self.random: Array = np.flatnonzero([rule.kind == "rate" for rule in rules])
        self.conditional: Array = np.flatnonzero([rule.kind == "when" for rule in rules])
        self.rates = formulas_of(problem, [rules[event].trigger for event in self.random])
        self.conditions = formulas_of(problem, [rules[event].trigger for event in self.conditional])
        due = [(t, event) for event, rule in enumerate(rules) for t in _times(rule, problem)]
        self._due_times, self._due_events = np.array(sorted(due)).reshape(-1, 2).T
        self._most_firings = faults.MOST_FIRINGS + len(rules) + 1
        self.instant = 2 * SAME_TIME * max(abs(problem.grid.t_start), abs(problem.grid.t_end))

    def open(self, x: Array) -> None:
        """Draw each random event's first hazard, and fire what is due or true at the start."""
        t = self.problem.grid.t_start
        hazards, firings = self.clocks(x)
        for event in self.random:
            fresh = (hazards[event] == 0) & (firings[event] == 0)
            hazards[event] = np.where(fresh, self._gap(x, event), hazards[event])
        self.fire_timed(x, t - 2 * self.instant, t)
        self.fire_conditions(x, t, t + JUST_AFTER * abs(t))

    def after_step(self, x: Array, before: float, now: float) -> None:
        """Fire the events of the step from `before` to `now`, in the documented order."""
        self.fire_random(x, before, now)
        self.fire_timed(x, before, now)
        self.fire_conditions(x, now, now + JUST_AFTER * max(abs(now), now - before))

    def fire_random(self, x: Array, before: float, now: float) -> None:
        """Fire the random events of a step, by the next reaction method (Anderson 2007).

        An event fires when its rate has used up its hazard. Rates are read at the middle of the
        step, with the states as they are now.
        """
        if not (events := self.random).size:
            return
        hazards, _ = self.clocks(x)
        left = np.where(self._alive(x), now - before, 0.0)  # of the step, on each path
        for _ in range(self._most_firings):
            rates = np.where(left > 0, self.rates((before + now) / 2, x), 0)
            for row, path in np.argwhere(~((rates >= 0) & (rates < np.inf))):
                raise self.error(faults.BAD_RATE, now, events[row], rates[row, path])
            waits = np.where(rates > 0, hazards[events] / rates, np.inf)
            first, wait = waits.argmin(axis=0), np.minimum(waits.min(axis=0), left)
            fires = wait < left
            hazards[events] -= rates * wait
            for row in np.unique(first[fires]):
                chosen = fires & (first == row)
                self.fire(x, events[row], chosen, now)
                hazards[events[row], chosen] = self._gap(x, events[row])[chosen]
            left = np.where(fires & self._alive(x), left - wait, 0.0)
            if not left.any():
                return
        row, path = first[left.argmax()], left.argmax()
        raise self.error(faults.ENDLESS_RATE, now, events[row], rates[row, path])

    def fire_timed(self, x: Array, before: float, now: float) -> None:
        """Fire the timed events that came due in (before, now], in the order of their listing."""
        last, firings = self.clocks(x)
        due = slice(*self._due_times.searchsorted(np.add([before, now], self.instant)))
        events, times = self._due_events[due].astype(int).tolist(), self._due_times[due]
        for event, t in sorted(zip(events, times, strict=True)):
            again = (firings[event] > 0) & (last[event] >= t - self.instant)  # as on resuming
            chosen = self._alive(x) & ~again
            self.fire(x, event, chosen, t)
            last[event, chosen] = t

    def fire_conditions(self, x: Array, now: Any, read_at: Any) -> None:
        """Fire the first event whose condition has turned true, again and again until none has.

        Conditions are read at `read_at`, just after `now`, so that t > 5 holds at the time 5.
        """
        if not (events := self.conditional).size:
            return
        held, _ = self.clocks(x)
        for _ in range(self._most_firings):
            holds = self.conditions(read_at, x) != 0
            held[events] *= holds
            turned = holds & (held[events] == 0) & self._alive(x)
            if not turned.any():
                return
            first, fires = events[turned.argmax(axis=0)], turned.any(axis=0)
            for event in np.unique(first[fires]).tolist():
                chosen = fires & (first == event)
                self.fire(x, event, chosen, now)
                held[event, chosen] = 1
        raise self.error(faults.ENDLESS_CONDITION, np.max(now), event)

    def fire(self, x: Array, event: int, chosen: Array, t: Any) -> None:
        """Fire one event on some paths. All its new values are computed from the old ones."""
        equations, rule = self.problem.equations, self.problem.equations.events[event]
        _, firings = self.clocks(x)
        firings[event, chosen] += 1
        x[self.rows.before_last, chosen] = x[self.rows.states, chosen]
        _, channel = equations.event_channels[event]
        uniforms = rounding_uniforms(
            self.problem.seed, x[self.rows.path][0], firings[event], channel
        )
        mistake, *values = _effect(equations, rule)(t, x, self.problem.parameters, uniforms)
        times = np.broadcast_to(t, chosen.shape)
        for path in np.flatnonzero(chosen & (mistake == CROSSES_COMPONENTS)):
            raise self.error(faults.HALF_A_MOVE, times[path], event)
        x[self.rows.stuck, chosen & (mistake == STUCK)] = event + 1
        for (state, _), new in zip(rule.changes, values, strict=True):
            if state in equations.nonnegative:
                for path in np.flatnonzero(chosen & (new < -faults.BELOW_ZERO * np.abs(x[state]))):
                    raise self.error(faults.NEGATIVE_STATE, times[path], event, new[path], state)
                new = np.maximum(new, 0)
            x[state, chosen] = new[chosen]

    def integrator(self, prepare: Adapter, adaptive: bool) -> Integrator:
        """An adapter's steps, taken one at a time, with the events after each."""
        advance = prepare(self.problem.without_events)
        grid, rows = self.problem.grid, self.rows

        def integrate(start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
            """Each step is a window of its own to the adapter."""
            x = start.copy()
            for window in windows:
                trajectory = np.empty((window.steps, *x.shape))
                lowest = np.full_like(x[rows.states], np.inf)
                times = grid.time(window.first + np.arange(window.steps + 1))
                for step in range(window.steps):
                    noise = Increments(*(part[step : step + 1] for part in window.noise))
                    one = Window(window.first + step, noise, np.zeros(1, int), 1)
                    (result,) = advance(x[rows.states].copy(), [one])
                    x[rows.states] = result.kept[0]
                    x[rows.before_first] = x[rows.states]
                    with np.errstate(all="ignore"):
                        self.after_step(x, times[step], times[step + 1])
                    trajectory[step], lowest = x, np.fmin(lowest, result.lowest)
                yield WindowResult(trajectory[window.keep], lowest)

        return integrate

    def clocks(self, x: Array) -> tuple[Array, Array]:
        """Views into the paths, as (events, paths): what each event remembers, and its firings.

        It remembers the hazard that is left, the time that it last fired, or whether it held.
        """
        return x[self.rows.clocks][::2], x[self.rows.clocks][1::2]

    def _alive(self, x: Array) -> Array:
        return np.asarray(np.isfinite(x[self.rows.states]).all(axis=0))

    def _gap(self, x: Array, event: int) -> Array:
        """The hazard that a random event must use up before it next fires."""
        channel, _ = self.problem.equations.event_channels[event]
        _, firings = self.clocks(x)
        return exponential_gaps(self.problem.seed, x[self.rows.path][0], firings[event], channel)


def _times(rule: EventRule, problem: Problem) -> Iterator[float]:
    """The times at which an event is due: all in the run, and perhaps two on either side."""
    period, grid = rule.period(problem.values), problem.grid
    for first in rule.first_times(problem.values):
        if not period:
            yield first
            continue
        earliest, latest = ((end - first) // period for end in (grid.t_start, grid.t_end))
        yield from rule.repeats(first, period, np.arange(max(earliest - 1, 0), latest + 2))


def formulas_of(problem: Problem, formulas: Sequence[Expr]) -> Callable[[Any, Array], Array]:
    """A function from (t, x) to (formulas, paths). A nonnegative state is read as max(x, 0)."""
    evaluate, values = _evaluator(problem.equations, tuple(formulas)), problem.parameters
    return lambda t, x: evaluate(t, x[: len(problem.start)], values)


@functools.lru_cache(maxsize=64)
def _evaluator(equations: Equations, formulas: tuple[Expr, ...]) -> Callable[..., Array]:
    return equations.evaluator(equations.at_positive_parts(formulas))


@functools.lru_cache(maxsize=4096)
def _effect(equations: Equations, rule: EventRule) -> Callable[..., Array]:
    """A function from (t, x, p, the uniform that rounds) to the mistake and the new values."""
    formulas = [rule.mistake, *(at_exact_times(new) for _, new in rule.changes)]
    evaluate = equations.evaluator(equations.at_positive_parts(formulas), ROUNDING)
    return lambda t, x, p, uniforms: evaluate(t, x[: len(equations.x)], p, uniforms)
