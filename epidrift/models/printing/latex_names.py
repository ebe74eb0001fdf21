"""The user's names, and other text, in LaTeX. Nothing that a user wrote can become a command."""

import re

from sympy.printing.latex import greek_letters_set

_GREEK = {
    *greek_letters_set - {"omicron", "lamda"},
    *("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"),
}
"""The letters for which LaTeX has a command."""
_NAME = re.compile(r"([A-Za-z]+)_?([A-Za-z0-9]*)(?:\[([-+%:,()\[\]a-z\d]+)\])?")
"""A stem, a suffix and an index, as in sigma_S[i+1]."""


def latex_name(name: str) -> str:
    """`sigma_S` as a Greek letter with a subscript. A name of no such form stays text."""
    if not (match := _NAME.fullmatch(name)):
        return latex_text(name)
    stem, suffix, index = match.groups(default="")
    subscripts = ",".join(filter(None, [_word(suffix), latex_index(index)]))
    return f"{_word(stem)}_{{{subscripts}}}" if subscripts else _word(stem)


def latex_text(text: str) -> str:
    """Any text, with its spaces and punctuation as character codes."""
    safe = (c if c.isalnum() or not c.isascii() else rf"{{\char{ord(c)}}}" for c in text)
    return latex_words("".join(safe))


def latex_words(words: str) -> str:
    """Words of our own, which need no escaping."""
    return rf"\text{{{words}}}"


def latex_index(text: str) -> str:
    """An index or a range, such as "j∈J(i)". It holds none of the user's text."""
    return text.replace("…", r"\ldots ").replace("∈", r" \in ").replace("%", r" \bmod ")


def _word(word: str) -> str:
    """A Greek letter's name as that letter, and any other word of several letters upright."""
    if word in _GREEK:
        return f"{{\\{word}}}"
    return rf"\mathrm{{{word}}}" if len(word) > 1 and word[0].isalpha() else word
