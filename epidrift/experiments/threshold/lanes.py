"""Compiled runs in which time can stand still, and states can be held or freed of their noise."""

import functools
import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from sympy import Expr

from epidrift.adapters import compiled
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Increments, Noise
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import Problem, Window
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.linear.switching import Environment
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import TIME, Parameters
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Equations, Field, sparse

WINDOW = 128  # steps


def controlled(equations: Equations, quiet: Sequence[Expr], fields: Sequence[Field]) -> Equations:
    """Equations from the Itô drift and each independent noise. `quiet` is the drift with no noise.

    They have the further parameters that `controls` gives values.
    """
    size, count = equations.states.size, equations.parameters.size
    clock, frozen, *switches = Parameters(count + 2 + 2 * size)[count:]
    moves, shaken = switches[:size], switches[size:]
    timed = substitution({TIME: clock * TIME + frozen})
    rows = enumerate(zip(moves, shaken, quiet, strict=True))
    drift = [on * timed(f + noisy * (fields[0].get(i, 0) - f)) for i, (on, noisy, f) in rows]
    columns = [
        sparse((i, shaken[i] * timed(g)) for i, g in sorted(field.items())) for field in fields[1:]
    ]
    return replace(
        equations,
        parameters=Layout("parameter", ("p",), ((count + 2 + 2 * size,),)),
        drift=tuple(drift),
        columns=tuple(columns),
        factor=(),
        calculus="ito",
        transitions=(),
    )


def controls(
    values: Array, regime: Regime, moving: Collection[int], shaken: Collection[int] = ()
) -> Array:
    states = np.arange(len(regime.start))
    drifting = set(moving) - set(regime.environment.states if regime.environment else ())
    clock = [0, regime.origin] if regime.held else [1, 0]
    return np.concatenate([values, clock, *(np.isin(states, [*on]) for on in (drifting, shaken))])


@functools.lru_cache(maxsize=32)
def whole_model(linear: Linearisation) -> Equations:
    """Nothing in it is linearised."""
    equations = linear.equations
    drift = dict(enumerate(map(equations.interior, equations.drift_in("ito"))))
    return controlled(equations, equations.drift, [drift, *equations.noise])


@dataclass(eq=False)
class Lanes:
    """Paths that go on from grid to grid. `x` is their state, as (states, paths).

    They have no noise without `noise`. With `mirrored`, the second half has the first's, negated.
    """

    equations: Equations
    scheme: str
    values: Array
    x: Array
    noise: Noise | None = None
    environment: Environment | None = None
    mirrored: bool = False
    first_path: int = 0
    steps_taken: int = 0

    def __post_init__(self) -> None:
        if self.environment and self.noise:
            self._generator = np.random.default_rng([self.noise.seed, self.first_path])
            self._switch(np.tile(self.environment.shares, (self.x.shape[1], 1)))

    def through(
        self, grid: Grid, keep: slice = slice(0), window: int = WINDOW
    ) -> Iterator[tuple[Array, Array]]:
        """For each window, the steps to keep and the states after them. `x` may be changed."""
        problem = Problem(self.equations, self.x[:, 0], self.values, grid, "ito")
        integrate = compiled.prepare(problem, self.scheme)
        for first, last in itertools.pairwise([*range(0, grid.steps, window), grid.steps]):
            checkpoint()
            wanted = np.arange(last - first)[keep]
            kept = np.union1d(wanted, [last - first - 1])
            increments = self._increments(last - first)
            ((states, _),) = integrate(self.x, [Window(first, increments, kept, window)])
            self.x = states[-1].copy()
            if self.environment and self.noise:
                span = grid.time(last) - grid.time(first)
                self._switch(_chances(self.environment, float(f"{span:.9g}"))[self._settings])
            yield first + wanted, states[: len(wanted)]

    def to_end(self, grid: Grid, window: int = 32 * WINDOW) -> Array:
        for _ in self.through(grid, window=window):
            pass
        return self.x

    def _increments(self, count: int) -> Increments:
        paths, sources = self.x.shape[1], self.equations.sources.size
        steps = range(self.steps_taken, self.steps_taken + count)
        self.steps_taken += count
        if not (self.noise and sources):
            splitting = self.scheme == "splitting"
            pairs = len(self.equations.noncommuting_pairs) if splitting else 0
            rows = sources, sources * splitting, pairs
            return Increments(*(np.zeros((count, each, paths)) for each in rows))
        drawn = range(self.first_path, self.first_path + paths // (1 + self.mirrored))
        found = self.noise.draw(steps, drawn, ("space-time", "levy") * (self.scheme == "splitting"))
        if self.mirrored:
            return Increments(*(np.concatenate([part, -part], axis=2) for part in found))
        return found

    def _switch(self, chances: Array) -> None:
        assert self.environment
        self._settings = self.environment.drawn(self._generator, chances)
        self.x[self.environment.states] = self.environment.settings[self._settings].T


@functools.lru_cache(maxsize=256)
def _chances(environment: Environment, span: float) -> Array:
    return scipy.linalg.expm(span * environment.rates)
