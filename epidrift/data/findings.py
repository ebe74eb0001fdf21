"""What a modeller should know about a series before fitting it. Nothing here changes a value."""

from collections.abc import Iterator, Sized

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from epidrift.data.names import words
from epidrift.errors import listing

_INCIDENCE_WORDS = {"new", "daily", "weekly", "nuevos", "nuovi", "novos", "nouveaux", "neue"}
_BACKLOG_FACTOR = 5
_BACKLOG_LEAST = 50
# Two weeks on each side, so that a weekly report in a daily file has others to compare with.
_NEIGHBOURS = 14


def findings(frame: pd.DataFrame) -> Iterator[str]:
    yield from _gaps(frame.index)
    for name, column in frame.items():
        if len(blank := column.index[column.isna()]):
            yield f"{name} is blank on {counted(blank, 'date')}: {days(blank)}."
        if len(negative := column.index[column < 0]):
            yield f"{name} is negative on {counted(negative, 'date')}: {days(negative)}."
        reported = column.dropna()
        changes = reported.diff().dropna()
        if _INCIDENCE_WORDS & words(name) or not _looks_cumulative(changes):
            # A net change swings about zero, so any rise in it stands out.
            if len(negative) < len(reported) / 10:
                yield from _backlogs(name, reported, reported)
            continue
        if len(falls := changes[changes < 0]):
            yield f"{name} looks cumulative but falls on {_amounts(falls)}."
        elapsed = reported.index.to_series().diff().dt.days.dropna()
        yield from _backlogs(name, changes, changes / elapsed)


def counted(items: Sized, noun: str) -> str:
    return f"{len(items):,} {noun}{'' if len(items) == 1 else 's'}"


def days(dates: pd.DatetimeIndex) -> str:
    return listing(dates.strftime("%Y-%m-%d"), most=4)


def _amounts(amounts: pd.Series) -> str:
    return listing((f"{day:%Y-%m-%d} ({size:+,.12g})" for day, size in amounts.items()), most=4)


def _gaps(dates: pd.DatetimeIndex) -> Iterator[str]:
    if len(dates) < 3:
        return
    steps = dates.to_series().diff().dropna().dt.days
    usual = int(steps.mode().min())
    # Half a step of slack lets months differ in length, and a weekly report come a day late.
    missed = [
        start + pd.Timedelta(days=usual * k)
        for start, step in zip(dates[:-1], steps, strict=True)
        for k in range(1, round(step / usual))
    ]
    if missed and usual >= 28:
        yield f"There are gaps after {days(dates[:-1][steps.to_numpy() >= 1.5 * usual])}."
    elif missed:
        yield f"There is no row for {counted(missed, 'date')}: {days(pd.DatetimeIndex(missed))}."


def _looks_cumulative(changes: pd.Series) -> bool:
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    return bool(rises >= max(2 * falls, 1) and falls <= max(2, rises / 8))


def _backlogs(name: str, amounts: pd.Series, rates: pd.Series) -> Iterator[str]:
    """Reports far above their neighbours. The largest is ignored: it may be a backlog too."""
    if len(rates) < 5:
        return
    windows = sliding_window_view(np.pad(rates.to_numpy(), _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    second_largest = np.sort(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)[:, -2]
    jumps = amounts[(rates > _BACKLOG_FACTOR * second_largest) & (amounts >= _BACKLOG_LEAST)]
    if len(jumps):
        yield f"{name} jumps, as if by a backlog, on {_amounts(jumps)}."
