"""Models with more parameters than were declared: for observations, and for rates that change."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.measures import Bounds, Measured
from epidrift.experiments.fitting.observed_data import ObservedData
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Less, Where, exact
from epidrift.models.formulas.symbols import TIME, symbols
from epidrift.models.model import Model, revised
from epidrift.models.tracing.shapes import named_numbers


def _substituted(equations: Equations, swaps: Mapping[Expr, Expr], **changes: Any) -> Equations:
    """The equations with expressions in place of some symbols, all at once."""
    return dataclasses.replace(
        equations,
        drift=tuple(entry.xreplace(swaps) for entry in equations.drift),
        columns=tuple(tuple(entry.xreplace(swaps) for entry in each) for each in equations.columns),
        transitions=tuple(t._replace(rate=t.rate.xreplace(swaps)) for t in equations.transitions),
        **changes,
    )


def with_observation_parameters(model: Model, record: ObservedData, bounds: Bounds) -> Model:
    """New names to be estimated come last, so the symbols in the equations keep their meaning."""
    named = [setting for each in record.observe.values() for setting in each.settings.values()]
    added = {
        name: math.sqrt(low * high) if low > 0 else (low + high) / 2
        for name, (low, high) in bounds.items()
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
        if not times or (np.diff([0, *times, record.times[-1]]) <= 0).any():
            raise EpidriftError(
                f"changes_at[{name!r}] must increase, after {record.clock.name(0)} and before "
                f"{record.clock.name(record.times[-1])}, where the fitted data end. Got {given!r}."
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
    p = symbols("p", layout.size)
    swaps: dict[Expr, Expr] = {}
    for name in layout.names:
        now = [p[place] for place in layout.locate(name).flat]
        for time in reversed(changes.get(name, [])):
            now[-2:] = [Where(Less(TIME, exact(time)), *now[-2:])]
        swaps |= dict(zip((old.p[i] for i in old.parameters.locate(name).flat), now, strict=True))
    equations = _substituted(old, swaps, parameters=layout)
    measured = [[entry.xreplace(swaps) for entry in column] for column in measured]
    sde = dataclasses.replace(model.sde, equations=equations, values=vector, exact=None)
    return revised(model, sde), measured
