"""The loop that advances blocks of paths, around any symbolic update.

All that an update touches lies in one array, at constant distances. The compiler can then prove
that the lanes are independent, and uses vector instructions however large the model is. Only the
update is compiled for each model: the loop around it takes several times as long, and serves all.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.compiled.lowering import run_lanes
from epidrift.engine.grid import Grid
from epidrift.engine.jit import aligned, compile_function
from epidrift.engine.parallel import checkpoint
from epidrift.engine.philox import normals
from epidrift.engine.problem import Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import symbols
from epidrift.models.formulas.equations import Equations

_SIGNATURE = (
    "void(intp, UniTuple(intp, 6), f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8, "
    "f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], i8[::1], f8[:, :, ::1], f8[:, ::1], f8[::1])"
)
_CARRIED_FLOATS = 2**17
_NONE, _NO_STEPS = np.empty((0, 0, 0)), np.empty(0, np.int64)


@dataclass(frozen=True)
class UpdateRule:
    """A step, as one update of some registers that is repeated for each row of `stages`.

    The registers are whole copies of the state, and all equal it between steps. The update may use
    the symbols W0…, H0… and A0… for the noise, and stage0… for the entries of its row, of which
    the first is its time as a fraction of the step. `watched` is where the copy starts whose least
    values are reported.
    """

    registers: Sequence[Expr]
    updates: Sequence[Expr]
    stages: tuple[tuple[float, ...], ...] = ((0.0,),)
    space_time_areas: int = 0
    levy_areas: int = 0
    watched: int = 0


class Kernel:
    """A compiled rule. It depends on the equations alone, never on their numbers or the grid.

    `per_path` are the positions of the parameters of which each path has its own value. Unless it
    is `watching`, it does not keep the least values.
    """

    def __init__(
        self,
        equations: Equations,
        rule: UpdateRule,
        per_path: Sequence[int] = (),
        watching: bool = True,
    ) -> None:
        counts = {"W": equations.sources.size, "H": rule.space_time_areas, "A": rule.levy_areas}
        rows = len(rule.registers) + equations.states.size + sum(counts.values()) + len(per_path)
        self.per_path, self.stages = per_path, np.array(rule.stages, dtype=float)

        states, registers = equations.states.size, len(rule.registers)
        others = [each for name, count in counts.items() for each in symbols(name, count)]
        others += [equations.p[place] for place in per_path]
        reads = {symbol: row for row, symbol in enumerate(rule.registers)}
        reads |= {symbol: row for row, symbol in enumerate(others, registers + states)}
        watched = equations.nonnegative if watching else ()
        least = {registers + state: rule.watched + state for state in watched}
        self.code = LaneCode(reads, dict(enumerate(rule.updates)), rows, len(rule.stages[0]), least)
        self.work_size = self.code.rows * self.code.block
        self.layout = (self.code.block, states, registers, *counts.values())


@dataclass(frozen=True, eq=False)
class CompiledIntegrator:
    kernel: Kernel
    problem: Problem

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        compiled = compile_function(advance, _SIGNATURE)
        for _, result, arguments in self.calls(start, windows, len(start)):
            compiled(*arguments)
            yield result

    def carry(self, x: Array, own: Array, grid: Grid, seed: int) -> None:
        """To the end of a grid, in place, with the noise of a `Run` and none of its bookkeeping."""
        kernel, paths = self.kernel, range(x.shape[1])
        compiled, sources = compile_function(advance, _SIGNATURE), np.arange(kernel.layout[3])
        shared = kernel.code.address, kernel.layout, x, own
        constants, work = kernel.code.constants(self.problem.values), aligned(kernel.work_size)
        work[:], lowest = 0, np.empty_like(x)
        capacity = max(_CARRIED_FLOATS // (len(paths) * max(len(sources), 1)) // 4 * 4, 4)
        for first in range(0, grid.steps, capacity):
            checkpoint()
            W = normals(seed, 0, sources, range(first, min(first + capacity, grid.steps)), paths)
            paces = grid.paces[grid.stretch_of(first) :] if first else grid.paces
            compiled(
                *shared, constants, kernel.stages, paces, float(first),
                W, _NONE, _NONE, _NO_STEPS, _NONE, lowest, work,
            )  # fmt: skip

    def calls(
        self, start: Array, windows: Iterable[Window], states: int
    ) -> Iterator[tuple[Window, WindowResult, tuple[Any, ...]]]:
        """For each window, its empty result, and the arguments with which `advance` fills it."""
        kernel, problem, grid = self.kernel, self.problem, self.problem.grid
        x, work = np.array(start, order="C"), aligned(kernel.work_size)
        work[:] = 0  # Sums run on lanes past the last path too.
        own = np.array([problem.per_path[place] for place in kernel.per_path], dtype=float)
        shared = (
            kernel.code.address,
            kernel.layout,
            x,
            own.reshape(-1, x.shape[1]),
            kernel.code.constants(problem.values),
            kernel.stages,
        )
        for window in windows:
            first, noise, keep, _ = window
            result = WindowResult(np.empty((len(keep), *x.shape)), np.empty_like(x[:states]))
            paces = grid.paces[grid.stretch_of(first) :]
            yield window, result, (*shared, paces, float(first), *noise, keep, *result, work)


def advance(
    update: int,
    layout: tuple[int, int, int, int, int, int],
    x: Array,
    per_path: Array,
    constants: Array,
    stages: Array,
    paces: Array,
    first: float,
    W: Array,
    H: Array,
    A: Array,
    keep: Array,
    kept: Array,
    lowest: Array,
    work: Array,
) -> None:
    """The rows of `work` are the registers, the least values, the noise, and `per_path`.

    Unsigned indices spare the test for negative ones, which would prevent vector instructions.
    """
    block, states, registers, sources, space_time, levy = layout
    noise = registers + states
    for start in range(0, x.shape[1], block):
        lanes, offset = min(block, x.shape[1] - start), np.uint64(start)
        for row in range(noise):
            for lane in range(lanes):
                work[np.uint64(row * block + lane)] = x[row % states, offset + np.uint64(lane)]
        for row in range(len(per_path)):
            place = (noise + sources + space_time + levy + row) * block
            for lane in range(lanes):
                work[np.uint64(place + lane)] = per_path[row, offset + np.uint64(lane)]
        saved = stretch = 0
        for step in range(W.shape[0]):
            place = noise * block
            for row in range(sources):
                for lane in range(lanes):
                    work[np.uint64(place + lane)] = W[step, row, offset + np.uint64(lane)]
                place += block
            for row in range(space_time):
                for lane in range(lanes):
                    work[np.uint64(place + lane)] = H[step, row, offset + np.uint64(lane)]
                place += block
            for row in range(levy):
                for lane in range(lanes):
                    work[np.uint64(place + lane)] = A[step, row, offset + np.uint64(lane)]
                place += block
            if stretch + 1 < len(paces) and paces[stretch + 1, 0] == first + step:
                stretch += 1
            pace = paces[stretch]
            constants[0], constants[1] = pace[1], pace[2]
            for stage in range(len(stages)):
                steps = first + step - pace[0] + pace[6] + stages[stage, 0]
                elapsed = steps * pace[4] / pace[5]
                run_lanes(update, work, constants, stages[stage], pace[3] + elapsed, lanes)
            if saved < keep.shape[0] and keep[saved] == step:
                for row in range(states):
                    for lane in range(lanes):
                        value = work[np.uint64(row * block + lane)]
                        kept[saved, row, offset + np.uint64(lane)] = value
                saved += 1
        for row in range(states):
            for lane in range(lanes):
                x[row, offset + np.uint64(lane)] = work[np.uint64(row * block + lane)]
                least = work[np.uint64((row + registers) * block + lane)]
                lowest[row, offset + np.uint64(lane)] = least
