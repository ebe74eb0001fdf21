"""What a command that fits does to a file's frame, as in Python the user would with pandas.

It puts the rows on the model's clock, turns running totals into their changes, and cuts out the
rows from --start to --end, in that order. Only `run` imports this module, so it may load pandas.
"""

import argparse
import copy
import numbers
from collections.abc import Collection

import pandas as pd

from epidrift.cli.reading import as_spelt, read_file, typed_time
from epidrift.data.wording import some_times
from epidrift.errors import (
    DataWarning,
    EpidriftError,
    finite_number,
    positive_number,
    unknown,
    warn,
)
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.frames import DAY, timestamp
from epidrift.models.calendar import days_in
from epidrift.models.model import Model
from epidrift.notes import note

# The rows may be this much further apart or closer than `over` says: a week's report a day late.
_SPAN_TOLERANCE = 0.15


@note
def changes_across_blanks_left_out(column: str, count: int) -> tuple[str, str]:
    return (
        f"{count:,} changes in {column!r} span blank rows, and are left out.",
        "To use them, add increase to its --observe, with a state that counts up.",
    )


@note
def falls_left_out(column: str, times: pd.Index) -> str:
    return f"The total of {column!r} falls, so its change is left out, on {some_times(times)}."


def prepared(
    arguments: argparse.Namespace,
    observe: dict[str, Observation],
    model: Model,
    estimated: Collection[str],
) -> pd.DataFrame:
    """The `data` to hand to `fit`. With --difference, this changes `observe` to match."""
    data = read_file(arguments.file, arguments, _columns_needed(observe, model, estimated))
    is_dated = isinstance(data.index, pd.DatetimeIndex)
    data = _moved_dates(data, arguments) if is_dated else _moved_times(data, arguments)
    totals = list(dict.fromkeys(as_spelt(name, data.columns) for name in arguments.difference))
    if arguments.weekly:
        data = _on_weekday(data, arguments.weekly, [name for name in observe if name not in totals])
    for column in totals:
        _difference(data, column, observe, model.time_unit)
    start, end = (_bound(name, arguments, is_dated) for name in ("start", "end"))
    if data.loc[start:end].empty:
        raise EpidriftError("No row of the file lies from --start to --end. Widen them.")
    data = data.loc[start:end].copy()
    for column in totals if arguments.drop_negative else ():
        if (is_negative := data[column] < 0).any():
            warn(falls_left_out(column, data.index[is_negative]), category=DataWarning)
            data[column] = data[column].mask(is_negative)
    return data


def _on_weekday(data: pd.DataFrame, day: str, undifferenced: list[str]) -> pd.DataFrame:
    """The rows of one day of the week. Only running totals lose nothing by that."""
    if undifferenced or not isinstance(data.index, pd.DatetimeIndex):
        raise EpidriftError(
            "--weekly needs running totals by date. Give --difference for each observed column, or "
            "leave it out."
        )
    if (kept := data[data.index.day_name().str.lower() == day]).empty:
        raise EpidriftError(f"No row of the file is on a {day.title()}. Give --weekly another day.")
    return kept.copy()


def _columns_needed(
    observe: dict[str, Observation], model: Model, estimated: Collection[str]
) -> list[str]:
    """The observed columns, and those that give an observation its trials, span or shares."""
    not_columns = {*model.initial, *model.states, *model.outputs, *model.parameters, *estimated}
    beside = [name for law in observe.values() for name in law.columns if name not in not_columns]
    return list(dict.fromkeys([*observe, *beside]))


def _moved_dates(data: pd.DataFrame, arguments: argparse.Namespace) -> pd.DataFrame:
    """A dated frame after --shift, --month-end and --daily."""
    if arguments.time_factor is not None:
        raise EpidriftError("The file has dates, which need no --time-factor. Leave it out.")
    dates = data.index + pd.Timedelta(days=finite_number("--shift", arguments.shift))
    if arguments.month_end:
        dates += pd.offsets.MonthEnd(0)
        if not dates.is_unique:
            raise EpidriftError("--month-end needs one row for each month. Leave it out.")
    return data.set_axis(dates).asfreq("D") if arguments.daily else data.set_axis(dates)


def _moved_times(data: pd.DataFrame, arguments: argparse.Namespace) -> pd.DataFrame:
    """A frame in model time after --daily, --time-factor and --shift."""
    if arguments.month_end:
        raise EpidriftError("--month-end needs dates in the file. Leave it out.")
    if arguments.daily:
        if data.index.dtype.kind != "i" or data.index.name not in ("day", "t"):
            raise EpidriftError("--daily needs dates or whole days in the file. Leave it out.")
        data = data.reindex(pd.RangeIndex(data.index[0], data.index[-1] + 1, name=data.index.name))
    if arguments.time_factor is not None:
        factor = positive_number("--time-factor", arguments.time_factor)
        data = data.set_axis(data.index.to_numpy() * factor)
    shift = finite_number("--shift", arguments.shift)
    return data.set_axis(data.index + shift) if shift else data


def _difference(
    data: pd.DataFrame, column: str, observe: dict[str, Observation], time_unit: str
) -> None:
    """Replace a running total by its changes, in place.

    An observed increase takes each change over its own span, which becomes a column of `data`.
    Any other observation cannot, and loses the changes that span a blank.
    """
    if column not in data.columns:
        raise unknown("column for --difference,", column, data.columns)
    totals = data[column].dropna()
    changes = totals.diff()
    observation = observe.get(column)
    if observation and observation.is_increase:
        spans = totals.index.to_series().diff()
        if isinstance(data.index, pd.DatetimeIndex):
            spans = spans / DAY / days_in(time_unit)
        over = observation.over
        if isinstance(over, numbers.Real) and (abs(spans / over - 1) > _SPAN_TOLERANCE).any():
            raise EpidriftError(
                f"--observe has over={over:g} for {column!r}, but its totals are from "
                f"{spans.min():g} to {spans.max():g} apart. With --difference, write increase "
                "in its place."
            )
        data[f"span of {column}"] = spans
        # An observation is frozen, and `dataclasses.replace` cannot call Binomial's own __init__.
        observe[column] = copy.copy(observation)
        vars(observe[column]).update(over=f"span of {column}")
    elif observation:
        adjacent = data[column].diff()
        if lost := int(changes.count() - adjacent.count()):
            warn(changes_across_blanks_left_out(column, lost), category=DataWarning)
        changes = adjacent
    data[column] = changes


def _bound(name: str, arguments: argparse.Namespace, is_dated: bool) -> pd.Timestamp | float | None:
    """--start or --end on the model's clock. Each is typed as in the file, and moves with it."""
    flag = f"--{name}"
    if (typed := typed_time(flag, getattr(arguments, name), arguments, is_dated)) is None:
        return None
    if not is_dated:
        return finite_number(flag, typed) * (arguments.time_factor or 1) + arguments.shift
    date = timestamp(flag, typed) + arguments.shift * DAY
    return date + pd.offsets.MonthEnd(0) if arguments.month_end and name == "end" else date
