"""Scoring forecasts against what came, and the baseline that they have to beat."""

from typing import Any

import numpy as np
import pandas as pd

from epidrift.experiments.fitting.forecasts.blocks import block_error
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.windows import usual_span
from epidrift.models.expressions.layout import Array

_TAILS = np.array([0.01, 0.025, *np.arange(1, 10) / 20])
LEVELS = np.array([*_TAILS, 0.5, *(1 - _TAILS[::-1])])
"""The median and the ends of the 11 intervals of Bracher, Ray, Gneiting and Reich (2021)."""
_MODEL, _BASELINE = "model", "last value"


def at_level(quantiles: Array, level: float) -> Array:
    """One of the quantiles, whose first axis is that of `LEVELS`."""
    return quantiles[np.abs(LEVELS - level).argmin()]


def weighted_interval_score(quantiles: Array, observed: Array) -> Array:
    """The score of each forecast, from quantiles as (LEVELS, forecasts). Lower is better.

    It is computed as twice the mean pinball loss, which equals the weighted sum over intervals.
    """
    errors = observed - quantiles
    return 2 * (errors * (LEVELS[:, None] - (errors < 0))).mean(axis=0)


def scores(samples: Array, observed: Array) -> dict[str, float]:
    """Mean scores over the times, from samples as (times, paths). Lost paths are left out."""
    quantiles = np.nanquantile(samples, LEVELS, axis=1)

    def coverage(tail: float) -> float:
        low, high = at_level(quantiles, tail), at_level(quantiles, 1 - tail)
        return float(np.mean((low <= observed) & (observed <= high)))

    return {
        "wis": float(weighted_interval_score(quantiles, observed).mean()),
        "median_error": float(np.abs(observed - at_level(quantiles, 0.5)).mean()),
        "coverage_50": coverage(0.25),
        "coverage_95": coverage(0.025),
    }


def last_value_paths(
    times: Array, values: Array, ahead: Array, paths: int, generator: np.random.Generator
) -> Array:
    """The baseline: random walks from the last value, as (times ahead, paths).

    A step is a past change with either sign, scaled by the root of the time that it spans.
    """
    reported = ~np.isnan(values)
    times, values = times[reported], values[reported]
    changes = np.diff(values) / np.sqrt(np.diff(times)) if len(values) > 1 else np.zeros(1)
    steps = generator.choice([*changes, *-changes], (len(ahead), paths))
    walks = (steps * np.sqrt(np.diff(ahead, prepend=times[-1]))[:, None]).cumsum(axis=0)
    return values[-1] + walks


def model_and_baseline(
    data: ObservedData, known: int, column: int, reports: Array, generator: np.random.Generator
) -> dict[str, Array]:
    """Both forecasts of one column after the `known` rows, each as (times, blocks, paths).

    `reports` is the model's, as (times, columns, blocks, paths). There is no baseline if none of
    the known rows has a value.
    """
    model = reports[:, column]
    rates, exposures = _rates(data, known, column)
    if np.isnan(rates).all():
        return {_MODEL: model}
    # Steps are taken from one report to the next, as they were in the past.
    ahead = np.flatnonzero(data.reported[known : known + len(reports), column])
    times = data.times[known + ahead]
    walks = last_value_paths(data.times[:known], rates, times, model[0].size, generator)
    if data.has_trials(column):
        walks = walks.clip(max=1)
    law = list(data.observe.values())[column]
    if law.counts or (law.is_increase and np.nanmin(rates) >= 0):
        walks = walks.clip(min=0)
    baseline = np.full(model.shape, np.nan)
    baseline[ahead] = (walks * exposures[ahead, None]).reshape(-1, *model.shape[1:])
    return {_MODEL: model, _BASELINE: baseline}


def _rates(data: ObservedData, known: int, column: int) -> tuple[Array, Array]:
    """The known values for a unit of exposure, and the exposure of each later row.

    That unit is one trial, or a window of the usual length: a count over three days is no forecast
    of one over a day, nor are 900 tests one of 400. An incomplete count is scaled up.
    """
    if data.has_trials(column):
        exposures = data.trials[:, column]
    else:
        lengths = data.window_lengths[:, column]
        usual = usual_span(lengths[:known][~np.isnan(lengths[:known])])
        exposures = np.nan_to_num(lengths / usual, nan=1)
    with np.errstate(invalid="ignore"):
        in_full = data.values[:known, column] / data.completeness[:known, column]
        return in_full / exposures[:known], exposures[known:]


def score_table(
    data: ObservedData, known: int, reports: Array, generator: np.random.Generator
) -> pd.DataFrame | None:
    """The scores of the model and the baseline on each column's later values, if there are any."""
    rows: list[dict[str, Any]] = []
    for column, name in enumerate(data.observe):
        reported = data.reported[known:, column]
        if not reported.any():
            continue
        observed = data.values[known:, column][reported]
        for forecast, paths in model_and_baseline(data, known, column, reports, generator).items():
            pooled = scores(paths[reported].reshape(len(observed), -1), observed)
            blocks = [scores(block, observed) for block in paths[reported].swapaxes(0, 1)]
            row = {
                "series": name,
                "forecast": forecast,
                "values": len(observed),
                "wis": pooled.pop("wis"),
                "wis_se": block_error([each["wis"] for each in blocks]),
                **pooled,
                "median_error_se": block_error([each["median_error"] for each in blocks]),
            }
            if forecast == _BASELINE:
                # Its median is known exactly. That of its paths may fall in a gap between steps.
                rates, exposures = _rates(data, known, column)
                errors = observed - rates[~np.isnan(rates)][-1] * exposures[reported]
                row |= {"median_error": float(np.abs(errors).mean()), "median_error_se": 0.0}
            rows.append(row)
    return pd.DataFrame(rows) if rows else None
