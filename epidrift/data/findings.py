"""What a modeller should know about a series before fitting it. Nothing here changes a value."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from epidrift.data.cells.names import words
from epidrift.data.cells.vocabulary import names_counts
from epidrift.data.wording import some_times, time_name
from epidrift.errors import listing

_INCIDENCE_WORDS = {"new", "daily", "weekly", "nuevos", "nuovi", "novos", "nouveaux", "neue"}
_BACKLOG_FACTOR = 5
_BACKLOG_LEAST = 50
# Two weeks on each side, so that a weekly report in a daily file has others to compare with.
_NEIGHBOURS = 14


def findings(frame: pd.DataFrame) -> Iterator[str]:
    times = frame.index
    dated = isinstance(times, pd.DatetimeIndex)
    clock = np.asarray((times - times[0]).days if dated else times, float)
    yield from _gaps(times, np.diff(clock))
    for name, column in frame.items():
        values = column.to_numpy()
        if (blank := np.isnan(values)).any():
            yield f"{name} is blank on {some_times(times[blank])}."
        if (negative := values < 0).any():
            yield f"{name} is negative on {some_times(times[negative])}."
        if names_counts(name) and (shrunk := _shrunken_thousands(values)).any():
            yield (
                f"{name} holds fractions among much larger counts, on {some_times(times[shrunk])}. "
                "If those are thousands, as 1.53 for 1,530, write them in full."
            )
        known = ~blank if blank.any() else slice(None)
        when, reported = times[known], values[known]
        changes = np.diff(reported)
        if _INCIDENCE_WORDS & words(name) or not _looks_cumulative(changes):
            # A net change swings about zero, so any rise in it stands out.
            if negative.sum() < len(reported) / 10:
                yield from _backlogs(name, when, reported, reported)
            continue
        if len(falls := np.flatnonzero(changes < 0)):
            yield f"{name} looks cumulative but falls on {_amounts(when[1:], changes, falls)}."
        yield from _backlogs(name, when[1:], changes, changes / np.diff(clock[known]))


def _shrunken_thousands(values: np.ndarray) -> np.ndarray:
    """A spreadsheet that takes 1.530 for a fraction drops its zero."""
    fractions = values > np.floor(values)
    some, largest = values[fractions], np.nanmax(values[~fractions], initial=0)
    small = len(some) and 1 < some.min() <= some.max() < largest / 5 and 300 < largest < 1000
    return fractions & bool(small and (some.round(3) == some).all())


def _amounts(times: pd.Index, amounts: np.ndarray, chosen: np.ndarray) -> str:
    def written(at: int) -> str:
        return f"{time_name(times[at])} ({amounts[at]:+,.12g})"

    return listing(chosen, 4, written)


def _gaps(times: pd.Index, steps: np.ndarray) -> Iterator[str]:
    if len(times) < 3:
        return
    dated = isinstance(times, pd.DatetimeIndex)
    if steps.max() < 1.5 * steps.min():
        return
    usual = pd.Series(steps).mode().min() if dated else np.median(steps)
    # Half a step of slack lets months differ in length, and a weekly report come a day late.
    before = np.flatnonzero(steps >= 1.5 * usual)
    if len(before) and (usual >= 28 or not dated):
        yield f"There are gaps after {listing(times[before], 4, time_name)}."
    elif len(before):
        missed = [
            times[at] + pd.Timedelta(days=usual * k)
            for at in before
            for k in range(1, round(steps[at] / usual))
        ]
        yield f"There is no row for {some_times(pd.DatetimeIndex(missed))}."


def _looks_cumulative(changes: np.ndarray) -> bool:
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    return bool(rises >= max(2 * falls, 1) and falls <= max(2, rises / 8))


def _backlogs(name: str, times: pd.Index, amounts: np.ndarray, rates: np.ndarray) -> Iterator[str]:
    """Reports far above their neighbours. The largest is ignored: it may be a backlog too."""
    if len(rates) < 5:
        return
    windows = sliding_window_view(np.pad(rates, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    # Few reports stand out even from those beside them, so only those few are followed up.
    beside = (rates > _BACKLOG_FACTOR * windows[:, _NEIGHBOURS + side] for side in (-1, 1))
    left = np.flatnonzero((amounts >= _BACKLOG_LEAST) & np.logical_or(*beside))
    rivals = np.zeros(len(left), np.int8)
    for neighbours in (windows[:, at] for at in range(windows.shape[1]) if at != _NEIGHBOURS):
        rivals += _BACKLOG_FACTOR * neighbours[left] >= rates[left]
        left, rivals = left[rivals < 2], rivals[rivals < 2]
    if len(left):
        yield f"{name} jumps, as if by a backlog, on {_amounts(times, amounts, left)}."
