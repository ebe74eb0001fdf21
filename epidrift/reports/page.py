"""What a result has to say, apart from how it is shown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    import pandas as pd

Tone = Literal["good", "bad", "unsure", "plain"]


@dataclass(frozen=True)
class Section:
    """Its parts are shown in the order of these fields. All text is plain, and stays so.

    Args:
        equations: Lines of LaTeX.
        figures: Functions that draw a figure and return it, or one of its axes.
        brief: Whether the section is also printed in a terminal or a notebook.
    """

    title: str
    text: Sequence[str] = ()
    _: KW_ONLY
    equations: Sequence[str] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    figures: Sequence[Callable[[], Any]] = ()
    table: "pd.DataFrame | None" = None
    code: str = ""
    brief: bool = False


@dataclass(frozen=True)
class Page:
    """The verdict comes first. Its tone colours it."""

    title: str
    verdict: str
    sections: Sequence[Section]
    tone: Tone = "plain"
