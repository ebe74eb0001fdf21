"""Where the table lies in a grid of cells, and whether its dates run down or across."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from epidrift.data.cells.dates import Conventions, is_date, read_dates
from epidrift.data.cells.names import quoted
from epidrift.data.cells.numbers import NumberReader, is_missing, is_number
from epidrift.data.files.grid import Grid
from epidrift.data.tables.header import Header, cells_that, find_header, joined, under_header
from epidrift.data.tables.times import Times, find_times
from epidrift.errors import EpidriftError


@dataclass(frozen=True)
class Table:
    """Cells under unique headers, indexed by row number."""

    body: pd.DataFrame
    numbers: NumberReader
    # Of each row, in a long table.
    times: Times | None = None
    # In a wide table: for each measure, the date of each of its headers.
    across: dict[str, pd.Series] | None = None


def find_table(
    grid: Grid,
    date: str | Sequence[str] | None,
    given: Conventions,
    decimal: str | None,
    notes: list[str],
) -> Table:
    head = grid.head
    dated = cells_that(is_date, head)
    dates_per_row = dated.sum(axis=1)
    top = dates_per_row.idxmax()
    # One row with more dates than all the others together is the header of a wide table.
    wide = dates_per_row[top] > max(1, dates_per_row.sum() / 2)
    if not wide or (top == head.index[-1] and len(head) > 1):
        body = under_header(grid, find_header(head, dated, grid.separator != " "), notes)
        numbers = NumberReader(body, head, grid.separator, decimal, notes)
        return Table(body, numbers, times=find_times(body, date, given, numbers, notes))
    if date is not None:
        raise EpidriftError(f"The dates are the headers in row {top}, so leave out date={date!r}.")
    body, across = _wide_table(grid, top, head.loc[top, dated.loc[top]], given, notes)
    return Table(body, NumberReader(body, head, grid.separator, decimal, notes), across=across)


def _wide_table(
    grid: Grid, top: int, written: pd.Series, given: Conventions, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Under each date there may be several columns, such as cases and deaths."""
    dates = read_dates(written.astype("category"), given, notes, unit="column")
    lower = grid.head.reindex([top + 1], fill_value="").iloc[0].loc[written.index[0] :]
    lower = lower[lower != ""]
    if lower.nunique() > 1 and not any(is_number(each) or is_missing(each) for each in lower):
        headers = written.reindex(lower.index, method="ffill") + " " + lower
        dates, rows = dates.reindex(lower.index, method="ffill").set_axis(headers), [top, top + 1]
        across = {name: dates[(lower == name).to_numpy()] for name in lower.unique()}
    else:
        dates, rows = dates.set_axis(written), [top]
        across = {"": dates}
    for twice in (day for each in across.values() for day in each[each.duplicated()]):
        raise EpidriftError(f"Two headers in row {top} are {twice:%Y-%m-%d}. Delete one column.")
    body = under_header(grid, Header(rows, joined(grid.head.loc[rows])), notes)
    if strays := [name for name in body.loc[:, dates.index[0] :] if name not in dates.index]:
        notes.append(f"Columns whose headers are not dates were left out: {quoted(strays)}.")
    return body, across
