"""From many rows for each date to one: selecting regions, and adding them up."""

import difflib
from collections.abc import Iterable, Mapping

import pandas as pd

from epidrift.data.counts import Records
from epidrift.data.findings import counted, days
from epidrift.data.layout import Table
from epidrift.data.names import find_column, label_key, quoted, words
from epidrift.data.numbers import is_numeric
from epidrift.errors import EpidriftError, listing, unknown

_TOTAL_WORDS = {"total", "totals", "totale", "totaal", "gesamt", "insgesamt", "summe", "sum", "all"}
_REGION_WORDS = {
    *("country", "state", "province", "region", "county", "district", "city", "location", "area"),
    *("pais", "provincia", "departamento", "estado", "municipio", "regione", "bundesland", "pays"),
}


def select(
    table: Table, where: Mapping[str, object], notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The rows that match in every column named, and the headers of those columns."""
    rows, headers = table.body, [find_column(name, table.body, "where") for name in where]
    for header, wanted in zip(headers, where.values(), strict=True):
        chosen = rows[header].isin(_spellings(rows[header], wanted))
        if table.date_column is not None:
            dates = table.dates[rows.index]
            _note_unlabelled(rows[header], chosen, dates, notes)
            _note_respelt(rows[header], chosen, dates, notes)
        rows = rows[chosen]
    return rows, headers


def _spellings(column: pd.Series, wanted: object) -> list[str]:
    """The labels in a column that mean the wanted one, or any in a list of them."""
    labels = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    keys = {label_key("" if label is None else label): label for label in labels}
    if not keys:
        raise EpidriftError(f"where= has an empty list for {column.name!r}. Give it a label.")
    present = {text: label_key(text) for text in column.unique()}
    for key, label in keys.items():
        if key not in present.values():
            raise unknown(f"where= label in {column.name!r}:", label, (t or "''" for t in present))
    return [text for text, key in present.items() if key in keys]


def _note_unlabelled(
    column: pd.Series, chosen: pd.Series, dates: pd.Series, notes: list[str]
) -> None:
    """A merged cell labels only the first of its rows, and the others would be lost."""
    below = (column == "") & ~chosen & chosen.shift(fill_value=False)
    if len(lost := column.index[below & dates.notna() & ~dates.isin(dates[chosen])]):
        notes.append(
            f"Rows with a blank {column.name!r} were left out, from row {lost[0]} on; "
            "if they belong to the label above them, fill it in."
        )


def _note_respelt(column: pd.Series, chosen: pd.Series, dates: pd.Series, notes: list[str]) -> None:
    """A like label that never shares a date with the chosen one may be the same place."""
    keys = {label_key(label) for label in column[chosen].unique()} - {""}
    beside = set(column[dates.isin(dates[chosen])].unique())

    def is_alike(key: str) -> bool:
        return any(each in key for each in keys) or bool(difflib.get_close_matches(key, keys))

    others = (label for label in column[dates.notna()].unique() if label not in beside)
    if alike := [label for label in others if is_alike(label_key(label))]:
        notes.append(
            f"Rows of {quoted(alike)} were left out; if that is the same {column.name!r}, "
            "list both spellings in where=."
        )


def only_row_per_date(records: Records, notes: list[str]) -> pd.DataFrame:
    """The counts on their dates alone, or an error that says how the rows of a date differ."""
    counts, labels = records
    rows = counts.index.get_level_values("row")
    if not counts.index.get_level_values("date").has_duplicates:
        _note_mixed_regions(labels, notes)
        return counts.droplevel("row")
    copies = _copies(counts, labels)
    kept = counts[~copies]
    clashes = kept.index.get_level_values("date").duplicated(keep=False)
    if clashes.any():
        day = kept.index[clashes][0][0]
        raise _several_rows(day, labels.loc[kept.loc[day].index])
    notes.append(
        f"Rows that repeat an earlier one were left out: {listing(rows[copies].unique())}."
    )
    _note_mixed_regions(labels, notes)
    return kept.droplevel("row")


def added_up(records: Records, notes: list[str]) -> pd.DataFrame:
    """The sum for each date. It is blank where any of its terms is, as a part would mislead."""
    counts, labels = records
    by_date = counts.groupby("date")
    sizes = by_date.size()
    sums = by_date.sum().where(by_date.count().eq(sizes, axis=0))
    if sizes.max() == 1:
        return sums
    if len(short := sizes.index[sizes < sizes.max()]):
        notes.append(
            f"Fewer than {sizes.max()} rows were added up on {counted(short, 'date')}: "
            f"{days(short)}."
        )
    if len(copies := counts.index[_copies(counts, labels)].unique("row")):
        notes.append(f"Rows that repeat an earlier one were added too: {listing(copies)}.")
    totals = [
        label
        for _, column in labels.items()
        if len(distinct := column.unique()) > 1
        for label in distinct
        if words(label) & _TOTAL_WORDS
    ]
    one_is_half = (2 * by_date.max() == sums).all() & (sums > 0).any()
    if totals or (sizes.max() > 2 and one_is_half.any()):
        suspect = quoted(totals) or "One row of each date"
        notes.append(f"{suspect} may be a total, and so counted twice; leave it out with where=.")
    return sums


def _note_mixed_regions(labels: pd.DataFrame, notes: list[str]) -> None:
    """Regions that report on different days never clash, and would pass for one series."""
    for header, column in labels.items():
        names = {label_key(name): name for name in column.unique() if name}
        if len(names) > 1 and words(header) & _REGION_WORDS:
            notes.append(
                f"The series mixes rows of {quoted(names.values())}; "
                f"to keep one, pass where={{{header!r}: ...}}."
            )


def _copies(counts: pd.DataFrame, labels: pd.DataFrame) -> pd.Series:
    """Whether each record equals an earlier one in its date, its labels and its counts."""
    dates, rows = (counts.index.get_level_values(level) for level in ("date", "row"))
    parts = [dates.to_frame(), labels.loc[rows], counts]
    records = pd.concat([part.set_axis(counts.index) for part in parts], axis=1, ignore_index=True)
    return records.duplicated()


def _several_rows(day: pd.Timestamp, labels: pd.DataFrame) -> EpidriftError:
    cause = f"{day:%Y-%m-%d} has {len(labels)} rows ({listing(labels.index)})"
    differing = [header for header in labels if labels[header].nunique() > 1]
    if not differing:
        return EpidriftError(
            f"{cause}, with different counts. Select one with where=, delete the others, "
            "or pass add_up=True if they are parts of one total."
        )
    # Names make a better example than codes, and a country a better one than a province.
    header = min(differing, key=lambda each: (is_numeric(labels[each]), (labels[each] == "").sum()))
    names = labels[header].unique()
    return EpidriftError(
        f"{cause}, which differ in {header!r}: {quoted(names)}. "
        f"Select one with where={ {header: names[0]} }, or add them up with add_up=True."
    )
