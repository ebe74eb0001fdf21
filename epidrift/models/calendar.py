"""Model time against dates."""

import contextlib
import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError, finite_number
from epidrift.models.expressions.layout import Array

_DAYS_IN = {"": 1, "hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}


class _Start(float):
    """As a default: the time at which the model starts, which is 0 unless it has a t_start."""


START = _Start(0.0)


def is_date(value: object) -> bool:
    return isinstance(value, str | datetime.date | np.datetime64)


def date_of(argument: str, value: Any) -> datetime.datetime:
    """Text must be in ISO form, because 01/02/2020 has two readings."""
    with contextlib.suppress(ValueError):
        if is_date(value):
            return datetime.datetime.fromisoformat(str(value)).replace(tzinfo=None)
    raise EpidriftError(f"{argument} must be a date, such as '2020-03-17', not {value!r}.")


def days_in(time_unit: str) -> float:
    if (unit := time_unit.lower().removesuffix("s")) not in _DAYS_IN or time_unit == "s":
        raise EpidriftError(
            f"Dates cannot be put in the model's time_unit={time_unit!r}. Use hours, days, "
            "weeks, months or years, or keep to model time."
        )
    return _DAYS_IN[unit]


@dataclass(frozen=True)
class Calendar:
    """`origin` is the date of t = 0, if there is one, and a unit of time lasts `days`."""

    origin: datetime.datetime | None = None
    days: float = 1.0

    @classmethod
    def of(cls, origin: object, time_unit: str) -> "Calendar":
        return cls() if origin is None else cls(date_of("origin", origin), days_in(time_unit))

    def time(self, argument: str, value: Any) -> float:
        """A date, or a time that is one already."""
        if self.origin and is_date(value):
            return (date_of(argument, value) - self.origin) / datetime.timedelta(days=self.days)
        with contextlib.suppress(EpidriftError):
            date_of(argument, value)
            argument += ", in a model with no origin,"
        return finite_number(argument, value)

    def times(self, argument: str, values: Any) -> Any:
        """With any dates among them as times. Numbers are left for the caller to check."""
        if is_date(values):
            return [self.time(argument, values)]
        dated = isinstance(values, list | tuple) and any(map(is_date, values))
        if dated or getattr(getattr(values, "dtype", None), "kind", "f") in "MU":
            return [self.time(argument, each) for each in values]
        return values

    def dates(self, times: Array) -> Array | None:
        if not self.origin:
            return None
        seconds = np.rint(np.asarray(times) * self.days * 86_400).astype("timedelta64[s]")
        return np.datetime64(self.origin, "s") + seconds

    @property
    def text(self) -> str | None:
        return self.origin.isoformat().removesuffix("T00:00:00") if self.origin else None
