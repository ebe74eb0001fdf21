"""Messages are written for Python. On the command line they name options in place of keywords."""

import argparse
import ast
import contextlib
import dataclasses
import re
import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epidrift.reports.page import Page

_KEYWORD = re.compile(r"(?<![^\s(])([a-z_]+)=")
# Such as "raise t_end", or "paths must be whole".
_BARE_NAME = re.compile(
    r"(?<!\S)[a-z]+_[a-z_]+(?=[.,;]?(?:\s|$))|^[a-z]+(?= must )"
    r"|(?<=[Ll]eave out )[a-z]+(?=[.,])|(?<=smaller )dt"
)
_SCALAR = re.compile(r"""'(?:[^'\\]|\\.)*'|"[^"]*"|True|False|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?""")
# What is done to a frame in Python, and the options of `epidrift fit` that do it.
_PHRASES = {
    r"pass data\[('.*?')\]\.dropna\(\)\.diff\(\) with over='last report'": (
        r"pass --difference \1, with increase in --observe"
    ),
    r"pass data\.set_axis\(data\.index\.to_numpy\(\) \* (\S+?)\)": r"pass --time-factor \1",
    r"pass data\.shift\((\d), freq='D'\)": r"pass --shift \1",
    r"pass data\.set_axis\(data\.index \+ pd\.offsets\.MonthEnd\(\)\)": "pass --month-end",
    r"over='last report'": "over=last-report",
    r"increase=True": "increase",
    r"observe\[('.*?')\] has": r"--observe for \1 has",
    r"make (it|that value) NaN": r"leave \1 blank",
    r"\bNormal\b": "normal",
}


def keywords_in(message: str) -> Iterator[tuple[slice, str, Any]]:
    """The place, the name and the value of each. One named without a value has `...`."""
    end = 0
    for match in _KEYWORD.finditer(message):
        rest = message[match.end() :]
        # Not inside another's value, and not the user's own --set name=value.
        if match.start() < end or re.search(r"--[\w-]+ $", message[: match.start()]):
            continue
        if rest[:1] in " .,;:)":
            yield slice(*match.span()), match[1], ...
            continue
        scalar = _SCALAR.match(rest)
        closers = [each.end() for each in re.finditer(r"[]}]", rest) if rest[0] in "[{"]
        for length in [scalar.end()] if scalar else closers:
            with contextlib.suppress(ValueError, SyntaxError):
                value, end = ast.literal_eval(rest[:length]), match.end() + length
                yield slice(match.start(), end), match[1], value
                break


def in_options(message: str, parser: argparse.ArgumentParser) -> str:
    """With the keywords that the command has options for written as those options."""
    flags = parser._option_string_actions
    if "--observe" in flags:
        for phrase, options in _PHRASES.items():
            message = re.sub(phrase, options, message)
    for place, name, value in reversed(list(keywords_in(message))):
        if (flag := _flag(name)) in flags:
            typed = _typed(flag, value, message[place].partition("=")[2], flags[flag])
            message = message[: place.start] + typed + message[place.stop :]
    return _BARE_NAME.sub(
        lambda name: _flag(name[0]) if _flag(name[0]) in flags else name[0], message
    )


def page_in_options(page: "Page", parser: argparse.ArgumentParser) -> "Page":
    sections = [
        dataclasses.replace(each, text=[in_options(text, parser) for text in each.text])
        for each in page.sections
    ]
    return dataclasses.replace(page, verdict=in_options(page.verdict, parser), sections=sections)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _typed(flag: str, value: Any, written: str, action: argparse.Action) -> str:
    if value is ... or value is True:
        return flag
    if value is False:
        return f"--no-{flag[2:]}" if action.nargs == 0 else f"{flag} none"
    if isinstance(value, dict):
        given = [f"{key}={each}" for key, values in value.items() for each in _items(values)]
    elif isinstance(value, list) and isinstance(action, argparse._AppendAction):
        given = list(map(str, value))
    else:
        given = [",".join(map(str, _items(value))) if isinstance(value, list | str) else written]
    return " ".join(f"{flag} {_quoted(each)}" for each in given)


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _quoted(text: str) -> str:
    """Windows' shell knows double quotes alone. A mark alone would pass for punctuation."""
    if re.fullmatch(r"[\w@%+=:,./-]*[\w=]", text):
        return text
    return shlex.quote(text) if re.search(r'["$`\\!]', text) else f'"{text}"'
