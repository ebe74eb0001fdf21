"""Means, spreads and quantiles with their Monte Carlo errors."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array
from epidrift.models.tracing.shapes import finite_array

QUANTILES = (0.05, 0.5, 0.95)
Z_95 = 1.959963984540054


def check_quantiles(quantiles: Sequence[float]) -> tuple[float, ...]:
    levels = finite_array("quantiles", quantiles).ravel()
    if ((levels <= 0) | (levels >= 1)).any():
        raise EpidriftError(f"quantiles must lie strictly between 0 and 1, not {quantiles!r}.")
    return tuple(levels.tolist())


def describe_rows(samples: Array, quantiles: Sequence[float] = QUANTILES) -> dict[str, Array]:
    """Columns of statistics, for each row of samples. NaN is left out, and counted."""
    blocks = np.array_split(samples, min(len(samples), samples.size // 2**22 + 1))
    described = [_describe_sorted(np.sort(block, axis=1), quantiles) for block in blocks]
    return {name: np.concatenate([part[name] for part in described]) for name in described[0]}


def _describe_sorted(ordered: Array, quantiles: Sequence[float]) -> dict[str, Array]:
    count = (~np.isnan(ordered)).sum(axis=1)
    rows, top = np.arange(len(ordered)), np.maximum(count - 1, 0)

    def quantile(level: Array) -> Array:
        below = np.floor(level * top).astype(int)
        low, high = ordered[rows, below], ordered[rows, np.minimum(below + 1, top)]
        return low + (level * top - below) * (high - low)

    centre = ordered[rows, top // 2]
    return statistic_columns(
        count, ordered.shape[1], centre, _power_sums(ordered, centre), quantile, quantiles
    )


def _power_sums(samples: Array, centre: Array) -> Array:
    """Sums of the first four powers, about a value near the middle so that nothing cancels."""
    with np.errstate(all="ignore"):
        first = samples - np.asarray(centre)[..., None]
        first[np.isnan(first)] = 0
        second = first * first
        products = [np.einsum("...i,...i->...", second, other) for other in (first, second)]
        return np.array([first.sum(axis=-1), second.sum(axis=-1), *products])


def statistic_columns(
    count: Array,
    total: int,
    centre: Array,
    sums: Array,
    quantile: Callable[[Array], Array],
    levels: Sequence[float],
) -> dict[str, Array]:
    """From `count` samples of `total`, their power sums about `centre` and their quantiles."""
    with np.errstate(all="ignore"):
        m1, m2, m3, m4 = sums / count
        spread = np.maximum(m2 - m1**2, 0)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        sd = np.sqrt(spread * count / (count - 1))
        sd_se = np.sqrt(np.maximum(fourth - spread**2, 0) / count) / (2 * sd)
        columns = {"mean": centre + m1, "mean_se": sd / np.sqrt(count), "sd": sd}
        columns["sd_se"] = np.where(sd == 0, 0.0, sd_se)
        for level in levels:
            name = "median" if level == 0.5 else f"q{100 * level:02g}"
            # The error of a rank is binomial. Half the span of values that it covers is the error.
            reach = np.sqrt(level * (1 - level) / np.maximum(count, 1))
            low, columns[name], high = (
                quantile(np.clip(level + k * reach, 0, 1)) for k in (-1, 0, 1)
            )
            columns[f"{name}_se"] = np.where(count > 1, (high - low) / 2, np.nan)
    return columns | {"paths": count, "left_out": total - count}


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """A 95% interval for a probability, which stays sound near 0 and 1 (Wilson 1927)."""
    if not trials:
        return 0.0, 1.0
    centre = successes + Z_95**2 / 2
    reach = Z_95 * math.sqrt(successes * (trials - successes) / trials + Z_95**2 / 4)
    low, high = ((centre + sign * reach) / (trials + Z_95**2) for sign in (-1, 1))
    return (low if successes else 0.0), (high if successes < trials else 1.0)


def missed_peak(t: Array, series: Array) -> Array:
    """How far each series of (times, series) may rise between its times, above its highest value.

    It is the larger of the miss and the usual miss, for a parabola through three values.
    """
    if len(t) < 3:
        return np.zeros(series.shape[1])
    top, columns = series.argmax(axis=0), np.arange(series.shape[1])
    middle = top.clip(1, len(t) - 2)
    before, after = t[middle] - t[middle - 1], t[middle + 1] - t[middle]
    rise = (series[middle, columns] - series[middle - 1, columns]) / before
    fall = (series[middle, columns] - series[middle + 1, columns]) / after
    bend = (rise + fall) / (before + after)
    # What follows a parabola falls away on both sides. A plateau does not.
    sides = (series[(top + away).clip(0, len(t) - 1), columns] for away in (-2, 2))
    fallen = series[top, columns] - np.maximum(*sides)
    with np.errstate(all="ignore"):
        miss = np.fmax((rise - bend * before) ** 2 / (4 * bend), bend * before * after / 12)
    return np.where((top == middle) & (bend > 0), np.minimum(miss, fallen / 8), 0.0)
