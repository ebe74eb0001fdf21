"""Notes on estimating the start of a state, which may do other than the user expects."""

from collections.abc import Iterator

from epidrift.errors import listing
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.models.model import Model
from epidrift.models.structure.totals import conserved_totals
from epidrift.notes import Note, Wording, note
from epidrift.reports.tables import cell

_NOTABLE_CHANGE = 0.01  # of a population. It is a rule of thumb.


@note
def starts_are_rounded(starts: list[str]) -> Wording:
    return (
        f"Each particle rounds {listing(starts)} to whole individuals, so the likelihood moves in "
        "steps there.",
        "Read that estimate and its interval to the nearest one.",
    )


@note
def population_changes(starts: list[str], before: float, after: float) -> Wording:
    return (
        f"Estimating {listing(starts)} takes the population from {cell(before)} to {cell(after)}.",
        "To keep it, let the starts follow a parameter, as in "
        "initial={'S': lambda p: p.N - p.I0, 'I': lambda p: p.I0}, and estimate that.",
    )


def start_notes(state_space: StateSpaceModel, fitted: Model) -> Iterator[Note]:
    """Notes on the estimated starts, given the model at its estimates."""
    sde = state_space.model.sde
    starts = {each.place: each.label for each in state_space.unknowns if each.initial}
    if not starts:
        return
    rounded = [label for state, label in starts.items() if state in sde.equations.integer_states]
    if rounded and state_space.solver.whole:
        yield starts_are_rounded(rounded)

    # A start that is estimated alone adds to the population, or takes from it. Whoever estimates
    # the largest compartment means that to happen.
    values = fitted.sde.values
    for total in conserved_totals(sde.equations):
        members = sde.equations.states_in([total])
        estimated = [starts[state] for state in sorted(members & starts.keys())]
        largest = max(members, key=lambda state: abs(sde.start[state]))
        evaluate = sde.equations.evaluator([total])
        before = float(evaluate(0, sde.with_values(values).start, values)[0])
        after = float(evaluate(0, fitted.sde.start, values)[0])
        changed = abs(after - before) > _NOTABLE_CHANGE * abs(before) > 0
        if estimated and changed and largest not in starts:
            yield population_changes(estimated, before, after)
            return
