"""What a fit or a posterior says of one series: the checks at one point, and how it was made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.accuracy.settling import Settled
from epidrift.experiments.fitting.accuracy.shifts import Shift
from epidrift.experiments.fitting.filtering.predictions import prediction_notes, prediction_table
from epidrift.experiments.fitting.filtering.replicates import FILTERS, ReplicatedFilter
from epidrift.experiments.fitting.filtering.start_checks import start_notes
from epidrift.experiments.fitting.forecasts.uncertainty import FittedModel
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.fitting.storage.records import storable
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note
from epidrift.reports.tables import with_error

_PARTICLES, _FEWER = 10_000, 2000  # for the predictions of a fit, and of an update
_SHIFTS = {
    "estimate": "Its error in an estimate, in standard errors",
    "likelihood": "Its error in the log-likelihood",
}


@storable
@dataclass(frozen=True, eq=False)
class Account:
    """What a page says of the data and the filter. Being plain, it needs no model.

    Attributes:
        name, time_unit: The model's.
        values, positions: The unknowns at which the checks were made, and where each name stands.
        particles: The number in each filter.
        data, data_facts, file_notes: What was fitted, so that a reader can see if it was as meant.
        workings: How the filter was run, and how it coped.
    """

    name: str
    time_unit: str
    solver: str
    values: Array
    positions: Mapping[str, Array]
    particles: int
    data: pd.DataFrame
    data_facts: Mapping[str, str]
    file_notes: Sequence[str]
    workings: Mapping[str, str]


def examine(
    problem: FittingProblem,
    fitted: FittedModel,
    shifts: Sequence[Shift],
    values: Array,
    panel_size: int,
    is_update: bool,
    generator: np.random.Generator,
    pool: Pool,
) -> tuple[dict[str, Any], list[Note]]:
    """Check the model against its data, at some `values` of the unknowns.

    It gives those attributes of an `Inference` that follow from the values, and the doubts.
    """
    space, model = fitted.state_space, problem.unknowns.applied_to(problem.model, values)
    filters = ReplicatedFilter.run(space, values, fitted.particles, generator, pool)
    predictions = prediction_table(space, values, _FEWER if is_update else _PARTICLES, generator)
    notes = [
        *problem.notes,
        *prediction_notes(predictions, space, panel_size),
        *filters.notes,
        *Settled(space, None, shifts).notes,
        *start_notes(space, model),
    ]
    account = Account(
        name=model.name,
        time_unit=model.time_unit,
        solver=space.solver.name,
        values=values,
        positions=problem.unknowns.positions,
        particles=fitted.particles,
        data=_data_table(problem),
        data_facts=_data_facts(problem),
        file_notes=space.data.file_notes,
        workings=_workings(fitted, filters, shifts),
    )
    return {
        "log_likelihood": filters.log_likelihood,
        "predictions": predictions,
        "health": filters.table,
        "observations": space.data.summary(),
        "_account": account,
    }, notes


def _data_table(problem: FittingProblem) -> pd.DataFrame:
    data = problem.state_space.data
    table = data.summary()
    rows = [np.flatnonzero(reported) for reported in data.reported.T]
    table.insert(0, "from", [data.label(each[0]) if each.size else "" for each in rows])
    table.insert(1, "to", [data.label(each[-1]) if each.size else "" for each in rows])
    table["sum"] = [f"{total:,.12g}" for total in table["sum"]]
    if (incomplete := (data.reported & (data.completeness < 1)).sum(axis=0)).any():
        table["incomplete"] = incomplete
    return table if table["increase_over"].any() else table.drop(columns="increase_over")


def _data_facts(problem: FittingProblem) -> dict[str, str]:
    data, all_data = problem.state_space.data, problem.all_data
    facts = {"Date of t = 0": data.calendar.label(0)} if data.calendar.origin else {}
    for name, times in (problem.options["changes_at"] or {}).items():
        starts = enumerate(map(data.calendar.label, [data.t_start, *times]))
        facts[f"Periods of {name}"] = ", ".join(f"[{i}] from {start}" for i, start in starts)
    if len(all_data) > len(data):
        facts["Held out"] = f"{all_data.label(len(data))} to {all_data.label(-1)}"
    return facts


def _workings(
    fitted: FittedModel, filters: ReplicatedFilter, shifts: Sequence[Shift]
) -> dict[str, str]:
    space, ess = fitted.state_space, filters.table["effective_particles"]
    facts = {"Filters": "none is needed, as the model has no noise"}
    if fitted.particles > 1:
        facts = {
            "Filters": f"{FILTERS} of {fitted.particles:,} particles each",
            "Fewest effective particles": f"{ess.min():,.0f}, at {space.data.label(ess.argmin())}",
        }
    # Of each kind the largest comes last, and so stays.
    largest = {
        _SHIFTS[shift.kind]: with_error(abs(shift.size), shift.se)
        for shift in sorted(shifts, key=lambda shift: abs(shift.size))
        if shift.kind in _SHIFTS
    }
    step = {"Solver": space.solver.name, "Longest step": f"{space.dt:.6g}"}
    return facts | step | dict(sorted(largest.items()))
