"""The loop that advances blocks of paths, generated around any symbolic update and compiled.

All that the inner loop touches lies in one array, at constant distances. The compiler can then
prove that the lanes are independent, and uses vector instructions however large the model is.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from epidrift.engine.jit import aligned, compile_source
from epidrift.engine.lowering import lane_loop
from epidrift.engine.problem import ROOT_STEP, STEP, Integrator, Problem, Window, WindowResult
from epidrift.models.formulas.codegen import Program
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.symbols import symbols

_SIGNATURE = (
    "void(f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8, "
    "f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], i8[::1], f8[:, :, ::1], f8[:, ::1], f8[::1])"
)
_TEMPLATE = """\
def kernel(x, per_path, constants, stages, paces, first, W, H, A, keep, kept, lowest, work):
    for start in range(0, x.shape[1], {block}):
        lanes = min({block}, x.shape[1] - start)
        offset = uint64(start)
        for row in range({registers} + {states}):
            for lane in range(lanes):
                work[uint64(row * {block} + lane)] = x[row % {states}, offset + uint64(lane)]
        for row in range(len(per_path)):
            for lane in range(lanes):
                work[uint64((row + {own}) * {block} + lane)] = per_path[row, offset + uint64(lane)]
        saved = stretch = 0
        for step in range(W.shape[0]):
            {load_noise}
            if stretch + 1 < len(paces) and paces[stretch + 1, 0] == first + step:
                stretch += 1
            pace = paces[stretch]
            constants[-2], constants[-1] = pace[1], pace[2]
            for stage in range({stages}):
                elapsed = (first + step - pace[0] + stages[stage, 0]) * pace[4] / pace[5]
                update(work, constants, stages[stage], pace[3] + elapsed, lanes)
            if saved < keep.shape[0] and keep[saved] == step:
                for row in range({states}):
                    for lane in range(lanes):
                        kept[saved, row, offset + uint64(lane)] = work[uint64(row * {block} + lane)]
                saved += 1
        for row in range({states}):
            for lane in range(lanes):
                x[row, offset + uint64(lane)] = work[uint64(row * {block} + lane)]
                least = work[uint64((row + {registers}) * {block} + lane)]
                lowest[row, offset + uint64(lane)] = least
"""
_LOAD_NOISE = """\
for row in range({count}):
    for lane in range(lanes):
        work[uint64((row + {first}) * {block} + lane)] = {name}[step, row, offset + uint64(lane)]"""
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
        source, once, each_lane = _code(equations, rule, counts, per_path, block)
        self.scope = {"update": lane_loop(once, each_lane, block), "uint64": np.uint64}
        # The cache knows a kernel by its source, so that must hold all that goes into it.
        self.source = "\n# ".join([source, *once, *each_lane])
        self.function = compile_source(self.source, _SIGNATURE, self.scope)

    def integrator(self, problem: Problem) -> Integrator:
        grid = problem.grid

        def integrate(start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
            x, work = np.array(start, order="C"), aligned(self._work_size)
            own = np.array([problem.per_path[place] for place in self._per_path], dtype=float)
            arguments = (
                x,
                own.reshape(-1, x.shape[1]),
                np.append(problem.values, [0, 0]),
                self._stages,
            )
            for first, noise, keep, _ in windows:
                result = WindowResult(np.empty((len(keep), *x.shape)), np.empty_like(x))
                paces = grid.paces[grid.stretch_of(first) :]
                self.function(*arguments, paces, float(first), *noise, keep, *result, work)
                yield result

        return integrate


def _code(
    equations: Equations,
    rule: UpdateRule,
    counts: dict[str, int],
    per_path: Sequence[int],
    block: int,
) -> tuple[str, list[str], list[str]]:
    """The loop's source, and the lines of its update: those for all lanes, and those for each."""
    states, registers = equations.states.size, len(rule.registers)
    rows = {symbol: row for row, symbol in enumerate(rule.registers)}
    load_noise = []
    for name, count in counts.items():
        first = len(rows) + states
        rows |= {symbol: first + row for row, symbol in enumerate(symbols(name, count))}
        if count:
            load_noise += _LOAD_NOISE.format(
                name=name, count=count, first=first, block=block
            ).split("\n")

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
    source = _TEMPLATE.format(
        block=block,
        states=states,
        registers=registers,
        own=own,
        stages=len(rule.stages),
        load_noise=("\n" + 12 * " ").join(load_noise),
    )
    return source, once, each_lane
