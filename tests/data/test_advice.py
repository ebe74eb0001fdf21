"""Following a message leads to the right result, in Python and on the command line."""

import re
import shlex
import warnings

import pytest

from epidrift.cli import build_parser
from epidrift.cli.reading import read_file
from epidrift.cli.spelling import OptionSpelling
from epidrift.errors import EpidriftError
from epidrift.spelling import argument, spelled_by

TWO = "day,area,n\n1,New York,5\n1,B,70\n2,New York,6\n2,B,90\n"
TOTAL = "day,area,n\n1,NA,90\n1,A,60\n1,B,30\n2,NA,205\n2,A,120\n2,B,85\n"
AGES = "day,area,age,n\n1,A,y,1\n1,A,o,20\n1,B,y,300\n1,B,o,4000\n"
PEOPLE = "id,onset,age\n1,2014-03-01,30\n2,2014-03-01,40\n"
NEAR = "day,area,n\n1,NA,9500\n1,A,6000\n1,B,3000\n2,NA,21000\n2,A,12000\n2,B,8000\n"
YEAR_TO_DATE = "day,is_total,n\n1,0,5\n1,1,5\n2,0,7\n2,1,12\n"
SUM = {"add_up": True}
# The file, the keywords given, the advice to take, and the right result of taking it.
CASES = [
    (TWO, {}, "Select one with (.*), or", {1: 5, 2: 6}),
    (TWO, {}, "add them up with (.*)", {1: 75, 2: 96}),
    (AGES, {"where": {"area": "B"}}, "Select one with (.*), or", {1: 300}),
    (TOTAL, {}, "the rest, pass (.*)", {1: 90, 2: 205}),
    (TOTAL, {}, "alone, pass (.*);", {1: 90, 2: 205}),
    (TOTAL, SUM, r"the rest, pass (.*)\. If", {1: 90, 2: 205}),
    (TOTAL, SUM, "alone, pass (.*);", {1: 90, 2: 205}),
    (TOTAL, SUM, "different people, pass (.*)", {1: 180, 2: 410}),
    (
        TOTAL + "1,C,7\n",
        SUM | {"exclude": {"area": "C"}},
        r"the rest, pass (.*)\. If",
        {1: 90, 2: 205},
    ),
    (NEAR, {}, r"the rest, pass (.*)\. If", {1: 9000, 2: 20000}),
    (NEAR, {}, "different people, pass (.*)", {1: 18500, 2: 41000}),
    (NEAR, SUM, "alone, pass (.*);", {1: 9500, 2: 21000}),
    (TWO + "2,B,90\n", SUM, r"the rest, pass (.*)\. If", {1: 75, 2: 96}),
    ("day,n\n1,5\n1,70\n", {}, r"one total, pass (.*)\. If", {1: 75}),
    ("day,target,n\n1,cases,50\n1,deaths,2\n", {}, "Select one with (.*)", {1: 50}),
    ("day,target,n\n1,cases,50\n1,deaths,2\n", SUM, "one kind, pass (.*)", {1: 50}),
    ("day,area,n\n1,A,5\n1,B,\n", SUM, "the others, pass (.*)", {1: 5}),
    ("day,area,n\n1,A,5\n2,B,7\n", {}, "to keep one, pass (.*)", {1: 5}),
    ("day,n\n1,5\n2?,6\n3,7\n", {}, "leave it out with (.*), or", {1: 5, 3: 7}),
    ("day,week,n\n1,1,5\n8,2,6\n", {}, "Choose one: (.*)", {1: 5, 8: 6}),
    ("day;n\n1;1.234\n", {}, "and 1234 with (.*). Pass", {1: 1234}),
    ("day;n\n1;1,5\n", {"decimal": "."}, "Pass (.*), or", {1: 1.5}),
    ('day,n\n1,"1,234"\n', {}, "if not, pass (.*)", {1: 1.234}),
    (PEOPLE, SUM, "rows with (.*) or", {"2014-03-01": 2}),
    (PEOPLE, {}, r"rows with .* or (.*)\. If", {"2014-02-24": 2}),
    ("id,week\n1,2015-W05\n", {"count": "day"}, "Pass (.*)", {"2015-01-26": 1}),
    (TOTAL, {"totals": "drop"}, "Pass (.*) too", {1: 90, 2: 205}),
    ("date,n\n01/02/2020,5\n", {}, "Pass (.*) or", {"2020-02-01": 5}),
    ("date,n\n01/02/2020,5\n", {}, "Pass .* or (.*)", {"2020-01-02": 5}),
    ("date,n\n20-03-01,1\n20-03-02,2\n", {}, "last, pass (.*)", {"2001-03-20": 1, "2002-03-20": 2}),
    ("onset,report,n\n2020-03-01,2020-03-05,1\n", {}, "one: (.*)", {"2020-03-01": 1}),
    ("week,n\n2015-W05,1\n", {}, "use, pass (.*)", {"2015-02-01": 1}),
    ("week,n\n2014-W53,1\n", {"weeks": "iso"}, "Pass (.*), or", {"2014-12-28": 1}),
    ("p,n\n202402,1\n", {"date": "p"}, "weeks, pass .* or (.*)", {"2024-01-07": 1}),
    ("date,n\n30-Jan,1\n", {}, "as in (.*)", {"2020-01-30": 1}),
    (
        "week,n\n51,1\n52,2\n1,3\n",
        {},
        "as in (.*)",
        {"2020-12-14": 1, "2020-12-21": 2, "2021-01-04": 3},
    ),
    ("epiweek,n\n201505,1\n", {}, "if not, pass (.*)", {"2015-01-26": 1}),
    (YEAR_TO_DATE, {}, "Select one with (.*)", {1: 5, 2: 7}),
    (YEAR_TO_DATE, SUM, "one kind, pass (.*)", {1: 5, 2: 7}),
    ("date,n\n2024-02,1\n", {}, "are weeks, pass (.*) or", {"2024-01-08": 1}),
    ("year,onset week,report week,n\n2024,2,3,1\n", {}, "as in (.*)", {"2024-01-08": 1}),
    ("day,n,Ѓа\n1,5,a\n".encode("cp1251"), {}, "such as (.*) or", {1: 5}),
]


def plain(frame):
    dated = frame.index.name == "date"
    return {
        f"{at:%Y-%m-%d}" if dated else at: n for at, n in frame.get("n", frame.iloc[:, 0]).items()
    }


@pytest.fixture(scope="module")
def parser():
    return build_parser("rates")


@pytest.mark.parametrize(("content", "given", "advice", "expected"), CASES, ids=range(len(CASES)))
def test_advice(read, said, parser, tmp_path, content, given, advice, expected):
    """The advice is cut from the message and pasted, as Python and then as options."""

    def advised():
        return re.search(advice, said(content, **given))[1].removesuffix(".")

    taken = eval(f"dict({advised().replace(' and ', ', ')})")
    assert plain(read(content, **given | taken)) == expected

    with spelled_by(OptionSpelling(parser)):
        typed = [argument(name, value) for name, value in given.items()]
        typed += advised().split(" and ")
    path = str(tmp_path / "cases.csv")
    arguments = parser.parse_args([path, "--population", "1", *shlex.split(" ".join(typed))])
    with warnings.catch_warnings(action="ignore"):
        assert plain(read_file(path, arguments, ["n"])) == expected


def test_a_missing_column_names_the_option(parser, tmp_path):
    (path := tmp_path / "cases.csv").write_text("day,casos\n1,5\n")
    arguments = parser.parse_args([str(path), "--population", "1"])
    with (
        spelled_by(OptionSpelling(parser)),
        pytest.raises(EpidriftError, match="with --columns NAME=HEADER"),
    ):
        read_file(str(path), arguments, ["ill"])
    arguments.columns = [("ILL", "Casos")]
    assert read_file(str(path), arguments, ["ill"]).to_dict("list") == {"ill": [5]}


def test_a_command_says_what_it_added(parser, tmp_path, capsys):
    (path := tmp_path / "cases.csv").write_text(TWO)
    read_file(str(path), parser.parse_args([str(path), "--population", "1", "--add-up"]), ["n"])
    assert "'B' 94%, 'New York' 6%" in capsys.readouterr().err
