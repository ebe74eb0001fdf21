"""Weeks and months that are in order in the file, and would be sorted out of it at a new year."""

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import holds_text
from epidrift.data.cells.numbers import is_numeric
from epidrift.data.cells.vocabulary import time_unit
from epidrift.errors import EpidriftError

_IN_A_YEAR = {"week": 52, "month": 12, "day": 365}


def refuse_disorder(rows: pd.DataFrame, times: pd.Series, headers: list[str]) -> None:
    unit = time_unit(headers[-1])
    if times.name == "date" and unit in ("week", "month"):
        _refuse_wrong_years(times[times != times.shift()], unit, rows)
    elif times.name in _IN_A_YEAR:
        _refuse_restart(times, headers[0])


def _refuse_restart(times: pd.Series, header: str) -> None:
    """Weeks 51, 52, 1, 2, with no year."""
    first, last = pd.unique(times.to_numpy()), _IN_A_YEAR[times.name]
    ends, starts = first >= last, first <= 1
    turns = (ends[:-1] & starts[1:]) | (starts[:-1] & ends[1:])
    runs_on = len(first) > 2 and np.mean(abs(np.diff(first)) <= 2) >= 0.5
    if runs_on and first.max() <= last + 1 and turns.any():
        raise EpidriftError(
            f"{header!r} begins again at the new year, and no column gives the year. Add one "
            f"named year, or number the {times.name}s on."
        )


def _refuse_wrong_years(dates: pd.Series, unit: str, rows: pd.DataFrame) -> None:
    """As when 30 December 2024 has its own year beside its week, 1, or a winter has one year."""
    count = _IN_A_YEAR[unit]
    steps = np.rint(np.diff(dates.to_numpy()) / np.timedelta64(1, "D") * count / 365)
    shuffled = len(steps) > 5 and np.mean(abs(steps) == 1) < 0.5
    if len(steps) < 2 or shuffled or (steps > 0).all() or (steps < 0).all():
        return
    far = (abs(steps) >= count - 1) & (abs(steps) <= count + 2)
    suspect = np.append(False, far[:-1] & far[1:] & (abs(steps[:-1] + steps[1:]) <= 2))
    # Once a date comes again, a step back is the start of another region.
    end = np.append(np.flatnonzero(dates.duplicated()), len(dates))[0] - 1
    suspect[:end] |= (far & (abs(steps) <= count))[:end]
    reach = 11 if unit == "week" else 31
    at_new_year = ((dates.dt.day_of_year <= 7) | (dates.dt.day_of_year >= 365 - reach)).to_numpy()
    labels = [column for _, column in rows.items() if holds_text(column) and not is_numeric(column)]
    for at in np.flatnonzero(suspect & at_new_year[:-1])[:10]:
        row, following = dates.index[at : at + 2]
        if any(column[row] != column[following] for column in labels):
            continue
        rule = " A week belongs to the year that has most of its days." * (unit == "week")
        raise EpidriftError(
            f"The {unit} in row {row} is a year away from the one after it. Correct the years "
            f"there.{rule}"
        )
