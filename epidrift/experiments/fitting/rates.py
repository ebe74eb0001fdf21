"""SIRD rates read off cumulative counts by central differences, with no model being fitted."""

from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.wording import some_times
from epidrift.errors import EpidriftError, plural, positive_number
from epidrift.experiments.fitting.observations.frames import (
    elapsed_days,
    numeric_columns,
    timestamp,
)
from epidrift.experiments.fitting.rates_result import STATES, UNITS, Rates
from epidrift.models.expressions.layout import Array
from epidrift.notes import Kind, Note, Wording, note
from epidrift.reports.tables import cell
from epidrift.spelling import argument, either

COUNTS = ("confirmed", "recovered", "deaths")
_MEDIAN_ABSOLUTE_NORMAL = 0.6744897501960817  # the median of |Z|, for a standard normal Z


@note
def blanks_filled(series: str, how: str, dates: list[pd.Timestamp]) -> Wording:
    return f"{series} is blank, and {how}, on {some_times(pd.Index(dates))}."


@note
def series_ended(dates: list[pd.Timestamp]) -> Wording:
    return f"A series has ended before, and so the rates leave out, {some_times(pd.Index(dates))}."


@note
def dates_uneven() -> Wording:
    return (
        "The dates are unevenly spaced. None was added: the differences and the means allow for "
        "the spacing."
    )


@note
def no_active_case(dates: list[pd.Timestamp]) -> Wording:
    return f"There is no active case, and so no rate, on {some_times(pd.Index(dates))}."


@note
def rate_negative(rate: str, dates: list[pd.Timestamp]) -> Wording:
    return f"A count falls, so the {rate} rate is negative, on {some_times(pd.Index(dates))}."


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
            f"{argument('population', population, 'g')} must exceed the "
            f"{cell(counts['confirmed'].max())} confirmed cases. Give the number of people, in the "
            "unit of the counts."
        )
    inside = _window(counts.index, start, end)
    t = elapsed_days(counts)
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
    # A date stands for the days around it, so that a densely reported stretch weighs no more.
    weights = np.gradient(t)[inside][usable]
    means = {rate: float(np.average(table[rate][usable], weights=weights)) for rate in UNITS}
    notes += _on_dates(table["I"] <= 0, no_active_case)
    for rate in UNITS:
        notes += _on_dates(table[rate] < 0, rate_negative, rate)
    noise = _noise_levels(table[usable], **means)
    return Rates(**means, noise=noise, table=table, population=population, _notes=tuple(notes))


def _filled(reported: pd.DataFrame) -> tuple[pd.DataFrame, list[Note]]:
    """The counts without blanks, and how each blank was dealt with."""
    counts = reported.copy()
    notes = []
    for name, column in reported.items():
        if column.isna().all():
            raise EpidriftError(f"The column {name!r} of cases is all blank. Give its counts.")
        negative = column.index[column < 0]
        if len(negative):
            raise EpidriftError(
                f"The column {name!r} of cases is negative on {some_times(negative)}. "
                "Give cumulative counts, and NaN for a missing one."
            )
        early = column.ffill().isna()
        counts[name] = column.interpolate("time", limit_area="inside").mask(early, 0.0)
        bridged = column.isna() & counts[name].notna() & ~early
        notes += _on_dates(early, blanks_filled, name, "taken as 0")
        notes += _on_dates(bridged, blanks_filled, name, "interpolated linearly")
    notes += _on_dates(counts.isna().any(axis=1), series_ended)
    counts = counts.dropna()
    if len(counts) < 3:
        raise EpidriftError(
            f"cases has counts on {plural(len(counts), 'date')}. Central differences need 3 or "
            "more."
        )
    if len(set(np.diff(elapsed_days(counts)))) > 1:
        notes.append(dates_uneven())
    return counts, notes


def _window(dates: pd.DatetimeIndex, start: Any, end: Any) -> Array:
    """Whether each date lies from `start` to `end`."""
    first = dates[0] if start is None else timestamp("start", start)
    last = dates[-1] if end is None else timestamp("end", end)
    inside = (first <= dates) & (dates <= last)
    if inside.sum() < 2:
        window = either(
            f"start={cell(first)} and end={cell(last)}",
            f"--start {cell(first)} and --end {cell(last)}",
        )
        raise EpidriftError(
            f"{window} hold fewer than two dates. Choose a window between {cell(dates[0])} and "
            f"{cell(dates[-1])}."
        )
    return inside


def _on_dates(holds: pd.Series, kind: Kind[...], *values: Any) -> list[Note]:
    """A note with the dates on which something holds, after any other values, if there are any."""
    return [kind(*values, list(holds.index[holds]))] if holds.any() else []


def _noise_levels(
    table: pd.DataFrame, transmission: float, recovery: float, mortality: float
) -> dict[str, float]:
    """σ in dX = f dt + σX dW, from the changes between dates that the mean rates leave over.

    A median is used, because a backlog, or the first days of a count, would decide a mean square.
    """
    x = table[STATES].to_numpy().T  # (states, dates)
    S, I, _, _ = x
    infection = transmission * S * I
    drift = np.array(
        [-infection, infection - (recovery + mortality) * I, recovery * I, mortality * I]
    )
    steps = np.diff(elapsed_days(table))
    # By the trapezoidal rule, each residual is about σ × its scale × a standard normal variate.
    residuals = np.diff(x) - (drift[:, 1:] + drift[:, :-1]) / 2 * steps
    scales = (x[:, 1:] + x[:, :-1]) / 2 * np.sqrt(steps)
    levels = {}
    for state, residual, scale in zip(STATES, residuals, scales, strict=True):
        sizes = np.abs(residual[scale > 0]) / scale[scale > 0]
        levels[state] = float(np.median(sizes)) / _MEDIAN_ABSOLUTE_NORMAL if sizes.size else 0.0
    return levels
