"""The rows that `where` keeps and `exclude` leaves out."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import as_text, distinct, holds_text
from epidrift.data.cells.names import find_column, label_key, quoted
from epidrift.data.cells.numbers import is_missing, readings
from epidrift.data.cells.vocabulary import names_a_region
from epidrift.data.tables.layout import Table
from epidrift.data.wording import some_times
from epidrift.errors import EpidriftError, unknown

Labels = dict[str, list[str]]


@dataclass(frozen=True)
class Selection:
    """The labels as the file spells them. Advice repeats them, so that it can be copied whole."""

    where: Labels
    exclude: Labels

    def keeping(self, labels: Labels) -> str:
        return _keyword("where", self.where | labels)

    def leaving_out(self, labels: Labels) -> str:
        both = {h: self.exclude.get(h, []) + labels.get(h, []) for h in self.exclude | labels}
        return _keyword("exclude", both)


def _keyword(name: str, labels: Labels) -> str:
    return f"{name}={ {h: each[0] if len(each) == 1 else each for h, each in labels.items()} }"


def select(
    table: Table, where: Mapping[str, object], exclude: Mapping[str, object], notes: list[str]
) -> tuple[pd.DataFrame, Selection]:
    """The rows that match in every column of `where`, and in no column of `exclude`."""
    body, chosen = table.body, Selection({}, {})
    times = None if table.times is None else table.times.values
    kept = np.ones(len(body), bool)
    for name, wanted in where.items():
        column = body[header := find_column(name, body, "where")]
        column = column if kept.all() else column[kept]
        chosen.where[header] = _spellings(column, wanted, "where")
        matching = (column := as_text(column)).isin(chosen.where[header])
        if times is not None:
            _note_unlabelled(column, matching, times[kept], notes, "left out")
            _note_respelt(column, matching, times[kept], notes)
        kept[kept] = matching
    before = kept.copy()
    for name, unwanted in exclude.items():
        column = body[header := find_column(name, body, "exclude")]
        chosen.exclude[header] = _spellings(column, unwanted, "exclude")
        matching = (column := as_text(column)).isin(chosen.exclude[header])
        if times is not None:
            _note_unlabelled(column, matching, times, notes, "kept")
        kept &= ~matching.to_numpy()
    if not kept.any():
        raise EpidriftError("exclude= leaves no row. Leave out fewer labels.")
    if exclude and times is not None:
        had, has = (pd.Index(times[rows].unique(), name=times.name) for rows in (before, kept))
        if len(lost := had.dropna().difference(has)):
            notes.append(f"Only excluded rows are there on {some_times(lost)}.")
    if exclude:
        _note_lost_labels(body, before, kept, chosen.exclude, notes)
    return body if kept.all() else body[kept], chosen


def _spellings(column: pd.Series, wanted: Any, argument: str) -> list[str]:
    """The labels in a column that mean the wanted one, or any in a list of them."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    labels = list(wanted) if several else [wanted]
    if not labels:
        raise EpidriftError(f"{argument}= has an empty list for {column.name!r}. Give it a label.")
    present = {text: label_key(text) for text in distinct(column)}
    found: list[str] = []
    for label in labels:
        key = label_key("" if label is None else label)
        # Among numbers, NA and a blank are one.
        key = "" if not holds_text(column) and is_missing(key) else key
        alike = [text for text, other in present.items() if other == key]
        if not alike and (value := readings(key).get(".")) is not None:  # 6 finds 06
            alike = [text for text in present if readings(text).get(".") == value]
        if not alike:
            raise unknown(
                f"{argument}= label in {column.name!r}:", label, (t or "''" for t in present)
            )
        found += alike
    return list(dict.fromkeys(found))


def _note_unlabelled(
    column: pd.Series, chosen: pd.Series, times: pd.Series, notes: list[str], fate: str
) -> None:
    """Saved as text, a merged cell labels only the first of its rows."""
    below = times[(column == "") & ~chosen & chosen.shift(fill_value=False)].dropna()
    if len(lost := below.index[~below.isin(times[chosen])]):
        notes.append(
            f"Rows with a blank {column.name!r} were {fate}, from row {lost[0]} on; "
            "if they belong to the label above them, fill it in."
        )


def _note_lost_labels(
    body: pd.DataFrame, before: Any, kept: Any, exclude: Labels, notes: list[str]
) -> None:
    """A country with no rows but those for all ages is lost with them."""
    for header in (each for each in body if names_a_region(each) and each not in exclude):
        gone, left = distinct(body[header][before & ~kept]), set(distinct(body[header][kept]))
        if 0 < len(lost := [label for label in gone if label not in left and label]) < len(gone):
            notes.append(f"exclude= leaves no row of {quoted(lost)} in {header!r}.")


def _note_respelt(column: pd.Series, chosen: pd.Series, times: pd.Series, notes: list[str]) -> None:
    """A like label that never shares a date with the chosen one may be the same place."""
    keys = {label_key(label) for label in distinct(column[chosen])} - {""}
    beside = set(distinct(column[times.isin(times[chosen].unique())]))

    def is_alike(key: str) -> bool:
        return any(each in key for each in keys) or bool(difflib.get_close_matches(key, keys))

    others = (label for label in distinct(column[times.notna()]) if label not in beside)
    if alike := [each for each in others if not each.isdecimal() and is_alike(label_key(each))]:
        notes.append(
            f"Rows of {quoted(alike)} were left out; if that is the same {column.name!r}, "
            "list both spellings in where=."
        )
