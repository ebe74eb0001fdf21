"""Every value in the public files, against a reading by `csv` and `strptime`."""

import csv
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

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


@pytest.mark.parametrize("series", ["confirmed", "deaths", "recovered"])
def test_johns_hopkins_files(read, series):
    name = f"jhu_{series}_global.csv"
    rows = records(name)
    dates = list(rows[0])[4:]
    for country in {row["Country/Region"] for row in rows}:
        parts = [row for row in rows if row["Country/Region"] == country]
        frame = read(
            FOLDER / name, columns=[series], where={"Country": country}, add_up=len(parts) > 1
        )
        assert list(frame.index) == [datetime.strptime(day, "%m/%d/%y") for day in dates]
        assert list(frame[series]) == [sum(int(row[day]) for row in parts) for day in dates]


def test_provinces_are_not_added_up_unasked(read):
    with pytest.raises(EpidriftError, match=r"Province/State.*where=.*add_up=True"):
        read(FOLDER / "jhu_deaths_global.csv", where={"Country": "United Kingdom"})


def test_zika_matches_the_published_totals(read):
    frame = read(FOLDER / "zika_girardot_2015.csv")
    assert (len(frame), frame["cases"].sum()) == (93, 1936)


@pytest.mark.parametrize(
    ("name", "where", "words"),
    [
        ("peru_minsa_national.csv", None, ["no row", "2020-03-08"]),
        ("peru_minsa_national.csv", None, ["deaths is blank", "2020-03-06"]),
        ("peru_minsa_national.csv", None, ["deaths", "backlog", "2020-07-23", "2020-08-13"]),
        ("peru_jhu_vintage_2021-01.csv", None, ["falls", "2020-06-21", "2020-06-25"]),
        ("jhu_recovered_global.csv", {"Country": "Peru"}, ["falls", "2021-08-05"]),
    ],
)
def test_known_faults_are_reported(read, name, where, words):
    notes = read(FOLDER / name, where=where).attrs["notes"]
    assert any(all(word in note for word in words) for note in notes)
