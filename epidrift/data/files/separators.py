"""Finding what parts the cells of a text file, by which choice sets its dates and numbers free.

`csv.Sniffer` goes by how regularly each character occurs, which titles, footnotes and decimal
commas mislead.
"""

from collections import Counter

from epidrift.data.cells.columns import trimmed
from epidrift.data.cells.date_forms import is_date
from epidrift.data.cells.numbers import is_number

_MARKS = "\t;,|"
SEPARATORS = _MARKS + " "
# Titles, the header and footnotes may take this many lines.
_LINES_OF_TEXT = 4


def find_separator(lines: list[str]) -> str:
    """The separator of a file that begins with these lines. A space stands for any white space.

    Spaces are common inside a cell, so they part the columns only where no mark does.
    """
    mark = max(_MARKS, key=lambda each: _plausibility(lines, each))
    rows = [split_roughly(line, mark) for line in lines]
    # In "1 2,5" a comma seems to part the cells, but it leaves "1 2", which is two values.
    wrongly_parted = sum(any(map(_is_several_values, row)) for row in rows)
    parted_by_spaces = sum(
        _has_a_free_value(split_roughly(line, " ")) and not is_date(trimmed(line)) for line in lines
    )
    support_for_mark = sum(map(_has_a_free_value, rows)) - wrongly_parted
    is_spaced = support_for_mark <= len(lines) // 10 and parted_by_spaces > support_for_mark
    return " " if is_spaced else mark


def split_roughly(line: str, separator: str) -> list[str]:
    """The first cells of a line, with no regard to separators inside quotation marks."""
    cells = line.split(None if separator == " " else separator, maxsplit=50)
    return [trimmed(cell).strip('"') for cell in cells]


def _plausibility(lines: list[str], mark: str) -> tuple[int, int]:
    """How many lines a mark sets a date free in, and how many it cuts into equally many cells."""
    rows = [split_roughly(line, mark) for line in lines if mark in line]
    dated = sum(any(map(is_date, row)) for row in rows)
    is_evidence = dated >= (len(lines) - _LINES_OF_TEXT) / 4  # A date in a title is none.
    return dated if is_evidence else 0, max(Counter(map(len, rows)).values(), default=0)


def _is_value(cell: str) -> bool:
    return is_date(cell) or is_number(cell)


def _has_a_free_value(cells: list[str]) -> bool:
    return len(cells) > 1 and any(map(_is_value, cells))


def _is_several_values(cell: str) -> bool:
    pieces = split_roughly(cell, " ")
    return len(pieces) > 1 and not _is_value(cell) and all(map(_is_value, pieces))
