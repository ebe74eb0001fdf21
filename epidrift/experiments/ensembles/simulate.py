"""Solving a model many times."""

import contextlib
import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.noise import Noise
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run, noise_for, shares
from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.ensembles.diagnostics import DiagnosticCounts
from epidrift.experiments.ensembles.doubts import reviewed
from epidrift.experiments.ensembles.ensemble import Ensemble
from epidrift.experiments.ensembles.increments import checked_increments, not_brownian
from epidrift.experiments.ensembles.series import run_settings
from epidrift.experiments.ensembles.stepping import StepCheck, Stepping, check_step
from epidrift.experiments.progress import progress
from epidrift.experiments.settings import (
    DEFAULT_ERROR,
    accepted_error,
    choose_seed,
    horizon,
    require_memory,
)
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model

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
    error: float | None = DEFAULT_ERROR,
    increments: Any = None,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> Ensemble:
    """Simulate paths of a model.

    Args:
        t_end: The horizon. By default the model's.
        dt: The longest step. By default t_end / 1000, or as much shorter as `error` needs.
        paths: By default 1,000, or one if the model has no noise.
        seed: Without one, a fresh seed is drawn and recorded.
        solver: A name from `solvers()`, a `Stepper` or a `Solver`.
        save_at: A list of times, or their spacing. By default each step, thinned to 1,001 times.
        error: The bias to accept in any mean or standard deviation, as a share of the state's
            largest mean. A `dt` that misses it is warned of. None turns the check off.
        increments: Independent Brownian increments of variance dt, as (paths, steps, sources),
            in place of the generator's. Any areas that the solver needs still come from the seed.
        workers: The number of threads. By default one for each core.
        executor: A `concurrent.futures` executor or a Dask client, in place of the threads.
        force: Run a solver that is known to be wrong or unstable for this model.
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    record = registry.require(solver, model.sde.equations, force)
    given = None if increments is None else checked_increments(increments, model, paths)
    if given is not None:
        paths, dt = len(given), t_end / given.shape[1] if dt is None else dt
    paths, error = path_count(model, paths), accepted_error(error)
    asked = Stepping(record, t_end, dt, save_at, lands=given is None)
    plan = asked.schedule(model)
    if given is not None:
        if given.shape[1] != plan.grid.steps or len(plan.grid.counts) > 1:
            raise EpidriftError(
                f"increments has {given.shape[1]} steps, but t_end, dt and save_at make "
                f"{plan.grid.steps}. Leave out dt, and save at multiples of the step."
            )
        given /= math.sqrt(plan.dt)
    require_memory(
        len(plan.saved) * len(model.states) * paths,
        f"Keeping paths={paths:,} at {len(plan.saved):,} times",
        "Use fewer paths or fewer times in save_at, or use summarize, which keeps no paths.",
    )
    check = check_step(
        [model],
        asked,
        error,
        automatic=solver == "auto",
        workers=workers,
        executor=executor,
    )
    return run_ensemble(model, check, paths, seed, given, workers, executor)


def run_ensemble(
    model: Model,
    check: StepCheck,
    paths: int,
    seed: int,
    given: Array | None = None,
    workers: int | None = None,
    executor: Any = None,
    of_handfuls: bool = True,
) -> Ensemble:
    """`given` increments have variance 1."""
    record, plan = check.stepping.solver, check.stepping.schedule(model)
    noise = noise_for(model, seed, "levy" in record.areas, given=given)
    values, tally = np.empty((len(plan.saved), len(model.states), paths)), DiagnosticCounts(model)
    run = Run.of(model.sde, record, plan.grid, noise, plan.saved)
    tasks = shares(paths, run.batch)
    if executor is None:
        _ = run.integrator  # compiled once, before the threads start
        outcomes = map_in_order(
            lambda share: run.collect(share, values[:, :, share.start : share.stop]), tasks, workers
        )
    else:
        task = functools.partial(_collect, replace(run, noise=replace(noise, given=None)))
        outcomes = map_in_order(task, [(s, noise.among(s)) for s in tasks], workers, executor)
    with progress("simulate", paths) as bar, contextlib.closing(outcomes):
        for share, (block, excursions) in zip(tasks, outcomes, strict=True):
            if executor is not None:
                values[:, :, share.start : share.stop] = block
            tally.add(excursions)
            bar.update(len(share))

    doubts = [] if given is None else not_brownian(given, model, record)
    diagnostics = reviewed([model], check, tally, plan.notes, doubts, of_handfuls)
    settings = run_settings(
        model,
        **check.settings(plan),
        paths=paths,
        seed=seed,
        save_at=check.stepping.save_at,
        given_increments=given is not None,
    )
    return Ensemble(
        plan.times, model.states, values.transpose(2, 0, 1), diagnostics, settings, model
    )


def path_count(model: Model, paths: int | None, default: int = DEFAULT_PATHS) -> int:
    if paths is None:
        return 1 if model.noise_class == "none" else default
    return whole_number("paths", paths, most=2**32 - 1)


def _collect(run: Run, task: tuple[range, Noise]) -> tuple[Array, Excursions]:
    """Each task brings its own share of any given increments."""
    share, noise = task
    return (run if noise.given is None else replace(run, noise=noise)).collect(share)
