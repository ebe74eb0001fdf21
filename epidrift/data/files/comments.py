"""Lines of a text file that begin with #. Most are comments, but a header or a label may too."""

import re

from epidrift.data.cells.date_forms import is_date
from epidrift.data.cells.numbers import is_number
from epidrift.data.files.separators import SEPARATORS, split_roughly
from epidrift.errors import listing
from epidrift.notes import Note, note

# A # that begins a line. It is matched before the look back, which makes the search quick.
# Not the header of a column named #, nor a first cell such as #N/A.
_COMMENT = re.compile(rb"(#(?<![^\n]#)(?![\t;,|]|N/A|[A-Z/0]+[!?])[^\n]*)")


@note
def commented_rows_left_out(lines: list[str]) -> str:
    beginnings = [repr(line[:40]) for line in lines]
    return f"Lines that begin with # were left out: {listing(beginnings, 3)}."


def without_comments(content: bytes, notes: list[Note]) -> bytes:
    """The text with its comment lines emptied, so that the rows keep their numbers."""
    if b"#" not in content:
        return content
    pieces = _COMMENT.split(content)  # The comments are at the odd places.
    commented_rows = []
    quotes = 0
    is_at_top = True
    for at in range(1, len(pieces), 2):
        before, comment, after = pieces[at - 1 : at + 2]
        quotes += before.count(b'"')
        is_at_top = is_at_top and not before.strip()
        text = comment.decode().lstrip("# ")
        if quotes % 2:  # The line is inside a quoted cell, and stays.
            quotes += comment.count(b'"')
        elif is_at_top:
            pieces[at] = text.encode() if _is_header(text, after) else b""
        elif not _is_row_of_data(text):
            pieces[at] = b""
        # A row that begins with a label such as #Lima stays too.
        elif comment.startswith(b"# ") or is_date(_any_cells(text)[0]):
            pieces[at] = b""
            commented_rows.append(text)
    if commented_rows:
        notes.append(commented_rows_left_out(commented_rows))
    return b"".join(pieces)


def _any_cells(line: str) -> list[str]:
    """A line cut at every possible separator, since the file's own is not yet known."""
    return [cell.strip('"') for cell in re.split(r"[\s;,|]+", line.strip())]


def _is_row_of_data(line: str) -> bool:
    """Whether a line has a date and a number, or two numbers or more that make up half of it."""
    cells = _any_cells(line)
    numbers = sum(map(is_number, cells))
    return (numbers > 0 and any(map(is_date, cells))) or numbers >= max(len(cells) / 2, 2)


def _is_header(comment: str, after: bytes) -> bool:
    """Whether a comment names the cells of the next line, as `numpy.savetxt` writes a header.

    `after` is the text that follows it, from its own line end on.
    """
    line = after[1 : 2**16].partition(b"\n")[0].decode(errors="ignore")
    splits = ((split_roughly(comment, each), split_roughly(line, each)) for each in SEPARATORS)
    return not line.startswith("#") and any(
        len(names) == len(cells) > 1 and any(map(is_number, cells)) for names, cells in splits
    )
