"""Compiled formulas that read some rows of the particles, and write some rows of another array."""

from collections.abc import Sequence
from typing import NamedTuple

from sympy import Expr

from epidrift.engine.compiled.blocks import run_lanes, store_rows
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.jit import lean
from epidrift.engine.signatures import Floats1D, Floats2D, Ints1D
from epidrift.models.expressions.layout import Array


class BoundFormulas(NamedTuple):
    """A `LaneCode` from `compiled`, with the parameters' values and a block to work in."""

    address: int
    constants: Floats1D
    work: Floats2D

    @classmethod
    def of(cls, code: LaneCode, values: Array) -> "BoundFormulas":
        return cls(code.address, code.constants(values), code.work())


def compiled(inputs: Sequence[Expr], formulas: Sequence[Expr]) -> LaneCode:
    """The code of some formulas. The inputs are the rows, and then the numbers, of `evaluate`."""
    reads = {symbol: row for row, symbol in enumerate(inputs)}
    return LaneCode(reads, dict(enumerate(formulas, len(inputs))), len(inputs) + len(formulas))


@lean
def evaluate(
    formulas: BoundFormulas, t: float, x: Floats2D, rows: Ints1D, numbers: Floats1D, out: Floats2D
) -> None:
    """Sets each row of `out` to a formula in some `rows` of `x`, and in shared `numbers`."""
    address, constants, work = formulas
    first_result = len(rows) + len(numbers)
    for first in range(0, x.shape[1], work.shape[1]):
        lanes = min(work.shape[1], x.shape[1] - first)
        for k in range(len(rows)):
            source = x[rows[k], first:]
            for lane in range(lanes):
                work[k, lane] = source[lane]
        for k in range(len(numbers)):
            for lane in range(lanes):
                work[len(rows) + k, lane] = numbers[k]
        run_lanes(address, work, constants, constants, t, lanes)
        store_rows(work, first_result, len(out), out, first, lanes)
