"""`read_cases`: from a file as an agency publishes it to one row of numbers for each date."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import UnionType

import pandas as pd

from epidrift.data.cells.dates import Conventions
from epidrift.data.cells.names import tidy_names
from epidrift.data.cells.vocabulary import names_a_weeks_start
from epidrift.data.files.encodings import WESTERN_GUESS
from epidrift.data.files.formats import read_grid
from epidrift.data.findings import findings
from epidrift.data.tables.counts import long_records, only_name, wide_records, without
from epidrift.data.tables.layout import find_table
from epidrift.data.tables.line_lists import count_rows
from epidrift.data.tables.selection import select
from epidrift.data.totals.regions import added_up, only_row_per_date
from epidrift.errors import DataWarning, EpidriftError, warn
from epidrift.files import PathLike
from epidrift.progress import announced


@announced("reading the file")
def read_cases(
    path: PathLike,
    *,
    date: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | Iterable[str] | None = None,
    where: Mapping[str, object] | None = None,
    exclude: Mapping[str, object] | None = None,
    day_first: bool | None = None,
    weeks: str | bool | None = None,
    add_up: bool = False,
    totals: str | None = None,
    skip_blanks: bool = False,
    count: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read a text file or a workbook into float columns, with one row for each date or time.

    Use it on an agency's file, in place of `pandas.read_csv`, to get the frame that `fit` takes.

    The index is sorted. It is a DatetimeIndex named "date", or holds numbers where the file
    gives day numbers, week numbers or decimal years.

    Headers and labels match whatever their case, spacing and accents. An ambiguous file raises
    an `EpidriftError` that names the keyword to pass. Gaps, blanks and suspect counts are left
    as they are, and listed in `frame.attrs["notes"]` and in one `DataWarning`.

    Args:
        path: The file, of at most 1 GB. It may be packed, as .gz or a .zip of one file.
        date: The header of the dates or times, or a list such as `["year", "week"]`.
        columns: The headers to keep, or `{new name: header}`. By default, all numeric columns.
            A line list, or a file with dates as headers, gives "count", which this renames.
        where: `{header: label}` or `{header: [labels]}`, the rows to keep.
        exclude: Likewise, the rows to leave out. One matching label is enough.
        day_first: Whether 01/02/2020 is 1 February, where no date in the file settles it.
        weeks: "iso" or "mmwr", the calendar of numbered weeks. False says that 202403 is March.
        add_up: Add up the rows of each date, such as the provinces of a country.
        totals: For rows that are sums of others, which `add_up` refuses: "drop" leaves them out,
            and "add" says that they are different people after all.
        skip_blanks: Add up the terms that are there. Otherwise a blank term gives a blank sum.
        count: "day" or "week", to count the rows of a line list, which has one for each person.
        decimal: The decimal mark, "." or ",", where no number in the file settles it.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        sheet: The name of the sheet, where several in a workbook hold dates.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("cases.csv").write_text("date;cases\n30/03/2020;5\n31/03/2020;8\n")
        >>> ed.read_cases("cases.csv")["cases"].tolist()
        [5.0, 8.0]
    """
    _require("path", path, str | os.PathLike, "the name of a file")
    _require("date", date, str | list | tuple | None, "a header, or a list of headers")
    _require("columns", columns, Iterable | None, "a list of headers or {new name: header}")
    _require("where", where, Mapping | None, "a mapping such as {'Country': 'Peru'}")
    _require("exclude", exclude, Mapping | None, "a mapping such as {'Region': 'Total'}")
    _require("day_first", day_first, bool | None, "True, False or None")
    _require("add_up", add_up, bool, "True or False")
    _require("skip_blanks", skip_blanks, bool, "True or False")
    _require("encoding", encoding, str | None, "a name such as 'cp1251'")
    _require("sheet", sheet, str | None, "the name of a sheet")
    decimal = _choice("decimal", decimal, ".", ",")
    totals, count = _choice("totals", totals, "drop", "add"), _choice("count", count, "day", "week")
    given = Conventions(day_first, weeks is not False and _choice("weeks", weeks, "iso", "mmwr"))
    if not add_up and (totals or skip_blanks):
        asked = f"totals={totals!r}" if totals else "skip_blanks=True"
        raise EpidriftError(f"{asked} is about a sum. Pass add_up=True too.")
    wanted = None if columns is None else _renaming(columns)

    notes: list[str] = []
    try:
        grid = read_grid(Path(path).expanduser(), notes, encoding, sheet, decimal)
        table = find_table(grid, date, given, decimal, notes)
        del grid  # and the file's bytes with it
        rows, selection = select(table, where or {}, exclude or {}, notes)
        if count:
            if table.times is None:
                raise EpidriftError(
                    "A file with dates as headers is no line list. Leave out count=."
                )
            counts = count_rows(
                without(rows, table.times.headers), table.times, count, given, notes
            )
            frame = counts.to_frame(only_name(wanted, "A line list"))
        else:
            if table.times is None:
                records = wide_records(table, rows, wanted, notes)
            else:
                records = long_records(table, table.times, rows, wanted, selection, add_up, notes)
            if add_up:
                frame = added_up(records, selection, totals, skip_blanks, notes)
            else:
                frame = only_row_per_date(records, selection, notes)
    except EpidriftError as error:
        hint = f" {WESTERN_GUESS}" if WESTERN_GUESS in notes else ""
        raise EpidriftError(f"{path}: {error}{hint}") from error.__cause__

    if frame.index.dtype.kind == "f" and frame.index.equals(frame.index.astype(int)):
        frame.index = frame.index.astype(int)
    if given.weeks_used:
        frame.attrs["weeks"] = given.weeks_used
    elif given.weeks:
        notes.append(f"No date was made from a year and a week, so weeks={weeks!r} was not used.")
    if table.times and isinstance(frame.index, pd.DatetimeIndex):
        weekdays = frame.index.day_of_week.unique()
        if len(weekdays) == 1 and names_a_weeks_start(str(table.times.written.name)):
            frame.attrs["week_begins"] = int(weekdays[0])
    frame.attrs["notes"] = [*notes, *([] if count else findings(frame))]
    if frame.attrs["notes"]:
        message = "\n  ".join([f"In {Path(path).name}:", *frame.attrs["notes"]])
        warn(message, category=DataWarning)
    return frame


def _choice(argument: str, value: object, *choices: str) -> str | None:
    if value is None or (isinstance(value, str) and value.lower() in choices):
        return value and value.lower()
    raise EpidriftError(f"{argument} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def _require(argument: str, value: object, kind: type | UnionType, description: str) -> None:
    if not isinstance(value, kind):
        raise EpidriftError(f"{argument} must be {description}, not {value!r}.")


def _renaming(columns: Mapping[str, str] | Iterable[str]) -> dict[str, str]:
    if isinstance(columns, str):
        columns = [columns]
    renaming = dict(columns) if isinstance(columns, Mapping) else tidy_names(map(str, columns))
    if not renaming:
        raise EpidriftError("columns is empty. Leave it out to read every numeric column.")
    return renaming
