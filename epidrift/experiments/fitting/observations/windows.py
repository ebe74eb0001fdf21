"""The windows over which increases are observed, and what a particle must remember for them."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from epidrift.experiments.fitting.observations.distributions import LAST_REPORT, Observation
from epidrift.models.expressions.layout import Array

_ROUNDING = 0.005  # of a window. Decimal years have few places, and a week is taken for 1/52.
_MONTHS_IN = {"month": 1, "year": 12}
_SHORT_MONTH = 0.09  # February falls short of the mean month by 8%.


def usual(spans: Array) -> float:
    return (float(np.quantile(spans, 0.5, method="lower")) if spans.size else 0) or 1.0


def month_in(time_unit: str) -> float:
    """In a unit that is made of months. In any other it is infinite."""
    months = _MONTHS_IN.get(time_unit.lower().removesuffix("s"))
    return 1 / months if months else math.inf


def window_openings(
    observation: Observation,
    times: Array,
    values: Array,
    t_start: float,
    month: float,
    spans: Array | float | None = None,
) -> Array:
    """For each row, or NaN. `spans` takes the place of an `over` that is not a number."""
    reports, seen, over = np.full(len(times), np.nan), ~np.isnan(values), observation.over
    marks = np.append(t_start, times)
    if over is None:
        return marks[:-1] if observation.increase else reports
    reports[seen] = np.append(t_start, times[seen])[:-1]
    if over == LAST_REPORT and spans is None:
        return reports
    lengths = np.asarray(over if spans is None else spans, dtype=float)
    opens, slack = np.where(seen & (lengths > 0), times - lengths, np.nan), _ROUNDING * lengths
    after = marks.searchsorted(opens).clip(1, len(times))
    nearest = marks[after - (opens - marks[after - 1] < marks[after] - opens)]
    # Months differ in length, so one month back means the report before.
    monthly = np.where((lengths > 0.99 * month) & (spans is None), _SHORT_MONTH * month, slack)
    near = [np.abs(reports - opens) <= monthly, np.abs(nearest - opens) <= slack]
    return np.select(near, [reports, nearest], opens)


class Memory(NamedTuple):
    """For one column: each row's slot, or −1, and the slot that is filled at each opening."""

    slots: Array
    filled: dict[float, int]

    @classmethod
    def of(cls, times: Array, opens: Array) -> "Memory":
        """Windows that overlap need a slot each. A slot is used again once its window closes."""
        closes = {a: b for a, b in zip(opens.tolist(), times.tolist(), strict=True) if a == a}
        filled: dict[float, int] = {}
        taken: list[tuple[float, int]] = []
        for opening in sorted(closes):
            free = taken and taken[0][0] <= opening
            filled[opening] = heapq.heappop(taken)[1] if free else len(taken)
            heapq.heappush(taken, (closes[opening], filled[opening]))
        return cls(np.array([filled.get(each, -1) for each in opens.tolist()]), filled)

    @property
    def size(self) -> int:
        return max(self.filled.values(), default=-1) + 1
