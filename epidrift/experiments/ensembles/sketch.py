"""The statistics of samples that arrive in batches, in fixed memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidrift.engine.jit import compile_function
from epidrift.experiments.ensembles.statistics import QUANTILES, statistic_columns
from epidrift.models.formulas.layout import Array

_EDGES, _MANY_ROWS = 512, 40_000


@dataclass
class QuantileSketch:
    """One distribution for each row.

    Moments are exact. For quantiles it counts the samples on each side of edges that a pilot
    sample fixes. Counts add exactly, and bound a quantile's error in rank by the share in its bin.
    """

    edges: Array
    counts: Array
    sums: Array
    valid: Array
    extremes: Array
    total: int = 0

    @classmethod
    def of(cls, pilot: Array) -> "QuantileSketch":
        """Of (rows, samples) that fix the edges. They are sorted in place."""
        pilot.sort(axis=1)
        top = np.maximum((~np.isnan(pilot)).sum(axis=1) - 1, 0)
        count = _EDGES if len(pilot) <= _MANY_ROWS else min(_EDGES // 4, pilot.shape[1])
        ranks = np.rint(top[:, None] * np.linspace(0, 1, count)).astype(int)
        sketch = cls.empty(np.nan_to_num(np.take_along_axis(pilot, ranks, axis=1)))
        sketch._count(pilot)
        return sketch

    @classmethod
    def empty(cls, edges: Array) -> "QuantileSketch":
        rows = len(edges)
        counts = np.zeros((*edges.shape, 2), dtype=np.uint32)
        return cls(
            edges,
            counts,
            np.zeros((4, rows)),
            np.zeros(rows, dtype=int),
            np.full((2, rows), np.nan),
        )

    def add(self, samples: Array) -> None:
        """Take in (rows, samples). They are sorted in place."""
        samples.sort(axis=1)
        self._count(samples)

    def _count(self, samples: Array) -> None:
        signature = "void(f8[:, ::1], f8[:, ::1], u4[:, :, ::1], f8[:, ::1], i8[::1], f8[:, ::1])"
        count = compile_function(_count_sorted, signature)
        count(samples, self.edges, self.counts, self.sums, self.valid, self.extremes)
        self.total += samples.shape[1]

    def merge(self, other: "QuantileSketch") -> None:
        self.counts += other.counts
        with np.errstate(all="ignore"):
            self.sums += other.sums
        self.valid += other.valid
        self.extremes[0] = np.fmin(self.extremes[0], other.extremes[0])
        self.extremes[1] = np.fmax(self.extremes[1], other.extremes[1])
        self.total += other.total

    def describe(self, quantiles: Sequence[float] = QUANTILES) -> dict[str, Array]:
        """The columns of `describe_rows`, and `rank_error`, which bounds every quantile's."""
        ranks = np.column_stack(
            [0 * self.valid, self.counts.reshape(len(self.edges), -1), self.valid]
        )
        ranks = np.maximum.accumulate(ranks, axis=1) / np.maximum(self.valid, 1)[:, None]
        values = np.column_stack([self.extremes[0], self.edges.repeat(2, axis=1), self.extremes[1]])

        def quantile(level: Array) -> Array:
            found = [np.interp(*row) for row in zip(level, ranks, values, strict=True)]
            return np.where(self.valid > 0, found, np.nan)

        rows, error = np.arange(len(ranks)), np.zeros(len(ranks))
        for level in quantiles:
            above = np.clip((ranks < level).sum(axis=1), 1, ranks.shape[1] - 1)
            tied = values[rows, above] == values[rows, above - 1]
            error = np.maximum(
                error, np.where(tied, 0, ranks[rows, above] - ranks[rows, above - 1])
            )
        centre = self.edges[:, self.edges.shape[1] // 2]
        return statistic_columns(self.valid, self.total, centre, self.sums, quantile, quantiles) | {
            "rank_error": error
        }


def _count_sorted(
    samples: Array, edges: Array, counts: Array, sums: Array, valid: Array, extremes: Array
) -> None:
    """`QuantileSketch.add` for sorted rows, in which NaN comes last."""
    for row in range(len(samples)):
        ordered, size = samples[row], samples.shape[1]
        while size and np.isnan(ordered[size - 1]):
            size -= 1
        if size == 0:
            continue
        below = up_to = 0
        for index, edge in enumerate(edges[row]):
            while below < size and ordered[below] < edge:
                below += 1
            up_to = max(up_to, below)
            while up_to < size and ordered[up_to] <= edge:
                up_to += 1
            counts[row, index, 0] += below
            counts[row, index, 1] += up_to
        first = second = third = fourth = 0.0
        centre = edges[row, edges.shape[1] // 2]
        for value in ordered[:size]:
            d = value - centre
            first, second, third, fourth = (
                first + d,
                second + d * d,
                third + d * d * d,
                fourth + d * d * d * d,
            )
        for power, total in enumerate((first, second, third, fourth)):
            sums[power, row] += total
        valid[row] += size
        extremes[0, row] = np.fmin(extremes[0, row], ordered[0])
        extremes[1, row] = np.fmax(extremes[1, row], ordered[size - 1])
