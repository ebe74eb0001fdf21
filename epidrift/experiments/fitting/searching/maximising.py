"""The search for the maximum of a model's likelihood, at a step that does not move it."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from scipy.linalg import eigh

from epidrift.engine.parallel import Pool
from epidrift.errors import listing
from epidrift.experiments.fitting.accuracy.settling import settled
from epidrift.experiments.fitting.accuracy.shifts import Shift
from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel, with_step
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.experiments.fitting.forecasts.uncertainty import (
    NOTHING_UNKNOWN,
    FittedModel,
    ImportanceProposal,
)
from epidrift.experiments.fitting.optimisation.intervals import Interval, Profile
from epidrift.experiments.fitting.optimisation.pooling import Likelihood
from epidrift.experiments.fitting.optimisation.search import (
    NO_SEARCH,
    MultiStart,
    highest_maximum,
    starting_points,
)
from epidrift.experiments.fitting.optimisation.smooth import ascend
from epidrift.experiments.fitting.optimisation.surface import (
    LocalMaximum,
    Objective,
    mean_height,
    polish,
)
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.fitting.searching.iterated import iterated_filtering
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint
from epidrift.experiments.fitting.storage.records import storable
from epidrift.models.expressions.layout import Array

Outcome = TypeVar("Outcome")

# These are rules of thumb. Many small filters tell as much as a few large ones, and cover more
# ground, so long as the log-likelihood's bias of half its variance stays small.
_WANTED_SD = 0.5  # of one filter's log-likelihood
_FEWEST_PARTICLES, _SWARM, _MOST_PARTICLES = 100, 200, 10_000
_AMPLE_PARTICLES, _TOLERABLE_SD = 2000, 1.0  # Beyond so many, this much noise is put up with.
_NOISE_REPLICATES = 48  # They give a variance to within 20%.
STATE_PARTICLES = 1000  # Filtered states need more than a likelihood does.
_JAGGED_PARTS = 8  # A likelihood that jumps with the steps begins with so many times the usual.
_DITHER = 0.05
"""Noise that is added to a likelihood which jumps, so that the search looks past the jumps."""


UPDATE_EFFORT = 0.5  # of an update's last round, as a share of a fit's
_STEADY_FACTOR = 2.0
"""While the data's information stays within this factor, what was measured of its shape holds."""
for record in (Interval, LocalMaximum, MultiStart, Shift):
    storable(record)


@storable
@dataclass(frozen=True, eq=False)
class Found:
    """The outcome of the search in one series, in plain numbers.

    Attributes:
        particles: As many as the likelihood needs.
        shifts: How far the step `dt` moves the answers.
        measured_at: The precision when those and the intervals' bends were last measured in full.
        intervals: One for each unknown, or none.
    """

    search: MultiStart
    dt: float
    particles: int
    shifts: Sequence[Shift]
    measured_at: Array
    intervals: Sequence[Interval] = ()

    def fitted(self, problem: FittingProblem, particles: int | None) -> FittedModel:
        """What forecasts need, given the `particles` that the user asked for."""
        space, unknowns = with_step(problem.state_space, self.dt), problem.unknowns
        size = particle_count(space, particles, max(self.particles, STATE_PARTICLES))
        uncertainty = ImportanceProposal.about(self.search.maximum, unknowns, self.particles)
        return FittedModel(
            space, uncertainty if len(unknowns) else NOTHING_UNKNOWN, size, problem.all_data
        )


def is_steady(precision: Array, earlier: Array) -> bool:
    """Whether the data tell about as much as they did, in every direction."""
    factors = eigh(precision, earlier, eigvals_only=True)
    return bool((np.abs(np.log(factors)) < math.log(_STEADY_FACTOR)).all())


def likelihood_on_cube(
    space: StateSpaceModel, unknowns: Unknowns, particles: int, pool: Pool
) -> Likelihood:
    """The log-likelihood as a search sees it. Each point gets a filter of its own."""

    def heights(points: Array, generator: np.random.Generator) -> Array:
        exact = log_likelihoods(space, unknowns.values(points.T), particles, generator, pool)
        exact += unknowns.log_prior(points)
        return exact if space.is_random or not space.is_jagged else generator.normal(exact, _DITHER)

    return heights


def first_space(space: StateSpaceModel, earlier: Found | None) -> StateSpaceModel:
    """The state space at the step with which a search begins."""
    if earlier:
        return with_step(space, min(space.dt, earlier.dt))
    is_rough = space.is_jagged and not (space.is_random or space.is_dt_given)
    return with_step(space, space.dt / _JAGGED_PARTS) if is_rough else space


@dataclass(eq=False)
class Maximiser:
    """The search in one series.

    Attributes:
        particles: In each filter, if the user gave that. The search takes fewer if those will do,
            and all of them for its last round.
        after_each: It is called twice for each start and once for each interval, for the bar.
    """

    problem: FittingProblem
    particles: int | None
    starts: int
    generator: np.random.Generator
    pool: Pool
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    after_each: Callable[[], object] = lambda: None

    def __post_init__(self) -> None:
        self.unknowns = self.problem.unknowns
        self.first = self.unknowns.declared_point(self.problem.model)

    def run(self, earlier: Found | None = None) -> Found:
        """The maximum. What was found `earlier`, on much the same data, saves most of the work."""
        self._earlier = earlier
        space = first_space(self.problem.state_space, earlier)
        return settled(space, self._at if len(self.unknowns) else self._unsearched).answer

    def intervals(
        self,
        found: Found,
        earlier: Found | None = None,
        first: int = 0,
        added: Objective = lambda points: np.zeros(len(points)),
        refitted: Callable[[Array], Objective] | None = None,
    ) -> list[Interval]:
        """Those of the unknowns from the `first` on.

        In a panel the other series are `added` to the log-likelihood, or else the whole sum is
        `refitted`, as for a `Profile`.
        """
        if first == len(self.unknowns):
            return []
        space = with_step(self.problem.state_space, found.dt)
        own, maximum = self.objective(space, found.particles), found.search.maximum
        objective = refitted(maximum.centre) if refitted else lambda u: own(u) + added(u)
        profile = Profile(objective, maximum, self.generator, space.is_jagged, refitted)
        is_alike = earlier and np.array_equal(earlier.measured_at, found.measured_at)
        known = dict(enumerate(earlier.intervals)) if earlier and is_alike else {}
        intervals = []
        for axis in range(first, len(self.unknowns)):
            work = functools.partial(profile.interval, axis, known.get(axis))
            intervals.append(self._stage(f"interval {axis}", space, work))
            self.after_each()
        return intervals

    def objective(self, space: StateSpaceModel, particles: int) -> Objective:
        likelihood = likelihood_on_cube(space, self.unknowns, particles, self.pool)
        return lambda points: likelihood(points, self.generator)

    def _at(self, space: StateSpaceModel) -> tuple[Found, Sequence[Shift]]:
        """The maximum at one step. It is the first start at the next."""
        earlier, generator = self._earlier, self.generator
        if not (earlier and (search := self._followed(space, earlier))):
            earlier, (ends, needed) = None, self.approached(space)
            objective = self.objective(space, needed)
            search = self._stage(
                "climb", space, lambda: highest_maximum(objective, ends, generator, self.after_each)
            )
        elif is_steady(search.maximum.precision, earlier.measured_at):
            needed = earlier.particles
        else:
            needed = self.particles_for(space, [search.maximum.centre], earlier.particles)
        self._reach(search.maximum.centre)

        last = self.objective(space, particle_count(space, self.particles, needed))
        effort, rough = UPDATE_EFFORT if earlier else 1.0, search.maximum
        maximum = self._stage("polish", space, lambda: polish(last, rough, generator, effort))
        self._reach(maximum.centre)
        found = Found(replace(search, maximum=maximum), space.dt, needed, (), maximum.precision)
        self._earlier = earlier and found
        if earlier and earlier.dt == space.dt and is_steady(maximum.precision, earlier.measured_at):
            found = replace(found, shifts=earlier.shifts, measured_at=earlier.measured_at)
        return self._checked(space, found)

    def _followed(self, space: StateSpaceModel, earlier: Found) -> MultiStart | None:
        """Climbs from each earlier maximum. None if they go so far that others may be higher."""
        old = earlier.search
        points = [old.maximum.centre, *old.ends[np.logical_not(old.agreeing)]]
        objective = self.objective(space, earlier.particles)
        new = highest_maximum(objective, points, self.generator, precision=old.maximum.precision)
        self.first = new.maximum.centre
        return new if new.maximum.settled and old.maximum.contains(self.first) else None

    def _unsearched(self, space: StateSpaceModel) -> tuple[Found, Sequence[Shift]]:
        """In place of `_at`, where nothing is unknown."""
        size = particle_count(space, self.particles, _AMPLE_PARTICLES)
        return self._checked(space, Found(NO_SEARCH, space.dt, size, (), np.empty((0, 0))))

    def _checked(self, space: StateSpaceModel, found: Found) -> tuple[Found, Sequence[Shift]]:
        """With how far the step moves the answers."""
        fitted = found.fitted(self.problem._replace(state_space=space), self.particles)
        values = self.unknowns.values(found.search.maximum.centre)
        measure = functools.partial(
            fitted.shifts, values, found.particles, self.generator, self.pool, found.shifts
        )
        shifts = self._stage("shifts", space, measure)
        return replace(found, shifts=shifts), shifts

    def _stage(self, name: str, space: StateSpaceModel, work: Callable[[], Outcome]) -> Outcome:
        return self.checkpoint.stage(f"{name} at {space.dt}", work, self.generator)

    def _reach(self, point: Array) -> None:
        self.first = point
        self.checkpoint.reached = best_so_far(self.unknowns, point)

    def approached(self, space: StateSpaceModel) -> tuple[list[Array], int]:
        """Where each start comes to, near a maximum, and the particles that are needed there."""
        points = list(starting_points(self.first, self.starts, self.generator))
        if (swarm := min(particle_count(space, self.particles, _SWARM), _SWARM)) == 1:
            return self._each(space, 1, points, self.after_each), 1
        ends = self._each(space, swarm, points, self.after_each)
        if (needed := self.particles_for(space, ends, swarm)) <= 2 * swarm:
            return ends, needed
        ends = self._each(space, needed, ends, lambda: None)  # That swarm was too small to trust.
        return ends, self.particles_for(space, ends, needed)

    def _each(
        self, space: StateSpaceModel, swarm: int, points: list[Array], after: Callable[[], object]
    ) -> list[Array]:
        """Where a swarm of so many particles takes each point. With one, SciPy does that."""
        work = functools.partial(iterated_filtering, space, self.unknowns, swarm)
        if swarm == 1:
            work = functools.partial(_ascended, space, self.unknowns)
        name, ends = f"start with {swarm} at {space.dt}", []
        for end in self.checkpoint.map(name, work, points, self.generator, self.pool):
            ends.append(end)
            after()
        return ends

    def particles_for(
        self, space: StateSpaceModel, points: list[Array], tried: int = _SWARM
    ) -> int:
        """How many are needed at the best of some points. The variance falls as 1 / particles."""
        objective = self.objective(space, tried if space.is_random else 1)
        best = max(points, key=lambda point: mean_height(objective, point)[0])
        _, sd = mean_height(objective, best, _NOISE_REPLICATES)
        wanted, least = (tried * (sd / each) ** 2 for each in (_WANTED_SD, _TOLERABLE_SD))
        most = self.particles or min(max(least, _AMPLE_PARTICLES), _MOST_PARTICLES)
        return space.filter_size(math.ceil(min(max(wanted, _FEWEST_PARTICLES), most)))


def best_so_far(unknowns: Unknowns, point: Array) -> str:
    """What an interrupted search says of its first unknowns."""
    named = zip(unknowns.labels, unknowns.values(point), strict=True)
    return f"The best values so far are {listing(f'{k} = {v:.4g}' for k, v in named)}."


def particle_count(space: StateSpaceModel, given: int | None, default: int) -> int:
    """The particles that the user gave, or else the default."""
    return space.filter_size(max(default, 2) if given is None else given)


def _ascended(
    space: StateSpaceModel, unknowns: Unknowns, start: Array, generator: np.random.Generator
) -> Array:
    """The maximum that SciPy finds from one start, for a model without noise."""
    return ascend(
        lambda points: log_likelihoods(space, unknowns.values(points.T), 1, generator),
        start,
        generator,
    )
