"""The statistics of an ensemble, without keeping its paths."""

import contextlib
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run, noise_for, shares
from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.accuracy.stepping import Stepping, check_step
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.draws import representative, with_draws
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.ensembles.results.summary import Summary
from epidrift.experiments.ensembles.running.review import reviewed
from epidrift.experiments.ensembles.running.streaming import Reduced, Reduction
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.answers import Level
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS
from epidrift.experiments.ensembles.statistics.sketch import QuantileSketch
from epidrift.experiments.individuals import admit
from epidrift.experiments.settings import (
    DEFAULT_ERROR,
    accepted_error,
    choose_seed,
    horizon,
    require_memory,
)
from epidrift.experiments.statistics import QUANTILES, check_quantiles
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.progress import announced, progress

_PILOT_PATHS = 4096
_MOST_DISCREPANCY_TIMES = 10_000


@announced("summarize")
def summarize(
    model: Model,
    *,
    t_end: Any = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver = "auto",
    save_at: Any = None,
    error: float | None = DEFAULT_ERROR,
    draws: Any = None,
    quantiles: Sequence[float] = QUANTILES,
    below: Mapping[str, float] | None = None,
    above: Mapping[str, float] | None = None,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> Summary:
    """Statistics of the paths that `simulate` would give, in memory that does not grow with them.

    Use it for millions of paths, as for the chance of a rare event.

    Peaks, time averages and passages are taken at every step.

    Args:
        save_at: The times of the table, or their spacing. By default about 100 times.
        quantiles: Levels to report beside 0.05, 0.5 and 0.95.
        below, above: Levels whose first passage to follow, as in below={"I": 1}.

    Example:
        >>> gbm = ed.catalog["gbm"].with_parameters(mu=0, sigma=0.2)
        >>> print(f"{ed.summarize(gbm, paths=5000, seed=1).final_size('X').mean:.1f}")
        1.0
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    model, columns, paths = with_draws(model, draws, paths)
    record = registry.require(solver, model.sde.equations, force, many=bool(columns))
    save_at = model.calendar.times("save_at", save_at)
    paths, error = path_count(model, paths), accepted_error(error)
    levels = sorted({*QUANTILES, *check_quantiles(quantiles)})
    names, totals = series.names_of(model)
    passages = _passages(names, below, above)
    admit([model], record, t_end, paths, force)

    check = check_step(
        [model],
        Stepping(record, t_end, dt, save_at, default_saves=100, t_start=model.t_start),
        error,
        automatic=solver == "auto",
        peaks=True,
        workers=workers,
        executor=executor,
    )
    record, plan = check.stepping.solver, check.stepping.schedule(model)
    grid = plan.grid
    stride = math.ceil(grid.steps / _MOST_DISCREPANCY_TIMES)
    compared = grid.time(np.arange(0, grid.steps + 1, stride))
    noise = noise_for(model, seed, "levy" in record.areas)
    run = Run.of(model.sde, record, grid, noise, range(grid.steps + 1))
    reduction = Reduction(
        model.sde, run, plan.saved, totals, passages, ode_solution(model, compared), stride
    )
    first = range(min(paths, _PILOT_PATHS // (8 if model.sde.equations.is_large else 1)))
    require_memory(
        reduction.rows * 4 * len(first),
        f"A table of {len(plan.saved):,} times",
        "Give save_at fewer.",
    )
    with progress("summarize", paths) as bar:
        edges, pilot = _pilot(reduction, model, first, workers)
        sketch, tally = QuantileSketch.empty(edges), DiagnosticCounts(model)
        distances, done = np.zeros((3, *reduction.ode.shape)), len(first) * bool(pilot)
        rest = shares(paths - done, run.batch, least=max(len(first) // run.batch, 1))
        tasks = [range(done + each.start, done + each.stop) for each in rest]
        outcomes = map_in_order(
            functools.partial(reduction.reduce, edges), tasks, workers, executor
        )
        with contextlib.closing(outcomes):
            for outcome in itertools.chain(pilot, outcomes):
                sketch.merge(outcome.sketch)
                tally.add(outcome.excursions)
                with np.errstate(all="ignore"):
                    distances += outcome.distances
                bar.update(outcome.sketch.total)

    diagnostics = reviewed([model], check, tally, plan.notes)
    options = check.settings(plan) | {"paths": paths, "seed": seed}
    options |= {"draws": list(columns)} if columns else {}
    asked = [(name, question) for question in QUESTIONS for name in names]
    asked += [(names[index], str(level)) for index, level in passages]
    return Summary(
        model,
        plan.times,
        asked,
        sketch.describe(levels),
        series.discrepancy_table(compared, model.states, distances),
        diagnostics,
        series.run_settings(model, **options, save_at=save_at, below=below, above=above),
    )


def _pilot(
    reduction: Reduction, model: Model, paths: range, workers: int | None
) -> tuple[Array, list[Reduced]]:
    """The edges for quantiles, and these paths' own part, unless draws were reordered for them."""
    mixed, run = representative(model, extremes_first=False).sde, reduction.run
    if mixed.draws:
        run = Run.of(mixed, run.solver, run.problem.grid, run.noise, run.saved)
        reduction = replace(reduction, sde=mixed, run=run)
    _ = run.integrator  # compiled once, before the threads start

    def follow(share: range) -> tuple[Array, Excursions, Array]:
        distances = np.zeros((3, *reduction.ode.shape))
        return *reduction.columns(share, distances), distances

    batches = run.shares(len(paths))
    columns, excursions, distances = zip(*map_in_order(follow, batches, workers), strict=True)
    samples = np.hstack(columns)
    sketch = QuantileSketch.of(samples)
    with np.errstate(all="ignore"):
        own = Reduced(sketch, np.sum(distances, axis=0), Excursions.joined(excursions))
    return sketch.edges, [] if mixed.draws else [own]


def _passages(names: Sequence[str], below: Any, above: Any) -> list[tuple[int, Level]]:
    found = []
    for side, levels in (("below", below), ("above", above)):
        if not isinstance(levels, Mapping | None):
            raise EpidriftError(
                f"{side} must map states to levels, as in {{'I': 1}}, not {levels!r}."
            )
        for name, value in (levels or {}).items():
            if name not in names:
                raise unknown("state", name, names)
            found.append(
                (names.index(name), Level.of(**{"below": None, "above": None, side: value}))
            )
    return found
