"""The exact jump process of a model's transitions, by Gillespie's direct method, compiled."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from epidrift.engine.jit import compile_source
from epidrift.engine.parallel import checkpoint
from epidrift.errors import EpidriftError
from epidrift.models.codegen.source import Program, namespace
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import terms_in, writing_out
from epidrift.models.expressions.symbols import parameters_in
from epidrift.models.expressions.tables import Column
from epidrift.models.formulas.equations import Equations

MOST_EVENTS_IN_A_PATH = 10**9
_EVENTS_IN_A_CALL = 2**20
_SIGNATURE = (
    "i8(f8[::1], f8[::1], f8[::1], i8[:, :, ::1], u8, i8, f8[:, :, ::1], f8[::1], i8[::1], f8[::1])"
)
# An event's two uniforms come from the counter (path, event, 0, 3), which no normal uses.
# `place` holds the path, its next save and its events so far, and `x` ends with the time. So a call
# can stop at any event, and the next carries on. It returns an invalid transition, or else -1.
_TEMPLATE = """\
def kernel(start, p, times, changes, seed, first_path, out, x, place, rates):
    {invariants}
    for _ in range({budget}):
        path, saved, events = place[0], place[1], place[2]
        if path == out.shape[2]:
            break
        if events == 0:
            for state in range(len(start)):
                x[state] = start[state]
            x[-1] = 0.0
        {rates}
        total = 0.0
        for k in range(len(rates)):
            empty = False
            for j in range(changes.shape[1]):
                empty |= x[changes[k, j, 0]] + changes[k, j, 1] < 0
            if not 0 <= rates[k] < inf or (empty and rates[k] > 0):
                return k
            total += rates[k]
        a, b, c, d = philox(uint64(first_path + path), uint64(events), uint64(0), uint64(3), seed)
        x[-1] -= log(uniform(a, b)) / total
        while saved < len(times) and times[saved] < x[-1]:
            for state in range(len(start)):
                out[saved, state, path] = x[state]
            saved += 1
        if saved == len(times) or events == {most}:
            place[0], place[1], place[2] = path + 1, 0, 0
            continue
        mark, k, reached = (c * 2.0**20 + (d >> uint64(12))) * 2.0**-52 * total, 0, rates[0]
        while reached <= mark and k + 1 < len(rates):
            k += 1
            reached += rates[k]
        for j in range(changes.shape[1]):
            x[changes[k, j, 0]] += changes[k, j, 1]
        place[1], place[2] = saved, events + 1
    return -1
"""
_MOST_TERMS = 10_000
_LOOKUPS: dict[str, Callable[..., float]] = {
    "entry": lambda column, index: column[int(min(index, len(column) - 1)) if index > 0 else 0],
    "rank_left": lambda column, value: float(np.searchsorted(column, value, "left")),
    "rank_right": lambda column, value: float(np.searchsorted(column, value, "right")),
}


@functools.lru_cache(maxsize=32)
def _kernel(equations: Equations) -> tuple[Callable[..., Any], list[Column]]:
    """With the columns of its tables, whose numbers it takes after the parameters."""
    from numba.extending import register_jitable

    from epidrift.engine.philox import philox, uniform

    if (terms := terms_in(jump.rate for jump in equations.transitions)) > _MOST_TERMS:
        raise EpidriftError(
            f"Exact jumps compute every rate at every event. These rates have {terms:,} terms in "
            f"their sums, and the limit is {_MOST_TERMS:,}. Use simulate, or fewer patches."
        )
    program = Program(equations.x, scalar=True)
    formulas = list(map(writing_out(), (jump.rate for jump in equations.transitions)))
    rates = [f"rates[{k}] = {program.name(formula)}" for k, formula in enumerate(formulas)]
    used = parameters_in(formulas)
    inputs, first = [f"{p} = p[{place}]" for p, place in used.items()], equations.parameters.size
    for column, name in program.columns.items():
        inputs.append(f"{name} = p[{first}:{first + column.rows}]")
        first += column.rows
    source = _TEMPLATE.format(
        budget=_EVENTS_IN_A_CALL,
        most=MOST_EVENTS_IN_A_PATH,
        invariants="\n    ".join(inputs + program.invariant_lines),
        rates="\n        ".join(
            [f"{x} = x[{i}]" for i, x in enumerate(equations.x)] + program.varying_lines + rates
        ),
    )
    scope = namespace(np) | {name: register_jitable(each) for name, each in _LOOKUPS.items()}
    scope |= {"philox": philox, "uniform": uniform, "uint64": np.uint64}
    return compile_source(source, _SIGNATURE, scope), list(program.columns)


def jump_paths(
    equations: Equations, start: Array, values: Array, times: Array, seed: int, paths: range
) -> Array:
    """The counts as (times, states, paths). A path is NaN once past the limit of events."""
    kernel, columns = _kernel(equations)
    values = np.concatenate([values, *(column.read(values) for column in columns)])
    most = max(1, *(len(jump.changes) for jump in equations.transitions))
    changes = np.array([(*jump.changes, *[(0, 0)] * most)[:most] for jump in equations.transitions])
    out = np.full((len(times), len(start), len(paths)), np.nan)
    x, place, rates = np.empty(len(start) + 1), np.zeros(3, dtype=np.int64), np.empty(len(changes))
    while place[0] < len(paths):
        checkpoint()
        invalid = kernel(
            start, values, times, changes, np.uint64(seed), paths.start, out, x, place, rates
        )
        if invalid >= 0:
            state = ", ".join(
                f"{label} = {n:g}" for label, n in zip(equations.states.labels, x[:-1], strict=True)
            )
            raise EpidriftError(
                f"The rate of {equations.sources.labels[invalid]} is {rates[invalid]:g} at "
                f"{state}. A rate must be finite, never negative, and zero when the state that it "
                "drains is empty, or has too few."
            )
    return out
