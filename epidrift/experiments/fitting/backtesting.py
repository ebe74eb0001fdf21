"""Forecasts from a series of past dates, scored on what followed."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, positive_number, warn, whole_number
from epidrift.experiments.fitting import doubts
from epidrift.experiments.fitting.backtest_result import Backtest
from epidrift.experiments.fitting.filtering.joining import Joined, join
from epidrift.experiments.fitting.filtering.likelihood import (
    FEWEST_EFFECTIVE,
    nearly_collapsed,
    of_default_step,
)
from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter, systematic_sample
from epidrift.experiments.fitting.filtering.unknowns import checked_bounds
from epidrift.experiments.fitting.forecasts.forecast import (
    Paths,
    continued,
    paths_in_a_block,
    rivals,
)
from epidrift.experiments.fitting.forecasts.scores import LEVELS, weighted_interval_score
from epidrift.experiments.fitting.forecasts.uncertainty import BLOCKS, AboutMaximum, FittedModel
from epidrift.experiments.fitting.maximum_likelihood.estimation import likelihood_surface, maximise
from epidrift.experiments.fitting.observations.data_doubts import of_sticking, of_timing
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.measures import Bounds
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.settings import choose_seed, require_memory
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.progress import announced, gathered, progress

Spans = Mapping[int, int]
"""For each forecast: the number of rows that it knows, and the number that it reaches."""
_SHOWN = {"q2.5": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q97.5": 0.975}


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
        particles: In each filter. By default 10,000, or 2,000 with `estimate`.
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
    record = ObservedData.of(data, observe, origin, require_model(model))
    spans, notes = _spans(record, dates, positive_number("horizon", horizon))
    bounds, record = checked_bounds(estimate or {}), record.first(max(spans.values()))
    joined, pool = join(model, record, bounds, dt=dt, solver=solver), Pool(workers, executor)
    asked = (2000 if bounds else 10_000) if particles is None else particles
    size, each, seed = (
        joined.state_space.filter_size(asked),
        paths_in_a_block(paths),
        choose_seed(seed),
    )
    floats = sum(end - known for known, end in spans.items()) * len(record.observe) * paths
    require_memory(2 * floats, f"{len(spans):,} forecasts of paths={paths:,}", "Use fewer.")
    generator, starts = np.random.default_rng(seed), whole_number("starts", starts, most=1000)
    notes += [*joined.doubts, joined.state_space.step_doubt, *of_timing(model, record.t_end)]
    forecasts = (
        _refitted(joined, spans, int(asked), starts, each, generator, pool, notes, dt is None)
        if bounds
        else _in_one_pass(joined, spans, size, each, generator, pool, notes)
    )
    rows, lost, stuck = list[dict[str, Any]](), 0, []
    for known, (reports, _, events, _) in zip(spans, forecasts, strict=True):
        stuck.append(events)
        rows += _scored(record, known, reports, generator)
        seen = ~np.isnan(record.values[known : known + len(reports)])
        lost += int(np.isnan(reports[seen]).any(axis=0).sum())
    notes += of_sticking(stuck)
    if dt is None and not bounds:
        notes += of_default_step(joined.state_space, np.empty(0), size, generator, pool)
    if lost:
        notes.append(f"{lost:,} paths overflowed, and are left out of the scores.")
    if notes := [note for note in notes if note]:
        warn(" ".join(notes))
    known_until = record.clock.index(record.times[[known - 1 for known in spans]])
    options: dict[str, Any] = {
        "dates": [str(t.date()) if record.clock.origin else t for t in known_until]
    }
    options |= {"horizon": horizon, "estimate": bounds or None, **joined.options}
    options |= {"particles": asked, "starts": starts if bounds else None, "paths": paths}
    return Backtest.of(pd.DataFrame(rows), record, model, tuple(notes), options | {"seed": seed})


def _spans(record: ObservedData, dates: Any, horizon: float) -> tuple[Spans, list[str]]:
    given = list(dates) if isinstance(dates, Iterable) and not isinstance(dates, str) else [dates]
    valued, spans, skipped = (~np.isnan(record.values)).sum(axis=1), {}, []
    for t in sorted(record.clock.time("Each of dates", date) for date in given):
        known = record.rows_until(t)
        end = record.rows_until(record.times[max(known - 1, 0)] + horizon + record.spacing / 10)
        if valued[:known].any() and valued[known:end].any() and known not in spans:
            spans[known] = end
        else:
            skipped.append(record.clock.name(t))
    reason = "has no value before it, none within the horizon, or the same rows as the one before"
    if not spans:
        raise EpidriftError(
            f"There is nothing to score: each of dates={listing(skipped) or '[]'} {reason}. The "
            f"data run from {record.clock.name(record.times[0])} to "
            f"{record.clock.name(record.times[-1])}, {record.spacing:.6g} apart, and "
            f"horizon={horizon:g} is in the same unit. Move the dates, or lengthen the horizon."
        )
    return spans, [f"Left out of the dates: {listing(skipped)}. Each {reason}."] * bool(skipped)


def _in_one_pass(
    joined: Joined,
    spans: Spans,
    particles: int,
    paths: int,
    generator: np.random.Generator,
    pool: Pool,
    notes: list[str],
) -> Iterator[Paths]:
    """Each block is a filter, from which a forecast branches off at each date."""
    state_space, record = joined.state_space, joined.everything

    def block(stream: np.random.Generator) -> tuple[list[Paths], list[float]]:
        trunk = ParticleFilter.at_start(state_space, np.empty((0, 1)), particles, stream)
        branches, sizes = [], []
        for known in range(1, max(spans) + 1):
            sizes.append(trunk.assimilate(trunk.advance()).effective_size[0])
            if known in spans:
                (own,) = stream.spawn(1)
                x = trunk.x.take(systematic_sample(np.ones((1, particles)), paths, own), axis=1)
                branch = ParticleFilter(state_space, x, [own], row=trunk.row)
                branches.append(Paths.onward(branch, spans[known] - known))
        return branches, sizes

    blocks = gathered("backtest", BLOCKS, pool.map(block, generator.spawn(BLOCKS)))
    branches, sizes = zip(*blocks, strict=True)
    thin = np.flatnonzero(nearly_collapsed(np.median(sizes, axis=0), particles))
    if thin.size:
        notes.append(
            f"The data at {listing(map(record.clock.name, record.times[thin]))} left under "
            f"{FEWEST_EFFECTIVE} effective particles, so the forecasts soon after rest on few. If "
            "a value there is a backlog or a slip, make it NaN."
        )
    return map(Paths.stacked, zip(*branches, strict=True))


def _refitted(
    joined: Joined,
    spans: Spans,
    particles: int,
    starts: int,
    paths: int,
    generator: np.random.Generator,
    pool: Pool,
    notes: list[str],
    checking: bool,
) -> Iterator[Paths]:
    record, unknowns, doubted = joined.everything, joined.unknowns, []
    size = joined.state_space.filter_size(particles)
    with progress("backtest", len(spans)) as bar:
        for known, end in spans.items():
            state_space = joined.state_space.changed(record.first(known))
            search = maximise(state_space, unknowns, particles, starts, generator, pool)
            if any(doubts.of_search(search, 0)) or np.isin(search.maximum.centre, (0, 1)).any():
                doubted.append(record.clock.name(record.times[known - 1]))
            objective = likelihood_surface(state_space, unknowns, size, generator, pool)
            uncertainty = AboutMaximum.of(unknowns, search.maximum, objective, generator)
            fitted = FittedModel(state_space, uncertainty, size, record)
            blocks = continued(fitted, record.first(end), paths, generator, pool)
            yield Paths.stacked(list(blocks))
            bar.update()
    last = unknowns.values(search.maximum.centre)
    notes += of_default_step(state_space, last, size, generator, pool) if checking else []
    if doubted:
        notes.append(
            f"The fits at {listing(doubted)} ended on a bound, did not settle, or had starts that "
            "disagree. To see why, run ed.fit on the data up to such a date."
        )


def _scored(
    record: ObservedData, known: int, reports: Array, generator: np.random.Generator
) -> Iterator[dict[str, Any]]:
    """A row for each value that followed. `blocks` holds both scores as each block finds them."""
    index = record.clock.index(record.times)
    for column, name in enumerate(record.observe):
        found = rivals(record, known, column, reports, generator)
        for ahead, observed in enumerate(record.values[known : known + len(reports), column]):
            if np.isnan(observed):
                continue
            samples = np.array([each[ahead] for each in found.values()])
            pooled = np.nanquantile(samples.reshape(len(found), -1), LEVELS, axis=1)
            blocks = np.nanquantile(samples, LEVELS, axis=2).reshape(len(LEVELS), -1)
            row = {"made": index[known - 1], "series": name, index.name: index[known + ahead]}
            span = record.times[known + ahead] - record.times[known - 1]
            row |= {"ahead": _nominal(span, record), "observed": observed}
            row |= {key: pooled[np.abs(LEVELS - at).argmin(), 0] for key, at in _SHOWN.items()}
            scores = weighted_interval_score(pooled, observed)
            row |= {"wis": scores[0], "baseline_wis": scores[1] if len(found) > 1 else np.nan}
            yield row | {
                "blocks": weighted_interval_score(blocks, observed).reshape(len(found), -1)
            }


def _nominal(span: float, record: ObservedData) -> float:
    """Months of any length count alike."""
    gaps = np.diff(record.times)
    regular = gaps[np.abs(gaps / record.spacing - 1) < 0.11]
    if np.ptp(regular) > 1e-6 * record.spacing:
        span = round(span / regular.mean()) * float(f"{regular.mean():.2g}") or span
    return float(f"{span:.6g}")
