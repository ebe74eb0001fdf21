"""A model with its infected states named, and what its formulas say before anything is solved."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidrift.errors import EpidriftError, listing
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.dynamics.equilibria import Flow
from epidrift.experiments.threshold.linear.demographic import without_demographic_noise
from epidrift.experiments.threshold.linear.forcing import Forcing
from epidrift.experiments.threshold.linear.linearisation import Linearisation, linearise
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.spelling import argument

_TRACE_SHARE, _TRACE_COUNT = 1e-6, 1e-3
"""An empty state is given this share of the population, but at most this many individuals."""
_IN_A_PERIOD = 17
"""At how many times of a period the inflow is tried. It is prime, so as to meet many phases."""


@dataclass(frozen=True, eq=False)
class Infection:
    """A model, and the positions of its infected states. The threshold starts from this."""

    model: Model
    infected: tuple[int, ...]

    @property
    def values(self) -> Array:
        """The values of the parameters."""
        return self.model.sde.values

    @cached_property
    def declared(self) -> Linearisation:
        """The linearisation with all the noise that was declared."""
        return linearise(self.model.sde.equations, self.infected)

    @cached_property
    def linear(self) -> Linearisation:
        """The linearisation without demographic noise, which is that of a large population."""
        return without_demographic_noise(self.declared, self.values)

    @cached_property
    def forcing(self) -> Forcing:
        """The forcing of all the states that bear on the infection."""
        equations = self.linear.restricted(self.linear.feeders, self.values)
        return Forcing(equations, self.values, self.model.t_end)

    @cached_property
    def background_forcing(self) -> Forcing:
        """The forcing of the background alone. A seasonal transmission rate is not in it."""
        equations = self.linear.restricted(self.linear.background, self.values, infection=False)
        return Forcing(equations, self.values, self.model.t_end)

    @cached_property
    def population(self) -> float:
        """The scale of the states: the largest start of any that bears on the infection."""
        return float(np.abs(self.model.sde.start[self.linear.feeders]).max()) or 1.0

    @cached_property
    def reference(self) -> Array:
        """The start with no infection and no other state empty, so that every term shows."""
        start, trace = self.model.sde.start, min(_TRACE_SHARE * self.population, _TRACE_COUNT)
        return replaced(np.where(start == 0, trace, start), self.infected, 0)

    def at_reference(self, t: Array) -> tuple[Array, Array, Array]:
        """The arguments (t, x, p) of an evaluator, with the `reference` at each time."""
        return t, np.broadcast_to(self.reference, (len(t), len(self.reference))), self.values

    def flow(self, t: float) -> Flow:
        """The model without its noise, with the rates held at those of one time."""
        linear, p = self.linear, self.values
        return Flow(lambda x: (linear.drift_at(t, x, p), linear.jacobian_at(t, x, p)))

    def deterministic_rate(self, regime: Regime) -> float:
        """The growth rate without noise."""
        return regime.exponent(regime.sample(self.linear.slopes_at, self.values))

    def inflow(self, t: Array) -> Array:
        """Whether each infected state changes while all are empty, as (times, infected)."""
        return np.nan_to_num(self.linear.drift_at(*self.at_reference(t))[:, self.infected]) != 0

    def names(self, states: Iterable[int]) -> list[str]:
        """The names of some states, for a message."""
        return self.model.sde.equations.states.names_of(states)

    def require_closed(self, named: object) -> None:
        """Refuse infected states, as the user `named` them, into which something flows for good."""
        t = self._lasting_times()
        inflow = self.inflow(t)
        if not inflow.any():
            return
        entered = np.array(self.infected)[inflow.any(axis=0)]
        remedy = "If it is imported, set that rate to 0."
        if suspects := self.names(self._feeding(entered, t[np.unique(inflow.argmax(axis=0))])):
            remedy = (
                f"If it comes from {listing(suspects)}, add that to {argument('infected')}. "
                f"{remedy}"
            )
        raise EpidriftError(
            f"With {argument('infected', named)} there is no disease-free state: "
            f"{listing(self.names(entered))} still changes when the infected states are all zero. "
            f"{remedy}"
        )

    def _lasting_times(self) -> Array:
        """Times in the long run, after imports that only seed an epidemic have ended."""
        forcing = self.forcing
        if forcing.kind == "irregular":
            return forcing.times
        period = forcing.cycle.period * (np.arange(_IN_A_PERIOD) + 0.5) / _IN_A_PERIOD
        return np.append(forcing.times[forcing.times > forcing.late], forcing.late + period)

    def _feeding(self, states: Array, t: Array) -> list[int]:
        """The uninfected states that feed these. If the infected fill some of them, only those."""
        jacobians = np.nan_to_num(self.linear.jacobian_at(*self.at_reference(t)))
        feeding = [i for i in self.linear.uninfected if jacobians[:, states, i].any()]
        filled = [i for i in feeding if (jacobians[:, i, self.infected] > 0).any()]
        return filled or feeding
