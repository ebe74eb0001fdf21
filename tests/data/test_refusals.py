"""A file that could be misread is refused, with the cause and the remedy."""

import gzip

import pytest

from epidrift.data import read_cases
from epidrift.data.files import grid
from epidrift.errors import EpidriftError

SOUND = "date,cases\n2020-03-01,1\n2020-03-02,2\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,n\n01/02/2020,1\n02/02/2020,2\n", r"'01/02/2020' in row 2.*day_first=True"),
        ("date,n\n13/02/2020,1\n02/14/2020,2\n", r"row 2 has the day first.*row 3 has the month"),
        ("date,n\n20-03-01,1\n20-03-02,2\n", "may have the year first"),
        (SOUND + "2020-02-30,3\n", r"'2020-02-30' in row 4 is not a date of the calendar"),
        (SOUND + "2020-03-O3,3\n", r"'2020-03-O3' in row 4 of 'date' is not a date"),
        (SOUND + ",3\n2020-03-04,4\n", "row 4 of 'date' is not a date"),
        ("onset,report,n\n2020-03-01,2020-03-05,1\n", "date='onset'"),
        ("step,n\n1,5\n2,6\n", r"No column of dates.*date="),
        (SOUND + "2020-03-03,1O\n", r"'1O' in row 4 of 'cases' is not a number"),
        ("date;n\n2020-03-01;1.234\n", r"1.234 with decimal='.' and 1234 with decimal=','"),
        ("date;n\n2020-03-01;1.5\n2020-03-02;1,5\n", "different decimal marks"),
        (SOUND + "2020-03-03,1,234\n", "Row 4 has more cells"),
        ("date,a,b\n2020-03-01,999,\n2020-03-02,1,234,\n", "Row 3 has more cells"),
        ("area,3/13/20,3/14/20\nPeru,1,2\nKorea, South,3,4\n", "Row 3 has more cells"),
        ("area,3/13/20,03/13/2020\nPeru,1,2\n", "Two headers in row 1 are 2020-03-13"),
        (SOUND + "2020-03-02,3\n", r"2020-03-02 has 2 rows \(3, 4\).*add_up=True"),
        ("date,Cases,cases\n2020-03-01,1,2\n", r"both be named 'cases'.*columns="),
        (SOUND + '2020-03-03,"3\n2020-03-04,4\n', "row 4 never ends"),
        ("2020-03-01,1\n2020-03-02,2\n", "Add a header row"),
        ("date,area\n2020-03-01,Lima\n", "No column of counts"),
        ("date,cases\n", "no rows of data"),
        ("area,3/13/20,3/14/20\n", "no rows of data"),
        (SOUND + "2020-03-03,12²\n", "'12²' in row 4 of 'cases' is not a number"),
        ("", "nothing in it"),
        (" \n,,\n", "nothing in it"),
        ("día,año\n".encode() + b"2020-03-01,\xff\n", r"Line 2 is not utf-8.*encoding="),
        (gzip.compress(SOUND.encode(), mtime=0)[:-9], "no readable .* archive"),
        (gzip.compress(gzip.compress(SOUND.encode(), mtime=0), mtime=0), "inside an archive"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (b"PK\x03\x04 cut short", "no readable xlsx"),
        ("date,n\n2020-03-01,1,234\n2020-03-02,1,300\n", "Row 2 has more cells"),
        ("day,n\n1,1,234\n2,1,300\n", "Row 2 has more cells"),
        ("date a b\n2020-03-01 1 2\n2020-03-02   3\n", "Row 3 has fewer cells"),
        ("date at n\n2020-03-01 Lima 2\n2020-03-02 New York 3\n", "Row 3 has more cells"),
        (SOUND + "date,deaths\n2020-03-03,1\n", "Row 4 .* another table"),
        (SOUND + "Deaths\n" + SOUND, "Row 4 .* another table"),
        ("date,at,n\n2020-03-01,A,1\n,B,2\n2020-03-02,A,3\n", "cell above, fill it in.$"),
        (b"cases.csv".ljust(257, b"\0") + b"ustar", "tar archive"),
        ("<!DOCTYPE html><html>", "web page"),
    ],
)
def test_files(read, content, message):
    with pytest.raises(EpidriftError, match=rf"cases\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"n": "casse"}}, r"columns=.*'casse'. Did you mean 'cases'"),
        ({"columns": []}, "columns is empty"),
        ({"columns": 3}, "columns must be .*, not 3"),
        ({"date": "fecha"}, r"date=.*'fecha'"),
        ({"date": "cases"}, "'cases' holds no dates"),
        ({"where": "Peru"}, "where must be .*, not 'Peru'"),
        ({"where": {"country": "Peru"}}, r"where=.*'country'"),
        ({"where": {"cases": []}}, "empty list"),
        ({"day_first": "no"}, "day_first must be .*, not 'no'"),
        ({"add_up": "no"}, "add_up must be .*, not 'no'"),
        ({"decimal": ";"}, "decimal must be .*, not ';'"),
        ({"encoding": "klingon"}, "Unknown encoding 'klingon'"),
        ({"sheet": "Data"}, "leave out sheet='Data'"),
    ],
)
def test_arguments(read, options, message):
    with pytest.raises(EpidriftError, match=message):
        read(SOUND, **options)


def test_paths(tmp_path):
    for path, message in [(tmp_path / "x", "no such file"), (tmp_path, "folder"), (3, "path must")]:
        with pytest.raises(EpidriftError, match=message):
            read_cases(path)


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(1_000_000_001)
    monkeypatch.delattr("pathlib.Path.read_bytes")
    with pytest.raises(EpidriftError, match="limit is 1,000,000,000 bytes"):
        read_cases(path)


def test_one_long_row_cannot_blow_up_the_table(read, monkeypatch):
    monkeypatch.setattr(grid, "CELL_LIMIT", 100)
    with pytest.raises(EpidriftError, match=r"row 4 .* limit is 100 cells"):
        read(SOUND + "x," * 50)


def test_the_limit_applies_to_an_archive_unpacked(read, monkeypatch):
    monkeypatch.setattr(grid, "BYTE_LIMIT", 1000)
    with pytest.raises(EpidriftError, match="Unpacked, the file holds"):
        read(gzip.compress(SOUND.encode() * 100))
