"""`backtest`: forecasts from a series of past dates, scored on what followed.

This is evaluation on a rolling origin. The dates from which forecasts are made are called cutoffs
here, since `origin` is the date of t = 0.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, positive_number, warn, whole_number
from epidrift.experiments.fitting.accuracy.settling import settled
from epidrift.experiments.fitting.accuracy.shifts import Shift, finer, likelihood_shift
from epidrift.experiments.fitting.backtest_result import Backtest
from epidrift.experiments.fitting.filtering.model_notes import span_notes, stuck_notes
from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter
from epidrift.experiments.fitting.filtering.replicates import LEAST_ESS, is_degenerate
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import NO_VALUES, checked_bounds
from epidrift.experiments.fitting.forecasts.blocks import BLOCKS
from epidrift.experiments.fitting.forecasts.forecast import (
    ForecastPaths,
    paths_per_block,
    settled_forecast,
)
from epidrift.experiments.fitting.forecasts.scores import (
    LEVELS,
    at_level,
    model_and_baseline,
    weighted_interval_score,
)
from epidrift.experiments.fitting.maximum_likelihood.estimation import (
    MOST_STARTS,
)
from epidrift.experiments.fitting.maximum_likelihood.maximising import Maximiser
from epidrift.experiments.fitting.observations.added_parameters import one_or_many
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.formulas import Bounds
from epidrift.experiments.fitting.observations.observed_data import (
    TYPED_ROUNDING,
    UNEVEN_MONTHS,
    ObservedData,
)
from epidrift.experiments.fitting.observations.wording import make_blank
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.settings import choose_seed, require_memory
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced, gathered, progress
from epidrift.spelling import argument

Cutoffs = Mapping[int, int]
"""For each forecast, in order: the number of rows that it knows, and the number that it reaches."""

_PARTICLES, _CHECKING_PARTICLES = 10_000, 2000
_SHOWN = {"q2.5": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q97.5": 0.975}
_ANY_MONTH = 0.11  # The longest month exceeds the shortest by a little under this share.
_WHY_LEFT_OUT = (
    "has no value before it, none within the horizon, or the same rows as the one before"
)


@note
def dates_left_out(dates: list[str]) -> Wording:
    return f"Left out of the dates: {listing(dates)}. Each {_WHY_LEFT_OUT}."


@note
def few_particles_left(rows: list[str], particles: int) -> Wording:
    few = f"left under {LEAST_ESS} effective particles, so the forecasts soon after rest on few"
    return (
        f"The data at {listing(rows)} {few if particles > 1 else 'are impossible'}.",
        f"If a value there is a backlog or a slip, {make_blank()}.",
    )


@note
def refits_doubtful(dates: list[str]) -> Wording:
    return (
        f"The fits at {listing(dates)} ended on a bound, did not settle, or had starts that "
        "disagree.",
        "To see why, run ed.fit on the data up to such a date.",
    )


@note
def scored_paths_overflowed(lost: int) -> Wording:
    return f"{lost:,} paths overflowed, and are left out of the scores."


@announced("backtest")
def backtest(
    model: Model,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
    dates: Any,
    horizon: float,
    estimate: Bounds | None = None,
    dt: float | None = None,
    particles: int | None = None,
    starts: int = 2,
    paths: int = 10_000,
    seed: int | None = None,
    origin: Any = None,
    solver: str = "auto",
    workers: int | None = None,
    executor: Any = None,
) -> Backtest:
    """Forecast from each of some past dates, and score that against the last-value baseline.

    Use it before you trust a model's forecasts. The baseline repeats the last value, so a ratio
    below 1 means that the model does better than that.

    Args:
        data, observe, dt, origin, solver, workers, executor: As for `log_likelihood`.
        dates: Or times. Each forecast knows the rows up to its date, that one included.
        horizon: How far past the last known row to forecast, in model time.
        estimate, starts: As for `fit`, which is repeated at each date. Without `estimate` the
            model keeps its values, and only its states follow the data.
        particles: In each filter. By default 10,000, or as for `fit` with `estimate`.
        paths: In each forecast.

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
        >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
        >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
        >>> model = model.with_parameters(rate=20)
        >>> found = ed.backtest(model, data, observe, dates=[2, 3], horizon=1, seed=1)
        >>> found.table["median"].tolist()
        [20.0, 20.0]
    """
    bounds = checked_bounds(estimate or {})
    observed = ObservedData.of(data, observe, origin, model, bounds)
    cutoffs, notes = _cutoffs(observed, dates, positive_number("horizon", horizon))
    observed = observed.head(max(cutoffs.values()))
    problem = FittingProblem.of(model, observed, bounds, dt=dt, solver=solver)
    pool = Pool(workers, executor)
    if particles is None and not bounds:
        particles = _PARTICLES
    per_block = paths_per_block(paths)
    seed = choose_seed(seed)
    starts = whole_number("starts", starts, most=MOST_STARTS)
    floats = sum(end - known for known, end in cutoffs.items()) * len(observed.observe) * paths
    require_memory(
        2 * floats, f"{len(cutoffs):,} forecasts of {argument('paths', paths, ',')}", "Use fewer."
    )
    generator = np.random.default_rng(seed)

    forecaster = _Forecaster(problem, cutoffs, particles, per_block, generator, pool)
    forecasts = forecaster.refitted(starts) if bounds else forecaster.in_one_pass()
    rows: list[dict[str, Any]] = []
    stuck_events, lost = [], 0
    for known, ahead in zip(cutoffs, forecasts, strict=True):
        rows += _scored(observed, known, ahead.reports, generator)
        stuck_events.append(ahead.stuck_events)
        scored_reports = ahead.reports[observed.reported[known : cutoffs[known]]]
        lost += int(np.isnan(scored_reports).any(axis=0).sum())

    notes += [
        *problem.notes,
        *span_notes(problem.state_space),
        *forecaster.notes,
        *stuck_notes(stuck_events),
    ]
    if lost:
        notes.append(scored_paths_overflowed(lost))
    if notes:
        warn(*notes)
    last_known = observed.index[[known - 1 for known in cutoffs]]
    options = {
        "dates": [str(t.date()) if observed.calendar.origin else t for t in last_known],
        "horizon": horizon,
        "estimate": bounds or None,
        **problem.options,
        "particles": particles,
        "starts": starts if bounds else None,
        "paths": paths,
        "seed": seed,
    }
    return Backtest.of(pd.DataFrame(rows), observed, model, tuple(notes), options)


def _cutoffs(data: ObservedData, dates: Any, horizon: float) -> tuple[Cutoffs, list[Note]]:
    """The forecasts that the argument `dates` asks for, and a note on any that cannot be scored."""
    cutoffs, left_out = {}, []
    for t in sorted(data.time("Each of dates", date) for date in one_or_many(dates)):
        known = data.rows_until(t)
        last_known = data.times[max(known - 1, 0)]
        end = data.rows_until(last_known + horizon + UNEVEN_MONTHS * data.spacing)
        scorable = data.reported[:known].any() and data.reported[known:end].any()
        if scorable and known not in cutoffs:
            cutoffs[known] = end
        else:
            left_out.append(data.calendar.label(t))
    if not cutoffs:
        raise EpidriftError(
            f"There is nothing to score: each of dates={listing(left_out) or '[]'} "
            f"{_WHY_LEFT_OUT}. The data run from {data.label(0)} to {data.label(-1)}, "
            f"{data.spacing:.6g} apart, and horizon={horizon:g} is in the same unit. Move the "
            "dates, or lengthen the horizon."
        )
    return cutoffs, [dates_left_out(left_out)] if left_out else []


@dataclass(eq=False)
class _Forecaster:
    """The two ways to make a forecast at each cutoff.

    Attributes:
        particles, paths: The number in each filter, and in each block of a forecast.
        notes: What went wrong on the way. They are complete after the last forecast.
    """

    problem: FittingProblem
    cutoffs: Cutoffs
    particles: int | None
    paths: int
    generator: np.random.Generator
    pool: Pool
    notes: list[Note] = field(default_factory=list)

    def in_one_pass(self) -> Iterator[ForecastPaths]:
        """Without unknowns each block is one filter, from which the forecasts branch off."""
        particles = self.problem.state_space.filter_size(self.particles or 0)
        step = settled(self.problem.state_space, functools.partial(self._branches, particles))
        forecasts, ess = step.answer
        if degenerate := list(np.flatnonzero(is_degenerate(ess, particles))):
            labels = list(map(self.problem.all_data.label, degenerate))
            self.notes.append(few_particles_left(labels, particles))
        self.notes += step.notes
        return iter(forecasts)

    def _branches(
        self, particles: int, space: StateSpaceModel
    ) -> tuple[tuple[list[ForecastPaths], Array], list[Shift]]:
        """All the forecasts at one step, and the median effective sample size at each row."""
        cutoffs, fine, paths = self.cutoffs, finer(space), self.paths

        def block(generator: np.random.Generator) -> tuple[list[ForecastPaths], Array]:
            trunk = ParticleFilter.at_start(space, NO_VALUES[:, None], particles, generator)
            branches = []
            for known, end in cutoffs.items():
                trunk.run(known)
                (own_generator,) = generator.spawn(1)
                x = trunk.x.take(trunk.subsample(paths, own_generator), axis=1)
                branch = ParticleFilter(space, x, [own_generator], row=trunk.row)
                branches.append(ForecastPaths.simulate(branch, fine, end - known))
            return branches, trunk.log.ess[: max(cutoffs), 0]

        blocks = gathered("backtest", BLOCKS, self.pool.map(block, self.generator.spawn(BLOCKS)))
        branches, ess = zip(*blocks, strict=True)
        forecasts = list(map(ForecastPaths.stacked, zip(*branches, strict=True)))
        shifts = [shift for each in forecasts for shift in each.shifts(space.data)]
        if not space.is_dt_given:  # The forecasts compare only the steps after their dates.
            fewer = min(particles, _CHECKING_PARTICLES)
            shifts.append(likelihood_shift(space, NO_VALUES, fewer, self.generator, self.pool))
        return (forecasts, np.median(ess, axis=0)), shifts

    def refitted(self, starts: int) -> Iterator[ForecastPaths]:
        """With unknowns each cutoff has a fit of its own."""
        space, data = self.problem.state_space, self.problem.all_data
        maximiser = Maximiser(
            self.problem.unknowns, data, self.particles, starts, self.generator, self.pool
        )
        doubtful = []
        step_notes: list[Note] = []
        with progress("backtest", len(self.cutoffs)) as bar:
            for known, end in self.cutoffs.items():
                found = maximiser.run(replace(space, data=data.head(known)))
                search, _, fitted = found.answer
                if search.notes(space.is_random) or np.isin(search.maximum.centre, (0, 1)).any():
                    doubtful.append(data.label(known - 1))
                ahead = settled_forecast(
                    fitted, data.head(end), self.paths, self.generator, self.pool
                )
                step_notes = found.notes or ahead.notes or step_notes
                yield ahead.answer
                bar.update()
        self.notes += [*step_notes, *([refits_doubtful(doubtful)] if doubtful else [])]


def _scored(
    data: ObservedData, known: int, reports: Array, generator: np.random.Generator
) -> Iterator[dict[str, Any]]:
    """A row of `Backtest.table` for each value that one forecast reaches.

    Its entry "blocks" holds the scores of the model and the baseline as each block finds them.

    Args:
        reports: (times, columns, blocks, paths), after the `known` rows.
    """
    index = data.index
    for column, name in enumerate(data.observe):
        forecasts = list(model_and_baseline(data, known, column, reports, generator).values())
        for ahead in np.flatnonzero(data.reported[known : known + len(reports), column]):
            row = known + ahead
            observed = data.values[row, column]
            samples = np.array([each[ahead] for each in forecasts])  # (forecasts, blocks, paths)
            pooled = np.nanquantile(samples.reshape(len(samples), -1), LEVELS, axis=1)
            by_block = np.nanquantile(samples, LEVELS, axis=2).reshape(len(LEVELS), -1)
            wis, *baseline_wis = weighted_interval_score(pooled, observed)
            yield {
                "made": index[known - 1],
                "series": name,
                index.name: index[row],
                "ahead": _nominal_span(data.times[row] - data.times[known - 1], data),
                "observed": observed,
                **{key: at_level(pooled[:, 0], level) for key, level in _SHOWN.items()},
                "wis": wis,
                "baseline_wis": baseline_wis[0] if baseline_wis else np.nan,
                "blocks": weighted_interval_score(by_block, observed).reshape(len(samples), -1),
            }


def _nominal_span(span: float, data: ObservedData) -> float:
    """A span ahead, rounded so that equal ones can be grouped.

    Rows whose gaps differ slightly are taken for months. The span is then a whole number of mean
    months, such as 30 or 60 days, unless it is under half of one.
    """
    gaps = np.diff(data.times)
    months = gaps[np.abs(gaps / data.spacing - 1) < _ANY_MONTH]
    if np.ptp(months) > TYPED_ROUNDING * data.spacing:
        span = round(span / months.mean()) * float(f"{months.mean():.2g}") or span
    return float(f"{span:.6g}")
