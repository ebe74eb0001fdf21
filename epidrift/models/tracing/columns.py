"""Recognising the columns of a table among what a callable hands to NumPy."""

import math
from typing import NamedTuple

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import symbol
from epidrift.models.expressions.tables import Numbers, Scattered, Slice

MOST_WRITTEN = 100_000


def require_few(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_WRITTEN:
        raise EpidriftError(
            f"An array of shape {shape} would need a formula for each entry, and the limit is "
            f"{MOST_WRITTEN:,}. A matrix stays data if it is only scaled by numbers, rows or "
            "columns, transposed, added to others, summed along an axis, or multiplied by a vector "
            "with @. Give noise as {'W': {'I': np.diag(…)}}, with a matrix for each state."
        )


class Stored(NamedTuple):
    """An array of numbers, or of the positions of some `parameters`."""

    array: Array
    parameters: Layout | None = None

    def entries(self) -> Array:
        require_few(self.array.shape)
        if not self.parameters:
            return self.array
        return np.asarray(np.frompyfunc(lambda place: symbol("p", int(place)), 1, 1)(self.array))

    def weights(self) -> Expr:
        """A flat array as a column, wherever its parameters lie."""
        if (column := self.column()) is not None:
            return column
        return Scattered(symbol("p", int(self.array[0])), Numbers(self.array - self.array[0]))

    def column(self) -> Expr | None:
        """Of a flat array. Parameters must lie in one array, at even distances and in order."""
        if not self.parameters:
            if (faults := np.flatnonzero(np.isnan(self.array))).size:
                raise EpidriftError(
                    f"A table has NaN in row {faults[0]:,}. Drop that row, or give it a value."
                )
            return Numbers(self.array)
        strides = np.diff(self.array)
        if not (strides.size and strides[0] > 0 and (strides == strides[0]).all()):
            return None
        if len({self.parameters.owner(int(end))[0] for end in self.array[[0, -1]]}) > 1:
            return None
        return Slice(symbol("p", int(self.array[0])), int(strides[0]), len(self.array))
