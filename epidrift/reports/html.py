"""A page as one HTML file that needs no network and runs no script."""

import base64
import re
from collections.abc import Callable
from typing import Any

import jinja2
import latex2mathml.converter
from markupsafe import Markup, escape

from epidrift.reports.page import Page
from epidrift.reports.tables import cells

_PRIVATE_USE = 0xF0000
_TONES = dict.fromkeys(["agrees", "reproduced", "as expected"], "good")
_TONES |= dict.fromkeys(
    ["disagrees", "not reproduced", "wrong limit", "below its order", "stalls", "grows"], "bad"
)
_TONES |= {"inconclusive": "unsure", "skipped": "muted"}


def page_html(page: Page, brief: bool = False) -> str:
    """A whole document or, if `brief`, a fragment for a notebook."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epidrift.reports", "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cells=cells, mathml=_mathml, image=_image)
    template = environment.get_template("sections.html" if brief else "page.html")
    return template.render(page=page, brief=brief, tones=_TONES)


def _mathml(latex: str) -> Markup:
    # The converter does not escape text, so users' punctuation passes through it in disguise.
    disguised = re.sub(r"\{\\char(\d+)\}", lambda m: chr(_PRIVATE_USE + int(m[1])), latex)
    mathml = latex2mathml.converter.convert(disguised)
    mathml = mathml.replace(' xmlns="http://www.w3.org/1998/Math/MathML"', ' displaystyle="true"')
    return Markup(
        re.sub("[\U000f0000-\U000f007f]", lambda m: escape(chr(ord(m[0]) - _PRIVATE_USE)), mathml)
    )


def _image(draw: Callable[[], Any]) -> str:
    from epidrift.reports.canvas import png

    return "data:image/png;base64," + base64.b64encode(png(draw().figure)).decode()
