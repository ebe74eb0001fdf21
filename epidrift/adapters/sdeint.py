"""A model in sdeint, which solves one path in each call: for the user, and through the adapter."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sdeint

from epidrift.adapters.translation import Coefficients, Translation, UnitClock, windowwise
from epidrift.engine.noise import area_matrix
from epidrift.engine.problem import Integrator, Problem, Window
from epidrift.errors import EpidriftError
from epidrift.models.codegen.runtime import namespace
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.sde import SDE

_FEW_STATES = 200
"""Up to this many, Python's floats are quicker than NumPy's loops."""


@functools.lru_cache(maxsize=64)
def _translated(kind: type[Translation], equations: Equations, calculus: Calculus) -> list[Any]:
    """Code for Python's floats, three times as fast, and for NumPy's, which never raise."""
    return [kind(equations, calculus, namespace(np), scalar) for scalar in (True, False)]


class _SdeintFunctions:
    """The drift `f`, the noise matrix `G` and its columns, as the functions of (y, t) of sdeint."""

    def __init__(self, translations: list[Any], values: Array) -> None:
        self._translations, self._values = translations, values
        self._floats = Components.of(values, kind=float)
        self._drifts = [each.drift for each in translations]
        self._matrices = [each.matrix for each in translations]

    def f(self, y: Array, t: float) -> Array:
        return self._evaluated(self._drifts, y, t)

    def G(self, y: Array, t: float) -> Array:
        """The states × sources matrix. Any correlation is in it."""
        return self._evaluated(self._matrices, y, t).reshape(len(y), -1)

    def _columns(self) -> list[Callable[[Array, float], Array]]:
        """G source by source, in which form Rößler's schemes evaluate less."""
        pairs = zip(*(each.columns for each in self._translations), strict=True)
        return [functools.partial(self._evaluated, pair) for pair in pairs]

    def _evaluated(self, functions: Sequence[Coefficients], y: Array, t: float) -> Array:
        """A coefficient on Python's floats or, where those raise, on NumPy's."""
        on_floats, on_arrays = functions
        try:
            if len(y) <= _FEW_STATES:
                return np.array(on_floats(float(t), y.tolist(), self._floats), y.dtype)
        except (ArithmeticError, TypeError):
            pass
        with np.errstate(all="ignore"):
            return np.asarray(on_arrays(np.float64(t), y, self._values), y.dtype)


class SdeintProblem(_SdeintFunctions):
    """A model as `to_sdeint` exports it. `f` and `G` follow the dtype of the state.

    Attributes:
        y0: The start, at the time `t_start`, in the order of the model's states.
        calculus, noise_class: What a solver must be made for.
    """

    def __init__(self, sde: SDE) -> None:
        super().__init__(_translated(Translation, sde.equations, sde.calculus), sde.values)
        self.y0, self.t_start, self._outputs = sde.start.copy(), sde.t_start, sde.outputs.by_label
        self.calculus, self.noise_class = sde.calculus, sde.equations.noise_class

    def outputs(self, y: Array, t: Any) -> dict[str, Array]:
        """The model's outputs by label, at one state or along a solution."""
        evaluate = self._translations[-1].of(self._outputs.values())
        found = evaluate(np.asarray(t, dtype=float), np.transpose(y), self._values)
        return dict(zip(self._outputs, found, strict=True))

    def _evaluated(self, functions: Sequence[Coefficients], y: Array, t: float) -> Array:
        y = np.asarray(y)
        # sdeint would round the states of an unsigned start at every step.
        if y.shape != self.y0.shape or y.dtype.kind not in "fi":
            raise EpidriftError(
                f"y is {y.dtype} of shape {y.shape}. Give floats of shape {self.y0.shape}."
            )
        return super()._evaluated(functions, y if y.dtype.kind == "f" else y.astype(float), t)


def prepare(problem: Problem, scheme: str, integrals: str | None = None) -> Integrator:
    """The adapter. `scheme` is the name of a function of sdeint.

    `integrals` names its argument for double integrals, if it has one: I (Itô) or J (Stratonovich).
    """
    translations = _translated(UnitClock, problem.equations, problem.calculus)
    clock = translations[-1]
    coefficients = _SdeintFunctions(translations, problem.constants)
    noise = coefficients._columns() if scheme in ("itoSRI2", "stratSRS2") else coefficients.G

    def solve(y: Array, window: Window, path: int) -> Array:
        """One path's states after each step of a window, as (steps, states)."""
        dW = clock.rows(window.noise.W[:, :, path : path + 1])[:, :, 0]
        given = {"dW": dW}
        if integrals:  # Left out, they would be drawn at random.
            pairs = problem.equations.noncommuting_pairs
            areas = area_matrix(window.noise.A[:, :, path : path + 1], pairs, clock.sources)[..., 0]
            ito = np.eye(clock.sources) / 2 if integrals == "I" else 0
            given[integrals] = dW[:, :, None] * dW[:, None, :] / 2 + areas - ito
        times = window.first + np.arange(window.steps + 1.0)
        try:
            return getattr(sdeint, scheme)(coefficients.f, noise, y, times, **given)[1:]
        except RuntimeError:  # The implicit scheme found no solution: the path is lost.
            return np.full((window.steps, len(y)), np.nan)

    @np.errstate(all="ignore")
    def solve_window(x: Array, window: Window, _: None) -> tuple[Array, None]:
        return np.dstack([solve(np.array(y), window, path) for path, y in enumerate(x.T)]), None

    return windowwise(solve_window)
