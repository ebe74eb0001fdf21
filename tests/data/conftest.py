import warnings

import pytest

from epidrift.data import read_cases
from epidrift.errors import DataWarning, EpidriftError


@pytest.fixture
def read(tmp_path):
    """`read_cases` on a path, or on the text or bytes of a file, without its warning."""

    def read(source, **options):
        if isinstance(source, str | bytes):
            content, source = source, tmp_path / "cases.csv"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", DataWarning)
            return read_cases(source, **options)

    return read


@pytest.fixture
def said(read):
    """The error's message, or else the notes."""

    def said(source, **options):
        try:
            return "\n".join(read(source, **options).attrs["notes"])
        except EpidriftError as error:
            return str(error)

    return said
