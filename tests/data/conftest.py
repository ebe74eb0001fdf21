import warnings

import pytest
from noted import note_of

from epidrift.data import read_cases
from epidrift.data.cases import notes_on_file
from epidrift.errors import DataWarning, EpidriftError


@pytest.fixture
def read_with_notes(tmp_path):
    """`read_cases` on a path, or on the text or bytes of a file: the frame, and its `Note`s."""

    def read_with_notes(source, **options):
        if isinstance(source, str | bytes):
            content, source = source, tmp_path / "cases.csv"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True, action="error") as caught:
            warnings.simplefilter("always", DataWarning)
            frame = read_cases(source, **options)
        return frame, note_of(caught[0].message, notes_on_file)["notes"] if caught else []

    return read_with_notes


@pytest.fixture
def read(read_with_notes):
    """The frame alone."""
    return lambda source, **options: read_with_notes(source, **options)[0]


@pytest.fixture
def noted(read_with_notes):
    """The notes alone."""
    return lambda source, **options: read_with_notes(source, **options)[1]


@pytest.fixture
def assert_noted(noted):
    """Asserts that a file gets one note of a kind, with these among its values."""

    def assert_noted(source, options, kind, expected):
        values = note_of(noted(source, **options), kind)
        found = {name: values[name] for name in expected}
        assert {n: v.tolist() if hasattr(v, "tolist") else v for n, v in found.items()} == expected

    return assert_noted


@pytest.fixture
def said(read):
    """What the user reads: the error's message, or else the notes."""

    def said(source, **options):
        try:
            return "\n".join(read(source, **options).attrs["notes"])
        except EpidriftError as error:
            return str(error)

    return said
