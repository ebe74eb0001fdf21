"""Dates, times and rows, as notes and errors name them."""

from collections.abc import Callable, Sized
from typing import Any

import pandas as pd


def counted(items: Sized, noun: str) -> str:
    return f"{len(items):,} {noun}{'' if len(items) == 1 else 's'}"


def first_few(items: Any, written: Callable[[Any], str] = str, most: int = 6) -> str:
    """As `listing`, without writing out millions."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(written, items[:most])) + rest


def time_name(time: Any) -> str:
    return f"{time:%Y-%m-%d}" if isinstance(time, pd.Timestamp) else f"t = {time:.10g}"


def some_times(times: pd.Index) -> str:
    noun = "date" if isinstance(times, pd.DatetimeIndex) else "time"
    return f"{counted(times, noun)}: {first_few(times, time_name, most=4)}"
