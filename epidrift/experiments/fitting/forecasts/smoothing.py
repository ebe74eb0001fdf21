"""The states and outputs behind the data: filtered on the rows so far, and smoothed on them all.

Smoothing traces each last particle back through its ancestors (Kitagawa 1996), which needs no
density of the moves. In one filter those lineages soon merge, so they are taken from many
independent filters.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import warn, whole_number
from epidrift.experiments.fitting.filtering.particle_filter import (
    BATCH_PARTICLES,
    ParticleFilter,
    map_seeded,
)
from epidrift.experiments.fitting.forecasts.blocks import BLOCKS, QUANTILES, quantile_table
from epidrift.experiments.fitting.forecasts.smoothing_result import HiddenStates
from epidrift.experiments.fitting.forecasts.uncertainty import (
    DRAWS_PER_BLOCK,
    FittedModel,
    draw_notes,
)
from epidrift.experiments.fitting.importance import effective_sample_size
from epidrift.experiments.settings import choose_seed, require_memory
from epidrift.experiments.statistics import check_quantiles
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced, gathered

_STREAM = 2  # A second word in the seed keeps the noise apart from that of a fit or a forecast.
_PATHS_PER_BLOCK = 400
_HISTORY_FLOATS = 2**24  # what one batch of filters may keep of its past: 128 MB
_FEWEST_LINEAGES = 50  # a rule of thumb for 95% bands


@note
def lineages_merged(lineages: float) -> Wording:
    return (
        f"The smoothed states at the first row rest on about {lineages:.0f} distinct paths, so "
        "their early bands are rough, and too narrow.",
        "Use more filters.",
    )


@announced("hidden states")
def hidden_states(
    fitted: FittedModel,
    quantiles: Sequence[float],
    filters: int | None,
    seed: int,
    pool: Pool,
    fit_call: str,
    fit_notes: Sequence[Note],
) -> HiddenStates:
    """The work of `Inference.states`, which passes on its own call and its notes."""
    state_space, particles = fitted.state_space, fitted.particles
    data, names = state_space.data, state_space.quantity_names
    seed = choose_seed(seed)
    levels = check_quantiles(quantiles)
    if filters is None:
        filters = BLOCKS * (DRAWS_PER_BLOCK if state_space.unknowns else DRAWS_PER_BLOCK // 4)
    per_block = math.ceil(whole_number("filters", filters, BLOCKS, 10**6) / BLOCKS)
    filters = per_block * BLOCKS
    paths = max(_PATHS_PER_BLOCK, per_block)
    require_memory(
        len(data) * len(names) * (2 * particles + 4 * BLOCKS * paths),
        f"{len(data):,} rows of {len(names):,} states and outputs",
        "Use fewer particles or fewer filters.",
    )

    generator = np.random.default_rng([seed, _STREAM])
    block = functools.partial(_block, fitted.piloted(generator, pool), per_block, paths)
    running = map_seeded(block, range(BLOCKS), generator, pool)
    blocks = gathered("hidden states", BLOCKS, running)
    filtered, smoothed, draws, distinct = zip(*blocks, strict=True)
    ess, lineages = sum(draws), sum(distinct)
    notes = draw_notes(ess, filters, particles > 1)
    if lineages < _FEWEST_LINEAGES and particles > 1:
        notes.append(lineages_merged(lineages))
    if notes:
        warn(*notes)

    samples = np.stack(filtered, axis=2), np.stack(smoothed, axis=2)

    def tables(levels: Sequence[float]) -> list[pd.DataFrame]:
        return [quantile_table(x, levels, data.index, "state", names) for x in samples]

    bands = tables(QUANTILES)
    filtered_table, smoothed_table = bands if tuple(levels) == QUANTILES else tables(levels)
    facts = {"Filters": f"{filters:,}, of {particles:,} particles each"} if particles > 1 else {}
    if state_space.unknowns:
        facts["Effective draws of the parameters"] = f"{ess:.0f}"
    facts["Distinct smoothed paths at the first row"] = f"{lineages:.0f}"
    return HiddenStates(
        filtered=filtered_table,
        smoothed=smoothed_table,
        seed=seed,
        _notes=(*fit_notes, *notes),
        _bands=bands,
        _model=state_space.model,
        _facts=facts,
        _fit_call=fit_call,
        _options={"quantiles": levels, "filters": filters, "seed": seed},
    )


def _block(
    fitted: FittedModel, filters: int, paths: int, number: int, generator: np.random.Generator
) -> tuple[Array, Array, float, float]:
    """Run a filter for each of some draws, and resample their paths by the draws' weights.

    It gives the filtered and the smoothed paths, as (rows, quantities, paths), and the effective
    numbers of their draws and of their lineages.
    """
    per_filter = min(fitted.particles, math.ceil(2 * _PATHS_PER_BLOCK / filters))
    floats_per_particle = len(fitted.state_space.data) * len(fitted.state_space.quantity_names)
    (filtered, smoothed, first_ancestors), draws, ess = fitted.weighed_paths(
        lambda batch: _genealogy(batch, per_filter),
        number,
        filters,
        paths,
        generator,
        batch_particles=min(BATCH_PARTICLES, _HISTORY_FLOATS // floats_per_particle),
    )
    _, copies = np.unique(draws * fitted.particles + first_ancestors, return_counts=True)
    return filtered, smoothed, ess, effective_sample_size(copies)


def _genealogy(batch: ParticleFilter, paths: int) -> tuple[Array, Array, Array, Array]:
    """Run a batch of filters through the data, and trace so many `paths` back in each.

    It gives the log-likelihoods, the filtered and the smoothed paths as (rows, quantities, paths),
    and the particle of its own filter from which each smoothed path descends at the first row. The
    last axis of each goes filter by filter.
    """
    (generator,) = batch.generators
    history, ancestors = [], []
    for _ in range(len(batch.state_space.data)):
        batch.step()
        ancestors.append(batch.ancestors)
        history.append(batch.quantities())
    filtered = np.array([row[:, batch.subsample(paths, generator)] for row in history])
    smoothed = np.empty_like(filtered)
    lineages = batch.subsample(paths, generator)
    for row in reversed(range(len(history))):
        smoothed[row] = history[row][:, lineages]
        lineages = ancestors[row][lineages]
    return batch.log_likelihoods, filtered, smoothed, lineages % batch.particles
