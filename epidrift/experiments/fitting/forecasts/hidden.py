"""The states and outputs behind the data: given the rows so far, and given them all.

Smoothing follows each last particle's line of ancestors, which needs no density of the moves. In
one filter those lines soon merge, so they are taken from many independent filters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.errors import warn, whole_number
from epidrift.experiments.fitting.filtering.particle_filter import (
    LANES,
    ParticleFilter,
    filter_each,
    systematic_sample,
)
from epidrift.experiments.fitting.forecasts.blocks import QUANTILES, summary
from epidrift.experiments.fitting.forecasts.hidden_result import HiddenStates
from epidrift.experiments.fitting.forecasts.uncertainty import (
    BLOCKS,
    DRAWS,
    FittedModel,
    doubts_of_draws,
    effective_number,
)
from epidrift.experiments.settings import choose_seed, require_memory
from epidrift.experiments.statistics import check_quantiles
from epidrift.models.expressions.layout import Array
from epidrift.progress import announced, gathered

_PATHS = 400  # in a block
_HISTORY_FLOATS = 2**24
_FEWEST_LINES = 50


class _Traced(NamedTuple):
    """States as (rows, names, paths), and each path's ancestor at the first row."""

    heights: Array
    filtered: Array
    smoothed: Array
    founders: Array


@announced("hidden states")
def hidden_states(
    fitted: FittedModel,
    quantiles: Sequence[float],
    filters: int | None,
    seed: int,
    pool: Pool,
    fit_call: str,
    doubts: Sequence[str],
) -> HiddenStates:
    (state_space, uncertainty, particles, _), seed = fitted, choose_seed(seed)
    record, names, levels = state_space.record, state_space.names, check_quantiles(quantiles)
    usual = BLOCKS * (DRAWS if state_space.unknowns else DRAWS // 4)
    given = whole_number("filters", usual if filters is None else filters, BLOCKS, 10**6)
    count, floats = math.ceil(given / BLOCKS), len(record.times) * len(names)
    few, paths = min(particles, math.ceil(2 * _PATHS / count)), max(_PATHS, count)
    require_memory(
        floats * (2 * particles + 4 * BLOCKS * paths),
        f"{len(record.times):,} rows of {len(names):,} states and outputs",
        "Use fewer particles or fewer filters.",
    )
    lanes = min(LANES, _HISTORY_FLOATS // floats)

    def block(task: tuple[int, np.random.Generator]) -> tuple[Array, Array, float, float]:
        number, stream = task
        drawn = uncertainty.draw(number, count, stream)
        batches = filter_each(
            lambda each: _traced(each, few),
            state_space,
            drawn.values,
            particles,
            stream,
            lanes=lanes,
        )
        found = _Traced(*(np.concatenate(part, axis=-1) for part in zip(*batches, strict=True)))
        weights = drawn.weights(found.heights)
        chosen = systematic_sample(weights.repeat(few)[None], paths, stream)
        lines = chosen // few * particles + found.founders[chosen] % particles
        _, copies = np.unique(lines, return_counts=True)
        kept = found.filtered[..., chosen], found.smoothed[..., chosen]
        return *kept, effective_number(weights), effective_number(copies)

    streams = np.random.default_rng([seed, 2]).spawn(BLOCKS)
    blocks = gathered("hidden states", BLOCKS, pool.map(block, list(enumerate(streams))))
    *kinds, draws, lines = zip(*blocks, strict=True)
    notes = doubts_of_draws(sum(draws), count * BLOCKS)
    if sum(lines) < _FEWEST_LINES and particles > 1:
        notes.append(
            f"The smoothed states at the first row rest on about {sum(lines):.0f} distinct paths, "
            "so their early bands are rough, and too narrow. Use more filters."
        )
    if notes:
        warn(" ".join(notes))
    index, samples = record.clock.index(record.times), [np.stack(kind, axis=2) for kind in kinds]
    tables = {
        wanted: [summary(each, wanted, index, "state", names) for each in samples]
        for wanted in {tuple(levels), QUANTILES}
    }
    return HiddenStates(
        filtered=tables[tuple(levels)][0],
        smoothed=tables[tuple(levels)][1],
        notes=(*doubts, *notes),
        seed=seed,
        _bands=tables[QUANTILES],
        _model=state_space.model,
        _facts={"Filters": f"{count * BLOCKS:,}, of {particles:,} particles each"}
        | (
            {"Effective draws of the parameters": f"{sum(draws):.0f}"}
            if state_space.unknowns
            else {}
        )
        | {"Distinct smoothed paths at the first row": f"{sum(lines):.0f}"},
        _fit_call=fit_call,
        _options={"quantiles": levels, "filters": count * BLOCKS, "seed": seed},
    )


def _traced(particle_filter: ParticleFilter, few: int) -> _Traced:
    """With `few` paths from each filter."""
    state_space, heights = particle_filter.state_space, np.zeros(particle_filter.filters)
    history, parents, (stream,) = [], [], particle_filter.streams
    for row in range(len(state_space.record.times)):
        update = particle_filter.assimilate(particle_filter.advance())
        history.append(state_space.states(row, particle_filter.x))
        parents.append(update.survivors)
        heights += update.log_likelihood
    everyone = np.ones(len(parents[0])).reshape(len(heights), -1)
    filtered = [states[:, systematic_sample(everyone, few, stream)] for states in history]
    smoothed, lines = [], systematic_sample(everyone, few, stream)
    for states, survivors in zip(history[::-1], parents[::-1], strict=True):
        smoothed.append(states[:, lines])
        lines = survivors[lines]
    return _Traced(heights, np.array(filtered), np.array(smoothed[::-1]), lines)
