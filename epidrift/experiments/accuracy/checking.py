"""Choosing a step whose bias in the states is within `error`, or checking one that was given.

`pilot` measures the bias of a stepping. If that is too large, `_ever_shorter` gives the levels that
`refine` goes through. `benchmarks/default_step.py` tests the rules of thumb on generated models.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from epidrift.adapters import registry
from epidrift.engine.parallel import Pool
from epidrift.experiments.accuracy import pilot, step_notes
from epidrift.experiments.accuracy.bias import Bias
from epidrift.experiments.accuracy.damping import (
    NOTICEABLE,
    damping,
    growth_damped,
    lasting_rate,
    variance_damped,
)
from epidrift.experiments.accuracy.refinement import refine
from epidrift.experiments.accuracy.step_notes import DtAdvice
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping
from epidrift.experiments.draws import representative
from epidrift.experiments.settings import DEFAULT_STEPS
from epidrift.models.model import Model, revised
from epidrift.models.structure.smoothness import roughness
from epidrift.notes import Note
from epidrift.progress import announced

_MOST_STEPS = 10**7
_MOST_GROWTH_STEPS = 10**6  # A trial of more would be past the pilot's budget.
_STEPS_BETWEEN_PULSES = 8  # so that an average over time follows the sawtooth

AIM = 0.75
"""The fine solution has a bias too, so a step that we choose aims at this share of `error`."""
_ASYMPTOTIC_BIAS = 0.15  # Below this, a bias is taken as proportional to the step.
_UNSTABLE_BIAS = 0.5  # Above this, it comes from instability and need not fall with each halving.
_NO_GAIN = 0.75
"""A bias of order 1/2 falls to a half in two halvings. One that keeps this share is no step's."""
_NEAR_THE_BEST = 1.25  # If no step suffices, the longest is taken that is so near the least bias.

# Shares of the pilot's budget: to choose a step, and only to suggest one in a warning.
_THOROUGH_EFFORT, _QUICK_EFFORT = 1 / 4, 1 / 16
_MOST_MODELS_REMEASURED = 4


class _Level(NamedTuple):
    """A stepping and its bias."""

    stepping: Stepping
    bias: Bias


@announced("checking the step")
def check_step(
    models: Sequence[Model],
    asked: Stepping,
    error: float | None,
    *,
    automatic: bool,
    usual_dt: float | None = None,
    dt_advice: DtAdvice = "optional",
    workers: int | None = None,
    executor: Any = None,
) -> StepCheck:
    """Check one stepping on all the models. If it has no `dt`, find one that meets `error`.

    Args:
        automatic: Whether the solver may be changed too.
        usual_dt: The first step to try, in place of the default.
        dt_advice: What a warning of too long a step tells the user to do with a better one.
    """
    start = replace(asked, dt=usual_dt) if asked.dt is None else asked
    if error is None:
        return StepCheck(start)
    trials = _Trials(list(map(representative, models)), error, Pool(workers, executor))
    if asked.dt is None:
        start = resolving_growth(trials.models, _resolving_pulses(models, start))
    if asked.solver.adaptive:
        return _of_adaptive_steps(start, trials)
    if (rate := _lasting_rate(trials.models, start)) * start.step > 1:
        return StepCheck(start, doubts=(growth_damped(rate, start.step),), error=error)

    bias = trials.first_bias(start)
    if bias is None or bias.explodes:
        return StepCheck(start, doubts=_why_unmeasured(bias), error=error)
    if bias.meets(error):
        found = StepCheck(start, bias, error=error)
    elif asked.dt is None:
        found = _chosen(trials, _Level(start, bias), automatic)
    else:
        found = _obeyed(trials, _Level(start, bias), dt_advice if asked.lands else "required")
    return _with_damping(found, trials) if asked.solver.implicit else found


def _chosen(trials: "_Trials", usual: _Level, automatic: bool) -> StepCheck:
    """The usual stepping does not meet `error`, so another takes its place."""
    error, equations, first = trials.error, trials.models[0].sde.equations, usual
    # Up to four times the steps cost less than the better scheme does, or eight in a large model.
    is_far_off = usual.bias.size > (8 if equations.is_large else 4) * AIM * error
    if automatic and is_far_off and not usual.stepping.solver.implicit:
        better = replace(usual.stepping, solver=pilot.finest_solver(equations))
        first = _Level(better, trials.bias(better, AIM * error) or Bias(math.inf))
    found, bias = _refined(trials, first)
    if bias.cause:
        return StepCheck(usual.stepping, doubts=_why_unmeasured(bias), error=error)
    solver = found.solver
    if bias.low > error:
        doubt = step_notes.no_affordable_step(
            solver.name, found.step, bias, error, automatic, solver.whole
        )
        return StepCheck(found, bias, doubts=(doubt,), error=error)
    name, dt = usual.stepping.solver.name, usual.stepping.step
    replaced = step_notes.default_step_replaced(name, dt, usual.bias, error)
    notes = () if found is usual.stepping else (replaced,)
    return StepCheck(found, bias, notes, _sampling_doubts(bias, error), error)


def _obeyed(trials: "_Trials", given: _Level, dt_advice: DtAdvice) -> StepCheck:
    """A given step stays. If it clearly misses `error`, a doubt names one that would do."""
    (asked, bias), error = given, trials.error
    if bias.low <= error:
        return StepCheck(asked, bias, doubts=_sampling_doubts(bias, error), error=error)
    better = _refined(replace(trials, effort=_QUICK_EFFORT), given)
    if better.bias.cause:
        return StepCheck(asked, doubts=_why_unmeasured(better.bias), error=error)
    better_dt = _two_digits_of(better.stepping.step) if better.bias.meets(error) else None
    doubt = step_notes.step_too_long(
        asked.solver.name, asked.dt or asked.step, bias, error, better_dt, asked.solver.whole,
        dt_advice,
    )  # fmt: skip
    return StepCheck(asked, bias, doubts=(doubt,), error=error)


def _refined(trials: "_Trials", first: _Level) -> _Level:
    """The first level that suffices. Failing that, the longest step that is near the best."""
    tried = [first]
    last = refine(_ever_shorter(trials, tried), lambda level: level.bias.meets(AIM * trials.error))
    least = min(each.bias.high for each in tried)
    if last.bias.meets(AIM * trials.error) or (last.bias.cause and math.isinf(least)):
        return last
    return next(each for each in tried if each.bias.high <= _NEAR_THE_BEST * least)


def _ever_shorter(trials: "_Trials", tried: list[_Level]) -> Iterator[_Level]:
    """The last level that was tried, and its halvings while they are affordable and gain."""
    equations = trials.models[0].sde.equations
    while True:
        stepping, bias = level = tried[-1]
        yield level
        earlier = tried[-3].bias.high if len(tried) > 2 else math.inf
        if bias.explodes or _NO_GAIN * earlier < bias.high < _UNSTABLE_BIAS:
            return
        to_be_stable = _halvings_for(stepping.step * bias.fastest_rate / pilot.STABILITY_LIMIT)
        shorter = stepping.halved(max(to_be_stable, 1))
        # A large model's trials are dear, and pairs of integer paths part by chance at any step.
        is_predicted = (
            (equations.is_large or stepping.solver.whole)
            and bias.high <= _ASYMPTOTIC_BIAS
            and "switch" not in roughness(equations)
        )
        if shorter.span > _MOST_STEPS * shorter.step:
            return
        predicted = bias.scaled(shorter.step / stepping.step)
        if not (found := predicted if is_predicted else trials.bias(shorter, AIM * trials.error)):
            return
        # A shorter step gets fewer paths. If they decide nothing, first order is the better guide.
        is_vague = found.low <= AIM * trials.error and predicted.high < found.high
        tried.append(_Level(shorter, predicted if is_vague else found))


@dataclass
class _Trials:
    """The trial runs of some models, which must all take one stepping.

    The model that failed last is moved to the front, since it is likely to fail again.
    """

    models: list[Model]
    error: float
    pool: Pool
    effort: float = _THOROUGH_EFFORT

    def bias(self, stepping: Stepping, error: float) -> Bias | None:
        """The worst bias of any model, or the first that clearly exceeds `error`.

        None if a trial run would cost too much.
        """
        decided, undecided = [], []
        for place, model in enumerate(self.models):
            trial = stepping.trial(model, self.pool)
            if not trial.is_affordable:
                return None
            # Each of several models gets only the fewest paths at first.
            bias = trial.measured(error, self.effort if len(self.models) == 1 else 0.0)
            if bias.fails(error):
                self.models.insert(0, self.models.pop(place))
                return bias
            if bias.high <= error or bias.explodes:
                decided.append(bias)
            else:
                undecided.append((bias.high, trial))
        # Of the models that those leave undecided, the worst stand for the rest.
        for _, trial in heapq.nlargest(_MOST_MODELS_REMEASURED, undecided, key=lambda u: u[0]):
            bias = trial.measured(error, self.effort)
            if bias.fails(error):
                return bias
            decided.append(bias)
        return Bias.worst_of(decided)

    def first_bias(self, stepping: Stepping) -> Bias | None:
        """The bias of the stepping that was asked for.

        A very short step is dear to measure, and is cleared by a longer one that meets `error`.
        """
        times_the_default = stepping.span / stepping.step / DEFAULT_STEPS
        if times_the_default > (2 if self.models[0].sde.equations.is_large else 8):
            for doublings in range(int(math.log2(times_the_default)), 0, -1):
                longer = replace(stepping, dt=stepping.step * 2**doublings, save_at=None)
                bias = self.bias(longer, self.error)
                if bias is None or bias.explodes:
                    return bias
                if bias.meets(self.error):
                    return bias.scaled(2.0**-doublings)
        return self.bias(stepping, self.error)


def _of_adaptive_steps(stepping: Stepping, trials: _Trials) -> StepCheck:
    """They have no bias, but that a library's absolute tolerance loses a state in a deep trough."""
    found = StepCheck(stepping, Bias(0.0, low=0.0, high=0.0), error=trials.error)
    for drawn in trials.models[:_MOST_MODELS_REMEASURED] if stepping.solver.requires else ():
        model = revised(drawn, replace(drawn.sde, draws=None))
        ours = registry.find("scipy:dop853", model.sde.equations)
        gap = stepping.trial(model, trials.pool).gap_to(model, ours)
        if gap.fails(trials.error):
            return replace(found, bias=gap, doubts=(step_notes.trough_lost(gap),))
    return found


def resolving_growth(models: Sequence[Model], stepping: Stepping) -> Stepping:
    """With implicit steps so short that they damp only what decays."""
    excess = _lasting_rate(models, stepping) * stepping.step
    most = int(math.log2(_MOST_GROWTH_STEPS * stepping.step / stepping.span))
    if excess <= 1 or most < 1:
        return stepping
    return resolving_growth(models, stepping.halved(min(_halvings_for(excess), most)))


def _lasting_rate(models: Sequence[Model], stepping: Stepping) -> float:
    """As `lasting_rate`, for the worst of some models. Explicit steps damp nothing."""
    if not stepping.solver.implicit:
        return 0.0
    return max(lasting_rate(stepping.trial(model, Pool())) for model in models)


def _with_damping(found: StepCheck, trials: _Trials) -> StepCheck:
    """With the variance that implicit steps lose, which no pair of them shows."""
    noisy = [model for model in trials.models if model.noise_class != "none"]
    if not (found.bias and noisy):
        return found
    losses = [damping(found.stepping.trial(model, trials.pool)) for model in noisy]
    size, worst = max(each.size for each in losses), max(losses, key=lambda each: each.share)
    if size > found.bias.size:
        found = replace(found, bias=replace(found.bias, size=size, se=0.0, low=size))
    if worst.share > NOTICEABLE or size > trials.error:
        found = replace(found, doubts=(*found.doubts, variance_damped(worst.state, worst.share)))
    return found


def _halvings_for(excess: float) -> int:
    """The fewest halvings that shrink something by this factor."""
    return math.ceil(math.log2(max(excess, 1)))


def _resolving_pulses(models: Sequence[Model], stepping: Stepping) -> Stepping:
    """With several steps between the firings of any timed event that acts on a moving state."""
    most_firings = max(
        (
            len(rule.times(model.sde.values, stepping.t_start, stepping.t_end))
            for model in models
            for rule in model.sde.equations.events
            if any(model.sde.equations.drift[state] != 0 for state, _ in rule.changes)
        ),
        default=0,
    )
    interval = stepping.span / most_firings if most_firings else math.inf
    if not (halvings := _halvings_for(_STEPS_BETWEEN_PULSES * stepping.step / interval)):
        return stepping
    return replace(stepping, dt=max(stepping.step / 2**halvings, stepping.span / _MOST_STEPS))


def _why_unmeasured(bias: Bias | None) -> tuple[Note, ...]:
    if bias is None:
        return (step_notes.too_many_steps_to_check(),)
    if bias.too_stiff:
        return (step_notes.too_stiff_to_check(bias.fastest_rate),)
    if bias.cause:
        return bias.cause, step_notes.trial_paths_undefined()
    return (step_notes.trial_paths_explode(),)


def _sampling_doubts(bias: Bias, error: float) -> tuple[Note, ...]:
    # The largest of many noisy figures overstates, so one standard error is margin enough.
    is_confirmed = (bias.size + bias.high) / 2 <= 2 * error
    return () if is_confirmed else (step_notes.trial_paths_vary_too_much(bias, error),)


def _two_digits_of(dt: float) -> float:
    """Rounded down, so that the step as it is printed still meets the error."""
    unit = 10.0 ** math.floor(math.log10(dt) - 1)
    return math.floor(dt / unit) * unit
