"""The records as series: one for each region, age group or other combination of labels.

The thresholds are rules of thumb.
"""

from dataclasses import dataclass, replace
from itertools import chain, combinations
from typing import Self

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import (
    as_text,
    count_distinct,
    distinct,
    factorize_rows,
    holds_text,
    map_texts,
    sample,
)
from epidrift.data.cells.names import label_key
from epidrift.data.cells.numbers import has_leading_zero, is_missing, is_number
from epidrift.data.cells.vocabulary import are_kinds, names_a_measure, names_a_total, names_counts
from epidrift.data.tables.records import Records

MOST_TIERS = 8
"""A column with more labels than this tells no tiers or kinds of row apart."""
# If this share of the records repeat a time and a series, the labels do not tell rows apart.
_UNLABELLED_SHARE = 0.25
# Series come and go, so there may be this many for each row of the fullest time.
_MOST_SERIES_PER_ROW = 1.5
# A column of numbers is a label if it leaves no more than this share of the repeats.
_REPEATS_LEFT = 0.1
# A column with a new text in this share of its rows holds remarks or identifiers.
_DISTINCT_SHARE = 0.9
_FEWEST_ROWS_TO_TELL, _FLAG_VALUES = 10, 2
# Pairs are tried among this many columns of numbers, to bound the work.
_MOST_PAIRED = 4


@dataclass(frozen=True)
class SeriesIndex:
    """Which series each record belongs to."""

    codes: np.ndarray
    """The number of each record's series."""
    count: int
    keys: dict[str, pd.Series]
    """The columns that tell the series apart, with the rows of `Records.labels`."""
    repeats: np.ndarray
    """For each record, whether an earlier one has the same series and time."""

    @classmethod
    def of(cls, records: Records) -> Self:
        """The series by the columns of text, and by some of numbers if those leave repeats."""
        is_long = isinstance(records.label_codes, slice)
        keys = {h: each for h, each in records.labels.items() if _holds_labels(each, is_long)}
        by_text, fullest = cls._by(keys, records), records.per_time.max()
        # Two spellings of a label are one series, as in `where`, unless they share a time.
        alike = {header: map_texts(each, label_key) for header, each in keys.items()}
        if any(alike[h].cat.categories.size < each.cat.categories.size for h, each in keys.items()):
            merged = replace(cls._by(alike, records), keys=keys)
            by_text = min(merged, by_text, key=lambda each: each.repeats.sum())
        if not by_text.repeats.any():
            return by_text
        # Regions and kinds of row may go by numbers, which may even have been taken for counts.
        most = _MOST_SERIES_PER_ROW * fullest
        numbers = [
            (name, column)
            for name, column in _other_columns(records, keys)
            if count_distinct(column) <= (_FLAG_VALUES if names_counts(name) else most)
            and (names_a_total(name) or not names_counts(name))  # as in is_total
        ]
        pairs = combinations(numbers[:_MOST_PAIRED], 2)
        for more in map(dict, chain(zip(numbers), pairs)):
            finer = cls._by(keys | more, records)
            # Counts must have the very same values at each of several times.
            recur = len(records.times) > 1 and finer.count <= fullest
            fits = finer.count <= most if more.keys().isdisjoint(records.counts) else recur
            if fits and finer.repeats.sum() <= _REPEATS_LEFT * by_text.repeats.sum():
                return finer
        return by_text

    @classmethod
    def _by(cls, keys: dict[str, pd.Series], records: Records) -> Self:
        codes, count = factorize_rows(keys.values(), len(records.labels))
        codes = codes[records.label_codes]
        return cls(codes, count, keys, _repeats(codes, count, records))

    @property
    def is_unlabelled(self) -> bool:
        """Whether the labels fail to tell the rows of a time apart."""
        return self.repeats.mean() >= _UNLABELLED_SHARE

    def told_apart(self, records: Records) -> Self:
        """These series or, if labels fail, those of the first, second, ... row of each time."""
        if not self.is_unlabelled:
            return self
        position = pd.Series(self.codes).groupby([self.codes, records.time_codes]).cumcount()
        codes, count = factorize_rows([self.codes, position], len(records))
        return type(self)(codes, count, self.keys, np.zeros_like(self.repeats))

    def labels(self, records: Records) -> pd.DataFrame:
        """A row of texts for each series: its keys, and any number that marks its tier."""
        example = np.empty(self.count, int)
        example[self.codes] = records.label_places
        texts = {header: key.iloc[example] for header, key in self.keys.items()}
        for name, column in _other_columns(records, self.keys) if len(records.times) > 1 else ():
            is_few = 1 < count_distinct(column.iloc[example]) < min(self.count, MOST_TIERS + 1)
            if is_few and not holds_text(column) and not names_counts(name):
                values = column.to_numpy()
                if (values[records.label_codes] == values[example][self.codes]).all():
                    texts[name] = column.iloc[example]
        columns = {header: list(as_text(each)) for header, each in texts.items()}
        return pd.DataFrame(columns, range(self.count), dtype=object)

    def counted(self, records: Records) -> list[str]:
        """The columns to judge the series by: those named as counts, if there are any."""
        names = [name for name in records.counts if name not in self.keys]
        return list(filter(names_counts, names)) or names

    def kinds(self) -> list[str]:
        """The keys that tell kinds of row apart: cases from deaths, or by a yes or no."""
        return [
            header
            for header, column in self.keys.items()
            if len(labels := distinct(column)) > 1
            and (
                names_a_measure(header) or all(map(names_counts, labels[:20])) or are_kinds(labels)
            )
        ]


def _other_columns(records: Records, keys: dict[str, pd.Series]) -> list[tuple[str, pd.Series]]:
    """The columns that are no keys, with a long table's counts if it has several."""
    columns = dict(records.labels.items())
    if len(records.labels) == len(records) and len(records.counts) > 1:
        columns |= pd.DataFrame(records.counts, records.labels.index, copy=False).items()
    return [(name, column) for name, column in columns.items() if name not in keys]


def _repeats(series: np.ndarray, count: int, records: Records) -> np.ndarray:
    """Whether each record has the series and the time of an earlier one."""
    cells = series * len(records.times) + records.time_codes
    # Most files have no repeat. A table of all cells shows that sooner, unless it is mostly empty.
    if (size := count * len(records.times)) < 50 * len(records):
        is_taken = np.zeros(size, bool)
        is_taken[cells] = True
        if np.count_nonzero(is_taken) == len(records):
            return np.zeros(len(records), bool)
    return pd.Index(cells).duplicated()


def _holds_labels(column: pd.Series, is_long: bool) -> bool:
    """Whether a column is text that recurs, and neither unread counts nor an id for each row."""
    if not holds_text(column):
        return False
    texts = set(sample(column, skip=is_missing))
    if sum(map(is_number, texts)) > len(texts) / 2 and not any(map(has_leading_zero, texts)):
        return False
    may_be_ids = is_long and len(column) >= _FEWEST_ROWS_TO_TELL
    return not may_be_ids or count_distinct(column) < _DISTINCT_SHARE * len(column)
