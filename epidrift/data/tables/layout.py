"""Where the table lies in a grid of cells, and whether its dates run down or across."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import map_texts
from epidrift.data.cells.date_forms import in_any_year, is_date, is_yearless
from epidrift.data.cells.dates import Conventions, read_dates
from epidrift.data.cells.numbers import NumberReader, is_missing, is_number
from epidrift.data.files.grid import CellGrid
from epidrift.data.tables.header import (
    cells_that,
    find_header,
    spanned,
    stacked_header,
    under_header,
)
from epidrift.data.tables.times import RowTimes, find_times
from epidrift.data.tables.years import counted_on, years_counted_on
from epidrift.data.wording import quoted
from epidrift.errors import EpidriftError
from epidrift.notes import Note, note
from epidrift.spelling import argument


@dataclass(frozen=True)
class LongTable:
    """A table with a column of times. Its `body` has unique headers, and the file's row numbers."""

    body: pd.DataFrame
    numbers: NumberReader
    times: RowTimes


@dataclass(frozen=True)
class WideTable:
    """A table with dates as headers, and a row for each region."""

    body: pd.DataFrame
    numbers: NumberReader
    measures: dict[str, pd.Series]
    """For each thing counted, such as cases, the date of each of its headers. A lone one is ""."""


@note
def undated_columns_left_out(headers: list[str]) -> str:
    return f"Columns whose headers are not dates were left out: {quoted(headers)}."


def find_table(
    grid: CellGrid,
    date: str | Sequence[str] | None,
    conventions: Conventions,
    decimal: str | None,
    notes: list[Note],
) -> LongTable | WideTable:
    """The table in a grid. `date` and `decimal` are the keywords of `read_cases`."""
    head = grid.head
    dated = cells_that(is_date, head)
    if conventions.year is not None:
        dated |= cells_that(is_yearless, head)
    dates_per_row = dated.sum(axis=1)
    top = dates_per_row.idxmax()
    # One row with more dates than all the others together is the header of a wide table,
    # unless it is the last: that is the only row of a long one.
    has_most_dates = dates_per_row[top] > max(1, dates_per_row.sum() / 2)
    if not has_most_dates or (top == head.index[-1] and len(head) > 1):
        header = find_header(head, dated, is_aligned=grid.separator != " ")
        body = under_header(grid, header, notes)
        numbers = NumberReader(body, head, grid.separator, decimal, notes)
        return LongTable(body, numbers, find_times(body, date, conventions, numbers, notes))
    if date is not None:
        raise EpidriftError(
            f"The dates are the headers in row {top}, so leave out {argument('date', date)}."
        )
    body, measures = _under_dates(grid, top, head.loc[top, dated.loc[top]], conventions, notes)
    return WideTable(body, NumberReader(body, head, grid.separator, decimal, notes), measures)


def _under_dates(
    grid: CellGrid, top: int, written: pd.Series, conventions: Conventions, notes: list[Note]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The body and the measures of a wide table, whose row `top` has the dates `written`.

    Each date may span several columns, which the next row names, such as cases and deaths.
    """
    texts = written.astype("category")
    if conventions.year is not None and all(map(is_yearless, written)):
        regions = np.zeros(len(texts), int)
        texts, _ = counted_on(conventions.year, map_texts(texts, in_any_year), regions, conventions)
        notes.append(years_counted_on(conventions.year))
    dates = read_dates(texts, conventions, notes, axis="column")
    spanning = spanned(grid.head.loc[top])
    below = grid.head.reindex([top + 1], fill_value="").iloc[0]
    below = below[(below != "") & spanning.isin(written)]
    if below.nunique() > 1 and not any(is_number(each) or is_missing(each) for each in below):
        header_rows = [top, top + 1]
        headers = spanning[below.index] + " " + below
        dates = dates.reindex(below.index, method="ffill").set_axis(headers)
        measures = {name: dates[(below == name).to_numpy()] for name in below.unique()}
    else:
        header_rows, dates = [top], dates.set_axis(written)
        measures = {"": dates}
    if twice := [day for days in measures.values() for day in days[days.duplicated()]]:
        raise EpidriftError(f"Two headers in row {top} are {twice[0]:%Y-%m-%d}. Delete one column.")
    body = under_header(grid, stacked_header(grid.head, header_rows), notes)
    if strays := [name for name in body.loc[:, dates.index[0] :] if name not in dates.index]:
        notes.append(undated_columns_left_out(strays))
    return body, measures
