"""The body of a text file, parsed by pandas in blocks and on threads.

The first rows suggest which columns are plain numbers, and pandas parses those as such. Its values
are kept only where they have no other reading. Any other column is text, for `NumberReader`.
Columns go by their numbers, from 1.
"""

import io
import os
import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import TextBlock, text_column, without_empty_rows
from epidrift.data.cells.numbers import is_missing, proven_marks

_BLOCK = 2**22
# No leading zero, which marks a code, and no more digits than a float holds.
_PLAIN_NUMBER = {
    mark: re.compile(rf"-?(?:0|[1-9]\d{{0,14}})(?:[{mark}]\d+)?(?:[eE][+-]?\d+)?", re.ASCII)
    for mark in ".,"
}
# Before pandas 3.1, the default may get a fraction's last digit wrong.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_PRECISION = {} if _IS_EXACT else {"float_precision": "round_trip"}


def parse_body(
    content: bytes,
    start: int,
    separator: str,
    first_rows: pd.DataFrame,
    lengths: pd.Series,
    decimal: str | None,
) -> pd.DataFrame:
    """The rows from the byte `start` on, without the empty ones.

    `first_rows` has the text of the first of them, and `lengths` the number of cells in each.
    It raises `pd.errors.ParserError` if pandas finds other rows than those.
    """
    width = lengths.to_numpy().max(initial=0)
    if not width:
        return pd.DataFrame()
    samples = dict(enumerate(map(set, first_rows.to_numpy().T[:width]), start=1))
    texts = set().union(*samples.values())
    proven = proven_marks(texts)
    mark = decimal or ("," if proven == {","} else ".")
    blanks = {"", "NA", "N/A", "NaN", "nan", "NULL", "null", "-", ".", *filter(is_missing, texts)}
    numeric = {column for column, sample in samples.items() if _seems_plain(sample, blanks, mark)}

    cuts = [start]
    while cuts[-1] < len(content):
        cuts.append(_end_of_block(content, cuts[-1]))
    # The names are text, since pandas takes a number for a position too.
    header = separator.join(map(str, samples)).encode() + b"\n"

    def parse(wanted: Iterable[int], as_numbers: set[int]) -> dict[int, list]:
        """The blocks of every column or, if none is to be parsed as numbers, of those wanted.

        Those of text are `TextBlock`s. Blocks take little memory, and threads can share them out.
        """

        def parse_block(begin: int, end: int) -> tuple[int, dict[int, TextBlock | np.ndarray]]:
            """The number of rows between two bytes, and their block of each column."""
            frame = pd.read_csv(
                io.BytesIO(header + memoryview(content)[begin:end]),
                sep=r"\s+" if separator == " " else separator,
                usecols=None if as_numbers else list(map(str, wanted)),
                dtype={str(column): object for column in samples.keys() - as_numbers},
                na_values=dict.fromkeys(map(str, as_numbers), blanks),
                decimal=mark,
                index_col=False,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_PRECISION,
            )
            return len(frame), {
                int(name): column.to_numpy() if int(name) in as_numbers else TextBlock.of(column)
                for name, column in frame.items()
            }

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            sizes, blocks = zip(*pool.map(parse_block, cuts, cuts[1:]), strict=True)
        if sum(sizes) != len(lengths):
            raise pd.errors.ParserError("pandas and csv find different rows")
        return {column: [block[column] for block in blocks] for column in blocks[0]}

    blocks = parse(samples, as_numbers=numeric)
    parsed = {
        column: np.concatenate(blocks.pop(column))
        for column in numeric
        if all(block.dtype.kind in "if" for block in blocks[column])
    }
    has_round_thousand = (
        any(values.dtype.kind == "f" for values in parsed.values())
        and mark not in proven
        and bool(re.search(rf"\{mark}000(?!\d)".encode(), content))
    )
    parsed = {
        column: values
        for column, values in parsed.items()
        if _is_unambiguous(values, samples[column], has_round_thousand)
    }
    if doubted := numeric - parsed.keys():
        blocks |= parse(doubted, as_numbers=set())
    # Each column's blocks are let go as soon as they are joined.
    columns = {
        column: parsed[column] if column in parsed else text_column(blocks.pop(column))
        for column in samples
    }
    return without_empty_rows(pd.DataFrame(columns, lengths.index, copy=False))


def _seems_plain(sample: set[str], blanks: set[str], mark: str) -> bool:
    """Whether the first texts of a column are plain numbers or empty, with no other text."""
    numbers = sample - blanks
    if not (numbers or "" in sample) or not all(map(_PLAIN_NUMBER[mark].fullmatch, numbers)):
        return False
    # Fractions that may all be thousands would only have to be read again, as text.
    has_three_decimals = any(text[-4:-3] == mark for text in numbers)
    return not has_three_decimals or bool(proven_marks(numbers))


def _is_unambiguous(values: np.ndarray, sample: set[str], has_round_thousand: bool) -> bool:
    """Whether a column's parsed values are finite, and none could be thousands, as 1.234 could.

    `has_round_thousand` says that the file has a text such as 1.000, which hides among integers.
    """
    if np.isinf(values).any():
        return False
    if values.dtype.kind == "i" or proven_marks(sample):
        return True
    sizes = np.abs(values)
    fractions = sizes[sizes > np.floor(sizes)]
    if not len(fractions):
        # A column that writes 1234 plainly does not write 1.000 for 1000.
        return not has_round_thousand or bool((sizes >= 1000).any())
    may_be_thousands = (fractions >= 1) & (fractions < 1000) & (fractions.round(3) == fractions)
    return not may_be_thousands.all()


def _end_of_block(content: bytes, start: int) -> int:
    """The first line end after `_BLOCK` bytes that is not inside a quoted cell."""
    end = content.find(b"\n", start + _BLOCK) + 1 or len(content)
    # Looking for a mark is much quicker than counting them.
    quotes = content.count(b'"', start, end) if content.find(b'"', start, end) >= 0 else 0
    while quotes % 2 and end < len(content):
        start, end = end, content.find(b"\n", end) + 1 or len(content)
        quotes += content.count(b'"', start, end)
    return end
