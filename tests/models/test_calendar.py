"""Model time against dates."""

import math

import numpy as np
import pandas as pd
import pytest

from epidrift.models.calendar import Calendar, month_in


@pytest.mark.parametrize(
    ("unit", "date", "t"),
    [
        ("", "2020-03-01", 2),
        ("Hours", "2020-02-28 05:30:00", 5.5),
        ("weeks", "2020-02-21", -1),
        ("years", "2024-02-28", 4),
        ("months", "2020-03-29 10:30:00", 1),
    ],
)
def test_dates_and_times_convert_both_ways(unit, date, t):
    calendar = Calendar.of("2020-02-28", unit)
    assert calendar.time("date", date) == t
    assert calendar.times("dates", pd.to_datetime([date])) == [t]
    assert calendar.label(t) == date
    assert calendar.index([t])[0] == calendar.dates(np.array([t]))[0] == pd.Timestamp(date)


def test_without_an_origin_times_stay_numbers():
    calendar = Calendar.of(None, "s")
    assert (calendar.label(2.5), calendar.dates(np.ones(1))) == ("t = 2.5", None)
    pd.testing.assert_index_equal(calendar.index([2.5]), pd.Index([2.5], name="t"))


def test_only_months_and_years_are_made_of_months():
    assert [month_in(unit) for unit in ("month", "Years", "days")] == [1, 1 / 12, math.inf]
