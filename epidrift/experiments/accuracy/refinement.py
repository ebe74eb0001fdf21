"""The one rule for a step: compare it with a shorter one, and refine until the answer settles.

The change between two steps on the same noise is the usual estimate of the error (Richardson 1911).
At order p, a halving leaves change / (2^p − 1), so from order 1 on the change bounds it.

The caller computes the levels, since only it knows its answer and how to give two steps the same
noise. It ends them when they cost too much, and then says that the answer has not settled.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Generic, TypeVar

Answer = TypeVar("Answer")
Level = TypeVar("Level")

STANDARD_ERRORS = 3
"""A change within this many is put down to chance, which exceeds it once in 370 times."""


@dataclass(frozen=True)
class Halving(Generic[Answer]):
    """What halving a step did to an answer.

    Attributes:
        answer: The answer at the shorter step.
        change: How far it lies from the answer at the longer one. NaN if either run failed.
        tolerance: The change that does not matter, in the same units.
        se: The Monte Carlo error that the change is judged against, or 0 without noise.
    """

    answer: Answer
    change: float
    tolerance: float
    se: float = 0.0

    @property
    def settled(self) -> bool:
        """Whether the change is too small to matter, or to be told from chance."""
        return bool(abs(self.change) <= self.tolerance + STANDARD_ERRORS * self.se)


def refine(
    levels: Iterable[Level], has_settled: Callable[[Level], object] = attrgetter("settled")
) -> Level:
    """The first of some ever finer levels that has settled, or else the last. No more are made."""
    for level in levels:
        if has_settled(level):
            break
    return level
