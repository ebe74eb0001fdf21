"""The rules by which gaps between solutions become verdicts. docs/verdicts.md explains them.

A gap is the relative error of one path. Two programs for one scheme must have none beyond rounding
(`same_scheme`). Any scheme's gap from the limit must fall at its strong order (`same_limit`).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from epidrift.models.expressions.layout import Array
from epidrift.spelling import argument

ROUNDING = 1e-10
"""The gap that rounding alone may leave after some thousands of steps."""
LEAST_GAP = 1e-16
"""Stands for a gap of zero in a logarithm."""
_SENSITIVITIES = 10
"""A path may differ by this many times what a change in its noise's last digits does to it."""
_TOO_SENSITIVE = 1e-4
"""A path that may differ by more than this can show nothing about a program."""

_SLACK = 0.25
"""How far a measured order may fall short: halfway to the next lower one."""
_CONFIDENCE = 0.999
"""Of the one-sided bounds on an order. It is high, since some thirty solvers are judged at once."""
_FLAT = 0.1
"""An order within this of zero is that of an error which neither falls nor grows."""
_FEWEST_PATHS, _FEWEST_LEVELS = 8, 3
_RESOLVED = 3.0
"""A gap counts only if it is this many times the limit's own error."""
_ACCURATE_LIMIT = 1e-2
"""To match the limit within its own error is a pass only if that error is under this."""
_ERRATIC = 0.75
"""A path that dies out at one step and not at the next has a slope this far off, or further."""
_FAR, _FAR_NEAR_BOUNDARY, _FAR_ON_AVERAGE = 0.1, 0.05, 0.25
"""The median and the mean gap at the finest step beyond which no order is believed."""

THE_LIMIT = "the limit"
"""In the column `against`, for a solver that has no other program to be compared with."""


@dataclass(frozen=True)
class Verdict:
    """A solver's row in the table: the word, its reason, the gap and the measured order."""

    word: Literal["agrees", "disagrees", "inconclusive", "skipped"]
    reason: str
    gap: float = math.nan
    order: float = math.nan
    order_se: float = math.nan


class Evidence(NamedTuple):
    """A verdict, with what the solver was checked `against`, its time and any own figure."""

    verdict: Verdict
    against: str = ""
    seconds: float = math.nan
    plot: Callable[[Any], Any] | None = None


def path_gaps(values: Array, reference: Array, scales: Array, averaged: bool = False) -> Array:
    """Each path's largest difference over times and states, as a share of the state's scale.

    Both are (times, states, paths). A gap is infinite where just one of the two has overflowed, and
    NaN where both have. Where late events put paths out of phase, it is `averaged` over time.
    """
    reference = reference[..., : values.shape[-1]]
    over_time = np.mean if averaged else np.max
    with np.errstate(all="ignore"):
        sizes = np.maximum(np.abs(reference).max(axis=0), scales[:, None])
        gaps = (over_time(np.abs(values - reference), axis=0) / sizes).max(axis=0)
    return np.where(np.isnan(values[-1, 0]) != np.isnan(reference[-1, 0]), np.inf, gaps)


def same_scheme(gaps: Array, sensitivity: Array | None, standard: str) -> Verdict:
    """Whether a program gives the numbers of `standard`, another one for the same scheme.

    `sensitivity` is how far rounding can move each path. It is needed only if some gap is large.
    """
    known = ~np.isnan(gaps)
    if not known.any():
        return Verdict("inconclusive", f"every path overflowed, as with {standard}")
    largest = float(gaps[known].max())
    if largest <= ROUNDING:
        return Verdict("agrees", "the same scheme, equal to rounding", largest)

    allowed = np.full_like(gaps, ROUNDING)
    if sensitivity is not None:
        allowed += _SENSITIVITIES * sensitivity[: len(gaps)]
    judged = known & (allowed <= _TOO_SENSITIVE)
    if wrong := int((gaps[judged] > allowed[judged]).sum()):
        reason = (
            f"differs from {standard}, the same scheme, beyond rounding on {wrong} of "
            f"{len(gaps)} paths"
        )
        if lost := int(np.isinf(gaps).sum()):
            reason += f"; on {lost}, only one of the two overflows"
        largest_finite = float(gaps[np.isfinite(gaps)].max(initial=0))
        return Verdict("disagrees", reason, largest_finite or largest)
    amplified = f"{int((gaps > ROUNDING).sum())} of {len(gaps)} paths amplify rounding"
    if 2 * judged.sum() < len(gaps):
        reason = f"{amplified} too much to be compared with {standard}"
        return Verdict("inconclusive", reason, largest)
    return Verdict("agrees", f"equals {standard}, as far as can be told: {amplified}", largest)


def same_limit(
    dts: Array, gaps: Array, limit_error: Array, order: float, near_boundary: Array, noisy: bool
) -> Verdict:
    """Whether a solver's gaps from the limit, finite and of (levels, paths), fall at its order.

    `limit_error` and `near_boundary` have an entry for each path. No scheme keeps its order near a
    boundary, so there a gap need only shrink.
    """
    gap, inside = float(gaps[-1].mean()), ~near_boundary
    if inside.all():
        return replace(_by_order(dts, gaps, limit_error, order, noisy), gap=gap)

    count = f"{int(near_boundary.sum())} of {len(inside)} paths come close to zero or to a switch"
    if inside.sum() < 2 * _FEWEST_PATHS:  # Too few to judge apart, so all are held to order 1/2.
        verdict = _by_order(dts, gaps, limit_error, 0.5, noisy, clipped_at=_ERRATIC)
        if verdict.word == "disagrees" and verdict.order > _FLAT:
            verdict = replace(verdict, word="inconclusive")
        return replace(verdict, gap=gap, reason=f"{verdict.reason}, as {count}")

    shrinking = _SLACK + _FLAT  # With this expected, any order above `_FLAT` is enough.
    edge = _by_order(dts, gaps[:, near_boundary], limit_error[near_boundary], shrinking, noisy)
    if edge.word == "disagrees":
        return replace(edge, gap=gap, reason=f"{count}, and there the error does not shrink")
    return replace(_by_order(dts, gaps[:, inside], limit_error[inside], order, noisy), gap=gap)


def unless_far(verdict: Verdict, dts: Array, gaps: Array, near_boundary: bool) -> Verdict:
    """The verdict, but inconclusive in place of a pass while the paths are far from the limit.

    Between paths that have little in common any gap falls at first, even towards a wrong limit.
    """
    median = np.median(gaps, axis=1)
    far = median[-1] > (_FAR_NEAR_BOUNDARY if near_boundary else _FAR)
    if verdict.word == "agrees" and (far or verdict.gap > _FAR_ON_AVERAGE or median[0] > 1):
        reason = (
            f"the steps are too long: the median relative error is {median[0]:.2g} at "
            f"dt = {dts[0]:.3g} and {median[-1]:.2g} at {dts[-1]:.3g}, where the mean is "
            f"{verdict.gap:.2g}; use a smaller {argument('dt')}"
        )
        return replace(verdict, word="inconclusive", reason=reason)
    return verdict


def _by_order(
    dts: Array,
    gaps: Array,
    limit_error: Array,
    order: float,
    noisy: bool,
    clipped_at: float = math.inf,
) -> Verdict:
    """Student's t test of the measured order, which is the mean slope of log gap against log dt.

    Each path has its own slope, no further than `clipped_at` from `order`. The paths are
    independent, so their mean has an honest error.
    """
    paths, smaller_dt = gaps.shape[1], f"a smaller {argument('dt')}"
    if noisy and paths < _FEWEST_PATHS and gaps.max() > ROUNDING:
        reason = f"an order cannot be measured on {paths} paths; use {_FEWEST_PATHS} or more"
        return Verdict("inconclusive", reason)
    logs = np.log(np.maximum(gaps, LEAST_GAP))
    own_error = math.exp(np.log(np.maximum(limit_error, LEAST_GAP)).mean())
    resolved = np.exp(logs.mean(axis=1)) > max(_RESOLVED * own_error, ROUNDING)
    if resolved.sum() < _FEWEST_LEVELS:
        if not resolved[-1] and own_error < _ACCURATE_LIMIT:
            accuracy = f"accurate to {max(own_error, ROUNDING):.0e}"
            return Verdict("agrees", f"matches the fine solution, which is {accuracy}")
        return Verdict(
            "inconclusive", f"the fine solution is not accurate enough; use {smaller_dt}"
        )

    slopes, _ = np.polyfit(np.log(dts[resolved]), logs[resolved], 1)
    slopes = slopes.clip(order - clipped_at, order + clipped_at)
    slope = float(slopes.mean())
    se = float(slopes.std(ddof=1)) / math.sqrt(paths) if paths > 1 else 0.0
    margin = se * float(special.stdtrit(max(paths - 1, 1), _CONFIDENCE))
    measured = f"order {slope:.2f} ± {se:.2f}, where {order:g} is expected"
    verdict = functools.partial(Verdict, order=slope, order_se=se)
    if slope >= order - _SLACK and slope - margin > order - 2 * _SLACK:
        return verdict("agrees", f"converges at {measured}")
    if slope + margin >= order - _SLACK:
        return verdict("inconclusive", f"{measured}; use more paths or {smaller_dt}")
    if slope < _SLACK:
        trend = "grows" if slope < -_FLAT else "stalls"
        return verdict("disagrees", f"the error {trend} as the step shrinks: {measured}")
    return verdict("disagrees", f"converges too slowly, at {measured}")
