"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), several at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.observations.distributions import Prediction
from epidrift.models.expressions.layout import Array

Outcome = TypeVar("Outcome")
LANES = 8192  # Enough particles to hide Python's overhead, and few enough to stay in cache.
ONE_THREAD = Pool(1)


class Update(NamedTuple):
    """What one row of data did to each filter. `survivors` index the particles before it."""

    log_likelihood: Array
    effective_size: Array
    survivors: Array


@dataclass(eq=False)
class ParticleFilter:
    """The particles of independent filters of equal size, side by side, at a `row` of the data.

    There is one stream of random numbers for all, or one for each filter.
    """

    state_space: StateSpaceModel
    x: Array
    streams: Sequence[np.random.Generator]
    filters: int = 1
    row: int = -1
    stuck: set[str] = field(default_factory=set)
    """The events whose conditions have stuck so far."""

    @classmethod
    def at_start(
        cls,
        state_space: StateSpaceModel,
        values: Array,
        particles: int,
        *streams: np.random.Generator,
    ) -> "ParticleFilter":
        """A filter for each column of `values`, which holds its unknowns."""
        x = state_space.start(values.repeat(particles, axis=1))
        return cls(state_space, x, streams, values.shape[1])

    def advance(self) -> list[Prediction]:
        """To the next row."""
        self.row += 1
        self.state_space.advance(self.x, self.row, self.streams)
        self.stuck |= self.state_space.stuck(self.x)
        return self.state_space.predict(self.row, self.x)

    def reports(self, predictions: list[Prediction]) -> Array:
        """A value that each particle might report, as (columns, particles)."""
        pairs = zip(self.state_space.record.observe.values(), predictions, strict=True)
        with np.errstate(all="ignore"):
            return np.array([law.draw(self.streams[0], p.mean, *p.spread) for law, p in pairs])

    def log_densities(self, predictions: list[Prediction]) -> dict[int, Array]:
        """For each column that has a value here. NaN marks a particle that is lost."""
        record = self.state_space.record
        columns = zip(record.observe.values(), record.values[self.row], predictions, strict=True)
        with np.errstate(all="ignore"):
            return {
                column: law.log_density(value, each.mean, *each.spread)
                for column, (law, value, each) in enumerate(columns)
                if value == value
            }

    def assimilate(self, predictions: list[Prediction]) -> Update:
        """Weigh and resample. A filter that no particle can save gives −inf, and keeps them all."""
        from epidrift.engine.resampling import resample

        logs = sum(self.log_densities(predictions).values(), np.zeros(self.x.shape[1]))
        uniforms = [stream.random(self.filters // len(self.streams)) for stream in self.streams]
        self.x, *update = resample(self.x, logs, np.concatenate(uniforms))
        return Update(*update)

    def run(self, rows: int | None = None) -> Array:
        """Filter the data, up to some number of rows, and give each filter's log-likelihood."""
        ahead = range(self.row + 1, len(self.state_space.record.times) if rows is None else rows)
        terms = (self.assimilate(self.advance()).log_likelihood for _ in ahead)
        return sum(terms, np.zeros(self.filters))


def systematic_sample(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """`count` flat indices from each row. An index comes up as often as expected, to within one."""
    cumulative = weights.cumsum(axis=1)
    marks = cumulative / cumulative[:, -1:] * count + generator.random((len(weights), 1))
    copies = np.diff(np.minimum(marks.astype(np.intp), count), axis=1, prepend=0)
    return np.arange(weights.size).repeat(copies.ravel())


def filter_each(
    work: Callable[[ParticleFilter], Outcome],
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    pool: Pool = ONE_THREAD,
    lanes: int = LANES,
) -> Iterator[Outcome]:
    """Some work on a filter for each column of `values`, in batches."""
    width = max(1, lanes // particles)
    batches = [values[:, first : first + width] for first in range(0, values.shape[1], width)]

    def run(task: tuple[Array, np.random.Generator]) -> Outcome:
        return work(ParticleFilter.at_start(state_space, task[0], particles, task[1]))

    return pool.map(run, list(zip(batches, generator.spawn(len(batches)), strict=True)))


def log_likelihoods(
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    pool: Pool = ONE_THREAD,
) -> Array:
    """From one filter for each column of `values`."""
    batches = filter_each(ParticleFilter.run, state_space, values, particles, generator, pool)
    return np.concatenate([np.empty(0), *batches])
