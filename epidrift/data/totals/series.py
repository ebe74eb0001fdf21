"""The records as series: one for each region, age group or other mix of labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import as_text, holds_text, how_many, joint_codes, sample
from epidrift.data.cells.numbers import is_missing, is_number
from epidrift.data.cells.vocabulary import names_counts
from epidrift.data.tables.counts import Records
from epidrift.data.tables.selection import Labels

# So many values are compared at most: a long file gives its fullest dates.
_VALUES = 250_000
_COLUMNS = 6
_SUPPRESSED = 12


@dataclass(frozen=True)
class Identity:
    """Which series each record belongs to."""

    codes: Any
    count: int
    # The columns that tell the series apart.
    keys: dict[str, pd.Series]
    # Whether an earlier record has the same series and time.
    again: Any

    @classmethod
    def of(cls, records: Records) -> Self:
        labels, size = records.labels, len(records.at)
        keys = {
            h: each for h, each in labels.items() if _is_label(each, isinstance(records.row, slice))
        }
        codes, count = joint_codes(list(keys.values()), len(labels))
        codes = codes[records.row]
        again = _again(codes, count, records)
        if not again.any():
            return cls(codes, count, keys, again)
        # Regions may go by numbers, which may even have been taken for counts.
        counts = {
            n: pd.Series(v, labels.index) for n, v in records.counts.items() if len(labels) == size
        }
        fullest = np.bincount(records.at).max()
        for name, column in (dict(labels.items()) | counts).items():
            if name in keys or names_counts(name) or (name in counts and len(counts) == 1):
                continue
            if how_many(column) <= 1.5 * fullest:
                more = keys | {name: column}
                finer, number = joint_codes(list(more.values()), len(labels))
                fewer = _again(finer[records.row], number, records)
                # What was read as counts must be the very same on every date.
                most = 1.5 * fullest if name not in counts else fullest * (len(records.times) > 1)
                if fewer.sum() <= again.sum() / 10 and number <= most:
                    return cls(finer[records.row], number, more, fewer)
        return cls(codes, count, keys, again)

    def by_position(self, records: Records) -> Self:
        """Where nothing tells the rows of a date apart, their order may."""
        if self.again.mean() < 0.25:
            return self
        within = pd.Series(self.codes).groupby([self.codes, records.at]).cumcount()
        codes, count = joint_codes([pd.Series(self.codes), within], len(within))
        return type(self)(codes, count, self.keys, np.zeros_like(self.again))


def _is_label(column: pd.Series, is_long: bool) -> bool:
    """Not counts that were left unread, nor a number for each row."""
    if not holds_text(column):
        return False
    texts = set(sample(column, skip=is_missing))
    numbers = [text for text in texts if is_number(text)]
    if 2 * len(numbers) > len(texts) and not any(
        n[0] == "0" and n[1:].isdecimal() for n in numbers
    ):
        return False
    return not is_long or len(column) < 10 or how_many(column) < 0.9 * len(column)


def _again(codes: Any, count: int, records: Records) -> Any:
    cells = codes * len(records.times) + records.at
    if count * len(records.times) < 50 * len(cells):
        seen = np.zeros(count * len(records.times), bool)
        seen[cells] = True
        if np.count_nonzero(seen) == len(cells):
            return np.zeros(len(cells), bool)
    return pd.Series(cells, copy=False).duplicated().to_numpy()


@dataclass(frozen=True)
class Panel:
    """`values` has the axes (series, column, date), and `labels` a row for each series."""

    values: Any
    labels: pd.DataFrame

    @classmethod
    def of(cls, records: Records, identity: Identity) -> Self:
        names = [name for name in records.counts if name not in identity.keys]
        names = (list(filter(names_counts, names)) or names)[:_COLUMNS]
        most = max(_VALUES // identity.count // len(names), 10)
        fullest = np.sort(np.argsort(-np.bincount(records.at), kind="stable")[:most])
        places = np.full(len(records.times), -1)
        places[fullest] = np.arange(len(fullest))
        used = np.flatnonzero((places >= 0)[records.at] & ~identity.again)
        series, at = identity.codes[used], places[records.at[used]]
        there = np.zeros((identity.count, len(fullest)), bool)
        there[series, at] = True
        # Many files have no row for a count of zero.
        begun, unfinished = np.cumsum(there, 1) > 0, np.cumsum(there[:, ::-1], 1)[:, ::-1] > 0
        values = np.repeat(np.where(begun & unfinished, 0, np.nan)[:, None], len(names), axis=1)
        for column, name in enumerate(names):
            values[series, column, at] = records.counts[name][used]
        some = np.empty(identity.count, int)
        some[identity.codes] = np.arange(len(records.labels))[records.row]
        labels = {h: list(as_text(each.iloc[some])) for h, each in identity.keys.items()}
        return cls(values, pd.DataFrame(labels, range(identity.count), dtype=object))

    def without(self, series: Any) -> Self:
        """The others keep their numbers, in the index of `labels`."""
        return type(self)(self.values[~series], self.labels[~series])

    @cached_property
    def shares(self) -> Any:
        """The mean share that each series has of the sum of all."""
        sizes = np.abs(self.values)
        every = np.nansum(sizes, axis=0)
        known = ~np.isnan(sizes) & (every > 0)
        shares = np.where(known, sizes / np.where(every > 0, every, 1), 0)
        return shares.sum(axis=(1, 2)) / np.maximum(known.sum(axis=(1, 2)), 1)

    def hidden(self, series: Any) -> Any:
        """The most that their blanks can hold, where no small count is shown, as with <5."""
        least = np.where(self.values > 0, self.values, np.inf).min(axis=(0, 2))[:, None]
        most = np.where((least >= 3) & (least <= _SUPPRESSED), least - 1, 0)
        return most * np.isnan(self.values[series]).sum(axis=0)

    @cached_property
    def groupings(self) -> list[Any]:
        """The ways in which a column divides the series, numbered in the order of the file."""
        found = [pd.factorize(column)[0] for _, column in self.labels.items()]
        if not found or self.labels.duplicated().any():
            found.append(np.arange(len(self.labels)))
        return [codes for codes in {c.tobytes(): c for c in found}.values() if codes.max() > 0]

    def sums(self, groups: Any, count: int | None = None) -> Any:
        """Of the series in each group, without those in group -1. All blank, they give a blank."""
        count = groups.max() + 1 if count is None else count
        flat = pd.DataFrame(self.values.reshape(len(groups), -1), copy=False)
        sums = flat.groupby(groups).sum(min_count=1).reindex(range(count))
        return sums.to_numpy().reshape(count, *self.values.shape[1:])

    def sum(self) -> Any:
        return np.where(np.isnan(self.values).all(axis=0), np.nan, np.nansum(self.values, axis=0))

    def any_of(self, series: Any) -> Labels | None:
        """Labels of which these series have one, and no other has."""
        found, left = {}, series.copy()
        own = {h: ~each.isin(each[~series]).to_numpy() for h, each in self.labels.items()}
        while left.any() and own:
            # Few labels before many, and names before codes.
            header = max(own, key=lambda h: self._merit(h, own[h] & left))
            if (covered := own.pop(header) & left).any():
                found[header], left = list(self.labels[header][covered].unique()), left & ~covered
        return None if left.any() else found

    def all_of(self, series: Any) -> Labels | None:
        """Labels that these series have in each of some columns, and no other has."""
        found, left = {}, ~series
        unlike = {h: ~each.isin(each[series]).to_numpy() for h, each in self.labels.items()}
        while left.any() and unlike:
            header = max(unlike, key=lambda h: (unlike[h][left].sum(), *self._merit(h, series)[1:]))
            if (ruled_out := unlike.pop(header) & left).any():
                found[header], left = list(self.labels[header][series].unique()), left & ~ruled_out
        return None if left.any() else found

    def _merit(self, header: str, series: Any) -> tuple[int, int, int]:
        labels = self.labels[header][series].unique()
        return series.sum(), -len(labels), sum(label[:1].isalpha() for label in labels)
