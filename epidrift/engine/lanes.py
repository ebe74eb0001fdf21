"""Formulas compiled to run on every lane of a block of paths."""

import math
from collections.abc import Mapping

import numpy as np
from sympy import Expr

from epidrift.engine.jit import compile_source
from epidrift.engine.lowering import lane_loop
from epidrift.engine.problem import ROOT_STEP, STEP
from epidrift.models.formulas.codegen import Program
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.symbols import parameters_in, symbols

_FAST_MEMORY = 2**12  # floats: what a block should occupy, to stay in the first-level cache


def block_size(rows: int) -> int:
    # An odd number of cache lines in a row keeps the rows from competing for the same sets.
    return 256 if rows <= 16 else max(32, 2 ** int(math.log2(_FAST_MEMORY / rows))) + 8


class LaneCode:
    """Machine code, at `address`, that sets some rows of a block from others.

    Args:
        reads: The row of each symbol that differs by lane.
        writes: The formula for each row that is set.
        stage: How many of the symbols stage0… it takes.
        least: For rows that keep the least value so far, the row in `writes` that they watch.
    """

    def __init__(
        self,
        reads: Mapping[Expr, int],
        writes: Mapping[int, Expr],
        block: int,
        stage: int,
        least: Mapping[int, int] | None = None,
    ) -> None:
        program = Program(reads, scalar=True)
        results = {row: program.name(formula) for row, formula in writes.items()}
        shared = {p: i for p, i in parameters_in(writes.values()).items() if p not in reads}
        self._places, self._columns = list(shared.values()), list(program.columns)

        names = [*shared, *program.columns.values(), STEP, ROOT_STEP]
        once = [f"{name} = constants[{i}]" for i, name in enumerate(names)]
        once += [f"{name} = ({name}, {c.stride}, {c.rows})" for c, name in program.columns.items()]
        once += [f"{name} = stage[{i}]" for i, name in enumerate(symbols("stage", stage))]
        once += program.invariant_lines
        each = [f"{name} = work[{row}]" for name, row in reads.items()] + program.varying_lines
        each += [f"work[{row}] = {result}" for row, result in results.items()]
        for row, watched in (least or {}).items():
            low, value = f"work[{row}]", results[watched]
            each += [f"low = {low}", f"{low} = {value} if {value} < low else low"]

        self.scope = {"address": lane_loop(once, each, block)}
        # The cache knows a kernel by its source, so that must hold all that goes into it.
        self.source = "\n# ".join(["def kernel(): return address()", str(block), *once, *each])
        self.address: int = compile_source(self.source, "intp()", self.scope)()

    def constants(self, values: Array) -> Array:
        """The last two are for the step and its root. Tables go by address: keep `values` alive."""
        assert values.flags.c_contiguous and values.dtype == float
        tables = [column.read(values).ctypes.data for column in self._columns]
        return np.concatenate([values[self._places], tables, [0, 0]])
