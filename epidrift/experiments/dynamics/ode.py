"""The solution of a model without its noise.

`ode_solution` is for a model, at any times. SciPy solves it, unless it has events or long tables,
which go through a `Run`. `at_end` and `at_midpoints` are for equations on a given grid. They take a
`Run` of compiled Runge–Kutta steps, which is smooth in its start and costs little to repeat.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sympy import S

from epidrift import errors
from epidrift.adapters import registry, scipy
from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.problem import EventError, Problem
from epidrift.engine.run import Run
from epidrift.experiments.diagnostics import event_names, stuck_wording
from epidrift.experiments.dynamics.timescale import resolving_step
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model, revised
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced

_FEWEST_STEPS, _MOST_STEPS = 20_000, 10**7  # where they are fixed
_NO_NOISE = Noise(seed=0, sources=0)


@note
def stuck_in_the_ode(events: Sequence[str]) -> Wording:
    return stuck_wording("In the model without its noise", events)


@note
def event_fails_in_the_ode(failure: str) -> Wording:
    """`failure` is the message of the event's error."""
    return f"The model without its noise has no solution, and is NaN. {failure}"


@announced("solving without noise")
def ode_solution(
    model: Model,
    t: Array,
    positive: bool = True,
    clocks: Array | None = None,
    *,
    tolerance: float = scipy.TOLERANCE,
    rough: bool = False,
    warn: bool = True,
) -> Array:
    """The states of the model without its noise and its random events, as (times, states).

    Args:
        positive: Whether a nonnegative state that is below zero is given as 0.
        clocks: What the events remember of an earlier run.
        tolerance: SciPy's relative tolerance, if there are no events.
        rough: Whether an estimate will do, within a small budget of steps. t[0] is then the start.
        warn: Whether to warn of a solution that blows up, or of an event that sticks or fails.
    """
    ode = revised(model, replace(model.sde, draws=None)).deterministic()
    equations, start, values = ode.sde.equations, ode.sde.start, ode.sde.values
    t_end = t[-1] if t[-1] > ode.t_start else ode.t_start + 1
    solver = registry.find("auto", equations)
    if rough and not equations.events:
        x = scipy.rough_solution(equations, start, values, t)
    elif solver.adaptive and not equations.events:
        x = scipy.solution(
            equations, start, values, t_end, t_start=ode.t_start, tolerance=tolerance, warn=warn
        )(t)
    else:
        x, doubt = _through_a_run(ode, solver, t, t_end, clocks)
        if doubt and warn:
            errors.warn(doubt)
    if positive:
        x[:, equations.nonnegative] = np.maximum(x[:, equations.nonnegative], 0)
    return x


def _through_a_run(
    ode: Model, solver: Solver, t: Array, t_end: float, clocks: Array | None
) -> tuple[Array, Note | None]:
    """The states at some times, and a doubt if an event stuck or failed."""
    steps = 1
    if not solver.adaptive:
        needed = (t_end - ode.t_start) / resolving_step(ode, t_end)
        steps = math.ceil(np.clip(needed, _FEWEST_STEPS, _MOST_STEPS))
    knots = np.append(ode.sde.timing(t_end).jumps, t)
    grid = Grid.even(t_end, steps, ode.t_start).through(knots).inside()
    saved, place_of_time = np.unique(grid.position(t), return_inverse=True)
    run = Run.of(ode.sde, solver, grid, _NO_NOISE, saved, clocks=clocks)
    try:
        rows = run.raw_rows(range(1))
    except EventError as error:
        return np.full((len(t), len(ode.states)), np.nan), event_fails_in_the_ode(str(error))
    stuck = event_names(ode, run.rows.stuck_events(rows[-1]))
    return rows[place_of_time, run.rows.states, 0], stuck_in_the_ode(stuck) if stuck else None


@functools.lru_cache(maxsize=32)
def subsystem(equations: Equations, moving: tuple[int, ...]) -> Equations:
    """The ODE in which only some states drift. It has no noise and no events."""
    drifting = set(moving)
    return replace(
        equations,
        drift=tuple(f if i in drifting else S.Zero for i, f in enumerate(equations.drift)),
        sources=Layout("noise source", (), ()),
        columns=(),
        factor=(),
        transitions=(),
        events=(),
    )


def _runge_kutta(ode: Equations, values: Array, grid: Grid, starts: Array, saved: Array) -> Array:
    """The solutions from `starts`, as (saved, states, starts), by the classical method of order 4.

    `starts` is (states, starts), and `saved` has the numbers of the steps to keep.
    """
    solver = registry.find("compiled:rk4_euler", ode)
    problem = Problem(ode, starts[:, 0], values, grid, "ito")
    return Run(solver, problem, _NO_NOISE, saved, starts).raw_rows(range(starts.shape[1]))


def at_end(ode: Equations, values: Array, grid: Grid, starts: Array) -> Array:
    """The solutions at the end of a grid, from `starts`. Both are (states, starts)."""
    return _runge_kutta(ode, values, grid, starts, np.array([grid.steps]))[0]


def at_midpoints(ode: Equations, values: Array, grid: Grid, start: Array) -> tuple[Array, Array]:
    """One solution in the middle of each step, as (steps, states), and at the end of the grid."""
    halves = grid.split(2)
    saved = np.append(np.arange(1, halves.steps, 2), halves.steps)
    x = _runge_kutta(ode, values, halves, start[:, None], saved)[:, :, 0]
    return x[:-1], x[-1]
