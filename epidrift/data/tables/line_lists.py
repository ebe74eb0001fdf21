"""Line lists, which have a row for each person. Their rows are counted, and never summed."""

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import (
    as_text,
    count_distinct,
    duplicated_rows,
    factorize,
    factorize_rows,
    holds_text,
    is_blank,
    sample,
    without_columns,
)
from epidrift.data.cells.dates import Conventions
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
from epidrift.data.tables.layout import LongTable, WideTable
from epidrift.data.tables.times import RowTimes
from epidrift.data.wording import Time, keyword, quoted, time_name
from epidrift.errors import EpidriftError, listing, plural
from epidrift.notes import Note, note
from epidrift.spelling import argument

_MOST_PERIODS = 1_000_000
# Rules of thumb. Identifiers are nearly all distinct, and serial numbers skip few.
_DISTINCT_SHARE_OF_IDS, _SERIAL_RANGE_PER_ROW = 0.8, 1.2
# In a table of series this share of the rows may repeat a time and its labels, by mistake.
SHARE_OF_SLIPS = 0.01
# One mistyped year adds a lull. One is suspect if it is half the span, and over this many periods.
_LONGEST_LULL = 50


def how_to_count() -> str:
    """The advice for a file that may be a line list."""
    return f"count its rows with {argument('count', 'day')} or {argument('count', 'week')}"


@note
def may_be_line_list() -> str:
    return f"The rows may be people; if this is a line list, {how_to_count()}."


@note
def undated_people(header: str, rows: pd.Index) -> str:
    return (
        f"{plural(len(rows), 'row')} without a date in {header!r} could not be counted: "
        f"{listing(rows)}."
    )


@note
def counts_in_line_list(headers: list[str]) -> str:
    return (
        f"Each row was counted as one person, though {quoted(headers)} may hold counts; to "
        f"add those up, pass {argument('add_up', True)} in place of {keyword('count')}."
    )


@note
def repeated_people_left_out(header: str, rows: pd.Index) -> str:
    return (
        f"{plural(len(rows), 'row')} that repeat an earlier one, with its {header!r}, were left "
        f"out: {listing(rows)}."
    )


@note
def repeated_ids_counted(header: str, rows: pd.Index) -> tuple[str, str]:
    return (
        f"{plural(len(rows), 'row')} with the {header!r} of an earlier row were counted too: "
        f"{listing(rows)}.",
        "Delete any that are the same case.",
    )


@note
def long_lull(after: Time, length: int, period: str) -> str:
    return (
        f"No row falls in the {length:,} {period}s after {time_name(after)}; check for "
        "a mistyped date."
    )


@note
def list_outlasts_selection(first: Time, last: Time, period: str) -> str:
    return (
        "The counts run from the first row that was selected to the last. The whole list runs "
        f"from {time_name(first)} to {time_name(last)}: if the {period}s beyond were observed too, "
        "add their zeros."
    )


@note
def incomplete_last_week(last: Time) -> str:
    return f"The last week may be incomplete: the list ends on {time_name(last)}."


def refuse_line_list(
    rows: pd.DataFrame, times: pd.Series, numeric: list[str], notes: list[Note]
) -> None:
    """Raise an error if the rows are people, so that the `numeric` columns are no counts."""
    if not numeric:
        raise EpidriftError(
            f"No column of counts was found beside the dates. The others are: "
            f"{quoted(rows) or 'none'}. If this is a line list, with a row for each person, "
            f"{how_to_count()}. If not, name a column with {keyword('columns')} to see which cell "
            "is not a number."
        )
    if any(_holds_counts(rows[header]) for header in numeric):
        return
    ids = [header for header in rows if _holds_ids(rows[header])]
    personal = [*ids, *filter(names_an_age, numeric)]
    has_no_other_numbers = ids and set(numeric) <= set(personal)
    if times.is_unique and all(each in ids and not names_a_code(each) for each in numeric):
        notes.append(may_be_line_list())  # Counts under "case" may run 1, 2, 3 by chance.
    elif has_no_other_numbers or (personal and not _are_series(rows, times)):
        raise _line_list(personal)


def refuse_personal_columns(columns: pd.DataFrame, times: pd.Series) -> None:
    """Raise an error if the user has named ages or identifiers, and several rows share a time."""
    personal = [each for each in columns if names_an_age(each) or _holds_ids(columns[each])]
    if personal and times.duplicated().any():
        raise _line_list(personal)


def _line_list(personal: list[str]) -> EpidriftError:
    return EpidriftError(
        f"This looks like a line list, with a row for each person, by {quoted(personal)}. Such "
        f"numbers make no sum, so {how_to_count()}. If another column holds counts, name it with "
        f"{keyword('columns')}."
    )


def _holds_ids(column: pd.Series) -> bool:
    """Whether a column has an identifier for each row."""
    header = str(column.name)
    if not names_an_id(header) or count_distinct(column) <= _DISTINCT_SHARE_OF_IDS * len(column):
        return False
    # Under a header such as "case" or "No.", numbers must also run on, or they may be counts.
    may_run_on = not holds_text(column) and len(column) >= 3
    return (
        names_a_code(header)
        or not is_numeric(column)
        or (may_run_on and np.ptp(column.dropna()) < _SERIAL_RANGE_PER_ROW * len(column))
    )


def _holds_counts(column: pd.Series) -> bool:
    """Whether a column is named as counts, and is more than a 0 or 1 that says who died."""
    return (
        names_counts(str(column.name))
        and not _holds_ids(column)
        and set(sample(column, skip=is_missing)) not in ({"0"}, {"0", "1"})
    )


def _are_series(rows: pd.DataFrame, times: pd.Series) -> bool:
    """Whether the same regions or ages come time after time, once at each."""
    if not times.duplicated().any():
        return True
    labels = [
        column
        for header, column in rows.items()
        if (holds_text(column) or names_an_age(header)) and not _holds_ids(column)
    ]
    series, count = factorize_rows(labels, len(rows))
    if count > len(rows) / 2:
        return False
    pairs = np.sort(series * len(rows) + factorize(times)[0])  # one number for a series and a time
    return np.mean(pairs[1:] == pairs[:-1]) <= SHARE_OF_SLIPS


def count_rows(
    table: LongTable | WideTable,
    rows: pd.DataFrame,
    period: str,
    conventions: Conventions,
    notes: list[Note],
) -> pd.Series:
    """How many of the rows each "day" or "week" has, from the first of them to the last."""
    if isinstance(table, WideTable):
        raise EpidriftError(
            f"A file with dates as headers is no line list. Leave out {keyword('count')}."
        )
    times = table.times
    values = _times_of_people(without_columns(rows, times.headers), times, notes)
    unit = "week" if conventions.weeks_used or time_unit(times.header) == "week" else values.name
    if unit not in ("date", "day", "t", period):
        by_week = f"Pass {argument('count', 'week')}."
        raise EpidriftError(
            f"The list gives {unit}s, which cannot be counted by {period}. "
            f"{by_week if unit == 'week' else 'Give it a column of dates.'}"
        )
    makes_weeks = period == "week" and unit != "week"
    if values.name == "date":
        step = pd.Timedelta(days=7 if period == "week" else 1)
    else:
        values, step = np.floor(values), 7 if makes_weeks else 1
    first, last = values.min(), values.max()
    if makes_weeks and values.name == "date":
        system = conventions.settle_weeks(long_years=[], header="", notes=notes)
        first = pd.Timestamp(first_day_of_week(first.date(), system))
    bins = ((values - first) // step).to_numpy(int)
    if bins.max() > _MOST_PERIODS:
        raise EpidriftError(
            f"The times run from {time_name(first)} to {time_name(last)}, and the limit "
            f"is {_MOST_PERIODS:,} {period}s. Correct any that are mistyped."
        )
    starts = pd.Index(first + pd.Index(np.arange(bins.max() + 1)) * step, name=values.name)
    counts = pd.Series(np.bincount(bins), starts, dtype=float)

    filled = np.flatnonzero(counts)
    lulls = np.diff(filled)
    if lulls.max(initial=0) > max(len(counts) / 2, _LONGEST_LULL):
        notes.append(long_lull(starts[filled[lulls.argmax()]], int(lulls.max()) - 1, period))
    earliest, latest = times.values.min(), times.values.max()
    if earliest <= first - step or latest >= starts[-1] + step:
        notes.append(list_outlasts_selection(earliest, latest, period))
    if makes_weeks and last < starts[-1] + step * 6 / 7:
        notes.append(incomplete_last_week(last))
    return counts


def _times_of_people(rows: pd.DataFrame, row_times: RowTimes, notes: list[Note]) -> pd.Series:
    """The time of each person, once.

    A row is left out if it repeats an earlier one, identifier and all. Without an identifier,
    people can be alike.
    """
    times = row_times.of_rows(rows)
    if times.hasnans:
        notes.append(undated_people(row_times.header, rows.index[times.isna()]))
        rows, times = rows[times.notna()], times.dropna()
    if counts := [each for each in rows if is_numeric(rows[each]) and _holds_counts(rows[each])]:
        notes.append(counts_in_line_list(counts))
    named_as_ids = filter(names_a_persons_id, rows)
    header = next((each for each in named_as_ids if count_distinct(rows[each]) > len(rows) / 2), "")
    if not header:
        return times
    same_id = rows[header].duplicated().to_numpy() & ~is_blank(rows[header])
    if not same_id.any():
        return times
    same_id[same_id] = [not is_missing(text) for text in as_text(rows[header][same_id])]
    copies = same_id & duplicated_rows([times, *(rows[each] for each in rows)], len(rows))
    if copies.any():
        notes.append(repeated_people_left_out(header, rows.index[copies]))
    if (others := same_id & ~copies).any():
        notes.append(repeated_ids_counted(header, rows.index[others]))
    return times[~copies]
