"""The rows of a text file, parsed by pandas.

Its numbers are taken only where they have no other reading. Any other column stays text.
"""

import io
import os
import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import Strings, text_column, without_empty_rows
from epidrift.data.cells.numbers import is_missing, proven_marks

_BLOCK, _MOST_THREADS = 2**22, 4
_USUAL_BLANKS = ("", "NA", "N/A", "NaN", "nan", "NULL", "null", "-", ".")
# No leading zero, which marks a code, and no more digits than a float holds.
_PLAIN = r"-?(?:0|[1-9]\d{0,14})(?:[MARK]\d+)?(?:[eE][+-]?\d+)?"
# Before pandas 3.1, the default may get a fraction's last digit wrong.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_PRECISION = {} if _IS_EXACT else {"float_precision": "round_trip"}


def parsed(
    content: bytes,
    start: int,
    separator: str,
    head: pd.DataFrame,
    lengths: pd.Series,
    decimal: str | None,
) -> pd.DataFrame:
    """The rows from the byte `start` on, of which `head` holds the first."""
    width = lengths.to_numpy().max(initial=0)
    firsts = {at: set(cells) for at, cells in zip(head, head.to_numpy().T, strict=True)}
    firsts = {at: texts for at, texts in firsts.items() if at <= width}
    every = set().union(*firsts.values())
    proven = proven_marks(every)
    mark = decimal or ("," if proven == {","} else ".")
    blanks = {*_USUAL_BLANKS, *filter(is_missing, every)}
    plain = set(filter(re.compile(_PLAIN.replace("MARK", mark), re.ASCII).fullmatch, every))
    readable = plain | blanks
    numeric = {at for at, texts in firsts.items() if texts <= readable and texts - (blanks - {""})}
    # Fractions that may all be thousands would only have to be read again, as text.
    numeric -= {at for at in numeric if _may_be_thousands(firsts[at] - blanks, mark)}

    if not firsts:
        return pd.DataFrame()

    def read(numbers: set[int], wanted: Iterable[int]) -> dict[int, list[Any]]:
        # The names are text, since pandas takes a number for a position too.
        names = separator.join(map(str, firsts)).encode() + b"\n"
        options = _PRECISION | {
            "sep": separator if separator != " " else r"\s+",
            "usecols": list(map(str, wanted)) if not numbers else None,
            "dtype": {str(at): object for at in firsts if at not in numbers},
            "na_values": dict.fromkeys(map(str, numbers), blanks),
            "decimal": mark,
        }
        return _in_blocks(content, start, len(lengths), names, options)

    pieces = read(numeric, firsts)
    columns = {
        at: np.concatenate(pieces.pop(at))
        for at in numeric
        if all(each.dtype.kind in "if" for each in pieces[at])
    }
    thousand = (
        any(column.dtype.kind == "f" for column in columns.values())
        and mark not in proven
        and bool(re.search(rf"\{mark}000(?!\d)".encode(), content))
    )
    columns = {at: each for at, each in columns.items() if _is_sure(each, firsts[at], thousand)}
    if doubted := numeric - columns.keys():
        pieces |= read(set(), doubted)
    for at in list(pieces):
        columns[at] = text_column(pieces.pop(at))
    cells = pd.DataFrame({at: columns[at] for at in firsts}, lengths.index, copy=False)
    return without_empty_rows(cells)


def _in_blocks(
    content: bytes, start: int, rows: int, names: bytes, options: dict[str, Any]
) -> dict[int, list[Any]]:
    """The pieces of each column. Blocks take little memory, and threads can share them."""

    def block(begin: int, end: int) -> tuple[int, dict[int, Any]]:
        frame = pd.read_csv(
            io.BytesIO(names + memoryview(content)[begin:end]),
            index_col=False,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **options,
        )
        return len(frame), {
            int(name): Strings.of(column) if name in options["dtype"] else column.to_numpy()
            for name, column in frame.items()
        }

    cuts = [start]
    while cuts[-1] < len(content):
        end = content.find(b"\n", cuts[-1] + _BLOCK) + 1 or len(content)
        if content.find(b'"', cuts[-1], end) >= 0:  # A quoted cell may hold line ends.
            quotes = content.count(b'"', cuts[-1], end)
            while quotes % 2 and end < len(content):
                quotes += content.count(
                    b'"', end, end := content.find(b"\n", end) + 1 or len(content)
                )
        cuts.append(end)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        found, blocks = zip(*pool.map(block, cuts, cuts[1:]), strict=True)
    if sum(found) != rows:
        raise pd.errors.ParserError("pandas and csv find different rows")
    return {at: [each[at] for each in blocks] for at in blocks[0]}


def _may_be_thousands(texts: set[str], mark: str) -> bool:
    return any(text[-4:-3] == mark for text in texts) and not proven_marks(texts)


def _is_sure(column: Any, firsts: set[str], thousand: bool) -> bool:
    """Whether the numbers are finite, and none could be thousands, as 1.234 could.

    `thousand` says that the file holds a number such as 1.000, which hides among whole ones.
    """
    if np.isinf(column).any():
        return False
    if column.dtype.kind == "i" or proven_marks(firsts):
        return True
    values = np.abs(column)
    fractions = values[values > np.floor(values)]
    if not len(fractions):
        # A column that writes 1234 plainly does not write 1.000 for 1000.
        return not thousand or bool((values >= 1000).any())
    return bool(((fractions < 1) | (fractions >= 1000) | (fractions.round(3) != fractions)).any())
