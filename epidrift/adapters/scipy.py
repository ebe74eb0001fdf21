"""The deterministic counterpart, solved by SciPy to tight tolerance."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import integrate

from epidrift.engine.problem import Integrator, Problem, Window, WindowResult
from epidrift.errors import SimulationWarning
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.structure import jump_times
from epidrift.models.formulas.symbols import TIME

Solution = Callable[[Array], Array]
_TOLERANCE = 1e-12
_MOST_STEPS = 100_000
_FIXED_STEPS = 20_000


def solution(
    equations: Equations,
    start: Array,
    values: Array,
    t_end: float,
    dt: float | None = None,
    warn: bool = True,
    t_start: float = 0.0,
) -> Solution:
    """The solution of dx = drift dt, as a function from times since `t_start` to (times, states).

    It is NaN from where the solution blows up. A stiff model gets an implicit method. One that
    chatters on a switch defeats every adaptive method, and gets fixed steps and a warning.
    """
    evaluate = equations.evaluator(equations.guarded(equations.drift))

    def rates(t: float, x: Array) -> Array:
        return evaluate(t_start + t, x, values)

    with np.errstate(all="ignore"):
        for method in (integrate.DOP853, integrate.LSODA):
            if solved := _adaptive(
                method, rates, start, t_end, _longest_step(equations, values, t_end, dt)
            ):
                return solved
        if warn:
            warnings.warn(
                "The ODE cannot be solved to tight tolerance, as when it slides along a switch. "
                f"It is solved by {_FIXED_STEPS:,} Euler steps instead.",
                SimulationWarning,
                stacklevel=2,
            )
        return _fixed(rates, start, t_end)


def _longest_step(equations: Equations, values: Array, t_end: float, dt: float | None) -> float:
    """An adaptive method must not pass over a pulse in a rate that steps of `dt` would see."""
    if not any(rate.has(TIME) for rate in equations.drift):
        return t_end / 50
    pulses = np.diff(jump_times(equations, values))
    return max(min(t_end / 1000, dt or t_end, *(pulses / 2)), t_end / _FIXED_STEPS)


def _adaptive(
    method: Any, rates: Any, start: Array, t_end: float, longest: float
) -> Solution | None:
    """None as soon as the pace shows that the horizon is out of reach."""
    smallest = np.abs(start[start != 0]).min(initial=1.0)
    tolerances = {"rtol": _TOLERANCE, "atol": 1e-3 * _TOLERANCE * smallest}
    solver = method(rates, 0.0, start, t_end, max_step=longest, **tolerances)
    times, pieces, milestone = [0.0], [], 0.0
    for count in itertools.count(1):
        if solver.status != "running" or solver.step() or not np.abs(solver.y).max() < 1e100:
            break
        if solver.t > times[-1]:
            times.append(solver.t)
            pieces.append(solver.dense_output())
        if count % 2000 == 0:
            if (solver.t - milestone) / 2000 < t_end / _MOST_STEPS:
                return None
            milestone = solver.t
    end = np.inf if solver.status == "finished" else times[-1]

    def at(asked: Array) -> Array:
        states, reached = np.full((len(asked), len(start)), np.nan), asked <= end
        if pieces and reached.any():
            states[reached] = integrate.OdeSolution(times, pieces)(asked[reached]).T
        return states

    return at


def _fixed(rates: Any, start: Array, t_end: float) -> Solution:
    t, h = np.linspace(0, t_end, _FIXED_STEPS + 1, retstep=True)
    x = np.array(
        list(itertools.accumulate(t[:-1], lambda y, now: y + h * rates(now, y), initial=start))
    )
    return lambda asked: np.column_stack([np.interp(asked, t, state) for state in x.T])


def prepare(problem: Problem) -> Integrator:
    grid = problem.grid

    @functools.lru_cache(maxsize=1)
    def solved(*start: float) -> Solution:
        numbers = np.array(start), problem.values
        return solution(problem.equations, *numbers, grid.span, grid.dt, t_start=grid.t_start)

    def read(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        starts, owners = np.unique(x, axis=1, return_inverse=True)
        solutions = [solved(*start) for start in starts.T]
        for window in windows:
            times = grid.time(window.first + 1 + np.arange(window.steps)) - grid.t_start
            yield window.stretch(np.stack([at(times) for at in solutions], -1)[..., owners.ravel()])

    return read
