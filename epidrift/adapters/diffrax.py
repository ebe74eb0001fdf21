"""The adapter for diffrax. All paths travel as one state of (states, paths), in float64."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np

from epidrift.engine.problem import Integrator, Problem, UnitClock, Window, WindowResult
from epidrift.models.formulas.codegen import namespace
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.layout import Array


class _Increments(diffrax.AbstractBrownianPath):
    """A window's noise, as the Brownian path of a solver that steps from integer to integer."""

    W: Any
    H: Any
    levy_area: type = equinox.field(static=True, default=diffrax.SpaceTimeLevyArea)
    t0: float = equinox.field(static=True, default=0.0)
    t1: float = equinox.field(static=True, default=float("inf"))

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        step = jnp.asarray(t0).astype(int)
        if use_levy:
            return diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=self.W[step], H=self.H[step])
        return self.W[step]


class _Diffusion(diffrax.AbstractTerm):
    """The noise term, with a vector field that holds only the entries that are not zero."""

    path: _Increments
    clock: UnitClock = equinox.field(static=True)

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        first, constants = args
        return _stacked(self.clock.diffusion(first + t, y, constants) or [0.0], self.path.W[0, 0])

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.path.evaluate(t0, t1, **options)

    def prod(self, vf: Any, control: Any) -> Any:
        rows: list[Any] = [0.0] * self.clock.states
        for entry, (state, source) in enumerate(self.clock.places):
            rows[state] += vf[entry] * control[source]
        return _stacked(rows, control[0])


def _stacked(rows: list[Any], like: Any) -> Any:
    return jnp.stack([jnp.broadcast_to(row, like.shape) for row in rows])


@functools.lru_cache(maxsize=64)
def _solve(
    equations: Equations, calculus: Calculus, scheme: str
) -> tuple[UnitClock, Callable[..., Any]]:
    clock = UnitClock(equations, calculus, namespace(jnp))
    solver = getattr(diffrax, scheme)()

    def drift(t: Any, y: Any, args: Any) -> Any:
        first, constants = args
        return _stacked(clock.drift(first + t, y, constants), y[0])

    def solve(y: Any, W: Any, H: Any, carried: Any, args: Any) -> Any:
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), _Diffusion(_Increments(W, H), clock)),
            solver,
            t0=0.0,
            t1=float(len(W)),
            dt0=None,
            y0=y,
            args=args,
            stepsize_controller=diffrax.StepTo(jnp.arange(len(W) + 1.0)),
            saveat=diffrax.SaveAt(steps=True, solver_state=True),
            max_steps=len(W),
            adjoint=diffrax.ForwardMode(),
            solver_state=carried,
            throw=False,
        )
        # Only reversible Heun has a state of its own that must outlive a window.
        return solution.ys, solution.solver_state if scheme == "ReversibleHeun" else None

    if scheme.endswith("Milstein"):  # It differentiates by the control, so paths must stay apart.
        return clock, jax.jit(jax.vmap(solve, in_axes=(-1, -1, -1, None, None), out_axes=-1))
    return clock, jax.jit(solve)


def prepare(problem: Problem, scheme: str) -> Integrator:
    if scheme == "Milstein":
        scheme = f"{problem.calculus.capitalize()}Milstein"
    clock, solve = _solve(problem.equations, problem.calculus, scheme)

    def padded(part: Array, window: Window) -> Array:
        """Every window has one length, or JAX would compile again."""
        spare = window.capacity - window.steps
        return np.pad(part, [(0, spare), (0, 0), (0, 0)]) if spare else part

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        carried = None
        for window in windows:
            W = padded(clock.rows(window.noise.W), window)
            H = padded(window.noise.H, window) if window.noise.H.size else W
            with jax.enable_x64(True):
                states, carried = solve(
                    x, W, H, carried, (np.float64(window.first), problem.constants)
                )
                trajectory = np.asarray(states)[: window.steps]
            x = trajectory[-1]
            yield window.stretch(trajectory)

    return integrate
