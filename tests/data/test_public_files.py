"""Every value in the public files, against a reading by `csv` and `strptime`."""

import csv
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from noted import notes_of

from epidrift.data import findings
from epidrift.data.totals.sums import may_be_counted_twice
from epidrift.errors import EpidriftError

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(
    not FOLDER.is_dir(), reason="the public files are not part of the project: no ../shared/data"
)


def records(name):
    with (FOLDER / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("name", "date", "form", "text"),
    [
        ("peru_minsa_national.csv", "date", "%Y-%m-%d", []),
        ("peru_jhu_vintage_2021-01.csv", "Date", "%Y-%m-%d", ["Country"]),
        ("italy_dpc_national.csv", "data", "%Y-%m-%d", ["stato", "note", "note_test", "note_casi"]),
        ("zika_girardot_2015.csv", "Date", "%d/%m/%Y", []),
    ],
)
def test_long_files(read, name, date, form, text):
    rows, frame = records(name), read(FOLDER / name)
    headers = [header for header in rows[0] if header not in (date, *text)]
    assert list(frame) == [header.lower() for header in headers]
    assert list(frame.index) == [datetime.strptime(row[date][:10], form) for row in rows]
    np.testing.assert_array_equal(frame, [[float(r[h] or "nan") for h in headers] for r in rows])


@pytest.mark.parametrize(
    ("series", "country"),
    [("confirmed", "Korea, South"), ("deaths", "United Kingdom"), ("recovered", "Australia")],
)
def test_johns_hopkins_files(read, series, country):
    """One country, with or without provinces, and then the sum of every row."""
    name = f"jhu_{series}_global.csv"
    rows = records(name)
    dates = list(rows[0])[4:]
    own = [row for row in rows if row["Country/Region"] == country]
    for where, parts in (({"Country": country}, own), (None, rows)):
        frame = read(FOLDER / name, columns=[series], where=where, add_up=len(parts) > 1)
        assert list(frame.index) == [datetime.strptime(day, "%m/%d/%y") for day in dates]
        assert list(frame[series]) == [sum(int(row[day]) for row in parts) for day in dates]


def test_provinces_are_not_added_up_unasked(read):
    with pytest.raises(EpidriftError, match=r"Province/State.*where=.*add_up=True"):
        read(FOLDER / "jhu_deaths_global.csv", where={"Country": "United Kingdom"})


def test_zika_matches_the_published_totals(read):
    frame = read(FOLDER / "zika_girardot_2015.csv")
    assert (len(frame), frame["cases"].sum()) == (93, 1936)


MINSA = "peru_minsa_national.csv"


@pytest.mark.parametrize(
    ("name", "where", "kind", "column", "days"),
    [
        (MINSA, None, findings.missing_dates, None, ["2020-03-08"]),
        (MINSA, None, findings.unusable_values, "deaths", ["2020-03-06"]),
        (MINSA, None, findings.backlogs, "deaths", ["2020-07-23", "2020-08-13"]),
        (
            "peru_jhu_vintage_2021-01.csv",
            None,
            findings.cumulative_falls,
            None,
            ["2020-06-21", "2020-06-25"],
        ),
        (
            "jhu_recovered_global.csv",
            {"Country": "Peru"},
            findings.cumulative_falls,
            None,
            ["2021-08-05"],
        ),
    ],
)
def test_known_faults_are_reported(noted, name, where, kind, column, days):
    found = notes_of(noted(FOLDER / name, where=where), kind)
    found = [each for each in found if column is None or each["name"] == column]
    assert any(all(day in each["times"] for day in days) for each in found)


def test_peru_is_not_counted_twice(read, read_with_notes):
    path, rows = FOLDER / "peru_regions.csv", records("peru_regions.csv")
    with pytest.raises(EpidriftError, match="'NA' in 'region' looks like the total of the others"):
        read(path, add_up=True)
    nation = read(path, where={"region": "NA"})
    parts, notes = read_with_notes(path, add_up=True, totals="drop")
    assert list(nation["confirmed"]) == [int(r["confirmed"]) for r in rows if r["region"] == "NA"]
    assert parts["confirmed"].equals(nation["confirmed"][parts.index])
    assert parts["confirmed"].iloc[-1] == 229_736
    assert not notes_of(notes, may_be_counted_twice)


def test_ilinet(read):
    frame = read(FOLDER / "cdc_ilinet.csv", weeks="mmwr", columns=["ILITOTAL", "AGE 25-64"])
    lines = (FOLDER / "cdc_ilinet.csv").read_text().splitlines()
    assert list(frame["ilitotal"]) == [int(row["ILITOTAL"]) for row in csv.DictReader(lines[1:])]
    assert list(frame.index) == [datetime(2020, 9, 27) + timedelta(7 * k) for k in range(238)]
    assert frame["age_25_64"].isna().all()


@pytest.mark.parametrize("folder", ["pomp", "dsmts"])
def test_files_in_model_time(read, folder):
    paths = sorted((FOLDER / folder).glob("*.csv"))
    assert paths
    for path in paths:
        rows = records(path)
        frame = read(path, date="time") if "date" in rows[0] else read(path)
        expected = [[float(n or "nan") for h, n in row.items() if h != "date"] for row in rows]
        np.testing.assert_array_equal(frame.reset_index(), expected)


SUM, MMWR = {"add_up": True}, {"weeks": "mmwr"}
SMALL = {
    "blank_in_sum.csv": (SUM | {"skip_blanks": True}, "2021-01-03", [100, 150]),
    "comment_yyyyww.csv": ({}, "2019-11-18", [100, 200, 300]),
    "cumulative_blanks.csv": ({}, "2014-06-01", [10, np.nan, 30, 50, 60, 100]),
    "decimal_year.csv": ({}, "1944.0", [100, 150, 210]),
    "line_list.csv": ({"count": "day"}, "2014-03-01", [2, 1]),
    "mmwr_week53.csv": ({}, "2014-12-21", [10, 20, 30]),
    "mmwr_weeks.csv": (MMWR, "2015-02-01", [10, 20, 30]),
    "se_first_weeks.csv": (MMWR | {"date": "SE"}, "2023-12-31", [10, 20, 30]),
    "total_region_na.csv": (SUM | {"exclude": {"region": "NA"}}, "2020-03-13", [9, 20, 30]),
    "total_us.csv": ({"where": {"location": 6}}, "2022-11-05", [7, 9]),
    "week_number.csv": ({}, "1", [0, 3, 8]),
    "whitespace.txt": ({}, "1978-01-22", [2, 5, 9]),
    "year_week_columns.csv": (MMWR, "2020-12-20", [100, 120, 90]),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_files(read, name):
    options, first, expected = SMALL[name]
    frame = read(FOLDER / "small" / name, **options)
    assert str(frame.index[0])[:10] == first
    np.testing.assert_array_equal(frame.iloc[:, 0], expected)


@pytest.mark.parametrize(("name", "label"), [("total_region_na", "NA"), ("total_us", "US")])
@pytest.mark.parametrize("options", [{}, SUM])
def test_small_totals_are_named(read, name, label, options):
    with pytest.raises(EpidriftError, match=f"'{label}' in .* looks like the total"):
        read(FOLDER / "small" / f"{name}.csv", **options)
