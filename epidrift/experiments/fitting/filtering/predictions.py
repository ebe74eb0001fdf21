"""What a fitted model predicts of its own data, and the checks of the data against that."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import binom, chi2, norm

from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note

_OUTSIDE = 0.05  # the share of values that a 95% range should miss
_SIGNIFICANCE = 0.005  # for each of three tests, so a right model is doubted once in 100 series


def _more_noise(is_random: bool) -> str:
    if is_random:
        return "add noise to the model"
    return "give the model the noise that an epidemic has, as Model.from_transitions does"


@note
def model_misses_data(series: object, missed: int, count: int) -> Wording:
    return (
        f"The model misses {series!r}: {missed} of {count} values lie outside their 95% range.",
        "Allow more noise, or change the model.",
    )


@note
def errors_too_large(series: object, ratio: float, is_random: bool) -> Wording:
    return (
        f"The errors in {series!r} are {ratio:.2g} times as large as the model allows, so the "
        "intervals are too narrow.",
        f"Allow more noise in the reports, or {_more_noise(is_random)}.",
    )


@note
def errors_autocorrelated(series: object, correlation: float, is_random: bool) -> Wording:
    return (
        f"The errors in {series!r} are autocorrelated, with a correlation of {correlation:.2f} "
        "from one to the next, so the intervals are too narrow.",
        f"Let a rate change over time, or {_more_noise(is_random)}.",
    )


def prediction_table(
    state_space: StateSpaceModel, values: Array, particles: int, generator: np.random.Generator
) -> pd.DataFrame:
    """For each row and column of the data: the median and the 95% range of two predictions.

    The first is the filter's one step ahead, which knows the earlier rows. `rank` is the observed
    value's probability integral transform under it, from 0 to 1. The second, in the columns
    `free_…`, is the model run from its start without the data.
    """
    data = state_space.data
    filtered = ParticleFilter.at_start(state_space, values[:, None], particles, generator)
    free = ParticleFilter.at_start(state_space, values[:, None], particles, generator)
    rows = []
    for observed in data.values:
        predictions = filtered.advance()
        reports = filtered.draw_reports(predictions)
        filtered.assimilate(predictions)
        rows.append(
            {
                "series": list(data.observe),
                "observed": observed,
                **_ranges(reports, ""),
                **_ranges(free.draw_reports(free.advance()), "free_"),
                "rank": _ranks(reports, observed, generator),
            }
        )
    columns = {name: [entry for row in rows for entry in row[name]] for name in rows[0]}
    return pd.DataFrame(columns, data.index.repeat(len(data.observe)))


def _ranges(reports: Array, prefix: str) -> dict[str, Array]:
    """The median and the 95% range of each column's reports, from (columns, particles)."""
    with np.errstate(all="ignore"):
        described = describe_rows(reports, (_OUTSIDE / 2, 0.5, 1 - _OUTSIDE / 2))
    return {
        f"{prefix}low": described["q2.5"],
        f"{prefix}median": described["median"],
        f"{prefix}high": described["q97.5"],
    }


def _ranks(reports: Array, observed: Array, generator: np.random.Generator) -> Array:
    """Each value's place among its reports. Ties are broken at random, so a count's is uniform."""
    below = (reports < observed[:, None]).sum(axis=1)
    tied = (reports == observed[:, None]).sum(axis=1)
    ranks = (below + generator.random(len(observed)) * (tied + 1)) / (reports.shape[1] + 1)
    return np.where(np.isnan(observed), np.nan, ranks)


def covered(predictions: pd.DataFrame) -> pd.Series:
    """For each observation, whether it lies in the 95% range that the earlier ones predict."""
    seen = predictions.dropna(subset="observed")
    return seen["observed"].between(seen["low"], seen["high"])


def prediction_notes(
    predictions: pd.DataFrame, state_space: StateSpaceModel, panel_size: int = 1
) -> Iterator[Note]:
    """Tests of each series. Under the model its ranks are uniform and independent.

    A curve that was fitted to them has used up a degree of freedom for each unknown, and leaves its
    errors that much less correlated. Each series bears its share of those. In a panel the
    tests are stricter (Bonferroni), so that a right model is doubted no more often.
    """
    level = _SIGNIFICANCE / panel_size
    seen, is_random = predictions.dropna(subset="observed"), state_space.is_random
    used = 0 if is_random else len(state_space.unknowns) / len(seen)
    for name, rows in seen.groupby("series", sort=False):
        missed, residuals = int((~covered(rows)).sum()), norm.ppf(rows["rank"].to_numpy())
        squares, freedom = float(residuals @ residuals), max(len(rows) * (1 - used), 1)
        if binom.sf(missed - 1, len(rows), _OUTSIDE) < level:
            yield model_misses_data(name, missed, len(rows))
        elif chi2.sf(squares, freedom) < level:
            yield errors_too_large(name, math.sqrt(squares / freedom), is_random)
        correlation = float(residuals[1:] @ residuals[:-1]) / squares
        if (correlation + used) * math.sqrt(freedom) > norm.isf(level):
            yield errors_autocorrelated(name, correlation, is_random)


def replicated(
    state_space: StateSpaceModel, values: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """A new course of the model for each of (unknowns, draws), which knows nothing of the data.

    It gives that course's reports, and the log-density of the data given it, as (draws, rows,
    columns).
    """
    courses = ParticleFilter.at_start(state_space, values, 1, generator)
    reports, densities = np.full((2, *state_space.data.values.shape, values.shape[1]), np.nan)
    for row in range(len(state_space.data)):
        predictions = courses.advance()
        reports[row] = courses.draw_reports(predictions)
        for column, density in courses.log_densities(predictions).items():
            densities[row, column] = density
    return np.moveaxis(reports, -1, 0), np.moveaxis(densities, -1, 0)
