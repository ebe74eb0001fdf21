"""Recognising the columns of a table among what a callable hands to NumPy."""

from typing import NamedTuple

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.models.formulas.layout import Array, Layout
from epidrift.models.formulas.symbols import symbol
from epidrift.models.formulas.tables import Numbers, Slice


class Stored(NamedTuple):
    """An array of numbers, or of the positions of some `parameters`."""

    array: Array
    parameters: Layout | None = None

    def entries(self) -> Array:
        if not self.parameters:
            return self.array
        return np.asarray(np.frompyfunc(lambda place: symbol("p", int(place)), 1, 1)(self.array))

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
