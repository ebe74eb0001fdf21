"""The record that says what a solver needs and what it achieves, and its match to a model."""

import functools
import importlib
import importlib.util
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from epidrift.engine.noise import Area
from epidrift.engine.piecemeal import piecemeal, through_logarithms
from epidrift.engine.problem import Adapter, EventLoop, Integrator, Problem
from epidrift.errors import EpidriftError
from epidrift.models.formulas.equations import MOST_PAIRS, Calculus, Equations, NoiseClass
from epidrift.models.formulas.undefined import as_python
from epidrift.models.sde import SDE
from epidrift.models.structure.smoothness import noise_jumps, roughness
from epidrift.notes import Note, Wording, note
from epidrift.progress import progress
from epidrift.spelling import argument

_MOST_DENSE = 4_000_000
"""The entries of the largest noise matrix that a solver may hold in full, for each path."""
_VERY_SLOW = 1000
"""The `cost` from which a solver cannot be given the many steps that stability may need."""
_ORDER_LIMITS = {"switch": 0.5, "kink": 1.0, "root": 1.0, "jump": 0.5}
"""The strong order that is left of any scheme's, by the way in which a model fails to be smooth."""


def orders(
    additive: float,
    commutative: float | None = None,
    general: float | None = None,
    *,
    diagonal: float | None = None,
) -> dict[NoiseClass, float]:
    """A scheme's strong orders by noise class. A class that is left out is one that it refuses.

    Scalar and diagonal noise commute, so they share that order. `diagonal` gives theirs for a
    scheme that takes no other commutative noise.
    """
    found: dict[NoiseClass, float | None] = {
        "none": additive,
        "additive": additive,
        "scalar": diagonal or commutative,
        "diagonal": diagonal or commutative,
        "commutative": commutative,
        "general": general,
    }
    return {noise: order for noise, order in found.items() if order is not None}


def compiled_events(problem: Problem) -> EventLoop:
    """The loop that fires events for every solver but the references. It loads Numba."""
    from epidrift.engine.events.loop import Events

    return Events(problem)


@dataclass(frozen=True, eq=False)
class Solver:
    """One scheme in one library.

    Use it to connect another library, as docs/architecture.md shows. For one step function of your
    own, `Stepper` is simpler.

    Args:
        name: `library:scheme`.
        prepare: The adapter, a function from a problem to an integrator.
        strong_orders: For each noise class that the solver accepts.
        calculus: The one whose drift it must be given, or None if it follows the model's.
        areas: What it needs beside the increments: "space-time", "levy" or both.
        scheme: Solvers that name the same scheme must agree to rounding. A function may
            name it for some equations only.
        requires: The module to import, which is also the name of the extra that installs it.
        hazard: Why the solver would be silently wrong or unstable for some equations, or None.
        batch: How many paths it best advances together.
        summary: One line for the table of solvers.
        flexible: Whether the adapter itself takes unequal steps, and parameters that differ by
            path. Any other is given equal steps and one set of parameters at a time.
        sparse: Whether it never holds the noise as a full matrix of states × sources.
        fails_at_zero: Whether its limit can be wrong where a root in the noise is zero. By
            default that holds for the Stratonovich calculus, whose drift is not defined there.
        adaptive: Whether it controls its own error, so that the grid only says where to report.
        cost: Of a step on a few paths, roughly, in compiled steps. It bounds the check of the step.
        whole: Whether it moves whole individuals by a model's transitions, and takes no Brownian
            motion. If it is adaptive too, it fires the events itself.
        unfit: Why it cannot solve some equations at all, or None.
        implicit: Whether its steps are implicit in the drift. They are then stable at any length,
            but damp the noise of a fast state.
        events: What fires the events between its steps. By default the compiled loop.

    Example:
        >>> import dataclasses
        >>> heun = ed.runge_kutta("mine:heun", A=[[0, 0], [1, 0]], b=[0.5, 0.5])
        >>> isinstance(heun, ed.Solver), dataclasses.replace(heun, name="other:heun").library
        (True, 'other')
    """

    name: str
    prepare: Adapter
    strong_orders: Mapping[NoiseClass, float]
    _: KW_ONLY
    calculus: Calculus | None = "ito"
    areas: tuple[Area, ...] = ()
    scheme: str | Callable[[Equations], str | None] | None = None
    requires: str | None = None
    hazard: Callable[[Equations], str | None] | None = None
    batch: int = 8192
    summary: str = ""
    flexible: bool = False
    sparse: bool = False
    fails_at_zero: bool | None = None
    adaptive: bool = False
    cost: float = 30
    whole: bool = False
    unfit: Callable[[Equations], str | None] | None = None
    events: Callable[[Problem], EventLoop] = compiled_events
    implicit: bool = False

    @property
    def library(self) -> str:
        return self.name.partition(":")[0]

    @property
    def is_reference(self) -> bool:
        return self.library == "reference"

    @property
    def is_very_slow(self) -> bool:
        return self.cost >= _VERY_SLOW

    @property
    def weak_orders(self) -> Mapping[NoiseClass, float]:
        """Lower bounds: a weak order is at least 1, and at least the strong order."""
        return {noise: max(1.0, order) for noise, order in self.strong_orders.items()}

    @property
    def noise_calculus(self) -> Calculus:
        """Where it reads the noise: at the start of a step, as Itô does, or also within it."""
        return "stratonovich" if self.calculus == "stratonovich" or self.fails_at_zero else "ito"

    def order_for(self, equations: Equations) -> float:
        """The strong order to expect, given the noise class and the coefficients' smoothness."""
        limits = [_ORDER_LIMITS[kind] for kind in roughness(equations)]
        return min([self.strong_orders[equations.noise_class], *limits])

    def weak_order_for(self, equations: Equations) -> float:
        """The weak order to expect. Coefficients that are not smooth bring it down to 1."""
        return 1.0 if self.whole else max(1.0, self.order_for(equations))

    def scheme_for(self, equations: Equations) -> str | None:
        """The scheme's name, if other programs should give the same numbers on these equations."""
        return self.scheme(equations) if callable(self.scheme) else self.scheme

    def is_sound_at_zero(self, calculus: Calculus) -> bool:
        """Whether its limit is right where square-root noise vanishes, in a model's calculus."""
        if self.fails_at_zero is None:
            return (self.calculus or calculus) == "ito"
        return not self.fails_at_zero

    def integrator(self, problem: Problem) -> Integrator:
        """The adapter's integrator, with what it lacks: unequal steps, events and logarithms."""
        if problem.logs:
            return through_logarithms(self.integrator, problem)
        require_library(self.requires, f"The solver {self.name}")
        prepare = self.prepare if self.flexible else functools.partial(piecemeal, self.prepare)
        if not problem.equations.events or (self.whole and self.adaptive):
            return prepare(problem)
        return self.events(problem).integrator(prepare, self.adaptive)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"


@dataclass(frozen=True)
class Refusal:
    """Why a solver is left out. Only a hazard can be overruled, with `force`."""

    kind: Literal["noise class", "events", "size", "transitions", "missing", "hazard"]
    reason: str


def refusal(solver: Solver, equations: Equations | None, force: bool = False) -> Refusal | None:
    """The one match of a solver's record to some equations: the first obstacle, if there is any.

    Without equations, only a library that is not installed is an obstacle.
    """
    if equations and (mismatch := _mismatch(solver, equations)):
        return mismatch
    if solver.requires and not _is_installed(solver.requires):
        return _missing(solver.requires, "is not installed")
    if equations and solver.hazard and not force and (reason := solver.hazard(equations)):
        return Refusal("hazard", reason)
    return None


def _mismatch(solver: Solver, equations: Equations) -> Refusal | None:
    """Why a solver could not run these equations at all, if it could not."""
    if solver.unfit and (reason := solver.unfit(equations)):
        return Refusal("transitions", reason)
    if solver.whole:
        reason = "it needs a model that is declared with Model.from_transitions"
        return None if equations.transitions else Refusal("transitions", reason)
    if equations.noise_class not in solver.strong_orders:
        accepted = [noise for noise in solver.strong_orders if noise != "none"]
        scope = f"{', '.join(accepted)} noise" if accepted else "models without noise"
        return Refusal(
            "noise class", f"it is for {scope} only, and this noise is {equations.noise_class}"
        )
    if solver.adaptive and any(rule.kind != "at" for rule in equations.events):
        return Refusal(
            "events",
            "it chooses its own steps, and events by a rate or a condition need fixed ones",
        )
    if "levy" in solver.areas and equations.has_too_many_pairs:
        return Refusal(
            "size",
            "it needs a term for each pair of noise sources that act on each other, and this model "
            f"has over {MOST_PAIRS:,}",
        )
    if not solver.sparse and equations.states.size * equations.sources.size > _MOST_DENSE:
        return Refusal(
            "size",
            f"it holds the noise as a full matrix, here {equations.states.size:,} × "
            f"{equations.sources.size:,}, and the limit is {_MOST_DENSE:,} entries",
        )
    return None


def conversion_doubt(sde: SDE, calculus: Calculus) -> Note | None:
    """The doubt that a scheme in a calculus may miss the process, because the noise jumps.

    Only Itô's schemes converge to their own equation's solution there. Each of Stratonovich's has a
    limit of its own, and no drift converts one calculus into the other.
    """
    equations = sde.equations
    if "stratonovich" not in (equations.calculus, calculus) or not noise_jumps(equations):
        return None
    state, switch = noise_jumps(equations)[0]
    label = equations.states.labels[state]
    return noise_jumps_with_state(label, as_python(equations, switch), equations.calculus)


@note
def noise_jumps_with_state(state: str, switch: str, declared: Calculus) -> Wording:
    remedies = {
        "ito": f"Use an Itô solver, as {argument('solver', 'auto')} does.",
        "stratonovich": "Make the switch smooth, as with np.tanh((x - level) / width), or declare "
        "the model with calculus='ito'.",
    }
    return (
        f"The noise on {state} can jump at {switch}, and itself moves that switch. In "
        "Stratonovich's calculus, paths that cross it are pushed to the noisier side by a local "
        "time, which no drift expresses and solvers get wrong at any step.",
        remedies[declared],
    )


def failure_to_load(library: str | None) -> Refusal | None:
    """Why a library cannot be imported, if it cannot. It may be installed and yet broken."""
    if library is None:
        return None
    try:
        with progress(f"loading {library}"):
            importlib.import_module(library)
    except ImportError as error:
        return _missing(library, f"cannot be imported ({error})")
    return None


def require_library(library: str | None, subject: str) -> None:
    if failure := failure_to_load(library):
        raise EpidriftError(f"{subject} cannot run: {failure.reason}.")


def _missing(library: str, state: str) -> Refusal:
    return Refusal("missing", f"{library} {state}; run pip install 'epidrift[{library}]'")


def _is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except (ImportError, ValueError):
        return False


@dataclass(frozen=True)
class Deferred:
    """An adapter that is imported, and its library with it, only when it is first used."""

    module: str
    function: str = "prepare"
    arguments: tuple[Any, ...] = ()

    def __call__(self, problem: Problem) -> Integrator:
        prepare = getattr(importlib.import_module(self.module), self.function)
        return prepare(problem, *self.arguments)
