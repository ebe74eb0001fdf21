"""Observations as expressions in a model's symbols."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import sympy
from sympy import Expr

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.fitting.observations import Observation, Setting
from epidrift.models.formulas.functions import exact
from epidrift.models.model import Coefficient, Model
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import entries

Measured = Sequence[Sequence[Expr]]
"""For each column: the quantity that is observed, and then each setting."""
Bounds = Mapping[str, tuple[float, float]]


def trace_observations(
    model: Model, observe: Mapping[Any, Observation], bounds: Bounds
) -> Measured:
    return [
        [
            _quantity(model, f"observe[{column!r}]", observation.of),
            *(
                _setting(model, f"The {argument} of observe[{column!r}]", setting, bounds)
                for argument, setting in observation.settings.items()
            ),
        ]
        for column, observation in observe.items()
    ]


def _quantity(model: Model, role: str, of: str | Coefficient) -> Expr:
    if not isinstance(of, str):
        return _traced(model, role, of)
    equations, outputs = model.sde.equations, model.sde.outputs
    for layout, formulas in ((equations.states, equations.x), outputs):
        if of in layout:
            return sympy.Add(*(formulas[place] for place in layout.locate(of).flat))
    raise unknown("state", of, [*model.states, *model.outputs])


def _setting(model: Model, role: str, setting: Setting, bounds: Bounds) -> Expr:
    if not isinstance(setting, str):
        return _traced(model, role, setting) if callable(setting) else exact(setting)
    parameters = model.sde.equations.parameters
    if setting not in parameters or parameters.locate(setting).ndim:
        raise EpidriftError(
            f"{role} is {setting!r}, which is not a single parameter of the model. Give a number, "
            "declare the parameter, or give it bounds in the estimate of a fit."
        )
    place = int(parameters.locate(setting))
    least = bounds[setting][0] if setting in bounds else model.sde.values[place]
    if least < 0 or (least == 0 and setting not in bounds):
        raise EpidriftError(f"{role} is {setting!r}, which can be {least:g}. Keep it above zero.")
    return model.sde.equations.p[place]


def _traced(model: Model, role: str, function: Coefficient) -> Expr:
    result = trace(
        role, function, model.sde.arguments(model.t_end), functools.partial(entries, role)
    )
    if result.size != 1:
        raise EpidriftError(
            f"{role} returns {result.size} values. Return one: add them up with np.sum, or observe "
            "each in a column of its own."
        )
    return result.item()
