"""Leading eigenvalues that stay right where flow runs mostly one way, as down a chain of patches.

There the usual method can miss by tens of percent. But if no state lessens another, elimination
without pivoting tells exactly whether all decays, since it adds only numbers of one sign.
"""

from collections.abc import Callable

import numpy as np

from epidrift.models.expressions.layout import Array

_FEWEST_STATES = 5
_CLOSE = 1e-10


def leading_eigenvalue(matrix: Array, size: Callable[[Array], Array] = np.real) -> float:
    estimate, identity = float(size(np.linalg.eigvals(matrix)).max()), np.eye(len(matrix))
    if (matrix * (1 - identity) < 0).any() or size(
        matrix.diagonal().min()
    ) > matrix.diagonal().min():
        return estimate
    scale = max(abs(estimate), np.abs(matrix.diagonal()).max())
    return confirmed(estimate, scale, lambda value: matrix - value * identity)


def confirmed(estimate: float, scale: float, matrix: Callable[[float], Array]) -> float:
    """The value above which a matrix decays. An estimate that is right is given as it is."""
    margin = _CLOSE * scale
    if not margin or len(matrix(estimate)) < _FEWEST_STATES:
        return estimate
    low, high = estimate - margin, estimate + margin
    if _decays(matrix(high)) and not _decays(matrix(low)):
        return estimate
    for reach in scale * 2.0 ** np.arange(-6, 40, 2):
        if _decays(matrix(high := estimate + reach)) and not _decays(
            matrix(low := estimate - reach)
        ):
            break
    else:
        return estimate
    while high - low > margin:
        middle = (low + high) / 2
        low, high = (low, middle) if _decays(matrix(middle)) else (middle, high)
    return (low + high) / 2


def _decays(matrix: Array) -> bool:
    rest = -matrix
    for k in range(len(rest)):
        if not rest[k, k] > 0:
            return False
        fed = k + 1 + np.flatnonzero(rest[k + 1 :, k])
        rest[fed, k + 1 :] -= np.outer(rest[fed, k] / rest[k, k], rest[k, k + 1 :])
    return True
