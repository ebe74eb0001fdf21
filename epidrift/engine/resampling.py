"""Weighing and systematic resampling of particles, in one compiled pass."""

import math

import numpy as np

from epidrift.engine.compiled.lowering import exp, plus
from epidrift.engine.jit import compile_function
from epidrift.models.expressions.layout import Array

_SIGNATURE = "void(f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], u4[::1])"


def resample(x: Array, logs: Array, uniforms: Array) -> tuple[Array, Array, Array, Array]:
    """For filters side by side, with a uniform for each. It spoils `logs`, the log-weights.

    It gives the new particles; each filter's log of the mean weight, and its effective size; and
    the particles' parents. NaN is no weight. A filter without any keeps all its particles.
    """
    new, figures = np.empty(x.shape), np.empty((2, len(uniforms)))
    parents = np.empty(len(logs) + 1, np.uint32)
    compiled = compile_function(_resample, _SIGNATURE)
    compiled(np.ascontiguousarray(x), logs, uniforms, new, figures, parents)
    return new, figures[0], figures[1], parents[:-1]


def _resample(
    x: Array, logs: Array, uniforms: Array, new: Array, figures: Array, parents: Array
) -> None:
    count = len(logs) // len(uniforms)
    for each in range(len(uniforms)):
        first = each * count
        weights, chosen, top = logs[first : first + count], parents[first:], -math.inf
        for k in range(count):
            top = weights[k] if weights[k] > top else top
        alive, total, squares = top > -math.inf, 0.0, 0.0
        for k in range(count):
            weight = exp(weights[k] - top)
            weights[k] = weight = (weight if weight > 0 else 0.0) if alive else 1.0
            squares, chosen[k] = plus(squares, weight * weight), 0
        for k in range(count):
            weights[k] = total = total + weights[k]
        figures[0, each] = top + math.log(total / count)
        figures[1, each] = total * total / squares if alive else 0.0
        for k in range(count):
            weights[k] = min(weights[k] / total * count + uniforms[each], count)
        # Each writes its number where its copies begin, over that of any before it that has none.
        for k in range(1, count):
            chosen[np.uint32(weights[k - 1])] = k
        parent = np.uint32(0)
        for k in range(count):
            parent = max(parent, chosen[k])
            chosen[k] = first + parent
    for row in range(len(x)):
        for k in range(len(logs)):
            new[row, k] = x[row, parents[k]]
