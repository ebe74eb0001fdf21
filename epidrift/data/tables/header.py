"""Finding the header among titles and units, and giving each column below it a name of its own."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import count_distinct, is_blank, sample
from epidrift.data.cells.date_forms import is_date
from epidrift.data.cells.numbers import is_missing, is_number
from epidrift.data.cells.vocabulary import names_a_date, names_a_time, time_unit
from epidrift.data.files.grid import CellGrid
from epidrift.data.tables.shifts import lacks_a_cell_for_row_names, refuse_shifted_rows
from epidrift.data.wording import quoted
from epidrift.errors import EpidriftError
from epidrift.notes import Note, note


class Header(NamedTuple):
    """The rows that make up a header, and the name that they give each column, by its number."""

    rows: list[int]
    names: pd.Series


@note
def first_column_read_as_row_names(header_row: int) -> str:
    return (
        f"The header in row {header_row} is one cell short, so the first column was read as the "
        "names of the rows, as R writes them."
    )


@note
def rows_above_header_left_out(header_row: int, rows: list[str]) -> str:
    return f"Rows above the header in row {header_row} were left out: {quoted(rows)}."


@note
def column_without_header(column: int, name: str) -> str:
    return f"Column {column} has no header of its own, and was named {name!r}."


def cells_that(holds: Callable[[str], bool], head: pd.DataFrame) -> pd.DataFrame:
    """Whether something holds of each cell, as a frame of the same shape."""
    codes, texts = pd.factorize(head.to_numpy().ravel())
    verdicts = np.array(list(map(holds, texts)))
    return pd.DataFrame(verdicts[codes.reshape(head.shape)], head.index, head.columns)


def find_header(head: pd.DataFrame, dated: pd.DataFrame, is_aligned: bool) -> Header:
    """The header of a long table: the row above the data that names most columns.

    `dated` says which cells of `head` are dates. Where cells are aligned, and not merely parted by
    spaces, the rows next to that one may complete it.
    """
    numeric = cells_that(is_number, head)
    has_date = dated.any(axis=1)
    names_a_unit = cells_that(lambda text: bool(time_unit(text)), head).any(axis=1)
    is_data = _rows_of_data(has_date, numeric.sum(axis=1), names_a_unit)
    # X is a blank among counts, and a state among headers.
    nameless = cells_that(lambda text: is_missing(text) and text.lower() != "x", head)
    candidates = head.mask(numeric | nameless)[~has_date & ~is_data]
    used = ((head[is_data] if is_data.any() else head) != "").any()
    if is_data.any():
        candidates = candidates.loc[: is_data.idxmax(), used]
    if candidates.empty:
        raise EpidriftError(f"Row {head.index[0]} holds data. Add a header row above it.")

    def merit(row: int) -> tuple[int, bool, int]:
        # A row of units may be as full as the header, and a title is further from the data.
        names = candidates.loc[row].dropna()
        names_time = names_a_unit[row] or any(map(names_a_date, names))
        return names.nunique(), names_time, row if is_data.any() else -row

    top = max(candidates.index, key=merit)
    header = Header([top], head.loc[top])
    # Dates can do without a name, and so can the first column, as row names do.
    needs_name = used & (used.cumsum() > 1) & ~dated[is_data].any()
    for row in (top + 1, top - 1, top + 2):
        is_adjacent = row in (header.rows[0] - 1, header.rows[-1] + 1)
        if is_aligned and is_adjacent and row in candidates.index:
            header = _completed(header, row, head, used, needs_name)
    return header


def _rows_of_data(has_date: pd.Series, numbers: pd.Series, names_a_unit: pd.Series) -> pd.Series:
    """Which rows are data, by the surest sign that has a third as many rows as the commonest."""
    signs = (
        has_date & (numbers > 0),
        (numbers > 1) & ~names_a_unit,  # The times may be numbers.
        has_date,  # A line list may hold no number.
    )
    commonest = max(map(sum, signs))
    return next(sign for sign in signs if sign.sum() >= commonest / 3)


def _completed(
    header: Header, row: int, head: pd.DataFrame, used: pd.Series, needs_name: pd.Series
) -> Header:
    """A header with an adjacent row taken in, if that names more columns or names the time."""

    def unnamed(names: pd.Series) -> int:
        """How many columns lack the name of their own that they need."""
        return needs_name.sum() - names[needs_name & (names != "")].nunique()

    rows = sorted([*header.rows, row])
    cells = head.loc[row]
    blank = header.names == ""
    is_above = row < header.rows[0]
    gives_time = any(map(names_a_time, cells[blank & used]))
    filled_in = Header(rows, header.names.mask(blank, cells))
    if is_above and not unnamed(filled_in.names) and (gives_time or unnamed(header.names)):
        return filled_in
    stacked = stacked_header(head, rows)
    is_title = is_above and (cells.iloc[1:] == "").all() and len(used) > 2
    if unnamed(stacked.names) < unnamed(header.names) and not is_title:
        return stacked
    return filled_in if gives_time and not any(cells[~blank]) else header


def stacked_header(head: pd.DataFrame, rows: list[int]) -> Header:
    """The header that joins the cells of some rows: "Cases" above "New" gives "Cases New"."""
    names, *uppers = (head.loc[row] for row in reversed(rows))
    for upper in uppers:
        names = (spanned(upper).where(names != "", upper) + " " + names).str.strip()
    return Header(rows, names)


def spanned(row: pd.Series) -> pd.Series:
    """A row in which each cell fills the blanks to its right, as a merged one does."""
    return row[row != ""].reindex(row.index, method="ffill").fillna("")


def under_header(grid: CellGrid, header: Header, notes: list[Note]) -> pd.DataFrame:
    """The rows below a header, in columns with unique names."""
    names, top = header.names, header.rows[-1]
    body = grid.below(top)
    if body.empty:
        raise EpidriftError(f"There are no rows of data below row {top}. Check that it is whole.")
    length = grid.lengths[header.rows].max()
    if lacks_a_cell_for_row_names(grid, names, body, length):
        names, length = names.shift(fill_value=""), length + 1
        notes.append(first_column_read_as_row_names(int(top)))
    refuse_shifted_rows(grid, names, body, length, top)
    # A title is one cell. More may be the upper half of a header, which bears on the counts.
    above = [list(filter(None, row)) for row in grid.head.loc[: header.rows[0] - 1].to_numpy()]
    fuller = [", ".join(row) for row in above if len(row) > 1]
    if fuller and grid.separator != " ":
        notes.append(rows_above_header_left_out(int(top), fuller))
    kept = names.drop(1) if _has_row_numbers(grid, names, body) else names
    return _with_unique_names(body, kept, notes)


def _has_row_numbers(grid: CellGrid, names: pd.Series, body: pd.DataFrame) -> bool:
    """Whether the first column only numbers the rows, under no header, as R and pandas write it."""
    if names[1] or len(body.columns) < 3 or count_distinct(body[1]) < len(body):
        return False
    # With no other time, those numbers may be it. The last rows of the head show any dates.
    has_time = any(map(names_a_time, names)) or any(map(is_date, grid.head.tail(9).to_numpy().flat))
    # A longer integer may be a date, such as 20200317.
    return has_time and all(re.fullmatch(r"\d{1,7}", text) for text in sample(body[1]))


def _with_unique_names(body: pd.DataFrame, names: pd.Series, notes: list[Note]) -> pd.DataFrame:
    """The columns by name. One with a blank or repeated name is named by its number, if filled."""
    columns = {}
    for number, name in names.items():
        if name and name not in columns:
            columns[name] = body.get(number, np.nan)
        elif number in body and not is_blank(body[number]).all():
            made_up = f"{name} column {number}".lstrip()
            columns[made_up] = body[number]
            if number > 1 or not all(map(is_date, sample(body[number]))):
                notes.append(column_without_header(number, made_up))
    return pd.DataFrame(columns, body.index, copy=False)
