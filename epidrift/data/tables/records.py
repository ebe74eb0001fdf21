"""The counts in the chosen rows of a table, in one form whether its dates run down or across."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import duplicated_rows, is_blank, without_columns
from epidrift.data.cells.names import find_column, tidy_names
from epidrift.data.tables.count_columns import count_columns, summable
from epidrift.data.tables.layout import LongTable, WideTable
from epidrift.data.tables.line_lists import refuse_line_list, refuse_personal_columns
from epidrift.data.tables.selection import Selection
from epidrift.data.tables.undated import without_undated_rows
from epidrift.data.tables.years import check_new_years
from epidrift.data.wording import keyword
from epidrift.errors import EpidriftError, listing
from epidrift.notes import Note, note


@dataclass(frozen=True)
class Records:
    """Counts with their times and labels.

    A record is a row of a long table, or a cell of a wide one.
    """

    counts: dict[str, np.ndarray]
    """For each column of the result, the value of each record."""
    times: pd.Index
    """The distinct times, in order."""
    time_codes: np.ndarray
    """Each record's place in `times`."""
    labels: pd.DataFrame
    """The other cells of each row, which tell one region from another, by row number."""
    label_codes: np.ndarray | slice
    """Each record's place in `labels`. Where the records are the rows, it is a full slice."""

    def __len__(self) -> int:
        return len(self.time_codes)

    @property
    def per_time(self) -> np.ndarray:
        """How many records each time has."""
        return np.bincount(self.time_codes, minlength=len(self.times))

    @property
    def label_places(self) -> np.ndarray:
        """`label_codes`, always as an array."""
        return np.arange(len(self.labels))[self.label_codes]

    def subset(self, kept: np.ndarray) -> Self:
        """The records of a mask. `times` and `labels` stay whole."""
        return replace(
            self,
            counts={name: values[kept] for name, values in self.counts.items()},
            time_codes=self.time_codes[kept],
            label_codes=self.label_places[kept],
        )

    def row_numbers(self, chosen: np.ndarray | slice = slice(None)) -> pd.Index:
        """The rows of the file that some records came from."""
        return self.labels.index[self.label_codes][chosen].unique()

    def copies(self) -> np.ndarray:
        """Whether each record equals an earlier one in its time, its labels and its counts."""
        labels = [column.iloc[self.label_codes] for _, column in self.labels.items()]
        return duplicated_rows([self.time_codes, *self.counts.values(), *labels], len(self))


@note
def empty_rows_left_out(rows: pd.Index) -> str:
    return f"Rows without counts were left out: {listing(rows)}."


def long_records(
    table: LongTable,
    rows: pd.DataFrame,
    wanted: dict[str, str] | None,
    selection: Selection,
    is_for_sum: bool,
    notes: list[Note],
) -> Records:
    """The records of some rows. `wanted` is `{name: header}`, or None for all the counts."""
    rows, times = without_undated_rows(rows, table.times, notes)
    rows = without_columns(rows, table.times.headers)
    check_new_years(rows, times, table.times.headers, notes)
    if wanted:
        try:
            headers = {name: find_column(each, rows, "columns") for name, each in wanted.items()}
        except EpidriftError:
            # The counts that were asked for may be those of a line list.
            refuse_line_list(rows, times, count_columns(table, rows, []), notes)
            raise
        refuse_personal_columns(rows[list(dict.fromkeys(headers.values()))], times)
    else:
        selected_by = [*selection.where, *selection.exclude]
        numeric = count_columns(table, without_columns(rows, selected_by), notes)
        refuse_line_list(rows, times, numeric, notes)
        headers = tidy_names(summable(numeric, notes) if is_for_sum else numeric)
    counts = {name: table.numbers.read(rows[[header]])[0] for name, header in headers.items()}
    values = times.to_numpy()
    if (values[1:] > values[:-1]).all():  # Nothing need be hashed or sorted.
        time_codes = np.arange(len(values))
    else:  # Without a hint, pandas sizes its hash table by the rows.
        time_codes, values = pd.factorize(values, sort=True, size_hint=1000)
    return Records(
        counts,
        times=pd.Index(values, name=times.name),
        time_codes=time_codes,
        labels=without_columns(rows, headers.values()),
        label_codes=slice(None),
    )


def wide_records(
    table: WideTable, rows: pd.DataFrame, wanted: dict[str, str] | None, notes: list[Note]
) -> Records:
    """The records of some rows, date by date. `wanted` is `{name: measure}`, or None for all."""
    if len(table.measures) > 1:
        measures = {
            name: table.measures[find_column(measure, table.measures, "columns")]
            for name, measure in (wanted or tidy_names(table.measures)).items()
        }
    else:
        measures = {only_name(wanted, "A file with dates as headers"): table.measures[""]}
    headers = [header for dates in table.measures.values() for header in dates.index]
    empty = np.all([is_blank(rows[header]) for header in headers], axis=0)
    if empty.any() and not empty.all():
        notes.append(empty_rows_left_out(rows.index[empty]))
        rows = rows[~empty]
    times = pd.Index(pd.concat(measures.values()).unique(), name="date").sort_values()
    counts = {}
    for name, dates in measures.items():
        values = np.full((len(times), len(rows)), np.nan)
        values[times.get_indexer(dates)] = table.numbers.read(rows[dates.index])
        counts[name] = values.ravel()
    time_codes, label_codes = np.divmod(np.arange(len(times) * len(rows)), len(rows))
    return Records(counts, times, time_codes, without_columns(rows, headers), label_codes)


def only_name(wanted: dict[str, str] | None, subject: str) -> str:
    """The name of the result's column, for a kind of file that gives only one."""
    names = list(wanted or ["count"])
    if len(names) > 1:
        raise EpidriftError(
            f"{subject} gives one series, so it takes one name, not {listing(names)}. "
            f"Choose its rows with {keyword('where')}."
        )
    return names[0]
