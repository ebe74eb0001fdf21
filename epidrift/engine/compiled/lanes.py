"""Formulas compiled to run on every lane of a block of paths."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.engine.compiled.lowering import TILE, Lines, Sums, lane_loops
from epidrift.engine.jit import compile_source
from epidrift.engine.problem import ROOT_STEP, STEP
from epidrift.models.codegen.loops import Loop, Product, Rolled, rolled
from epidrift.models.codegen.source import Program, numpy_function
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot, writing_out
from epidrift.models.expressions.symbols import TIME, Parameters, parameter_place, symbols
from epidrift.models.expressions.tables import Column
from epidrift.models.expressions.walk import containing, parts_of

_FAST_MEMORY = 2**12  # floats: what a block should occupy, to stay in the first-level cache
_NARROWEST = 32


def block_size(rows: int) -> int:
    if rows > _FAST_MEMORY // _NARROWEST:
        return _NARROWEST
    # An odd number of cache lines in a row keeps the rows from competing for the same sets.
    return 256 if rows <= 16 else 2 ** int(math.log2(_FAST_MEMORY / rows)) + 8


class LaneCode:
    """Machine code, at `address`, that sets some rows of a block from others.

    Args:
        reads: The row of each symbol that differs by lane.
        writes: The formula for each row that is set.
        rows: How many the caller uses. The attribute counts those that the code needs as well.
        stage: How many of the symbols stage0… it takes.
        least: For rows that keep the least value so far, the row in `writes` that they watch.
    """

    def __init__(
        self,
        reads: Mapping[Expr, int],
        writes: Mapping[int, Expr],
        rows: int,
        stage: int,
        least: Mapping[int, int] | None = None,
    ) -> None:
        self.rows, self.block = rows, block_size(rows)
        self._reads, self._stage = reads, symbols("stage", stage)
        self._constants = _Constants()
        formulas, shared = list(writes.values()), {TIME, STEP, ROOT_STEP, *self._stage}
        changes = containing(lambda part: part in reads or part in shared)
        fixed = {each for each in parts_of(formulas) if isinstance(each, Dot) and not changes(each)}
        if loops := rolled(formulas, reads, fixed):
            passes = self._passes(loops, list(writes), least or {})
        else:
            results = dict(zip(writes, map(writing_out(), formulas), strict=True))
            passes = [self._lines(results, least=least or {})]

        self.scope = {"address": lane_loops(passes, self.block)}
        # The cache knows a kernel by its source, so that must hold all that goes into it.
        self.source = f"def kernel(): return address()\n# {self.block} {passes!r}"
        self.address: int = compile_source(self.source, "intp()", self.scope)()

    def constants(self, values: Array) -> Array:
        """The first two are for the step and its root. Tables go by address: keep `values`."""
        return self._constants.of(values)

    def _lines(
        self,
        results: Mapping[Any, Expr],
        own_rows: Mapping[Expr, str] | None = None,
        own_numbers: Mapping[Expr, str] | None = None,
        least: Mapping[int, int] | None = None,
    ) -> Lines:
        """Each result goes to a row, or to a place that is spelt out. So do the own inputs come."""
        parts = parts_of(results.values(), Column)
        rows = {part: f"work[{self._reads[part]}]" for part in parts if part in self._reads}
        rows |= own_rows or {}
        program = Program(rows, scalar=True)
        names = {row: program.name(formula) for row, formula in results.items()}
        shared = {str(p): p for p in parts if parameter_place(p) is not None and p not in rows}
        shared |= {name: column for column, name in program.columns.items()}

        once = [f"{STEP} = constants[0]", f"{ROOT_STEP} = constants[1]"]
        once += [
            f"{name} = constants[{self._constants.add(each)}]" for name, each in shared.items()
        ]
        once += [f"{name} = ({name}, {c.stride}, {c.rows})" for c, name in program.columns.items()]
        once += [f"{name} = stage[{i}]" for i, name in enumerate(self._stage)]
        once += [f"{name} = {source}" for name, source in (own_numbers or {}).items()]
        each = [f"{name} = {source}" for name, source in rows.items()] + program.varying_lines
        each += [
            f"{row if isinstance(row, str) else f'work[{row}]'} = {name}"
            for row, name in names.items()
        ]
        for row, watched in (least or {}).items():
            # Written as a choice, it becomes a masked store, which takes as long as all the rest.
            each.append(f"work[{row}] = fmin(work[{row}], {names[watched]})")
        return Lines(once + program.invariant_lines, each)

    def _passes(
        self, loops: Rolled, written: Sequence[int], least: Mapping[int, int]
    ) -> list[Lines | Sums]:
        """Results go to spare rows, and to their own only when nothing reads those any more."""
        homes, passes, free = dict(self._reads), list[Lines | Sums](), list[int]()
        last_read = {part: k for k, loop in enumerate(loops.loops) for part in _read_by(loop)}
        last_read |= dict.fromkeys(loops.results, len(loops.loops))
        spare = self._spare_rows([], 1)
        for k, loop in enumerate(loops.loops):
            out = self._spare_rows(free, len(loop.members))
            if isinstance(loop, Loop):
                passes.append(self._loop(loop, homes, out))
            else:
                passes.append(self._product(loop, homes, out, *spare))
            homes |= dict(zip(loop.members, out, strict=True))
            # Rows that are used again are still in the cache.
            done = {part for part in _read_by(loop) if last_read[part] == k and part in homes}
            free += sorted((homes[part] for part in done if part not in self._reads), reverse=True)

        sources = dict(zip(written, (homes[part] for part in loops.results), strict=True))
        lowest = [(row, sources[watched]) for row, watched in least.items()]
        for pairs, value in ((sources.items(), "new"), (lowest, "fmin(old, new)")):
            lines = Lines([], ["new = work[own[1]]", "old = out[0]", f"out[0] = {value}"])
            passes += [self._repeated(lines, list(zip(*pairs, strict=True)), [])] if pairs else []
        return passes

    def _spare_rows(self, free: list[int], count: int) -> list[int]:
        rows = [free.pop() for _ in range(min(count, len(free)))]
        first, self.rows = self.rows, self.rows + count - len(rows)
        return [*rows, *range(first, self.rows)]

    def _loop(self, loop: Loop, homes: Mapping[Expr, int], out: Sequence[int]) -> Lines:
        varying = {name: parts for name, parts in loop.inputs.items() if parts[0] in homes}
        fixed = {name: parts for name, parts in loop.inputs.items() if name not in varying}
        fixed |= loop.numbers
        lines = self._lines(
            {"out[0]": loop.formula},
            {name: f"work[own[{k}]]" for k, name in enumerate(varying, 1)},
            {name: f"own[{k}]" for k, name in enumerate(fixed, 1 + len(varying))},
        )
        rows = [out, *([homes[part] for part in parts] for parts in varying.values())]
        return self._repeated(lines, rows, list(fixed.values()))

    def _repeated(
        self, lines: Lines, rows: Sequence[Sequence[int]], numbers: Sequence[Collection[Expr]]
    ) -> Lines:
        """With a record for each member: the offsets of its rows, and then its numbers."""
        count, width = len(rows[0]), len(rows) + len(numbers)
        first = self._constants.reserve(count * width)
        places = first + np.arange(count * width).reshape(count, width).T
        self._constants.set_offsets(places[: len(rows)], self.block * np.array(rows))
        for own, values in zip(places[len(rows) :], numbers, strict=True):
            self._constants.set_values(own, values)
        return lines._replace(first=first, count=count, width=width)

    def _product(
        self, product: Product, homes: Mapping[Expr, int], out: list[int], spare: int
    ) -> Sums:
        """A record for each tile: the offsets of its results and its entries, and its weights."""
        members, terms = product.used.shape
        tile = TILE if product.is_dense else 1
        count, width = math.ceil(members / tile), tile + terms + tile * terms
        first = self._constants.reserve(count * width)
        places = first + np.arange(count * width).reshape(count, width)
        rows = np.reshape(out + [spare] * (count * tile - members), (count, tile))
        entries = np.array([[homes[part] for part in row] for row in product.entries])
        self._constants.set_offsets(places[:, :tile], self.block * rows)
        self._constants.set_offsets(places[:, tile : tile + terms], self.block * entries)
        weights = places[:, tile + terms :].reshape(count, terms, tile).transpose(0, 2, 1)
        self._constants.set_weights(weights.reshape(-1, terms)[:members], product)
        return Sums(first, count, tile, terms)


def _read_by(loop: Loop | Product) -> Iterable[Expr]:
    groups = loop.inputs.values() if isinstance(loop, Loop) else loop.entries
    return (part for group in groups for part in group)


class _Constants:
    """The one array in which compiled code finds all that its lanes share."""

    def __init__(self) -> None:
        self._size = 2
        self._known: list[tuple[Array, Array]] = []
        self._formulas: dict[int, Expr] = {}
        self._columns: dict[int, Column] = {}
        self._products: list[tuple[Array, Product]] = []
        self._latest: tuple[Array | None, Array] = None, np.empty(0)

    def reserve(self, count: int) -> int:
        self._size += count
        return self._size - count

    def add(self, value: Expr) -> int:
        """A parameter, or the address of a column."""
        place = self.reserve(1)
        (self._columns if isinstance(value, Column) else self._formulas)[place] = value
        return place

    def set_offsets(self, places: Array, offsets: Array) -> None:
        """They are held as the bits of integers."""
        self._known.append((places, offsets.astype(np.int64).view(float)))

    def set_values(self, places: Array, values: Collection[Expr]) -> None:
        if isinstance(values, np.ndarray):
            self._known.append((places, values))
        else:
            self._formulas |= dict(zip(places.tolist(), values, strict=True))

    def set_weights(self, places: Array, product: Product) -> None:
        self._products.append((places, product))

    @functools.cached_property
    def _reading(self) -> tuple[Array, Array, dict[int, Expr]]:
        """Where parameters go and where they come from, and the formulas of all else."""
        sources = {at: parameter_place(each) for at, each in self._formulas.items()}
        plain = np.array([pair for pair in sources.items() if pair[1] is not None], dtype=int)
        derived = {at: self._formulas[at] for at, source in sources.items() if source is None}
        return plain.ravel()[::2], plain.ravel()[1::2], derived

    def of(self, values: Array) -> Array:
        """A particle filter asks again at each row, with the same array."""
        known, constants = self._latest
        if known is not values:
            self._latest = values, (constants := self._filled(values))
        return constants.copy()

    def _filled(self, values: Array) -> Array:
        assert values.flags.c_contiguous and values.dtype == float
        constants, (places, sources, derived) = np.zeros(self._size), self._reading
        parameters = Parameters(len(values))
        constants[places] = values[sources]
        for places, known in self._known:
            constants[places] = known
        for place, column in self._columns.items():
            constants[place] = column.read(values).ctypes.data
        with np.errstate(all="ignore"):
            if derived:
                constants[list(derived)] = numpy_function([parameters], [*derived.values()])(values)
            for places, product in self._products:
                own = {name: values[at] for name, at in product.places.items()} | product.numbers
                evaluate = numpy_function([parameters, tuple(own)], [product.weights])
                constants[places] = np.where(product.used, evaluate(values, [*own.values()])[0], 0)
        return constants
