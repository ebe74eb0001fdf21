"""Scoring forecasts against what came, and the baseline that they have to beat."""

import numpy as np

from epidrift.models.expressions.layout import Array

_TAILS = np.array([0.01, 0.025, *np.arange(1, 10) / 20])
LEVELS = np.array([*_TAILS, 0.5, *(1 - _TAILS[::-1])])
"""The median and the ends of the 11 intervals of Bracher, Ray, Gneiting and Reich (2021)."""


def weighted_interval_score(quantiles: Array, observed: Array) -> Array:
    """From quantiles as (LEVELS, times). It is twice the mean pinball loss, and lower is better."""
    errors = observed - quantiles
    return 2 * (errors * (LEVELS[:, None] - (errors < 0))).mean(axis=0)


def scores(samples: Array, observed: Array) -> dict[str, float]:
    """Means over the times, from samples as (times, paths). Lost paths are left out."""
    quantiles = np.nanquantile(samples, LEVELS, axis=1)

    def coverage(tail: float) -> float:
        place = int(np.abs(_TAILS - tail).argmin())
        return float(np.mean((quantiles[place] <= observed) & (observed <= quantiles[-1 - place])))

    return {
        "wis": float(weighted_interval_score(quantiles, observed).mean()),
        "median_error": float(np.abs(observed - quantiles[len(_TAILS)]).mean()),
        "coverage_50": coverage(0.25),
        "coverage_95": coverage(0.025),
    }


def last_value_paths(
    times: Array, values: Array, ahead: Array, paths: int, generator: np.random.Generator
) -> Array:
    """Walks from the last value, as (ahead, paths). A step is a past change, with either sign."""
    seen = ~np.isnan(values)
    times, values = times[seen], values[seen]
    changes = np.diff(values) / np.sqrt(np.diff(times)) if len(values) > 1 else np.zeros(1)
    steps = generator.choice([*changes, *-changes], (len(ahead), paths))
    walks = (steps * np.sqrt(np.diff(ahead, prepend=times[-1]))[:, None]).cumsum(axis=0)
    return values[-1] + walks
