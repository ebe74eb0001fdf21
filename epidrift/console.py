"""Text for a console whose encoding lacks some of its characters, as cp1252 lacks √ and σ."""

import codecs
import functools
import sys
import unicodedata
from collections.abc import Callable
from typing import Any

SPELL_OUT = "epidrift-spell-out"  # a value for the `errors` of a stream
_SIGNS = {"−": "-", "–": "-", "⁻": "^-", "±": "+/-", "×": "x", "·": "*", "∘": "o", "′": "'"}
_SIGNS |= {"√": "sqrt ", "≤": "<=", "≥": ">=", "→": "->", "∞": "inf", "½": "1/2", "ß": "ss"}
_SIGNS |= {"¹": "1", "²": "^2", "³": "^3", "λ": "lambda", "Λ": "Lambda"}


def _spelled(character: str) -> str:
    """One character in ASCII: a sign's stand-in, a Greek letter's name, or without its accent."""
    if character in _SIGNS:
        return _SIGNS[character]
    match unicodedata.name(character, "").split():
        case ["GREEK", size, "LETTER", name]:
            return name.lower() if size == "SMALL" else name.title()
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (unaccented or character.encode("ascii", "backslashreplace")).decode()


def _spell_out(error: Any) -> tuple[str, int]:
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str) -> str:
    """The text, with what standard output cannot encode spelled in ASCII."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def for_console(method: Callable[[Any], str]) -> Callable[[Any], str]:
    """Make a `__repr__` printable. A library must not change the settings of its user's stream."""
    return functools.wraps(method)(lambda self: printable(method(self)))
