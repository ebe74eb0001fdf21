"""The chance that the first cases die out, under noise whose variance is proportional to them.

While cases are few they do not compete. If they also meet constant conditions, their families are
independent, and there are formulas. Otherwise the jumps are simulated.
"""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import sympy
from scipy.integrate import solve_ivp

from epidrift.engine.jumps.direct import jump_paths
from epidrift.errors import EpidriftError
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.growth.rate import Growth
from epidrift.experiments.threshold.growth.scales import Scales
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.linear.switching import jump_changes
from epidrift.models.expressions.functions import Less
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import TIME, Parameters
from epidrift.models.expressions.tables import with_values
from epidrift.models.expressions.walk import symbols_in
from epidrift.models.formulas.equations import Equations
from epidrift.models.structure.jacobians import Evaluator
from epidrift.progress import announced

_FEW = 1e-60
_FIRST = 20  # cases, among which the fate of an outbreak is mostly decided
_MANY = 1000  # cases, or a tenth of the population
_PATHS, _EVENTS = 4000, 2e8


@dataclass(frozen=True)
class MinorOutbreak:
    """By process, "jumps" or "diffusion". The note says how they were found, or why none was."""

    chances: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    note: str = ""


@announced("finding the chance of a minor outbreak")
def minor_outbreak(free: DiseaseFree, regime: Regime, growth: Growth, seed: int) -> MinorOutbreak:
    infection = free.infection
    if not growth.demographic or growth.doubt:
        return MinorOutbreak()
    linear, values = infection.linear, infection.values
    now, later = (linear.slopes_at(each.t[0], each.x[0], values) for each in (free.now, regime))
    if infection.forcing.kind != "none":
        obstacle = "the rates change with time"
    elif regime.environment or _has_noisy_rates(infection):
        obstacle = "the cases share a random environment"
    elif Scales(free, regime).stirred.any() or not np.allclose(
        now, later, rtol=0.01, atol=1e-3 * np.abs(later.diagonal()).min()
    ):
        obstacle = "the uninfected states are not at equilibrium"
    elif _crowded(infection, regime):
        obstacle = "the rates are not proportional to the cases, even while those are few"
    elif chances := _by_formulas(infection, regime, growth.rate):
        return MinorOutbreak(chances, dict.fromkeys(chances, 0.0))
    else:
        obstacle = "the model has several infected states and no transitions"
    reason = f"No formula gives the probability of a minor outbreak, since {obstacle}."
    found = _simulated(infection, regime, seed)
    return replace(found, note=f"{reason} {found.note}".strip())


def _has_noisy_rates(infection: Infection) -> bool:
    sde = infection.model.sde
    noises = [jump.noise for jump in sde.equations.transitions if jump.noise != 0]
    return any(with_values(noise, sde.values) != 0 for noise in noises)


def _crowded(infection: Infection, regime: Regime) -> bool:
    """Whether the first cases already affect each other, as when they fill the isolation beds."""
    declared, infected = infection.declared, list(infection.infected)
    t, values = regime.origin, infection.values
    slopes = declared.slopes_at(t, regime.start, values)
    sizes = [infection.model.sde.start[infected]]
    if declared.equations.transitions:
        sizes.append(np.full(len(infected), min(_FIRST, infection.population / 20) / len(infected)))
    for cases in sizes:
        x = regime.start.copy()
        x[infected] = cases
        missed = np.abs(declared.drift_at(t, x, values)[infected] - slopes @ cases).sum()
        variance = (declared.noise_at(t, x, values)[:, infected] ** 2).sum()
        # The second is what the miss would do to the logarithm of the chance.
        if missed > (np.abs(slopes) @ cases).sum() / 2 and missed * cases.sum() > variance / 4:
            return True
    return False


def _by_formulas(infection: Infection, regime: Regime, rate: float) -> dict[str, float]:
    declared, point = infection.declared, (regime.origin, regime.start, infection.values)
    cases, chances = infection.model.sde.start[list(infection.infected)], {}
    if declared.equations.transitions:
        chances["jumps"] = (
            float(np.prod(_branching(declared, *point) ** cases)) if rate > 0 else 1.0
        )
    if len(cases) == 1:
        chances["diffusion"] = _diffusion(infection, *point, rate, cases[0])
    return chances


def _branching(linear: Linearisation, t: float, x: Array, values: Array) -> Array:
    """For one case in each infected state, with the jumps taken as a branching process."""
    rates = _transition_slopes(linear)(t, x, values)
    changes = jump_changes(linear, np.array(linear.infected))
    # After a transition a case has become all whom that adds, and itself unless it is taken.
    added, stays, own = changes.clip(0), changes >= 0, np.eye(len(linear.infected))
    jumps, states = np.nonzero(added)

    def balance(q: Array) -> Array:
        return (rates * ((q**added).prod(axis=1)[:, None] * q**stays - q)).sum(axis=0)

    def jacobian(q: Array) -> Array:
        slopes = np.zeros(added.shape)
        slopes[jumps, states] = added[jumps, states] * (q ** (added[jumps] - own[states])).prod(
            axis=1
        )
        itself = (rates * ((q**added).prod(axis=1)[:, None] * stays - 1)).sum(axis=0)
        return (rates * q**stays).T @ slopes + np.diag(itself)

    # From zero, Newton's method rises to the least root, which is the chance of dying out.
    q = np.zeros(len(own))
    for _ in range(60):
        q -= np.linalg.lstsq(jacobian(q), balance(q))[0]
    return q.clip(0, 1)


def _diffusion(
    infection: Infection, t: float, x: Array, values: Array, rate: float, cases: float
) -> float:
    """From the scale function of dy = (rate + s²/2) y dt + √(v y + s² y²) dW.

    With several states, noise takes one below zero while another is not, and no formula holds.
    """
    few, infected = x.copy(), list(infection.infected)
    few[infected] = _FEW
    v = (infection.declared.noise_at(t, few, values)[:, infected] ** 2).sum() / _FEW
    square = (infection.linear.matrices_at(t, x, values)[1:] ** 2).sum()
    if rate <= 0 or not v:
        return float(rate <= 0)
    return math.exp(-2 * rate * (math.log1p(square * cases / v) / square if square else cases / v))


def _simulated(infection: Infection, regime: Regime, seed: int) -> MinorOutbreak:
    """The share of exact paths that reach no cases before they reach many."""
    sde, infected = infection.model.sde, list(infection.infected)
    equations, many = sde.equations, math.ceil(min(_MANY, infection.population / 10))
    timed = TIME in symbols_in(jump.rate for jump in equations.transitions)
    if (
        timed
        or _has_noisy_rates(infection)
        or infection.linear.is_large
        or not equations.transitions
        or (sde.start % 1).any()
        or sde.start[infected].sum() >= many
    ):
        return MinorOutbreak()
    jumps = equations.evaluator([jump.rate for jump in equations.transitions])
    slowest = min(
        _transition_slopes(infection.declared)(0.0, infection.reference, sde.values)
        .sum(axis=0)
        .clip(1e-300)
    )
    if not regime.environment:
        many = _within_reach(infection, many, 2000 / slowest)
    stopped, values = _stopped(infection.declared), np.append(sde.values, many)
    events = jumps(0.0, sde.start, sde.values).sum() * 20 / slowest + 20 * many
    if (paths := int(min(_PATHS, _EVENTS / events))) < 100:
        return MinorOutbreak()
    try:
        ends = jump_paths(
            stopped, sde.start.copy(), values, np.array([2000 / slowest]), seed, range(paths)
        )
    except EpidriftError:  # The rates suit the diffusion, but not whole numbers.
        return MinorOutbreak()
    cases = ends[0, infected].sum(axis=0)
    if (undecided := int((~((cases == 0) | (cases >= many))).sum())) > paths / 100:
        return MinorOutbreak()
    chance = float((cases == 0).mean())
    smoothed = (chance * paths + 1) / (paths + 2)
    note = (
        f"The one given is the fraction of {paths:,} exact paths from the start that end before "
        "they "
        f"have {many:,} cases at once." + f" {undecided} did neither." * bool(undecided)
    )
    return MinorOutbreak(
        {"jumps": chance}, {"jumps": math.sqrt(smoothed * (1 - smoothed) / paths)}, note
    )


def _within_reach(infection: Infection, many: int, t_end: float) -> int:
    """At most half the peak of the first wave without noise, or a mild one would count as minor."""
    sde, infected = infection.model.sde, list(infection.infected)
    first = sde.start[infected].sum()

    def decided(t: float, x: Array) -> float:
        return float((x[infected].sum() - first / 10) * (2 * many - x[infected].sum()))

    decided.terminal = True  # type: ignore[attr-defined]
    wave = solve_ivp(
        lambda t, x: infection.declared.drift_at(t, x, sde.values),
        (0, t_end),
        sde.start,
        "LSODA",
        events=decided,
        rtol=1e-6,
    )
    half = math.ceil(wave.y[infected].sum(axis=0).max() / 2)
    return min(many, half) if half > first else many


@functools.lru_cache(maxsize=32)
def _stopped(linear: Linearisation) -> Equations:
    """With no more jumps once the cases are none, or as many as one more parameter."""
    equations, cases = linear.equations, sympy.Add(*linear.y)
    count = equations.parameters.size + 1
    going = Less(0, cases) * Less(cases, Parameters(count)[-1])
    return replace(
        equations,
        parameters=Layout("parameter", ("p",), ((count,),)),
        transitions=tuple(jump._replace(rate=going * jump.rate) for jump in equations.transitions),
    )


@functools.lru_cache(maxsize=32)
def _transition_slopes(linear: Linearisation) -> Evaluator:
    return linear.slopes_of([jump.rate for jump in linear.equations.transitions])
