"""Line lists, which have a row for each person. Their rows are counted, and never summed."""

from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import (
    as_text,
    coded,
    holds_text,
    how_many,
    is_blank,
    joint_codes,
    sample,
)
from epidrift.data.cells.dates import Conventions
from epidrift.data.cells.names import quoted
from epidrift.data.cells.numbers import is_missing, is_numeric
from epidrift.data.cells.vocabulary import (
    names_a_code,
    names_a_persons_id,
    names_an_age,
    names_an_id,
    names_counts,
    time_unit,
)
from epidrift.data.cells.weeks import first_day_of_week
from epidrift.data.tables.times import Times
from epidrift.data.wording import counted, time_name
from epidrift.errors import EpidriftError, listing

TO_COUNT = "count its rows with count='day' or count='week'"
_MOST_PERIODS = 1_000_000


def refuse_line_list(rows: pd.DataFrame, times: pd.Series, numeric: list[str], named: bool) -> None:
    """`numeric` are the columns that would be read, which the user may have `named`."""
    if named:
        personal = [each for each in numeric if names_an_age(each) or _is_id(rows[each])]
        found = personal if personal and times.duplicated().any() else []
    elif not numeric:
        raise EpidriftError(
            f"No column of counts was found beside the dates. The others are: "
            f"{quoted(rows) or 'none'}. If this is a line list, with a row for each person, "
            f"{TO_COUNT}. If not, name a column with columns= to see which cell is not a number."
        )
    elif any(_holds_counts(rows[header]) for header in numeric):
        return
    else:
        ids = [header for header in rows if _is_id(rows[header])]
        found = [*ids, *filter(names_an_age, numeric)]
        if not (ids and set(numeric) <= set(found)) and (not found or _are_series(rows, times)):
            return
    if found:
        raise EpidriftError(
            f"This looks like a line list, with a row for each person, by {quoted(found)}. Such "
            f"numbers make no sum, so {TO_COUNT}. If another column holds counts, name it with "
            "columns=."
        )


def _is_id(column: pd.Series) -> bool:
    """Under a header such as "case" or "No.", numbers must also run on, or they may be counts."""
    header = str(column.name)
    if not names_an_id(header) or how_many(column) <= 0.8 * len(column):
        return False
    if names_a_code(header) or not is_numeric(column):
        return True
    return (
        not holds_text(column) and len(column) > 2 and np.ptp(column.dropna()) < 1.2 * len(column)
    )


def _holds_counts(column: pd.Series) -> bool:
    """A column of 0 and 1 named death says who died."""
    if not names_counts(str(column.name)) or _is_id(column):
        return False
    return set(sample(column, skip=is_missing)) not in ({"0"}, {"0", "1"})


def _are_series(rows: pd.DataFrame, times: pd.Series) -> bool:
    """Whether the same regions or ages come date after date, once on each."""
    if not times.duplicated().any():
        return True
    keys = [
        rows[h] for h in rows if (holds_text(rows[h]) or names_an_age(h)) and not _is_id(rows[h])
    ]
    series, count = joint_codes(keys, len(rows))
    if 2 * count > len(rows):
        return False
    cells = np.sort(series * len(rows) + coded(times)[0])
    return np.mean(cells[1:] == cells[:-1]) <= 0.01


def count_rows(
    rows: pd.DataFrame, times: Times, period: str, given: Conventions, notes: list[str]
) -> pd.Series:
    """How many rows each day or week has, from the first to the last."""
    values = times.of_rows(rows)
    if len(undated := rows.index[values.isna()]):
        notes.append(
            f"{counted(undated, 'row')} without a date in {times.written.name!r} could not be "
            f"counted: {listing(undated)}."
        )
    rows, values = rows[values.notna()], values.dropna()
    if amounts := [each for each in rows if is_numeric(rows[each]) and _holds_counts(rows[each])]:
        notes.append(
            f"Each row was counted as one person, though {quoted(amounts)} may hold counts; to "
            "add those up, pass add_up=True in place of count=."
        )
    values = values[~_repeated_people(rows, values, notes)]
    in_weeks = bool(given.weeks_used) or time_unit(str(times.written.name)) == "week"
    step = _step(values, "week" if in_weeks else values.name, period)
    if values.name != "date":
        first, values = np.floor(values.min()), np.floor(values)
    elif period == "week" and not in_weeks:
        system = given.week_system([], "", notes)
        first = pd.Timestamp(first_day_of_week(values.min().date(), system))
    else:
        first = values.min()
    places = ((values - first) // step).to_numpy(int)
    if places.max() > _MOST_PERIODS:
        raise EpidriftError(
            f"The times run from {time_name(first)} to {time_name(values.max())}, and the limit "
            f"is {_MOST_PERIODS:,} {period}s. Correct any that are mistyped."
        )
    counts = np.bincount(places)
    index = pd.Index(first + pd.Index(np.arange(len(counts))) * step, name=values.name)
    _note_long_lull(index, counts, period, notes)
    last, whole = values.max(), times.values.dropna()
    if whole.min() <= first - step or whole.max() >= index[-1] + step:
        notes.append(
            f"The counts run from the first row that was selected to the last. The whole list runs "
            f"from {time_name(whole.min())} to {time_name(whole.max())}: if the {period}s beyond "
            "were observed too, add their zeros."
        )
    if period == "week" and not in_weeks and last < index[-1] + step * 6 / 7:
        notes.append(f"The last week may be incomplete: the list ends on {time_name(last)}.")
    return pd.Series(counts, index, dtype=float)


def _step(values: pd.Series, unit: str, period: str) -> Any:
    if unit not in ("date", "day", "t", period):
        remedy = "Pass count='week'." if unit == "week" else "Give it a column of dates."
        raise EpidriftError(
            f"The list gives {unit}s, which cannot be counted by {period}. {remedy}"
        )
    days = 7 if period == "week" else 1
    return pd.Timedelta(days=days) if values.name == "date" else 1 if unit == "week" else days


def _repeated_people(rows: pd.DataFrame, times: pd.Series, notes: list[str]) -> np.ndarray:
    """Rows that repeat an earlier one, identifier and all. Without one, two people can be alike."""
    ids = (h for h in rows if names_a_persons_id(h) and how_many(rows[h]) > len(rows) / 2)
    if (header := next(ids, None)) is None:
        return np.zeros(len(rows), bool)
    again = rows[header].duplicated().to_numpy() & ~is_blank(rows[header])
    if not again.any():
        return again
    again[again] = [not is_missing(text) for text in as_text(rows[header][again])]
    whole = joint_codes([times, *(rows[each] for each in rows)], len(rows))[0]
    copies = again & pd.Series(whole).duplicated().to_numpy()
    if copies.any():
        notes.append(
            f"{counted(rows.index[copies], 'row')} that repeat an earlier one, with its "
            f"{header!r}, were left out: {listing(rows.index[copies])}."
        )
    if len(others := rows.index[again & ~copies]):
        notes.append(
            f"{counted(others, 'row')} with the {header!r} of an earlier row were counted "
            f"too: {listing(others)}. Delete any that are the same case."
        )
    return copies


def _note_long_lull(index: pd.Index, counts: np.ndarray, period: str, notes: list[str]) -> None:
    """One mistyped year would add years of zeros."""
    filled = np.flatnonzero(counts)
    if len(filled) > 1 and (longest := np.diff(filled).max()) > max(len(counts) / 2, 50):
        after = index[filled[np.diff(filled).argmax()]]
        notes.append(
            f"No row falls in the {longest - 1:,} {period}s after {time_name(after)}; check for "
            "a mistyped date."
        )
