"""The growth rate of a linear system without noise, with constant or periodic coefficients."""

import math

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from epidrift.experiments.dynamics.perron import leading_eigenvalue
from epidrift.models.expressions.layout import Array


def exponent(matrices: Array, spans: Array) -> float:
    """For dy/dt = A(t) y, given A in the middle of each part of its period, and its length."""
    if len(matrices) == 1:
        return leading_eigenvalue(matrices[0])
    # States that do not feed each other, such as two strains, may differ by more than floats can.
    count, blocks = connected_components(matrices.any(axis=0), connection="strong")
    within = (blocks == block for block in range(count))
    return max(_irreducible(matrices[:, each][:, :, each], spans) for each in within)


def units(matrices: Array) -> Array:
    """For the states, in which their couplings are of like size."""
    sizes = np.abs(matrices).mean(axis=0)
    return scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]


def _irreducible(matrices: Array, spans: Array) -> float:
    shifts, identity = matrices.diagonal(axis1=1, axis2=2).max(axis=1), np.eye(matrices.shape[1])
    if len(identity) == 1:
        return float(np.average(shifts, weights=spans))
    scale = units(matrices)
    steps = (matrices * scale / scale[:, None] - shifts[:, None, None] * identity).T * spans
    # By scaling and squaring. SciPy's wakes threads for each matrix, and crawls under load.
    halvings = math.ceil(math.log2(1 + 4 * np.abs(steps).sum(axis=0).max()))
    small, maps = np.ascontiguousarray(steps.T) / 2**halvings, identity
    for power in range(12, 0, -1):
        maps = identity + small @ maps / power
    logarithm = 0.0
    for _ in range(halvings):
        maps, size = _scaled(maps @ maps)
        logarithm = 2 * logarithm + size
    while len(maps) > 1:
        paired = len(maps) // 2 * 2
        maps, size = _scaled(np.concatenate([maps[1:paired:2] @ maps[:paired:2], maps[paired:]]))
        logarithm += size
    logarithm += math.log(leading_eigenvalue(maps[0], np.abs))
    return float((logarithm + spans @ shifts) / spans.sum())


def _scaled(maps: Array) -> tuple[Array, float]:
    """With the logarithm of all that was taken out, so that nothing overflows."""
    sizes = np.abs(maps).max(axis=(1, 2), keepdims=True)
    return maps / sizes, float(np.log(sizes).sum())
