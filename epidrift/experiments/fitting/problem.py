"""What a likelihood, a fit, a posterior and a backtest begin with: a model, data and unknowns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import pandas as pd

from epidrift.errors import EpidriftError
from epidrift.experiments.draws import OBSERVATION_PARAMETERS
from epidrift.experiments.fitting.accuracy.choice import first_step
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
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
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.tables import places_in
from epidrift.models.formulas.own_times import with_own_times
from epidrift.models.model import Model, revised
from epidrift.models.structure.graph import dependencies
from epidrift.notes import Note


class FittingProblem(NamedTuple):
    """A state-space model with unknowns.

    Attributes:
        model: The user's, with any parameters that were added.
        state_space: It has the rows to fit, the first step to try, and the model as it is stepped.
        all_data: Those rows and the held-out ones.
        notes: Signs that the data are misread, and any doubt about the solver.
        options: The keywords that set this problem up again.
        added: The parameters that only the observations have.
    """

    model: Model
    state_space: StateSpaceModel
    unknowns: Unknowns
    all_data: ObservedData
    notes: list[Note]
    options: dict[str, Any]
    added: list[str]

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
        declared, model = model.parameters, with_observation_parameters(model, data, typical)
        formulas = trace_observations(model, all_data, bounds)
        changes = {} if changes_at is None else change_times(model, changes_at, data)
        if changes:
            model, formulas = with_piecewise_parameters(model, formulas, changes)
        unknowns = Unknowns.of(model, bounds, keyword)
        _require_effects(model, unknowns, formulas)
        step = first_step(model, data, solver, dt, searching=bool(bounds))
        free = [each.place for each in unknowns.members if not each.initial]
        stepped, equations = step.model, with_own_times(model.sde.equations, free, model.t_start)
        if equations is not model.sde.equations:
            stepped = revised(model, replace(stepped.sde, equations=equations))
        return cls(
            model=model,
            state_space=StateSpaceModel(
                stepped, data, formulas, step.solver, step.dt, step.is_given, unknowns.members
            ),
            unknowns=unknowns,
            all_data=all_data,
            notes=[*all_data.index_notes, *window_notes(model, all_data, formulas), *step.doubts],
            options={
                "changes_at": changes or None,
                "hold_out": hold_out,
                "dt": dt,
                "solver": None if solver == "auto" else step.solver.name,
                "origin": data.calendar.label(0) if data.calendar.origin else None,
            },
            added=[name for name in model.parameters if name not in declared],
        )

    def draws_table(self, values: Array, index: pd.Index) -> pd.DataFrame:
        """Some (unknowns, draws) as the table that `simulate` takes."""
        table = pd.DataFrame(values.T, index, self.unknowns.labels)
        table.attrs[OBSERVATION_PARAMETERS] = self.added
        return table


def acting_on(model: Model, unknowns: Unknowns, observed: Sequence[ColumnFormulas]) -> list[bool]:
    """Whether each unknown reaches some observations, either directly or through the states."""
    equations = model.sde.equations
    formulas = [term for column in observed for term in column.terms]
    states = dependencies(equations).upstream(equations.states_in(formulas))
    estimated_starts = {each.place for each in unknowns.members if each.initial}
    for state in states:
        formulas += equations.inputs_of(state)
        if state in model.sde.start_formulas and state not in estimated_starts:
            formulas.append(model.sde.start_formulas[state])
    parameters = places_in(formulas)
    return [each.place in (states if each.initial else parameters) for each in unknowns.members]


def _require_effects(model: Model, unknowns: Unknowns, observed: Sequence[ColumnFormulas]) -> None:
    if len(unknowns) and not all(acts := acting_on(model, unknowns, observed)):
        raise EpidriftError(
            f"{unknowns.labels[acts.index(False)]!r} has no effect on what is observed, so it "
            "cannot be estimated. Leave it out, or observe a state that it acts on."
        )
