"""The cells of a file, with rows and columns numbered as a spreadsheet does."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, Protocol

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import Strings, text_column, trimmed, without_empty_rows
from epidrift.errors import EpidriftError

BYTE_LIMIT = 1_000_000_000
CELL_LIMIT = 250_000_000
# The separator, the header and the kind of each column are looked for in this many rows.
HEAD_ROWS = 200


class Below(Protocol):
    def __call__(self, top: int, as_written: bool = False) -> pd.DataFrame:
        """The rows under `top` that are not empty. `as_written` keeps even numbers as text."""


@dataclass(frozen=True)
class Grid:
    # The first rows that are not empty, as trimmed text, padded with "".
    head: pd.DataFrame
    # How many cells each row has before the padding.
    lengths: pd.Series
    below: Below
    # None for a workbook.
    separator: str | None = None


def grid_of(rows: Iterable[Sequence[str]], separator: str | None = None) -> Grid:
    """From rows that another reader has cut into cells."""
    # With the cache, the repeats of a value share one string, which saves most of the memory.
    shared = lru_cache(maxsize=2**18)(str)
    kept = [list(map(shared, row)) for row in rows]
    lengths = row_lengths(list(map(len, kept)))

    def below(top: int, as_written: bool = False) -> pd.DataFrame:
        cells = _padded(kept[top:], lengths.max())
        columns = {
            at: text_column([Strings.of(column)]) for at, column in enumerate(cells.T, start=1)
        }
        return without_empty_rows(pd.DataFrame(columns, lengths.index[top:]))

    return Grid(head_of(kept, lengths.to_numpy().max(initial=0)), lengths, below, separator)


def head_of(rows: Iterable[Sequence[str]], width: int) -> pd.DataFrame:
    numbered = enumerate((list(map(trimmed, row)) for row in rows), start=1)
    filled = dict(islice(((number, row) for number, row in numbered if any(row)), HEAD_ROWS))
    if not filled:
        raise EpidriftError("There is nothing in it. Check that the table was saved whole.")
    cells = _padded(list(filled.values()), width)
    return pd.DataFrame(cells, list(filled), range(1, width + 1), dtype=object)


def row_lengths(lengths: Any) -> pd.Series:
    lengths = pd.Series(np.asarray(lengths, np.int32), pd.RangeIndex(1, len(lengths) + 1))
    if len(lengths):
        check_cells(len(lengths), int(lengths.max()), f"With row {lengths.idxmax()} the table")
    return lengths


def check_cells(rows: int, width: int, subject: str) -> None:
    if rows * width > CELL_LIMIT:
        raise _too_large(f"{subject} has {rows:,} rows of {width:,} columns", CELL_LIMIT, "cells")


def check_size(subject: str, size: int) -> None:
    if size > BYTE_LIMIT:
        raise _too_large(f"{subject} holds {size:,} bytes or more", BYTE_LIMIT, "bytes")


def _too_large(finding: str, limit: int, unit: str) -> EpidriftError:
    return EpidriftError(
        f"{finding}, and the limit is {limit:,} {unit}. "
        "Cut it down to the regions or columns you need."
    )


def _padded(rows: Sequence[Sequence[str]], width: int) -> Any:
    cells = np.full((len(rows), width), "", dtype=object)
    lengths = np.array(list(map(len, rows)), int)
    cells[np.arange(width) < lengths[:, None]] = [text for row in rows for text in row]
    return cells
