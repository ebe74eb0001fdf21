"""Which solvers `compare` and `convergence` run, and on how many paths."""

from collections.abc import Iterable
from typing import Any

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.errors import EpidriftError
from epidrift.models.model import Model
from epidrift.spelling import argument

_FEW_PATHS = 32
"""How many paths a solver gets, by default, if it cannot advance that many together."""


def choose_solvers(
    chosen: Any, model: Model, applicable_in_libraries: bool = False
) -> list[Solver]:
    """The records that `solvers=` names, each once: by name, by library, or as themselves.

    With `applicable_in_libraries`, a library stands only for its solvers that suit the model.
    """
    equations = model.sde.equations
    listed = chosen if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    records: dict[str, Solver] = {}
    for each in listed:
        library = [s for s in registry.registered(individuals=True) if s.library == each != s.name]
        if applicable_in_libraries:
            library = [solver for solver in library if not refusal(solver, equations)] or library
        for solver in library or [registry.find(each, equations)]:
            if records.setdefault(solver.name, solver) is not solver:
                raise EpidriftError(f"Two solvers are named {solver.name!r}. Rename one of them.")
    if not records:
        given = argument("solvers", chosen)
        raise EpidriftError(f"{given} names none. Leave it out to get the defaults.")
    return list(records.values())


def is_forced(solver: Solver, force: Any, model: Model) -> bool:
    """Whether `force`, which is True for all solvers or names some, takes in this one."""
    if isinstance(force, bool | None) or not force:
        return bool(force)
    return solver.name in [each.name for each in choose_solvers(force, model)]


def path_allowance(solver: Solver, paths: int) -> int:
    """How many of the paths a solver is given. One that solves them one by one gets only a few."""
    return min(paths, _FEW_PATHS) if solver.batch < _FEW_PATHS else paths
