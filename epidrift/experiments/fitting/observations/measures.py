"""Observations as expressions in a model's symbols."""

import functools
from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.fitting.observations.distributions import Binomial, Observation, Setting
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.models.expressions.functions import exact
from epidrift.models.model import Coefficient, Model
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import entries

Measured = Sequence[Sequence[Expr]]
"""For each column: the quantity that is observed, each setting, and any trials from the model."""
Bounds = Mapping[str, tuple[float, float]]


def trace_observations(model: Model, record: ObservedData, bounds: Bounds) -> Measured:
    measured = []
    for column, (name, law) in enumerate(record.observe.items()):
        subject = f"observe[{name!r}]"
        terms = [_quantity(model, subject, law.of)] + [
            _setting(model, f"The {key} of {subject}", setting, bounds, law.is_positive(key))
            for key, setting in law.settings.items()
        ]
        if isinstance(law, Binomial) and not record.has_trials(column):
            terms.append(_quantity(model, f"The trials of {subject}", law.trials))
        measured.append(terms)
    return measured


def rising_term(observation: Observation, terms: Sequence[Expr]) -> int:
    """The term of which an increase is observed."""
    return len(terms) - 1 if len(terms) > 1 + len(observation.settings) else 0


def _quantity(model: Model, role: str, of: Setting) -> Expr:
    if not isinstance(of, str):
        return _traced(model, role, of) if callable(of) else exact(of)
    equations, outputs = model.sde.equations, model.sde.outputs
    owners = (equations.states, equations.x), outputs, (equations.parameters, equations.p)
    for layout, formulas in owners:
        if of in layout:
            return sympy.Add(*(formulas[place] for place in layout.locate(of).flat))
    raise unknown("state", of, [*model.states, *model.outputs])


def _setting(model: Model, role: str, setting: Setting, bounds: Bounds, positive: bool) -> Expr:
    parameters = model.sde.equations.parameters
    if not isinstance(setting, str) or (setting in model.outputs and setting not in parameters):
        return _quantity(model, role, setting)
    if setting not in parameters or parameters.locate(setting).ndim:
        raise EpidriftError(
            f"{role} is {setting!r}, which is not a single parameter of the model. Give a number, "
            "declare the parameter, or give it bounds in the estimate of a fit."
        )
    place = int(parameters.locate(setting))
    least = bounds[setting][0] if setting in bounds else model.sde.values[place]
    if positive and (least < 0 or (least == 0 and setting not in bounds)):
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
