"""Model time against dates."""

import math

import numpy as np
import pandas as pd
import pytest
from noted import warnings_noted, warns_of

import epidrift as ed
from epidrift.models.calendar import Calendar, year_as_time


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
    months = [Calendar.of(None, unit).month for unit in ("month", "Years", "days")]
    assert months == [1, 1 / 12, math.inf]


@pytest.mark.parametrize(
    ("unit", "span", "months"),
    [
        ("years", 1 / 12, 1),
        ("years", 0.0833, 1),
        ("years", 4, 48),
        ("months", 16, 16),
        ("days", 365.25, 12),
        ("weeks", 365.25 / 7 / 4, 3),
        ("days", 365, 0),
        ("days", 365 / 12, 0),
        ("days", 487, 0),
        ("years", 52 * 7 / 365.25, 0),
        ("years", 100 * 7 / 365.25, 0),
        ("months", 0.5, 0),
    ],
)
def test_which_spans_are_whole_months(unit, span, months):
    assert Calendar.of("2020-01-01", unit).months_in(span) == months
    assert Calendar.of(None, unit).months_in(span) == 0


@pytest.mark.parametrize("start", ["2020-01-29", "2019-12-31 08:30", "2020-02-29", "1899-04-30"])
def test_months_are_added_as_pandas_adds_them(start):
    calendar, months = Calendar.of("2020-03-17", "years"), range(-14, 50)
    expected = [pd.Timestamp(start) + pd.DateOffset(months=each) for each in months]
    found = calendar.add_months(calendar.time("start", start), np.array(months))
    assert found.tolist() == calendar.times("dates", expected)


@pytest.mark.parametrize("day", [28, 30, 31])
def test_the_end_of_february_belongs_to_its_series(day):
    calendar = Calendar.of("2021-01-01", "days")
    series = np.array(calendar.times("dates", [f"2021-01-{day}", "2021-02-28"]))
    assert calendar.label(float(calendar.add_months(series[1], 1, series))) == f"2021-03-{day}"


def test_a_calendar_year_is_not_a_time_from_the_origin():
    years = {"initial": {"X": 0}, "time_unit": "years", "origin": "1980-01-01"}
    with warns_of(year_as_time, name="t_start", value=1980):
        ed.Model(lambda t, x, p: 0, t_start=1980, t_end=1990, **years)
    with warns_of(year_as_time, value=1985):
        ed.Model(lambda t, x, p: 0, events=ed.Event(lambda t, x, p: {"X": 1}, at=[1985]), **years)
    with warnings_noted() as notes:
        ed.Model(lambda t, x, p: 0, t_start=1980, t_end=1990, **years | {"origin": None})
        ed.Model(lambda t, x, p: 0, t_start=1980, t_end=1990, **years | {"time_unit": "days"})
    assert not notes
