"""Workbooks (xlsx, xlsb, xls and ods): choosing the sheet, and writing its values as text."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

from epidrift.data.cells.dates import is_date
from epidrift.data.cells.names import label_key, quoted
from epidrift.data.cells.numbers import is_number
from epidrift.data.cells.vocabulary import time_unit
from epidrift.data.files.grid import HEAD_ROWS, Grid, check_cells, check_size, grid_of
from epidrift.errors import EpidriftError, unknown

# The column and the row of a cell that is not empty, in an xlsx sheet.
_FILLED_CELL = re.compile(rb'c r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')


def read_workbook(content: bytes, sheet: str | None, notes: list[str]) -> Grid:
    try:
        _check_extent(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        name = _only_table(book, names, notes) if sheet is None else _named(names, sheet)
        return grid_of(_rows(book.get_sheet_by_name(name)))
    except (EpidriftError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib and calamine share no base class
        raise EpidriftError(
            f"This is no readable .xls, .xlsx or .ods workbook ({error}). Check that it is whole "
            "and has no password, or save the table as CSV."
        ) from error


def _check_extent(content: bytes) -> None:
    """calamine lays a sheet out in full, so one stray cell far away could take all the memory."""
    if not content.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size("Unpacked, the workbook", sum(part.file_size for part in archive.infolist()))
    for part in filter(re.compile(r".*worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
        letters, last = set(), b"0"
        for cell in _FILLED_CELL.finditer(archive.read(part)):
            letters.add(cell[1])
            last = cell[2]
        widths = (sum((c - 64) * 26**k for k, c in enumerate(each[::-1])) for each in letters)
        check_cells(int(last), max(widths, default=0), "A sheet")


def _named(names: list[str], wanted: str) -> str:
    matches = [name for name in names if label_key(name) == label_key(wanted)]
    if not matches:
        raise unknown("sheet", wanted, names)
    return wanted if wanted in matches else matches[0]


def _only_table(book: CalamineWorkbook, names: list[str], notes: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    heads = {name: list(chain(*_rows(book.get_sheet_by_name(name), HEAD_ROWS))) for name in names}
    filled = [name for name in names if any(heads[name])] or names[:1]
    dated = [name for name in filled if sum(map(is_date, heads[name])) > 1]
    tables = dated or [name for name in filled if sum(map(is_number, heads[name])) > 3] or filled
    if len(tables) > 1:
        raise EpidriftError(
            f"The workbook has the sheets {quoted(tables)}. Choose one: sheet={tables[0]!r}."
        )
    if others := [name for name in filled if name not in tables]:
        notes.append(f"Sheets without dates were left out: {quoted(others)}.")
    return tables[0]


def _rows(sheet: CalamineSheet, most: int | None = None) -> Iterator[list[str]]:
    rows = sheet.to_python(skip_empty_area=False, nrows=most)
    for (top, column), (bottom, _) in [] if most else sheet.merged_cell_ranges or []:
        _fill_down(rows, range(top, min(bottom + 1, len(rows))), column)
    for row in rows:
        while row and row[-1] == "":
            row.pop()
        yield list(map(_as_text, row))


def _fill_down(rows: list[list[Any]], merged: range, column: int) -> None:
    """A merged date, label or year holds for each of its rows. A count must not be repeated."""
    if len(merged) < 2 or column >= len(first := rows[merged[0]]):
        return
    above = (str(row[column]) for row in rows[: min(merged[0], 10)])
    in_the_body = any(isinstance(each, int | float) for each in first)
    if in_the_body and (not is_number(str(first[column])) or any(map(time_unit, above))):
        for at in merged:
            rows[at][column] = first[column]


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, a stored 1.234 cannot be taken for 1234.
        return f"{value:.0f}" if value.is_integer() else np.format_float_scientific(value, trim="-")
    return str(value)
