"""The series side by side in one array, to be summed in groups and compared.

A *grouping* is an array with a group's number for each series. A set of series is a boolean mask.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from epidrift.data.tables.records import Records
from epidrift.data.tables.selection import Labels
from epidrift.data.totals.series import SeriesIndex

# These bound the work. A long file gives its fullest times, and a wide one its first columns.
_MOST_VALUES, _MOST_COLUMNS = 250_000, 6
_FEWEST_TIMES = 10


@dataclass(frozen=True)
class Panel:
    """Some series of counts, with their labels."""

    values: np.ndarray
    """Of shape (series, column, time). NaN is a blank."""
    labels: pd.DataFrame
    """A row of texts for each series. The index has the series' numbers in the `SeriesIndex`."""

    @classmethod
    def of(cls, records: Records, series: SeriesIndex) -> Self:
        """The panel of all the series, on as many of the times as the bounds allow."""
        names = series.counted(records)[:_MOST_COLUMNS]
        most_times = max(_MOST_VALUES // series.count // len(names), _FEWEST_TIMES)
        fullest = np.sort(np.argsort(-records.per_time, kind="stable")[:most_times])
        places = pd.Index(fullest).get_indexer(range(len(records.times)))  # -1 for the others
        used = np.flatnonzero((places >= 0)[records.time_codes] & ~series.repeats)
        rows, times = series.codes[used], places[records.time_codes[used]]

        # Many files have no row for a count of zero, so a series is 0 from its first to its last.
        is_reported = np.zeros((series.count, len(fullest)), bool)
        is_reported[rows, times] = True
        has_begun = np.logical_or.accumulate(is_reported, axis=1)
        goes_on = np.logical_or.accumulate(is_reported[:, ::-1], axis=1)[:, ::-1]
        values = np.repeat(np.where(has_begun & goes_on, 0, np.nan)[:, None], len(names), axis=1)
        for column, name in enumerate(names):
            values[rows, column, times] = records.counts[name][used]
        return cls(values, series.labels(records))

    def only(self, series: np.ndarray) -> Self:
        """The panel of some series, which keep their numbers."""
        return type(self)(self.values[series], self.labels[series])

    @property
    def numbers(self) -> pd.Index:
        """The number of each series, which is the same in every panel of one file."""
        return self.labels.index

    def mask(self, numbers: Iterable[int] | None) -> np.ndarray:
        return self.labels.index.isin(numbers)

    @cached_property
    def groupings(self) -> list[np.ndarray]:
        """The distinct ways in which a column of labels divides the series, in the file's order."""
        found = [pd.factorize(column)[0] for _, column in self.labels.items()]
        if not found or self.labels.duplicated().any():
            found.append(np.arange(len(self.labels)))
        distinct = {groups.tobytes(): groups for groups in found}
        return [groups for groups in distinct.values() if groups.max() > 0]

    @property
    def finest(self) -> np.ndarray:
        """The grouping with most groups."""
        return max(self.groupings, key=np.max)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each series' share of the sum of all, as a mean over the columns and times."""
        sizes = np.abs(self.values)
        total = np.nansum(sizes, axis=0)
        known = ~np.isnan(sizes) & (total > 0)
        shares = np.where(known, sizes / np.where(total > 0, total, 1), 0)
        return shares.sum(axis=(1, 2)) / np.maximum(known.sum(axis=(1, 2)), 1)

    def shares_by(self, groups: np.ndarray) -> np.ndarray:
        return np.bincount(groups, self.shares)

    def ranks(self, groups: np.ndarray) -> np.ndarray:
        """The same grouping, with the groups numbered from the largest down."""
        return np.argsort(np.argsort(-self.shares_by(groups), kind="stable"))[groups]

    def sums_by(self, groups: np.ndarray, count: int = 0) -> np.ndarray:
        """The sum of each group, of shape (count, column, time).

        A blank counts as 0, unless the whole group is blank. `count` is by default that in use.
        """
        flat = pd.DataFrame(self.values.reshape(len(groups), -1), copy=False)
        sums = flat.groupby(groups).sum(min_count=1).reindex(range(count or groups.max() + 1))
        return sums.to_numpy().reshape(len(sums), *self.values.shape[1:])

    def sum(self, series: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum of some series, of shape (column, time), with blanks as in `sums_by`."""
        values = self.values[series]
        return np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))

    def labels_for(self, series: np.ndarray, keyword: Literal["where", "exclude"]) -> Labels | None:
        """The labels by which `where` keeps just these series, or `exclude` drops just these.

        It is a greedy set cover of the unwanted series by the columns, and None if there is none.
        A column can drop a series whose label in it no wanted series has.
        """
        unwanted = ~series if keyword == "where" else series
        can_drop = {h: ~each.isin(each[~unwanted]).to_numpy() for h, each in self.labels.items()}
        if (unwanted & ~np.any(list(can_drop.values()), axis=0)).any():
            return None

        def labels(header: str) -> list[str]:
            typed = series if keyword == "where" else can_drop[header] & unwanted
            return list(self.labels[header][typed].unique())

        def merit(header: str) -> tuple[int, int, int]:
            # Among columns that drop equally many, few labels beat many, and names beat codes.
            names = sum(label[:1].isalpha() for label in labels(header))
            return can_drop[header][unwanted].sum(), -len(labels(header)), names

        found = {}
        while unwanted.any():
            best = max(can_drop, key=merit)
            found[best], unwanted = labels(best), unwanted & ~can_drop[best]
        return found
