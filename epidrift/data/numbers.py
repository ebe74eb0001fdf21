"""Numbers as they are written around the world."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from epidrift.data.names import quoted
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
    r"[-–—.…:*?]*|n[./]?[ad]\.?|s/?d|nan|null|none|missing|unknown|suppressed|[<≤]=?\s*\d+|#\S+",
    re.IGNORECASE,
)
_ASCII_SIGNS = str.maketrans("−－．，", "--.,")
_SMALL_INTEGER = re.compile(r"[1-9]\d{0,2}")


# The value of a text under each decimal mark that it fits.
Readings = dict[str, float]


def readings(text: str) -> Readings:
    if len(text) > 100:
        return {}
    text = text.translate(_ASCII_SIGNS)
    if _UNMARKED.fullmatch(text):
        value = float(text.replace(",", "."))
        return dict.fromkeys(".,", value) if math.isfinite(value) else {}
    return {
        mark: float(re.sub(rf"[^\d+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _MARKED.items()
        if pattern.fullmatch(text) and text.count(mark) <= 1
    }


def is_number(text: str) -> bool:
    return bool(readings(text))


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def is_numeric(column: pd.Series) -> bool:
    """Whether numbers make up at least half of what a column holds."""
    tally = [(text, n) for text, n in column.value_counts().items() if not is_missing(text)]
    return 0 < sum(n for _, n in tally) <= 2 * sum(n for text, n in tally if is_number(text))


@dataclass
class NumberReader:
    """Reads the columns of one file, whose other cells may show what `1.234` means."""

    cells: pd.DataFrame
    separator: str | None
    decimal: str | None
    notes: list[str]

    def read(self, cells: pd.DataFrame) -> pd.DataFrame:
        """The values of cells that are written alike: one column, or all of a wide table."""
        codes, texts = pd.factorize(cells.to_numpy().ravel())
        options = {text: readings(text) for text in texts if not is_missing(text)}

        def place(text: str) -> str:
            row, column = np.argwhere(cells.to_numpy() == text)[0]
            return f"{quoted([text])} in row {cells.index[row]} of {cells.columns[column]!r}"

        for text, values in options.items():
            if not values:
                raise EpidriftError(
                    f"{place(text)} is not a number. Correct or empty the cell, "
                    "or choose other columns with columns=."
                )
        mark = self._decimal_mark(options, place)
        numbers = np.array([options[text][mark] if text in options else np.nan for text in texts])
        return pd.DataFrame(numbers[codes].reshape(cells.shape), cells.index, cells.columns)

    def _decimal_mark(self, options: dict[str, Readings], place: Callable[[str], str]) -> str:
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
        if padded and one_separator and any(map(_SMALL_INTEGER.fullmatch, options)):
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
        self.notes.append(f"{place} was read as {values[mark]:g}; if not, pass decimal={other!r}.")
        return mark

    @cached_property
    def _proven_marks(self) -> set[str]:
        texts = (text for _, column in self.cells.items() for text in column.unique())
        return {next(iter(values)) for values in map(readings, texts) if len(values) == 1}
