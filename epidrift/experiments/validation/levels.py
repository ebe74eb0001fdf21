"""One Brownian motion at several step sizes, and the limit that all solvers should approach.

The levels are coupled as in multilevel Monte Carlo (Giles 2008): a coarse step's increment is the
sum of the fine ones within it. So two solutions of one path differ by their errors alone.
"""

import functools
import math
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.adapters.stepper import on_arrays
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Area, BrownianMotion, Increments, Noise, StoredNoise, merge
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run, noise_for
from epidrift.experiments.accuracy.bias import comparable
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.structure.smoothness import root_arguments, roughness
from epidrift.models.tracing.arguments import Argument
from epidrift.progress import announced

MOST_STEPS = 3840
"""The steps of the coarsest level, at most, unless stability needs more."""
_MOST_FOR_STABILITY = 20_000
_ROUND_COUNT = 120
"""Steps come in multiples of this, which has so many divisors that round times are on the grid."""
_RESOLVING, _STABLE = 0.8, 1.5
"""dt × the fastest rate: a step that shows a scheme's order, and one within Euler's limit of 2."""

_MOST_TIMES = 250
"""The times at which solutions are kept and compared."""
_HIGH_ORDER_FACTOR, _LOW_ORDER_FACTOR = 8, 32
"""How much finer the limit's steps are than the finest level's: above order 1, and otherwise."""
_EXPLOSION = 100
"""A path that falls this many times the largest state below zero has exploded."""
_BOUNDARY_SDS = 2
"""A path is near a boundary if that is within this many standard deviations of one coarse step."""


class Solution(NamedTuple):
    """Values of (times, states, paths), and what befell each path."""

    values: Array
    excursions: Excursions


@dataclass(eq=False)
class CoupledLevels:
    """Some paths of one Brownian motion, on which any solver can be run at each of several steps.

    Solutions are (times, states, paths), at the `times` that all levels share. A step that all
    levels share is cut where a rate jumps, and each level divides the pieces as it does a step.
    `dataclasses.replace` gives other paths or steps of the same problem.

    Attributes:
        steps, dts: Each level's number of equal steps and their length, from the coarsest on.
        exact: The solution in closed form, as exact(t, x0, p, W), if it is known.
        areas: Those that the solvers need. A small model gets both kinds anyway, for its limit.
    """

    model: Model
    t_end: float
    steps: Sequence[int]
    paths: range
    seed: int
    exact: Callable[..., Any] | None = None
    areas: Collection[Area] = ()

    def __post_init__(self) -> None:
        self.equations = equations = self.model.sde.equations
        self.span = self.t_end - self.model.t_start
        self.dts = self.span / np.array(self.steps)

        # Every level refines the shared steps, and the finest refine every level.
        self._shared, self._finest = math.gcd(*self.steps), math.lcm(*self.steps)
        even = Grid.even(self.t_end, self._shared, self.model.t_start)
        self._shared_grid = even.through(self.model.sde.timing(self.t_end).jumps)
        self.times = self._grid(self._finest).time(self._saved(self._finest))

        # The limit takes the best solver, or one that is sound where a root has no derivative.
        self._is_large = equations.is_large or not equations.has_few_pairs
        if self._is_large:  # The schemes of higher order would cost too much.
            self._best = self._sound = "compiled:euler"
        else:
            self._best, self._sound = "compiled:splitting", "compiled:milstein"
            self.areas = "space-time", "levy"
        order = registry.find(self._best, equations).order_for(equations)
        factor = _HIGH_ORDER_FACTOR if order > 1 else _LOW_ORDER_FACTOR
        self._limit_factor = 1 if self.exact else factor

        self._noises: dict[int, Increments] = {}
        self._fine_solutions: dict[tuple[str, int], Solution] = {}

    def comparable(self, values: Array) -> Array:
        """The values, with the states that events switch smoothed over time."""
        with np.errstate(all="ignore"):
            return comparable(self.equations, values)

    # The levels

    def solve(
        self, solver: Solver, steps: int, paths: int | None = None, noise: Increments | None = None
    ) -> Solution:
        """One solver's solution at one level, on the first `paths` paths."""
        return Solution(*self.run(solver, steps, noise).collect(self.paths[:paths]))

    def run(self, solver: Solver, steps: int, noise: Increments | None = None) -> Run:
        """A run that is yet to be made, on the level's own noise or on other `noise`."""
        source = StoredNoise(noise or self.noise(steps), self.paths.start, self.seed)
        return self._run(solver, steps, source)

    def noise(self, steps: int) -> Increments:
        """A level's increments and areas, merged from those of the finest."""
        if not self._noises:
            finest, source = range(self._grid(self._finest).steps), self._source(self._limit_factor)
            self._noises[self._finest] = source.draw(finest, self.paths, self.areas)
        if steps not in self._noises:
            pairs = self._source(1).pairs
            self._noises[steps] = merge(self._noises[self._finest], self._finest // steps, pairs)
        return self._noises[steps]

    @property
    def floats_per_path(self) -> int:
        """The size of all levels' noise, for each path."""
        channels = self.equations.sources.size * (2 if self.areas else 1)
        channels += len(self.equations.noncommuting_pairs) if "levy" in self.areas else 0
        more_by_cuts = self._shared_grid.steps / self._shared
        return math.ceil(max(channels, 1) * more_by_cuts * sum({self._finest, *self.steps}))

    def _grid(self, steps: int) -> Grid:
        return self._shared_grid.split(steps // self._shared)

    def _saved(self, steps: int) -> Array:
        """The numbers of a level's steps that end at `times`."""
        last = self._shared_grid.steps
        marks = np.unique([*range(0, last, math.ceil(last / _MOST_TIMES)), last])
        return marks * (steps // self._shared)

    def _source(self, merged: int) -> Noise:
        """The Brownian motion, at steps that each join `merged` of the limit's."""
        return noise_for(self.model, self.seed, "levy" in self.areas, merged)

    def _run(self, solver: Solver, steps: int, noise: BrownianMotion) -> Run:
        return Run.of(self.model.sde, solver, self._grid(steps), noise, self._saved(steps))

    # The limit

    @functools.cached_property
    def limit(self) -> Solution:
        """The exact solution, or else a much finer one.

        That is by splitting, by Milstein's scheme near a boundary, or by Euler's in a large model.
        """
        if self.exact is None:
            return self._best_solution(merged=1)
        values = self._exact_solution(self.exact)
        lost = np.asarray(~np.isfinite(values).all(axis=(0, 1)))
        excursions = Excursions.none(self.equations, len(self.paths))
        return Solution(values, excursions._replace(lost=lost))

    @functools.cached_property
    def coarser_limit(self) -> Array:
        """The limit's solver at twice its step. Their distance estimates the limit's own error."""
        return (self.limit if self.exact else self._best_solution(merged=2)).values

    @property
    def limit_name(self) -> str:
        """How the limit was found, in words."""
        if self.exact:
            return "the exact solution"
        name = f"{self._best} at dt = {self.span / self._finest / self._limit_factor:.3g}"
        if self._best != self._sound and self.near_boundary.any():
            name += f" ({self._sound} close to zero)"
        return name

    @functools.cached_property
    def exploded(self) -> Array:
        """Whether each path has no limit: it overflows, or is thrown far below zero."""
        values, excursions = self.limit
        thrown = excursions.lowest < -_EXPLOSION * state_scales(values).max()
        return excursions.lost | thrown.any(axis=0)

    @functools.cached_property
    def near_boundary(self) -> Array:
        """Whether, on each path, one coarse step could carry the argument of a root to zero.

        A root has no derivative there, so no scheme keeps its order. Nor does any where a
        coefficient switches with the state, and then every path counts.
        """
        bases = root_arguments(self.equations)
        # Among the many roots of a large model, one is always near zero.
        if "switch" in roughness(self.equations) or (bases and self._is_large):
            return np.ones(len(self.paths), dtype=bool)
        if not bases:
            return np.zeros(len(self.paths), dtype=bool)
        formulas = self.equations.at_positive_parts([*bases, *self.equations.variances(bases)])
        evaluate = self.equations.evaluator(formulas)
        x = self._fine_solution(self._sound, merged=1).values.transpose(1, 0, 2)
        base, variance = np.split(evaluate(self.times[:, None], x, self.model.sde.values), 2)
        near = base <= _BOUNDARY_SDS * np.sqrt(self.dts[0] * variance)
        # A rate that is zero throughout a path is switched off, and harms nothing.
        switched_on = (base > 0).any(axis=1, keepdims=True)
        return np.asarray((near & switched_on).any(axis=(0, 1)))

    def _best_solution(self, merged: int) -> Solution:
        """Each path by the best solver that can be trusted on it."""
        best, near = self._fine_solution(self._best, merged), self.near_boundary
        if not near.any():
            return best
        # Stratonovich flows are not reliable where the coefficients have no derivative.
        sound = self._fine_solution(self._sound, merged)
        pairs = zip(sound.excursions, best.excursions, strict=True)
        excursions = Excursions(*(np.where(near, *pair) for pair in pairs))
        return Solution(np.where(near, sound.values, best.values), excursions)

    @announced("solving at the finest step")
    def _fine_solution(self, name: str, merged: int) -> Solution:
        """One solver at the limit's step, or at `merged` times that. Its noise is never stored."""
        if (name, merged) not in self._fine_solutions:
            steps = self._finest * self._limit_factor // merged
            run = self._run(registry.find(name, self.equations), steps, self._source(merged))
            _ = run.integrator  # compiled once, before the threads start
            batches = [self.paths[k : k + run.batch] for k in range(0, len(self.paths), run.batch)]
            values, excursions = zip(*map_in_order(run.collect, batches), strict=True)
            solution = Solution(np.dstack(values), Excursions.joined(excursions))
            self._fine_solutions[name, merged] = solution
        return self._fine_solutions[name, merged]

    def _exact_solution(self, exact: Callable[..., Any]) -> Array:
        """The user's closed form, evaluated on the Brownian motion of the levels."""
        sde, sources = self.model.sde, self.equations.sources
        arguments = [*sde.arguments(self.t_end), Argument("W", np.ones(sources.size), sources)]
        evaluate = on_arrays("exact", exact, arguments, self.equations.states)

        grid = self._grid(self._finest)
        dW = np.sqrt(grid.dts).repeat(grid.counts)[:, None, None] * self.noise(self._finest).W
        W = np.insert(dW.cumsum(axis=0), 0, 0.0, axis=0)[self._saved(self._finest)]
        W = np.einsum("jk,tkp->jtp", self.equations.factor_matrix, W)
        with np.errstate(all="ignore"):
            return np.stack(evaluate([self.times[:, None]], sde.start, sde.values, W), axis=1)


def timed(run: Run, paths: range) -> tuple[Array, float]:
    """A run's values as (times, states, paths), and the seconds that they took."""
    began = time.perf_counter()
    return run.collect(paths)[0], time.perf_counter() - began


def areas_for(solvers: Iterable[Solver]) -> set[Area]:
    return {area for solver in solvers for area in solver.areas}


def state_scales(values: Array) -> Array:
    """Each state's scale in (times, states, paths): its largest size on the median path.

    Where that is zero it is the largest on any path, or else 1.
    """
    sizes = np.abs(values).max(axis=0)[:, np.isfinite(values).all(axis=(0, 1))]
    if not sizes.size:
        return np.ones(values.shape[1])
    typical = np.median(sizes, axis=1)
    return np.where(typical > 0, typical, np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0))


def coarsest_steps(model: Model, t_end: float, solvers: Iterable[Solver]) -> int:
    """The default steps of the coarsest level: enough to resolve the fastest rate and any pulse.

    Where that would be slow, they are only enough to be stable. With a very slow solver, they are
    not even that.
    """
    span, rate = t_end - model.t_start, fastest_rate(model, t_end)
    resolving = span * max(rate / _RESOLVING, 1 / model.sde.timing(t_end).resolution)
    stable = 0 if any(solver.is_very_slow for solver in solvers) else span * rate / _STABLE
    steps = max(min(resolving, MOST_STEPS), min(stable, _MOST_FOR_STABILITY), 1)
    return _ROUND_COUNT * math.ceil(steps / _ROUND_COUNT)
