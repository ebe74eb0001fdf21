"""Reading what a user hands over, or a user's function returns, in any of the accepted forms.

Each function refuses a wrong form with a message. Its `role` or `subject` says there what was read,
such as "drift" or "The state 'S'".
"""

import contextlib
import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Layout, SparsityPattern
from epidrift.models.tracing.tracers.matrices import is_sparse
from epidrift.models.tracing.tracers.traced import expressions


def named_numbers(argument: str, kind: str, values: object) -> tuple[Layout, Array]:
    """The layout and the flat vector of a mapping from names to numbers or arrays."""
    if not isinstance(values, Mapping) or not all(isinstance(n, str) and n for n in values):
        raise EpidriftError(
            f"{argument} must map names to numbers or arrays, as in {{'S': 0.9}}, not {values!r}."
        )
    arrays, patterns = {}, {}
    for name, value in values.items():
        if is_sparse(value) and kind == "parameter":
            patterns[name], value = SparsityPattern.of(value)
        arrays[name] = finite_array(f"The {kind} {name!r}", value)
    return Layout.of(kind, arrays, patterns), np.concatenate([[], *arrays.values()], axis=None)


def finite_array(subject: str, value: object) -> Array:
    """A value as an array of floats, of which there is at least one, and all are finite."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        array = np.asarray(value)
        if array.dtype.kind in "biufO" and array.size and np.isfinite(array.astype(float)).all():
            return array.astype(float)
    found = reprlib.repr(value.tolist() if isinstance(value, np.ndarray) else value)
    raise EpidriftError(f"{subject} must be a finite number or an array of them, not {found}.")


def changed(layout: Layout, vector: Array, changes: Mapping[str, Any]) -> Array:
    """A copy of the vector, with new values for some names or components."""
    vector = vector.copy()
    for name, value in changes.items():
        places, subject = layout.locate(name), f"The {layout.kind} {name!r}"
        if pattern := layout.pattern(name):
            value = _stored_entries(subject, value, pattern)
        elif is_sparse(value):
            value = value.toarray()
        vector[places] = fitted(subject, finite_array(subject, value), places.shape)
    return vector


def _stored_entries(subject: str, value: Any, pattern: SparsityPattern) -> Array:
    """A new value for a sparse parameter, as the entries of its pattern. Formulas hold no other."""
    from scipy.sparse import csr_array

    value = value if is_sparse(value) else finite_array(subject, value)
    if not value.ndim:
        return value
    if value.shape != pattern.shape:
        raise EpidriftError(f"{subject} has shape {value.shape}. Give shape {pattern.shape}.")
    given, values = SparsityPattern.of(csr_array(value))
    kept = np.isin(given.flat, pattern.flat)
    if outside := given.flat[~kept & (values != 0)].tolist():
        raise EpidriftError(
            f"{subject} has an entry at {divmod(outside[0], pattern.shape[1])}, where the model's "
            "sparse matrix has none. Declare the model again with the new matrix."
        )
    stored = np.zeros(len(pattern.flat))
    stored[pattern.flat.searchsorted(given.flat[kept])] = values[kept]
    return stored


def state_vector(role: str, states: Layout, returned: Any) -> Array:
    """One formula or number for each state, from the mapping, list or array that was returned."""
    returned = _by_label(states, returned)
    if isinstance(returned, Mapping):
        vector = np.full(states.size, None)
        for name, value in returned.items():
            places = locate_state(role, states, name)
            vector[places] = _value_for(role, name, value, places)[()]
        if missing := [label for label, v in zip(states.labels, vector, strict=True) if v is None]:
            raise EpidriftError(
                f"{role} returns nothing for the state {missing[0]!r}. Give every state a value, "
                "even if it is 0."
            )
        return vector
    if isinstance(returned, list | tuple) and len(returned) == len(states.names):
        parts = [returned_array(role, part) for part in returned]
        if states.size > len(parts) or all(part.ndim == 0 for part in parts):
            return state_vector(role, states, dict(zip(states.names, parts, strict=True)))
    array = returned_array(role, returned)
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
    """The places of each state that a mapping names, and all their values, flat, in that order."""
    places = [locate_state(role, states, name) for name in returned]
    values = [
        _value_for(role, name, value, at).ravel()
        for (name, value), at in zip(returned.items(), places, strict=True)
    ]
    found, counts = np.unique(np.hstack([at.ravel() for at in places]), return_counts=True)
    if counts.max() > 1:
        twice = states.labels[found[counts.argmax()]]
        raise EpidriftError(f"{role} gives {twice!r} two values. Keep one.")
    return places, np.concatenate(values)


def _value_for(role: str, name: str, value: Any, places: Array) -> Array:
    """What a function returned for one name, in the shape of that name's places."""
    return fitted(f"The value of {role} for {name!r}", returned_array(role, value), places.shape)


def _by_label(states: Layout, returned: Any) -> Any:
    """A named tuple or a pandas Series as a mapping, so that its order does not matter."""
    labels = getattr(returned, "_fields", ()) if isinstance(returned, tuple) else ()
    if type(returned).__name__ == "Series":
        labels = returned.index
    is_labelled = any(label in states for label in labels)
    return dict(zip(labels, returned, strict=True)) if is_labelled else returned


def locate_state(role: str, states: Layout, name: str) -> Array:
    """The places of a state that a function has named in what it returns."""
    try:
        return states.locate(name)
    except EpidriftError as error:
        raise EpidriftError(f"In what {role} returns: {error}") from None


def returned_array(role: str, value: Any) -> Array:
    """What a function returned, as an array of expressions, or of floats if it has only those.

    A trace is checked by a hundred calls on numbers, and making expressions of those is slow.
    """
    return np.asarray(value) if is_floats(value) else entries(role, value)


def is_floats(value: Any) -> bool:
    """Whether it is a float, or a plain NumPy array of floats."""
    return isinstance(value, float) or (type(value) is np.ndarray and value.dtype.kind == "f")


def entries(role: str, value: Any) -> Array:
    """What a function returned, as an array of expressions."""
    try:
        return expressions(value)
    except (TypeError, ValueError) as error:
        found = "None (is `return` missing?)" if value is None else f"a {type(value).__name__}"
        raise EpidriftError(
            f"{role} returns {found}, where numbers are needed, in rows of equal length."
        ) from error


def fitted(subject: str, value: Array, shape: tuple[int, ...]) -> Array:
    """An array in some shape, which it has already unless it is one value for all."""
    if value.ndim == 0:
        return np.broadcast_to(value, shape)
    if value.shape != shape and not value.size == math.prod(shape) == 1:
        wanted = f"shape {shape}, or one number for all" if shape else "a single number"
        raise EpidriftError(f"{subject} has shape {value.shape}. Give {wanted}.")
    return value.reshape(shape)
