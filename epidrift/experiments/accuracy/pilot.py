"""The bias of a step, measured on a few paths against a finer solution on the same noise.

The pilot has a seed of its own and counts its work in steps, never in seconds. So it finds the
same on any machine, whatever the run's paths, seed and workers.
"""

import functools
import hashlib
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.engine.grid import Grid
from epidrift.engine.parallel import map_in_order
from epidrift.engine.problem import EventError
from epidrift.engine.run import Run, noise_for
from epidrift.experiments.accuracy.bias import Bias, PairedSums
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.experiments.settings import DEFAULT_STEPS
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure import properties
from epidrift.models.structure.timing import timing

MOST_WORK = 6e8
"""For one measurement: paths × steps × (states + noise sources), over both solutions."""
_LITTLE_WORK = 6e7
_SEED = 0x5EED_0F_57E9
_FEWEST_PATHS, _BATCH, _MOST_PATHS = 64, 256, 16384
_COMPARED_VALUES = 2**13  # times × states, for each path
_UNSTABLE = 0.25
STABLE = 5.5
"""The largest rate × step for the finest solvers."""


class Workers(NamedTuple):
    """The run's own `workers` and `executor`."""

    threads: int | None = None
    executor: Any = None


def finest_solver(equations: Equations) -> Solver:
    """The scheme whose drift is most accurate, of those with the right limit for these formulas."""
    smooth = not is_rough(equations) and equations.noise_class != "general"
    smooth &= not equations.is_large and equations.has_few_pairs
    return registry.find("compiled:splitting" if smooth else "compiled:rk4_euler", equations)


def is_affordable(model: Model, solver: Solver, grid: Grid) -> bool:
    trial = _Trial.of(model, solver, grid, 0.0)
    usual = DEFAULT_STEPS * (16 if trial.extrapolates else 1)
    return grid.steps <= usual or trial.work(trial.fewest_paths) <= MOST_WORK


def measure(
    model: Model, solver: Solver, grid: Grid, error: float, workers: Workers, effort: float
) -> Bias:
    """Paths are added until it is clear whether the bias is within `error`, or work runs out.

    `effort` is the share of the budget that they may take.
    """
    return _measured(replace(_Trial.of(model, solver, grid, error), effort=effort, workers=workers))


def is_rough(equations: Equations) -> bool:
    return "switch" in properties.roughness(equations) or bool(properties.noise_roots(equations))


@functools.lru_cache(maxsize=64)
def _stand_in(solver: Solver, equations: Equations) -> Solver:
    """The cheapest program for the same scheme."""
    scheme = solver.scheme_for(equations)
    if scheme is None or refusal(solver, equations):
        return solver
    others = [
        other
        for other in registry.registered()
        if other.scheme_for(equations) == scheme and not other.requires
    ]
    return min([*others, solver], key=lambda each: each.cost)


@dataclass(frozen=True)
class _Trial:
    """A solver on a grid, beside the finest solver on steps that are `finer` times shorter."""

    key: Hashable
    solver: Solver
    error: float
    finer: int
    model: Model = field(compare=False)
    grid: Grid = field(compare=False)
    landed: Grid = field(compare=False)
    effort: float = 0.0
    workers: Workers = field(default_factory=Workers, compare=False)

    @classmethod
    def of(cls, model: Model, solver: Solver, grid: Grid, error: float) -> "_Trial":
        sde, equations = model.sde, model.sde.equations
        found = timing(equations, sde.values, grid.t_end, t_start=grid.t_start)
        longest = min(
            found.resolution, max((grid.t_end - grid.t_start) / DEFAULT_STEPS, grid.dt / 16)
        )
        shared = sde.timing(grid.t_end).jumps
        landed = grid.through(shared)
        if landed.steps != grid.steps or len(shared) < len(found.jumps):
            # Given increments fix the grid, and jumps that differ by path have no one time. The
            # finer steps must then at least see each stretch.
            longest = min(longest, grid.dt / 8, np.diff(found.jumps).min(initial=math.inf) / 64)
            landed = landed if landed.steps == grid.steps else grid
        arrays = [sde.start, sde.values, grid.knots, grid.counts]
        if draws := sde.draws:
            arrays += [draws.starts, *draws.values.values(), np.array(list(draws.values))]
            arrays += [] if draws.clocks is None else [draws.clocks]
        digest = hashlib.sha1(b"".join(each.tobytes() for each in arrays), usedforsecurity=False)
        key = equations, sde.calculus, digest.digest()
        solver = _stand_in(solver, equations)
        # The finer solution's own bias should be a small part of the solver's.
        outdone = (
            not solver.whole
            and solver.weak_order_for(equations) == 1
            and finest_solver(equations).weak_order_for(equations) > 1
        )
        trial = cls(key, solver, error, 2 if outdone else 4, model, grid, landed)
        if solver.whole:  # Too long a step is never unstable, and a shorter may be just as wrong.
            longest = min(longest, 1 / max(fastest_rate(model, grid.t_end), 1e-300))
        elif is_rough(equations) and trial.work(_FEWEST_PATHS) < _LITTLE_WORK:
            longest = min(longest, grid.dt / 8)
        return trial.down_to(longest)

    def down_to(self, dt: float) -> "_Trial":
        """With the finer steps that short, as far as the budget goes."""
        trial = self
        while (
            trial.grid.dt > 1.001 * dt * trial.finer
            and 2 * trial.work(self.fewest_paths) <= MOST_WORK
        ):
            trial = replace(trial, finer=2 * trial.finer)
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
        """On a large model Euler's scheme is its own yardstick, at a ninth of the cost.

        So are multinomial steps, which can share their noise with no other scheme.
        """
        equations = self.model.sde.equations
        large = equations.is_large and self.solver.scheme_for(equations) == "euler"
        return large or self.solver.whole

    def bias(self, sums: PairedSums) -> Bias:
        """With the share that the finer steps have too, if that is known."""
        if not self.extrapolates:
            return sums.bias()
        found = sums.bias()
        return replace(found.times(self.finer / (self.finer - 1)), unseen=found.unseen)

    def work(self, paths: int) -> float:
        width = len(self.model.states) + len(self.model.sources)
        # A single path has the overhead of a step all to itself.
        steps = self.solver.cost * (2 * self.finer if self.solver.whole else 1)
        return max(paths, 16) * self.grid.steps * width * (self.finer + steps)

    @functools.cached_property
    def compared(self) -> Array:
        """The numbers of the steps at which to compare: evenly spread, and at the knots."""
        most = max(DEFAULT_STEPS, _COMPARED_VALUES // len(self.model.states))
        most //= 10 if self.model.sde.equations.is_large else 1
        spread = np.arange(0, self.grid.steps, math.ceil(self.grid.steps / most))
        knots = self.landed.firsts
        return np.union1d(spread, knots[:: -math.ceil(len(knots) / most)])

    def solved(self, batches: list[range]) -> Iterator[tuple[Array, Array, bool]]:
        """A library runs where the run will. Started here, it could fail in forked workers."""
        threads, executor = self.workers
        task = replace(self, workers=Workers())._solve
        return map_in_order(task, batches, threads, executor if self.solver.requires else None)

    def first_sums(self, paths: int) -> PairedSums:
        (pair,) = self.solved([range(paths)])
        return PairedSums(self.model, self.grid, self.compared, self.landed.firsts, *pair)

    def _solve(self, paths: range) -> tuple[Array, Array, bool]:
        """The solver's paths and the finer ones, as (times, states, paths), and if those stuck."""
        model, equations = self.model, self.model.sde.equations
        finest = self.solver if self.extrapolates else finest_solver(equations)
        noise = noise_for(model, _SEED, "levy" in (*self.solver.areas, *finest.areas))
        runs = (
            Run.of(
                model.sde, self.solver, self.grid, replace(noise, merged=self.finer), self.compared
            ),
            Run.of(
                model.sde, finest, self.landed.split(self.finer), noise, self.finer * self.compared
            ),
        )
        threads = 2 if equations.is_large and not self.solver.requires else 1
        for run in runs if threads > 1 else ():
            _ = run.integrator  # compiled once, before the threads start
        coarse, fine = map_in_order(lambda run: _unless_an_event_fails(run, paths), runs, threads)
        return coarse[0], *fine


def _unless_an_event_fails(run: Run, paths: range) -> tuple[Array, bool]:
    """The paths, and whether a condition stuck on any.

    A step that is too long can make an event fail. If it fails in the run too, that will tell.
    """
    try:
        values, excursions = run.collect(paths)
    except EventError:
        return np.full((len(run.saved), len(run.problem.start), len(paths)), np.nan), False
    return values, bool((excursions.stuck >= 0).any())


@functools.lru_cache(maxsize=4096)
def _measured(trial: _Trial) -> Bias:
    equations, paths = trial.model.sde.equations, trial.fewest_paths
    # At a root or a switch the bias comes from a few paths, which a small sample may lack.
    if paths > 1 and is_rough(equations) and trial.work(_BATCH) <= _LITTLE_WORK:
        paths = _BATCH
    sums, fastest = trial.first_sums(paths), 0.0
    bias = trial.bias(sums)
    if trial.solver.whole:
        fastest = fastest_rate(trial.model, trial.grid.t_end)
        if trial.grid.dt / trial.finer * fastest > 2:
            return replace(bias, fastest=fastest, explodes=True, too_stiff=True)
    elif bias.size > _UNSTABLE:  # The finer solution may be unstable too.
        fastest = fastest_rate(trial.model, trial.grid.t_end)
        safer = trial.down_to((0.1 if bias.explodes else 2) / max(fastest, 1e-300))
        if safer != trial:
            trial, paths = safer, trial.fewest_paths
            sums = trial.first_sums(paths)
            bias = trial.bias(sums)
        if bias.size > _UNSTABLE and trial.grid.dt / trial.finer * fastest > STABLE:
            return replace(bias, fastest=fastest, explodes=True, too_stiff=True)

    budget = int(trial.effort * MOST_WORK / trial.work(_BATCH) * _BATCH)
    while bias.low <= trial.error < bias.high and paths > 1 and not bias.sticks:
        # Whole batches, since a library may compile again for each size.
        count = min(3 * paths + _BATCH - 1, _MOST_PATHS - paths, budget - paths) // _BATCH * _BATCH
        if len(more := range(paths, paths + count)) < paths / 2:
            break
        if bias.high - bias.size < trial.error / 20:  # on the very edge, where either verdict does
            break
        batches = [more[first : first + _BATCH] for first in range(0, len(more), _BATCH)]
        for pair in trial.solved(batches):
            sums.add(*pair)
        bias, paths = trial.bias(sums), more.stop
    return replace(bias, fastest=fastest)
