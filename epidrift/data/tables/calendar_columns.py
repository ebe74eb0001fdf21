"""Dates that are spread over columns: a year with its week, its month, its day, or month and day.

The cells of a row are joined into one text such as 2020-W05, which is read as any other date is.
"""

import re
from functools import partial

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import (
    as_text,
    categorical,
    distinct,
    map_texts,
    mostly,
    sample,
    without_columns,
)
from epidrift.data.cells.date_forms import ANY_YEAR, YEARS, in_any_year, is_yearless, month_number
from epidrift.data.cells.dates import Conventions, either_weeks
from epidrift.data.cells.numbers import is_missing
from epidrift.data.cells.vocabulary import names_a_time, names_a_total, time_unit
from epidrift.data.wording import quoted
from epidrift.errors import EpidriftError
from epidrift.spelling import argument

ADD_TIMES = "add a column of dates, or one of decimal years named time."
_LABELLED_INTEGER = re.compile(r"(?P<label>[^\W\d]*)[\s.]*(?P<digits>\d{1,4})(?:\.0)?")
_RANGES = {"year": YEARS, "month": range(13), "week": range(54), "day": range(367)}
# What may stand beside a year, the best first.
_WITH_A_YEAR = (("month", "day"), ("week",), ("month",), ("day",))


def digits_of(text: str) -> str | None:
    """The digits of a text such as 05, W05 or Week 5. Mar 5 has none: it is more than a number."""
    match = _LABELLED_INTEGER.fullmatch(text)
    if match and (len(match["label"]) <= 1 or time_unit(match["label"])):
        return match["digits"]
    return None


def _integer(text: str) -> int | None:
    """The number in a cell such as W05, or that of a month's name."""
    digits = digits_of(text)
    return int(digits) if digits else month_number(text)


def _holds(column: pd.Series, unit: str) -> bool:
    """Whether a column is mostly integers, and those are in the range of a unit."""
    values = [_integer(text) for text in sample(column, skip=is_missing)]
    integers = [value for value in values if value is not None]
    in_range = sum(value in _RANGES[unit] for value in integers)
    # One may be a slip, which is then refused. Weeks that run on past 53 are model time.
    return len(integers) >= len(values) / 2 and in_range >= max(len(integers) - 1, 1)


def calendar_columns(
    body: pd.DataFrame, named: list[str], conventions: Conventions
) -> dict[str, str]:
    """The header of each part of the date, by its unit and with the year first, or nothing.

    `named` has the headers that the user gave: all of the parts, one of them, or none.
    """
    if len(named) > 1:
        return _as_named(body, named, conventions)
    found: dict[str, list[str]] = {}
    for header in body:
        if (unit := time_unit(header)) in _RANGES and _holds(body[header], unit):
            found.setdefault(unit, []).append(header)
    named_unit = time_unit(named[0]) if named else None
    if named and (named_unit in (None, "year") or named[0] not in found.get(named_unit, [])):
        return {}
    if named_unit:
        found[named_unit] = named
    for units in _WITH_A_YEAR:
        if found.keys() >= {"year", *units} and named_unit in (None, *units):
            parts = {unit: found[unit][0] for unit in ("year", *units)}
            if several := [found[unit] for unit in parts if len(found[unit]) > 1]:
                raise EpidriftError(
                    f"{quoted(several[0])} could each give the time. Name the columns to use, as "
                    f"in {argument('date', list(parts.values()))}."
                )
            if "week" in parts and "month" in found:
                _refuse_weeks_of_months(body[parts["week"]], body[found["month"][0]])
            return parts
    return {}


def yearless_dates(
    body: pd.DataFrame, named: list[str], conventions: Conventions
) -> tuple[list[str], pd.Series | None]:
    """The headers of weeks, months or days such as 30-Jan, and those as dates of `ANY_YEAR`."""
    for header in named or filter(names_a_time, body):
        if mostly(is_yearless, sample(body[header], skip=is_missing)):
            return [header], map_texts(body[header], in_any_year)
    body = without_columns(body, [each for each in body if time_unit(each) == "year"])
    body["year"] = float(ANY_YEAR)
    parts = calendar_columns(body, ["year", *named] if len(named) > 1 else named, conventions)
    if not parts.keys() & {"week", "month"}:  # Days alone are model time.
        return [], None
    # Cells that make no date, as in a row of totals, get no year.
    written = map_texts(joined_dates(body, parts), partial(re.sub, rf"^{ANY_YEAR}( |$)", ""))
    return list(parts.values())[1:], written


def _as_named(body: pd.DataFrame, named: list[str], conventions: Conventions) -> dict[str, str]:
    """The parts, where the user named each. A "period" is a week or a month, as `weeks` says."""
    units = ["month", "day"] if len(named) == 3 else [time_unit(named[1]) or "period"]
    if len(named) > 3 or not _holds(body[named[0]], "year") or units[0] in ("year", "t"):
        raise EpidriftError(
            f"{argument('date', named)} must name a column of years, and then one of weeks or of "
            "months, or two of months and days."
        )
    if units == ["period"] and conventions.weeks is None:
        raise EpidriftError(
            f"{named[1]!r} does not say what it counts. For weeks, pass {either_weeks()}. "
            f"For months, pass {argument('weeks', False)}. For other periods, {ADD_TIMES}"
        )
    return dict(zip(["year", *units], named, strict=True))


def _refuse_weeks_of_months(weeks: pd.Series, months: pd.Series) -> None:
    last_week = max(_integer(text) or 0 for text in distinct(weeks))
    if len(distinct(months)) > 2 and last_week <= 6:  # A month touches six weeks at most.
        raise EpidriftError(
            f"{weeks.name!r} counts the weeks of each month, which give no date. Number the weeks "
            "of the year, or add a column of dates."
        )


def joined_dates(body: pd.DataFrame, parts: dict[str, str]) -> pd.Series:
    """A text column with the parts of each row's date written as one."""
    columns = [as_text(body[header]).array for header in parts.values()]
    sizes = [len(column.categories) for column in columns]
    # Each distinct combination of cells is written once.
    codes, combinations = pd.factorize(np.ravel_multi_index([c.codes for c in columns], sizes))
    cells = [
        column.categories[part_codes]
        for column, part_codes in zip(columns, np.unravel_index(combinations, sizes), strict=True)
    ]
    texts = [_joined(list(parts), row) for row in zip(*cells, strict=True)]
    return pd.Series(categorical(codes, texts), body.index, name=" ".join(parts.values()))


def _joined(units: list[str], cells: tuple[str, ...]) -> str:
    """One row's date. Cells that make none are only set side by side, for a message to quote."""
    numbers = [number for number in map(_integer, cells) if number is not None]
    if len(numbers) < len(cells):
        # A row of totals may name its year, which would pass for a faulty date.
        totals = [cell for cell in cells if cell.isalpha() and names_a_total(cell)]
        return totals[0] if totals else " ".join(cells).strip()
    year, part, *day = numbers
    if units[1] == "day":
        date = str(np.datetime64(f"{year:04}-01-01") + part - 1)
        return date if date[:4] == str(year) else " ".join(cells)
    forms = {
        "week": f"{year}-W{part:02}",
        "period": f"{year}{part:02}",
        "month": f"{year}-{part:02}-{day[0] if day else 1:02}",
    }
    return forms[units[1]]
