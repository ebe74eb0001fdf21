"""Reading what a user hands over, or a callable returns, in any of the accepted forms."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from sympy import S

from epidrift.errors import EpidriftError
from epidrift.models.formulas.layout import Array, Layout
from epidrift.models.tracing.traced import expressions


def named_numbers(argument: str, kind: str, values: object) -> tuple[Layout, Array]:
    """The layout and the flat vector of a mapping from names to numbers or arrays."""
    if not isinstance(values, Mapping) or not all(isinstance(n, str) and n for n in values):
        raise EpidriftError(
            f"{argument} must map names to numbers or arrays, as in {{'S': 0.9}}, not {values!r}."
        )
    arrays = {name: finite_array(f"The {kind} {name!r}", value) for name, value in values.items()}
    flat = [array.ravel() for array in arrays.values()]
    return Layout.of(kind, arrays), np.concatenate([np.empty(0), *flat])


def finite_array(subject: str, value: object) -> Array:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO" and array.size:
            array = array.astype(float)
            if np.isfinite(array).all():
                return array
    except (TypeError, ValueError, OverflowError):
        pass
    found = reprlib.repr(value.tolist() if isinstance(value, np.ndarray) else value)
    raise EpidriftError(f"{subject} must be a finite number or an array of them, not {found}.")


def changed(layout: Layout, vector: Array, changes: Mapping[str, object]) -> Array:
    """A copy of the vector, with new values for some names or components."""
    vector = vector.copy()
    for name, value in changes.items():
        places, subject = layout.locate(name), f"The {layout.kind} {name!r}"
        vector[places] = _fitted(subject, finite_array(subject, value), places.shape)
    return vector


def state_vector(role: str, states: Layout, returned: Any) -> Array:
    """One expression for each state, from a mapping, a list or an array."""
    returned = _by_label(states, returned)
    if isinstance(returned, Mapping):
        vector = np.full(states.size, None)
        for name, value in returned.items():
            places = _locate(role, states, name)
            subject = f"The value of {role} for {name!r}"
            vector[places] = _fitted(subject, entries(role, value), places.shape)[()]
        missing = [label for label, v in zip(states.labels, vector, strict=True) if v is None]
        if missing:
            raise EpidriftError(
                f"{role} returns nothing for the state {missing[0]!r}. Give every state a value, "
                "even if it is 0."
            )
        return vector
    if isinstance(returned, list | tuple) and len(returned) == len(states.names):
        parts = [entries(role, part) for part in returned]
        if states.size > len(parts) or all(part.ndim == 0 for part in parts):
            return state_vector(role, states, dict(zip(states.names, parts, strict=True)))
    array = entries(role, returned)
    stacked = (len(states.names), *states.shapes[0])
    if array.size != states.size or (array.squeeze().ndim > 1 and array.shape != stacked):
        raise EpidriftError(
            f"{role} returns shape {array.shape}, but the model has {states.size} states. Return "
            f"one value for each, as in {{{states.names[0]!r}: ...}} or as a list."
        )
    return array.ravel()


def some_states(
    role: str, states: Layout, returned: Mapping[str, Any]
) -> tuple[list[Array], Array]:
    """The places of each name in a mapping, and all their expressions in that order."""
    places = [_locate(role, states, name) for name in returned]
    values = [
        _fitted(f"The value of {role} for {name!r}", entries(role, value), at.shape).ravel()
        for (name, value), at in zip(returned.items(), places, strict=True)
    ]
    found, counts = np.unique(np.hstack([at.ravel() for at in places]), return_counts=True)
    if counts.max() > 1:
        twice = states.labels[found[counts.argmax()]]
        raise EpidriftError(f"{role} gives {twice!r} two values. Keep one.")
    return places, np.concatenate(values)


def _by_label(states: Layout, returned: Any) -> Any:
    """A named tuple or a pandas Series as a mapping, so that its order does not matter."""
    labels = getattr(returned, "_fields", ()) if isinstance(returned, tuple) else ()
    if type(returned).__name__ == "Series":
        labels = returned.index
    return (
        dict(zip(labels, returned, strict=True)) if any(n in states for n in labels) else returned
    )


def noise_matrix(states: Layout, returned: Any) -> tuple[Layout, Array]:
    """The noise sources, and the coefficients as states × sources."""
    if isinstance(returned, Mapping) and not returned:
        return Layout("noise source", (), ()), np.empty((states.size, 0), dtype=object)
    if isinstance(returned, Mapping):
        blocks = {str(name): _source(states, name, value) for name, value in returned.items()}
    else:
        matrix = _matrix(states, entries("diffusion", returned))
        names = ["W"] if matrix.shape[1] == 1 else [f"W{k + 1}" for k in range(matrix.shape[1])]
        blocks = dict(zip(names, matrix.T, strict=True))
    sources = Layout.of("noise source", {name: np.empty(b.shape[1:]) for name, b in blocks.items()})
    columns = [block.reshape(states.size, -1) for block in blocks.values()]
    return sources, np.hstack([np.empty((states.size, 0), dtype=object), *columns])


def _matrix(states: Layout, array: Array) -> Array:
    if states.size == 1 and array.size == 1:
        return array.reshape(1, 1)
    if array.ndim < 2 and states.size > 1:
        raise _ambiguous(states)
    if array.ndim != 2 or len(array) != states.size:
        raise EpidriftError(
            f"diffusion returns shape {array.shape}. A matrix needs one row for each of the "
            f"{states.size} states, and one column for each noise source."
        )
    return array


def _source(states: Layout, source: object, coefficients: Any) -> Array:
    """The column of one source. Coefficients with one more axis make an array of sources."""
    role = f"diffusion (source {source!r})"
    if not isinstance(coefficients, Mapping):
        if source in states and states.size > 1:
            raise _ambiguous(states)
        return state_vector(role, states, coefficients)
    given = [
        (name, _locate(role, states, name), entries(role, value))
        for name, value in coefficients.items()
    ]
    count = max((value.shape[-1:] for _, at, value in given if value.ndim > at.ndim), default=())
    column = np.full((states.size, *count), S.Zero, dtype=object)
    for name, places, value in given:
        subject = f"The value of {role} for {name!r}"
        column[places] = _fitted(subject, value, places.shape + count)[()]
    return column


def _ambiguous(states: Layout) -> EpidriftError:
    first, second = states.labels[:2]
    return EpidriftError(
        "diffusion returns one flat value for each state, which can mean two things. Say which:\n"
        f"  one shared noise:    {{'W': {{{first!r}: a, {second!r}: b}}}}  or  [[a], [b]]\n"
        f"  independent noises:  {{'W1': {{{first!r}: a}}, 'W2': {{{second!r}: b}}}}"
        "  or  np.diag([a, b])"
    )


def _locate(role: str, states: Layout, name: str) -> Array:
    try:
        return states.locate(name)
    except EpidriftError as error:
        raise EpidriftError(f"In what {role} returns: {error}") from None


def entries(role: str, value: Any) -> Array:
    """What a callable returned, as an array of expressions."""
    try:
        return expressions(value)
    except (TypeError, ValueError) as error:
        found = "None (is `return` missing?)" if value is None else f"a {type(value).__name__}"
        raise EpidriftError(
            f"{role} returns {found}, where numbers are needed, in rows of equal length."
        ) from error


def _fitted(subject: str, value: Array, shape: tuple[int, ...]) -> Array:
    if value.ndim == 0:
        return np.broadcast_to(value, shape)
    if value.shape != shape and not value.size == math.prod(shape) == 1:
        wanted = f"shape {shape}, or one number for all" if shape else "a single number"
        raise EpidriftError(f"{subject} has shape {value.shape}. Give {wanted}.")
    return value.reshape(shape)
