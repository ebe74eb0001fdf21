"""The frame of a file that should have one row for each time, or else why it has more."""

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import distinct, holds_text, is_blank, sample
from epidrift.data.cells.names import label_key
from epidrift.data.cells.numbers import is_numeric
from epidrift.data.cells.vocabulary import names_a_region, names_counts, time_unit
from epidrift.data.tables.line_lists import how_to_count
from epidrift.data.tables.records import Records
from epidrift.data.tables.selection import Choice, Selection
from epidrift.data.totals.double_counting import DoubleCounts, described
from epidrift.data.totals.overlaps import Role
from epidrift.data.totals.series import SeriesIndex
from epidrift.data.wording import arguments, quoted, time_name
from epidrift.errors import EpidriftError, listing
from epidrift.notes import Note, note
from epidrift.spelling import argument


@note
def copies_left_out(rows: pd.Index) -> str:
    return f"Rows that repeat an earlier one were left out: {listing(rows)}."


@note
def mixed_regions(labels: list[str], where: Choice) -> str:
    return (
        f"The series mixes rows of {quoted(labels)}; to keep one, pass {argument('where', where)}."
    )


def only_row_per_time(records: Records, selection: Selection, notes: list[Note]) -> pd.DataFrame:
    """The counts by time. Exact copies are left out, and rows that differ are an error."""
    if len(records) > len(records.times):
        # One time is enough to show that a long file has many regions.
        fullest = records.subset(records.time_codes == records.per_time.argmax())
        for some in (fullest, records):
            copies = some.copies()
            clashes = np.flatnonzero(np.bincount(some.time_codes[~copies]) > 1)
            if len(clashes):
                raise _several_rows(records, clashes[0], selection)
        notes.append(copies_left_out(records.row_numbers(copies)))
        records = records.subset(~copies)
    _note_mixed_regions(records.labels, selection, notes)
    order = np.argsort(records.time_codes, kind="stable")  # which is quick where they are in order
    counts = {
        name: values[order].astype(float, copy=False) for name, values in records.counts.items()
    }
    return pd.DataFrame(counts, records.times, copy=False)


def _note_mixed_regions(labels: pd.DataFrame, selection: Selection, notes: list[Note]) -> None:
    """Note regions that report on different days. They never clash, and pass for one series."""
    for header, column in labels.items():
        if header not in selection.where and (names_a_region(header) or _names_spans(column)):
            names = list({label_key(name): name for name in distinct(column) if name}.values())
            if len(names) > 1:
                notes.append(mixed_regions(names, selection.keeping({header: names[:1]})))


def _names_spans(column: pd.Series) -> bool:
    """Whether a column says what span each row is for, such as a week or a whole year."""
    return holds_text(column) and all(each.isalpha() and time_unit(each) for each in sample(column))


def _several_rows(records: Records, time_code: int, selection: Selection) -> EpidriftError:
    """The error for a time with several rows. It says how they differ, and what to pass."""
    clash = records.subset(records.time_codes == time_code)
    clash = clash.subset(~clash.copies())
    time = time_name(records.times[time_code])
    finding = f"{time} has {len(clash)} rows ({listing(clash.row_numbers())})"
    series = SeriesIndex.of(records)
    columns = series.keys or {h: each for h, each in clash.labels.items() if not names_counts(h)}
    labels = {header: column.iloc[clash.label_codes] for header, column in columns.items()}
    differing = {header: column for header, column in labels.items() if len(distinct(column)) > 1}
    if kinds := [header for header in series.kinds() if header in differing]:
        return EpidriftError(f"{finding}, {_select_one(kinds[0], differing, selection)}.")

    found = DoubleCounts(records, series.told_apart(records), selection)
    if found.is_refused:
        return EpidriftError(f"{finding}, and {found.refusal(is_adding=False)}")
    if not differing:
        return EpidriftError(
            f"{finding}, with different counts. If they are parts of one total, pass "
            f"{argument('add_up', True)}. If this is a line list, {how_to_count()}. Otherwise "
            "delete all but one."
        )
    # Names make a better example than codes, and a country a better one than a province.
    header = min(differing, key=lambda h: (is_numeric(differing[h]), is_blank(differing[h]).sum()))
    finding += f", {_select_one(header, differing, selection)}"
    # A large share alone is left for the sum to tell of.
    if found.doubt and found.doubt.role is not Role.HALF:
        return EpidriftError(
            f"{finding}. Before a sum, note that {described([found.summary(found.doubt)])}. If it "
            f"is, {found.remedies([found.doubt], is_adding=False)}. If they are different "
            f"people, pass {arguments({'add_up': True, 'totals': 'add'})}."
        )
    return EpidriftError(f"{finding}, or add them up with {argument('add_up', True)}.")


def _select_one(header: str, labels: dict[str, pd.Series], selection: Selection) -> str:
    """The clause that says how the rows differ in a column, and how to keep its first label."""
    names = distinct(labels[header])
    where = argument("where", selection.keeping({header: names[:1]}))
    return f"which differ in {header!r}: {quoted(names)}. Select one with {where}"
