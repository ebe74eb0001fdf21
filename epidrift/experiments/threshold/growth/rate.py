"""The growth rate of a small infection: whether one is defined, its value, and its check.

Near the disease-free state the infected states y follow dy = A y dt + Σ_k B_k y dW_k. Where the
noise only scales y, the rate is an eigenvalue or a Floquet exponent. Otherwise it is simulated.
Either way it is then checked against a tiny infection in the whole model.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from epidrift.errors import listing
from epidrift.experiments.dynamics import floquet
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.growth.following import Following
from epidrift.experiments.threshold.growth.lyapunov import EVIDENT, Exponent
from epidrift.experiments.threshold.growth.scales import Scales
from epidrift.experiments.threshold.growth.tangent import TangentProcess
from epidrift.experiments.threshold.linear.forcing import TooManyStepsError
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.graph import Graph
from epidrift.notes import Note, note
from epidrift.progress import announced
from epidrift.reports.tables import with_error

Verdict = Literal["extinction", "persistence", "inconclusive"]
ERRORS_FOR_A_VERDICT = 3

_AGREEMENT = 0.05  # of the rate: what the two routes may differ by, beyond their errors
_DEMOGRAPHIC_ORDER = 0.5  # Noise whose variance is proportional to the cases vanishes as √y.
_MOST_SLOPES = 5 * 10**7  # entries of A and all B_k at one time, which take 400 MB
# A rate or an error is zero below this share of A's largest diagonal entry. The second stands in
# for that entry where it has itself cancelled to nothing.
_ROUNDING, _LEAST_DIAGONAL = 1e-12, 1e-2
_TIMES_FOR_A_RANGE = 509  # at most, to see how far the rate varies. A rule of thumb.


@dataclass(frozen=True)
class Growth:
    """A growth rate, with all that its reader should know.

    Attributes:
        error: 0 if the rate is exact.
        doubt: Why the rate, if there is one, supports no verdict.
        demographic: Whether the model has demographic noise, which the rate leaves out.
        followed: The figure of the second route, if it was taken.
    """

    rate: float = math.nan
    error: float = math.nan
    notes: tuple[Note, ...] = ()
    doubt: Note | None = None
    demographic: bool = False
    followed: Exponent | None = None

    @property
    def verdict(self) -> Verdict:
        if self.doubt or not abs(self.rate) > ERRORS_FOR_A_VERDICT * self.error:
            return "inconclusive"
        return "persistence" if self.rate > 0 else "extinction"

    def __str__(self) -> str:
        return _written(self.rate, self.error)


def _written(rate: float, error: float) -> str:
    return with_error(rate, error) if error else f"{rate:.6g}"


def growth_of(free: DiseaseFree, regime: Regime, paths: int | None, seed: int) -> Growth:
    """The checked growth rate in one regime of a model without events."""
    infection, scales = free.infection, Scales(free, regime)
    if reason := obstacle(infection, regime):
        return Growth(doubt=reason)
    try:
        growth = with_demography(_by_linearising(scales, paths, seed), infection, regime)
    except TooManyStepsError:
        return Growth(doubt=too_many_steps())
    if growth.doubt:
        return growth
    if infection.inflow(regime.t[:1]).any():
        return replace(growth, doubt=being_imported())
    return checked_against(growth, _by_following(scales, seed))


def obstacle(infection: Infection, regime: Regime) -> Note | None:
    """The reason why no growth rate is defined, if there is one."""
    linear = infection.linear
    if infection.forcing.kind == "irregular" and not regime.held:
        return irregular_rates()
    if regime.environment and regime.environment.doubt:
        return regime.environment.doubt
    order = _noise_order(infection, regime, linear)
    if order == 0:
        return noise_creates_infection()
    if not slope_is_finite(infection, regime):
        return drift_has_no_slope()
    if not order >= 1:
        return noise_of_odd_order(order)
    if len(linear.fields) * len(infection.infected) ** 2 > _MOST_SLOPES:
        return too_many_slopes()
    if not np.isfinite(regime.sample(linear.matrices_at, infection.values)).all():
        return coefficients_have_no_slope()
    return None


def slope_is_finite(infection: Infection, regime: Regime) -> bool:
    """Whether the drift can be linearised at no infection, as I^0.8 cannot."""
    linear, (t, x) = infection.linear, regime.representatives
    if infection.inflow(regime.t[:1]).any():  # With imports the drift does not vanish at all.
        return bool(np.isfinite(linear.slopes_at(t, x, infection.values)).all())
    return linear.vanishing_order(linear.invaded.drift_at, t, x, infection.values) >= 1


def _noise_order(infection: Infection, regime: Regime, linear: Linearisation) -> float:
    """The power of y with which the noise on the infected states vanishes."""
    t, telling = regime.representatives[0], infection.forcing.times
    if regime.period:  # The noise may be on for only one short stretch of it.
        t = np.append(t, telling[telling > regime.origin])
    return linear.vanishing_order(linear.noise_at, *infection.at_reference(t))


def with_demography(growth: Growth, infection: Infection, regime: Regime) -> Growth:
    """The growth, marked as leaving out demographic noise if the model declares any."""
    if _noise_order(infection, regime, infection.declared) != _DEMOGRAPHIC_ORDER:
        return growth
    return replace(growth, demographic=True, notes=(demographic_noise_left_out(), *growth.notes))


@announced("finding the growth rate")
def _by_linearising(scales: Scales, paths: int | None, seed: int) -> Growth:
    """The first route: by a formula where one holds, and otherwise by simulation."""
    infection, regime = scales.free.infection, scales.regime
    notes = [states_wander(infection.names(scales.wandering))] if scales.wandering else []
    matrices = regime.sample(scales.linear.matrices_at, scales.values)
    A, B = matrices[:, 0], matrices[:, 1:]
    # The infected states fall into groups that feed each other. The fastest group sets the rate.
    groups = Graph.of_pattern(matrices).components()

    # Matrices that switch at random cannot be averaged, unless they are numbers.
    averaged = not regime.environment or len(infection.infected) == 1
    if averaged and not scales.background_fluctuates and _only_scales(B, groups):
        # Such noise commutes with A, and by Itô's formula takes σ²/2 off its group's rate.
        variances = (B.diagonal(axis1=2, axis2=3) ** 2).sum(axis=1)
        corrected = A - variances[..., None] / 2 * np.eye(A.shape[1])
        rate, error = _floquet_exponent(corrected, regime, infection.forcing.cycle.mismatch)
        return Growth(rate, error, tuple(notes))

    found = TangentProcess(scales, seed, paths).exponent()
    bias = _bias_from_ties(regime.mean(A), groups, scales.noise_variance, found.duration)
    if bias:
        notes.append(groups_are_tied())
    if scales.background_fluctuates:
        notes.append(background_simulated(regime.settled))
    if crossing := _pushed_below_zero(scales.linear, B):
        notes.append(noise_crosses_zero(infection.names(crossing)))
    if found.paths:
        notes.append(rate_simulated(found.paths, found.duration, found.dt))
    return Growth(found.rate, math.hypot(found.error, bias), tuple(notes), found.doubt)


def _only_scales(B: Array, groups: list[list[int]]) -> bool:
    """Whether noise of (times, sources, infected, infected) multiplies each group by one factor."""
    diagonal = B.diagonal(axis1=2, axis2=3)
    alike = ((diagonal[..., group] == diagonal[..., group[:1]]).all() for group in groups)
    return np.count_nonzero(B) == np.count_nonzero(diagonal) and all(alike)


def _pushed_below_zero(linear: Linearisation, B: Array) -> list[int]:
    """The nonnegative infected states that still have noise when they are empty and others not."""
    from_others = (B * (1 - np.eye(len(linear.infected)))).any(axis=(0, 1, 3))
    return [i for i in np.array(linear.infected)[from_others] if i in linear.equations.nonnegative]


def _bias_from_ties(A: Array, groups: list[list[int]], variance: float, duration: float) -> float:
    """The upward bias of a run of some duration, where several groups grow at nearly one rate.

    A run follows the largest group. The largest of n Brownian motions is about √(2 σ² t log n),
    and the rate is measured from t = duration / 2 to 3 duration / 2.
    """

    def bias(count: int) -> float:
        return (math.sqrt(3) - 1) * math.sqrt(variance * math.log(count) / duration)

    if len(groups) == 1 or not variance or not duration:
        return 0.0
    rates = np.array([np.linalg.eigvals(A[np.ix_(group, group)]).real.max() for group in groups])
    return bias(int((rates >= rates.max() - bias(len(groups))).sum()))


def _floquet_exponent(A: Array, regime: Regime, mismatch: float) -> tuple[float, float]:
    """The exponent of dy/dt = A y, from A at the regime's times, and its error.

    `mismatch` is the share of the period by which the rates miss repeating.
    """
    rate, error = regime.exponent(A), 0.0
    if regime.period:
        # At three times the step the midpoint rule has nine times the error, so the change is
        # eight errors. A quarter of it leaves a margin of two.
        error = abs(rate - floquet.exponent(A[1::3], 3 * regime.spans[1::3])) / 4
        local_rates = np.linalg.eigvals(A[:: len(A) // _TIMES_FOR_A_RANGE + 1]).real.max(axis=1)
        error += mismatch * float(np.ptp(local_rates))
    rounding = _ROUNDING * max(np.abs(A.diagonal(axis1=1, axis2=2)).max(), _LEAST_DIAGONAL)
    return (rate if abs(rate) > rounding else 0.0), (error if error > rounding else 0.0)


@announced("following a small infection")
def _by_following(scales: Scales, seed: int) -> Exponent:
    """The second route."""
    try:
        return Following(scales, seed).exponent()
    except TooManyStepsError:
        return Exponent(doubt=check_too_long())


def checked_against(growth: Growth, followed: Exponent) -> Growth:
    """The first route's growth, with a doubt unless the second route bears it out."""
    allowed = EVIDENT * math.hypot(growth.error, followed.error) + _AGREEMENT * abs(growth.rate)
    doubt = None
    if followed.doubt:
        doubt = not_checked(growth.rate, growth.error, followed.doubt)
    elif not abs(growth.rate - followed.rate) <= allowed:
        doubt = routes_disagree(growth.rate, growth.error, followed.rate, followed.error)
    return replace(growth, doubt=doubt, followed=followed)


def expected_rate(free: DiseaseFree, regime: Regime) -> float:
    """The growth rate of the mean number of cases in a random environment, or else NaN.

    The means of y in each setting follow one linear ODE, whose matrix has each setting's A on its
    diagonal, and the chain's rates between them.
    """
    environment, infection = regime.environment, free.infection
    if not environment or environment.doubt or Scales(free, regime).background_fluctuates:
        return math.nan
    size = len(infection.infected)
    joint = np.tile(np.kron(environment.rates.T, np.eye(size)), (len(regime.t), 1, 1))
    for setting, x in enumerate(environment.placed(regime.x)):
        block = slice(setting * size, (setting + 1) * size)
        joint[:, block, block] += infection.linear.slopes_at(regime.t, x, infection.values)
    return regime.exponent(joint)


# Why there is no rate


@note
def too_many_steps() -> str:
    return "The rates change too fast, against their period, for the long run to be followed."


@note
def irregular_rates() -> str:
    return "The rates neither settle nor repeat, so the formulas give no long run."


@note
def noise_creates_infection() -> str:
    return (
        "The noise does not vanish at the disease-free state, so it creates infection from "
        "none, and no growth rate is defined."
    )


@note
def drift_has_no_slope() -> str:
    return "The drift has no finite slope at the disease-free state, so no growth rate is defined."


@note
def noise_of_odd_order(order: float) -> str:
    return (
        f"The noise vanishes as the power {order:g} of the infection. That is neither "
        "proportional nor demographic, so no growth rate is defined."
    )


@note
def too_many_slopes() -> str:
    return "There are too many noise sources and infected states for a growth rate to be found."


@note
def coefficients_have_no_slope() -> str:
    return "The coefficients have no slope at the disease-free state."


# Why a rate supports no verdict


@note
def being_imported() -> str:
    return "Infection is being imported, whatever its growth."


@note
def check_too_long() -> str:
    return "That would take too many steps."


@note
def not_checked(rate: float, error: float, reason: Note) -> str:
    return (
        f"The linearised model grows at {_written(rate, error)}, but no tiny infection could be "
        f"followed in the whole model to check that. {reason}"
    )


@note
def routes_disagree(rate: float, error: float, followed: float, followed_error: float) -> str:
    return (
        f"The linearised model grows at {_written(rate, error)}, but a tiny infection in the "
        f"whole model grows at {with_error(followed, followed_error)}."
    )


# What a rate rests on


@note
def demographic_noise_left_out() -> str:
    return (
        "Demographic noise outweighs the drift while cases are few, and fades as they grow. "
        "The growth rate leaves it out."
    )


@note
def states_wander(states: list[str]) -> str:
    return (
        f"Noise moves {listing(states)} even without infection, and nothing pulls it back. The "
        "rate is for the disease-free state shown, and lasts only while the model is near it."
    )


@note
def groups_are_tied() -> str:
    return (
        "Several groups of infected states grow about equally and apart, and a run follows "
        "the luckiest. The error allows for that."
    )


@note
def background_simulated(settled: bool) -> str:
    how = "fluctuates" if settled else "keeps changing"
    return f"The disease-free state itself {how}, and is simulated too."


@note
def noise_crosses_zero(states: list[str]) -> str:
    return (
        f"Noise can take {listing(states)} below zero. The rate is that of the formulas as "
        "written. Simulations evaluate them at max(x, 0), and differ where such crossings are "
        "common."
    )


@note
def rate_simulated(paths: int, duration: float, dt: float, with_events: bool = False) -> str:
    subject = "The growth rate takes in the events. It" if with_events else "The rate"
    counted = f"{paths:,} paths" if paths > 1 else "one path"
    return (
        f"{subject} is an average over {counted} of length {duration:.4g}, with dt = {dt:.3g}. "
        "Its error includes the change when that step is doubled."
    )
