"""A column of a file holds plain numbers, or trimmed text as categories.

Text is judged once for each distinct value, which is what makes long files quick.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

# Marks that cannot be seen and that `str.strip` leaves.
_INVISIBLE = "\0\x1a\ufeff\u200b\u200e\u200f"
_SAMPLE = 200


def trimmed(text: str) -> str:
    return text.strip().strip(_INVISIBLE).strip()


class Strings(NamedTuple):
    """Some rows of a column, which are `strings[places]`."""

    places: Any
    strings: Any

    @classmethod
    def of(cls, cells: Any) -> Self:
        """Parsers share one string among many cells, and its address is quicker to hash."""
        cells = np.ascontiguousarray(cells)
        places, addresses = pd.factorize(np.frombuffer(cells, np.intp), size_hint=_SAMPLE)
        strings = np.empty(len(addresses), np.intp)
        strings[places] = np.arange(len(cells))
        return cls(places.astype(np.min_scalar_type(len(strings))), cells[strings])


def text_column(pieces: Sequence[Strings]) -> pd.Categorical:
    texts = pd.Index(np.concatenate([each.strings for each in pieces]), dtype=object, copy=False)
    # Identifiers are all distinct, which is quicker to confirm than to find.
    codes, texts = (np.arange(len(texts)), texts) if texts.is_unique else texts.factorize()
    written = texts.tolist()
    joined = "".join(written)
    if any(mark in joined for mark in _INVISIBLE) or list(map(str.strip, written)) != written:
        texts = list(map(trimmed, written))
    ends = np.cumsum([len(each.strings) for each in pieces])
    own = np.split(codes.astype(np.min_scalar_type(-len(written) - 1)), ends[:-1])
    return categorical(
        np.concatenate([c[each.places] for c, each in zip(own, pieces, strict=False)]), texts
    )


def categorical(codes: Any, texts: Any) -> pd.Categorical:
    """The cells `texts[codes]`, where a text may be listed twice."""
    distinct = texts if isinstance(texts, pd.Index) else pd.Index(texts, dtype=object)
    if not distinct.is_unique:
        merged, distinct = distinct.factorize()
        codes = merged[codes]
    return pd.Categorical.from_codes(codes, distinct, validate=False)


def holds_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def as_text(column: pd.Series) -> pd.Series:
    if holds_text(column):
        return column
    codes, values = pd.factorize(column.to_numpy(), use_na_sentinel=False)
    texts = ["" if np.isnan(value) else f"{value:.15g}" for value in values]
    return pd.Series(categorical(codes, texts), column.index, name=column.name)


def distinct(column: pd.Series) -> list[str]:
    """The texts in use, in the order of their rows."""
    cells = as_text(column).array
    return cells.categories[pd.unique(cells.codes)].tolist()


def coded(column: pd.Series) -> tuple[Any, int]:
    """A number for each row, the same for equal cells, and how many numbers there are."""
    cells = column.array.codes if holds_text(column) else column.to_numpy()
    codes, values = pd.factorize(cells, use_na_sentinel=False, size_hint=_SAMPLE)
    return codes, len(values)


def how_many(column: pd.Series) -> int:
    """Distinct cells."""
    if holds_text(column):
        return int(np.count_nonzero(np.bincount(column.array.codes)))
    return len(pd.unique(column.to_numpy()))


def joint_codes(columns: list[pd.Series], length: int) -> tuple[Any, int]:
    """As `coded`, for the rows of several columns. They are numbered in the order of the file."""
    joint, count = np.zeros(length, np.int64), 1
    for column in columns:
        is_text = holds_text(column)
        codes, size = (
            (column.array.codes, len(column.array.categories)) if is_text else coded(column)
        )
        if count * size >= 2**62:
            joint, count = coded(pd.Series(joint, copy=False))
        joint, count = joint * size + codes, count * size
    return coded(pd.Series(joint, copy=False))


def is_blank(column: pd.Series) -> Any:
    if not holds_text(column):
        return column.isna().to_numpy()
    return column.array.codes == column.array.categories.get_indexer([""])[0]


def sample(column: pd.Series, skip: Callable[[str], bool] = lambda text: not text) -> list[str]:
    """The texts of all rows, or of some from all over a long column, without those to skip."""
    rows: Any = np.flatnonzero(~blank) if (blank := is_blank(column)).any() else range(len(column))
    if len(rows) > _SAMPLE:
        # Steps by the golden ratio cannot keep to one region, as even steps could.
        spread = np.sort(np.arange(_SAMPLE) * 0.6180339887 % 1)
        rows = [rows[int(share * len(rows))] for share in spread]
    some = as_text(column.iloc[rows])
    skipped = set(filter(skip, distinct(some)))
    return [text for text in _texts(some) if text not in skipped]


def _texts(column: pd.Series) -> list[str]:
    cells = as_text(column).array
    return cells.categories.to_numpy()[cells.codes].tolist()


def texts_of(rows: pd.DataFrame) -> pd.DataFrame:
    """A few rows, as plain text."""
    texts = {header: _texts(column) for header, column in rows.items()}
    return pd.DataFrame(texts, rows.index, dtype=object)


def without_empty_rows(cells: pd.DataFrame) -> pd.DataFrame:
    empty = np.ones(len(cells), bool)
    for _, column in cells.items():
        if not (empty := empty & is_blank(column)).any():
            return cells
    return cells[~empty]
