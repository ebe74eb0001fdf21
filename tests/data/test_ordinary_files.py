"""One small table, saved in many ways, always gives the same frame."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from epidrift.data.files.encodings import read_as_windows_1252

CLEAN = "date,cases,deaths\n2020-03-12,998,1\n2020-03-13,1230,2\n2020-03-14,1456,4\n"
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)


def zipped(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return content.getvalue()


def numbered(header, separator=","):
    rows = [header, *(f'"{at}",{row}' for at, row in enumerate(ROWS, start=1))]
    return "".join(rows).replace(",", separator)


SAVED = {
    **{each.__name__: each.compress(CLEAN.encode()) for each in (gzip, bz2, lzma)},
    "zip": zipped("data/", "data/cases.csv", "__MACOSX/data/._cases.csv"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "".join(
        " {:<12}{:>7} \t{:>7} \n".format(*r.strip().split(",")) for r in [HEADER, *ROWS]
    ),
    "comments": '# from a, b, "c, 2019\n#\n'
    + HEADER
    + ROWS[0]
    + "# revised, 3, times\n"
    + "".join(ROWS[1:]),
    "header as a comment": "# made by savetxt\n# " + CLEAN.replace(",", " "),
    "row as a comment": CLEAN + "#2020-03-15,7,7\n",
    "tags": HEADER + "#date,#affected+infected,#affected+killed\n" + BODY,
    "R's write.csv": numbered('"","date","cases","deaths"\n'),
    "R's write.table": numbered('"date","cases","deaths"\n', " "),
    "pandas' to_string": "     cases deaths\ndate\n" + BODY.replace(",", "  "),
    "no header for the dates, and units": ",cases,deaths\n(n),(n),(n)\n" + BODY,
    "a group above the header": ",People,\ndate,cases,deaths\n" + BODY,
    "header repeated": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "dates as row names": "cases,deaths\n" + BODY,
    "date in the upper header": "Date,,\n,cases,deaths\n" + BODY,
    "clean": CLEAN,
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n")},
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "one stray separator": CLEAN.replace("2\n", "2,\n"),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Ministry of FilterDiagnostics\nUpdated 15/03/2020\n\n" + CLEAN,
    "title with commas": "Cases, deaths, tests, beds, Peru\n" + CLEAN,
    "units": HEADER + "(yyyy-mm-dd),(reported),(persons)\n" + BODY,
    "footnotes": CLEAN + "\nSource: ministry, Lima, Peru, 2020\nUpdated 15/03/2020\n",
    "total": CLEAN + "Total,3684,7\n",
    "headers": '" DATE ", Cáses ,DEATHS\n' + BODY,
    "empty first column": "".join("," + line for line in [HEADER, *ROWS]),
    "reversed": HEADER + "".join(reversed(ROWS)),
    "repeated row": CLEAN + ROWS[1],
    **{
        f"thousands {mark!r}": CLEAN.replace("1230", f'"1{mark}230"').replace(
            "1456", f'"1{mark}456"'
        )
        for mark in ",. '\u00a0\u202f"
    },
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_same_frame(read, content):
    index = pd.DatetimeIndex([datetime(2020, 3, day) for day in (12, 13, 14)], name="date")
    expected = pd.DataFrame({"cases": [998.0, 1230, 1456], "deaths": [1.0, 2, 4]}, index)
    pd.testing.assert_frame_equal(read(content), expected.set_axis(index.as_unit("us")))


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2020/3/16",
            "20200316",
            "43906",
            "2020年3月16日",
            "2020-W12",
            "2020W12-1",
            "2020-03-16Z",
        ),
        *("16/03/2020", "3/16/20", "16.03.2020", "Mon 16/03/2020", "3/16/2020 11:30 PM"),
        *("2020-03-16T23:30:00-05:00", "2020-03-16 00:10:00.5Z", "16MAR2020:00:00:00"),
        *("16-Mar-20", "Monday, March 16th, 2020", "16 de marzo de 2020", "16. März 2020"),
    ],
)
def test_dates(read, text):
    assert read(f"date;n\n{text};1\n").index[0].date() == date(2020, 3, 16)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("date,n\n01/02/2020,1\n", {"day_first": True}, ["2020-02-01"]),
        ("date,n\n01/02/2020,1\n", {"day_first": False}, ["2020-01-02"]),
        ("date,n\n01/02/2020,1\n13/02/2020,1\n", {}, ["2020-02-01", "2020-02-13"]),
        ("date,n\n2020-W53,1\n2021-W01,1\n", {}, ["2020-12-28", "2021-01-04"]),
        ("year_week,n\n2020-01,1\n2020-02,1\n", {}, ["2019-12-30", "2020-01-06"]),
        ("week,n\n202001,1\n202002,1\n", {}, ["2019-12-30", "2020-01-06"]),
        ("month,n\n2020-01,1\n2020-02,1\n", {}, ["2020-01-01", "2020-02-01"]),
        ("date,n\n1666-06-18,1\n", {}, ["1666-06-18"]),
        ("onset,Report,n\n2020-03-01,2020-03-05,1\n", {"date": "report"}, ["2020-03-05"]),
    ],
)
def test_dates_in_context(read, content, options, expected):
    assert list(read(content, **options).index.strftime("%Y-%m-%d")) == expected


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,5", "1.234,5", "1.234"], {}, [1.5, 1234.5, 1234]),
        (["1.5", "1,234.5", "1.234"], {}, [1.5, 1234.5, 1.234]),
        (["12,34,567", "1e3", "−2"], {}, [1234567, 1000, -2]),
        (["１．２５", "１，２３４"], {}, [1.25, 1234]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["1.234"], {"decimal": "."}, [1.234]),
        (["7", "", "NA", "-", "<5", "#N/A"], {}, [7, *[np.nan] * 5]),
    ],
)
def test_numbers(read, cells, options, expected):
    rows = (f"2020-03-0{day};{cell}\n" for day, cell in enumerate(cells, start=1))
    np.testing.assert_array_equal(read("date;n\n" + "".join(rows), **options)["n"], expected)


def test_code_pages(read, read_with_notes):
    western, notes = read_with_notes("Fecha;Casos (Año)\n2020-03-01;5\n".encode("cp1252"))
    assert list(western) == ["casos_ano"]
    assert notes == [read_as_windows_1252()]
    cyrillic = read("Дата;Умерло\n2020-03-01;5\n".encode("cp1251"), encoding="cp1251")
    assert list(cyrillic) == ["умерло"]


def test_columns_selects_orders_and_renames(read):
    content = "Día,Casos  Nuevos,Defunción\n2020-03-01,5,1\n"
    renamed = read(content, columns={"deaths": "DEFUNCION", "cases": "casos_nuevos"})
    assert list(renamed.iloc[0].items()) == [("deaths", 1), ("cases", 5)]
    assert list(read(content, columns="Casos nuevos")) == ["casos_nuevos"]


@pytest.mark.parametrize(
    "header",
    [
        "Date,Cases,,Deaths,\n,New,Total,New,Total\n",
        ",Cases,,Deaths,\nDate,New,Total,New,Total\n",
        ",cases,cases,deaths,deaths\n,new,total,new,total\ndate,,,,\n",
    ],
)
def test_headers_of_two_rows(read, header):
    frame = read(header + "2020-03-01,1,2,3,4\n")
    expected = {"cases_new": 1, "cases_total": 2, "deaths_new": 3, "deaths_total": 4}
    assert frame.iloc[0].to_dict() == expected


def test_measures_under_dates(read):
    content = "area,3/13/20,,3/14/20,\n,Cases,Deaths,Cases,Deaths\nA,5,1,6,2\nB,70,3,80,4\n"
    assert read(content, add_up=True).to_dict("list") == {"cases": [75, 86], "deaths": [4, 6]}
    assert list(read(content, where={"area": "B"}, columns={"d": "deaths"})["d"]) == [3, 4]


def test_a_mark_that_begins_no_comment(read):
    assert list(read("#,date,n\n1,2020-03-01,5\n")["n"]) == [5]
    assert list(read("ward,date,n\n#1,2020-03-01,5\n#A,2020-03-01,70\n", add_up=True)["n"]) == [75]
    assert list(read('date,note,n\n2020-03-01,"a\n# b",5\n')["n"]) == [5]


def test_an_archive_of_two_files_is_refused(said):
    assert "holds 2 files ('a.csv', 'b.csv')" in said(zipped("a.csv", "b.csv"))


@pytest.mark.parametrize("separator", ",\t")
def test_spaces_inside_cells_part_nothing(read, separator):
    content = "Updated 15/03/2020\nday,at,new cases\n20200313,Region 1,29\n".replace(",", separator)
    assert read(content)["new_cases"].to_dict() == {datetime(2020, 3, 13): 29}


def test_spaces_with_decimal_commas(read):
    assert list(read("day n\n1 2,5\n2 3,5\n")["n"]) == [2.5, 3.5]


def test_x_is_a_blank_among_counts_but_a_name_among_headers(read):
    np.testing.assert_array_equal(read("t,X\n0,5\n1,X\n")["x"], [5, np.nan])


def test_counts_under_the_header_case(read):
    assert list(read("day,case\n1,2\n2,7\n3,30\n")["case"]) == [2, 7, 30]


def test_a_stray_separator_after_small_counts(read):
    assert list(read("day,a,b\n1,5,7\n2,6,34,\n")["b"]) == [7, 34]


def test_an_unnamed_index_can_be_the_time(read):
    assert read(",S,I\n0,9,1\n1,8,2\n", date="column 1")["i"].to_dict() == {0: 1, 1: 2}


def test_an_error_says_that_the_code_page_was_a_guess(said):
    content = "day,Умерло\n1,5\n".encode("cp1251")
    assert "read as Windows-1252; if names look wrong" in said(content, columns=["Умерло"])
