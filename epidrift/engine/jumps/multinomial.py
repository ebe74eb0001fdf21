"""Euler-multinomial steps (Bretó, He, Ionides and King 2009).

Rates are read at the start of a step. Each individual then leaves its state with the chance that
their sum gives, by an exit that is chosen in proportion to them, and arrives at the step's end.
A transition that takes no one draws on an endless reservoir, which makes its count Poisson.

A step that is `merged` from several keeps its rates, and draws in that many parts. Its law is the
same, and its variates are those of a run with shorter steps, with which it can then be compared.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from epidrift.engine.jit import aligned, compile_function, lean
from epidrift.engine.jumps.faults import bad_rate
from epidrift.engine.jumps.variates import (
    CHANCE,
    OUT,
    RESERVOIR,
    REST,
    ROOM,
    SHAPE,
    TRIALS,
    binomials,
    exp,
    gammas,
)
from epidrift.engine.lanes import LaneCode
from epidrift.engine.lowering import run_lanes
from epidrift.engine.problem import EventError, Problem, Window, WindowResult
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.layout import Array

MOST_COUNTED = 2.0**53
_ORIGIN, _NOISE, _FIRST_GAIN = range(3)
_SIGNATURE = (
    "b1(intp, UniTuple(intp, 4), i8[:, ::1], i8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], "
    "f8[:, ::1], UniTuple(u8, 4), u4[::1], i8, i8, i8[::1], f8[:, :, ::1], f8[:, ::1], f8[::1], "
    "f8[::1], f8[::1])"
)
_U = np.uint64


class _Scheme:
    """The compiled rates, and a row of `exits` for each transition, with competing ones together.

    That row has its origin, the row of its noise or else −1, its first row in `gains`, and its own
    number. The rows of the work are the states, the reservoir, the per-path parameters, the rates,
    the noises, and then for each transition its hazard, and for each state its arrivals.
    """

    def __init__(self, equations: Equations, per_path: Sequence[int]) -> None:
        jumps, size = equations.transitions, equations.states.size
        reads = dict(zip(equations.x, range(size), strict=True))
        reads |= {equations.p[place]: row for row, place in enumerate(per_path, size + 1)}
        groups = defaultdict(list)
        for number, jump in enumerate(jumps):
            groups[jump.origins[0] if jump.origins else size + number].append(number)
        order = [(min(origin, size), k) for origin, group in groups.items() for k in group]
        rates, formulas = size + 1 + len(per_path), [jumps[k].rate for _, k in order]
        exits, gains = [], list[tuple[int, int]]()
        for origin, number in order:
            changes, _, noise = jumps[number]
            exits.append((origin, rates + len(formulas) if noise != 0 else -1, len(gains), number))
            formulas += [noise] * (noise != 0)
            gains += [change for change in changes if change[1] > 0]
        self.exits = np.array([*exits, (-1, -1, len(gains), -1)], np.int64)
        self.gains = np.array(gains, np.int64).reshape(-1, 2)
        hazards = rates + len(formulas)
        self.code = LaneCode(reads, dict(enumerate(formulas, rates)), hazards, 0)
        self.rows = self.code.rows + 2 * len(jumps) + size
        self.layout = (self.code.block, size, rates, self.code.rows)


_scheme = functools.lru_cache(maxsize=64)(_Scheme)


class MultinomialIntegrator:
    """A state's least value is −1 where it was empty while a rate would take from it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.scheme = problem, _scheme(problem.equations, tuple(problem.per_path))
        self.constants = self.scheme.code.constants(problem.values)
        self.advance = compile_function(_loop(problem.equations.has_noisy_rates), _SIGNATURE)

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        problem, scheme, grid = self.problem, self.scheme, self.problem.grid
        x, work = np.array(start, order="C"), aligned(scheme.rows * scheme.code.block)
        work[:] = 0
        own = np.array([*problem.per_path.values()], float).reshape(-1, x.shape[1])
        room, fault = aligned(ROOM), np.zeros(4)
        for window in windows:
            assert window.stream is not None
            *counter, channels = window.stream
            result = WindowResult(np.empty((len(window.keep), *x.shape)), np.zeros_like(x))
            if self.advance(
                scheme.code.address, scheme.layout, scheme.exits, scheme.gains, x, own,
                self.constants, grid.paces[grid.stretch_of(window.first) :], tuple(map(_U, counter)),
                channels, window.first, window.steps, window.keep, *result, work, room, fault,
            ):  # fmt: skip
                t, jump, rate, lane = fault
                states = work[int(lane) :: scheme.code.block][: len(x)]
                if not states.max() < MOST_COUNTED:
                    raise EventError(
                        f"By t = {t:.10g}, {problem.equations.states.labels[states.argmax()]} has passed "
                        f"{MOST_COUNTED:.0e}, beyond which whole numbers are not exact. Shorten t_end, or limit its growth."
                    )
                raise bad_rate(problem.equations, int(jump), rate, t, states)
            yield result


@functools.cache
def _loop(noisy: bool) -> Any:
    """A model without noise on its rates need not wait for the gammas to compile."""

    def advance(
        address: int,
        layout: tuple[int, int, int, int],
        exits: Array,
        gains: Array,
        x: Array,
        per_path: Array,
        constants: Array,
        paces: Array,
        stream: Any,
        channels: Array,
        first: int,
        steps: int,
        keep: Array,
        kept: Array,
        lowest: Array,
        work: Array,
        room: Array,
        fault: Array,
    ) -> bool:
        """Whether a rate was unusable. `fault` then has its time, transition, value and lane."""
        (block, size, rates, hazards), (seed, first_path, spent, merged) = layout, stream
        jumps = len(exits) - 1
        arrivals = hazards + 2 * jumps
        for start in range(0, x.shape[1], block):
            lanes, offset = min(block, x.shape[1] - start), _U(start)
            for row in range(rates):
                for lane in range(lanes):
                    at = offset + _U(lane)
                    work[_U(row * block + lane)] = (
                        x[row, at]
                        if row < size
                        else per_path[row - size - 1, at]
                        if row > size
                        else RESERVOIR
                    )
            saved = stretch = 0
            for step in range(first, first + steps):
                if stretch + 1 < len(paces) and paces[stretch + 1, 0] == step:
                    stretch += 1
                pace = paces[stretch]
                t, dt = pace[3] + (step - pace[0] + pace[6]) * pace[4] / pace[5], pace[1] / merged
                run_lanes(address, work, constants, constants, t, lanes)
                for jump in range(jumps):
                    origin = exits[jump, _ORIGIN]
                    pool, rate = _U(origin * block), _U((rates + jump) * block)
                    unusual = False
                    for lane in range(lanes):
                        n, r = work[pool + _U(lane)], work[rate + _U(lane)]
                        unusual |= (r != 0) & ~((n > 0) & (r > 0) & (r < math.inf))
                        room[OUT + lane] = r * dt / n if (n > 0) & (r > 0) else 0.0
                    for lane in range(lanes if unusual else 0):
                        n, r = work[pool + _U(lane)], work[rate + _U(lane)]
                        if n > 0 and not -1e-12 < r * dt < math.inf:
                            fault[0], fault[1], fault[2], fault[3] = t, exits[jump, -1], r, lane
                            return True
                        if n <= 0 and r * dt > 1e-12:
                            lowest[origin, start + lane] = -1.0
                    for lane in range(lanes):
                        work[rate + _U(lane)] = room[OUT + lane]

                for part in range(np.int64(merged)):
                    number, begin = spent + _U(step) * merged + _U(part), 0
                    while begin < jumps:
                        origin, end = exits[begin, _ORIGIN], begin + 1
                        while origin < size and exits[end, _ORIGIN] == origin:
                            end += 1
                        # Each exit's hazard, and the sum of it and those before it.
                        for jump in range(begin, end):
                            own, noise = _U((hazards + jump) * block), exits[jump, _NOISE]
                            total, rate = own + _U(jumps * block), _U((rates + jump) * block)
                            for lane in range(lanes):
                                room[OUT + lane] = 1.0
                            if noisy and noise >= 0:
                                for lane in range(lanes):
                                    shape = dt / work[_U(noise * block + lane)] ** 2
                                    room[SHAPE + lane] = shape if shape < 1e40 else 1e40
                                channel = _U(channels[exits[jump, -1]])
                                gammas(room, lanes, (seed, first_path + offset, number, channel))
                            for lane in range(lanes):
                                room[OUT + lane] *= work[rate + _U(lane)]
                                earlier = work[total - _U(block) + _U(lane)]
                                room[REST + lane] = room[OUT + lane] + (
                                    earlier if jump > begin else 0.0
                                )
                            for lane in range(lanes):
                                work[own + _U(lane)] = room[OUT + lane]
                            for lane in range(lanes):
                                work[total + _U(lane)] = room[REST + lane]

                        # First how many leave, and then how many of those take each exit.
                        pool, total = _U(origin * block), _U((hazards + jumps + end - 1) * block)
                        for lane in range(lanes):
                            h = work[total + _U(lane)]
                            stay = exp(-h)
                            series = h * (1 - h * (1 / 2 - h * (1 / 6 - h * (1 / 24))))
                            room[CHANCE + lane], room[REST + lane] = (
                                series if h < 2**-10 else 1 - stay,
                                stay,
                            )
                            room[TRIALS + lane] = work[pool + _U(lane)]
                        channel = _U(channels[exits[begin, -1]])
                        binomials(room, lanes, (seed, first_path + offset, number, channel))
                        for lane in range(lanes):
                            room[TRIALS + lane] = room[OUT + lane]
                        for lane in range(lanes if origin < size else 0):
                            work[pool + _U(lane)] -= room[OUT + lane]
                        for jump in range(end - 1, begin - 1, -1):
                            if jump > begin:
                                own = _U((hazards + jump) * block)
                                others = own + _U((jumps - 1) * block)
                                for lane in range(lanes):
                                    h, rest = work[own + _U(lane)], work[others + _U(lane)]
                                    share = 1 / (h + rest + 1e-300)
                                    room[CHANCE + lane], room[REST + lane] = h * share, rest * share
                                channel = _U(channels[exits[jump, -1]])
                                binomials(room, lanes, (seed, first_path + offset, number, channel))
                            taken = _U(OUT if jump > begin else TRIALS)
                            for gain in range(
                                exits[jump, _FIRST_GAIN], exits[jump + 1, _FIRST_GAIN]
                            ):
                                target, each = (
                                    _U((arrivals + gains[gain, 0]) * block),
                                    gains[gain, 1],
                                )
                                for lane in range(lanes):
                                    work[target + _U(lane)] += each * room[taken + _U(lane)]
                            for lane in range(lanes):
                                room[TRIALS + lane] -= room[OUT + lane]
                        begin = end

                keeping = saved < len(keep) and keep[saved] == step - first
                for row in range(size):
                    state, target, countless = _U(row * block), _U((arrivals + row) * block), False
                    for lane in range(lanes):
                        work[state + _U(lane)] += work[target + _U(lane)]
                        countless |= (work[target + _U(lane)] > 0) & (
                            work[state + _U(lane)] >= MOST_COUNTED
                        )
                        work[target + _U(lane)] = 0.0
                    for lane in range(lanes if countless else 0):
                        if work[state + _U(lane)] >= MOST_COUNTED:
                            fault[0], fault[3] = t, lane
                            return True
                    for lane in range(lanes if keeping else 0):
                        kept[saved, row, offset + _U(lane)] = work[state + _U(lane)]
                saved += keeping
            for row in range(size):
                for lane in range(lanes):
                    x[row, offset + _U(lane)] = work[_U(row * block + lane)]
        return False

    advance.__name__ += "_noisy" * noisy
    return lean(advance)
