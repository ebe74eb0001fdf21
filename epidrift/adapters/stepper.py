"""The user's own step function as a solver."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver, orders
from epidrift.engine.noise import Increments
from epidrift.engine.piecemeal import path_by_path
from epidrift.engine.problem import Integrator, Problem, stepwise
from epidrift.errors import EpidriftError, positive_number
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.formulas.logarithms import logs_of
from epidrift.models.tracing.arguments import Argument, model_arguments
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.calls import UserFunction
from epidrift.models.tracing.shapes import state_vector
from epidrift.models.tracing.tracers.traced import UntraceableError

StepFunction = Callable[[Any, Any, Any, Any, Any], Any]
BatchStep = Callable[[float, Array, float, Array], Array]


class Stepper(Solver):
    """A scheme of your own, usable wherever a solver is.

    Use it to have `compare` or `convergence` check a solver loop that you wrote by hand.

    Args:
        step: step(t, x, p, dt, dW) returns the next state, in any form that a drift may have.
            `dW.W` or `dW[0]` is a source's increment, with variance dt and the model's
            correlation. `x` is the raw state, which may be below zero.
        name: For tables. By default the function's.
        order: The strong order that you claim for it.

    A step in plain NumPy is traced and run on all paths at once. One that cannot be traced, as
    with `if` or `max`, is called for one path at a time, which is slower.

    Example:
        >>> def euler(t, x, p, dt, dW):
        ...     return x.X + p.mu * x.X * dt + p.sigma * x.X * dW.W
        >>> ed.compare(ed.catalog["gbm"], solvers=[ed.Stepper(euler)], seed=1).passed
        True
    """

    step: StepFunction

    def __init__(self, step: StepFunction, *, name: str | None = None, order: float = 0.5) -> None:
        if not callable(step):
            raise EpidriftError(f"step must be a function step(t, x, p, dt, dW), not {step!r}.")
        claimed = positive_number("order", order)
        super().__init__(
            str(name or getattr(step, "__name__", "stepper")),
            functools.partial(_prepare, step),
            orders(claimed, claimed, claimed),
            calculus=None,
            batch=1024,
            summary="The user's own scheme",
            flexible=True,
            sparse=True,
            fails_at_zero=False,  # It is not known. The check of the step will tell.
        )
        vars(self)["step"] = step  # A record is frozen, so plain assignment is refused.


def batch_step(step: StepFunction, problem: Problem) -> BatchStep:
    """The user's step as a function of (t, x, dt, dW) that advances many paths at once.

    `x` is (states, paths). `dW` is (sources, paths), and independent: it is correlated here.
    """
    equations, grid, sources = problem.equations, problem.grid, problem.equations.sources
    span = grid.t_start, grid.t_end
    arguments = [
        *model_arguments(
            span, equations.states, problem.start, equations.parameters, problem.values
        ),
        Argument("h", np.array([grid.dt])),
        Argument("W", np.full(sources.size, math.sqrt(grid.dt)), sources),
    ]
    try:
        evaluate = on_arrays("step", step, arguments, equations.states)
    except UntraceableError:
        evaluate = _path_after_path(step, arguments, equations.states)

    def advance(t: float, x: Array, dt: float, dW: Array) -> Array:
        if equations.factor:
            dW = np.einsum("jk,kp->jp", equations.factor_matrix, dW)
        return np.stack(evaluate(np.array([t]), x, problem.values, np.array([dt]), dW))

    return advance


def on_arrays(
    role: str, function: Callable[..., Any], arguments: list[Argument], states: Layout
) -> Callable[..., Sequence[Array]]:
    """A user's function that returns the states, traced so that NumPy runs it on all paths at once.

    It takes the flat values of each argument. The last are the Brownian motion's, as (sources, …),
    and it returns a row of the shape (…) for each state.
    """
    formulas = trace(role, function, arguments, functools.partial(state_vector, role, states))
    evaluate = numpy_function([each.symbols for each in arguments], list(formulas))
    return lambda *given: [np.broadcast_to(row, given[-1].shape[1:]) for row in evaluate(*given)]


def _path_after_path(
    step: StepFunction, arguments: list[Argument], states: Layout
) -> Callable[..., Any]:
    """In place of `on_arrays`: the step itself, called on the plain numbers of each path."""
    arrange = functools.partial(state_vector, "step", states)
    function = UserFunction("step", step, arguments, arrange)

    def one_path(*point: Array) -> Array:
        """The next states, or NaN if the path is lost."""
        try:
            return function.on_numbers(point)
        except UntraceableError as error:
            # The math module raises where NumPy gives NaN or infinity. Only its message tells its
            # ValueError from any other.
            cause = error.__cause__
            if isinstance(cause, ArithmeticError) or "math domain" in str(cause):
                return np.full(states.size, np.nan)
            raise

    return lambda t, x, p, dt, dW: np.transpose(
        [one_path(t, y, p, dt, w) for y, w in zip(x.T, dW.T, strict=True)]
    )


def _prepare(step: StepFunction, problem: Problem) -> Integrator:
    """The adapter of a `Stepper`."""
    if logs_of(problem.equations):
        raise EpidriftError(
            "A Stepper has its own formulas in the usual states, so it cannot step their "
            "logarithms. Give it the model without in_logs, or use a solver by name."
        )
    if problem.per_path:
        return path_by_path(functools.partial(_prepare, step), problem)
    advance, grid = batch_step(step, problem), problem.grid

    def take(index: int, x: Array, noise: Increments) -> Array:
        pace = grid.pace(index)
        following = advance(pace.time(index), x, pace.dt, pace.root_dt * noise.W)
        # A step that clips could bring back a path that has overflowed.
        return np.where(np.isfinite(x).all(axis=0), following, np.nan)

    return stepwise(take)
