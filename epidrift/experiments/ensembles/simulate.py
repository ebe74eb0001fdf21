"""The verb `simulate`: solving a model many times, and keeping the paths."""

from dataclasses import replace
from typing import Any

from epidrift.adapters.solver import Solver
from epidrift.experiments.ensembles.results.ensemble import Ensemble, ensemble_of
from epidrift.experiments.ensembles.running.increments import increment_doubts, with_increments
from epidrift.experiments.ensembles.running.paths import require_room, solve_paths
from epidrift.experiments.ensembles.running.setup import set_up
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.model import Model
from epidrift.progress import announced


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
    setup = set_up(
        [model],
        t_end=t_end,
        dt=dt,
        paths=paths,
        seed=seed,
        solver=solver,
        error=error,
        save_at=save_at,
        draws=draws,
        workers=workers,
        executor=executor,
        force=force,
    )
    given = None
    if increments is not None:
        paths_are_set = paths is not None or draws is not None
        setup, given = with_increments(setup, increments, paths_are_set)
    require_room(setup)
    setup = setup.checked()

    (model,) = setup.models
    noise = replace(setup.noise(model), given=given)
    doubts = [] if given is None else increment_doubts(given, model, setup.solver)
    (found,) = solve_paths(setup, [(model, noise)], doubts=doubts)
    return ensemble_of(found, model, setup.solver)
