"""Choosing what to run in a comparison, and what to check it against."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Refusal, Solver, conversion_doubt, refusal
from epidrift.engine.run import Excursions
from epidrift.experiments.accuracy.switches import conversion_doubts, conversion_gap
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.individuals import refusal_for
from epidrift.experiments.settings import (
    Schedule,
    choose_seed,
    horizon,
    path_count,
    require_memory,
    schedule,
)
from epidrift.experiments.validation.compare.cross_check import CrossCheck
from epidrift.experiments.validation.compare.delegation import Delegate, delegating
from epidrift.experiments.validation.compare.individuals import QUICK, THOROUGH, IndividualsCheck
from epidrift.experiments.validation.compare.result import Comparison
from epidrift.experiments.validation.compare.verdicts import THE_LIMIT, Evidence, Verdict
from epidrift.experiments.validation.levels import (
    MOST_STEPS,
    CoupledLevels,
    areas_for,
    coarsest_steps,
    state_scales,
)
from epidrift.experiments.validation.review import limit_review
from epidrift.experiments.validation.selection import choose_solvers, is_forced
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure.smoothness import switched_states
from epidrift.progress import Task, announced, progress
from epidrift.spelling import argument

_LEVELS, _PATHS = 4, 64
_TRIAL_PATHS, _TRIAL_TIMES = 16, 120
"""The size of the trial run that tells whether events come too late."""
_IN_PHASE = 0.025
"""The mean gap, as a share of a state's scale, up to which late events leave a path in phase."""
_COPIES_OF_NOISE, _FLOATS_PER_SOLUTION = 5, 300
"""For the estimate of memory. The second is for one state on one path."""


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
    everything = registry.registered(individuals=bool(model.sde.equations.transitions))
    chosen = everything if solvers is None else choose_solvers(solvers, model)
    refusals = {s: no for s in chosen if (no := refusal_for(s, model, is_forced(s, force, model)))}
    doubts = conversion_doubts([model], None, t_end, force is True)
    unforced = [solver for solver in chosen if not is_forced(solver, force, model)]
    refusals = _misled_by_a_jump(model, t_end, unforced) | refusals
    of_individuals = [solver for solver in chosen if solver.whole and solver not in refusals]
    of_sde = [solver for solver in chosen if not solver.whole and solver not in refusals]

    check, evidence, tasks = None, {}, len(of_individuals) + len(of_sde) + 1
    with delegating(of_sde) as delegate, progress("compare", tasks) as bar:
        dt = _default_dt(model, t_end, of_sde) if dt is None else dt
        plan = schedule(t_end, dt, t_start=model.t_start)
        if not all(solver.whole for solver in chosen):
            levels = _levels(model, plan, range(paths), seed, of_sde, len(chosen))
            _delegate_ahead(delegate, levels, of_sde)
            check = CrossCheck(levels, delegate)  # It finds the limit while the delegate works.
        bar.update()

        effort = QUICK if solvers is None else THOROUGH
        individuals = IndividualsCheck(model, t_end, plan.grid.dt, paths, seed, effort)
        for solver in of_individuals:
            bar.detail = solver.name
            evidence[solver] = individuals.judge(solver)
            bar.update()

        # What the delegate takes comes last, so that it has time for its share.
        in_turn = sorted(of_sde, key=delegate.takes)
        refusals |= {s: no for s in in_turn if (no := delegate.failure_to_load(s))}
        of_sde = [solver for solver in of_sde if solver not in refusals]
        if check:
            evidence |= _cross_checked(check, of_sde, delegate, bar)

    evidence |= {solver: Evidence(Verdict("skipped", no.reason)) for solver, no in refusals.items()}
    tally = DiagnosticCounts(model)
    unmoved = Excursions.none(model.sde.equations, paths)
    tally.add(check.levels.limit.excursions if check else unmoved)
    options = {
        "solvers": None if solvers is None else [solver.name for solver in chosen],
        "t_end": t_end,
        "dt": plan.grid.dt,
        "paths": paths,
        "seed": seed,
        "force": force is True or [s.name for s in chosen if is_forced(s, force, model)] or None,
    }
    return Comparison(
        model,
        {solver: evidence[solver] for solver in chosen},
        [solver.name for solver, no in refusals.items() if no.kind == "missing"],
        check.curves(of_sde) if check else None,
        limit_review(model, t_end, tally, plan.notes, doubts),
        options,
    )


def _misled_by_a_jump(
    model: Model, t_end: float, solvers: Sequence[Solver]
) -> dict[Solver, Refusal]:
    """The Stratonovich solvers, if trial paths show that they would solve another process."""
    misled = [s for s in solvers if conversion_doubt(model.sde, s.noise_calculus)]
    reason = "the noise jumps with the state, and a Stratonovich scheme then has another limit"
    is_shown = misled and conversion_gap(model, t_end)
    return dict.fromkeys(misled, Refusal("hazard", reason)) if is_shown else {}


def _default_dt(model: Model, t_end: float, solvers: Sequence[Solver]) -> float:
    """The longest step: from the model's time scale, and halved while its events are too late."""
    steps = coarsest_steps(model, t_end, solvers)
    if solvers and switched_states(model.sde.equations):
        while steps < MOST_STEPS and _phase_error(model, t_end, steps) > _IN_PHASE:
            steps *= 2
    return (t_end - model.t_start) / steps


def _phase_error(model: Model, t_end: float, coarsest: int) -> float:
    """The median gap of a trial run at the finest level, from one with far shorter steps.

    An event whose time depends on the path fires at the end of its step. If it is late time after
    time, the path falls out of phase.
    """
    finest = coarsest * 2 ** (_LEVELS - 1)
    trial = CoupledLevels(model, t_end, [_TRIAL_TIMES, finest, 8 * finest], range(_TRIAL_PATHS), 0)
    solver = registry.find("compiled:euler", trial.equations)
    coarse, fine = (trial.comparable(trial.solve(solver, n).values) for n in trial.steps[1:])
    gaps = np.abs(coarse - fine).mean(axis=0) / state_scales(fine)[:, None]
    return float(np.nan_to_num(np.median(gaps.max(axis=0))))  # Overflow is no matter of phase.


def _levels(
    model: Model, plan: Schedule, paths: range, seed: int, solvers: Sequence[Solver], kept: int
) -> CoupledLevels:
    """The plan's step and its halvings, if their noise and `kept` solutions fit in the memory."""
    steps = [plan.grid.steps * 2**level for level in range(_LEVELS)]
    levels = CoupledLevels(model, plan.grid.t_end, steps, paths, seed, areas=areas_for(solvers))
    solutions = _FLOATS_PER_SOLUTION * len(model.states) * kept
    require_memory(
        len(paths) * (_COPIES_OF_NOISE * levels.floats_per_path + solutions),
        f"Comparing {argument('paths', len(paths), ',')} with {argument('dt', plan.grid.dt, 'g')}",
        "Use fewer paths or a longer step.",
    )
    return levels


def _delegate_ahead(delegate: Delegate, levels: CoupledLevels, solvers: Sequence[Solver]) -> None:
    """Set the delegate to work. A solver that has a standard needs only the coarsest level."""
    for solver in filter(delegate.takes, solvers):
        alone = _standard_for(solver, solvers, levels.equations) is solver
        delegate.begin(solver, levels, levels.steps if alone else levels.steps[:1])


def _cross_checked(
    check: CrossCheck, solvers: Sequence[Solver], delegate: Delegate, bar: Task
) -> dict[Solver, Evidence]:
    """Each solver against its standard or, if it is its own, against the limit."""
    standards = {each: _standard_for(each, solvers, check.levels.equations) for each in solvers}
    found = {}
    for solver in sorted(solvers, key=lambda s: delegate.takes(s) or delegate.takes(standards[s])):
        bar.detail, standard = solver.name, standards[solver]
        if standard is solver:
            found[solver] = Evidence(check.against_limit(solver), THE_LIMIT)
        else:
            found[solver] = Evidence(check.against_same_scheme(solver, standard), standard.name)
        bar.update()
    # Only now are the times complete, since a standard may run again for a later solver.
    return {s: each._replace(seconds=check.seconds[s.name]) for s, each in found.items()}


def _standard_for(solver: Solver, running: Sequence[Solver], equations: Equations) -> Solver:
    """The first solver that should give the very same numbers: a reference, where there is one.

    All adaptive solvers should, and SciPy's is their standard.
    """

    def scheme_of(record: Solver) -> object:
        """A key that is equal for solvers that take the same steps."""
        if record.adaptive:
            return "adaptive"
        uses_areas = "levy" in record.areas and equations.noise_class == "general"
        return record.scheme_for(equations) or record, uses_areas

    trusted = [
        r for r in registry.registered() if r.is_reference or (r.adaptive and not r.requires)
    ]
    candidates = [r for r in (*trusted, *running) if refusal(r, equations) is None]
    return next((record for record in candidates if scheme_of(record) == scheme_of(solver)), solver)
