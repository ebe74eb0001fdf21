"""The functions that generated code calls, taken from a library that spells them as NumPy does."""

import functools
import operator
from typing import Any

import numpy as np

from epidrift.models.expressions.layout import Components

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
NUMPY_NAMES = {
    **{name: name for name in ("exp", "log", *_TRIGONOMETRIC)},
    **{f"a{name}": f"arc{name}" for name in _TRIGONOMETRIC},
    "Floor": "floor",
    "Expm1": "expm1",
    "Log1p": "log1p",
}
"""For the SymPy functions that are one call in NumPy: the name of that call, by class name."""


def namespace(library: Any) -> dict[str, Any]:
    """The global names of generated code, for a library such as `numpy` or `jax.numpy`.

    An adapter replaces those that its library spells otherwise.
    """

    # Columns and constants are passed on as fresh views, since JAX remembers an array in the
    # precision in which it first met it.
    def entry(column: Any, index: Any) -> Any:
        """column[index], where an index beyond either end reads that end."""
        rows = library.clip(library.nan_to_num(library.asarray(index)), 0, len(column) - 1)
        return library.asarray(column[:])[library.asarray(rows, dtype=library.int32)]

    def rank(side: str, column: Any, value: Any) -> Any:
        """`searchsorted`, with the type of the value."""
        found = library.searchsorted(library.asarray(column[:]), library.asarray(value), side=side)
        return found + library.zeros_like(library.asarray(value))

    def constant(value: Any, like: Any) -> Any:
        """A value as an array of the library, with the precision of `like`."""
        value = value[...] if isinstance(value, np.ndarray) else value
        return library.asarray(value, dtype=float if like is None or library is np else like.dtype)

    def scatter(rows: Any, places: Any, size: int) -> Any:
        """An array of `size` rows, with these rows at some places and zeros elsewhere."""
        array = library.zeros((size, *rows.shape[1:]), dtype=rows.dtype)
        if hasattr(array, "at"):  # JAX's arrays cannot be written to.
            return array.at[places].set(rows)
        array[places] = rows
        return array

    borrowed = (*NUMPY_NAMES.values(), "sqrt", "where", "fmod")
    return {name: getattr(library, name) for name in borrowed} | {
        "library": library,
        "inf": float("inf"),
        "nan": float("nan"),
        "divide": operator.truediv,
        "column": _column,
        "entry": _numpy_entry if library is np else entry,
        "rank_left": functools.partial(rank, "left"),
        "rank_right": functools.partial(rank, "right"),
        "constant": constant,
        "spread": scatter,
    }


def _numpy_entry(column: Any, index: Any) -> Any:
    if isinstance(index, float):  # An ODE solver asks for one row at a time, and very often.
        return column[int(min(index, len(column) - 1)) if index > 0 else 0]
    return column[np.fmin(np.fmax(index, 0), len(column) - 1).astype(np.intp)]


def _column(values: Any, first: int, stride: int, rows: int) -> Any:
    """The rows of a table among the parameters."""
    if isinstance(values, Components):
        return values.column(first, stride, rows)
    return values[first::stride][:rows]
