"""Increases over periods of time, as cases are reported."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError, positive_number, warn
from epidrift.experiments.ensembles.following.replay import Replay
from epidrift.experiments.ensembles.following.step_errors import Criterion
from epidrift.experiments.ensembles.results.tables import step_errors_by_time, titles_by_time
from epidrift.experiments.ensembles.run_settings import Settings, calendar_of, followed_by
from epidrift.experiments.ensembles.running.paths import Paths
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.calendar import months_of_mean_length
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument

_ROUNDING = 1e-9  # of a period: times that are this near each other are the same


def increases(paths: Paths, chosen: series.Selection, over: float) -> Paths:
    """How much some series rose in successive periods, from the first saved time on.

    Each increase stands at the time at which its period ends. In a run that was timed by dates,
    whole months are those of the calendar.
    """
    t, labels = paths.t, paths.labels
    places = series.components(labels, chosen)
    over = positive_number("over", over)
    gaps, periods = np.diff(t), math.floor((t[-1] - t[0]) / over)
    if periods >= len(t):
        raise _too_coarse(over, float(np.median(gaps)))

    counts, calendar, notes = np.arange(periods + 2), calendar_of(paths.settings), []
    ends, months = t[0] + over * counts, calendar.months_in(over)
    if months and paths.settings.get("by_dates"):
        ends[1:] = calendar.add_months(t[0], months * counts[1:], among=t)
    elif months:
        remedy = f"the run's {argument('t_end')}, or each of its {argument('save_at')},"
        notes.append(months_of_mean_length(f"over={over:g}", remedy))
    ends = ends[ends <= t[-1] + _ROUNDING * over]
    if len(ends) == 1:
        raise EpidriftError(
            f"over={over:g} is longer than the saved times, from {t[0]:g} to {t[-1]:g}. Use a "
            "shorter period."
        )
    positions = np.interp(ends, t, np.arange(len(t)))  # among the saved times, with fractions
    nearest = np.rint(positions)
    unsaved = np.abs(t[nearest.astype(int)] - ends) > _ROUNDING * over
    positions = np.where(unsaved, positions, nearest)
    if unsaved.any():
        if (gap := float(gaps[positions[unsaved].astype(int)].max())) > (1 + _ROUNDING) * over / 2:
            raise _too_coarse(over, gap)
        notes.append(ends_interpolated(int(unsaved.sum()), len(ends), gap, over))
    if notes:
        warn(*notes)
    if t[-1] - ends[-1] > _ROUNDING * over:
        notes.append(last_part_left_out(float(t[-1] - ends[-1])))

    every = [*paths.values.transpose(2, 0, 1), *paths.outputs.values()]
    settings = followed_by(paths.settings, "increase", {"state": chosen, "over": over})
    chosen_labels, view = (
        [labels[place] for place in places],
        functools.partial(_view, places, positions),
    )
    replay = None
    if paths.replay and not paths.replay.view:
        replay = replace(paths.replay, view=view)
    figures, doubts = _step_error(replay, settings, ends[1:], chosen_labels)
    if doubts:
        warn(*doubts)
    return Paths(
        ends[1:],
        chosen_labels,
        np.stack([_differences(every[place].T, positions).T for place in places], axis=2),
        paths.diagnostics.adding(*notes, *doubts, **figures),
        settings | {"increase": over},
        functools.partial(_ode_increases, paths.ode, places, positions),
        draws=paths.draws,
        replay=replay,
    )


def _step_error(
    replay: Replay | None, settings: Settings, t: Array, labels: Sequence[str]
) -> tuple[dict[str, Any], list[Note]]:
    """The increases' own step error as figures of their diagnostics, and any doubt."""
    if not (replay and (error := settings.get("error", DEFAULT_ERROR))):
        return {"step_error": None, "step_error_se": None}, []
    if replay.is_adaptive:
        return {}, []
    errors = step_errors_by_time(replay, Criterion(error, ["mean", "sd"], replay.paths))
    shares, ses = np.nan_to_num(errors.shares).reshape(2, -1)
    figures = {"step_error": float(shares.max()), "step_error_se": float(ses[shares.argmax()])}
    titles = titles_by_time(
        t.repeat(len(labels)), [f"The increase of {x}" for x in labels] * len(t)
    )
    return figures, errors.doubts(titles, replay.dt, surely=True)


def _view(places: list[int], positions: Array, values: Array) -> Array:
    """The increases of (times, labels, paths)."""
    return np.stack([_differences(values[:, place], positions) for place in places], axis=1)


def _differences(values: Array, positions: Array) -> Array:
    """The differences of (times, columns) between positions in time, interpolated linearly."""
    low, high = (values[edge(positions).astype(int)] for edge in (np.floor, np.ceil))
    return np.diff(low + (positions % 1)[:, None] * (high - low), axis=0)


def _ode_increases(ode: Callable[[], Array], places: list[int], positions: Array) -> Array:
    return _differences(ode()[:, places], positions)


def _too_coarse(over: float, gap: float) -> EpidriftError:
    return EpidriftError(
        f"over={over:g} cannot be read from saved times that lie {gap:.6g} apart. Simulate with "
        f"{argument('save_at', over, 'g')}."
    )


@note
def ends_interpolated(unsaved: int, ends: int, gap: float, over: float) -> Wording:
    return (
        f"{unsaved:,} of {ends:,} ends of periods are not saved times, and were interpolated over "
        f"gaps of up to {gap:.3g}.",
        f"For exact increases, simulate with {argument('save_at', over, 'g')}.",
    )


@note
def last_part_left_out(length: float) -> Wording:
    return f"The last {length:.6g} of the run is too short for a period, and is left out."
