"""Models with more parameters than were declared: for observations, and for rates that change."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.observations.distributions import Binomial
from epidrift.experiments.fitting.observations.formulas import ColumnFormulas
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.models.expressions.functions import Less, Where, exact
from epidrift.models.expressions.symbols import TIME, Parameters, parameters_in
from epidrift.models.model import Model, revised
from epidrift.models.tracing.shapes import named_numbers
from epidrift.spelling import argument

ChangeTimes = Mapping[str, list[float]]
"""For each parameter that changes, the times at which it takes a new value."""


def with_observation_parameters(
    model: Model, data: ObservedData, estimated: Mapping[str, float]
) -> Model:
    """The model with a parameter for each `estimated` name that only the observations use.

    The new parameters come last, so the symbols in the equations keep their meaning.
    """
    laws, equations = data.observe.values(), model.sde.equations
    quantities = {*equations.states.names, *model.sde.outputs.layout.names}
    used = [setting for law in laws for setting in law.settings.values()]
    used += [law.of for law in laws if isinstance(law, Binomial) and law.of not in quantities]
    added = {
        name: value
        for name, value in estimated.items()
        if name in used and name not in equations.parameters
    }
    if not added:
        return model
    layout, values = named_numbers("parameters", "parameter", {**model.parameters, **added})
    equations = dataclasses.replace(equations, parameters=layout)
    return revised(model, dataclasses.replace(model.sde, equations=equations, values=values))


def one_or_many(given: Any) -> list[Any]:
    """An argument that is one date or time, or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def change_times(model: Model, changes_at: object, data: ObservedData) -> ChangeTimes:
    """The argument `changes_at`, checked and in model time."""
    if not isinstance(changes_at, Mapping):
        raise EpidriftError(
            f"{argument('changes_at')} must map parameters to times or dates, as in "
            f"{{'beta': [30, 60]}}, not {changes_at!r}."
        )
    changes = {}
    for name, given in changes_at.items():
        model.sde.equations.parameters.locate(name)  # It refuses an unknown name.
        if np.ndim(model.parameters.get(name, ())):
            raise EpidriftError(
                f"{argument('changes_at')} takes parameters that are single numbers, and {name!r} "
                "belongs to an array. If this is a fit's .model, give the declared model. "
                "Otherwise multiply the array by a new parameter, and let that change."
            )
        times = [data.time(f"changes_at[{name!r}]", each) for each in one_or_many(given)]
        if not times or (np.diff([model.t_start, *times, data.times[-1]]) <= 0).any():
            raise EpidriftError(
                f"changes_at[{name!r}] must increase, after {data.calendar.label(model.t_start)} "
                f"and before {data.label(-1)}, where the fitted data end. Got {given!r}."
            )
        changes[name] = times
    return changes


def with_piecewise_parameters(
    model: Model, observed: Sequence[ColumnFormulas], changes: ChangeTimes
) -> tuple[Model, list[ColumnFormulas]]:
    """The model and its observations, with each changing parameter a step function of time.

    Such a parameter becomes an array with a component for each period. That moves the parameters
    after it, so every parameter's symbol is replaced.
    """
    sde = model.sde
    arrays = {name: [model.parameters[name]] * (len(times) + 1) for name, times in changes.items()}
    layout, values = named_numbers("parameters", "parameter", {**model.parameters, **arrays})
    symbols = Parameters(layout.size)
    formulas = [
        *sde.equations.formulas,
        *sde.outputs.formulas,
        *sde.start_formulas.values(),
        *sde.searched,
        *sde.written.values(),
        *(term for column in observed for term in column.terms),
    ]
    replacements: dict[Expr, Expr] = {}
    for symbol, place in parameters_in(formulas).items():
        owner, offset = sde.equations.parameters.owner(place)
        name = layout.names[owner]
        times = changes.get(name, [])
        places = layout.locate(name).ravel()[offset : offset + len(times) + 1]
        replacements[symbol] = _step_function([symbols[each] for each in places], times)

    def rewrite(formula: Expr) -> Expr:
        return formula.xreplace(replacements)

    for rule in sde.equations.events:
        if any(rewrite(each).has(TIME) for each in rule.schedule):
            raise EpidriftError(
                f"{argument('changes_at')} names a parameter that sets the time of {rule.name}. "
                "Leave it out."
            )
    changed = revised(model, sde.rewritten(rewrite, layout, values))
    return changed, [column.rewritten(rewrite) for column in observed]


def _step_function(levels: Sequence[Expr], times: Sequence[float]) -> Expr:
    """The formula that is `levels[0]` before `times[0]`, then `levels[1]`, and so on."""
    formula = levels[-1]
    for level, end in reversed(list(zip(levels[:-1], times, strict=True))):
        formula = Where(Less(TIME, exact(end)), level, formula)
    return formula
