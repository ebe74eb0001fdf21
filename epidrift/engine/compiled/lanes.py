"""Formulas compiled to run on every lane of a block of paths.

A small model becomes one pass of straight-line code. A large one repeats a few formulas over its
patches or age groups, and `reroll` finds those loops. Each loop is then one pass, which reads the
rows and numbers of each member from a record among the constants. So the code does not grow with
the model.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from sympy import Expr

from epidrift.engine.compiled.constants import ROOT_STEP_SLOT, STEP_SLOT, Constants
from epidrift.engine.compiled.lowering import (
    DENSE_TILE,
    ONE_PATH,
    VECTOR_LANES,
    AtTimeZero,
    Lines,
    Pass,
    RepeatedLines,
    WeightedSums,
    address_function,
)
from epidrift.engine.jit import aligned, compile_source
from epidrift.engine.problem import ROOT_STEP, STEP
from epidrift.models.codegen.loops import Loop, LoopProgram, SumLoop, reroll
from epidrift.models.codegen.source import Program
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot, writing_out
from epidrift.models.expressions.symbols import TIME, parameter_place, symbols
from epidrift.models.expressions.tables import Column
from epidrift.models.expressions.walk import containing, subexpressions

_CACHED_FLOATS = 2**12
"""What a block should occupy, to stay in a first-level cache of 32 KiB."""
_FEWEST_LANES, MOST_LANES = 32, 256


def _block_lanes(rows: int) -> int:
    """How many lanes a block of so many rows has. It is always a whole number of vectors."""
    if rows * _FEWEST_LANES > _CACHED_FLOATS:
        return _FEWEST_LANES
    if rows * MOST_LANES <= _CACHED_FLOATS:
        return MOST_LANES
    # An odd number of cache lines in a row keeps the rows from competing for the same cache sets.
    return 2 ** int(math.log2(_CACHED_FLOATS / rows)) + VECTOR_LANES


class LaneCode:
    """Machine code that sets some rows of a block from others. `run_lanes` calls it.

    Args:
        reads: The row of each symbol that differs by lane.
        writes: The formula for each row that is set. All are evaluated before any is stored.
        rows: How many rows the caller uses.
        stage: How many of the symbols stage0… it takes.
        least: For each row that keeps a least value so far, the row in `writes` that it watches.
        block: The number of lanes in a row. By default, as many as suit the processor's cache.
            Code for `ONE_PATH` must not read the time or a stage, and is first called at time 0.

    Attributes:
        address: Where the code is.
        rows: How many rows the block needs: the caller's, and then the code's spare ones.
        block: The number of lanes in a row.
    """

    def __init__(
        self,
        reads: Mapping[Expr, int],
        writes: Mapping[int, Expr],
        rows: int,
        stage: int = 0,
        least: Mapping[int, int] | None = None,
        block: int | None = None,
    ) -> None:
        self.rows = rows
        self.block = block or _block_lanes(rows)
        self._reads, self._stage = reads, symbols("stage", stage)
        self._constants = Constants()

        inputs = {*reads, TIME, STEP, ROOT_STEP, *self._stage}
        varies = containing(lambda part: part in inputs)
        fixed = {
            part
            for part in subexpressions(writes.values())
            if isinstance(part, Dot) and not varies(part)
        }
        if loops := reroll(list(writes.values()), reads, fixed):
            passes = self._rolled_passes(loops, list(writes), least or {})
        else:
            lines = self._straight_pass(writes, least or {})
            passes = self._hoisted(lines) if self.block == ONE_PATH else [lines]

        # The function that Numba compiles only returns the address of the passes' code.
        self.scope = {"address": address_function(passes, self.block)}
        # The cache knows a kernel by its source, so that must hold all that goes into it.
        self.source = f"def kernel(): return address()\n# {self.block} {passes!r}"
        self.address: int = compile_source(self.source, "intp()", self.scope)()

    def constants(self, values: Array) -> Array:
        """The code's constants. They point into `values` for any tables, so keep that alive."""
        return self._constants.of(values)

    def work(self, rows: int | None = None) -> Array:
        """A block, as (rows, lanes). It is zeroed, since sums also run on lanes with no path."""
        work = aligned((rows or self.rows) * self.block).reshape(-1, self.block)
        work.fill(0.0)
        return work

    def _straight_pass(self, writes: Mapping[int, Expr], least: Mapping[int, int]) -> Lines:
        """One pass for all the formulas, with their sums written out."""
        written_out = writing_out()
        results = {f"work[{row}]": written_out(formula) for row, formula in writes.items()}
        lines, variables = self._lines(results, {}, {})
        for row, watched in least.items():
            # Written as a choice, it becomes a masked store, which takes as long as all the rest.
            lines.each.append(f"work[{row}] = fmin(work[{row}], {variables[f'work[{watched}]']})")
        return lines

    def _hoisted(self, lines: Lines) -> list[Pass]:
        """The same lines, with what follows from the parameters alone kept among the constants.

        A path calls its code at every jump, where an exp or a power would cost as much as the rest.
        """
        names = [line.partition(" = ")[0] for line in lines.once]
        slots = dict(zip(names, self._constants.reserve(len(names), 1).flat, strict=True))
        stores = [f"constants[{slot}] = {name}" for name, slot in slots.items()]
        loads = [f"{name} = constants[{slot}]" for name, slot in slots.items()]
        return [AtTimeZero(lines.inputs + lines.once + stores), lines._replace(once=loads)]

    def _lines(
        self,
        results: Mapping[str, Expr],
        member_rows: Mapping[Expr, str],
        member_numbers: Mapping[Expr, str],
    ) -> tuple[Lines, dict[str, str]]:
        """The assignments that compute some results, and the variable that holds each.

        Results, and the inputs that belong to a member of a loop, have their places spelt out in
        the notation of `Lines`.
        """
        parts = subexpressions(results.values(), Column)
        rows = {part: f"work[{self._reads[part]}]" for part in parts if part in self._reads}
        rows |= member_rows
        program = Program(rows, scalar=True)
        variables = {place: program.name(formula) for place, formula in results.items()}
        shared = {str(p): p for p in parts if parameter_place(p) is not None and p not in rows}
        shared |= {name: column for column, name in program.columns.items()}

        inputs = [
            f"{STEP} = constants[{STEP_SLOT}]",
            f"{ROOT_STEP} = constants[{ROOT_STEP_SLOT}]",
            *(f"{name} = constants[{self._constants.add(part)}]" for name, part in shared.items()),
            *(f"{name} = ({name}, {c.stride}, {c.rows})" for c, name in program.columns.items()),
            *(f"{name} = stage[{index}]" for index, name in enumerate(self._stage)),
            *(f"{name} = {place}" for name, place in member_numbers.items()),
        ]
        each = [
            *(f"{name} = {place}" for name, place in rows.items()),
            *program.varying_lines,
            *(f"{place} = {variable}" for place, variable in variables.items()),
        ]
        return Lines(inputs, program.invariant_lines, each), variables

    def _rolled_passes(
        self, loops: LoopProgram, written: Sequence[int], least: Mapping[int, int]
    ) -> list[Pass]:
        """A pass for each loop, into spare rows. The results are copied to their own rows last."""
        passes: list[Pass] = []
        row_of = dict(self._reads)
        last_reader = {part: k for k, loop in enumerate(loops.loops) for part in _read_by(loop)}
        last_reader |= dict.fromkeys(loops.results, len(loops.loops))
        free: list[int] = []
        (discard,) = self._spare_rows(free, 1)
        for k, loop in enumerate(loops.loops):
            out = self._spare_rows(free, len(loop.members))
            if isinstance(loop, Loop):
                passes.append(self._loop_pass(loop, row_of, out))
            else:
                passes.append(self._sums_pass(loop, row_of, out, discard))
            row_of |= dict(zip(loop.members, out, strict=True))
            # Rows that nothing reads any more are used again, while they are still in the cache.
            done = {part for part in _read_by(loop) if last_reader[part] == k and part in row_of}
            free += sorted((row_of[part] for part in done if part not in self._reads), reverse=True)

        sources = {row: row_of[part] for row, part in zip(written, loops.results, strict=True)}
        passes.append(self._copy_pass(sources, "new"))
        if least:
            watched = {row: sources[result] for row, result in least.items()}
            passes.append(self._copy_pass(watched, "fmin(old, new)"))
        return passes

    def _spare_rows(self, free: list[int], count: int) -> list[int]:
        """Takes rows off the `free` list, and adds new ones to the block if those run out."""
        reused = [free.pop() for _ in range(min(count, len(free)))]
        added = range(self.rows, self.rows + count - len(reused))
        self.rows = added.stop
        return [*reused, *added]

    def _loop_pass(
        self, loop: Loop, row_of: Mapping[Expr, int], out: Sequence[int]
    ) -> RepeatedLines:
        """One formula for each member of a loop, into the rows `out`."""
        varying = {name: parts for name, parts in loop.inputs.items() if parts[0] in row_of}
        fixed = {name: parts for name, parts in loop.inputs.items() if name not in varying}
        fixed |= loop.numbers
        lines, _ = self._lines(
            {"out[0]": loop.formula},
            {name: f"work[record[{k}]]" for k, name in enumerate(varying, 1)},
            {name: f"record[{k}]" for k, name in enumerate(fixed, 1 + len(varying))},
        )
        rows = [out, *([row_of[part] for part in parts] for parts in varying.values())]
        return self._repeated(lines, rows, list(fixed.values()))

    def _copy_pass(self, sources: Mapping[int, int], value: str) -> RepeatedLines:
        """Sets each row to a formula in its `old` value and the `new` one in its source row."""
        lines = Lines([], [], ["new = work[record[1]]", "old = out[0]", f"out[0] = {value}"])
        return self._repeated(lines, [list(sources), list(sources.values())], [])

    def _repeated(
        self, lines: Lines, rows: Sequence[Sequence[int]], numbers: Sequence[Collection[Expr]]
    ) -> RepeatedLines:
        """Lines with a record for each member: the offsets of its rows, and then its numbers.

        `rows` and `numbers` are both (fields, members).
        """
        members, width = len(rows[0]), len(rows) + len(numbers)
        fields = self._constants.reserve(members, width).T
        self._constants.set_offsets(fields[: len(rows)], self.block * np.array(rows))
        for slots, values in zip(fields[len(rows) :], numbers, strict=True):
            self._constants.set_values(slots, values)
        return RepeatedLines(lines, int(fields[0, 0]), members, width)

    def _sums_pass(
        self, product: SumLoop, row_of: Mapping[Expr, int], out: list[int], discard: int
    ) -> WeightedSums:
        """A matrix product, into the rows `out`. The last tile's surplus sums go to `discard`."""
        members, terms = product.used.shape
        tile = DENSE_TILE if product.is_dense else 1
        tiles = math.ceil(members / tile)
        records = self._constants.reserve(tiles, tile + terms + terms * tile)
        result_slots, term_slots, weight_slots = np.split(records, [tile, tile + terms], axis=1)

        result_rows = np.reshape(out + [discard] * (tiles * tile - members), (tiles, tile))
        term_rows = np.array([[row_of[part] for part in row] for row in product.entries])
        self._constants.set_offsets(result_slots, self.block * result_rows)
        self._constants.set_offsets(term_slots, self.block * term_rows)
        by_member = weight_slots.reshape(tiles, terms, tile).transpose(0, 2, 1).reshape(-1, terms)
        self._constants.set_weights(by_member[:members], product)
        return WeightedSums(int(records[0, 0]), tiles, tile, terms)


def _read_by(loop: Loop | SumLoop) -> Iterable[Expr]:
    groups = loop.inputs.values() if isinstance(loop, Loop) else loop.entries
    return (part for group in groups for part in group)
