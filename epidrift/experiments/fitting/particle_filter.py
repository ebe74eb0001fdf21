"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), several at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epidrift.engine.parallel import map_in_order
from epidrift.experiments.fitting.state_space import Prediction, StateSpaceModel
from epidrift.models.formulas.layout import Array

_LANES = 8192  # Enough particles to hide Python's overhead, and few enough to stay in cache.


class Update(NamedTuple):
    """What one row of data did to each filter. `survivors` index the particles before it."""

    log_likelihood: Array
    effective_size: Array
    survivors: Array


class ParticleFilter:
    """The particles of independent filters of equal size, side by side, at the time `t`."""

    def __init__(
        self,
        state_space: StateSpaceModel,
        x: Array,
        generator: np.random.Generator,
        filters: int = 1,
        t: float | None = None,
    ) -> None:
        self.state_space, self.x, self.generator, self.filters, self.t = (
            state_space,
            x,
            generator,
            filters,
            state_space.model.t_start if t is None else t,
        )

    @classmethod
    def at_start(
        cls,
        state_space: StateSpaceModel,
        values: Array,
        particles: int,
        generator: np.random.Generator,
    ) -> "ParticleFilter":
        """A filter for each column of `values`, which holds its unknowns."""
        return cls(
            state_space,
            state_space.start(values.repeat(particles, axis=1)),
            generator,
            values.shape[1],
        )

    def advance(self, until: float) -> list[Prediction]:
        since, before = self.t, self.x
        seed = int(self.generator.integers(2**63))
        self.t, self.x = until, self.state_space.advance(before, since, until, seed)
        return self.state_space.predict(since, before, until, self.x)

    def reports(self, predictions: list[Prediction]) -> Array:
        """A value that each particle might report, as (columns, particles)."""
        pairs = zip(self.state_space.record.observe.values(), predictions, strict=True)
        with np.errstate(all="ignore"):
            return np.array([law.draw(self.generator, p.mean, *p.spread) for law, p in pairs])

    def log_densities(self, row: Array, predictions: list[Prediction]) -> Array:
        """As (columns, particles). A blank gives 0, and a particle that is lost gives −inf."""
        densities = np.zeros((len(row), self.x.shape[1]))
        laws = self.state_space.record.observe.values()
        with np.errstate(all="ignore"):
            for out, law, value, each in zip(densities, laws, row, predictions, strict=True):
                if not np.isnan(value):
                    np.fmax(law.log_density(value, each.mean, *each.spread), -np.inf, out=out)
        return densities

    def assimilate(self, row: Array, predictions: list[Prediction]) -> Update:
        """Weigh and resample. A filter that no particle can save gives −inf, and keeps them all."""
        logs = self.log_densities(row, predictions).sum(axis=0).reshape(self.filters, -1)
        top = logs.max(axis=1, keepdims=True)
        collapsed = np.isinf(top[:, 0])
        logs[collapsed] = 0
        weights = np.exp(logs - np.where(collapsed[:, None], 0, top))
        total = weights.sum(axis=1)
        survivors = systematic_sample(weights, weights.shape[1], self.generator)
        self.x = self.x.take(survivors, axis=1)
        return Update(
            top[:, 0] + np.log(total / weights.shape[1]),
            np.where(collapsed, 0, total**2 / np.einsum("fp,fp->f", weights, weights)),
            survivors,
        )

    def run(self) -> Array:
        """Filter all the data, and give each filter's log-likelihood."""
        record = self.state_space.record
        rows = zip(record.times, record.values, strict=True)
        return np.sum([self.assimilate(row, self.advance(t)).log_likelihood for t, row in rows], 0)


def systematic_sample(weights: Array, count: int, generator: np.random.Generator) -> Array:
    """`count` flat indices from each row. An index comes up as often as expected, to within one."""
    cumulative = weights.cumsum(axis=1)
    marks = cumulative / cumulative[:, -1:] * count + generator.random((len(weights), 1))
    copies = np.diff(np.minimum(marks.astype(np.intp), count), axis=1, prepend=0)
    return np.arange(weights.size).repeat(copies.ravel())


def filter_each(
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    workers: int | None,
) -> Iterator[tuple[Array, Array]]:
    """In batches, for the columns of `values`: their log-likelihoods and their last particles."""
    width = max(1, _LANES // particles)
    batches = [values[:, first : first + width] for first in range(0, values.shape[1], width)]

    def run(task: tuple[Array, np.random.Generator]) -> tuple[Array, Array]:
        particle_filter = ParticleFilter.at_start(state_space, task[0], particles, task[1])
        return particle_filter.run(), particle_filter.x

    return map_in_order(
        run, list(zip(batches, generator.spawn(len(batches)), strict=True)), workers
    )
