"""The rows of a forecast: held-out ones, and then blank ones in the rhythm of the data."""

import math

import numpy as np
import pandas as pd

from epidrift.experiments.fitting.observations.observed_data import (
    TYPED_ROUNDING,
    UNEVEN_MONTHS,
    ObservedData,
)
from epidrift.experiments.fitting.observations.windows import usual_span, window_starts
from epidrift.models.expressions.layout import Array

_MOSTLY = 0.8  # of a column's windows. A blank holiday does not break their pattern.


def rows_to_horizon(data: ObservedData, known: int, end: float) -> ObservedData:
    """The first `known` rows, and later ones as far as the first that reaches the time `end`.

    The later ones are of complete counts.
    """
    data = data.head(known + int(data.times[known:].searchsorted(end)) + 1).completed(known)
    if len(data) > known and data.times[-1] >= end:
        return data
    times = _later_dates(data, end) if data.frequency else _later_times(data, end)
    return _with_blank_rows(data, times[: times.searchsorted(end) + 1])


def _later_dates(data: ObservedData, end: float) -> Array:
    """Times after the last row and well past `end`, by the dates' rule, such as working days."""
    rows = max(math.ceil((end - data.times[-1]) / data.spacing), 1)
    dates = pd.date_range(data.index[-1], periods=2 * rows + 2, freq=data.frequency)
    return np.array(data.calendar.times("dates", dates[1:]))


def _later_times(data: ObservedData, end: float) -> Array:
    """Times after the last row and past `end`, evenly spaced or so many calendar months apart.

    They follow the fullest column if that is regular: surveys between weekly reports leave the
    weeks as they are.
    """
    last = float(data.times[-1])
    followed, spacing = data.times, data.spacing
    reports = data.times[data.reported[:, data.reported.sum(axis=0).argmax()]]
    if len(reports) > 2 and np.ptp(np.diff(data.times)) > UNEVEN_MONTHS * spacing:
        interval = usual_span(np.diff(reports))
        multiples = np.diff(reports) / interval
        if data.calendar.months_apart(reports) or np.allclose(multiples, multiples.round()):
            followed, spacing = reports, interval
    counts = np.arange(1, (max(end, last) - followed[-1]) // spacing + 3)
    times = followed[-1] + spacing * counts
    if months := data.calendar.months_apart(followed):
        times = data.calendar.add_months(followed[-1], months * counts, followed)
    return times[times > last + TYPED_ROUNDING * spacing]


def _with_blank_rows(data: ObservedData, later: Array) -> ObservedData:
    """The data with blank rows at later times, which have the usual windows and the last trials."""
    longer, added = data.with_blank_rows(later), slice(len(data), None)
    times = longer.times
    for column, law in enumerate(data.observe.values()):
        spans = _continued_spans(data, column, times) if isinstance(law.over, str) else None
        every_row = np.ones(len(times), bool)
        found = window_starts(law, times, every_row, data.t_start, data.calendar, spans)
        longer.window_starts[added, column] = np.where(found >= data.t_start, found, np.nan)[added]
    longer.trials[added] = pd.DataFrame(data.trials).ffill().to_numpy()[-1]
    return longer


def _continued_spans(data: ObservedData, column: int, times: Array) -> Array | float:
    """The lengths of the windows at all `times`, for a column whose own vary.

    If its windows mostly run from one row to the next, they go on so, and else at the usual length.
    """
    lengths = data.window_lengths[:, column]
    has_window = ~np.isnan(lengths)
    gaps = np.diff(times, prepend=data.t_start)
    if not has_window.any():
        return gaps
    if np.mean((lengths == gaps[: len(data)])[has_window]) < _MOSTLY:
        return usual_span(lengths[has_window])
    gaps[len(data)] = times[len(data)] - data.times[has_window][-1]  # since the last report
    return gaps
