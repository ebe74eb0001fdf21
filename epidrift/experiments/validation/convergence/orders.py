"""Orders by regression, and what they say about a solver."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from epidrift.experiments.validation.convergence.sums import GROUPS, ErrorSums, jackknife_error
from epidrift.models.expressions.layout import Array

ORDER_TOLERANCE = 0.15
FAILURES = ("below its order", "stalls", "grows", "wrong limit")
_FEWEST_POINTS = 3
_ROUNDING = 1e-12
_RESOLVED = 3.0


class Order(NamedTuple):
    """A slope, with its 95% interval."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def __str__(self) -> str:
        return (
            ""
            if math.isnan(self.value)
            else f"{self.value:.2f} ({self.low:.2f} to {self.high:.2f})"
        )


@dataclass(frozen=True)
class Errors:
    """Arrays of (levels, observables). `unusable` says why a point is left out, if it is."""

    dts: Array
    values: Array
    standard_errors: Array
    replicates: Array
    unusable: Array

    @classmethod
    def of(
        cls, dts: Array, levels: list[ErrorSums], limit: ErrorSums, scales: Array, signed: bool
    ) -> "Errors":
        """Strong errors are each at their worst time.

        Signed ones, the weak errors, all use the coarsest level's, as a maximum would be of noise.
        """
        times = [(levels[0] if signed else level).worst_times for level in levels]
        means, replicates = zip(
            *(level.at(at) for level, at in zip(levels, times, strict=True)), strict=True
        )
        values, by_group = np.abs(means), np.stack(replicates, axis=1)
        errors = jackknife_error(by_group)
        blur = np.array([np.abs(limit.at(at)[0]) for at in times])
        unusable = np.select(
            [
                ~np.isfinite(values),
                values <= _ROUNDING * scales,
                values <= _RESOLVED * blur,
                ~(values > (_RESOLVED if signed else 1) * errors),
            ],
            ["overflow", "rounding", "the limit's own error", "Monte Carlo noise"],
            "",
        )
        return cls(dts, values, errors, np.abs(by_group), unusable)

    def order(self, observable: int, finest: int | None = None) -> Order:
        """Fitted to the usable points, or to the `finest` few of them."""
        used = np.flatnonzero(self.unusable[:, observable] == "")[-(finest or 0) :]
        if len(used) < _FEWEST_POINTS:
            return Order()
        x = np.log(self.dts[used]) - np.log(self.dts[used]).mean()
        y, weights = np.log(self.values[used, observable]), x / (x @ x)
        slope = float(weights @ y)
        with np.errstate(all="ignore"):
            sampling = float(
                jackknife_error(np.log(self.replicates[:, used, observable]) @ weights)
            )
        # The levels share their paths, so only the jackknife sees the sampling error. Only the
        # residuals see a bend in the line.
        misfit = math.sqrt(((y - y.mean() - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))
        reach = float(special.stdtrit(GROUPS - 1, 0.975)) * math.hypot(sampling, misfit)
        return Order(slope, slope - reach, slope + reach)

    def telling(self, scales: Array, among: slice = slice(None)) -> int:
        """The observable with the most usable points, and then the largest error for its scale."""
        usable = (self.unusable == "").sum(axis=0)
        size = np.nan_to_num(self.values[-1] / scales)
        return max(range(len(scales))[among], key=lambda i: (usable[i], size[i]))


def judge(errors: Errors, state: int, expected: float, near_boundary: bool) -> tuple[str, str]:
    """A verdict on the strong order, and its reason."""
    whole, tail = errors.order(state), errors.order(state, finest=_FEWEST_POINTS)
    if math.isnan(whole.value):
        causes = set(errors.unusable[:, state]) - {""}
        if causes == {"rounding"}:
            return "as expected", "the error is at the level of rounding"
        return "inconclusive", f"too few points are clear of {' and '.join(sorted(causes))}"
    if tail.high < 0.1 and tail.value < -0.1:
        return "grows", "the error grows as the step shrinks"
    if tail.high < 0.2:
        return (
            "stalls",
            f"the error stalls near {errors.values[-1, state]:.2g}: the solver converges to "
            "another process, or is unstable",
        )
    if whole.value >= expected - ORDER_TOLERANCE:
        if whole.low < expected - 0.5:
            return "inconclusive", "the interval takes in a lower order; use more paths"
        if whole.value <= expected + ORDER_TOLERANCE:
            return "as expected", ""
        return "as expected", (
            "steeper than its order, as is usual with weak noise: at these steps the error from "
            f"the drift leads, and order {expected:g} shows only at smaller ones"
        )
    if near_boundary:
        return "inconclusive", "paths come close to zero, where square-root noise slows any solver"
    # Halfway to the next lower order, so that a bend at coarse steps is not held against a solver.
    if max(whole.high, tail.high) < expected - 0.25:
        return (
            "below its order",
            f"the error falls at order {whole.value:.2f}, where {expected:g} is expected",
        )
    return "inconclusive", "the slope is low, but within doubt; use more paths or smaller steps"
