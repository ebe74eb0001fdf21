"""A model as each library's own problem, in real time. The library is imported on the call."""

from dataclasses import replace
from typing import TYPE_CHECKING

from epidrift.adapters.solver import conversion_doubt, require_library
from epidrift.errors import EpidriftError, warn
from epidrift.models.model import Model, calculus_named, require_model
from epidrift.models.sde import SDE
from epidrift.models.structure.smoothness import noise_roots
from epidrift.notes import Wording, note
from epidrift.spelling import argument

if TYPE_CHECKING:
    from epidrift.adapters.diffrax import DiffraxProblem
    from epidrift.adapters.sdeint import SdeintProblem
    from epidrift.adapters.torchsde import TorchsdeProblem


def to_diffrax(model: Model, *, calculus: str | None = None) -> "DiffraxProblem":
    """The model as a diffrax problem, for adaptive steps, `jax.grad` or an accelerator.

    Use it to carry on in JAX with a model that you have checked here.

    It has `.terms(brownian_path)`, `.y0` and `.args`, for `diffrax.diffeqsolve`.

    Args:
        calculus: That of the solver that you will use, which diffrax does not check. The drift
            is converted, so the process stays the same. By default the model's.

    Example:
        >>> problem = ed.to_diffrax(ed.catalog["gbm"])
        >>> sorted(problem.args), problem.y0.shape
        (['mu', 'sigma'], (1,))
    """
    sde = _exported(model, calculus, "diffrax")
    from epidrift.adapters.diffrax import DiffraxProblem

    return DiffraxProblem(sde)


def to_torchsde(model: Model, *, calculus: str | None = None) -> "TorchsdeProblem":
    """The model as a `torch.nn.Module` for torchsde, to train or to join to a network.

    Use it to carry on in PyTorch with a model that you have checked here.

    Pass it to `torchsde.sdeint` with its `.y0`. Its `Parameter`s have the model's names.

    Args:
        calculus: Its `sde_type`. The drift is converted, so the process stays the same. By
            default the model's.

    Example:
        >>> module = ed.to_torchsde(ed.catalog["gbm"])
        >>> sorted(dict(module.named_parameters()))
        ['mu', 'sigma']
    """
    sde = _exported(model, calculus, "torchsde")
    from epidrift.adapters.torchsde import TorchsdeProblem

    return TorchsdeProblem(sde)


def to_sdeint(model: Model, *, calculus: str | None = None) -> "SdeintProblem":
    """The model as the `.f`, `.G` and `.y0` that sdeint's functions take.

    Use it to run a model in a script that is built on sdeint.

    Args:
        calculus: That of the function that you will use, which sdeint does not check. The drift
            is converted, so the process stays the same. By default the model's.

    Example:
        >>> import numpy as np, sdeint
        >>> problem = ed.to_sdeint(ed.catalog["gbm"])
        >>> sdeint.itoEuler(problem.f, problem.G, problem.y0, np.linspace(0, 1, 11)).shape
        (11, 1)
    """
    sde = _exported(model, calculus, "sdeint")
    from epidrift.adapters.sdeint import SdeintProblem

    return SdeintProblem(sde)


def _exported(model: Model, calculus: str | None, library: str) -> SDE:
    """The model's SDE in the calculus asked for, once it is clear that the library can take it."""
    sde = require_model(model).sde
    if sde.equations.events:
        solver = argument("solver", f"{library}:euler")
        raise EpidriftError(
            f"to_{library} cannot carry the events of {model.name!r}, since they act between the "
            f"library's steps. Use simulate with {solver} or another of its "
            "solvers, or export a model without them."
        )
    converted = sde if calculus is None else replace(sde, calculus=calculus_named(calculus))
    require_library(library, f"to_{library}")
    if doubt := conversion_doubt(sde, converted.calculus):
        warn(doubt)
    if converted.calculus == "stratonovich" and noise_roots(sde.equations):
        warn(root_in_stratonovich_form())
    if sde.logs:
        warn(logs_not_exported())
    return converted


@note
def root_in_stratonovich_form() -> Wording:
    return (
        "The noise has a root, as in √x, and Stratonovich's form has no meaning at its zero. Paths "
        "that reach it get a wrong limit from Stratonovich solvers, however short their step.",
        f"Export it with {argument('calculus', 'ito')}, and use an Itô solver.",
    )


@note
def logs_not_exported() -> Wording:
    return "An export has the usual states and not their logarithms, so its steps may cross zero."
