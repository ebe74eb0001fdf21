"""Lines of a text file that begin with #. Most are comments, but a header or a label may too."""

import re

from epidrift.data.cells.date_forms import is_date
from epidrift.data.cells.numbers import is_number
from epidrift.data.files.separators import SEPARATORS, split_roughly
from epidrift.errors import listing
from epidrift.notes import Note, note

# Not the header of a column named #, nor a first cell such as #N/A.
_COMMENT = re.compile(rb"#(?![\t;,|]|N/A|[A-Z/0]+[!?])[^\n]*")
_LONGEST_HEADER = 2**16


@note
def commented_rows_left_out(lines: list[str]) -> str:
    beginnings = listing(lines, 3, lambda line: repr(line[:40]))
    return f"Lines that begin with # were left out: {beginnings}."


def without_comments(content: bytes, notes: list[Note]) -> bytes:
    """The text with its comment lines emptied, so that the rows keep their numbers."""
    if b"#" not in content:
        return content
    starts = [0, *(match.start() + 1 for match in re.finditer(rb"\n#", content))]
    kept: list[bytes] = []
    commented_rows = []
    copied = 0  # the bytes of `content` that have been dealt with
    quotes = 0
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
            if _is_header_of(text, _line_at(content, comment.end() + 1)):
                kept.append(text.encode())
        elif _is_row_of_data(text):
            if comment[0].startswith(b"# ") or is_date(_any_cells(text)[0]):
                commented_rows.append(text)
            else:
                kept.append(comment[0])  # It begins with a label such as #Lima.
    if commented_rows:
        notes.append(commented_rows_left_out(commented_rows))
    return b"".join([*kept, content[copied:]])


def _line_at(content: bytes, start: int) -> str:
    return content[start : start + _LONGEST_HEADER].partition(b"\n")[0].decode(errors="ignore")


def _any_cells(line: str) -> list[str]:
    """A line cut at every possible separator, since the file's own is not yet known."""
    return [cell.strip('"') for cell in re.split(r"[\s;,|]+", line.strip())]


def _is_row_of_data(line: str) -> bool:
    """Whether a line has a date and a number, or two numbers or more that make up half of it."""
    cells = _any_cells(line)
    numbers = sum(map(is_number, cells))
    return (numbers > 0 and any(map(is_date, cells))) or numbers >= max(len(cells) / 2, 2)


def _is_header_of(comment: str, line: str) -> bool:
    """Whether a comment names the cells of the next line, as `numpy.savetxt` writes a header."""
    if line.startswith("#"):
        return False
    for separator in SEPARATORS:
        names, cells = split_roughly(comment, separator), split_roughly(line, separator)
        if len(names) == len(cells) > 1 and any(map(is_number, cells)):
            return True
    return False
