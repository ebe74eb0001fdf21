"""Adding up the records of each time, once it is clear that each person is in only one of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import distinct
from epidrift.data.cells.vocabulary import names_counts
from epidrift.data.tables.line_lists import SHARE_OF_SLIPS, may_be_line_list
from epidrift.data.tables.records import Records
from epidrift.data.tables.selection import Choice, Selection
from epidrift.data.totals.double_counting import DoubleCounts, OverlapSummary, Remedies, described
from epidrift.data.totals.series import SeriesIndex
from epidrift.data.totals.single import copies_left_out
from epidrift.data.wording import arguments, keyword, quoted, some_times
from epidrift.errors import EpidriftError, listing, plural
from epidrift.notes import Note, note
from epidrift.spelling import argument

# Rows with counts up to this can be alike by chance, as in a list of single cases.
_SMALL_COUNT = 5
_SHARES_SHOWN = 3


@note
def rows_added(most: int, headers: list[str], name: str, shares: list[tuple[str, float]]) -> str:
    by = f", by {quoted(headers)}" if headers else ""
    largest = listing(f"{quoted([label])} {share:.0%}" for label, share in shares)
    among = f" The largest shares of {name} are: {largest}." if shares else ""
    return f"The sum has at most {plural(most, 'row')} for each date{by}.{among}"


@note
def no_total_found() -> str:
    return f"No row was shown to be a total, so {argument('totals', 'drop')} left none out."


@note
def rest_not_proved() -> tuple[str, str]:
    return (
        "No total shows that the rows which were added count everyone once. A row that is only a "
        "part of another, as a city is of its region, cannot be told from different people.",
        f"If the file has tiers, read one with {keyword('where')}.",
    )


@note
def blank_terms_skipped(name: str, terms: int, times: pd.Index) -> str:
    return f"{name} leaves out {terms:,} blank terms, on {some_times(times)}."


@note
def blank_sums() -> str:
    return (
        "A sum is blank where any term is; to add up the others, pass "
        f"{argument('skip_blanks', True)}."
    )


@note
def fewer_terms(most: int, times: pd.Index) -> str:
    return f"Fewer than {most} rows were added up on {some_times(times)}."


@note
def only_totals(times: pd.Index) -> str:
    return f"Only totals are there on {some_times(times)}."


@note
def labels_not_added(names: list[str]) -> str:
    return f"{quoted(names)} tells the rows of a date apart, and was not added up."


@note
def measures_added(header: str, where: Choice) -> str:
    return (
        f"Rows of different {header!r} were added up; to keep one kind, pass "
        f"{argument('where', where)}."
    )


@note
def totals_left_out(overlaps: list[OverlapSummary]) -> str:
    return f"These were left out of the sum: {described(overlaps)}."


@note
def may_be_counted_twice(overlap: OverlapSummary, remedies: Remedies) -> tuple[str, str]:
    return (
        f"People may be counted twice: {described([overlap])}.",
        f"If it is, {remedies}. {_how_to_add_all()}",
    )


@note
def copies_added(rows: pd.Index) -> str:
    return f"Rows that repeat an earlier one were added too: {listing(rows)}."


@note
def repeated_labels_added(rows: pd.Index) -> tuple[str, str]:
    return (
        f"Rows with the date and the labels of an earlier one were added too: {listing(rows)}.",
        "If they are corrections, delete the earlier ones.",
    )


def _how_to_add_all(found: DoubleCounts | None = None) -> str:
    """The advice for a false alarm. If that may be only a doubt, certain totals must stay out."""
    if found and found.certain and not found.is_settled:
        way = found.excluding(found.certain)
        return (
            f"If the first of those is wrong, pass {arguments(way | {'totals': 'add'})}."
            if way
            else ""
        )
    return f"If they are different people, pass {argument('totals', 'add')}."


def added_up(
    records: Records, selection: Selection, totals: str | None, skip_blanks: bool, notes: list[Note]
) -> pd.DataFrame:
    """The sums by time. A blank term makes its sum blank, since a part would pass for the whole.

    `totals` and `skip_blanks` are the keywords of `read_cases`.
    """
    if len(records) > len(records.times):
        records = _each_person_once(records, selection, totals, notes)
    else:
        notes.append(rows_added(1, [], "", []))
    times, terms = records.times, records.per_time
    sums, skipped = {}, []
    for name, values in records.counts.items():
        is_blank = np.isnan(values)
        blanks = np.bincount(records.time_codes[is_blank], minlength=len(times))
        total = np.bincount(records.time_codes, np.where(is_blank, 0, values), len(times))
        sums[name] = np.where(blanks < terms if skip_blanks else blanks == 0, total, np.nan)
        if (partial := (blanks > 0) & (blanks < terms)).any():
            skipped.append(blank_terms_skipped(name, int(blanks[partial].sum()), times[partial]))
    if skipped:
        notes.extend(skipped if skip_blanks else [blank_sums()])
    if (short := (terms > 0) & (terms < terms.max())).any():
        notes.append(fewer_terms(int(terms.max()), times[short]))
    if not terms.all():
        notes.append(only_totals(times[terms == 0]))
    return pd.DataFrame(sums, times)[terms > 0]


def _each_person_once(
    records: Records, selection: Selection, totals: str | None, notes: list[Note]
) -> Records:
    """The records that may be added up: without copies and totals, and without labels as counts."""
    series = SeriesIndex.of(records)
    if labels := [name for name in records.counts if name in series.keys]:
        notes.append(labels_not_added(labels))
    for header in series.kinds():
        where = selection.keeping({header: distinct(series.keys[header])[:1]})
        notes.append(measures_added(header, where))
    kept = np.ones(len(records), bool)
    if totals != "add":
        kept = ~_copies_to_drop(records, series, totals == "drop", notes)
    series = series.told_apart(records)
    if totals != "add":
        found = DoubleCounts(records, series, selection)
        if not found.is_settled if totals == "drop" else found.is_refused:
            verb = "would" if found.is_refused else "may"
            ways = f"{found.refusal()} {_how_to_add_all(found)}".strip()
            raise EpidriftError(f"Adding up {verb} count people twice: {ways}")
        kept &= ~found.mask(found.certain)[series.codes]
        if found.certain:
            notes.append(totals_left_out(list(map(found.summary, found.certain))))
        elif totals and kept.all():
            notes.append(no_total_found())
        if doubt := found.doubt:
            notes.append(may_be_counted_twice(found.summary(doubt), found.remedies([doubt])))
        elif totals and not found.is_proved:
            notes.append(rest_not_proved())
    notes.append(_what_is_added(records, series, kept))
    records = records if kept.all() else records.subset(kept)
    return replace(records, counts={n: v for n, v in records.counts.items() if n not in labels})


def _what_is_added(records: Records, series: SeriesIndex, kept: np.ndarray) -> Note:
    """The note on the `kept` records: how many they are, and which series have most of the sum."""
    name = series.counted(records)[0]
    sizes = np.bincount(series.codes[kept], np.nan_to_num(abs(records.counts[name][kept])))
    labels = series.labels(records).loc[:, lambda labels: labels.nunique() > 1]
    shares = [
        (
            f"row {at + 1}" if labels.empty else "/".join(filter(None, labels.iloc[at])),
            float(sizes[at] / sizes.sum()),
        )
        for at in np.argsort(-sizes, kind="stable")[:_SHARES_SHOWN]
        if sizes[at]
    ]
    return rows_added(int(np.bincount(records.time_codes[kept]).max()), list(labels), name, shares)


def _copies_to_drop(
    records: Records, series: SeriesIndex, may_drop: bool, notes: list[Note]
) -> np.ndarray:
    """Which records are copies by mistake. Any other repeats of a time and its labels are noted."""
    if not series.repeats.any():
        return series.repeats
    copies = records.copies()
    # Where labels tell the other rows apart, a copy is a slip. Otherwise it may be a second case.
    labels_suffice = series.count > 1 and (series.repeats & ~copies).mean() < SHARE_OF_SLIPS
    are_large = any((abs(each[copies]) > _SMALL_COUNT).any() for each in records.counts.values())
    if labels_suffice and are_large:
        if not may_drop:
            raise EpidriftError(
                "Adding up would count people twice: these rows repeat an earlier one: "
                f"{listing(records.row_numbers(copies))}. To add up the rest, pass "
                f"{argument('totals', 'drop')}. {_how_to_add_all()}"
            )
        notes.append(copies_left_out(records.row_numbers(copies)))
        return copies
    if copies.any():
        notes.append(copies_added(records.row_numbers(copies)))
    elif series.count > 1 and not series.is_unlabelled:
        notes.append(repeated_labels_added(records.row_numbers(series.repeats)))
    if series.is_unlabelled and not any(map(names_counts, records.counts)):
        notes.append(may_be_line_list())
    return np.zeros_like(copies)
