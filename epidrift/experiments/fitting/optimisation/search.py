"""The maximum of the likelihood, sought from several starts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epidrift.experiments.fitting.optimisation.surface import (
    REPLICATES,
    LocalMaximum,
    Objective,
    climb,
    level,
    polish,
)
from epidrift.models.expressions.layout import Array


@dataclass(frozen=True, eq=False)
class MultiStart:
    """The highest maximum, and for each start the point, the height and its error at the end."""

    maximum: LocalMaximum
    ends: Array
    heights: Array
    errors: Array

    @classmethod
    def of_nothing(cls) -> "MultiStart":
        none = np.empty(0)
        return cls(replace(LocalMaximum.guess(none), settled=True), np.empty((0, 0)), none, none)

    @property
    def agreeing(self) -> list[bool]:
        ends = zip(self.ends, self.heights, strict=True)
        return [math.isfinite(height) and self.maximum.holds(end) for end, height in ends]


def starting_points(first: Array, count: int, generator: np.random.Generator) -> Array:
    """The given point, and then a Latin hypercube."""
    cells = generator.permuted(np.tile(np.arange(count - 1), (len(first), 1)), axis=1).T
    return np.vstack([first, (cells + generator.random(cells.shape)) / max(count - 1, 1)])


def highest_maximum(
    objective: Objective,
    points: Sequence[Array],
    generator: np.random.Generator,
    done: Callable[[], object] = lambda: None,
) -> MultiStart:
    """Climb from each point, the highest first. A climb stops once it meets a known maximum."""
    ends = np.array(points)
    heights, noises = np.array([level(objective, end) for end in ends]).T
    maxima: dict[int, LocalMaximum] = {}

    def known(point: Array) -> bool:
        return any(maximum.holds(point) for maximum in maxima.values() if maximum.settled)

    for start in np.argsort(-heights).tolist():
        maximum = climb(objective, LocalMaximum.guess(ends[start]), generator, arrived=known)
        ends[start] = maximum.centre
        heights[start], noises[start] = level(objective, maximum.centre)
        if not known(maximum.centre):
            maxima[start] = maximum
        done()
    best = maxima[max(maxima, key=lambda start: heights[start])]
    return MultiStart(
        polish(objective, best, generator), ends, heights, noises / math.sqrt(REPLICATES)
    )
