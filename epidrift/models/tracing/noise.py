"""Tracing a diffusion, in any of its accepted forms, into the coefficients that are not zero.

A diffusion returns either a matrix of shape (states, sources), or a mapping from each source to
its coefficients. Those are given by state, as in {"W": {"I": …}}, or as one vector. A coefficient
with one more axis than its state makes the source an array of sources.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.formulas.equations import SparseField, sparse
from epidrift.models.tracing.arguments import Argument
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import fitted, locate_state, returned_array, state_vector
from epidrift.models.tracing.tracers.lazy import LazyMatrix
from epidrift.models.tracing.tracers.matrices import is_sparse

Shape = tuple[int, ...]
Coefficients = dict[tuple[int, int], Any]
"""The formulas or numbers that are not zero, by (source, state)."""


def trace_diffusion(
    diffusion: Callable[..., Any] | None,
    states: Layout,
    arguments: Sequence[Argument],
    written: dict[sympy.Expr, sympy.Expr] | None,
) -> tuple[Layout, tuple[SparseField, ...]]:
    """The noise sources, and the column of the diffusion matrix for each."""
    if diffusion is None:
        return Layout.of("noise source", {}), ()
    shapes: dict[str, Shape] = {}
    places: list[tuple[int, int]] = []

    def arrange(returned: Any) -> Array:
        """The coefficients, at the places where the first call had any.

        One more entry adds up whatever a later call has elsewhere, so that the check sees it.
        """
        own_shapes, found = _read(states, returned)
        if not shapes:
            shapes.update(own_shapes)
            places.extend(sorted(found))
        placed = [found.pop(place, 0) for place in places]
        return np.array([*placed, sum(map(abs, found.values()))], dtype=object)

    *formulas, _ = trace("diffusion", diffusion, arguments, arrange, written=written)
    sources = Layout.of("noise source", {name: np.empty(shape) for name, shape in shapes.items()})
    columns: list[list[tuple[int, sympy.Expr]]] = [[] for _ in range(sources.size)]
    for (source, state), formula in zip(places, formulas, strict=True):
        columns[source].append((state, formula))
    return sources, tuple(map(sparse, columns))


def _read(states: Layout, returned: Any) -> tuple[dict[str, Shape], Coefficients]:
    """The shape of each source, and all the coefficients, from what a diffusion returned."""
    if not isinstance(returned, Mapping):
        matrix = _checked_matrix(states, _array_or_sparse("diffusion", returned))
        count = matrix.shape[1]
        names = ["W"] if count == 1 else [f"W{k + 1}" for k in range(count)]
        return dict.fromkeys(names, ()), _nonzeros(np.arange(states.size), matrix)
    shapes: dict[str, Shape] = {}
    found: Coefficients = {}
    first = 0
    for name, value in returned.items():
        shapes[str(name)], own = _read_source(states, name, value)
        found |= {(first + source, state): each for (source, state), each in own.items()}
        first += math.prod(shapes[str(name)])
    return shapes, found


def _read_source(states: Layout, source: object, given: Any) -> tuple[Shape, Coefficients]:
    """The shape of one named source, and its coefficients, with its components counted from 0."""
    role = f"diffusion (source {source!r})"
    if not isinstance(given, Mapping):
        if source in states and states.size > 1:
            raise _ambiguous(states)
        return (), _nonzeros(np.arange(states.size), state_vector(role, states, given)[:, None])

    parts = [
        (name, locate_state(role, states, name), _array_or_sparse(role, value))
        for name, value in given.items()
    ]
    shape = max((value.shape[-1:] for _, at, value in parts if value.ndim > at.ndim), default=())
    found: Coefficients = {}
    for name, places, value in parts:
        if not (shape and value.ndim == 2 and value.shape == places.shape + shape):  # No matrix.
            dense = returned_array(role, value.toarray() if is_sparse(value) else value)
            subject = f"The value of {role} for {name!r}"
            value = fitted(subject, dense, places.shape + shape).reshape(places.size, -1)
        # A later name overrides an earlier one, as "I[0]" may after "I".
        overridden = set(places.flat)
        found = {(k, state): each for (k, state), each in found.items() if state not in overridden}
        found |= _nonzeros(places.ravel(), value)
    return shape, found


def _array_or_sparse(role: str, value: Any) -> Any:
    """A returned value as an array. A sparse matrix, as from np.diag, is not written out."""
    factored = value.factored() if isinstance(value, LazyMatrix) else None
    stays = factored.is_sparse if factored else is_sparse(value)
    return value if stays else returned_array(role, value)


def _nonzeros(states: Array, matrix: Any) -> Coefficients:
    """The coefficients in a matrix that has a row for each of some states."""
    if isinstance(matrix, LazyMatrix) and (factored := matrix.factored()):
        rows, sources, values = factored.nonzeros()
    elif is_sparse(matrix):
        matrix = matrix.tocsr().tocoo()
        rows, sources, values = matrix.row, matrix.col, matrix.data
    else:
        rows, sources = np.nonzero(matrix != 0)
        values = matrix[rows, sources]
    places = zip(np.asarray(sources).tolist(), states[rows].tolist(), strict=True)
    return dict(zip(places, values, strict=True))


def _checked_matrix(states: Layout, array: Any) -> Any:
    """The array, if it has the shape (states, sources). A model of one state may give a scalar."""
    if states.size == 1 and math.prod(array.shape) == 1:
        return array.reshape(1, 1)
    if array.ndim < 2 and states.size > 1:
        raise _ambiguous(states)
    if array.ndim != 2 or array.shape[0] != states.size:
        raise EpidriftError(
            f"diffusion returns shape {array.shape}. A matrix needs one row for each of the "
            f"{states.size} states, and one column for each noise source."
        )
    return array


def _ambiguous(states: Layout) -> EpidriftError:
    first, second = states.labels[:2]
    return EpidriftError(
        "diffusion returns one flat value for each state, which can mean two things. Say which:\n"
        f"  one shared noise:    {{'W': {{{first!r}: a, {second!r}: b}}}}  or  [[a], [b]]\n"
        f"  independent noises:  {{'W1': {{{first!r}: a}}, 'W2': {{{second!r}: b}}}}"
        "  or  np.diag([a, b])"
    )
