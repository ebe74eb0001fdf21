"""The solution of a model without its noise."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.problem import EventError
from epidrift.engine.run import Run
from epidrift.errors import warn
from epidrift.experiments.diagnostics import event_names, stuck_doubt
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, revised
from epidrift.progress import announced

_FEWEST_STEPS, _MOST_STEPS = 20_000, 10**7


@announced("solving without noise")
def ode_solution(
    model: Model, t: Array, positive: bool = True, clocks: Array | None = None, **options: Any
) -> Array:
    """As (times, states). Unless `positive`, overshoots stay. `clocks` are those of its events."""
    quiet = revised(model, replace(model.sde, draws=None)).deterministic()
    sde, t_end = quiet.sde, t[-1] if t[-1] > model.t_start else model.t_start + 1
    if (solver := registry.find("auto", sde.equations)).adaptive and not sde.equations.events:
        from epidrift.adapters.scipy import solution

        values = solution(
            sde.equations, sde.start, sde.values, t_end, t_start=sde.t_start, **options
        )(t)
    else:
        try:
            values, stuck = _stepped(quiet, solver, t, t_end, clocks)
            if stuck and options.get("warn", True):
                warn(f"In the model without its noise, {stuck_doubt(stuck)}")
        except EventError as error:
            values = np.full((len(t), len(sde.start)), np.nan)
            if options.get("warn", True):
                warn(f"The model without its noise has no solution, and is NaN. {error}")
    guarded = list(sde.equations.nonnegative) if positive else []
    values[:, guarded] = np.maximum(values[:, guarded], 0)
    return values


def _stepped(
    quiet: Model, solver: Solver, t: Array, t_end: float, clocks: Array | None
) -> tuple[Array, list[str]]:
    """With the name of an event whose condition stuck, if one did."""
    span, found, steps = t_end - quiet.t_start, quiet.sde.timing(t_end), 1
    if not solver.adaptive:
        needed = span * max(4 * fastest_rate(quiet, t_end), 8 / found.resolution)
        steps = math.ceil(np.clip(needed, _FEWEST_STEPS, _MOST_STEPS))
    grid = Grid.even(t_end, steps, quiet.t_start).through(np.append(found.jumps, t)).inside()
    saved, rows = np.unique(grid.position(t), return_inverse=True)
    run = Run.of(quiet.sde, solver, grid, Noise(0, 0), saved, clocks=clocks)
    x = run.raw_rows(range(1))
    return x[rows, run.rows.states, 0], event_names(quiet, run.rows.stuck_events(x[-1]))
