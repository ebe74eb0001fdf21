"""A scenario of a fit as a model, in which each path has its own values of what was estimated."""

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.errors import EpidriftError, listing
from epidrift.experiments.fitting.observations.added_parameters import with_piecewise_parameters
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.tables import places_in
from epidrift.models.model import Model, revised
from epidrift.reports.tables import cell

Scenario = Mapping[str, Any] | Model | Callable[[Model], Model]
PerPath = dict[int, Array]
"""The parameters that differ by path, by their positions in some model."""
_SAME_FACTOR = 1e-9  # Ratios that agree to this share are one.


class Intervention(NamedTuple):
    """A model at typical values, and those of its parameters that differ by path."""

    model: Model
    per_path: PerPath

    @property
    def values(self) -> dict[str, Array]:
        """Each parameter by its label, as one value or as one for each path."""
        sde = self.model.sde
        values = enumerate(zip(sde.equations.parameters.labels, sde.values, strict=True))
        return {label: self.per_path.get(place, value) for place, (label, value) in values}


def intervention(scenario: Scenario, fitted: Intervention, problem: FittingProblem) -> Intervention:
    """What a scenario makes of the fitted model and its draws."""
    if isinstance(scenario, Mapping):
        layout = fitted.model.sde.equations.parameters
        given = {place for name in scenario for place in layout.locate(name).ravel().tolist()}
        kept = {place: row for place, row in fitted.per_path.items() if place not in given}
        return Intervention(fitted.model.with_parameters(**scenario), kept)
    if isinstance(scenario, Model):
        return _of_model(scenario, fitted, problem)
    if not callable(scenario):
        raise EpidriftError(
            "It must be a dict of values, a model or a function from a model to a model, not "
            f"{reprlib.repr(scenario)}."
        )
    return _of_function(scenario, fitted)


def _of_model(model: Model, fitted: Intervention, problem: FittingProblem) -> Intervention:
    """An estimated parameter is drawn where the model has left it as it was.

    That is as in the fit's own model, if any has its value from there, and else as it was declared.
    """
    changes = problem.options["changes_at"] or {}
    if changes := {k: t for k, t in changes.items() if not np.ndim(model.parameters.get(k, ()))}:
        model, _ = with_piecewise_parameters(model, [], changes)
    layout, its_layout = (each.sde.equations.parameters for each in (fitted.model, model))
    labels = {place: layout.label(place) for place in fitted.per_path}
    places = {
        k: int(its_layout.locate(name)) for k, name in labels.items() if name in its_layout.labels
    }

    def left_as_in(original: Model) -> PerPath:
        same = (k for k, own in places.items() if model.sde.values[own] == original.sde.values[k])
        return {places[place]: fitted.per_path[place] for place in same}

    return Intervention(model, left_as_in(fitted.model) or left_as_in(problem.model))


def _of_function(change: Callable[[Model], Model], fitted: Intervention) -> Intervention:
    """The function is applied to the model of each distinct draw."""

    def changed(model: Model) -> Model:
        if not isinstance(result := change(model), Model):
            raise EpidriftError(f"Its function must return a model, not {reprlib.repr(result)}.")
        return result

    typical, sde = changed(fitted.model), fitted.model.sde
    per_draw: PerPath = {}
    if not fitted.per_path:
        return Intervention(typical, {})
    draws, numbers = np.unique([*fitted.per_path.values()], axis=1, return_inverse=True)
    for number, draw in enumerate(draws.T):
        values = sde.values.copy()
        values[list(fitted.per_path)] = draw
        own = changed(revised(fitted.model, replace(sde, values=values))).sde
        if own.equations != typical.sde.equations:
            raise EpidriftError(
                "Its function writes an estimated value into the equations. Pass that on as a "
                "parameter, as in parameters=model.parameters."
            )
        for place in np.flatnonzero(own.values != typical.sde.values).tolist():
            usual = np.full(draws.shape[1], typical.sde.values[place])
            per_draw.setdefault(place, usual)[number] = own.values[place]
    return Intervention(typical, {place: row[numbers.ravel()] for place, row in per_draw.items()})


def differences(found: Intervention, fitted: Intervention) -> list[str]:
    """In words, all that a scenario changes. One that cannot follow on from the fit is refused."""
    model, sde, before = found.model, found.model.sde, fitted.values
    if missing := [state for state in fitted.model.states if state not in model.states]:
        raise EpidriftError(f"It lacks the state {listing(missing)}. Give it all that were fitted.")
    if model.time_unit != fitted.model.time_unit or model.origin not in (None, fitted.model.origin):
        raise EpidriftError("It differs from the fit in time_unit or origin. Give it the same.")
    read = set(places_in([*sde.equations.formulas, *sde.outputs.formulas]).tolist())
    changes = []
    for place, (label, values) in enumerate(found.values.items()):
        if label in before and np.any(values != before[label]):
            if place not in read:
                raise EpidriftError(
                    f"It changes {label!r}, which sets only the model's start or the reports. The "
                    "paths start from the fitted states, so change a rate, or add an event."
                )
            changes.append(_change(label, values, before[label]))
    if added := [state for state in model.states if state not in fitted.model.states]:
        changes.append(f"the further state {listing(added)}, from its initial value")
    layout, old = sde.equations.parameters, fitted.model.sde.equations
    if replace(old, parameters=layout) != sde.equations:
        changes.append("other equations")
    return changes


def _change(label: str, new: Array, old: Array) -> str:
    with np.errstate(all="ignore"):
        factors = np.ravel(new / old)
    if np.ptp(new) == 0:
        return f"{label} = {cell(np.ravel(new)[0])}"
    if np.allclose(factors, factors[0], rtol=_SAME_FACTOR, atol=0):
        return f"{label} × {cell(factors[0])}"
    return f"{label} from each draw, about {cell(np.median(new))}"
