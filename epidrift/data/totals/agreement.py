"""The test of whether two series count the same people.

Two groups of  may be equally large, but their counts then differ by about the
square root of their sum, as independent Poisson counts do. A total and the sum of its parts agree
far better. The likelihood ratio of those two hypotheses gives certainty. A looser likeness, by
rules of thumb, gives a doubt. `benchmarks/totals.py` measures the misses and the false alarms.
"""

from typing import NamedTuple

import numpy as np

# Two counts are *close* if they differ by under this many standard deviations. Different people
# are so a fifth of the time at most (the normal law), and the same people are taken to be in four.
_CLOSE = 0.25
_CLOSE_BY_CHANCE, _CLOSE_IF_THE_SAME = 0.2, 0.8
# Certainty needs this likelihood ratio, times the number of comparisons (Bonferroni).
_ODDS = 20
# Two counts are *near* if they differ by under this share of the larger.
_NEAR, _VERY_NEAR = 0.1, 0.02
# The shares of the times at which they must be near. A part that joins late spoils many times, so
# certainty may come from a few. A doubt has no other evidence, and needs most.
_NEAR_FOR_CERTAINTY, _NEAR_FOR_DOUBT = 0.25, 0.65
_FEWEST_FOR_TREND = 10
# A running total may fall at this share of its times, by corrections.
_MOST_FALLS = 0.1
_LEAST_CORRELATION = 0.6
# For shared noise: the least count whose noise shows, the share of times that must be in
# proportion, and the most by which cases of no known region may lift a total.
_LEAST_COUNT, _IN_PROPORTION, _HIGHEST_RATIO = 10, 0.75, 1.5
# This keeps 0/0 out of the times at which both counts are zero.
_LEAST_SD = 1e-9


class Agreement(NamedTuple):
    """The verdicts on some pairs of series, in the shape of the axes before (column, time)."""

    likely: np.ndarray
    """They are certain, or alike enough for a doubt in most columns."""
    certain: np.ndarray
    """In some column they are too alike for chance."""


def agreement(
    total: np.ndarray, parts: np.ndarray, log_trials: float = 0, strict: bool = False
) -> Agreement:
    """Whether a supposed total counts the same people as the sum of its supposed parts.

    Args:
        total: Of shape (..., column, time), with NaN for a blank.
        parts: Their sum, of a shape that broadcasts against that.
        log_trials: The logarithm of how many such comparisons the caller chose this one from.
        strict: Whether a doubt needs them very near, because chance has many ways to be near.
    """
    pair = _SeriesPair(total, parts)
    near = pair.within(_VERY_NEAR if strict else _NEAR)
    share_near = near.sum(axis=-1) / np.maximum(pair.sample_size, 1)
    threshold = np.log(_ODDS * max(share_near.size, 1)) + log_trials
    is_proven = (share_near > _NEAR_FOR_CERTAINTY) & (pair.log_likelihood_ratio(near) > threshold)
    certain = is_proven.any(axis=-1)

    is_alike = (share_near > _NEAR_FOR_DOUBT) & pair.move_together()
    if not strict:
        is_alike |= pair.share_their_noise()
    # A capital can have half the deaths, but seldom half of everything, so the columns vote.
    # One that never changes, such as the population, has a vote only if none does.
    any_changes = pair.sample_size.max(axis=-1, keepdims=True) > 1
    votes = pair.sample_size > np.where(any_changes, 1, 0)
    has_majority = (votes & is_alike).sum(axis=-1) >= votes.sum(axis=-1).clip(1) / 2
    return Agreement(has_majority | certain, certain)


class _SeriesPair:
    """A total and the sum of its parts. Each array has the shape (..., column, time).

    Attributes:
        known: Whether neither is blank. Elsewhere both are set to 0.
        informative: Whether a time is evidence. Zeros and values that are only repeated are not.
        sample_size: The number of informative times, of shape (..., column).
        new_total, new_parts: The new cases, which are the increases if the series are cumulative.
        sd: The standard deviation of their difference, if they are independent Poisson counts.
    """

    def __init__(self, total: np.ndarray, parts: np.ndarray) -> None:
        self.known = ~np.isnan(total + parts)
        self.total, self.parts = np.where(self.known, total, 0), np.where(self.known, parts, 0)
        total_rise, parts_rise = np.diff(self.total, prepend=0), np.diff(self.parts, prepend=0)
        has_changed = (total_rise != 0) | (parts_rise != 0)
        self.informative = has_changed & ((self.total != 0) | (self.parts != 0))
        self.sample_size = self.informative.sum(axis=-1)
        # Running totals that meet once stay close for long, so their increases are compared.
        falls = (self.informative & (total_rise + parts_rise < 0)).sum(axis=-1)
        is_long = self.sample_size >= _FEWEST_FOR_TREND
        is_cumulative = (is_long & (falls <= _MOST_FALLS * self.sample_size))[..., None]
        self.new_total = np.where(is_cumulative, total_rise, self.total)
        self.new_parts = np.where(is_cumulative, parts_rise, self.parts)
        self.sd = np.sqrt(abs(self.new_total) + abs(self.new_parts))

    def within(self, share: float) -> np.ndarray:
        """The informative times at which they differ by no more than a share of the larger."""
        larger = np.maximum(abs(self.total), abs(self.parts))
        return self.informative & (abs(self.total - self.parts) <= share * larger)

    def log_likelihood_ratio(self, near: np.ndarray) -> np.ndarray:
        """The evidence of each column for the same people, against equally many others."""
        gap = np.where(self.total == self.parts, 0, abs(self.new_total - self.new_parts))
        # The chance of so small a gap: its 2 gap + 1 integers, at the normal density's peak.
        by_chance = (2 * gap + 1) / (np.sqrt(2 * np.pi) * np.maximum(self.sd, _LEAST_SD))
        in_favour = np.log(_CLOSE_IF_THE_SAME / np.minimum(by_chance, _CLOSE_IF_THE_SAME))
        against = np.log((1 - _CLOSE_IF_THE_SAME) / (1 - _CLOSE_BY_CHANCE)) * self.informative
        # A total may well exceed its parts, but is seldom far below them: that counts double.
        against *= np.where(~near & (self.total < self.parts), 2, 1)
        return np.where(near & (gap <= _CLOSE * self.sd), in_favour, against).sum(axis=-1)

    def move_together(self) -> np.ndarray:
        """Whether their changes are correlated, or the series are too short to tell.

        A lag in reporting hides the correlation, so being very near most of the time will do too.
        """
        usable = self.known[..., 2:] & self.known[..., 1:-1] & self.known[..., :-2]
        x, y = (np.diff(new)[..., 1:] * usable for new in (self.new_total, self.new_parts))
        norms = np.sqrt((x * x).sum(axis=-1) * (y * y).sum(axis=-1))
        are_correlated = (x * y).sum(axis=-1) > _LEAST_CORRELATION * norms
        are_very_near = self.within(_VERY_NEAR).sum(axis=-1) > self.sample_size / 2
        return are_correlated | are_very_near | (self.sample_size < _FEWEST_FOR_TREND)

    def share_their_noise(self) -> np.ndarray:
        """Whether the total is a steady multiple of its parts, down to their Poisson noise.

        That shows a total which cases of no known region put well above its parts.
        """
        used = self.informative & (self.new_parts >= _LEAST_COUNT)
        size = used.sum(axis=-1)
        ratio = (self.new_total * used).sum(axis=-1) / (self.new_parts * used).sum(axis=-1).clip(1)
        # The extra cases have noise of their own, so twice the usual gap is close.
        close = abs(self.new_total - ratio[..., None] * self.new_parts) < 2 * _CLOSE * self.sd
        are_in_proportion = (used & close).sum(axis=-1) > _IN_PROPORTION * size
        # Smooth curves in proportion have no noise to share. Third differences leave only noise.
        rough = used[..., 3:] & (abs(np.diff(self.new_parts, 3)) > self.sd[..., 3:])
        are_noisy = rough.sum(axis=-1) > size / 3
        is_lifted = (ratio > 1) & (ratio < _HIGHEST_RATIO)
        return are_in_proportion & are_noisy & is_lifted & (size >= 2 * _FEWEST_FOR_TREND)
