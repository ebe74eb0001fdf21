"""`read_cases`: from a file as an agency publishes it to one row of numbers for each date."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import UnionType

import pandas as pd

from epidrift.data.counts import long_records, wide_records
from epidrift.data.delimited import WESTERN_GUESS
from epidrift.data.findings import findings
from epidrift.data.formats import read_grid
from epidrift.data.layout import find_table
from epidrift.data.names import tidy_names
from epidrift.data.numbers import NumberReader
from epidrift.data.regions import added_up, only_row_per_date, select
from epidrift.errors import DataWarning, EpidriftError, warn
from epidrift.files import PathLike
from epidrift.progress import announced


@announced("reading the file")
def read_cases(
    path: PathLike,
    *,
    date: str | None = None,
    columns: Mapping[str, str] | Iterable[str] | None = None,
    where: Mapping[str, object] | None = None,
    day_first: bool | None = None,
    add_up: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file into float columns on a sorted DatetimeIndex named "date".

    Headers and labels match whatever their case, spacing and accents. An ambiguous file raises
    an `EpidriftError` that names the keyword to pass. Gaps, blanks and suspect counts are left
    as they are, and listed in `frame.attrs["notes"]` and in one `DataWarning`.

    Args:
        path: The file, of at most 1 GB.
        date: The header of the dates, where several columns hold some.
        columns: The headers to keep, or `{new name: header}`. By default, all numeric columns.
            A file with dates as headers gives one column, "count", which this renames.
        where: `{header: label}` or `{header: [labels]}`, the rows to keep.
        day_first: Whether 01/02/2020 is 1 February, where no date in the file settles it.
        add_up: Add up the rows of each date, such as the provinces of a country.
        decimal: The decimal mark, "." or ",", where no number in the file settles it.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        sheet: The name of the sheet, where several in a workbook hold dates.
    """
    _require("path", path, str | os.PathLike, "the name of a file")
    _require("date", date, str | None, "the header of one column")
    _require("columns", columns, Iterable | None, "a list of headers or {new name: header}")
    _require("where", where, Mapping | None, "a mapping such as {'Country': 'Peru'}")
    _require("day_first", day_first, bool | None, "True, False or None")
    _require("add_up", add_up, bool, "True or False")
    _require("encoding", encoding, str | None, "a name such as 'cp1251'")
    _require("sheet", sheet, str | None, "the name of a sheet")
    if decimal not in (None, ".", ","):
        raise EpidriftError(f"decimal must be '.' or ',', not {decimal!r}.")
    wanted = None if columns is None else _renaming(columns)

    notes: list[str] = []
    try:
        grid = read_grid(Path(path).expanduser(), encoding, sheet, notes)
        table = find_table(grid, date, day_first, notes)
        rows, selectors = select(table, where or {}, notes)
        numbers = NumberReader(table.body, grid.separator, decimal, notes)
        if table.date_column is None:
            records = wide_records(table, rows, wanted, numbers, notes)
        else:
            records = long_records(table, rows, wanted, selectors, numbers, notes)
        frame = added_up(records, notes) if add_up else only_row_per_date(records, notes)
    except EpidriftError as error:
        hint = f" {WESTERN_GUESS}" if WESTERN_GUESS in notes else ""
        raise EpidriftError(f"{path}: {error}{hint}") from error.__cause__

    frame.attrs["notes"] = [*notes, *findings(frame)]
    if frame.attrs["notes"]:
        message = "\n  ".join([f"In {Path(path).name}:", *frame.attrs["notes"]])
        warn(message, DataWarning)
    return frame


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
