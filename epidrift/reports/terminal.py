"""A page as plain text."""

import textwrap
from dataclasses import replace

import pandas as pd

from epidrift.console import printable
from epidrift.reports.glossary import explained
from epidrift.reports.page import Page
from epidrift.reports.tables import cells

_WIDTH = 100


def page_text(page: Page) -> str:
    """The verdict, the brief sections, and the terms that they use."""
    blocks = [f"{page.title}\n{_filled(page.verdict)}"]
    shown = [
        replace(section, title="", table=None) if section.folded else section
        for section in page.sections
        if section.brief and (section.text or section.facts or section.table is not None)
    ]
    for section, terms in zip(shown, explained(page.verdict, shown), strict=True):
        parts = [*map(_filled, section.text)]
        parts += [] if section.table is None else [table_text(section.table)]
        parts += ["\n".join(f"{key}: {value}" for key, value in section.facts.items())]
        body = "\n\n".join(filter(None, parts))
        lines = [section.title, body, *(_filled(term, "  * ") for term in terms)]
        blocks.append("\n".join(filter(None, lines)))
    return "\n\n".join(blocks)


def _filled(text: str, bullet: str = "") -> str:
    indents = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def table_text(frame: pd.DataFrame) -> str:
    """A frame in aligned columns, with numbers to the right and words to the left."""
    headings, numeric, rows = cells(frame)
    headings, *rows = ([printable(text) for text in row] for row in (headings, *rows))
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]

    def line(row: list[str]) -> str:
        padded = zip(row, widths, numeric, strict=True)
        return "  ".join(t.rjust(w) if right else t.ljust(w) for t, w, right in padded).rstrip()

    return "\n".join(map(line, [headings, *rows]))
