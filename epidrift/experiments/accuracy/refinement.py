"""The one rule for a step: halve it until the answer settles, and say so if it does not.

The change that a halving makes is the usual estimate of the error that is left (Richardson 1911).
For a scheme of order p that error is change / (2^p − 1), so from order 1 on the change bounds it.

The caller computes the answers, since only it knows how to give two steps the same noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Answer = TypeVar("Answer")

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


def refine(halve: Callable[[int], Halving[Answer]], most_halvings: int) -> Halving[Answer]:
    """The first halving that has settled, or else the last, whose `settled` is then False.

    `halve(k)` compares the step dt / 2^k with its double, for k = 1, 2, … `most_halvings`.
    """
    for halvings in range(1, most_halvings):
        halving = halve(halvings)
        if halving.settled:
            return halving
    return halve(most_halvings)
