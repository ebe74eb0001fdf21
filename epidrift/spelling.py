"""How a message names an argument: `dt=0.1` in Python, and `--dt 0.1` on the command line.

Errors and notes call `argument` wherever they name one. The command line sets its own spelling for
as long as a command runs, so no message is ever rewritten.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

Spelling = Callable[[str, Any, str], str | None]
"""From an argument's name, its value (or `...`) and that value as text. None keeps Python's."""

# Not a context variable: the threads of a run must spell as their command does.
_spellings: list[Spelling | None] = [None]


def argument(name: str, value: Any = ..., spec: str = "") -> str:
    """An argument as the user would type it. `spec` is a format for its value, in place of repr."""
    text = "" if value is ... else format(value, spec) if spec else repr(value)
    spelling = _spellings[-1]
    option = spelling(name, value, text) if spelling else None
    return option or (f"{name}={text}" if text else name)


def either(python: str, command_line: str) -> str:
    """For advice that differs by more than an argument's name, such as a call on a data frame."""
    return command_line if _spellings[-1] else python


@contextlib.contextmanager
def spelled_by(spelling: Spelling | None) -> Iterator[None]:
    """Within this, arguments are named as a command's options or, with None, as in Python."""
    _spellings.append(spelling)
    try:
        yield
    finally:
        _spellings.pop()
