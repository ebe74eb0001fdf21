"""A page as one HTML file that needs no network and runs no script."""

import base64
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup

from epidrift.files import PathLike, atomic, check_report_name
from epidrift.models.printing.mathml import mathml
from epidrift.progress import announced
from epidrift.reports.glossary import explained
from epidrift.reports.page import Page
from epidrift.reports.tables import cells

_LONG = 24  # characters, beyond which a cell wraps
_PADDING = 2.2  # characters, between columns
_TONES = dict.fromkeys(["agrees", "reproduced", "as expected"], "good")
_TONES |= dict.fromkeys(
    ["disagrees", "not reproduced", "wrong limit", "below its order", "stalls", "grows"], "bad"
)
_TONES |= {"inconclusive": "unsure", "skipped": "muted"}


@announced("writing the report")
def write_report(page: Callable[[], Page], path: PathLike) -> Path:
    """Write a report. The page is made only once the name is known to be good."""
    check_report_name(path)
    document = page_html(page())
    with atomic(path) as draft:
        draft.write_text(document, encoding="utf-8")
    return Path(path)


def page_html(page: Page, brief: bool = False) -> str:
    """A whole document or, if `brief`, a fragment for a notebook."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epidrift.reports", "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(mathml=lambda latex: Markup(mathml(latex)), image=_image)
    sections = [section for section in page.sections if section.brief or not brief]
    tables = [None if each.table is None else _Table.of(each.table) for each in sections]
    return environment.get_template("sections.html" if brief else "page.html").render(
        page=page,
        sections=list(zip(sections, tables, explained(page.verdict, sections), strict=True)),
        widths=sorted({table.width for table in tables if table}),
        brief=brief,
        tones=_TONES,
        long=_LONG,
    )


class _Table(NamedTuple):
    """A frame as text. On a screen narrower than its `width`, in characters, rows become cards."""

    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    width: int

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "_Table":
        headings, numeric, rows = cells(frame)
        widths = [
            min(max(map(len, [*heading.split(), *column, ""])), _LONG) + _PADDING
            for heading, *column in zip(headings, *rows, strict=True)
        ]
        return cls(headings, numeric, rows, math.ceil(sum(widths)))


def _image(draw: Callable[[], Any]) -> str:
    """A figure as a data address, so that the page needs no other file."""
    from epidrift.reports.figures.canvas import small_png

    return "data:image/png;base64," + base64.b64encode(small_png(draw().figure)).decode()
