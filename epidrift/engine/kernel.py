"""The loop that advances blocks of paths, around any symbolic update.

All that an update touches lies in one array, at constant distances. The compiler can then prove
that the lanes are independent, and uses vector instructions however large the model is. Only the
update is compiled for each model: the loop around it takes several times as long, and serves all.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from epidrift.engine.jit import aligned, compile_function, compile_source
from epidrift.engine.lowering import lane_loop, run_lanes
from epidrift.engine.problem import ROOT_STEP, STEP, Integrator, Problem, Window, WindowResult
from epidrift.models.formulas.codegen import Program
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.symbols import symbols

_SIGNATURE = (
    "void(intp, UniTuple(intp, 6), f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8, "
    "f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], i8[::1], f8[:, :, ::1], f8[:, ::1], f8[::1])"
)
_FAST_MEMORY = 2**12  # floats: what a block should occupy, to stay in the first-level cache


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

    `per_path` are the positions of the parameters of which each path has its own value.
    """

    def __init__(
        self, equations: Equations, rule: UpdateRule, per_path: Sequence[int] = ()
    ) -> None:
        counts = {"W": equations.sources.size, "H": rule.space_time_areas, "A": rule.levy_areas}
        rows = len(rule.registers) + equations.states.size + sum(counts.values()) + len(per_path)
        # An odd number of cache lines in a row keeps the rows from competing for the same sets.
        block = 256 if rows <= 16 else max(32, 2 ** int(math.log2(_FAST_MEMORY / rows))) + 8
        self._per_path = per_path
        self._work_size = rows * block
        self._stages = np.array(rule.stages, dtype=float)
        self._layout = (block, equations.states.size, len(rule.registers), *counts.values())
        once, each_lane = _code(equations, rule, counts, per_path)
        self.scope = {"address": lane_loop(once, each_lane, block)}
        # The cache knows a kernel by its source, so that must hold all that goes into it.
        self.source = "\n# ".join(["def kernel(): return address()", str(block), *once, *each_lane])
        self._update = compile_source(self.source, "intp()", self.scope)()
        self._advance = compile_function(_advance, _SIGNATURE)

    def integrator(self, problem: Problem) -> Integrator:
        grid = problem.grid

        def integrate(start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
            x, work = np.array(start, order="C"), aligned(self._work_size)
            own = np.array([problem.per_path[place] for place in self._per_path], dtype=float)
            arguments = (
                self._update,
                self._layout,
                x,
                own.reshape(-1, x.shape[1]),
                np.append(problem.values, [0, 0]),
                self._stages,
            )
            for first, noise, keep, _ in windows:
                result = WindowResult(np.empty((len(keep), *x.shape)), np.empty_like(x))
                paces = grid.paces[grid.stretch_of(first) :]
                self._advance(*arguments, paces, float(first), *noise, keep, *result, work)
                yield result

        return integrate


def _code(
    equations: Equations,
    rule: UpdateRule,
    counts: dict[str, int],
    per_path: Sequence[int],
) -> tuple[list[str], list[str]]:
    """The lines of the update: those for all lanes, and those for each."""
    states, registers = equations.states.size, len(rule.registers)
    rows = {symbol: row for row, symbol in enumerate(rule.registers)}
    for name, count in counts.items():
        first = len(rows) + states
        rows |= {symbol: first + row for row, symbol in enumerate(symbols(name, count))}

    own = len(rows) + states
    rows |= {equations.p[place]: own + row for row, place in enumerate(per_path)}

    program = Program(rows, scalar=True)
    results = [program.name(update) for update in rule.updates]
    stage = symbols("stage", len(rule.stages[0]))
    once = [f"{name} = constants[{i}]" for i, name in enumerate([*equations.p, STEP, ROOT_STEP])]
    once += [f"{name} = stage[{i}]" for i, name in enumerate(stage)] + program.invariant_lines
    each_lane = [f"{name} = work[{row}]" for name, row in rows.items()] + program.varying_lines
    each_lane += [f"work[{row}] = {result}" for row, result in enumerate(results)]
    for state in equations.nonnegative:
        low, value = f"work[{registers + state}]", results[rule.watched + state]
        each_lane += [f"low = {low}", f"{low} = {value} if {value} < low else low"]
    return once, each_lane


def _advance(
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
            constants[-2], constants[-1] = pace[1], pace[2]
            for stage in range(len(stages)):
                elapsed = (first + step - pace[0] + stages[stage, 0]) * pace[4] / pace[5]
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
