"""The conditions that a small infection meets: the rates, and the disease-free states."""

from dataclasses import dataclass

import numpy as np

from epidrift.experiments.dynamics import floquet
from epidrift.experiments.threshold.linear.switching import Environment
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.jacobians import Evaluator


@dataclass(frozen=True, eq=False)
class Regime:
    """One time and state, or the midpoints of the parts of a period. It begins at `origin`.

    Attributes:
        x: The states as (times, states).
        spans: The length of each part. Every three parts in turn are equal.
        settled: False if no rest was found, so that the state is only the start.
        shares: Whether only the shares of a population rest, while its size keeps changing.
        held: Whether time and the uninfected states stand still.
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
        return cls(t, x, np.array([t]), x[None], np.ones(1), held=held)

    @property
    def period(self) -> float:
        return float(self.spans.sum()) if len(self.t) > 1 else 0.0

    def sample(self, evaluate: Evaluator, values: Array) -> Array:
        """At each time, as the mean over the environment."""
        if not self.environment:
            return evaluate(self.t, self.x, values)
        weighted = zip(self.environment.shares, self.environment.placed(self.x), strict=True)
        return np.asarray(sum(share * evaluate(self.t, x, values) for share, x in weighted))

    def mean(self, samples: Array) -> Array:
        return np.tensordot(self.spans / self.spans.sum(), samples, 1)

    def exponent(self, matrices: Array) -> float:
        """Of dy/dt = A y, given A at each time."""
        return floquet.exponent(matrices, self.spans) if np.isfinite(matrices).all() else np.nan

    @property
    def few(self) -> tuple[Array, Array]:
        """Some of the times and states, in every setting: enough to judge scales by."""
        stride = len(self.t) // 509 + 1
        t, x = self.t[::stride], self.x[::stride]
        if not self.environment:
            return t, x
        return np.tile(t, len(self.environment.settings)), np.vstack(
            list(self.environment.placed(x))
        )
