"""Solving a model many times."""

import contextlib
import math
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run, noise_for, shares
from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.ensembles.diagnostics import DiagnosticCounts, warn_of_overflow
from epidrift.experiments.ensembles.ensemble import Ensemble
from epidrift.experiments.ensembles.series import run_settings
from epidrift.experiments.progress import progress
from epidrift.experiments.settings import choose_seed, horizon, require_memory, schedule
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model
from epidrift.models.tracing.shapes import finite_array

DEFAULT_PATHS = 1000


def simulate(
    model: Model,
    *,
    t_end: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver = "auto",
    save_at: Any = None,
    increments: Any = None,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> Ensemble:
    """Simulate paths of a model.

    Args:
        t_end: The horizon. By default the model's.
        dt: The longest step. By default t_end / 1000.
        paths: By default 1,000, or one if the model has no noise.
        seed: Without one, a fresh seed is drawn and recorded.
        solver: A name from `solvers()`, a `Stepper` or a `Solver`.
        save_at: A list of times, or their spacing. By default each step, thinned to 1,001 times.
        increments: Independent Brownian increments of variance dt, as (paths, steps, sources),
            in place of the generator's. Any areas that the solver needs still come from the seed.
        workers: The number of threads. By default one for each core.
        executor: A `concurrent.futures` executor or a Dask client, in place of the threads.
        force: Run a solver that is known to be wrong or unstable for this model.
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    record = registry.require(solver, model.sde.equations, force)
    given = None if increments is None else _checked_increments(increments, model, paths)
    if given is not None:
        paths, dt = len(given), t_end / given.shape[1] if dt is None else dt
    paths = path_count(model, paths)
    plan = schedule(t_end, dt, save_at)
    if given is not None:
        if given.shape[1] != plan.grid.steps:
            raise EpidriftError(
                f"increments has {given.shape[1]} steps, but t_end, dt and save_at make "
                f"{plan.grid.steps}. Leave out dt, and save at multiples of the step."
            )
        given /= math.sqrt(plan.grid.dt)
    shape = (len(plan.saved), len(model.states), paths)
    require_memory(
        math.prod(shape),
        f"Keeping paths={paths:,} at {shape[0]:,} times",
        "Use fewer paths or fewer times in save_at, or use summarize, which keeps no paths.",
    )
    noise = noise_for(model, seed, "levy" in record.areas, given=given)
    values, tally = np.empty(shape), DiagnosticCounts(model)
    _fill(values, tally, Run.of(model.sde, record, plan.grid, noise, plan.saved), workers, executor)

    diagnostics = tally.diagnostics(plan.notes)
    warn_of_overflow(diagnostics)
    settings = run_settings(
        model,
        t_end=t_end,
        dt=plan.grid.dt,
        paths=paths,
        seed=seed,
        solver=record.name,
        save_at=save_at,
        given_increments=given is not None,
    )
    return Ensemble(
        plan.times, model.states, values.transpose(2, 0, 1), diagnostics, settings, model
    )


def path_count(model: Model, paths: int | None, default: int = DEFAULT_PATHS) -> int:
    if paths is None:
        return 1 if model.noise_class == "none" else default
    return whole_number("paths", paths, most=2**32 - 1)


def _fill(
    values: Array, tally: DiagnosticCounts, run: Run, workers: int | None, executor: Any
) -> None:
    def in_place(share: range) -> tuple[Array, Excursions]:
        return run.collect(share, values[:, :, share.start : share.stop])

    if executor is None:
        _ = run.integrator  # compiled once, before the threads start
    tasks = shares(values.shape[2], run.batch)
    outcomes = map_in_order(in_place if executor is None else run.collect, tasks, workers, executor)
    with progress("simulate", values.shape[2]) as bar, contextlib.closing(outcomes):
        for share, (block, excursions) in zip(tasks, outcomes, strict=True):
            if executor is not None:
                values[:, :, share.start : share.stop] = block
            tally.add(excursions)
            bar.update(len(share))


def _checked_increments(increments: Any, model: Model, paths: int | None) -> Array:
    given = finite_array("increments", increments)
    wanted = (len(given) if paths is None and given.ndim else paths, len(model.sources))
    if given.ndim != 3 or given.shape[::2] != wanted:
        raise EpidriftError(
            f"increments has shape {given.shape}. Give (paths, steps, sources), which here is "
            f"({paths or 'paths'}, steps, {len(model.sources)})."
        )
    return given
