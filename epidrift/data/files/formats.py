"""Opening a file and telling its format, by its content and not by its name."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from epidrift.data.files.delimited import read_delimited
from epidrift.data.files.encodings import as_utf8
from epidrift.data.files.grid import CellGrid, check_size
from epidrift.data.files.workbook import read_workbook
from epidrift.data.wording import quoted
from epidrift.errors import EpidriftError
from epidrift.notes import Note
from epidrift.spelling import argument

# The bytes that each format begins with.
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COMPRESSORS = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ\0": lzma}
_OTHER_FORMATS = {
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    **dict.fromkeys([*_COMPRESSORS, _ZIP], "an archive inside an archive"),
}
_UNPACKING_ERRORS = OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError


def read_grid(
    path: Path,
    notes: list[Note],
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> CellGrid:
    """The cells of a text file or a workbook, which may be packed. Keywords are `read_cases`'s."""
    try:
        content = _unpacked(_content(path))
        is_workbook = _is_workbook(content)
    except _UNPACKING_ERRORS as error:
        raise EpidriftError(
            f"This is no readable xlsx workbook or archive ({error}). Check that it is whole and "
            "has no password, or save the table as CSV."
        ) from error
    if is_workbook:
        return read_workbook(content, sheet, notes)
    if kinds := [kind for start, kind in _OTHER_FORMATS.items() if content.startswith(start)]:
        raise EpidriftError(f"This is {kinds[0]}. Save the table as CSV or xlsx.")
    # A tar archive has its signature after a name, which is padded with zero bytes.
    if content.startswith(b"ustar", 257) and b"\0" in content[:257]:
        raise EpidriftError("This is a tar archive. Unpack it, and give the path of the table.")
    if sheet is not None:
        raise EpidriftError(f"This is not a workbook, so leave out {argument('sheet', sheet)}.")
    return read_delimited(as_utf8(content, encoding, notes), decimal, notes)


def _content(path: Path) -> bytes:
    """The bytes of a regular file. A device or a pipe might never end."""
    try:
        if not path.is_file():
            cause = "This is a folder or a device" if path.exists() else "There is no such file"
            raise EpidriftError(f"{cause}. Give the path of a text file or a workbook on disk.")
        check_size("The file", path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise EpidriftError(
            f"The file cannot be opened ({error.strerror}). Check its path and permissions."
        ) from None


def _unpacked(content: bytes) -> bytes:
    """The one file in an archive, or else the content as it is."""
    for signature, library in _COMPRESSORS.items():
        if content.startswith(signature):
            stream, unpacked = library.open(io.BytesIO(content)), io.BytesIO()
            while block := stream.read(2**24):  # It does not state its size, so go block by block.
                unpacked.write(block)
                check_size("Unpacked, the file", unpacked.tell())
            return unpacked.getvalue()
    if not content.startswith(_ZIP) or _is_workbook(content):
        return content
    archive = zipfile.ZipFile(io.BytesIO(content))
    # macOS adds hidden files of its own.
    files = [
        each
        for each in archive.infolist()
        if not (each.is_dir() or PurePosixPath(each.filename).name.startswith("."))
    ]
    if len(files) != 1:
        raise EpidriftError(
            f"The archive holds {len(files)} files ({quoted(each.filename for each in files)}). "
            "Unpack it, and give the path of the table."
        )
    check_size("Unpacked, the file", files[0].file_size)
    return archive.read(files[0])


def _is_workbook(content: bytes) -> bool:
    """Whether it is an xls file, or a zip archive with a part of an xlsx, xlsb or ods file."""
    parts = zipfile.ZipFile(io.BytesIO(content)).namelist() if content.startswith(_ZIP) else []
    return content.startswith(_XLS) or "[Content_Types].xml" in parts or "content.xml" in parts
