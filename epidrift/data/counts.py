"""The counts in the chosen rows of a table, whether its dates run down or across."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from epidrift.data.layout import Table
from epidrift.data.names import find_column, quoted, tidy_names
from epidrift.data.numbers import NumberReader, is_missing, is_number, is_numeric
from epidrift.errors import EpidriftError, listing

WIDE_NAME = "count"


class Records(NamedTuple):
    # Numbers, indexed by (date, row) in that order.
    counts: pd.DataFrame
    # The other cells of each row, which tell one region from another.
    labels: pd.DataFrame


def long_records(
    table: Table,
    rows: pd.DataFrame,
    wanted: dict[str, str] | None,
    selectors: Iterable[str],
    numbers: NumberReader,
    notes: list[str],
) -> Records:
    rows = _dated_rows(table, rows, notes).drop(columns=table.date_column)
    wanted = wanted or _numeric_columns(rows.drop(columns=selectors, errors="ignore"), notes)
    headers = {name: find_column(header, rows, "columns") for name, header in wanted.items()}
    counts = pd.DataFrame(
        {name: numbers.read(rows[[header]])[header] for name, header in headers.items()}
    )
    counts.index = pd.MultiIndex.from_arrays(
        [table.dates[rows.index], rows.index], names=["date", "row"]
    )
    return Records(counts.sort_index(), rows.drop(columns=list(headers.values())))


def wide_records(
    table: Table,
    rows: pd.DataFrame,
    wanted: dict[str, str] | None,
    numbers: NumberReader,
    notes: list[str],
) -> Records:
    name, *surplus = wanted or [WIDE_NAME]
    if surplus:
        raise EpidriftError(
            "A file with dates as headers holds one series, so columns= takes one name, "
            f"not {listing([name, *surplus])}. Choose its rows with where=."
        )
    filled = (rows[table.dates.index].to_numpy() != "").any(axis=1)
    if filled.any() and not filled.all():
        notes.append(f"Rows without counts were left out: {listing(rows.index[~filled])}.")
        rows = rows[filled]
    values = numbers.read(rows[table.dates.index]).to_numpy()
    index = pd.MultiIndex.from_product([table.dates, rows.index], names=["date", "row"])
    counts = pd.DataFrame({name: values.T.ravel()}, index)
    return Records(counts.sort_index(), rows.drop(columns=table.dates.index))


def _dated_rows(table: Table, rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Units, footnotes and totals are left out. Counts with a faulty date are an error."""
    undated = rows[table.dates[rows.index].isna()]
    last_record = table.dates.last_valid_index()
    left_out = []
    texts = undated[table.date_column]
    for row, text, cells in zip(undated.index, texts, undated.to_numpy(), strict=True):
        has_counts = any(map(is_number, cells))
        # A blank date above the last row may be a merged cell, whose counts must not be lost.
        faulty = any(map(str.isdigit, text)) if text else row != table.body.index[-1]
        if faulty and has_counts:
            raise EpidriftError(
                f"{text!r} in row {row} of {table.date_column!r} is not a date. "
                "Correct it, delete the row, or name another column with date=."
            )
        if has_counts or row < last_record:
            left_out.append(f"{row} ({quoted([next(filter(None, cells))])})")
    if len(undated) == len(rows):
        raise EpidriftError("None of the rows that where= selects has a date. Select others.")
    if left_out:
        notes.append(f"Rows without a date were left out: {listing(left_out)}.")
    return rows.drop(undated.index)


def _numeric_columns(rows: pd.DataFrame, notes: list[str]) -> dict[str, str]:
    numeric = [header for header in rows if is_numeric(rows[header])]
    if not numeric:
        raise EpidriftError(
            "No column of counts was found beside the dates. The others are: "
            f"{quoted(rows) or 'none'}. Name one with columns= to see which cell is not a number."
        )
    others = rows.drop(columns=numeric)
    if doubtful := [header for header in others if not _is_plain_text(others[header])]:
        notes.append(f"Columns with few or no numbers were left out: {quoted(doubtful)}.")
    return tidy_names(numeric)


def _is_plain_text(column: pd.Series) -> bool:
    """Whether a column holds words, so that nobody expects it among the counts."""
    texts = [text for text in column.unique() if not is_missing(text)]
    return bool(texts) and all(text[0].isalpha() for text in texts)
