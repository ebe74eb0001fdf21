"""The encoding of a text file.

A byte-order mark decides, and then the user. Otherwise it is UTF-8 or UTF-16, or else Windows-1252.
"""

import codecs
import functools
import io

from epidrift.data.files.grid import KeywordNeededError
from epidrift.data.wording import keyword
from epidrift.errors import EpidriftError
from epidrift.notes import Note, note
from epidrift.spelling import argument

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@note
def read_as_windows_1252() -> str:
    return (
        "The file is not UTF-8 and was read as Windows-1252; if names look wrong, pass "
        f"{keyword('encoding')}."
    )


def as_utf8(content: bytes, encoding: str | None, notes: list[Note]) -> bytes:
    """The text as pandas can parse it: in UTF-8, with plain line ends and no zero byte."""
    codec = _find_encoding(content, encoding, notes)
    if codec == "utf-8-sig":
        content = content.removeprefix(codecs.BOM_UTF8)
    elif codec != "utf-8":
        content = content.decode(codec).encode()
    if b"\r" in content:  # One byte is much quicker to look for than two.
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # pandas ends a cell at a zero byte. Another invisible mark keeps what follows it.
    return content.replace(b"\0", b"\x1a")


def _find_encoding(content: bytes, encoding: str | None, notes: list[Note]) -> str:
    """The name of a codec that decodes all of the content."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    codec = next(marked, None) or encoding or _unmarked_unicode(content)
    if (fault := _first_fault(content, codec)) is None:
        return codec
    may_be_code_page = encoding is None and codec == "utf-8" and not _is_damaged_utf8(content)
    if may_be_code_page and _first_fault(content, "cp1252") is None:
        notes.append(read_as_windows_1252())
        return "cp1252"
    line = content[:fault].decode(codec, "replace").count("\n") + 1
    raise KeywordNeededError(
        f"Line {line} is not {codec} text. Correct it, or save the file as UTF-8.",
        f"Or name its encoding, such as {argument('encoding', 'cp1251')} or "
        f"{argument('encoding', 'gbk')}.",
    )


def _first_fault(content: bytes, codec: str) -> int | None:
    """The place of the first byte that a codec cannot decode, if there is one."""
    if codec.startswith("utf-8") and _is_utf8(content):
        return None
    try:
        content.decode(codec)
    except UnicodeDecodeError as error:
        return error.start
    except (LookupError, ValueError):
        raise EpidriftError(f"Unknown encoding {codec!r}. Try 'utf-8' or 'cp1252'.") from None
    needs_mark = codecs.lookup(codec).name in ("utf-16", "utf-32")
    if needs_mark and not content.startswith(tuple(_BYTE_ORDER_MARKS)):
        raise EpidriftError(
            f"The file has no byte-order mark. Leave out {argument('encoding', codec)}."
        )
    return None


def _is_utf8(content: bytes) -> bool:
    """Whether it decodes, block by block: a whole file's text can take four times its size."""
    blocks = iter(functools.partial(io.BytesIO(content).read, 2**20), b"")
    try:
        return content.isascii() or all(codecs.iterdecode(blocks, "utf-8"))
    except UnicodeDecodeError:
        return False


def _unmarked_unicode(content: bytes) -> str:
    """UTF-8, or UTF-16, which shows in the zero bytes beside digits and Latin letters."""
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
