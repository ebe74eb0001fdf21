"""The exact jump process of a model that is built from transitions."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from epidrift.engine.jumps.direct import jump_paths
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, shares
from epidrift.errors import EpidriftError
from epidrift.experiments.diagnostics import DiagnosticCounts, warn_of
from epidrift.experiments.ensembles.results.ensemble import Ensemble, ensemble_of
from epidrift.experiments.ensembles.running.paths import Paths
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.ensembles.statistics.series import run_settings
from epidrift.experiments.individuals import expected_jumps, require_few_jumps
from epidrift.experiments.settings import choose_seed, horizon, require_memory, save_times
from epidrift.models.expressions.symbols import TIME
from epidrift.models.model import Model
from epidrift.progress import announced, progress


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
    save_at, span = model.calendar.times("save_at", save_at), t_end - model.t_start
    times = save_times(t_end, span / 200 if save_at is None else save_at, model.t_start)
    if obstacle := obstacle_to_direct(model):
        raise EpidriftError(obstacle)
    require_few_jumps(expected_jumps(model, t_end), paths)
    shape = (len(times), len(model.states), paths)
    require_memory(
        math.prod(shape), f"Keeping paths={paths:,} at {len(times):,} times", "Use fewer of either."
    )

    values, tasks = np.empty(shape), shares(paths, 64)
    task = functools.partial(
        jump_paths,
        model.sde.equations,
        model.sde.start,
        model.sde.values,
        times - model.t_start,
        seed,
    )
    blocks = map_in_order(task, tasks, workers)
    with progress("jumps", paths) as bar, contextlib.closing(blocks):
        for share, block in zip(tasks, blocks, strict=True):
            values[:, :, share.start : share.stop] = block
            bar.update(len(share))
    tally = DiagnosticCounts(model)
    tally.add(Excursions.none(model.sde.equations, paths)._replace(lost=np.isnan(values[-1, 0])))
    diagnostics = tally.diagnostics() | {"step_error": 0.0, "step_error_se": 0.0}
    warn_of(diagnostics)
    solver = "Gillespie's direct method"
    settings = run_settings(
        model, t_end=t_end, dt=None, paths=paths, seed=seed, solver=solver, save_at=save_at
    )
    return ensemble_of(Paths.of(model, times, values, diagnostics, settings), model)


def obstacle_to_direct(model: Model) -> str:
    equations, remedy = model.sde.equations, "Use simulate with solver='jumps:exact'."
    if not equations.transitions:
        return (
            f"The model {model.name!r} has no jump process. Declare it with Model.from_transitions."
        )
    if equations.has_noisy_rates:
        return (
            f"The model {model.name!r} has noise= on a transition, which needs steps. Use simulate "
            "with solver='jumps:multinomial'."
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
