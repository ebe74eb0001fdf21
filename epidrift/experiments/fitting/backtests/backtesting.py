"""`backtest`: forecasts from a series of past dates, scored on what followed.

This is evaluation on a rolling origin. The dates from which forecasts are made are called cutoffs
here, since `origin` is the date of t = 0.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, positive_number, warn, whole_number
from epidrift.experiments.fitting.accuracy.settling import Settled, settled
from epidrift.experiments.fitting.accuracy.shifts import Shift, finer, likelihood_shift
from epidrift.experiments.fitting.backtests.result import Backtest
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
from epidrift.experiments.fitting.maximum_likelihood.pooled_draws import fitted_models
from epidrift.experiments.fitting.observations.added_parameters import one_or_many
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.formulas import Bounds
from epidrift.experiments.fitting.observations.frames import with_labels
from epidrift.experiments.fitting.observations.observed_data import (
    TYPED_ROUNDING,
    UNEVEN_MONTHS,
    ObservedData,
)
from epidrift.experiments.fitting.observations.wording import make_blank
from epidrift.experiments.fitting.panel import Models, Panel, panel_notes
from epidrift.experiments.fitting.searching.panels import PanelSearch
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint
from epidrift.experiments.settings import choose_seed, require_memory
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced, gathered, progress
from epidrift.spelling import argument

Cutoffs = Mapping[float, tuple[int, int]]
"""For each forecast by its time: how many rows it knows, and how many it reaches."""
_Made = tuple[Any, tuple[int, int], ForecastPaths]
"""A forecast, after the label of its series and its entry in the `Cutoffs`."""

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
    model: Models,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
    dates: Any,
    horizon: float,
    estimate: Bounds | None = None,
    by: Any = None,
    specific: Sequence[str] | None = None,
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
        model, data, observe, by, dt, origin, solver, workers, executor: As for `log_likelihood`.
        dates: Or times. Each forecast knows the rows up to its date, that one included.
        horizon: How far past the last known row to forecast, in model time.
        estimate, specific, starts: As for `fit`, which is repeated at each date. Without
            `estimate` the model keeps its values, and only its states follow the data.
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
    dates = one_or_many(dates)
    cutoffs: dict[Any, Cutoffs] = {}
    notes: dict[Any, list[Note]] = {}

    def to_last_scored(label: Any, series: ObservedData, index: pd.Index) -> ObservedData:
        cutoffs[label], notes[label] = _cutoffs(
            series, index, dates, positive_number("horizon", horizon)
        )
        return series.head(max(end for _, end in cutoffs[label].values()))

    settings = {"by": by, "specific": specific, "origin": origin, "dt": dt, "solver": solver}
    panel = Panel.of(model, data, observe, bounds, trim=to_last_scored, **settings)
    if particles is None and not bounds:
        particles = _PARTICLES
    per_block = paths_per_block(paths)
    seed = choose_seed(seed)
    starts = whole_number("starts", starts, most=MOST_STARTS)
    its_cutoffs = max(cutoffs.values(), key=len)
    floats = sum(end - known for known, end in its_cutoffs.values()) * len(observe) * paths
    require_memory(
        2 * floats,
        f"{len(its_cutoffs):,} forecasts of {argument('paths', paths, ',')}",
        "Use fewer.",
    )
    generator = np.random.default_rng(seed)

    forecaster = _Forecaster(
        panel, cutoffs, particles, per_block, generator, Pool(workers, executor), notes
    )
    forecasts = forecaster.refitted(bounds, starts) if bounds else forecaster.in_one_pass()
    rows: dict[Any, list[dict[str, Any]]] = {label: [] for label in cutoffs}
    stuck_events, lost = [], 0
    for label, (known, end), ahead in forecasts:
        series = panel.problems[label].all_data.completed(known)
        rows[label] += _scored(series, known, ahead.reports, generator)
        stuck_events.append(ahead.stuck_events)
        lost += int(np.isnan(ahead.reports[series.reported[known:end]]).any(axis=0).sum())

    for label, problem in panel.problems.items():
        notes[label] += [*problem.notes, *span_notes(problem.state_space)]
    doubts = [*panel_notes(notes), *stuck_notes(stuck_events)]
    if lost:
        doubts.append(scored_paths_overflowed(lost))
    if doubts:
        warn(*doubts)
    times, calendar = sorted({t for own in cutoffs.values() for t in own}), series.calendar
    options = {
        "dates": list(map(calendar.as_given, times)) if calendar.origin else times,
        "horizon": horizon,
        "estimate": bounds or None,
        **panel.options,
        "particles": particles,
        "starts": starts if bounds else None,
        "paths": paths,
        "seed": seed,
    }
    table = with_labels({label: pd.DataFrame(own) for label, own in rows.items()}, by)
    record = {label: problem.all_data for label, problem in panel.problems.items()}
    shown = next(iter(panel.problems.values())).model
    return Backtest.of(table.reset_index(drop=True), record, shown, tuple(doubts), options)


def _cutoffs(
    data: ObservedData, index: pd.Index, dates: Any, horizon: float
) -> tuple[Cutoffs, list[Note]]:
    """The forecasts that the argument `dates` asks for, and a note on any that cannot be scored.

    The horizon counts from the last known row of the whole panel, which has that `index`.
    """
    any_rows = np.asarray(data.calendar.times("data", index.unique()), float)
    cutoffs: dict[float, tuple[int, int]] = {}
    left_out = []
    for t in sorted(data.time("Each of dates", date) for date in dates):
        known = data.rows_until(t)
        last_known = any_rows[any_rows <= t].max(initial=data.times[max(known - 1, 0)])
        end = data.rows_until(last_known + horizon + UNEVEN_MONTHS * data.spacing)
        scorable = data.reported[:known].any() and data.completed(known).reported[known:end].any()
        if scorable and (known, end) not in cutoffs.values():
            cutoffs[float(t)] = known, end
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
        notes: What went wrong in each series. They are complete after the last forecast.
    """

    panel: Panel
    cutoffs: Mapping[Any, Cutoffs]
    particles: int | None
    paths: int
    generator: np.random.Generator
    pool: Pool
    notes: dict[Any, list[Note]]

    def in_one_pass(self) -> Iterator[_Made]:
        """Without unknowns each block is one filter, from which the forecasts branch off."""
        for label, problem in self.panel.problems.items():
            particles = problem.state_space.filter_size(self.particles or 0)
            cutoffs = list(self.cutoffs[label].values())
            step = settled(
                problem.state_space, functools.partial(self._branches, cutoffs, particles)
            )
            forecasts, ess = step.answer
            if degenerate := list(np.flatnonzero(is_degenerate(ess, particles))):
                rows = list(map(problem.all_data.label, degenerate))
                self.notes[label].append(few_particles_left(rows, particles))
            self.notes[label] += step.notes
            yield from ((label, *each) for each in zip(cutoffs, forecasts, strict=True))

    def _branches(
        self, cutoffs: list[tuple[int, int]], particles: int, space: StateSpaceModel
    ) -> tuple[tuple[list[ForecastPaths], Array], list[Shift]]:
        """All the forecasts at one step, and the median effective sample size at each row."""
        in_full = replace(space, data=space.data.completed(0))
        fine, paths = finer(in_full), self.paths

        def block(generator: np.random.Generator) -> tuple[list[ForecastPaths], Array]:
            trunk = ParticleFilter.at_start(space, NO_VALUES[:, None], particles, generator)
            branches = []
            for known, end in cutoffs:
                trunk.run(known)
                (own_generator,) = generator.spawn(1)
                x = trunk.x.take(trunk.subsample(paths, own_generator), axis=1)
                branch = ParticleFilter(in_full, x, [own_generator], row=trunk.row)
                branches.append(ForecastPaths.simulate(branch, fine, end - known))
            return branches, trunk.log.ess[: trunk.row + 1, 0]

        blocks = gathered("backtest", BLOCKS, self.pool.map(block, self.generator.spawn(BLOCKS)))
        branches, ess = zip(*blocks, strict=True)
        forecasts = list(map(ForecastPaths.stacked, zip(*branches, strict=True)))
        shifts = [shift for each in forecasts for shift in each.shifts(space.data)]
        if not space.is_dt_given:  # The forecasts compare only the steps after their dates.
            fewer = min(particles, _CHECKING_PARTICLES)
            shifts.append(likelihood_shift(space, NO_VALUES, fewer, self.generator, self.pool))
        return (forecasts, np.median(ess, axis=0)), shifts

    def refitted(self, bounds: Bounds, starts: int) -> Iterator[_Made]:
        """With unknowns each date has a fit of its own, to all the series that have begun."""
        times = sorted({t for own in self.cutoffs.values() for t in own})
        doubtful: dict[Any, list[str]] = {label: [] for label in self.cutoffs}
        step_notes: dict[Any, list[Note]] = {label: [] for label in self.cutoffs}
        means = self.generator, self.pool
        with progress("backtest", len(times)) as bar:
            for t in times:
                panel = self.panel.until(t)
                searching = PanelSearch(panel, self.particles, starts, *means, Checkpoint(), {})
                found = searching.run(intervals=False)
                seed = int(self.generator.spawn(1)[0].integers(2**63)) if panel.is_pooled else 0
                options = {"estimate": bounds, "particles": self.particles, "seed": seed}
                for label, fitted in fitted_models(panel, found, options).items():
                    if t not in self.cutoffs[label]:
                        continue
                    known, end = self.cutoffs[label][t]
                    search = found[label].search
                    space = fitted.state_space
                    if (
                        search.notes(space.is_random)
                        or np.isin(search.maximum.centre, (0, 1)).any()
                    ):
                        doubtful[label].append(space.data.label(-1))
                    rows = fitted.all_data.head(end).completed(known)
                    ahead = settled_forecast(fitted, rows, self.paths, *means)
                    of_fit = Settled(space, None, found[label].shifts).notes
                    step_notes[label] = of_fit or ahead.notes or step_notes[label]
                    yield label, (known, end), ahead.answer
                bar.update()
        for label, dates in doubtful.items():
            self.notes[label] += [*step_notes[label], *([refits_doubtful(dates)] if dates else [])]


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
