"""The cells of a file as text, with rows and columns numbered as a spreadsheet does."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError

BYTE_LIMIT = 1_000_000_000
CELL_LIMIT = 250_000_000
# The separator, the header and the column of dates are looked for in this many rows.
HEAD_ROWS = 200
# Marks that cannot be seen and that `str.strip` leaves.
_INVISIBLE = "\0\x1a\ufeff\u200b\u200e\u200f"


@dataclass(frozen=True)
class Grid:
    # Trimmed text. Empty rows are left out, and short ones are padded with "".
    cells: pd.DataFrame
    # How many cells each row had before the padding.
    lengths: pd.Series
    # None for a workbook.
    separator: str | None


def grid_of(rows: Iterable[Sequence[str]], separator: str | None = None) -> Grid:
    # With the cache, the repeats of a value share one string, which saves most of the memory.
    trimmed = lru_cache(maxsize=2**18)(_trimmed)
    texts: list[str] = []
    numbers: list[int] = []
    lengths: list[int] = []
    width = 0
    for number, row in enumerate(rows, start=1):
        if any(row := list(map(trimmed, row))):
            texts += row
            numbers.append(number)
            lengths.append(len(row))
            width = max(width, len(row))
            if len(numbers) * width > CELL_LIMIT:
                raise _too_large(f"By row {number} the table has {width:,} columns", "cells")
    if not texts:
        raise EpidriftError("There is nothing in it. Check that the table was saved whole.")
    padded = np.full((len(numbers), width), "", dtype=object)
    padded[np.arange(width) < np.array(lengths)[:, None]] = texts
    cells = pd.DataFrame(padded, numbers, range(1, width + 1), dtype=object, copy=False)
    return Grid(cells, pd.Series(lengths, cells.index), separator)


def check_size(subject: str, size: int) -> None:
    if size > BYTE_LIMIT:
        raise _too_large(f"{subject} holds {size:,} bytes", "bytes")


def _too_large(finding: str, unit: str) -> EpidriftError:
    limit = BYTE_LIMIT if unit == "bytes" else CELL_LIMIT
    return EpidriftError(
        f"{finding}, and the limit is {limit:,} {unit}. "
        "Cut it down to the regions or columns you need."
    )


def _trimmed(text: str) -> str:
    return text.strip().strip(_INVISIBLE).strip()
