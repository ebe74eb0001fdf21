"""Paths that continue from the end of the fitted data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epidrift.engine.parallel import map_in_order
from epidrift.errors import EpidriftError, positive_number, whole_number
from epidrift.experiments.ensembles.statistics import check_quantiles, describe_rows
from epidrift.experiments.fitting.forecast_result import Forecast
from epidrift.experiments.fitting.observed_data import ObservedData
from epidrift.experiments.fitting.particle_filter import (
    ParticleFilter,
    filter_each,
    systematic_sample,
)
from epidrift.experiments.fitting.scores import last_value_paths, scores
from epidrift.experiments.fitting.state_space import StateSpaceModel
from epidrift.experiments.fitting.surface import LocalMaximum, scatter
from epidrift.experiments.fitting.unknowns import Unknowns
from epidrift.experiments.settings import choose_seed, require_memory, step_count
from epidrift.models.formulas.layout import Array
from epidrift.progress import announced, progress

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_BLOCKS, _DRAWS = 10, 64
_FEWEST_DRAWS = 50
_WIDENING = 1.2  # Importance sampling wants a proposal with wider tails than its target.


class FittedModel(NamedTuple):
    """What a fit hands on to its forecasts."""

    state_space: StateSpaceModel
    unknowns: Unknowns
    maximum: LocalMaximum
    particles: int
    held_out: ObservedData


class _Block(NamedTuple):
    """Paths as (times, columns or states, paths), and the effective number of parameter draws."""

    reports: Array
    states: Array
    draws: float


@announced("forecast")
def forecast(
    fitted: FittedModel,
    horizon: float | None,
    quantiles: Sequence[float],
    paths: int,
    seed: int,
    workers: int | None,
    fit_call: str,
    doubts: Sequence[str],
) -> Forecast:
    """The paths come in independent blocks, whose spread gives the Monte Carlo errors."""
    state_space, record, seed = fitted.state_space, fitted.state_space.record, choose_seed(seed)
    levels = check_quantiles(quantiles)
    each = math.ceil(whole_number("paths", paths, least=10 * _BLOCKS) / _BLOCKS)
    times, observed = _future(fitted, horizon, each * _BLOCKS)
    # The second word keeps this stream apart from that of a fit with the same seed.
    generator = np.random.default_rng([seed, 1])
    blocks = []
    with progress("forecast", _BLOCKS) as bar:
        streams = generator.spawn(_BLOCKS)
        for block in map_in_order(lambda g: _block(fitted, times, each, g), streams, workers):
            blocks.append(block)
            bar.update()
    reports = np.stack([block.reports for block in blocks], axis=2)
    states = np.stack([block.states for block in blocks], axis=2)
    index, draws = record.clock.index(times), sum(block.draws for block in blocks)

    table = _summary(reports, levels, index, "series", list(record.observe))
    if fitted.held_out.times.size:
        table.insert(1, "observed", observed.ravel())
    notes = list(doubts)
    if draws < _FEWEST_DRAWS:
        notes.append(
            f"Only {draws:.0f} of {_BLOCKS * _DRAWS} draws of the parameters carry weight, so "
            "their uncertainty is rough. Fit with more particles or fewer unknowns."
        )
    if lost := int(np.isnan(reports[-1]).any(axis=0).sum()):
        notes.append(f"{lost:,} paths overflowed, and are left out from then on.")
    return Forecast(
        table=table,
        states=_summary(
            states, levels, index, "state", [*state_space.model.states, *state_space.model.outputs]
        ),
        scores=_score_table(record, times, observed, reports, generator),
        notes=tuple(notes),
        seed=seed,
        _fan=_summary(reports, QUANTILES, index, "series", list(record.observe)).assign(
            observed=observed.ravel()
        ),
        _state_space=state_space,
        _draws=draws,
        _fit_call=fit_call,
        _options={"horizon": horizon, "quantiles": levels, "paths": each * _BLOCKS, "seed": seed},
    )


def _future(fitted: FittedModel, horizon: float | None, paths: int) -> tuple[Array, Array]:
    """The held-out rows within the horizon, and then blank ones at the usual spacing."""
    state_space, record, held_out = fitted.state_space, fitted.state_space.record, fitted.held_out
    last = float(record.times[-1])
    if horizon is None and not held_out.times.size:
        raise EpidriftError("horizon is missing. Give a span of time, as in forecast(14).")
    span = held_out.times[-1] - last if horizon is None else positive_number("horizon", horizon)
    step_count(span, state_space.dt)
    end = last + span - 1e-9 * record.spacing
    known = held_out.times[: held_out.times.searchsorted(end) + 1]
    reached = known[-1] if known.size else last
    more = max(math.ceil((end - reached) / record.spacing), 0 if known.size else 1)
    rows = len(record.observe) + len(state_space.model.states) + len(state_space.model.outputs)
    require_memory(
        4 * (len(known) + more) * rows * paths,
        f"horizon={span:g} with paths={paths:,}",
        "Use a shorter horizon or fewer paths.",
    )
    times = np.append(known, reached + record.spacing * np.arange(1, more + 1))
    blanks = np.full((more, len(record.observe)), np.nan)
    return times, np.vstack([held_out.values[: len(known)], blanks])


def _block(fitted: FittedModel, times: Array, paths: int, generator: np.random.Generator) -> _Block:
    """Draw parameters about the estimates, filter each, and weigh them by their likelihood."""
    state_space, unknowns, maximum, particles, _ = fitted
    precision = maximum.precision / _WIDENING**2
    points = scatter(maximum.centre, precision, _DRAWS, generator)
    heights, kept = [], []
    for height, x in filter_each(state_space, unknowns.values(points.T), particles, generator, 1):
        heights.append(height)
        few = systematic_sample(np.ones((len(height), particles)), min(particles, paths), generator)
        kept.append(x[:, few])
    offsets = points - maximum.centre
    logs = np.concatenate(heights) + np.einsum("di,ij,dj->d", offsets, precision, offsets) / 2
    if np.isinf(logs).all():
        raise EpidriftError(
            f"The filter collapsed for all {_DRAWS} draws of the parameters in a block, so there "
            "is no state to continue from. Fit with more particles."
        )
    weights = np.exp(logs - logs.max())
    chosen = systematic_sample(weights.repeat(min(particles, paths))[None], paths, generator)
    particle_filter = ParticleFilter(
        state_space, np.hstack(kept)[:, chosen], generator, t=state_space.record.times[-1]
    )
    reports, states = [], []
    for t in times:
        reports.append(particle_filter.reports(particle_filter.advance(t)))
        states.append(state_space.states(t, particle_filter.x))
    draws = float(weights.sum() ** 2 / (weights @ weights))
    return _Block(np.array(reports), np.array(states), draws)


def _block_error(figures: Sequence[Any]) -> Any:
    return np.std(figures, axis=0, ddof=1) / math.sqrt(len(figures))


def _summary(
    samples: Array, levels: Sequence[float], index: pd.Index, kind: str, names: Sequence[Any]
) -> pd.DataFrame:
    """The mean and the quantiles of (times, names, blocks, paths), each with its error."""
    rows = samples.reshape(-1, *samples.shape[2:])
    columns: dict[str, Any] = {kind: list(names) * len(index)}
    with np.errstate(all="ignore"):
        pooled = describe_rows(rows.reshape(len(rows), -1), levels)
        blocks = [describe_rows(block, levels) for block in rows.swapaxes(0, 1)]
        for name in (name for name in pooled if f"{name}_se" in pooled and name != "sd"):
            columns[name] = pooled[name]
            columns[f"{name}_se"] = _block_error([block[name] for block in blocks])
    return pd.DataFrame(columns, index.repeat(len(names)))


def _score_table(
    record: ObservedData,
    times: Array,
    observed: Array,
    reports: Array,
    generator: np.random.Generator,
) -> pd.DataFrame | None:
    rows = []
    for column, (name, observation) in enumerate(record.observe.items()):
        seen, past = ~np.isnan(observed[:, column]), record.values[:, column]
        if not seen.any():
            continue
        truth, rivals = observed[seen, column], {"model": reports[seen, column]}
        if not np.isnan(past).all():
            walks = last_value_paths(record.times, past, times, reports[0, 0].size, generator)
            walks = walks.clip(0) if observation.counts else walks
            rivals["last value"] = walks[seen].reshape(rivals["model"].shape)
        for rival, samples in rivals.items():
            pooled = scores(samples.reshape(len(truth), -1), truth)
            error = _block_error([scores(block, truth)["wis"] for block in samples.swapaxes(0, 1)])
            heading = {"series": name, "forecast": rival, "values": len(truth)}
            rows.append(heading | {"wis": pooled["wis"], "wis_se": error} | pooled)
    return pd.DataFrame(rows) if rows else None
