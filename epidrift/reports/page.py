"""What a result has to say, apart from how it is shown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from epidrift.notes import Note

if TYPE_CHECKING:
    import pandas as pd

Tone = Literal["good", "bad", "unsure", "plain"]


@dataclass(frozen=True)
class Section:
    """Its figures come first, and then its parts in this order. All text is plain, and stays so.

    Args:
        figures: Functions that each draw one small figure, and return its axes.
        equations: Lines of LaTeX, under their captions.
        brief: Whether the section is also printed in a terminal or a notebook.
        folded: A report shows only the title until it is opened. A terminal shows only the text.
    """

    title: str
    text: Sequence[str] = ()
    _: KW_ONLY
    figures: Sequence[Callable[[], Any]] = ()
    equations: Mapping[str, Sequence[str]] = field(default_factory=dict)
    table: "pd.DataFrame | None" = None
    facts: Mapping[str, str] = field(default_factory=dict)
    code: str = ""
    brief: bool = False
    folded: bool = False


@dataclass(frozen=True)
class Page:
    """The verdict comes first. Its tone colours it."""

    title: str
    verdict: str
    sections: Sequence[Section]
    tone: Tone = "plain"


def remarks(title: str, notes: Sequence[Note]) -> list[Section]:
    """A section of notes, if there are any."""
    return [Section(title, list(map(str, notes)), brief=True)] if notes else []
