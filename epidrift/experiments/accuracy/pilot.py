"""The trial run: the bias of a step, measured on a few paths against a fine solution.

Both solutions get the same noise, and paths are added until it is clear whether the bias is within
the accepted error. The trial has a seed of its own and counts its work in steps, never in seconds.
So it finds the same on any machine, whatever the run's paths, seed and workers.
"""

import functools
import hashlib
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.engine.grid import Grid
from epidrift.engine.parallel import Pool, map_in_order
from epidrift.engine.problem import EventError
from epidrift.engine.run import Excursions, Run, noise_for
from epidrift.experiments.accuracy.bias import Bias, PairedSums, PathPairs
from epidrift.experiments.diagnostics import Usual
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.experiments.settings import DEFAULT_STEPS
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.sde import SDE
from epidrift.models.structure.smoothness import noise_roots, roughness
from epidrift.models.structure.timing import timing

MOST_WORK = 6e8
"""For one measurement: paths × steps × (states + noise sources), over both solutions."""
_LITTLE_WORK = 6e7  # Up to this, a rough model gets more paths and finer steps from the outset.
SEED = 0x5EED_0F_57E9
_FEWEST_PATHS, _BATCH, _MOST_PATHS = 64, 256, 16384
OVERHEAD_PATHS = 16  # A step of fewer paths costs as much as one of this many.
_COMPARED_VALUES = 2**13  # times × states, for each path

STABILITY_LIMIT = 5.5
"""The largest rate × step for the finest solvers: two Runge–Kutta half steps, each up to 2.78."""
# The rate × step that the fine solution is given when it may be unstable, or has overflowed.
_SAFE_RATE_TIMES_STEP, _CAUTIOUS_RATE_TIMES_STEP = 2, 0.1
_SUSPECT_BIAS = 0.25  # So large a bias suggests instability, as a rule of thumb.
_ON_THE_EDGE = 1 / 20  # of the error: with a margin this narrow, either verdict will do
_USUAL_RANGES = 3  # The tail of a large run lies beyond the trial's range, but seldom so far.
_STEP_SLACK = 1.001  # so that rounding alone never halves a step


def is_rough(equations: Equations) -> bool:
    """Whether a switch on the state, or a root in the noise, defeats schemes of higher order."""
    return "switch" in roughness(equations) or bool(noise_roots(equations))


def finest_solver(equations: Equations) -> Solver:
    """The scheme whose drift is most accurate, of those with the right limit for these formulas."""
    smooth = not is_rough(equations) and equations.noise_class != "general"
    cheap = not equations.is_large and equations.has_few_pairs
    return registry.find(
        "compiled:splitting" if smooth and cheap else "compiled:rk4_euler", equations
    )


def _time_scale(rate: float) -> float:
    return 1 / rate if rate else math.inf


@dataclass(frozen=True)
class Trial:
    """A solver on a grid, beside a fine solution with `substeps` steps for each of its own.

    Trials that compare as equal have the same result, which is cached.

    Attributes:
        fingerprint: What identifies the model and the grid, which cannot be hashed themselves.
        knotted_grid: The same steps, with a knot wherever one ends on a jump of a rate.
    """

    fingerprint: Hashable
    solver: Solver
    substeps: int
    model: Model = field(compare=False)
    grid: Grid = field(compare=False)
    knotted_grid: Grid = field(compare=False)
    pool: Pool = field(default_factory=Pool, compare=False)

    @classmethod
    def of(cls, model: Model, solver: Solver, grid: Grid, pool: Pool) -> "Trial":
        """The trial whose fine steps are short enough to stand for the truth."""
        sde, equations = model.sde, model.sde.equations
        solver = cheapest_equivalent(solver, equations)
        forcing = timing(equations, sde.values, grid.t_end, t_start=grid.t_start)
        default_dt = (grid.t_end - grid.t_start) / DEFAULT_STEPS
        fine_dt = min(forcing.resolution, max(default_dt, grid.dt / 16))

        # `forcing` has the jumps at the median draws. These are the ones that all paths share.
        shared_jumps = sde.timing(grid.t_end).jumps
        knotted = grid.through(shared_jumps)
        misses_jumps = knotted.steps != grid.steps
        if misses_jumps or len(shared_jumps) < len(forcing.jumps):
            # Given increments fix the grid, and jumps that differ by path have no one time. The
            # fine steps must then at least see each stretch.
            shortest_stretch = np.diff(forcing.jumps).min(initial=math.inf)
            fine_dt = min(fine_dt, grid.dt / 8, shortest_stretch / 64)

        # The fine solution's own bias should be a small part of the solver's.
        of_higher_order = (
            not (solver.whole or solver.implicit)
            and solver.weak_order_for(equations) == 1
            and finest_solver(equations).weak_order_for(equations) > 1
        )
        trial = cls(
            (fingerprint(sde), grid.knots.tobytes(), grid.counts.tobytes()),
            solver,
            substeps=2 if of_higher_order else 4,
            model=model,
            grid=grid,
            knotted_grid=grid if misses_jumps else knotted,
            pool=pool,
        )
        if solver.whole:  # Too long a step is never unstable, and a shorter may be just as wrong.
            fine_dt = min(fine_dt, _time_scale(fastest_rate(model, grid.t_end)))
        elif is_rough(equations) and trial.work(_FEWEST_PATHS) < _LITTLE_WORK:
            fine_dt = min(fine_dt, grid.dt / 8)
        return trial.refined_to(fine_dt)

    @property
    def fine_dt(self) -> float:
        return self.grid.dt / self.substeps

    @property
    def is_affordable(self) -> bool:
        """Whether the fewest paths are within the budget. A run of the usual length always is."""
        usual_steps = DEFAULT_STEPS * (16 if self.extrapolates else 1)
        return self.grid.steps <= usual_steps or self.work(self.fewest_paths) <= MOST_WORK

    def measured(self, error: float, effort: float) -> Bias:
        """The bias, known well enough to tell whether it is within `error`.

        `effort` is the share of the budget that paths beyond the first few may take.
        """
        return _measured(self, error, effort)

    def refined_to(self, dt: float) -> "Trial":
        """With fine steps no longer than `dt`, as far as the budget goes."""
        trial = self
        while trial.fine_dt > _STEP_SLACK * dt and 2 * trial.work(self.fewest_paths) <= MOST_WORK:
            trial = replace(trial, substeps=2 * trial.substeps)
        return trial

    @property
    def fewest_paths(self) -> int:
        if not self.model.sde.is_random:
            return 1
        if self.solver.is_very_slow:
            return _FEWEST_PATHS // 4
        return _FEWEST_PATHS // 2 if self.model.sde.equations.is_large else _FEWEST_PATHS

    @property
    def extrapolates(self) -> bool:
        """Whether the fine solution is by the same scheme, and Richardson's rule gives the limit.

        On a large model that makes Euler's scheme nine times cheaper to check. Multinomial steps
        can share their noise with no other scheme. An explicit scheme would be unstable where an
        implicit one is needed.
        """
        equations = self.model.sde.equations
        is_large_euler = equations.is_large and self.solver.scheme_for(equations) == "euler"
        return is_large_euler or self.solver.whole or self.solver.implicit

    def work(self, paths: int) -> float:
        """The cost of so many pairs, in the units of `MOST_WORK`."""
        width = len(self.model.states) + len(self.model.sources)
        solver_cost = self.solver.cost * (2 * self.substeps if self.solver.whole else 1)
        return max(paths, OVERHEAD_PATHS) * self.grid.steps * width * (self.substeps + solver_cost)

    @functools.cached_property
    def compared(self) -> Array:
        """The numbers of the steps at which to compare: evenly spread, and at the knots."""
        most = max(DEFAULT_STEPS, _COMPARED_VALUES // len(self.model.states))
        if self.model.sde.equations.is_large:
            most //= 10
        even = np.arange(0, self.grid.steps, math.ceil(self.grid.steps / most))
        knots = self.knotted_grid.firsts
        # Thinned from the end, so that the last step is among them.
        return np.union1d(even, knots[:: -math.ceil(len(knots) / most)])

    def own_paths(self) -> tuple[Array, Excursions]:
        """A few paths by the solver alone, as (compared times, states, paths)."""
        noise = noise_for(self.model, SEED, "levy" in self.solver.areas)
        run = Run.of(self.model.sde, self.solver, self.grid, noise, self.compared)
        return _collect(run, range(self.fewest_paths))

    def usual(self, error: float) -> Usual:
        """What `own_paths` are like. A state that stays within `error` of its size is usual too."""
        values, excursions = self.own_paths()
        sizes, traits = np.abs(values).max(axis=(0, 2)), excursions.traits
        equations = self.model.sde.equations
        slack = [*sizes, *np.zeros(len(equations.events)), *sizes[list(equations.nonnegative)], 0]
        low, high = traits.min(axis=1), traits.max(axis=1)
        with np.errstate(all="ignore"):
            margin = _USUAL_RANGES * (high - low) + error * np.array(slack)
            return Usual(low - margin, high + margin, sizes)

    def first_sums(self, paths: int) -> PairedSums:
        (pairs,) = self.solved([range(paths)])
        return PairedSums(self.model, self.grid.time(self.compared), pairs)

    def bias(self, sums: PairedSums) -> Bias:
        """The bias against the limit, which includes the fine steps' own if that is known."""
        return sums.bias().scaled(self.substeps / (self.substeps - 1) if self.extrapolates else 1)

    def gap_to(self, model: Model, solver: Solver) -> Bias:
        """The bias against another model or solver, in place of the fine solution."""
        noise = noise_for(self.model, SEED, "levy" in self.solver.areas + solver.areas)
        paths = range(_BATCH if self.work(_BATCH) <= MOST_WORK else self.fewest_paths)
        (own, _), (other, _) = (
            _collect(Run.of(each.sde, by, self.grid, noise, self.compared), paths)
            for each, by in [(self.model, self.solver), (model, solver)]
        )
        return PairedSums(self.model, self.grid.time(self.compared), PathPairs(own, other)).bias()

    def solved(self, batches: list[range]) -> Iterator[PathPairs]:
        """The pairs of each batch of paths."""
        # A library runs where the run will. Started here, it could fail in forked workers.
        pool = self.pool if self.solver.requires else Pool(self.pool.workers)
        return pool.map(replace(self, pool=Pool())._solve, batches)

    def _solve(self, paths: range) -> PathPairs:
        """One batch. Each coarse increment of the noise is the sum of the fine ones within it."""
        sde = self.model.sde
        fine_solver = self.solver if self.extrapolates else finest_solver(sde.equations)
        fine_noise = noise_for(self.model, SEED, "levy" in self.solver.areas + fine_solver.areas)
        coarse_noise = replace(fine_noise, merged=self.substeps)
        fine_grid = self.knotted_grid.split(self.substeps)
        runs = (
            Run.of(sde, self.solver, self.grid, coarse_noise, self.compared),
            Run.of(sde, fine_solver, fine_grid, fine_noise, self.substeps * self.compared),
        )
        threads = 1
        if sde.equations.is_large and not self.solver.requires:
            threads = len(runs)
            _ = [run.integrator for run in runs]  # compiled once, before the threads start
        (coarse, _), (fine, record) = map_in_order(lambda run: _collect(run, paths), runs, threads)
        cause = record.replay() if record.replay else None
        return PathPairs(coarse, fine, bool((record.stuck >= 0).any()), cause)


@functools.lru_cache(maxsize=4096)
def _measured(trial: Trial, error: float, effort: float) -> Bias:
    """A first batch, again with finer steps if those may be unstable, and then more paths."""
    paths = trial.fewest_paths
    # At a root or a switch the bias comes from a few paths, which a small sample may lack.
    if paths > 1 and is_rough(trial.model.sde.equations) and trial.work(_BATCH) <= _LITTLE_WORK:
        paths = _BATCH
    sums = trial.first_sums(paths)
    bias = trial.bias(sums)

    rate, too_stiff = 0.0, False
    if trial.solver.whole:
        rate = fastest_rate(trial.model, trial.grid.t_end)
        too_stiff = trial.fine_dt * rate > _SAFE_RATE_TIMES_STEP
    elif bias.size > _SUSPECT_BIAS and not trial.solver.implicit:
        rate = fastest_rate(trial.model, trial.grid.t_end)
        for share in (_SAFE_RATE_TIMES_STEP, _CAUTIOUS_RATE_TIMES_STEP):
            if (safer := trial.refined_to(share * _time_scale(rate))) != trial:
                trial = safer
                sums = trial.first_sums(trial.fewest_paths)
                bias = trial.bias(sums)
            if not bias.explodes:
                break
        too_stiff = bias.size > _SUSPECT_BIAS and trial.fine_dt * rate > STABILITY_LIMIT
    if too_stiff:
        return replace(bias, fastest_rate=rate, explodes=True, too_stiff=True)

    most_paths = min(_MOST_PATHS, int(effort * MOST_WORK / trial.work(_BATCH) * _BATCH))
    # Paths are added while they could tell on which side of `error` the bias lies. One above 1
    # comes from a few paths that an unstable step has thrown, and more would only show more such.
    while bias.low <= error < bias.high and bias.size < 1 and not bias.event_stuck:
        # Three times as many again halve the standard error. They come in whole batches, since a
        # library may compile again for each size.
        more = min(3 * sums.paths + _BATCH - 1, most_paths - sums.paths) // _BATCH * _BATCH
        if more < sums.paths / 2 or bias.high - bias.size < _ON_THE_EDGE * error:
            break
        firsts = range(sums.paths, sums.paths + more, _BATCH)
        for pairs in trial.solved([range(first, first + _BATCH) for first in firsts]):
            sums.add(pairs)
        bias = trial.bias(sums)
    return replace(bias, fastest_rate=rate)


def _collect(run: Run, paths: range) -> tuple[Array, Excursions]:
    """The paths, as (times, states, paths), and what befell them.

    A step that is too long can make an event fail, and they are then NaN. If it fails in the run
    itself too, that will tell the user.
    """
    try:
        return run.collect(paths)
    except EventError:
        values = np.full((len(run.saved), len(run.problem.start), len(paths)), np.nan)
        return values, Excursions.none(run.problem.equations, len(paths))


@functools.lru_cache(maxsize=64)
def cheapest_equivalent(solver: Solver, equations: Equations) -> Solver:
    """The cheapest solver that has the same scheme, and so the same paths up to rounding."""
    scheme = solver.scheme_for(equations)
    if scheme is None or refusal(solver, equations):
        return solver
    built_in = [
        other
        for other in registry.registered()
        if other.scheme_for(equations) == scheme and not other.requires
    ]
    return min([*built_in, solver], key=lambda each: each.cost)


def fingerprint(sde: SDE) -> Hashable:
    """What identifies an SDE, which cannot be hashed itself."""
    arrays = [sde.start, sde.values]
    if draws := sde.draws:
        arrays += [draws.starts, *draws.values.values(), np.array(list(draws.values))]
        arrays += [] if draws.clocks is None else [draws.clocks]
    digest = hashlib.sha1(b"".join(each.tobytes() for each in arrays), usedforsecurity=False)
    return sde.equations, sde.outputs, sde.calculus, sde.logs, sde.t_start, digest.digest()
