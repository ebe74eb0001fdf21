"""Signs that the index of the data is not on the model's clock."""

from collections.abc import Iterator

import pandas as pd

from epidrift.models.calendar import days_in, looks_like_year, singular
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.spelling import either

_UNITS = ("day", "week", "month", "year")
_NAMES_OF_TIME = ("t", "time", "date", "day", "week")
_FIRST_DAY_OF_WEEK = {"iso": 0, "mmwr": 6}  # as pandas numbers the days


@note
def weeks_dated_by_first_day() -> Wording:
    shift = either("data.shift(6, freq='D')", "--shift 6")
    return (
        "Each week is dated by its first day, but an increase counts up to its date.",
        f"If you have not moved them yet, date the weeks by their last days: pass {shift}.",
    )


@note
def months_dated_by_first_day() -> Wording:
    shift = either("data.set_axis(data.index + pd.offsets.MonthEnd())", "--month-end")
    return (
        "Each month is dated by its first day, but an increase counts up to its date.",
        "If a value is the count of the month that begins then, date it by the last day: "
        f"pass {shift}.",
    )


@note
def times_are_row_numbers(column: object) -> Wording:
    return (
        f"The times are the numbers of the rows, from 0, and not the column {column!r}.",
        f"To use that, pass data.set_index({column!r}).",
    )


@note
def times_look_like_years(first: float) -> Wording:
    return (
        f"The times begin at {first:.10g}, as calendar years would, and the model runs to them "
        "from t = 0.",
        "If they are years, give the model a t_start just before them, and its rates per year.",
    )


@note
def units_differ(of_data: str, of_model: str) -> Wording:
    factor = f"{days_in(of_data) / days_in(of_model):.10g}"
    scale = either(f"data.set_axis(data.index.to_numpy() * {factor})", f"--time-factor {factor}")
    return (
        f"The data are numbered by {of_data}, but the model's time is in {of_model}s, and the "
        "numbers are used as they are.",
        f"To convert them, pass {scale}.",
    )


def index_notes(frame: pd.DataFrame, model: Model, has_increases: bool) -> Iterator[Note]:
    """Notes on the index of a frame. How periods are dated matters only if it `has_increases`."""
    index = frame.index
    if index.dtype.kind in "iuf":
        # A frame that was never given an index has the numbers of its rows for times.
        if index.equals(pd.RangeIndex(len(frame))) and not index.name:
            for name, column in frame.items():
                if str(name).lower() in _NAMES_OF_TIME and list(column) != list(index):
                    yield times_are_row_numbers(name)
        # The index's name and range may show another unit than the model's.
        of_data, of_model = singular(str(index.name)), singular(model.time_unit)
        if looks_like_year(index).all() and model.t_start == 0 and of_data in ("t", "time", "year"):
            yield times_look_like_years(float(index.min()))
        elif of_data != of_model and of_data in _UNITS and of_model in _UNITS:
            yield units_differ(of_data, of_model)
    elif isinstance(index, pd.DatetimeIndex) and has_increases:
        # `read_cases` leaves these attributes where the file says how its weeks run.
        weeks, week_begins = frame.attrs.get("weeks", ""), frame.attrs.get("week_begins")
        if (index.day_of_week == _FIRST_DAY_OF_WEEK.get(weeks, week_begins)).all():
            yield weeks_dated_by_first_day()
        elif len(index) > 2 and index.is_month_start.all() and _is_monthly(index):
            yield months_dated_by_first_day()


def _is_monthly(index: pd.DatetimeIndex) -> bool:
    return bool(index.sort_values().to_series().diff().min() <= pd.Timedelta(days=31))
