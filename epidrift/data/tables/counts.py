"""The counts in the chosen rows of a table, whether its dates run down or across."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import (
    as_text,
    coded,
    distinct,
    holds_text,
    is_blank,
    sample,
    texts_of,
)
from epidrift.data.cells.dates import is_date
from epidrift.data.cells.names import find_column, label_key, quoted, tidy_names, words
from epidrift.data.cells.numbers import is_missing, is_number, is_numeric
from epidrift.data.cells.vocabulary import (
    age_band,
    names_a_code,
    names_a_region,
    names_an_age,
    names_counts,
)
from epidrift.data.tables.layout import Table
from epidrift.data.tables.line_lists import refuse_line_list
from epidrift.data.tables.new_year import refuse_disorder
from epidrift.data.tables.selection import Selection
from epidrift.data.tables.times import Times
from epidrift.errors import EpidriftError, listing

COUNT = "count"


class Records(NamedTuple):
    """A record is a row of a long table, or a cell of a wide one."""

    counts: dict[str, Any]
    # The distinct times in order, and the place among them of each record.
    times: pd.Index
    at: Any
    # The other cells of each row, which tell one region from another, and each record's place.
    labels: pd.DataFrame
    row: Any


def long_records(
    table: Table,
    times: Times,
    rows: pd.DataFrame,
    wanted: dict[str, str] | None,
    selection: Selection,
    summed: bool,
    notes: list[str],
) -> Records:
    rows, values = _timed_rows(rows, times, notes)
    rows = without(rows, times.headers)
    refuse_disorder(rows, values, times.headers)
    try:
        headers = {
            name: find_column(each, rows, "columns") for name, each in (wanted or {}).items()
        }
    except EpidriftError:
        # The counts that were asked for may be those of a line list.
        refuse_line_list(rows, values, _count_columns(table, rows, []), named=False)
        raise
    if not headers:
        candidates = without(rows, [*selection.where, *selection.exclude])
        numeric = _count_columns(table, candidates, notes)
    refuse_line_list(rows, values, list(headers.values()) or numeric, named=bool(headers))
    headers = headers or tidy_names(_summable(numeric, notes) if summed else numeric)
    counts = {name: table.numbers.read(rows[[header]])[0] for name, header in headers.items()}
    at, found = _in_order(values.to_numpy())
    labels = without(rows, headers.values())
    return Records(counts, pd.Index(found, name=values.name), at, labels, slice(None))


def _in_order(times: Any) -> tuple[Any, Any]:
    """The place of each among the distinct times, and those."""
    if (times[1:] > times[:-1]).all():
        return np.arange(len(times)), times
    return pd.factorize(times, sort=True, size_hint=1000)


def wide_records(
    table: Table, rows: pd.DataFrame, wanted: dict[str, str] | None, notes: list[str]
) -> Records:
    across = table.across or {}
    if len(across) > 1:
        names = (wanted or tidy_names(across)).items()
        measures = {name: across[find_column(each, across, "columns")] for name, each in names}
    else:
        measures = {only_name(wanted, "A file with dates as headers"): across[""]}
    headers = [header for dates in across.values() for header in dates.index]
    filled = ~np.all([is_blank(rows[header]) for header in headers], axis=0)
    if filled.any() and not filled.all():
        notes.append(f"Rows without counts were left out: {listing(rows.index[~filled])}.")
        rows = rows[filled]
    times = pd.Index(pd.concat(measures.values()).unique(), name="date").sort_values()
    counts = {}
    for name, dates in measures.items():
        values = np.full((len(times), len(rows)), np.nan)
        values[times.get_indexer(dates)] = table.numbers.read(rows[dates.index])
        counts[name] = values.ravel()
    at, row = np.divmod(np.arange(len(times) * len(rows)), len(rows))
    return Records(counts, times, at, without(rows, headers), row)


def only_name(wanted: dict[str, str] | None, subject: str) -> str:
    name, *surplus = wanted or [COUNT]
    if surplus:
        raise EpidriftError(
            f"{subject} gives one series, so it takes one name, not {listing([name, *surplus])}. "
            "Choose its rows with where=."
        )
    return name


def without(rows: pd.DataFrame, headers: Iterable[str]) -> pd.DataFrame:
    """As `drop`, which copies every column in pandas 2."""
    gone = set(headers)
    return pd.DataFrame({h: rows[h] for h in rows if h not in gone}, rows.index, copy=False)


def _timed_rows(
    rows: pd.DataFrame, times: Times, notes: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """Units, footnotes and totals are left out. Counts with a faulty date are an error."""
    values = times.of_rows(rows)
    if not (undated := values.isna().to_numpy()).any():
        return rows, values
    numbered = rows.index[undated]
    first_record = times.values.first_valid_index()
    last_record, last_row = times.values.last_valid_index(), times.values.index[-1]
    left_out, kind = [], "date" if values.name == "date" else "time"
    texts = zip(as_text(times.written[numbered]), texts_of(rows[undated]).values, strict=True)
    for row, (text, cells) in zip(numbered, texts, strict=True):
        has_counts = any(map(is_number, cells))
        # A blank date above the last row may be a merged cell, whose counts must not be lost.
        faulty = any(map(str.isdigit, text)) if text else row != last_row
        if faulty and has_counts:
            raise _faulty_time(text, row, kind, times)
        if first_record < row < last_record:
            _refuse_second_table(list(cells), list(rows), row)
        if has_counts or row < last_record:
            left_out.append(f"{row} ({quoted([next(filter(None, cells))])})")
    if left_out:
        notes.append(f"Rows without a {kind} were left out: {listing(left_out)}.")
    return rows[~undated], values[~undated]


def _faulty_time(text: str, row: int, kind: str, times: Times) -> EpidriftError:
    header = str(times.written.name)
    remedy = "Correct the row. If its blank stands for the cell above, fill it in."
    if text and len(times.headers) == 1:
        remedy = (
            f"Correct the row, leave it out with exclude={ {header: text} }, or name another "
            "column with date=."
        )
    return EpidriftError(f"{text!r} in row {row} of {header!r} is not a {kind}. {remedy}")


def _refuse_second_table(cells: list[str], headers: list[str], row: int) -> None:
    """Files that were pasted together may repeat the header, but must not change it."""
    found, known = ([label_key(each) for each in texts] for texts in (cells, headers))
    filled = list(filter(None, cells))
    is_title = len(filled) == 1 and len(words(filled[0])) <= 2 and names_counts(filled[0])
    if is_title or (set(found) & set(known) and len(filled) > 1 and found != known):
        raise EpidriftError(
            f"Row {row} ({quoted(filled)}) seems to begin another table. Put each table in a file "
            "of its own."
        )


def _count_columns(table: Table, rows: pd.DataFrame, notes: list[str]) -> list[str]:
    """The headers of the numbers that are not codes."""
    numeric = [header for header in rows if is_numeric(rows[header])]
    codes = [header for header in numeric if not names_counts(header) and _are_codes(table, header)]
    numeric = [header for header in numeric if header not in codes] or numeric
    if unsure := [
        h for h in codes if h not in numeric and not (names_a_code(h) or names_a_region(h))
    ]:
        notes.append(f"Columns that seem to hold codes were left out: {quoted(unsure)}.")
    others = (header for header in rows if header not in (*numeric, *codes))
    if doubtful := [header for header in others if not _is_plain_text(rows[header])]:
        notes.append(f"Columns with few or no numbers were left out: {quoted(doubtful)}.")
    return numeric


def _are_codes(table: Table, header: str) -> bool:
    """Such as 01, 06 and US: some are no plain numbers, and the same ones come date after date."""
    column = table.body[header]
    if not holds_text(column) or table.times is None:
        return False
    texts = [text for text in distinct(column) if not is_missing(text)]
    if any(not text.isdecimal() and is_number(text) for text in texts):
        return False
    padded = any(len(text) > 1 and text.isdecimal() and text[0] == "0" for text in texts)
    worded = [text for text in texts if not text.isdecimal()]
    if not (padded or worded):
        return False
    times = table.times.values
    at, count = coded(times)
    if padded:
        return len(texts) <= 2 * np.bincount(at).max() - 1
    pairs = len(pd.unique(column.array.codes.astype(int) * count + at))
    dates_with_words = times[column.isin(worded)].nunique()
    return 2 * pairs > count * len(texts) and 2 * dates_with_words > count


def _is_plain_text(column: pd.Series) -> bool:
    """Whether a column holds words, so that nobody expects it among the counts."""
    texts = set(sample(column, skip=is_missing))
    return bool(texts) and all(
        text[0].isalpha() or age_band(text) or is_date(text) for text in texts
    )


def _summable(headers: list[str], notes: list[str]) -> list[str]:
    labels = [each for each in headers if names_a_code(each) or names_an_age(each)]
    if 0 < len(labels) < len(headers):
        notes.append(f"Codes and ages were not added up: {quoted(labels)}.")
        return [header for header in headers if header not in labels]
    return headers
