"""Rows whose cells do not stand under their headers."""

import re

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import how_many, is_blank, texts_of
from epidrift.data.cells.dates import is_date
from epidrift.data.cells.numbers import is_number
from epidrift.data.cells.vocabulary import names_a_date
from epidrift.data.files.grid import HEAD_ROWS, Grid
from epidrift.errors import EpidriftError

_SPLIT_NUMBER = re.compile(r"(?:^|,)[1-9]\d{0,2},\d{3}(?:[,.]|$)")
_MORE = (
    "Row {row} has more cells than the header in row {top}. Name every column, and quote cells "
    "that hold a separator."
)
_FEWER = (
    "Row {row} has fewer cells than the header in row {top}, and spaces part the columns. Write NA "
    "in blank cells, and quote names that hold a space."
)


def lacks_a_cell_for_row_names(
    grid: Grid, header: pd.Series, body: pd.DataFrame, length: int
) -> bool:
    if grid.separator is None or length + 1 not in body or not header[1]:
        return False
    lengths = grid.lengths[body.index]
    # A row of one cell is a footnote, or the name that pandas prints above its index.
    if ((lengths != length + 1) & (lengths > 1)).any() or how_many(body[1]) < len(body):
        return False
    first = grid.head.loc[grid.head.index.intersection(lengths.index[lengths > 1][:HEAD_ROWS])]
    if first.empty or (first[length + 1] == "").all():  # a separator ends each row
        return False
    if grid.separator == "," and all(_SPLIT_NUMBER.search(",".join(row)) for row in first.values):
        return False
    # Dates under a header that names them are in their place, and another column has no name.
    in_place = (names_a_date(header[at]) and is_date(cell) for at, cell in first.iloc[0].items())
    return not any(in_place)


def refuse_shifted_rows(
    grid: Grid, header: pd.Series, body: pd.DataFrame, length: int, top: int
) -> None:
    """An unquoted 1,234 pushes the rest of its row one cell to the right.

    Where spaces part the columns, a blank cell pulls the rest to the left.
    """
    named, lengths = header.index[header != ""].max(), grid.lengths[top:]
    if lengths.max() <= named and (grid.separator != " " or lengths.min() >= length):
        return
    lengths = lengths[body.index].to_numpy()
    spilt = np.zeros(len(body), bool)
    for _, column in body.loc[:, named + 1 :].items():
        spilt |= ~is_blank(column)
    # Where the row ends in a blank, nothing spills, and only its length gives it away.
    longer = (lengths > max(length, lengths.min())) & (grid.separator == ",")
    shorter = (lengths < length) & (grid.separator == " ")
    suspects = np.flatnonzero(spilt | longer | shorter)
    if len(suspects) <= HEAD_ROWS:
        texts = texts_of(body.iloc[suspects]).to_numpy()
        suspects = suspects[[not _is_footnote(list(each), grid.separator) for each in texts]]
    # Only the text shows that 1,034 was split, since 034 is parsed as 34.
    written = grid.below(top, as_written=True) if longer[suspects].any() else body
    for some in np.array_split(suspects, len(suspects) // 10_000 + 1):
        for at, cells in zip(some, texts_of(written.loc[body.index[some]]).values, strict=True):
            shifted = spilt[at] or shorter[at] or _SPLIT_NUMBER.search(",".join(cells))
            if shifted and not _is_footnote(list(cells), grid.separator):
                fault = _FEWER if shorter[at] else _MORE
                raise EpidriftError(fault.format(row=body.index[at], top=top))


def _is_footnote(cells: list[str], separator: str | None) -> bool:
    """It may hold any number of separators, and a year. Among spaces it may hold a date too."""
    numbers, dates = sum(map(is_number, cells)), sum(map(is_date, cells))
    if separator == " " and cells[0][:1].isalpha():
        return numbers + dates <= 1
    return not dates and numbers <= 1 and not is_number(cells[0])
