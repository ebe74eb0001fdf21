"""Numbers, lists and dates, as people type them."""

import argparse
import json
import re
from typing import Any

from epidrift.errors import EpidriftError

# 10,000 and 10 000, or with points where there are several, as in 32.625.948.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:[,'’\s]\d{3})+(?:\.\d+)?|(?P<points>(?:\.\d{3}){2,}))"
    r"|[1-9]\d?(?:,\d\d)+,\d{3}"
)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")


class Mistyped(argparse.ArgumentTypeError, EpidriftError):
    """argparse shows the message of this kind of error, and hides that of any other."""


def number(text: str, is_count: bool = False) -> float:
    """An integer where it is written as one, so that large seeds keep every digit."""
    text = text.strip()
    grouped, has_comma = _GROUPED.fullmatch(text), _DECIMAL_COMMA.fullmatch(text)
    # Nobody types 1,500 for one and a half, but 1,125 may be a fraction.
    if has_comma and not (grouped and (is_count or text.endswith("0"))):
        either = f" For thousands, write {text.replace(',', '')}." if grouped else ""
        raise Mistyped(
            f"{text} seems to have a decimal comma. Write {text.replace(',', '.')}.{either}"
        )
    if grouped:
        text = re.sub(r"[.,'’\s]" if grouped["points"] else r"[,'’\s]", "", text)
    try:
        return int(text)
    except ValueError:
        return float(text)


def count(text: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        raise Mistyped(
            f"{text} seems to have a point for thousands. Write {text.replace('.', '')}."
        )
    return number(text, is_count=True)


def population(text: str) -> float:
    """It may be 1.000, with counts as its shares."""
    return 1.0 if text == "1.000" else count(text)


def share_or_none(text: str) -> float | None:
    return None if text.casefold() == "none" else number(text)


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _listed(text: str) -> list[str]:
    if re.search(r"\d,0\d+(?:,|$)", text):
        raise Mistyped(
            f"commas part the values in {text}. Write each with a decimal point, and with no "
            "mark for thousands."
        )
    return words(text)


def numbers(text: str) -> list[float]:
    return [number(word) for word in _listed(text)]


class Commas(str):
    """A list, or one number with commas in it. What it is assigned to settles which."""


def assignment(text: str) -> tuple[str, Any]:
    """`beta=2`, `N=100,200` or `contacts=[[1,2],[3,4]]`."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ValueError(text)
    if value.startswith("["):
        return name, json.loads(value)
    return name, Commas(value) if "," in value else number(value)


def settled(flag: str, name: str, value: Any, size: int, is_count: bool = False) -> Any:
    """The value of an assignment to `size` numbers."""
    if not isinstance(value, Commas):
        return value
    try:
        is_one = _GROUPED.fullmatch(value) or _DECIMAL_COMMA.fullmatch(value)
        return number(value, is_count) if is_one and len(words(value)) != size else numbers(value)
    except ValueError as error:
        cause = error if isinstance(error, Mistyped) else "Give numbers, parted by commas."
        raise EpidriftError(f"{flag} {name}={value}: {cause}") from None


def pair(text: str) -> tuple[str, str]:
    """`name=text`."""
    name, value = text.split("=", 1)
    return name.strip(), value.strip()


def time(text: str, day_first: bool | None = None, weeks: str | bool | None = None) -> float | str:
    """A number, or a date, which comes back in ISO form."""
    if re.match(r"\d{4}-\d\d-\d\d", text):
        return text
    from epidrift.data.cells.dates import Conventions, is_date, read_date

    if not is_date(text):
        return number(text)
    try:
        return read_date(text, Conventions(day_first, weeks)).isoformat()
    except EpidriftError as error:
        raise Mistyped(str(error)) from None


def times(text: str) -> Any:
    return [time(word) for word in _listed(text)] if "," in text else time(text)
