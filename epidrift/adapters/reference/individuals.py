"""Whole individuals in plain NumPy. Read this beside docs/individuals.md.

States are (states, paths), and rates (transitions, paths). A rate that is negative, infinite or NaN
counts as 0 here, since the compiled solvers that these check report it.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from epidrift.adapters.reference.events import ReferenceEvents, formulas_of
from epidrift.adapters.solver import Solver
from epidrift.engine.jumps import variates
from epidrift.engine.noise import Increments
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import Integrator, Problem, Window, WindowResult, stepwise
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.walk import symbols_in

_BISECTIONS = 40
"""They find the moment at which a condition turns, to a trillionth of a step."""


def _usable(rates: Array) -> Array:
    return np.where((rates > 0) & (rates < np.inf), rates, 0.0)


def _euler_multinomial(problem: Problem) -> Integrator:
    """Euler-multinomial steps (Bretó, He, Ionides and King 2009), on the compiled ones' variates.

    The transitions out of one state compete. A binomial draw says how many leave it, and further
    draws share those among its exits.
    """
    jumps, stream = problem.equations.transitions, problem.stream
    assert stream is not None
    rates = formulas_of(problem, [jump.rate for jump in jumps])
    intensities = formulas_of(problem, [jump.noise for jump in jumps])
    exits = defaultdict(list)
    for k, jump in enumerate(jumps):
        exits[(*jump.origins,) or k].append(k)  # A birth competes with nothing.

    def step(index: int, x: Array, _: Increments) -> Array:
        """`ways` are the transitions out of one state. Each has a `counter` for its variates."""
        pace, following = problem.grid.pace(index), x.copy()
        expected = _usable(rates(pace.time(index), x)) * pace.dt
        sigma = intensities(pace.time(index), x)
        counters = [
            (stream.seed, stream.first_path, stream.spent + index, c) for c in stream.channels
        ]
        for ways in exits.values():
            origins = jumps[ways[0]].origins
            present = x[origins[0]] if origins else np.full(x.shape[1], variates.RESERVOIR)
            hazards = np.where(present > 0, expected[ways] / present, 0.0)
            for hazard, k in zip(hazards, ways, strict=True):
                if jumps[k].noise != 0:
                    hazard *= variates.gamma_variates(pace.dt / sigma[k] ** 2, counters[k])
            sums = hazards.cumsum(axis=0)
            leave, stay = -np.expm1(-sums[-1]), np.exp(-sums[-1])
            left = variates.binomial_variates(present, leave, stay, counters[ways[0]])
            # From the last exit to the first, each takes its share of those who are left.
            for way, k in reversed(list(enumerate(ways))):
                taken = left
                if way:
                    taken = variates.binomial_variates(
                        left, hazards[way], sums[way - 1], counters[k]
                    )
                for state, change in jumps[k].changes:
                    following[state] += change * taken
                left = left - taken
        countless = following[problem.equations.integer_states] >= variates.MOST_COUNTED
        return np.where(countless.any(axis=0), np.nan, following)

    return stepwise(step)


class _DirectMethod:
    """Gillespie's direct method (1977), on NumPy's own variates. Random events count as jumps.

    Within a step of the grid, rates are read at its middle. So it is exact for rates that are
    constant between their jumps, and of second order in the step for any others. Each round moves
    every path by one jump. Paths are NaN from the step in which `most_rounds` are used up.
    """

    def __init__(self, most_rounds: int, problem: Problem) -> None:
        assert problem.stream is not None
        self._problem, self._rounds = problem, most_rounds
        self._events = ReferenceEvents(problem)
        self._generator = np.random.default_rng(problem.stream[:3])
        jumps, rules = problem.equations.transitions, problem.equations.events
        random = [rules[event].trigger for event in self._events.random]
        self._rates = formulas_of(problem, [*(jump.rate for jump in jumps), *random])
        self._timed = TIME in symbols_in(rules[event].trigger for event in self._events.conditional)
        # (state, change) for each channel, padded with changes of 0. A last row is for no jump.
        self._changes = np.zeros(
            (len(jumps) + len(random) + 1, max(len(j.changes) for j in jumps), 2), int
        )
        for row, jump in zip(self._changes, jumps, strict=False):
            row[: len(jump.changes)] = np.reshape(jump.changes, (-1, 2))

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        x = start.copy()
        for window in windows:
            times, kept = self._problem.grid.time(window.first + np.arange(window.steps + 1)), []
            for step in range(window.steps):
                with np.errstate(all="ignore"):
                    self._step(x, times[step], times[step + 1])
                kept += [x.copy()] if step in window.keep else []
            yield WindowResult(np.reshape(kept, (-1, *x.shape)), x[self._events.rows.states])

    def _step(self, x: Array, before: float, now: float) -> None:
        """Carry the paths from one time of the grid to the next. Each has its own time `t`."""
        events, t = self._events, np.full(x.shape[1], before)
        end = now - events.instant  # A condition that turns at `now` waits for the timed events.
        while self._rounds and (t < end).any():
            checkpoint()
            self._rounds -= 1
            sums = _usable(self._rates((before + now) / 2, x)).cumsum(axis=0)
            arrival = t + self._generator.exponential(size=len(t)) / sums[-1]
            t = self._turning(x, t, np.minimum(arrival, end))
            chosen = (sums < sums[-1] * self._generator.random(len(t))).sum(axis=0)
            self._jump(x, np.where(t == arrival, chosen, -1), t)
            events.fire_conditions(x, t, t)
        if (t < end).any():
            x[events.rows.states] = np.nan
        events.fire_timed(x, before, now)
        events.fire_conditions(x, now, now + events.instant)

    def _turning(self, x: Array, early: Array, late: Array) -> Array:
        """When the time alone first turns a condition, by bisection, or else `late`."""
        events = self._events

        def turned(t: Array) -> Array:
            held, _ = events.clocks(x)
            return np.asarray((events.conditions(t, x) != held[events.conditional]).any(axis=0))

        for _ in range(_BISECTIONS if self._timed and (some := turned(late)).any() else 0):
            middle = np.where(some, (early + late) / 2, late)
            early, late = np.where(turned(middle), [early, middle], [middle, late])
        return late

    def _jump(self, x: Array, chosen: Array, t: Array) -> None:
        """Take each path's `chosen` channel: a transition, or after those a random event, or −1.

        A transition is left out if a state has too few.
        """
        equations, following, paths = self._problem.equations, x.copy(), np.arange(len(chosen))
        for states, changes in self._changes[chosen].transpose(1, 2, 0):
            following[states, paths] += changes
        np.copyto(x, following, where=(following[list(equations.nonnegative)] >= 0).all(axis=0))
        for channel, event in enumerate(self._events.random, len(equations.transitions)):
            if (fires := chosen == channel).any():
                self._events.fire(x, event, fires, t)


_record = functools.partial(Solver, flexible=True, sparse=True, whole=True, events=ReferenceEvents)
MULTINOMIAL = _record("NumPy's multinomial steps", _euler_multinomial, {})


def direct_method(most_rounds: int) -> Solver:
    """The record of the direct method, with a budget of jumps for each path."""
    prepare = functools.partial(_DirectMethod, most_rounds)
    return _record("NumPy's direct method", prepare, {}, adaptive=True)
