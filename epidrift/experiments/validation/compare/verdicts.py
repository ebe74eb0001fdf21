"""The rules by which gaps become verdicts. docs/verdicts.md explains them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from epidrift.models.expressions.layout import Array

ROUNDING = 1e-10
_SLACK = 0.25  # halfway to the next lower order
_FEWEST_PATHS = 8
_RESOLVED = 3.0  # how far above the limit's own error a gap must be to count
_FAR = 0.1  # a typical gap at the finest step beyond which nothing is passed
_ERRATIC = 0.75  # A path that dies out at one step and not at the next has a slope beyond this.
_BLURRED = 1e-2  # beyond this, to be within the limit's own error says nothing
_AMPLIFIED = 1e-4  # beyond this, a path's sensitivity to rounding leaves nothing to judge

Word = Literal["agrees", "disagrees", "inconclusive", "skipped"]


@dataclass(frozen=True)
class Verdict:
    word: Word
    reason: str
    gap: float = math.nan
    order: float = math.nan
    order_se: float = math.nan


class Evidence(NamedTuple):
    """A solver's verdict, its standard, its time, and what draws it on some axes or on new ones."""

    verdict: Verdict
    against: str = ""
    seconds: float = math.nan
    plot: Callable[[Any], Any] | None = None


def path_gaps(values: Array, reference: Array, scales: Array, averaged: bool = False) -> Array:
    """For each path, the largest gap over times and states, as a share of the state's scale.

    It is infinite where just one of the two has overflowed, and NaN where both have. Where late
    events put the paths out of phase, it is `averaged` over time.
    """
    reference = reference[..., : values.shape[-1]]
    with np.errstate(all="ignore"):
        sizes = np.maximum(np.abs(reference).max(axis=0), scales[:, None])
        gaps = ((np.mean if averaged else np.max)(np.abs(values - reference), axis=0) / sizes).max(
            axis=0
        )
    return np.where(np.isnan(values[-1, 0]) != np.isnan(reference[-1, 0]), np.inf, gaps)


def same_scheme(gaps: Array, response: Array | None, standard: str) -> Verdict:
    """Two programs for one scheme. `response` is each path's sensitivity to rounding."""
    known = ~np.isnan(gaps)
    if not known.any():
        return Verdict("inconclusive", f"every path overflowed, as with {standard}")
    largest = float(gaps[known].max())
    if largest <= ROUNDING:
        return Verdict("agrees", "the same scheme, equal to rounding", largest)
    allowed = ROUNDING + (0 * gaps if response is None else 10 * response[: len(gaps)])
    judged = known & (allowed <= _AMPLIFIED)
    if wrong := int((gaps[judged] > allowed[judged]).sum()):
        reason = (
            f"differs from {standard}, the same scheme, beyond rounding on {wrong} of "
            f"{len(gaps)} paths"
        )
        if lost := int(np.isinf(gaps).sum()):
            reason += f"; on {lost}, only one of the two overflows"
        return Verdict(
            "disagrees", reason, float(gaps[np.isfinite(gaps)].max(initial=0)) or largest
        )
    amplified = f"{int((gaps > ROUNDING).sum())} of {len(gaps)} paths amplify rounding"
    if 2 * judged.sum() < len(gaps):
        return Verdict(
            "inconclusive", f"{amplified} too much to be compared with {standard}", largest
        )
    return Verdict("agrees", f"equals {standard}, as far as can be told: {amplified}", largest)


def same_limit(
    dts: Array, gaps: Array, limit_error: Array, order: float, near_boundary: Array, noisy: bool
) -> Verdict:
    """Whether gaps of (levels, paths) to the limit fall at an order. All must be finite."""
    inside = ~near_boundary
    gap = float(gaps[-1].mean())
    if not near_boundary.any():
        return replace(_falls(dts, gaps, limit_error, order, noisy), gap=gap)
    count = f"{int(near_boundary.sum())} of {len(inside)} paths come close to zero or to a switch"
    if inside.sum() < 2 * _FEWEST_PATHS:
        verdict = _falls(dts, gaps, limit_error, 0.5, noisy, _ERRATIC)
        word = (
            "inconclusive" if verdict.word == "disagrees" and verdict.order > 0.1 else verdict.word
        )
        return replace(verdict, word=word, gap=gap, reason=f"{verdict.reason}, as {count}")
    verdict = _falls(dts, gaps[:, inside], limit_error[inside], order, noisy)
    edge = _falls(dts, gaps[:, near_boundary], limit_error[near_boundary], _SLACK + 0.1, noisy)
    if edge.word == "disagrees":
        return Verdict(
            "disagrees",
            f"{count}, and there the error does not shrink",
            gap,
            edge.order,
            edge.order_se,
        )
    return replace(verdict, gap=gap)


def unless_far(verdict: Verdict, dts: Array, gaps: Array, near_boundary: bool) -> Verdict:
    """From paths that have little in common any gap falls. At a boundary a wrong limit's does."""
    typical = np.median(gaps, axis=1)
    far = typical[-1] > (_FAR / 2 if near_boundary else _FAR) or verdict.gap > 2.5 * _FAR
    if verdict.word == "agrees" and (far or typical[0] > 1):
        reason = (
            f"the steps are too long: the relative error is {typical[0]:.2g} at "
            f"dt = {dts[0]:.3g}, and still {verdict.gap:.2g} at {dts[-1]:.3g}; use a smaller dt"
        )
        return replace(verdict, word="inconclusive", reason=reason)
    return verdict


def _falls(
    dts: Array, gaps: Array, limit_error: Array, order: float, noisy: bool, spread: float = math.inf
) -> Verdict:
    paths = gaps.shape[1]
    if noisy and paths < _FEWEST_PATHS and gaps.max() > ROUNDING:
        return Verdict(
            "inconclusive",
            f"an order cannot be measured on {paths} paths; use {_FEWEST_PATHS} or more",
        )
    logs = np.log(np.maximum(gaps, 1e-16))
    blur = math.exp(np.log(np.maximum(limit_error, 1e-16)).mean())
    resolved = np.exp(logs.mean(axis=1)) > max(_RESOLVED * blur, ROUNDING)
    if resolved.sum() < 3:
        if not resolved[-1] and blur < _BLURRED:
            return Verdict(
                "agrees",
                f"matches the fine solution, which is accurate to {max(blur, ROUNDING):.0e}",
            )
        return Verdict("inconclusive", "the fine solution is not accurate enough; use a smaller dt")

    # Each path has its own slope. They are independent, and their mean has an honest error.
    slopes = np.polyfit(np.log(dts[resolved]), logs[resolved], 1)[0].clip(
        order - spread, order + spread
    )
    slope = float(slopes.mean())
    error = float(slopes.std(ddof=1)) / math.sqrt(paths) if paths > 1 else 0.0
    reach = error * float(special.stdtrit(max(paths - 1, 1), 0.999))
    measured = f"order {slope:.2f} ± {error:.2f}, where {order:g} is expected"
    word: Word
    if slope >= order - _SLACK and slope - reach > order - 2 * _SLACK:
        word, reason = "agrees", f"converges at {measured}"
    elif slope + reach >= order - _SLACK:
        word, reason = "inconclusive", f"{measured}; use more paths or a smaller dt"
    elif slope < _SLACK:
        word, reason = (
            "disagrees",
            f"the error {'grows' if slope < -0.1 else 'stalls'} as the step shrinks: {measured}",
        )
    else:
        word, reason = "disagrees", f"converges too slowly, at {measured}"
    return Verdict(word, reason, order=slope, order_se=error)
