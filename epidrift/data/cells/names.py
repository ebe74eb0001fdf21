"""Headers and labels, compared as people mean them: whatever the case, spacing or accents."""

import functools
import re
import unicodedata
from collections.abc import Iterable

from epidrift.data.wording import keyword, quoted
from epidrift.errors import EpidriftError, unknown
from epidrift.spelling import either

_COMBINING_ACCENTS = re.compile("[\u0300-\u036f]")


def plain(text: str) -> str:
    """The text in lower case, without accents."""
    bare = _COMBINING_ACCENTS.sub("", unicodedata.normalize("NFKD", text.casefold()))
    return unicodedata.normalize("NFC", bare)


def tidy(header: str) -> str:
    """The name that a column comes back under: `Casos (Año)` is `casos_ano`."""
    return re.sub(r"[\s_\-/\\.,:;()\[\]'\"]+", "_", plain(header)).strip("_") or header


def tidy_names(headers: Iterable[str]) -> dict[str, str]:
    """The mapping `{tidy name: header}`. Two headers with one tidy name are an error."""
    names: dict[str, str] = {}
    for header in headers:
        if (earlier := names.setdefault(tidy(header), header)) != header:
            renaming = either("columns={new name: header}", "--columns NAME=HEADER")
            raise EpidriftError(
                f"{earlier!r} and {header!r} would both be named {tidy(header)!r}. "
                f"Name them yourself with {renaming}."
            )
    return names


@functools.lru_cache(maxsize=4096)
def words(header: str) -> frozenset[str]:
    """The plain words of a header: `newCases (total)` has new, cases and total."""
    return frozenset(tidy(re.sub("(?<=[a-z])(?=[A-Z])", " ", header)).split("_"))


def label_key(label: object) -> str:
    """A key that is equal for two spellings of one label. Punctuation counts: `1-4` is not `14`."""
    return "".join(plain(str(label)).split()).rstrip(".")


def find_column(name: object, headers: Iterable[str], given_as: str) -> str:
    """The header that the user means by `name`, which was given in the keyword `given_as`.

    The exact spelling comes first. To choose rows one word will do: `Country` for `Country/Region`.
    """
    headers = list(headers)
    wanted = tidy(str(name)).replace("_", "")
    matches = [header for header in headers if header == name] or [
        header for header in headers if tidy(header).replace("_", "") == wanted
    ]
    if not matches and given_as in ("where", "exclude"):
        matches = [header for header in headers if wanted in words(header)]
    if not matches:
        message = str(unknown(f"{keyword(given_as)} header", name, headers))
        # A command asks for its columns itself, with no option typed.
        asked = f"{unknown('column', name, headers)} Say which to read with --columns NAME=HEADER."
        raise EpidriftError(either(message, asked) if given_as == "columns" else message)
    if len(matches) > 1:
        raise EpidriftError(
            f"{name!r} in {keyword(given_as)} could be any of {quoted(matches)}. Spell one exactly."
        )
    return matches[0]
