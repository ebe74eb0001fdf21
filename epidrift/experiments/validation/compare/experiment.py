"""Choosing what to run in a comparison, and what to check it against."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.experiments.ensembles.diagnostics import DiagnosticCounts, warn_of
from epidrift.experiments.ensembles.doubts import timing_doubts, timing_notes
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.settings import (
    Schedule,
    choose_seed,
    horizon,
    require_memory,
    schedule,
)
from epidrift.experiments.validation.compare.cross_check import CrossCheck
from epidrift.experiments.validation.compare.delegation import delegating
from epidrift.experiments.validation.compare.result import Comparison
from epidrift.experiments.validation.compare.verdicts import Verdict
from epidrift.experiments.validation.refinement import (
    StepRefinement,
    areas_for,
    choose_solvers,
    coarsest_steps,
    is_forced,
    is_out_of_phase,
    stored_floats,
)
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.progress import announced, progress

_LEVELS = 4
_PATHS = 64
_MOST_STEPS = 3840


@announced("compare")
def compare(
    model: Model,
    *,
    solvers: Any = None,
    t_end: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    force: Any = False,
) -> Comparison:
    """Give solvers the same noise, and check that they agree.

    Use it once on a new model, or on a scheme of your own, to learn whether its numerical solution
    can be trusted. It names the solver and step to use.

    Two programs for one scheme must agree to rounding. Different schemes must approach one limit,
    at no less than their order, as the step is halved three times.

    Args:
        solvers: Names, whole libraries such as "diffrax", or steppers. By default all.
        dt: The longest of the four steps. By default it is fitted to the model's fastest rate.
        paths: By default 64. A solver that takes one path at a time gets the first 32.
        force: True, or some solvers' names, to run those known to be wrong for this model.

    Example:
        >>> ed.compare(ed.catalog["gbm"], solvers="compiled:euler", seed=1).passed
        True
    """
    t_end, seed, paths = horizon(model, t_end), choose_seed(seed), path_count(model, paths, _PATHS)
    equations = model.sde.equations
    chosen = registry.registered() if solvers is None else choose_solvers(solvers, model)
    refusals = {s: refusal(s, equations, is_forced(s, force, model)) for s in chosen}
    accepted = [solver for solver in chosen if refusals[solver] is None]
    with delegating(accepted) as delegate, progress("compare", len(accepted) + 1) as bar:
        plan, refinement = _planned(model, t_end, dt, range(paths), seed, accepted, len(chosen))
        for solver in filter(delegate.takes, accepted):
            alone = _same_scheme(solver, accepted, equations) is solver
            delegate.begin(solver, refinement, refinement.levels[: None if alone else 1])
        accepted.sort(key=delegate.takes)  # It comes last, so that it has time for its share.
        refusals |= {solver: delegate.failure_to_load(solver) for solver in accepted}
        running = [solver for solver in chosen if refusals[solver] is None]
        standards = {solver: _same_scheme(solver, running, equations) for solver in running}
        check = CrossCheck(refinement, delegate)
        bar.update()
        judged = {s: (Verdict("skipped", no.reason), "") for s, no in refusals.items() if no}
        for solver in sorted(
            running, key=lambda s: delegate.takes(s) or delegate.takes(standards[s])
        ):
            bar.detail = solver.name
            judged[solver] = _judge(check, solver, standards[solver])
            bar.update()
    rows = [_row(solver, *judged[solver], check) for solver in chosen]

    tally = DiagnosticCounts(model)
    tally.add(check.refinement.limit[1])
    doubts = list(timing_doubts(model, t_end))
    diagnostics = tally.diagnostics([*doubts, *plan.notes, *timing_notes(model, t_end)])
    warn_of(diagnostics, doubts)
    options = {
        "solvers": None if solvers is None else [solver.name for solver in chosen],
        "t_end": t_end,
        "dt": plan.grid.dt,
        "paths": paths,
        "seed": seed,
        "force": bool(force) or None,
    }
    shown = {solver.name: check.first_level(solver)[:, :, 0] for solver in running}
    return Comparison(
        pd.DataFrame(rows), check.refinement, check.curves, shown, diagnostics, options
    )


def _planned(
    model: Model,
    t_end: float,
    dt: float | None,
    paths: range,
    seed: int,
    solvers: Sequence[Solver],
    kept: int,
) -> tuple[Schedule, StepRefinement]:
    if dt is None:
        steps = coarsest_steps(model, t_end, solvers)
        while steps < _MOST_STEPS and is_out_of_phase(model, t_end, steps * 2 ** (_LEVELS - 1)):
            steps *= 2
        dt = (t_end - model.t_start) / steps
    plan, areas = schedule(t_end, dt, t_start=model.t_start), areas_for(solvers)
    levels = [plan.grid.steps * 2**level for level in range(_LEVELS)]
    require_memory(
        len(paths)
        * (5 * stored_floats(model, t_end, levels, areas) + 300 * len(model.states) * kept),
        f"Comparing paths={len(paths):,} with dt={plan.grid.dt:g}",
        "Use fewer paths or a longer step.",
    )
    return plan, StepRefinement(model, t_end, levels, paths, seed, areas=areas)


def _judge(check: CrossCheck, solver: Solver, standard: Solver) -> tuple[Verdict, str]:
    if standard is solver:
        return check.against_limit(solver), "the limit"
    return check.against_same_scheme(solver, standard), standard.name


def _same_scheme(solver: Solver, running: Sequence[Solver], equations: Equations) -> Solver:
    """The first solver that takes the very same steps: a reference, where there is one."""

    def steps_taken(record: Solver) -> tuple[object, bool]:
        with_areas = "levy" in record.areas and equations.noise_class == "general"
        return record.scheme_for(equations) or record, with_areas

    references = [record for record in registry.registered() if record.is_reference]
    candidates = [r for r in (*references, *running) if refusal(r, equations) is None] + [solver]
    return next(record for record in candidates if steps_taken(record) == steps_taken(solver))


def _row(solver: Solver, verdict: Verdict, against: str, check: CrossCheck) -> dict[str, Any]:
    ran = verdict.word != "skipped"
    return {
        "solver": solver.name,
        "verdict": verdict.word,
        "gap": verdict.gap,
        "reason": verdict.reason,
        "seconds": check.seconds[solver.name] if ran else float("nan"),
        "against": against,
        "order": verdict.order,
        "order_se": verdict.order_se,
        "expected": solver.order_for(check.refinement.model.sde.equations) if ran else float("nan"),
        "reference": solver.is_reference,
    }
