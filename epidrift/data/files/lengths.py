"""Counting the cells in each row of a text file, which shows a row that is shifted.

pandas pads short rows without a word, and `csv` is slow. So separators are counted in the bytes.
"""

import io

import numpy as np

# NumPy works on this many bytes at a time, which keeps its temporary arrays small.
_BLOCK = 2**18
_SPACE, _NEWLINE, _QUOTE = b' \n"'


def count_cells(content: bytes, separator: str) -> np.ndarray | None:
    """The number of cells in each row, or None where odd quotation marks call for a real parser."""
    text = _singly_spaced(content) if separator == " " else content
    # The outline is the text without all bytes but these.
    structure = {ord(separator), _NEWLINE, _QUOTE}
    outline = text.translate(None, delete=bytes(set(range(256)) - structure))
    if b'"' in outline:
        if outline.count(b'"') % 2 or _has_stray_quote(text, structure):
            return None
        marks = np.frombuffer(outline, np.uint8)
        is_quoted = np.logical_xor.accumulate(marks == _QUOTE) | (marks == _QUOTE)
        outline = marks[~is_quoted].tobytes()
    if not content.endswith(b"\n"):
        outline += b"\n"
    # Now each cell has left one byte: the separator or the line end after it.
    line_ends = np.flatnonzero(np.frombuffer(outline, np.uint8) == _NEWLINE)
    return np.diff(line_ends, prepend=-1)


def _singly_spaced(content: bytes) -> bytes:
    """The text with one space between cells, and none at the start or the end of a line."""
    stream, blocks = io.BytesIO(content), []
    while lines := stream.read(_BLOCK) + stream.readline():
        block = np.frombuffer(lines, np.uint8)
        block = _without_spaces(block, np.append(block[1:] <= _SPACE, True))  # if no cell follows
        begins_line = np.append(True, block[:-1] == _NEWLINE)
        blocks.append(_without_spaces(block, begins_line).data)
    return b"".join(blocks)


def _without_spaces(block: np.ndarray, where: np.ndarray) -> np.ndarray:
    dropped = (block == _SPACE) & where
    return block[~dropped] if dropped.any() else block


def _has_stray_quote(content: bytes, may_precede: set[int]) -> bool:
    """Whether a mark that seems to open a quotation stands inside a cell, as in 5'10"."""
    text = np.frombuffer(content, np.uint8)
    is_allowed = np.isin(np.arange(256), list(may_precede))
    seen = 0
    for start in range(0, len(text), _BLOCK):
        quotes = start + np.flatnonzero(text[start : start + _BLOCK] == _QUOTE)
        opening = quotes[seen % 2 :: 2]
        if not is_allowed[text[opening[opening > 0] - 1]].all():
            return True
        seen += len(quotes)
    return False
