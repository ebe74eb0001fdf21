"""Text files: their comments, their separator and their rows."""

import csv
import functools
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import trimmed
from epidrift.data.cells.dates import is_date
from epidrift.data.cells.numbers import is_number
from epidrift.data.files.grid import HEAD_ROWS, Grid, grid_of, head_of, row_lengths
from epidrift.data.files.parsing import parsed
from epidrift.errors import EpidriftError, listing

_BLOCK = 2**18
_MARKS = "\t;,|"
# A last line of our own, which only a quotation mark that is never closed can swallow.
_END = "\uffff"
# Not the header of a column named #, nor a first cell such as #N/A.
_COMMENT = re.compile(rb"#(?![\t;,|]|N/A|[A-Z/0]+[!?])[^\n]*")


def read_delimited(content: bytes, decimal: str | None, notes: list[str]) -> Grid:
    content = _without_comments(content, notes)
    lines = list(islice(filter(str.strip, _lines(content)), HEAD_ROWS))
    separator = _separator(lines)
    if separator == " ":
        content = content.replace(b"\t", b" ")
    lengths = row_lengths(_lengths(content, separator))
    head = head_of(_rows(content, separator), lengths.to_numpy().max(initial=0))

    def below(top: int, as_written: bool = False) -> pd.DataFrame:
        lines = _lines(content)
        above = list(islice(_rows(content, separator), top))
        # A quoted cell may hold line ends.
        count = top + sum(cell.count("\n") for row in above for cell in row)
        start = len("".join(islice(lines, count)).encode())
        try:
            # With no first rows to go by, no column is taken for numbers.
            firsts = head.iloc[:0] if as_written else head.loc[top + 1 :]
            return parsed(content, start, separator, firsts, lengths[top:], decimal)
        except pd.errors.ParserError:
            return grid_of(_rows(content, separator)).below(top)

    return Grid(head, lengths, below, separator)


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8")


def _without_comments(content: bytes, notes: list[str]) -> bytes:
    """Their lines are left empty, so that the rows keep their numbers."""
    if b"#" not in content:
        return content
    starts = [0, *(match.start() + 1 for match in re.finditer(rb"\n#", content))]
    kept, done, quotes, with_counts, at_top = [], 0, 0, [], True
    for comment in filter(None, map(functools.partial(_COMMENT.match, content), starts)):
        kept.append(before := content[done : comment.start()])
        quotes, done = quotes + before.count(b'"'), comment.start()
        at_top = at_top and not before.strip()
        text = comment[0].decode().lstrip("# ")
        if quotes % 2:  # inside a quoted cell
            continue
        done = comment.end()
        if at_top and _is_header_of(text, _line_at(content, done + 1)):
            kept.append(text.encode())
        elif _is_record(text) and not at_top:
            if not comment[0].startswith(b"# ") and not is_date(_any_cells(text)[0]):
                kept.append(comment[0])  # a label such as #Lima
            else:
                with_counts.append(repr(text[:40]))
    if with_counts:
        notes.append(f"Lines that begin with # were left out: {listing(with_counts, 3)}.")
    return b"".join([*kept, content[done:]])


def _line_at(content: bytes, start: int) -> str:
    return content[start : start + 2**16].partition(b"\n")[0].decode(errors="ignore")


def _any_cells(line: str) -> list[str]:
    return [cell.strip('"') for cell in re.split(r"[\s;,|]+", line.strip())]


def _is_record(line: str) -> bool:
    cells = _any_cells(line)
    dates, numbers = sum(map(is_date, cells)), sum(map(is_number, cells))
    return bool(dates and numbers) or 2 * numbers >= max(len(cells), 3)


def _is_header_of(comment: str, line: str) -> bool:
    """NumPy, for one, writes the header as a comment."""
    rows = ((_cut(comment, each), _cut(line, each)) for each in _MARKS + " ")
    return not line.startswith("#") and any(
        len(names) == len(cells) > 1 and any(map(is_number, cells)) for names, cells in rows
    )


def _cut(line: str, separator: str) -> list[str]:
    cells = line.split(None if separator == " " else separator, 50)
    return [trimmed(cell).strip('"') for cell in cells]


def _is_value(cell: str) -> bool:
    return is_date(cell) or is_number(cell)


def _separator(lines: list[str]) -> str:
    """Spaces are common inside a cell, so they part the columns only where no mark does."""
    mark = max(_MARKS, key=lambda each: _plausibility(lines, each))
    rows = [_cut(line, mark) for line in lines]
    glued = sum(
        any(not _is_value(cell) and _are_values(_cut(cell, " ")) for cell in row) for row in rows
    )
    parted = sum(_are_values(row, least=1) for row in rows)
    spaced = sum(
        _are_values(_cut(line, " "), least=1) and not is_date(trimmed(line)) for line in lines
    )
    return " " if parted <= glued + len(lines) // 10 and spaced > parted - glued else mark


def _are_values(cells: list[str], least: int | None = None) -> bool:
    return len(cells) > 1 and sum(map(_is_value, cells)) >= (least or len(cells))


def _plausibility(lines: list[str], separator: str) -> tuple[int, int]:
    """The right separator sets the dates free, and cuts most lines into equally many cells."""
    rows = [_cut(line, separator) for line in lines if separator in line]
    dated = sum(any(map(is_date, row)) for row in rows)
    # A date in a title or a footnote alone is no evidence.
    return dated * (4 * dated >= len(lines) - 4), max(Counter(map(len, rows)).values(), default=0)


def _lengths(content: bytes, separator: str) -> Any:
    """The cells in each row, which show a shifted one. pandas does not tell them."""
    text = _singly_spaced(content) if separator == " " else content
    outline = text.translate(None, bytes(set(range(256)) - set(f'{separator}\n"'.encode())))
    if b'"' in outline:
        if outline.count(b'"') % 2 or _has_stray_quote(text, separator):
            return np.fromiter(map(len, _rows(content, separator)), np.int32)
        outline = _outside_quotes(outline)
    last = b"" if content.endswith(b"\n") else b"\n"
    ends = np.flatnonzero(np.frombuffer(outline + last, np.uint8) == ord("\n"))
    return np.diff(ends, prepend=-1)


def _singly_spaced(content: bytes) -> bytes:
    """With one space before each cell but a line's first, and none after its last."""
    text, kept, start = np.frombuffer(content, np.uint8), [], 0
    while start < len(text):
        block = text[start : (start := content.find(b"\n", start + _BLOCK) + 1 or len(text))]
        # A space goes if no cell follows it at once, and then if it begins a line.
        block = _without(block, (block == ord(" ")) & np.append(block[1:] <= ord(" "), True))
        kept.append(_without(block, (block == ord(" ")) & np.append(True, block[:-1] == ord("\n"))))
    return b"".join(kept)


def _without(marks: Any, dropped: Any) -> Any:
    return marks[~dropped] if dropped.any() else marks


def _outside_quotes(outline: bytes) -> bytes:
    marks = np.frombuffer(outline, np.uint8)
    quotes = marks == ord('"')
    return marks[~(np.logical_xor.accumulate(quotes) | quotes)].tobytes()


def _has_stray_quote(content: bytes, separator: str) -> bool:
    """Whether a mark that seems to open a quotation stands inside a cell, as in 5'10"."""
    text, seen = np.frombuffer(content, np.uint8), 0
    may_precede = np.isin(np.arange(256), list(f'{separator}\n"'.encode()))
    for start in range(0, len(text), _BLOCK):
        quotes = start + np.flatnonzero(text[start : start + _BLOCK] == ord('"'))
        opening, seen = quotes[seen % 2 :: 2], seen + len(quotes)
        if not may_precede[text[opening[opening > 0] - 1]].all():
            return True
    return False


def _rows(content: bytes, separator: str) -> Iterator[list[str]]:
    lines = chain(map(str.strip, _lines(content)) if separator == " " else _lines(content), [_END])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if row and row[-1].endswith(_END):
                if row == [_END]:
                    return
                break
            yield row
            number += 1
    except csv.Error:
        pass
    raise EpidriftError(
        f"A cell in row {number} never ends. Close its quotation mark, "
        "and check that the file is a table."
    )
