"""Choosing what to run in a comparison, and what to check it against."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.engine.run import Excursions
from epidrift.experiments.diagnostics import DiagnosticCounts, warn_of
from epidrift.experiments.ensembles.running.review import timing_doubts, timing_notes
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.individuals import refusal_for
from epidrift.experiments.settings import (
    Schedule,
    choose_seed,
    horizon,
    require_memory,
    schedule,
)
from epidrift.experiments.validation.compare.cross_check import CrossCheck
from epidrift.experiments.validation.compare.delegation import Delegate, delegating
from epidrift.experiments.validation.compare.individuals import QUICK, THOROUGH, IndividualsCheck
from epidrift.experiments.validation.compare.result import Comparison
from epidrift.experiments.validation.compare.verdicts import Evidence, Verdict
from epidrift.experiments.validation.levels import (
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
    at no less than their order, as the step is halved three times. The solvers of whole individuals
    are checked against programs in plain NumPy.

    Args:
        solvers: Names, whole libraries such as "diffrax", or steppers. By default all. When
            "jumps" is named, exact jumps are checked on more paths and for longer.
        dt: The longest of the four steps. By default it is fitted to the model's fastest rate.
        paths: By default 64. A solver that takes one path at a time gets the first 32.
        force: True, or some solvers' names, to run those known to be wrong for this model.

    Example:
        >>> ed.compare(ed.catalog["gbm"], solvers="compiled:euler", seed=1).passed
        True
    """
    t_end, seed, paths = horizon(model, t_end), choose_seed(seed), path_count(model, paths, _PATHS)
    everything = registry.registered(whole=bool(model.sde.equations.transitions))
    chosen = everything if solvers is None else choose_solvers(solvers, model)
    refusals = {s: refusal_for(s, model, is_forced(s, force, model)) for s in chosen}
    judged = {s: Evidence(Verdict("skipped", no.reason)) for s, no in refusals.items() if no}
    whole = [solver for solver in chosen if solver.whole and solver not in judged]
    brownian = [solver for solver in chosen if not solver.whole and solver not in judged]
    check = None
    with delegating(brownian) as delegate, progress("compare", len(whole + brownian) + 1) as bar:
        dt = _default_dt(model, t_end, brownian) if dt is None else dt
        plan = schedule(t_end, dt, t_start=model.t_start)
        if not all(solver.whole for solver in chosen):
            refinement = _refinement(model, plan, range(paths), seed, brownian, len(chosen))
            check = _started(refinement, brownian, delegate)
        bar.update()
        effort = QUICK if solvers is None else THOROUGH
        individuals = IndividualsCheck(model, t_end, plan.grid.dt, paths, seed, effort)
        for solver in whole:
            bar.detail = solver.name
            judged[solver] = individuals.judge(solver)
            bar.update()
        if check:
            judged |= _judged(check, brownian, delegate, bar)

    tally, doubts = DiagnosticCounts(model), list(timing_doubts(model, t_end))
    tally.add(check.refinement.limit[1] if check else Excursions.none(model.sde.equations, paths))
    doubts += filter(None, [tally.stuck()])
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
    table = pd.DataFrame(_row(solver, judged[solver], model) for solver in chosen)
    plots = {s.name: plot for s in chosen if (plot := judged[s].plot)}
    ran = [solver for solver in brownian if judged[solver].verdict.word != "skipped"]
    shown = check.shown(ran) if check else None
    return Comparison(table, model, shown, plots, diagnostics, options)


def _default_dt(model: Model, t_end: float, solvers: Sequence[Solver]) -> float:
    steps, finest = coarsest_steps(model, t_end, solvers), 2 ** (_LEVELS - 1)
    while solvers and steps < _MOST_STEPS and is_out_of_phase(model, t_end, steps * finest):
        steps *= 2
    return (t_end - model.t_start) / steps


def _refinement(
    model: Model, plan: Schedule, paths: range, seed: int, solvers: Sequence[Solver], kept: int
) -> StepRefinement:
    t_end, areas = plan.grid.t_end, areas_for(solvers)
    levels = [plan.grid.steps * 2**level for level in range(_LEVELS)]
    require_memory(
        len(paths)
        * (5 * stored_floats(model, t_end, levels, areas) + 300 * len(model.states) * kept),
        f"Comparing paths={len(paths):,} with dt={plan.grid.dt:g}",
        "Use fewer paths or a longer step.",
    )
    return StepRefinement(model, t_end, levels, paths, seed, areas=areas)


def _started(
    refinement: StepRefinement, solvers: Sequence[Solver], delegate: Delegate
) -> CrossCheck:
    """The delegate is set to work before the fine solution is found here."""
    for solver in filter(delegate.takes, solvers):
        alone = _same_scheme(solver, solvers, refinement.model.sde.equations) is solver
        delegate.begin(solver, refinement, refinement.levels[: None if alone else 1])
    return CrossCheck(refinement, delegate)


def _judged(
    check: CrossCheck, solvers: Sequence[Solver], delegate: Delegate, bar: Any
) -> dict[Solver, Evidence]:
    """What the delegate takes comes last, so that it has time for its share."""
    failures = {s: delegate.failure_to_load(s) for s in sorted(solvers, key=delegate.takes)}
    judged = {s: Evidence(Verdict("skipped", no.reason)) for s, no in failures.items() if no}
    running, equations = (
        [s for s in solvers if not failures[s]],
        check.refinement.model.sde.equations,
    )
    standards = {solver: _same_scheme(solver, running, equations) for solver in running}
    for solver in sorted(running, key=lambda s: delegate.takes(s) or delegate.takes(standards[s])):
        bar.detail, standard = solver.name, standards[solver]
        if standard is solver:
            judged[solver] = Evidence(check.against_limit(solver), "the limit")
        else:
            judged[solver] = Evidence(check.against_same_scheme(solver, standard), standard.name)
        bar.update()
    return judged | {s: judged[s]._replace(seconds=check.seconds[s.name]) for s in running}


def _same_scheme(solver: Solver, running: Sequence[Solver], equations: Equations) -> Solver:
    """The first solver that should give the very same numbers: a reference, where there is one.

    All that control their own error should, and SciPy's is their standard.
    """

    def steps_taken(record: Solver) -> object:
        with_areas = "levy" in record.areas and equations.noise_class == "general"
        return record.adaptive or (record.scheme_for(equations) or record, with_areas)

    standards = [
        r for r in registry.registered() if r.is_reference or (r.adaptive and not r.requires)
    ]
    candidates = [r for r in (*standards, *running) if refusal(r, equations) is None] + [solver]
    return next(record for record in candidates if steps_taken(record) == steps_taken(solver))


def _row(solver: Solver, evidence: Evidence, model: Model) -> dict[str, Any]:
    verdict = evidence.verdict
    has_order = verdict.word != "skipped" and not solver.whole
    return {
        "solver": solver.name,
        "verdict": verdict.word,
        "gap": verdict.gap,
        "reason": verdict.reason,
        "seconds": evidence.seconds,
        "against": evidence.against,
        "order": verdict.order,
        "order_se": verdict.order_se,
        "expected": solver.order_for(model.sde.equations) if has_order else float("nan"),
        "reference": solver.is_reference,
    }
