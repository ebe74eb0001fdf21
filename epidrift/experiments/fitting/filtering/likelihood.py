"""The likelihood of data under a model, with its Monte Carlo error and the filter's health."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, warn
from epidrift.experiments.fitting.filtering.particle_filter import LANES, ParticleFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.observations.data_doubts import (
    of_observations,
    of_sticking,
    of_timing,
)
from epidrift.experiments.fitting.observations.distributions import Observation, Prediction
from epidrift.experiments.fitting.observations.measures import trace_observations
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.settings import choose_seed
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.progress import announced
from epidrift.reports.tables import cell, with_error

FILTERS = 8
FEWEST_EFFECTIVE = 5
NOTABLE = 1.0  # a difference in log-likelihood
_CHECKING_PARTICLES = 1000
_SMALL_SCATTER, _MOST_SCATTER = 0.4, 1.5
_REMEDY = (
    "Check that value and the model's start, or allow more noise, as with a NegativeBinomial of "
    "smaller size."
)


class CollapseError(EpidriftError):
    """Some observation is impossible for every particle."""


class LogLikelihood(float):
    """A float that also has its Monte Carlo standard error, `se`, and the `seed` behind it."""

    se: float
    seed: int

    @classmethod
    def of(cls, replicates: Array, scatter: float, seed: int) -> Self:
        """Likelihoods are averaged, and not their logarithms: a filter's likelihood is unbiased."""
        value = cls(logsumexp(replicates) - math.log(len(replicates)))
        value.se = float(np.exp(replicates - value).std(ddof=1)) / math.sqrt(len(replicates))
        if _SMALL_SCATTER < scatter < math.inf:
            value.se = max(value.se, _lognormal_error(scatter))
        value.seed = seed
        return value


def nearly_collapsed(effective_size: Any, particles: int) -> Any:
    return effective_size < min(FEWEST_EFFECTIVE, particles / 2)


def _lognormal_error(scatter: float) -> float:
    """The root-mean-square error of the log of the mean likelihood, where that is lognormal.

    The sample's own spread cannot show it: it lacks the rare large values that make up the mean.
    """
    normals = np.random.default_rng(0).standard_normal((4096, FILTERS))
    errors = logsumexp(scatter * normals, axis=1) - math.log(FILTERS) - scatter**2 / 2
    # Filters that have lost the data scatter downwards, with no such tail.
    return min(float(np.sqrt(np.mean(errors**2))), 2 * scatter)


@announced("log_likelihood")
def log_likelihood(
    model: Model,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
    dt: float | None = None,
    particles: int = 5000,
    seed: int | None = None,
    origin: Any = None,
    solver: str = "auto",
    workers: int | None = None,
    executor: Any = None,
) -> LogLikelihood:
    """The log-likelihood of the data, from eight particle filters. Its error is in `.se`.

    Use it to compare models or values on the same data, or inside a search of your own.

    Args:
        data: Indexed by model time or by date. NaN is a missing value.
        observe: For each column to use, an observation from `ed.observe`.
        dt: The longest step. By default a twentieth of the time between rows, or less.
        particles: In each filter.
        origin: The date at which t = 0. By default the model's, or the first date of the data.
        solver: What moves the particles. By default Euler steps of the diffusion. With
            "jumps:multinomial" or "jumps:exact" they are whole individuals.
        workers: The number of threads. It does not affect the result.
        executor: A `concurrent.futures` executor or a Dask client, to use in their place.

    Raises:
        EpidriftError: If some observation is impossible for every particle.

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
        >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
        >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
        >>> print(f"{ed.log_likelihood(model.with_parameters(rate=20), data, observe):.2f}")
        -9.93
    """
    record = ObservedData.of(data, observe, origin, require_model(model))
    seed = choose_seed(seed)
    measured = trace_observations(model, record, {})
    state_space = StateSpaceModel(model, record, measured, dt, solver=solver)
    doubts, size = (
        list(of_observations(model, record, measured)),
        state_space.filter_size(particles),
    )
    generator, pool = np.random.default_rng(seed), Pool(workers, executor)
    health = FilterDiagnostics.of(state_space, np.empty(0), size, generator, seed, pool)
    if dt is None:
        doubts += of_default_step(state_space, np.empty(0), size, generator, pool, health)
    if notes := " ".join([*doubts, *health.notes, state_space.step_doubt]).strip():
        warn(notes)
    return health.log_likelihood


class _Followed(NamedTuple):
    """For each filter and row: the log-likelihood, the effective size, and why that is low."""

    terms: Array
    sizes: Array
    accounts: list[dict[int, str]]
    lost: int
    stuck: set[str]


@dataclass(frozen=True, eq=False)
class FilterDiagnostics:
    """Independent filters at one value of the unknowns.

    `table` has, for each row of data, the median over the filters of its log-likelihood and of the
    effective sample size.
    """

    log_likelihood: LogLikelihood
    particles: int
    table: pd.DataFrame
    notes: list[str]

    @classmethod
    def of(
        cls,
        state_space: StateSpaceModel,
        values: Array,
        particles: int,
        generator: np.random.Generator,
        seed: int,
        pool: Pool,
    ) -> Self:
        def follow(streams: list[np.random.Generator]) -> _Followed:
            each = values[:, None].repeat(len(streams), axis=1)
            return _follow(ParticleFilter.at_start(state_space, each, particles, *streams))

        # Each filter has its own stream, so the batches do not affect the result.
        width = max(1, min(LANES // particles, int(FILTERS / pool.size)))
        streams, record = generator.spawn(FILTERS), state_space.record
        runs = list(pool.map(follow, [streams[k : k + width] for k in range(0, FILTERS, width)]))
        terms, sizes = np.vstack([run.terms for run in runs]), np.vstack([r.sizes for r in runs])
        accounts = [each for run in runs for each in run.accounts]
        totals, typical = terms.sum(axis=1), np.median(sizes, axis=0)
        alive, notes, scatter = np.isfinite(totals), [], math.inf
        stuck = of_sticking(run.stuck for run in runs)
        if alive.all():
            # The rows' own variances are much better known, but leave out what they share.
            scatter = math.sqrt(max(totals.var(ddof=1), terms.var(axis=0, ddof=1).sum()))
            if nearly_collapsed(typical.min(), particles):
                row = int(typical.argmin())
                notes.append(
                    f"The filter nearly collapsed, to {typical[row]:.1f} effective particles of "
                    f"{particles:,}, {accounts[sizes[:, row].argmin()][row]}"
                )
        else:
            ends = np.where(alive, -1, np.isinf(terms).argmax(axis=1))
            collapse = accounts[ends.argmax()][ends.max()]
            if not alive.any():
                zero = f"The likelihood is zero, as the filter collapsed {collapse}"
                raise CollapseError(" ".join([zero, *stuck, _REMEDY]))
            notes.append(f"{(~alive).sum()} of {FILTERS} filters collapsed {collapse}")
        if notes:
            notes[0] += f" The log-likelihood is likely too low. {_REMEDY} More particles help too."
        if _MOST_SCATTER < scatter < math.inf:
            wanted = float(f"{particles * min(scatter, 10) ** 2:.1g}")
            notes.append(
                f"One filter's log-likelihood has a standard deviation of {scatter:.1f}, which "
                "blurs the maximum. The log-likelihood is likely too low, and the stated Monte "
                f"Carlo errors may be too small. Try particles={wanted:.0f}."
            )
        if lost := max(run.lost for run in runs):
            notes.append(
                f"Up to {lost:,} of {particles:,} particles at a time overflowed, and count as "
                "impossible. Try a smaller dt."
            )
        notes += [*stuck, *of_timing(state_space.model, record.t_end)]
        columns = {"log_likelihood": np.median(terms, axis=0), "effective_particles": typical}
        table = pd.DataFrame(columns, record.clock.index(record.times))
        table.loc[np.isnan(record.values).all(axis=1), "log_likelihood"] = np.nan
        return cls(LogLikelihood.of(totals, scatter, seed), particles, table, notes)


def at_half_step(
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    seed: int,
    pool: Pool,
) -> LogLikelihood | None:
    """Or None, if the filter collapses there."""
    with contextlib.suppress(CollapseError):
        halved = state_space.changed(dt=state_space.dt / 2)
        return FilterDiagnostics.of(halved, values, particles, generator, seed, pool).log_likelihood
    return None


def of_halving(coarse: LogLikelihood, finer: LogLikelihood | None, dt: float) -> Iterator[str]:
    if finer is None:
        yield f"At half of dt={dt:g} the filter collapses. Use a smaller dt."
    elif abs(finer - coarse) > NOTABLE + 3 * (error := math.hypot(finer.se, coarse.se)):
        yield (
            f"Halving dt={dt:g} changes the log-likelihood by {with_error(finer - coarse, error)}, "
            "so the results depend on the step. Use a smaller dt."
        )


def of_default_step(
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    pool: Pool,
    health: FilterDiagnostics | None = None,
) -> Iterator[str]:
    """A check with fewer particles. Whole individuals have had theirs before the run."""
    fewer = max(particles // 4, min(particles, _CHECKING_PARTICLES))
    if state_space.solver.whole:
        return
    with contextlib.suppress(CollapseError):  # That is reported where it matters.
        health = health or FilterDiagnostics.of(state_space, values, fewer, generator, 0, pool)
        if (finer := at_half_step(state_space, values, fewer, generator, 0, pool)) is not None:
            yield from of_halving(health.log_likelihood, finer, state_space.dt)


def _follow(particle_filter: ParticleFilter) -> _Followed:
    state_space, filters = particle_filter.state_space, particle_filter.filters
    terms, sizes = np.empty((2, filters, len(state_space.record.times)))
    accounts: list[dict[int, str]] = [{} for _ in range(filters)]
    width, lost = particle_filter.x.shape[1] // filters, 0
    for row in range(terms.shape[1]):
        predictions = particle_filter.advance()
        if math.isnan(predictions[0].mean.max()):
            sound = np.isfinite(particle_filter.x[: state_space.size]).all(axis=0)
            lost = max(lost, width - int(sound.reshape(filters, -1).sum(axis=1).min()))
        terms[:, row], sizes[:, row], _ = particle_filter.assimilate(predictions)
        for each, size in enumerate(sizes[:, row].tolist()):
            if nearly_collapsed(size, width):
                lanes = slice(each * width, (each + 1) * width)
                accounts[each][row] = _account(particle_filter, predictions, lanes)
    return _Followed(terms, sizes, accounts, lost, particle_filter.stuck)


def _account(particle_filter: ParticleFilter, predictions: list[Prediction], lanes: slice) -> str:
    """When a filter was in trouble, over which observation, and what its particles expected."""
    record, row = particle_filter.state_space.record, particle_filter.row
    densities = {k: each[lanes] for k, each in particle_filter.log_densities(predictions).items()}
    column = min(densities, key=lambda each: np.fmax.reduce(densities[each], initial=-np.inf))
    (name, law), means = list(record.observe.items())[column], predictions[column].mean[lanes]
    low, high = np.fmin.reduce(means), np.fmax.reduce(means)
    expected = (
        "every particle had overflowed or was undefined, which a smaller dt may mend"
        if math.isnan(low)
        else f"the particles' means ran from {cell(low)} to {cell(high)}"
    )
    if not math.isnan(low) and np.isnan(densities[column]).all():
        expected += f", where the density is undefined. {law.undefined}"
    value = record.values[row, column]
    return f"at {record.clock.name(record.times[row])}: {name!r} is {value:,.12g}, and {expected}."
