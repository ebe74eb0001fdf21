"""Paths that continue from the end of the fitted data."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, positive_number, warn, whole_number
from epidrift.experiments.fitting.filtering.particle_filter import (
    ParticleFilter,
    filter_each,
    systematic_sample,
)
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.forecasts.blocks import QUANTILES, block_error, summary
from epidrift.experiments.fitting.forecasts.forecast_result import Forecast
from epidrift.experiments.fitting.forecasts.scores import last_value_paths, scores
from epidrift.experiments.fitting.forecasts.uncertainty import (
    BLOCKS,
    DRAWS,
    FittedModel,
    doubts_of_draws,
    effective_number,
)
from epidrift.experiments.fitting.observations.data_doubts import of_sticking, of_timing
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.windows import usual
from epidrift.experiments.settings import choose_seed, require_memory, step_count
from epidrift.experiments.statistics import check_quantiles
from epidrift.models.expressions.layout import Array
from epidrift.progress import announced, gathered

_BASELINE = "last value"


class Paths(NamedTuple):
    """Reports as (times, columns, paths), the states likewise, and the effective draws.

    `stuck` names the events whose conditions stuck on some.
    """

    reports: Array
    states: Array
    stuck: set[str]
    draws: float = 1.0

    @classmethod
    def onward(cls, particle_filter: ParticleFilter, rows: int) -> "Paths":
        reports, states = [], []
        for _ in range(rows):
            reports.append(particle_filter.reports(particle_filter.advance()))
            states.append(
                particle_filter.state_space.states(particle_filter.row, particle_filter.x)
            )
        return cls(np.array(reports), np.array(states), particle_filter.stuck)

    @classmethod
    def stacked(cls, blocks: Sequence["Paths"]) -> "Paths":
        """With an axis of blocks before that of the paths."""
        reports, states, stuck, draws = zip(*blocks, strict=True)
        return cls(np.stack(reports, 2), np.stack(states, 2), set().union(*stuck), sum(draws))

    @property
    def lost(self) -> int:
        return int(np.isnan(self.states[-1, 0]).sum())


def paths_in_a_block(paths: int) -> int:
    return math.ceil(whole_number("paths", paths, least=10 * BLOCKS) / BLOCKS)


@announced("forecast")
def forecast(
    fitted: FittedModel,
    horizon: float | None,
    quantiles: Sequence[float],
    paths: int,
    seed: int,
    pool: Pool,
    fit_call: str,
    doubts: Sequence[str],
) -> Forecast:
    state_space, seed = fitted.state_space, choose_seed(seed)
    levels, each = check_quantiles(quantiles), paths_in_a_block(paths)
    record, known = _future(fitted, horizon, each * BLOCKS), len(state_space.record.times)
    # The second word keeps this stream apart from that of a fit with the same seed.
    generator = np.random.default_rng([seed, 1])
    blocks = gathered("forecast", BLOCKS, continued(fitted, record, each, generator, pool))
    ahead, index = Paths.stacked(blocks), record.clock.index(record.times[known:])
    # A weekly series among daily rows has no window on its blank days.
    shown = ~np.isnan(ahead.reports).all(axis=(2, 3)).ravel()
    shown |= np.isnan(ahead.states[:, 0]).all(axis=(1, 2)).repeat(len(record.observe))

    def reports_table(levels: Sequence[float]) -> pd.DataFrame:
        table = summary(ahead.reports, levels, index, "series", list(record.observe))
        table.insert(1, "observed", record.values[known:].ravel())
        return table[shown]

    notes, held_out = list(doubts), len(fitted.everything.times) > known
    notes += doubts_of_draws(ahead.draws, BLOCKS * DRAWS) if state_space.unknowns else []
    notes += [each for each in of_timing(state_space.model, record.t_end) if each not in notes]
    for doubt in (each for each in of_sticking([ahead.stuck]) if each not in notes):
        notes.append(doubt)
        warn(doubt)
    if ahead.lost:
        notes.append(f"{ahead.lost:,} paths overflowed, and are left out from then on.")
    return Forecast(
        table=reports_table(levels).drop(columns=[] if held_out else "observed"),
        states=summary(ahead.states, levels, index, "state", state_space.names),
        scores=_score_table(record, known, ahead.reports, generator),
        notes=tuple(notes),
        seed=seed,
        _fan=reports_table(QUANTILES),
        _state_space=state_space,
        _facts=_facts(state_space, record, ahead),
        _fit_call=fit_call,
        _options={"horizon": horizon, "quantiles": levels, "paths": each * BLOCKS, "seed": seed},
    )


def _facts(state_space: StateSpaceModel, record: ObservedData, ahead: Paths) -> dict[str, str]:
    facts = {"Paths": f"{ahead.reports[0, 0].size:,}"}
    known, unit = (
        len(state_space.record.times),
        record.time_unit or "days" * bool(record.clock.origin),
    )
    if state_space.unknowns:
        facts["Effective draws of the parameters"] = f"{ahead.draws:.0f}"
    for column, (name, law) in enumerate(record.observe.items()):
        spans = (record.times - record.opens[:, column])[known:]
        if law.over is not None and (spans := spans[spans > 0]).size:
            ends = dict.fromkeys(f"{end:.6g}" for end in (spans.min(), spans.max()))
            facts[f"{name} is the increase over"] = f"{' to '.join(ends)} {unit}".strip()
        if (trials := record.trials[:, column][~np.isnan(record.trials[:, column])]).size:
            facts[f"Trials of {name} at the end"] = f"{trials[-1]:,.0f}"
    return facts


def _future(fitted: FittedModel, horizon: float | None, paths: int) -> ObservedData:
    """The fitted rows, the held-out ones within the horizon, and then blank ones as usual."""
    state_space, record = fitted.state_space, fitted.state_space.record
    last, held_out = float(record.times[-1]), fitted.everything.times[len(record.times) :]
    if horizon is None and not held_out.size:
        raise EpidriftError("horizon is missing. Give a span of time, as in forecast(14).")
    span = held_out[-1] - last if horizon is None else positive_number("horizon", horizon)
    step_count(span, state_space.dt)
    end = last + span - fitted.everything.slack
    known = fitted.everything.first(len(record.times) + int(held_out.searchsorted(end)) + 1)
    rows = len(known.times) - len(record.times)
    require_memory(
        4
        * (rows + max(math.ceil((end - known.times[-1]) / record.spacing), 0))
        * (len(record.observe) + len(state_space.names))
        * paths,
        f"horizon={span:g} with paths={paths:,}",
        "Use a shorter horizon or fewer paths.",
    )
    return known if rows and known.times[-1] >= end else known.extended(known.later_times(end))


def continued(
    fitted: FittedModel,
    record: ObservedData,
    paths: int,
    generator: np.random.Generator,
    pool: Pool,
) -> Iterator[Paths]:
    """Blocks of paths through the later rows of a record. Each weighs draws of the parameters."""
    known, state_space = len(fitted.state_space.record.times), fitted.state_space.changed(record)
    uncertainty, particles = fitted.uncertainty, fitted.particles
    few = min(particles, paths)

    def filtered(particle_filter: ParticleFilter) -> tuple[Array, Array]:
        return particle_filter.run(known), particle_filter.x

    def block(task: tuple[int, np.random.Generator]) -> Paths:
        number, stream = task
        drawn = uncertainty.draw(number, DRAWS if state_space.unknowns else 1, stream)
        heights, kept = [], []
        for height, x in filter_each(filtered, state_space, drawn.values, particles, stream):
            heights.append(height)
            kept.append(x[:, systematic_sample(np.ones((len(height), particles)), few, stream)])
        weights = drawn.weights(np.concatenate(heights))
        x = np.hstack(kept).take(systematic_sample(weights.repeat(few)[None], paths, stream), 1)
        onward = ParticleFilter(state_space, x, [stream], row=known - 1)
        found = Paths.onward(onward, len(record.times) - known)
        return found._replace(draws=effective_number(weights))

    return pool.map(block, list(enumerate(generator.spawn(BLOCKS))))


def rivals(
    record: ObservedData, known: int, column: int, reports: Array, generator: np.random.Generator
) -> dict[str, Array]:
    """Paths of one column after the known rows: the model's, and the baseline's if it has any."""
    found, (levels, sizes) = {"model": reports[:, column]}, _levels(record, known, column)
    if not np.isnan(levels).all():
        # Steps are taken from one report to the next, as they were in the past.
        seen = ~np.isnan(record.values[known : known + len(reports), column])
        times, walks = record.times[known:][: len(seen)], np.full(found["model"].shape, np.nan)
        drawn = last_value_paths(
            record.times[:known], levels, times[seen], walks[0].size, generator
        )
        drawn = drawn.clip(max=1) if record.has_trials(column) else drawn
        walks[seen] = (drawn * sizes[: len(seen)][seen, None]).reshape(-1, *walks.shape[1:])
        law = list(record.observe.values())[column]
        counts = law.counts or (law.is_increase and np.nanmin(levels) >= 0)
        found[_BASELINE] = walks.clip(0) if counts else walks
    return found


def _levels(record: ObservedData, known: int, column: int) -> tuple[Array, Array]:
    """The known values for a usual span, or for one trial, and the size of each later row.

    A count over three days is no forecast of one over a day, nor are 900 tests one of 400.
    """
    spans = record.times - record.opens[:, column]
    sizes = np.nan_to_num(spans / usual(spans[:known][~np.isnan(spans[:known])]), nan=1)
    sizes = record.trials[:, column] if record.has_trials(column) else sizes
    with np.errstate(invalid="ignore"):
        return record.values[:known, column] / sizes[:known], sizes[known:]


def _score_table(
    record: ObservedData, known: int, reports: Array, generator: np.random.Generator
) -> pd.DataFrame | None:
    rows: list[dict[str, Any]] = []
    for column, name in enumerate(record.observe):
        if not (seen := ~np.isnan(record.values[known:, column])).any():
            continue
        truth = record.values[known:, column][seen]
        for rival, paths in rivals(record, known, column, reports, generator).items():
            pooled = scores(paths[seen].reshape(len(truth), -1), truth)
            blocks = pd.DataFrame(scores(each, truth) for each in paths[seen].swapaxes(0, 1))
            wis_se, median_error_se = map(block_error, blocks[["wis", "median_error"]].to_numpy().T)
            if rival == _BASELINE:  # Its median is known, and few past changes leave a gap there.
                levels, sizes = _levels(record, known, column)
                misses = truth - levels[~np.isnan(levels)][-1] * sizes[seen]
                pooled["median_error"], median_error_se = float(np.abs(misses).mean()), 0.0
            heading = {"series": name, "forecast": rival, "values": len(truth)}
            heading |= {"wis": pooled["wis"], "wis_se": wis_se}
            rows.append(heading | pooled | {"median_error_se": median_error_se})
    return pd.DataFrame(rows) if rows else None
