"""The grid of a text file.

`csv` defines what the rows and cells are, and reads the first rows. The rest go by quicker routes
(`lengths` and `parsing`), which hand back to `csv` where they cannot match it.
"""

import contextlib
import csv
import io
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from epidrift.data.files.comments import without_comments
from epidrift.data.files.grid import HEAD_ROWS, CellGrid, checked_lengths, grid_of, head_of
from epidrift.data.files.lengths import count_cells
from epidrift.data.files.parsing import parse_body
from epidrift.data.files.separators import find_separator
from epidrift.errors import EpidriftError
from epidrift.notes import Note

# A last line of our own, which only a quotation mark that is never closed can swallow.
_SENTINEL = "\uffff"


def read_delimited(content: bytes, decimal: str | None, notes: list[Note]) -> CellGrid:
    """The grid of some UTF-8 text. `decimal` is the decimal mark, if the user gave one."""
    content = without_comments(content, notes)
    separator = find_separator(list(islice(filter(str.strip, _lines(content)), HEAD_ROWS)))
    if separator == " ":
        content = content.replace(b"\t", b" ")
    if (cells_per_row := count_cells(content, separator)) is None:
        cells_per_row = np.fromiter(map(len, _rows(content, separator)), np.int32)
    lengths = checked_lengths(cells_per_row)
    head = head_of(_rows(content, separator), cells_per_row.max(initial=0))

    def below(top: int, as_written: bool = False) -> pd.DataFrame:
        start = _bytes_in_rows(content, separator, top)
        # With no first rows to go by, no column is taken for numbers.
        first_rows = head.iloc[:0] if as_written else head.loc[top + 1 :]
        try:
            return parse_body(content, start, separator, first_rows, lengths[top:], decimal)
        except pd.errors.ParserError:
            return grid_of(_rows(content, separator)).below(top)

    return CellGrid(head, lengths, below, separator)


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8")


def _bytes_in_rows(content: bytes, separator: str, count: int) -> int:
    """The size of the first rows. They may take more lines than that, by line ends in cells."""
    rows = islice(_rows(content, separator), count)
    lines = count + sum(cell.count("\n") for row in rows for cell in row)
    return len("".join(islice(_lines(content), lines)).encode())


def _rows(content: bytes, separator: str) -> Iterator[list[str]]:
    """The cells of each row, by `csv`. A quotation that is never closed is an error."""
    lines = map(str.strip, _lines(content)) if separator == " " else _lines(content)
    reader = csv.reader(chain(lines, [_SENTINEL]), delimiter=separator, skipinitialspace=True)
    number = 1
    with contextlib.suppress(csv.Error):  # The open cell has outgrown csv's limit.
        for row in reader:
            if row == [_SENTINEL]:
                return
            if row and row[-1].endswith(_SENTINEL):
                break
            yield row
            number += 1
    raise EpidriftError(
        f"A cell in row {number} never ends. Close its quotation mark, "
        "and check that the file is a table."
    )
