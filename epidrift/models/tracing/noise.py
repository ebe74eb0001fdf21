"""A diffusion in any of its accepted forms, as the coefficients that are not zero."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.formulas.equations import SparseField, sparse
from epidrift.models.tracing.callables import Argument, trace
from epidrift.models.tracing.matrices import is_sparse
from epidrift.models.tracing.shapes import entries, fitted, locate_state, state_vector
from epidrift.models.tracing.unwritten import Matrix

Coefficients = dict[tuple[int, int], Any]
"""By source and state."""


def trace_diffusion(
    diffusion: Callable[..., Any] | None,
    states: Layout,
    arguments: Sequence[Argument],
    written: dict[sympy.Expr, sympy.Expr] | None,
) -> tuple[Layout, tuple[SparseField, ...]]:
    """The noise sources, and a column for each."""
    if diffusion is None:
        return _read(states, {})[0], ()
    traced: list[tuple[Layout, list[tuple[int, int]]]] = []

    def arrange(returned: Any) -> Array:
        """The first call fixes the places. A last entry has all that a later one puts elsewhere."""
        sources, found = _read(states, returned)
        traced.append((sources, sorted(found)))
        placed = [found.pop(place, sympy.S.Zero) for place in traced[0][1]]
        return np.array([*placed, sum(map(abs, found.values()), sympy.S.Zero)], dtype=object)

    formulas = trace("diffusion", diffusion, arguments, arrange, written=written)
    sources, places = traced[0]
    columns: list[list[tuple[int, sympy.Expr]]] = [[] for _ in range(sources.size)]
    for (source, state), formula in zip(places, formulas[:-1], strict=True):
        columns[source].append((state, formula))
    return sources, tuple(map(sparse, columns))


def _read(states: Layout, returned: Any) -> tuple[Layout, Coefficients]:
    if not isinstance(returned, Mapping):
        matrix = _matrix(states, _value("diffusion", returned))
        count = matrix.shape[1]
        names = ("W",) if count == 1 else tuple(f"W{k + 1}" for k in range(count))
        return Layout("noise source", names, ((),) * count), _placed(np.arange(states.size), matrix)
    shapes: dict[str, Array] = {}
    found: Coefficients = {}
    first = 0
    for name, value in returned.items():
        shape, own = _source(states, name, value)
        found |= {(first + source, state): each for (source, state), each in own.items()}
        shapes[str(name)], first = np.empty(shape), first + math.prod(shape)
    return Layout.of("noise source", shapes), found


def _value(role: str, value: Any) -> Any:
    """A matrix that is mostly zeros, as from np.diag, is not written out."""
    plain = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    if plain or is_sparse(value) or (isinstance(value, Matrix) and value.is_sparse):
        return value
    return entries(role, value)


def _placed(states: Array, matrix: Any) -> Coefficients:
    """From a row for each of some states."""
    if isinstance(matrix, Matrix):
        rows, sources, values = matrix.nonzeros()
    elif is_sparse(matrix):
        matrix = matrix.tocsr().tocoo()
        rows, sources, values = matrix.row, matrix.col, matrix.data
    else:
        rows, sources = np.nonzero(matrix if matrix.dtype != object else matrix != sympy.S.Zero)
        values = matrix[rows, sources]
    places = zip(np.asarray(sources).tolist(), states[rows].tolist(), strict=True)
    return dict(zip(places, values, strict=True))


def _matrix(states: Layout, array: Any) -> Any:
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


def _source(states: Layout, source: object, given: Any) -> tuple[tuple[int, ...], Coefficients]:
    """Its shape and coefficients. Those with one more axis make an array of sources."""
    role = f"diffusion (source {source!r})"
    if not isinstance(given, Mapping):
        if source in states and states.size > 1:
            raise _ambiguous(states)
        return (), _placed(np.arange(states.size), state_vector(role, states, given)[:, None])
    parts = [(name, locate_state(role, states, name), _value(role, v)) for name, v in given.items()]
    count = max((value.shape[-1:] for _, at, value in parts if value.ndim > at.ndim), default=())
    found: Coefficients = {}
    for name, places, value in parts:
        if value.ndim != 2 or value.shape != places.shape + count or not count:
            subject = f"The value of {role} for {name!r}"
            value = value.toarray() if is_sparse(value) else value
            value = fitted(subject, entries(role, value), places.shape + count)
            value = value.reshape(places.size, -1)
        named = set(places.flat)
        found = {place: each for place, each in found.items() if place[1] not in named}
        found |= _placed(places.ravel(), value)
    return count, found


def _ambiguous(states: Layout) -> EpidriftError:
    first, second = states.labels[:2]
    return EpidriftError(
        "diffusion returns one flat value for each state, which can mean two things. Say which:\n"
        f"  one shared noise:    {{'W': {{{first!r}: a, {second!r}: b}}}}  or  [[a], [b]]\n"
        f"  independent noises:  {{'W1': {{{first!r}: a}}, 'W2': {{{second!r}: b}}}}"
        "  or  np.diag([a, b])"
    )
