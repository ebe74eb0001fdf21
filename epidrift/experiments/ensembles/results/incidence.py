"""Increases over periods of time, as cases are reported."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from epidrift.errors import EpidriftError, positive_number, warn
from epidrift.experiments.ensembles.running.paths import Paths
from epidrift.experiments.ensembles.statistics import series
from epidrift.models.expressions.layout import Array

_ROUNDING = 1e-9  # of a period


def increases(paths: Paths, chosen: series.Selection, over: float) -> Paths:
    """In successive periods from the first saved time. Each stands at the time at which it ends."""
    t, labels = paths.t, [*paths.states, *paths.outputs]
    places, over = series.components(labels, chosen), positive_number("over", over)
    if not (count := math.floor((t[-1] - t[0]) / over + _ROUNDING)):
        raise EpidriftError(
            f"over={over:g} is longer than the saved times, from {t[0]:g} to {t[-1]:g}. Use a "
            "shorter period."
        )
    if over < np.median(np.diff(t)) * (1 - _ROUNDING):
        raise _too_coarse(over, float(np.median(np.diff(t))))
    ends = t[0] + over * np.arange(count + 1)
    position = np.interp(ends, t, np.arange(len(t)))
    between = np.abs(t[np.rint(position).astype(int)] - ends) > _ROUNDING * over
    position, notes = np.where(between, position, np.rint(position)), []
    if between.any():
        if (gap := np.diff(t)[position[between].astype(int)].max()) > over / 2:
            raise _too_coarse(over, gap)
        notes.append(
            f"{between.sum():,} of {len(ends):,} ends of periods are not saved times, and were "
            f"interpolated over gaps of up to {gap:.3g}. For exact increases, simulate with "
            f"save_at={over:g}."
        )
        warn(notes[0])
    if (rest := t[-1] - ends[-1]) > _ROUNDING * over:
        notes.append(f"The last {rest:.6g} of the run is too short for a period, and is left out.")

    rows = [*paths.values.transpose(2, 0, 1), *paths.outputs.values()]
    values = np.stack([_differences(rows[place].T, position).T for place in places], axis=2)
    settings = series.followed_by(
        paths.settings, paths.settings, "increase", {"state": chosen, "over": over}
    )
    return Paths(
        ends[1:],
        [labels[place] for place in places],
        values,
        {**paths.diagnostics, "notes": [*paths.diagnostics["notes"], *notes]},
        settings | {"increase": over},
        functools.partial(_quiet, paths.quiet, places, position),
        draws=paths.draws,
    )


def _differences(values: Array, position: Array) -> Array:
    """Between successive positions on the first axis, which need not be whole."""
    low, high = (values[edge(position).astype(int)] for edge in (np.floor, np.ceil))
    return np.diff(low + (position % 1)[:, None] * (high - low), axis=0)


def _quiet(quiet: Callable[[], Array], places: Sequence[int], position: Array) -> Array:
    return _differences(quiet()[:, list(places)], position)


def _too_coarse(over: float, gap: float) -> EpidriftError:
    return EpidriftError(
        f"over={over:g} cannot be read from saved times that lie {gap:.6g} apart. Simulate with "
        f"save_at={over:g}."
    )
