"""Summaries of paths that come in independent blocks, with their Monte Carlo errors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def block_error(figures: Any) -> Any:
    return np.std(figures, axis=0, ddof=1) / math.sqrt(len(figures))


def summary(
    samples: Array, levels: Sequence[float], index: pd.Index, kind: str, names: Sequence[Any]
) -> pd.DataFrame:
    """The mean and the quantiles of (times, names, blocks, paths), each with its error."""
    rows = samples.reshape(-1, *samples.shape[2:])
    columns: dict[str, Any] = {kind: list(names) * len(index)}
    with np.errstate(all="ignore"):
        pooled = describe_rows(rows.reshape(len(rows), -1), levels)
        blocks = [describe_rows(block, levels) for block in rows.swapaxes(0, 1)]
        for name in (name for name in pooled if f"{name}_se" in pooled and name != "sd"):
            columns[name] = pooled[name]
            columns[f"{name}_se"] = block_error([block[name] for block in blocks])
    return pd.DataFrame(columns, index.repeat(len(names)))
