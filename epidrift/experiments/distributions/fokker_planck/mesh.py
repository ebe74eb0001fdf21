"""The nodes along one free state: close together about a few centres, and ever wider beyond.

They are evenly spaced in u = Σ_k asinh((y − centre_k) / width_k), after Tavella and Randall (2000).
So a tail of any length costs only a few more nodes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epidrift.experiments.distributions.fokker_planck.diffusion import (
    OUTWARDS,
    Boundary,
    Coordinate,
)
from epidrift.models.expressions.layout import Array

_BISECTIONS = 56  # They leave only rounding.
_ONE_SD = 0.16  # The normal probability of lying over one standard deviation below the mean.
_TAIL = 1e-3  # The probability that lies beyond the bulk, on each side.
_SPARE_NODES = 2
_SHORTENING, _WIDENING = 1 / 4, 4


class End(NamedTuple):
    """Where a mesh stops, on one side.

    Attributes:
        y: Its coordinate.
        tail_from: Where the tail begins that it cuts off. A rougher mesh cuts off more.
        boundary: What lies there, or None if the mesh stops short and reflects.
        is_fixed: Whether the mesh must reach it, however little time is spent there.
        value: The state at the last node, if that stands for a level or for a boundary itself.
    """

    y: float
    tail_from: float
    boundary: Boundary | None = None
    is_fixed: bool = False
    value: float | None = None


@dataclass(frozen=True)
class Axis:
    """The range of a mesh along one state, and the (centre, width) of each place that it resolves.

    The first of those is the start. The `ends` may be moved out as far as the `limits`.
    """

    coordinate: Coordinate
    limits: tuple[End, End]
    ends: tuple[End, End]
    centres: Sequence[tuple[float, float]]

    def u(self, y: float | Array) -> Array:
        return np.asarray(sum(np.arcsinh((y - centre) / width) for centre, width in self.centres))

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        """du/dy and d²u/dy²."""
        centres, widths = np.array(self.centres).T[..., None]
        slopes = 1 / np.hypot(y - centres, widths)
        return slopes.sum(axis=0), ((centres - y) * slopes**3).sum(axis=0)

    def nodes(self, count: int) -> tuple[Array, float]:
        """The y of so many nodes, and their spacing in u."""
        (first, last), (centre, width) = (end.y for end in self.ends), self.centres[0]
        u, spacing = np.linspace(self.u(first), self.u(last), count, retstep=True)
        low, high = (np.full(count, math.asinh((y - centre) / width)) for y in (first, last))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = self.u(centre + width * np.sinh(middle)) < u
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return centre + width * np.sinh(high), float(spacing)

    def end_within(self, side: int, reach: float) -> End:
        """The end on one side that lies no farther than `reach` from the start, if it may move."""
        limit, start = self.limits[side], self.centres[0][0]
        if limit.is_fixed or abs(limit.y - start) <= reach:
            return limit
        return End(start + OUTWARDS[side] * reach, start)

    def shortened(self) -> "Axis":
        """With a part of each tail cut off. An answer that this changes depends on the range."""
        low, high = (
            end._replace(y=end.y + _SHORTENING * (end.tail_from - end.y)) for end in self.ends
        )
        return replace(self, ends=(low, high))

    def fitted(self, y: Array, visits: Array, negligible: float) -> "Axis":
        """The axis about some distributions on the nodes y, as (distributions, nodes).

        It has a centre for each, and stops where the tails of all are `negligible`.
        """
        start, centres = self.centres[0][0], [self.centres[0]]
        for inner in visits[:, 1:-1]:  # A last node may absorb, and then needs no resolving.
            if inner.sum() > negligible:
                below = (inner.cumsum() - inner / 2) / inner.sum()
                low, median, high = np.interp([_ONE_SD, 1 / 2, 1 - _ONE_SD], below, y[1:-1])
                centres.append((median, high - low))

        ends = []
        for side, (end, inwards) in enumerate(zip(self.ends, (1, -1), strict=True)):
            along, tails = y[::inwards], visits[:, ::inwards].cumsum(axis=1).max(axis=0)
            start_node = np.count_nonzero(inwards * (along - start) < 0)
            edge, bulk = np.minimum(tails.searchsorted([negligible, _TAIL]), start_node)
            if tails[0] > negligible:
                ends.append(self.end_within(side, _WIDENING * abs(end.y - start)))
            elif end.is_fixed or edge <= _SPARE_NODES:
                ends.append(end)
            else:
                ends.append(End(along[edge - _SPARE_NODES], along[bulk - 1]))
        return replace(self, ends=(ends[0], ends[1]), centres=centres)
