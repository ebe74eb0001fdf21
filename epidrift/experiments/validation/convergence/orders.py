"""Orders of convergence, by regression of log error on log dt, and the verdicts that follow."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from epidrift.experiments.validation.convergence.sums import GROUPS, ErrorSums, jackknife_error
from epidrift.models.expressions.layout import Array

FAILURES = ("below its order", "stalls", "grows", "wrong limit")
FEWEST_POINTS = 3
"""With fewer, a line has no residual."""
_ROUNDING = 1e-12
"""An error under this share of its scale is rounding."""
_RESOLVED = 3.0
"""An error counts if it is this many times the limit's own, and a weak one its standard error."""
ORDER_TOLERANCE = 0.15
"""How far a measured order may lie from the expected one, for the bend at practical steps."""
_ORDER_STEP = 0.5
"""Strong orders come in halves."""
_FLAT, _STALLED = 0.1, 0.2
"""An error grows at an order below −`_FLAT`, and stalls if it is surely below `_STALLED`."""


class Order(NamedTuple):
    """A slope, with its 95% interval."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "too few points"
        return f"{self.value:.2f} ({self.low:.2f} to {self.high:.2f})"


class Errors:
    """One solver's strong or weak errors, as (levels, observables).

    Attributes:
        replicates: The errors with each group of paths left out, as (groups, levels, observables).
        unusable: What a point is lost in, if it is left out of the fit.
    """

    def __init__(
        self, dts: Array, levels: list[ErrorSums], limit: ErrorSums, scales: Array, weak: bool
    ) -> None:
        """The errors from their sums. A strong error is taken at its own worst time.

        Weak errors all take the coarsest level's worst time, since a finer one's would be noise's.
        """
        self.dts, self.scales = dts, scales
        times = [(levels[0] if weak else level).worst_times for level in levels]
        means, replicates = zip(*map(ErrorSums.at, levels, times), strict=True)
        signed = np.stack(replicates, axis=1)
        self.values, self.replicates = np.abs(means), np.abs(signed)
        self.standard_errors = jackknife_error(signed)
        limit_errors = np.abs([limit.at(at)[0] for at in times])
        lost_in = {
            "overflow": ~np.isfinite(self.values),
            "rounding": self.values <= _ROUNDING * scales,
            "the limit's own error": self.values <= _RESOLVED * limit_errors,
            "Monte Carlo noise": ~(self.values > (_RESOLVED if weak else 1) * self.standard_errors),
        }
        self.unusable = np.select(list(lost_in.values()), list(lost_in), "")

    def order(self, observable: int, finest: int | None = None) -> Order:
        """The least-squares slope through the usable points, or through the `finest` few."""
        used = np.flatnonzero(self.unusable[:, observable] == "")[-(finest or 0) :]
        if len(used) < FEWEST_POINTS:
            return Order()
        x = np.log(self.dts[used]) - np.log(self.dts[used]).mean()
        y = np.log(self.values[used, observable])
        weights = x / (x @ x)
        slope = float(weights @ y)
        # The levels share their paths, so only the jackknife sees the sampling error. Only the
        # residuals see a bend in the line.
        sampling = jackknife_error(np.log(self.replicates[:, used, observable]) @ weights)
        misfit = math.sqrt(((y - y.mean() - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))
        margin = float(special.stdtrit(GROUPS - 1, 0.975)) * math.hypot(sampling, misfit)
        return Order(slope, slope - margin, slope + margin)

    def best_resolved(self) -> int:
        """The observable with the most usable points, and then the largest error for its scale."""
        usable = (self.unusable == "").sum(axis=0)
        size = np.nan_to_num(self.values[-1] / self.scales)
        return max(range(len(size)), key=lambda i: (usable[i], size[i]))


def judge(errors: Errors, state: int, expected: float, near_boundary: bool) -> tuple[str, str]:
    """A verdict on the strong order of one state, and its reason."""
    overall, tail = errors.order(state), errors.order(state, finest=FEWEST_POINTS)
    if math.isnan(overall.value):
        causes = set(errors.unusable[:, state]) - {""}
        if causes == {"rounding"}:
            return "as expected", "the error is at the level of rounding"
        return "inconclusive", f"too few points are clear of {' and '.join(sorted(causes))}"
    if tail.high < _FLAT and tail.value < -_FLAT:
        return "grows", "the error grows as the step shrinks"
    if tail.high < _STALLED:
        return (
            "stalls",
            f"the error stalls near {errors.values[-1, state]:.2g}: the solver converges to "
            "another process, or is unstable",
        )
    if overall.value >= expected - ORDER_TOLERANCE:
        if overall.low < expected - _ORDER_STEP:
            return "inconclusive", "the interval takes in a lower order; use more paths"
        if overall.value <= expected + ORDER_TOLERANCE:
            return "as expected", ""
        return "as expected", (
            "steeper than its order, as is usual with weak noise: at these steps the error from "
            f"the drift leads, and order {expected:g} shows only at smaller ones"
        )
    if near_boundary:
        return "inconclusive", "paths come close to zero or to a switch, which slows any solver"
    # Halfway to the next lower order, so that a bend at coarse steps is not held against a solver.
    if max(overall.high, tail.high) < expected - _ORDER_STEP / 2:
        return (
            "below its order",
            f"the error falls at order {overall.value:.2f}, where {expected:g} is expected",
        )
    return "inconclusive", "the slope is low, but within doubt; use more paths or smaller steps"
