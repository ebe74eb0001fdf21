"""`epidrift rates`, and the options for reading a file of cases, which `fit` shares."""

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING

from epidrift.cli import options, output

if TYPE_CHECKING:
    import pandas as pd

_READING = ("date", "day_first", "add_up", "decimal", "encoding", "sheet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file(parser, "cumulative confirmed, recovered and deaths, as CSV, TSV or xlsx")
    parser.add_argument("--population", type=options.number, required=True, help="how many people")
    options.add_output(parser, out="write the daily rates as CSV")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.experiments.fitting.rates import COUNTS, estimate_rates

    rates = estimate_rates(
        read_file(arguments, COUNTS),
        population=arguments.population,
        start=arguments.start,
        end=arguments.end,
    )
    return output.finish(rates, arguments)


def pair(text: str) -> tuple[str, str]:
    """`name=text`."""
    name, value = text.split("=", 1)
    return name.strip(), value.strip()


def add_file(parser: argparse.ArgumentParser, contents: str) -> None:
    parser.add_argument("file", help=contents)
    for flag, side in (("--start", "first"), ("--end", "last")):
        parser.add_argument(flag, metavar="DATE", help=f"the {side} date to use, as 2020-03-17")
    group = parser.add_argument_group("reading the file")
    group.add_argument("--date", metavar="HEADER", help="the column of dates")
    for flag, form, meaning in (
        ("--columns", "NAME=HEADER", "read a column that has another header"),
        ("--where", "HEADER=LABEL", "keep only the rows with this label"),
    ):
        group.add_argument(
            flag,
            action="append",
            type=pair,
            default=[],
            metavar=form,
            help=f"{meaning} (repeatable)",
        )
    group.add_argument("--add-up", action="store_true", help="add up the rows of each date")
    group.add_argument(
        "--day-first", action=argparse.BooleanOptionalAction, help="read 01/02 as 1 February"
    )
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    group.add_argument("--encoding", help="the code page, such as cp1251")
    group.add_argument("--sheet", help="the sheet of a workbook")


def read_file(arguments: argparse.Namespace, names: Iterable[str]) -> "pd.DataFrame":
    """The named columns of the file that `add_file` describes, on all its dates."""
    from epidrift.data import read_cases

    where: dict[str, list[str]] = {}
    for header, label in arguments.where:
        where.setdefault(header, []).append(label)
    columns = {name: name for name in names} | dict(arguments.columns)
    given = {name: getattr(arguments, name) for name in _READING}
    return read_cases(arguments.file, columns=columns, where=where, **given)
