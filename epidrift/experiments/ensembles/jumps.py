"""The verb `simulate_jumps`: the jump process of a model of transitions, by the direct method.

The method takes no steps and is no registered solver, so it needs little of a run's set-up.
"""

import contextlib
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.jumps.direct import jump_paths, prepare
from epidrift.engine.parallel import Pool, map_in_order
from epidrift.engine.run import Excursions, noise_for, shares
from epidrift.errors import EpidriftError
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.ensembles.following.replay import Replay, Segment
from epidrift.experiments.ensembles.results.ensemble import Ensemble, ensemble_of
from epidrift.experiments.ensembles.run_settings import settings_of
from epidrift.experiments.ensembles.running.paths import Paths
from epidrift.experiments.individuals import expected_jumps, require_few_jumps
from epidrift.experiments.settings import (
    DEFAULT_STEPS,
    choose_seed,
    horizon,
    path_count,
    require_memory,
    save_times,
    saves_asked,
)
from epidrift.models.calendar import has_dates
from epidrift.models.expressions.symbols import TIME
from epidrift.models.model import Model
from epidrift.progress import announced, progress
from epidrift.spelling import argument

_DEFAULT_INTERVALS = 200  # between saved times
_BATCH = 64  # paths
_DIRECT = Solver(
    "Gillespie's direct method", prepare, {}, batch=_BATCH // 8, flexible=True, sparse=True,
    adaptive=True, cost=2, whole=True,
)  # fmt: skip
"""For following paths again. A batch is narrow, since all its steps are held at once."""


@announced("simulate_jumps")
def simulate_jumps(
    model: Model,
    *,
    t_end: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    save_at: Any = None,
    workers: int | None = None,
) -> Ensemble:
    """Exact paths of a model built from transitions, by Gillespie's direct method (1977).

    Use it when you need that very method, or the paths of an earlier run of it.

    The keywords are those of `simulate`. By default 201 times are saved. Rates must be constant in
    time. `simulate` with solver="jumps:exact" is faster, and takes any rates and events.

    Example:
        >>> sir = ed.catalog["sir-demographic"]
        >>> run = ed.simulate_jumps(sir, paths=10, seed=1)
        >>> bool((run.values.sum(axis=2) == 1000).all())
        True
    """
    t_end, seed, paths = horizon(model, t_end), choose_seed(seed), path_count(model, paths)
    save_at = saves_asked(model, save_at, has_dates(t_end))
    default_spacing = (t_end - model.t_start) / _DEFAULT_INTERVALS
    times = save_times(t_end, default_spacing if save_at is None else save_at, model.t_start)
    if obstacle := obstacle_to_direct(model):
        raise EpidriftError(obstacle)
    require_few_jumps(expected_jumps(model, t_end), paths)
    require_memory(
        len(times) * len(model.states) * paths,
        f"Keeping {argument('paths', paths, ',')} at {len(times):,} times",
        "Use fewer of either.",
    )

    sde, elapsed = model.sde, times - model.t_start
    values = np.empty((len(times), len(model.states), paths))
    solve = functools.partial(jump_paths, sde.equations, sde.start, sde.values, elapsed, seed)
    tasks = shares(paths, _BATCH)
    blocks = map_in_order(solve, tasks, workers)
    with progress("jumps", paths) as bar, contextlib.closing(blocks):
        for share, block in zip(tasks, blocks, strict=True):
            values[:, :, share.start : share.stop] = block
            bar.update(len(share))

    tally = DiagnosticCounts(model)
    tally.add(Excursions.none(model.sde.equations, paths)._replace(lost=np.isnan(values[-1, 0])))
    tally.warn_of()
    diagnostics = tally.summary().adding(step_error=0.0, step_error_se=0.0)
    settings = settings_of(
        model, t_end=t_end, dt=None, paths=paths, seed=seed, solver=_DIRECT.name, save_at=save_at
    )
    grid = Grid.even(t_end, DEFAULT_STEPS, model.t_start).through(times)
    segment = Segment.of(
        sde, _DIRECT, grid, noise_for(model, seed, levy=False), grid.position(times)
    )
    replay = Replay([segment], paths, pool=Pool(workers))
    found = Paths.of(model, times, values, diagnostics, settings)
    return ensemble_of(replace(found, replay=replay), model)


def obstacle_to_direct(model: Model) -> str:
    """Why the direct method cannot run a model, or nothing if it can."""
    equations = model.sde.equations
    remedy = f"Use simulate with {argument('solver', 'jumps:exact')}."
    if not equations.transitions:
        return (
            f"The model {model.name!r} has no jump process. Declare it with Model.from_transitions."
        )
    if equations.has_noisy_rates:
        return (
            f"The model {model.name!r} has noise= on a transition, which needs steps. Use simulate "
            f"with {argument('solver', 'jumps:multinomial')}."
        )
    if equations.events:
        return f"The model {model.name!r} has events, and the direct method takes none. {remedy}"
    for name, jump in zip(model.sources, equations.transitions, strict=True):
        if jump.rate.has(TIME):
            return (
                f"The rate of {name} depends on time, and the direct method is exact only for "
                f"rates that do not. {remedy}"
            )
    for label, count in zip(model.states, model.sde.start, strict=True):
        if count < 0 or not count.is_integer():
            return (
                f"The state {label!r} starts at {count:g}, but jumps count individuals. "
                "Start it at a whole number."
            )
    return ""
