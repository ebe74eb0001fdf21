"""Choosing a step whose bias is within `error`, or checking one that was given.

A `Stepping` says how a run steps. `check_step` has `pilot` measure its bias. If that is too large,
`_Search` halves the step, and may change the scheme, until the bias is small enough or the trial
runs cost too much. The factors that steer the search are rules of thumb, which
`benchmarks/default_step.py` tests on generated models.
"""

import functools
import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Lattice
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
from epidrift.experiments.accuracy.step_notes import DtAdvice
from epidrift.experiments.draws import representative
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.individuals import variance_rates
from epidrift.experiments.settings import DEFAULT_STEPS, Schedule, schedule
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.model import Model, revised
from epidrift.models.sde import SDE
from epidrift.models.structure.signals import signals_of
from epidrift.models.structure.smoothness import roughness, switched_states
from epidrift.models.structure.timing import SHORT_PULSE, ambiguous_times, timing
from epidrift.notes import Note
from epidrift.progress import announced

_MOST_STEPS = 10**7
_MOST_GROWTH_STEPS = 10**6  # A trial of more would be past the pilot's budget.
_STEPS_BETWEEN_PULSES = 8  # so that an average over time follows the sawtooth

# The fine solution has a bias too, so a step that we choose aims at this share of `error`.
_AIM = 0.75
# Below these the bias on smooth formulas is taken as proportional to the step.
_ASYMPTOTIC_BIAS, _ASYMPTOTIC_INTEGER_BIAS = 0.03, 0.15
_ASYMPTOTIC_RATE_TIMES_STEP = 0.5
# A bias above this comes from instability, and does not tell how far the step must shrink.
_LARGEST_TELLING_BIAS, _UNSTABLE_BIAS = 0.25, 0.5

# Shares of the bias that remain when a shorter step, or a better scheme, has not helped.
_SHORTER_STEP_FAILS, _BETTER_SCHEME_FAILS = 0.85, 0.7
# The search ends after so many such failures in a row, or so many trials that decide nothing.
_MOST_STALLS, _MOST_INCONCLUSIVE = 2, 3
# If no step suffices: how far an estimate may exceed `error` by chance, and its bound the best one.
_HOPEFUL_STANDARD_ERRORS, _NEAR_THE_BEST = 2.5, 1.25

# Shares of the pilot's budget: to choose a step, and only to suggest one in a warning.
_THOROUGH_EFFORT, _QUICK_EFFORT = 1 / 2, 1 / 16
_MOST_MODELS_REMEASURED = 4

_PEAK_SAMPLES_PER_STEP = 16
_PEAK_TOLERANCE = 1e-6  # of the ODE solver: far below any `error`
# A Brownian motion's maximum exceeds that of its samples by −ζ(1/2) / √(2π) standard deviations of
# one interval (Broadie, Glasserman and Kou 1997).
_BROWNIAN_OVERSHOOT = 0.58


@dataclass(frozen=True, eq=False)
class Stepping:
    """How a run steps: its solver, its span of time, its step and its save times.

    Attributes:
        dt: The longest step, or None for the default.
        default_saves: How many times are saved at most, if there is no `save_at`.
        lands: Whether a step is cut where a rate jumps. Given increments do not allow that.
        origin: The time from which equal steps are counted, if a run is resumed.
        beside: Models that must share one grid. Steps land on the jumps of them all.
    """

    solver: Solver
    t_end: float
    dt: float | None
    save_at: Any = None
    default_saves: int = 1000
    lands: bool = True
    t_start: float = 0.0
    origin: float | None = None
    beside: Sequence[Model] = ()

    @property
    def span(self) -> float:
        return self.t_end - self.t_start

    @property
    def step(self) -> float:
        """The length of the equal steps: `dt`, shortened to meet the end and the save times."""
        return self._lattice.dt

    @functools.cached_property
    def _lattice(self) -> Lattice:
        """The equal steps, before a model's rates cut any."""
        return self._schedule().lattice

    def halved(self, times: int) -> "Stepping":
        return replace(self, dt=self.step / 2**times)

    def schedule(self, model: Model) -> Schedule:
        """The grid and the save times for a model."""
        sdes = [each.sde for each in self.beside or [model]]
        jumps = np.concatenate([sde.timing(self.t_end).jumps for sde in sdes]) if self.lands else ()
        shielded = np.concatenate([self._shielded_times(sde) for sde in sdes])
        return self._schedule(jumps=jumps, shielded=shielded)

    def trial(self, model: Model, pool: Pool) -> pilot.Trial:
        return pilot.Trial.of(model, self.solver, self.schedule(model).grid, pool)

    def _schedule(self, **cuts: Any) -> Schedule:
        return schedule(
            self.t_end,
            self.dt,
            self.save_at,
            default_saves=self.default_saves,
            t_start=self.t_start,
            origin=self.origin,
            **cuts,
        )

    def _shielded_times(self, sde: SDE) -> Array:
        """The ends of steps at which a rate could be read on the wrong side of its jump."""
        equations, lattice = replace(sde.equations, events=()), self._lattice
        if not signals_of(equations, frozenset()):
            return np.empty(0)
        # A pulse may reach over either end, and must be treated alike wherever a run is parted.
        reach = SHORT_PULSE * lattice.dt
        first = max(lattice.origin, self.t_start - reach)
        jumps = timing(equations, sde.values, self.t_end + reach, tuple(sde.per_path), first).jumps
        nearest_step = lattice.time(np.rint((jumps - self.t_start) / lattice.dt))
        met = np.abs(nearest_step - jumps) <= SAME_TIME * max(abs(first), abs(self.t_end))
        jumps = np.where(met, nearest_step, jumps)
        shifted = lattice.origin != 0
        return ambiguous_times(
            equations, sde.values, (first, self.t_end), jumps, lattice.dt, met, shifted
        )


def default_saves(model: Model) -> int:
    """The most times that a run saves, beyond its start, if it has no `save_at`."""
    return 100 if model.sde.equations.is_large else 1000


@dataclass(frozen=True, eq=False)
class StepCheck:
    """The stepping to use, and its bias if that is known.

    Attributes:
        notes: What the result should record.
        doubts: What the user must also be warned of.
        error: The bias that was accepted, or None if there was no check.
    """

    stepping: Stepping
    bias: Bias | None = None
    notes: tuple[Note, ...] = ()
    doubts: tuple[Note, ...] = ()
    error: float | None = None


@announced("checking the step")
def check_step(
    models: Sequence[Model],
    asked: Stepping,
    error: float | None,
    *,
    automatic: bool,
    usual_dt: float | None = None,
    peaks: bool = False,
    dt_advice: DtAdvice = "optional",
    workers: int | None = None,
    executor: Any = None,
) -> StepCheck:
    """Check one stepping on all the models. If it has no `dt`, find one that meets `error`.

    Args:
        automatic: Whether the solver may be changed too.
        usual_dt: The step from which the search starts, in place of the default.
        peaks: Whether the run reads peaks at its steps, so that even an exact solver needs many.
        dt_advice: What a warning of too long a step tells the user to do with a better one.
    """
    start = replace(asked, dt=usual_dt) if asked.dt is None else asked
    if error is None:
        return StepCheck(start)
    if asked.dt is None:
        start = _resolving_pulses(models, start)
    search = _Search(list(map(representative, models)), error, Pool(workers, executor))
    if asked.solver.adaptive:
        stepping = search.resolving_peaks(start) if peaks and asked.dt is None else start
        return _of_adaptive_steps(stepping, search)
    if not asked.solver.implicit:
        return _checked(search, asked, start, automatic, dt_advice)

    if asked.dt is None:
        start = resolving_growth(search.models, start)
    if (rate := _lasting_rate(search.models, start)) * start.step > 1:
        return StepCheck(start, doubts=(growth_damped(rate, start.step),), error=error)
    return _with_damping(_checked(search, asked, start, automatic, dt_advice), search)


def _of_adaptive_steps(stepping: Stepping, search: "_Search") -> StepCheck:
    """They have no bias, but that a library's absolute tolerance loses a state in a deep trough."""
    found = StepCheck(stepping, Bias(0.0, low=0.0, high=0.0), error=search.error)
    for drawn in search.models[:_MOST_MODELS_REMEASURED] if stepping.solver.requires else ():
        model = revised(drawn, replace(drawn.sde, draws=None))
        ours = registry.find("scipy:dop853", model.sde.equations)
        gap = stepping.trial(model, search.pool).gap_to(model, ours)
        if gap.fails(search.error):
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
    return max(lasting_rate(stepping.trial(model, Pool())) for model in models)


def _checked(
    search: "_Search", asked: Stepping, start: Stepping, automatic: bool, dt_advice: DtAdvice
) -> StepCheck:
    """The check of a solver with fixed steps. `start` is the stepping to try first."""
    error = search.error
    check = functools.partial(StepCheck, error=error)
    bias = search.first_bias(start)
    if bias is None or bias.explodes:
        return check(start, doubts=_why_unmeasured(bias))
    if bias.meets(error):
        return check(start, bias)
    if asked.dt is None:
        return _chosen_step(search, _Measured(start, bias), automatic)

    # A given step is obeyed. If it clearly misses `error`, a doubt names one that would do.
    if bias.low <= error:
        return check(asked, bias, doubts=_sampling_doubts(bias, error))
    better = replace(search, thorough=False).refined(_Measured(asked, bias))
    if better.bias.cause:
        return check(asked, doubts=_why_unmeasured(better.bias))
    doubt = step_notes.step_too_long(
        asked.solver.name,
        asked.dt,
        bias,
        error,
        better_dt=_two_digits_of(better.stepping.step) if better.bias.meets(error) else None,
        integer=asked.solver.whole,
        dt_advice=dt_advice if asked.lands else "required",
    )
    return check(asked, bias, doubts=(doubt,))


def _with_damping(found: StepCheck, search: "_Search") -> StepCheck:
    """With the variance that implicit steps lose, which no pair of them shows."""
    noisy = [model for model in search.models if model.noise_class != "none"]
    if not (found.bias and noisy):
        return found
    losses = [damping(found.stepping.trial(model, search.pool)) for model in noisy]
    size, worst = max(each.size for each in losses), max(losses, key=lambda each: each.share)
    if size > found.bias.size:
        found = replace(found, bias=replace(found.bias, size=size, se=0.0, low=size))
    if worst.share > NOTICEABLE or size > search.error:
        found = replace(found, doubts=(*found.doubts, variance_damped(worst.state, worst.share)))
    return found


class _Measured(NamedTuple):
    """A stepping and its bias."""

    stepping: Stepping
    bias: Bias

    def extrapolated(self, halvings: int) -> "_Measured":
        """At a shorter step, if the bias is proportional to the step."""
        return _Measured(self.stepping.halved(halvings), self.bias.scaled(2.0**-halvings))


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


def _chosen_step(search: "_Search", default: _Measured, automatic: bool) -> StepCheck:
    """The default does not meet `error`, so search for a stepping that does."""
    usual, error = default.stepping, search.error
    may_change = automatic and not usual.solver.implicit
    found, bias = search.refined_with_any_scheme(default) if may_change else search.refined(default)
    if bias.cause:
        return StepCheck(usual, doubts=_why_unmeasured(bias), error=error)
    if bias.low > error:
        doubt = step_notes.no_affordable_step(
            found.solver.name, found.step, bias, error, automatic, usual.solver.whole
        )
        return StepCheck(found, bias, doubts=(doubt,), error=error)
    replaced = step_notes.default_step_replaced(usual.solver.name, usual.step, default.bias, error)
    notes = () if found is usual else (replaced,)
    return StepCheck(found, bias, notes, _sampling_doubts(bias, error), error)


@dataclass
class _Search:
    """The search for one stepping that meets `error` on all of some models.

    The model that failed last is moved to the front, since it is likely to fail again. A search
    that is not `thorough` only suggests a step, and spends less.
    """

    models: list[Model]
    error: float
    pool: Pool
    thorough: bool = True

    @property
    def aim(self) -> float:
        return _AIM * self.error

    def suffices(self, bias: Bias) -> bool:
        return bias.meets(self.aim) and bias.missed_peak <= self.aim

    def bias(self, stepping: Stepping, error: float) -> Bias | None:
        """The worst bias of any model, or the first that clearly exceeds `error`.

        None if a trial run would cost too much.
        """
        effort = _THOROUGH_EFFORT if self.thorough else _QUICK_EFFORT
        decided, undecided = [], []
        for place, model in enumerate(self.models):
            trial = stepping.trial(model, self.pool)
            if not trial.is_affordable:
                return None
            # Each of several models gets only the fewest paths at first.
            bias = trial.measured(error, effort if len(self.models) == 1 else 0.0)
            if bias.fails(error):
                self.models.insert(0, self.models.pop(place))
                return bias
            if bias.high <= error or bias.explodes:
                decided.append(bias)
            else:
                undecided.append((bias.high, trial))
        # Of the models that those leave undecided, the worst stand for the rest.
        for _, trial in heapq.nlargest(_MOST_MODELS_REMEASURED, undecided, key=lambda u: u[0]):
            bias = trial.measured(error, effort)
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

    def refined_with_any_scheme(self, default: _Measured) -> _Measured:
        """A few halvings of the default if they suffice, or else the most accurate scheme."""
        equations = self.models[0].sde.equations
        # Up to four times the steps cost less than the better scheme does.
        # On a large model eight times do, and a second trial run would cost more than most runs.
        if default.bias.size <= (8 if equations.is_large else 4) * self.aim:
            shorter = default.extrapolated(max(1, _halvings_for(default.bias.size / self.aim)))
            doubtful = pilot.is_rough(equations) or default.bias.high > _ASYMPTOTIC_BIAS
            if len(self.models) > 1 or (doubtful and not equations.is_large):
                shorter = self._measured(shorter.stepping)
            if self.suffices(shorter.bias):
                return shorter

        better = self._measured(replace(default.stepping, solver=pilot.finest_solver(equations)))
        no_gain = _BETTER_SCHEME_FAILS * default.bias.size < better.bias.size < math.inf
        if no_gain and switched_states(equations):  # No scheme mends the lateness of events.
            return self.refined(default)
        return self.refined(better, default)

    def _measured(self, stepping: Stepping) -> _Measured:
        return _Measured(stepping, self.bias(stepping, self.aim) or Bias(math.inf))

    def refined(self, start: _Measured, *tried_before: _Measured) -> _Measured:
        """The first shorter step that suffices. Failing that, the longest that is near the best."""
        tried = list(tried_before)
        for candidate in self._ever_shorter(start):
            if self.suffices(candidate.bias):
                return candidate
            tried.append(candidate)
        if tried[-1].bias.cause and all(math.isinf(each.bias.size) for each in tried):
            return tried[-1]  # Paths failed at every step, and at last showed that a formula does.
        # A shorter step gets fewer paths, and so a looser bound, though its bias is less.
        hopeful = [
            each
            for each in tried
            if each.bias.size - _HOPEFUL_STANDARD_ERRORS * each.bias.se <= self.error
        ] or tried
        best = min(each.bias.high for each in hopeful)
        return next(each for each in hopeful if each.bias.high <= _NEAR_THE_BEST * best)

    def _ever_shorter(self, current: _Measured) -> Iterator[_Measured]:
        """Shorter steps, until the budget ends or they neither lower the bias nor decide it."""
        inconclusive = stalls = 0
        while True:
            yield current
            bias = current.bias
            if self.thorough and bias.low <= self.error < bias.high:
                inconclusive += 1
            # Where the diffusion is itself poor, a precise step is not worth much.
            patience = _MOST_INCONCLUSIVE - 1 if bias.low_counts.decisive else _MOST_INCONCLUSIVE
            give_up = inconclusive >= patience or stalls == _MOST_STALLS or bias.explodes
            if give_up or not (shorter := self._next_shorter(current)):
                return
            no_gain = (
                self.error < _SHORTER_STEP_FAILS * bias.low
                and _SHORTER_STEP_FAILS * bias.size < shorter.bias.size < _UNSTABLE_BIAS
            )
            stalls = stalls + 1 if no_gain or shorter.bias.event_stuck else 0
            current = shorter

    def _next_shorter(self, current: _Measured) -> _Measured | None:
        """The next step to try, or None if no shorter one can be afforded."""
        stepping, bias = current
        most = int(math.log2(_MOST_STEPS * stepping.step / stepping.span))
        if self._is_proportional(current):
            needed = _halvings_for(max(bias.size, bias.high / 2, bias.missed_peak) / self.aim) or 1
            if needed <= most:
                return current.extrapolated(needed)

        excess = max(min(bias.low, _LARGEST_TELLING_BIAS) / self.error, 1)
        for_second_order = int(math.log2(excess) / 2)
        for_stability = _halvings_for(stepping.step * bias.fastest_rate / pilot.STABILITY_LIMIT)
        # One halving would be lost in a wide confidence interval.
        is_vague = bias.low <= self.error < 2 * (bias.high - bias.size)
        wanted = max(for_second_order, for_stability, 2 if is_vague else 1)
        for halvings in range(min(wanted, most), 0, -1):
            shorter = stepping.halved(halvings)
            if shorter_bias := self.bias(shorter, self.aim):
                return _Measured(shorter, shorter_bias)
        return None

    def _is_proportional(self, current: _Measured) -> bool:
        """Whether to scale the bias of integer steps down, in place of measuring it again.

        Pairs of integer paths part by chance, so a long step tells more than a short one would.
        """
        stepping, bias = current
        equations = self.models[0].sde.equations
        smooth = "switch" not in roughness(equations) and not switched_states(equations)
        asymptotic = (
            bias.high <= _ASYMPTOTIC_INTEGER_BIAS
            and stepping.step * bias.fastest_rate <= _ASYMPTOTIC_RATE_TIMES_STEP
        )
        return stepping.solver.whole and len(self.models) == 1 and smooth and asymptotic

    def resolving_peaks(self, stepping: Stepping) -> Stepping:
        """With steps so short that no peak hides between two, for a solver that has no bias."""
        stride = _PEAK_SAMPLES_PER_STEP
        t = np.linspace(stepping.t_start, stepping.t_end, stride * DEFAULT_STEPS + 1)
        for model in self.models:
            x = np.nan_to_num(ode_solution(model, t, tolerance=_PEAK_TOLERANCE, warn=False))
            allowed = self.aim * np.abs(x).max(axis=0)
            variance_rate = variance_rates(model, t, x) if stepping.solver.whole else 0.0
            while stride > 1:
                # Jumps come and go within a step. If they are many, they are a Brownian motion.
                variance = variance_rate * stride * (t[1] - t[0])
                overshoot = np.minimum(variance / 4, _BROWNIAN_OVERSHOOT * np.sqrt(variance))
                if (x.max(axis=0) - x[::stride].max(axis=0) + overshoot <= allowed).all():
                    break
                stepping, stride = stepping.halved(1), stride // 2
        return stepping
