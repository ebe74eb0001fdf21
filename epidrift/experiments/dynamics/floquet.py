"""The growth rate of a linear system dy/dt = A(t) y whose coefficients are constant or periodic.

It is the leading Floquet exponent: the logarithm of the spectral radius of the monodromy matrix,
which carries y through one period, over the length of that period.
"""

import math

import numpy as np
import scipy.linalg

from epidrift.experiments.dynamics.perron import spectral_abscissa, spectral_radius
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.graph import Graph

# Up to this norm, Taylor's series of the exponential reaches rounding error with so many terms.
_SMALL_NORM, _TAYLOR_TERMS = 0.25, 12


def exponent(matrices: Array, spans: Array) -> float:
    """The leading Floquet exponent, by the exponential midpoint rule, which is of order 2.

    `matrices` has A in the middle of each part of the period, as (parts, n, n), and `spans` the
    lengths of the parts. One matrix stands for constant coefficients.
    """
    if len(matrices) == 1:
        return spectral_abscissa(matrices[0])
    # States that do not feed each other, such as two strains, may differ by more than floats can.
    blocks = Graph.of_pattern(matrices).components()
    return max(_irreducible_exponent(matrices[:, block][:, :, block], spans) for block in blocks)


def units(matrices: Array) -> Array:
    """A unit for each state, in which the couplings of (times, n, n) matrices are of like size."""
    sizes = np.abs(matrices).mean(axis=0)
    _, (scales, _) = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)
    return scales


def _irreducible_exponent(matrices: Array, spans: Array) -> float:
    """The exponent of states that all feed each other."""
    size = matrices.shape[1]
    # A multiple of the identity commutes with all the rest, so its growth can be added at the end.
    shifts = matrices.diagonal(axis1=1, axis2=2).max(axis=1)
    mean_shift = float(np.average(shifts, weights=spans))
    if size == 1:
        return mean_shift
    scales = units(matrices)
    balanced = matrices * scales / scales[:, None] - shifts[:, None, None] * np.eye(size)
    factors, log_scale = _exponentials(balanced * spans[:, None, None])
    while len(factors) > 1:  # Neighbours are multiplied in pairs, the later on the left.
        paired = len(factors) // 2 * 2
        products = factors[1:paired:2] @ factors[:paired:2]
        factors, log_norms = _normalised(np.concatenate([products, factors[paired:]]))
        log_scale += log_norms
    # The one factor that is left is the monodromy matrix.
    return mean_shift + (log_scale + math.log(spectral_radius(factors[0]))) / float(spans.sum())


def _exponentials(matrices: Array) -> tuple[Array, float]:
    """exp of each matrix, normalised, and the sum of the logarithms of what was taken out.

    By scaling and squaring. SciPy's `expm` wakes threads for each matrix, and crawls under load.
    """
    squarings = math.ceil(math.log2(1 + np.abs(matrices).sum(axis=2).max() / _SMALL_NORM))
    small = np.ascontiguousarray(matrices) / 2**squarings
    exponentials = identity = np.eye(matrices.shape[1])
    for power in range(_TAYLOR_TERMS, 0, -1):
        exponentials = identity + small @ exponentials / power
    log_scale = 0.0
    for _ in range(squarings):
        exponentials, log_norms = _normalised(exponentials @ exponentials)
        log_scale = 2 * log_scale + log_norms
    return exponentials, log_scale


def _normalised(matrices: Array) -> tuple[Array, float]:
    """Each matrix over its largest entry, lest it overflow, and the sum of the logs of those."""
    norms = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    return matrices / norms, float(np.log(norms).sum())
