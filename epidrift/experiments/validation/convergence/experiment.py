"""Choosing the steps and the solvers of a convergence study."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.errors import EpidriftError, listing, positive_number, warn
from epidrift.experiments.diagnostics import warn_of
from epidrift.experiments.ensembles.running.review import timing_doubts, timing_notes
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.settings import choose_seed, horizon, require_memory, step_count
from epidrift.experiments.validation.convergence.measurement import Measurement, weak_observables
from epidrift.experiments.validation.convergence.result import Convergence
from epidrift.experiments.validation.levels import (
    StepRefinement,
    areas_for,
    choose_solvers,
    coarsest_steps,
    is_forced,
    path_allowance,
    stored_floats,
)
from epidrift.models.model import Model
from epidrift.models.tracing.shapes import finite_array
from epidrift.progress import announced, progress

_PATHS = 400
_LEVELS = 5
_BATCH_FLOATS = 2**25


@announced("convergence")
def convergence(
    model: Model,
    *,
    solvers: Any = None,
    t_end: float | None = None,
    dts: Sequence[float] | None = None,
    paths: int | None = None,
    seed: int | None = None,
    exact: Callable[..., Any] | None = None,
    weak: str | Callable[[Any], Any] = "mean",
    error: float | None = None,
    force: Any = False,
) -> Convergence:
    """Measure how each solver's error falls as its step shrinks, on the same noise.

    Use it to measure a solver's order, or to find the cheapest step for an accuracy. A strong error
    is that of single paths, and a weak error that of a mean over paths.

    Args:
        solvers: Names, whole libraries or steppers. By default each library's lowest and highest
            order; a solver that takes one path at a time then gets the first 32.
        dts: Three steps or more. By default five, each half the last.
        paths: By default 400. Weak errors need many more.
        exact: The solution, as exact(t, x0, p, W). By default the model's own or, without one,
            a much finer solution of higher order.
        weak: "mean", "second moment", or a function of the state `x`.
        error: A strong error, as a share of each state's scale, to recommend a solver for.
        force: True, or some solvers' names, to run those known to be wrong for this model.

    Example:
        >>> found = ed.convergence(ed.catalog["gbm"], solvers="compiled:milstein", seed=1)
        >>> print(f"{found.orders['strong'].iloc[0]:.1f}")
        1.0
    """
    t_end, seed, paths = horizon(model, t_end), choose_seed(seed), path_count(model, paths, _PATHS)
    target = None if error is None else positive_number("error", error)
    if (exact or model.exact) and model.sde.equations.events:
        raise EpidriftError(
            "exact is a function of the Brownian motion alone, and cannot follow the model's "
            "events. Leave it out, and a much finer solution is used."
        )
    observe = weak_observables(weak, model)
    if solvers is None:
        allowances = {solver: path_allowance(solver, paths) for solver in _defaults(model)}
    else:
        chosen = _brownian(choose_solvers(solvers, model, applicable_in_libraries=True))
        allowances = {
            registry.require(s, model.sde.equations, is_forced(s, force, model)): paths
            for s in chosen
        }
    levels, notes = _levels(model, t_end, dts, allowances)
    areas = areas_for(allowances)
    floats = stored_floats(model, t_end, levels, areas) + 1500 * len(model.states)
    require_memory(2 * floats, f"One path at dts={dts!r}", "Use longer steps.")

    size = math.ceil(paths / math.ceil(paths / max(1, _BATCH_FLOATS // floats)))
    batches = (range(first, min(first + size, paths)) for first in range(0, paths, size))
    refinements = (
        StepRefinement(model, t_end, levels, batch, seed, exact or model.exact, areas)
        for batch in batches
    )
    with progress("convergence", paths * len(allowances)) as bar:
        measurement = Measurement(allowances, observe, next(refinements))
        for refinement in itertools.chain([measurement.first], refinements):
            measurement.add(refinement, bar)

    doubts = list(timing_doubts(model, t_end))
    doubts += filter(None, [measurement.tally.stuck()])
    diagnostics = measurement.tally.diagnostics([*doubts, *notes, *timing_notes(model, t_end)])
    warn_of(diagnostics, doubts)
    options = {
        "solvers": None if solvers is None else [solver.name for solver in allowances],
        "t_end": t_end,
        "dts": measurement.first.dts.tolist(),
        "paths": paths,
        "seed": seed,
        "exact": exact,
        "weak": weak if callable(weak) else str(weak).replace(" ", "-").replace("_", "-"),
        "error": target,
        "force": bool(force) or None,
    }
    return Convergence(measurement, diagnostics, options)


def _defaults(model: Model) -> list[Solver]:
    equations = model.sde.equations
    libraries: dict[str, list[Solver]] = {}
    for solver in registry.registered():
        if refusal(solver, equations) is None and not solver.adaptive:
            libraries.setdefault(solver.library, []).append(solver)
    ends = (
        pick(group, key=lambda s: s.order_for(equations))
        for group in libraries.values()
        for pick in (min, max)
    )
    return list(dict.fromkeys([*ends, registry.find("auto", equations)]))


def _levels(
    model: Model, t_end: float, dts: Any, solvers: Iterable[Solver]
) -> tuple[list[int], list[str]]:
    """Numbers of steps that share enough times, with a note if a step had to be shortened."""
    if dts is None:
        coarsest = coarsest_steps(model, t_end, solvers)
        return [coarsest * 2**level for level in range(_LEVELS)], []
    span = t_end - model.t_start
    asked = sorted(set(finite_array("dts", dts).ravel().tolist()), reverse=True)
    levels = sorted({step_count(span, dt, "dts") for dt in asked})
    if math.gcd(*levels) < min(8, levels[0]) or math.lcm(*levels) > 8 * levels[-1]:
        levels = sorted(
            set(itertools.accumulate(levels, lambda coarse, n: coarse * math.ceil(n / coarse)))
        )
    if len(levels) < 3:
        raise EpidriftError(
            f"dts={dts!r} gives {len(levels)} distinct steps to t_end={t_end:g}, and an "
            "order needs three. Give more, such as [0.1, 0.05, 0.025]."
        )
    taken = [span / steps for steps in levels]
    if len(taken) == len(asked) and all(map(math.isclose, taken, asked)):
        return levels, []
    written = ", ".join(f"{dt:.6g}" for dt in taken)
    return levels, [
        f"The steps were shortened to {written}, to divide t_end and share their times."
    ]


def _brownian(chosen: list[Solver]) -> list[Solver]:
    brownian = [solver for solver in chosen if not solver.whole]
    if whole := listing(solver.name for solver in chosen if solver.whole):
        reason = f"{whole} cannot share a Brownian motion with other solvers. Use compare_jumps"
        if not brownian:
            raise EpidriftError(f"{reason}.")
        warn(f"{reason} for what is left out here.")
    return brownian
