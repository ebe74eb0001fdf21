"""The bases of this package's results, which all carry notes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from epidrift.experiments.result import Result
from epidrift.notes import Note, worded


@dataclass(eq=False, repr=False, kw_only=True)
class NotedResult(Result):
    """A result that keeps its notes as records."""

    _notes: tuple[Note, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader of this result should know, in words."""
        return tuple(worded(self._notes))


@dataclass(eq=False, repr=False, kw_only=True)
class SeededResult(NotedResult):
    """A result of random draws, with the seed and the keywords that repeat it."""

    seed: int
    _options: Mapping[str, Any]
