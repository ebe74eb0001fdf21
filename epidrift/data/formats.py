"""Opening a file and telling its format, by its content and not by its name."""

from pathlib import Path

from epidrift.data.delimited import read_delimited
from epidrift.data.grid import Grid, check_size
from epidrift.data.workbook import read_workbook
from epidrift.errors import EpidriftError

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
}


def read_grid(path: Path, encoding: str | None, sheet: str | None, notes: list[str]) -> Grid:
    content = _content(path)
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise EpidriftError(f"This is {kind}. Save the table as CSV or xlsx.")
    if content.startswith(_ZIP):
        return read_workbook(content, sheet, notes)
    if sheet is not None:
        raise EpidriftError(f"This is not an xlsx workbook, so leave out sheet={sheet!r}.")
    return read_delimited(content, encoding, notes)


def _content(path: Path) -> bytes:
    try:
        if not path.is_file():
            cause = "This is a folder or a device" if path.exists() else "There is no such file"
            raise EpidriftError(f"{cause}. Give the path of a CSV, TSV or xlsx file on disk.")
        check_size("The file", path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise EpidriftError(
            f"The file cannot be opened ({error.strerror}). Check its path and permissions."
        ) from None
