"""Notes on the model itself over the span of the data, which any use of a filter may give."""

from collections.abc import Iterable, Set

from epidrift.experiments.diagnostics import stuck_wording
from epidrift.experiments.timing import held_table_notes, timing_doubts
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note

_FEWEST_TABLE_ROWS = 9  # A shorter table is a ramp, whose ends are meant to hold.


@note
def particles_stuck(events: list[str]) -> Wording:
    return stuck_wording("On some particles", events)


def stuck_notes(stuck_events: Iterable[Set[str]]) -> list[Note]:
    """One note for the events whose conditions stuck in any of some filters, if there are any."""
    events = sorted(set[str]().union(*stuck_events))
    return [particles_stuck(events)] if events else []


def span_notes(model: Model, t_end: float) -> list[Note]:
    """Notes on the rates up to a time, such as a table of covariates that ends too soon."""
    return [*timing_doubts(model, t_end), *held_table_notes(model, t_end, _FEWEST_TABLE_ROWS)]
