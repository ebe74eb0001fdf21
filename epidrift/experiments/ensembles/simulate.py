"""Solving a model many times."""

import math
from typing import Any

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.run import noise_for
from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.accuracy.stepping import Stepping, check_step, default_saves
from epidrift.experiments.draws import with_draws
from epidrift.experiments.ensembles.results.ensemble import Ensemble, ensemble_of
from epidrift.experiments.ensembles.running.increments import (
    checked_increments,
    not_brownian,
    require_fitting,
)
from epidrift.experiments.ensembles.running.paths import require_room, solve
from epidrift.experiments.individuals import admit
from epidrift.experiments.settings import (
    DEFAULT_ERROR,
    accepted_error,
    choose_seed,
    horizon,
)
from epidrift.models.model import Model
from epidrift.progress import announced

DEFAULT_PATHS = 1000


@announced("simulate")
def simulate(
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
    increments: Any = None,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> Ensemble:
    """Simulate many courses of a model, called paths.

    Use it to see what an epidemic may do, and how widely its course can vary. It chooses the step,
    and warns if the result may be wrong. For more paths than fit in memory, use `summarize`.

    Args:
        t_end: The horizon. By default the model's.
        dt: The longest step. By default a thousandth of the run, or less if `error` needs it.
        paths: By default 1,000; 100 for a model of over 400 states; or one if it has no noise.
        seed: Without one, a fresh seed is drawn and recorded.
        solver: A name from `solvers()`, a `Stepper` or a `Solver`. "jumps:exact" and
            "jumps:multinomial" move whole individuals.
        save_at: A list of times, or their spacing. By default each step, thinned to 1,001 times,
            or to 101 for a model of over 400 states.
        error: The bias to accept in any mean or standard deviation, as a share of the state's
            largest mean. A `dt` that misses it is warned of. None turns the check off.
        draws: A DataFrame with a row for each path, whose columns name parameters or starts.
        increments: Independent Brownian increments of variance dt, as (paths, steps, sources),
            in place of the generator's. Any areas that the solver needs still come from the seed.
        workers: The number of threads. By default one for each core.
        executor: A `concurrent.futures` executor or a Dask client, in place of the threads.
        force: Run a solver that is known to be wrong or unstable for this model.

    Example:
        >>> run = ed.simulate(ed.catalog["sir-demographic"], paths=200, save_at=1, seed=1)
        >>> run["I"].shape  # paths, times
        (200, 41)
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    declared = model
    model, columns, paths = with_draws(model, draws, paths)
    record = registry.require(solver, model.sde.equations, force, many=bool(columns))
    if record.whole and increments is not None:
        raise EpidriftError(
            f"{record.name} takes no Brownian motion. Leave out increments, and give a seed."
        )
    given = None if increments is None else checked_increments(increments, model, paths)
    if given is not None:
        paths, dt = len(given), (t_end - model.t_start) / given.shape[1] if dt is None else dt
    paths, error = path_count(model, paths), accepted_error(error)
    save_at = model.calendar.times("save_at", save_at)
    asked = Stepping(
        record, t_end, dt, save_at, default_saves(model), given is None, t_start=model.t_start
    )
    plan = asked.schedule(model)
    if given is not None:
        require_fitting(given, model, plan)
        given /= math.sqrt(plan.dt)
    require_room(model, plan, paths)
    admit([model], record, t_end, paths, force)
    shared: dict[str, Any] = {"workers": workers, "executor": executor}
    check = check_step([model], asked, error, automatic=solver == "auto", **shared)
    record = check.stepping.solver
    noise = noise_for(model, seed, "levy" in record.areas, given=given)
    doubts = [] if given is None else not_brownian(given, model, record)
    found = solve(model, check, noise, paths, doubts=doubts, **shared)
    return ensemble_of(found.drawn(columns, declared), model, record)


def path_count(model: Model, paths: int | None, default: int = DEFAULT_PATHS) -> int:
    if paths is None:
        most = DEFAULT_PATHS // 10 if model.sde.equations.is_large else default
        return min(default, most) if model.sde.is_random else 1
    return whole_number("paths", paths, most=2**32 - 1)
