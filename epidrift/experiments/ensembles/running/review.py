"""All that the reader of a run should be told, gathered into its notes and one warning."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from epidrift.adapters.solver import Solver
from epidrift.errors import listing, percent
from epidrift.experiments.accuracy.stepping import StepCheck
from epidrift.experiments.diagnostics import LEFT_OUT, DiagnosticCounts, warn_of
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.individuals import level_notes, rounding_notes
from epidrift.experiments.low_counts import HANDFUL, find_handful
from epidrift.models.expressions.functions import Equal
from epidrift.models.expressions.walk import parts_of
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import MOST_JUMPS
from epidrift.models.model import Model
from epidrift.models.structure import properties, reach

_MOST_MODELS = 8


def reviewed(
    models: Sequence[Model],
    check: StepCheck,
    tally: DiagnosticCounts,
    notes: Sequence[str] = (),
    doubts: Sequence[str] = (),
    of_handfuls: bool = True,
) -> dict[str, Any]:
    """A run's diagnostics. Doubts are among its notes, and are also warned of."""
    t_end, bias = check.stepping.t_end, check.bias
    if whole := check.stepping.solver.whole:
        notes = [*notes, *rounding_notes(models)]
        notes += [] if check.stepping.solver.adaptive else level_notes(models[0])
    models = [
        models[i] for i in np.unique(np.linspace(0, len(models) - 1, _MOST_MODELS).astype(int))
    ]
    found = tally.diagnostics(notes)
    found["notes"] += filter(None, [check.note])
    found["notes"] += dict.fromkeys(note for model in models for note in timing_notes(model, t_end))
    if models[0].sde.per_path:
        found["notes"].append(
            "The values shown, and the line without noise, are for the median draws."
        )
    crossed = [state for state, share in found["crossed_zero_by_state"].items() if share]
    doubts = [
        *doubts,
        *filter(None, [tally.stuck(), check.doubt]),
        *next(filter(None, (list(timing_doubts(model, t_end)) for model in models)), []),
        *([] if check.stepping.solver.adaptive else _exact_matches(models[0].sde.equations)),
        *_below_zero(models, check, tally, crossed),
        *_unsound_at_zero(models[0], check.stepping.solver, crossed),
    ]
    if blocked := tally.blocked():
        found["blocked_by_state"] = blocked
        shares = listing(
            f"{state} on {100 * share:.3g}% of paths" for state, share in blocked.items()
        )
        doubts.append(
            f"A rate would take from a state that had too few: {shares}. {LEFT_OUT} If that is "
            f"meant, say so in the rate, as in rate * (x.{next(iter(blocked))} >= 1)."
        )
    sde = models[0].sde
    few = bias.handful if bias else find_handful(sde.equations, sde.start[None, :, None])
    if few.states and of_handfuls and not whole:
        (doubts if few.decisive else found["notes"]).append(
            f"There are under {HANDFUL} individuals at times in "
            f"{listing(few.decisive or few.states)}. The diffusion approximation is poor there, "
            f"above all for the chance and the time of dying out. {_counting(models[0])}, or "
            "check with compare_jumps."
        )
    warned = warn_of(found, doubts)
    bias = None if tally.stuck() else bias  # The trial run may have stuck in just the same way.
    estimate = {"step_error": bias and bias.size, "step_error_se": bias and bias.se}
    return found | estimate | {"warned": warned, "notes": [*found["notes"], *doubts]}


def _counting(model: Model) -> str:
    exact = " or 'jumps:exact'" * (not model.sde.equations.has_noisy_rates)
    return f"Use solver='jumps:multinomial'{exact}"


def step_error_sentence(diagnostics: Mapping[str, Any]) -> str:
    """Ensembles that were stored without an estimate get one too."""
    if (size := diagnostics.get("step_error")) is None:
        return "The step error was not estimated."
    if size < 1e-6:
        return "There is no step error to speak of."
    if np.isinf(size):
        return "The solver is unstable at this step, so the step error has no bound."
    return (
        f"The step error in each state's mean and standard deviation is at most "
        f"{percent(size, diagnostics['step_error_se'])} of the largest value of that mean."
    )


def _overruns(model: Model, t_end: float) -> list[reach.Overrun]:
    sde = model.sde
    return reach.overruns(sde.equations, sde.values, sde.outputs.formulas, sde.t_start, t_end)


def timing_notes(model: Model, t_end: float, least_rows: int = 0) -> Iterator[str]:
    """Of values that are held beyond a table of some length, and of events that are never due."""
    held = (each for each in _overruns(model, t_end) if not each.grave)
    yield from (each.sentence for each in held if each.rows >= least_rows)
    if not least_rows:
        yield from reach.idle_events(model.sde.equations, model.sde.values, model.t_start, t_end)


def timing_doubts(model: Model, t_end: float) -> Iterator[str]:
    yield from (each.sentence for each in _overruns(model, t_end) if each.grave)
    found = model.sde.timing(t_end)
    if found.instants.size:
        at = float(f"{found.instants[0]:.10g}")
        yield (
            f"A rate holds only at the instant t == {at:g}, so its effect is none, or is set by "
            f"the step. Give it a duration, as in np.where((t >= {at:g}) & (t < {at + 1:g}), …)."
        )
    if not found.complete:
        yield (
            f"A rate jumps over {MOST_JUMPS:,} times, and the steps do not land on them. Use its "
            "average, or a shorter horizon."
        )


def _exact_matches(equations: Equations) -> Iterator[str]:
    """The pilot is blind to these: its finer steps pass over the value too, or all but a few do."""
    for rule in (rule for rule in equations.events if rule.kind == "when"):
        for test in (part for part in parts_of([rule.trigger]) if isinstance(part, Equal)):
            gap = test.args[0] - test.args[1]
            moving = [i for i in equations.states_in([gap]) if equations.drift[i] != 0]
            empty = any(set(sympy.Add.make_args(s * gap)) <= set(equations.x) for s in (1, -1))
            if moving and not empty:
                yield (
                    f"The condition of {rule.name} asks for one exact value of "
                    f"{equations.states.labels[moving[0]]}, and a step can pass over it. Write it "
                    "with >= or <=."
                )
                return


def _below_zero(
    models: Sequence[Model], check: StepCheck, tally: DiagnosticCounts, crossed: Sequence[str]
) -> Iterator[str]:
    """A state below zero is given as 0, so that what it lacks is added to any total."""
    if not crossed:
        return
    t_end, bias, pushed = check.stepping.t_end, check.bias, set()
    for model in models:
        sde = model.sde
        risks = properties.pushed_below_zero(
            sde.equations, sde.start, sde.values, (sde.t_start, t_end)
        )
        pushed |= set(risks)
        if drained := _drained(model, t_end, [s for s in crossed if "drift" in risks.get(s, [])]):
            state = drained[0]
            yield (
                f"A rate drains {listing(drained)} when it is empty, so the model goes below "
                "zero at any step, and other states gain what was never there. Make the rate stop "
                f"at zero, as in rate * x.{state} / (x.{state} + 1)."
            )
            return
    scale = max(float(np.abs(models[0].sde.start).max()), bias.scale if bias else 0.0)
    step_is_suspect = bias is None or bias.low > (check.error or 0)

    def spoils(state: str, mean: float, largest: float) -> bool:
        depth = max(mean, largest / 5) / scale
        if depth > 0.2 or depth <= 0.01 or state in pushed:
            return depth > 0.01
        return step_is_suspect and bool(properties.conserved_totals(models[0].sde.equations))

    overshoots = tally.overshoots().items()
    spoilt = {state: both[1] for state, both in overshoots if scale and spoils(state, *both)}
    if spoilt:
        if not pushed.issuperset(spoilt) or (bias and step_is_suspect):
            remedy = "Use a smaller dt."
        elif models[0].sde.equations.transitions:
            remedy = f"{_counting(models[0])}."
        else:
            remedy = "The model's noise or drift acts at zero: make it vanish there."
        yield (
            f"Paths went far below zero in {listing(spoilt)}, by up to {max(spoilt.values()):.3g}. "
            f"They count as 0, so means are biased and totals are not conserved. {remedy}"
        )


def _drained(model: Model, t_end: float, suspects: Sequence[str]) -> list[str]:
    """Those that go below zero without noise, and so not by chance or by the step."""
    if not suspects:
        return []
    t = np.linspace(model.t_start, t_end, 1001)
    values = np.nan_to_num(ode_solution(model, t, positive=False, tolerance=1e-8, warn=False))
    below = values.min(axis=0) < -1e-4 * np.abs(values).max(axis=0)
    return [state for state in suspects if below[model.states.index(state)]]


def _unsound_at_zero(model: Model, solver: Solver, crossed: Sequence[str]) -> Iterator[str]:
    if crossed and not solver.is_sound_at_zero(model.calculus):
        rooted = [model.states[i] for i in properties.states_under_roots(model.sde.equations)]
        if reached := [state for state in crossed if state in rooted]:
            yield (
                f"Paths reached zero in {listing(reached)}, where square-root noise vanishes. "
                f"There {solver.name} can approach a wrong limit, however short its step. Use "
                "solver='auto'."
            )
