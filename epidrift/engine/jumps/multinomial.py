"""Euler-multinomial steps (Bretó, He, Ionides and King 2009).

Rates are read at the start of a step. A transition's *hazard* is its rate for one individual, times
the step. Each individual leaves its state with the chance 1 − exp(−h), where h is the sum of the
hazards of that state's exits. It takes an exit in proportion to them, and arrives at the end of the
step. A transition that takes no one draws on an endless reservoir, which makes its count Poisson.

A step that is `merged` from several keeps its rates, and draws in that many parts. Its law is the
same, and its variates are those of a run with shorter steps, with which it can then be compared.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, NamedTuple

import numpy as np
from numpy import uint64

from epidrift.engine.compiled.blocks import load_rows, run_lanes, store_rows, stretch_at, time_at
from epidrift.engine.compiled.elementary import vector_exp
from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.events.faults import BAD_RATE, LoopFault, bad_rate
from epidrift.engine.events.firing import report
from epidrift.engine.grid import Paces
from epidrift.engine.intrinsics import as_float
from epidrift.engine.jit import aligned, compile_function, inlined, lean
from epidrift.engine.jumps.variates import (
    CHANCE,
    COMPLEMENT,
    LARGEST_SHAPE,
    MOST_COUNTED,
    OUT,
    PATH,
    RESERVOIR,
    SCRATCH_SIZE,
    SEED,
    SHAPE,
    TINY,
    TRIALS,
    Counters,
    binomials,
    gammas,
)
from epidrift.engine.noise import Stream
from epidrift.engine.problem import BLOCKED, EventError, Problem, Window, WindowResult
from epidrift.engine.signatures import Floats1D, Floats2D, Floats3D, Ints1D, Record, Seeds
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

_NO_NOISE = _NO_LANE = -1
_NEGLIGIBLE_COUNT = 1e-12
"""A rate that expects fewer jumps than this in a step is taken for a zero that was rounded."""
_SMALL_HAZARD = 2.0**-10
"""Below this, four terms of its series give 1 − exp(−h) more accurately than the subtraction."""


class Origin(Record):
    """A state that transitions take from, or the reservoir. Its exits lie next to each other."""

    row: int
    first_exit: int
    last_exit: int


class Exit(Record):
    """A transition, as a way out of its origin."""

    transition: int
    origin: int  # its row
    noise: int  # the row of its noise's intensity, or _NO_NOISE
    first_gain: int
    end_of_gains: int


class Gain(Record):
    """What a state gains for each individual that takes an exit."""

    state: int
    amount: int


class BoundMultinomial(NamedTuple):
    """A model's steps, with their numbers and room to work.

    The rows of `work` are the states, the reservoir, the per-path parameters, each exit's rate, and
    the intensities of any noise. From `first_hazard` on they are each exit's hazard, the running
    sums of those within each origin, and each state's arrivals.
    """

    address: int  # of the code that sets the rates and the intensities
    constants: Floats1D
    origins: Annotated[Array, Origin, 1]
    exits: Annotated[Array, Exit, 1]
    gains: Annotated[Array, Gain, 1]
    first_hazard: int
    work: Floats2D  # (rows, lanes)
    scratch: Floats1D  # for `variates`
    fault: LoopFault


class _Block(NamedTuple):
    """The paths that are being stepped: their `work`, the `scratch` of `variates`, their count."""

    work: Floats2D
    scratch: Floats1D
    lanes: int


@functools.lru_cache(maxsize=64)
def _rate_code(
    equations: Equations, per_path: Sequence[int]
) -> tuple[LaneCode, Array, Array, Array]:
    """A model's rates as machine code, with its `Origin`s, their `Exit`s, and the `Gain`s."""
    jumps, reservoir = equations.transitions, equations.states.size
    reads = {symbol: row for row, symbol in enumerate(equations.x)}
    reads |= {equations.p[place]: row for row, place in enumerate(per_path, reservoir + 1)}
    first_rate = reservoir + 1 + len(per_path)

    competing = defaultdict(list)
    for number, jump in enumerate(jumps):  # A transition that takes no one competes with none.
        competing[jump.origins[0] if jump.origins else reservoir + number].append(number)
    formulas = [jumps[number].rate for numbers in competing.values() for number in numbers]
    origins: list[tuple[int, ...]] = []
    exits: list[tuple[int, ...]] = []
    gains: list[tuple[int, int]] = []
    for origin, numbers in competing.items():
        row = min(origin, reservoir)
        origins.append((row, len(exits), len(exits) + len(numbers) - 1))
        for number in numbers:
            jump, first_gain, noise = jumps[number], len(gains), _NO_NOISE
            gains += [(state, amount) for state, amount in jump.changes if amount > 0]
            if jump.noise != 0:
                noise = first_rate + len(formulas)
                formulas.append(jump.noise)
            exits.append((number, row, noise, first_gain, len(gains)))
    return (
        LaneCode(reads, dict(enumerate(formulas, first_rate)), first_rate + len(formulas)),
        np.array(origins, Origin.dtype),
        np.array(exits, Exit.dtype),
        np.array(gains, Gain.dtype),
    )


class MultinomialIntegrator:
    """The `Integrator` of jumps:multinomial. A path is NaN once a count passes `MOST_COUNTED`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._code, *self._tables = _rate_code(problem.equations, tuple(problem.per_path))
        self._constants = self._code.constants(problem.values)

    def __call__(self, start: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        problem, x = self.problem, np.array(start, order="C")
        advance = compile_function(loop(problem.equations.has_noisy_rates))
        model, per_path = self.bound(), problem.per_path_rows(x.shape[1])
        no_seeds = np.empty(0, uint64)
        for window in windows:
            first, steps, keep = window.first, window.steps, window.keep
            result = WindowResult(np.empty((len(keep), *x.shape)), np.zeros(x.shape))
            paces = problem.grid.paces_from(first)
            if advance(
                model, problem.stream, no_seeds, x, per_path, paces, first, steps, keep, *result
            ):
                raise self.error(model, per_path)
            yield result

    def bound(self) -> BoundMultinomial:
        """The steps with the problem's values, and a block of their own to work in."""
        code, (origins, exits, gains), states = self._code, self._tables, len(self.problem.start)
        work = code.work(code.rows + 2 * len(exits) + states)
        work[states] = RESERVOIR
        return BoundMultinomial(
            code.address,
            self._constants,
            origins,
            exits,
            gains,
            first_hazard=code.rows,
            work=work,
            scratch=aligned(SCRATCH_SIZE),
            fault=LoopFault.blank(),
        )

    def error(self, model: BoundMultinomial, per_path: Array) -> EventError:
        """The error for the rate at which the steps have faulted."""
        problem, fault = self.problem, model.fault
        x, p = (
            model.work[: len(problem.start), fault.path % model.work.shape[1]],
            problem.values.copy(),
        )
        p[list(problem.per_path)] = per_path[:, fault.path]
        return bad_rate(problem.equations, fault.culprit, fault.value, fault.time, x, p)


@functools.cache
def loop(noisy: bool) -> Callable[..., bool]:
    """The loop over time. A model with no noisy rate need not wait for gammas to compile."""

    def advance(
        model: BoundMultinomial,
        stream: Stream,
        seeds: Seeds,
        x: Floats2D,
        per_path: Floats2D,
        paces: Paces,
        first: int,
        steps: int,
        keep: Ints1D,
        kept: Floats3D,
        lowest: Floats2D,
    ) -> bool:
        """Takes the steps of one window, as `kernel.advance` does. It returns whether it faulted.

        `lowest` is only marked, with `BLOCKED`, where a rate would take from an empty state. Any
        `seeds` replace the stream's, each for an equal share of the paths, which count from 0.
        """
        exits, gains, work, scratch = model.exits, model.gains, model.work, model.scratch
        seed, first_of_all, spent, merged, channels = stream
        states, paths = len(lowest), x.shape[1]
        width = paths // max(len(seeds), 1)
        # The rows at which each part of the block begins.
        rates, hazards = states + 1 + len(per_path), model.first_hazard
        sums, arrivals = hazards + len(exits), hazards + 2 * len(exits)

        for first_path in range(0, paths, work.shape[1]):
            lanes = min(work.shape[1], paths - first_path)
            block = _Block(work, scratch, lanes)
            load_rows(work, 0, states, x, first_path, lanes)
            load_rows(work, states + 1, len(per_path), per_path, first_path, lanes)
            share, first_in_share = divmod(first_path, width)
            seed = seeds[share] if len(seeds) else seed
            own_seeds = first_in_share + lanes > width
            for lane in range(lanes if own_seeds else 0):
                share, path = divmod(first_path + lane, width)
                scratch[SEED + lane], scratch[PATH + lane] = (
                    as_float(seeds[share]),
                    as_float(uint64(path)),
                )
            saved = stretch = 0
            for step in range(first, first + steps):
                stretch = stretch_at(paces, stretch, step)
                time = time_at(paces[stretch], step, 0.0)
                dt = paces[stretch].dt / merged
                run_lanes(model.address, work, model.constants, model.constants, time, lanes)
                for k in range(len(exits)):
                    lane = _to_hazards(block, exits[k].origin, rates + k, dt, lowest, first_path)
                    if lane != _NO_LANE:
                        model.fault.path = first_path + lane
                        rate = work[rates + k, lane]
                        return report(model.fault, BAD_RATE, time, exits[k].transition, rate)

                for part in range(merged):
                    fine_step = uint64(spent + step * merged + part)
                    place = seed, uint64(first_of_all + first_in_share), fine_step
                    for origin in model.origins:
                        first_exit, last_exit = origin.first_exit, origin.last_exit
                        # This part's hazards, with any noise, and their running sums.
                        for k in range(first_exit, last_exit + 1):
                            if noisy and exits[k].noise != _NO_NOISE:
                                counters = Counters(
                                    *place, channels[exits[k].transition], own_seeds
                                )
                                _with_noise(block, rates + k, exits[k].noise, dt, counters)
                            else:
                                for lane in range(lanes):
                                    scratch[OUT + lane] = work[rates + k, lane]
                            _add_hazard(block, hazards + k, sums + k, k > first_exit)

                        # A multinomial as a chain of binomials: how many leave the origin, and
                        # then, from its last exit backwards, how many of the rest take each.
                        _law_of_leaving(block, origin.row, sums + last_exit)
                        channel = channels[exits[first_exit].transition]
                        binomials(scratch, lanes, Counters(*place, channel, own_seeds))
                        _depart(block, origin.row, origin.row < states)
                        for k in range(last_exit, first_exit, -1):
                            _law_of_exit(block, hazards + k, sums + k - 1)
                            channel = channels[exits[k].transition]
                            binomials(scratch, lanes, Counters(*place, channel, own_seeds))
                            _arrive(block, exits[k], gains, arrivals)
                        for lane in range(lanes):
                            scratch[OUT + lane] = scratch[TRIALS + lane]
                        _arrive(block, exits[first_exit], gains, arrivals)

                _admit_arrivals(work, lanes, states, arrivals)
                if saved < len(keep) and keep[saved] == step - first:
                    store_rows(work, 0, states, kept[saved], first_path, lanes)
                    saved += 1
            store_rows(work, 0, states, x, first_path, lanes)
        return False

    return lean(advance)


# In what follows, `origin`, `rate`, `hazard`, `noise` and the like are numbers of rows in `work`.


@lean
def _to_hazards(
    block: _Block, origin: int, rate: int, dt: float, lowest: Floats2D, first_path: int
) -> int:
    """Turns a row of rates into hazards. It returns any lane whose rate is invalid instead."""
    work, scratch, lanes = block
    unusual = False
    for lane in range(lanes):
        present, r = work[origin, lane], work[rate, lane]
        unusual |= (r != 0) & ~((present > 0) & (r > 0) & (r < math.inf))
        scratch[OUT + lane] = r * dt / present if (present > 0) & (r > 0) else 0.0
    if unusual:
        for lane in range(lanes):
            present, expected = work[origin, lane], work[rate, lane] * dt
            is_lost = math.isnan(work[0, lane])
            if present > 0 and not -_NEGLIGIBLE_COUNT < expected < math.inf and not is_lost:
                return lane
            if present <= 0 and expected > _NEGLIGIBLE_COUNT:
                lowest[origin, first_path + lane] = BLOCKED
    for lane in range(lanes):
        work[rate, lane] = scratch[OUT + lane]
    return _NO_LANE


@lean
def _with_noise(block: _Block, hazard: int, noise: int, dt: float, counters: Counters) -> None:
    """Sets `OUT` to a hazard times gamma white noise, of mean 1 and variance intensity² / dt."""
    work, scratch, lanes = block
    for lane in range(lanes):
        shape = dt / work[noise, lane] ** 2
        scratch[SHAPE + lane] = shape if shape < LARGEST_SHAPE else LARGEST_SHAPE
    gammas(scratch, lanes, counters)
    for lane in range(lanes):
        scratch[OUT + lane] *= work[hazard, lane]


@inlined
def _add_hazard(block: _Block, hazard: int, total: int, continued: bool) -> None:
    """Keeps the hazard in `OUT`, and its running sum, which may go on from the row before."""
    work, scratch, lanes = block
    for lane in range(lanes):
        work[hazard, lane] = scratch[OUT + lane]
        work[total, lane] = scratch[OUT + lane] + (work[total - 1, lane] if continued else 0.0)


@inlined
def _law_of_leaving(block: _Block, origin: int, total: int) -> None:
    """Sets up the binomial of how many leave a state."""
    work, scratch, lanes = block
    for lane in range(lanes):
        h = work[total, lane]
        stay = vector_exp(-h)
        series = h * (1 - h * (1 / 2 - h * (1 / 6 - h * (1 / 24))))
        scratch[TRIALS + lane] = work[origin, lane]
        scratch[CHANCE + lane] = series if h < _SMALL_HAZARD else 1 - stay
        scratch[COMPLEMENT + lane] = stay


@inlined
def _depart(block: _Block, origin: int, is_state: bool) -> None:
    """Takes those who leave from their state, and makes them the trials for its exits."""
    work, scratch, lanes = block
    for lane in range(lanes):
        scratch[TRIALS + lane] = scratch[OUT + lane]
        work[origin, lane] -= scratch[OUT + lane] if is_state else 0.0


@inlined
def _law_of_exit(block: _Block, hazard: int, earlier: int) -> None:
    """Sets up the binomial of how many take one exit, and not any of the earlier ones."""
    work, scratch, lanes = block
    for lane in range(lanes):
        own, others = work[hazard, lane], work[earlier, lane]
        share = 1 / (own + others + TINY)
        scratch[CHANCE + lane], scratch[COMPLEMENT + lane] = own * share, others * share


@inlined
def _arrive(block: _Block, taken: Exit, gains: Array, first_arrival: int) -> None:
    """Counts those in `OUT` among the arrivals at an exit's targets, and out of the trials."""
    work, scratch, lanes = block
    for k in range(taken.first_gain, taken.end_of_gains):
        arrivals, amount = first_arrival + gains[k].state, gains[k].amount
        for lane in range(lanes):
            work[arrivals, lane] += amount * scratch[OUT + lane]
    for lane in range(lanes):
        scratch[TRIALS + lane] -= scratch[OUT + lane]


@inlined
def _admit_arrivals(work: Floats2D, lanes: int, states: int, first_arrival: int) -> None:
    """Adds the arrivals to their states. A path with a count too large to be exact becomes NaN."""
    for state in range(states):
        overflowed = False
        for lane in range(lanes):
            arrivals = work[first_arrival + state, lane]
            work[state, lane] += arrivals
            work[first_arrival + state, lane] = 0.0
            overflowed |= (arrivals > 0) & (work[state, lane] >= MOST_COUNTED)
        if overflowed:
            for lane in range(lanes):
                if work[state, lane] >= MOST_COUNTED:
                    for row in range(states):
                        work[row, lane] = math.nan
