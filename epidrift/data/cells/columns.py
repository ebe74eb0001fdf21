"""Columns of cells. Each holds either plain numbers, or trimmed text as a `pd.Categorical`.

A text column is an integer code for each row, and the distinct texts that the codes point to. So a
text is judged once however often it occurs, which is what makes long files quick. A blank is "" in
a column of text, and NaN in one of numbers.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# Marks that cannot be seen and that `str.strip` leaves.
_INVISIBLE = "\0\x1a\ufeff\u200b\u200e\u200f"
# The kind of a long column is judged by this many of its rows.
_SAMPLE_SIZE = 200
# Labels have few distinct values. Unless told so, pandas sizes its hash table by the rows.
_EXPECTED_DISTINCT = 200


def trimmed(text: str) -> str:
    return text.strip().strip(_INVISIBLE).strip()


class TextBlock(NamedTuple):
    """Some consecutive rows of a text column, as a parser gave them. They are `texts[codes]`."""

    codes: np.ndarray
    texts: np.ndarray

    @classmethod
    def of(cls, cells: ArrayLike) -> Self:
        """The block of an array of `str` objects. A text may be listed more than once.

        Parsers share one string among many cells, and its address is quicker to hash than it is.
        """
        cells = np.ascontiguousarray(cells)
        addresses = np.frombuffer(cells, np.intp)
        codes, distinct_addresses = pd.factorize(addresses, size_hint=_EXPECTED_DISTINCT)
        row_of_code = np.empty(len(distinct_addresses), np.intp)
        row_of_code[codes] = np.arange(len(cells))
        return cls(codes.astype(np.min_scalar_type(len(row_of_code))), cells[row_of_code])


def text_column(blocks: Sequence[TextBlock]) -> pd.Categorical:
    """The column that some blocks make up, one below the other, with its texts trimmed."""
    texts = pd.Index(np.concatenate([block.texts for block in blocks]), dtype=object, copy=False)
    # Identifiers are all distinct, which is quicker to confirm than to find.
    new_codes, texts = (np.arange(len(texts)), texts) if texts.is_unique else texts.factorize()
    new_codes = new_codes.astype(np.min_scalar_type(-len(texts) - 1))  # the least signed type
    starts = np.cumsum([len(block.texts) for block in blocks[:-1]], dtype=int)
    by_block = zip(blocks, np.split(new_codes, starts), strict=True)
    codes = np.concatenate([recoded[block.codes] for block, recoded in by_block])
    written = texts.tolist()
    joined = "".join(written)
    if any(mark in joined for mark in _INVISIBLE) or list(map(str.strip, written)) != written:
        return categorical(codes, list(map(trimmed, written)))
    return categorical(codes, texts)


def categorical(codes: np.ndarray, texts: pd.Index | list[str]) -> pd.Categorical:
    """The cells `texts[codes]`, where a text may be listed twice."""
    categories = texts if isinstance(texts, pd.Index) else pd.Index(texts, dtype=object)
    if not categories.is_unique:
        merged, categories = categories.factorize()
        codes = merged[codes]
    return pd.Categorical.from_codes(codes, categories, validate=False)


def holds_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def as_text(column: pd.Series) -> pd.Series:
    """A column as text, with its numbers written out if it holds numbers."""
    if holds_text(column):
        return column
    codes, values = pd.factorize(column.to_numpy(), use_na_sentinel=False)
    texts = ["" if np.isnan(value) else f"{value:.15g}" for value in values]
    return pd.Series(categorical(codes, texts), column.index, name=column.name)


def map_texts(column: pd.Series, change: Callable[[str], str]) -> pd.Series:
    """A column with each of its texts changed. A column of numbers stays as it is."""
    if not holds_text(column):
        return column
    texts = list(map(change, column.array.categories.tolist()))
    return pd.Series(categorical(column.array.codes, texts), column.index, name=column.name)


def distinct(column: pd.Series) -> list[str]:
    """The texts in use, in the order of their first rows."""
    cells = as_text(column).array
    return cells.categories[pd.unique(cells.codes)].tolist()


def count_distinct(column: pd.Series) -> int:
    """The number of distinct cells, with a blank as one."""
    return len(pd.unique(column.array.codes if holds_text(column) else column.to_numpy()))


def factorize(column: pd.Series | np.ndarray) -> tuple[np.ndarray, int]:
    """A code for each number or date, the same for equal ones, and the number of codes.

    The codes count from 0 in the order of the rows.
    """
    codes, values = pd.factorize(
        np.asarray(column), use_na_sentinel=False, size_hint=_EXPECTED_DISTINCT
    )
    return codes, len(values)


def factorize_rows(
    columns: Iterable[pd.Series | np.ndarray], length: int
) -> tuple[np.ndarray, int]:
    """A code for each row, the same for rows equal in every column, and the number of codes."""
    # The columns' codes are the digits of one number in mixed radix.
    joint, count = np.zeros(length, np.int64), 1
    for column in columns:
        if isinstance(column, pd.Series) and holds_text(column):
            codes, radix = column.array.codes, len(column.array.categories)
        else:
            codes, radix = factorize(column)
        if count * radix >= 2**62:  # It must fit an int64.
            joint, count = factorize(joint)
        joint, count = joint * radix + codes, count * radix
    return factorize(joint)


def duplicated_rows(columns: Iterable[pd.Series | np.ndarray], length: int) -> np.ndarray:
    """Whether each row equals an earlier one in every column."""
    return pd.Index(factorize_rows(columns, length)[0]).duplicated()


def is_blank(column: pd.Series) -> np.ndarray:
    """Whether each cell is empty."""
    if not holds_text(column):
        return np.isnan(column.to_numpy())
    return column.array.codes == column.array.categories.get_indexer([""])[0]


def sample(column: pd.Series, skip: Callable[[str], bool] = lambda text: not text) -> list[str]:
    """The texts of a column's filled rows, or of some from all over it, without those to skip."""
    blank = is_blank(column)
    rows: Any = np.flatnonzero(~blank) if blank.any() else range(len(column))  # A range is free.
    if len(rows) > _SAMPLE_SIZE:
        # Even steps could keep to one region. Steps by the golden section fit no period.
        shares = np.sort(np.arange(_SAMPLE_SIZE) * 0.6180339887 % 1)
        rows = [rows[int(share * len(rows))] for share in shares]
    return [text for text in _texts(column.iloc[rows]) if not skip(text)]


def mostly(holds: Callable[[str], bool], texts: list[str]) -> bool:
    """Whether there are texts, and something holds of at least half of them."""
    return 0 < len(texts) <= 2 * sum(map(holds, texts))


def _texts(column: pd.Series) -> list[str]:
    cells = as_text(column).array
    return cells.categories.to_numpy()[cells.codes].tolist()


def texts_of(rows: pd.DataFrame) -> pd.DataFrame:
    """A few rows, with every cell as a `str`."""
    return pd.DataFrame({header: _texts(rows[header]) for header in rows}, rows.index, dtype=object)


def without_columns(rows: pd.DataFrame, headers: Iterable[str]) -> pd.DataFrame:
    """The other columns. `DataFrame.drop` would copy them all in pandas 2."""
    kept = rows.columns.difference(list(headers), sort=False)
    return pd.DataFrame({header: rows[header] for header in kept}, rows.index, copy=False)


def without_empty_rows(cells: pd.DataFrame) -> pd.DataFrame:
    empty = np.ones(len(cells), bool)
    for _, column in cells.items():
        empty &= is_blank(column)
        if not empty.any():
            return cells
    return cells[~empty]
