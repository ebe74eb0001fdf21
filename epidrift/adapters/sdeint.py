"""The adapter for sdeint, which solves one path in each call."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import sdeint

from epidrift.engine.noise import area_matrix
from epidrift.engine.problem import Integrator, Problem, UnitClock, Window, WindowResult
from epidrift.models.formulas.codegen import namespace
from epidrift.models.formulas.layout import Array


def prepare(problem: Problem, scheme: str, integrals: str | None = None) -> Integrator:
    """`integrals` names the scheme's argument for double integrals: I (Itô) or J (Stratonovich)."""
    clock = UnitClock(problem.equations, problem.calculus, namespace(np), scalar=True)
    constants = problem.constants.tolist()
    places = [state * clock.sources + source for state, source in clock.places]

    def vector(function: Callable[..., list[Any]]) -> Callable[[Array, float], Array]:
        def evaluate(y: Array, t: float) -> Array:
            # Python's floats are three times as fast as NumPy's, but raise where those give NaN.
            try:
                return np.array(function(float(t), y.tolist(), constants), dtype=float)
            except (ArithmeticError, TypeError):
                return np.array(function(t, y, problem.constants))

        return evaluate

    def matrix(y: Array, t: float) -> Array:
        entries = np.zeros(clock.states * clock.sources)
        entries[places] = diffusion(y, t)
        return entries.reshape(clock.states, clock.sources)

    diffusion = vector(clock.diffusion)
    by_column = scheme in ("itoSRI2", "stratSRS2")
    noise = [vector(clock.column(k)) for k in range(clock.sources)] if by_column else matrix

    def solve(y: Array, window: Window, path: int) -> Array:
        dW = clock.rows(window.noise.W[:, :, path : path + 1])[:, :, 0]
        given = {"dW": dW}
        if integrals:  # Left out, they would be drawn at random.
            pairs = problem.equations.noncommuting_pairs
            areas = area_matrix(window.noise.A[:, :, path : path + 1], pairs, clock.sources)[..., 0]
            ito = np.eye(clock.sources) / 2 if integrals == "I" else 0
            given[integrals] = dW[:, :, None] * dW[:, None, :] / 2 + areas - ito
        times = window.first + np.arange(window.steps + 1.0)
        try:
            with np.errstate(all="ignore"):
                return getattr(sdeint, scheme)(vector(clock.drift), noise, y, times, **given)[1:]
        except RuntimeError:  # The implicit scheme found no solution: the path is lost.
            return np.full((window.steps, len(y)), np.nan)

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        for window in windows:
            paths = [solve(np.array(y), window, path) for path, y in enumerate(x.T)]
            trajectory = np.stack(paths, axis=-1)
            x = trajectory[-1]
            yield window.stretch(trajectory)

    return integrate
