"""The probability of a minor outbreak: that the first cases die out under demographic noise.

While cases are few they do not compete. If they also meet constant conditions, their families are
independent, and there are formulas: that of a multitype branching process for the jumps, and that
of the scale function for the diffusion. Otherwise the jumps are simulated.
"""

import contextlib
import functools
import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import sympy

from epidrift.adapters import scipy
from epidrift.engine.grid import Grid
from epidrift.engine.jumps.direct import jump_paths
from epidrift.errors import EpidriftError
from epidrift.experiments.dynamics.arrays import replaced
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
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced

_INFINITESIMAL = 1e-60  # cases, at which only the leading term of the variance is left
_NEWTON_ITERATIONS = 60  # Near the threshold each gains only one bit.

# The rest are rules of thumb. The start is at equilibrium if F − V is that near to its limit:
# relatively, or against the slowest rate on its diagonal.
_AT_EQUILIBRIUM_RELATIVE, _AT_EQUILIBRIUM_ABSOLUTE = 0.01, 1e-3
# An outbreak's fate is mostly decided among the first cases, and it is major once it has many.
# In a small population these are shares of it.
_FIRST_CASES, _FIRST_CASES_DIVISOR = 20, 20
_MANY_CASES, _MANY_CASES_DIVISOR = 1000, 10
# In lifetimes of the longest stage of infection: a usual path, and the longest that is followed.
_USUAL_LIFETIMES, _MOST_LIFETIMES = 20, 2000
_JUMPS_PER_CASE = 20
_FEWEST_PATHS, _MOST_PATHS, _MOST_JUMPS = 100, 4000, 2e8
_MOST_UNDECIDED = 0.01  # of the paths
_WAVE_TOLERANCE = 1e-6

Obstacle = Literal["forcing", "environment", "transient", "crowding", "several states"]
"""Why no formula holds."""


@note
def no_formula_for_minor_outbreak(
    obstacle: Obstacle, paths: int = 0, many: int = 0, undecided: int = 0
) -> Wording:
    """Why no formula holds, and how the probability was simulated, if there are `paths`."""
    reasons = {
        "forcing": "the rates change with time",
        "environment": "the cases share a random environment",
        "transient": "the uninfected states are not at equilibrium",
        "crowding": "the rates are not proportional to the cases, even while those are few",
        "several states": "the model has several infected states and no transitions",
    }
    text = f"No formula gives the probability of a minor outbreak, since {reasons[obstacle]}."
    if paths:
        text += (
            f" The one given is the fraction of {paths:,} exact paths from the start that end "
            f"before they have {many:,} cases at once."
        )
    if undecided:
        text += f" {undecided} did neither."
    return text


@dataclass(frozen=True)
class MinorOutbreak:
    """The probability of a minor outbreak, where it is known.

    Attributes:
        chances: The probability for each process, "jumps" or "diffusion".
        errors: The standard error of each, which is 0 for a formula.
        notes: How they were found, or why none was.
    """

    chances: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()


@announced("finding the chance of a minor outbreak")
def minor_outbreak(free: DiseaseFree, regime: Regime, growth: Growth, seed: int) -> MinorOutbreak:
    """The probability for the model's own first cases, in the disease-free `regime`."""
    if not growth.demographic or growth.doubt:
        return MinorOutbreak()
    infection = free.infection
    if obstacle := _obstacle(free, regime):
        simulated = _simulated(infection, regime, obstacle, seed)
        return simulated or MinorOutbreak(notes=(no_formula_for_minor_outbreak(obstacle),))
    cases = infection.model.sde.start[list(infection.infected)]
    chances = {}
    if infection.declared.equations.transitions:
        of_one_case = _branching_extinction(infection, regime) if growth.rate > 0 else 1.0
        chances["jumps"] = float(np.prod(of_one_case**cases))
    if len(cases) == 1:
        chances["diffusion"] = _diffusion_extinction(infection, regime, growth.rate, cases[0])
    return MinorOutbreak(chances, dict.fromkeys(chances, 0.0))


# Whether a formula holds


def _obstacle(free: DiseaseFree, regime: Regime) -> Obstacle | None:
    """The first reason why no formula holds, if there is one."""
    infection = free.infection
    if infection.forcing.kind != "none":
        return "forcing"
    if regime.environment or _has_noisy_rates(infection):
        return "environment"
    if Scales(free, regime).background_fluctuates or not _starts_at_equilibrium(free, regime):
        return "transient"
    if _is_crowded(infection, regime):
        return "crowding"
    if len(infection.infected) > 1 and not infection.declared.equations.transitions:
        # Noise takes one state below zero while another is not, and the diffusion has no formula.
        return "several states"
    return None


def _has_noisy_rates(infection: Infection) -> bool:
    jumps = infection.declared.equations.transitions
    return any(jump.noise != 0 and with_values(jump.noise, infection.values) != 0 for jump in jumps)


def _starts_at_equilibrium(free: DiseaseFree, regime: Regime) -> bool:
    linear, values = free.infection.linear, free.infection.values
    now, later = (linear.slopes_at(each.t[0], each.x[0], values) for each in (free.now, regime))
    slack = _AT_EQUILIBRIUM_ABSOLUTE * np.abs(later.diagonal()).min()
    return np.allclose(now, later, rtol=_AT_EQUILIBRIUM_RELATIVE, atol=slack)


def _is_crowded(infection: Infection, regime: Regime) -> bool:
    """Whether the first cases already affect each other, as when they fill the isolation beds."""
    declared, values, t = infection.declared, infection.values, regime.origin
    infected = list(infection.infected)
    slopes = declared.slopes_at(t, regime.start, values)
    tried = [infection.model.sde.start[infected]]
    if declared.equations.transitions:
        first_cases = min(_FIRST_CASES, infection.population / _FIRST_CASES_DIVISOR)
        tried.append(np.full(len(infected), first_cases / len(infected)))
    for cases in tried:
        x = replaced(regime.start, infected, cases)
        nonlinear = np.abs(declared.drift_at(t, x, values)[infected] - slopes @ cases).sum()
        variance = (declared.noise_at(t, x, values)[:, infected] ** 2).sum()
        changes_the_rates = nonlinear > (np.abs(slopes) @ cases).sum() / 2
        # The logarithm of the probability is about −2 × drift × cases / variance.
        changes_the_chance = 2 * nonlinear * cases.sum() > variance / 2
        if changes_the_rates and changes_the_chance:
            return True
    return False


# The formulas


def _branching_extinction(infection: Infection, regime: Regime) -> Array:
    """For one case in each infected state, the probability q that its family dies out.

    Transition j befalls a case in state i at the rate r_ji, and leaves a family whose generating
    function is G_ji. Then q is the least root of Σ_j r_ji (G_ji(q) − q_i) = 0.
    """
    # These are all (transitions, infected states). The family is all whom the transition adds, and
    # the case itself unless it is taken.
    rates = _rates_per_case(infection.declared)(regime.origin, regime.start, infection.values)
    changes = jump_changes(infection.declared, infection.infected)
    added, stays = changes.clip(0), changes >= 0
    jumps, states = np.nonzero(added)
    one_fewer = added[jumps] - np.eye(len(infection.infected))[states]

    # From zero, Newton's method rises to the least root. A damped method could pass it.
    q = np.zeros(len(infection.infected))
    for _ in range(_NEWTON_ITERATIONS):
        of_added = (q**added).prod(axis=1, keepdims=True)
        residual = (rates * (of_added * q**stays - q)).sum(axis=0)
        gradient_of_added = np.zeros(added.shape)
        gradient_of_added[jumps, states] = added[jumps, states] * (q**one_fewer).prod(axis=1)
        by_itself = (rates * (of_added * stays - 1)).sum(axis=0)
        jacobian = (rates * q**stays).T @ gradient_of_added + np.diag(by_itself)
        q -= np.linalg.lstsq(jacobian, residual)[0]
    return q.clip(0, 1)


def _diffusion_extinction(infection: Infection, regime: Regime, rate: float, cases: float) -> float:
    """The probability that dy = (rate + s²/2) y dt + √(v y + s² y²) dW reaches 0 from `cases`.

    By its scale function that is (1 + s² y / v)^(−2 rate / s²), or exp(−2 rate y / v) if s = 0.
    """
    if rate <= 0:
        return 1.0
    t, values, infected = regime.origin, infection.values, list(infection.infected)
    x = replaced(regime.start, infected, _INFINITESIMAL)
    v = (infection.declared.noise_at(t, x, values)[:, infected] ** 2).sum() / _INFINITESIMAL
    if not v:
        return 0.0
    s_squared = (infection.linear.matrices_at(t, regime.start, values)[1:] ** 2).sum()
    distance = math.log1p(s_squared * cases / v) / s_squared if s_squared else cases / v
    return math.exp(-2 * rate * distance)


@functools.lru_cache(maxsize=32)
def _rates_per_case(linear: Linearisation) -> Evaluator:
    """The slopes of the transitions' rates at no infection, as (transitions, infected states)."""
    return linear.slopes_of([jump.rate for jump in linear.equations.transitions])


# The simulation


def _simulated(
    infection: Infection, regime: Regime, obstacle: Obstacle, seed: int
) -> MinorOutbreak | None:
    """The share of exact paths that die out. None if they cannot be drawn, or cost too much."""
    sde, infected = infection.model.sde, list(infection.infected)
    rates = [jump.rate for jump in sde.equations.transitions]
    many = math.ceil(min(_MANY_CASES, infection.population / _MANY_CASES_DIVISOR))
    if (
        not rates
        or TIME in symbols_in(rates)
        or _has_noisy_rates(infection)
        or infection.linear.is_large
        or (sde.start % 1).any()
        or sde.start[infected].sum() >= many
    ):
        return None
    per_case = _rates_per_case(infection.declared)(0.0, infection.reference, sde.values)
    lifetime = 1 / per_case.sum(axis=0).clip(1e-300).min()
    t_end = _MOST_LIFETIMES * lifetime
    if not regime.environment:
        many = _within_reach(infection, many, t_end)

    total_rate = sde.equations.evaluator(rates)(0.0, sde.start, sde.values).sum()
    jumps_per_path = total_rate * _USUAL_LIFETIMES * lifetime + _JUMPS_PER_CASE * many
    paths = int(min(_MOST_PATHS, _MOST_JUMPS / jumps_per_path))
    if paths < _FEWEST_PATHS:
        return None
    equations, values = _stopping(infection.declared), np.append(sde.values, many)
    try:
        ends = jump_paths(
            equations, sde.start.copy(), values, np.array([t_end]), seed, range(paths)
        )
    except EpidriftError:  # The rates suit the diffusion, but not individuals.
        return None
    cases = ends[0, infected].sum(axis=0)
    extinct = int((cases == 0).sum())
    undecided = paths - extinct - int((cases >= many).sum())
    if undecided > _MOST_UNDECIDED * paths:
        return None
    # By Laplace's rule of succession, so that a share of 0 or 1 has an error too.
    smoothed = (extinct + 1) / (paths + 2)
    return MinorOutbreak(
        {"jumps": extinct / paths},
        {"jumps": math.sqrt(smoothed * (1 - smoothed) / paths)},
        (no_formula_for_minor_outbreak(obstacle, paths, many, undecided),),
    )


def _within_reach(infection: Infection, many: int, t_end: float) -> int:
    """At most half the peak of the first wave without noise, or a mild one would count as minor."""
    sde, infected = infection.model.sde, list(infection.infected)
    steps = scipy.integrate(
        lambda t, x: infection.declared.drift_at(t, x, sde.values),
        sde.start,
        Grid.even(t_end, 1),
        "LSODA",
        _WAVE_TOLERANCE,
        budget=math.inf,
    )
    first = peak = sde.start[infected].sum()
    with contextlib.suppress(scipy.OverBudgetError):
        for step in steps:
            cases = step.x[infected].sum()
            peak = max(peak, cases)
            if not first / 10 < cases < 2 * many:  # The wave is over, or is large enough.
                break
    half_peak = math.ceil(peak / 2)
    return min(many, half_peak) if half_peak > first else many


@functools.lru_cache(maxsize=32)
def _stopping(linear: Linearisation) -> Equations:
    """The model with no more jumps once the cases are 0, or reach a further parameter."""
    equations, cases = linear.equations, sympy.Add(*linear.y)
    count = equations.parameters.size + 1
    running = Less(0, cases) * Less(cases, Parameters(count)[-1])
    transitions = tuple(jump._replace(rate=running * jump.rate) for jump in equations.transitions)
    return replace(
        equations, parameters=Layout("parameter", ("p",), ((count,),)), transitions=transitions
    )
