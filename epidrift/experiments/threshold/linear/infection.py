"""A model with its infected states named, and what its formulas say before anything is solved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidrift.errors import EpidriftError, listing
from epidrift.experiments.threshold.linear.demographic import without_demographic_noise
from epidrift.experiments.threshold.linear.forcing import Forcing
from epidrift.experiments.threshold.linear.linearisation import Linearisation, linearise
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model


@dataclass(frozen=True, eq=False)
class Infection:
    model: Model
    infected: tuple[int, ...]

    @property
    def values(self) -> Array:
        return self.model.sde.values

    @cached_property
    def declared(self) -> Linearisation:
        return linearise(self.model.sde.equations, self.infected)

    @cached_property
    def linear(self) -> Linearisation:
        """Without demographic noise."""
        return without_demographic_noise(self.declared, self.values)

    @cached_property
    def forcing(self) -> Forcing:
        equations = self.linear.restricted(self.linear.feeders, self.values)
        return Forcing(equations, self.values, self.model.t_end)

    @cached_property
    def background_forcing(self) -> Forcing:
        equations = self.linear.restricted(self.linear.background, self.values, infection=False)
        return Forcing(equations, self.values, self.model.t_end)

    @cached_property
    def population(self) -> float:
        """The scale of the states that matter."""
        return float(np.abs(self.model.sde.start[self.linear.feeders]).max()) or 1.0

    @cached_property
    def reference(self) -> Array:
        """The start with no infection and no other state empty, so that every term shows."""
        start = self.model.sde.start
        x = np.where(start == 0, min(1e-6 * self.population, 1e-3), start)
        x[list(self.infected)] = 0
        return x

    def at_reference(self, t: Array) -> tuple[Array, Array, Array]:
        return t, np.broadcast_to(self.reference, (len(t), len(self.reference))), self.values

    def inflow(self, t: Array) -> Array:
        """Whether each infected state changes while all are empty, at each time."""
        return np.nan_to_num(self.linear.drift_at(*self.at_reference(t))[:, self.infected]) != 0

    def names(self, states: Array | list[int]) -> str:
        return listing(self.model.sde.equations.states.names_of(states))

    def require_closed(self, named: object) -> None:
        """Refuse a choice of infected states into which something flows for good."""
        linear, t = self.linear, self.forcing.times
        t = (
            t
            if self.forcing.kind == "irregular"
            else np.append(t[t > self.forcing.late], self._late)
        )
        if not (inflow := self.inflow(t)).any():
            return
        entered = np.array(self.infected)[inflow.any(axis=0)]
        point = self.at_reference(t[np.unique(inflow.argmax(axis=0))])
        jacobian = np.nan_to_num(linear.jacobian_at(*point))
        feeders = [i for i in linear.uninfected if jacobian[:, entered, i].any()]
        fed = [i for i in feeders if (jacobian[:, i, self.infected] > 0).any()]
        remedy = "If it is imported, set that rate to 0"
        if feeders:
            remedy = (
                f"If it comes from {self.names(fed or feeders)}, add that to infected. {remedy}"
            )
        raise EpidriftError(
            f"With infected={named!r} there is no disease-free state: {self.names(entered)} still "
            f"changes when the infected states are all zero. {remedy}."
        )

    @property
    def _late(self) -> Array:
        return self.forcing.late + self.forcing.cycle.period * (np.arange(17) + 0.5) / 17
