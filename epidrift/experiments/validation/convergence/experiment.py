"""Choosing the steps and the solvers of a convergence study."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.errors import EpidriftError, listing, positive_number, warn
from epidrift.experiments.accuracy.switches import conversion_doubts
from epidrift.experiments.settings import (
    choose_seed,
    horizon,
    path_count,
    require_memory,
    step_count,
)
from epidrift.experiments.validation.convergence.measurement import Measurement, weak_observables
from epidrift.experiments.validation.convergence.orders import FEWEST_POINTS
from epidrift.experiments.validation.convergence.result import Convergence
from epidrift.experiments.validation.convergence.truth import true_means
from epidrift.experiments.validation.levels import CoupledLevels, areas_for, coarsest_steps
from epidrift.experiments.validation.review import limit_review
from epidrift.experiments.validation.selection import choose_solvers, is_forced, path_allowance
from epidrift.models.model import Model
from epidrift.models.tracing.shapes import finite_array
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced, progress
from epidrift.spelling import argument, either

_LEVELS, _PATHS = 5, 400
_BATCH_FLOATS = 2**25
"""The memory for one batch of paths."""
_FLOATS_PER_STATE = 1500
"""For the estimate of memory: the solutions that are held at once, of one state on one path."""
_FEWEST_SHARED_TIMES, _MOST_REFINED = 8, 8
"""Given steps are kept if they share this many times, and a grid this much finer holds them all."""


@note
def steps_shortened(dts: Sequence[float]) -> Wording:
    return (
        f"The steps were shortened to {', '.join(f'{dt:.6g}' for dt in dts)}, to divide "
        f"{argument('t_end')} and share their times."
    )


@note
def no_brownian_motion(solvers: Sequence[str]) -> Wording:
    return (
        f"{listing(solvers)} cannot share a Brownian motion with other solvers.",
        f"Use {_compare_jumps()} for what is left out here.",
    )


def _compare_jumps() -> str:
    return either("compare_jumps", "epidrift jumps")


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
    weak: str | bool | Callable[[Any], Any] = "mean",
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
            a solution with far shorter steps.
        weak: "mean", "second moment", or a function of the state `x`. True is the mean, checked
            against the Fokker–Planck equation where that fits.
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
        chosen = _of_sde(choose_solvers(solvers, model, applicable_in_libraries=True))
        allowances = {
            registry.require(s, model.sde.equations, is_forced(s, force, model)): paths
            for s in chosen
        }
    # Its orders show a wrong limit, so only the model's own calculus is a reason to refuse.
    doubts = conversion_doubts([model], None, t_end, force is True)
    steps, notes = _step_counts(model, t_end, dts, allowances)
    areas = areas_for(allowances)
    levels = CoupledLevels(model, t_end, steps, range(paths), seed, exact or model.exact, areas)
    batches = _batches(levels, dts)
    with progress("convergence", paths * len(allowances)) as bar:
        measurement = Measurement(allowances, observe, next(batches))
        for batch in itertools.chain([measurement.first], batches):
            measurement.add(batch, bar)

    options = {
        "solvers": None if solvers is None else [solver.name for solver in allowances],
        "t_end": t_end,
        "dts": measurement.first.dts.tolist(),
        "paths": paths,
        "seed": seed,
        "exact": exact,
        "weak": weak.replace(" ", "-").replace("_", "-") if isinstance(weak, str) else weak,
        "error": target,
        "force": bool(force) or None,
    }
    truth, unchecked = true_means(measurement, t_end) if weak is True else (None, [])
    diagnostics = limit_review(model, t_end, measurement.tally, [*notes, *unchecked], doubts)
    return Convergence(measurement, truth, diagnostics, options)


def _defaults(model: Model) -> list[Solver]:
    """Each library's solvers of the lowest and the highest order, and the one that "auto" takes."""
    equations = model.sde.equations
    libraries = defaultdict(list)
    for solver in registry.registered():
        if refusal(solver, equations) is None and not solver.adaptive:
            libraries[solver.library].append(solver)
    ends = (
        pick(group, key=lambda solver: solver.order_for(equations))
        for group in libraries.values()
        for pick in (min, max)
    )
    return list(dict.fromkeys([*ends, registry.find("auto", equations)]))


def _of_sde(chosen: list[Solver]) -> list[Solver]:
    """The solvers that take a Brownian motion. Any others are left out, with a warning."""
    of_sde = [solver for solver in chosen if not solver.whole]
    if others := [solver.name for solver in chosen if solver.whole]:
        if not of_sde:
            raise EpidriftError(f"{no_brownian_motion(others).finding} Use {_compare_jumps()}.")
        warn(no_brownian_motion(others))
    return of_sde


def _step_counts(
    model: Model, t_end: float, dts: Any, solvers: Iterable[Solver]
) -> tuple[list[int], list[Note]]:
    """Each level's number of steps, with a note if a step in `dts` had to be shortened."""
    if dts is None:
        coarsest = coarsest_steps(model, t_end, solvers)
        return [coarsest * 2**level for level in range(_LEVELS)], []
    span = t_end - model.t_start
    asked = sorted(set(finite_array("dts", dts).ravel().tolist()), reverse=True)
    counts = sorted({step_count(span, dt, "dts") for dt in asked})
    shares_too_few = math.gcd(*counts) < min(_FEWEST_SHARED_TIMES, counts[0])
    if shares_too_few or math.lcm(*counts) > _MOST_REFINED * counts[-1]:
        # Each count is raised to a multiple of the one before.
        nested = itertools.accumulate(counts, lambda coarse, n: coarse * math.ceil(n / coarse))
        counts = sorted(set(nested))
    if len(counts) < FEWEST_POINTS:
        raise EpidriftError(
            f"{argument('dts', dts)} gives {len(counts)} distinct steps to "
            f"{argument('t_end', t_end, 'g')}, and an order needs three. Give more, such as "
            "[0.1, 0.05, 0.025]."
        )
    taken = [span / steps for steps in counts]
    unchanged = len(taken) == len(asked) and all(map(math.isclose, taken, asked))
    return counts, [] if unchanged else [steps_shortened(taken)]


def _batches(levels: CoupledLevels, dts: Any) -> Iterator[CoupledLevels]:
    """The paths in equal batches, each of which fits in the memory with its noise."""
    floats = levels.floats_per_path + _FLOATS_PER_STATE * len(levels.model.states)
    require_memory(2 * floats, f"One path at {argument('dts', dts)}", "Use longer steps.")
    paths = len(levels.paths)
    size = math.ceil(paths / math.ceil(paths / max(1, _BATCH_FLOATS // floats)))
    return (replace(levels, paths=levels.paths[k : k + size]) for k in range(0, paths, size))
