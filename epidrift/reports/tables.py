"""Frames as text, as CSV and as JSON."""

import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epidrift.files import PathLike, atomic

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def cell(value: Any) -> str:
    """A value for people to read. What is missing is blank."""
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real):
        number = float(value)
        return (
            ""
            if math.isnan(number)
            else f"{number:,.0f}"
            if 1e4 <= abs(number) < 1e9
            else f"{number:.4g}"
        )
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


def with_error(value: float, error: float) -> str:
    """A Monte Carlo figure, to the digits that its standard error supports."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 1e-9 * abs(value)):
        return cell(value) or "undefined"
    digits = 1 - math.floor(math.log10(error))
    if -8 < digits < 8:
        return " ± ".join(f"{round(x, digits):,.{max(digits, 0)}f}" for x in (value, error))
    return f"{value:.4g} ± {error:.2g}"


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a named index among its columns."""
    return frame.reset_index() if any(frame.index.names) else frame


def cells(frame: pd.DataFrame) -> tuple[list[str], list[bool], list[list[str]]]:
    """The headings, which columns hold numbers, and the rows as text."""
    frame = flattened(frame)
    numeric = [kind.kind in "iuf" for kind in frame.dtypes]
    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    return [str(name) for name in frame.columns], numeric, rows


def write_csv(frame: pd.DataFrame, path: PathLike) -> Path:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    frame = flattened(frame).rename(columns=_inert)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind not in "iufbM":
            frame.isetitem(position, frame.iloc[:, position].map(_inert))
    with atomic(path) as draft:
        frame.to_csv(draft, index=False, encoding="utf-8")
    return Path(path)


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def plain(value: Any) -> Any:
    """Nested values in the types of strict JSON. What is not finite becomes null."""
    if isinstance(value, pd.DataFrame):
        return plain(flattened(value).to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else cell(value) or None
