"""The conditions that a small infection meets: the times, and the disease-free states at them."""

from dataclasses import dataclass

import numpy as np

from epidrift.experiments.dynamics import floquet
from epidrift.experiments.threshold.linear.switching import Environment
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.jacobians import Evaluator

_MOST_REPRESENTATIVES = 509
"""About how many times of a period are kept to judge scales by: a rule of thumb."""


@dataclass(frozen=True, eq=False)
class Regime:
    """A disease-free equilibrium, or a periodic orbit that is cut into parts.

    Attributes:
        origin, start: The time at which it begins, and the states then.
        t: The one time of an equilibrium, or the midpoint of each part.
        x: The states at those times, as (times, states).
        spans: The length of each part. Every three parts in turn are equal.
        settled: False if no equilibrium or orbit was found, so that x is only the model's start.
        shares: Whether only the shares of a population rest, while its size keeps changing.
        held: Whether time and the uninfected states are made to stand still.
        environment: The states that switch at random, if there are any.
    """

    origin: float
    start: Array
    t: Array
    x: Array
    spans: Array
    settled: bool = True
    shares: bool = False
    held: bool = False
    environment: Environment | None = None

    @classmethod
    def at(cls, t: float, x: Array, held: bool = False) -> "Regime":
        """The regime of one time and one state."""
        return cls(origin=t, start=x, t=np.array([t]), x=x[None], spans=np.ones(1), held=held)

    @property
    def cycles(self) -> bool:
        """Whether the states move. Under periodic rates they may still rest."""
        return bool(np.ptp(self.x, axis=0).any())

    @property
    def period(self) -> float:
        """The period of an orbit, or 0 for an equilibrium."""
        return float(self.spans.sum()) if len(self.t) > 1 else 0.0

    def sample(self, evaluate: Evaluator, values: Array) -> Array:
        """A function of (t, x, p) at each time, as (times, …), averaged over the environment."""
        if not self.environment:
            return evaluate(self.t, self.x, values)
        weights, settings = self.environment.stationary, self.environment.placed(self.x)
        samples = (evaluate(self.t, x, values) for x in settings)
        return np.asarray(sum(w * each for w, each in zip(weights, samples, strict=True)))

    def mean(self, samples: Array) -> Array:
        """The average over time of samples that are (times, …)."""
        return np.tensordot(self.spans / self.spans.sum(), samples, 1)

    def exponent(self, matrices: Array) -> float:
        """The leading Floquet exponent of dy/dt = A y, given A as (times, infected, infected)."""
        return floquet.exponent(matrices, self.spans) if np.isfinite(matrices).all() else np.nan

    @property
    def representatives(self) -> tuple[Array, Array]:
        """Some of the times and their states, in every setting of the environment."""
        stride = len(self.t) // _MOST_REPRESENTATIVES + 1
        t, x = self.t[::stride], self.x[::stride]
        settings = self.environment.placed(x) if self.environment else [x]
        return np.tile(t, len(settings)), np.concatenate(settings)
