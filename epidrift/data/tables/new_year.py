"""Weeks and months that are in order in the file, and would be sorted out of it at a new year."""

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import holds_text
from epidrift.data.cells.numbers import is_numeric
from epidrift.data.cells.vocabulary import time_unit
from epidrift.errors import EpidriftError

_IN_A_YEAR = {"week": 52, "month": 12, "day": 365}
# The last week or month of a year begins within this many days of its end.
_LAST_DAYS = {"week": 11, "month": 31}
# The rows of a file are in order if at least this share of their steps are short.
_ORDERLY_SHARE = 0.5
_FEWEST_STEPS_FOR_SHUFFLE = 6


def refuse_disorder(rows: pd.DataFrame, times: pd.Series, headers: list[str]) -> None:
    """Raise an error if the times, which came from `headers`, go wrong at a new year."""
    unit = time_unit(headers[-1])
    if times.name == "date" and unit in _LAST_DAYS:
        _refuse_wrong_years(times[times != times.shift()], unit, rows)
    elif times.name in _IN_A_YEAR:
        _refuse_restart(times, headers[0])


def _refuse_restart(times: pd.Series, header: str) -> None:
    """Refuse weeks such as 51, 52, 1, 2 that have no year, in either direction."""
    values = pd.unique(times.to_numpy())
    per_year = _IN_A_YEAR[times.name]
    ends, starts = values >= per_year, values <= 1
    turns_the_year = ((ends[:-1] & starts[1:]) | (starts[:-1] & ends[1:])).any()
    is_in_order = len(values) > 2 and np.mean(abs(np.diff(values)) <= 2) >= _ORDERLY_SHARE
    if is_in_order and turns_the_year and values.max() <= per_year + 1:
        raise EpidriftError(
            f"{header!r} begins again at the new year, and no column gives the year. Add one "
            f"named year, or number the {times.name}s on."
        )


def _refuse_wrong_years(dates: pd.Series, unit: str, rows: pd.DataFrame) -> None:
    """Refuse a leap of a year between two rows of one region, at a new year.

    It comes of giving 30 December 2024 its own year beside its week, 1, or a winter one year.
    """
    day = dates.dt.day_of_year
    is_at_new_year = ((day <= 7) | (day >= 365 - _LAST_DAYS[unit])).to_numpy()
    suspects = np.flatnonzero(_leaps_of_a_year(dates, _IN_A_YEAR[unit]) & is_at_new_year[:-1])
    labels = [column for _, column in rows.items() if holds_text(column) and not is_numeric(column)]
    for at in suspects[:10]:  # Many would be the steps from one region to the next.
        row, following = dates.index[at : at + 2]
        if all(column[row] == column[following] for column in labels):
            rule = " A week belongs to the year that has most of its days."
            raise EpidriftError(
                f"The {unit} in row {row} is a year away from the one after it. Correct the years "
                f"there.{rule if unit == 'week' else ''}"
            )


def _leaps_of_a_year(dates: pd.Series, per_year: int) -> np.ndarray:
    """Which steps from one date to the next are about a year, in dates that are else in order."""
    days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    steps = np.rint(days * per_year / 365)
    leaps = np.zeros(len(steps), bool)
    is_shuffled = (
        len(steps) >= _FEWEST_STEPS_FOR_SHUFFLE and np.mean(abs(steps) == 1) < _ORDERLY_SHARE
    )
    if is_shuffled or (steps > 0).all() or (steps < 0).all() or len(steps) < 2:
        return leaps
    is_far = (abs(steps) >= per_year - 1) & (abs(steps) <= per_year + 2)
    # One row with the wrong year: a leap away, and one straight back.
    leaps[1:] = is_far[:-1] & is_far[1:] & (abs(steps[:-1] + steps[1:]) <= 2)
    # A single leap counts only until a date comes again. From there on it begins another region.
    first_repeat = np.append(np.flatnonzero(dates.duplicated()), len(dates))[0]
    is_before_repeat = np.arange(len(steps)) < first_repeat - 1
    return leaps | (is_far & (abs(steps) <= per_year) & is_before_repeat)
