"""The one calendar: how model time relates to dates, and how months are counted from a date.

Model time is uniform. Every day lasts as long, a year is 365.25 days and a month a twelfth of that,
so no answer depends on the unit. Real months and years are therefore of unequal length in model
time, and a span of whole months from a date is found by `add_months`, and not by addition.
"""

import contextlib
import datetime
import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.errors import EpidriftError, finite_number, warn
from epidrift.models.expressions.layout import Array
from epidrift.notes import Wording, note
from epidrift.spelling import argument

if TYPE_CHECKING:
    import pandas as pd

_MEAN_MONTH = 365.25 / 12  # days
_DAYS_IN = {"": 1, "hour": 1 / 24, "day": 1, "week": 7, "month": _MEAN_MONTH, "year": 365.25}
_MONTH_IN = {"month": 1.0, "year": 1 / 12}
_SECONDS_IN_DAY = 86_400
_TYPED = 5e-4  # of a span. A twelfth may be typed as 0.0833, but 365 days are not a year.
_FIRST_YEAR, _LAST_YEAR = 1600, 2200
_LAST_DAY = 30  # of any month, in days after its first


class _Start(float):
    """The type of `START`, which equals 0 and can still be told from a 0 that was given."""


START = _Start(0.0)
"""A default that stands for the time at which the model starts."""


class Dated(float):
    """A time that was given as a date."""


class Monthly(Dated):
    """A spacing of whole months, which are counted on a `calendar` from the time `since`."""

    calendar: "Calendar"
    since: float


@note
def year_as_time(name: str, value: float, origin: str | None) -> Wording:
    return (
        f"{argument(name)} has {value:.10g}, which looks like a calendar year, but means that many "
        f"years after the origin, {origin}.",
        f"Give a date, or leave out {argument('origin')} to count in calendar years.",
    )


@note
def months_of_mean_length(given: str, remedy: str) -> Wording:
    """`remedy` names what should be given as a date."""
    return (
        f"{given} counts in years of 365.25 days, or twelfths of them, so its dates drift from the "
        "calendar's.",
        f"For calendar months and years, give {remedy} as a date.",
    )


def is_date(value: object) -> bool:
    """Whether a value is meant as a date, and not as a model time."""
    return isinstance(value, str | datetime.date | np.datetime64)


def has_dates(times: object) -> bool:
    """Whether a time from a `Calendar`, or any in a list of them, was given as a date."""
    return any(isinstance(each, Dated) for each in (times if isinstance(times, list) else [times]))


def date_of(name: str, value: Any) -> datetime.datetime:
    """The date that an argument gives. Text must be in ISO form: 01/02/2020 has two readings."""
    with contextlib.suppress(ValueError):
        if is_date(value):
            return datetime.datetime.fromisoformat(str(value)).replace(tzinfo=None)
    raise EpidriftError(f"{argument(name)} must be a date, such as '2020-03-17', not {value!r}.")


def singular(time_unit: str) -> str:
    """The plain name of a unit, such as "day" for "Days"."""
    return time_unit.lower().removesuffix("s")


def looks_like_year(time: Any) -> Any:
    """Whether a time, or each of an array, may well be a calendar year."""
    return (time > _FIRST_YEAR) & (time < _LAST_YEAR)


def days_in(time_unit: str) -> float:
    """The length of a unit of time, in days. A model that names no unit counts in days."""
    if singular(time_unit) not in _DAYS_IN or time_unit == "s":
        raise EpidriftError(
            f"Dates cannot be put in the model's time_unit={time_unit!r}. Use hours, days, "
            "weeks, months or years, or keep to model time."
        )
    return _DAYS_IN[singular(time_unit)]


@dataclass(frozen=True)
class Calendar:
    """A linear map between model time and dates, and the arithmetic of months on it.

    Attributes:
        origin: The date of t = 0. Without one there are no dates, and times stay numbers.
        days: The length of a unit of model time.
        month: The mean month, in a unit that is made of months. In any other it is infinite.
    """

    origin: datetime.datetime | None = None
    days: float = 1.0
    month: float = math.inf

    @classmethod
    def of(cls, origin: object, time_unit: str) -> "Calendar":
        month = _MONTH_IN.get(singular(time_unit), math.inf)
        if origin is None:
            return cls(month=month)
        return cls(date_of("origin", origin), days_in(time_unit), month)

    def time(self, name: str, value: Any) -> float:
        """The model time of the argument `name`, which is a date or is a time already."""
        if isinstance(value, Dated):
            return value
        if self.origin and is_date(value):
            return Dated((date_of(name, value) - self.origin) / datetime.timedelta(days=self.days))
        with contextlib.suppress(EpidriftError):
            date_of(name, value)  # If it is a good date, the fault is the missing origin.
            name = f"{argument(name)}, in a model with no origin,"
        self._warn_of_year(name, value)
        return finite_number(name, value)

    def times(self, name: str, values: Any) -> Any:
        """Some values, with any dates among them as times. Numbers are the caller's to check."""
        if is_date(values):
            return [self.time(name, values)]
        is_list_with_dates = isinstance(values, list | tuple) and any(map(is_date, values))
        is_array_of_dates = getattr(getattr(values, "dtype", None), "kind", "f") in "MU"
        if is_list_with_dates or is_array_of_dates:
            return [self.time(name, each) for each in values]
        self._warn_of_year(name, values)
        return values

    def monthly(self, spacing: float, since: float) -> Monthly:
        """A spacing of whole months, marked to be counted on this calendar from some time."""
        marked = Monthly(spacing)
        marked.calendar, marked.since = self, since
        return marked

    def months_in(self, span: object) -> int:
        """The number of months in a span that is a whole number of them, and else 0.

        One that is nearer to a whole number of days, as 100 weeks are, is so many days. So is a
        tie, in a unit that is not made of months. Without an origin there are no months.
        """
        if not (self.origin and isinstance(span, numbers.Real) and 0 < float(span) < math.inf):
            return 0
        days = float(span) * self.days
        months = round(days / _MEAN_MONTH)
        is_whole = abs(days - months * _MEAN_MONTH) <= min(_TYPED * days, abs(days - round(days)))
        return months if is_whole and (self.month < math.inf or days % 1) else 0

    def months_apart(self, times: Array) -> int:
        """The fewest months between three or more times on one day of the month, and else 0."""
        if not self.origin or len(times) <= 2 or self._common_day(times) is None:
            return 0
        return int(np.diff(self._split(times)[0]).astype(int).min())

    def add_months(self, t: Any, months: Any, among: Array | None = None) -> Array:
        """The times so many calendar months after `t`. Either may be an array.

        The day of the month stays, or is the last in a month that is too short. If the times
        `among` share a day of the month, it is that: 28 February is then one of a series of 28ths,
        of 30ths or of last days.
        """
        month, day, clock = self._split(t)
        common = None if among is None else self._common_day(among)
        dates = _day_of(month + np.asarray(months, int), day if common is None else common) + clock
        elapsed = (dates - np.datetime64(self.origin, "s")).astype(float)
        return np.asarray(elapsed / (self.days * _SECONDS_IN_DAY))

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

    def as_given(self, t: float) -> str | float:
        """A time as an argument that gives it exactly: its date if that does, and else itself."""
        return self.label(t) if self.time("t", self.label(t)) == t else t

    @property
    def text(self) -> str | None:
        """The origin in ISO form."""
        return self.origin.isoformat().removesuffix("T00:00:00") if self.origin else None

    def _warn_of_year(self, name: str, given: Any) -> None:
        """Warn if a time, or the first of several, may be meant as a calendar year."""
        if self.origin and self.days == _DAYS_IN["year"] and looks_like_year(self.origin.year):
            first = next(np.array(given, object).flat, None)
            if isinstance(first, numbers.Real) and looks_like_year(first):
                warn(year_as_time(name, float(first), self.text))

    def _seconds(self, times: Array | float) -> Array:
        return np.rint(np.asarray(times) * self.days * _SECONDS_IN_DAY)

    def _split(self, times: Any) -> tuple[Array, Array, Array]:
        """The month of each time, the days since that began, and the time of day."""
        dates = np.asarray(self.dates(times))
        month, date = dates.astype("datetime64[M]"), dates.astype("datetime64[D]")
        return month, (date - month).astype(int), dates - date

    def _common_day(self, times: Array) -> int | None:
        """The latest day of the month on which two or more times all fall, if there is one."""
        month, day, clock = self._split(times)
        if len(times) < 2 or np.ptp(clock):
            return None
        dates = _day_of(month, day)
        fitting = (each for each in (_LAST_DAY, day.max()) if (_day_of(month, each) == dates).all())
        return next(fitting, None)


def _day_of(month: Array, day: Any) -> Array:
    """The date so many days after a month's first, or its last if that comes sooner."""
    first, following = (each.astype("datetime64[D]") for each in (month, month + 1))
    return np.minimum(first + day, following - 1)
