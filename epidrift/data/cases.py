"""`read_cases`: from a file as an agency publishes it to one row of numbers for each date."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from epidrift.data.cells.date_forms import DAY_ZERO, DAY_ZERO_OF_1904, YEARS
from epidrift.data.cells.dates import Conventions
from epidrift.data.cells.names import tidy_names
from epidrift.data.cells.vocabulary import names_a_weeks_start
from epidrift.data.files.encodings import read_as_windows_1252
from epidrift.data.files.formats import read_grid
from epidrift.data.findings import findings
from epidrift.data.tables.layout import LongTable, WideTable, find_table
from epidrift.data.tables.line_lists import count_rows
from epidrift.data.tables.records import long_records, only_name, wide_records
from epidrift.data.tables.selection import select
from epidrift.data.tables.years import years_counted_on
from epidrift.data.totals.single import only_row_per_time
from epidrift.data.totals.sums import added_up, rows_added
from epidrift.errors import DataWarning, EpidriftError, warn, whole_number
from epidrift.files import PathLike
from epidrift.notes import Note, note, worded
from epidrift.progress import announced
from epidrift.spelling import argument


@note
def weeks_not_used(weeks: str) -> str:
    return f"No date was made from a year and a week, so {argument('weeks', weeks)} was not used."


@note
def year_not_used(year: int) -> str:
    return f"No date lacked a year, so {argument('year', year)} was not used."


@note
def notes_on_file(name: str, notes: list[Note]) -> str:
    return "\n  ".join([f"In {name}:", *worded(notes)])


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
    year: int | None = None,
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
        year: The year of the earliest date, where dates such as 30-Jan or weeks have none.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("cases.csv").write_text("date;cases\n30/03/2020;5\n31/03/2020;8\n")
        >>> ed.read_cases("cases.csv")["cases"].tolist()
        [5.0, 8.0]
    """
    for name, value, kind, description in (
        ("path", path, str | os.PathLike, "the name of a file"),
        ("date", date, str | list | tuple | None, "a header, or a list of headers"),
        ("columns", columns, Iterable | None, "a list of headers or {new name: header}"),
        ("where", where, Mapping | None, "a mapping such as {'Country': 'Peru'}"),
        ("exclude", exclude, Mapping | None, "a mapping such as {'Region': 'Total'}"),
        ("day_first", day_first, bool | None, "True, False or None"),
        ("add_up", add_up, bool, "True or False"),
        ("skip_blanks", skip_blanks, bool, "True or False"),
        ("encoding", encoding, str | None, "a name such as 'cp1251'"),
        ("sheet", sheet, str | None, "the name of a sheet"),
    ):
        if not isinstance(value, kind):
            raise EpidriftError(f"{argument(name)} must be {description}, not {value!r}.")
    decimal = _choice("decimal", decimal, ".", ",")
    totals = _choice("totals", totals, "drop", "add")
    count = _choice("count", count, "day", "week")
    weeks = False if weeks is False else _choice("weeks", weeks, "iso", "mmwr")
    if not add_up and (totals or skip_blanks):
        asked = argument("totals", totals) if totals else argument("skip_blanks", True)
        raise EpidriftError(f"{asked} is about a sum. Pass {argument('add_up', True)} too.")
    wanted = None if columns is None else _renaming(columns)

    year = None if year is None else whole_number("year", year, YEARS.start, YEARS[-1])
    notes: list[Note] = []
    try:
        grid = read_grid(Path(path).expanduser(), notes, encoding, sheet, decimal)
        day_zero = DAY_ZERO_OF_1904 if grid.counts_from_1904 else DAY_ZERO
        conventions = Conventions(day_first, weeks, year, day_zero)
        table = find_table(grid, date, conventions, decimal, notes)
        del grid  # and the file's bytes with it
        times = table.times.values if isinstance(table, LongTable) else None
        rows, selection = select(table.body, times, where or {}, exclude or {}, notes)
        if count:
            counts = count_rows(table, rows, count, conventions, notes)
            frame = counts.to_frame(only_name(wanted, "A line list"))
        else:
            records = (
                long_records(table, rows, wanted, selection, add_up, notes)
                if isinstance(table, LongTable)
                else wide_records(table, rows, wanted, notes)
            )
            frame = (
                added_up(records, selection, totals, skip_blanks, notes)
                if add_up
                else only_row_per_time(records, selection, notes)
            )
    except EpidriftError as error:
        # A wrong guess at the encoding may be why a header or a label was not found.
        guesses = worded(each for each in notes if each.kind is read_as_windows_1252)
        raise EpidriftError(" ".join([f"{path}: {error}", *guesses])) from error.__cause__

    if frame.index.dtype.kind == "f" and frame.index.equals(frame.index.astype(int)):
        frame.index = frame.index.astype(int)
    if conventions.given_week_system and not conventions.weeks_used:
        notes.append(weeks_not_used(conventions.given_week_system))
    if year is not None and not any(each.kind is years_counted_on for each in notes):
        notes.append(year_not_used(year))
    if not count:
        notes.extend(findings(frame))
    # pandas copies `attrs` with every operation and stores it as JSON, so it holds plain values.
    frame.attrs = _dating_of_weeks(frame.index, table, conventions) | {"notes": worded(notes)}
    if any(each.kind is not rows_added for each in notes):  # That one tells of no fault.
        warn(notes_on_file(Path(path).name, notes), category=DataWarning)
    return frame


def _dating_of_weeks(
    index: pd.Index, table: LongTable | WideTable, conventions: Conventions
) -> dict[str, object]:
    """The `attrs` that tell a fit that each date is the first day of its week, and not the last."""
    attrs: dict[str, object] = {"weeks": conventions.weeks_used} if conventions.weeks_used else {}
    says_so = isinstance(table, LongTable) and names_a_weeks_start(table.times.header)
    if says_so and isinstance(index, pd.DatetimeIndex) and index.day_of_week.nunique() == 1:
        attrs["week_begins"] = int(index.day_of_week[0])
    return attrs


def _choice(name: str, value: object, first: str, second: str) -> str | None:
    """An argument that is None or one of two words, in lower case."""
    word = value.lower() if isinstance(value, str) else None
    if value is not None and word not in (first, second):
        raise EpidriftError(f"{argument(name)} must be {first!r} or {second!r}, not {value!r}.")
    return word


def _renaming(columns: Mapping[str, str] | Iterable[str]) -> dict[str, str]:
    """The `columns` argument as `{name: header}`."""
    headers = [columns] if isinstance(columns, str) else columns
    renaming = dict(columns) if isinstance(columns, Mapping) else tidy_names(map(str, headers))
    if not renaming:
        raise EpidriftError(
            f"{argument('columns')} is empty. Leave it out to read every numeric column."
        )
    return renaming
