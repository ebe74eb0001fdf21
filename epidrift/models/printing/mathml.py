"""LaTeX as MathML, in pieces short enough for a phone, since browsers break no line within one."""

import html
import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, tostring

_PRIVATE_USE = 0xF0000
"""The start of a plane of Unicode that has no meaning of its own."""
_WIDEST_PART, _WIDEST_PIECE = 27, 30
"""In characters, for a phone's screen. A wider fraction or root is written along the line."""
_BREAKS = {"+", "−", "="}
_OPENINGS = {"", "(", "[", "=", ","}
"""After one of these, or at the start, a + or − is a sign, and no place for a break."""
_SINGLE = (["mi"], ["mn"])
"""The tags of one name or one number, which needs no brackets."""
# A notebook takes no style sheet. Brackets and roots stretch only in a font for mathematics.
_LINE = "padding: .2em 0 .2em 1.2em; text-indent: -1.2em"
_PIECE = (
    "margin: .25em 0; text-indent: 0; font: 1.1em 'Latin Modern Math', 'STIX Two Math', "
    "'Cambria Math', 'DejaVu Math TeX Gyre', math"
)


def mathml(latex: str) -> str:
    """A formula as one line of HTML: `<math>` pieces with breaks between. All text is escaped."""
    from latex2mathml.converter import convert_to_element

    # Users' punctuation passes through the converter in disguise.
    root = convert_to_element(
        re.sub(r"\{\\char(\d+)\}", lambda m: chr(_PRIVATE_USE + int(m[1])), latex)
    )
    for each in root.iter():
        each.text = each.text and re.sub(
            "[\U000f0000-\U000f007f]",
            lambda m: chr(ord(m[0]) - _PRIVATE_USE).replace(" ", "\N{NO-BREAK SPACE}"),
            html.unescape(each.text),
        )
    pieces = _pieces(part for row in root for each in row for part in _parts(each))
    line = "<wbr>".join(tostring(piece, "unicode", method="html") for piece in pieces)
    return f'<div style="{_LINE}">{line}</div>'


def _pieces(parts: Iterable[Element]) -> list[Element]:
    """The parts in `<math>` elements. A new one begins at each term, and when the last is full."""
    pieces: list[Element] = []
    last = ""
    for part in parts:
        infix = part.tag == "mo" and part.text in _BREAKS and last not in _OPENINGS
        if infix:
            part.set("form", "infix")
        if infix or not pieces or _width(pieces[-1]) + _width(part) > _WIDEST_PIECE:
            pieces.append(_element("math", displaystyle="true", style=_PIECE))
        pieces[-1].append(part)
        last = part.text or part.tag
    return pieces


def _parts(element: Element) -> list[Element]:
    """An element as parts that fit a line. A wide fraction becomes (a)/(b), and a root √(a)."""
    if _width(element) <= _WIDEST_PART:
        return [element]
    match element.tag, list(element):
        case "mfrac", [above, below]:
            return [*_bracketed([above]), _element("mo", "/"), *_bracketed([below])]
        case "msqrt", inner:
            return [_element("mtext", "√"), *_bracketed(inner)]
        case "msup", [base, exponent]:
            return [*_parts(base), _element("mtext", "^"), *_bracketed([exponent])]
        case "mtext" | "mi", []:
            words = re.findall(r"\S{1,20}\s*|\s+", element.text or "")
            return [_element("mtext", word) for word in words]
        case "mtable", rows:
            parts = [part for row in rows for part in (*_parts(row), _element("mtext", ";\xa0"))]
            return [*parts[:-1], _element("mo", "}", stretchy="false")]
        case "mtr", cells:
            return [part for cell in cells for part in (*_parts(cell), _element("mtext", "\xa0"))]
        case "mrow" | "mtd" | "mstyle", inner:
            for each in inner:
                if each.get("stretchy"):
                    each.set("stretchy", "false")
            return [part for each in inner for part in _parts(each)]
    return [element]


def _bracketed(inner: list[Element]) -> list[Element]:
    """The parts of some elements, in brackets unless they are one name or number."""
    if [each.tag for part in inner for each in part.iter() if each.tag != "mrow"] in _SINGLE:
        return inner
    left, right = (_element("mo", sign, stretchy="false") for sign in "()")
    return [left, *(part for each in inner for part in _parts(each)), right]


def _width(element: Element) -> float:
    """The width of an element in characters. The allowances for each kind are rules of thumb."""
    widths = [_width(each) for each in element]
    match element.tag:
        case "mfrac" | "mtable":
            return max(widths) + 0.5
        case "msub" | "msup" | "msubsup":
            return widths[0] + 0.75 * max(widths[1:])
        case "msqrt" | "mtd":
            return sum(widths) + 1.5
        case "mspace":
            return 0.4
    text = element.text or ""
    return sum(widths) + len(text) + (text in _BREAKS) + 0.3 * sum(map(str.isupper, text))


def _element(tag: str, text: str | None = None, **attributes: str) -> Element:
    made = Element(tag, attributes)
    made.text = text
    return made
