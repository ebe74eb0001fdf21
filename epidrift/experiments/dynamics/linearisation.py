"""A model's SDE, linearised at any time and state: dξ = J ξ dt + G dW."""

import numpy as np

from epidrift.experiments.dynamics.arrays import finite
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.structure.jacobians import jacobian


class Linearisation:
    """The Itô drift with its Jacobian J, and the noise G."""

    def __init__(self, model: Model) -> None:
        self.model, equations = model, model.sde.equations
        drift = equations.drift_in("ito")
        self._jacobian = jacobian(equations, drift, range(len(drift)))
        self._drift = equations.evaluator(equations.at_positive_parts(drift))
        self._noise = equations.evaluator(
            equations.at_positive_parts(equations.entries[len(drift) :])
        )

    def drift(self, t: float, x: Array) -> tuple[Array, Array]:
        """The drift, and its Jacobian."""
        return self._drift(t, x, self.model.sde.values), self.jacobian(t, x)

    def jacobian(self, t: float | Array, x: Array) -> Array:
        """At (…, states), as (…, states, states). An entry without a value is 0."""
        return finite(self._jacobian(t, x, self.model.sde.values))

    def noise(self, t: float, x: Array) -> Array:
        """(states, independent sources)."""
        equations = self.model.sde.equations
        fields = np.zeros((1 + equations.sources.size, len(x)))
        fields[*equations.entry_places[len(x) :].T] = self._noise(t, x, self.model.sde.values)
        noise = fields[1:].T
        return np.asarray(noise @ equations.factor_matrix if equations.factor else noise)
