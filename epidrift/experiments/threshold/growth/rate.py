"""The growth rate of a small infection: which method applies, what it gives, and its check."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from epidrift.experiments.dynamics import floquet
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.growth.estimate import Estimate
from epidrift.experiments.threshold.growth.following import Following, agree
from epidrift.experiments.threshold.growth.lyapunov import TangentProcess
from epidrift.experiments.threshold.growth.scales import Scales
from epidrift.experiments.threshold.linear.forcing import TooManyStepsError
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import LARGE, Linearisation
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.models.expressions.layout import Array
from epidrift.progress import announced
from epidrift.reports.tables import with_error

Verdict = Literal["extinction", "persistence", "inconclusive"]
ERRORS_FOR_A_VERDICT = 3
TOO_MANY_STEPS = "The rates change too fast, against their period, for the long run to be followed."
TOO_LARGE = f"With periodic rates, the long run is followed in models of up to {LARGE} states."
_MOST_SLOPES = 5 * 10**7


@dataclass(frozen=True)
class Growth:
    """A `doubt` says why the rate, if there is one, supports no verdict.

    `followed` is the figure of the second route.
    """

    rate: float
    error: float
    notes: tuple[str, ...] = ()
    doubt: str = ""
    demographic: bool = False
    followed: Estimate | None = None

    @classmethod
    def undefined(cls, reason: str) -> "Growth":
        return cls(math.nan, math.nan, doubt=reason)

    @property
    def verdict(self) -> Verdict:
        if self.doubt or not abs(self.rate) > ERRORS_FOR_A_VERDICT * self.error:
            return "inconclusive"
        return "persistence" if self.rate > 0 else "extinction"

    def __str__(self) -> str:
        return with_error(self.rate, self.error) if self.error else f"{self.rate:.6g}"


def growth_of(free: DiseaseFree, regime: Regime, paths: int | None, seed: int) -> Growth:
    infection, scales = free.infection, Scales(free, regime)
    if reason := obstacle(infection, regime):
        return Growth.undefined(reason)
    try:
        growth = _by_linearising(scales, paths, seed)
    except TooManyStepsError:
        return Growth.undefined(TOO_MANY_STEPS)
    growth = with_demography(growth, infection, regime)
    if not growth.doubt and infection.inflow(regime.t[:1]).any():
        return replace(growth, doubt="Infection is being imported, whatever its growth.")
    return growth if growth.doubt else _checked(growth, scales, seed)


def with_demography(growth: Growth, infection: Infection, regime: Regime) -> Growth:
    if _noise_order(infection, regime, infection.declared) != 0.5:
        return growth
    note = (
        "Demographic noise outweighs the drift while cases are few, and fades as they grow. "
        "The growth rate leaves it out."
    )
    return replace(growth, demographic=True, notes=(note, *growth.notes))


def slope_is_finite(infection: Infection, regime: Regime) -> bool:
    linear, point = infection.linear, (*regime.few, infection.values)
    if infection.inflow(regime.t[:1]).any():
        return bool(np.isfinite(linear.slopes_at(*point)).all())
    return linear.vanishing_order(linear.drift_at, *point) >= 1


def _noise_order(infection: Infection, regime: Regime, linear: Linearisation) -> float:
    return linear.vanishing_order(linear.noise_at, *infection.at_reference(regime.few[0]))


def obstacle(infection: Infection, regime: Regime) -> str:
    """Why no growth rate is defined, if so."""
    linear = infection.linear
    if infection.forcing.kind == "irregular" and not regime.held:
        return "The rates neither settle nor repeat, so the formulas give no long run."
    if regime.environment and regime.environment.doubt:
        return regime.environment.doubt
    if not (order := _noise_order(infection, regime, linear)):
        return (
            "The noise does not vanish at the disease-free state, so it creates infection from "
            "none, and no growth rate is defined."
        )
    if not slope_is_finite(infection, regime):
        return (
            "The drift has no finite slope at the disease-free state, so no growth rate is defined."
        )
    if not order >= 1:
        return (
            f"The noise vanishes as the power {order:g} of the infection. That is neither "
            "proportional nor demographic, so no growth rate is defined."
        )
    if len(linear.fields) * len(infection.infected) ** 2 > _MOST_SLOPES:
        return "There are too many noise sources and infected states for a growth rate to be found."
    if not np.isfinite(regime.sample(linear.matrices_at, infection.values)).all():
        return "The coefficients have no slope at the disease-free state."
    return ""


@announced("finding the growth rate")
def _by_linearising(scales: Scales, paths: int | None, seed: int) -> Growth:
    infection, regime = scales.free.infection, scales.regime
    linear, notes = infection.linear, []
    if scales.wandering:
        notes.append(
            f"Noise moves {infection.names(scales.wandering)} even without infection, and nothing "
            "pulls it back. The rate is for the disease-free state shown, and lasts only while "
            "the model is near it."
        )
    matrices = regime.sample(linear.matrices_at, infection.values)
    A, B = matrices[:, 0], matrices[:, 1:]
    # The states fall into groups that feed each other, and the fastest group sets the rate.
    _, groups = connected_components(matrices.any(axis=(0, 1)), connection="strong")
    own = B.diagonal(axis1=2, axis2=3)
    uniform = np.count_nonzero(B) == np.count_nonzero(own) and np.array_equal(
        own, own[..., np.unique(groups, return_index=True)[1][groups]]
    )
    # Matrices that switch at random cannot be averaged, unless they are numbers.
    if uniform and not scales.stirred.any() and (not regime.environment or A.shape[1] == 1):
        # Noise that scales all states of a group alike only takes σ²/2 off its rate.
        A = A - (own**2).sum(axis=1)[..., None] / 2 * np.eye(A.shape[1])
        return Growth(*_floquet(A, regime, infection.forcing.cycle.mismatch), tuple(notes))

    found = TangentProcess(scales, seed).estimate(paths)
    if luck := _luck(regime.mean(A), groups, scales.shaking, found.duration):
        found = found._replace(error=math.hypot(found.error, luck))
        notes.append(
            "Several groups of infected states grow about equally and apart, and a run follows "
            "the luckiest. The error allows for that."
        )
    if scales.stirred.any():
        how = "fluctuates" if regime.settled else "keeps changing"
        notes.append(f"The disease-free state itself {how}, and is simulated too.")
    crossing = (B * (1 - np.eye(A.shape[1]))).any(axis=(0, 1, 3))
    if pushed := [
        i for i in np.array(linear.infected)[crossing] if i in linear.equations.nonnegative
    ]:
        notes.append(
            f"Noise can take {infection.names(pushed)} below zero. The rate is that of the "
            "formulas as written. Simulations evaluate them at max(x, 0), and differ where such "
            "crossings are common."
        )
    if found.paths:
        counted = f"{found.paths:,} paths" if found.paths > 1 else "one path"
        notes.append(
            f"The rate is an average over {counted} of length {found.duration:.4g}, "
            f"with dt = {found.dt:.3g}. Its error includes the change when that step is doubled."
        )
    return Growth(found.rate, found.error, tuple(notes), found.doubt)


def _luck(A: Array, groups: Array, variance: float, duration: float) -> float:
    """How much the best of some groups that are all but tied gains, over the last two parts."""

    def gain(count: int) -> float:
        return (math.sqrt(3) - 1) * math.sqrt(variance * math.log(count) / duration)

    if not (groups.any() and variance and duration):
        return 0.0
    blocks = (np.ix_(groups == k, groups == k) for k in range(groups.max() + 1))
    rates = np.array([np.linalg.eigvals(A[block]).real.max() for block in blocks])
    return gain(int((rates >= rates.max() - gain(len(rates))).sum()))


def _floquet(matrices: Array, regime: Regime, mismatch: float) -> tuple[float, float]:
    """The exponent, and the error of sampling its period. What is only rounding becomes 0."""
    rate, error = regime.exponent(matrices), 0.0
    if regime.period:
        # The midpoint rule's error grows ninefold when its step is trebled.
        error = abs(rate - floquet.exponent(matrices[1::3], 3 * regime.spans[1::3])) / 4
        leading = np.linalg.eigvals(matrices[:: len(matrices) // 509 + 1]).real.max(axis=1)
        error += mismatch * float(np.ptp(leading))
    rounding = 1e-12 * max(np.abs(matrices.diagonal(axis1=1, axis2=2)).max(), 1e-2)
    return (rate if abs(rate) > rounding else 0.0), (error if error > rounding else 0.0)


@announced("following a small infection")
def _checked(growth: Growth, scales: Scales, seed: int) -> Growth:
    try:
        followed = Following(scales, seed).estimate()
    except TooManyStepsError:
        followed = Estimate.failed("That would take too many steps.")
    return checked_against(growth, followed)


def checked_against(growth: Growth, followed: Estimate) -> Growth:
    doubt = ""
    if followed.doubt:
        doubt = (
            f"The linearised model grows at {growth}, but no tiny infection could be followed "
            f"in the whole model to check that. {followed.doubt}"
        )
    elif not agree(growth.rate, growth.error, followed):
        doubt = (
            f"The linearised model grows at {growth}, but a tiny infection in the whole model "
            f"grows at {with_error(followed.rate, followed.error)}."
        )
    return replace(growth, doubt=doubt, followed=followed)


def expected_rate(free: DiseaseFree, regime: Regime) -> float:
    """Of the mean number of cases, in a random environment. Rare lucky paths carry that mean."""
    environment, infection = regime.environment, free.infection
    if not environment or environment.doubt or Scales(free, regime).stirred.any():
        return math.nan
    size = len(infection.infected)
    joint = np.tile(np.kron(environment.rates.T, np.eye(size)), (len(regime.t), 1, 1))
    for place, x in enumerate(environment.placed(regime.x)):
        block = slice(place * size, (place + 1) * size)
        joint[:, block, block] += infection.linear.slopes_at(regime.t, x, infection.values)
    return regime.exponent(joint)
