"""Forecasts: particles that have filtered the data, run on beyond its end."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, positive_number, warn, whole_number
from epidrift.experiments.fitting.accuracy.settling import Settled, settled
from epidrift.experiments.fitting.accuracy.shifts import Shift, finer, forecast_shifts
from epidrift.experiments.fitting.filtering.model_notes import span_notes, stuck_notes
from epidrift.experiments.fitting.filtering.particle_filter import (
    ParticleFilter,
    map_seeded,
)
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.forecasts.blocks import BLOCKS, quantile_table
from epidrift.experiments.fitting.forecasts.forecast_result import Forecast
from epidrift.experiments.fitting.forecasts.future import rows_to_horizon
from epidrift.experiments.fitting.forecasts.nowcast import (
    filter_for_nowcast,
    final_counts,
    incomplete,
)
from epidrift.experiments.fitting.forecasts.scores import score_table
from epidrift.experiments.fitting.forecasts.uncertainty import (
    DRAWS_PER_BLOCK,
    FittedModel,
    ImportanceProposal,
    draw_notes,
)
from epidrift.experiments.fitting.observations.frames import with_labels
from epidrift.experiments.fitting.observations.observed_data import ObservedData, span_range
from epidrift.experiments.fitting.panel import naming, panel_notes, seeds
from epidrift.experiments.settings import choose_seed, require_memory, step_count
from epidrift.experiments.statistics import check_quantiles
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced, gathered
from epidrift.spelling import argument

_STREAM = 1  # A second word in the seed keeps the noise apart from that of a fit with the same one.
_COMPARED_PER_BLOCK = 500  # They show a shift to within 0.03 of a standard deviation.
_WORKING_COPIES = 4  # of the paths, for the check of memory


@note
def forecast_overflowed(lost: int) -> Wording:
    return f"{lost:,} paths overflowed, and are left out from then on."


@note
def fraction_held(series: object, last: float) -> Wording:
    return (
        f"Past the data, the fraction of {series!r} is held at its last value, {last:.6g}.",
        "For other values, add rows that have only those, and hold them out. If the column is the "
        "share of each count that is in so far, give it as completeness=.",
    )


class ForecastPaths(NamedTuple):
    """Paths through the rows after the known ones.

    Attributes:
        reports: (times, columns, paths) in one block, or (times, columns, blocks, paths).
        quantities: The states and outputs, likewise.
        compared: The reports of some paths, and theirs with a shorter step, as (2, times, columns,
            paths). Each pair starts from one particle.
        stuck_events: Those whose conditions stuck on some paths.
        final: The nowcast of each count that is incomplete, as (counts, paths) or with blocks.
        ess: The effective number of draws of the unknowns behind them.
    """

    reports: Array
    quantities: Array
    compared: Array
    stuck_events: set[str]
    final: Array = np.empty((0, 0))
    ess: float = 1.0

    @classmethod
    def simulate(
        cls, particles: ParticleFilter, fine: StateSpaceModel, rows: int
    ) -> "ForecastPaths":
        """Move some particles through the next rows, and assimilate none of them.

        A sample of them also takes the steps of the state space `fine`.
        """
        (generator,) = particles.generators[0].spawn(1)
        chosen = generator.permutation(particles.x.shape[1])[:_COMPARED_PER_BLOCK]
        twins = ParticleFilter(fine, particles.x[:, chosen], [generator], row=particles.row)
        reports, quantities = [], []
        for _ in range(rows):
            reports.append(particles.draw_reports(particles.advance()))
            quantities.append(particles.quantities())
        finer_reports = [twins.draw_reports(twins.advance()) for _ in range(rows)]
        compared = np.array([np.array(reports)[..., chosen], finer_reports])
        return cls(np.array(reports), np.array(quantities), compared, particles.stuck_events)

    @classmethod
    def stacked(cls, blocks: Sequence["ForecastPaths"]) -> "ForecastPaths":
        reports, quantities, compared, stuck, final, ess = zip(*blocks, strict=True)
        stacked = np.stack(reports, 2), np.stack(quantities, 2), np.concatenate(compared, -1)
        return cls(*stacked, set().union(*stuck), np.stack(final, 1), sum(ess))

    def shifts(self, data: ObservedData) -> list[Shift]:
        """How far the step moves the forecast of each series."""
        return forecast_shifts(self.compared, list(data.observe))

    @property
    def lost(self) -> Array:
        """Whether each path has overflowed by each time, as (times, blocks, paths)."""
        return np.isnan(self.quantities[:, 0])


def paths_per_block(paths: int) -> int:
    """The argument `paths`, checked and shared among the blocks."""
    return math.ceil(whole_number("paths", paths, least=10 * BLOCKS) / BLOCKS)


@announced("forecast")
def forecast(
    series: Mapping[Any, FittedModel],
    by: Any,
    horizon: float | None,
    quantiles: Sequence[float],
    paths: int,
    seed: int,
    pool: Pool,
    fit_call: str,
    fit_notes: Sequence[Note],
) -> Forecast:
    """The work of `Inference.forecast`, which passes on its own call and its notes."""
    seed, levels, per_block = choose_seed(seed), check_quantiles(quantiles), paths_per_block(paths)
    latest = max(fitted.state_space.data.index[-1] for fitted in series.values())
    found = {}
    for (label, fitted), own_seed in zip(series.items(), seeds(seed, len(series)), strict=True):
        with naming(label):
            lag = fitted.state_space.data.lag(latest)
            data = _rows(fitted, horizon, lag, per_block * BLOCKS, len(series))
            generator = np.random.default_rng([own_seed, _STREAM])
            found[label] = _of_series(fitted, data, per_block, levels, generator, pool)

    def joined(name: str) -> Any:
        tables = {k: table for k, own in found.items() if (table := getattr(own, name)) is not None}
        return with_labels(tables, by) if tables else None

    # The fit has warned of its own notes, so only what is new is warned of here.
    doubts = panel_notes({label: own.doubts for label, own in found.items()})
    for doubt in doubts:
        if doubt not in fit_notes:
            warn(doubt)
    notes = [*fit_notes, *panel_notes({label: own.notes for label, own in found.items()}), *doubts]
    first, model = next(iter(found.values())), next(iter(series.values())).state_space.model
    rows = joined("rows")
    return Forecast(
        states=joined("states"),
        scores=joined("scores"),
        seed=seed,
        _rows=rows,
        _reports=np.concatenate([own.reports for own in found.values()]),
        _past=joined("past"),
        _by=by and rows.columns[0],
        _has_held_out=any(len(f.all_data) > len(f.state_space.data) for f in series.values()),
        _name=model.name,
        _time_unit=model.time_unit,
        _notes=tuple(dict.fromkeys(notes)),
        _facts=first.facts,
        _call=f"{fit_call}.forecast({horizon=}, quantiles={levels}, {paths=}, {seed=})",
        _options={"quantiles": levels, "seed": seed},
    )


class _OfSeries(NamedTuple):
    """One series' part of a `Forecast`, with its notes, and the doubts that it must warn of."""

    rows: pd.DataFrame
    reports: Array
    past: pd.DataFrame
    states: pd.DataFrame
    scores: pd.DataFrame | None
    facts: dict[str, str]
    notes: list[Note]
    doubts: list[Note]


def _of_series(
    fitted: FittedModel,
    data: ObservedData,
    paths: int,
    levels: Sequence[float],
    generator: np.random.Generator,
    pool: Pool,
) -> _OfSeries:
    """The forecast of the rows of `data` that were not fitted, with so many paths in a block."""
    state_space, known = fitted.state_space, len(fitted.state_space.data)
    step = settled_forecast(fitted, data, paths, generator, pool)
    ahead, notes = step.answer, span_notes(step.state_space)
    doubts = [*stuck_notes([ahead.stuck_events]), *step.notes]
    if state_space.unknowns:
        notes += draw_notes(ahead.ess, BLOCKS * DRAWS_PER_BLOCK, fitted.particles > 1)
    for name, column in data.fractions.items() if len(data) > len(fitted.all_data) else ():
        given = column[~np.isnan(column)].tolist()
        # A share that was whole, and is no longer, looks like completeness.
        (doubts if given[-1] < max(given) == 1 else notes).append(fraction_held(name, given[-1]))
    if lost := int(ahead.lost[-1].sum()):
        notes.append(forecast_overflowed(lost))

    cells = pd.DataFrame(
        {
            "series": list(data.observe) * len(data),
            "observed": data.values.ravel(),
            "completeness": data.completeness.ravel(),
            "window": data.window_lengths.ravel().astype(np.float32),  # equal but for rounding
            "is_past": (np.arange(len(data)) < known).repeat(len(data.observe)),
        },
        data.index.repeat(len(data.observe)),
    )
    past, later = cells[cells["is_past"]], cells[~cells["is_past"]]
    # A weekly series among daily rows has no window on its blank days, and so no row. A time by
    # which every path has overflowed keeps its rows.
    has_reports = ~np.isnan(ahead.reports).all(axis=(2, 3))
    is_kept = has_reports | ahead.lost.all(axis=(1, 2)).reshape(-1, 1)
    rows = pd.concat([past[incomplete(state_space.data).ravel()], later[is_kept.ravel()]])
    names = state_space.quantity_names
    return _OfSeries(
        rows=rows,
        reports=np.concatenate([ahead.final, ahead.reports[is_kept]]),
        past=past,
        states=quantile_table(ahead.quantities, levels, data.index[known:], "state", names),
        scores=score_table(data, known, ahead.reports, generator),
        facts=_facts(fitted, data, ahead),
        notes=notes,
        doubts=doubts,
    )


def settled_forecast(
    fitted: FittedModel, data: ObservedData, paths: int, generator: np.random.Generator, pool: Pool
) -> Settled[ForecastPaths]:
    """So many `paths` in each block through the rows that were not fitted, at a step that suits."""
    known, fitted = len(fitted.state_space.data), fitted.piloted(generator, pool)

    def run(space: StateSpaceModel) -> tuple[ForecastPaths, list[Shift]]:
        blocks = _blocks(fitted._replace(state_space=space), known, paths, generator, pool)
        ahead = ForecastPaths.stacked(gathered("forecast", BLOCKS, blocks))
        return ahead, ahead.shifts(data)

    return settled(replace(fitted.state_space, data=data), run)


def _blocks(
    fitted: FittedModel,
    known: int,
    paths: int,
    generator: np.random.Generator,
    pool: Pool,
) -> Iterator[ForecastPaths]:
    """Blocks of so many `paths` each, through the state space's rows after the `known` ones.

    A block draws the unknowns, filters the fitted rows for each draw, and resamples the last
    particles by the weights of their draws.
    """
    fine, rows = finer(fitted.state_space), len(fitted.state_space.data) - known
    draws = DRAWS_PER_BLOCK if fitted.state_space.unknowns else 1

    def block(number: int, generator: np.random.Generator) -> ForecastPaths:
        """One block, from a generator of its own."""

        def filter_known_rows(batch: ParticleFilter) -> tuple[Array, Array, Array]:
            predicted = filter_for_nowcast(batch, known)
            kept = batch.subsample(min(batch.particles, paths), generator)
            return batch.log_likelihoods, batch.x[:, kept], predicted[:, kept]

        (x, predicted), _, ess = fitted.weighed_paths(
            filter_known_rows, number, draws, paths, generator
        )
        particles = ParticleFilter(fitted.state_space, x, [generator], row=known - 1)
        ahead = ForecastPaths.simulate(particles, fine, rows)
        final = final_counts(fitted.state_space.data, predicted, generator)
        return ahead._replace(final=final, ess=ess)

    return map_seeded(block, range(BLOCKS), generator, pool)


def _rows(
    fitted: FittedModel, horizon: float | None, lag: float, paths: int, panel_size: int
) -> ObservedData:
    """The fitted rows and those to forecast, which reach `horizon` past the panel's last."""
    state_space, all_data = fitted.state_space, fitted.all_data
    known, last = len(state_space.data), float(state_space.data.times[-1])
    if horizon is None and len(all_data) == known:
        raise EpidriftError("horizon is missing. Give a span of time, as in forecast(14).")
    span = (
        all_data.times[-1] - last if horizon is None else lag + positive_number("horizon", horizon)
    )
    step_count(span, state_space.dt)  # It refuses far too many steps.
    end = last + span - all_data.slack
    held_out = all_data.rows_until(end) - known
    blank = max(math.ceil((end - all_data.times[-1]) / state_space.data.spacing), 0)
    per_row = panel_size * len(all_data.observe) + len(state_space.quantity_names)
    require_memory(
        _WORKING_COPIES * max(held_out + blank, 1) * per_row * paths,
        f"horizon={span:g} with {argument('paths', paths, ',')}",
        "Use a shorter horizon or fewer paths.",
    )
    return rows_to_horizon(all_data, known, end)


def _facts(fitted: FittedModel, data: ObservedData, ahead: ForecastPaths) -> dict[str, str]:
    """What the page says of the paths, and of the windows and trials that they assume."""
    facts = {"Paths": f"{ahead.reports[0, 0].size:,}"}
    if isinstance(fitted.uncertainty, ImportanceProposal):
        facts["Effective draws of the parameters"] = f"{ahead.ess:.0f}"
    unit = data.time_unit or ("days" if data.calendar.origin else "")
    for column, (name, law) in enumerate(data.observe.items()):
        lengths = data.window_lengths[len(fitted.state_space.data) :, column]
        spans = span_range(lengths[lengths > 0], ".6g")
        if law.over is not None and spans:
            facts[f"{name} is the increase over"] = f"{spans} {unit}".strip()
        if data.has_trials(column):
            trials = data.trials[:, column]
            facts[f"Trials of {name} at the end"] = f"{trials[~np.isnan(trials)][-1]:,.0f}"
    return facts
