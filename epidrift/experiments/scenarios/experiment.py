"""Running scenarios with one step and one noise."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.run import noise_for
from epidrift.errors import EpidriftError, listing
from epidrift.experiments.accuracy.stepping import Stepping, check_step, default_saves
from epidrift.experiments.draws import locate, with_draws
from epidrift.experiments.ensembles.results.ensemble import ensemble_of
from epidrift.experiments.ensembles.running.paths import require_room, solve
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.individuals import admit
from epidrift.experiments.scenarios.pairing import paired
from epidrift.experiments.scenarios.result import Scenarios
from epidrift.experiments.settings import DEFAULT_ERROR, accepted_error, choose_seed, horizon
from epidrift.models.model import Model
from epidrift.progress import announced

# Of the solvers that "auto" can choose, each serves the models of those before it.
_SERVING = ("scipy:dop853", "compiled:milstein", "compiled:euler", "compiled:rk4_euler")


@announced("scenarios")
def scenarios(
    models: Mapping[str, Model],
    *,
    t_end: Any = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver = "auto",
    save_at: Any = None,
    error: float | None = DEFAULT_ERROR,
    draws: Any = None,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> Scenarios:
    """What an intervention changes: each model against the first, path by path.

    Use it to estimate cases averted or a peak delayed. For a range of one value, use `sweep`.

    All have the same steps and the same noise, so a difference is known far better than either
    side of it. Other keywords are as for `simulate`.

    Args:
        models: By name, as in {"none": a, "lockdown": b}. The first is the baseline.

    Example:
        >>> sir = ed.catalog["sir-demographic"]
        >>> models = {"none": sir, "distancing": sir.with_parameters(c=8)}
        >>> table = ed.scenarios(models, paths=200, seed=1).table
        >>> bool(table.query("state == 'R' and question == 'final size'")["mean"].item() < 0)
        True
    """
    t_end, seed, drawn = _shared_horizon(models, t_end), choose_seed(seed), {}
    for name, model in models.items():
        drawn[name], columns, paths = with_draws(model, draws, paths)
    _require_apart(models, list(columns))
    every = list(drawn.values())
    if automatic := solver == "auto":
        own = (registry.find("auto", each.sde.equations, bool(columns)).name for each in every)
        solver = max(own, key=_SERVING.index)
    record, *_ = (registry.require(solver, each.sde.equations, force) for each in every)
    paths, save_at = (
        max(path_count(each, paths) for each in every),
        every[0].calendar.times("save_at", save_at),
    )
    asked = Stepping(
        record, t_end, dt, save_at, default_saves(every[0]), t_start=every[0].t_start, beside=every
    )
    require_room(
        max(every, key=lambda each: len(each.states)), asked.schedule(every[0]), paths, len(every)
    )
    admit(every, record, t_end, paths, force)
    shared: dict[str, Any] = {"workers": workers, "executor": executor}
    check = check_step(every, asked, accepted_error(error), automatic=automatic, **shared)

    runs, record = {}, check.stepping.solver
    for name, (model, channels) in zip(drawn, paired(every, record.whole), strict=True):
        noise = replace(noise_for(model, seed, "levy" in record.areas), channels=channels)
        runs[name] = ensemble_of(
            solve(model, check, noise, paths, **shared).drawn(columns, models[name]), model, record
        )
    return Scenarios(drawn, runs)


def _shared_horizon(models: Any, t_end: Any) -> float:
    named = isinstance(models, Mapping) and all(isinstance(name, str) for name in models)
    if not (named and len(models) > 1 and all(isinstance(m, Model) for m in models.values())):
        raise EpidriftError(
            "models must map two names or more to models, as in {'none': a, 'lockdown': b}, not "
            f"{reprlib.repr(models)}."
        )
    for key in ("t_start", "time_unit", "origin", *["t_end"] * (t_end is None)):
        if len({getattr(model, key) for model in models.values()}) > 1:
            found = listing(f"{getattr(model, key)} in {name!r}" for name, model in models.items())
            remedy = "Give scenarios a t_end." if key == "t_end" else "Give them all the same."
            raise EpidriftError(f"The scenarios differ in {key}: {found}. {remedy}")
    return horizon(next(iter(models.values())), t_end)


def _require_apart(models: Mapping[str, Model], drawn: Sequence[str]) -> None:
    """A draw would wipe out a difference between the scenarios in the same value."""
    for name in drawn:
        values = set()
        for model in models.values():
            initial, places = locate(model, name)
            following = initial and set(places.ravel().tolist()) <= set(model.sde.start_formulas)
            values.add(
                following or (model.sde.start if initial else model.sde.values)[places].tobytes()
            )
        if len(values) > 1:
            raise EpidriftError(
                f"draws gives {name!r} to every scenario, but the scenarios differ in it. Let them "
                "differ in another parameter, such as a factor on it."
            )
