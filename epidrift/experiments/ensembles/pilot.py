"""The bias of a step, measured on a few paths against a finer solution on the same noise.

The pilot has a seed of its own and counts its work in steps, never in seconds. So it finds the
same on any machine, whatever the run's paths, seed and workers.
"""

import functools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.engine.grid import Grid
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Run, noise_for
from epidrift.experiments.ensembles.handful import Handful, find_handful
from epidrift.experiments.ensembles.statistics import missed_peak
from epidrift.experiments.ensembles.timescale import fastest_rate
from epidrift.experiments.settings import DEFAULT_STEPS
from epidrift.models.formulas import structure
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.timing import timing
from epidrift.models.model import Model

MOST_WORK = 6e8
"""For one measurement: paths × steps × (states + noise sources), over both solutions."""
_LITTLE_WORK = 6e7
_SEED = 0x5EED_0F_57E9
_FEWEST_PATHS, _BATCH, _MOST_PATHS = 64, 256, 16384
_COMPARED_VALUES = 2**13  # times × states, for each path
_UNSTABLE = 0.25
STABLE = 5.5
"""The largest rate × step for the finest solvers."""


@dataclass(frozen=True)
class Bias:
    """The largest error in a mean or a standard deviation, as a share of the state's largest mean.

    Attributes:
        size, se: The estimate, which is infinite if paths overflow, and its standard error.
        low, high: Bounds, over all states and times. The lower is wide enough never to accuse.
        place: The moment and the state, as in "the mean of I", and `time` is when.
        unseen: How far a peak of a mean may lie above its values at the steps, likewise.
        scale: The largest mean of any state.
        fastest: The model's fastest rate, if the step looked unstable, or else 0.
        explodes: Whether the finer solution overflows too, so that there is no limit to miss.
        too_stiff: Whether that is because no stable step is within the budget.
    """

    size: float
    se: float = 0.0
    low: float = math.inf
    high: float = math.inf
    place: str = ""
    time: float = math.nan
    unseen: float = 0.0
    scale: float = 0.0
    fastest: float = 0.0
    explodes: bool = False
    too_stiff: bool = False
    handful: Handful = field(default_factory=Handful)

    def times(self, share: float) -> "Bias":
        """As at a step that much shorter, for weak order 1."""
        figures = {name: share * getattr(self, name) for name in ("size", "se", "low", "high")}
        return replace(self, **figures, unseen=share**2 * self.unseen)

    def fails(self, error: float) -> bool:
        return self.low > error and not self.explodes

    def meets(self, error: float) -> bool:
        return self.size <= error and self.high <= 2 * error


class Workers(NamedTuple):
    """The run's own `workers` and `executor`."""

    threads: int | None = None
    executor: Any = None


def finest_solver(equations: Equations) -> Solver:
    """The scheme whose drift is most accurate, of those with the right limit for these formulas."""
    smooth = not is_rough(equations) and equations.noise_class != "general"
    return registry.find("compiled:splitting" if smooth else "compiled:rk4_euler", equations)


def is_affordable(model: Model, solver: Solver, grid: Grid) -> bool:
    trial = _Trial.of(model, solver, grid, 0.0)
    return grid.steps <= DEFAULT_STEPS or trial.work(trial.fewest_paths) <= MOST_WORK


def measure(
    model: Model, solver: Solver, grid: Grid, error: float, workers: Workers, effort: float
) -> Bias:
    """Paths are added until it is clear whether the bias is within `error`, or work runs out.

    `effort` is the share of the budget that they may take.
    """
    return _measured(replace(_Trial.of(model, solver, grid, error), effort=effort, workers=workers))


def is_rough(equations: Equations) -> bool:
    return "switch" in structure.roughness(equations) or bool(structure.noise_roots(equations))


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
        found = timing(equations, sde.values, grid.t_end)
        longest = min(found.resolution, max(grid.t_end / DEFAULT_STEPS, grid.dt / 16))
        if (landed := grid.through(found.jumps)).steps != grid.steps:
            # Given increments fix the grid. The finer steps must then at least see each stretch.
            landed, longest = grid, min(longest, np.diff(found.jumps).min(initial=math.inf) / 64)
        arrays = sde.start, sde.values, grid.knots, grid.counts
        key = equations, sde.calculus, *(each.tobytes() for each in arrays)
        solver = _stand_in(solver, equations)
        # The finer solution's own bias should be a small part of the solver's.
        outdone = (
            solver.weak_order_for(equations) == 1
            and finest_solver(equations).weak_order_for(equations) > 1
        )
        trial = cls(key, solver, error, 2 if outdone else 4, model, grid, landed)
        if is_rough(equations) and trial.work(_FEWEST_PATHS) < _LITTLE_WORK:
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
        if self.model.noise_class == "none":
            return 1
        return _FEWEST_PATHS // 4 if self.solver.is_very_slow else _FEWEST_PATHS

    def work(self, paths: int) -> float:
        width = len(self.model.states) + len(self.model.sources)
        # A single path has the overhead of a step all to itself.
        return max(paths, 16) * self.grid.steps * width * (self.finer + self.solver.cost)

    @functools.cached_property
    def compared(self) -> Array:
        """The numbers of the steps at which to compare: evenly spread, and at the knots."""
        most = max(DEFAULT_STEPS, _COMPARED_VALUES // len(self.model.states))
        spread = np.arange(0, self.grid.steps, math.ceil(self.grid.steps / most))
        knots = self.landed.firsts
        return np.union1d(spread, knots[:: -math.ceil(len(knots) / most)])

    def solved(self, batches: list[range]) -> Iterator[tuple[Array, Array]]:
        """A library runs where the run will. Started here, it could fail in forked workers."""
        threads, executor = self.workers
        task = replace(self, workers=Workers())._solve
        return map_in_order(task, batches, threads, executor if self.solver.requires else None)

    def first_sums(self, paths: int) -> "_Sums":
        (pair,) = self.solved([range(paths)])
        return _Sums(self, *pair)

    def _solve(self, paths: range) -> tuple[Array, Array]:
        """The solver's paths and the finer ones, as (times, states, paths)."""
        model, finest = self.model, finest_solver(self.model.sde.equations)
        noise = noise_for(model, _SEED, "levy" in (*self.solver.areas, *finest.areas))
        runs = (
            Run.of(
                model.sde, self.solver, self.grid, replace(noise, merged=self.finer), self.compared
            ),
            Run.of(
                model.sde, finest, self.landed.split(self.finer), noise, self.finer * self.compared
            ),
        )
        coarse, fine = (run.collect(paths)[0] for run in runs)
        return coarse, fine


@functools.lru_cache(maxsize=4096)
def _measured(trial: _Trial) -> Bias:
    equations, paths = trial.model.sde.equations, trial.fewest_paths
    # At a root or a switch the bias comes from a few paths, which a small sample may lack.
    if paths > 1 and is_rough(equations) and trial.work(_BATCH) <= _LITTLE_WORK:
        paths = _BATCH
    sums, fastest = trial.first_sums(paths), 0.0
    if (bias := sums.bias()).size > _UNSTABLE:  # The finer solution may be unstable too.
        fastest = fastest_rate(trial.model, trial.grid.t_end)
        safer = trial.down_to((0.1 if bias.explodes else 2) / max(fastest, 1e-300))
        if safer != trial:
            trial, paths = safer, trial.fewest_paths
            sums = trial.first_sums(paths)
            bias = sums.bias()
        if bias.size > _UNSTABLE and trial.grid.dt / trial.finer * fastest > STABLE:
            return replace(bias, fastest=fastest, explodes=True, too_stiff=True)

    budget = int(trial.effort * MOST_WORK / trial.work(_BATCH) * _BATCH)
    while bias.low <= trial.error < bias.high and paths > 1:
        # Whole batches, since a library may compile again for each size.
        count = min(3 * paths + _BATCH - 1, _MOST_PATHS - paths, budget - paths) // _BATCH * _BATCH
        if len(more := range(paths, paths + count)) < paths / 2:
            break
        if bias.high - bias.size < trial.error / 20:  # on the very edge, where either verdict does
            break
        batches = [more[first : first + _BATCH] for first in range(0, len(more), _BATCH)]
        for pair in trial.solved(batches):
            sums.add(*pair)
        bias, paths = sums.bias(), more.stop
    return replace(bias, fastest=fastest)


class _Sums:
    """Over pairs of paths, for each time and state. The first batch gives the centres."""

    def __init__(self, trial: _Trial, coarse: Array, fine: Array) -> None:
        self._trial, self._paths, self._sums = trial, 0, np.zeros((6, *fine.shape[:2]))
        self._lost = np.zeros(2, dtype=bool)
        with np.errstate(all="ignore"):
            self._centres = coarse.mean(axis=2), fine.mean(axis=2)
            self._signed = fine.min(axis=(0, 2)) < 0
            self._handful = find_handful(trial.model.sde.equations, fine[:: len(fine) // 250 + 1])
        self.add(coarse, fine)

    def add(self, coarse: Array, fine: Array) -> None:
        def dot(first: Array, second: Array) -> Array:
            return np.einsum("tsp,tsp->ts", first, second)

        self._paths += fine.shape[2]
        self._lost |= [np.isnan(each[-1]).any() for each in (coarse, fine)]
        with np.errstate(all="ignore"):
            coarse -= self._centres[0][..., None]
            fine -= self._centres[1][..., None]
            gap = coarse - fine
            self._sums[:3] += gap.sum(axis=2), dot(gap, gap), fine.sum(axis=2)
            coarse += fine
            gap *= coarse  # now between the squares
            self._sums[3:] += dot(fine, fine), gap.sum(axis=2), dot(gap, gap)

    def bias(self) -> Bias:
        if self._lost.any() or not np.isfinite(self._sums).all():
            return Bias(math.inf, explodes=bool(self._lost[1]), handful=self._handful)
        gap, gap2, fine, fine2, excess, excess2 = self._sums / self._paths
        mean = self._centres[1] + fine
        sd = np.sqrt((fine2 - fine**2).clip(0))
        coarse_sd = np.sqrt((fine2 + excess - (fine + gap) ** 2).clip(0))
        # A state that takes both signs may have no mean to speak of.
        scales = np.maximum(np.abs(mean), sd * self._signed).max(axis=0)
        scales = np.maximum(scales, 1e-10 * scales.max() or 1.0)

        sizes = np.abs([self._centres[0] + fine + gap - mean, coarse_sd - sd]) / scales
        spreads = np.sqrt(np.clip([gap2 - gap**2, excess2 - excess**2], 0, None))
        spreads[1] /= np.maximum(coarse_sd + sd, 1e-300)
        errors = spreads / scales / math.sqrt(max(self._paths - 1, 1))
        worst = moment, time, state = np.unravel_index(sizes.argmax(), sizes.shape)

        trial, grid = self._trial, self._trial.grid
        times = grid.time(trial.compared)
        spacing = max(grid.dt, float(np.diff(times).max()))
        # A peak at a knot is a corner, and a step lands on it.
        smooth = ~np.isin(trial.compared[mean.argmax(axis=0)], trial.landed.firsts)
        unseen = smooth * missed_peak(times, mean) * (grid.dt / spacing) ** 2
        return Bias(
            float(sizes[worst]),
            float(errors[worst]),
            low=float((sizes - 4 * errors).max()),
            high=float((sizes + 2 * errors).max()),
            place=f"the {('mean', 'standard deviation')[moment]} of {trial.model.states[state]}",
            time=float(times[time]),
            unseen=float((unseen / scales).max()),
            scale=float(scales.max()),
            handful=self._handful,
        )
