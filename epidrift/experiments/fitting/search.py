"""The maximum of the likelihood, sought from several starts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epidrift.experiments.fitting.surface import REPLICATES, Objective, Summit, climb, level, polish
from epidrift.models.formulas.layout import Array


@dataclass(frozen=True, eq=False)
class Search:
    """The highest summit, and for each start the point, the height and its error at the end."""

    summit: Summit
    ends: Array
    heights: Array
    errors: Array

    @property
    def agreeing(self) -> list[bool]:
        ends = zip(self.ends, self.heights, strict=True)
        return [math.isfinite(height) and self.summit.holds(end) for end, height in ends]


def starting_points(first: Array, count: int, generator: np.random.Generator) -> Array:
    """The given point, and then a Latin hypercube."""
    cells = generator.permuted(np.tile(np.arange(count - 1), (len(first), 1)), axis=1).T
    return np.vstack([first, (cells + generator.random(cells.shape)) / max(count - 1, 1)])


def highest_summit(
    objective: Objective,
    points: Sequence[Array],
    generator: np.random.Generator,
    done: Callable[[], object] = lambda: None,
) -> Search:
    """Climb from each point, the highest first. A climb stops once it meets a known summit."""
    ends = np.array(points)
    heights, noises = np.array([level(objective, end) for end in ends]).T
    summits: dict[int, Summit] = {}

    def known(point: Array) -> bool:
        return any(summit.holds(point) for summit in summits.values() if summit.settled)

    for start in np.argsort(-heights).tolist():
        summit = climb(objective, Summit.guess(ends[start]), generator, arrived=known)
        ends[start] = summit.centre
        heights[start], noises[start] = level(objective, summit.centre)
        if not known(summit.centre):
            summits[start] = summit
        done()
    best = summits[max(summits, key=lambda start: heights[start])]
    return Search(polish(objective, best, generator), ends, heights, noises / math.sqrt(REPLICATES))
