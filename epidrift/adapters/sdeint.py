"""A model in sdeint, which solves one path in each call: for the user, and through the adapter."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import sdeint

from epidrift.adapters.translation import Coefficients, Translation, UnitClock
from epidrift.engine.noise import area_matrix
from epidrift.engine.problem import Integrator, Problem, Window, WindowResult
from epidrift.errors import EpidriftError
from epidrift.models.formulas.codegen import namespace
from epidrift.models.formulas.layout import Array
from epidrift.models.sde import SDE

Function = Callable[[Array, float], Array]


class _Coefficients:
    """`f`, `G` and each column of G, as functions of (y, t)."""

    def __init__(self, translation: Translation, values: Array) -> None:
        self._translation, self._values, self._floats = translation, values, values.tolist()

    def f(self, y: Array, t: float) -> Array:
        return self._evaluated(self._translation.drift, y, t)

    def G(self, y: Array, t: float) -> Array:
        """The states × sources matrix. Any correlation is in it."""
        return self._evaluated(self._translation.matrix, y, t).reshape(len(y), -1)

    def _columns(self) -> list[Function]:
        columns = map(self._translation.column, range(self._translation.sources))
        return [functools.partial(self._evaluated, column) for column in columns]

    def _evaluated(self, function: Coefficients, y: Array, t: float) -> Array:
        # Python's floats are three times as fast as NumPy's, but raise where those give NaN.
        try:
            return np.array(function(float(t), y.tolist(), self._floats), y.dtype)
        except (ArithmeticError, TypeError):
            return np.array(function(np.float64(t), y, self._values), y.dtype)


class SdeintProblem(_Coefficients):
    """From `to_sdeint`. `f` and `G` follow the dtype of the state.

    Attributes:
        y0: The start, in the order of the model's states.
        calculus, noise_class: What a solver must be made for.
    """

    def __init__(self, sde: SDE) -> None:
        super().__init__(Translation(sde.equations, sde.calculus, namespace(np), True), sde.values)
        self.y0 = sde.start.copy()
        self.calculus, self.noise_class = sde.calculus, sde.equations.noise_class

    def _evaluated(self, function: Coefficients, y: Array, t: float) -> Array:
        y = np.asarray(y)
        # sdeint would round the states of an unsigned start at every step.
        if y.shape != self.y0.shape or y.dtype.kind not in "fi":
            raise EpidriftError(
                f"y is {y.dtype} of shape {y.shape}. Give floats of shape {self.y0.shape}."
            )
        return super()._evaluated(function, y if y.dtype.kind == "f" else y.astype(float), t)


def prepare(problem: Problem, scheme: str, integrals: str | None = None) -> Integrator:
    """`integrals` names the scheme's argument for double integrals: I (Itô) or J (Stratonovich)."""
    clock = UnitClock(problem.equations, problem.calculus, namespace(np), scalar=True)
    coefficients = _Coefficients(clock, problem.constants)
    noise = coefficients._columns() if scheme in ("itoSRI2", "stratSRS2") else coefficients.G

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
                return getattr(sdeint, scheme)(coefficients.f, noise, y, times, **given)[1:]
        except RuntimeError:  # The implicit scheme found no solution: the path is lost.
            return np.full((window.steps, len(y)), np.nan)

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        for window in windows:
            paths = [solve(np.array(y), window, path) for path, y in enumerate(x.T)]
            trajectory = np.stack(paths, axis=-1)
            x = trajectory[-1]
            yield window.stretch(trajectory)

    return integrate
