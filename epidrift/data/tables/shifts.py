"""Rows whose cells do not stand under their headers.

Here `names` has the header's name for each column, and `length` is the header's number of cells.
"""

import re

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import count_distinct, is_blank, texts_of
from epidrift.data.cells.date_forms import is_date
from epidrift.data.cells.numbers import is_number
from epidrift.data.cells.vocabulary import names_a_date
from epidrift.data.files.grid import HEAD_ROWS, CellGrid
from epidrift.errors import EpidriftError

_SPLIT_NUMBER = re.compile(r"(?:^|,)[1-9]\d{0,2},\d{3}(?:[,.]|$)")


def lacks_a_cell_for_row_names(
    grid: CellGrid, names: pd.Series, body: pd.DataFrame, length: int
) -> bool:
    """Whether each row begins with a name of its own that the header skips, as R writes it."""
    if grid.separator is None or length + 1 not in body or not names[1]:
        return False
    lengths = grid.lengths[body.index]
    # A row of one cell is a footnote, or the name that pandas prints above its index.
    lengths = lengths[lengths > 1]
    if (lengths != length + 1).any() or count_distinct(body[1]) < len(body):
        return False
    first_rows = grid.head.loc[grid.head.index.intersection(lengths.index[:HEAD_ROWS])]
    ends_in_separator = (first_rows[length + 1] == "").all()
    have_split_numbers = grid.separator == "," and all(
        map(_has_split_number, first_rows.to_numpy())
    )
    # Dates under a header that names them are in their place, and another column has no name.
    return not (ends_in_separator or have_split_numbers) and not any(
        names_a_date(names[column]) and is_date(cell) for column, cell in first_rows.iloc[0].items()
    )


def refuse_shifted_rows(
    grid: CellGrid, names: pd.Series, body: pd.DataFrame, length: int, top: int
) -> None:
    """Raise an error for the first row below `top` whose cells have moved, unless it is a footnote.

    An unquoted 1,234 pushes the rest of its row one cell to the right. Where spaces part the
    columns, a blank cell pulls the rest to the left.
    """
    last_named = names.index[names != ""].max()
    lengths = grid.lengths[top:]
    if lengths.max() <= last_named and (grid.separator != " " or lengths.min() >= length):
        return
    lengths = lengths[body.index].to_numpy()
    spills = np.zeros(len(body), bool)
    for _, column in body.loc[:, last_named + 1 :].items():
        spills |= ~is_blank(column)
    # Where the row ends in a blank, nothing spills, and only its length gives it away.
    is_long = (lengths > max(length, lengths.min())) & (grid.separator == ",")
    is_short = (lengths < length) & (grid.separator == " ")
    suspects = np.flatnonzero(spills | is_long | is_short)
    if len(suspects) <= HEAD_ROWS:  # Footnotes alone are no reason to parse the file again.
        rows = texts_of(body.iloc[suspects]).to_numpy()
        suspects = suspects[[not _is_footnote(cells, grid.separator) for cells in rows]]
    # Only the text shows that 1,034 was split, since 034 is parsed as 34.
    written = grid.below(top, as_written=True) if is_long[suspects].any() else body
    # They are turned into text in batches, as the first is usually the fault.
    for batch in np.array_split(suspects, len(suspects) // 10_000 + 1):
        rows = texts_of(written.loc[body.index[batch]]).to_numpy()
        for at, cells in zip(batch, rows, strict=True):
            is_shifted = spills[at] or is_short[at] or _has_split_number(cells)
            if is_shifted and not _is_footnote(cells, grid.separator):
                raise _shifted_row(body.index[at], top, is_short[at])


def _shifted_row(row: int, top: int, is_short: bool) -> EpidriftError:
    return EpidriftError(
        f"Row {row} has fewer cells than the header in row {top}, and spaces part the columns. "
        "Write NA in blank cells, and quote names that hold a space."
        if is_short
        else f"Row {row} has more cells than the header in row {top}. Name every column, and quote "
        "cells that hold a separator."
    )


def _has_split_number(cells: np.ndarray) -> bool:
    return bool(_SPLIT_NUMBER.search(",".join(cells)))


def _is_footnote(cells: np.ndarray, separator: str | None) -> bool:
    """Whether a row is words, with one number at most. Among spaces that may be a date instead."""
    numbers, dates = sum(map(is_number, cells)), sum(map(is_date, cells))
    if separator == " " and cells[0][:1].isalpha():
        return numbers + dates <= 1
    return not dates and numbers <= 1 and not is_number(cells[0])
