"""Brownian increments that the user brings, as (paths, steps, sources)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError
from epidrift.experiments.ensembles.running.setup import Setup
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.tracing.shapes import finite_array
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument

_EXAMINED = 10**6  # increments of each source
# A source is accused only if it is off by a margin that matters, and by far more than chance.
_SKEW_MARGIN, _MOST_KURTOSIS, _LOG_VARIANCE_MARGIN = 0.3, 4, 0.1
_SIGMAS = 6
_INDEPENDENT = 1000  # Paths may be copies of one, so only this many count, or one path's steps.


def with_increments(setup: Setup, increments: Any, paths_are_set: bool) -> tuple[Setup, Array]:
    """The run on the paths and steps of some increments, and those scaled to variance 1.

    If `paths_are_set`, by the user or by draws, the increments must have as many.
    """
    (model,), stepping = setup.models, setup.stepping
    if setup.solver.whole:
        raise EpidriftError(
            f"{setup.solver.name} takes no Brownian motion. Leave out increments, and give a seed."
        )
    given, sources = finite_array("increments", increments), len(model.sources)
    wrong_axes = given.ndim != 3 or given.shape[2] != sources
    if wrong_axes or (paths_are_set and len(given) != setup.paths):
        raise EpidriftError(
            f"increments has shape {given.shape}. Give (paths, steps, sources), which here is "
            f"({setup.paths if paths_are_set else 'paths'}, steps, {sources})."
        )
    paths, steps, _ = given.shape
    dt = stepping.span / steps if stepping.dt is None else stepping.dt
    stepping = replace(stepping, dt=dt, lands=False)
    plan = stepping.schedule(model)
    if not steps == plan.grid.steps == plan.lattice.count:
        raise EpidriftError(
            f"increments has {steps} steps, but {argument('t_end')}, {argument('dt')} and "
            f"{argument('save_at')} make {plan.grid.steps}. Leave out {argument('dt')}, and save "
            "at multiples of the step."
        )
    for rule in model.sde.equations.events:
        times = rule.times(model.sde.values, plan.grid.t_start, plan.grid.t_end)
        for missed in times[~plan.grid.meets(times)]:
            raise EpidriftError(
                f"{rule.name} is due at t = {missed:.10g}, inside one of the steps that "
                f"increments fix, of {plan.grid.dt:.6g}. Give increments on steps that land there."
            )
    given /= math.sqrt(plan.dt)
    return replace(setup.with_stepping(stepping), paths=paths), given


def increment_doubts(standardised: Array, model: Model, solver: Solver) -> list[Note]:
    """The first thing that is plainly wrong with increments that should be standard normal.

    Euler's scheme means the same for any increments, and a source that is all zeros is off.
    """
    steps = standardised.shape[1]
    for source, z in zip(model.sources, standardised[: _EXAMINED // steps + 1].T, strict=True):
        if not z.any():
            continue
        with np.errstate(all="ignore"):
            variance = float((z**2).mean())
            skew, kurtosis = ((z**k).mean() / variance ** (k / 2) for k in (3, 4))
        # The factors on this cover the standard deviations of z³, z⁴ and z²: √15, √96 and √2.
        chance = _SIGMAS / math.sqrt(min(z.size, max(steps, _INDEPENDENT)))
        if abs(skew) > _SKEW_MARGIN + 4 * chance or kurtosis > _MOST_KURTOSIS + 10 * chance:
            if solver.scheme_for(model.sde.equations) != "euler":
                return [increments_not_normal(source, solver.name)]
        # The last term is for very few increments, whose variance has a long tail towards zero.
        elif abs(math.log(variance)) > _LOG_VARIANCE_MARGIN + 2 * (chance + _SIGMAS / z.size):
            return [increments_of_wrong_variance(source, variance)]
    return []


@note
def increments_not_normal(source: str, solver: str) -> Wording:
    return (
        f"The increments of {source} are not normal, and {solver} is right only if they are.",
        f"Use {argument('solver', 'compiled:euler')}.",
    )


@note
def increments_of_wrong_variance(source: str, variance: float) -> Wording:
    return (
        f"The increments of {source} have a mean square of {variance:.3g} times dt, where Brownian "
        "ones have dt.",
        "Give standard normals times √dt.",
    )
