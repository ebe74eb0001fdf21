"""The deterministic counterpart, solved by SciPy to tight tolerance."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import integrate

from epidrift import errors
from epidrift.engine.grid import Grid
from epidrift.engine.parallel import checkpoint
from epidrift.engine.piecemeal import path_by_path
from epidrift.engine.problem import Integrator, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.walk import symbols_in
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.structure.timing import timing

Solution = Callable[[Array], Array]
Rates = Callable[[float, Array], Array]
_TOLERANCE = 1e-12
_MOST_STEPS = 100_000
_FIXED_STEPS = 20_000
_MOST_HOPS = 1000
_HUGE = 1e290
_MOST_IMPLICIT = 3000  # states, since the Jacobian is dense


def solution(
    equations: Equations,
    start: Array,
    values: Array,
    t_end: float,
    *,
    t_start: float = 0.0,
    tolerance: float = _TOLERANCE,
    warn: bool = True,
    whole: float | None = None,
) -> Solution:
    """The solution of dx = drift dt, as a function from times to (times, states).

    It starts afresh wherever a rate jumps in time. A stiff model gets an implicit method. One that
    chatters on a switch defeats every adaptive method, and gets fixed steps and a warning. From
    where the solution blows up or has no value it is NaN, with a warning too. `whole` is the length
    of the run, if this is a piece of it.
    """
    evaluate = equations.evaluator(equations.guarded(equations.drift))
    found = timing(equations, values, t_end, t_start=t_start)
    forced = TIME in symbols_in(equations.drift)
    longest = (whole or t_end - t_start) / (1000 if forced else 50)
    # A method that starts or ends on the top of a narrow pulse cannot pass over it.
    # Nor does it hunt for the corners of a table.
    sharp = found.resolution < longest or equations.lookups
    stops = np.append(found.jumps, found.landmarks if sharp else [])
    grid = Grid.even(t_end, 1, t_start).through(stops)
    grid = grid.inside() if forced else grid  # A rate may jump, or a table stop, at either end.

    def rates(t: float, x: Array) -> Array:
        return evaluate(t, x, values)

    attempts = (integrate.DOP853, tolerance), (integrate.LSODA, tolerance), (integrate.LSODA, 1e-7)
    with np.errstate(all="ignore"):
        for method, precision in attempts[: 1 if len(start) > _MOST_IMPLICIT else None]:
            if solved := _Adaptive(method, precision, longest, start).solved(rates, grid):
                at, end = solved
                trouble = f"blows up, or has no value, at t = {end:.6g}. It is NaN from then on"
                break
        else:
            at, end = (
                _fixed(rates, start, Grid.even(t_end, _FIXED_STEPS, t_start).through(stops)),
                t_start,
            )
            trouble = (
                "cannot be solved to tight tolerance, as when it slides along a switch. "
                f"It is solved by {_FIXED_STEPS:,} Euler steps instead. Paths with noise are "
                "not affected"
            )
    if warn and end < t_end:
        errors.warn(f"The model without its noise {trouble}.")
    return at


class _Adaptive:
    """One attempt by one method."""

    def __init__(self, method: Any, tolerance: float, longest: float, start: Array) -> None:
        smallest = np.abs(start[start != 0]).min(initial=1.0)
        options = {"rtol": tolerance, "atol": 1e-3 * tolerance * smallest, "max_step": longest}
        self._solver, self._start = functools.partial(method, **options), start
        self._times: list[float] = []
        self._pieces: list[Any] = []
        self._hops = 0

    def solved(self, rates: Rates, grid: Grid) -> tuple[Solution, float] | None:
        """The solution and the time to which it exists, or None if the method cannot cope."""
        self._times, x = [grid.t_start], self._start
        span, size = grid.t_end - grid.t_start, max(abs(grid.t_start), abs(grid.t_end))
        for early, late in itertools.pairwise(grid.knots.tolist()):

            def inside(t: float, x: Array, ends: Any = (early, late)) -> Array:
                return rates(min(max(t, ends[0] + grid.inset), ends[1] - grid.inset), x)

            while self._times[-1] < late:
                if (reached := self._advanced(inside, x, late, span)) is None:
                    return None
                x, now = reached, self._times[-1]
                if now < late:
                    self._hops += 1
                    if self._hops > _MOST_HOPS:
                        return None
                    if (hopped := self._hopped(inside, x, late, size)) is None:
                        return functools.partial(self._at, now), now
                    x = hopped
        return functools.partial(self._at, math.inf), math.inf

    def _advanced(self, rates: Rates, x: Array, until: float, horizon: float) -> Array | None:
        """The last state reached, or None as soon as the pace shows the end to be out of reach."""
        if not np.isfinite(rates(self._times[-1], x)).all():
            return x
        solver, milestone = self._solver(rates, self._times[-1], x, until), self._times[-1]
        for count in itertools.count(1):
            checkpoint()
            if solver.status != "running" or solver.step() or not np.abs(solver.y).max() < _HUGE:
                break
            if solver.t > self._times[-1]:
                x = solver.y.copy()
                self._times.append(solver.t)
                self._pieces.append(solver.dense_output())
            if count % 2000 == 0:
                if (solver.t - milestone) / 2000 < horizon / _MOST_STEPS:
                    return None
                milestone = solver.t
        return x

    def _hopped(self, rates: Rates, x: Array, until: float, horizon: float) -> Array | None:
        """A step fails where a switch sets an empty state going, since no tolerance is met there.

        A tiny Euler step passes that. A blow-up is told apart by what even that step does.
        """
        now = self._times[-1]
        h = min(SAME_TIME * horizon, until - now)
        change = h * rates(now, x)
        following = x + change
        size = np.abs(x).max()
        exploding = (
            size > 1e3 * np.abs(self._start).max() and np.abs(change).max() > 1e-3 * size > 0
        )
        if exploding or size > 1e-10 * _HUGE or not np.isfinite(rates(now + h, following)).all():
            return None
        self._times.append(min(now + h, until))
        self._pieces.append(lambda t: np.multiply.outer(following, np.ones_like(t)))
        return following

    def _at(self, end: float, asked: Array) -> Array:
        states = np.where((asked <= self._times[0])[:, None], self._start, np.nan)
        if self._pieces and (reached := asked <= end).any():
            states[reached] = integrate.OdeSolution(self._times, self._pieces)(asked[reached]).T
        return states


def _fixed(rates: Rates, start: Array, grid: Grid) -> Solution:
    def step(x: Array, index: int) -> Array:
        pace = grid.pace(index)
        return x + pace.dt * rates(pace.time(index), x)

    t = grid.time(np.arange(grid.steps + 1))
    x = np.array(list(itertools.accumulate(range(grid.steps), step, initial=start)))
    return lambda asked: np.column_stack([np.interp(asked, t, state) for state in x.T])


def prepare(problem: Problem) -> Integrator:
    if problem.per_path:
        return path_by_path(prepare, problem)
    grid = problem.grid

    @functools.lru_cache(maxsize=1)
    def solved(t_start: float, t_end: float, *start: float) -> Solution:
        numbers, whole = (np.array(start), problem.values), grid.t_end - grid.t_start
        return solution(problem.equations, *numbers, t_end, t_start=t_start, whole=whole)

    def read(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        span = grid.t_start, grid.t_end
        if isinstance(windows, list):  # Between events it is asked for a piece, known in advance.
            span = grid.time(windows[0].first), grid.time(windows[-1].first + windows[-1].steps)
        starts, owners = np.unique(x, axis=1, return_inverse=True)
        solutions = [solved(*span, *start) for start in starts.T]
        for window in windows:
            times = grid.time(window.first + 1 + np.arange(window.steps))
            yield window.stretch(np.stack([at(times) for at in solutions], -1)[..., owners.ravel()])

    return read
