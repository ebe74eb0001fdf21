"""Numbers as they are written around the world."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import distinct, holds_text, sample
from epidrift.data.cells.names import quoted
from epidrift.errors import EpidriftError

_UNMARKED = re.compile(r"[+-]?\d+(?:(?:[.,]\d+)?[eE][+-]?\d{1,3})?")
# Keyed by the decimal mark. Groups of two are Indian lakhs: 12,34,567.
_MARKED = {
    mark: re.compile(
        rf"[+-]?(?:\d+|(?!0)\d{{1,3}}(?:[{group}\s'’]\d{{3}})+|(?!0)\d\d?(?:,\d\d)+,\d{{3}}"
        rf"|(?=[{mark}]\d))(?:[{mark}]\d+)?"
    )
    for mark, group in (".,", ",.")
}
# Blanks, their usual stand-ins, suppressed small counts and spreadsheet errors.
_MISSING = re.compile(
    r"[-–—.…:*?]*|x|n[./]?[ad]\.?|s/?d|nan|null|none|missing|unknown|suppressed|[<≤]=?\s*\d+|#\S+",
    re.IGNORECASE,
)
_ASCII_SIGNS = str.maketrans("−－．，", "--.,")
_SAME_DIGIT = str.maketrans("23456789", "1" * 8)
_PLAIN = re.compile(r"[-+0-9.,' ]+")
_SMALL = re.compile(r"[1-9]\d{0,2}")


# The value of a text under each decimal mark that it fits.
Readings = dict[str, float]
Array = np.ndarray


def readings(text: str) -> Readings:
    if len(text) > 100:
        return {}
    if text.isdecimal():
        return dict.fromkeys(".,", float(text))
    text = text.translate(_ASCII_SIGNS)
    if _UNMARKED.fullmatch(text):
        value = float(text.replace(",", "."))
        return dict.fromkeys(".,", value) if math.isfinite(value) else {}
    return {
        mark: float(re.sub(rf"[^\d+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _MARKED.items()
        if pattern.fullmatch(text) and text.count(mark) <= 1
    }


@lru_cache(maxsize=4096)
def is_number(text: str) -> bool:
    return bool(readings(text))


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def by_shape(texts: list[str]) -> tuple[Array, list[str]]:
    """The shape of each text, and the first text of each shape.

    How a number is written shows in its marks and its zeros, and a million numbers have few shapes.
    """
    shapes = "\0".join(texts).translate(_SAME_DIGIT).split("\0") if len(texts) > 100 else texts
    codes = pd.factorize(np.array(shapes if len(shapes) == len(texts) else texts, object))[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return codes, [texts[at] for at in firsts]


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks without which some of the texts would be no numbers."""
    found = map(readings, by_shape(list(texts))[1])
    return {next(iter(values)) for values in found if len(values) == 1}


def _values(texts: list[str], mark: str) -> Array:
    """Of texts that are blanks, or numbers with this decimal mark."""
    shapes, examples = by_shape(texts)
    plain = np.array([bool(_PLAIN.fullmatch(each)) and mark in readings(each) for each in examples])
    plain, every, values = plain[shapes], np.array(texts, object), np.empty(len(texts))
    thousands = "," if mark == "." else "."
    digits = "\n".join(every[plain]).translate(str.maketrans(mark, ".", thousands + " '"))
    values[plain] = list(map(float, digits.split()))
    values[~plain] = [readings(text).get(mark, np.nan) for text in every[~plain]]
    return values


def is_numeric(column: pd.Series) -> bool:
    """Whether numbers make up at least half of what a column holds."""
    if not holds_text(column):
        return bool(column.notna().any())
    texts = sample(column, skip=is_missing)
    numbers = set(filter(is_number, set(texts)))
    return 0 < len(texts) <= 2 * sum(text in numbers for text in texts)


@dataclass
class NumberReader:
    """Reads the columns of one file, whose other cells may show what `1.234` means."""

    cells: pd.DataFrame
    # The text of the first rows, which the columns that pandas parsed no longer hold.
    head: pd.DataFrame
    separator: str | None
    decimal: str | None
    notes: list[str]

    def read(self, cells: pd.DataFrame) -> list[Array]:
        """The values of each of some columns that are written alike: one, or a wide table."""
        columns = [column for _, column in cells.items()]
        written = {at: distinct(each) for at, each in enumerate(columns) if holds_text(each)}
        parsed = [each.to_numpy() for each in columns if not holds_text(each)]
        if not written:
            return parsed
        _, examples = by_shape([text for each in written.values() for text in each])
        options = {text: readings(text) for text in examples if not is_missing(text)}

        def place(text: str) -> str:
            column = next(columns[at] for at, each in written.items() if text in each)
            return f"{quoted([text])} in row {(column == text).idxmax()} of {column.name!r}"

        for text, values in options.items():
            if not values:
                raise EpidriftError(
                    f"{place(text)} is not a number. Correct or empty the cell, "
                    "or choose other columns with columns=."
                )
        small = any(((each > 0) & (each < 1000)).any() for each in parsed)
        mark = self._decimal_mark(options, small or any(map(_SMALL.fullmatch, options)), place)

        def values_of(column: pd.Series) -> Array:
            if not holds_text(column):
                return column.to_numpy()
            return _values(column.array.categories.tolist(), mark)[column.array.codes]

        return list(map(values_of, columns))

    def _decimal_mark(
        self, options: dict[str, Readings], has_small: bool, place: Callable[[str], str]
    ) -> str:
        proofs = {next(iter(values)): text for text, values in options.items() if len(values) == 1}
        if len(proofs) > 1:
            raise EpidriftError(
                f"{place(proofs['.'])} and {place(proofs[','])} need different decimal marks. "
                "Write them alike."
            )
        for mark, text in proofs.items():
            if self.decimal not in (None, mark):
                raise EpidriftError(
                    f"{place(text)} is not a number with decimal={self.decimal!r}. "
                    f"Pass decimal={mark!r}, or correct the cell."
                )
            return mark
        doubtful = [text for text, values in options.items() if len(set(values.values())) > 1]
        if self.decimal or not doubtful:
            return self.decimal or "."
        # Whatever writes a fraction as 1.230 writes 998 as 998.000, so these are thousands.
        padded = next((text for text in doubtful if text.endswith("0")), None)
        one_separator = len({text[-4] for text in doubtful}) == 1
        if padded and one_separator and has_small:
            return "." if "," in padded else ","
        return self._mark_from_context(doubtful[0], place(doubtful[0]))

    def _mark_from_context(self, text: str, place: str) -> str:
        values, marks = readings(text), self._proven_marks
        if not marks and self.separator == "," and "," in text:
            marks = {"."}
        if len(marks) != 1:
            raise EpidriftError(
                f"{place} is {values['.']:g} with decimal='.' and {values[',']:g} with "
                "decimal=','. Pass one of them."
            )
        (mark,), (other,) = marks, values.keys() - marks
        # The other columns may need the mark that this one was given.
        alone = " and read that column alone" if self._proven_marks else ""
        self.notes.append(
            f"{place} was read as {values[mark]:g}; if not, pass decimal={other!r}{alone}."
        )
        return mark

    @cached_property
    def _proven_marks(self) -> set[str]:
        written = [each.array.categories for _, each in self.cells.items() if holds_text(each)]
        firsts = self.head.loc[self.cells.index[0] :].to_numpy().ravel()
        return set().union(*(proven_marks(each.tolist()) for each in (firsts, *written)))
