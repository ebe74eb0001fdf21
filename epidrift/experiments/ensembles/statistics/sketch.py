"""The statistics of samples that arrive in batches, in fixed memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidrift.engine.compiled.lowering import plus
from epidrift.engine.jit import compile_function
from epidrift.experiments.statistics import QUANTILES, statistic_columns
from epidrift.models.expressions.layout import Array

_EDGES, _MANY_ROWS, _IN_STEP = 512, 40_000, 256


@dataclass
class QuantileSketch:
    """One distribution for each row.

    Moments are exact. For quantiles it counts the samples below and at each of the edges that a
    pilot sample fixes. Counts add exactly, and bound a quantile's error in rank by the share in
    its bin.
    """

    edges: Array
    counts: Array
    sums: Array
    valid: Array
    extremes: Array
    total: int = 0

    @classmethod
    def of(cls, pilot: Array) -> "QuantileSketch":
        """Of (rows, samples) that fix the edges."""
        ordered = np.sort(pilot, axis=1)
        top = np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0)
        count = _EDGES if len(pilot) <= _MANY_ROWS else _EDGES // 4
        ranks = np.rint(top[:, None] * np.linspace(0, 1, count)).astype(int)
        sketch = cls.empty(np.nan_to_num(np.take_along_axis(ordered, ranks, axis=1)))
        sketch.add(pilot)
        return sketch

    @classmethod
    def empty(cls, edges: Array) -> "QuantileSketch":
        rows, counts = len(edges), np.zeros((*edges.shape, 2), dtype=np.uint32)
        extremes = np.full((2, rows), np.nan)
        return cls(edges, counts, np.zeros((4, rows)), np.zeros(rows, dtype=int), extremes)

    def add(self, samples: Array) -> None:
        """Take in (rows, samples)."""
        signature = "void(f8[:, ::1], f8[:, ::1], u4[:, :, ::1], f8[:, ::1], i8[::1], f8[:, ::1])"
        count = compile_function(_count, signature)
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
        passed = self.counts.reshape(len(self.edges), -1).cumsum(axis=1)
        ranks = np.column_stack([0 * self.valid, passed, self.valid])
        ranks = ranks / np.maximum(self.valid, 1)[:, None]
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


def _count(
    samples: Array, edges: Array, counts: Array, sums: Array, valid: Array, extremes: Array
) -> None:
    """Many samples are bisected in step, without branches. The edges are a power of 2 in number."""
    places, one = np.empty(_IN_STEP, np.uint64), np.uint64(1)
    for row in range(len(samples)):
        own, centre = edges[row], edges[row, edges.shape[1] // 2]
        low, high, known = np.inf, -np.inf, 0.0
        first = second = third = fourth = 0.0
        for start in range(0, samples.shape[1], _IN_STEP):
            values, half = samples[row, start : start + _IN_STEP], np.uint64(len(own) // 2)
            places[:] = 0
            while half:
                for k in range(len(values)):
                    places[k] += half * np.uint64(own[places[k] + half - one] < values[k])
                half >>= one
            for k in range(len(values)):
                value, place = values[k], places[k]
                counts[row, place, np.uint64(value == own[place])] += value <= own[place]
            for value in values:
                low, high = value if value < low else low, value if value > high else high
            for k in range(len(values)):
                d = values[k] - centre if values[k] == values[k] else 0.0
                known = plus(known, 1.0 if values[k] == values[k] else 0.0)
                first, second = plus(first, d), plus(second, d * d)
                third, fourth = plus(third, d * d * d), plus(fourth, d * d * d * d)
        for power, total in enumerate((first, second, third, fourth)):
            sums[power, row] += total
        valid[row] += int(known)
        if known:
            extremes[0, row] = np.fmin(extremes[0, row], low)
            extremes[1, row] = np.fmax(extremes[1, row], high)
