"""What a modeller should know about a series before fitting it: gaps, blanks and suspect counts.

Nothing here changes a value. The thresholds are rules of thumb.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from epidrift.data.cells.vocabulary import names_counts, names_incidence
from epidrift.data.wording import MOST_TIMES_LISTED, some_times, time_name
from epidrift.errors import listing
from epidrift.notes import Note, note

# A step of this many usual ones is a gap. Months differ in length, and a report may be a day late.
_GAP_FACTOR = 1.5
# A backlog is this many times its neighbours, and too large a count to be so by chance.
_BACKLOG_FACTOR, _SMALLEST_BACKLOG = 5, 50
_FEWEST_REPORTS = 5
# Two weeks on each side, so that a weekly report in a daily file has others to compare with.
_NEIGHBOURS = 14


@note
def gaps_after(times: pd.Index) -> str:
    return f"There are gaps after {listing(times, MOST_TIMES_LISTED, time_name)}."


@note
def missing_dates(times: pd.Index) -> str:
    return f"There is no row for {some_times(times)}."


@note
def unusable_values(name: str, fault: Literal["blank", "negative"], times: pd.Index) -> str:
    return f"{name} is {fault} on {some_times(times)}."


@note
def fractions_among_counts(name: str, times: pd.Index) -> tuple[str, str]:
    return (
        f"{name} holds fractions among much larger counts, on {some_times(times)}.",
        "If those are thousands, as 1.53 for 1,530, write them in full.",
    )


@note
def cumulative_falls(name: str, times: pd.Index, amounts: np.ndarray) -> str:
    return f"{name} looks cumulative but falls on {_amounts_on(times, amounts)}."


@note
def backlogs(name: str, times: pd.Index, amounts: np.ndarray) -> str:
    return f"{name} jumps, as if by a backlog, on {_amounts_on(times, amounts)}."


def _amounts_on(times: pd.Index, amounts: np.ndarray) -> str:
    return listing(
        range(len(times)),
        MOST_TIMES_LISTED,
        written=lambda at: f"{time_name(times[at])} ({amounts[at]:+,.12g})",
    )


def findings(frame: pd.DataFrame) -> Iterator[Note]:
    """The notes on a frame whose index is sorted: first on its times, then on each column."""
    times = frame.index
    is_dated = isinstance(times, pd.DatetimeIndex)
    clock = np.asarray((times - times[0]).days if is_dated else times, float)
    yield from _gaps(times, np.diff(clock), is_dated)
    for name, column in frame.items():
        values = column.to_numpy()
        if (blank := np.isnan(values)).any():
            yield unusable_values(name, "blank", times[blank])
        if (negative := values < 0).any():
            yield unusable_values(name, "negative", times[negative])
        if names_counts(name) and (misread := _thousands_as_fractions(values)).any():
            yield fractions_among_counts(name, times[misread])
        known = ~blank if blank.any() else slice(None)  # A slice copies nothing.
        yield from _falls_and_backlogs(name, times[known], clock[known], values[known])


def _gaps(times: pd.Index, steps: np.ndarray, is_dated: bool) -> Iterator[Note]:
    """The dates that are missing. Months and model times are named by the row before the gap."""
    if len(times) < 3 or steps.max() < _GAP_FACTOR * steps.min():
        return
    usual = pd.Series(steps).mode().min() if is_dated else np.median(steps)
    before_gap = np.flatnonzero(steps >= _GAP_FACTOR * usual)
    if len(before_gap) and is_dated and usual < 28:  # days, the shortest month
        missing = [
            times[at] + pd.Timedelta(days=usual * k)
            for at in before_gap
            for k in range(1, round(steps[at] / usual))
        ]
        yield missing_dates(pd.DatetimeIndex(missing))
    elif len(before_gap):
        yield gaps_after(times[before_gap])


def _thousands_as_fractions(values: np.ndarray) -> np.ndarray:
    """Which values may be thousands that a spreadsheet took for fractions, as 1.53 for 1.530.

    The sign of it is integers that come near 1000 and never reach it, beside far smaller numbers
    with three decimals at most.
    """
    is_fraction = values > np.floor(values)
    fractions = values[is_fraction]
    largest_integer = np.nanmax(values[~is_fraction], initial=0)
    are_thousands = (
        len(fractions) > 0
        and 300 < largest_integer < 1000
        and 1 < fractions.min() <= fractions.max() < largest_integer / 5
        and (fractions.round(3) == fractions).all()
    )
    return is_fraction & are_thousands


def _falls_and_backlogs(
    name: str, times: pd.Index, clock: np.ndarray, values: np.ndarray
) -> Iterator[Note]:
    """The notes on a series without blanks. A running total is judged by its changes."""
    changes = np.diff(values)
    if not names_incidence(name) and _looks_cumulative(changes):
        if (falls := changes < 0).any():
            yield cumulative_falls(name, times[1:][falls], changes[falls])
        yield from _backlogs(name, times[1:], changes, rates=changes / np.diff(clock))
    # A series that is often negative is a net change, in which any rise stands out.
    elif (values < 0).sum() < len(values) / 10:
        yield from _backlogs(name, times, values, rates=values)


def _looks_cumulative(changes: np.ndarray) -> bool:
    """Whether a series mostly rises. Corrections may make it fall twice, or once in eight rises."""
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    return bool(rises >= max(2 * falls, 1) and falls <= max(2, rises / 8))


def _backlogs(name: str, times: pd.Index, amounts: np.ndarray, rates: np.ndarray) -> Iterator[Note]:
    """The reports whose rate is far above all neighbours but one, which may be a backlog too."""
    if len(rates) < _FEWEST_REPORTS:
        return
    windows = sliding_window_view(np.pad(rates, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    # Few reports stand out even from those next to them, so only those few are followed up.
    lower_adjacent = np.minimum(windows[:, _NEIGHBOURS - 1], windows[:, _NEIGHBOURS + 1])
    suspects = np.flatnonzero(
        (amounts >= _SMALLEST_BACKLOG) & (rates > _BACKLOG_FACTOR * lower_adjacent)
    )
    rivals = np.zeros(len(suspects), np.int8)  # the neighbours that are not far below
    for offset in np.delete(np.arange(windows.shape[1]), _NEIGHBOURS):
        rivals += _BACKLOG_FACTOR * windows[suspects, offset] >= rates[suspects]
        suspects, rivals = suspects[rivals < 2], rivals[rivals < 2]
    if len(suspects):
        yield backlogs(name, times[suspects], amounts[suspects])
