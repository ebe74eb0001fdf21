"""One Brownian motion at several step sizes, and the limit that all solvers should approach."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Area, Increments, Noise, StoredNoise, merge
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run, noise_for
from epidrift.errors import EpidriftError
from epidrift.experiments.accuracy.bias import comparable
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.structure import properties
from epidrift.models.tracing.callables import Argument, trace
from epidrift.models.tracing.shapes import state_vector
from epidrift.progress import announced

ONE_AT_A_TIME_PATHS = 32
"""How many paths a solver gets, by default, if it cannot advance many together."""
_MOST_TIMES = 250
_IN_PHASE = 0.025  # of a state's scale
_ALL_AREAS: Any = ("space-time", "levy")


@dataclass(frozen=True, eq=False)
class StepRefinement:
    """Solutions on some paths, as (times, states, paths), at the times that all levels share.

    `levels` holds each level's number of equal steps, from the coarsest to the finest. A step that
    all levels share is cut where a rate jumps, and each level divides the pieces as it does a step.
    A large model has only the `areas` that are asked for.
    """

    model: Model
    t_end: float
    levels: Sequence[int]
    paths: range
    seed: int
    exact: Callable[..., Any] | None = None
    areas: Collection[Area] = ()
    _solved: dict[tuple[str, int], tuple[Array, Excursions]] = field(
        default_factory=dict, init=False
    )

    @property
    def span(self) -> float:
        return self.t_end - self.model.t_start

    def comparable(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return comparable(self.model.sde.equations, values)

    @property
    def dts(self) -> Array:
        return self.span / np.array(self.levels)

    @functools.cached_property
    def times(self) -> Array:
        return self._grid(self._finest).time(self._saved(self._finest))

    def solve(
        self, solver: Solver, steps: int, paths: int | None = None, noise: Increments | None = None
    ) -> tuple[Array, Excursions]:
        """One solver at one level, on the first `paths` paths."""
        return self.run(solver, steps, noise).collect(self.paths[:paths])

    def run(self, solver: Solver, steps: int, noise: Increments | None = None) -> Run:
        source = StoredNoise(noise or self.noise(steps), self.paths.start, self.seed)
        return self._run(solver, steps, source)

    def noise(self, steps: int) -> Increments:
        if steps not in self._noises:
            pairs = self._generator(1).pairs
            self._noises[steps] = merge(self._noises[self._finest], self._finest // steps, pairs)
        return self._noises[steps]

    @functools.cached_property
    def _noises(self) -> dict[int, Increments]:
        generator = self._generator(self._limit_factor)
        steps = range(self._grid(self._finest).steps)
        return {self._finest: generator.draw(steps, self.paths, self._areas)}

    @property
    def limit_name(self) -> str:
        if self.exact:
            return "the exact solution"
        name = (
            f"{self._limit_solvers[0]} at dt = {self.span / self._finest / self._limit_factor:.3g}"
        )
        careful = len(set(self._limit_solvers)) > 1 and self.near_boundary.any()
        return name + f" ({self._limit_solvers[1]} close to zero)" * bool(careful)

    @property
    def _limit_solvers(self) -> tuple[str, str]:
        """The best, and one that is sound where the coefficients have no derivative."""
        if _is_unwieldy(self.model):
            return "compiled:euler", "compiled:euler"
        return "compiled:splitting", "compiled:milstein"

    @property
    def _areas(self) -> Collection[Area]:
        return self.areas if _is_unwieldy(self.model) else _ALL_AREAS

    @functools.cached_property
    def limit(self) -> tuple[Array, Excursions]:
        """The exact solution if there is one, or else a much finer one of the highest order."""
        if self.exact is None:
            return self._best(1)
        values, none = (
            self._exact_solution(),
            Excursions.none(self.model.sde.equations, len(self.paths)),
        )
        return values, none._replace(lost=np.asarray(~np.isfinite(values).all(axis=(0, 1))))

    @functools.cached_property
    def rougher_limit(self) -> Array:
        """The limit's solver at twice its step. Their distance estimates the limit's own error."""
        return self.limit[0] if self.exact else self._best(2)[0]

    @functools.cached_property
    def exploded(self) -> Array:
        """The paths with no limit: they overflow, or are thrown far below zero, at any step."""
        values, excursions = self.limit
        return excursions.lost | (excursions.lowest < -100 * state_scales(values).max()).any(axis=0)

    @functools.cached_property
    def near_boundary(self) -> Array:
        """The paths on which one coarse step could carry the argument of a root to zero.

        A root has no derivative there, so no scheme keeps its order. Nor does any where a
        coefficient switches with the state.
        """
        equations = self.model.sde.equations
        if "switch" in properties.roughness(equations):
            return np.ones(len(self.paths), dtype=bool)
        if not (bases := properties.root_arguments(equations)):
            return np.zeros(len(self.paths), dtype=bool)
        if _is_unwieldy(self.model):  # Among so many roots, one always is.
            return np.ones(len(self.paths), dtype=bool)
        evaluate = equations.evaluator(equations.guarded([*bases, *equations.variances(bases)]))
        x = self._fine(self._limit_solvers[1], 1)[0].transpose(1, 0, 2)
        base, variance = np.split(evaluate(self.times[:, None], x, self.model.sde.values), 2)
        # A rate that is zero throughout a path is switched off, and harms nothing.
        near = (base <= 2 * np.sqrt(self.dts[0] * variance)) & (base > 0).any(axis=1, keepdims=True)
        return np.asarray(near.any(axis=(0, 1)))

    @property
    def _finest(self) -> int:
        return math.lcm(*self.levels)

    def _best(self, merged: int) -> tuple[Array, Excursions]:
        values, excursions = self._fine(self._limit_solvers[0], merged)
        if (near := self.near_boundary).any():
            # Stratonovich flows are not reliable where the coefficients have no derivative.
            careful, its_excursions = self._fine(self._limit_solvers[1], merged)
            excursions = Excursions(
                *(np.where(near, *pair) for pair in zip(its_excursions, excursions, strict=True))
            )
            values = np.where(near, careful, values)
        return values, excursions

    @property
    def _limit_factor(self) -> int:
        if self.exact:
            return 1
        equations = self.model.sde.equations
        return (
            8 if registry.find(self._limit_solvers[0], equations).order_for(equations) > 1 else 32
        )

    def _saved(self, steps: int) -> Array:
        shared = self._shared.steps
        marks = np.unique([*range(0, shared, math.ceil(shared / _MOST_TIMES)), shared])
        return marks * (steps // math.gcd(*self.levels))

    @functools.cached_property
    def _shared(self) -> Grid:
        return _shared_grid(self.model, self.t_end, self.levels)

    def _grid(self, steps: int) -> Grid:
        return self._shared.split(steps // math.gcd(*self.levels))

    def _generator(self, merged: int) -> Noise:
        return noise_for(self.model, self.seed, "levy" in self._areas, merged)

    def _run(self, solver: Solver, steps: int, noise: Any) -> Run:
        return Run.of(self.model.sde, solver, self._grid(steps), noise, self._saved(steps))

    @announced("solving at the finest step")
    def _fine(self, name: str, merged: int) -> tuple[Array, Excursions]:
        if (name, merged) not in self._solved:
            solver = registry.find(name, self.model.sde.equations)
            steps, noise = self._finest * self._limit_factor // merged, self._generator(merged)
            run = self._run(solver, steps, noise)
            _ = run.integrator  # compiled once, before the threads start
            batches = [self.paths[k : k + run.batch] for k in range(0, len(self.paths), run.batch)]
            values, excursions = zip(*map_in_order(run.collect, batches), strict=True)
            self._solved[name, merged] = np.dstack(values), Excursions.joined(excursions)
        return self._solved[name, merged]

    def _exact_solution(self) -> Array:
        assert self.exact is not None
        model, equations = self.model, self.model.sde.equations
        sources = equations.sources
        arguments = model.sde.arguments(self.t_end)
        arguments.append(Argument("W", np.ones(sources.size), sources))
        formulas = trace(
            "exact",
            self.exact,
            arguments,
            functools.partial(state_vector, "exact", equations.states),
        )
        evaluate = numpy_function([each.symbols for each in arguments], list(formulas))

        grid = self._grid(self._finest)
        steps = grid.paces[:, 2].repeat(grid.counts)[:, None, None] * self.noise(self._finest).W
        W = np.insert(steps.cumsum(axis=0), 0, 0.0, axis=0)[self._saved(self._finest)]
        W = np.einsum("jk,tkp->jtp", equations.correlating, W)
        with np.errstate(all="ignore"):
            rows = evaluate([self.times[:, None]], model.sde.start, model.sde.values, W)
        return np.stack(
            [np.broadcast_to(row, (len(self.times), len(self.paths))) for row in rows], axis=1
        )


def _is_unwieldy(model: Model) -> bool:
    """Whether the schemes of higher order would cost too much to serve as the limit."""
    return model.sde.equations.is_large or not model.sde.equations.has_few_pairs


def areas_for(solvers: Iterable[Solver]) -> set[Area]:
    return {area for solver in solvers for area in solver.areas}


def state_scales(values: Array) -> Array:
    """For each state, the median over paths of its largest size."""
    sizes = np.abs(values).max(axis=0)[:, np.isfinite(values).all(axis=(0, 1))]
    if not sizes.size:
        return np.ones(values.shape[1])
    typical = np.median(sizes, axis=1)
    return np.where(typical > 0, typical, np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0))


def coarsest_steps(model: Model, t_end: float, solvers: Iterable[Solver]) -> int:
    """Enough steps to resolve the fastest rate along the ODE, and any smooth pulse.

    Where that would be slow, only enough to be stable. With a very slow solver, not even that.
    """
    span, fastest = t_end - model.t_start, fastest_rate(model, t_end)
    resolving = max(1.25 * fastest, 1 / model.sde.timing(t_end).resolution)
    stable = 0 if any(solver.is_very_slow for solver in solvers) else fastest / 1.5
    steps = max(min(span * resolving, 3840), min(span * stable, 20_000), 1)
    return 120 * math.ceil(steps / 120)


def is_out_of_phase(model: Model, t_end: float, steps: int) -> bool:
    """Events that fire late, time after time, add up to a large error. A few paths tell."""
    equations = model.sde.equations
    if not properties.switched_states(equations):
        return False
    trial = StepRefinement(model, t_end, [120, steps, 8 * steps], range(16), 0)
    solver = registry.find("compiled:euler", equations)
    coarse, fine = (trial.comparable(trial.solve(solver, n)[0]) for n in trial.levels[1:])
    gaps = np.abs(coarse - fine).mean(axis=0) / state_scales(fine)[:, None]
    return bool(np.median(gaps.max(axis=0)) > _IN_PHASE)


def choose_solvers(
    chosen: Any, model: Model, applicable_in_libraries: bool = False
) -> list[Solver]:
    """Records for names, whole libraries and steppers, each once."""
    listed = chosen if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    records: dict[str, Solver] = {}
    for each in listed:
        library = [s for s in registry.registered(whole=True) if s.library == each != s.name]
        if applicable_in_libraries:
            library = [s for s in library if not refusal(s, model.sde.equations)] or library
        for solver in library or [registry.find(each, model.sde.equations)]:
            if records.setdefault(solver.name, solver) is not solver:
                raise EpidriftError(f"Two solvers are named {solver.name!r}. Rename one of them.")
    if not records:
        raise EpidriftError(f"solvers={chosen!r} names none. Leave it out to get the defaults.")
    return list(records.values())


def is_forced(solver: Solver, force: Any, model: Model) -> bool:
    """`force` is True for all solvers, or it names some."""
    if isinstance(force, bool | None) or not force:
        return bool(force)
    return solver.name in [each.name for each in choose_solvers(force, model)]


def path_allowance(solver: Solver, paths: int) -> int:
    return min(paths, ONE_AT_A_TIME_PATHS) if solver.batch < ONE_AT_A_TIME_PATHS else paths


def stored_floats(
    model: Model, t_end: float, levels: Sequence[int], areas: Collection[Area]
) -> int:
    """The size of a refinement's noise, for each path."""
    areas = areas if _is_unwieldy(model) else _ALL_AREAS
    channels = len(model.sources) * (1 + bool(areas))
    channels += len(model.sde.equations.noncommuting_pairs) if "levy" in areas else 0
    cut = _shared_grid(model, t_end, levels).steps / math.gcd(*levels)
    return math.ceil(max(channels, 1) * cut * sum({math.lcm(*levels), *levels}))


def _shared_grid(model: Model, t_end: float, levels: Sequence[int]) -> Grid:
    return Grid.even(t_end, math.gcd(*levels), model.t_start).through(model.sde.timing(t_end).jumps)
