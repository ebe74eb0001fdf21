"""The growth rate of a linear system without noise, with constant or periodic coefficients."""

import math

import numpy as np

from epidrift.models.formulas.layout import Array


def exponent(matrices: Array, period: float) -> float:
    """For dy/dt = A(t) y, given A at the midpoints of 2ⁿ equal parts of its period."""
    if len(matrices) == 1 or matrices.shape[1] == 1:
        return float(np.linalg.eigvals(matrices.mean(axis=0)).real.max())
    # The leading mode is taken out first, and each product is scaled, so that nothing overflows.
    step, leading = period / len(matrices), np.linalg.eigvals(matrices).real.max(axis=1)
    maps = _exponentials(step * (matrices - leading[:, None, None] * np.eye(matrices.shape[1])))
    logarithm = step * leading.sum()
    while len(maps) > 1:
        maps = maps[1::2] @ maps[::2]
        sizes = np.abs(maps).max(axis=(1, 2), keepdims=True)
        maps, logarithm = maps / sizes, logarithm + np.log(sizes).sum()
    return float(logarithm + np.log(np.abs(np.linalg.eigvals(maps[0])).max())) / period


def _exponentials(matrices: Array) -> Array:
    """By scaling and squaring. SciPy's wakes threads for each matrix, and crawls under load."""
    halvings = math.ceil(math.log2(1 + 4 * np.abs(matrices).sum(axis=2).max()))
    small, identity = matrices / 2**halvings, np.eye(matrices.shape[1])
    series = identity
    for power in range(12, 0, -1):
        series = identity + small @ series / power
    return np.linalg.matrix_power(series, 2**halvings)
