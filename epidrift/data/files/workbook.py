"""Workbooks (xlsx, xlsb, xls and ods): choosing the sheet, and writing its values as text."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import python_calamine
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

from epidrift.data.cells.date_forms import is_date
from epidrift.data.cells.names import label_key
from epidrift.data.cells.numbers import is_number
from epidrift.data.cells.vocabulary import time_unit
from epidrift.data.files.grid import (
    HEAD_ROWS,
    CellGrid,
    KeywordNeededError,
    check_cells,
    check_size,
    grid_of,
)
from epidrift.data.wording import quoted
from epidrift.errors import EpidriftError, unknown
from epidrift.notes import Note, note
from epidrift.spelling import argument

MergedRange = tuple[tuple[int, int], tuple[int, int]]
"""The row and the column of its first cell, and of its last."""

# The column and the row of a cell that is not empty, in an xlsx sheet.
_FILLED_CELL = re.compile(rb'c r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
# The mark of the 1904 system in xlsx, in ods, and in xls: a DATEMODE record of 1, then PRECISION.
_FROM_1904 = re.compile(
    rb"""date1904=["'](?:1|true)|null-date [^>]*"1904|\x22\0\x02\0\x01\0\x0e\0\x02\0"""
)
# A cover sheet may have one date and a few numbers too.
_FEWEST_DATES, _FEWEST_NUMBERS = 2, 4


@note
def sheets_left_out(names: list[str]) -> str:
    return f"Sheets without dates were left out: {quoted(names)}."


def read_workbook(content: bytes, sheet: str | None, notes: list[Note]) -> CellGrid:
    """The cells of the named sheet, or else of the only one that holds a table."""
    try:
        _check_extent(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        name = _only_table(book, names, notes) if sheet is None else _named(names, sheet)
        grid = grid_of(_rows(book, name))
        return replace(grid, counts_from_1904=bool(_FROM_1904.search(_settings(content))))
    except (EpidriftError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib and calamine share no base class
        raise EpidriftError(
            f"This is no readable .xls, .xlsx or .ods workbook ({error}). Check that it is whole "
            "and has no password, or save the table as CSV."
        ) from error


def _check_extent(content: bytes) -> None:
    """Refuse a workbook that is too large, before it is opened.

    calamine lays a sheet out in full, so one stray cell far away could take all the memory.
    """
    if not content.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_size("Unpacked, the workbook", sum(part.file_size for part in archive.infolist()))
    for part in filter(re.compile(r".*worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
        columns, last_row = set(), b"0"
        for cell in _FILLED_CELL.finditer(archive.read(part)):
            columns.add(cell[1])
            last_row = cell[2]
        check_cells("A sheet", int(last_row), max(map(_column_number, columns), default=0))


def _settings(content: bytes) -> bytes:
    """The part of a workbook that says how it numbers days. calamine does not tell."""
    if not content.startswith(b"PK"):
        return content
    archive = zipfile.ZipFile(io.BytesIO(content))
    return b"".join(map(archive.read, {"xl/workbook.xml", "content.xml"} & {*archive.namelist()}))


def _column_number(letters: bytes) -> int:
    """The number of a spreadsheet's column: A is 1, and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def _named(names: list[str], wanted: str) -> str:
    if not (matches := [name for name in names if label_key(name) == label_key(wanted)]):
        raise unknown("sheet", wanted, names)
    return wanted if wanted in matches else matches[0]


def _only_table(book: CalamineWorkbook, names: list[str], notes: list[Note]) -> str:
    """The one sheet with dates or, if there is none, with numbers or with anything at all."""
    if len(names) == 1:  # It need not be read twice.
        return names[0]
    heads = {name: list(chain(*_rows(book, name, HEAD_ROWS))) for name in names}
    filled = [name for name in names if any(heads[name])] or names[:1]
    dated = [name for name in filled if sum(map(is_date, heads[name])) >= _FEWEST_DATES]
    numeric = [name for name in filled if sum(map(is_number, heads[name])) >= _FEWEST_NUMBERS]
    tables = dated or numeric or filled
    if len(tables) > 1:
        raise KeywordNeededError(
            f"The workbook has the sheets {quoted(tables)}.",
            f"Choose one: {argument('sheet', tables[0])}.",
        )
    if others := [name for name in filled if name not in tables]:
        notes.append(sheets_left_out(others))
    return tables[0]


def _sheet(book: CalamineWorkbook, name: str) -> tuple[CalamineSheet, list[MergedRange]]:
    """A sheet and its merged cells. Newer versions of calamine must be asked for those."""
    if not hasattr(python_calamine, "MergedCellsNotSupported"):
        sheet = book.get_sheet_by_name(name)
        return sheet, sheet.merged_cell_ranges or []
    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        return sheet, sheet.merged_cell_ranges
    except python_calamine.MergedCellsNotSupported:  # in ods
        return book.get_sheet_by_name(name, load_merged_cells=False), []


def _rows(book: CalamineWorkbook, name: str, most: int | None = None) -> Iterator[list[str]]:
    """The texts of each row, or for a glance at the sheet of the first `most`."""
    sheet, merged = _sheet(book, name)
    rows = sheet.to_python(skip_empty_area=False, nrows=most)
    if most is None:
        for (top, column), (bottom, _) in merged:
            _fill_down(rows, range(top, min(bottom + 1, len(rows))), column)
    for row in rows:
        while row and row[-1] == "":
            row.pop()
        yield list(map(_as_text, row))


def _fill_down(rows: list[list], merged: range, column: int) -> None:
    """Copy a merged date, label or year into each of its rows. A count must not be repeated."""
    if len(merged) < 2 or column >= len(rows[merged[0]]):
        return
    first = rows[merged[0]]
    above = (str(row[column]) for row in rows[: min(merged[0], 10)])  # where its header may be
    is_in_body = any(isinstance(each, int | float) for each in first)
    is_count = is_number(str(first[column])) and not any(map(time_unit, above))
    if is_in_body and not is_count:
        for at in merged:
            rows[at][column] = first[column]


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, a stored 1.234 cannot be taken for 1234.
        return f"{value:.0f}" if value.is_integer() else np.format_float_scientific(value, trim="-")
    return str(value)
