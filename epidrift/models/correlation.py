"""Correlated noise sources, as combinations of independent ones."""

from collections.abc import Mapping

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.tracing.shapes import finite_array

_ROUNDING = 1e-12
"""How far rounding may have moved a correlation, or a pivot that is computed from some."""


def correlation_factor(correlation: object, sources: Layout) -> tuple[tuple[float, ...], ...]:
    """A lower triangular L whose L Lᵀ is the correlation matrix, or nothing without one."""
    if correlation is None:
        return ()
    return tuple(map(tuple, triangular_factor(_matrix(correlation, sources)).tolist()))


def triangular_factor(matrix: Array) -> Array:
    """The Cholesky factor of a positive semidefinite matrix.

    It carries on past zero pivots, where LAPACK stops, so that a correlation of ±1 is allowed.
    """
    factor = np.zeros_like(matrix)
    for k in range(len(matrix)):
        rest = matrix[k:, k] - factor[k:, :k] @ factor[k, :k]
        if rest[0] > _ROUNDING:
            factor[k:, k] = rest / np.sqrt(rest[0])
    return factor


def _matrix(correlation: object, sources: Layout) -> Array:
    """The user's `correlation` as a valid matrix: from a number, a mapping of pairs or a matrix."""
    if sources.size < 2:
        raise EpidriftError(
            f"correlation={correlation!r} needs two noise sources or more, and diffusion has "
            f"{sources.size}. Leave it out."
        )
    if isinstance(correlation, Mapping):
        matrix = _from_pairs(correlation, sources)
    else:
        matrix = finite_array("correlation", correlation)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(sources.size), 1.0, matrix)
    if fault := _fault(matrix, sources.size):
        raise EpidriftError(
            f"correlation={correlation!r} is not valid: {fault}. Give one number from -1 to 1, a "
            f"mapping from pairs of sources or a {sources.size} × {sources.size} matrix."
        )
    return matrix


def _from_pairs(correlations: Mapping[object, object], sources: Layout) -> Array:
    """The matrix with these correlations. The sources of any other pair are independent."""
    matrix = np.eye(sources.size)
    for pair, value in correlations.items():
        number = finite_array("correlation", value)
        places = [sources.locate(name) for name in pair] if isinstance(pair, tuple) else []
        if len(places) != 2 or any(each.ndim for each in (*places, number)):
            raise EpidriftError(
                f"correlation has the entry {pair!r}: {value!r}. Give two sources and a "
                f"number, as in {{{sources.labels[:2]!r}: 0.5}}."
            )
        i, j = places
        matrix[i, j] = matrix[j, i] = number
    return matrix


def _fault(matrix: Array, size: int) -> str | None:
    """Why this is no correlation matrix for so many sources, if it is none."""
    if matrix.shape != (size, size):
        return f"it has shape {matrix.shape} for {size} noise sources"
    faults = {
        "it has an entry beyond ±1": np.abs(matrix).max() > 1 + _ROUNDING,
        "it is not symmetric": np.abs(matrix - matrix.T).max() > _ROUNDING,
        "its diagonal is not all ones": np.abs(np.diag(matrix) - 1).max() > _ROUNDING,
        "it is not positive semidefinite, so no noise can have these correlations": (
            np.linalg.eigvalsh(matrix)[0] < -_ROUNDING * size
        ),
    }
    return next((fault for fault, found in faults.items() if found), None)
