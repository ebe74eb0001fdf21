"""Dates, times and rows, as notes and errors name them."""

from collections.abc import Sized
from typing import Any

import pandas as pd

from epidrift.errors import listing, plural


def counted(items: Sized, noun: str) -> str:
    return plural(len(items), noun)


def time_name(time: Any) -> str:
    return f"{time:%Y-%m-%d}" if isinstance(time, pd.Timestamp) else f"t = {time:.10g}"


def some_times(times: pd.Index) -> str:
    noun = "date" if isinstance(times, pd.DatetimeIndex) else "time"
    return f"{counted(times, noun)}: {listing(times, 4, time_name)}"
