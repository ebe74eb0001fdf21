"""Lines of a text file that begin with #. Most are comments, but a header or a label may too."""

import re

from epidrift.data.cells.date_forms import is_date
from epidrift.data.cells.numbers import is_number
from epidrift.data.files.separators import SEPARATORS, split_roughly
from epidrift.errors import listing
from epidrift.notes import Note, note

# Not the header of a column named #, nor a first cell such as #N/A.
_COMMENT = re.compile(rb"#(?![\t;,|]|N/A|[A-Z/0]+[!?])[^\n]*")


@note
def commented_rows_left_out(lines: list[str]) -> str:
    beginnings = [repr(line[:40]) for line in lines]
    return f"Lines that begin with # were left out: {listing(beginnings, 3)}."


def without_comments(content: bytes, notes: list[Note]) -> bytes:
    """The text with its comment lines emptied, so that the rows keep their numbers."""
    if b"#" not in content:
        return content
    starts = [0, *(match.start() + 1 for match in re.finditer(rb"\n#", content))]
    kept: list[bytes] = []
    commented_rows = []
    copied, quotes = 0, 0  # the bytes that have been dealt with, and the quotation marks in them
    is_at_top = True
    for comment in filter(None, (_COMMENT.match(content, start) for start in starts)):
        before = content[copied : comment.start()]
        kept.append(before)
        quotes += before.count(b'"')
        is_at_top = is_at_top and not before.strip()
        if quotes % 2:  # The line is inside a quoted cell.
            copied = comment.start()
            continue
        copied = comment.end()
        text = comment[0].decode().lstrip("# ")
        if is_at_top:
            if _is_header(text, content, comment.end() + 1):
                kept.append(text.encode())
        elif _is_row_of_data(text):
            if comment[0].startswith(b"# ") or is_date(_any_cells(text)[0]):
                commented_rows.append(text)
            else:
                kept.append(comment[0])  # It begins with a label such as #Lima.
    if commented_rows:
        notes.append(commented_rows_left_out(commented_rows))
    return b"".join([*kept, content[copied:]])


def _any_cells(line: str) -> list[str]:
    """A line cut at every possible separator, since the file's own is not yet known."""
    return [cell.strip('"') for cell in re.split(r"[\s;,|]+", line.strip())]


def _is_row_of_data(line: str) -> bool:
    """Whether a line has a date and a number, or two numbers or more that make up half of it."""
    cells = _any_cells(line)
    numbers = sum(map(is_number, cells))
    return (numbers > 0 and any(map(is_date, cells))) or numbers >= max(len(cells) / 2, 2)


def _is_header(comment: str, content: bytes, start: int) -> bool:
    """Whether a comment names the cells of the line at `start`, as `numpy.savetxt` writes it."""
    line = content[start : start + 2**16].partition(b"\n")[0].decode(errors="ignore")
    splits = ((split_roughly(comment, each), split_roughly(line, each)) for each in SEPARATORS)
    return not line.startswith("#") and any(
        len(names) == len(cells) > 1 and any(map(is_number, cells)) for names, cells in splits
    )
