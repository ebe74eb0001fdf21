"""What is suspect is reported, and left as it is."""

import json
import pickle
import warnings
from datetime import date

import numpy as np
import pandas as pd
import pytest

from epidrift.data import cases, findings, read_cases
from epidrift.data.cells import dates, numbers
from epidrift.data.tables import count_columns, header, layout, selection, undated
from epidrift.data.totals import single, sums
from epidrift.errors import DataWarning


def series(values, step="D"):
    days = pd.date_range("2020-03-01", periods=len(values), freq=step)
    rows = (f"{d:%Y-%m-%d},{n}\n" for d, n in zip(days, values, strict=True) if n is not None)
    return "date,n\n" + "".join(rows)


@pytest.mark.parametrize(
    ("values", "step", "kind", "day", "detail"),
    [
        ([1, 2, None, 4, 5], "D", findings.missing_dates, "2020-03-03", None),
        ([1, 2, None, 4, 5], "7D", findings.missing_dates, "2020-03-15", None),
        ([1, 2, 3, None, 5, 6], "MS", findings.gaps_after, "2020-05-01", None),
        ([1, "", 3], "D", findings.unusable_values, "2020-03-02", "blank"),
        ([5, -2, 3, 1, 0], "D", findings.unusable_values, "2020-03-02", "negative"),
        ([10, 20, 30, 28, 40], "D", findings.cumulative_falls, "2020-03-04", -2),
        ([0, 9, 20, 30, 530, 540], "D", findings.backlogs, "2020-03-05", 500),
        ([9, 8, 9, 7, 500, 9, 8], "D", findings.backlogs, "2020-03-05", 500),
    ],
)
def test_findings(read_with_notes, values, step, kind, day, detail):
    frame, (note,) = read_with_notes(series(values, step))
    assert (note.kind, list(note.values["times"])) == (kind, [pd.Timestamp(day)])
    assert list(note.values.get("amounts", [note.values.get("fault")])) == [detail]
    assert frame.attrs["notes"] == [str(note)]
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


def test_the_frame_holds_its_notes_as_plain_text_through_copies_and_storage(read):
    frame = read(series([10, "", 30, 28, None, 40, 50]))
    expected = [
        "There is no row for 1 date: 2020-03-05.",
        "n is blank on 1 date: 2020-03-02.",
        "n looks cumulative but falls on 2020-03-04 (-2).",
    ]
    assert {type(note) for note in frame.attrs["notes"]} == {str}
    for copied in (frame.copy(), pd.concat([frame, frame]), pickle.loads(pickle.dumps(frame))):
        assert copied.attrs == {"notes": expected}
    assert json.loads(json.dumps(frame.attrs)) == frame.attrs  # as Parquet stores them


ONE_AREA = {"where": {"area": "A"}}
SUM = {"add_up": True}
ASSUMED = [
    (
        "date,n,rate\n2020-03-01,1,5%\n",
        {},
        count_columns.columns_without_numbers_left_out,
        {"headers": ["rate"]},
    ),
    ("day;cases\n1;950\n2;1.204\n3;1.53\n", {}, findings.fractions_among_counts, {"times": [2, 3]}),
    (
        "date,res,n\n2019-01-01,Year,900\n2019-01-06,Week,9\n",
        {},
        single.mixed_regions,
        {"labels": ["Year", "Week"]},
    ),
    ("date,area,n\n2020-03-01,A,1\n2020-03-02,B,9\n", {}, single.mixed_regions, ONE_AREA),
    (
        "day,country,age,n\n1,A,all,5\n1,A,old,5\n1,B,all,9\n",
        {"exclude": {"age": "all"}},
        selection.regions_lost_to_exclusion,
        {"header": "country", "labels": ["B"]},
    ),
    ("date,n,n\n2020-03-01,1,2\n", {}, header.column_without_header, {"name": "n column 3"}),
    (
        "date,n\n2020-03-01,1\nUnknown,7\n",
        {},
        undated.undated_rows_left_out,
        {"first_cells": {3: "Unknown"}},
    ),
    ('date,n\n2020-03-01,"1,234"\n', {}, numbers.decimal_mark_assumed, {"mark": "."}),
    ("date;n;rate\n2020-03-01;1.234;0,5\n", {}, numbers.decimal_mark_assumed, {"mark": ","}),
    ("date,n\n2020-03-14,1\n13/03/2020,1\n", {}, dates.dates_in_two_forms, {}),
    ("date,n\n17/01/48,1\n", {}, dates.century_assumed, {"day": date(2048, 1, 17)}),
    ("date,n\n2020-03-01,1\n", {"weeks": "mmwr"}, cases.weeks_not_used, {"weeks": "mmwr"}),
    (
        "area,3/13/20,3/14/20,3/15/2O\nA,1,2,3\n",
        {},
        layout.undated_columns_left_out,
        {"headers": ["3/15/2O"]},
    ),
    (
        "area,3/13/20,,3/14/20,,All,\n,a,b,a,b,a,b\nA,1,2,3,4,4,6\n",
        {},
        layout.undated_columns_left_out,
        {"headers": ["All a", "All b"]},
    ),
    (
        "date,area,n\n2020-03-01,A,1\n2020-03-02,,2\n",
        ONE_AREA,
        selection.unlabelled_rows,
        {"first_row": 3, "were_kept": False},
    ),
    (
        "date,area,n\n2020-03-01,A*,1\n2020-03-02,A,2\n",
        ONE_AREA,
        selection.similar_labels_left_out,
        {"labels": ["A*"]},
    ),
    ("date,area,n\n2020-03-01,A,1\n2020-03-01,Total,1\n", SUM, sums.may_be_counted_twice, {}),
    ("day,area,n\n1,A,1\n1,B,2\n2,A,1\n", SUM, sums.fewer_terms, {"most": 2, "times": [2]}),
]


@pytest.mark.parametrize(("content", "options", "kind", "values"), ASSUMED)
def test_what_was_assumed_or_left_out_is_noted(assert_noted, content, options, kind, values):
    assert_noted(content, options, kind, values)
