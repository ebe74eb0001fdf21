"""The search for the maximum of a model's likelihood, at a step that does not move it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.accuracy.settling import Settled, settled
from epidrift.experiments.fitting.accuracy.shifts import Shift
from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods, map_seeded
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import NO_VALUES, Unknowns
from epidrift.experiments.fitting.forecasts.uncertainty import (
    NOTHING_UNKNOWN,
    FittedModel,
    ImportanceProposal,
)
from epidrift.experiments.fitting.maximum_likelihood.iterated import iterated_filtering
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.optimisation.search import (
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
from epidrift.models.expressions.layout import Array

# These are rules of thumb. Many small filters tell as much as a few large ones, and cover more
# ground, so long as the log-likelihood's bias of half its variance stays small.
_WANTED_SD = 0.5  # of one filter's log-likelihood
_FEWEST_PARTICLES, _SWARM, _MOST_PARTICLES = 100, 200, 10_000
_AMPLE_PARTICLES, _TOLERABLE_SD = 2000, 1.0  # Beyond so many, this much noise is put up with.
_NOISE_REPLICATES = 48  # They give a variance to within 20%.
_STATE_PARTICLES = 1000  # Filtered states need more than a likelihood does.
_JAGGED_PARTS = 8  # A likelihood that jumps with the steps begins with so many times the usual.
_DITHER = 0.05
"""Noise that is added to a likelihood which jumps, so that the search looks past the jumps."""


class Found(NamedTuple):
    """The outcome of a search, the log-likelihood that it climbed, and what forecasts need."""

    search: MultiStart
    objective: Objective
    fitted: FittedModel


@dataclass(eq=False)
class Maximiser:
    """The search of one fit.

    Attributes:
        particles: In each filter, if the user gave that. The search takes fewer if those will do,
            and all of them for its last round.
        after_each: It is called twice for each start, for the progress bar.
    """

    unknowns: Unknowns
    all_data: ObservedData
    particles: int | None
    starts: int
    generator: np.random.Generator
    pool: Pool
    after_each: Callable[[], object] = lambda: None

    def run(self, space: StateSpaceModel) -> Settled[Found]:
        self._first = self.unknowns.declared_point(space.model)
        if space.is_jagged and not (space.is_random or space.is_dt_given):
            space = replace(space, dt=space.dt / _JAGGED_PARTS)
        return settled(space, self._at if len(self.unknowns) else self._unsearched)

    def _at(self, space: StateSpaceModel) -> tuple[Found, list[Shift]]:
        """The maximum at one step. It is the first start at the next."""
        generator, unknowns = self.generator, self.unknowns
        ends, needed = self._approached(space)
        objective = self._objective(space, needed)
        search = highest_maximum(objective, ends, generator, self.after_each)
        maximum = polish(
            self._objective(space, self._size(space, needed)), search.maximum, generator
        )
        self._first = maximum.centre
        uncertainty = ImportanceProposal.about(maximum, unknowns, needed)
        size = self._size(space, max(needed, _STATE_PARTICLES))
        fitted = FittedModel(space, uncertainty, size, self.all_data)
        shifts = fitted.shifts(unknowns.values(maximum.centre), needed, generator, self.pool)
        return Found(replace(search, maximum=maximum), objective, fitted), shifts

    def _unsearched(self, space: StateSpaceModel) -> tuple[Found, list[Shift]]:
        """In place of `_at`, where nothing is unknown."""
        maximum = replace(LocalMaximum.guess(NO_VALUES), settled=True)
        search = MultiStart(maximum, np.empty((0, 0)), NO_VALUES, NO_VALUES, [])
        size = self._size(space, _AMPLE_PARTICLES)
        fitted = FittedModel(space, NOTHING_UNKNOWN, size, self.all_data)
        shifts = fitted.shifts(NO_VALUES, size, self.generator, self.pool)
        return Found(search, self._objective(space, size), fitted), shifts

    def _size(self, space: StateSpaceModel, default: int) -> int:
        """The particles that the user gave, or else the default."""
        return space.filter_size(max(default, 2) if self.particles is None else self.particles)

    def _objective(self, space: StateSpaceModel, particles: int) -> Objective:
        exact = self._filtered(space, particles)
        if space.is_random or not space.is_jagged:
            return exact
        return lambda points: self.generator.normal(exact(points), _DITHER)

    def _filtered(self, space: StateSpaceModel, particles: int) -> Objective:
        """The log-likelihood as a function on the cube. Each point gets a filter of its own."""
        return lambda points: log_likelihoods(
            space, self.unknowns.values(points.T), particles, self.generator, self.pool
        )

    def _approached(self, space: StateSpaceModel) -> tuple[list[Array], int]:
        """Where each start comes to, near a maximum, and the particles that are needed there."""
        points = list(starting_points(self._first, self.starts, self.generator))
        if (swarm := min(self._size(space, _SWARM), _SWARM)) == 1:
            return self._each(functools.partial(_ascended, space, self.unknowns), points), 1
        ends = self._each(
            functools.partial(iterated_filtering, space, self.unknowns, swarm), points
        )
        if (needed := self._particles_for(space, ends, swarm)) <= 2 * swarm:
            return ends, needed
        # That swarm was too small to be trusted.
        larger = functools.partial(iterated_filtering, space, self.unknowns, needed)
        ends = list(map_seeded(larger, ends, self.generator, self.pool))
        return ends, self._particles_for(space, ends, needed)

    def _each(
        self, work: Callable[[Array, np.random.Generator], Array], points: list[Array]
    ) -> list[Array]:
        ends = []
        for end in map_seeded(work, points, self.generator, self.pool):
            ends.append(end)
            self.after_each()
        return ends

    def _particles_for(self, space: StateSpaceModel, points: list[Array], tried: int) -> int:
        """How many are needed at the best of some points. The variance falls as 1 / particles."""
        objective = self._filtered(space, tried)
        best = max(points, key=lambda point: mean_height(objective, point)[0])
        _, sd = mean_height(objective, best, _NOISE_REPLICATES)
        wanted, least = (tried * (sd / each) ** 2 for each in (_WANTED_SD, _TOLERABLE_SD))
        most = self.particles or min(max(least, _AMPLE_PARTICLES), _MOST_PARTICLES)
        return space.filter_size(math.ceil(min(max(wanted, _FEWEST_PARTICLES), most)))


def _ascended(
    space: StateSpaceModel, unknowns: Unknowns, start: Array, generator: np.random.Generator
) -> Array:
    """The maximum that SciPy finds from one start, for a model without noise."""
    return ascend(
        lambda points: log_likelihoods(space, unknowns.values(points.T), 1, generator),
        start,
        generator,
    )
