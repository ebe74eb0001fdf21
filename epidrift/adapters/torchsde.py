"""The adapter for torchsde, whose states are (paths, states)."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
import torchsde

from epidrift.engine.noise import area_matrix
from epidrift.engine.problem import Integrator, Problem, UnitClock, Window, WindowResult
from epidrift.models.formulas.codegen import namespace
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.layout import Array


def _tensor(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if isinstance(chosen, float) and isinstance(otherwise, float):
        chosen = _tensor(chosen)  # Two Python floats would give float32.
    return torch.where(condition, chosen, otherwise)


@functools.lru_cache(maxsize=64)
def _clock(equations: Equations, calculus: Calculus) -> UnitClock:
    return UnitClock(equations, calculus, namespace(torch) | {"where": _where})


def _noise_type(equations: Equations, clock: UnitClock, method: str) -> str:
    """torchsde takes this on trust."""
    if method in ("milstein", "srk"):
        return "additive" if equations.noise_class == "none" else equations.noise_class
    # The others but log_ode only multiply g by dW. If no state has two sources, that product can be
    # taken entry by entry, which is far quicker than torch's batches of small matrices.
    one_each = len(dict(clock.places)) == len(clock.places)
    return "diagonal" if one_each and method != "log_ode" else "general"


class _SDE:
    """It has no `g_prod`, since torchsde would test that with torch's global random generator."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.clock = _clock(problem.equations, problem.calculus)
        self.sde_type = problem.calculus
        self.noise_type = _noise_type(problem.equations, self.clock, method)
        self._constants = _tensor(problem.constants).unbind()

    def f(self, t: Any, y: Any) -> Any:
        return self._stacked(self.clock.drift(t, y.unbind(1), self._constants), y).T

    def g(self, t: Any, y: Any) -> Any:
        states, sources = (
            self.clock.states,
            1 if self.noise_type == "diagonal" else self.clock.sources,
        )
        rows = [0.0] * (states * sources)
        entries = self.clock.diffusion(t, y.unbind(1), self._constants)
        for (state, source), entry in zip(self.clock.places, entries, strict=True):
            rows[state * sources + source % sources] = entry
        matrix = self._stacked(rows, y).T
        return matrix if self.noise_type == "diagonal" else matrix.reshape(len(y), states, sources)

    def arranged(self, increments: Array) -> Array:
        """Diagonal noise has one source for each state, in the states' order."""
        increments = self.clock.rows(increments)
        if self.noise_type != "diagonal":
            return increments
        owners = dict(self.clock.places)
        return increments[:, [owners.get(state, 0) for state in range(self.clock.states)]]

    @staticmethod
    def _stacked(rows: list[Any], y: Any) -> Any:
        return torch.stack([_tensor(row).expand(len(y)) for row in rows])


class _Increments(torchsde.BaseBrownian):
    """A window's noise, as the Brownian motion of a solver that steps from integer to integer."""

    dtype, device, levy_area_approximation = torch.float64, torch.device("cpu"), "foster"

    def __init__(self, window: Window, sde: _SDE, equations: Equations) -> None:
        self._window, self._sde, self._equations = window, sde, equations
        self._W = _tensor(sde.arranged(window.noise.W))

    @property
    def shape(self) -> tuple[int, int]:
        return self._W.shape[2], self._W.shape[1]

    def __call__(
        self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False
    ) -> Any:
        step, noise = int(ta) - self._window.first, self._window.noise
        W = self._W[step].T
        if return_U:
            return W, _tensor(self._sde.arranged(noise.H[step : step + 1])[0]).T + W / 2
        if return_A:
            areas = area_matrix(noise.A[step], self._equations.noncommuting_pairs, W.shape[1])
            return W, _tensor(np.moveaxis(areas, -1, 0))
        return W

    def __repr__(self) -> str:
        return f"<epidrift's noise from step {self._window.first}>"


def prepare(problem: Problem, method: str, grad_free: bool = False) -> Integrator:
    with torch.inference_mode(False):
        sde = _SDE(problem, method)

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        carried = None
        for window in windows:
            # Under inference mode Milstein's derivative is silently zero.
            with torch.inference_mode(False), torch.no_grad():
                states, carried = torchsde.sdeint(
                    sde,
                    _tensor(np.array(x)).T,
                    _tensor(window.first + np.arange(window.steps + 1.0)),
                    bm=_Increments(window, sde, problem.equations),
                    method=method,
                    dt=1.0,
                    options={"grad_free": True} if grad_free else None,
                    extra=True,
                    extra_solver_state=carried,
                )
            trajectory = states[1:].detach().numpy().transpose(0, 2, 1)
            x = trajectory[-1]
            yield window.stretch(trajectory)

    return integrate
