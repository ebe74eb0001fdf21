"""The discrepancy max_t E|X(t) − ODE(t)| of each state, from one pass over the paths.

The pass fills an array of sums, as (3, times, states). Those of several batches add up.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epidrift.engine.intrinsics import unordered_add
from epidrift.engine.jit import compile_function
from epidrift.models.expressions.layout import Array

if TYPE_CHECKING:
    import pandas as pd

_COUNT, _SUM, _SQUARES = _SLOTS = range(3)


def no_distances(ode: Array) -> Array:
    """The sums before any path is added, for an ODE solution of (times, states)."""
    return np.zeros((len(_SLOTS), *ode.shape))


def add_distances(values: Array, ode: Array, sums: Array) -> None:
    """Add the distances of (times, states, paths) from the ODE to `sums`. NaN is left out."""
    add = compile_function(_add, "void(f8[:, :, ::1], f8[:, :], f8[:, :, :])")
    add(np.require(values, float, ["C", "W"]), np.require(ode, float, "W"), sums)


def _add(values: Array, ode: Array, sums: Array) -> None:
    """The compiled loop of `add_distances`. Unordered sums can use vector instructions."""
    for time in range(len(values)):
        for state in range(ode.shape[1]):
            row, centre = values[time, state], ode[time, state]
            count = total = squares = 0.0
            for path in range(len(row)):
                distance = abs(row[path] - centre)
                is_number = distance == distance
                distance = distance if is_number else 0.0
                count = unordered_add(count, 1.0 if is_number else 0.0)
                total = unordered_add(total, distance)
                squares = unordered_add(squares, distance * distance)
            sums[_COUNT, time, state] += count
            sums[_SUM, time, state] += total
            sums[_SQUARES, time, state] += squares


def discrepancy_table(t: Array, states: Sequence[str], sums: Array) -> "pd.DataFrame":
    """For each state the largest mean distance, its standard error, and the time it is reached."""
    import pandas as pd

    count = sums[_COUNT]
    with np.errstate(all="ignore"):
        mean = sums[_SUM] / count
        error = np.sqrt(np.maximum(sums[_SQUARES] / count - mean**2, 0) / (count - 1))
    worst_time = np.nan_to_num(mean, nan=-1).argmax(axis=0)
    worst = worst_time, np.arange(len(states))
    columns = {
        "discrepancy": mean[worst],
        "discrepancy_se": error[worst],
        "t": t[worst_time],
        "paths": count[worst].astype(int),
    }
    return pd.DataFrame(columns, pd.Index(states, name="state"))
