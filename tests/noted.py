"""Reading notes as records. A test asserts a note's kind and values, and seldom its wording."""

import contextlib
import warnings


def notes_of(holder, kind):
    """The values of each note of a kind, in a result, a warning or a list of notes."""
    return [note.values for note in getattr(holder, "_notes", holder) if note.kind is kind]


def note_of(holder, kind):
    """The values of the one note of a kind."""
    found = notes_of(holder, kind)
    assert len(found) == 1, (
        f"{len(found)} notes are {kind.name}: {getattr(holder, '_notes', holder)}"
    )
    return found[0]


@contextlib.contextmanager
def warnings_noted():
    """Yields a list, which on leaving has the notes of every warning that epidrift raised."""
    notes = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield notes
    notes += [note for warning in caught for note in getattr(warning.message, "_notes", ())]


@contextlib.contextmanager
def warns_of(kind, **expected):
    """Asserts a warning with a note of this kind and these values. Yields a dict for its values."""
    values = {}
    with warnings_noted() as notes:
        yield values
    found = [
        each for each in notes_of(notes, kind) if all(each[k] == expected[k] for k in expected)
    ]
    assert found, f"No warning of {kind.name} with {expected}, among {notes}"
    values |= found[0]
