"""A file with a row for each person is counted, and never summed."""

import pandas as pd
import pytest
from noted import note_of

from epidrift.data.tables import line_lists
from epidrift.errors import EpidriftError

# 1 March 2014 was a Saturday.
PEOPLE = (
    "case_id,onset,sex,age\n1,2014-03-01,f,30\n2,2014-03-01,m,40\n3,2014-03-02,f,25\n"
    "4,NA,f,61\n5,2014-03-04,m,8\n"
)


def counts(frame):
    return {f"{day:%m-%d}": n for day, n in frame.iloc[:, 0].items()}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"count": "day"}, {"03-01": 2, "03-02": 1, "03-03": 0, "03-04": 1}),
        ({"count": "day", "where": {"sex": "f"}}, {"03-01": 1, "03-02": 1}),
        ({"count": "week"}, {"02-24": 3, "03-03": 1}),
        ({"count": "week", "weeks": "mmwr"}, {"02-23": 2, "03-02": 2}),
    ],
)
def test_rows_are_counted(read_with_notes, options, expected):
    frame, notes = read_with_notes(PEOPLE, **options)
    assert counts(frame) == expected
    assert list(note_of(notes, line_lists.undated_people)["rows"]) == [5]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (PEOPLE, {}),
        (PEOPLE, {"add_up": True}),
        (PEOPLE, {"add_up": True, "columns": ["age"]}),
        (PEOPLE, {"columns": ["cases"]}),
        ("id,onset,age\n1,2014-03-01,30\n2,2014-03-05,40\n", {}),
        ("onset,age,death\n2014-03-01,30,0\n2014-03-01,41,1\n2014-03-02,9,0\n", {"add_up": True}),
        ("id,onset,ct\na1,2014-03-01,22\nb2,2014-03-01,31\nc3,2014-03-02,27\n", {"add_up": True}),
        ("name,onset\nA,2014-03-01\nB,2014-03-01\n", {"add_up": True}),
        ("onset date\n1 March 2014\n1 March 2014\n", {}),
    ],
)
def test_they_are_never_summed(read, content, options):
    with pytest.raises(EpidriftError, match=r"line list.*count='day'"):
        read(content, **options)


@pytest.mark.parametrize(
    "content",
    [
        "id,day,at,cases\n1,1,A,3\n2,1,B,40\n3,2,A,5\n4,2,B,60\n",
        "day,age,ill\n1,0,3\n1,5,40\n2,0,5\n2,5,60\n",
    ],
)
def test_counts_beside_an_id_or_an_age_are_summed_without_them(read, content):
    assert read(content, add_up=True).to_numpy().tolist() == [[43], [65]]


def test_a_person_listed_twice(read, read_with_notes):
    frame, notes = read_with_notes(PEOPLE + "2,2014-03-01,m,40\n3,2014-03-04,f,25\n", count="day")
    assert counts(frame) == {"03-01": 2, "03-02": 1, "03-03": 0, "03-04": 2}
    assert list(note_of(notes, line_lists.repeated_people_left_out)["rows"]) == [7]
    assert list(note_of(notes, line_lists.repeated_ids_counted)["rows"]) == [8]
    family = "household_id,onset\n1,2014-03-01\n1,2014-03-01\n2,2014-03-01\n"
    assert counts(read(family, count="day")) == {"03-01": 3}
    assert counts(read("onset,sex\n2014-03-01,f\n2014-03-01,f\n", count="day")) == {"03-01": 2}


def test_lists_in_weeks_or_in_model_time(read, said):
    weekly = "id,week\n1,2015-W05\n2,2015-W07\n"
    assert counts(read(weekly, count="week", weeks="mmwr")) == {"02-01": 1, "02-08": 0, "02-15": 1}
    assert "Pass count='week'" in said(weekly, count="day")
    days = "id,day\n1,1\n2,7.5\n3,8\n"
    assert read(days, count="week", columns=["cases"])["cases"].to_dict() == {1: 2, 8: 1}


LAST = pd.Timestamp("2014-03-04")


@pytest.mark.parametrize(
    ("content", "options", "kind", "values"),
    [
        (PEOPLE, {"count": "week"}, line_lists.incomplete_last_week, {"last": LAST}),
        (PEOPLE + "6,2041-03-01,f,3\n", {"count": "day"}, line_lists.long_lull, {"after": LAST}),
        (
            PEOPLE,
            {"count": "day", "where": {"sex": "f"}},
            line_lists.list_outlasts_selection,
            {"last": LAST},
        ),
        (
            "day,cases\n1,5\n1,7\n",
            {"count": "day"},
            line_lists.counts_in_line_list,
            {"headers": ["cases"]},
        ),
    ],
)
def test_doubts(assert_noted, content, options, kind, values):
    assert_noted(content, options, kind, values)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("id,day\n1,1\n2,2000000\n", {"count": "day"}, "limit is 1,000,000 days"),
        (PEOPLE, {"count": "day", "where": {"case_id": 4}}, "None of the rows .* has a date"),
        (PEOPLE, {"count": "day", "columns": ["a", "b"]}, "gives one series, so it takes one name"),
        ("id,year\n1,2014\n", {"count": "day"}, "gives years, .* Give it a column of dates"),
        (PEOPLE, {"count": "month"}, "count must be 'day' or 'week'"),
        ("at,3/13/20,3/14/20\nA,1,2\n", {"count": "day"}, "no line list"),
    ],
)
def test_refusals(read, content, options, words):
    with pytest.raises(EpidriftError, match=words):
        read(content, **options)


def test_only_weeks_make_a_list_weekly(read, said):
    assert counts(read("id,onset\n1,Wed 19/03/2014\n", count="day")) == {"03-19": 1}
    assert "Pass count='week'" in said("id,date\n1,201420\n", count="day")


def test_counts_that_run_on_by_chance_are_read_with_a_doubt(read_with_notes):
    frame, notes = read_with_notes("day,case\n1,1\n2,2\n3,3\n")
    assert list(frame["case"]) == [1, 2, 3]
    assert notes == [line_lists.may_be_line_list()]
