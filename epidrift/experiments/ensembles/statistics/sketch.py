"""The statistics of samples that arrive in batches, in fixed memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from epidrift.engine.intrinsics import unordered_add
from epidrift.engine.jit import compile_function
from epidrift.engine.signatures import Floats1D, Floats2D, Ints1D
from epidrift.experiments.statistics import QUANTILES, statistic_columns
from epidrift.models.expressions.layout import Array

# Powers of 2, for the bisection. A bin then holds about 0.2% of the samples, or 0.8%.
_EDGES, _FEWER_EDGES = 512, 128
_MANY_ROWS = 40_000  # With more, the usual edges and their counts would take over 300 MB.
_BISECTED_TOGETHER = 256  # samples, whose independent loads keep the processor busy
_COUNTED_PARTS = 16  # The bisection's first rounds are quicker as a count, in vector instructions.


@dataclass
class QuantileSketch:
    """One distribution for each row: an equal-depth histogram, and the sums for four moments.

    Moments are exact. The bins' edges are quantiles of a pilot sample. Counts add exactly, and
    bound a quantile's error in rank by the share of samples in its bin.

    Attributes:
        edges: (rows, edges), ascending.
        counts: (rows, edges, 2): the samples between an edge and the one before, and those on it.
        sums: (4, rows): the sums of the first four powers, about the middle edge.
        valid: For each row, how many samples were not NaN.
        least, greatest: The extremes of each row.
        total: How many samples each row was given.
    """

    edges: Array
    counts: Array
    sums: Array
    valid: Array
    least: Array
    greatest: Array
    total: int = 0

    @classmethod
    def of(cls, pilot: Array) -> "QuantileSketch":
        """The sketch of (rows, samples), which also fix the edges."""
        ordered = np.sort(pilot, axis=1)
        last = np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0)
        levels = np.linspace(0, 1, _EDGES if len(pilot) <= _MANY_ROWS else _FEWER_EDGES)
        ranks = np.rint(last[:, None] * levels).astype(int)
        sketch = cls.empty(np.nan_to_num(np.take_along_axis(ordered, ranks, axis=1)))
        sketch.add(pilot)
        return sketch

    @classmethod
    def empty(cls, edges: Array) -> "QuantileSketch":
        rows = len(edges)
        counts = np.zeros((*edges.shape, 2), dtype=np.uint32)
        least, greatest = np.full((2, rows), np.nan)
        return cls(edges, counts, np.zeros((4, rows)), np.zeros(rows, dtype=int), least, greatest)

    def add(self, samples: Array) -> None:
        """Take in (rows, samples)."""
        count = compile_function(_count)
        count(samples, self.edges, self.counts, self.sums, self.valid, self.least, self.greatest)
        self.total += samples.shape[1]

    def merge(self, other: "QuantileSketch") -> None:
        """Take in a sketch that was made on the same edges."""
        self.counts += other.counts
        with np.errstate(all="ignore"):
            self.sums += other.sums
        self.valid += other.valid
        self.least = np.fmin(self.least, other.least)
        self.greatest = np.fmax(self.greatest, other.greatest)
        self.total += other.total

    def describe(self, quantiles: Sequence[float] = QUANTILES) -> dict[str, Array]:
        """The columns of `describe_rows`, and `rank_error`, which bounds every quantile's."""
        # The distribution function as a broken line. Each edge is two points, for any jump there.
        cumulative = self.counts.reshape(len(self.edges), -1).cumsum(axis=1)
        ranks = np.column_stack([np.zeros_like(self.valid), cumulative, self.valid])
        ranks = ranks / np.maximum(self.valid, 1)[:, None]
        values = np.column_stack([self.least, self.edges.repeat(2, axis=1), self.greatest])

        def quantile(level: Array) -> Array:
            found = [np.interp(*row) for row in zip(level, ranks, values, strict=True)]
            return np.where(self.valid > 0, found, np.nan)

        rows, rank_error = np.arange(len(ranks)), np.zeros(len(ranks))
        for level in quantiles:
            above = np.clip((ranks < level).sum(axis=1), 1, ranks.shape[1] - 1)
            share_in_bin = ranks[rows, above] - ranks[rows, above - 1]
            is_exact = values[rows, above] == values[rows, above - 1]
            rank_error = np.maximum(rank_error, np.where(is_exact, 0, share_in_bin))
        centre = self.edges[:, self.edges.shape[1] // 2]
        columns = statistic_columns(self.valid, self.total, centre, self.sums, quantile, quantiles)
        return columns | {"rank_error": rank_error}


def _count(
    samples: Floats2D,
    edges: Floats2D,
    counts: Annotated[Array, np.uint32, 3],
    sums: Floats2D,
    valid: Ints1D,
    least: Floats1D,
    greatest: Floats1D,
) -> None:
    """The compiled loop of `QuantileSketch.add`.

    It has no branch on a sample, and its indices are unsigned, which spares Numba's test for
    negative ones. `x == x` is false for NaN alone.
    """
    one = np.uint64(1)
    bins = np.empty(_BISECTED_TOGETHER, np.uint64)
    for row in range(len(samples)):
        row_edges = edges[row]
        centre = row_edges[len(row_edges) // 2]
        part = len(row_edges) // _COUNTED_PARTS
        ends = row_edges[part - 1 :: part].copy()
        low, high = np.inf, -np.inf
        numbers = first = second = third = fourth = 0.0
        for start in range(0, samples.shape[1], _BISECTED_TOGETHER):
            values = samples[row, start : start + _BISECTED_TOGETHER]
            for k in range(len(values)):
                parts = 0
                for j in range(_COUNTED_PARTS - 1):
                    parts += ends[j] < values[k]
                bins[k] = part * parts
            half = np.uint64(part // 2)
            while half:
                for k in range(len(values)):
                    bins[k] += half * np.uint64(row_edges[bins[k] + half - one] < values[k])
                half >>= one
            for k in range(len(values)):  # NaN, and what lies beyond the last edge, add 0.
                value, edge = values[k], row_edges[bins[k]]
                counts[row, bins[k], np.uint64(value == edge)] += value <= edge
                low = value if value < low else low
                high = value if value > high else high
            for k in range(len(values)):
                d = values[k] - centre if values[k] == values[k] else 0.0
                numbers = unordered_add(numbers, 1.0 if values[k] == values[k] else 0.0)
                first, second = unordered_add(first, d), unordered_add(second, d * d)
                third, fourth = (
                    unordered_add(third, d * d * d),
                    unordered_add(fourth, d * d * d * d),
                )
        for power, total in enumerate((first, second, third, fourth)):
            sums[power, row] += total
        valid[row] += int(numbers)
        if numbers:
            least[row], greatest[row] = np.fmin(least[row], low), np.fmax(greatest[row], high)
