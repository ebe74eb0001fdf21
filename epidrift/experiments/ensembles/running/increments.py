"""Brownian increments that the user brings."""

import math
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError
from epidrift.experiments.settings import Schedule
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.tracing.shapes import finite_array

_SAMPLE = 10**6


def checked_increments(increments: Any, model: Model, paths: int | None) -> Array:
    given = finite_array("increments", increments)
    wanted = (len(given) if paths is None and given.ndim else paths, len(model.sources))
    if given.ndim != 3 or given.shape[::2] != wanted:
        raise EpidriftError(
            f"increments has shape {given.shape}. Give (paths, steps, sources), which here is "
            f"({paths or 'paths'}, steps, {len(model.sources)})."
        )
    return given


def require_fitting(given: Array, model: Model, plan: Schedule) -> None:
    grid = plan.grid
    if not given.shape[1] == grid.steps == plan.lattice.count:
        raise EpidriftError(
            f"increments has {given.shape[1]} steps, but t_end, dt and save_at make "
            f"{grid.steps}. Leave out dt, and save at multiples of the step."
        )
    for rule in model.sde.equations.events:
        times = rule.times(model.sde.values, grid.t_start, grid.t_end)
        for missed in times[~grid.meets(times)]:
            raise EpidriftError(
                f"{rule.name} is due at t = {missed:.10g}, inside one of the steps that "
                f"increments fix, of {grid.dt:.6g}. Give increments on steps that land there."
            )


def not_brownian(standardised: Array, model: Model, solver: Solver) -> list[str]:
    """What is plainly wrong with increments that should be standard normal, if anything is.

    Euler's scheme means the same for any increments, and a source that is all zeros is off.
    """
    steps = standardised.shape[1]
    for name, z in zip(model.sources, standardised[: _SAMPLE // steps + 1].T, strict=True):
        if not z.any():
            continue
        margin = 6 / math.sqrt(min(z.size, max(steps, 1000)))  # Paths may be copies of one.
        with np.errstate(all="ignore"):
            square = float((z**2).mean())
            skew, kurtosis = ((z**k).mean() / square ** (k / 2) for k in (3, 4))
        subject = f"The increments of {name}"
        if abs(skew) > 0.3 + 4 * margin or kurtosis > 4 + 10 * margin:
            if solver.scheme_for(model.sde.equations) != "euler":
                return [
                    f"{subject} are not normal, and {solver.name} is right only if they are. "
                    "Use solver='compiled:euler'."
                ]
        elif abs(math.log(square)) > 0.1 + 2 * margin + 12 / z.size:
            return [
                f"{subject} have a mean square of {square:.3g} times dt, where Brownian ones have "
                "dt. Give standard normals times √dt."
            ]
    return []
