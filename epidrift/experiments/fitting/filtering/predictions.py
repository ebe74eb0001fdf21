"""What a fitted model expects of its own data."""

import numpy as np
import pandas as pd

from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array

_DRAWS = 10_000
_COLUMNS = {"low": "q2.5", "median": "median", "high": "q97.5"}


def prediction_table(
    state_space: StateSpaceModel, values: Array, generator: np.random.Generator
) -> pd.DataFrame:
    """For each row and column of the data: the median and the 95% range of two predictions.

    One knows the earlier rows, and `rank` is the observation's place in it, from 0 to 1. The
    other, in the columns `free_…`, is the model run from its start without the data.
    """
    record = state_space.record
    guided, free = (
        ParticleFilter.at_start(state_space, values[:, None], _DRAWS, generator) for _ in range(2)
    )
    rows = []
    for observed in record.values:
        predictions = guided.advance()
        reports = guided.reports(predictions)
        guided.assimilate(predictions)
        row = {"series": list(record.observe), "observed": observed}
        for prefix, samples in (("", reports), ("free_", free.reports(free.advance()))):
            with np.errstate(all="ignore"):
                described = describe_rows(samples, (0.025, 0.5, 0.975))
            row |= {prefix + name: described[key] for name, key in _COLUMNS.items()}
        # Ties are broken at random, so that the rank of a count is uniform under the model.
        below, tied = (reports < observed[:, None]).sum(1), (reports == observed[:, None]).sum(1)
        rank = (below + generator.random(len(observed)) * (tied + 1)) / (_DRAWS + 1)
        rows.append(row | {"rank": np.where(np.isnan(observed), np.nan, rank)})
    index = record.clock.index(record.times).repeat(len(record.observe))
    return pd.DataFrame({key: [v for row in rows for v in row[key]] for key in rows[0]}, index)


def covered(predictions: pd.DataFrame) -> pd.Series:
    """For each observation, whether it lies in the 95% range that the earlier ones predict."""
    seen = predictions.dropna(subset="observed")
    return seen["observed"].between(seen["low"], seen["high"])
