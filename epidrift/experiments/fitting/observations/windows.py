"""The windows of time over which increases are observed.

A window ends at its row of the data. To find the increase over it, a particle takes a snapshot of
its states where the window starts, and keeps it until that row.
"""

import heapq
import math

import numpy as np

from epidrift.experiments.fitting.observations.distributions import LAST_REPORT, Observation
from epidrift.models.calendar import Calendar
from epidrift.models.expressions.layout import Array

_ROUNDING = 0.005  # of a window. Decimal years have few places, and a week is taken for 1/52.
_SHORT_MONTH = 0.09  # of a month. February falls short of the mean month by 8%.
_NEARLY_A_MONTH = 0.99  # A twelfth of a year may be typed as 0.083.


def usual_span(spans: Array) -> float:
    """The lower median, which is one of the spans. If there is none above zero, it is 1."""
    return float(np.quantile(spans, 0.5, method="lower") or 1) if spans.size else 1.0


def window_starts(
    observation: Observation,
    times: Array,
    reported: Array,
    t_start: float,
    calendar: Calendar,
    spans: Array | float | None = None,
) -> Array:
    """When the window of each row starts, or NaN where there is none.

    Whole months back from a date are calendar months. A window that starts at an earlier row
    but for rounding is made to start exactly there.

    Args:
        times, reported: (rows,). The time of each row, and whether the column has a value there.
        spans: The lengths of the windows, where `observation.over` is not a number.
    """
    edges = np.append(t_start, times)
    if observation.over is None:
        return edges[:-1] if observation.increase else np.full(len(times), np.nan)
    previous_report = np.full(len(times), np.nan)
    previous_report[reported] = np.append(t_start, times[reported])[:-1]
    if observation.over == LAST_REPORT and spans is None:
        return previous_report

    lengths = np.asarray(observation.over if spans is None else spans, dtype=float)
    starts = even_starts = np.where(reported & (lengths > 0), times - lengths, np.nan)
    month: Array | float = calendar.month
    if months := calendar.months_in(observation.over):
        month = lengths / months
        starts = np.where(reported, calendar.add_months(times, -months, times[reported]), np.nan)
    after = edges.searchsorted(starts).clip(1, len(times))
    earlier, later = edges[after - 1], edges[after]
    nearest_edge = np.where(starts - earlier < later - starts, earlier, later)
    # Monthly reports may be in decimal years, or a day or two late. They still follow each other.
    in_months = (lengths > _NEARLY_A_MONTH * month) & (spans is None)
    rounding = _ROUNDING * lengths
    slack = np.where(in_months, _SHORT_MONTH * month, rounding)
    at_edge = np.where(np.abs(nearest_edge - starts) <= rounding, nearest_edge, starts)
    return np.where(np.abs(previous_report - even_starts) <= slack, previous_report, at_edge)


def snapshot_slots(starts: Array, ends: Array) -> dict[float, int]:
    """For each time at which a window starts, the slot in which a particle keeps that snapshot.

    They are the fewest, by greedy interval partitioning: only overlapping windows need two.
    """
    windows = zip(starts.tolist(), ends.tolist(), strict=True)
    last_read = {start: end for start, end in windows if not math.isnan(start)}
    slots: dict[float, int] = {}
    in_use: list[tuple[float, int]] = []  # a heap of (when it is last read, slot)
    for start in sorted(last_read):
        reusable = in_use and in_use[0][0] <= start
        slots[start] = heapq.heappop(in_use)[1] if reusable else len(in_use)
        heapq.heappush(in_use, (last_read[start], slots[start]))
    return slots
