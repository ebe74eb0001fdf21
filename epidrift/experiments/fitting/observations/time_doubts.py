"""Signs that the index of the data is not on the model's clock."""

from collections.abc import Iterator

import pandas as pd

from epidrift.models.calendar import days_in
from epidrift.models.model import Model

_UNITS = ("day", "week", "month", "year")
# As pandas numbers the days.
_FIRST_DAY_OF_WEEK = {"iso": 0, "mmwr": 6}


def time_doubts(data: pd.DataFrame, model: Model, counts_increases: bool) -> Iterator[str]:
    index = data.index
    if index.dtype.kind in "iuf":
        yield from _of_row_numbers(data)
        yield from _of_unit(index, model)
    elif isinstance(index, pd.DatetimeIndex) and counts_increases:
        first_day = _FIRST_DAY_OF_WEEK.get(
            data.attrs.get("weeks", ""), data.attrs.get("week_begins")
        )
        if (index.day_of_week == first_day).all():
            yield (
                "Each week is dated by its first day, but an increase counts up to its date. If "
                "you have not moved them yet, date the weeks by their last days: pass "
                "data.shift(6, freq='D')."
            )
        elif len(index) > 2 and index.is_month_start.all() and _is_monthly(index):
            yield (
                "Each month is dated by its first day, but an increase counts up to its date. If "
                "a value is the count of the month that begins then, date it by the last day: "
                "pass data.set_axis(data.index + pd.offsets.MonthEnd())."
            )


def _is_monthly(index: pd.DatetimeIndex) -> bool:
    return bool(index.sort_values().to_series().diff().min() <= pd.Timedelta(days=31))


def _of_row_numbers(data: pd.DataFrame) -> Iterator[str]:
    """A frame that was never given an index has the numbers of its rows for times."""
    if not data.index.equals(pd.RangeIndex(len(data))) or data.index.name:
        return
    for name, column in data.items():
        named = str(name).lower() in ("t", "time", "date", "day", "week")
        if named and list(column) != list(data.index):
            yield (
                f"The times are the numbers of the rows, from 0, and not the column {name!r}. "
                f"To use that, pass data.set_index({name!r})."
            )


def _of_unit(index: pd.Index, model: Model) -> Iterator[str]:
    theirs, ours = (str(each).lower().removesuffix("s") for each in (index.name, model.time_unit))
    if (
        1600 < index.min() <= index.max() < 2200
        and model.t_start == 0
        and theirs in ("t", "time", "year")
    ):
        yield (
            f"The times begin at {index.min():.10g}, as calendar years would, and the model runs "
            "to them from t = 0. If they are years, give the model a t_start just before them, "
            "and its rates per year."
        )
    elif theirs != ours and theirs in _UNITS and ours in _UNITS:
        yield (
            f"The data are numbered by {theirs}, but the model's time is in {ours}s, and the "
            "numbers are used as they are. To convert them, pass "
            f"data.set_axis(data.index.to_numpy() * {days_in(theirs) / days_in(ours):.10g})."
        )
