"""What each column of the data observes, as formulas in the model's symbols."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.fitting.observations.distributions import Binomial, Setting
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Entry, Numbers, RankBelow
from epidrift.models.model import Coefficient, Model
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import entries

Bounds = Mapping[str, tuple[float, float]]
"""The least and the greatest value of each name that is estimated."""


class ColumnFormulas(NamedTuple):
    """The formulas behind one column of the data.

    Attributes:
        quantity: What is observed. For a binomial, that is the probability.
        settings: The reported fraction, and then those of the distribution, such as its size.
        trials: Those of a binomial, if they come from the model and not from the data.
    """

    quantity: Expr
    settings: Mapping[str, Expr]
    trials: Expr | None = None

    @property
    def terms(self) -> list[Expr]:
        """All the formulas, in the order of the attributes."""
        trials = [] if self.trials is None else [self.trials]
        return [self.quantity, *self.settings.values(), *trials]

    @property
    def running_total(self) -> int:
        """The position in `terms` of the one whose increase may be observed."""
        return 0 if self.trials is None else -1

    @property
    def reported_share(self) -> Expr:
        """The share of that total which is reported. A binomial's probability is part of it."""
        return self.settings["fraction"] * (1 if self.trials is None else self.quantity)

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> "ColumnFormulas":
        return ColumnFormulas(
            rewrite(self.quantity),
            {name: rewrite(setting) for name, setting in self.settings.items()},
            None if self.trials is None else rewrite(self.trials),
        )


def trace_observations(model: Model, data: ObservedData, bounds: Bounds) -> list[ColumnFormulas]:
    """The formulas of each column. A setting that is estimated is checked by its `bounds`."""
    formulas = []
    for column, (name, law) in enumerate(data.observe.items()):
        subject = f"observe[{name!r}]"
        quantity = _quantity(model, subject, law.of)
        settings = {
            key: _by_row(data.times, data.fractions[name])
            if key == "fraction" and name in data.fractions
            else _setting(model, f"The {key} of {subject}", setting, bounds, law.is_positive(key))
            for key, setting in law.settings.items()
        }
        trials = None
        if isinstance(law, Binomial) and not data.has_trials(column):
            trials = _quantity(model, f"The trials of {subject}", law.trials)
        formulas.append(ColumnFormulas(quantity, settings, trials))
    return formulas


def _by_row(times: Array, values: Array) -> Expr:
    """The step function that has each value up to its time, and the last for good. NaN is none."""
    given = ~np.isnan(values)
    return Entry(Numbers(values[given]), RankBelow(Numbers(times[given]), TIME))


def _quantity(model: Model, role: str, of: Setting) -> Expr:
    """The formula of a number, a function or a name. The name of an array stands for its sum."""
    if not isinstance(of, str):
        return _traced(model, role, of) if callable(of) else exact(of)
    equations = model.sde.equations
    namespaces = (
        (equations.states, equations.x),
        model.sde.outputs,
        (equations.parameters, equations.p),
    )
    for layout, formulas in namespaces:
        if of in layout:
            return sympy.Add(*(formulas[place] for place in layout.locate(of).flat))
    raise unknown("state", of, [*model.states, *model.outputs])


def _setting(model: Model, role: str, setting: Setting, bounds: Bounds, positive: bool) -> Expr:
    """The formula of a setting. Here a name is that of a single parameter, or else of an output."""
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
    # A lower bound of zero is allowed: only the bound itself is then invalid.
    if positive and (least < 0 or (least == 0 and setting not in bounds)):
        raise EpidriftError(f"{role} is {setting!r}, which can be {least:g}. Keep it above zero.")
    return model.sde.equations.p[place]


def _traced(model: Model, role: str, function: Coefficient) -> Expr:
    """The formula of a function of (t, x, p) that returns one number."""
    result = trace(
        role, function, model.sde.arguments(model.t_end), functools.partial(entries, role)
    )
    if result.size != 1:
        raise EpidriftError(
            f"{role} returns {result.size} values. Return one: add them up with np.sum, or observe "
            "each in a column of its own."
        )
    return result.item()
