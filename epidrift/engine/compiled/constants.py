"""The one array of floats in which compiled formulas find all that their lanes share.

It begins with the step and its root, which the loop over time sets. The rest is laid out while the
code is planned, and is filled in later from the parameters' values: so new values compile nothing.
"""

from collections.abc import Collection

import numpy as np
from sympy import Expr

from epidrift.models.codegen.loops import SumLoop
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import Parameters, parameter_place
from epidrift.models.expressions.tables import Column

STEP_SLOT, ROOT_STEP_SLOT = range(2)


class Constants:
    """The plan of that array: which slots hold what."""

    def __init__(self) -> None:
        self._size = ROOT_STEP_SLOT + 1
        self._numbers: list[tuple[Array, Array]] = []  # slots, and what they always hold
        self._parameters: dict[int, int] = {}  # a slot, and the position of its parameter
        self._formulas: dict[int, Expr] = {}  # a slot, and its formula in the parameters
        self._columns: dict[int, Column] = {}  # a slot, and the column whose address it holds
        self._products: list[tuple[Array, SumLoop]] = []  # slots, and whose weights they hold
        self._latest: tuple[Array | None, Array] = None, np.empty(0)

    def reserve(self, count: int, width: int) -> Array:
        """The slots for `count` new records, as (count, width)."""
        self._size += count * width
        return np.arange(self._size - count * width, self._size).reshape(count, width)

    def add(self, value: Expr) -> int:
        """A new slot, for a formula in the parameters or for the address of a table's column."""
        (slots,) = self.reserve(1, 1)
        self.set_values(slots, [value])
        return slots.item()

    def set_offsets(self, slots: Array, offsets: Array) -> None:
        """Stores offsets into the block, as the bits of integers."""
        self._numbers.append((slots, offsets.astype(np.int64).view(float)))

    def set_values(self, slots: Array, values: Collection[Expr]) -> None:
        """Stores an array of numbers, or else formulas in the parameters and columns of tables."""
        if isinstance(values, np.ndarray):
            self._numbers.append((slots, values))
            return
        for slot, value in zip(slots.tolist(), values, strict=True):
            if isinstance(value, Column):
                self._columns[slot] = value
            elif (place := parameter_place(value)) is not None:
                self._parameters[slot] = place
            else:
                self._formulas[slot] = value

    def set_weights(self, slots: Array, product: SumLoop) -> None:
        """Stores the weights of some sums, as (sums, terms)."""
        self._products.append((slots, product))

    def of(self, values: Array) -> Array:
        """The array, for some values of the parameters."""
        latest_values, constants = self._latest
        if latest_values is not values:  # A particle filter asks at each row, with the same array.
            constants = self._filled(values)
            self._latest = values, constants
        return constants.copy()

    def _filled(self, values: Array) -> Array:
        """A new array. A table is not copied: the array holds its address within `values`."""
        assert values.flags.c_contiguous and values.dtype == float
        constants = np.zeros(self._size)
        constants[list(self._parameters)] = values[list(self._parameters.values())]
        for slots, numbers in self._numbers:
            constants[slots] = numbers
        for slot, column in self._columns.items():
            constants[slot] = column.read(values).ctypes.data
        parameters = Parameters(len(values))
        with np.errstate(all="ignore"):
            if self._formulas:
                evaluate = numpy_function([parameters], list(self._formulas.values()))
                constants[list(self._formulas)] = evaluate(values)
            for slots, product in self._products:
                arrays = {name: values[at] for name, at in product.places.items()} | product.numbers
                evaluate = numpy_function([parameters, tuple(arrays)], [product.weights])
                constants[slots] = np.where(
                    product.used, evaluate(values, [*arrays.values()])[0], 0
                )
        return constants
