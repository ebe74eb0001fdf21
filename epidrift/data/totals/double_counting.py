"""Series that would be counted twice: how to name them to the user, and how to leave them out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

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
            columns = self.labels.items()
            named = " with ".join(f"{quoted(each)} in {header!r}" for header, each in columns)
            return f"each of {named}" if any(len(each) > 1 for _, each in columns) else named
        if any(self.rows):
            return f"each of {quoted(map('/'.join, self.rows))}"
        return f"row {listing(self.positions)} of each date"


def described(overlaps: Sequence[OverlapSummary]) -> str:
    """A clause for each overlap, as in "'NA' in 'region' looks like the total of the others"."""
    return "; ".join(
        f"{each.subject} looks like {each.role.value.format(tiers=each.tiers)}" for each in overlaps
    )


class Remedies(NamedTuple):
    """The keywords of `read_cases` for two ways to count everyone once. Either may be empty."""

    add_the_rest: dict[str, object]
    read_it_alone: dict[str, object]

    def clause(self) -> str:
        ways = {"to add up the rest": self.add_the_rest, "to read it alone": self.read_it_alone}
        clauses = [f"{aim}, pass {arguments(way)}" for aim, way in ways.items() if way]
        return "; ".join(clauses) or "delete those rows"

    def sentence(self) -> str:
        clause = self.clause()
        return f"{clause[0].upper()}{clause[1:]}."


@dataclass(frozen=True)
class DoubleCounts:
    """The overlaps among the series of a file: the certain ones, and those only suspected."""

    certain: Sequence[Overlap]
    suspects: Sequence[Overlap]
    panel: Panel
    series_codes: np.ndarray
    """The series of each record."""
    selection: Selection

    @classmethod
    def of(cls, records: Records, series: SeriesIndex, selection: Selection) -> Self:
        if series.is_unlabelled:
            series = series.by_position(records)
        panel = Panel.of(records, series)
        found = find_overlaps(panel)
        certain = [each for each in found if each.is_certain]
        suspects = [each for each in found if not each.is_certain]
        return cls(certain, suspects, panel, series.codes, selection)

    @property
    def can_be_dropped(self) -> bool:
        return all(each.can_be_dropped for each in self.certain)

    def certain_records(self) -> np.ndarray:
        """Whether each record belongs to a certain overlap."""
        return self._series(self.certain)[self.series_codes]

    def summaries(self, overlaps: Sequence[Overlap]) -> list[OverlapSummary]:
        return list(map(self._summary, overlaps))

    def remedies(self, overlaps: Sequence[Overlap], is_adding: bool = True) -> Remedies:
        """The ways round some overlaps. `is_adding` says that `add_up` has been passed already."""
        add_up: dict[str, object] = {} if is_adding else {"add_up": True}
        leaving_out = self._leaving_out(overlaps)
        alone: dict[str, object] = {}
        first = self._series(overlaps[:1])
        if overlaps[0].covers_everyone and (labels := self.panel.labels_to_keep(first)):
            alone = (add_up if first.sum() > 1 else {}) | {"where": self.selection.keeping(labels)}
        return Remedies(add_up | leaving_out if leaving_out else {}, alone)

    def _leaving_out(self, overlaps: Sequence[Overlap]) -> dict[str, object]:
        """The keyword that leaves some overlaps out of a sum, if any does."""
        if not all(each.can_be_dropped for each in overlaps):
            return {}
        # A suspect is found among what the certain ones leave, so those must go too.
        labels = self.panel.labels_to_exclude(self._series([*self.certain, *overlaps]))
        if overlaps[0].is_certain and (not labels or sum(map(len, labels.values())) > _MOST_LABELS):
            return {"totals": "drop"}
        return {"exclude": self.selection.leaving_out(labels)} if labels else {}

    def _series(self, overlaps: Sequence[Overlap]) -> np.ndarray:
        return self.panel.mask([number for each in overlaps for number in each.series])

    def _summary(self, overlap: Overlap) -> OverlapSummary:
        series = self._series([overlap])
        return OverlapSummary(
            overlap.role,
            overlap.tiers,
            labels=self.panel.labels_to_exclude(series) or self.panel.labels_to_keep(series),
            rows=self.panel.labels[series].to_numpy().tolist(),
            positions=(np.flatnonzero(series) + 1).tolist(),
        )
