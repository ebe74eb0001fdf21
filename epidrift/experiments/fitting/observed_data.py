"""The data on the model's clock."""

import dataclasses
import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from epidrift.errors import DataWarning, EpidriftError, finite_number, positive_number, unknown
from epidrift.experiments.fitting.frames import DAY, moment, numeric_columns
from epidrift.experiments.fitting.observations import Observation, require_observations
from epidrift.models.formulas.layout import Array
from epidrift.reports.tables import cell

_DAYS_IN = {"": 1, "hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True)
class Clock:
    """Model time against dates. Without an origin, the data are in model time already."""

    origin: pd.Timestamp | None = None
    unit: pd.Timedelta = DAY

    @classmethod
    def of(cls, index: pd.Index, origin: object, time_unit: str) -> Self:
        if not isinstance(index, pd.DatetimeIndex):
            if origin is not None:
                raise EpidriftError(
                    f"origin={origin!r} is the date of t = 0, but the data are indexed by model "
                    "time. Leave it out."
                )
            return cls()
        if (unit := time_unit.lower().removesuffix("s")) not in _DAYS_IN or time_unit == "s":
            raise EpidriftError(
                f"Dates cannot be put in the model's time_unit={time_unit!r}. Use hours, days, "
                "weeks, months or years, or index the data by model time."
            )
        return cls(index[0] if origin is None else moment("origin", origin), _DAYS_IN[unit] * DAY)

    def time(self, argument: str, value: Any) -> float:
        """A date, or a time that is one already."""
        if self.origin is None or isinstance(value, numbers.Real):
            return finite_number(argument, value)
        return float((moment(argument, value) - self.origin) / self.unit)

    def times(self, index: pd.Index) -> Array:
        return np.asarray(
            index if self.origin is None else (index - self.origin) / self.unit, float
        )

    def index(self, times: Any) -> pd.Index:
        if self.origin is None:
            return pd.Index(times, name="t")
        seconds = np.rint(np.asarray(times) * self.unit.total_seconds())
        return (self.origin + pd.to_timedelta(seconds, unit="s")).rename("date")

    def name(self, t: float) -> str:
        return f"t = {t:g}" if self.origin is None else cell(self.index([t])[0])


@dataclass(frozen=True, eq=False)
class ObservedData:
    """`values` has a row for each of `times`, and a column for each of `observe`."""

    observe: Mapping[Any, Observation]
    clock: Clock
    times: Array
    values: Array

    @classmethod
    def of(cls, data: object, observe: object, origin: object, time_unit: str) -> Self:
        observations = require_observations(observe)
        frame = numeric_columns("data", data, list(observations))
        _warn_of_unused_times(cast(pd.DataFrame, data))
        clock = Clock.of(frame.index, origin, time_unit)
        record = cls(observations, clock, clock.times(frame.index), frame.to_numpy())
        record._check()
        return record

    @property
    def spacing(self) -> float:
        """The usual time between rows."""
        gaps = np.diff(self.times) if len(self.times) > 1 else self.times
        return float(np.quantile(gaps, 0.5, method="lower")) or 1.0

    def column(self, series: Any) -> Any:
        """The name of an observed column. None stands for the first."""
        if series is not None and series not in list(self.observe):
            raise unknown("series", series, self.observe)
        return next(iter(self.observe)) if series is None else series

    def split(self, hold_out: float | None) -> tuple[Self, Self]:
        """The rows to fit, and those of the last `hold_out` units of time."""
        span = 0.0 if hold_out is None else positive_number("hold_out", hold_out)
        count = self.times.searchsorted(self.times[-1] - span + 1e-9 * self.spacing, "right")
        if np.isnan(self.values[:count]).all():
            remedy = f"Make hold_out={span:g} shorter." if span else "Give it some values."
            raise EpidriftError(f"data has no observation to fit. {remedy}")
        early, late = (
            dataclasses.replace(self, times=self.times[rows], values=self.values[rows])
            for rows in (slice(count), slice(count, None))
        )
        return early, late

    def _check(self) -> None:
        clock, first = self.clock, self.times[0]
        if first < 0:
            raise EpidriftError(
                f"data begins at {clock.name(first)}, before the model starts at {clock.name(0)}. "
                f"Drop the early rows{', or move origin' if clock.origin else ''}."
            )
        for (name, observation), values in zip(self.observe.items(), self.values.T, strict=True):
            uncountable = (values < 0) | (values % 1 > 0)
            if observation.counts and uncountable.any():
                row = uncountable.argmax()
                raise EpidriftError(
                    f"{name!r} is {values[row]:.12g} at {clock.name(self.times[row])}, but "
                    f"{type(observation).__name__} needs whole counts from 0 up. Correct it, "
                    "make it NaN, or use Normal."
                )
            if observation.increase and first == 0 and not np.isnan(values[0]):
                earlier = f"Pass origin={clock.name(-self.spacing)!r}"
                raise EpidriftError(
                    f"{name!r} is an increase, but its first value is at {clock.name(0)}, when the "
                    f"model starts. {earlier if clock.origin else 'Shift the times'}, or make "
                    "that value NaN."
                )


def _warn_of_unused_times(data: pd.DataFrame) -> None:
    """A frame that was never given an index has the numbers of its rows for times."""
    if not data.index.equals(pd.RangeIndex(len(data))):
        return
    for name, column in data.items():
        named = str(name).lower() in ("t", "time", "date", "day", "week")
        if named and list(column) != list(data.index):
            warnings.warn(
                f"The times are the numbers of the rows, from 0, and not the column {name!r}. "
                f"To use that, pass data.set_index({name!r}).",
                DataWarning,
                stacklevel=4,
            )
