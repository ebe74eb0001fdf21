"""The rows that `where` keeps and `exclude` leaves out, and the rows they may miss by mistake."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import as_text, distinct, holds_text
from epidrift.data.cells.names import find_column, label_key
from epidrift.data.cells.numbers import is_missing, readings
from epidrift.data.cells.vocabulary import names_a_region
from epidrift.data.wording import keyword, quoted, some_times
from epidrift.errors import EpidriftError, unknown
from epidrift.notes import Note, note

Labels = dict[str, list[str]]
"""Some labels in each of some columns, by header."""
Choice = dict[str, str | list[str]]
"""A value for `where` or `exclude`: `Labels`, with a lone label taken out of its list."""


@dataclass(frozen=True)
class Selection:
    """The labels that the user chose, as the file spells them.

    Advice adds to them, so that it can be copied in place of what was passed.
    """

    where: Labels
    exclude: Labels

    def keeping(self, labels: Labels) -> Choice:
        """The `where` that narrows this selection to some labels."""
        return _as_choice(self.where | labels)

    def leaving_out(self, labels: Labels) -> Choice:
        """The `exclude` that leaves out some labels too."""
        more = {header: self.exclude.get(header, []) + each for header, each in labels.items()}
        return _as_choice(self.exclude | more)


def _as_choice(labels: Labels) -> Choice:
    return {header: each[0] if len(each) == 1 else each for header, each in labels.items()}


@note
def unlabelled_rows(header: str, first_row: int, were_kept: bool) -> str:
    return (
        f"Rows with a blank {header!r} were {'kept' if were_kept else 'left out'}, from row "
        f"{first_row} on; if they belong to the label above them, fill it in."
    )


@note
def similar_labels_left_out(header: str, labels: list[str]) -> str:
    return (
        f"Rows of {quoted(labels)} were left out; if that is the same {header!r}, "
        f"list both spellings in {keyword('where')}."
    )


@note
def times_lost_to_exclusion(times: pd.Index) -> str:
    return f"Only excluded rows are there on {some_times(times)}."


@note
def regions_lost_to_exclusion(header: str, labels: list[str]) -> str:
    return f"{keyword('exclude')} leaves no row of {quoted(labels)} in {header!r}."


def select(
    body: pd.DataFrame,
    times: pd.Series | None,
    where: Mapping[str, object],
    exclude: Mapping[str, object],
    notes: list[Note],
) -> tuple[pd.DataFrame, Selection]:
    """The rows that match in every column of `where`, and in no column of `exclude`.

    `times` has the time of each row of a long table, and is None for a wide one.
    """
    selection = Selection({}, {})
    wanted = np.ones(len(body), bool)
    for name, labels in where.items():
        header = find_column(name, body, "where")
        column = body[header] if wanted.all() else body[header][wanted]
        selection.where[header] = _spellings(column, labels, "where")
        column = as_text(column)
        matches = column.isin(selection.where[header])
        if times is not None:
            _note_unlabelled(column, matches, times[wanted], notes, were_kept=False)
            _note_similar_labels(column, matches, times[wanted], notes)
        wanted[wanted] = matches
    kept = wanted.copy()
    for name, labels in exclude.items():
        header = find_column(name, body, "exclude")
        selection.exclude[header] = _spellings(body[header], labels, "exclude")
        column = as_text(body[header])
        matches = column.isin(selection.exclude[header])
        if times is not None:
            _note_unlabelled(column, matches, times, notes, were_kept=True)
        kept &= ~matches.to_numpy()
    if not kept.any():
        raise EpidriftError(f"{keyword('exclude')} leaves no row. Leave out fewer labels.")
    if exclude and times is not None:
        lost = pd.Index(times[wanted].unique()).dropna().difference(times[kept].unique())
        if len(lost):
            notes.append(times_lost_to_exclusion(lost))
    if exclude:
        _note_lost_regions(body, wanted & ~kept, kept, selection.exclude, notes)
    return body if kept.all() else body[kept], selection


def _spellings(column: pd.Series, wanted: object, given_as: str) -> list[str]:
    """The labels in a column that mean the wanted one, or any in a list of them."""
    labels = [*wanted] if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not labels:
        raise EpidriftError(
            f"{keyword(given_as)} has an empty list for {column.name!r}. Give it a label."
        )
    present = {text: label_key(text) for text in distinct(column)}
    found: list[str] = []
    for label in labels:
        key = label_key("" if label is None else label)
        if is_missing(key) and not holds_text(column):  # Among numbers, NA and a blank are one.
            key = ""
        alike = [text for text, other in present.items() if other == key]
        if not alike and (value := readings(key).get(".")) is not None:  # 6 finds 06.
            alike = [text for text in present if readings(text).get(".") == value]
        if not alike:
            known = (text or "''" for text in present)
            raise unknown(f"{keyword(given_as)} label in {column.name!r}:", label, known)
        found += alike
    return list(dict.fromkeys(found))


def _note_unlabelled(
    column: pd.Series, matches: pd.Series, times: pd.Series, notes: list[Note], were_kept: bool
) -> None:
    """Note blanks just under a matching label, at times that it lacks.

    Saved as text, a merged cell labels only the first of its rows.
    """
    below = times[(column == "") & ~matches & matches.shift(fill_value=False)].dropna()
    missed = below.index[~below.isin(times[matches])]
    if len(missed):
        notes.append(unlabelled_rows(column.name, int(missed[0]), were_kept))


def _note_similar_labels(
    column: pd.Series, matches: pd.Series, times: pd.Series, notes: list[Note]
) -> None:
    """Note labels that look like a chosen one and never share a time with it: it may be respelt."""
    keys = {label_key(label) for label in distinct(column[matches])} - {""}
    concurrent = set(distinct(column[times.isin(times[matches].unique())]))
    others = [each for each in distinct(column[times.notna()]) if each not in concurrent]
    similar = [
        label
        for label, key in zip(others, map(label_key, others), strict=True)
        if not label.isdecimal()
        and (any(each in key for each in keys) or difflib.get_close_matches(key, keys))
    ]
    if similar:
        notes.append(similar_labels_left_out(column.name, similar))


def _note_lost_regions(
    body: pd.DataFrame, excluded: np.ndarray, kept: np.ndarray, exclude: Labels, notes: list[Note]
) -> None:
    """Note regions that went with another label, as one with no rows but "all ages" does."""
    for header in (each for each in body if names_a_region(each) and each not in exclude):
        affected, remaining = distinct(body[header][excluded]), set(distinct(body[header][kept]))
        lost = [label for label in affected if label and label not in remaining]
        if 0 < len(lost) < len(affected):
            notes.append(regions_lost_to_exclusion(header, lost))
