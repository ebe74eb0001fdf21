"""The growth rate of a small infection: which method applies, and what it gives."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epidrift.errors import listing
from epidrift.experiments.threshold import floquet
from epidrift.experiments.threshold.disease_free import DiseaseFree, DiseaseFreeSolution
from epidrift.experiments.threshold.forcing import Forcing
from epidrift.experiments.threshold.lyapunov import TangentProcess
from epidrift.models.formulas.layout import Array

Verdict = Literal["extinction", "persistence", "inconclusive"]
ERRORS_FOR_A_VERDICT = 3


@dataclass(frozen=True)
class Growth:
    """A `doubt` says why the rate, if there is one, supports no verdict."""

    rate: float
    error: float
    method: Literal["exact", "simulated", "demographic", "undefined"]
    notes: tuple[str, ...] = ()
    doubt: str = ""

    @property
    def verdict(self) -> Verdict:
        if self.doubt or not abs(self.rate) > ERRORS_FOR_A_VERDICT * self.error:
            return "inconclusive"
        return "persistence" if self.rate > 0 else "extinction"


def growth_of(
    free: DiseaseFree, course: DiseaseFreeSolution, forcing: Forcing, paths: int, seed: int
) -> Growth:
    linear, values = free.linear, free.model.sde.values
    point = (course.t, course.x, values)
    order = linear.vanishing_order(linear.noise_at, *free.probes(), values)
    if order == 0:
        return _undefined(
            "The noise does not vanish at the disease-free state, so it creates infection from "
            "none, and no growth rate is defined."
        )
    if not linear.vanishing_order(linear.drift_at, *point) >= 1:
        return _undefined(
            "The drift has no finite slope at the disease-free state, so no growth rate is defined."
        )
    if order == 0.5:
        return _demographic(free, course)
    if not order >= 1:
        return _undefined(
            f"The noise vanishes as the power {order:g} of the infection. That is neither "
            "proportional nor demographic, so no growth rate is defined."
        )
    matrices = linear.matrices_at(*point)
    if not np.isfinite(matrices).all():
        return _undefined("The coefficients have no slope at the disease-free state.")

    shaken, wandering = _background_noise(free, course)
    notes = []
    if wandering:
        notes.append(
            f"Noise moves {wandering} even without infection, and nothing pulls it back. The rate "
            "is for the disease-free state shown, and lasts only while the model is near it."
        )
    A, B = matrices[:, 0], matrices[:, 1:]
    uniform = np.array_equal(B, B[:, :, :1, :1] * np.eye(A.shape[1]))
    if course.settled and uniform and (wandering or not shaken):
        # Noise that scales all infected states alike only takes σ²/2 off the rate.
        rate, error = _floquet(A - np.einsum("tkij,tkjl->til", B, B) / 2, course.period)
        return Growth(rate, error, "exact", tuple(notes))

    moving = not course.settled or (shaken and not wandering) or np.ptp(course.x, axis=0).any()
    estimate = TangentProcess(linear, values, course, forcing, held=not moving).estimate(
        paths, seed
    )
    if shaken and not wandering:
        notes.append("The disease-free state itself fluctuates, and is simulated too.")
    crossing = (B * (1 - np.eye(A.shape[1]))).any(axis=(0, 1, 3))
    if pushed := [
        i for i in np.array(linear.infected)[crossing] if i in linear.equations.nonnegative
    ]:
        notes.append(
            f"Noise can take {listing(free.model.states[i] for i in pushed)} below zero. The rate "
            "is that of the formulas as written. Simulations evaluate them at max(x, 0), and "
            "differ where such crossings are common."
        )
    notes.append(
        f"The rate is an average over {paths:,} paths of length {estimate.duration:.4g}, with "
        f"dt = {estimate.dt:.3g}. Its error includes the change when that step is doubled."
    )
    return Growth(estimate.rate, estimate.error, "simulated", tuple(notes), estimate.doubt)


def _undefined(reason: str) -> Growth:
    return Growth(math.nan, math.nan, "undefined", doubt=reason)


def _demographic(free: DiseaseFree, course: DiseaseFreeSolution) -> Growth:
    linear = free.linear
    rows, columns = np.ix_(linear.infected, linear.infected)
    near = course.x.copy()
    near[:, linear.infected] = 1e-100  # A kink at zero is approached from above.
    A = linear.jacobian_at(course.t, near, free.model.sde.values)[..., rows, columns]
    note = (
        "The noise is demographic: it outweighs the drift when cases are few, so no Lyapunov "
        "exponent applies. The growth rate is that of the expected number of cases."
    )
    doubt = "" if course.settled else "The disease-free state does not settle."
    return Growth(*_floquet(A, course.period), "demographic", (note,), doubt)


def _floquet(matrices: Array, period: float) -> tuple[float, float]:
    """The exponent, and the error of sampling its period. What is only rounding becomes 0."""
    rate = floquet.exponent(matrices, period)
    error = abs(rate - floquet.exponent(matrices[::2], period))
    rounding = 1e-12 * max(np.abs(np.linalg.eigvals(matrices)).max(), 1e-2)
    return (rate if abs(rate) > rounding else 0.0), (error if error > rounding else 0.0)


def _background_noise(free: DiseaseFree, course: DiseaseFreeSolution) -> tuple[bool, str]:
    """Whether noise moves the states that matter, and those that it moves with no way back."""
    background = free.linear.background
    noise = free.linear.noise_at(course.t, course.x, free.model.sde.values)[:, :, background]
    noise = np.nan_to_num(noise).reshape(len(course.t) * noise.shape[1], len(background))
    if not noise.any():
        return False, ""
    totals = free.totals(background)
    unrestored = np.abs(noise @ totals.T @ totals).max(axis=0) > 1e-9 * np.abs(noise).max()
    return True, listing(free.model.states[i] for i in np.array(background)[unrestored])
