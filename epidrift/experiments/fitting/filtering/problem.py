"""What `fit`, `sample` and `backtest` all begin with: a model, its data and its unknowns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.step import choose_step, filter_solver
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.experiments.fitting.observations.added_parameters import (
    change_times,
    with_observation_parameters,
    with_piecewise_parameters,
)
from epidrift.experiments.fitting.observations.formulas import (
    Bounds,
    ColumnFormulas,
    trace_observations,
)
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.window_checks import window_notes
from epidrift.models.expressions.tables import places_in
from epidrift.models.model import Model
from epidrift.models.structure.graph import dependencies
from epidrift.notes import Note


class FittingProblem(NamedTuple):
    """A state-space model with unknowns.

    Attributes:
        state_space: It has the rows to fit, and a model with any parameters that were added.
        all_data: Those rows and the held-out ones.
        data_notes: Signs that the data are misread.
        step_notes: Any doubt about the default step, at the model's declared values.
        options: The keywords that set this problem up again.
    """

    state_space: StateSpaceModel
    unknowns: Unknowns
    all_data: ObservedData
    data_notes: list[Note]
    step_notes: list[Note]
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        model: Model,
        all_data: ObservedData,
        bounds: Bounds,
        *,
        changes_at: object = None,
        hold_out: float | None = None,
        dt: float | None,
        solver: str,
        typical: Mapping[str, float] | None = None,
        keyword: str = "estimate",
    ) -> Self:
        """Check the arguments of these names in a public call, and set the problem up.

        Args:
            typical: The values at which to declare the parameters that only observations use. By
                default they are the middles of the bounds.
            keyword: The argument that gave the bounds, for errors to name.
        """
        data = all_data.without_last(hold_out)
        typical = typical or {
            name: math.sqrt(low * high) if low > 0 else (low + high) / 2
            for name, (low, high) in bounds.items()
        }
        model = with_observation_parameters(model, data, typical)
        formulas = trace_observations(model, data, bounds)
        changes = {} if changes_at is None else change_times(model, changes_at, data)
        if changes:
            model, formulas = with_piecewise_parameters(model, formulas, changes)
        unknowns = Unknowns.of(model, bounds, keyword)
        _require_effects(model, unknowns, formulas)
        scheme = filter_solver(solver, model)
        dt, step_notes = choose_step(model, data, scheme, dt)
        return cls(
            state_space=StateSpaceModel(model, data, formulas, scheme, dt, unknowns.members),
            unknowns=unknowns,
            all_data=all_data,
            data_notes=[*all_data.index_notes, *window_notes(model, all_data, formulas)],
            step_notes=step_notes,
            options={
                "changes_at": changes or None,
                "hold_out": hold_out,
                "dt": dt,
                "solver": solver if scheme.whole else None,
                "origin": data.calendar.label(0) if data.calendar.origin else None,
            },
        )


def _require_effects(model: Model, unknowns: Unknowns, observed: Sequence[ColumnFormulas]) -> None:
    """Refuse an unknown that reaches no observation, either directly or through the states."""
    equations = model.sde.equations
    formulas = [term for column in observed for term in column.terms]
    states = dependencies(equations).upstream(equations.states_in(formulas))
    estimated_starts = {each.place for each in unknowns.members if each.initial}
    for state in states:
        formulas += equations.inputs_of(state)
        if state in model.sde.start_formulas and state not in estimated_starts:
            formulas.append(model.sde.start_formulas[state])
    parameters = places_in(formulas)
    for each in unknowns.members:
        if each.place not in (states if each.initial else parameters):
            raise EpidriftError(
                f"{each.label!r} has no effect on what is observed, so it cannot be estimated. "
                "Leave it out, or observe a state that it acts on."
            )
