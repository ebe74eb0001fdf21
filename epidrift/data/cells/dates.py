"""Dates as they are written around the world. A timestamp counts for the day that it states."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import cast

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import as_text, categorical, distinct
from epidrift.data.cells.names import plain
from epidrift.data.cells.vocabulary import names_a_date, names_weeks, time_unit
from epidrift.data.cells.weeks import day_of_week, find_system
from epidrift.errors import EpidriftError

# English, Spanish, Portuguese, French, Italian, German and Dutch.
_MONTHS = (
    "january enero janeiro janvier gennaio januari janner",
    "february febrero fevereiro fevrier febbraio februari",
    "march marzo marco mars maerz mrz maart mrt",
    "april abril avril aprile",
    "mayo maio maggio mei",
    "june junio junho juin giugno",
    "july julio julho juillet luglio",
    "augustus agosto aout",
    "september septiembre setiembre setembro septembre settembre",
    "october octubre outubro octobre ottobre oktober",
    "november noviembre novembro novembre",
    "december diciembre dezembro decembre dicembre dezember",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}

_TIME = r"(?:(?:t|,?\s+|:)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[a-z]{1,4})?\s*(?:[+-][\d:]+)?)?"
# The names of weekdays in those languages, by their first letters.
_WEEKDAY = (
    r"(?:(?:d[io]|fr|gi|j[eu]|lu|m[aeio]|qu|s[aeou]|t[ehu]|v[eir]|w[eo]|z[ao])[a-z-]*\.?,?\s+)??"
)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|o)?"
_NAME = rf"(?P<name>{'|'.join(_MONTH_NUMBERS)})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_LONG_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_GAP = r"(?:\s+del?\s+|[-/.,\s]*)"
_WEEK = r"(?:[ke]?w|wk|week|se|semana|s)\s?"
_FORMS = [
    re.compile(form + _TIME)
    for form in (
        rf"{_LONG_YEAR}[-/.年년]\s?(?P<month>\d\d?)[-/.月월]\s?{_DAY}[.日일z]?",
        rf"{_WEEKDAY}(?P<first>\d\d?)[-/.]\s?(?P<second>\d\d?)[-/.]\s?{_YEAR}\.?",
        rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
        rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-/.,\s]+{_YEAR}",
        rf"{_LONG_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
        rf"{_NAME}{_GAP}{_LONG_YEAR}",
        rf"{_LONG_YEAR}[-/_\s]?{_WEEK}(?P<week>\d\d?)(?:-?(?P<weekday>\d))?",
        rf"{_WEEK}(?P<week>\d\d?)[-/_,\s]+{_LONG_YEAR}",
        rf"{_LONG_YEAR}[-/](?P<period>\d\d)",
        rf"{_LONG_YEAR}-?m(?P<month>\d\d)",
        rf"{_LONG_YEAR}-(?P<month>\d\d)-{_DAY}/\d{{4}}-\d\d-\d\d",  # a span, by its first day
    )
]
# These look like counts, so they are dates only in a column that is known to hold dates.
_BARE_FORMS = [
    re.compile(rf"{_LONG_YEAR}(?P<month>\d\d)(?P<day>\d\d)"),
    re.compile(rf"{_LONG_YEAR}(?P<period>\d\d)"),
    re.compile(r"(?P<serial>[2-6]\d{4})(?:[.,]\d+)?"),
]
# Dates only under a header that names their unit.
_FORMS_OF = {
    "week": [
        re.compile(rf"{_LONG_YEAR}[-/_\s](?P<week>\d\d?)"),
        re.compile(rf"(?P<week>\d\d?)[-/_\s]{_LONG_YEAR}"),
    ],
    "month": [
        re.compile(rf"{_NAME}[-/\s](?P<year>\d\d)"),
        re.compile(rf"(?P<month>\d\d?)[-/]{_LONG_YEAR}"),
    ],
}
_YEARS = range(1600, 2200)
_SERIAL_ORIGIN = date(1899, 12, 30)

Parts = dict[str, str]


@dataclass
class Conventions:
    """What the user has settled. `weeks` is a calendar of weeks, or False for months."""

    day_first: bool | None = None
    weeks: str | bool | None = None
    # Once dates have been made from weeks, the calendar that was used.
    weeks_used: str | None = None

    def week_system(self, long_years: Iterable[int], header: str, notes: list[str]) -> str:
        self.weeks_used = find_system(long_years, header, str(self.weeks or "") or None, notes)
        return self.weeks_used


@lru_cache(maxsize=4096)
def is_date(text: str) -> bool:
    """Whether a text has the form of a date, valid or not."""
    return not text.isdecimal() and _parts(text, _FORMS) is not None


def is_bare_date(text: str, header: str) -> bool:
    """Whether it is a date under this header, though it could be a count elsewhere."""
    forms = _BARE_FORMS if names_a_date(header) else _BARE_FORMS[:2] if time_unit(header) else []
    return _parts(text, forms + _FORMS_OF.get(time_unit(header) or "", [])) is not None


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(plain(name).rstrip("."))


def read_date(text: str, given: Conventions) -> date:
    """One date that was typed, with no others to show how it is meant."""
    parts = _parts(text, _FORMS) or {}
    order, system = given.day_first, str(given.weeks or "iso")
    if re.fullmatch(r"\d\d-\d\d-\d\d", text):
        raise EpidriftError(f"{text} may have the year first or last. Write it as 2020-03-17.")
    if parts.keys() & {"day", "first", "week"}:
        found = {_day(parts, each, system) for each in (True, False)} - {None}
        if len(found) == 1 or (found and order is not None):
            return cast(date, found.pop() if len(found) == 1 else _day(parts, bool(order)))
        if found:
            either = " or as ".join(sorted(map(str, found)))
            raise EpidriftError(
                f"{text} may have the day or the month first. Write it as {either}."
            )
    raise EpidriftError(f"{text} is not a day of the calendar. Write it as 2020-03-17.")


def read_dates(
    column: pd.Series, given: Conventions, notes: list[str], unit: str = "row"
) -> pd.Series:
    """The dates in a column, with NaT for a cell that has the form of none."""
    header, column = str(column.name), _without_times_of_day(as_text(column))
    texts = distinct(column)

    def place(text: str) -> str:
        return f"{text!r} in {unit} {(column == text).idxmax()}"

    def found(forms: list[re.Pattern[str]]) -> dict[str, Parts]:
        return {text: parts for text in texts if (parts := _parts(text, forms))}

    dated = found(_FORMS + _FORMS_OF.get(time_unit(header) or "", [])) or found(_BARE_FORMS)
    either_way = {text: parts for text, parts in dated.items() if "first" in parts}
    order = _find_order(either_way, place) if given.day_first is None else given.day_first
    if periods := {text: parts for text, parts in dated.items() if "period" in parts}:
        kind = "week" if _are_weeks(periods, header, given, place, notes) else "month"
        for parts in periods.values():
            parts[kind] = parts.pop("period")
    system = "iso"
    if weeks := [parts for parts in dated.values() if "week" in parts]:
        long_years = {int(parts["year"]) for parts in weeks if parts["week"] == "53"}
        system = given.week_system(long_years, header, notes)

    days = {text: _day(parts, order, system) for text, parts in dated.items()}
    for text in (text for text, day in days.items() if day is None):
        setting = f" with day_first={order}" if "first" in dated[text] else ""
        raise EpidriftError(f"{place(text)} is not a date of the calendar{setting}. Correct it.")
    if any("serial" in parts for parts in dated.values()):
        notes.append(
            "The dates were read as spreadsheet day numbers, in which 43831 is 2020-01-01."
        )
    if late := [
        t for t, p in dated.items() if len(p.get("year", "")) == 2 and "35" < p["year"] < "69"
    ]:
        notes.append(
            f"{place(late[0])} was read as {days[late[0]]}; if it is a century earlier, write the "
            "years in full."
        )
    if either_way and any("month" in parts for parts in dated.values()):
        notes.append(
            "Dates are written in two ways; check that no spreadsheet swapped days and months."
        )
    stamps = np.array([days.get(text) for text in column.array.categories], "datetime64[us]")
    return pd.Series(stamps[column.array.codes], column.index, copy=False)


def _without_times_of_day(column: pd.Series) -> pd.Series:
    """Many distinct timestamps fall on few days, and each distinct text is parsed."""
    texts = column.array.categories
    if len(texts) < 10_000:
        return column
    clock = re.compile(r"[T ]\d\d?:\d\d")
    days = [text[: match.start()] if (match := clock.search(text, 8)) else text for text in texts]
    return pd.Series(categorical(column.array.codes, days), column.index)


def _are_weeks(
    periods: dict[str, Parts],
    header: str,
    given: Conventions,
    place: Callable[[str], str],
    notes: list[str],
) -> bool:
    """Whether 2020-10 or 202010 is a week, and not a month."""
    if given.weeks is not None:
        return given.weeks is not False
    numbers = {int(parts["period"]) for parts in periods.values()}
    if names_weeks(header) or (max(numbers) > 12 and time_unit(header) != "month"):
        return True
    if time_unit(header) == "month":
        return False
    first = next(iter(periods))
    advice = "pass weeks='iso' or weeks='mmwr'"
    years = {parts["year"] for parts in periods.values()}
    if first.isdecimal() and len(years) == 1 and 12 not in numbers and not names_a_date(header):
        raise EpidriftError(
            f"{place(first)} may be a week or a month. For weeks, {advice}. For months, pass "
            "weeks=False."
        )
    notes.append(f"Dates such as {first} were read as months; if they are weeks, {advice}.")
    return False


def _parts(text: str, forms: list[re.Pattern[str]]) -> Parts | None:
    if not 5 <= len(text) <= 60:
        return None
    text = text.lower() if text.isascii() else plain(text)
    for form in forms:
        if match := form.fullmatch(text):
            return {name: part for name, part in match.groupdict().items() if part}
    return None


def _day(parts: Parts, day_first: bool, system: str = "iso") -> date | None:
    """The day that the parts name, if the calendar has it. A week or month gives its first."""
    number = {name: int(part) for name, part in parts.items() if name != "name"}
    if "serial" in number:
        return _SERIAL_ORIGIN + timedelta(number["serial"])
    if "name" in parts:
        number["month"] = _MONTH_NUMBERS[parts["name"]]
    if "first" in number:
        day, month = ("first", "second") if day_first else ("second", "first")
        number |= {"day": number[day], "month": number[month]}
    year = number["year"]
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    if year not in _YEARS:
        return None
    try:
        if "week" in number:
            return day_of_week(year, number["week"], number.get("weekday", 1), system)
        return date(year, number["month"], number.get("day", 1))
    except ValueError:
        return None


def _find_order(dates: dict[str, Parts], place: Callable[[str], str]) -> bool:
    """Whether the day comes first, as far as the dates themselves prove it."""

    def example(holds: Callable[[int, int], bool]) -> str | None:
        pairs = ((text, int(p["first"]), int(p["second"])) for text, p in dates.items())
        return next((place(text) for text, first, second in pairs if holds(first, second)), None)

    day_first = example(lambda first, second: first > 12 >= second)
    month_first = example(lambda first, second: second > 12 >= first)
    if day_first and month_first:
        raise EpidriftError(
            f"{day_first} has the day first, but {month_first} has the month first. "
            "Write the dates alike."
        )
    if not (day_first or month_first) and (doubtful := example(int.__ne__)):
        raise EpidriftError(
            f"{doubtful} may have the day or the month first, and no other date settles it. "
            "Pass day_first=True or day_first=False."
        )
    if _year_may_lead(list(dates.values()), bool(day_first)):
        raise EpidriftError(
            f"{place(next(iter(dates)))} may have the year first. If so, write the years in full; "
            f"if the year is last, pass day_first={bool(day_first)}."
        )
    return bool(day_first)


def _year_may_lead(dates: list[Parts], day_first: bool) -> bool:
    """20-03-01, 20-03-02, ... are more likely days of one March than the 20th of each March."""
    if not dates or any(len(parts["year"]) > 2 for parts in dates):
        return False
    turned = ({"year": p["first"], "month": p["second"], "day": p["year"]} for p in dates)
    return _span(turned, day_first) < _span(dates, day_first) < timedelta.max


def _span(dates: Iterable[Parts], day_first: bool) -> timedelta:
    days = [_day(parts, day_first) for parts in dates]
    valid = [day for day in days if day]
    return max(valid) - min(valid) if len(valid) == len(days) else timedelta.max
