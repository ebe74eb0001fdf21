"""The time of each row of a long table: a date, a date in several columns, or model time."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from epidrift.data.cells.columns import as_text, holds_text, map_texts, mostly, sample
from epidrift.data.cells.date_forms import YEARS, is_date, is_date_under
from epidrift.data.cells.dates import Conventions, read_dates
from epidrift.data.cells.names import find_column, words
from epidrift.data.cells.numbers import NumberReader, is_missing, is_number, is_numeric
from epidrift.data.cells.vocabulary import (
    names_a_date,
    names_a_part_of_a_year,
    names_a_season,
    names_a_time,
    names_counts,
    time_unit,
)
from epidrift.data.tables.calendar_columns import (
    ADD_TIMES,
    calendar_columns,
    digits_of,
    joined_dates,
)
from epidrift.data.wording import keyword, quoted
from epidrift.errors import EpidriftError
from epidrift.notes import Note
from epidrift.spelling import argument

_SEASON = re.compile(r"(?P<start>\d{4})[-/](?:\d\d)?(?P<end>\d\d)")
# Times that all lie beyond these are codes for dates: seconds since 1970, or R's days since then.
_LATEST_START, _LATEST_START_UNDER_DATE = 1e6, 999


class RowTimes(NamedTuple):
    """The time of each row of a table."""

    values: pd.Series
    """Dates or numbers, missing where a row has none. Its name is "date", "t" or a unit."""
    written: pd.Series
    """What each row says, for messages."""
    headers: list[str]
    """The columns that they came from."""

    @property
    def header(self) -> str:
        return " ".join(self.headers)

    def of_rows(self, rows: pd.DataFrame) -> pd.Series:
        """The values for some selected rows, of which one at least must have a time."""
        values = self.values if len(rows) == len(self.values) else self.values[rows.index]
        if values.isna().all():
            raise EpidriftError(
                f"None of the rows that {keyword('where')} selects has a date. Select others."
            )
        return values


def find_times(
    body: pd.DataFrame,
    date: str | Sequence[str] | None,
    conventions: Conventions,
    numbers: NumberReader,
    notes: list[Note],
) -> RowTimes:
    """The times in the columns that `date` names or, without it, in those that hold times."""
    names = [date] if isinstance(date, str) else date or []
    headers = [find_column(name, body, "date") for name in names] or _date_column(body)
    if len(headers) == 1 and _holds_dates(body[headers[0]], is_named=bool(names)):
        written = body[headers[0]]
    elif parts := calendar_columns(body, headers, conventions):
        headers = list(parts.values())
        written = joined_dates(body, parts)
    else:
        return _model_times(body, headers[0] if headers else _time_column(body), numbers)
    return RowTimes(read_dates(written, conventions, notes).rename("date"), written, headers)


def _holds_dates(column: pd.Series, is_named: bool = False) -> bool:
    """Whether a column is mostly dates. If the user named it, one plain date is enough."""
    header = f"{column.name} date" if is_named else str(column.name)
    if not (holds_text(column) or names_a_time(header)):
        return False
    texts = sample(column, skip=is_missing)
    return (is_named and any(map(is_date, texts))) or mostly(partial(is_date_under, header), texts)


def _date_column(body: pd.DataFrame) -> list[str]:
    """The header of the only column of dates, in a list that is empty if there is none."""
    found = [each for each in body if not _holds_seasons(body, each) and _holds_dates(body[each])]
    # 202003 under "month" only repeats a date that stands beside it.
    found = [each for each in found if names_a_date(each) or holds_text(body[each])] or found
    plainly_named = [header for header in found if header.casefold() == "date"]
    return _only_one(found, plainly_named, "each hold dates")


def _only_one(found: list[str], plainly_named: list[str], claim: str) -> list[str]:
    """No more than one of some headers. A plain name such as "date" settles which."""
    if len(found) > 1 and len(plainly_named) != 1:
        raise EpidriftError(f"{quoted(found)} {claim}. Choose one: {argument('date', found[0])}.")
    return plainly_named or found


def _holds_seasons(body: pd.DataFrame, header: str) -> bool:
    """Whether 2019-20 in this column is a winter, and not the 20th week of 2019."""
    other_units = (time_unit(other) for other in body if other != header)
    if not holds_text(body[header]) or not (names_a_season(header) or "week" in other_units):
        return False
    spans = [_SEASON.fullmatch(text) for text in set(sample(body[header]))]
    return bool(spans) and all(
        span and (int(span["start"]) + 1) % 100 == int(span["end"]) for span in spans
    )


def _time_column(body: pd.DataFrame) -> str:
    """The header of the only column of numbers that is named as a time."""
    found = [each for each in body if names_a_time(each) and is_numeric(_bare_numbers(body[each]))]
    if not found:
        raise EpidriftError(
            f"No column of dates or times was found among {quoted(body)}. Name it with "
            f"{keyword('date')}, and write dates as 2020-03-31, 31/03/2020, 31 March 2020 or "
            "2020-W14."
        )
    plainly_named = [header for header in found if words(header) & {"t", "time"}]
    return _only_one(found, plainly_named, "could each give the time")[0]


def _bare_numbers(column: pd.Series) -> pd.Series:
    """A column with 5 for "Week 5" or "D5"."""
    return map_texts(column, lambda text: digits_of(text) or text)


def _model_times(body: pd.DataFrame, header: str, numbers: NumberReader) -> RowTimes:
    """Times that are numbers: of days, of weeks, or decimal years."""
    column = _bare_numbers(body[header])
    if not is_numeric(column) or (names_counts(header) and not time_unit(header)):
        raise EpidriftError(
            f"{header!r} holds no dates: row {body.index[0]} has {as_text(column).iloc[0]!r}. "
            f"Name another column with {keyword('date')}, or write dates as 2020-03-31 or 2020-W14."
        )
    # Footnotes and totals have no time.
    column = map_texts(column, lambda text: text if is_number(text) else "")
    (values,) = numbers.read(column.to_frame())
    times = pd.Series(values, body.index, name=time_unit(header) or "t", copy=False)
    _refuse_disguised_dates(times, header, body)
    return RowTimes(times, body[header], [header])


def _refuse_disguised_dates(times: pd.Series, header: str, body: pd.DataFrame) -> None:
    """Raise an error for numbers that are dates in some code, such as 2020.05 or 30.03."""
    first, last = times.min(), times.max()
    finding = f"{header!r} holds numbers such as {last:.15g}"
    are_years = YEARS.start <= first and last < YEARS.stop
    should_be_dates = names_a_date(header) and not time_unit(header) and not are_years
    if times.name in ("week", "month") and are_years and (times % 1 > 0).any():
        raise EpidriftError(f"{finding}. Write a week as 2020-W05, and a month as 2020-05.")
    if first > _LATEST_START or (
        should_be_dates and (first > _LATEST_START_UNDER_DATE or (times % 1 > 0).any())
    ):
        raise EpidriftError(
            f"{finding}, which seem to be dates in some code. Write them as 2020-03-31, or count "
            "from the start of the outbreak, in a column named time."
        )
    periods = [each for each in body if names_a_part_of_a_year(each)]
    if times.name == "year" and periods and times.duplicated().any():
        raise EpidriftError(f"{header!r} and {periods[0]!r} give no date, so {ADD_TIMES}")
