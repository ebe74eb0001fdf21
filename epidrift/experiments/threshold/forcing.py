"""What becomes of rates that depend on time: they settle, they repeat, or they do neither."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np
import sympy
from sympy import Expr

from epidrift.experiments.threshold.linearisation import Linearisation
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Floor
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.literal import algebraic
from epidrift.models.formulas.symbols import TIME
from epidrift.models.formulas.timing import last_switch
from epidrift.models.model import Model

_SAMPLES = 1024
_LONG_RUN = 1000  # horizons


@dataclass(frozen=True)
class Forcing:
    """From the time `late` on, the rates are constant or have the period."""

    kind: Literal["none", "passing", "periodic", "irregular"]
    horizon: float
    late: float = 0.0
    period: float = 0.0

    @property
    def times(self) -> Array:
        """Midpoints over one period, or one time that stands for all."""
        count = _SAMPLES if self.period else 1
        return self.late + self.period * (np.arange(count) + 0.5) / count


def forcing_of(model: Model, linear: Linearisation) -> Forcing:
    equations, values = model.sde.equations, model.sde.values
    if not _depends_on_time(equations):
        return Forcing("none", model.t_end)
    horizon = max(model.t_end, last_switch(equations, values))
    generator = np.random.default_rng(0)
    x = population(model) * generator.uniform(0.1, 1, (256, len(model.states)))
    phases = generator.uniform(size=len(x))

    def agree(first: Array, second: Array) -> bool:
        pairs = [
            [coefficient(t, x, values) for t in (first, second)]
            for coefficient in (linear.drift_at, linear.noise_at)
        ]
        return all(
            np.allclose(a, b, rtol=1e-7, atol=1e-9 * np.abs(a).max(initial=0)) for a, b in pairs
        )

    late = _LONG_RUN * horizon
    if agree(late + 0 * phases, late * (1 + phases)):
        constant = agree(late + 0 * phases, horizon * phases)
        return Forcing("none", horizon) if constant else Forcing("passing", horizon, late)
    if period := _common_period(linear, model):
        late = period * math.ceil(late / period)
        if agree(late + period * phases, 2 * late + period * (1 + phases)):
            return Forcing("periodic", horizon, late, period)
    return Forcing("irregular", horizon)


def population(model: Model) -> float:
    """The scale of the states."""
    return float(np.abs(model.sde.start).max()) or 1.0


@functools.lru_cache(maxsize=32)
def _depends_on_time(equations: Equations) -> bool:
    return any(entry.has(TIME) for entry in equations.entries)


@functools.lru_cache(maxsize=32)
def _frequencies(equations: Equations) -> list[Expr]:
    """Of each wave, and of each remainder such as t % 7."""
    turns = {sympy.sin: 2 * sympy.pi, sympy.cos: 2 * sympy.pi, Floor: 1}
    parts = set().union(*(algebraic(entry).atoms(*turns) for entry in equations.entries))
    return [part.args[0].diff(TIME) / turns[type(part)] for part in sorted(parts, key=str)]


def _common_period(linear: Linearisation, model: Model) -> float:
    """A candidate, which the caller checks, or 0."""
    found = linear.evaluator(_frequencies(model.sde.equations))(
        0.0, model.sde.start, model.sde.values
    )
    frequencies = np.abs(found[np.isfinite(found) & (found != 0)])
    if not frequencies.size:
        return 0.0
    ratios = [Fraction(each / frequencies.min()).limit_denominator(12) for each in frequencies]
    return math.lcm(*(ratio.denominator for ratio in ratios)) / float(frequencies.min())
