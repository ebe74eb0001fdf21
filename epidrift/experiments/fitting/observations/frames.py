"""Checks of the data frames that users hand over."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError, listing, unknown
from epidrift.models.calendar import date_of
from epidrift.models.expressions.layout import Array
from epidrift.reports.tables import cell

DAY = pd.Timedelta(days=1)


def numeric_columns(argument: str, frame: object, names: Sequence[Any]) -> pd.DataFrame:
    """Some columns as floats, in the order of their index, which is of dates or of numbers."""
    if not isinstance(frame, pd.DataFrame):
        raise EpidriftError(
            f"{argument} must be a DataFrame, as from read_cases, not {reprlib.repr(frame)}."
        )
    if frame.empty:
        raise EpidriftError(f"{argument} is empty. Give it a row for each report.")
    columns = {name: _numbers(argument, frame, name) for name in names}
    return pd.DataFrame(columns, _index(argument, frame.index)).sort_index()


def split(argument: str, frame: Any, by: Any) -> dict[Any, Any]:
    """The rows of each series by its label in the column or index level `by`, or all under None."""
    if by is None or not isinstance(frame, pd.DataFrame) or frame.empty:
        return {None: frame}
    if by in frame.index.names and frame.index.nlevels > 1:
        frame = frame.reset_index(by, drop=by in frame.columns)
    if not isinstance(by, str) or by not in frame.columns:
        raise unknown(f"column of {argument} for by,", by, frame.columns)
    if frame[by].isna().any():
        raise EpidriftError(
            f"The column {by!r} of {argument} has a blank. Give each row a label, or drop it."
        )
    series = dict(list(frame.groupby(by, sort=False, observed=True)))
    texts = list(map(str, series))
    if alike := [label for label in series if texts.count(str(label)) > 1]:
        raise EpidriftError(
            f"The labels {listing(alike, written=repr)} in {by!r} differ only in type. Make them "
            "all texts, as with read_csv(dtype=...)."
        )
    if len(series) > 1 and frame.index.equals(pd.RangeIndex(len(frame))):
        raise EpidriftError(
            f"The index of {argument} only numbers the rows. Use set_index to choose the column of "
            "dates or times."
        )
    return series


def stacked(
    argument: str, series: Mapping[Any, Any], by: Any, names: Sequence[Any]
) -> pd.DataFrame:
    """The inverse of `split`, with only some columns, as `numeric_columns` gives them."""
    parts = {label: numeric_columns(argument, rows, names) for label, rows in series.items()}
    name = next(iter(series.values())).index.name  # It may tell the unit of time.
    return with_labels(parts, by).rename_axis(name)


def with_labels(parts: Mapping[Any, pd.DataFrame], by: Any) -> pd.DataFrame:
    """The tables of some series as one, with their labels in a first column `by`, if any.

    If they have a column of that name, it gains an underscore.
    """
    table = pd.concat(parts.values())
    if by is not None:
        by += "_" if by in table.columns else ""
        table.insert(0, by, [label for label, part in parts.items() for _ in range(len(part))])
    return table


def _numbers(argument: str, frame: pd.DataFrame, name: Any) -> Array:
    """One column as floats, each finite or NaN."""
    if name not in frame.columns:
        raise unknown(f"column of {argument}", name, frame.columns)
    if list(frame.columns).count(name) > 1:
        raise EpidriftError(f"{argument} has several columns named {name!r}. Keep one.")
    column = frame[name]
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    faulty = column.notna().to_numpy() & (~np.isfinite(numbers) | (column.dtype.kind in "mM"))
    if faulty.any():
        raise EpidriftError(
            f"The column {name!r} of {argument} holds {column[faulty].tolist()[0]!r} at "
            f"{cell(column.index[faulty][0])}. Give a finite number, or NaN for a missing one."
        )
    return numbers


def _index(argument: str, index: pd.Index) -> pd.Index:
    """An index of distinct dates, named "date", or of times, named "t". A period is its end."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end").normalize()
    if index.inferred_type in ("date", "datetime", "datetime64"):
        index = pd.DatetimeIndex(index).tz_localize(None).rename("date")
        usable = index.notna()
    elif index.dtype.kind in "iuf":
        index = index.rename("t")
        usable = np.isfinite(index.to_numpy(float, na_value=np.nan))
    else:
        raise EpidriftError(
            f"The index of {argument} must hold dates or times, not {index[0]!r}. Use set_index "
            "to choose their column, and pd.to_datetime if they are text."
        )
    if not usable.all():
        raise EpidriftError(
            f"The index of {argument} holds {index[~usable][0]}. Drop that row, or give its time."
        )
    if index.has_duplicates:
        raise EpidriftError(
            f"{argument} has several rows for {cell(index[index.duplicated()][0])}. "
            "Select one region, or add the rows up."
        )
    return index


def timestamp(argument: str, value: object) -> pd.Timestamp:
    """The date that an argument gives, as pandas holds it."""
    return pd.Timestamp(date_of(argument, value))


def elapsed_days(frame: pd.DataFrame) -> Array:
    """The days since the first row."""
    return ((frame.index - frame.index[0]) / DAY).to_numpy()
