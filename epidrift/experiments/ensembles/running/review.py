"""All that the reader of a run should be told, gathered into its diagnostics and one warning.

A *doubt* is a note that the result may be wrong. It is listed with the others, and also warned of.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy

from epidrift.adapters.solver import Solver
from epidrift.errors import listing
from epidrift.experiments.accuracy.step_notes import use_individuals
from epidrift.experiments.accuracy.stepping import StepCheck
from epidrift.experiments.diagnostics import DiagnosticCounts, Diagnostics
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.individuals import counting_notes
from epidrift.experiments.low_counts import LOW_COUNT, find_low_counts
from epidrift.experiments.timing import timing_doubts, timing_notes
from epidrift.models.expressions.functions import Equal
from epidrift.models.expressions.walk import subexpressions
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure.at_zero import pushed_below_zero
from epidrift.models.structure.smoothness import states_under_roots
from epidrift.models.structure.totals import conserved_totals
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument, either

_MOST_MODELS = 8  # Of a sweep's many, this few are looked into.
# Rules of thumb for a depth below zero, as a share of the model's scale. A shallow one is harmless,
# and a deep one spoils the run whatever its cause.
_SHALLOW, _DEEP = 0.01, 0.2
_DEEPEST_TO_TYPICAL = 5  # The deepest path counts as a mean depth of a fifth of its own.
# The ODE goes below zero if it does so by far more than the tolerance that it is solved to.
_ODE_TIMES, _ODE_TOLERANCE, _ODE_BELOW_ZERO = 1001, 1e-8, 1e-4


def review(
    models: Sequence[Model],
    check: StepCheck,
    tally: DiagnosticCounts,
    notes: Sequence[Note] = (),
    doubts: Sequence[Note] = (),
    note_low_counts: bool = True,
) -> Diagnostics:
    """The diagnostics of a finished run of some models, after warning of any doubts.

    `notes` and `doubts` are those that the caller has found itself, and come first.
    """
    solver, t_end = check.stepping.solver, check.stepping.t_end
    if solver.whole:
        notes = [*notes, *counting_notes(models, solver)]
    spread = np.unique(np.linspace(0, len(models) - 1, _MOST_MODELS).astype(int))
    models = [models[place] for place in spread]

    of_timing = dict.fromkeys(each for model in models for each in timing_notes(model, t_end))
    further = [*check.notes, *of_timing]
    if models[0].sde.logs and not solver.whole:
        further.append(stepped_in_logs(models[0].sde.labels_in_logs))
    if models[0].sde.per_path:
        further.append(shown_at_median_draws())
    doubts = [*doubts, *_doubts(models, check, tally)]
    if note_low_counts and not solver.whole:
        equations, start = models[0].sde.equations, models[0].sde.start[None, :, None]
        low = check.bias.low_counts if check.bias else find_low_counts(equations, start)
        if low.decisive:
            doubts.append(few_individuals(low.decisive, equations.has_noisy_rates))
        elif low.states:
            further.append(few_individuals(low.states, equations.has_noisy_rates))

    diagnostics = tally.summary(notes)
    if blocked := tally.blocked():
        diagnostics = diagnostics.adding(blocked_by_state=blocked)
    if positive := _never_zero(models, solver, tally):
        diagnostics = diagnostics.adding(never_zero=positive)
    bias = None if tally.stuck() else check.bias  # The trial run may have stuck in the same way.
    return diagnostics.adding(
        *further,
        *doubts,
        step_error=bias.size if bias else None,
        step_error_se=bias.se if bias else None,
        warned=tally.warn_of(doubts),
    )


def _never_zero(models: Sequence[Model], solver: Solver, tally: DiagnosticCounts) -> list[str]:
    """The states that cannot reach zero. For a large model, only if some state did."""
    if solver.whole or (models[0].sde.equations.is_large and not tally.crossed_states()):
        return []
    positive = set.intersection(*(set(model.sde.positive_states) for model in models))
    return [models[0].states[state] for state in sorted(positive)]


def _doubts(models: Sequence[Model], check: StepCheck, tally: DiagnosticCounts) -> Iterator[Note]:
    """The reasons, other than low counts, for which a run may be wrong."""
    solver, crossed = check.stepping.solver, tally.crossed_states()
    if stuck := tally.stuck():
        yield stuck
    yield from check.doubts
    of_timing = (timing_doubts(model, check.stepping.t_end) for model in models)
    yield from next(filter(None, of_timing), ())  # The first model that has any stands for all.
    if not solver.adaptive and (doubt := _exact_value_doubt(models[0].sde.equations)):
        yield doubt
    if crossed:
        yield from _below_zero_doubts(models, check, tally)
        if wrongly := [state for state in _never_zero(models, solver, tally) if state in crossed]:
            yield crossed_an_unreachable_zero(wrongly)
    if crossed and not solver.is_sound_at_zero(models[0].calculus):
        rooted = [models[0].states[i] for i in states_under_roots(models[0].sde.equations)]
        if reached := [state for state in crossed if state in rooted]:
            yield unsound_at_zero(reached, solver.name)
    if blocked := tally.blocked():
        yield jumps_blocked(blocked)


def _exact_value_doubt(equations: Equations) -> Note | None:
    """The first condition that asks a moving state for one exact value.

    The trial run is blind to these: its finer steps pass over the value too, or all but a few do.
    """
    for rule in (each for each in equations.events if each.kind == "when"):
        for test in (part for part in subexpressions([rule.trigger]) if isinstance(part, Equal)):
            gap = test.args[0] - test.args[1]
            moving = [state for state in equations.states_in([gap]) if equations.drift[state] != 0]
            # That a sum of states is zero is safe to ask: a state below zero is read as zero.
            terms = (set(sympy.Add.make_args(sign * gap)) for sign in (1, -1))
            if moving and not any(each <= set(equations.x) for each in terms):
                return condition_needs_exact_value(rule.name, equations.states.labels[moving[0]])
    return None


def _below_zero_doubts(
    models: Sequence[Model], check: StepCheck, tally: DiagnosticCounts
) -> Iterator[Note]:
    """Whether going below zero has spoilt the run, and whether the model or the step is the cause.

    A state below zero is reported as 0, so that what it lacks is added to any total.
    """
    t_end, bias, crossed = check.stepping.t_end, check.bias, tally.crossed_states()
    pushed: set[str] = set()  # The model itself takes these below zero, at any step.
    for model in models:
        sde = model.sde
        causes = pushed_below_zero(sde.equations, sde.start, sde.values, (sde.t_start, t_end))
        pushed |= {state for state in causes if causes[state] != ["distant drift"]}
        by_drift = [state for state in crossed if set(causes.get(state, [])) - {"noise"}]
        if drained := _below_zero_without_noise(model, t_end, by_drift):
            yield drained_when_empty(drained)
            return

    equations = models[0].sde.equations
    scale = max(float(np.abs(models[0].sde.start).max()), bias.scale if bias else 0.0)
    step_is_suspect = bias is None or bias.low > (check.error or 0)

    def is_spoilt(state: str, depth: float) -> bool:
        """A deep dip always spoils. Any but a shallow one does if the model or the step made it."""
        breaks_a_total = depth > _SHALLOW and step_is_suspect and bool(conserved_totals(equations))
        return breaks_a_total or depth > (_SHALLOW if state in pushed else _DEEP)

    spoilt = {
        state: float(deepest)
        for state, (mean, deepest) in tally.overshoots().items()
        if scale and is_spoilt(state, max(mean, deepest / _DEEPEST_TO_TYPICAL) / scale)
    }
    if not spoilt:
        return
    if not pushed.issuperset(spoilt) or (bias and step_is_suspect):
        cause = "step"
    else:
        cause = "diffusion" if equations.transitions else "model"
    yield far_below_zero(list(spoilt), max(spoilt.values()), cause, equations.has_noisy_rates)


def _below_zero_without_noise(model: Model, t_end: float, suspects: Sequence[str]) -> list[str]:
    """The suspects that go below zero in the ODE, and so not by chance or by the step."""
    if not suspects:
        return []
    t = np.linspace(model.t_start, t_end, _ODE_TIMES)
    values = ode_solution(model, t, positive=False, tolerance=_ODE_TOLERANCE, warn=False)
    values = np.nan_to_num(values)
    below = values.min(axis=0) < -_ODE_BELOW_ZERO * np.abs(values).max(axis=0)
    return [state for state in suspects if below[model.states.index(state)]]


@note
def stepped_in_logs(states: Sequence[str]) -> Wording:
    if not states:
        return "No state is stepped in logs: none starts above zero and is proved to stay there."
    return f"The steps are in the logarithm of {listing(states)}."


@note
def crossed_an_unreachable_zero(states: Sequence[str]) -> Wording:
    return (
        f"Steps took {listing(states)} below zero, which the model cannot reach. Such a path may "
        "stay there, where the true one comes back.",
        f"Use {either('model.in_logs()', '--logs')}.",
    )


@note
def shown_at_median_draws() -> Wording:
    return "The values shown, and the line without noise, are for the median draws."


@note
def few_individuals(states: Sequence[str], noisy_rates: bool) -> Wording:
    return (
        f"There are under {LOW_COUNT} individuals at times in {listing(states)}. The diffusion "
        "approximation is poor there, above all for the chance and the time of dying out.",
        f"{use_individuals(noisy_rates)}, or check with "
        f"{either('compare_jumps', 'epidrift jumps')}.",
    )


@note
def jumps_blocked(shares: Mapping[str, float]) -> Wording:
    where = listing(f"{state} on {100 * share:.3g}% of paths" for state, share in shares.items())
    return (
        f"A rate would take from a state that had too few: {where}. Those jumps were left out.",
        f"If that is meant, say so in the rate, as in rate * (x.{next(iter(shares))} >= 1).",
    )


@note
def condition_needs_exact_value(event: str, state: str) -> Wording:
    return (
        f"The condition of {event} asks for one exact value of {state}, and a step can pass over "
        "it.",
        "Write it with >= or <=.",
    )


@note
def drained_when_empty(states: Sequence[str]) -> Wording:
    return (
        f"A rate drains {listing(states)} when it is empty, so the model goes below zero at any "
        "step, and other states gain what was never there.",
        f"Make the rate stop at zero, as in rate * x.{states[0]} / (x.{states[0]} + 1).",
    )


@note
def far_below_zero(states: Sequence[str], deepest: float, cause: str, noisy_rates: bool) -> Wording:
    """The `cause` is the "step", the "diffusion" of a model of transitions, or the "model"."""
    remedies = {
        "step": f"Use a smaller {argument('dt')}.",
        "diffusion": f"{use_individuals(noisy_rates)}.",
        "model": "The model's noise or drift acts at zero: make it vanish there.",
    }
    return (
        f"Paths went far below zero in {listing(states)}, by up to {deepest:.3g}. They count as 0, "
        "so means are biased and totals are not conserved.",
        remedies[cause],
    )


@note
def unsound_at_zero(states: Sequence[str], solver: str) -> Wording:
    return (
        f"Paths reached zero in {listing(states)}, where square-root noise vanishes. There "
        f"{solver} can approach a wrong limit, however short its step.",
        f"Use {argument('solver', 'auto')}.",
    )
