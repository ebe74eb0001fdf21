"""From many rows for each date to one."""

from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import distinct, holds_text, is_blank, joint_codes, sample
from epidrift.data.cells.names import label_key, quoted
from epidrift.data.cells.numbers import is_numeric
from epidrift.data.cells.vocabulary import names_a_measure, names_a_region, names_counts, time_unit
from epidrift.data.tables.counts import Records
from epidrift.data.tables.line_lists import TO_COUNT
from epidrift.data.tables.selection import Selection
from epidrift.data.totals.double_counting import Totals
from epidrift.data.totals.series import Identity
from epidrift.data.wording import some_times, time_name
from epidrift.errors import EpidriftError, listing

_ADD_ALL = "If they are different people, pass totals='add'."
# Rows with counts up to this can be alike by chance, as in a list of single cases.
_SMALL_COUNT = 5


def only_row_per_date(records: Records, selection: Selection, notes: list[str]) -> pd.DataFrame:
    """The counts on their dates alone, or an error that says how the rows of a date differ."""
    if len(records.at) > len(records.times):
        # One date is enough to show that a long file has many regions.
        for some in (_subset(records, records.at == np.bincount(records.at).argmax()), records):
            at = some.at[~(copies := _copies(some))]
            if len(clashes := np.flatnonzero(np.bincount(at) > 1)):
                raise _several_rows(records, clashes[0], selection)
        notes.append(f"Rows that repeat an earlier one were left out: {_rows(records, copies)}.")
        records = _subset(records, ~copies)
    _note_mixed_regions(records.labels, selection, notes)
    in_order = (records.at[1:] > records.at[:-1]).all()
    order = slice(None) if in_order else np.argsort(records.at)
    return pd.DataFrame(
        {n: v[order].astype(float) for n, v in records.counts.items()}, records.times, copy=False
    )


def added_up(
    records: Records, selection: Selection, totals: str | None, skip_blanks: bool, notes: list[str]
) -> pd.DataFrame:
    """The sum for each date. A blank term makes it blank, as a part would mislead."""
    if len(records.at) > len(records.times):
        records = _each_person_once(records, selection, totals, notes)
    sizes = np.bincount(records.at, minlength=len(records.times))
    sums, partial = {}, np.zeros(len(sizes), bool)
    for name, values in records.counts.items():
        blank = np.isnan(values)
        blanks = np.bincount(records.at[blank], minlength=len(sizes))
        total = np.bincount(records.at, np.where(blank, 0, values), len(sizes))
        sums[name] = np.where(blanks < (sizes if skip_blanks else 1), total, np.nan)
        partial |= (some := (blanks > 0) & (blanks < sizes))
        if skip_blanks and some.any():
            notes.append(
                f"{name} leaves out {blanks[some].sum():,} blank terms, on "
                f"{some_times(records.times[some])}."
            )
    if partial.any() and not skip_blanks:
        notes.append(
            "A sum is blank where any term is; to add up the others, pass skip_blanks=True."
        )
    if len(short := records.times[(sizes < sizes.max()) & (sizes > 0)]):
        notes.append(f"Fewer than {sizes.max()} rows were added up on {some_times(short)}.")
    if len(lost := records.times[sizes == 0]):
        notes.append(f"Only totals are there on {some_times(lost)}.")
    return pd.DataFrame(sums, records.times)[sizes > 0]


def _each_person_once(
    records: Records, selection: Selection, totals: str | None, notes: list[str]
) -> Records:
    identity = Identity.of(records)
    if keys := [name for name in records.counts if name in identity.keys]:
        notes.append(f"{quoted(keys)} tells the rows of a date apart, and was not added up.")
    for header in _measures(identity):
        notes.append(
            f"Rows of different {header!r} were added up; to keep one kind, pass "
            f"{selection.keeping({header: distinct(identity.keys[header])[:1]})}."
        )
    dropped = np.zeros(len(records.at), bool)
    if totals != "add":
        dropped |= _repeats(records, identity, totals, notes)
        found = Totals.of(records, identity, selection)
        if found.certain and not (totals and found.can_be_dropped):
            raise EpidriftError(
                f"Adding up would count people twice: {found.finding(found.certain)}. "
                f"{_sentence(found.advice(found.certain))} {_ADD_ALL}"
            )
        if found.certain:
            dropped |= found.certain_records()
            notes.append(f"These were left out of the sum: {found.finding(found.certain)}.")
        notes += (
            f"People may be counted twice: {found.finding([each])}. If it is, "
            f"{found.advice([each])}. {_ADD_ALL}"
            for each in found.suspects
        )
    records = records._replace(counts={n: v for n, v in records.counts.items() if n not in keys})
    return _subset(records, ~dropped) if dropped.any() else records


def _repeats(records: Records, identity: Identity, totals: str | None, notes: list[str]) -> Any:
    """Records with the date and the labels of an earlier one, and which of them to leave out."""
    if not identity.again.any():
        return identity.again
    copies = _copies(records)
    large = any((abs(values[copies]) > _SMALL_COUNT).any() for values in records.counts.values())
    # Where labels tell the other rows apart, a copy is a slip. Otherwise it may be a second case.
    if large and identity.count > 1 and (identity.again & ~copies).mean() < 0.01:
        if not totals:
            raise EpidriftError(
                "Adding up would count people twice: these rows repeat an earlier one: "
                f"{_rows(records, copies)}. To add up the rest, pass totals='drop'. {_ADD_ALL}"
            )
        notes.append(f"Rows that repeat an earlier one were left out: {_rows(records, copies)}.")
        return copies
    if copies.any():
        notes.append(f"Rows that repeat an earlier one were added too: {_rows(records, copies)}.")
    elif identity.count > 1 and identity.again.mean() < 0.25:
        notes.append(
            "Rows with the date and the labels of an earlier one were added too: "
            f"{_rows(records, identity.again)}. If they are corrections, delete the earlier ones."
        )
    if identity.again.mean() >= 0.25 and not any(map(names_counts, records.counts)):
        notes.append(f"Nothing tells the rows of a date apart; if this is a line list, {TO_COUNT}.")
    return np.zeros_like(copies)


def _measures(identity: Identity) -> list[str]:
    """Columns that say what is counted, such as cases in one row and deaths in the next."""
    keys = identity.keys.items()
    several = ((header, distinct(column)) for header, column in keys)
    return [
        header
        for header, labels in several
        if len(labels) > 1 and (names_a_measure(header) or all(map(names_counts, labels[:20])))
    ]


def _subset(records: Records, kept: Any) -> Records:
    counts = {name: values[kept] for name, values in records.counts.items()}
    row = np.arange(len(records.labels))[records.row][kept]
    return records._replace(counts=counts, at=records.at[kept], row=row)


def _rows(records: Records, chosen: Any) -> str:
    return listing(records.labels.index[records.row][chosen].unique())


def _copies(records: Records) -> Any:
    """Whether each record equals an earlier one in its date, its labels and its counts."""
    labels = [column.iloc[records.row] for _, column in records.labels.items()]
    numbers = [pd.Series(each, copy=False) for each in (records.at, *records.counts.values())]
    return pd.Series(joint_codes([*numbers, *labels], len(records.at))[0]).duplicated().to_numpy()


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _note_mixed_regions(labels: pd.DataFrame, selection: Selection, notes: list[str]) -> None:
    """Regions that report on different days never clash, and would pass for one series."""
    for header in (h for h in labels if names_a_region(h) or _names_spans(labels[h])):
        names = {label_key(name): name for name in distinct(labels[header]) if name}
        if len(names) > 1 and header not in selection.where:
            notes.append(
                f"The series mixes rows of {quoted(names.values())}; to keep one, pass "
                f"{selection.keeping({header: list(names.values())[:1]})}."
            )


def _names_spans(column: pd.Series) -> bool:
    """Whether it says if a row is for a week or for a whole year."""
    return holds_text(column) and all(each.isalpha() and time_unit(each) for each in sample(column))


def _several_rows(records: Records, at: int, selection: Selection) -> EpidriftError:
    clash = _subset(records, records.at == at)
    clash = _subset(clash, ~_copies(clash))
    cause = (
        f"{time_name(records.times[at])} has {len(clash.at)} rows ({_rows(clash, clash.at == at)})"
    )
    identity = Identity.of(records)
    labels = {header: each.iloc[clash.row] for header, each in identity.keys.items()}
    labels = labels or {
        header: each.iloc[clash.row]
        for header, each in records.labels.items()
        if not names_counts(header)
    }
    differing = {header: each for header, each in labels.items() if len(distinct(each)) > 1}
    found = Totals.of(records, identity, selection)
    if not differing and not found.certain:
        return EpidriftError(
            f"{cause}, with different counts. If they are parts of one total, pass add_up=True. "
            f"If this is a line list, {TO_COUNT}. Otherwise delete all but one."
        )
    if measures := [header for header in _measures(identity) if header in differing]:
        differing = {measures[0]: differing[measures[0]]}
    elif found.certain:
        advice = _sentence(found.advice(found.certain, adding="add_up=True and "))
        return EpidriftError(f"{cause}, and {found.finding(found.certain)}. {advice}")
    # Names make a better example than codes, and a country a better one than a province.
    header = min(differing, key=lambda h: (is_numeric(differing[h]), is_blank(differing[h]).sum()))
    names = distinct(differing[header])
    message = (
        f"{cause}, which differ in {header!r}: {quoted(names)}. Select one with "
        f"{selection.keeping({header: names[:1]})}"
    )
    if measures:
        return EpidriftError(f"{message}.")
    if found.suspects:
        doubt, advice = (
            found.finding(found.suspects[:1]),
            found.advice(found.suspects[:1], "add_up=True and "),
        )
        return EpidriftError(
            f"{message}. Before a sum, note that {doubt}. If it is, {advice}. If they are "
            "different people, pass add_up=True and totals='add'."
        )
    return EpidriftError(f"{message}, or add them up with add_up=True.")
