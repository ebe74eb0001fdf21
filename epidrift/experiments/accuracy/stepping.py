"""Choosing a step that meets `error`, or checking one that was given."""

import functools
import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Lattice
from epidrift.errors import percent
from epidrift.experiments.accuracy import pilot
from epidrift.experiments.accuracy.bias import Bias
from epidrift.experiments.draws import representative
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.individuals import variance_rates
from epidrift.experiments.settings import DEFAULT_STEPS, Schedule, schedule
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.model import Model
from epidrift.models.sde import SDE
from epidrift.models.structure.properties import roughness, switched_states
from epidrift.models.structure.timing import SHORT_PULSE, delicate_times, signals_of, timing
from epidrift.progress import announced

_MARGIN = 0.75  # The finer solution has a bias too, so a step that we choose aims lower.
_CHECKED_AS_IT_IS = 8 * DEFAULT_STEPS
_MOST_SETTLED = 4
_NO_BETTER = 0.7
_BETWEEN_PULSES = 8  # steps, for an average to follow the sawtooth
_MOST_STEPS = 10**7
_EXACT = "Use solver='jumps:exact', or accept a larger error."
_ASYMPTOTIC = 0.03  # Below this, the bias on smooth formulas is proportional to the step.
_ASYMPTOTIC_IF_WHOLE = 0.15


@dataclass(frozen=True, eq=False)
class Stepping:
    """How a run steps. `dt` is None for the default. Steps land on jumps in time if `lands`.

    They are counted from `origin`, and land where those of the models `beside` do.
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

    def schedule(self, model: Model | None = None) -> Schedule:
        """Without a model, the equal steps alone."""
        plan = functools.partial(
            schedule,
            self.t_end,
            self.dt,
            self.save_at,
            default_saves=self.default_saves,
            t_start=self.t_start,
            origin=self.origin,
        )
        if model is None:
            return plan()
        sdes, even = [each.sde for each in self.beside or [model]], plan().lattice
        jumps = np.concatenate([sde.timing(self.t_end).jumps for sde in sdes])
        shielded = np.concatenate([self._delicate(sde, even) for sde in sdes])
        return plan(jumps=jumps if self.lands else jumps[:0], shielded=shielded)

    def _delicate(self, sde: SDE, even: Lattice) -> Array:
        """A pulse may reach over either end, and must be treated alike wherever a run is parted."""
        equations, reach = replace(sde.equations, events=()), SHORT_PULSE * even.dt
        if not signals_of(equations, frozenset()):
            return np.empty(0)
        first, free = max(even.origin, self.t_start - reach), tuple(sde.per_path)
        jumps = timing(equations, sde.values, self.t_end + reach, free, first).jumps
        nearest = even.time(np.rint((jumps - self.t_start) / even.dt))
        met = np.abs(nearest - jumps) <= SAME_TIME * max(abs(first), abs(self.t_end))
        span = first, self.t_end
        return delicate_times(
            equations,
            sde.values,
            span,
            np.where(met, nearest, jumps),
            even.dt,
            met,
            even.origin != 0,
        )


def default_saves(model: Model) -> int:
    return 100 if model.sde.equations.is_large else 1000


@dataclass(frozen=True, eq=False)
class StepCheck:
    """The stepping to use and its bias, if that is known. A `doubt` is to be warned of."""

    stepping: Stepping
    bias: Bias | None = None
    note: str = ""
    doubt: str = ""
    error: float | None = None

    def settings(self, plan: Schedule) -> dict[str, Any]:
        t_end, solver = self.stepping.t_end, self.stepping.solver.name
        return {"t_end": t_end, "dt": plan.dt, "solver": solver, "error": self.error}


@announced("checking the step")
def check_step(
    models: Sequence[Model],
    asked: Stepping,
    error: float | None,
    *,
    automatic: bool,
    usual_dt: float | None = None,
    peaks: bool = False,
    workers: int | None = None,
    executor: Any = None,
) -> StepCheck:
    """One stepping for all models. Unless `asked` has a step, one is found that meets `error`.

    The search starts from `usual_dt`, and an `automatic` solver may be changed too. With `peaks`,
    the run takes them at its steps.
    """
    given = asked.dt is not None
    asked = asked if given else replace(asked, dt=usual_dt)
    if error is None:
        return StepCheck(asked)
    if not given and (gap := min(_between_pulses(model, asked) for model in models)) < math.inf:
        dt = asked.schedule().dt
        halvings = math.ceil(math.log2(max(_BETWEEN_PULSES * dt / gap, 1)))
        asked = (
            replace(asked, dt=max(dt / 2**halvings, asked.span / _MOST_STEPS))
            if halvings
            else asked
        )
    search = _Search(list(map(representative, models)), error, pilot.Workers(workers, executor))
    if asked.solver.adaptive:
        stepping = search.seeing_peaks(asked) if peaks and not given else asked
        check = StepCheck(stepping, Bias(0.0, low=0.0, high=0.0))
    elif (bias := search.bias_of_any(asked)) is None or bias.explodes:
        check = StepCheck(asked, doubt=_unchecked(bias))
    elif bias.meets(error):
        check = StepCheck(asked, bias)
    else:
        check = _checked(search, asked, bias) if given else _chosen(search, asked, bias, automatic)
    return replace(check, error=error)


def _between_pulses(model: Model, asked: Stepping) -> float:
    """The usual time between the firings of the busiest timed event that acts on a moving state."""
    equations, gaps = model.sde.equations, [math.inf]
    for rule in equations.events:
        if any(equations.drift[state] != 0 for state, _ in rule.changes):
            times = rule.times(model.sde.values, asked.t_start, asked.t_end)
            gaps += [asked.span / len(times)] if times.size else []
    return min(gaps)


def _checked(search: "_Search", asked: Stepping, bias: Bias) -> StepCheck:
    error = search.error
    if bias.low <= error:
        return StepCheck(asked, bias, doubt=_unconfirmed(bias, error))
    finer, its_bias = replace(search, thorough=False).refined(asked, bias)
    remedy = "No step that a trial run can afford would do. " + (
        _EXACT if asked.solver.whole else "Leave out dt and solver."
    )
    if its_bias.meets(error):
        dt = search.step(finer)
        unit = 10 ** math.floor(math.log10(dt) - 1)
        remedy = f"dt={math.floor(dt / unit) * unit:.2g} would do"
        remedy += ", or leave out dt." if asked.lands else "."
    accusation = (
        f"dt={asked.dt:.4g} is too long for {asked.solver.name} on this model: "
        f"{_described(bias)}, where error={error:g} is accepted."
    )
    return StepCheck(asked, bias, doubt=f"{accusation} {remedy}")


def _chosen(search: "_Search", asked: Stepping, first: Bias, automatic: bool) -> StepCheck:
    error, equations = search.error, search.models[0].sde.equations
    found, bias = asked, first
    if not automatic:
        found, bias = search.refined(asked, first)
    else:
        # Up to four times the steps cost less than the better scheme does.
        # On a large model eight times do, and a second pilot would cost more than most runs.
        if first.size <= (8 if equations.is_large else 4) * _MARGIN * error:
            halvings = max(1, math.ceil(math.log2(first.size / (_MARGIN * error))))
            found, bias = search.halved(asked, halvings), first.times(2.0**-halvings)
            doubtful = pilot.is_rough(equations) or first.high > _ASYMPTOTIC
            if len(search.models) > 1 or (doubtful and not equations.is_large):
                bias = search.bias(found) or Bias(math.inf)
        if not search.serves(bias):
            better = replace(asked, solver=pilot.finest_solver(equations))
            its_bias = search.bias(better) or Bias(math.inf)
            # No scheme mends the lateness of events.
            if switched_states(equations) and _NO_BETTER * first.size < its_bias.size < math.inf:
                found, bias = search.refined(asked, first)
            else:
                found, bias = search.refined(better, its_bias, (asked, first))
    note = (
        f"To meet error={error:g}, the default, {asked.solver.name} with "
        f"dt={search.step(asked):.4g}, was replaced, since with it {_described(first)}."
    ) * (found is not asked)
    if bias.low > error:
        doubt = (
            f"No step that a trial run can afford meets error={error:g}: with "
            f"dt={search.step(found):.4g} and {found.solver.name}, {_described(bias)}. "
            + (
                "Give a smaller dt, shorten t_end, or slow the fastest rate."
                if automatic
                else _EXACT
                if asked.solver.whole
                else "Leave out solver, or check it with `convergence`."
            )
        )
        return StepCheck(found, bias, doubt=doubt)
    return StepCheck(found, bias, note, _unconfirmed(bias, error))


@dataclass
class _Search:
    """Pilots on some models. The one that failed last is tried first."""

    models: list[Model]
    error: float
    workers: pilot.Workers
    thorough: bool = True

    def step(self, stepping: Stepping) -> float:
        return stepping.schedule().dt

    def halved(self, stepping: Stepping, times: int) -> Stepping:
        return replace(stepping, dt=self.step(stepping) / 2**times)

    def serves(self, bias: Bias) -> bool:
        return bias.meets(_MARGIN * self.error) and bias.unseen <= _MARGIN * self.error

    def bias(self, stepping: Stepping, error: float | None = None) -> Bias | None:
        """The worst, or the first that clearly fails. None if it would cost too much to know."""
        aim, effort = error or _MARGIN * self.error, 1 / 2 if self.thorough else 1 / 16
        found, in_doubt = [], []
        for place, model in enumerate(self.models):
            grid = stepping.schedule(model).grid
            if not pilot.is_affordable(model, stepping.solver, grid):
                return None
            measure = functools.partial(
                pilot.measure, model, stepping.solver, grid, aim, self.workers
            )
            bias = measure(effort if len(self.models) == 1 else 0.0)
            if bias.fails(aim):
                self.models.insert(0, self.models.pop(place))
                return bias
            if bias.high <= aim or bias.explodes:
                found.append(bias)
            else:
                in_doubt.append((bias.high, measure))
        # Of the points that a few paths leave in doubt, the worst stand for the rest.
        for _, measure in heapq.nlargest(_MOST_SETTLED, in_doubt, key=lambda each: each[0]):
            found.append(bias := measure(effort))
            if bias.fails(aim):
                return bias
        worst = max(found, key=lambda each: (each.explodes, each.size))
        return replace(
            worst,
            high=max(each.high for each in found),
            unseen=max(each.unseen for each in found),
            handful=max((each.handful for each in found), key=lambda few: few[::-1]),
        )

    def bias_of_any(self, stepping: Stepping) -> Bias | None:
        """A very short step is dear to measure, and is cleared by a longer one that meets error."""
        dt = self.step(stepping)
        large = self.models[0].sde.equations.is_large
        if (steps := stepping.span / dt) > (2 * DEFAULT_STEPS if large else _CHECKED_AS_IT_IS):
            for doublings in range(int(math.log2(steps / DEFAULT_STEPS)), 0, -1):
                longer = replace(stepping, dt=dt * 2**doublings, save_at=None)
                if (bias := self.bias(longer, self.error)) is None or bias.explodes:
                    return bias
                if bias.meets(self.error):
                    return bias.times(2.0**-doublings)
        return self.bias(stepping, self.error)

    def refined(
        self, stepping: Stepping, bias: Bias, *earlier: tuple[Stepping, Bias]
    ) -> tuple[Stepping, Bias]:
        """The first shorter step that serves. Failing that, the longest that is near the best."""
        tried = [*earlier]
        for last in self._ever_shorter(stepping, bias):
            if self.serves(last[1]):
                return last
            tried.append(last)
        # A shorter step gets fewer paths, and so a looser bound, though its bias is less.
        hopeful = [pair for pair in tried if pair[1].size - 2.5 * pair[1].se <= self.error] or tried
        best = min(each.high for _, each in hopeful)
        return next(pair for pair in hopeful if pair[1].high <= 1.25 * best)

    def _ever_shorter(self, stepping: Stepping, bias: Bias) -> Iterator[tuple[Stepping, Bias]]:
        """Until the budget ends, or shorter steps neither lower the bias nor settle it."""
        unsettled = stalled = 0
        while True:
            yield stepping, bias
            unsettled += self.thorough and bias.low <= self.error < bias.high
            # Where the diffusion is itself poor, a precise step is not worth much.
            if unsettled >= 3 - bool(bias.handful.decisive) or stalled == 2 or bias.explodes:
                return
            if not (following := self._next(stepping, bias)):
                return
            flat = self.error < 0.85 * bias.low and 0.85 * bias.size < following[1].size < 0.5
            (stepping, bias), stalled = following, (stalled + 1) * (flat or following[1].sticks)

    def _next(self, stepping: Stepping, bias: Bias) -> tuple[Stepping, Bias] | None:
        """Halved as often as a scheme of order 2 would need, and enough to be stable."""
        dt, vague = self.step(stepping), bias.low <= self.error < 2 * (bias.high - bias.size)
        wanted = max(
            int(math.log2(max(min(bias.low, 0.25) / self.error, 1)) / 2),
            math.ceil(math.log2(max(dt * bias.fastest / pilot.STABLE, 1))),
            2 if vague else 1,
        )
        most = int(math.log2(_MOST_STEPS * dt / stepping.span))
        if self._is_proportional(stepping, bias):
            excess = max(bias.size, bias.high / 2, bias.unseen) / (_MARGIN * self.error)
            if (times := max(1, math.ceil(math.log2(max(excess, 1))))) <= most:
                return self.halved(stepping, times), bias.times(2.0**-times)
        for times in range(min(wanted, most), 0, -1):
            if its_bias := self.bias(shorter := self.halved(stepping, times)):
                return shorter, its_bias
        return None

    def _is_proportional(self, stepping: Stepping, bias: Bias) -> bool:
        """Pairs of whole paths part by chance, so a long step tells more than a short one would."""
        equations = self.models[0].sde.equations
        smooth = "switch" not in roughness(equations) and not switched_states(equations)
        settled = bias.high <= _ASYMPTOTIC_IF_WHOLE and self.step(stepping) * bias.fastest <= 0.5
        return stepping.solver.whole and len(self.models) == 1 and smooth and settled

    def seeing_peaks(self, stepping: Stepping) -> Stepping:
        """An adaptive solver is right at every step, and a peak may still fall between two."""
        stride = 16
        t = np.linspace(stepping.t_start, stepping.t_end, stride * DEFAULT_STEPS + 1)
        for model in self.models:
            values = np.nan_to_num(ode_solution(model, t, tolerance=1e-6, warn=False))
            allowed = _MARGIN * self.error * np.abs(values).max(axis=0)
            unrest = variance_rates(model, t, values) if stepping.solver.whole else 0.0
            while stride > 1:
                # Jumps come and go between two looks: by a walk's overshoot, if there are many.
                spread = unrest * stride * (t[1] - t[0])
                unseen = np.minimum(spread / 4, 0.58 * np.sqrt(spread))
                if (values.max(axis=0) - values[::stride].max(axis=0) + unseen <= allowed).all():
                    break
                stepping, stride = self.halved(stepping, 1), stride // 2
        return stepping


def _described(bias: Bias) -> str:
    if math.isinf(bias.size):
        return "paths overflow"
    return (
        f"{bias.place} near t = {bias.time:.4g} is off by {percent(bias.size, bias.se)} of that "
        "state's largest mean"
    )


def _unconfirmed(bias: Bias, error: float) -> str:
    # The largest of many noisy figures overstates, so one standard error is margin enough.
    if (bias.size + bias.high) / 2 <= 2 * error:
        return ""
    return (
        f"It cannot be confirmed that the step meets error={error:g}, since the trial run's paths "
        f"vary too much: {_described(bias)}, and the bias could be {percent(bias.high)}. Compare "
        "with a run at a smaller dt, or accept a larger error."
    )


def _unchecked(bias: Bias | None) -> str:
    if bias is None:
        cause = "it has too many steps for a trial run. Compare with a run at another dt"
    elif bias.too_stiff:
        cause = (
            f"the model's fastest rate, {bias.fastest:.3g}, needs dt below {1 / bias.fastest:.2g}, "
            "which is too short for a trial run. Give such a dt, shorten t_end, or slow that rate"
        )
    else:
        cause = (
            "the trial run's paths overflow or become NaN even at steps that resolve the fastest "
            "rate, as when the model itself explodes or leaves its domain"
        )
    return f"The step error cannot be confirmed: {cause}."
