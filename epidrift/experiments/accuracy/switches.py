"""The errors that no step removes, where a coefficient jumps with the state.

The formulas show where there may be one. Its size is measured as a step's bias is: on pairs of
paths that share their noise, and would be alike if the jump did no harm.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sympy import Expr, S

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, conversion_doubt
from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing
from epidrift.experiments.accuracy.bias import Bias
from epidrift.experiments.accuracy.pilot import finest_solver
from epidrift.experiments.accuracy.step_notes import described, use_individuals
from epidrift.experiments.accuracy.stepping import Stepping
from epidrift.experiments.draws import representative
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.expressions.walk import rewriting, substitution
from epidrift.models.model import Model, revised
from epidrift.models.structure.smoothness import noise_may_be_steep, rate_jumps
from epidrift.notes import Note, Wording, note

_MOST_TRIED = 8  # of a sweep's models, where the formulas show no jump
_STEPS = 500, 8000
_PERSISTS = 0.5
"""Between those, a step's bias falls to a quarter or less. A gap that keeps this much is real."""


def conversion_doubts(
    models: Sequence[Model], solver: Solver | None, t_end: float, force: bool = False
) -> list[Note]:
    """The doubt that a jump in the noise spoils a run, or an error if trial paths show it does.

    A noise that is smooth but too steep for any usual step does the same harm, and is warned of.
    Without a `solver`, only the models' own calculus is in question.
    """
    calculus = solver.noise_calculus if solver else "ito"
    doubts = {model: doubt for model in models if (doubt := conversion_doubt(model.sde, calculus))}
    for model, doubt in doubts.items():
        if not force and (gap := conversion_gap(model, t_end)):
            evidence = f"Between two solvers on the same noise, {described(gap)}."
            raise EpidriftError(f"{doubt.finding} {evidence} {doubt.remedy}")
    if doubts:
        return list(doubts.values())[:1]
    for model in models[:_MOST_TRIED]:
        equations = model.sde.equations
        is_converted = "stratonovich" in (equations.calculus, calculus)
        if is_converted and noise_may_be_steep(equations) and (gap := conversion_gap(model, t_end)):
            return [noise_is_too_steep(gap)]
    return []


def conversion_gap(model: Model, t_end: float) -> Bias | None:
    """The effect of the term that the conversion drops, if it is surely beyond the default error.

    That is the gap between a Stratonovich scheme and an Itô one, unless shorter steps close it.
    """
    equations = model.sde.equations
    if equations.is_large or not equations.has_few_pairs:
        return None
    ito, other = (registry.find(f"compiled:{s}", equations) for s in ("rk4_euler", "splitting"))
    gap = Bias(0.0)
    for steps in _STEPS:
        stepping = Stepping(ito, t_end, (t_end - model.t_start) / steps, t_start=model.t_start)
        before, gap = gap, _gap(model, stepping, other)
        if not (gap.fails(DEFAULT_ERROR) and _PERSISTS * before.size < gap.size < math.inf):
            return None
    return gap


def capacity_doubts(models: Sequence[Model], stepping: Stepping, error: float) -> Iterator[Note]:
    """The doubt of the first diffusion that is off by over `error` where a rate switches."""
    for model in models[:: math.ceil(len(models) / _MOST_TRIED)]:
        gap = half_individual_gap(representative(model), stepping)
        if gap and math.isfinite(gap.size) and gap.fails(error):
            equations = model.sde.equations
            states = [model.states[state] for state in sorted(set(rate_jumps(equations).values()))]
            yield level_needs_individuals(states, gap, equations.has_noisy_rates)
            return


def half_individual_gap(model: Model, stepping: Stepping) -> Bias | None:
    """How far a diffusion moves if the levels at which its rates switch do, by half an individual.

    For whole individuals H < 10 and H <= 9 are one condition. The diffusion approximation tells
    them apart, so it is wrong by about this much. None if no rate jumps with a count.
    """
    equations = model.sde.equations
    if not rate_jumps(equations):
        return None

    def moved(part: Expr) -> Expr | None:
        if part not in rate_jumps(equations):
            return None
        count = equations.x[rate_jumps(equations)[part]]
        return substitution({count: count - S.Half})(part)

    shifted = replace(equations.rewritten(rewriting(moved)), events=equations.events)
    other = revised(model, replace(model.sde, equations=shifted))
    solver = registry.find("auto", equations) if equations.is_large else finest_solver(equations)
    return _gap(model, replace(stepping, solver=solver), solver, other)


def _gap(model: Model, stepping: Stepping, solver: Solver, other: Model | None = None) -> Bias:
    """Between a model's paths, and those of a second solver on it or on an `other` model."""
    trial = stepping.trial(model, Pool())
    return trial.gap_to(other or model, solver)


@note
def noise_is_too_steep(gap: Bias) -> Wording:
    return (
        "The noise changes so steeply with the state that the steps take it for a jump, across "
        "which Stratonovich's calculus is solved wrongly. Between an Itô and a Stratonovich solver "
        f"on the same noise, {described(gap)}, even at {_STEPS[-1]:,} steps.",
        "Make the change wider than the noise of one step, or keep to Itô's calculus and solvers.",
    )


@note
def level_needs_individuals(states: Sequence[str], gap: Bias, noisy_rates: bool) -> Wording:
    return (
        f"A rate switches with {listing(states)}, as at a capacity, and single individuals matter "
        "there. The diffusion approximation passes the level, and is wrong at any step: judged by "
        f"moving that level by half an individual, {described(gap)}.",
        f"{use_individuals(noisy_rates)}.",
    )
