"""A flat vector as the user's functions see it: by name, by position, or as one array."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from epidrift.models.expressions.layout import Array, Layout

_KEEPING_NAMES = (np.add, np.subtract, np.maximum)
"""The operations by which a hand-written scheme makes one state from another."""


class Named(NDArrayOperatorsMixin):
    """What a user's function gets as `x`, `p` or `dW`. Its vector holds numbers or tracers.

    All of `x.S`, `x["S"]`, `x[0]`, `S, I = x` and `x.sum()` work. A sum of states keeps the names,
    so that `drift(t, x + dt * k, p)` works too. Its own attributes begin with an underscore, to
    leave every other name to the user.
    """

    def __init__(self, layout: Layout, vector: Any) -> None:
        vars(self).update(_layout=layout, _vector=vector)  # `__setattr__` is for the user's names.

    @property
    def _array(self) -> Any:
        """What NumPy sees: the names stacked if they have one shape, or else the flat vector."""
        shapes = self._layout.shapes
        if len(set(shapes)) != 1:
            return self._vector
        return self._vector.reshape(shapes[0] if self._is_one_array else (len(shapes), *shapes[0]))

    @property
    def _is_one_array(self) -> bool:
        """Whether the only name is an array. `x[0]` is then its first row, not its first name."""
        return len(self._layout.shapes) == 1 and self._layout.shapes[0] != ()

    def _by_name(self, key: Any) -> Any:
        """The name that an integer key stands for. Any other key is left as it is."""
        is_position = isinstance(key, int | np.integer) and not self._is_one_array
        return self._layout.names[key] if is_position else key

    def __getattr__(self, name: str) -> Any:
        """The user's names come first, and then the attributes of a dict and of an array."""
        if name.startswith("__") or name in ("_layout", "_vector"):
            raise AttributeError(name)
        if name in self._layout:
            return self._value(name)
        if name in ("keys", "values", "items"):
            return getattr({key: self[key] for key in self._layout.names}, name)
        if name == "copy":
            return lambda: Named(self._layout, self._vector.copy())
        # For an unknown name, `_value` raises the error that suggests the nearest.
        return getattr(self._array, name) if hasattr(np.ndarray, name) else self._value(name)

    def __getitem__(self, key: Any) -> Any:
        key = self._by_name(key)
        return self._value(key) if isinstance(key, str) else self._array[_as_arrays(key)]

    def _value(self, name: str) -> Any:
        """The value of a name, or of a label such as "S[0]". `[()]` makes a 0-d array a scalar."""
        places = self._layout.locate(name)
        if not places.ndim and isinstance(self._vector, np.ndarray):
            return self._vector[int(places)]
        if name.endswith("]"):
            return self._vector[places][()]
        # A slice is a view, so a long table is not copied.
        first = int(places.flat[0])
        value = self._vector[first : first + places.size].reshape(places.shape)[()]
        pattern = self._layout.pattern(name)
        return pattern.matrix(value) if pattern else value

    def __setitem__(self, key: Any, value: Any) -> None:
        # What was read before keeps its value, as after `S = x.S; x.S = 0`.
        vars(self)["_vector"] = self._vector.copy()
        key = self._by_name(key)
        if isinstance(key, str):
            self._vector[self._layout.locate(key)] = _as_arrays(value)
        else:
            self._array[_as_arrays(key)] = _as_arrays(value)

    __setattr__ = __setitem__

    def __contains__(self, name: object) -> bool:
        return name in self._layout

    def __len__(self) -> int:
        return len(self._array if self._is_one_array else self._layout.names)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self._vector)

    def __float__(self) -> float:
        return float(self._vector.reshape(()))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._array, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if isinstance(options.get("out", (None,))[0], Named):
            del options["out"]  # So `x += …` makes a new state, and leaves the caller's alone.
        result = getattr(ufunc, method)(*_as_arrays(inputs), **_as_arrays(options))
        for each in inputs if ufunc in _KEEPING_NAMES else ():
            is_state = isinstance(each, Named) and each._layout.kind == "state"
            if is_state and np.shape(result) == each._array.shape:
                return Named(each._layout, result.reshape(-1))
        return result

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        return function(*_as_arrays(arguments), **_as_arrays(options))


def nested(change: Callable[[Any], Any], value: Any) -> Any:
    """The arguments of a call, with a change to each item in their lists, tuples and dicts."""
    if isinstance(value, list | tuple):
        return type(value)(nested(change, each) for each in value)
    if isinstance(value, dict):
        return {key: nested(change, each) for key, each in value.items()}
    return change(value)


def _as_arrays(value: Any) -> Any:
    """The arguments of a NumPy call, with each `Named` in them replaced by its array."""
    return nested(lambda each: each._array if isinstance(each, Named) else each, value)
