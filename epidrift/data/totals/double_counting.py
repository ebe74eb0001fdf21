"""Series that would be counted twice: how to name them to the user, and how to leave them out."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from epidrift.data.tables.records import Records
from epidrift.data.tables.selection import Labels, Selection
from epidrift.data.totals.agreement import Evidence
from epidrift.data.totals.overlaps import Overlap, Role, find_overlaps
from epidrift.data.totals.panel import Panel
from epidrift.data.totals.series import SeriesIndex
from epidrift.data.wording import arguments, keyword, quoted
from epidrift.errors import listing

# Advice lists up to this many labels to exclude. Beyond that it says to drop the totals.
_MOST_LABELS = 12
# Leaving out the series of such a doubt is no cure.
_DOUBTS_OF_THE_REST = Role.TOTAL_OF_TIERS, Role.EXCEEDED, Role.SUM_OF_LARGE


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
    clauses = (f"{each.subject} {each.role.value.format(tiers=each.tiers)}" for each in overlaps)
    return "; ".join(dict.fromkeys(clauses))


class Remedies(NamedTuple):
    """The keywords of `read_cases` for two ways to count everyone once. Either may be empty."""

    read_it_alone: dict[str, object]
    add_the_rest: dict[str, object]

    def __str__(self) -> str:
        ways = {"to read it alone": self.read_it_alone, "to add up the rest": self.add_the_rest}
        clauses = [f"{aim}, pass {arguments(way)}" for aim, way in ways.items() if way]
        return "; ".join(clauses) or f"keep one tier with {keyword('where')}, or delete those rows"


class DoubleCounts:
    """The overlaps among the series of a file.

    Attributes:
        certain: Those that can be dropped.
        doubt: The strongest sign of an overlap in the rest, if there is any.
        is_proved: Whether the rest adds up to a total that is among them.
        is_settled: Whether the rest may be taken not to overlap. In a file that is known to have
            totals, a weaker sign is enough to leave that open.
        is_refused: Whether a sum of all the series would certainly count people twice.
    """

    def __init__(self, records: Records, series: SeriesIndex, selection: Selection) -> None:
        self.selection = selection
        self.panel = Panel.of(records, series)
        self.certain, self.doubt, self.is_proved = find_overlaps(self.panel)
        evidence = self.doubt.evidence if self.doubt else Evidence.NONE
        self.is_settled = evidence < (Evidence.NEAR if self.certain else Evidence.SHARED_NOISE)
        self.is_refused = bool(self.certain) or evidence == Evidence.CERTAIN

    def refusal(self, is_adding: bool = True) -> str:
        """The overlaps in a clause, and then the ways round them."""
        unsettled = [self.doubt] if self.doubt and not self.is_settled else []
        overlaps = [*unsettled, *self.certain]
        ways = str(self.remedies(overlaps, is_adding))
        beyond = (
            ". No rows that could be dropped are sure to leave everyone once" if unsettled else ""
        )
        return f"{described(map(self.summary, overlaps))}{beyond}. {ways[0].upper()}{ways[1:]}."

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
        tiers = (self.panel.mask(each.tier) for each in overlaps if each.tier is not None)
        alone = (
            (add_up if tier.sum() > 1 else {}) | {"where": self.selection.keeping(labels)}
            for tier in tiers
            if (labels := self.panel.labels_for(tier, "where"))
        )
        return Remedies(next(alone, {}), add_up | leaving_out if leaving_out else {})

    def _leaving_out(self, overlaps: Sequence[Overlap]) -> dict[str, object]:
        """The keyword that leaves some overlaps out of a sum, if any does."""
        if overlaps[0] is not self.doubt:
            return self.excluding(overlaps) or {"totals": "drop"}
        # A doubt is found among what the certain ones leave, so those must go too.
        is_cure = overlaps[0].role not in _DOUBTS_OF_THE_REST
        return self.excluding([*self.certain, *overlaps]) if is_cure else {}

    def excluding(self, overlaps: Sequence[Overlap]) -> dict[str, object]:
        """The `exclude` that leaves out just some overlaps, if a few labels do."""
        labels = self.panel.labels_for(self.mask(overlaps), "exclude")
        are_few = labels and sum(map(len, labels.values())) <= _MOST_LABELS
        return {"exclude": self.selection.leaving_out(labels)} if labels and are_few else {}

    def mask(self, overlaps: Sequence[Overlap]) -> np.ndarray:
        """Whether each series belongs to one of some overlaps."""
        return self.panel.mask([number for each in overlaps for number in each.series])
