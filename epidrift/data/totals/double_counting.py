"""What to say, and what to leave out, when adding up would count people twice."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from epidrift.data.cells.names import quoted
from epidrift.data.cells.vocabulary import names_a_total
from epidrift.data.tables.counts import Records
from epidrift.data.tables.selection import Selection
from epidrift.data.totals.overlaps import Overlap, find_overlaps
from epidrift.data.totals.series import Identity, Panel
from epidrift.errors import listing

_LONGEST_ADVICE = 12


@dataclass(frozen=True)
class Totals:
    panel: Panel
    # The series of each record.
    codes: Any
    certain: Sequence[Overlap]
    suspects: Sequence[Overlap]
    selection: Selection

    @classmethod
    def of(cls, records: Records, identity: Identity, selection: Selection) -> Self:
        identity = identity.by_position(records)
        panel = Panel.of(records, identity)
        found = find_overlaps(panel) or _labelled(panel)
        certain, suspects = ([each for each in found if each.certain == c] for c in (True, False))
        return cls(panel, identity.codes, certain, suspects, selection)

    @property
    def can_be_dropped(self) -> bool:
        return all(each.leaves_parts for each in self.certain)

    def certain_records(self) -> Any:
        return self._series(self.certain)[self.codes]

    def finding(self, overlaps: Sequence[Overlap]) -> str:
        each = (f"{self._name(self._series([one]))} looks like {one.role}" for one in overlaps)
        return "; ".join(each)

    def advice(self, overlaps: Sequence[Overlap], adding: str = "") -> str:
        """Ways to count everyone once. `adding` is the keyword that a sum still needs."""
        ways = []
        if all(each.leaves_parts for each in overlaps):
            # A suspect is found among what the certain ones leave.
            labels = self.panel.any_of(self._series([*self.certain, *overlaps]))
            if labels and (
                sum(map(len, labels.values())) <= _LONGEST_ADVICE or not overlaps[0].certain
            ):
                ways.append(
                    f"to add up the rest, pass {adding}{self.selection.leaving_out(labels)}"
                )
            elif overlaps[0].certain:
                ways.append(f"to add up the rest, pass {adding}totals='drop'")
        if overlaps[0].is_whole and (
            kept := self.panel.all_of(whole := self._series(overlaps[:1]))
        ):
            keywords = adding * int(whole.sum() > 1) + self.selection.keeping(kept)
            ways.append(f"to read it alone, pass {keywords}")
        return "; ".join(ways) or "delete those rows"

    def _series(self, overlaps: Sequence[Overlap]) -> Any:
        return self.panel.labels.index.isin(np.concatenate([each.series for each in overlaps]))

    def _name(self, series: Any) -> str:
        if labels := self.panel.any_of(series) or self.panel.all_of(series):
            named = (f"{quoted(each)} in {header!r}" for header, each in labels.items())
            several = any(len(each) > 1 for each in labels.values())
            return "each of " * several + " with ".join(named)
        if self.panel.labels.columns.empty:
            return f"row {listing(np.flatnonzero(series) + 1)} of each date"
        return "each of " + quoted(map("/".join, self.panel.labels[series].to_numpy()))


def _labelled(panel: Panel) -> list[Overlap]:
    """A label can raise a doubt that the numbers do not bear out."""
    for _, column in panel.labels.items():
        labels = column.unique()
        if len(labels) > 1 and (totals := list(filter(names_a_total, labels))):
            series = panel.labels.index[column.isin(totals)]
            return [Overlap(series, "a total by its name", certain=False)]
    return []
