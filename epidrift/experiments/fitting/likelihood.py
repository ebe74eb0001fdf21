"""The likelihood of data under a model, with its Monte Carlo error and the filter's health."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from epidrift.engine.parallel import map_in_order
from epidrift.errors import EpidriftError, warn
from epidrift.experiments.ensembles.doubts import timing_doubts, timing_notes
from epidrift.experiments.fitting.measures import trace_observations
from epidrift.experiments.fitting.observations import Observation
from epidrift.experiments.fitting.observed_data import ObservedData
from epidrift.experiments.fitting.particle_filter import ParticleFilter
from epidrift.experiments.fitting.state_space import StateSpaceModel
from epidrift.experiments.settings import choose_seed
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.progress import announced
from epidrift.reports.tables import cell

FILTERS = 8
FEWEST_EFFECTIVE = 5
_FEWEST_ROWS = 9  # A shorter table is a ramp, whose ends are meant to hold.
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
    def of(cls, replicates: Array, seed: int) -> Self:
        """Likelihoods are averaged, and not their logarithms: a filter's likelihood is unbiased."""
        value = cls(logsumexp(replicates) - math.log(len(replicates)))
        value.se = float(np.exp(replicates - value).std(ddof=1)) / math.sqrt(len(replicates))
        value.seed = seed
        return value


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
) -> LogLikelihood:
    """The log-likelihood of the data, from eight particle filters. Its error is in `.se`.

    Args:
        data: Indexed by model time or by date. NaN is a missing value.
        observe: For each column to use, an observation from `ed.observe`.
        dt: The longest step. By default a twentieth of the time between rows, or less.
        particles: In each filter.
        origin: The date at which t = 0. By default the model's, or the first date of the data.
        solver: What moves the particles. By default Euler steps of the diffusion. With
            "jumps:multinomial" or "jumps:exact" they are whole individuals.
        workers: The number of threads. It does not affect the result.

    Raises:
        EpidriftError: If some observation is impossible for every particle.
    """
    record = ObservedData.of(data, observe, origin, require_model(model))
    seed = choose_seed(seed)
    measured = trace_observations(model, record.observe, {})
    state_space = StateSpaceModel(model, record, measured, dt, solver=solver)
    generator = np.random.default_rng(seed)
    health = FilterDiagnostics.of(
        state_space, np.empty(0), state_space.filter_size(particles), generator, seed, workers
    )
    if notes := " ".join([*health.notes, state_space.step_doubt]).strip():
        warn(notes)
    return health.log_likelihood


class _RowDiagnostics(NamedTuple):
    """One filter at one row. `column` is the worst explained, and `means` its particles' range."""

    log_likelihood: float
    effective_size: float
    lost: int
    column: int
    means: tuple[float, float]


@dataclass(frozen=True, eq=False)
class FilterDiagnostics:
    """Independent filters at one value of the unknowns.

    `scatter` is the standard deviation of one filter's log-likelihood. `table` has, for each row
    of data, the median over the filters of its log-likelihood and of the effective sample size.
    """

    log_likelihood: LogLikelihood
    scatter: float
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
        workers: int | None,
    ) -> Self:
        def follow(stream: np.random.Generator) -> list[_RowDiagnostics]:
            return _follow(ParticleFilter.at_start(state_space, values[:, None], particles, stream))

        record, runs = (
            state_space.record,
            list(map_in_order(follow, generator.spawn(FILTERS), workers)),
        )
        terms = np.array([[moment.log_likelihood for moment in run] for run in runs])
        sizes = np.array([[moment.effective_size for moment in run] for run in runs])
        totals, typical = terms.sum(axis=1), np.median(sizes, axis=0)
        alive = np.isfinite(totals)
        ends = np.where(alive, -1, np.isinf(terms).argmax(axis=1))
        collapse = _account(record, ends.max(), runs[ends.argmax()][ends.max()])
        if not alive.any():
            raise CollapseError(
                f"The likelihood is zero, as the filter collapsed {collapse} {_REMEDY}"
            )

        notes = []
        if not alive.all():
            notes.append(f"{(~alive).sum()} of {FILTERS} filters collapsed {collapse}")
        elif particles > 1 and typical.min() < FEWEST_EFFECTIVE:
            row = int(typical.argmin())
            notes.append(
                f"The filter nearly collapsed, to {typical[row]:.1f} effective particles of "
                f"{particles:,}, {_account(record, row, runs[0][row])}"
            )
        if notes:
            notes[0] += f" The log-likelihood is likely too low. {_REMEDY} More particles help too."
        if lost := max(moment.lost for run in runs for moment in run):
            notes.append(
                f"Up to {lost:,} of {particles:,} particles at a time overflowed, and count as "
                "impossible. Try a smaller dt."
            )
        notes += timing_doubts(state_space.model, record.t_end)
        notes += timing_notes(state_space.model, record.t_end, _FEWEST_ROWS)
        columns = {"log_likelihood": np.median(terms, axis=0), "effective_particles": typical}
        scatter = float(totals.std(ddof=1)) if alive.all() else math.inf
        table = pd.DataFrame(columns, record.clock.index(record.times))
        table.loc[np.isnan(record.values).all(axis=1), "log_likelihood"] = np.nan
        return cls(LogLikelihood.of(totals, seed), scatter, table, notes)


def _follow(particle_filter: ParticleFilter) -> list[_RowDiagnostics]:
    record, moments = particle_filter.state_space.record, []
    for t, row in zip(record.times, record.values, strict=True):
        predictions = particle_filter.advance(t)
        best = particle_filter.log_densities(row, predictions).max(axis=1)
        column = int(np.where(np.isnan(row), np.inf, best).argmin())
        means = predictions[column].mean
        lost = int((~np.isfinite(particle_filter.x).all(axis=0)).sum())
        (term,), (size,), _ = particle_filter.assimilate(row, predictions)
        moments.append(
            _RowDiagnostics(
                term, size, lost, column, (np.fmin.reduce(means), np.fmax.reduce(means))
            )
        )
    return moments


def _account(record: ObservedData, row: int, moment: _RowDiagnostics) -> str:
    """When the filter was in trouble, over which observation, and what its particles expected."""
    name, value = list(record.observe)[moment.column], record.values[row, moment.column]
    low, high = moment.means
    expected = (
        "every particle had overflowed or was undefined, which a smaller dt may mend"
        if math.isnan(low)
        else f"the particles' means ran from {cell(low)} to {cell(high)}"
    )
    return f"at {record.clock.name(record.times[row])}: {name!r} is {value:,.12g}, and {expected}."
