"""The options for reading a file of cases, which are the keywords of `read_cases`."""

import argparse
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from epidrift.cli import values
from epidrift.cli.options import flag_of
from epidrift.errors import EpidriftError

if TYPE_CHECKING:
    import pandas as pd

_LABELS: dict[str, Any] = {"action": "append", "type": values.pair, "metavar": "HEADER=LABEL"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "date": {
        "action": "append",
        "metavar": "HEADER",
        "help": "the column of dates or times; repeat it for a year and its week",
    },
    "columns": _LABELS
    | {"metavar": "NAME=HEADER", "help": "read a column that has another header (repeatable)"},
    "where": _LABELS | {"help": "keep only the rows with this label (repeatable)"},
    "exclude": _LABELS | {"help": "leave out the rows with this label (repeatable)"},
    "add_up": {"action": "store_true", "help": "add up the rows of each date"},
    "totals": {
        "metavar": "drop|add",
        "help": "leave out the rows that look like sums of others, or add them all the same",
    },
    "skip_blanks": {"action": "store_true", "help": "add up the terms that are not blank"},
    "count": {"metavar": "day|week", "help": "count the rows of a line list"},
    "day_first": {"action": argparse.BooleanOptionalAction, "help": "read 01/02 as 1 February"},
    "weeks": {
        "type": lambda text: text.lower() != "none" and text.lower(),
        "metavar": "iso|mmwr|none",
        "help": "the calendar of numbered weeks; with none, 202403 is March",
    },
    "year": {"type": int, "help": "the year of the earliest date, where dates have none"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, . or ,"},
    "encoding": {"help": "the code page, such as cp1251"},
    "sheet": {"help": "the sheet of a workbook"},
}


def add_file(parser: argparse.ArgumentParser, contents: str) -> None:
    """Add the file, which is to hold `contents`, with --start, --end and how to read it."""
    parser.add_argument("file", help=f"{contents}, in a text file or a workbook")
    for flag, side in (("--start", "first"), ("--end", "last")):
        parser.add_argument(
            flag, metavar="DATE", help=f"the {side} of the file's own dates to use, as 2020-03-17"
        )
    add_reading(parser)


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    for name, settings in _OPTIONS.items():
        group.add_argument(flag_of(name), **settings)


def read_file(path: str, arguments: argparse.Namespace, names: Iterable[str]) -> "pd.DataFrame":
    """The named columns of a file, on all its dates. --columns may give them other headers."""
    from epidrift.data import read_cases

    given = {name: getattr(arguments, name) for name in _OPTIONS}
    given |= {"where": _by_header(arguments.where), "exclude": _by_header(arguments.exclude)}
    columns = {name: name for name in names}
    given["columns"] = columns | {
        as_spelt(name, columns): header for name, header in arguments.columns or []
    }
    if dates := list(dict.fromkeys(given["date"] or [])):
        given["date"] = dates if len(dates) > 1 else dates[0]
    frame = read_cases(path, **given)
    if arguments.add_up and len(frame.attrs["notes"]) == 1:  # Alone, what was added is no warning.
        print(*frame.attrs["notes"], file=sys.stderr)
    return frame


def _by_header(pairs: list[tuple[str, str]] | None) -> dict[str, list[str]]:
    """The labels of a repeated HEADER=LABEL, gathered under each header."""
    labels: dict[str, list[str]] = {}
    for header, label in pairs or []:
        labels.setdefault(as_spelt(header, labels), []).append(label)
    return labels


def as_spelt(name: str, names: Iterable[str]) -> str:
    """The one of `names` that differs at most in case, spacing or accents, or else `name`."""
    from epidrift.data.cells.names import tidy

    alike = [each for each in names if tidy(each) == tidy(name)]
    return alike[0] if len(alike) == 1 else name


def typed_time(
    flag: str, text: str | None, arguments: argparse.Namespace, is_date: bool = True
) -> Any:
    """The value of an option: a date in the file's conventions, or a number, or None.

    `is_date` says that a date is expected, so that 20200317 is one and not a number.
    """
    if text is None or (is_date and text.isdecimal() and len(text) == len("20200317")):
        return text
    try:
        return values.time(text, arguments.day_first, arguments.weeks)
    except ValueError as error:
        cause = error if isinstance(error, values.Mistyped) else "Write it as 2020-03-17."
        raise EpidriftError(f"{flag} {text} cannot be read: {cause}") from None
