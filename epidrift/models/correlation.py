"""Correlated noise sources, as combinations of independent ones."""

from collections.abc import Mapping

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.tracing.shapes import finite_array

_ROUNDING = 1e-12


def correlation_factor(correlation: object, sources: Layout) -> tuple[tuple[float, ...], ...]:
    """A lower triangular L whose L Lᵀ is the correlation matrix, or nothing without one."""
    if correlation is None:
        return ()
    return tuple(map(tuple, triangular_factor(_matrix(correlation, sources)).tolist()))


def triangular_factor(matrix: Array) -> Array:
    """By Cholesky's method, carried on past zero pivots so that a correlation of ±1 is allowed."""
    factor = np.zeros_like(matrix)
    for k in range(len(matrix)):
        rest = matrix[k:, k] - factor[k:, :k] @ factor[k, :k]
        if rest[0] > _ROUNDING:
            factor[k:, k] = rest / np.sqrt(rest[0])
    return factor


def _matrix(correlation: object, sources: Layout) -> Array:
    matrix = np.eye(sources.size)
    if sources.size < 2:
        raise EpidriftError(
            f"correlation={correlation!r} needs two noise sources or more, and diffusion has "
            f"{sources.size}. Leave it out."
        )
    if isinstance(correlation, Mapping):
        for pair, value in correlation.items():
            given = finite_array("correlation", value)
            places = [sources.locate(name) for name in pair] if isinstance(pair, tuple) else []
            if len(places) != 2 or any(each.ndim for each in (*places, given)):
                raise EpidriftError(
                    f"correlation has the entry {pair!r}: {value!r}. Give two sources and a "
                    f"number, as in {{{sources.labels[:2]!r}: 0.5}}."
                )
            matrix[places[0], places[1]] = matrix[places[1], places[0]] = given
    else:
        given = finite_array("correlation", correlation)
        matrix = np.where(matrix == 1, 1.0, given) if given.ndim == 0 else given
    if fault := _fault(matrix, sources.size):
        raise EpidriftError(
            f"correlation={correlation!r} is not valid: {fault}. Give one number from -1 to 1, a "
            f"mapping from pairs of sources or a {sources.size} × {sources.size} matrix."
        )
    return matrix


def _fault(matrix: Array, size: int) -> str | None:
    if matrix.shape != (size, size):
        return f"it has shape {matrix.shape} for {size} noise sources"
    if np.abs(matrix).max() > 1 + _ROUNDING:
        return "it has an entry beyond ±1"
    if np.abs(matrix - matrix.T).max() > _ROUNDING:
        return "it is not symmetric"
    if np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
        return "its diagonal is not all ones"
    if np.linalg.eigvalsh(matrix)[0] < -_ROUNDING * size:
        return "it is not positive semidefinite, so no noise can have these correlations"
    return None
