"""The encoding of a text file."""

import codecs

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
_BLOCK = 2**20


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text as pandas parses it, with plain line ends."""
    codec = _find_encoding(content, encoding, notes)
    if codec == "utf-8-sig":
        content = content.removeprefix(codecs.BOM_UTF8)
    elif codec != "utf-8":
        content = content.decode(codec).encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # pandas ends a cell at a zero byte. Another invisible mark keeps what follows it.
    return content.replace(b"\0", b"\x1a")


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
        f"Line {line} is not {codec} text. Correct it, or save the file as UTF-8. "
        "Or name its encoding, such as encoding='cp1251' or encoding='gbk'."
    )


def _first_fault(content: bytes, codec: str) -> int | None:
    if codec.startswith("utf-8") and _is_utf8(content):
        return None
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


def _is_utf8(content: bytes) -> bool:
    """Block by block, since the text of a whole file can take four times its size."""
    blocks = (content[at : at + _BLOCK] for at in range(0, len(content), _BLOCK))
    try:
        return content.isascii() or all(codecs.iterdecode(blocks, "utf-8"))
    except UnicodeDecodeError:
        return False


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
