"""The data that lazy tracers keep: an array of numbers, or of the positions of parameters."""

import math
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import symbol
from epidrift.models.expressions.tables import Numbers, Scattered, Slice

MOST_WRITTEN = 100_000
"""The most entries of an array that is written out. A rule of thumb, which bounds the wait."""


def require_few_entries(shape: tuple[int, ...]) -> None:
    """Refuse to write out an array of this shape, if it is too large."""
    if math.prod(shape) > MOST_WRITTEN:
        raise EpidriftError(
            f"An array of shape {shape} would need a formula for each entry, and the limit is "
            f"{MOST_WRITTEN:,}. A matrix stays data if it is only scaled by numbers, rows or "
            "columns, transposed, added to others, summed along an axis, or multiplied by a vector "
            "with @. Give noise as {'W': {'I': np.diag(…)}}, with a matrix for each state."
        )


class Stored(NamedTuple):
    """An array of constants or, if it has the layout of the `parameters`, of positions in p.

    Either way, slicing or transposing it is done to `array` alone.
    """

    array: Array
    parameters: Layout | None = None

    def at(self, key: Any) -> "Stored":
        return self._replace(array=self.array[key])

    def entries(self) -> Array:
        """The array written out: its numbers, or the symbols of its parameters."""
        require_few_entries(self.array.shape)
        if not self.parameters:
            return self.array
        return np.asarray(np.frompyfunc(lambda place: symbol("p", int(place)), 1, 1)(self.array))

    def column(self) -> Expr | None:
        """A flat array as a column that can be looked up.

        It is None for parameters that are not evenly spaced, in rising order, within one name.
        """
        if not self.parameters:
            if missing := np.flatnonzero(np.isnan(self.array)).tolist():
                raise EpidriftError(
                    f"A table has NaN in row {missing[0]:,}. Drop that row, or give it a value."
                )
            return Numbers(self.array)
        strides = np.diff(self.array)
        if not (strides.size and strides[0] > 0 and (strides == strides[0]).all()):
            return None
        first, last = int(self.array[0]), int(self.array[-1])
        if self.parameters.owner(first)[0] != self.parameters.owner(last)[0]:
            return None
        return Slice(symbol("p", first), int(strides[0]), len(self.array))

    def weights(self) -> Expr:
        """A flat array as the weights of a sum, whose parameters may lie anywhere."""
        if (column := self.column()) is not None:
            return column
        return Scattered(symbol("p", int(self.array[0])), Numbers(self.array - self.array[0]))
