"""pandas parses the rows, and the kind of a column is guessed from the first. Neither may show."""

import csv
import io
import random

import numpy as np
import pandas as pd
import pytest

from epidrift.data.cells.columns import texts_of
from epidrift.data.files import delimited, parsing
from epidrift.errors import EpidriftError


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(parsing, "_BLOCK", 1000)


def ending_in(*cells, separator=";"):
    rows = [f"{day}{separator}{cell}\n" for day, cell in enumerate([*range(1, 301), *cells])]
    return f"day{separator}n\n" + "".join(rows)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.230", "1.456"], [1230, 1456]),
        (["1.000", "2.000"], [1000, 2000]),
        (["0.5", "1.456"], [0.5, 1.456]),
        (["0,5", "1.456"], [0.5, 1456]),
        (["1 230", "<5", "NA", "X", "007"], [1230, np.nan, np.nan, np.nan, 7]),
        (["0.30000000000000004", "1e3"], [0.1 + 0.2, 1000]),
    ],
)
def test_late_numbers(read, cells, expected):
    np.testing.assert_array_equal(read(ending_in(*cells))["n"], [*range(1, 301), *expected])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ending_in("1.456"), "'1.456' in row 302 of 'n' is 1.456 with decimal"),
        (ending_in("1O"), "'1O' in row 302 of 'n' is not a number"),
        (ending_in("inf"), "'inf' in row 302"),
        (ending_in("True"), "'True' in row 302"),
        (ending_in("1\x002"), "in row 302 of 'n' is not a number"),
        (ending_in("1,234", separator=","), "Row 302 has more cells"),
        (ending_in("1,034,", separator=",").replace("n", "n,m", 1), "Row 302 has more cells"),
        (ending_in("", "5", separator=" "), "Row 302 has fewer cells"),
        (ending_in('"5', "6"), "row 302 never ends"),
    ],
    ids=range(9),
)
def test_late_faults(read, content, message):
    with pytest.raises(EpidriftError, match=message):
        read(content)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_many_numbers_with_thousands(read, marks):
    values = np.random.default_rng(1).lognormal(7, 3, 400).round(1)
    cells = [f"{each:,}".translate(str.maketrans(",.", marks)) for each in values]
    np.testing.assert_array_equal(read(ending_in(*cells))["n"].iloc[300:], values)


def test_a_late_code_and_a_long_footnote(read):
    rows = "".join(f"{day},{code},{day}\n" for code in (10, 11, "06", "US") for day in range(150))
    frame = read(f"day,at,n\n{rows}Source: a, b, c, d, e\n", where={"at": "us"})
    assert list(frame["n"]) == list(range(150))


def test_many_timestamps(read):
    times = pd.date_range("2020-03-01", periods=12_000, freq="min")
    frame = read("onset\n" + "\n".join(times.strftime("%Y-%m-%dT%H:%M")), count="day")
    assert list(frame["count"]) == [1440] * 8 + [480]


CELLS = ["", "7", "06", "a b", " c", '"d,e"', '"f\ng"', '"h""i"', "5'1\"", "é"]


@pytest.mark.parametrize("block", [1, 9, 99])
def test_the_cells_are_those_that_csv_finds(monkeypatch, block):
    monkeypatch.setattr(parsing, "_BLOCK", block)
    monkeypatch.setattr(delimited, "find_separator", lambda lines: ",")
    draw = random.Random(block)
    for _ in range(50):
        rows = [draw.choices(CELLS, k=draw.randint(0, 4)) for _ in range(draw.randint(1, 8))]
        assert_cells_as_in_csv("".join(",".join(row) + "\n" for row in [list("wxyz"), *rows]))


def assert_cells_as_in_csv(text):
    found = list(csv.reader(io.StringIO(text), skipinitialspace=True))
    grid = delimited.read_delimited(text.encode(), None, [])
    cells = texts_of(grid.below(1)).reindex(columns=range(1, 5), fill_value="")
    expected = {at: [*row, "", "", "", ""][:4] for at, row in enumerate(found[1:], 2) if any(row)}
    assert dict(zip(cells.index, cells.to_numpy().tolist(), strict=True)) == expected, text
    assert list(grid.lengths.clip(1)) == [max(len(row), 1) for row in found]
