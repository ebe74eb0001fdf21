"""The search in a panel: series by series, or in all together if they share some unknowns."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.accuracy.settling import settled
from epidrift.experiments.fitting.accuracy.shifts import Shift, estimate_shifts, likelihood_shift
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel, with_step
from epidrift.experiments.fitting.optimisation.intervals import Interval, Profile
from epidrift.experiments.fitting.optimisation.pooling import Pooling, Ridge, normal_draws, widening
from epidrift.experiments.fitting.optimisation.search import NO_SEARCH, MultiStart, highest_maximum
from epidrift.experiments.fitting.optimisation.surface import LocalMaximum, mean_height
from epidrift.experiments.fitting.panel import Panel
from epidrift.experiments.fitting.searching.maximising import (
    UPDATE_EFFORT,
    Found,
    Maximiser,
    best_so_far,
    first_space,
    is_steady,
    likelihood_on_cube,
    particle_count,
)
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint
from epidrift.experiments.fitting.storage.records import storable
from epidrift.models.expressions.layout import Array

Findings = Mapping[Any, Found]
"""What was found in each series, by its label."""
_MOST_VOTERS = 10  # series whose own estimates give the first guess at the shared unknowns
_MOST_DEPARTURE = 0.02  # of an interval's half-width: about the error of a measured end
storable(Ridge)


@dataclass(eq=False)
class PanelSearch:
    """The attributes are as for a `Maximiser`. `earlier` is what an update starts from."""

    panel: Panel
    particles: int | None
    starts: int
    generator: np.random.Generator
    pool: Pool
    checkpoint: Checkpoint
    earlier: Findings

    def __getstate__(self) -> dict[str, Any]:
        """A task for an executor must not take that executor along."""
        return vars(self) | {"pool": Pool(1)}

    def run(self, intervals: bool, after_each: Callable[[], object] = lambda: None) -> Findings:
        """The maximum, and perhaps the intervals, as each series sees them."""
        if self.panel.is_pooled:
            lead = next(iter(self._first_spaces.values()))
            found = settled(lead, lambda space: self._pooled(space.dt / lead.dt)).answer
            return self._with_intervals(found) if intervals else found

        def alone(label: Any, *means: Any) -> Found:
            maximiser, earlier = self._maximiser(label, *means), self.earlier.get(label)
            if len(self.panel) == 1:
                maximiser.after_each = after_each
            found = maximiser.run(earlier)
            return replace(
                found, intervals=maximiser.intervals(found, earlier) if intervals else ()
            )

        return self._each("searching", alone)

    def _maximiser(self, label: Any, *means: Any) -> Maximiser:
        """That of one series, from the generator, the pool and the checkpoint of its task."""
        return Maximiser(self.panel.problems[label], self.particles, self.starts, *means)

    def _each(self, name: str, work: Callable[..., Any]) -> dict[Any, Any]:
        return self.panel.each(name, work, self.generator, self.pool, self.checkpoint)

    @functools.cached_property
    def _first_spaces(self) -> dict[Any, StateSpaceModel]:
        problems = self.panel.problems.items()
        return {k: first_space(each.state_space, self.earlier.get(k)) for k, each in problems}

    def _pooled(self, factor: float) -> tuple[Findings, list[Shift]]:
        """The maximum with every series' first step shortened by a factor."""
        spaces = {k: with_step(each, each.dt * factor) for k, each in self._first_spaces.items()}
        shared, earlier = self.panel.shared, self.earlier
        is_warm = set(earlier) == set(spaces)
        guesses = {k: earlier[k] for k in spaces} if is_warm else self._guesses(spaces, factor)
        ridges, (common, *_) = zip(
            *(Ridge.of(each.search.maximum, shared) for each in guesses.values()), strict=True
        )
        needed = {label: each.particles for label, each in guesses.items()}
        pooling = self._pooling(spaces, needed)
        effort = UPDATE_EFFORT if is_warm and factor == 1 else 1.0
        climb = functools.partial(pooling.maximum, common, ridges, effort)
        self._common, self._ridges = self.checkpoint.stage(
            f"{is_warm=}, at {factor}", climb, self.generator
        )
        maxima = [ridge.joint(self._common) for ridge in self._ridges]
        self.checkpoint.reached = best_so_far(self.panel.unknowns, maxima[0].centre)

        found = {}
        for (label, guess), maximum in zip(guesses.items(), maxima, strict=True):
            if is_warm and not guess.search.maximum.contains(maximum.centre):
                self.earlier = {}  # It has moved so far that another maximum may be higher.
                return self._pooled(factor)
            search, dt = replace(guess.search, maximum=maximum), spaces[label].dt
            found[label] = Found(search, dt, guess.particles, (), maximum.precision)
            if is_warm and guess.dt == dt and is_steady(maximum.precision, guess.measured_at):
                found[label] = replace(guess, search=search, intervals=())
        shifts = self._shifts(spaces, found, factor)
        found = {label: replace(each, shifts=shifts[label]) for label, each in found.items()}
        self.earlier = earlier or found  # for a shorter step
        return found, [shift for own in shifts.values() for shift in own]

    def _pooling(self, spaces: Mapping[Any, StateSpaceModel], needed: Mapping[Any, int]) -> Pooling:
        likelihoods = [
            likelihood_on_cube(spaces[label], problem.unknowns, needed[label], Pool(1))
            for label, problem in self.panel.problems.items()
        ]
        return Pooling(likelihoods, self.generator, self.pool)

    def _guesses(self, spaces: Mapping[Any, StateSpaceModel], factor: float) -> Findings:
        """The shared unknowns at the median of some series' own fits, and the rest to suit."""
        shared, labels = self.panel.shared, list(spaces)
        voters = labels[:: math.ceil(len(labels) / _MOST_VOTERS)]

        def vote(label: Any, *means: Any) -> Array | None:
            if label not in voters:
                return None
            maximiser = self._maximiser(label, *means)
            ends, needed = maximiser.approached(spaces[label])
            objective = maximiser.objective(spaces[label], needed)
            return max(ends, key=lambda end: mean_height(objective, end)[0])[:shared]

        votes = self._each(f"each series alone, at {factor}", vote)
        common = LocalMaximum.guess(np.median([votes[label] for label in voters], axis=0))

        def guess(label: Any, *means: Any) -> Found:
            maximiser, space = self._maximiser(label, *means), spaces[label]
            maximiser.unknowns = replace(maximiser.unknowns, pinned=common.centre.tolist())
            search, needed = _own_search(maximiser, space, common)
            return Found(search, space.dt, needed, (), search.maximum.precision)

        return self._each(f"each series' own unknowns, at {factor}", guess)

    def _shifts(
        self, spaces: Mapping[Any, StateSpaceModel], found: Findings, factor: float
    ) -> dict[Any, list[Shift]]:
        """How far the step moves each series' answers. In a shared unknown, their shifts add up."""
        shared, wider = self.panel.shared, widening(len(spaces))
        is_known = all(each.shifts for each in found.values())

        def measured(label: Any, generator: np.random.Generator, pool: Pool, _: Any) -> list[Shift]:
            space, unknowns, own = spaces[label], self.panel.problems[label].unknowns, found[label]
            maximum, means = own.search.maximum, (own.particles, generator, pool)

            def draw(count: int) -> tuple[Array, None]:
                (points,) = normal_draws([maximum], shared, count, generator, wider)
                return unknowns.values(points.T), None

            if not space.has_step_error:
                return []
            shifts = own.shifts[:-1] if is_known else estimate_shifts(space, draw, *means)
            return [*shifts, likelihood_shift(space, unknowns.values(maximum.centre), *means)]

        by_label = self._each(f"checking the step, at {factor}", measured)
        for name in () if is_known else self.panel.unknowns.labels[:shared]:
            parts = [shift for own in by_label.values() for shift in own if shift.name == name]
            size, se = sum(s.size for s in parts), math.hypot(*(s.se for s in parts))
            total = Shift("estimate", size / wider, se / wider, name)
            by_label = {
                k: [total if s.name == name else s for s in own] for k, own in by_label.items()
            }
        return by_label

    def _with_intervals(self, found: Findings) -> Findings:
        """A shared unknown is profiled in all series, and a specific one in its own if it can be.

        The other series then stand in as a quadratic. The shared profiles show how good that is.
        """
        common, ridges, shared = self._common, self._ridges, self.panel.shared
        spaces = {k: with_step(self._first_spaces[k], each.dt) for k, each in found.items()}
        needed = {label: each.particles for label, each in found.items()}

        def of_shared() -> tuple[list[Interval], float]:
            # The noise of the sum limits these ends, so they get all the particles that were given.
            given = {k: particle_count(spaces[k], self.particles, needed[k]) for k in needed}
            pooling = self._pooling(spaces, given)
            is_jagged = any(space.is_jagged for space in spaces.values())
            refitted = functools.partial(pooling.exact_at, common, ridges)
            profile = Profile(
                pooling.objective(ridges), common, self.generator, is_jagged, refitted
            )
            intervals = list(map(profile.interval, range(shared)))
            return intervals, max(map(profile.departure, range(shared), intervals))

        def of_own(label: Any, generator: np.random.Generator, *means: Any) -> list[Interval]:
            number, refitted = list(found).index(label), None
            if departure * ridges[number].coupling(common) > _MOST_DEPARTURE:
                pooling = replace(self._pooling(spaces, needed), generator=generator, pool=Pool(1))
                refitted = functools.partial(pooling.exact_for, number, common, ridges)
            maximiser = self._maximiser(label, generator, *means)
            earlier, others = self.earlier.get(label), ridges[number].others(common)
            return maximiser.intervals(found[label], earlier, shared, others, refitted)

        first, departure = self.checkpoint.stage("shared intervals", of_shared, self.generator)
        rest = self._each("intervals", of_own)
        return {k: replace(each, intervals=[*first, *rest[k]]) for k, each in found.items()}


def _own_search(
    maximiser: Maximiser, space: StateSpaceModel, common: LocalMaximum
) -> tuple[MultiStart, int]:
    """The search in a series' own unknowns with the shared pinned, and the particles needed."""
    shared = len(common.centre)
    if shared == len(maximiser.unknowns):
        search, needed = NO_SEARCH, maximiser.particles_for(space, [common.centre])
    else:
        ends, needed = maximiser.approached(space)
        objective = maximiser.objective(space, needed)
        search = highest_maximum(
            lambda points: objective(np.insert(points, [0] * shared, common.centre, axis=1)),
            [end[shared:] for end in ends],
            maximiser.generator,
        )
    maximum = Ridge.level(common.centre, search.maximum).joint(common)
    ends_in_full = np.insert(search.ends, [0] * shared, common.centre, axis=1)
    return replace(search, maximum=maximum, ends=ends_in_full), needed
