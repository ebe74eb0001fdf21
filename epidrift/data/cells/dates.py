"""Reading a column of dates, whose cells together settle what one alone cannot.

Three things may be open: whether the day or the month comes first in 01/02/2020, whether 2020-10 is
a week or a month, and the calendar of numbered weeks.
"""

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import as_text, distinct, map_texts
from epidrift.data.cells.date_forms import (
    BARE_FORMS,
    CENTURY_PIVOT,
    DAY_ZERO,
    FORMS,
    Parts,
    day_of,
    forms_of_unit,
    parts_of,
)
from epidrift.data.cells.vocabulary import names_weeks, time_unit
from epidrift.data.cells.weeks import find_system
from epidrift.data.wording import Locate
from epidrift.errors import EpidriftError
from epidrift.notes import Note, note
from epidrift.spelling import argument

# These two-digit years are read as of this century, but are too far ahead to be likely.
_DOUBTFUL_YEARS = {str(year) for year in range(36, CENTURY_PIVOT)}
# From this many distinct texts on, it pays to cut off the times of day before parsing.
_MANY_TEXTS = 10_000
_TIME_OF_DAY = re.compile(r"[T ](?<=.{9})\d\d?:\d\d.*", re.DOTALL)  # after 1/2/2020 at least


@dataclass
class Conventions:
    """How a file's dates are meant, as far as the user has said. None leaves it to the file."""

    day_first: bool | None = None
    weeks: str | bool | None = None
    """The calendar of weeks, "iso" or "mmwr". False says that 2020-10 is a month."""
    year: int | None = None
    """The year of the earliest date, where dates have none."""
    day_zero: date = DAY_ZERO
    """What the file's serial numbers count from."""
    weeks_used: str | None = None
    """The calendar that was used, once dates have been made from weeks."""

    @property
    def given_week_system(self) -> str | None:
        return self.weeks if isinstance(self.weeks, str) else None

    def settle_weeks(self, long_years: Iterable[int], header: str, notes: list[Note]) -> str:
        """Find the calendar of weeks, as `find_system` does, and remember it."""
        self.weeks_used = find_system(long_years, header, self.given_week_system, notes)
        return self.weeks_used


@note
def read_as_serial_numbers(day_zero: date) -> str:
    serial = (date(2020, 1, 1) - day_zero).days
    return f"The dates were read as spreadsheet day numbers, in which {serial} is 2020-01-01."


@note
def century_assumed(cell: str, day: date | None) -> str:
    return f"{cell} was read as {day}; if it is a century earlier, write the years in full."


@note
def dates_in_two_forms() -> str:
    return "Dates are written in two ways; check that no spreadsheet swapped days and months."


@note
def read_as_months(example: str) -> str:
    return f"Dates such as {example} were read as months; if they are weeks, pass {either_weeks()}."


def either_weeks() -> str:
    """The advice to name a calendar of weeks."""
    return f"{argument('weeks', 'iso')} or {argument('weeks', 'mmwr')}"


def how_to_give_the_year() -> str:
    return f"pass the year of the earliest, as in {argument('year', 2020)}"


def read_date(text: str, conventions: Conventions) -> date:
    """One date that was typed, with no others to show how it is meant."""
    if re.fullmatch(r"\d\d-\d\d-\d\d", text):
        raise EpidriftError(f"{text} may have the year first or last. Write it as 2020-03-17.")
    parts = parts_of(text, FORMS)
    names_a_day = parts.keys() & {"day", "first", "week"}  # A month alone does not.
    system = conventions.given_week_system or "iso"
    days: dict[bool | None, date] = {
        day_first: day
        for day_first in (True, False)
        if names_a_day and (day := day_of(parts, day_first, system))
    }
    if not days:
        raise EpidriftError(f"{text} is not a day of the calendar. Write it as 2020-03-17.")
    earlier, later = min(days.values()), max(days.values())
    if earlier != later and conventions.day_first is None:
        raise EpidriftError(
            f"{text} may have the day or the month first. Write it as {earlier} or as {later}."
        )
    return days.get(conventions.day_first, earlier)


def read_dates(
    column: pd.Series, conventions: Conventions, notes: list[Note], axis: str = "row"
) -> pd.Series:
    """The dates in a column, with NaT for a cell that has the form of none.

    `axis` says what the index numbers: "row", or "column" for the headers of a wide table.
    """
    header = str(column.name)
    column = as_text(column)
    if len(column.array.categories) >= _MANY_TEXTS:
        column = map_texts(column, functools.partial(_TIME_OF_DAY.sub, ""))

    def locate(text: str) -> str:
        return f"{text!r} in {axis} {(column == text).idxmax()}"

    texts = distinct(column)
    dates = _matching(texts, FORMS + forms_of_unit(header)) or _matching(texts, BARE_FORMS)
    if (day_first := conventions.day_first) is None:
        day_first = _is_day_first(_having("first", dates), locate)
    if periods := _having("period", dates):
        unit = "week" if _are_weeks(periods, header, conventions, notes) else "month"
        for parts in periods.values():
            parts[unit] = parts.pop("period")
    system = "iso"
    if weeks := _having("week", dates).values():
        long_years = {int(parts["year"]) for parts in weeks if parts["week"] == "53"}
        system = conventions.settle_weeks(long_years, header, notes)

    days = {
        text: day_of(parts, day_first, system, conventions.day_zero)
        for text, parts in dates.items()
    }
    if faulty := [text for text, day in days.items() if not day]:
        order = f" with {argument('day_first', day_first)}" if "first" in dates[faulty[0]] else ""
        raise EpidriftError(
            f"{locate(faulty[0])} is not a date of the calendar{order}. Correct it."
        )
    if _having("serial", dates):
        notes.append(read_as_serial_numbers(conventions.day_zero))
    if late := [text for text, parts in dates.items() if parts.get("year") in _DOUBTFUL_YEARS]:
        notes.append(century_assumed(locate(late[0]), days[late[0]]))
    if _having("first", dates) and _having("month", dates):
        notes.append(dates_in_two_forms())
    stamps = np.array([days.get(text) for text in column.array.categories], "datetime64[us]")
    return pd.Series(stamps[column.array.codes], column.index, copy=False)


def _matching(texts: list[str], forms: list[re.Pattern[str]]) -> dict[str, Parts]:
    """The parts of each text that has one of the forms."""
    return {text: parts for text in texts if (parts := parts_of(text, forms))}


def _having(part: str, dates: dict[str, Parts]) -> dict[str, Parts]:
    """The dates that have a part of this name, such as "week"."""
    return {text: parts for text, parts in dates.items() if part in parts}


def _are_weeks(
    periods: dict[str, Parts], header: str, conventions: Conventions, notes: list[Note]
) -> bool:
    """Whether dates such as 2020-10 or 202010 are weeks, and not months."""
    if conventions.weeks is not None:
        return conventions.weeks is not False
    if names_weeks(header) or time_unit(header) == "month":
        return names_weeks(header)
    if max(int(parts["period"]) for parts in periods.values()) > 12:
        return True
    notes.append(read_as_months(next(iter(periods))))
    return False


def _is_day_first(dates: dict[str, Parts], locate: Locate) -> bool:
    """Whether the day comes first in dates such as 13/02/2020. They must prove it themselves."""
    pairs = {text: (int(parts["first"]), int(parts["second"])) for text, parts in dates.items()}
    day_first = [text for text, (first, second) in pairs.items() if first > 12 >= second]
    month_first = [text for text, (first, second) in pairs.items() if second > 12 >= first]
    ambiguous = [text for text, (first, second) in pairs.items() if first != second]
    if day_first and month_first:
        raise EpidriftError(
            f"{locate(day_first[0])} has the day first, but {locate(month_first[0])} has the month "
            "first. Write the dates alike."
        )
    if ambiguous and not (day_first or month_first):
        raise EpidriftError(
            f"{locate(ambiguous[0])} may have the day or the month first, and no other date "
            "settles it. "
            f"Pass {argument('day_first', True)} or {argument('day_first', False)}."
        )
    if _year_may_lead(list(dates.values()), bool(day_first)):
        raise EpidriftError(
            f"{locate(next(iter(dates)))} may have the year first. If so, write the years in full; "
            f"if the year is last, pass {argument('day_first', bool(day_first))}."
        )
    return bool(day_first)


def _year_may_lead(dates: list[Parts], day_first: bool) -> bool:
    """Whether dates with two-digit years would lie closer together if the year came first.

    20-03-01, 20-03-02, ... are more likely days of one March than the 20th of each March.
    """
    if not dates or any(len(parts["year"]) > 2 for parts in dates):
        return False
    year_first = (
        {"year": parts["first"], "month": parts["second"], "day": parts["year"]} for parts in dates
    )
    return _span(year_first, day_first) < _span(dates, day_first) < timedelta.max


def _span(dates: Iterable[Parts], day_first: bool) -> timedelta:
    """The time from the first date to the last, or `timedelta.max` if any is invalid."""
    days: list[Any] = [day_of(parts, day_first) for parts in dates]
    return max(days) - min(days) if all(days) else timedelta.max
