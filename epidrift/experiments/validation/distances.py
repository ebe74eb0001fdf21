"""How far apart the distributions of two samples are."""

import numpy as np

from epidrift.models.expressions.layout import Array


def ks_distance(first: Array, second: Array, blur: float = 0.0) -> float:
    """Kolmogorov and Smirnov's, between sorted samples. Values within `blur` count as equal."""

    def excess(lower: Array, upper: Array) -> float:
        below = lower.searchsorted(lower, "right") / len(lower)
        return float(np.max(below - upper.searchsorted(lower + blur, "right") / len(upper)))

    return max(excess(first, second), excess(second, first))
