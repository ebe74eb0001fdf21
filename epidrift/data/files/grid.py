"""The cells of a file, before anything is known of its table, and the limits on their number."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import TextBlock, text_column, trimmed, without_empty_rows
from epidrift.errors import EpidriftError

BYTE_LIMIT = 1_000_000_000
CELL_LIMIT = 250_000_000
_CUT_IT_DOWN = "Cut it down to the regions or columns you need."
# The separator, the header and the kind of each column are looked for in this many rows.
HEAD_ROWS = 200


class KeywordNeededError(EpidriftError):
    """A file that a keyword of `read_cases` would open. Callers without it have other remedies."""

    def __init__(self, finding: str, remedy: str) -> None:
        super().__init__(f"{finding} {remedy}")
        self.finding = finding


@dataclass(frozen=True)
class CellGrid:
    """A file's cells, with rows and columns numbered from 1 as in a spreadsheet.

    Only the first rows are read at once. The rest are parsed when the header has been found.
    """

    head: pd.DataFrame
    """The first `HEAD_ROWS` rows that are not empty, as trimmed text, padded with ""."""
    lengths: pd.Series
    """How many cells each row of the file has before the padding."""
    below: Callable[..., pd.DataFrame]
    """`below(top, as_written=False)` gives the rows under `top` that are not empty.

    `as_written` keeps even numbers as text.
    """
    separator: str | None = None
    """None for a workbook."""
    counts_from_1904: bool = False
    """Whether it is a workbook whose serial numbers of days do."""


def grid_of(rows: Iterable[Sequence[str]]) -> CellGrid:
    """The grid of rows that another reader has cut into cells."""
    # Through the cache the repeats of a value share one string, which saves most of the memory.
    shared = lru_cache(maxsize=2**18)(str)
    kept = [list(map(shared, row)) for row in rows]
    lengths = checked_lengths(np.array(list(map(len, kept))))
    width = lengths.to_numpy().max(initial=0)

    def below(top: int, as_written: bool = False) -> pd.DataFrame:
        columns = {
            number: text_column([TextBlock.of(cells)])
            for number, cells in enumerate(_padded(kept[top:], width).T, start=1)
        }
        return without_empty_rows(pd.DataFrame(columns, lengths.index[top:]))

    return CellGrid(head_of(kept, width), lengths, below)


def head_of(rows: Iterable[Sequence[str]], width: int) -> pd.DataFrame:
    """The `head` of a grid with these rows."""
    numbered = enumerate((list(map(trimmed, row)) for row in rows), start=1)
    filled = dict(islice(((number, row) for number, row in numbered if any(row)), HEAD_ROWS))
    if not filled:
        raise EpidriftError("There is nothing in it. Check that the table was saved whole.")
    cells = _padded(list(filled.values()), width)
    return pd.DataFrame(cells, list(filled), range(1, width + 1), dtype=object)


def checked_lengths(cells_per_row: np.ndarray) -> pd.Series:
    """The `lengths` of a grid. Its longest row must not pad the table beyond the limit."""
    lengths = pd.Series(np.asarray(cells_per_row, np.int32), range(1, len(cells_per_row) + 1))
    if len(lengths):
        check_cells(f"With row {lengths.idxmax()} the table", len(lengths), int(lengths.max()))
    return lengths


def check_cells(subject: str, rows: int, width: int) -> None:
    if rows * width > CELL_LIMIT:
        raise EpidriftError(
            f"{subject} has {rows:,} rows of {width:,} columns, and the limit is "
            f"{CELL_LIMIT:,} cells. {_CUT_IT_DOWN}"
        )


def check_size(subject: str, size: int) -> None:
    if size > BYTE_LIMIT:
        raise EpidriftError(
            f"{subject} holds {size:,} bytes or more, and the limit is {BYTE_LIMIT:,} bytes. "
            f"{_CUT_IT_DOWN}"
        )


def _padded(rows: Sequence[Sequence[str]], width: int) -> np.ndarray:
    """Rows of any lengths as one array of shape (rows, width), filled up with ""."""
    cells = np.full((len(rows), width), "", dtype=object)
    for padded, row in zip(cells, rows, strict=True):
        padded[: len(row)] = row
    return cells
