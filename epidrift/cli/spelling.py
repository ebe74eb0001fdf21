"""The command line's `Spelling`: a message names `--dt 0.1` where Python has `dt=0.1`."""

import argparse
import numbers
import re
import shlex
from dataclasses import dataclass
from typing import Any

from epidrift.cli.options import flag_of
from epidrift.cli.values import share_or_none

# These are repeated for each item of a list, as their items may have commas in them.
_REPEATED = ("date", "where", "exclude", "new_infections")


@dataclass(frozen=True)
class OptionSpelling:
    """Spells an argument as the option of one command, ready to be pasted into a shell.

    It gives None, which keeps Python's spelling, where the command has no such option or the value
    cannot be typed, as a function cannot.
    """

    parser: argparse.ArgumentParser

    def __call__(self, name: str, value: Any, text: str) -> str | None:
        flag = flag_of(name)
        if (option := self.parser._option_string_actions.get(flag)) is None:
            return None
        if value is ... or value is True:
            return flag
        if value is False and option.nargs == 0:  # a switch
            return flag_of(f"no_{name}")
        if value is False or (value is None and option.type is share_or_none):
            return f"{flag} none"
        if isinstance(value, numbers.Real):
            return f"{flag} {text}"
        words = _words(value, name in _REPEATED) if _can_be_typed(value) else []
        return " ".join(f"{flag} {_quoted(word)}" for word in words) or None


def _can_be_typed(value: Any) -> bool:
    items = list(value.values()) if isinstance(value, dict) else value
    if isinstance(items, list | tuple):
        return bool(items) and all(map(_can_be_typed, items))
    return isinstance(value, str | numbers.Real)


def _words(value: Any, is_repeated: bool) -> list[str]:
    """What follows the flag, each time that it is given."""
    if isinstance(value, dict):
        return [
            f"{key}={word}" for key, each in value.items() for word in _words(each, is_repeated)
        ]
    items = [str(each) for each in value] if isinstance(value, list | tuple) else [str(value)]
    return items if is_repeated else [",".join(items)]


def _quoted(word: str) -> str:
    """A word in quotes, where a shell needs them or a last mark would pass for punctuation."""
    if re.fullmatch(r"[\w@%+=:,./-]*[\w=]", word):
        return word
    # Double quotes where they are safe, since Windows' shell knows no others.
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'
