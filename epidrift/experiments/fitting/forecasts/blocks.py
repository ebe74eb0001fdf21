"""Monte Carlo errors by batch means: a figure's spread among independent blocks of paths.

Paths within a block share their draws and their ancestors, so their own spread would understate it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array

BLOCKS = 10
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def block_error(figures: Any) -> Any:
    """The standard error of a pooled figure, from its value in each block (the first axis)."""
    return np.std(figures, axis=0, ddof=1) / math.sqrt(len(figures))


def describe_blocks(rows: Array, levels: Sequence[float]) -> dict[str, Array]:
    """As `describe_rows` of (rows, blocks, paths), but with the errors from the blocks."""
    with np.errstate(all="ignore"):
        pooled = describe_rows(rows.reshape(len(rows), -1), levels)
        blocks = [describe_rows(block, levels) for block in rows.swapaxes(0, 1)]
        figures = [figure for figure in pooled if f"{figure}_se" in pooled]
        return pooled | {f"{k}_se": block_error([block[k] for block in blocks]) for k in figures}


def quantile_columns(rows: Array, levels: Sequence[float]) -> dict[str, Array]:
    """The mean and the quantiles of (rows, blocks, paths), each with its error."""
    others = "sd", "sd_se", "paths", "left_out"
    return {k: column for k, column in describe_blocks(rows, levels).items() if k not in others}


def quantile_table(
    samples: Array, levels: Sequence[float], index: pd.Index, heading: str, names: Sequence[Any]
) -> pd.DataFrame:
    """The `quantile_columns` of (times, names, blocks, paths).

    The table has a row for each time of the `index` and each name, which stands under `heading`.
    """
    columns = quantile_columns(samples.reshape(-1, *samples.shape[2:]), levels)
    return pd.DataFrame({heading: list(names) * len(index), **columns}, index.repeat(len(names)))
