"""Notes: what the reader of a result should know, as records that are put into words at the edge.

A kind of note is declared by the function that words it::

    @note
    def overflowed(lost: int, paths: int) -> Wording:
        return f"{lost} of {paths} paths overflowed.", f"Use a smaller {argument('dt')}."

Calling `overflowed(3, 100)` writes nothing yet. It gives a `Note`, which code and tests read by its
`kind` and `values`. `str` puts it into words, for a page, a warning or a result's `.notes`.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec

Values = ParamSpec("Values")
Wording = str | tuple[str, str]
"""What was found, or that and its remedy."""


@dataclass(frozen=True, eq=False)
class Note:
    """One finding: its kind, and the values that its wording needs, by name."""

    kind: "Kind[Any]"
    values: Mapping[str, Any]

    @property
    def finding(self) -> str:
        return self._sentences()[0]

    @property
    def remedy(self) -> str:
        """What to do about it, or nothing."""
        return self._sentences()[1]

    def _sentences(self) -> tuple[str, str]:
        wording = self.kind.wording(**self.values)
        return (wording, "") if isinstance(wording, str) else wording

    def __str__(self) -> str:
        return " ".join(filter(None, self._sentences()))

    def __repr__(self) -> str:
        return f"{self.kind.name}({dict(self.values)})"

    # By their print, since values may be lists or arrays. Equal notes are then said only once.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Note) and self.kind is other.kind and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


class Kind(Generic[Values]):
    """A kind of note. Calling it with the values gives a `Note`."""

    def __init__(self, wording: Callable[Values, Wording]) -> None:
        functools.update_wrapper(self, wording)
        self.name = wording.__name__
        self.wording: Callable[..., Wording] = wording
        self._signature = inspect.signature(wording)

    def __call__(self, *given: Values.args, **named: Values.kwargs) -> Note:
        values = self._signature.bind(*given, **named)
        values.apply_defaults()
        return Note(self, values.arguments)

    def __reduce__(self) -> str:
        """By name, as a function is pickled, so that a note from another process keeps its kind."""
        return self.name


def note(wording: Callable[Values, Wording]) -> Kind[Values]:
    """Declare a kind of note, at the top level of a module, by the function that words it."""
    return Kind(wording)


def worded(notes: Iterable[Note]) -> list[str]:
    """The notes as users read them, each once."""
    return list(dict.fromkeys(map(str, notes)))
