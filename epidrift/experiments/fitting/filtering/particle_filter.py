"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), several at a time.

For each row of the data the particles move by the model, are weighed by the density of the reports,
and are resampled. The product of the rows' mean weights is an unbiased estimate of the likelihood
(Del Moral 2004).

`run` does all that in one compiled call where it can. `advance` and `assimilate` do the same for
one row from Python, with the same variates, and show what the particles predict in between.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from epidrift.engine.jit import compile_function
from epidrift.engine.parallel import Pool, checkpoint
from epidrift.engine.particles import bootstrap, moves
from epidrift.engine.particles.formulas import BoundFormulas, evaluate
from epidrift.engine.particles.resampling import resample
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.observations.distributions import Prediction
from epidrift.models.expressions.layout import Array

Outcome = TypeVar("Outcome")
BATCH_PARTICLES = 8192  # Enough to hide Python's overhead, and few enough to stay in cache.
_PARTICLE_STEPS_PER_CALL = 2**23  # Under a second, after which Ctrl-C is heard.
_ONE_THREAD = Pool(1)


@dataclass(eq=False)
class ParticleFilter:
    """Independent filters of equal size, whose particles lie side by side in one array.

    Attributes:
        x: (particle_size, filters × particles), filter by filter. See `StateSpaceModel`.
        generators: One for all the filters, or one for each.
        row: The row of the data at which the particles stand. The model's start is −1.
        stuck_events: Those whose conditions have stuck so far.
        log: What each row has done to each filter.
    """

    state_space: StateSpaceModel
    x: Array
    generators: Sequence[np.random.Generator]
    filters: int = 1
    row: int = -1
    stuck_events: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.x = np.ascontiguousarray(self.x)
        expected, values = self.state_space.expectations, self.state_space.model.sde.values
        count, compiled = self.x.shape[1], self.state_space.propagator.compiled
        self.log = bootstrap.Log(*np.zeros((3, len(self.state_space.data), self.filters)))
        self._mover = compiled and moves.mover(compiled, count)
        self._work = bootstrap.Workspace(
            accruals=BoundFormulas.of(expected.accruals, values),
            terms=BoundFormulas.of(expected.terms, values),
            span=np.empty(2),
            term_values=np.empty((expected.first_terms[-1] + 1, count)),
            log_weights=np.empty(count),
            ancestors=np.empty(count + 1, np.uint32),
            uniforms=np.empty(self.filters),
            seeds=np.empty(len(self.generators), np.uint64),
        )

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

    @property
    def log_likelihoods(self) -> Array:
        """Each filter's estimate, from the rows so far."""
        return self.log.terms.sum(axis=0)

    @property
    def ancestors(self) -> Array:
        """The column of `x` from which each particle was copied at the latest row."""
        return self._work.ancestors[:-1].copy()

    def run(self, rows: int | None = None) -> Array:
        """Filter the data, or only up to so many `rows`, and give each filter's log-likelihood."""
        space = self.state_space
        rows = len(space.data) if rows is None else rows
        steps_per_row = space.propagator.grid.steps / len(space.data)
        at_once = math.ceil(_PARTICLE_STEPS_PER_CALL / (steps_per_row * self.x.shape[1]))
        while (row := self.row + 1) < rows:
            checkpoint()
            stop = min(rows, row + at_once, space.compiled_until[row])
            if stop > row:
                self._run_compiled(stop)
            else:
                self.assimilate(self.advance())
        return self.log_likelihoods

    def step(self) -> None:
        """Advance to the next row and assimilate it."""
        self.run(self.row + 2)

    def run_tracing(
        self, rows: int, read_at: Collection[int], read: Callable[[list[Prediction]], Array]
    ) -> Array:
        """Filter up to so many `rows`, and give what each last particle's ancestors have read.

        At each row of `read_at`, `read` gives (values, particles) from the predictions there. Those
        are stacked. Among the last particles they follow the smoothing distribution.
        """
        kept = np.empty((0, self.x.shape[1]))
        self.run(min(read_at, default=rows))
        while self.row + 1 < rows:
            if self.row + 1 in read_at:
                predictions = self.advance()
                kept = np.vstack([kept, read(predictions)])
                self.assimilate(predictions)
            else:
                self.step()
            kept = kept[:, self.ancestors]
        return kept

    def advance(self) -> list[Prediction]:
        """Move the particles to the next row, and give what they predict of each column there."""
        self.row += 1
        space, plan, x = self.state_space, self.state_space.plan, self.x
        for number in range(*space.first_legs[self.row : self.row + 2]):
            leg = plan.legs[number]
            source, target = plan.copies[leg.first_copy : leg.end_of_copies].T
            x[target] = x[source]
            self._move(leg)
            if plan.end_of_accruals > plan.first_accrual:
                compile_function(bootstrap.accrue)(plan, self._work, x, number)
        self.stuck_events |= space.stuck_events(x)
        return self._predictions()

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

    def assimilate(self, predictions: list[Prediction]) -> None:
        """Weigh the particles by this row's reports, and resample them systematically.

        A log-weight of NaN is no weight. A filter without any gives −inf, and keeps its particles.
        """
        log_weights = sum(self.log_densities(predictions).values(), np.zeros(self.x.shape[1]))
        filters_each = self.filters // len(self.generators)
        uniforms = np.concatenate([each.random(filters_each) for each in self.generators])
        terms, ess, lost = (each[self.row] for each in self.log)
        lost[:] = (~np.isfinite(self._work.term_values[-1])).reshape(self.filters, -1).sum(axis=1)
        compile_function(resample)(self.x, log_weights, uniforms, terms, ess, self._work.ancestors)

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

    def _run_compiled(self, stop: int) -> None:
        """Filter up to a row, and not that one."""
        space, (move, model, buffers) = self.state_space, self._mover
        first, end = space.first_legs[[self.row + 1, stop]].tolist()
        words = end - first + (stop - self.row - 1) * self.filters // len(self.generators)
        bits = np.array([each.bit_generator.random_raw(words) for each in self.generators])
        loop = compile_function(bootstrap.loop(move, model.__class__))
        if loop(model, buffers, space.plan, self._work, self.x, first, end, bits, self.log):
            raise space.propagator.compiled.error(model, self.x[space.parameter_rows])
        self.row = stop - 1

    def _move(self, leg: Any) -> None:
        """Take the steps of a leg. Each generator moves an equal share of the particles."""
        space, x, seeds = self.state_space, self.x, self._work.seeds
        seeds[:] = [each.bit_generator.random_raw() >> 1 for each in self.generators]
        checkpoint()
        if self._mover and not space.propagator.may_fire(leg.begin, leg.end):
            (move, model, buffers), parameters = self._mover, x[space.parameter_rows]
            steps = space.plan.paces[leg.stretch :], leg.first_step, leg.steps
            if compile_function(move)(model, buffers, x, parameters, *steps, seeds):
                raise space.propagator.compiled.error(model, parameters)
        elif leg.steps:
            for share, seed in zip(np.hsplit(x, len(seeds)), seeds.tolist(), strict=True):
                space.propagator.advance(
                    share, share[space.parameter_rows], leg.begin, leg.end, seed
                )

    def _predictions(self) -> list[Prediction]:
        """The distribution of each column's report, for the particles where they stand."""
        space, plan, row, terms = (
            self.state_space,
            self.state_space.plan,
            self.row,
            self._work.term_values,
        )
        inputs = self.x, plan.read_by_terms[row], plan.numbers[row]
        compile_function(evaluate)(self._work.terms, space.data.times[row], *inputs, terms)
        predictions = []
        for column, law in enumerate(space.data.observe.values()):
            first, stop = plan.first_terms[column : column + 2]
            shared = space.expectations.is_shared
            settings = (terms[k, 0] if shared[k] else terms[k] for k in range(first + 1, stop))
            has_no_window = law.is_increase and math.isnan(space.data.window_starts[row, column])
            with np.errstate(all="ignore"):
                mean = terms[first] + (math.nan if has_no_window else 0) * terms[-1]  # NaN if lost
                predictions.append(law.expected(mean, *settings))
        return predictions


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
