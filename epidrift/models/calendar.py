"""The conversion between model time and dates.

Each unit of time has a fixed length: a year is 365.25 days, and a month is a twelfth of that.
"""

import contextlib
import datetime
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.errors import EpidriftError, finite_number
from epidrift.models.expressions.layout import Array
from epidrift.spelling import argument

if TYPE_CHECKING:
    import pandas as pd

_DAYS_IN = {"": 1, "hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
_MONTH_IN = {"month": 1.0, "year": 1 / 12}
_SECONDS_IN_DAY = 86_400


class _Start(float):
    """The type of `START`, which equals 0 and can still be told from a 0 that was given."""


START = _Start(0.0)
"""A default that stands for the time at which the model starts."""


def is_date(value: object) -> bool:
    """Whether a value is meant as a date, and not as a model time."""
    return isinstance(value, str | datetime.date | np.datetime64)


def date_of(name: str, value: Any) -> datetime.datetime:
    """The date that an argument gives. Text must be in ISO form: 01/02/2020 has two readings."""
    with contextlib.suppress(ValueError):
        if is_date(value):
            return datetime.datetime.fromisoformat(str(value)).replace(tzinfo=None)
    raise EpidriftError(f"{argument(name)} must be a date, such as '2020-03-17', not {value!r}.")


def singular(time_unit: str) -> str:
    """The plain name of a unit, such as "day" for "Days"."""
    return time_unit.lower().removesuffix("s")


def days_in(time_unit: str) -> float:
    """The length of a unit of time, in days. A model that names no unit counts in days."""
    if singular(time_unit) not in _DAYS_IN or time_unit == "s":
        raise EpidriftError(
            f"Dates cannot be put in the model's time_unit={time_unit!r}. Use hours, days, "
            "weeks, months or years, or keep to model time."
        )
    return _DAYS_IN[singular(time_unit)]


def month_in(time_unit: str) -> float:
    """The length of a month in a unit that is made of months. In any other it is infinite."""
    return _MONTH_IN.get(singular(time_unit), math.inf)


@dataclass(frozen=True)
class Calendar:
    """A linear map between model time and dates.

    Attributes:
        origin: The date of t = 0. Without one there are no dates, and times stay numbers.
        days: The length of a unit of model time.
    """

    origin: datetime.datetime | None = None
    days: float = 1.0

    @classmethod
    def of(cls, origin: object, time_unit: str) -> "Calendar":
        return cls() if origin is None else cls(date_of("origin", origin), days_in(time_unit))

    def time(self, name: str, value: Any) -> float:
        """The model time of the argument `name`, which is a date or is a time already."""
        if self.origin and is_date(value):
            return (date_of(name, value) - self.origin) / datetime.timedelta(days=self.days)
        with contextlib.suppress(EpidriftError):
            date_of(name, value)  # If it is a good date, the fault is the missing origin.
            name = f"{argument(name)}, in a model with no origin,"
        return finite_number(name, value)

    def times(self, name: str, values: Any) -> Any:
        """Some values, with any dates among them as times. Numbers are the caller's to check."""
        if is_date(values):
            return [self.time(name, values)]
        is_list_with_dates = isinstance(values, list | tuple) and any(map(is_date, values))
        is_array_of_dates = getattr(getattr(values, "dtype", None), "kind", "f") in "MU"
        if is_list_with_dates or is_array_of_dates:
            return [self.time(name, each) for each in values]
        return values

    def dates(self, times: Array) -> Array | None:
        """The dates of some times, to the second. Without an origin there are none."""
        if not self.origin:
            return None
        return np.datetime64(self.origin, "s") + self._seconds(times).astype("timedelta64[s]")

    def index(self, times: Any) -> "pd.Index":
        """The index of a table with a row for each time: "date" with an origin, and else "t"."""
        import pandas as pd

        if not self.origin:
            return pd.Index(times, name="t")
        elapsed = pd.to_timedelta(self._seconds(times), unit="s")
        return (pd.Timestamp(self.origin) + elapsed).rename("date")

    def label(self, t: float) -> str:
        """A time as messages name it: "2020-03-17", "2020-03-17 12:00:00" or "t = 16"."""
        if not self.origin:
            return f"t = {t:.10g}"
        date = self.origin + datetime.timedelta(seconds=float(self._seconds(t)))
        return str(date).removesuffix(" 00:00:00")

    @property
    def text(self) -> str | None:
        """The origin in ISO form."""
        return self.origin.isoformat().removesuffix("T00:00:00") if self.origin else None

    def _seconds(self, times: Array | float) -> Array:
        return np.rint(np.asarray(times) * self.days * _SECONDS_IN_DAY)
