"""The year of each row, where the file gives none, gives a season, or gives a week the wrong one.

One fact settles all three: a file runs forwards or backwards in time, in each of its regions.
Places in time are in years here, so a step of about -1 or +1 is the turn of a year.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import as_text, categorical, factorize_rows, holds_text, sample
from epidrift.data.cells.date_forms import ANY_YEAR
from epidrift.data.cells.dates import Conventions, how_to_give_the_year, read_dates
from epidrift.data.cells.numbers import is_numeric
from epidrift.data.cells.vocabulary import time_unit
from epidrift.errors import EpidriftError, listing
from epidrift.notes import Note, note

SEASON = re.compile(r"(?P<start>\d{4})\s?[-/–]\s?(?:\d\d)?(?P<end>\d\d)")
_YEAR_AND_WEEK = re.compile(r"^(\d{4})[-/_ ]?[Ww]?(\d\d)$")
_MOST_WEEKS, _MOST_DAYS = 53, 366
_IN_A_YEAR = {"week": 52, "month": 12, "day": 365}
# The step from the last week or month of a year to the first of the same is over this share of it.
_NEARLY_A_YEAR = 0.9
# A season is taken to begin at mid-year, a little before week 27, unless its rows show otherwise.
_MID_YEAR = 0.485


@note
def years_counted_on(start: int | str) -> str:
    origin = f"the first of each season in {start!r}" if isinstance(start, str) else start
    return f"The dates have no year. By the order of the rows, years were counted on from {origin}."


@note
def years_of_weeks_corrected(rows: pd.Index) -> str:
    return (
        f"The weeks in rows {listing(rows)} lie across a new year. By their order, each was given "
        "the year that has most of its days."
    )


@note
def year_lost(unit: str, row: int) -> tuple[str, str]:
    rule = " A week belongs to the year that has most of its days." if unit == "week" else ""
    return (
        f"The {unit} in row {row} is a year away from the one after it.",
        f"Unless the rows are out of order, correct the years there.{rule}",
    )


def regions_of(written: pd.Series, others: pd.DataFrame) -> np.ndarray:
    """A code for each row's region, by the `others` that hold words. It is 0 if no time recurs."""
    labels = [each for _, each in others.items() if holds_text(each) and not is_numeric(each)]
    return factorize_rows(labels if written.duplicated().any() else [], len(written))[0]


def _direction(steps: pd.Series) -> int:
    """1 or -1 if three in four steps go forwards, or backwards, whatever their years. Else 0."""
    signs = np.sign(steps - steps.round())[steps.abs() > 0]
    return round(signs.sum() / max(len(signs), 1))


def _direction_broken(steps: pd.Series) -> int:
    """The same for dates with their years, but 0 if they are sorted: a long gap is then no turn."""
    return _direction(steps) if steps.min() < 0 < steps.max() else 0


def counted_on(
    first_years: pd.Series | int, written: pd.Series, regions: np.ndarray, conventions: Conventions
) -> tuple[pd.Series, bool]:
    """Dates of `ANY_YEAR` in their own years, and whether the rows pass a new year.

    `first_years` is the year of the earliest date, or the one in which each row's season begins.
    """
    dates = read_dates(written, replace(conventions), []).ffill()
    places = (dates - pd.Timestamp(ANY_YEAR, 1, 1)).dt.days / _MOST_DAYS
    # A region that joins late is placed against the first row of the file.
    steps = places.groupby(regions).diff().fillna(places - places.bfill().iloc[0])
    direction = _direction(steps)
    turns = direction * (direction * steps.round() < 0).groupby(regions).cumsum()
    turns -= turns.min()
    has_turned = turns.groupby(regions).transform("nunique") > 1
    if isinstance(first_years, pd.Series):
        # The seasons that pass a new year show where the others begin.
        is_late = turns > turns.groupby(regions).transform("min")
        late, early = places[has_turned & is_late], places[has_turned & ~is_late]
        start = np.nanmin([np.nanmax([_MID_YEAR, late.max() + 1 / _MOST_DAYS]), early.min()])
        turns = is_late.where(has_turned, places < start)
    return in_years(written, first_years + turns), bool(has_turned.any())


def first_years_of(column: pd.Series) -> pd.Series:
    """2019 for 2019-20, or for 2019."""
    return pd.to_numeric(as_text(column).astype(str).str[:4], errors="coerce")


def in_years_of_weeks(written: pd.Series, others: pd.DataFrame, notes: list[Note]) -> pd.Series:
    """Weeks, where one that lies across a new year may have the year of one of its days.

    So 1 January 1993 is written as week 53 of 1993, and 30 December 2024 as week 1 of 2024. Such a
    week is moved by a year if that puts it between its neighbours, and as written it is not.
    """
    if not any(map(_YEAR_AND_WEEK.match, sample(written))):
        return written
    cells = as_text(written).array
    parts = cells.categories.str.extract(_YEAR_AND_WEEK).to_numpy(float)[cells.codes]
    years, weeks = (pd.Series(each, written.index) for each in parts.T)
    shifts = (weeks == 1) * 1 - (weeks >= _MOST_WEEKS - 1)
    if shifts.min() == 0:  # These may be months.
        return written
    regions, places = regions_of(written, others), years + (weeks - 1) / _MOST_WEEKS
    direction = _direction_broken(places.groupby(regions).diff())
    is_sure = shifts == 0 if (shifts == 0).any() else weeks < _MOST_WEEKS
    sure = (direction * places).where(is_sure).groupby(regions)
    before, after = sure.ffill(), sure.bfill()

    def is_astray(places: pd.Series) -> pd.Series:
        return (direction * places < before) | (direction * places > after)

    if not (moves := is_astray(places) & ~is_astray(places + shifts)).any():
        return written
    notes.append(years_of_weeks_corrected(written.index[moves]))
    # A row that is no week keeps its year, so that its refusal quotes what was written.
    return in_years(written, (years + shifts * moves).fillna(first_years_of(written)))


def in_years(written: pd.Series, years: pd.Series) -> pd.Series:
    """Dates with their years replaced. A row without one gets 0, and is then refused as no date."""
    codes, pairs = pd.MultiIndex.from_arrays([as_text(written), years.fillna(0)]).factorize()
    texts = [re.sub(r"\d{4}", f"{year:.0f}", text, count=1) for text, year in pairs]
    return pd.Series(categorical(codes, texts), written.index, name=written.name)


def check_new_years(
    rows: pd.DataFrame, times: pd.Series, headers: list[str], notes: list[Note]
) -> None:
    """Refuse weeks or months that are in order in the file, and would be sorted out of it.

    That comes of giving a whole winter one year, or none. `headers` gave the `times`.
    """
    unit = time_unit(headers[-1]) or ""
    if times.name in _IN_A_YEAR and times.max() <= _IN_A_YEAR[unit] + 1:
        firsts, last = times.drop_duplicates(), _IN_A_YEAR[unit]
        ends = (firsts >= last) * 1 - (firsts <= 1)
        is_in_order = len(firsts) > 2 and _direction(firsts.diff() / last)
        if is_in_order and (ends.diff().abs() == 2).any():
            keyword = "" if unit == "day" else f", or {how_to_give_the_year()}"
            raise EpidriftError(
                f"{headers[0]!r} begins again at the new year, and no column gives the year. Add "
                f"one named year, or number the {unit}s on{keyword}."
            )
    elif times.name == "date" and unit in ("week", "month"):
        steps = times.groupby(regions_of(times, rows)).diff().dt.days / _MOST_DAYS
        # A date that has come before begins another region.
        is_lost = (-_direction_broken(steps) * steps).between(
            _NEARLY_A_YEAR, 1
        ) & ~times.duplicated()
        if is_lost.any():
            lost = year_lost(unit, int(times.index[is_lost.argmax() - 1]))
            if len(headers) > 1:
                raise EpidriftError(str(lost))
            notes.append(lost)  # A date in one cell is less often given a winter's year.
