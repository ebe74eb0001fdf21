"""Finding a solver's record by its name, and the choice that "auto" makes."""

from collections.abc import Iterable

from epidrift.adapters.records import BUILT_IN, INDIVIDUALS
from epidrift.adapters.solver import Solver, refusal
from epidrift.errors import EpidriftError, unknown
from epidrift.models.formulas.equations import Equations
from epidrift.spelling import argument, either

_solvers = {solver.name: solver for solver in (*BUILT_IN, *INDIVIDUALS)}
_RESERVED_NAMES = frozenset(["auto", *_solvers])
_BY_GENERALITY = ("scipy:dop853", "compiled:milstein", "compiled:euler", "compiled:rk4_euler")
"""The solvers that "auto" can choose. Each serves the models of those before it."""
_MOST_ADAPTIVE_ROWS = 400
"""An adaptive method starts afresh at every row of a table, so a longer one gets fixed steps."""


def register(solver: Solver) -> Solver:
    """Make a solver known by its name, and add it to the defaults of `compare`.

    Use it when a solver of your own should be found by name, as the built-in ones are.

    Example:
        >>> _ = ed.register(ed.runge_kutta("mine:heun", A=[[0, 0], [1, 0]], b=[0.5, 0.5]))
        >>> "mine:heun" in list(ed.solvers()["solver"])
        True
    """
    if not isinstance(solver, Solver):
        raise EpidriftError(f"{argument('solver')} must be a Solver, not {solver!r}.")
    if solver.name in _RESERVED_NAMES:
        raise EpidriftError(f"The name {solver.name!r} is a built-in solver's. Choose another.")
    _solvers[solver.name] = solver
    return solver


def registered(individuals: bool = False) -> list[Solver]:
    """The solvers of the SDE and after them, if asked for, those that move whole individuals."""
    found = [solver for solver in _solvers.values() if individuals or not solver.whole]
    return sorted(found, key=lambda solver: solver.whole)


def _automatic(equations: Equations, per_path: bool) -> str:
    """The name that "auto" stands for."""
    if equations.noise_class == "none":
        long_table = any(lookup.args[0].rows > _MOST_ADAPTIVE_ROWS for lookup in equations.lookups)
        if per_path or long_table or refusal(_solvers["scipy:dop853"], equations):
            return "compiled:rk4_euler"
        return "scipy:dop853"
    # Milstein gains nothing on additive noise. On general noise its Lévy areas outweigh its gain.
    gains = equations.noise_class not in ("additive", "general")
    # In a large model its terms take longer to derive than all the rest.
    if gains and not equations.is_large and equations.has_few_pairs:
        return "compiled:milstein"
    return "compiled:euler"


def automatic_for_all(models: Iterable[Equations], per_path: bool) -> str:
    """The name that "auto" stands for where several models must share one solver."""
    return max((_automatic(equations, per_path) for equations in models), key=_BY_GENERALITY.index)


def find(solver: object, equations: Equations, per_path: bool = False) -> Solver:
    """The record for a name or for "auto". A record is returned as it is.

    `per_path` says that the paths have their own parameters or starts. An adaptive method would
    solve each alone, so "auto" then takes fixed steps.
    """
    if isinstance(solver, Solver):
        return solver
    if not isinstance(solver, str):
        raise EpidriftError(
            f"{argument('solver')} must be a name such as 'diffrax:euler', not {solver!r}. Wrap a "
            "step function of your own as ed.Stepper(step)."
        )
    name = _automatic(equations, per_path) if solver == "auto" else solver
    if name in _solvers:
        return _solvers[name]
    if full_names := [full for full in _solvers if name in full.split(":")]:
        best = min(full_names, key=lambda full: _solvers[full].library != "compiled")
        raise EpidriftError(
            f"Unknown solver {name!r}. Did you mean {best!r}? A name is library:scheme."
        )
    raise unknown("solver", name, _solvers)


def require(
    solver: object, equations: Equations, force: bool = False, per_path: bool = False
) -> Solver:
    """The record, as `find` gives it, or an error that says why it cannot solve these equations."""
    record = find(solver, equations, per_path)
    refused = refusal(record, equations, force)
    if refused is None:
        return record
    automatic = argument("solver", "auto")
    listing = either("ed.solvers(model)", "epidrift solvers MODEL")
    remedy = {
        "noise class": f" Use {automatic}, or see which apply with {listing}.",
        "events": f" Use {automatic}.",
        "size": f" Use {automatic}.",
        "hazard": f" Use {automatic}, or pass {argument('force', True)} to run it anyway.",
    }.get(refused.kind, "")
    raise EpidriftError(f"The solver {record.name} is refused: {refused.reason}.{remedy}")
