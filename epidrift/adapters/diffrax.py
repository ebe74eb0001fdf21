"""A model in diffrax: as a problem for the user, and through the adapter.

In the adapter all paths travel as one state of (states, paths), in float64.
"""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np

from epidrift.adapters.forking import after_fork
from epidrift.adapters.translation import Coefficients, Translation, UnitClock, windowwise
from epidrift.engine.problem import Integrator, Problem, Window
from epidrift.errors import EpidriftError
from epidrift.models.codegen.runtime import namespace
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.sde import SDE
from epidrift.models.structure.timing import timing

_RTOL = 1e-11
"""The adaptive solver's relative tolerance. It is tight, so that it can check SciPy's."""
_ATOL = _RTOL / 1000
"""Its absolute tolerance, as a share of the least start, so that it holds in any unit."""
_MOST_STEPS = 10**6
"""The adaptive steps in one window, after which a path counts as lost."""
_lost_its_threads = False


def _note_fork() -> None:
    """Remember, in a forked process, whether JAX had started threads that are now gone.

    JAX has no public way to tell. If the private one is missing, assume that it had.
    """
    global _lost_its_threads
    bridge = sys.modules.get("jax._src.xla_bridge")
    _lost_its_threads = getattr(bridge, "backends_are_initialized", lambda: True)()


after_fork(_note_fork)


def _divide(dividend: Any, divisor: Any) -> Any:
    """True division. The `where` keeps XLA from seeing that the paths share a divisor.

    It would multiply by the reciprocal, and then floor(49 / 49) is 0.
    """
    return dividend / jnp.where(jnp.isnan(dividend), dividend, divisor)


_FUNCTIONS = namespace(jnp) | {"divide": _divide}


class DiffraxProblem:
    """A model as `to_diffrax` exports it. Its functions follow the dtype of the state.

    Attributes:
        y0: The start, at the time `t_start`, in the order of the model's states.
        args: The parameters by name. Those that a call leaves out keep the model's values.
        calculus, noise_class: What a solver must be made for.
        noise_shape: The shape of the standard Brownian motion that `terms` needs.
    """

    def __init__(self, sde: SDE) -> None:
        self._sde, self._parameters = sde, sde.equations.parameters
        self._declared = self._parameters.unpack(sde.values, stored=True)
        self._translation = Translation(sde.equations, sde.calculus, _FUNCTIONS)
        self.y0, self.t_start = jnp.asarray(sde.start), sde.t_start
        self.args = {name: jnp.asarray(np.asarray(v)) for name, v in self._declared.items()}
        self.calculus, self.noise_class = sde.calculus, sde.equations.noise_class
        self.noise_shape = (self._translation.sources,)

    def drift(self, t: Any, y: Any, args: Mapping[str, Any] | None = None) -> Any:
        return self._evaluated(self._translation.drift, t, y, args)

    def diffusion(self, t: Any, y: Any, args: Mapping[str, Any] | None = None) -> Any:
        """The states × sources matrix. Any correlation is in it."""
        return self._evaluated(self._translation.matrix, t, y, args).reshape(-1, *self.noise_shape)

    def initial(self, args: Mapping[str, Any] | None = None) -> Any:
        """`y0` for other parameters. Use it for gradients, if the start follows any."""
        return jnp.stack(list(self._named(self._sde.start_by_label, 0.0, self.y0, args).values()))

    def outputs(self, t: Any, y: Any, args: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The model's outputs by label. It serves as the `fn` of a `SaveAt`."""
        return self._named(self._sde.outputs.by_label, t, y, args)

    def _named(self, formulas: Mapping[str, Any], t: Any, y: Any, args: Any) -> dict[str, Any]:
        function = self._translation.of(formulas.values())
        rows = self._evaluated(function, t, y, args) if formulas else []
        return dict(zip(formulas, rows, strict=True))

    def terms(self, brownian_path: Any = None) -> Any:
        """The first argument of `diffeqsolve`. A model without noise needs no path."""
        drift = diffrax.ODETerm(self.drift)
        if brownian_path is None and self.noise_class == "none":
            return drift
        is_path = isinstance(brownian_path, diffrax.AbstractPath)
        shape = jax.eval_shape(lambda: brownian_path.evaluate(0.0, 1.0)).shape if is_path else None
        if shape == self.noise_shape:
            return diffrax.MultiTerm(drift, diffrax.ControlTerm(self.diffusion, brownian_path))
        if shape == () and self.noise_shape == (1,):
            return diffrax.MultiTerm(drift, diffrax.ControlTerm(self._column, brownian_path))
        found = f"one of shape {shape}" if is_path else repr(brownian_path)
        raise EpidriftError(
            f"brownian_path must be a diffrax path of shape {self.noise_shape}, one entry for each "
            f"noise source, not {found}. For many paths, use jax.vmap over their keys."
        )

    def _column(self, t: Any, y: Any, args: Mapping[str, Any] | None) -> Any:
        return self.diffusion(t, y, args)[:, 0]

    def _evaluated(self, function: Coefficients, t: Any, y: Any, args: Any) -> Any:
        """The rows of a translated function at one state, once the user's arguments are checked."""
        y = jnp.asarray(y, jnp.result_type(jnp.asarray(y), float))
        if y.shape != self.y0.shape:
            raise EpidriftError(
                f"y has shape {y.shape}, and the model's states need {self.y0.shape}. For many "
                "paths, use jax.vmap."
            )
        if not isinstance(args, Mapping | None):
            raise EpidriftError(f"args must map parameters to values, as .args does, not {args!r}.")
        given = {**self._declared, **(args or {})}
        arrays = {name: jnp.asarray(value, y.dtype) for name, value in given.items()}
        values = self._parameters.flatten(arrays, jnp.concatenate)
        return _stacked(function(jnp.asarray(t, y.dtype), y, values), y[0]).astype(y.dtype)


class _Increments(diffrax.AbstractBrownianPath):
    """A window's noise, as the Brownian path of a solver that steps from integer to integer.

    The increments `W` and the space-time Lévy areas `H` are (steps, sources, paths).
    """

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
        return _stacked(self.clock.diffusion(first + t, y, constants), self.path.W[0, 0])

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.path.evaluate(t0, t1, **options)

    def prod(self, vf: Any, control: Any) -> Any:
        return _stacked(self.clock.product(vf, control), control[0])


def _stacked(rows: Any, like: Any) -> Any:
    """Rows as one array. A constant row is broadcast to the shape of `like`."""
    if not isinstance(rows, list):
        return jnp.broadcast_to(rows, (len(rows), *like.shape))
    return jnp.stack([jnp.broadcast_to(row, like.shape) for row in rows or [0.0]])


@functools.lru_cache(maxsize=64)
def _window_solver(
    equations: Equations, calculus: Calculus, scheme: str
) -> tuple[UnitClock, Callable[..., Any]]:
    """`diffeqsolve` over one window of noise, compiled, and the clock that it runs on.

    It takes (y, W, H, the solver's state, (the first step, the constants)). It returns the states
    after each step, as (steps, states, paths), and the solver's state for the next window.
    """
    clock = UnitClock(equations, calculus, _FUNCTIONS)

    def drift(t: Any, y: Any, args: Any) -> Any:
        first, constants = args
        return _stacked(clock.drift(first + t, y, constants), y[0])

    def solve(y: Any, W: Any, H: Any, carried: Any, args: Any) -> Any:
        """The clock starts at 0 in every window, so that one compilation serves them all."""
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), _Diffusion(_Increments(W, H), clock)),
            getattr(diffrax, scheme)(),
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


@functools.lru_cache(maxsize=64)
def _ode_solver(equations: Equations, scheme: str) -> Callable[..., Any]:
    """`diffeqsolve` with adaptive steps, compiled. It gives the states at `times` but the first."""
    clock = UnitClock(equations, "ito", _FUNCTIONS)
    term = diffrax.ODETerm(lambda t, y, constants: _stacked(clock.drift(t, y, constants), y[0]))

    def solve(y: Any, times: Any, constants: Any, atol: Any, longest: Any) -> Any:
        """`longest` bounds the step, on the unit clock."""
        return diffrax.diffeqsolve(
            term,
            getattr(diffrax, scheme)(),
            t0=times[0],
            t1=times[-1],
            dt0=None,
            y0=y,
            args=constants,
            stepsize_controller=diffrax.PIDController(_RTOL, atol, dtmax=longest),
            saveat=diffrax.SaveAt(ts=times[1:]),
            max_steps=_MOST_STEPS,
            adjoint=diffrax.ForwardMode(),
            throw=False,  # What it does not reach is infinite, and is counted as lost.
        ).ys

    return jax.jit(solve)


def _adaptive(problem: Problem, scheme: str) -> Integrator:
    """The adapter for an ODE. No step is longer than one of the grid, or than a narrow pulse."""
    solve = _ode_solver(problem.equations, scheme)
    grid, start = problem.grid, problem.start
    pulse = timing(problem.equations, problem.values, grid.t_end, t_start=grid.t_start).resolution
    atol = _ATOL * np.abs(start[start != 0]).min(initial=1.0)
    limits = np.array([atol, min(1.0, pulse / grid.dt)])

    def solve_window(x: Array, window: Window, _: None) -> tuple[Array, None]:
        times = window.first + np.arange(window.capacity + 1.0).clip(max=window.steps)
        with jax.enable_x64(True):
            return np.asarray(solve(x, times, problem.constants, *limits))[: window.steps], None

    return windowwise(solve_window)


def _padded(noise: Array, window: Window) -> Array:
    """Noise filled up to one length for all windows, or JAX would compile again.

    A full window is not copied, which would cost a tenth of an Euler step.
    """
    spare = window.capacity - window.steps
    return np.pad(noise, [(0, spare), (0, 0), (0, 0)]) if spare else noise


def prepare(problem: Problem, scheme: str) -> Integrator:
    """The adapter. `scheme` is the name of a solver's class in diffrax."""
    if _lost_its_threads:
        raise EpidriftError(
            "A diffrax solver would hang in this worker, which was forked after JAX had run. Give "
            "executor=ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or "
            "leave executor out to use threads."
        )
    if scheme == "Tsit5":
        return _adaptive(problem, scheme)
    if scheme == "Milstein":
        scheme = f"{problem.calculus.capitalize()}Milstein"
    clock, solve = _window_solver(problem.equations, problem.calculus, scheme)

    def solve_window(x: Array, window: Window, carried: Any) -> tuple[Array, Any]:
        W = _padded(clock.rows(window.noise.W), window)
        H = _padded(window.noise.H, window) if window.noise.H.size else W  # which is not read
        with jax.enable_x64(True):
            states, carried = solve(x, W, H, carried, (np.float64(window.first), problem.constants))
            return np.asarray(states)[: window.steps], carried

    return windowwise(solve_window)
