"""The data on the model's clock."""

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from epidrift.errors import (
    DataWarning,
    EpidriftError,
    finite_number,
    positive_number,
    unknown,
    warn,
)
from epidrift.experiments.fitting.frames import DAY, moment, numeric_columns
from epidrift.experiments.fitting.observations import Observation, require_observations
from epidrift.models.calendar import days_in
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model
from epidrift.reports.tables import cell


@dataclass(frozen=True)
class Clock:
    """Model time against dates. Without an origin, the data are in model time already."""

    origin: pd.Timestamp | None = None
    unit: pd.Timedelta = DAY

    @classmethod
    def of(cls, index: pd.Index, origin: object, model: Model) -> Self:
        if not isinstance(index, pd.DatetimeIndex):
            if origin is not None:
                raise EpidriftError(
                    f"origin={origin!r} is the date of t = 0, but the data are indexed by model "
                    "time. Leave it out."
                )
            return cls()
        first = moment("origin", origin) if origin is not None else model.origin or index[0]
        if model.origin and first != model.origin:
            raise EpidriftError(
                f"origin={origin!r} differs from the model's own, {model.calendar.text}. "
                "Leave it out."
            )
        return cls(pd.Timestamp(first), days_in(model.time_unit) * DAY)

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
        return f"t = {t:.10g}" if self.origin is None else cell(self.index([t])[0])


@dataclass(frozen=True, eq=False)
class ObservedData:
    """`values` has a row for each of `times`, and a column for each of `observe`.

    The model starts at `t_start`.
    """

    observe: Mapping[Any, Observation]
    clock: Clock
    times: Array
    values: Array
    t_start: float = 0.0

    @classmethod
    def of(cls, data: object, observe: object, origin: object, model: Model) -> Self:
        observations = require_observations(observe)
        frame = numeric_columns("data", data, list(observations))
        _warn_of_unused_times(cast(pd.DataFrame, data))
        clock = Clock.of(frame.index, origin, model)
        record = cls(observations, clock, clock.times(frame.index), frame.to_numpy(), model.t_start)
        record._check(dated=model.origin is not None)
        return record

    @property
    def spacing(self) -> float:
        """The usual time between rows."""
        gaps = np.diff(self.times) if len(self.times) > 1 else self.times - self.t_start
        return float(np.quantile(gaps, 0.5, method="lower")) or 1.0

    @property
    def t_end(self) -> float:
        """A time after the start that the data reach, if they do."""
        return (
            float(self.times[-1]) if self.times[-1] > self.t_start else self.t_start + self.spacing
        )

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

    def _check(self, dated: bool) -> None:
        clock, first = self.clock, self.times[0]
        if first < self.t_start:
            raise EpidriftError(
                f"data begins at {clock.name(first)}, before the model starts at "
                f"{clock.name(self.t_start)}. Drop the early rows"
                f"{', or move origin, the date of t = 0' if clock.origin else ''}."
                + " For decimal years, index the data by them."
                * bool(clock.origin and self.t_start > 0)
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
            if observation.increase and first == self.t_start and not np.isnan(values[0]):
                earlier = f"Pass origin={clock.name(-self.spacing)!r}"
                lower = f"Shift the times, give the model t_start={first - self.spacing:.10g}"
                movable = clock.origin and not dated
                raise EpidriftError(
                    f"{name!r} is an increase, but its first value is at {clock.name(first)}, when "
                    f"the model starts. {earlier if movable else lower}, or make that value NaN."
                )


def _warn_of_unused_times(data: pd.DataFrame) -> None:
    """A frame that was never given an index has the numbers of its rows for times."""
    if not data.index.equals(pd.RangeIndex(len(data))):
        return
    for name, column in data.items():
        named = str(name).lower() in ("t", "time", "date", "day", "week")
        if named and list(column) != list(data.index):
            warn(
                f"The times are the numbers of the rows, from 0, and not the column {name!r}. "
                f"To use that, pass data.set_index({name!r}).",
                DataWarning,
            )
