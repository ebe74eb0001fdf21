"""A page as plain text."""

import textwrap

import pandas as pd

from epidrift.console import printable
from epidrift.reports.page import Page
from epidrift.reports.tables import cells

_WIDTH = 100


def page_text(page: Page) -> str:
    """The verdict and the brief sections."""
    blocks = [f"{page.title}\n{textwrap.fill(page.verdict, _WIDTH)}"]
    for section in page.sections:
        if section.brief:
            blocks += [textwrap.fill(paragraph, _WIDTH) for paragraph in section.text]
            blocks.append("\n".join(f"{key}: {value}" for key, value in section.facts.items()))
            blocks += ["" if section.table is None else table_text(section.table), section.code]
    return "\n\n".join(filter(None, blocks))


def table_text(frame: pd.DataFrame) -> str:
    """Columns, with numbers to the right and words to the left."""
    headings, numeric, rows = cells(frame)
    headings, *rows = ([printable(text) for text in row] for row in (headings, *rows))
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]

    def line(row: list[str]) -> str:
        padded = zip(row, widths, numeric, strict=True)
        return "  ".join(t.rjust(w) if right else t.ljust(w) for t, w, right in padded).rstrip()

    return "\n".join(map(line, [headings, *rows]))
