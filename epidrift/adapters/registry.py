"""Finding solvers by name."""

from epidrift.adapters.records import BUILT_IN, WHOLE
from epidrift.adapters.solver import Solver, refusal
from epidrift.errors import EpidriftError, unknown
from epidrift.models.formulas.equations import Equations

_solvers = {solver.name: solver for solver in (*BUILT_IN, *WHOLE)}
# Milstein gains nothing on additive noise. On general noise its Lévy areas outweigh its gain.
_AUTOMATIC = {"none": "scipy:dop853", "additive": "compiled:euler", "general": "compiled:euler"}
_MOST_ADAPTIVE_ROWS = 400


def register(solver: Solver) -> Solver:
    """Make a solver known by its name, and add it to the defaults of `compare`.

    Use it when a solver of your own should be found by name, as the built-in ones are.

    Example:
        >>> _ = ed.register(ed.runge_kutta("mine:heun", A=[[0, 0], [1, 0]], b=[0.5, 0.5]))
        >>> "mine:heun" in list(ed.solvers()["solver"])
        True
    """
    if not isinstance(solver, Solver):
        raise EpidriftError(f"solver must be a Solver, not {solver!r}.")
    if solver.name == "auto" or any(solver.name == own.name for own in (*BUILT_IN, *WHOLE)):
        raise EpidriftError(f"The name {solver.name!r} is a built-in solver's. Choose another.")
    _solvers[solver.name] = solver
    return solver


def registered(whole: bool = False) -> list[Solver]:
    """Those of the diffusion, and after them, if asked for, those of whole numbers."""
    found = [solver for solver in _solvers.values() if whole or not solver.whole]
    return sorted(found, key=lambda solver: solver.whole)


def _automatic(equations: Equations, many: bool) -> str:
    """An adaptive method starts afresh for every path, and at every row of a table."""
    name = _AUTOMATIC.get(equations.noise_class, "compiled:milstein")
    if name == "compiled:milstein" and (equations.is_large or not equations.has_few_pairs):
        name = "compiled:euler"  # Milstein's terms take longer to derive than all the rest.
    long = any(lookup.args[0].rows > _MOST_ADAPTIVE_ROWS for lookup in equations.lookups)
    unsuited = _solvers[name].adaptive and (many or long or refusal(_solvers[name], equations))
    return "compiled:rk4_euler" if unsuited else name


def find(solver: object, equations: Equations, many: bool = False) -> Solver:
    """The record for a name, for "auto", or the record itself. With `many`, paths are drawn."""
    if isinstance(solver, Solver):
        return solver
    if not isinstance(solver, str):
        raise EpidriftError(
            f"solver must be a name such as 'diffrax:euler', not {solver!r}. Wrap a step function "
            "of your own as ed.Stepper(step)."
        )
    name = _automatic(equations, many) if solver == "auto" else solver
    if name not in _solvers:
        if whole := [full for full in _solvers if name in full.split(":")]:
            best = min(whole, key=lambda full: not full.startswith("compiled"))
            raise EpidriftError(
                f"Unknown solver {name!r}. Did you mean {best!r}? A name is library:scheme."
            )
        raise unknown("solver", name, _solvers)
    return _solvers[name]


def require(
    solver: object, equations: Equations, force: bool = False, many: bool = False
) -> Solver:
    """The record, or an error that says why it cannot solve these equations."""
    record = find(solver, equations, many)
    refused = refusal(record, equations, force)
    if refused is None:
        return record
    remedy = {
        "noise class": " Use solver='auto', or see which apply with ed.solvers(model).",
        "events": " Use solver='auto'.",
        "size": " Use solver='auto'.",
        "hazard": " Use solver='auto', or pass force=True (--force) to run it anyway.",
    }.get(refused.kind, "")
    raise EpidriftError(f"The solver {record.name} is refused: {refused.reason}.{remedy}")
