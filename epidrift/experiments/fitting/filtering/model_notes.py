"""Notes on the model itself over the span of the data, which any use of a filter may give."""

from collections.abc import Iterable, Iterator, Set

from epidrift.experiments.diagnostics import stuck_wording
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.timing import held_table_notes, timing_doubts
from epidrift.models.expressions.tables import lookups_in
from epidrift.models.structure.reach import overruns_at
from epidrift.notes import Note, Wording, note

_FEWEST_TABLE_ROWS = 9  # A shorter table is a ramp, whose ends are meant to hold.


@note
def particles_stuck(events: list[str]) -> Wording:
    return stuck_wording("On some particles", events)


@note
def chances_averaged(series: object) -> Wording:
    return (
        f"The probability of {series!r} varies within a window, and one binomial with its mean "
        "stands for the trials there. That has the right mean but too much spread, so the "
        "log-likelihood is approximate, and intervals are too wide.",
        "For exact ones, count the reports in the model, with a transition of their own.",
    )


def stuck_notes(stuck_events: Iterable[Set[str]]) -> list[Note]:
    """One note for the events whose conditions stuck in any of some filters, if there are any."""
    events = sorted(set[str]().union(*stuck_events))
    return [particles_stuck(events)] if events else []


def span_notes(state_space: StateSpaceModel) -> list[Note]:
    """Notes on the rates and the observations over the data, as on a table that ends too soon."""
    model, data, legs = state_space.model, state_space.data, state_space.plan.legs
    notes = [
        *timing_doubts(model, data.t_end),
        *held_table_notes(model, data.t_end, _FEWEST_TABLE_ROWS),
    ]
    # An observation is read at the rows, but a share that accrues is read within each leg.
    shares = [column.share for column in state_space.columns if column.share is not None]
    terms = [term for column in state_space.columns for term in column.terms]
    readings = [
        (shares, (legs["begin"] + legs["end"]) / 2),
        ([term for term in terms if not any(share.has(term) for share in shares)], data.times),
    ]
    for formulas, times in readings:
        found = (
            overruns_at(model.sde.equations, model.sde.values, formulas, times)
            if lookups_in(formulas)
            else ()
        )
        notes += [each.note for each in found if each.grave or each.rows >= _FEWEST_TABLE_ROWS]
    return list(dict.fromkeys([*notes, *_binomial_notes(state_space)]))


def _binomial_notes(state_space: StateSpaceModel) -> Iterator[Note]:
    data, instant = state_space.data, state_space.propagator.grid.instant
    for column, jumps in state_space.share_jumps.items():
        starts, ends = data.window_starts[:, column] + instant, data.times - instant
        varies = jumps is None or (jumps.searchsorted(starts) < jumps.searchsorted(ends)).any()
        if varies and state_space.formulas[column].trials is not None:
            yield chances_averaged(list(data.observe)[column])
