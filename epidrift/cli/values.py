"""Numbers, lists and dates, as people type them. Most of these are `type=` functions for argparse.

A comma may mark thousands, be a decimal comma, or part a list. Where it could be two of these the
text is refused, with the way to write it.
"""

import argparse
import json
import re
from typing import Any

from epidrift.errors import EpidriftError, warn
from epidrift.notes import note

_WITH_THOUSANDS = re.compile(
    r"""  [+-]?[1-9]\d{0,2} (?:[,'’\s]\d{3})+ (?:\.\d+)?     # 10,000 or 10 000
        | [+-]?[1-9]\d{0,2} (?P<points>(?:\.\d{3}){2,})      # 32.625.948, if there are several
        | [1-9]\d? (?:,\d\d)+ ,\d{3}                         # Indian lakhs: 12,34,567""",
    re.VERBOSE,
)
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")


class Mistyped(argparse.ArgumentTypeError, EpidriftError):
    """An error whose message argparse shows. It hides that of any other kind."""


class NumberOrList(str):
    """A text such as 1,500: one number or two. `resolved` decides, by what it is assigned to."""


def number(text: str, is_count: bool = False) -> float:
    """A number, which is an `int` where it is written as one, so that a seed keeps every digit."""
    text = text.strip()
    grouped = _WITH_THOUSANDS.fullmatch(text)
    # Nobody types 1,500 for one and a half, but 1,125 may be a fraction.
    is_thousands = grouped and (is_count or text.endswith("0"))
    if _WITH_DECIMAL_COMMA.fullmatch(text) and not is_thousands:
        otherwise = f" For thousands, write {text.replace(',', '')}." if grouped else ""
        raise Mistyped(
            f"{text} seems to have a decimal comma. Write {text.replace(',', '.')}.{otherwise}"
        )
    if grouped:
        text = re.sub(r"\." if grouped["points"] else r"[,'’\s]", "", text)
    try:
        return int(text)
    except ValueError:
        return float(text)


@note
def point_read_as_decimal(text: str) -> tuple[str, str]:
    return f"{text} was read as {float(text):g}.", f"For thousands, write {text.replace('.', '')}."


def count(text: str) -> float:
    """A number of things, in which a comma marks thousands. 10.000 is ten, with a warning."""
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        warn(point_read_as_decimal(text))
    return number(text, is_count=True)


def population(text: str) -> float:
    """A count, or 1.000 for a population whose counts are shares."""
    return 1.0 if text == "1.000" else count(text)


def share_or_none(text: str) -> float | None:
    return None if text.casefold() == "none" else number(text)


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def outside_brackets(text: str) -> list[str]:
    """The pieces between commas, where a comma in a label such as I[0,1] parts nothing."""
    return [piece.strip() for piece in re.split(r",(?![^\[]*\])", text)]


def _list_items(text: str) -> list[str]:
    """The items of a list of numbers. One such as 05 or 000 shows a comma inside a number."""
    if re.search(r"\d,0\d+(?:,|$)", text):
        raise Mistyped(
            f"commas part the values in {text}. Write each with a decimal point, and with no "
            "mark for thousands."
        )
    return words(text)


def numbers(text: str) -> list[float]:
    return [number(item) for item in _list_items(text)]


def pair(text: str) -> tuple[str, str]:
    """The two sides of `name=text`."""
    name, value = text.split("=", 1)
    return name.strip(), value.strip()


def assignment(text: str) -> tuple[str, Any]:
    """The name and the value of `beta=2`, `N=100,200` or `contacts=[[1,2],[3,4]]`."""
    name, value = pair(text)
    if value.startswith("["):
        return name, json.loads(value)
    return name, NumberOrList(value) if "," in value else number(value)


def resolved(flag: str, name: str, value: Any, size: int, is_count: bool = False) -> Any:
    """The value of an `assignment`, now that `name` is known to take `size` numbers."""
    if not isinstance(value, NumberOrList):
        return value
    may_be_one = _WITH_THOUSANDS.fullmatch(value) or _WITH_DECIMAL_COMMA.fullmatch(value)
    try:
        if may_be_one and len(words(value)) != size:
            return number(value, is_count)
        return numbers(value)
    except ValueError as error:
        cause = error if isinstance(error, Mistyped) else "Give numbers, parted by commas."
        raise EpidriftError(f"{flag} {name}={value}: {cause}") from None


def time(text: str, day_first: bool | None = None, weeks: str | bool | None = None) -> float | str:
    """A number, or a date, which comes back in ISO form."""
    if re.match(r"\d{4}-\d\d-\d\d", text):
        return text
    from epidrift.data.cells.date_forms import is_date
    from epidrift.data.cells.dates import Conventions, read_date

    if not is_date(text):
        return number(text)
    try:
        return read_date(text, Conventions(day_first, weeks)).isoformat()
    except EpidriftError as error:
        raise Mistyped(str(error)) from None


def times(text: str) -> float | str | list[float | str]:
    """One time, or a list of them if there is a comma."""
    return [time(item) for item in _list_items(text)] if "," in text else time(text)
