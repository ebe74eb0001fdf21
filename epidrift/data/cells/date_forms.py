"""The forms in which one date is written around the world, and the day that each names.

A form is a regular expression whose named groups are the date's `Parts`. A timestamp counts for the
day that it states, whatever its time zone.
"""

import re
from datetime import date, timedelta
from functools import lru_cache

from epidrift.data.cells.names import plain
from epidrift.data.cells.numbers import is_number
from epidrift.data.cells.vocabulary import names_a_date, time_unit
from epidrift.data.cells.weeks import day_of_week

Parts = dict[str, str]
"""The pieces of a written date, by these names:

    year, month, day, week, weekday     as digits
    month_name                          in full or cut short
    first, second                       a day and a month, in an order that is yet to be found
    period                              a week or a month, as in 2020-10
    serial                              a spreadsheet's count of days
"""

YEARS = range(1600, 2200)
ANY_YEAR = 2020
"""It has every time of year: 29 February, and a week 53 in both calendars."""
# As in POSIX, a two-digit year from this one on is of the 1900s.
CENTURY_PIVOT = 69
DAY_ZERO, DAY_ZERO_OF_1904 = date(1899, 12, 30), date(1904, 1, 1)
"""What spreadsheets count days from: most of them, and those that began on an old Mac."""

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
_MONTH_NAME = rf"(?P<month_name>{'|'.join(_MONTH_NUMBERS)})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_LONG_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_GAP = r"(?:\s+del?\s+|[-/.,\s]*)"
_WEEK = r"(?:[ke]?w|wk|week|se|semana|s)\s?(?P<week>\d\d?)"

FORMS = [
    re.compile(form + _TIME)
    for form in (
        rf"{_LONG_YEAR}[-/.年년]\s?(?P<month>\d\d?)[-/.月월]\s?{_DAY}[.日일z]?",  # 2020-03-16
        rf"{_WEEKDAY}(?P<first>\d\d?)[-/.]\s?(?P<second>\d\d?)[-/.]\s?{_YEAR}\.?",  # 16/03/20
        rf"{_WEEKDAY}{_DAY}{_GAP}{_MONTH_NAME}{_GAP}{_YEAR}",  # 16 March 2020
        rf"{_WEEKDAY}{_MONTH_NAME}{_GAP}{_DAY}[-/.,\s]+{_YEAR}",  # March 16, 2020
        rf"{_LONG_YEAR}{_GAP}{_MONTH_NAME}{_GAP}{_DAY}",  # 2020 Mar 16
        rf"{_MONTH_NAME}{_GAP}{_LONG_YEAR}",  # March 2020
        rf"{_LONG_YEAR}[-/_\s]?{_WEEK}(?:-?(?P<weekday>\d))?",  # 2020-W12-1
        rf"{_WEEK}[-/_,\s]+{_LONG_YEAR}",  # week 12, 2020
        rf"{_LONG_YEAR}[-/](?P<period>\d\d)",  # 2020-12
        rf"{_LONG_YEAR}-?m(?P<month>\d\d)",  # 2020M03
        rf"{_LONG_YEAR}-(?P<month>\d\d)-{_DAY}/\d{{4}}-\d\d-\d\d",  # a span, by its first day
    )
]
_DIGIT_FORMS = [
    re.compile(rf"{_LONG_YEAR}(?P<month>\d\d)(?P<day>\d\d)"),  # 20200316
    re.compile(rf"{_LONG_YEAR}(?P<period>\d\d)"),  # 202012
]
# These look like counts, so they are dates only in a column that is known to hold dates.
BARE_FORMS = [*_DIGIT_FORMS, re.compile(r"(?P<serial>[2-6]\d{4})(?:[.,]\d+)?")]
_FORMS_BY_UNIT = {
    "week": [
        re.compile(rf"{_LONG_YEAR}[-/_\s](?P<week>\d\d?)"),  # 2020_5
        re.compile(rf"(?P<week>\d\d?)[-/_\s]{_LONG_YEAR}"),  # 5/2020
    ],
    "month": [
        re.compile(rf"{_MONTH_NAME}[-/\s](?P<year>\d\d)"),  # Mar-20
        re.compile(rf"(?P<month>\d\d?)[-/]{_LONG_YEAR}"),  # 3/2020
    ],
}


def forms_of_unit(header: str) -> list[re.Pattern[str]]:
    """The forms that are dates only under a header that names their unit, as this one may."""
    return _FORMS_BY_UNIT.get(time_unit(header) or "", [])


def parts_of(text: str, forms: list[re.Pattern[str]]) -> Parts:
    """The parts of a text in the first form that it has. There are none if it has no such form."""
    if not 5 <= len(text) <= 60:  # No form is shorter, and no date is longer.
        return {}
    text = text.lower() if text.isascii() else plain(text)
    for form in forms:
        if match := form.fullmatch(text):
            return {name: part for name, part in match.groupdict().items() if part}
    return {}


@lru_cache(maxsize=4096)
def is_date(text: str) -> bool:
    """Whether a text has the form of a date, valid or not."""
    return not text.isdecimal() and bool(parts_of(text, FORMS))


def is_day(text: str) -> bool:
    """Whether a text has the form of one day, and not of a week or a month."""
    return bool(parts_of(text, FORMS).keys() & {"day", "first"})


def is_yearless(text: str) -> bool:
    """Whether a text is a day and a month alone, as 30-Jan and 30/01 are. 30.01 is a number."""
    return not is_number(text) and is_day(f"{text.rstrip('.')}/{ANY_YEAR}")


def in_any_year(text: str) -> str:
    """A day and a month as a date of `ANY_YEAR`. Any other text stays as it is."""
    return f"{text.rstrip('.')}/{ANY_YEAR}" if is_yearless(text) else text


def is_date_under(header: str, text: str) -> bool:
    """Whether a text has the form of a date under this header, where 20200316 may be one."""
    digit_forms = _DIGIT_FORMS if time_unit(header) else []
    forms = forms_of_unit(header) + (BARE_FORMS if names_a_date(header) else digit_forms)
    return is_date(text) or bool(parts_of(text, forms))


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(plain(name).rstrip("."))


def day_of(
    parts: Parts, day_first: bool, week_system: str = "iso", day_zero: date = DAY_ZERO
) -> date | None:
    """The day that the parts name, if the calendar has it. A week or a month gives its first."""
    number = {
        name: _MONTH_NUMBERS[part] if name == "month_name" else int(part)
        for name, part in parts.items()
    }
    if "serial" in number:
        return day_zero + timedelta(number["serial"])
    year = number["year"]
    if len(parts["year"]) == 2:
        year += 2000 if year < CENTURY_PIVOT else 1900
    if year not in YEARS:
        return None
    try:
        if "week" in number:
            return day_of_week(year, number["week"], number.get("weekday", 1), week_system)
        if "first" in number:
            first, second = number["first"], number["second"]
            return date(year, second, first) if day_first else date(year, first, second)
        return date(year, number.get("month_name") or number["month"], number.get("day", 1))
    except ValueError:
        return None
