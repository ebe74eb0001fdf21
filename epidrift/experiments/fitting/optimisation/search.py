"""The highest maximum of a noisy log-likelihood, sought from several starts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epidrift.errors import listing
from epidrift.experiments.fitting.optimisation.surface import (
    REPLICATES,
    LocalMaximum,
    Objective,
    climb,
    mean_height,
)
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note

_SMALL_GAIN = 0.5  # That of a step of one standard error.


@note
def starts_disagree(other_heights: list[float], starts: int) -> Wording:
    heights = listing(f"{h:.1f}" if math.isfinite(h) else "none (collapsed)" for h in other_heights)
    return (
        f"The starts disagree: {len(other_heights)} of {starts} ended elsewhere, at the "
        f"log-likelihood {heights}. There may be several maxima, or a ridge.",
        "Try more starts.",
    )


@note
def search_unsettled(has_particles: bool) -> Wording:
    more = "more particles, " if has_particles else ""
    return (
        "The search did not settle, so the estimates may be off the maximum.",
        f"Try {more}narrower bounds or fewer unknowns.",
    )


@dataclass(frozen=True, eq=False)
class MultiStart:
    """The outcome of climbs from several starts.

    Attributes:
        maximum: The highest that was found.
        ends: (starts, unknowns). Where each climb ended.
        heights, errors: (starts,). The height there, and its standard error.
        agreeing: For each start, whether it ended at the highest maximum.
    """

    maximum: LocalMaximum
    ends: Array
    heights: Array
    errors: Array
    agreeing: list[bool]

    def notes(self, has_particles: bool, surpassed: bool = False) -> list[Note]:
        """Reasons to doubt the maximum. It is `surpassed` if a higher point has since been met."""
        others = self.heights[np.logical_not(self.agreeing)].tolist()
        notes = (
            [starts_disagree(others, len(self.heights))] if others and any(self.agreeing) else []
        )
        if surpassed or not self.maximum.settled:
            notes.append(search_unsettled(has_particles))
        return notes


NO_SEARCH = MultiStart(
    replace(LocalMaximum.guess(np.empty(0)), settled=True),
    np.empty((0, 0)),
    np.empty(0),
    np.empty(0),
    [],
)
"""The outcome where nothing is unknown."""


def starting_points(first: Array, count: int, generator: np.random.Generator) -> Array:
    """The given point and then a Latin hypercube, as (count, unknowns)."""
    cells = generator.permuted(np.tile(np.arange(count - 1), (len(first), 1)), axis=1).T
    return np.vstack([first, (cells + generator.random(cells.shape)) / max(count - 1, 1)])


def highest_maximum(
    objective: Objective,
    points: Sequence[Array],
    generator: np.random.Generator,
    after_each: Callable[[], object] = lambda: None,
    precision: Array | None = None,
) -> MultiStart:
    """Climb from each point, the highest first. A climb stops once it meets a known maximum.

    With the `precision` of the high ground, the points are taken to be near it. A climb then stops
    after a small step, and leaves the rest to `polish`.
    """
    ends = np.array(points)
    heights, noises = np.array([mean_height(objective, end) for end in ends]).T
    maxima: dict[int, LocalMaximum] = {}

    def is_known(new: LocalMaximum) -> bool:
        return any(old.contains(new.centre) for old in maxima.values() if old.settled)

    def is_near(new: LocalMaximum) -> bool:
        return precision is not None and new.gain < _SMALL_GAIN

    for start in np.argsort(-heights).tolist():
        guess = LocalMaximum.guess(ends[start], precision)
        maximum = climb(objective, guess, generator, is_enough=lambda m: is_known(m) or is_near(m))
        maximum = replace(maximum, settled=maximum.settled or is_near(maximum))
        ends[start] = maximum.centre
        heights[start], noises[start] = mean_height(objective, maximum.centre)
        if not is_known(maximum):
            maxima[start] = maximum
        after_each()
    best = maxima[max(maxima, key=lambda start: heights[start])]
    agreeing = [
        math.isfinite(h) and best.contains(end) for end, h in zip(ends, heights, strict=True)
    ]
    return MultiStart(best, ends, heights, noises / math.sqrt(REPLICATES), agreeing)
