"""Weeks, months and model time. The days are from the CDC's and ISO's printed calendars."""

from datetime import date, timedelta

import pytest

from epidrift.data.cells.weeks import (
    weeks_assumed_iso,
    weeks_named_by_header,
    weeks_proven_by_week_53,
)
from epidrift.data.tables.undated import undated_rows_left_out
from epidrift.errors import EpidriftError

ASSUMED, SUNDAYS = [weeks_assumed_iso()], [weeks_named_by_header("mmwr")]
MMWR, ISO = {"weeks": "mmwr"}, {"weeks": "iso"}


@pytest.mark.parametrize(
    ("content", "options", "first", "expected"),
    [
        (
            "epi_week,n\n2014-W52,1\n2014-W53,2\n2015-W01,3\n",
            {},
            "2014-12-21",
            [weeks_proven_by_week_53("mmwr", 2014)],
        ),
        (
            "epi_week,n\n2015-W52,1\n2015-W53,2\n2016-W01,3\n",
            {},
            "2015-12-21",
            [weeks_proven_by_week_53("iso", 2015)],
        ),
        ("week,n\n2015-W05,1\n2015-W06,2\n", {}, "2015-01-26", ASSUMED),
        ("epi_week,n\n2015-W05,1\n2015-W06,2\n", {}, "2015-02-01", SUNDAYS),
        ("epi_week,n\n2015-W05,1\n2015-W06,2\n", ISO, "2015-01-26", []),
        ("epiweek,n\n201505,1\n201506,2\n", {}, "2015-02-01", SUNDAYS),
        ("Año,Semana epidemiológica,n\n2015,5,1\n2015,6,2\n", {}, "2015-02-01", SUNDAYS),
        ("ISO epiweek,n\n201505,1\n", {}, "2015-01-26", [weeks_named_by_header("iso")]),
        ("Semaine épidémiologique,n\n201505,1\n", {}, "2015-01-26", ASSUMED),
        ("year,weekofyear,n\n2015,5,1\n2015,6,2\n", {}, "2015-01-26", ASSUMED),
        ("yr,weeknumber,n\n2015,5,1\n", {}, "2015-01-26", ASSUMED),
        ("epi_week,n\n2015-W05,1\n2015-W06,2\n", MMWR, "2015-02-01", []),
        (
            "MMWR Year,MMWR WEEK,n\n2015,5,1\n2015,6,2\n",
            {},
            "2015-02-01",
            [weeks_named_by_header("mmwr")],
        ),
        ("SE,n\n202401,1\n202402,2\n", {"date": "SE", "weeks": "MMWR"}, "2023-12-31", []),
        ("SE,n\n202401,1\n202402,2\n", {}, "2023-12-31", SUNDAYS),
        ("when,n\n202412,1\n202413,2\n", {"date": "when"}, "2024-03-18", ASSUMED),
        ("date,n\n2024-01,1\n2024-02,2\n", ISO, "2024-01-01", []),
        ("YEAR,WEEK,n\n2020,52,1\n2020,53,2\n2021,1,3\n", MMWR, "2020-12-20", []),
        ("Meldejahr;Meldewoche;n\n2021;KW 01;1\n2021;KW 02;2\n", ISO, "2021-01-04", []),
        (
            "Año,Semana,n\n2024,1,1\n2024,2,2\n2024,Total,3\n",
            MMWR,
            "2023-12-31",
            [undated_rows_left_out({4: "2024"}, "date")],
        ),
        ("a,b,n\n2024,1,1\n2024,2,2\n", {"date": ["a", "b"]} | MMWR, "2023-12-31", []),
        ("year,week,n\n2024,1,1\n2024,2,2\n", {"date": "week"} | ISO, "2024-01-01", []),
        ("week,n\n01/2024,1\n02/2024,2\n", ISO, "2024-01-01", []),
    ],
)
def test_weeks(read_with_notes, content, options, first, expected):
    frame, notes = read_with_notes(content, **options)
    start = date.fromisoformat(first)
    assert list(frame.index.date) == [start + timedelta(7 * k) for k in range(len(frame))]
    assert list(frame) == ["n"]
    assert notes == expected


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("year,month,n\n2019,12,1\n2020,1,2\n", {}, ["2019-12-01", "2020-01-01"]),
        ("year,month,n\n2019,Dec,1\n2020,enero,2\n", {}, ["2019-12-01", "2020-01-01"]),
        ("day,month,year,n\n1,2,2020,1\n2,2,2020,2\n", {}, ["2020-02-01", "2020-02-02"]),
        ("year,day of year,n\n2020,60,1\n2020,366,2\n", {}, ["2020-02-29", "2020-12-31"]),
        ("Month,n\nJan-23,19\nFeb-23,32\n", {}, ["2023-01-01", "2023-02-01"]),
        ("time,n\n2023M01,1\n", {}, ["2023-01-01"]),
        ("date,n\n2020-11-23/2020-11-29,1\n", {}, ["2020-11-23"]),
        ("month,n\n202401,1\n202402,2\n", {}, ["2024-01-01", "2024-02-01"]),
        ("p,n\n202312,1\n202401,2\n", {"date": "p"}, ["2023-12-01", "2024-01-01"]),
        ("period,n\n202401,1\n202402,2\n", {"date": "period"}, ["2024-01-01", "2024-02-01"]),
        ("fecha,semana,n\n2020-03-01,9/2020,1\n", {}, ["2020-03-01"]),
        (
            "month,n\n2023-12,1\n2023-01,1\n2023-02,1\n",
            {},
            ["2023-01-01", "2023-02-01", "2023-12-01"],
        ),
        ("fecha,month,n\n2020-03-01,202003,1\n", {}, ["2020-03-01"]),
        ("year,week,start,n\n2020,1,2019-12-29,1\n", {}, ["2019-12-29"]),
    ],
)
def test_months_and_days(read, content, options, expected):
    assert list(read(content, **options).index.strftime("%Y-%m-%d")) == expected


@pytest.mark.parametrize(
    ("content", "options", "name", "times"),
    [
        ("week,n\n1,0\n2,3\n3,8\n", {}, "week", [1, 2, 3]),
        ("Day;n\n2;3\n0;0\n1,5;2\nTotal;5\n", {}, "day", [0, 1.5, 2]),
        ("time,n\n1944.000,100\n1944.038,150\n", {}, "t", [1944, 1944.038]),
        ("Year,n\n1990,1\n1991,2\n", {}, "year", [1990, 1991]),
        ("season,n\n2018-19,1\n2019/20,2\nTotal,3\n", {}, "year", [2018, 2019]),
        ("year,n\n2018-19,1\n2019-20,2\n", {}, "year", [2018, 2019]),
        ("season,week,n\n2018-19,1,1\n2018-19,2,2\n", {}, "week", [1, 2]),
        ("week,n\nWeek 1,1\nWeek 2,2\n", {}, "week", [1, 2]),
        ("year,week,n\n2020,53,1\n2021,54,2\n2021,55,2\n", {"date": "week"}, "week", [53, 54, 55]),
        ("date,time,n\n1950-01-06,1950.01,1\n", {"date": "time"}, "t", [1950.01]),
        ("step,n\n-1,1\n0,2\n", {"date": "step"}, "t", [-1, 0]),
        ("Cases, deaths, tests, Peru\nt,n\n0,1\n1,2\n", {}, "t", [0, 1]),
    ],
)
def test_model_time(read, content, options, name, times):
    index = read(content, **options).index
    assert (index.name, list(index)) == (name, times)


def test_findings_in_model_time(read):
    assert read("t,n\n0,1\n1,\n2,3\n5,4\n").attrs["notes"] == [
        "There are gaps after t = 2.",
        "n is blank on 1 time: t = 1.",
    ]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("week,n\n2014-W53,1\n2015-W53,2\n", {}, "2015 has a week 53 only in ISO.*2014 only in"),
        ("week,n\n2016-W53,1\n", {}, "'2016-W53' in row 2 is not a date of the calendar"),
        ("year,week,n\n2021,0,1\n2021,1,2\n", {}, "'2021-W00' in row 2 is not a date"),
        ("year,week,n\n2021,1,1\n,2,2\n2021,3,2\n", {}, "row 3 of 'year week' is not a date"),
        ("week,n\n2016-W05-8,1\n", {}, "not a date of the calendar"),
        ("month,n\n2020-13,1\n", {}, "not a date of the calendar"),
        ("week,n\n51,1\n52,2\n1,3\n", {}, "no column gives the year.*year=2020"),
        ("year,month,week,n\n2020,1,1,1\n2020,2,1,1\n2020,3,2,1\n", {}, "weeks of each month"),
        ("year,week,n\n2024,52,1\n2024,1,2\n2025,2,3\n", {}, "row 2 is a year away"),
        ("year,week,n\n2022,51,1\n2022,52,1\n2022,1,2\n2022,2,3\n", {}, "row 3 is a year away"),
        ("year,month,n\n2018,Nov,1\n2018,Dec,1\n2018,Jan,2\n", {}, "row 3 is a year away"),
        ("Date,n\nMar 30,1\nMar 31,7\nApr 1,9\n", {}, "No column of dates.*year=2020"),
        ("Datum;n\n30.03;1\n01.04;7\n", {}, "dates in some code"),
        ("month,n\n2020.11,1\n2020.12,7\n", {}, "a month as 2020-05"),
        ("year,biweek,n\n2020,1,1\n2020,2,2\n", {}, "'biweek' give no date"),
        ("year,biweek,n\n2020,13,1\n", {"date": ["year", "biweek"]}, "does not say what it counts"),
        ("date,n\n18331,1\n18332,2\n", {}, "dates in some code"),
        ("time,n\n1584057600000,1\n", {}, "dates in some code"),
        ("month,day,n\n1,31,1\n2,1,2\n", {}, "have no year.*year=2020"),
        ("date,n\n30-Jan,1\n", {"year": 20}, "year must be a whole number from 1600"),
        ("date,n\n29-Feb,1\n", {"year": 2021}, "'29-Feb/2021' in row 2 is not a date"),
        ("week,n\n2020.09,1\n2020.10,2\n", {}, "Write a week as"),
        ("a,b,n\n5,1,1\n", {"date": ["a", "b"]}, "must name a column of years"),
        ("date,n\n2020-03-01,1\n", {"weeks": "cdc"}, "weeks must be 'iso' or 'mmwr', not 'cdc'"),
    ],
)
def test_what_cannot_be_dated(read, content, options, words):
    with pytest.raises(EpidriftError, match=words):
        read(content, **options)


@pytest.mark.parametrize("firsts", [(1, 1), (3, 1), (1, 3)])
def test_regions_one_after_another_are_no_disorder(read, firsts):
    rows = (
        f"{at},2022,{week},5\n"
        for at, first in zip("AB", firsts, strict=True)
        for week in range(first, 53)
    )
    frame = read("at,year,week,n\n" + "".join(rows), add_up=True)
    assert frame["n"].sum() == 5 * (106 - sum(firsts))
