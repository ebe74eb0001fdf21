"""The verb `scenarios`: several models on one solver, one grid of steps and one noise."""

import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError, listing
from epidrift.experiments.draws import locate
from epidrift.experiments.ensembles.results.ensemble import Ensemble, ensemble_of
from epidrift.experiments.ensembles.running.paths import Paths, require_room, solve_paths
from epidrift.experiments.ensembles.running.setup import Setup, set_up
from epidrift.experiments.ensembles.running.tables import Table, TableErrors, with_table_checked
from epidrift.experiments.scenarios.pairing import paired
from epidrift.experiments.scenarios.result import Scenarios, shared_names
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.model import Model
from epidrift.progress import announced
from epidrift.spelling import argument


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
    _require_comparable(models, t_end)
    setup = set_up(
        list(models.values()),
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
    for name in setup.draws:
        _require_same_value(models.values(), name)
    return Scenarios(*paired_runs(list(models), setup))


def paired_runs(
    names: Sequence[str],
    setup: Setup,
    amended: Callable[[Paths, str], Paths] = lambda paths, _: paths,
) -> tuple[dict[str, Model], dict[str, Ensemble], TableErrors]:
    """The models of a set-up and their runs by name, and the step's errors in their differences.

    A caller may have each scenario's paths `amended`.
    """
    require_room(setup, copies=len(names))
    setup = setup.checked()

    aligned, channels = zip(*paired(setup.models, individuals=setup.solver.whole), strict=True)
    headings = [f", difference of {name}" for name in names]
    table = Table(aligned, headings, shared_names(aligned), (), channels)
    setup, step_errors = with_table_checked(setup, table)
    noises = [
        replace(setup.noise(m), channels=own) for m, own in zip(aligned, channels, strict=True)
    ]
    solved = solve_paths(setup, list(zip(aligned, noises, strict=True)))
    runs = {
        name: ensemble_of(amended(found, name), model, setup.solver)
        for name, found, model in zip(names, solved, aligned, strict=True)
    }
    return dict(zip(names, setup.models, strict=True)), runs, step_errors


def _require_comparable(models: Any, t_end: Any) -> None:
    """Refuse anything but two or more named models that cover the same time."""
    named = isinstance(models, Mapping) and all(isinstance(name, str) for name in models)
    if not (named and len(models) > 1 and all(isinstance(m, Model) for m in models.values())):
        raise EpidriftError(
            "models must map two names or more to models, as in {'none': a, 'lockdown': b}, not "
            f"{reprlib.repr(models)}."
        )
    remedies = dict.fromkeys(("t_start", "time_unit", "origin"), "Give them all the same.")
    if t_end is None:
        remedies["t_end"] = f"Give scenarios a {argument('t_end')}."
    for key, remedy in remedies.items():
        values = {name: getattr(model, key) for name, model in models.items()}
        if len(set(values.values())) > 1:
            found = listing(f"{value} in {name!r}" for name, value in values.items())
            raise EpidriftError(f"The scenarios differ in {key}: {found}. {remedy}")


def _require_same_value(models: Iterable[Model], drawn: str) -> None:
    """Refuse to draw what the scenarios differ in, since the draws would wipe that out."""
    values: set[bytes | None] = set()
    for model in models:
        sde, target = model.sde, locate(model, drawn)
        # A start that follows from parameters was not set to differ.
        follows = target.is_start and set(target.flat_places) <= set(sde.start_formulas)
        own = (sde.start if target.is_start else sde.values)[target.places]
        values.add(None if follows else own.tobytes())
    if len(values) > 1:
        raise EpidriftError(
            f"{argument('draws')} gives {drawn!r} to every scenario, but the scenarios differ in "
            "it. Let them differ in another parameter, such as a factor on it."
        )
