"""Independent filters at one point: the log-likelihood, its error, and how well they coped."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError
from epidrift.experiments.diagnostics import step_or_model_explodes
from epidrift.experiments.fitting.filtering.model_notes import span_notes, stuck_notes
from epidrift.experiments.fitting.filtering.particle_filter import BATCH_PARTICLES, ParticleFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note, worded
from epidrift.reports.tables import cell
from epidrift.spelling import argument

FILTERS = 8
LEAST_ESS = 5  # Below this a filter has nearly collapsed. It is a rule of thumb.

# Rules of thumb for the standard deviation of one filter's log-likelihood.
_SKEWED_SD = 0.4  # Above this the likelihood is too skewed for its sample variance to serve.
_NOISY_SD = 1.5  # Above this the user is told.
_MOST_EXTRAPOLATED_SD = 10  # So the advice is at most a hundred times the particles.
_NORMALS = np.random.default_rng(0).standard_normal((4096, FILTERS)).T.copy()
_LARGEST = _NORMALS.max(axis=0)

_COLLAPSE_REMEDY = (
    "Check that value and the model's start, or allow more noise, as with a NegativeBinomial of "
    "smaller size."
)


class CollapseError(EpidriftError):
    """Some observation is impossible for every particle."""


class Mismatch(NamedTuple):
    """A reported value that few particles could explain, or none.

    Attributes:
        low, high: The range of the particles' means. They are NaN if all had overflowed.
        undefined: If the density is NaN for every particle, its distribution's word on why.
        has_particles: False for a model without noise, which has one solution.
    """

    when: str
    series: Any
    value: float
    low: float
    high: float
    undefined: str | None
    has_particles: bool

    def __str__(self) -> str:
        expected, lost = f"the model's mean is {cell(self.low)}", "the solution"
        if self.has_particles:
            expected = f"the particles' means ran from {cell(self.low)} to {cell(self.high)}"
            lost = "every particle"
        if math.isnan(self.low):
            expected = f"{lost} had overflowed or was undefined"
        elif self.undefined:
            expected += f", where the density is undefined. {self.undefined}"
        return f"at {self.when}: {self.series!r} is {self.value:,.12g}, and {expected}."


@note
def filter_nearly_collapsed(ess: float, particles: int, mismatch: Mismatch) -> Wording:
    return (
        f"The filter nearly collapsed, to {ess:.1f} effective particles of {particles:,}, "
        f"{mismatch} The log-likelihood is likely too low.",
        f"{_COLLAPSE_REMEDY} More particles help too.",
    )


@note
def some_filters_collapsed(count: int, mismatch: Mismatch) -> Wording:
    return (
        f"{count} of {FILTERS} filters collapsed {mismatch} The log-likelihood is likely too low.",
        f"{_COLLAPSE_REMEDY} More particles help too.",
    )


@note
def filter_too_noisy(sd: float, particles: int) -> Wording:
    # The variance falls as 1 / particles, so this many bring it to about 1.
    wanted = float(f"{particles * min(sd, _MOST_EXTRAPOLATED_SD) ** 2:.1g}")
    return (
        f"One filter's log-likelihood has a standard deviation of {sd:.1f}, which blurs the "
        "maximum. The log-likelihood is likely too low, and the stated Monte Carlo errors may be "
        "too small.",
        f"Try {argument('particles', int(wanted))}.",
    )


@note
def particles_overflowed(lost: int, particles: int) -> Wording:
    if particles == 1:
        return "The solution overflowed or became NaN."
    return (
        f"Up to {lost:,} of {particles:,} particles at a time overflowed or became NaN, and count "
        "as impossible."
    )


class LogLikelihood(float):
    """A float that also has its Monte Carlo standard error, `se`, and the `seed` behind it."""

    se: float
    seed: int = 0

    @classmethod
    def known(cls, value: float, se: float, seed: int) -> Self:
        found = cls(value)
        found.se, found.seed = se, seed
        return found

    @classmethod
    def total(cls, parts: Collection["LogLikelihood"], seed: int) -> Self:
        """That of independent series."""
        return cls.known(math.fsum(parts), math.hypot(*(part.se for part in parts)), seed)

    @classmethod
    def of(cls, replicates: Array, sd: float) -> Self:
        """The log of the mean likelihood, from (filters,) log-likelihoods with some `sd`.

        A filter's likelihood is unbiased and its logarithm is not, so the former is averaged.
        """
        value = cls(np.logaddexp.reduce(replicates) - math.log(len(replicates)))
        value.se = float(np.exp(replicates - value).std(ddof=1)) / math.sqrt(len(replicates))
        if _SKEWED_SD < sd < math.inf:
            value.se = max(value.se, _lognormal_error(sd))
        return value


def _lognormal_error(sd: float) -> float:
    """The root-mean-square error of the log of a mean of lognormal likelihoods, by simulation.

    The sample's own spread cannot show it: it lacks the rare large values that make up the mean.
    """
    errors = np.log(np.exp(sd * (_NORMALS - _LARGEST)).mean(axis=0)) + sd * _LARGEST - sd**2 / 2
    # Filters that have lost the data scatter downwards, with no such tail.
    return min(float(np.sqrt(np.mean(errors**2))), 2 * sd)


def is_degenerate(ess: Any, particles: int) -> Any:
    """Whether a filter has nearly collapsed, for an effective sample size or an array of them."""
    return ess < min(LEAST_ESS, particles / 2)


@dataclass(frozen=True, eq=False)
class ReplicatedFilter:
    """The outcome of `FILTERS` independent filters at one value of the unknowns.

    Attributes:
        particles: The number in each.
        table: For each row of the data, the median over the filters of its term of the
            log-likelihood, and of the effective sample size.
    """

    log_likelihood: LogLikelihood
    particles: int
    table: pd.DataFrame
    notes: list[Note]

    @classmethod
    def run(
        cls,
        state_space: StateSpaceModel,
        values: Array,
        particles: int,
        generator: np.random.Generator,
        pool: Pool,
    ) -> Self:
        """Run them at `values`, which is (unknowns,).

        Raises:
            CollapseError: If every filter collapses.
        """

        # Each filter has its own generator, so the batches do not affect the result.
        streams = generator.bit_generator.seed_seq.spawn(FILTERS)  # type: ignore[attr-defined]

        def started(numbers: range) -> ParticleFilter:
            generators = [np.random.default_rng(streams[number]) for number in numbers]
            same_values = values[:, None].repeat(len(numbers), axis=1)
            return ParticleFilter.at_start(state_space, same_values, particles, *generators)

        def run_batch(numbers: range) -> tuple[Any, ...]:
            batch = started(numbers)
            batch.run()
            return *(each.T for each in batch.log), batch.stuck_events

        def mismatch(number: int, row: int) -> Mismatch:
            return _mismatch(started(range(number, number + 1)), row)

        # Side by side, small filters fill the vector instructions.
        width = max(1, min(BATCH_PARTICLES // particles, int(FILTERS / pool.size)))
        batches = [range(FILTERS)[first : first + width] for first in range(0, FILTERS, width)]
        outcomes = (
            pool.map(run_batch, batches) if particles > 1 else [run_batch(range(1))] * FILTERS
        )
        *by_filter, stuck = zip(*outcomes, strict=True)
        terms, ess, lost = map(np.concatenate, by_filter)

        data = state_space.data
        causes = [*stuck_notes(stuck), *span_notes(state_space)]
        if lost.any():
            why = state_space.why_lost(values) or step_or_model_explodes()
            causes = [particles_overflowed(int(lost.max()), particles), why, *causes]
        notes = _collapse_notes(terms, ess, mismatch, particles, causes)
        totals, sd = terms.sum(axis=1), math.inf
        if np.isfinite(totals).all():
            # The rows' own variances are much better known, but leave out what they share.
            sd = math.sqrt(max(totals.var(ddof=1), terms.var(axis=0, ddof=1).sum()))
        if _NOISY_SD < sd < math.inf:
            notes.append(filter_too_noisy(sd, particles))
        notes += causes
        columns = {
            "log_likelihood": np.where(data.reported.any(axis=1), np.median(terms, axis=0), np.nan),
            "effective_particles": np.median(ess, axis=0),
        }
        return cls(
            LogLikelihood.of(totals, sd), particles, pd.DataFrame(columns, data.index), notes
        )


def _mismatch(fresh: ParticleFilter, row: int) -> Mismatch:
    """Run one filter again up to a row, for the value that its best particle explains worst."""
    data = fresh.state_space.data
    fresh.run(row)
    predictions = fresh.advance()
    densities = fresh.log_densities(predictions)
    column = min(densities, key=lambda each: np.fmax.reduce(densities[each], initial=-np.inf))
    name, law = list(data.observe.items())[column]
    return Mismatch(
        when=data.label(row),
        series=name,
        value=float(data.values[row, column]),
        low=float(np.fmin.reduce(predictions[column].mean)),
        high=float(np.fmax.reduce(predictions[column].mean)),
        undefined=law.undefined if np.isnan(densities[column]).all() else None,
        has_particles=fresh.particles > 1,
    )


def _collapse_notes(
    terms: Array,
    ess: Array,
    mismatch_at: Callable[[Any, Any], Mismatch],
    particles: int,
    causes: list[Note],
) -> list[Note]:
    """A note if some filters collapsed, or if most nearly did at one row. If all did, an error.

    The arrays are (filters, rows). `mismatch_at` takes a filter and a row. The error tells
    of any `causes`.
    """
    collapsed = ~np.isfinite(terms.sum(axis=1))
    if collapsed.any():
        # The one that came furthest shows the value that more particles are least likely to mend.
        last_rows = np.where(collapsed, np.isinf(terms).argmax(axis=1), -1)
        mismatch = mismatch_at(last_rows.argmax(), last_rows.max())
        if collapsed.all():
            how = ", as the filter collapsed" if particles > 1 else ""
            finding = f"The likelihood is zero{how} {mismatch}"
            raise CollapseError(" ".join([finding, *worded(causes), _COLLAPSE_REMEDY]))
        return [some_filters_collapsed(int(collapsed.sum()), mismatch)]
    medians = np.median(ess, axis=0)
    row = medians.argmin()
    if not is_degenerate(medians[row], particles):
        return []
    mismatch = mismatch_at(ess[:, row].argmin(), row)
    return [filter_nearly_collapsed(float(medians[row]), particles, mismatch)]
