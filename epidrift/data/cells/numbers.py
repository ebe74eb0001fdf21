"""Numbers as they are written around the world.

A text has a reading under each decimal mark that it fits. `1,234.5` fits only the point, and so
proves that mark. `1.234` fits both, with different values, and other cells must settle it.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import distinct, holds_text, mostly, sample
from epidrift.data.wording import Locate, keyword, quoted
from epidrift.errors import EpidriftError
from epidrift.notes import Note, note
from epidrift.spelling import argument

_OTHER_MARK = {".": ",", ",": "."}
# An integer, or a number with an exponent: neither can have a mark for thousands.
_UNGROUPED = re.compile(r"[+-]?\d+(?:(?:[.,]\d+)?[eE][+-]?\d{1,3})?")
_NUMBER_WITH_MARK = {
    mark: re.compile(
        rf"""[+-]?
        (?: \d+
          | (?!0)\d{{1,3}} (?:[{thousands}\s'’]\d{{3}})+   # 1,234,567
          | (?!0)\d\d? (?:,\d\d)+ ,\d{{3}}                 # Indian lakhs: 12,34,567
          | (?=[{mark}]\d)                                 # .5
        )
        (?:[{mark}]\d+)?""",
        re.VERBOSE,
    )
    for mark, thousands in _OTHER_MARK.items()
}
# Blanks, their usual stand-ins, suppressed small counts and spreadsheet errors.
_MISSING = re.compile(
    r"[-–—.…:*?]*|x|n[./]?[ad]\.?|s/?d|nan|null|none|missing|unknown|suppressed|[<≤]=?\s*\d+|#\S+",
    re.IGNORECASE,
)
_ASCII_NUMBER = re.compile(r"[-+0-9.,' ]+")

_TO_ASCII_SIGNS = str.maketrans("−－．，", "--.,")

Readings = dict[str, float]
"""The value of a text under each decimal mark that it fits."""


@note
def decimal_mark_assumed(cell: str, value: float, mark: str, is_proven_elsewhere: bool) -> str:
    # The other columns may need the mark that this one was given.
    alone = " and read that column alone" if is_proven_elsewhere else ""
    return (
        f"{cell} was read as {value:g}; if not, pass "
        f"{argument('decimal', _OTHER_MARK[mark])}{alone}."
    )


def readings(text: str) -> Readings:
    """The values that a text may have. There are none if it is no number."""
    if len(text) > 100:  # Longer digits are no count, and could overflow.
        return {}
    if text.isdecimal():  # the usual case, made quick
        return dict.fromkeys(".,", float(text))
    text = text.translate(_TO_ASCII_SIGNS)
    if _UNGROUPED.fullmatch(text):
        value = float(text.replace(",", "."))
        return dict.fromkeys(".,", value) if math.isfinite(value) else {}
    return {
        mark: float(re.sub(rf"[^\d+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER_WITH_MARK.items()
        if pattern.fullmatch(text) and text.count(mark) <= 1
    }


@lru_cache(maxsize=4096)
def is_number(text: str) -> bool:
    return bool(readings(text))


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def has_leading_zero(text: str) -> bool:
    """Whether it is an integer such as 06, which is more likely a code than a count."""
    return text[:1] == "0" and text[1:].isdecimal()


def is_numeric(column: pd.Series) -> bool:
    """Whether numbers make up at least half of what a column holds."""
    if not holds_text(column):
        return bool(column.notna().any())
    return mostly(is_number, sample(column, skip=is_missing))


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks without which some of the texts would be no numbers."""
    _, examples = _by_pattern(list(texts))
    return {mark for values in map(readings, examples) if len(values) == 1 for mark in values}


def _by_pattern(texts: list[str]) -> tuple[np.ndarray, list[str]]:
    """The code of each text's pattern, and the first text of each pattern.

    A pattern is the text with 1 for every digit but 0. It keeps all that shows how a number is
    written, and a million numbers have few patterns.
    """
    # One call translates them all. If a text has a zero byte of its own, they stay as they are.
    patterns = "\0".join(texts).translate(str.maketrans("23456789", "11111111")).split("\0")
    codes, _ = pd.factorize(np.array(patterns if len(patterns) == len(texts) else texts, object))
    # The codes count up as they first occur, so their running maximum rises at each new one.
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return codes, [texts[at] for at in firsts]


def _values(column: pd.Series, mark: str) -> np.ndarray:
    """The values of a text column whose cells are blanks, or numbers with this decimal mark."""
    texts = np.array(column.array.categories, object)
    patterns, examples = _by_pattern(texts.tolist())
    is_simple = np.array(
        [bool(_ASCII_NUMBER.fullmatch(text)) and mark in readings(text) for text in examples]
    )[patterns]
    # Those in plain ASCII are converted all at once.
    to_python = str.maketrans(mark, ".", _OTHER_MARK[mark] + " '")
    values = np.empty(len(texts))
    values[is_simple] = list(map(float, "\n".join(texts[is_simple]).translate(to_python).split()))
    values[~is_simple] = [readings(text).get(mark, np.nan) for text in texts[~is_simple]]
    return values[column.array.codes]


@dataclass
class NumberReader:
    """The reader of one file's numbers. Any cell of the file may show what `1.234` means."""

    body: pd.DataFrame
    head: pd.DataFrame
    """The text of the first rows, which the columns that pandas parsed no longer hold."""
    separator: str | None
    decimal: str | None
    """The decimal mark that the user gave."""
    notes: list[Note]

    def read(self, cells: pd.DataFrame) -> list[np.ndarray]:
        """The values of each of some columns that are written alike: one, or a wide table."""
        columns = [column for _, column in cells.items()]
        parsed = [column.to_numpy() for column in columns if not holds_text(column)]
        written = [(column, distinct(column)) for column in columns if holds_text(column)]
        if not written:
            return parsed

        def locate(text: str) -> str:
            column = next(column for column, texts in written if text in texts)
            return f"{quoted([text])} in row {(column == text).idxmax()} of {column.name!r}"

        _, firsts = _by_pattern([text for _, texts in written for text in texts])
        examples = {text: readings(text) for text in firsts if not is_missing(text)}
        if faulty := [text for text, values in examples.items() if not values]:
            raise EpidriftError(
                f"{locate(faulty[0])} is not a number. Correct or empty the cell, "
                f"or choose other columns with {keyword('columns')}."
            )
        proven = self._proven_mark(examples, locate)
        mark = proven or self.decimal or self._likely_mark(examples, parsed, locate)
        return [_values(each, mark) if holds_text(each) else each.to_numpy() for each in columns]

    def _proven_mark(self, examples: dict[str, Readings], locate: Locate) -> str | None:
        """The decimal mark that some of the numbers need. Any conflict is an error."""
        proofs = {
            mark: text for text, values in examples.items() if len(values) == 1 for mark in values
        }
        if len(proofs) > 1:
            raise EpidriftError(
                f"{locate(proofs['.'])} and {locate(proofs[','])} need different decimal marks. "
                "Write them alike."
            )
        mark = next(iter(proofs), None)
        if mark and self.decimal not in (None, mark):
            raise EpidriftError(
                f"{locate(proofs[mark])} is not a number with {argument('decimal', self.decimal)}. "
                f"Pass {argument('decimal', mark)}, or correct the cell."
            )
        return mark

    def _likely_mark(
        self, examples: dict[str, Readings], parsed: list[np.ndarray], locate: Locate
    ) -> str:
        """The decimal mark of numbers that all fit both, beside those that pandas has `parsed`."""
        ambiguous = [text for text, values in examples.items() if values["."] != values[","]]
        if not ambiguous:
            return "."
        # Whatever writes a fraction as 1.230 writes 998 as 998.000, so beside 998 it is thousands.
        padded = next((text for text in ambiguous if text.endswith("0")), None)
        marks_in_use = {text[-4] for text in ambiguous}
        has_small = any(re.fullmatch(r"[1-9]\d{0,2}", text) for text in examples) or any(
            ((values > 0) & (values < 1000)).any() for values in parsed
        )
        if padded and has_small and len(marks_in_use) == 1:
            return "." if "," in padded else ","
        # The other columns may show the mark. Failing that, a file parted by commas has points.
        text, marks = ambiguous[0], self._marks_of_file
        if not marks and self.separator == "," and "," in text:
            marks = {"."}
        if len(marks) != 1:
            raise EpidriftError(
                f"{locate(text)} is {examples[text]['.']:g} with {argument('decimal', '.')} and "
                f"{examples[text][',']:g} with {argument('decimal', ',')}. Pass one of them."
            )
        (mark,) = marks
        self.notes.append(
            decimal_mark_assumed(
                locate(text), examples[text][mark], mark, bool(self._marks_of_file)
            )
        )
        return mark

    @cached_property
    def _marks_of_file(self) -> set[str]:
        first_rows = self.head.loc[self.body.index[0] :].to_numpy().ravel()
        texts = [
            each.array.categories.tolist() for _, each in self.body.items() if holds_text(each)
        ]
        return proven_marks(first_rows).union(*map(proven_marks, texts))
