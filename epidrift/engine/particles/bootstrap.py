"""The bootstrap filter's loop over the data: step, weigh and resample, for several filters at once.

Time is cut into *legs*. One ends at each row of the data, and wherever else particles must halt, as
at the start of a window over which an increase is counted.
"""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from numpy import uint64

from epidrift.engine.grid import Paces
from epidrift.engine.jit import lean
from epidrift.engine.particles.densities import add_log_density
from epidrift.engine.particles.formulas import BoundFormulas, evaluate
from epidrift.engine.particles.moves import Buffers
from epidrift.engine.particles.resampling import resample
from epidrift.engine.signatures import Floats1D, Floats2D, Ints1D, Ints2D, Record, Seeds, Unsigned1D
from epidrift.models.expressions.layout import Array

NO_ROW = -1


class Leg(Record):
    """Some steps of a grid, and what the particles do at either end."""

    first_step: int
    steps: int
    stretch: int  # of the grid, which holds the first step
    begin: float
    end: float
    first_copy: int  # the snapshots that are taken where it begins, in `Plan.copies`
    end_of_copies: int
    row: int  # of the data, at which it ends, or NO_ROW


class Plan(NamedTuple):
    """The legs and the data, with the places of each part within a particle."""

    legs: Annotated[Array, Leg, 1]
    paces: Paces
    copies: Ints2D  # (snapshots, 2): from one row of the particles to another
    first_parameter: int  # A particle's own parameters are its last rows.
    first_accrual: int  # the rows that `accrue` sets
    end_of_accruals: int
    read_by_accruals: Ints1D
    read_by_terms: Ints2D  # (rows of the data, inputs)
    numbers: Floats2D  # (rows of the data, inputs), which the terms read too
    values: Floats2D  # (rows of the data, columns)
    laws: Ints1D  # (columns,), as `densities` numbers them
    first_terms: Ints1D  # (columns,), where each column's terms begin


class Workspace(NamedTuple):
    """The formulas of a `Plan`, and room to work on some number of particles."""

    accruals: BoundFormulas
    terms: BoundFormulas
    span: Floats1D  # when the current leg begins and ends
    term_values: Floats2D  # (terms, particles). The last is the sum of the states.
    log_weights: Floats1D
    ancestors: Unsigned1D  # (particles + 1,)
    uniforms: Floats1D  # (filters,)
    seeds: Seeds  # (generators,)


class Log(NamedTuple):
    """What each row of the data did to each filter, as (rows, filters).

    Attributes:
        terms: The log of the mean weight, which is that row's term of the log-likelihood.
        ess: The effective sample size of the weights, (Σw)² / Σw².
        lost: How many particles had overflowed.
    """

    terms: Floats2D
    ess: Floats2D
    lost: Floats2D


@lean
def accrue(plan: Plan, work: Workspace, x: Floats2D, leg: int) -> None:
    """Adds what was reported in a leg to the totals of the columns whose fraction varies."""
    begin, end = work.span[0], work.span[1] = plan.legs[leg].begin, plan.legs[leg].end
    out = x[plan.first_accrual : plan.end_of_accruals]
    evaluate(work.accruals, (begin + end) / 2, x, plan.read_by_accruals, work.span, out)


@functools.cache
def loop(move: Callable[..., bool], kind: Any) -> Callable[..., bool]:
    """The filter around one of the functions in `moves`, whose model is of some `kind`."""

    def filter_legs(
        model: kind,
        buffers: Buffers,
        plan: Plan,
        work: Workspace,
        x: Floats2D,
        first_leg: int,
        end_of_legs: int,
        bits: Annotated[Array, uint64, 2],
        log: Log,
    ) -> bool:
        """Takes the particles through some legs. It returns whether the solver faulted.

        `bits` has a row from each NumPy generator, which serves an equal share of the filters: a
        word for each leg's seed, and at each row of the data one for each filter's uniform variate.
        """
        terms, log_weights, uniforms = work.term_values, work.log_weights, work.uniforms
        particles, per_share = len(log_weights) // len(uniforms), len(uniforms) // len(bits)
        used = 0
        for number in range(first_leg, end_of_legs):
            leg = plan.legs[number]
            for copy in plan.copies[leg.first_copy : leg.end_of_copies]:
                source, target = x[copy[0]], x[copy[1]]
                for k in range(len(source)):
                    target[k] = source[k]
            for share in range(len(bits)):
                work.seeds[share] = bits[share, used] >> uint64(1)
            used += 1
            per_path, paces = x[plan.first_parameter :], plan.paces[leg.stretch :]
            if move(model, buffers, x, per_path, paces, leg.first_step, leg.steps, work.seeds):
                return True
            if plan.end_of_accruals > plan.first_accrual:
                accrue(plan, work, x, number)
            row = leg.row
            if row == NO_ROW:
                continue

            evaluate(work.terms, leg.end, x, plan.read_by_terms[row], plan.numbers[row], terms)
            for each in range(len(uniforms)):
                word = bits[each // per_share, used + each % per_share]
                uniforms[each] = (word >> uint64(11)) * 2.0**-53  # as NumPy makes it
                sums, lost = terms[-1, each * particles :], 0
                for k in range(particles):
                    lost += not math.isfinite(sums[k])
                log.lost[row, each] = lost
            used += per_share
            for k in range(len(log_weights)):
                log_weights[k] = 0.0
            for column, value in enumerate(plan.values[row]):
                if not math.isnan(value):
                    own = terms[plan.first_terms[column] :]
                    for k in range(len(log_weights)):
                        own[0, k] += 0 * terms[-1, k]  # NaN for a particle that has overflowed
                    add_log_density(log_weights, plan.laws[column], value, own)
            resample(x, log_weights, uniforms, log.terms[row], log.ess[row], work.ancestors)
        return False

    return lean(filter_legs)
