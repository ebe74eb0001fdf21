"""Where the table lies in a grid of cells, and whether its dates run down or across."""

import re
from dataclasses import dataclass

import pandas as pd

from epidrift.data.dates import is_bare_date, is_date, names_a_date, read_dates
from epidrift.data.grid import HEAD_ROWS, Grid
from epidrift.data.names import find_column, quoted
from epidrift.data.numbers import is_missing, is_number
from epidrift.errors import EpidriftError

_SPLIT_NUMBER = re.compile(r"(?:^|,)[1-9]\d{0,2},\d{3}(?:[,.]|$)")


@dataclass(frozen=True)
class Table:
    """Text under unique headers, indexed by row number."""

    body: pd.DataFrame
    # The column of dates. It is None in a wide table, whose dates are headers.
    date_column: str | None
    # Indexed by row number, or by header in a wide table.
    dates: pd.Series


def find_table(grid: Grid, date: str | None, day_first: bool | None, notes: list[str]) -> Table:
    head = grid.cells.head(HEAD_ROWS)
    dated = head.map(is_date)
    dates_per_row = dated.sum(axis=1)
    top = dates_per_row.idxmax()
    # One row with more dates than all the others together is the header of a wide table.
    wide = dates_per_row[top] > max(1, dates_per_row.sum() / 2)
    if not wide or (top == head.index[-1] and len(head) > 1):
        body = _under_header(grid, _header_row(head, dated), notes)
        return _long_table(body, date, day_first, notes)
    if date is not None:
        raise EpidriftError(f"The dates are the headers in row {top}, so leave out date={date!r}.")
    headers = head.loc[top, dated.loc[top]]
    dates = read_dates(headers, day_first, notes, unit="column").set_axis(headers)
    if dates.duplicated().any():
        twice = dates[dates.duplicated()].iloc[0]
        raise EpidriftError(f"Two headers in row {top} are {twice:%Y-%m-%d}. Delete one column.")
    body = _under_header(grid, top, notes)
    if strays := [name for name in body.loc[:, headers.iloc[0] :] if name not in dates.index]:
        notes.append(f"Columns whose headers are not dates were left out: {quoted(strays)}.")
    return Table(body, None, dates)


def _long_table(
    body: pd.DataFrame, date: str | None, day_first: bool | None, notes: list[str]
) -> Table:
    column = _date_column(body) if date is None else find_column(date, body, "date")
    dates = read_dates(body[column], day_first, notes)
    if dates.isna().all():
        raise EpidriftError(
            f"{column!r} holds no dates: row {body.index[0]} has {body[column].iloc[0]!r}. "
            "Name another column with date=, or write dates as 2020-03-31 or 2020-W14."
        )
    return Table(body, column, dates)


def _header_row(head: pd.DataFrame, dated: pd.DataFrame) -> int:
    """The row above the first record that names most of the columns in use."""
    numeric = head.map(is_number)
    has_date = dated.any(axis=1)
    records = has_date & numeric.any(axis=1)
    names = head.mask(numeric | head.map(is_missing))[~has_date]
    # Without a record, the dates are bare numbers or the counts are missing.
    if records.any():
        names = names.loc[: records.idxmax(), (head[records] != "").any()]
    if names.empty:
        raise EpidriftError(f"Row {head.index[0]} holds data. Add a header row above it.")

    def merit(row: int) -> tuple[int, bool, int]:
        """A row of units may be as full as the header, and a title is further up."""
        texts = names.loc[row].dropna()
        return texts.nunique(), any(map(names_a_date, texts)), row if records.any() else -row

    return max(names.index, key=merit)


def _under_header(grid: Grid, top: int, notes: list[str]) -> pd.DataFrame:
    header, body = grid.cells.loc[top], grid.cells.loc[top + 1 :]
    if body.empty:
        raise EpidriftError(f"There are no rows of data below row {top}. Check that it is whole.")
    _refuse_shifted_rows(grid, top)
    # A title is one cell. More may be the upper half of a header, which bears on the counts.
    above = [list(filter(None, row)) for row in grid.cells.loc[: top - 1].to_numpy()]
    if fuller := [", ".join(row) for row in above if len(row) > 1]:
        notes.append(f"Rows above the header in row {top} were left out: {quoted(fuller)}.")
    names: dict[int, str] = {}
    for at, name in header.items():
        if name and name not in names.values():
            names[at] = name
        elif (body[at] != "").any():
            names[at] = f"{name} column {at}".lstrip()
            notes.append(f"Column {at} has no header of its own, and was named {names[at]!r}.")
    return body[list(names)].rename(columns=names)


def _refuse_shifted_rows(grid: Grid, top: int) -> None:
    """An unquoted 1,234 pushes the rest of its row one cell to the right."""
    header, body = grid.cells.loc[top], grid.cells.loc[top + 1 :]
    beyond = body.loc[:, header.index[header != ""].max() + 1 :] != ""
    lengths = grid.lengths[body.index]
    spilt = set(body.index[beyond.any(axis=1)])
    # Where the row ends in a blank, nothing spills, and only its length gives it away.
    longer = set(body.index[lengths > max(grid.lengths[top], lengths.min())])
    for row in sorted(spilt | longer):
        cells = body.loc[row].tolist()
        split = grid.separator == "," and _SPLIT_NUMBER.search(",".join(cells))
        # A footnote may hold any number of separators, and a year.
        footnote = not any(map(is_date, cells)) and sum(map(is_number, cells)) <= 1
        if not footnote and (split or row in spilt):
            raise EpidriftError(
                f"Row {row} has more cells than the header in row {top}. "
                "Name every column, and quote cells that hold a separator."
            )


def _date_column(body: pd.DataFrame) -> str:
    def holds_dates(header: str) -> bool:
        texts = body[header][body[header] != ""].head(HEAD_ROWS).tolist()
        dates = sum(
            is_date(text) or (names_a_date(header) and is_bare_date(text)) for text in texts
        )
        return 0 < len(texts) <= 2 * dates

    found = list(filter(holds_dates, body))
    if not found:
        raise EpidriftError(
            f"No column of dates was found among {quoted(body)}. Name it with date=, "
            "and write dates as 2020-03-31, 31/03/2020, 31 March 2020 or 2020-W14."
        )
    plainly_named = [header for header in found if header.casefold() == "date"]
    if len(found) > 1 and len(plainly_named) != 1:
        raise EpidriftError(f"{quoted(found)} each hold dates. Choose one: date={found[0]!r}.")
    return (plainly_named or found)[0]
