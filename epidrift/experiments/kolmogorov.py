"""The two-sample Kolmogorov–Smirnov distance, and how large chance makes it."""

import math

import numpy as np

from epidrift.models.expressions.layout import Array


def ks_distance(first: Array, second: Array, tie: float = 0.0) -> float:
    """The largest gap between the distribution functions of two sorted samples.

    Unlike in `scipy.stats.ks_2samp`, values within `tie` of each other count as equal.
    """

    def excess(lower: Array, upper: Array) -> float:
        below = lower.searchsorted(lower, "right") / len(lower)
        return float(np.max(below - upper.searchsorted(lower + tie, "right") / len(upper)))

    return max(excess(first, second), excess(second, first))


def ks_bound(chance: float, first: int, second: float = math.inf) -> float:
    """The distance that samples of these sizes from one law exceed with no more than this chance.

    It is Smirnov's asymptotic bound, which is conservative for counts. Without a second sample it
    is the distance from the law itself, and the bound of Dvoretzky, Kiefer and Wolfowitz.
    """
    return math.sqrt(math.log(2 / chance) / 2 * (1 / first + 1 / second))
