"""Sums of the paths' distances from the solution without noise, in one pass over them."""

import numpy as np

from epidrift.engine.compiled.lowering import plus
from epidrift.engine.jit import compile_function
from epidrift.models.expressions.layout import Array


def add_distances(values: Array, ode: Array, sums: Array) -> None:
    """From (times, states, paths), to their count, sum and sum of squares. NaN is left out."""
    add = compile_function(_add, "void(f8[:, :, ::1], f8[:, :], f8[:, :, :])")
    add(np.require(values, float, ["C", "W"]), np.require(ode, float, "W"), sums)


def _add(values: Array, ode: Array, sums: Array) -> None:
    for time in range(len(values)):
        for state in range(ode.shape[1]):
            row, centre = values[time, state], ode[time, state]
            count = total = squares = 0.0
            for lane in range(len(row)):
                distance = abs(row[lane] - centre)
                known = distance == distance
                distance = distance if known else 0.0
                count, total = plus(count, 1.0 if known else 0.0), plus(total, distance)
                squares = plus(squares, distance * distance)
            sums[0, time, state] += count
            sums[1, time, state] += total
            sums[2, time, state] += squares
