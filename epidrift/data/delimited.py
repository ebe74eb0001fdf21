"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from epidrift.data.dates import is_date
from epidrift.data.grid import HEAD_ROWS, Grid, grid_of
from epidrift.errors import EpidriftError

WESTERN_GUESS = (
    "The file is not UTF-8 and was read as Windows-1252; if names look wrong, pass encoding=."
)
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;,|"
# A last line of our own, which only a quotation mark that is never closed can swallow.
_END = "\uffff"


def read_delimited(content: bytes, encoding: str | None, notes: list[str]) -> Grid:
    codec = _find_encoding(content, encoding, notes)
    lines = io.TextIOWrapper(io.BytesIO(content), codec)
    head = list(islice(lines, HEAD_ROWS))
    separator = max(_SEPARATORS, key=lambda each: _plausibility(head, each))
    return grid_of(_rows(chain(head, lines), separator), separator)


def _find_encoding(content: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    codec = next(marked, None) or encoding or _unmarked_unicode(content)
    fault = _first_fault(content, codec)
    if fault is None:
        return codec
    western = encoding is None and codec == "utf-8" and not _is_damaged_utf8(content)
    if western and _first_fault(content, "cp1252") is None:
        notes.append(WESTERN_GUESS)
        return "cp1252"
    line = content[:fault].decode(codec, "replace").count("\n") + 1
    raise EpidriftError(
        f"Line {line} is not {codec} text. Correct it, "
        "or name the file's encoding, such as encoding='cp1251' or encoding='gbk'."
    )


def _first_fault(content: bytes, codec: str) -> int | None:
    try:
        content.decode(codec)
    except UnicodeDecodeError as error:
        return error.start
    except (LookupError, ValueError):
        raise EpidriftError(f"Unknown encoding {codec!r}. Try 'utf-8' or 'cp1252'.") from None
    if codecs.lookup(codec).name in ("utf-16", "utf-32") and not content.startswith(
        tuple(_BYTE_ORDER_MARKS)
    ):
        raise EpidriftError(f"The file has no byte-order mark. Leave out encoding={codec!r}.")
    return None


def _unmarked_unicode(content: bytes) -> str:
    """Without a mark, UTF-16 shows in the zero bytes beside digits and Latin letters."""
    start = content[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _is_damaged_utf8(content: bytes) -> bool:
    """Whether at least half of what lies beyond ASCII is sound UTF-8."""
    text = content.decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return beyond_ascii >= 2 * text.count("\ufffd")


def _plausibility(lines: list[str], separator: str) -> tuple[int, int]:
    """The right separator sets the dates free, and cuts most lines into equally many cells."""
    rows = [line.split(separator, 50) for line in lines if separator in line]
    dated = sum(any(is_date(cell.strip().strip('"')) for cell in row) for row in rows)
    return dated, max(Counter(map(len, rows)).values(), default=0)


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Unlike `pandas.read_csv`, this keeps the length of each row, which shows a shifted one."""
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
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
