"""Series that would be counted twice: how to name them to the user, and how to leave them out."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from epidrift.data.tables.records import Records
from epidrift.data.tables.selection import Labels, Selection
from epidrift.data.totals.overlaps import Overlap, Role, find_overlaps
from epidrift.data.totals.panel import Panel
from epidrift.data.totals.series import SeriesIndex
from epidrift.data.wording import arguments, quoted
from epidrift.errors import listing

# Advice lists up to this many labels to exclude. Beyond that it says to drop the totals.
_MOST_LABELS = 12


class OverlapSummary(NamedTuple):
    """An overlap as the user can find it in the file: by labels if they single it out."""

    role: Role
    tiers: int
    labels: Labels | None
    rows: list[list[str]]
    """All the labels of each of its series."""
    positions: list[int]
    """The place of each series among the rows of a time, from 1."""

    @property
    def subject(self) -> str:
        """The series in words, as in "'NA' in 'region'"."""
        if self.labels:
            named = " with ".join(f"{quoted(each)} in {h!r}" for h, each in self.labels.items())
            return f"each of {named}" if max(map(len, self.labels.values())) > 1 else named
        if any(self.rows):
            return f"each of {quoted(map('/'.join, self.rows))}"
        return f"row {listing(self.positions)} of each date"


def described(overlaps: Iterable[OverlapSummary]) -> str:
    """A clause for each overlap, as in "'NA' in 'region' looks like the total of the others"."""
    return "; ".join(
        f"{each.subject} looks like {each.role.value.format(tiers=each.tiers)}" for each in overlaps
    )


class Remedies(NamedTuple):
    """The keywords of `read_cases` for two ways to count everyone once. Either may be empty."""

    add_the_rest: dict[str, object]
    read_it_alone: dict[str, object]

    def __str__(self) -> str:
        ways = {"to add up the rest": self.add_the_rest, "to read it alone": self.read_it_alone}
        clauses = [f"{aim}, pass {arguments(way)}" for aim, way in ways.items() if way]
        return "; ".join(clauses) or "delete those rows"


class DoubleCounts:
    """The overlaps among the series of a file: the `certain` ones, and the `suspects`.

    `series_codes` gives each record's series in the `panel`.
    """

    def __init__(self, records: Records, series: SeriesIndex, selection: Selection) -> None:
        series = series.by_position(records) if series.is_unlabelled else series
        self.series_codes = series.codes
        self.selection = selection
        self.panel = Panel.of(records, series)
        found = find_overlaps(self.panel)
        self.certain = [each for each in found if each.is_certain]
        self.suspects = [each for each in found if not each.is_certain]

    def refusal(self, is_adding: bool = True) -> str:
        """The certain overlaps in a clause, and then a sentence on the ways round them."""
        ways = str(self.remedies(self.certain, is_adding))
        return f"{described(map(self.summary, self.certain))}. {ways[0].upper()}{ways[1:]}."

    def summary(self, overlap: Overlap) -> OverlapSummary:
        panel, series = self.panel, self.mask([overlap])
        return OverlapSummary(
            overlap.role,
            overlap.tiers,
            labels=panel.labels_for(series, "exclude") or panel.labels_for(series, "where"),
            rows=panel.labels[series].to_numpy().tolist(),
            positions=(np.flatnonzero(series) + 1).tolist(),
        )

    def remedies(self, overlaps: Sequence[Overlap], is_adding: bool = True) -> Remedies:
        """The ways round some overlaps. `is_adding` says that `add_up` has been passed already."""
        add_up: dict[str, object] = {} if is_adding else {"add_up": True}
        leaving_out = self._leaving_out(overlaps)
        alone: dict[str, object] = {}
        first = self.mask(overlaps[:1])
        if overlaps[0].covers_everyone and (labels := self.panel.labels_for(first, "where")):
            alone = (add_up if first.sum() > 1 else {}) | {"where": self.selection.keeping(labels)}
        return Remedies(add_up | leaving_out if leaving_out else {}, alone)

    def _leaving_out(self, overlaps: Sequence[Overlap]) -> dict[str, object]:
        """The keyword that leaves some overlaps out of a sum, if any does."""
        if any(each.tiers > 1 for each in overlaps):
            return {}
        # A suspect is found among what the certain ones leave, so those must go too.
        labels = self.panel.labels_for(self.mask([*self.certain, *overlaps]), "exclude")
        if overlaps[0].is_certain and (not labels or sum(map(len, labels.values())) > _MOST_LABELS):
            return {"totals": "drop"}
        return {"exclude": self.selection.leaving_out(labels)} if labels else {}

    def mask(self, overlaps: Sequence[Overlap]) -> np.ndarray:
        """Whether each series belongs to one of some overlaps."""
        return self.panel.mask([number for each in overlaps for number in each.series])
