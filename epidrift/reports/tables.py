"""Frames as text, as CSV and as JSON."""

import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epidrift.files import PathLike, atomic

IN_FULL_FROM, _IN_FULL_TO = 1e4, 1e9
"""Between these a number is written as 12,345, which is easier to read than 1.234e+04."""
_ROUNDING = 1e-9
"""A standard error under this share of its figure is only rounding."""
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_FIGURE = re.compile(r"(-?\d[-+\d,.e%]*(( ± | to )-?\d[-+\d,.e]*)?)?")
_HEADINGS = {
    "baseline_wis": "score of the last value",
    "coverage_50": "in the 50% range",
    "coverage_95": "in the 95% range",
    "ess_bulk": "effective draws",
    "ess_tail": "effective draws, tails",
    "log_likelihood": "log-likelihood",
    "median_error": "error of the median",
    "monte_carlo_se": "Monte Carlo error",
    "r0": "R0",
    "r0_at_start": "R0 at the start",
    "r_hat": "R-hat",
    "wis": "weighted interval score",
}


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
        if math.isnan(number):
            return ""
        return f"{number:,.0f}" if IN_FULL_FROM <= abs(number) < _IN_FULL_TO else f"{number:.4g}"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


def with_error(value: float, error: float, exact: Callable[[float], str] = cell) -> str:
    """A Monte Carlo figure, to the digits that its standard error supports, or an `exact` one."""
    if not (math.isfinite(value) and math.isfinite(error) and error > _ROUNDING * abs(value)):
        return exact(value) or "undefined"
    digits = 1 - math.floor(math.log10(error))
    if -8 < digits < 8:
        return " ± ".join(f"{round(x, digits):,.{max(digits, 0)}f}" for x in (value, error))
    return f"{value:.4g} ± {error:.2g}"


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a named index among its columns."""
    return frame.reset_index() if any(frame.index.names) else frame


def readable(
    frame: pd.DataFrame, own: Collection[str] = (), exact: Callable[[float], str] = cell
) -> pd.DataFrame:
    """The frame for people: each figure beside its error, under headings in words.

    The user has named the `own` columns, which stay as they are. `exact` writes a figure that has
    no error.
    """
    frame, columns = flattened(frame), []
    ours = [name for name in frame.columns if name not in own]
    errors = {f"{name}_se" for name in ours}.intersection(ours)
    for name, column in frame.items():
        if name in errors:
            continue
        if f"{name}_se" in errors or (exact is not cell and column.dtype.kind == "f"):
            ses = frame.get(f"{name}_se", np.zeros(len(frame)))
            written = [
                "" if pd.isna(value) else with_error(value, error, exact)
                for value, error in zip(column, ses, strict=True)
            ]
            column = pd.Series(written, frame.index, dtype=object)
        columns.append(column.rename(name if name in own else _heading(str(name))))
    return pd.concat(columns, axis=1)


def _heading(name: str) -> str:
    """A column's name in words, such as 5% for q05."""
    if quantile := re.fullmatch(r"q0?([\d.]+)", name):
        return f"{quantile[1]}%"
    return _HEADINGS.get(name, name.replace("_", " "))


def span(low: float, high: float) -> str:
    return "" if math.isnan(low) else f"{cell(low)} to {cell(high)}"


def cells(frame: pd.DataFrame) -> tuple[list[str], list[bool], list[list[str]]]:
    """The headings, which columns hold numbers, and the rows as text."""
    frame = flattened(frame)
    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    numeric = [
        kind.kind in "iuf" or all(_FIGURE.fullmatch(row[place]) for row in rows)
        for place, kind in enumerate(frame.dtypes)
    ]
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
    """A value that a spreadsheet will not run."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def plain(value: Any) -> Any:
    """Nested values in the types of strict JSON. What is not finite becomes null."""
    if isinstance(value, pd.DataFrame):
        return plain(flattened(value).to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else cell(value) or None
