"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), several at a time.

For each row of the data, `advance` moves the particles by the model, and `assimilate` weighs them
by the density of the reports and resamples them. The product of the rows' mean weights is an
unbiased estimate of the likelihood (Del Moral 2004).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.observations.distributions import Prediction
from epidrift.models.expressions.layout import Array

Outcome = TypeVar("Outcome")
BATCH_PARTICLES = 8192  # Enough to hide Python's overhead, and few enough to stay in cache.
_ONE_THREAD = Pool(1)


class Assimilation(NamedTuple):
    """What one row of the data did to the filters.

    Attributes:
        log_likelihood: (filters,). The log of the mean weight, which is this row's term.
        ess: (filters,). The effective sample size of the weights, (Σw)² / Σw².
        ancestors: (filters × particles,). The column of `x` from which each particle was copied.
    """

    log_likelihood: Array
    ess: Array
    ancestors: Array


@dataclass(eq=False)
class ParticleFilter:
    """Independent filters of equal size, whose particles lie side by side in one array.

    Attributes:
        x: (particle_size, filters × particles), filter by filter. See `StateSpaceModel`.
        generators: One for all the filters, or one for each.
        row: The row of the data at which the particles stand. The model's start is −1.
        stuck_events: Those whose conditions have stuck so far.
    """

    state_space: StateSpaceModel
    x: Array
    generators: Sequence[np.random.Generator]
    filters: int = 1
    row: int = -1
    stuck_events: set[str] = field(default_factory=set)

    @classmethod
    def at_start(
        cls,
        state_space: StateSpaceModel,
        values: Array,
        particles: int,
        *generators: np.random.Generator,
    ) -> "ParticleFilter":
        """Filters at the model's start, from their unknowns as (unknowns, filters)."""
        x = state_space.start(values.repeat(particles, axis=1))
        return cls(state_space, x, generators, filters=values.shape[1])

    @property
    def particles(self) -> int:
        """The number in each filter."""
        return self.x.shape[1] // self.filters

    def advance(self) -> list[Prediction]:
        """Move the particles to the next row, and give what they predict of each column there."""
        self.row += 1
        self.state_space.advance(self.x, self.row, self.generators)
        self.stuck_events |= self.state_space.stuck_events(self.x)
        return self.state_space.predict(self.row, self.x)

    def log_densities(self, predictions: list[Prediction]) -> dict[int, Array]:
        """For each column with a value in this row, its log-density under each particle."""
        data = self.state_space.data
        columns = zip(data.observe.values(), data.values[self.row], predictions, strict=True)
        with np.errstate(all="ignore"):
            return {
                column: law.log_density(value, prediction.mean, *prediction.parameters)
                for column, (law, value, prediction) in enumerate(columns)
                if not math.isnan(value)
            }

    def assimilate(self, predictions: list[Prediction]) -> Assimilation:
        """Weigh the particles by this row's reports, and resample them systematically.

        A log-weight of NaN is no weight. A filter without any gives −inf, and keeps its particles.
        """
        from epidrift.engine.resampling import resample

        log_weights = sum(self.log_densities(predictions).values(), np.zeros(self.x.shape[1]))
        filters_each = self.filters // len(self.generators)
        uniforms = np.concatenate([each.random(filters_each) for each in self.generators])
        self.x, log_likelihood, ess, ancestors = resample(self.x, log_weights, uniforms)
        return Assimilation(log_likelihood, ess, ancestors)

    def step(self) -> Assimilation:
        """Advance to the next row and assimilate it."""
        return self.assimilate(self.advance())

    def run(self, rows: int | None = None) -> Array:
        """Filter the data, or only its first `rows`, and give each filter's log-likelihood."""
        ahead = range(self.row + 1, len(self.state_space.data) if rows is None else rows)
        return sum((self.step().log_likelihood for _ in ahead), np.zeros(self.filters))

    def draw_reports(self, predictions: list[Prediction]) -> Array:
        """A random report from each particle, as (columns, filters × particles)."""
        columns = zip(self.state_space.data.observe.values(), predictions, strict=True)
        generator = self.generators[0]
        with np.errstate(all="ignore"):
            return np.array([law.draw(generator, p.mean, *p.parameters) for law, p in columns])

    def quantities(self) -> Array:
        """The states and outputs in this row, as (quantity_names, filters × particles)."""
        return self.state_space.quantities(self.row, self.x)

    def subsample(self, count: int, generator: np.random.Generator) -> Array:
        """The columns of `x` for `count` particles of each filter, which all weigh the same."""
        return systematic_sample(np.ones((self.filters, self.particles)), count, generator)


def systematic_sample(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """Systematic resampling (Kitagawa 1996) of `count` entries from each row of the weights.

    It gives (rows × count,) flat indices. Each comes up as often as expected, to within one.
    """
    cumulative = weights.cumsum(axis=1)
    copies_so_far = cumulative / cumulative[:, -1:] * count + generator.random((len(weights), 1))
    copies = np.diff(np.minimum(copies_so_far.astype(np.intp), count), axis=1, prepend=0)
    return np.arange(weights.size).repeat(copies.ravel())


def map_seeded(
    work: Callable[[Any, np.random.Generator], Outcome],
    items: Sequence[Any],
    generator: np.random.Generator,
    pool: Pool,
) -> Iterator[Outcome]:
    """`work` of each item with a generator of its own, so the pool does not affect the result."""
    tasks = list(zip(items, generator.spawn(len(items)), strict=True))
    return pool.map(lambda task: work(*task), tasks)


def map_filters(
    work: Callable[[ParticleFilter], Outcome],
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    pool: Pool = _ONE_THREAD,
    batch_particles: int = BATCH_PARTICLES,
) -> Iterator[Outcome]:
    """Start a filter for each column of `values`, and give `work` of each batch of them."""
    width = max(1, batch_particles // particles)
    batches = [values[:, first : first + width] for first in range(0, values.shape[1], width)]

    def run(batch: Array, its_generator: np.random.Generator) -> Outcome:
        return work(ParticleFilter.at_start(state_space, batch, particles, its_generator))

    return map_seeded(run, batches, generator, pool)


def log_likelihoods(
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    pool: Pool = _ONE_THREAD,
) -> Array:
    """One filter's estimate for each column of `values`, which is (unknowns, filters)."""
    batches = map_filters(ParticleFilter.run, state_space, values, particles, generator, pool)
    return np.concatenate([np.empty(0), *batches])
