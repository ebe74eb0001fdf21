"""How notes and errors name times, cells and keywords."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import pandas as pd

from epidrift.errors import listing, plural
from epidrift.spelling import argument, either

Time: TypeAlias = pd.Timestamp | float
"""A date, or a number where the file is in model time."""
Locate = Callable[[str], str]
"""From a text to the first cell that has it, as a message names it: "'1/2/20' in row 5"."""

MOST_TIMES_LISTED = 4


def time_name(time: Time) -> str:
    return f"{time:%Y-%m-%d}" if isinstance(time, pd.Timestamp) else f"t = {time:.10g}"


def some_times(times: pd.Index) -> str:
    """How many times there are and the first few, as in "2 dates: 2020-03-01, 2020-03-04"."""
    noun = "date" if isinstance(times, pd.DatetimeIndex) else "time"
    return f"{plural(len(times), noun)}: {listing(times, MOST_TIMES_LISTED, time_name)}"


def quoted(texts: Iterable[str]) -> str:
    """The first few texts, each in quotation marks and cut short if it is long."""
    return listing(repr(text if len(text) <= 40 else text[:37] + "...") for text in texts)


def keyword(name: str) -> str:
    """An argument with no value: `date=` or `--date`. Bare, it would pass for an English word."""
    return either(f"{name}=", argument(name))


def arguments(values: Mapping[str, object]) -> str:
    """Arguments that are to be passed together, as in `add_up=True and totals='add'`."""
    return " and ".join(argument(name, value) for name, value in values.items())
