"""The windows over which increases are observed, and what a particle must remember for them."""

import heapq
from typing import NamedTuple

import numpy as np

from epidrift.experiments.fitting.observations import LAST_REPORT, Observation
from epidrift.models.formulas.layout import Array

_ROUNDING = 0.002  # of a window. Decimal years are often written to four places.


def usual(spans: Array) -> float:
    return (float(np.quantile(spans, 0.5, method="lower")) if spans.size else 0) or 1.0


def window_openings(
    observation: Observation,
    times: Array,
    values: Array,
    t_start: float,
    spans: Array | float | None = None,
) -> Array:
    """For each row, or NaN. `spans` takes the place of an `over` that is not a number."""
    opens, seen, over = np.full(len(times), np.nan), ~np.isnan(values), observation.over
    marks = np.append(t_start, times)
    if over is None:
        return marks[:-1] if observation.increase else opens
    if over == LAST_REPORT and spans is None:
        opens[seen] = np.append(t_start, times[seen])[:-1]
        return opens
    lengths = np.asarray(over if spans is None else spans, dtype=float)
    opens = np.where(seen & (lengths > 0), times - lengths, np.nan)
    after = marks.searchsorted(opens).clip(1, len(times))
    nearest = marks[after - (opens - marks[after - 1] < marks[after] - opens)]
    return np.where(np.abs(nearest - opens) <= _ROUNDING * lengths, nearest, opens)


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
