"""The base of this package's results, which all carry notes."""

from dataclasses import dataclass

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
