"""The diagnostics of `compare` and `convergence`, which are those of their fine solution."""

from collections.abc import Iterable

from epidrift.experiments.diagnostics import DiagnosticCounts, Diagnostics
from epidrift.experiments.timing import timing_doubts, timing_notes
from epidrift.models.model import Model
from epidrift.notes import Note


def limit_review(
    model: Model,
    t_end: float,
    tally: DiagnosticCounts,
    notes: Iterable[Note],
    doubts: Iterable[Note],
) -> Diagnostics:
    """The diagnostics, with `notes` on the steps. The `doubts`, and any more, are warned of."""
    doubts = [*doubts, *timing_doubts(model, t_end), *filter(None, [tally.stuck()])]
    tally.warn_of(doubts)
    return tally.summary([*doubts, *notes, *timing_notes(model, t_end)])
