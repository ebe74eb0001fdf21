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
        option = self.parser._option_string_actions.get(flag)
        if option is None:
            return None
        if value is ... or value is True:
            return flag
        if value is False:
            is_switch = option.nargs == 0
            return flag_of(f"no_{name}") if is_switch else f"{flag} none"
        if value is None:
            return f"{flag} none" if option.type is share_or_none else None
        if isinstance(value, numbers.Real):
            return f"{flag} {text}"
        if not _can_be_typed(value):
            return None
        return " ".join(f"{flag} {_quoted(word)}" for word in _words(value, name in _REPEATED))


def _can_be_typed(value: Any) -> bool:
    if isinstance(value, dict):
        return _can_be_typed(list(value.values()))
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_can_be_typed, value))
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
