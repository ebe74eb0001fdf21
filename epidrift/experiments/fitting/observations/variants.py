"""Models with more parameters than were declared: for observations, and for rates that change."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.observations.distributions import Binomial
from epidrift.experiments.fitting.observations.measures import Measured
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.models.expressions.functions import Less, Where, exact
from epidrift.models.expressions.symbols import TIME, Parameters, parameters_in
from epidrift.models.model import Model, revised
from epidrift.models.tracing.shapes import named_numbers


def with_observation_parameters(
    model: Model, record: ObservedData, typical: Mapping[str, float]
) -> Model:
    """New names to be estimated come last, so the symbols in the equations keep their meaning."""
    laws = record.observe.values()
    named = [setting for law in laws for setting in law.settings.values()]
    owned = {*model.sde.equations.states.names, *model.sde.outputs.layout.names}
    named += [law.of for law in laws if isinstance(law, Binomial) and law.of not in owned]
    added = {
        name: value
        for name, value in typical.items()
        if name in named and name not in model.sde.equations.parameters
    }
    if not added:
        return model
    layout, vector = named_numbers("parameters", "parameter", {**model.parameters, **added})
    equations = dataclasses.replace(model.sde.equations, parameters=layout)
    return revised(model, dataclasses.replace(model.sde, equations=equations, values=vector))


def change_times(model: Model, changes_at: object, record: ObservedData) -> dict[str, list[float]]:
    if not isinstance(changes_at, Mapping):
        raise EpidriftError(
            f"changes_at must map parameters to times or dates, as in {{'beta': [30, 60]}}, "
            f"not {changes_at!r}."
        )
    found = {}
    for name, given in changes_at.items():
        model.sde.equations.parameters.locate(name)
        if np.ndim(model.parameters.get(name, ())):
            raise EpidriftError(
                f"changes_at takes parameters that are single numbers, and {name!r} belongs to an "
                "array. Multiply the array by a new parameter, and let that change."
            )
        moments = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        times = [record.clock.time(f"changes_at[{name!r}]", each) for each in moments]
        if not times or (np.diff([model.t_start, *times, record.times[-1]]) <= 0).any():
            raise EpidriftError(
                f"changes_at[{name!r}] must increase, after {record.clock.name(model.t_start)} "
                f"and before {record.clock.name(record.times[-1])}, where the fitted data end. "
                f"Got {given!r}."
            )
        found[name] = times
    return found


def piecewise(
    model: Model, measured: Measured, changes: Mapping[str, list[float]]
) -> tuple[Model, Measured]:
    """Each changing parameter becomes an array, with a component for each period."""
    old = model.sde.equations
    repeated = {name: [model.parameters[name]] * (len(at) + 1) for name, at in changes.items()}
    layout, vector = named_numbers("parameters", "parameter", {**model.parameters, **repeated})
    swaps: dict[Expr, Expr] = {}
    formulas = [*old.formulas, *model.sde.outputs.formulas, *model.sde.start_formulas.values()]
    formulas += model.sde.searched
    formulas += [*model.sde.written.values(), *(entry for column in measured for entry in column)]
    for symbol, place in parameters_in(formulas).items():
        owner, offset = old.parameters.owner(place)
        name = layout.names[owner]
        now = [
            Parameters(layout.size)[i]
            for i in layout.locate(name).ravel()[offset:][: len(changes.get(name, [])) + 1]
        ]
        for time in reversed(changes.get(name, [])):
            now[-2:] = [Where(Less(TIME, exact(time)), *now[-2:])]
        swaps[symbol] = now[0]
    for rule in old.events:
        if any(each.xreplace(swaps).has(TIME) for each in rule.schedule):
            raise EpidriftError(
                f"changes_at names a parameter that sets the time of {rule.name}. Leave it out."
            )
    sde = model.sde.rewritten(lambda formula: formula.xreplace(swaps), layout, vector)
    return revised(model, sde), [[entry.xreplace(swaps) for entry in each] for each in measured]
