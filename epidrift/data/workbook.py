"""xlsx workbooks: choosing the sheet, and writing its values as text."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from epidrift.data.dates import is_date
from epidrift.data.grid import HEAD_ROWS, Grid, check_size, grid_of
from epidrift.data.names import label_key, quoted
from epidrift.errors import EpidriftError, unknown

# openpyxl has no public type for a read-only sheet.
Sheet = Any


def read_workbook(content: bytes, sheet: str | None, notes: list[str]) -> Grid:
    import openpyxl  # slow to import, and most files are text

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size("Unpacked, the workbook", sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which do not bear on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            with contextlib.closing(book):
                sheets = {each.title: each for each in book.worksheets}
                name = _only_table(sheets, notes) if sheet is None else _named(sheets, sheet)
                return grid_of(_rows(sheets[name]))
    except (EpidriftError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl share no base class
        raise EpidriftError(
            f"This is a zip archive but no readable xlsx workbook ({error}). "
            "Unpack it, or save the table as CSV or xlsx."
        ) from error


def _named(sheets: dict[str, Sheet], wanted: str) -> str:
    matches = [name for name in sheets if label_key(name) == label_key(wanted)]
    if not matches:
        raise unknown("sheet", wanted, sheets)
    return wanted if wanted in matches else matches[0]


def _only_table(sheets: dict[str, Sheet], notes: list[str]) -> str:
    heads = {name: list(chain(*islice(_rows(each), HEAD_ROWS))) for name, each in sheets.items()}
    filled = [name for name in sheets if any(heads[name])] or list(sheets)[:1]
    tables = [name for name in filled if sum(map(is_date, heads[name])) > 1] or filled
    if len(tables) > 1:
        raise EpidriftError(
            f"The workbook has the sheets {quoted(tables)}. Choose one: sheet={tables[0]!r}."
        )
    if others := [name for name in filled if name not in tables]:
        notes.append(f"Sheets without dates were left out: {quoted(others)}.")
    return tables[0]


def _rows(sheet: Sheet) -> Iterator[list[str]]:
    # Some programs record too small an extent, and openpyxl would stop there.
    sheet.reset_dimensions()
    for values in sheet.values:
        row = list(values)
        while row and row[-1] is None:
            row.pop()
        yield list(map(_as_text, row))


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, a stored 1.234 cannot be taken for 1234.
        return f"{value:.0f}" if value.is_integer() else np.format_float_scientific(value, trim="-")
    return "" if value is None else str(value)
