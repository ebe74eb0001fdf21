"""Finding the header, and giving each column below it a name of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import how_many, is_blank, sample
from epidrift.data.cells.dates import is_date
from epidrift.data.cells.names import quoted
from epidrift.data.cells.numbers import is_missing, is_number
from epidrift.data.cells.vocabulary import names_a_date, time_unit
from epidrift.data.files.grid import Grid
from epidrift.data.tables.shifts import lacks_a_cell_for_row_names, refuse_shifted_rows
from epidrift.errors import EpidriftError


class Header(NamedTuple):
    rows: list[int]
    # Of every column, by its number.
    names: pd.Series


def cells_that(holds: Callable[[str], bool], head: pd.DataFrame) -> pd.DataFrame:
    codes, texts = pd.factorize(head.to_numpy().ravel())
    found = np.array(list(map(holds, texts)))[codes]
    return pd.DataFrame(found.reshape(head.shape), head.index, head.columns)


def find_header(head: pd.DataFrame, dated: pd.DataFrame, is_aligned: bool) -> Header:
    """The row above the first record that names most columns, and any that complete it.

    Only where cells are aligned, and not merely parted by spaces, can two rows be joined.
    """
    numeric, has_date = cells_that(is_number, head), dated.any(axis=1)
    names_time = cells_that(lambda text: bool(time_unit(text)), head).any(axis=1)
    # Times may be numbers, and a line list may hold none.
    kinds = has_date & numeric.any(axis=1), (numeric.sum(axis=1) > 1) & ~names_time, has_date
    records = next((kind for kind in kinds if 3 * kind.sum() >= max(map(sum, kinds)) > 0), has_date)
    # X is a blank among counts, and a state among headers.
    nameless = cells_that(lambda text: is_missing(text) and text.lower() != "x", head)
    names = head.mask(numeric | nameless)[~has_date & ~records]
    used = (head[records] != "").any() if records.any() else (head != "").any()
    if records.any():
        names = names.loc[: records.idxmax(), used]
    if names.empty:
        raise EpidriftError(f"Row {head.index[0]} holds data. Add a header row above it.")

    def merit(row: int) -> tuple[int, bool, int]:
        """A row of units may be as full as the header, and a title is further up."""
        texts = names.loc[row].dropna()
        timed = names_time[row] or any(map(names_a_date, texts))
        return texts.nunique(), timed, row if records.any() else -row

    def lacks(names: pd.Series) -> int:
        """Dates can do without a name, and so can the first column, as row names do."""
        own = names[used & (used.cumsum() > 1) & ~dated[records].any()]
        return len(own) - own[own != ""].nunique()

    top = max(names.index, key=merit)
    found = Header([top], head.loc[top])
    for row in (top + 1, top - 1, top + 2) * is_aligned:
        rows = sorted([*found.rows, row])
        if row not in names.index or rows[-1] - rows[0] > len(found.rows):
            continue
        other, blank = head.loc[row], found.names == ""
        filled = found.names.mask(blank, other)
        is_title = row < top and (other.iloc[1:] == "").all() and len(used) > 2
        gives_time = any(time_unit(text) or names_a_date(text) for text in other[blank & used])
        if not lacks(filled) and row < top and (gives_time or lacks(found.names)):
            found = Header(rows, filled)
        elif lacks(both := joined(head.loc[rows])) < lacks(found.names) and not is_title:
            found = Header(rows, both)
        elif gives_time and not any(other[~blank]):
            found = Header(rows, filled)
    return found


def joined(rows: pd.DataFrame) -> pd.Series:
    """A cell of an upper row spans the blanks to its right, as a merged one does."""
    names, *uppers = (rows.loc[row] for row in reversed(rows.index))
    for upper in uppers:
        spanning = upper[upper != ""].reindex(upper.index, method="ffill").fillna("")
        names = (spanning.where(names != "", upper) + " " + names).str.strip()
    return names


def under_header(grid: Grid, found: Header, notes: list[str]) -> pd.DataFrame:
    rows, header, top = *found, found.rows[-1]
    body = grid.below(top)
    if body.empty:
        raise EpidriftError(f"There are no rows of data below row {top}. Check that it is whole.")
    length = grid.lengths[rows].max()
    if lacks_a_cell_for_row_names(grid, header, body, length):
        header, length = header.shift(fill_value=""), length + 1
        notes.append(
            f"The header in row {top} is one cell short, so the first column was read as the "
            "names of the rows, as R writes them."
        )
    refuse_shifted_rows(grid, header, body, length, top)
    # A title is one cell. More may be the upper half of a header, which bears on the counts.
    above = [list(filter(None, row)) for row in grid.head.loc[: rows[0] - 1].to_numpy()]
    if fuller := [", ".join(row) for row in above if len(row) > 1 and grid.separator != " "]:
        notes.append(f"Rows above the header in row {top} were left out: {quoted(fuller)}.")
    # With no other time, those numbers may be it.
    timed = any(time_unit(name) or names_a_date(name) for name in header) or any(
        map(is_date, grid.head.tail(9).to_numpy().ravel())
    )
    numbered = not header[1] and timed and _numbers_the_rows(body)
    names: dict[int, str] = {}
    taken: set[str] = set()
    for at, name in header.items():
        if name and name not in taken:
            names[at] = name
            taken.add(name)
        elif at in body and not is_blank(body[at]).all() and not (at == 1 and numbered):
            names[at] = f"{name} column {at}".lstrip()
            if at > 1 or not all(map(is_date, sample(body[at]))):
                notes.append(f"Column {at} has no header of its own, and was named {names[at]!r}.")
    columns = {name: body.get(at, np.nan) for at, name in names.items()}
    return pd.DataFrame(columns, body.index, copy=False)


def _numbers_the_rows(body: pd.DataFrame) -> bool:
    """R and pandas write the numbers of the rows first, under no header."""
    if len(body.columns) < 3 or how_many(body[1]) < len(body):
        return False
    numbers = sample(body[1])
    return all(text.isdecimal() and len(text) < 8 for text in numbers)
