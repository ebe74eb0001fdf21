"""What the compiled loops over time have in common.

Each copies some paths into a block `work` of (rows, lanes), calls formulas on it, and copies the
results out. The copies index the paths without sign, so that they are vectorised.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic
from numpy import uint64

from epidrift.engine.compiled.lowering import LANE_FUNCTION
from epidrift.engine.grid import Pace, Paces
from epidrift.engine.jit import inlined
from epidrift.engine.signatures import Floats2D

time_at = inlined(Pace.time)
"""`Pace.time`, for one of the records in `Paces`."""


@inlined
def stretch_at(paces: Paces, stretch: int, step: int) -> int:
    """The index of the stretch that holds a step, searching forward from an earlier one."""
    while stretch + 1 < len(paces) and paces[stretch + 1].first <= step:
        stretch += 1
    return stretch


@inlined
def load_rows(
    work: Floats2D, first_row: int, rows: int, source: Floats2D, first_path: int, lanes: int
) -> None:
    """Copies the first `rows` of a source of (rows, paths) into the block, from `first_row` on."""
    for row in range(rows):
        for lane in range(lanes):
            work[first_row + row, lane] = source[row, uint64(first_path + lane)]


@inlined
def store_rows(
    work: Floats2D, first_row: int, rows: int, target: Floats2D, first_path: int, lanes: int
) -> None:
    """The reverse of `load_rows`."""
    for row in range(rows):
        for lane in range(lanes):
            target[row, uint64(first_path + lane)] = work[first_row + row, lane]


@intrinsic
def run_lanes(
    context: Any, address: Any, work: Any, constants: Any, stage: Any, time: Any, lanes: Any
) -> Any:
    """Calls the machine code of a `LaneCode` on at least one lane, from where `work` begins."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, *arrays, time, lanes = arguments
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip((work, constants, stage), arrays, strict=True)
        ]
        function = builder.inttoptr(address, LANE_FUNCTION.as_pointer())
        builder.call(function, [*pointers, time, lanes])

    return types.void(types.intp, work, constants, stage, types.float64, types.intp), generate
