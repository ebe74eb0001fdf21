"""The exact jump process of a model's transitions, by Gillespie's direct method (1977).

At each jump every rate is computed. The wait is exponential at their total, and the transition is
chosen in proportion to them. The rates must not depend on time.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Annotated

import numpy as np
from numpy import uint64

from epidrift.engine.compiled.blocks import run_lanes
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.compiled.lowering import ONE_PATH
from epidrift.engine.jit import compile_function, lean
from epidrift.engine.jumps.watch import Watch, note_jump, note_states
from epidrift.engine.parallel import checkpoint
from epidrift.engine.philox import DIRECT, UNIFORM_BITS, philox, uniform
from epidrift.engine.problem import Integrator, Problem, Window, WindowResult
from epidrift.engine.signatures import Floats1D, Floats2D, Floats3D, Record
from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import terms_in
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.undefined import why_undefined

MOST_JUMPS_IN_A_PATH = 10**9
_JUMPS_IN_A_CALL = 2**20
"""The loop returns after so many, so that Ctrl-C is heard."""
_MOST_TERMS = 10_000
_ALL_VALID = -1


class _Change(Record):
    """What a transition adds to one state."""

    state: np.uint32
    amount: float


class _Cursor(Record):
    """How far the loop has got, so that it can stop at any jump and carry on."""

    path: int
    time: float
    jumps: int  # of that path
    saved: int  # how many of its times


def jump_paths(
    equations: Equations,
    start: Array,
    values: Array,
    times: Array,
    seed: int,
    paths: range,
    watch: Watch | None = None,
) -> Array:
    """The counts at some times since the start, as (times, states, paths).

    A path is NaN once it has taken `MOST_JUMPS_IN_A_PATH`.
    """
    code, changes = _compiled_transitions(equations)
    constants, work, cursor = code.constants(values), code.work(), _Cursor.blank()
    out = np.full((len(times), len(start), len(paths)), np.nan)
    watch = watch or Watch.of(equations, len(paths))
    while cursor.path < len(paths):
        checkpoint()
        invalid = compile_function(_jump)(
            code.address, constants, changes, start, times, uint64(seed), paths.start,
            work, cursor, out, watch,
        )  # fmt: skip
        if invalid != _ALL_VALID:
            x, rates = np.split(work[:, 0], [len(start)])
            state = ", ".join(map("{} = {:g}".format, equations.states.labels, x))
            rate = equations.transitions[invalid].rate
            remedy = why_undefined(equations, [rate], cursor.time, x, values) or (
                "A rate must be finite, never negative, and zero when the state that it drains is "
                "empty, or has too few."
            )
            raise EpidriftError(
                f"The rate of {equations.sources.labels[invalid]} is {rates[invalid]:g} at "
                f"{state}. {remedy}"
            )
    return out


def prepare(problem: Problem) -> Integrator:
    """The method as an adapter. It takes each path to its end, and so all windows at once."""

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        assert problem.stream is not None
        grid, (seed, first, *_) = problem.grid, problem.stream
        looks = [grid.time(each.first + 1 + each.keep) - grid.t_start for each in windows]
        paths = range(first, first + x.shape[1])
        model = problem.equations, problem.start, problem.values
        counts = jump_paths(*model, np.concatenate(looks), seed, paths, problem.watch)
        for kept in np.split(counts, np.cumsum(list(map(len, looks)))[:-1]):
            yield WindowResult(kept, np.zeros_like(x))

    return integrate


@functools.lru_cache(maxsize=32)
def _compiled_transitions(equations: Equations) -> tuple[LaneCode, Array]:
    """The code that sets the rates, in the rows after the states; and the transitions' changes.

    Those are (transitions, most changes), padded with changes of nothing.
    """
    jumps, states = equations.transitions, equations.states.size
    rates = [jump.rate for jump in jumps]
    if (terms := terms_in(rates)) > _MOST_TERMS:
        raise EpidriftError(
            f"Exact jumps compute every rate at every event. These rates have {terms:,} terms in "
            f"their sums, and the limit is {_MOST_TERMS:,}. Use simulate, or fewer patches."
        )
    reads = {symbol: row for row, symbol in enumerate(equations.x)}
    code = LaneCode(reads, dict(enumerate(rates, states)), states + len(jumps), block=ONE_PATH)
    changes = _Change.array(len(jumps), max(len(jump.changes) for jump in jumps))
    for row, jump in zip(changes, jumps, strict=True):
        row[: len(jump.changes)] = list(jump.changes)
    return code, changes


@lean
def _jump(
    address: int,
    constants: Floats1D,
    changes: Annotated[Array, _Change, 2],
    start: Floats1D,
    times: Floats1D,
    seed: uint64,
    first_path: int,
    work: Floats2D,
    cursor: _Cursor,
    out: Floats3D,
    watch: Watch,
) -> int:
    """Takes jumps from the cursor on. It returns a transition whose rate is invalid, if one is."""
    states, (transitions, most_changes) = len(start), changes.shape
    x, rates = work[:states, 0], work[states:, 0]
    for _ in range(_JUMPS_IN_A_CALL):
        if cursor.path == out.shape[2]:
            break
        if cursor.jumps == 0:
            for state in range(states):
                x[state] = start[state]
            note_states(watch.weights, watch.marks[cursor.path], x, 0.0, watch.since)

        run_lanes(address, work, constants, constants, cursor.time, 1)
        total = 0.0
        for k in range(transitions):
            overdraws = False
            for j in range(most_changes):
                overdraws |= x[changes[k, j].state] + changes[k, j].amount < 0
            if not 0 <= rates[k] < math.inf or (overdraws and rates[k] > 0):
                return k
            total += rates[k]

        path = uint64(first_path + cursor.path)
        a, b, c, d = philox(path, uint64(cursor.jumps), uint64(0), uint64(DIRECT), seed)
        cursor.time -= math.log(uniform(a, b)) / total
        while cursor.saved < len(times) and times[cursor.saved] < cursor.time:
            for state in range(states):
                out[cursor.saved, state, cursor.path] = x[state]
            cursor.saved += 1
        if cursor.saved == len(times) or cursor.jumps == MOST_JUMPS_IN_A_PATH:
            cursor.path += 1
            cursor.time = cursor.jumps = cursor.saved = 0
            continue

        # This uniform lacks the half unit that `uniform` adds. Seeded paths rely on that.
        mark = (c * 2.0**20 + (d >> uint64(12))) * 2.0**-UNIFORM_BITS * total
        chosen, reached = 0, rates[0]
        while reached <= mark and chosen + 1 < transitions:
            chosen += 1
            reached += rates[chosen]
        for j in range(most_changes):
            x[changes[chosen, j].state] += changes[chosen, j].amount
        note_jump(watch.changes, watch.marks[cursor.path], chosen, cursor.time, watch.since)
        cursor.jumps += 1
    return _ALL_VALID
