"""The compiled integrator of SDEs: one loop over time, around any symbolic update.

All that an update touches lies in one block, at constant distances. The compiler can then prove
that the lanes are independent, and uses vector instructions however large the model is. Only the
update is compiled for each model. The loop, `advance`, takes several times as long to compile, and
serves them all.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sympy import Expr

from epidrift.engine.compiled.blocks import load_rows, run_lanes, store_rows, stretch_at, time_at
from epidrift.engine.compiled.constants import ROOT_STEP_SLOT, STEP_SLOT
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.grid import Paces
from epidrift.engine.jit import compile_function, lean
from epidrift.engine.problem import Problem, Window, WindowResult
from epidrift.engine.signatures import Floats1D, Floats2D, Floats3D, Ints1D
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import symbols
from epidrift.models.formulas.equations import Equations

_STAGE_TIME = 0
"""The entry of a stage that holds its time, as a fraction of the step."""


@dataclass(frozen=True)
class UpdateRule:
    """One step of a scheme, as an update of some registers that is repeated for each stage.

    Attributes:
        registers: The symbols of one or more whole copies of the state. All the copies equal the
            state between steps.
        updates: Each register's new value. It may use the symbols W0…, H0… and A0… for the noise,
            and stage0… for the entries of the current stage.
        stages: A row of numbers for each stage. The first is its time, as a fraction of the step.
        space_time_areas: How many of the symbols H0… there are.
        levy_areas: How many of the symbols A0… there are.
        watched: The first register of the copy whose least values are reported.
    """

    registers: Sequence[Expr]
    updates: Sequence[Expr]
    stages: tuple[tuple[float, ...], ...] = ((0.0,),)
    space_time_areas: int = 0
    levy_areas: int = 0
    watched: int = 0


class RowCounts(NamedTuple):
    """How many rows each part of a kernel's block has. The parts lie in this order."""

    registers: int
    lowest: int  # each state's least value so far
    W: int
    H: int
    A: int
    per_path: int


class Kernel:
    """A compiled `UpdateRule`. It depends on the equations alone, not their numbers or the grid.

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
        self.stages = np.array(rule.stages, dtype=float)
        self.rows = rows = RowCounts(
            registers=len(rule.registers),
            lowest=equations.states.size,
            W=equations.sources.size,
            H=rule.space_time_areas,
            A=rule.levy_areas,
            per_path=len(per_path),
        )
        inputs = [*symbols("W", rows.W), *symbols("H", rows.H), *symbols("A", rows.A)]
        inputs += [equations.p[place] for place in per_path]
        reads = {symbol: row for row, symbol in enumerate(rule.registers)}
        reads |= {symbol: row for row, symbol in enumerate(inputs, rows.registers + rows.lowest)}
        watched = equations.nonnegative if watching else ()
        least = {rows.registers + state: rule.watched + state for state in watched}
        writes = dict(enumerate(rule.updates))
        self.code = LaneCode(reads, writes, sum(rows), self.stages.shape[1], least)


class BoundKernel(NamedTuple):
    """A `Kernel` as `advance` takes it."""

    address: int
    rows: RowCounts
    stages: Floats2D  # (stages, entries)
    constants: Floats1D
    per_path: Floats2D  # (parameters, paths)
    work: Floats2D  # (rows, lanes)


@dataclass(frozen=True, eq=False)
class CompiledIntegrator:
    """The `Integrator` that runs a kernel on a problem."""

    kernel: Kernel
    problem: Problem

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        x = np.array(start, order="C")
        kernel = self.bound(self.problem.per_path_rows(x.shape[1]))
        for first, noise, keep, _ in windows:
            result = WindowResult(np.empty((len(keep), *x.shape)), np.empty_like(x))
            paces = self.problem.grid.paces_from(first)
            compile_function(advance)(kernel, x, paces, first, *noise, keep, *result)
            yield result

    def bound(self, per_path: Array) -> BoundKernel:
        """The kernel with the problem's values, and a block of its own to work in."""
        code, rows, stages = self.kernel.code, self.kernel.rows, self.kernel.stages
        constants = code.constants(self.problem.values)
        return BoundKernel(code.address, rows, stages, constants, per_path, code.work())


@lean
def advance(
    kernel: BoundKernel,
    x: Floats2D,
    paces: Paces,
    first: int,
    W: Floats3D,
    H: Floats3D,
    A: Floats3D,
    keep: Ints1D,
    kept: Floats3D,
    lowest: Floats2D,
) -> None:
    """Takes the steps of one window, for one block of paths after another.

    Args:
        kernel: The update, with its numbers.
        x: The paths, as (rows, paths). The states, which come first, are advanced in place.
        paces: The stretches of the grid, from the one that holds the first step.
        first: The number of the first step.
        W: The increments, as (steps, sources, paths). `H` and `A` are their areas.
        keep: The steps after which to keep the states, counted from the first.
        kept: Receives those states, as (kept, states, paths).
        lowest: Receives each state's least value, as (states, paths).
    """
    address, rows, stages, constants, per_path, work = kernel
    states, paths, block = len(lowest), x.shape[1], work.shape[1]
    W_row = rows.registers + rows.lowest
    H_row, A_row = W_row + rows.W, W_row + rows.W + rows.H

    for first_path in range(0, paths, block):
        lanes = min(block, paths - first_path)
        # Every copy among the registers starts as the state, and so do the least values.
        for copy_row in range(0, W_row, states):
            load_rows(work, copy_row, states, x, first_path, lanes)
        load_rows(work, A_row + rows.A, rows.per_path, per_path, first_path, lanes)
        saved = stretch = 0
        for step in range(len(W)):
            load_rows(work, W_row, rows.W, W[step], first_path, lanes)
            load_rows(work, H_row, rows.H, H[step], first_path, lanes)
            load_rows(work, A_row, rows.A, A[step], first_path, lanes)
            stretch = stretch_at(paces, stretch, first + step)
            pace = paces[stretch]
            constants[STEP_SLOT], constants[ROOT_STEP_SLOT] = pace.dt, pace.root_dt
            for stage in range(len(stages)):
                time = time_at(pace, first + step, stages[stage, _STAGE_TIME])
                run_lanes(address, work, constants, stages[stage], time, lanes)
            if saved < len(keep) and keep[saved] == step:
                store_rows(work, 0, states, kept[saved], first_path, lanes)
                saved += 1
        store_rows(work, 0, states, x, first_path, lanes)
        store_rows(work, rows.registers, states, lowest, first_path, lanes)
