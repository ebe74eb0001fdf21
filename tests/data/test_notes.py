"""What is suspect is reported, and left as it is."""

import warnings

import numpy as np
import pandas as pd
import pytest

from epidrift.data import read_cases
from epidrift.errors import DataWarning


def series(values, step="D"):
    days = pd.date_range("2020-03-01", periods=len(values), freq=step)
    rows = (f"{d:%Y-%m-%d},{n}\n" for d, n in zip(days, values, strict=True) if n is not None)
    return "date,n\n" + "".join(rows)


@pytest.mark.parametrize(
    ("values", "step", "note"),
    [
        ([1, 2, None, 4, 5], "D", "There is no row for 1 date: 2020-03-03."),
        ([1, 2, None, 4, 5], "7D", "There is no row for 1 date: 2020-03-15."),
        ([1, 2, 3, None, 5, 6], "MS", "There are gaps after 2020-05-01."),
        ([1, "", 3], "D", "n is blank on 1 date: 2020-03-02."),
        ([5, -2, 3, 1, 0], "D", "n is negative on 1 date: 2020-03-02."),
        ([10, 20, 30, 28, 40], "D", "n looks cumulative but falls on 2020-03-04 (-2)."),
        ([0, 9, 20, 30, 530, 540], "D", "n jumps, as if by a backlog, on 2020-03-05 (+500)."),
        ([9, 8, 9, 7, 500, 9, 8], "D", "n jumps, as if by a backlog, on 2020-03-05 (+500)."),
    ],
)
def test_findings(read, values, step, note):
    frame = read(series(values, step))
    assert frame.attrs["notes"] == [note]
    np.testing.assert_array_equal(
        frame["n"], [np.nan if n == "" else n for n in values if n is not None]
    )


@pytest.mark.parametrize(
    "content",
    [
        series([round(1.4**day) for day in range(30)]),
        series([1, 3, 8, 28, 76, 222, 293, 257, 237, 192, 126, 70, 28, 12, 5]),
        series([0, 0, 0, 0, 0, 0, 700] * 5),
        series([3, 1, 4, 1, 5, 2], "MS"),
        "A title\n\ndate,country,n\n2020-03-01,Peru,1\nSource: ministry\n",
    ],
    ids=["growth", "outbreak", "weekly report", "months", "title, text and footnote"],
)
def test_a_sound_file_raises_no_warning(tmp_path, content):
    (path := tmp_path / "cases.csv").write_text(content)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_cases(path).attrs["notes"] == []


def test_one_warning_holds_every_note_and_points_at_the_caller(tmp_path):
    (path := tmp_path / "cases.csv").write_text(series([1, "", 3, None, 5]))
    with pytest.warns(DataWarning) as caught:
        notes = read_cases(path).attrs["notes"]
    (warning,) = caught
    assert len(notes) == 2
    assert all(note in str(warning.message) for note in notes)
    assert warning.filename == __file__


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("date,n,rate\n2020-03-01,1,5%\n", {}, "left out: 'rate'"),
        ("day;cases\n1;950\n2;1.204\n3;1.53\n", {}, "If those are thousands"),
        (
            "date,res,n\n2019-01-01,Year,900\n2019-01-06,Week,9\n",
            {},
            "mixes rows of 'Year', 'Week'",
        ),
        (
            "day,country,age,n\n1,A,all,5\n1,A,old,5\n1,B,all,9\n",
            {"exclude": {"age": "all"}},
            "no row of 'B' in 'country'",
        ),
        ("date,n,n\n2020-03-01,1,2\n", {}, "named 'n column 3'"),
        ("date,n\n2020-03-01,1\nUnknown,7\n", {}, "left out: 3 ('Unknown')"),
        ('date,n\n2020-03-01,"1,234"\n', {}, "read as 1234; if not, pass decimal=','"),
        ("date;n;rate\n2020-03-01;1.234;0,5\n", {}, "read as 1234; if not, pass decimal='.'"),
        ("date,n\n2020-03-14,1\n13/03/2020,1\n", {}, "written in two ways"),
        ("area,3/13/20,3/14/20,3/15/2O\nA,1,2,3\n", {}, "not dates were left out: '3/15/2O'"),
        ("date,area,n\n2020-03-01,A,1\n2020-03-02,B,9\n", {}, "mixes rows of 'A', 'B'"),
        ("date,area,n\n2020-03-01,A,1\n2020-03-02,,2\n", {"where": {"area": "A"}}, "blank 'area'"),
        (
            "date,at,n\n2020-03-01,Lima*,1\n2020-03-02,Lima,2\n",
            {"where": {"at": "Lima"}},
            "'Lima*'",
        ),
        ("date,area,n\n2020-03-01,A,1\n2020-03-01,Total,1\n", {"add_up": True}, "counted twice"),
        (
            "date,area,n\n2020-03-01,A,1\n2020-03-01,B,2\n2020-03-02,A,1\n",
            {"add_up": True},
            "Fewer than 2 rows were added up on 1 date: 2020-03-02",
        ),
    ],
)
def test_what_was_assumed_or_left_out_is_said(read, content, options, words):
    assert words in "\n".join(read(content, **options).attrs["notes"])
