"""Rows whose year is missing, a season, or the calendar's. The weeks are from `isocalendar`."""

import pandas as pd
import pytest
from noted import notes_of

from epidrift.data.cases import year_not_used
from epidrift.data.tables import years

MONDAYS = pd.date_range("1991-09-30", "1998-03-01", freq="7D")
WINTER = pd.date_range("2019-11-04", "2020-03-30", freq="7D")
ORDERS = {
    "forwards": lambda rows: rows,
    "backwards": lambda rows: rows[::-1],
    "by region": lambda rows: sorted(rows, key=lambda row: row[0]),
}


def table(header, days, cells, order="forwards"):
    """Two regions. In B, the count of each row is its place in time."""
    rows = [f"{at},{cells(day)},{k}" for k, day in enumerate(days) for at in "AB"]
    return "\n".join([f"at,{header},n", *ORDERS[order](rows)])


def assert_dated(frame, days):
    assert frame["n"].to_dict() == {day: k for k, day in enumerate(days)}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("weekday", [0, 6])
@pytest.mark.parametrize(("header", "form"), [("year,weekofyear", "%Y,%V"), ("week", "%Y-W%V")])
def test_a_calendar_year_beside_an_iso_week(read_with_notes, header, form, weekday, order):
    days = MONDAYS + pd.Timedelta(days=weekday)
    content = table(header, days, lambda day: day.strftime(form), order)
    frame, notes = read_with_notes(content, where={"at": "B"})
    assert_dated(frame, MONDAYS)
    (moved,) = notes_of(notes, years.years_of_weeks_corrected)
    assert len(moved["rows"]) == 2 * sum(day.year != day.isocalendar().year for day in days)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1992,52 1993,53 1993,1", ["1992-12-21", "1992-12-28", "1993-01-04"]),
        ("2022,52 2022,1 2022,2", ["2021-12-27", "2022-01-03", "2022-01-10"]),
        ("2022,2 2022,52", ["2022-01-10", "2022-12-26"]),
        ("2022,1 2022,52", ["2022-01-03", "2022-12-26"]),
    ],
)
def test_a_week_moves_only_if_it_is_out_of_order(read, rows, expected):
    content = "year,week,n\n" + "".join(f"{row},1\n" for row in rows.split())
    assert list(read(content).index.strftime("%F")) == expected


def test_shuffled_weeks_keep_their_years(read):
    rows = pd.Series([f"{day:%G,%V},{k}" for k, day in enumerate(MONDAYS)])
    assert_dated(read("\n".join(["year,week,n", *rows.sample(frac=1, random_state=1)])), MONDAYS)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("header", "form"),
    [("date", "%d-%b"), ("date", "%m/%d"), ("month,day", "%b,%d"), ("week", "%V")],
)
def test_years_are_counted_on_from_the_one_given(read, header, form, order):
    content = table(header, MONDAYS, lambda day: day.strftime(form), order)
    assert_dated(read(content, where={"at": "B"}, year=1991), MONDAYS)


def test_days_and_months_as_headers_or_beside_a_year(read):
    wide = read("at,30-Dec,31-Dec,1-Jan\nA,0,1,2\n", year=2019, columns="n")
    assert_dated(wide, pd.date_range("2019-12-30", periods=3))
    content = table("Year,Date", WINTER, lambda day: f"{day:%Y,%b %d}")
    assert_dated(read(content, where={"at": "B"}), WINTER)


def test_a_year_that_is_not_needed_is_noted(noted):
    assert noted("date,n\n2020-01-30,1\n", year=2019) == [year_not_used(2019)]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("first_week", [14, 27, 40])
def test_seasons(read, first_week, order):
    def cells(day):
        year, week, _ = day.isocalendar()
        start = year - (week < first_week)
        return f"{start}-{(start + 1) % 100},{week}"

    days = MONDAYS[20:-12]  # The first season has only its end, and the last only its start.
    assert_dated(read(table("season,week", days, cells, order), where={"at": "B"}), days)


def test_seasons_with_months_or_named_in_date(read, said):
    months = read("season,month,n\n2019/2020,Dec,0\n2019/2020,Jan,1\nTotal,,1\n")
    assert_dated(months, pd.to_datetime(["2019-12-01", "2020-01-01"]))
    assert "in row 3 of 'season week' is not a date" in said(
        "season,week,n\n2019-20,51,1\n,52,1\n2019-20,52,1\n2019-20,1,1\n"
    )
    weeks = read("season,week,n\n2019-20,2,0\n2019-20,3,1\n", date=["season", "week"])
    assert_dated(weeks, pd.to_datetime(["2020-01-06", "2020-01-13"]))


def test_a_winter_in_one_year_is_warned_of_where_dates_have_one_cell(noted):
    assert years.year_lost("month", 3) in noted("month,n\n2023-11,1\n2023-12,1\n2023-01,1\n")
