"""Which columns of a long table hold counts, where the user has named none."""

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import distinct, factorize, holds_text, sample
from epidrift.data.cells.date_forms import is_date
from epidrift.data.cells.numbers import has_leading_zero, is_missing, is_number, is_numeric
from epidrift.data.cells.vocabulary import (
    age_band,
    names_a_code,
    names_a_region,
    names_an_age,
    names_counts,
)
from epidrift.data.tables.layout import LongTable
from epidrift.data.wording import quoted
from epidrift.notes import Note, note


@note
def codes_left_out(headers: list[str]) -> str:
    return f"Columns that seem to hold codes were left out: {quoted(headers)}."


@note
def columns_without_numbers_left_out(headers: list[str]) -> str:
    return f"Columns with few or no numbers were left out: {quoted(headers)}."


@note
def codes_and_ages_not_added(headers: list[str]) -> str:
    return f"Codes and ages were not added up: {quoted(headers)}."


def count_columns(table: LongTable, rows: pd.DataFrame, notes: list[Note]) -> list[str]:
    """The headers of the numeric columns among `rows`, but for codes if there are any others."""
    numeric = [header for header in rows if is_numeric(rows[header])]
    counts = [
        header
        for header in numeric
        if names_counts(header) or not _holds_codes(table.body[header], table.times.values)
    ] or numeric
    codes = [header for header in numeric if header not in counts]
    if unexpected := [each for each in codes if not (names_a_code(each) or names_a_region(each))]:
        notes.append(codes_left_out(unexpected))
    if doubtful := [each for each in rows if each not in numeric and not _holds_words(rows[each])]:
        notes.append(columns_without_numbers_left_out(doubtful))
    return counts


def summable(headers: list[str], notes: list[Note]) -> list[str]:
    """The headers without those of codes and ages, whose sums mean nothing, if any are left."""
    labels = [each for each in headers if names_a_code(each) or names_an_age(each)]
    if 0 < len(labels) < len(headers):
        notes.append(codes_and_ages_not_added(labels))
        return [header for header in headers if header not in labels]
    return headers


def _holds_codes(column: pd.Series, times: pd.Series) -> bool:
    """Whether a column holds codes such as 01, 06 and US.

    Some are then no plain numbers, and the same ones come time after time.
    """
    if not holds_text(column):
        return False
    texts = [text for text in distinct(column) if not is_missing(text)]
    words = [text for text in texts if not text.isdecimal()]
    is_padded = any(map(has_leading_zero, texts))
    if any(map(is_number, words)) or not (is_padded or words):
        return False
    time_codes, time_count = factorize(times)
    if is_padded:  # The fullest time has rows for over half of them.
        return np.bincount(time_codes).max() > len(texts) / 2
    # Over half of all pairs of a value and a time occur, and words do at over half the times.
    pairs = len(pd.unique(column.array.codes.astype(int) * time_count + time_codes))
    times_with_words = times[column.isin(words)].nunique()
    return pairs > time_count * len(texts) / 2 and times_with_words > time_count / 2


def _holds_words(column: pd.Series) -> bool:
    """Whether a column holds words, ages or dates, so that nobody expects it among the counts."""
    texts = set(sample(column, skip=is_missing))
    return bool(texts) and all(
        text[0].isalpha() or age_band(text) or is_date(text) for text in texts
    )
