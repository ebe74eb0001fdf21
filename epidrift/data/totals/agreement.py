"""The test of whether two series count the same people.

Two groups of different people may be equally large, but their counts then differ by about the
square root of their sum, as independent Poisson counts do. A total and the sum of its parts agree
far better. The likelihood ratio of those two hypotheses gives certainty. Weaker signs give a doubt.
`benchmarks/totals.py` measures the misses and the false alarms.
"""

import enum

import numpy as np

# Two counts are *close* if they differ by under this many standard deviations. Different people
# are so a fifth of the time at most (the normal law), and the same people are taken to be in four.
_CLOSE, _CLOSE_BY_CHANCE, _CLOSE_IF_THE_SAME = 0.25, 0.2, 0.8
# Certainty needs this likelihood ratio, times the number of comparisons (Bonferroni).
_ODDS = 20
# Two counts are *near* if they differ by under this share of the larger, as late reports make them.
NEAR, VERY_NEAR = 0.1, 0.02
# The shares of the times at which they must be near. A part that joins late spoils many times, so
# certainty may come from a few. A doubt has no other evidence, and needs most.
_FEW_TIMES, _MOST_TIMES = 0.25, 0.7
# A running total is told by this many times, and may fall at this share of them, by corrections.
_FEWEST_FOR_TREND, _MOST_FALLS = 10, 0.1
# Two series share their noise if χ² is under this share of its mean, and that has this chance.
_SHARE_OF_CHI_SQUARE, _SIGNIFICANCE = 0.4, 1e-3
# This keeps 0/0 out of the times at which both counts are zero.
_TINY = 1e-9


class Evidence(enum.IntEnum):
    """How strongly the numbers say that a series holds the people of some others."""

    NONE = 0
    LARGE_ENOUGH = 1
    """At most times it is at least near their sum, as every total must be."""
    NEAR = 2
    """At most times it is near their sum."""
    SHARED_NOISE = 3
    """It is large enough, and follows their sum more closely than other people's counts could."""
    CERTAIN = 4
    """In some column it equals their sum too well for chance."""


def agreement(
    total: np.ndarray, parts: np.ndarray, log_trials: np.ndarray | float = 0, slack: float = NEAR
) -> np.ndarray:
    """The `Evidence` that supposed totals count the same people as their supposed parts.

    Args:
        total: Of shape (..., column, time), with NaN for a blank. The result has the shape (...).
        parts: Their sum, of a shape that broadcasts against that.
        log_trials: The logarithm of how many such comparisons the caller chose each one from.
        slack: The share by which counts may differ and be near.
    """
    total, parts = levels = np.where(np.isnan(total + parts), 0, np.broadcast_arrays(total, parts))
    rises = np.diff(levels, prepend=0)
    # Zeros, and values that are only repeated, are no evidence.
    informative = rises.any(axis=0) & levels.any(axis=0)
    size = informative.sum(axis=-1, keepdims=True)
    # Running totals that meet once stay close for long, so their increases are compared.
    falls = (informative & (rises.sum(axis=0) < 0)).sum(axis=-1, keepdims=True)
    new = np.where((size >= _FEWEST_FOR_TREND) & (falls <= _MOST_FALLS * size), rises, levels)

    def at(share: float, holds: np.ndarray, axis: int | tuple[int, int] = (-2, -1)) -> np.ndarray:
        return (informative & holds).sum(axis) > share * informative.sum(axis)

    allowance = slack * abs(levels).max(axis=0)
    near, is_large = abs(total - parts) <= allowance, at(_MOST_TIMES, total >= parts - allowance)
    odds = (informative * _log_likelihood_ratios(levels, new, near)).sum(axis=-1)
    threshold = np.log(_ODDS * max(size.size, 1)) + np.expand_dims(log_trials, -1)
    signs = {
        Evidence.CERTAIN: (at(_FEW_TIMES, near, axis=-1) & (odds > threshold)).any(axis=-1),
        Evidence.SHARED_NOISE: is_large & _share_their_noise(abs(new) * informative).any(axis=-1),
        Evidence.NEAR: at(_MOST_TIMES, near),
        Evidence.LARGE_ENOUGH: is_large,
    }
    return np.select(list(signs.values()), list(signs), Evidence.NONE)


def _log_likelihood_ratios(levels: np.ndarray, new: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The evidence of each time for the same people, against equally many others.

    `levels` stacks the total and its parts as written, and `new` as new cases.
    """
    total, parts = levels
    gap, sd = np.where(total == parts, 0, abs(new[0] - new[1])), np.sqrt(abs(new).sum(axis=0))
    # The chance of so small a gap: its 2 gap + 1 integers, at the normal density's peak.
    by_chance = (2 * gap + 1) / (np.sqrt(2 * np.pi) * np.maximum(sd, _TINY))
    in_favour = np.log(_CLOSE_IF_THE_SAME / np.minimum(by_chance, _CLOSE_IF_THE_SAME))
    against = np.log((1 - _CLOSE_IF_THE_SAME) / (1 - _CLOSE_BY_CHANCE))
    # A total may well exceed its parts, but is seldom far below them: that counts double.
    weight = np.where(~near & (total < parts), 2, 1)
    return np.where(near & (gap <= _CLOSE * sd), in_favour, weight * against)


def _share_their_noise(counts: np.ndarray) -> np.ndarray:
    """Whether two stacked series are in proportion more closely than independent counts can be.

    It is the lower tail of Pearson's χ² for their table of 2 × times. A total with Poisson cases
    of no known region gives under a fifth of the usual χ², however many those cases are.
    """
    from scipy.special import chdtr  # here, since most files are read without a sum

    by_time, by_series = counts.sum(axis=0), counts.sum(axis=-1, keepdims=True)
    expected = by_time * by_series / np.maximum(by_series.sum(axis=0), _TINY)
    chi_square = ((counts - expected) ** 2 / np.maximum(expected, _TINY)).sum(axis=(0, -1))
    # Only times at which both expect a case can show any noise.
    freedom = (expected >= 1).all(axis=0).sum(axis=-1) - 1
    is_small = (freedom > 1) & (chi_square < _SHARE_OF_CHI_SQUARE * freedom)
    return is_small & (chdtr(freedom.clip(1), chi_square) < _SIGNIFICANCE)
