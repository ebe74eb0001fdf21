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

from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.compiled.lowering import exp, run_lanes
from epidrift.engine.events.faults import bad_rate
from epidrift.engine.grid import Grid
from epidrift.engine.jit import aligned, compile_function, lean
from epidrift.engine.jumps.variates import (
    CHANCE,
    LARGEST_SHAPE,
    MOST_COUNTED,
    OUT,
    RESERVOIR,
    REST,
    ROOM,
    SHAPE,
    TRIALS,
    binomials,
    gammas,
)
from epidrift.engine.noise import Noise, Stream
from epidrift.engine.parallel import checkpoint
from epidrift.engine.philox import inlined
from epidrift.engine.problem import BLOCKED, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

_CARRIED = 256  # steps at a time, so that Ctrl-C is heard
_ORIGIN, _NOISE, _FIRST_GAIN, _NUMBER = range(4)
_SIGNATURE = (
    "b1(intp, intp, i8[:, ::1], i8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], UniTuple(u8, 4), "
    "u4[::1], i8, i8, i8[::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[::1])"
)
_U = np.uint64


class _Scheme:
    """The compiled rates, and a row of `exits` for each transition, with competing ones together.

    That row has its origin, the row of its noise or else −1, its first row in `gains`, and its own
    number. The rows of the work are the states, the reservoir, the per-path parameters, the rates,
    the noises, and then each transition's hazard, their sums, and each state's arrivals.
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


_scheme = functools.lru_cache(maxsize=64)(_Scheme)


class MultinomialIntegrator:
    """A path is NaN once a count is too large for a float to hold exactly."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.scheme = problem, _scheme(problem.equations, tuple(problem.per_path))
        self.constants = self.scheme.code.constants(problem.values)
        self.advance = compile_function(_loop(problem.equations.has_noisy_rates), _SIGNATURE)

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        problem, spans = self.problem, ((w.first, w.steps, w.keep) for w in windows)
        assert problem.stream is not None
        return self._run(start, problem.per_path.values(), problem.grid, problem.stream, spans)

    def carry(self, x: Array, own: Array, grid: Grid, seed: int) -> None:
        """To the end of a grid, in place, with the draws of a `Run` and none of its bookkeeping."""
        stream = Noise(seed, self.problem.equations.sources.size).stream(range(x.shape[1]))
        counts = ((k, min(_CARRIED, grid.steps - k)) for k in range(0, grid.steps, _CARRIED))
        spans = ((first, steps, np.array([steps - 1])) for first, steps in counts)
        for result in self._run(x, own, grid, stream, spans):
            checkpoint()
            x[:] = result.kept[0]

    def _run(
        self,
        start: Array,
        own: Iterable[Array],
        grid: Grid,
        stream: Stream,
        spans: Iterable[tuple[int, int, Array]],
    ) -> Iterator[WindowResult]:
        scheme, (size, paths) = self.scheme, start.shape
        x = np.vstack([start, np.full(paths, RESERVOIR), *own])
        work = aligned(scheme.rows * scheme.code.block).reshape(scheme.rows, -1)
        work[:], room, fault = 0, aligned(ROOM), np.zeros(4)
        counter = tuple(map(_U, stream[:4]))
        for first, steps, keep in spans:
            kept, lowest = np.empty((len(keep), size, paths)), np.zeros((size, paths))
            if self.advance(
                scheme.code.address, scheme.code.rows, scheme.exits, scheme.gains, x,
                self.constants, grid.paces[grid.stretch_of(first) :], counter, stream.channels,
                first, steps, keep, kept, lowest, work, room, fault,
            ):  # fmt: skip
                t, jump, rate, lane = fault
                raise bad_rate(self.problem.equations, int(jump), rate, t, work[:size, int(lane)])
            yield WindowResult(kept, lowest)


@functools.cache
def _loop(noisy: bool) -> Any:
    """A model without noise on its rates need not wait for the gammas to compile."""

    def advance(
        address: int,
        hazards: int,
        exits: Array,
        gains: Array,
        x: Array,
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
        (seed, first_path, spent, merged), size, rates = stream, len(lowest), len(x)
        jumps, block = len(exits) - 1, work.shape[1]
        totals, arrivals = hazards + jumps, hazards + 2 * jumps
        for start in range(0, x.shape[1], block):
            lanes, offset, saved, stretch = min(block, x.shape[1] - start), _U(start), 0, 0
            for row in range(rates):
                for lane in range(lanes):
                    work[row, lane] = x[row, offset + _U(lane)]
            for step in range(first, first + steps):
                if stretch + 1 < len(paces) and paces[stretch + 1, 0] == step:
                    stretch += 1
                pace = paces[stretch]
                t, dt = pace[3] + (step - pace[0] + pace[6]) * pace[4] / pace[5], pace[1] / merged
                run_lanes(address, work, constants, constants, t, lanes)
                for jump in range(jumps):
                    origin, rate = exits[jump, _ORIGIN], rates + jump
                    bad = _unusable(work, room, lanes, origin, rate, dt, lowest, start)
                    if bad >= 0:
                        fault[0], fault[1] = t, exits[jump, _NUMBER]
                        fault[2], fault[3] = work[rate, bad], bad
                        return True

                for part in range(np.int64(merged)):
                    counter, begin = (
                        (seed, first_path + offset, spent + _U(step) * merged + _U(part)),
                        0,
                    )
                    for jump in range(jumps):
                        origin, noise = exits[jump, _ORIGIN], exits[jump, _NOISE]
                        hazard, total = rates + jump, totals + jump
                        if noisy and noise >= 0:
                            own = (*counter, _U(channels[exits[jump, _NUMBER]]))
                            _shaken(work, room, lanes, hazard, noise, dt, own)
                        else:
                            for lane in range(lanes):
                                room[OUT + lane] = work[hazard, lane]
                        _summed(work, room, lanes, hazards + jump, total, jump > begin)
                        if origin < size and exits[jump + 1, _ORIGIN] == origin:
                            continue
                        # First how many leave, and then how many of those take each exit.
                        _leaving(work, room, lanes, origin, total)
                        binomials(room, lanes, (*counter, _U(channels[exits[begin, _NUMBER]])))
                        _left(work, room, lanes, origin, size)
                        for way in range(jump, begin, -1):
                            _choosing(work, room, lanes, hazards + way, totals + way - 1)
                            binomials(room, lanes, (*counter, _U(channels[exits[way, _NUMBER]])))
                            _arrive(work, room, lanes, exits, gains, way, arrivals)
                        for lane in range(lanes):
                            room[OUT + lane] = room[TRIALS + lane]
                        _arrive(work, room, lanes, exits, gains, begin, arrivals)
                        begin = jump + 1

                _admit(work, lanes, size, arrivals)
                if saved < len(keep) and keep[saved] == step - first:
                    for row in range(size):
                        for lane in range(lanes):
                            kept[saved, row, offset + _U(lane)] = work[row, lane]
                    saved += 1
            for row in range(size):
                for lane in range(lanes):
                    x[row, offset + _U(lane)] = work[row, lane]
        return False

    return lean(advance)


@lean
def _unusable(
    work: Array,
    room: Array,
    lanes: int,
    origin: int,
    rate: int,
    dt: float,
    lowest: Array,
    start: int,
) -> int:
    """A lane whose rate is no rate. Or else −1, and the rates become each one's hazard."""
    unusual = False
    for lane in range(lanes):
        n, r = work[origin, lane], work[rate, lane]
        unusual |= (r != 0) & ~((n > 0) & (r > 0) & (r < math.inf))
        room[OUT + lane] = r * dt / n if (n > 0) & (r > 0) else 0.0
    for lane in range(lanes if unusual else 0):
        n, expected = work[origin, lane], work[rate, lane] * dt
        if n > 0 and not -1e-12 < expected < math.inf and not math.isnan(work[0, lane]):
            return lane
        if n <= 0 and expected > 1e-12:
            lowest[origin, start + lane] = BLOCKED
    for lane in range(lanes):
        work[rate, lane] = room[OUT + lane]
    return -1


@lean
def _shaken(
    work: Array, room: Array, lanes: int, hazard: int, noise: int, dt: float, counter: Any
) -> None:
    """The hazard times a gamma of mean 1 and variance noise² / dt."""
    for lane in range(lanes):
        shape = dt / work[noise, lane] ** 2
        room[SHAPE + lane] = shape if shape < LARGEST_SHAPE else LARGEST_SHAPE
    gammas(room, lanes, counter)
    for lane in range(lanes):
        room[OUT + lane] *= work[hazard, lane]


@inlined
def _summed(work: Array, room: Array, lanes: int, hazard: int, total: int, further: bool) -> None:
    """Keeps an exit's hazard, and its sum with those of the same origin before it."""
    for lane in range(lanes):
        work[hazard, lane] = room[OUT + lane]
        work[total, lane] = room[OUT + lane] + (work[total - 1, lane] if further else 0.0)


@inlined
def _leaving(work: Array, room: Array, lanes: int, origin: int, total: int) -> None:
    for lane in range(lanes):
        h = work[total, lane]
        stay, series = exp(-h), h * (1 - h * (1 / 2 - h * (1 / 6 - h * (1 / 24))))
        room[CHANCE + lane], room[REST + lane] = series if h < 2**-10 else 1 - stay, stay
        room[TRIALS + lane] = work[origin, lane]


@inlined
def _left(work: Array, room: Array, lanes: int, origin: int, reservoir: int) -> None:
    for lane in range(lanes):
        room[TRIALS + lane] = room[OUT + lane]
        work[origin, lane] -= room[OUT + lane] if origin < reservoir else 0.0


@inlined
def _choosing(work: Array, room: Array, lanes: int, hazard: int, others: int) -> None:
    for lane in range(lanes):
        own, rest = work[hazard, lane], work[others, lane]
        share = 1 / (own + rest + 1e-300)
        room[CHANCE + lane], room[REST + lane] = own * share, rest * share


@inlined
def _arrive(
    work: Array, room: Array, lanes: int, exits: Array, gains: Array, way: int, arrivals: int
) -> None:
    """Those who took an exit wait for the end of the step."""
    for gain in range(exits[way, _FIRST_GAIN], exits[way + 1, _FIRST_GAIN]):
        target, each = arrivals + gains[gain, 0], gains[gain, 1]
        for lane in range(lanes):
            work[target, lane] += each * room[OUT + lane]
    for lane in range(lanes):
        room[TRIALS + lane] -= room[OUT + lane]


@inlined
def _admit(work: Array, lanes: int, size: int, arrivals: int) -> None:
    for row in range(size):
        countless = False
        for lane in range(lanes):
            new = work[arrivals + row, lane]
            work[row, lane], work[arrivals + row, lane] = work[row, lane] + new, 0.0
            countless |= (new > 0) & (work[row, lane] >= MOST_COUNTED)
        for lane in range(lanes if countless else 0):
            if work[row, lane] >= MOST_COUNTED:
                for state in range(size):
                    work[state, lane] = math.nan
