"""What an adapter is given, and what it gives back.

An adapter is a function `prepare(problem)`. It returns an integrator, which takes a start of
(states, paths) and successive windows of noise, and yields one stretch of states for each.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, S

from epidrift.engine.noise import Increments
from epidrift.engine.parallel import checkpoint
from epidrift.models.formulas.codegen import build_function
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.symbols import TIME, symbols

STEP, ROOT_STEP = symbols("pace", 2)


@dataclass(frozen=True)
class Grid:
    """Equal steps from 0 to `t_end`."""

    t_end: float
    steps: int

    @property
    def dt(self) -> float:
        return self.t_end / self.steps

    def time(self, step: Any) -> Any:
        # Multiplying first makes round times exact, which matters where a rate jumps at one.
        return step * self.t_end / self.steps


@dataclass(frozen=True, eq=False)
class Problem:
    """Equations with their numbers, to solve on a grid in the calculus that the solver needs."""

    equations: Equations
    start: Array
    values: Array
    grid: Grid
    calculus: Calculus

    @property
    def constants(self) -> Array:
        """The last argument of the functions of a `UnitClock`."""
        grid = self.grid
        return np.array([*self.values, grid.dt, math.sqrt(grid.dt), grid.t_end, grid.steps])


class WindowResult(NamedTuple):
    """The states to keep, as (kept, states, paths), and each state's least value in the window."""

    kept: Array
    lowest: Array


class Window(NamedTuple):
    """The noise for some steps, from step `first` on, and which of their results to keep.

    Every window of a run but the last has `capacity` steps.
    """

    first: int
    noise: Increments
    keep: Array
    capacity: int

    @property
    def steps(self) -> int:
        return len(self.noise.W)

    def stretch(self, trajectory: Array) -> WindowResult:
        """The result, given the state after every step as (steps, states, paths)."""
        return WindowResult(trajectory[self.keep], np.fmin.reduce(trajectory, axis=0))


Integrator = Callable[[Array, Iterable[Window]], Iterator[WindowResult]]


def stepwise(step: Callable[[int, Array, Increments], Array]) -> Integrator:
    """An integrator from a function of the step's number, the state and that step's noise."""

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        for window in windows:
            trajectory = np.empty((window.steps, *x.shape))
            with np.errstate(all="ignore"):
                for index, noise in enumerate(zip(*window.noise, strict=True)):
                    checkpoint()
                    x = trajectory[index] = step(window.first + index, x, Increments(*noise))
            yield window.stretch(trajectory)

    return integrate


class UnitClock:
    """The coefficients for a library, on a clock that reads 0, 1, 2, … at the grid's points.

    Whole numbers add exactly, so no library takes a stray last step or interpolates an output.
    The functions take (clock, states, problem.constants) and return lists.
    """

    def __init__(
        self,
        equations: Equations,
        calculus: Calculus,
        functions: Mapping[str, Any],
        scalar: bool = False,
    ) -> None:
        self._equations, self._functions, self._scalar = equations, functions, scalar
        self.states = equations.states.size
        # Libraries need one source at least. A model without noise gets one that drives nothing.
        self.sources = max(1, equations.sources.size)
        self.places = [(i, k) for k, field in enumerate(equations.noise) for i in field]
        """The (state, source) of each value that `diffusion` returns."""
        self.drift = self._function(STEP, equations.drift_in(calculus))
        self.diffusion = self._function(ROOT_STEP, [equations.noise[k][i] for i, k in self.places])

    def column(self, source: int) -> Callable[[Any, Any, Any], list[Any]]:
        """One source's coefficient for every state."""
        field = self._equations.noise[source] if self._equations.noise else {}
        return self._function(ROOT_STEP, [field.get(i, S.Zero) for i in range(self.states)])

    def _function(
        self, scale: Expr, entries: Sequence[Expr]
    ) -> Callable[[Any, Any, Any], list[Any]]:
        equations = self._equations
        inputs = [[TIME], equations.x, [*equations.p, STEP, ROOT_STEP]]
        outputs = [scale * entry for entry in equations.guarded(entries)]
        evaluate = build_function(inputs, outputs, self._functions, self._scalar)
        return lambda clock, x, constants: evaluate(
            [clock * constants[-2] / constants[-1]], x, constants
        )

    def rows(self, increments: Array) -> Array:
        """Increments with a row for each of `sources`, which are zeros if there are none."""
        steps, rows, paths = increments.shape
        return increments if rows else np.zeros((steps, self.sources, paths))
