"""Leading eigenvalues that stay right where flow runs mostly one way, as down a chain of patches.

Such a matrix is far from normal, and LAPACK's eigenvalues can miss by tens of percent. But if no
entry off the diagonal is negative (a Metzler matrix), the leading eigenvalue is real, by Perron and
Frobenius, and there is a reliable test of whether it lies below a value. Bisection does the rest.
"""

from collections.abc import Callable

import numpy as np
import scipy

from epidrift.models.expressions.layout import Array

_FEWEST_STATES = 5  # LAPACK is trusted with fewer, as a rule of thumb.
_TOLERANCE = 1e-10  # of the scale
_BRACKETS = 2.0 ** np.arange(-6, 40, 2)  # half widths around the estimate, likewise


def spectral_abscissa(matrix: Array) -> float:
    """The largest real part of an eigenvalue."""
    estimate = float(np.linalg.eigvals(matrix).real.max())
    is_metzler = not (matrix[~np.eye(len(matrix), dtype=bool)] < 0).any()
    return _perron_root(matrix, estimate) if is_metzler else estimate


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue."""
    estimate = float(np.abs(np.linalg.eigvals(matrix)).max())
    return estimate if (matrix < 0).any() else _perron_root(matrix, estimate)


def _perron_root(matrix: Array, estimate: float) -> float:
    """The leading eigenvalue of a Metzler matrix: the shift at which it turns stable."""
    scale = max(abs(estimate), np.abs(matrix.diagonal()).max())
    return stability_threshold(estimate, scale, lambda shift: matrix - shift * np.eye(len(matrix)))


def stability_threshold(estimate: float, scale: float, matrix: Callable[[float], Array]) -> float:
    """The value s above which the Metzler matrix `matrix(s)` is stable.

    The `estimate` is given as it is if it is right, or if no threshold can be bracketed.
    """
    tolerance = _TOLERANCE * scale
    if not tolerance or len(matrix(estimate)) < _FEWEST_STATES:
        return estimate

    def side(s: float) -> int:
        return 1 if _is_stable(matrix(s)) else -1

    for reach in (tolerance, *scale * _BRACKETS):
        low, high = estimate - reach, estimate + reach
        if side(high) > side(low):
            if reach == tolerance:
                return estimate
            return float(scipy.optimize.bisect(side, low, high, xtol=tolerance / 2))
    return estimate


def _is_stable(matrix: Array) -> bool:
    """Whether all eigenvalues of a Metzler matrix A have negative real parts.

    They do if −A is an M-matrix, which is when Gaussian elimination without pivoting meets only
    positive pivots. Off the diagonal it adds only numbers of one sign, so nothing cancels there.
    """
    reduced = -matrix
    for k in range(len(reduced)):
        if not reduced[k, k] > 0:
            return False
        below = k + 1 + np.flatnonzero(reduced[k + 1 :, k])
        reduced[below, k + 1 :] -= np.outer(reduced[below, k] / reduced[k, k], reduced[k, k + 1 :])
    return True
