"""New and revised rows, merged into the data of a fit."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from epidrift.errors import DataWarning, EpidriftError, listing, plural, warn
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.frames import split, stacked
from epidrift.notes import Wording, note
from epidrift.reports.tables import cell


@note
def values_blanked(count: int, first: str) -> Wording:
    return (
        f"The rows are blank in place of {plural(count, 'value')} that the fit had, the first at "
        f"{first}, and those are left out now.",
        "To keep them, drop those rows.",
    )


@note
def series_added(labels: list[Any]) -> Wording:
    return f"The rows bring a series that the fit did not have: {listing(labels, written=repr)}."


def with_rows(
    old: pd.DataFrame, rows: Any, by: Any, observe: Mapping[Any, Observation]
) -> tuple[pd.DataFrame, str]:
    """A `stacked` frame in which some rows are added or replaced, and what changed, in words.

    A series that `rows` lacks stays as it is. One that it has needs its other columns too: a count
    that is revised must not keep its old completeness.
    """
    series = split("rows", rows, by)
    given = [name for name in observe if name in getattr(rows, "columns", ())] or list(observe)
    beside = [column for name in given for column in observe[name].columns if column in old]
    new = stacked("rows", series, by, list(dict.fromkeys([*given, *beside])))
    if isinstance(old.index, pd.DatetimeIndex) != isinstance(new.index, pd.DatetimeIndex):
        raise EpidriftError(
            f"rows is indexed by {listing(new.index, 2, cell)}, and the data by "
            f"{listing(old.index, 2, cell)}. Index the rows as the data are."
        )
    before, after = (
        each.rename_axis(None) if by is None else each.rename_axis(None).set_index(by, append=True)
        for each in (old, new)
    )
    merged = before.reindex(before.index.append(after.index).unique())
    merged.loc[after.index, after.columns] = after

    if by is not None and (added := [label for label in series if label not in set(old[by])]):
        warn(series_added(added), category=DataWarning)
    were, now = before[given], merged.loc[before.index, given]
    if (blanked := were.notna() & now.isna()).any(axis=None):
        first = cell(old.index[blanked.any(axis=1).to_numpy()][0])
        warn(values_blanked(int(blanked.sum().sum()), first), category=DataWarning)
    revised = ((were != now) & (were.notna() | now.notna())).any(axis=1).sum()
    merged = merged if by is None else merged.reset_index(by)
    changes = f"{plural(len(merged) - len(old), 'row')} added, {revised:,} revised"
    return merged.rename_axis(old.index.name), changes
