"""The time of each row of a long table: a date, a date in several columns, or model time."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from epidrift.data.cells.columns import (
    as_text,
    holds_text,
    map_texts,
    mostly,
    sample,
    without_columns,
)
from epidrift.data.cells.date_forms import YEARS, is_date, is_date_under, is_day
from epidrift.data.cells.dates import Conventions, how_to_give_the_year, read_dates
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
    yearless_dates,
)
from epidrift.data.tables.years import (
    SEASON,
    counted_on,
    first_years_of,
    in_years,
    in_years_of_weeks,
    regions_of,
    years_counted_on,
)
from epidrift.data.wording import keyword, quoted
from epidrift.errors import EpidriftError
from epidrift.notes import Note, note
from epidrift.spelling import argument

# Times that all lie beyond these are codes for dates: seconds since 1970, or R's days since then.
_LATEST_START, _LATEST_START_UNDER_DATE = 1e6, 999


@note
def seasons_read_as_years(header: str) -> str:
    return f"Each season in {header!r} was read as the year in which it begins."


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
    season = next((each for each in body if _holds_seasons(body, each)), None)
    if len(headers) == 1 and headers != [season] and _holds_dates(body[headers[0]], bool(names)):
        written = body[headers[0]]
    elif season not in headers and (parts := calendar_columns(body, headers, conventions)):
        headers, written = list(parts.values()), joined_dates(body, parts)
    elif completed := _with_years(body, headers, season, conventions, notes):
        headers, written = completed
    else:
        header = headers[0] if headers else _time_column(body, season)
        if header != season:
            return _model_times(body, header, numbers)
        notes.append(seasons_read_as_years(header))
        return RowTimes(first_years_of(body[header]).rename("year"), body[header], [header])
    written = in_years_of_weeks(written, without_columns(body, headers), notes)
    return RowTimes(read_dates(written, conventions, notes).rename("date"), written, headers)


def _with_years(
    body: pd.DataFrame,
    named: list[str],
    season: str | None,
    conventions: Conventions,
    notes: list[Note],
) -> tuple[list[str], pd.Series] | None:
    """The headers and the dates, where a keyword, a season or a column must give the year."""
    year_columns = [each for each in body if time_unit(each) == "year" and each != season]
    rest = [each for each in named if each not in (season, *year_columns)]
    headers, written = yearless_dates(body, rest, conventions)
    if written is None or (named and not rest):
        return None
    if start := conventions.year or season:
        first = conventions.year or first_years_of(body[season])
        regions = regions_of(written, without_columns(body, headers))
        written, turns = counted_on(first, written, regions, conventions)
        # A season's weeks that never begin again may be counted from its start, as model time.
        if (
            conventions.year
            or turns
            or season in named
            or not is_numeric(_bare_numbers(body[headers[0]]))
        ):
            notes.append(years_counted_on(start))
            return [start, *headers] if isinstance(start, str) else headers, written
    elif year_columns and body[year_columns[0]].duplicated().any():
        return [year_columns[0], *headers], in_years(written, first_years_of(body[year_columns[0]]))
    elif len(headers) > 1:
        raise EpidriftError(f"The months and days have no year, so {how_to_give_the_year()}.")
    return None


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
    days = [each for each in found if mostly(is_day, sample(body[each]))]  # and no weeks
    return _only_one(found, plainly_named or days, "each hold dates")


def _only_one(found: list[str], preferred: list[str], claim: str) -> list[str]:
    """No more than one of some headers. One that is preferred, as "date" is, settles which."""
    if len(found) > 1 and len(preferred) != 1:
        raise EpidriftError(f"{quoted(found)} {claim}. Choose one: {argument('date', found[0])}.")
    return preferred or found


def _holds_seasons(body: pd.DataFrame, header: str) -> bool:
    """Whether 2019-20 in this column is a winter, and not the 20th week of 2019."""
    texts = sample(body[header]) if holds_text(body[header]) else []
    spans = [span for text in set(texts) if (span := SEASON.fullmatch(text))]
    are_winters = all((int(span["start"]) + 1) % 100 == int(span["end"]) for span in spans)
    if not (are_winters and mostly(lambda text: bool(SEASON.fullmatch(text)), texts)):
        return False
    other_units = (time_unit(other) for other in body if other != header)
    is_named = names_a_season(header) or time_unit(header) == "year"
    return is_named or (not names_a_date(header) and (len(spans) > 1 or "week" in other_units))


def _time_column(body: pd.DataFrame, season: str | None) -> str:
    """The header of the only column of numbers that is named as a time, or else of seasons."""
    found = [each for each in body if names_a_time(each) and is_numeric(_bare_numbers(body[each]))]
    if not (found := found or list(filter(None, [season]))):
        raise EpidriftError(
            f"No column of dates or times was found among {quoted(body)}. Name it with "
            f"{keyword('date')}, and write dates as 2020-03-31, 31/03/2020, 31 March 2020 or "
            f"2020-W14. If they have no year, {how_to_give_the_year()}."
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
            f"Name another column with {keyword('date')}, or write dates as 2020-03-31 or "
            f"2020-W14. If they have no year, {how_to_give_the_year()}."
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
    if times.name in ("week", "month") and are_years and _has_fractions(times):
        raise EpidriftError(f"{finding}. Write a week as 2020-W05, and a month as 2020-05.")
    if first > _LATEST_START or (
        should_be_dates and (first > _LATEST_START_UNDER_DATE or _has_fractions(times))
    ):
        raise EpidriftError(
            f"{finding}, which seem to be dates in some code. Write them as 2020-03-31, or count "
            "from the start of the outbreak, in a column named time."
        )
    periods = [each for each in body if names_a_part_of_a_year(each)]
    if times.name == "year" and periods and times.duplicated().any():
        raise EpidriftError(f"{header!r} and {periods[0]!r} give no date, so {ADD_TIMES}")


def _has_fractions(times: pd.Series) -> bool:
    return bool((times % 1 > 0).any())
