"""When each row of a long table is: by its date, by its year and week, or in model time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import as_text, categorical, distinct, holds_text, sample
from epidrift.data.cells.dates import Conventions, is_bare_date, is_date, month_number, read_dates
from epidrift.data.cells.names import find_column, quoted, words
from epidrift.data.cells.numbers import NumberReader, is_missing, is_number, is_numeric
from epidrift.data.cells.vocabulary import (
    names_a_date,
    names_a_part_of_a_year,
    names_a_season,
    names_a_total,
    names_counts,
    time_unit,
)
from epidrift.errors import EpidriftError

_WHOLE = re.compile(r"([^\W\d]*)[\s.]*(\d{1,4})(?:\.0)?")
_SEASON = re.compile(r"(\d{4})[-/](?:\d\d)?(\d\d)")
_GIVE_TIMES = "add a column of dates, or one of decimal years named time."
_LARGEST = {"year": 2199, "month": 12, "week": 53, "day": 366}


class Times(NamedTuple):
    # Dates or numbers, by row. Their name is "date", "t", or a unit such as "week".
    values: pd.Series
    # What each row says, for messages.
    written: pd.Series
    headers: list[str]

    def of_rows(self, rows: pd.DataFrame) -> pd.Series:
        values = self.values if len(rows) == len(self.values) else self.values[rows.index]
        if values.isna().all():
            raise EpidriftError("None of the rows that where= selects has a date. Select others.")
        return values


def find_times(
    body: pd.DataFrame,
    date: str | Sequence[str] | None,
    given: Conventions,
    numbers: NumberReader,
    notes: list[str],
) -> Times:
    names = [date] if isinstance(date, str) else date or []
    headers = [find_column(name, body, "date") for name in names] or _date_column(body)
    if len(headers) == 1 and _holds_dates(body[headers[0]], named=bool(names)):
        written = body[headers[0]]
    elif parts := _calendar_parts(body, headers, given):
        headers, written = list(parts.values()), _composed(body, parts)
    else:
        return _model_times(body, headers[0] if headers else _time_column(body), numbers)
    return Times(read_dates(written, given, notes).rename("date"), written, headers)


def _holds_dates(column: pd.Series, named: bool = False) -> bool:
    header = f"{column.name} date" if named else str(column.name)
    if not (holds_text(column) or names_a_date(header) or time_unit(header)):
        return False
    texts = sample(column, skip=is_missing)
    dated = {text for text in set(texts) if is_date(text) or is_bare_date(text, header)}
    if named and any(map(is_date, dated)):
        return True
    return 0 < len(texts) <= 2 * sum(text in dated for text in texts)


def _date_column(body: pd.DataFrame) -> list[str]:
    """The only column of dates, if there is any."""
    found = [header for header in body if not _holds_seasons(body[header], body)]
    found = [header for header in found if _holds_dates(body[header])]
    # 202003 under "month" only repeats a date that stands beside it.
    found = [each for each in found if names_a_date(each) or holds_text(body[each])] or found
    plainly_named = [header for header in found if header.casefold() == "date"]
    if len(found) > 1 and len(plainly_named) != 1:
        raise EpidriftError(f"{quoted(found)} each hold dates. Choose one: date={found[0]!r}.")
    return plainly_named or found


def _holds_seasons(column: pd.Series, body: pd.DataFrame) -> bool:
    """2019-20 is a winter, and not the 20th week of 2019."""
    others = (time_unit(header) for header in body if header != column.name)
    if not holds_text(column) or not (names_a_season(str(column.name)) or "week" in others):
        return False
    spans = [_SEASON.fullmatch(text) for text in set(sample(column))]
    return any(spans) and all(s and (int(s[1]) + 1) % 100 == int(s[2]) for s in spans)


def _digits(text: str) -> str | None:
    """Those of 05, W05 or Week 5, but not of Mar 5."""
    match = _WHOLE.fullmatch(text)
    return match[2] if match and (len(match[1]) < 2 or time_unit(match[1])) else None


def _whole(text: str) -> int | None:
    return int(digits) if (digits := _digits(text)) else month_number(text)


def _calendar_parts(body: pd.DataFrame, named: list[str], given: Conventions) -> dict[str, str]:
    """`{unit: header}`, for a year with its week, its month, its day, or its month and day."""

    def holds(header: str, unit: str) -> bool:
        values = [_whole(text) for text in sample(body[header], skip=is_missing)]
        whole = [value for value in values if value is not None]
        least = 1600 if unit == "year" else 0
        # Room for a slip, which is then refused. Weeks that run on past it are model time.
        fitting = sum(least <= value <= _LARGEST[unit] for value in whole)
        return 0 < len(values) <= 2 * len(whole) and fitting >= len(whole) - 1 and fitting > 0

    if len(named) > 1:
        rest = ["month", "day"] if len(named) == 3 else [time_unit(named[1]) or "period"]
        if len(named) > 3 or not holds(named[0], "year") or rest[0] in ("year", "t"):
            raise EpidriftError(
                f"date={named} must name a column of years, and then one of weeks or of months, "
                "or two of months and days."
            )
        if rest == ["period"] and given.weeks is None:
            raise EpidriftError(
                f"{named[1]!r} does not say what it counts. For weeks, pass weeks='iso' or "
                f"weeks='mmwr'. For months, pass weeks=False. For other periods, {_GIVE_TIMES}"
            )
        return dict(zip(["year", *rest], named, strict=True))
    found: dict[str, list[str]] = {}
    for header in body:
        if (unit := time_unit(header)) in _LARGEST and holds(header, unit):
            found.setdefault(unit, []).append(header)
    if named and not any(named[0] in each for unit, each in found.items() if unit != "year"):
        return {}
    for units in (("month", "day"), ("week",), ("month",), ("day",)):
        if not found.keys() >= {"year", *units} or (named and time_unit(named[0]) not in units):
            continue
        choices = [named if named and named[0] in found[unit] else found[unit] for unit in units]
        choices.insert(0, found["year"])
        if several := next((each for each in choices if len(each) > 1), None):
            raise EpidriftError(
                f"{quoted(several)} could each give the time. Name the columns to use, as in "
                f"date={[each[0] for each in choices]}."
            )
        if units == ("week",) and "month" in found:
            _refuse_weeks_of_months(body, choices[1][0], found["month"][0])
        return {unit: each[0] for unit, each in zip(("year", *units), choices, strict=True)}
    if found.keys() >= {"month", "day"} and not named:
        raise EpidriftError("The months and days have no year. Add a column named year.")
    return {}


def _refuse_weeks_of_months(body: pd.DataFrame, week: str, month: str) -> None:
    if len(distinct(body[month])) > 2 and max(_whole(t) or 0 for t in distinct(body[week])) < 7:
        raise EpidriftError(
            f"{week!r} counts the weeks of each month, which give no date. Number the weeks of "
            "the year, or add a column of dates."
        )


def _composed(body: pd.DataFrame, parts: dict[str, str]) -> pd.Series:
    """The parts of each row's date, written as one."""
    columns = [as_text(body[header]).array for header in parts.values()]
    sizes = [len(column.categories) for column in columns]
    codes, joint = pd.factorize(np.ravel_multi_index([each.codes for each in columns], sizes))

    def written(cells: list[str]) -> str:
        year, *rest = values = list(map(_whole, cells))
        if None in values:  # A row of totals may name its year.
            return next(filter(str.isalpha, filter(names_a_total, cells)), " ".join(cells).strip())
        if list(parts) == ["year", "day"]:
            day = np.datetime64(f"{year:04}-01-01") + (rest[0] or 0) - 1
            return str(day) if str(day)[:4] == str(year) else " ".join(cells)
        if "week" in parts:
            return f"{year}-W{rest[0]:02}"
        if "period" in parts:
            return f"{year}{rest[0]:02}"
        return f"{year}-{rest[0]:02}-{[*rest, 1][1]:02}"

    places = zip(*np.unravel_index(joint, sizes), strict=True)
    cells = ([each.categories[at] for each, at in zip(columns, row, strict=True)] for row in places)
    texts = categorical(codes, list(map(written, cells)))
    return pd.Series(texts, body.index, name=" ".join(parts.values()))


def _time_column(body: pd.DataFrame) -> str:
    found = [each for each in body if time_unit(each) or names_a_date(each)]
    found = [header for header in found if is_numeric(_bare_numbers(body[header]))]
    plainly_named = [header for header in found if words(header) & {"t", "time"}]
    if len(found) > 1 and len(plainly_named) != 1:
        raise EpidriftError(
            f"{quoted(found)} could each give the time. Choose one: date={found[0]!r}."
        )
    if not found:
        raise EpidriftError(
            f"No column of dates or times was found among {quoted(body)}. Name it with date=, "
            "and write dates as 2020-03-31, 31/03/2020, 31 March 2020 or 2020-W14."
        )
    return (plainly_named or found)[0]


def _bare_numbers(column: pd.Series) -> pd.Series:
    """Week 5 and D5 are 5."""
    if not holds_text(column):
        return column
    texts = column.array.categories
    bare = [_digits(text) or text for text in texts]
    return pd.Series(categorical(column.array.codes, bare), column.index, name=column.name)


def _model_times(body: pd.DataFrame, header: str, numbers: NumberReader) -> Times:
    column = _bare_numbers(body[header])
    if not is_numeric(column) or (names_counts(header) and not time_unit(header)):
        raise EpidriftError(
            f"{header!r} holds no dates: row {body.index[0]} has {as_text(column).iloc[0]!r}. "
            "Name another column with date=, or write dates as 2020-03-31 or 2020-W14."
        )
    if holds_text(column):  # Footnotes and totals have no time.
        kept = [text if is_number(text) else "" for text in column.array.categories]
        column = pd.Series(categorical(column.array.codes, kept), body.index, name=header)
    (values,) = numbers.read(column.to_frame())
    times = pd.Series(values, body.index, name=time_unit(header) or "t", copy=False)
    _refuse_disguised_dates(times, header, body)
    return Times(times, body[header], [header])


def _refuse_disguised_dates(times: pd.Series, header: str, body: pd.DataFrame) -> None:
    least, most = times.min(), times.max()
    cause = f"{header!r} holds numbers such as {most:.15g}"
    are_years = 1600 <= least <= most < 2200
    is_date_header = names_a_date(header) and not time_unit(header)
    if times.name in ("week", "month") and are_years and (times % 1 > 0).any():
        raise EpidriftError(f"{cause}. Write a week as 2020-W05, and a month as 2020-05.")
    if least > 1e6 or (is_date_header and not are_years and (least > 999 or (times % 1 > 0).any())):
        raise EpidriftError(
            f"{cause}, which seem to be dates in some code. Write them as 2020-03-31, or count "
            "from the start of the outbreak, in a column named time."
        )
    parts = [each for each in body if names_a_part_of_a_year(each)]
    if times.name == "year" and parts and times.duplicated().any():
        raise EpidriftError(f"{header!r} and {parts[0]!r} give no date, so {_GIVE_TIMES}")
