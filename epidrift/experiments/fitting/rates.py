"""SIRD rates read off cumulative counts by central differences, with no model being fitted."""

from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.wording import counted, some_times
from epidrift.errors import EpidriftError, positive_number
from epidrift.experiments.fitting.observations.frames import elapsed, moment, numeric_columns
from epidrift.experiments.fitting.rates_result import UNITS, Rates
from epidrift.reports.tables import cell

COUNTS = ("confirmed", "recovered", "deaths")
_MEDIAN_SIZE = 0.6744897501960817  # of a standard normal variate


def estimate_rates(
    cases: pd.DataFrame, *, population: float, start: Any = None, end: Any = None
) -> Rates:
    """Daily SIRD rates, and their means from `start` to `end`.

    Use it for a quick look at cumulative counts. For estimates with intervals, use `fit`.

    With S = population − confirmed and I = confirmed − recovered − deaths, the rates are
    −S′/(SI), recovered′/I and deaths′/I. Slopes are central differences over the whole series,
    so a window's first and last dates use their neighbours outside it.

    Args:
        cases: Cumulative `confirmed`, `recovered` and `deaths`, indexed by date.
        start, end: The window, with both ends. By default all dates.

    Example:
        >>> import numpy as np, pandas as pd
        >>> t = np.arange(30)
        >>> counts = {"confirmed": 100 + 6 * t, "recovered": 5 * t, "deaths": t}
        >>> cases = pd.DataFrame(counts, pd.date_range("2020-03-01", periods=30))
        >>> print(f"{ed.estimate_rates(cases, population=1e6).recovery:.3f}")  # 5 of 100 a day
        0.050
    """
    population = positive_number("population", population)
    reported = numeric_columns("cases", cases, COUNTS)
    if not isinstance(reported.index, pd.DatetimeIndex):
        raise EpidriftError(
            f"cases must be indexed by date, not by numbers such as {reported.index[0]}. "
            "Give the file or the frame a date for each row."
        )
    counts, notes = _filled(reported)
    if population <= counts["confirmed"].max():
        raise EpidriftError(
            f"population={population:g} must exceed the {cell(counts['confirmed'].max())} "
            "confirmed cases. Give the number of people, in the unit of the counts."
        )
    inside = _window(counts.index, start, end)
    t = elapsed(counts)
    S = population - counts["confirmed"]
    I = counts["confirmed"] - counts["recovered"] - counts["deaths"]
    active = I.where(I > 0)
    table = pd.DataFrame(
        {
            "transmission": np.gradient(counts["confirmed"], t) / (S * active),
            "recovery": np.gradient(counts["recovered"], t) / active,
            "mortality": np.gradient(counts["deaths"], t) / active,
            "S": S,
            "I": I,
            "R": counts["recovered"],
            "D": counts["deaths"],
        }
    )[inside]
    usable = (table["I"] > 0).to_numpy()
    if usable.sum() < 2:
        raise EpidriftError(
            f"From {cell(table.index[0])} to {cell(table.index[-1])}, confirmed exceeds recovered "
            "plus deaths on fewer than two dates. Give cumulative counts, or another start and end."
        )
    # A date stands for the days around it, so that a densely reported spell does not weigh more.
    weights = np.gradient(t)[inside][usable]
    means = {rate: float(np.average(table[rate][usable], weights=weights)) for rate in UNITS}
    notes += _doubts(table)
    noise = _noise_levels(table[usable], **means)
    return Rates(**means, noise=noise, table=table, population=population, notes=tuple(notes))


def _filled(reported: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The counts without blanks, and how each blank was dealt with."""
    counts, notes = reported.copy(), []
    for name, column in reported.items():
        if column.isna().all():
            raise EpidriftError(f"The column {name!r} of cases is all blank. Give its counts.")
        if len(negative := column.index[column < 0]):
            raise EpidriftError(
                f"The column {name!r} of cases is negative on {some_times(negative)}. "
                "Give cumulative counts, and NaN for a missing one."
            )
        early = column.index < column.first_valid_index()
        counts[name] = column.interpolate("time", limit_area="inside").mask(early, 0.0)
        bridged = column.isna() & counts[name].notna() & ~early
        for blank, remedy in ((early, "taken as 0"), (bridged, "interpolated linearly")):
            if len(dates := column.index[blank]):
                notes.append(f"{name} is blank, and {remedy}, on {some_times(dates)}.")
    if len(late := counts.index[counts.isna().any(axis=1)]):
        notes.append(f"A series has ended before, and so the rates leave out, {some_times(late)}.")
    counts = counts.dropna()
    if len(counts) < 3:
        raise EpidriftError(
            f"cases has counts on {counted(counts, 'date')}. Central differences need 3 or more."
        )
    if len(set(np.diff(elapsed(counts)))) > 1:
        notes.append(
            "The dates are unevenly spaced. None was added: the differences and the means allow "
            "for the spacing."
        )
    return counts, notes


def _window(dates: pd.DatetimeIndex, start: Any, end: Any) -> Any:
    first = dates[0] if start is None else moment("start", start)
    last = dates[-1] if end is None else moment("end", end)
    inside = (first <= dates) & (dates <= last)
    if inside.sum() < 2:
        raise EpidriftError(
            f"start={cell(first)} and end={cell(last)} hold fewer than two dates. Choose a window "
            f"between {cell(dates[0])} and {cell(dates[-1])}."
        )
    return inside


def _doubts(table: pd.DataFrame) -> list[str]:
    notes = []
    if len(idle := table.index[table["I"] <= 0]):
        notes.append(f"There is no active case, and so no rate, on {some_times(idle)}.")
    for rate in UNITS:
        if len(negative := table.index[table[rate] < 0]):
            notes.append(
                f"A count falls, so the {rate} rate is negative, on {some_times(negative)}."
            )
    return notes


def _noise_levels(
    table: pd.DataFrame, transmission: float, recovery: float, mortality: float
) -> dict[str, float]:
    """σ in dX = f dt + σX dW, from the changes between dates that the mean rates leave over.

    A median is used, because a backlog, or the first days of a count, would decide a mean square.
    """
    x = table[list("SIRD")].to_numpy().T
    infection, I = transmission * x[0] * x[1], x[1]
    drift = np.array(
        [-infection, infection - (recovery + mortality) * I, recovery * I, mortality * I]
    )
    steps = np.diff(elapsed(table))
    residuals = np.diff(x) - (drift[:, 1:] + drift[:, :-1]) / 2 * steps
    scales = (x[:, 1:] + x[:, :-1]) / 2 * np.sqrt(steps)
    return {
        state: float(np.median(abs(r[s > 0]) / s[s > 0])) / _MEDIAN_SIZE if (s > 0).any() else 0.0
        for state, r, s in zip("SIRD", residuals, scales, strict=True)
    }
