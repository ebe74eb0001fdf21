"""Rows without a time. Units, footnotes and totals are left out, but no count is lost silently."""

import pandas as pd

from epidrift.data.cells.columns import as_text, texts_of
from epidrift.data.cells.names import label_key, words
from epidrift.data.cells.numbers import is_number
from epidrift.data.cells.vocabulary import names_counts
from epidrift.data.tables.times import RowTimes
from epidrift.data.wording import keyword, quoted
from epidrift.errors import EpidriftError, listing
from epidrift.notes import Note, note
from epidrift.spelling import argument


@note
def undated_rows_left_out(first_cells: dict[int, str], noun: str) -> str:
    rows = (f"{row} ({quoted([cell])})" for row, cell in first_cells.items())
    return f"Rows without a {noun} were left out: {listing(rows)}."


def without_undated_rows(
    rows: pd.DataFrame, times: RowTimes, notes: list[Note]
) -> tuple[pd.DataFrame, pd.Series]:
    """The rows that have a time, and their times. Counts with a faulty time are an error."""
    values = times.of_rows(rows)
    undated = values.isna().to_numpy()
    if not undated.any():
        return rows, values
    first_dated, last_dated = times.values.first_valid_index(), times.values.last_valid_index()
    noun = "date" if values.name == "date" else "time"
    texts = texts_of(rows[undated])
    written = as_text(times.written[texts.index])
    left_out = {}
    for row, time, cells in zip(texts.index, written, texts.to_numpy().tolist(), strict=True):
        has_counts = any(map(is_number, cells))
        # A blank above the last row may be a merged cell. In the last row it goes with totals.
        is_faulty = any(map(str.isdigit, time)) if time else row != times.values.index[-1]
        if is_faulty and has_counts:
            raise EpidriftError(
                f"{time!r} in row {row} of {times.header!r} is not a {noun}. {_remedy(time, times)}"
            )
        if first_dated < row < last_dated:
            _refuse_second_table(cells, list(rows), row)
        if has_counts or row < last_dated:  # A footnote needs no mention.
            left_out[row] = next(filter(None, cells))
    if left_out:
        notes.append(undated_rows_left_out(left_out, noun))
    return rows[~undated], values[~undated]


def _remedy(text: str, times: RowTimes) -> str:
    """What to do about a row with counts, whose time is this text."""
    if text and len(times.headers) == 1:
        return (
            f"Correct the row, leave it out with {argument('exclude', {times.header: text})}, or "
            f"name another column with {keyword('date')}."
        )
    return "Correct the row. If its blank stands for the cell above, fill it in."


def _refuse_second_table(cells: list[str], headers: list[str], row: int) -> None:
    """Refuse a title such as "Deaths", or another header. Pasted files may repeat the same one."""
    filled = list(filter(None, cells))
    keys, known = list(map(label_key, cells)), list(map(label_key, headers))
    is_title = len(filled) == 1 and len(words(filled[0])) <= 2 and names_counts(filled[0])
    is_other_header = len(filled) > 1 and keys != known and not set(keys).isdisjoint(known)
    if is_title or is_other_header:
        raise EpidriftError(
            f"Row {row} ({quoted(filled)}) seems to begin another table. Put each table in a file "
            "of its own."
        )
