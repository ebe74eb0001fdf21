"""Line lists, which have a row for each person. Their rows are counted, and never summed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import (
    as_text,
    count_distinct,
    duplicated,
    factorize,
    factorize_rows,
    holds_text,
    is_blank,
    sample,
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
from epidrift.data.tables.times import RowTimes
from epidrift.data.wording import Time, counted, keyword, quoted, time_name
from epidrift.errors import EpidriftError, listing
from epidrift.notes import Note, note
from epidrift.spelling import argument

_MOST_PERIODS = 1_000_000
# Rules of thumb. Identifiers are nearly all distinct, and serial numbers skip few.
_DISTINCT_SHARE_OF_IDS = 0.8
_SERIAL_RANGE_PER_ROW = 1.2
# In a table of series this share of the rows may repeat a time and its labels, by mistake.
SHARE_OF_SLIPS = 0.01
# A lull is suspect if it is half of the whole span, and longer than this many periods.
_LONGEST_LULL = 50


def how_to_count() -> str:
    """The advice for a file that may be a line list."""
    return f"count its rows with {argument('count', 'day')} or {argument('count', 'week')}"


@note
def undated_people(header: str, rows: pd.Index) -> str:
    return (
        f"{counted(rows, 'row')} without a date in {header!r} could not be counted: "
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
        f"{counted(rows, 'row')} that repeat an earlier one, with its {header!r}, were left out: "
        f"{listing(rows)}."
    )


@note
def repeated_ids_counted(header: str, rows: pd.Index) -> tuple[str, str]:
    return (
        f"{counted(rows, 'row')} with the {header!r} of an earlier row were counted too: "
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


def refuse_line_list(rows: pd.DataFrame, times: pd.Series, numeric: list[str]) -> None:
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
    if has_no_other_numbers or (personal and not _are_series(rows, times)):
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
    if names_a_code(header) or not is_numeric(column):
        return True
    # Under a header such as "case" or "No.", numbers must also run on, or they may be counts.
    if holds_text(column) or len(column) < 3:
        return False
    return np.ptp(column.dropna()) < _SERIAL_RANGE_PER_ROW * len(column)


def _holds_counts(column: pd.Series) -> bool:
    """Whether a column is named as counts, and is more than a 0 or 1 that says who died."""
    if not names_counts(str(column.name)) or _holds_ids(column):
        return False
    return set(sample(column, skip=is_missing)) not in ({"0"}, {"0", "1"})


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
    time_codes, _ = factorize(times)
    pairs = np.sort(series * len(rows) + time_codes)
    return np.mean(pairs[1:] == pairs[:-1]) <= SHARE_OF_SLIPS


def count_rows(
    rows: pd.DataFrame, times: RowTimes, period: str, conventions: Conventions, notes: list[Note]
) -> pd.Series:
    """How many people each "day" or "week" has, from the first of them to the last."""
    header = str(times.written.name)
    values = _times_of_people(rows, times.of_rows(rows), header, notes)
    is_in_weeks = bool(conventions.weeks_used) or time_unit(header) == "week"
    makes_weeks = period == "week" and not is_in_weeks
    step = _length_of(period, "week" if is_in_weeks else values.name, values.name == "date")
    if values.name != "date":
        values = np.floor(values)
    first = values.min()
    if makes_weeks and values.name == "date":
        system = conventions.settle_weeks(long_years=[], header="", notes=notes)
        first = pd.Timestamp(first_day_of_week(first.date(), system))
    last = values.max()
    bins = ((values - first) // step).to_numpy(int)
    if bins.max() > _MOST_PERIODS:
        raise EpidriftError(
            f"The times run from {time_name(first)} to {time_name(last)}, and the limit "
            f"is {_MOST_PERIODS:,} {period}s. Correct any that are mistyped."
        )
    starts = pd.Index(first + pd.Index(np.arange(bins.max() + 1)) * step, name=values.name)
    counts = pd.Series(np.bincount(bins), starts, dtype=float)

    notes.extend(_long_lull(counts, period))
    earliest, latest = times.values.min(), times.values.max()
    if earliest <= first - step or latest >= starts[-1] + step:
        notes.append(list_outlasts_selection(earliest, latest, period))
    if makes_weeks and last < starts[-1] + step * 6 / 7:
        notes.append(incomplete_last_week(last))
    return counts


def _times_of_people(
    rows: pd.DataFrame, times: pd.Series, header: str, notes: list[Note]
) -> pd.Series:
    """The time of each person, once. `header` is that of the times."""
    if times.hasnans:
        notes.append(undated_people(header, rows.index[times.isna()]))
        rows, times = rows[times.notna()], times.dropna()
    if counts := [each for each in rows if is_numeric(rows[each]) and _holds_counts(rows[each])]:
        notes.append(counts_in_line_list(counts))
    return times[~_repeated_people(rows, times, notes)]


def _length_of(period: str, unit: str, is_dated: bool) -> pd.Timedelta | int:
    """The length of a period, among times that count this unit."""
    if unit not in ("date", "day", "t", period):
        by_week = f"Pass {argument('count', 'week')}."
        remedy = by_week if unit == "week" else "Give it a column of dates."
        raise EpidriftError(
            f"The list gives {unit}s, which cannot be counted by {period}. {remedy}"
        )
    days = 7 if period == "week" else 1
    if is_dated:
        return pd.Timedelta(days=days)
    return 1 if unit == "week" else days


def _repeated_people(rows: pd.DataFrame, times: pd.Series, notes: list[Note]) -> np.ndarray:
    """Which rows repeat an earlier one, identifier and all. Without one, people can be alike."""
    ids = (
        header
        for header in rows
        if names_a_persons_id(header) and count_distinct(rows[header]) > len(rows) / 2
    )
    header = next(ids, None)
    if header is None:
        return np.zeros(len(rows), bool)
    same_id = rows[header].duplicated().to_numpy() & ~is_blank(rows[header])
    if not same_id.any():
        return same_id
    same_id[same_id] = [not is_missing(text) for text in as_text(rows[header][same_id])]
    codes, _ = factorize_rows([times, *(rows[each] for each in rows)], len(rows))
    copies = same_id & duplicated(codes)
    if copies.any():
        notes.append(repeated_people_left_out(header, rows.index[copies]))
    if (others := same_id & ~copies).any():
        notes.append(repeated_ids_counted(header, rows.index[others]))
    return copies


def _long_lull(counts: pd.Series, period: str) -> Iterator[Note]:
    """The note on a long run of zeros, which one mistyped year would add."""
    filled = np.flatnonzero(counts)
    steps = np.diff(filled)
    if steps.max(initial=0) > max(len(counts) / 2, _LONGEST_LULL):
        yield long_lull(counts.index[filled[steps.argmax()]], int(steps.max()) - 1, period)
