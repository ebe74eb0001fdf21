"""Means, spreads and quantiles of samples, with their Monte Carlo errors."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array
from epidrift.models.tracing.shapes import finite_array
from epidrift.spelling import argument

QUANTILES = (0.05, 0.5, 0.95)
Z_95 = 1.959963984540054
"""The 97.5% point of the standard normal distribution."""
_SORTED_FLOATS = 2**22  # Rows are sorted in blocks of this size, which bounds the copies.


def check_quantiles(quantiles: Sequence[float]) -> tuple[float, ...]:
    """The levels that a user gave, as floats strictly between 0 and 1."""
    levels = finite_array("quantiles", quantiles).ravel()
    if ((levels <= 0) | (levels >= 1)).any():
        raise EpidriftError(
            f"{argument('quantiles')} must lie strictly between 0 and 1, not {quantiles!r}."
        )
    return tuple(levels.tolist())


def quantile_name(level: float) -> str:
    return "median" if level == 1 / 2 else f"q{100 * level:02g}"


def describe_rows(samples: Array, quantiles: Sequence[float] = QUANTILES) -> dict[str, Array]:
    """The `statistic_columns` of each row of (rows, samples). NaN is left out, and counted."""
    blocks = np.array_split(samples, min(len(samples), samples.size // _SORTED_FLOATS + 1))
    described = [_describe_sorted(np.sort(block, axis=1), quantiles) for block in blocks]
    return {name: np.concatenate([part[name] for part in described]) for name in described[0]}


def _describe_sorted(ordered: Array, quantiles: Sequence[float]) -> dict[str, Array]:
    """`describe_rows` for rows in ascending order, in which NaN comes last."""
    count = (~np.isnan(ordered)).sum(axis=1)
    rows, last = np.arange(len(ordered)), np.maximum(count - 1, 0)

    def quantile(level: Array) -> Array:
        # Linear between order statistics, as np.nanquantile is, but at a level for each row.
        below = np.floor(level * last).astype(int)
        low, high = ordered[rows, below], ordered[rows, np.minimum(below + 1, last)]
        return low + (level * last - below) * (high - low)

    centre = ordered[rows, last // 2]  # Powers are summed about it, so that nothing cancels.
    with np.errstate(all="ignore"):
        deviations = ordered - centre[:, None]
        deviations[np.isnan(deviations)] = 0
        squares = deviations * deviations
        higher = [np.einsum("ri,ri->r", squares, other) for other in (deviations, squares)]
        sums = np.array([deviations.sum(axis=1), squares.sum(axis=1), *higher])
    return statistic_columns(count, ordered.shape[1], centre, sums, quantile, quantiles)


def statistic_columns(
    count: Array,
    total: int,
    centre: Array,
    sums: Array,
    quantile: Callable[[Array], Array],
    levels: Sequence[float],
) -> dict[str, Array]:
    """The mean, standard deviation and quantiles of some rows, each with its standard error.

    The error of the standard deviation is by the delta method, and assumes no normality.

    Args:
        count, total: How many samples of each row are not NaN, and how many there are in all.
        centre, sums: A value for each row, and (4, rows): sums of the first four powers about it.
        quantile: From a level for each row to the value at that level.
    """
    with np.errstate(all="ignore"):
        m1, m2, m3, m4 = sums / count
        variance = np.maximum(m2 - m1**2, 0)
        fourth_moment = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        sd = np.sqrt(variance * count / (count - 1))
        sd_se = np.sqrt(np.maximum(fourth_moment - variance**2, 0) / count) / (2 * sd)
        columns = {"mean": centre + m1, "mean_se": sd / np.sqrt(count), "sd": sd}
        columns["sd_se"] = np.where(sd == 0, 0.0, sd_se)
        for level in levels:
            name = quantile_name(level)
            # The error of a rank is binomial. Half the span of values that it covers is the error.
            level_se = np.sqrt(level * (1 - level) / np.maximum(count, 1))
            low, middle, high = (quantile(np.clip(level + k * level_se, 0, 1)) for k in (-1, 0, 1))
            columns |= {name: middle, f"{name}_se": np.where(count > 1, (high - low) / 2, np.nan)}
    return columns | {"paths": count, "left_out": total - count}


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """A 95% interval for a probability, which stays sound near 0 and 1 (Wilson 1927).

    `scipy.stats.binomtest` gives the same, but is too slow to import for printing one answer.
    """
    if not trials:
        return 0.0, 1.0
    centre = successes + Z_95**2 / 2
    half_width = Z_95 * math.sqrt(successes * (trials - successes) / trials + Z_95**2 / 4)
    low, high = ((centre + sign * half_width) / (trials + Z_95**2) for sign in (-1, 1))
    return (low if successes else 0.0), (high if successes < trials else 1.0)
