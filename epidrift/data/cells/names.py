"""Headers and labels, compared as people mean them: whatever the case, spacing or accents."""

import functools
import re
import unicodedata
from collections.abc import Iterable

from epidrift.errors import EpidriftError, listing, unknown


def plain(text: str) -> str:
    """The text in lower case, without accents."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold()))
    return unicodedata.normalize("NFC", bare)


def tidy(header: str) -> str:
    """The name a column comes back under: `Casos (Año)` is `casos_ano`."""
    return re.sub(r"[\s_\-/\\.,:;()\[\]'\"]+", "_", plain(header)).strip("_") or header


def tidy_names(headers: Iterable[str]) -> dict[str, str]:
    """`{tidy name: header}`, with no header lost to another."""
    names: dict[str, str] = {}
    for header in headers:
        if (earlier := names.setdefault(tidy(header), header)) != header:
            raise EpidriftError(
                f"{earlier!r} and {header!r} would both be named {tidy(header)!r}. "
                "Name them yourself with columns={new name: header}."
            )
    return names


@functools.lru_cache(maxsize=4096)
def words(header: str) -> frozenset[str]:
    return frozenset(tidy(re.sub("(?<=[a-z])(?=[A-Z])", " ", header)).split("_"))


def label_key(label: object) -> str:
    """Equal for two spellings of one label. Punctuation counts: `1-4` is not `14`."""
    return "".join(plain(str(label)).split()).rstrip(".")


def find_column(name: object, headers: Iterable[str], argument: str) -> str:
    """The header that `name` means. For rows, a word will do: `Country` for `Country/Region`."""
    headers = list(headers)
    wanted = tidy(str(name)).replace("_", "")
    matches = (
        [header for header in headers if header == name]
        or [header for header in headers if tidy(header).replace("_", "") == wanted]
        or [
            header
            for header in headers
            if argument in ("where", "exclude") and wanted in words(header)
        ]
    )
    if not matches:
        raise unknown(f"{argument}= header", name, headers)
    if len(matches) > 1:
        raise EpidriftError(
            f"{name!r} in {argument}= could be any of {quoted(matches)}. Spell one exactly."
        )
    return matches[0]


def quoted(texts: Iterable[str]) -> str:
    return listing(repr(text if len(text) <= 40 else text[:37] + "...") for text in texts)
