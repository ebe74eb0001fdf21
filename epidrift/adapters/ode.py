"""The deterministic counterpart, solved by SciPy to tight tolerance."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.integrate import solve_ivp

from epidrift.adapters.problem import Integrator, Problem, Stretch, Window
from epidrift.models.equations import Equations
from epidrift.models.layout import Array

_TOLERANCE = 1e-12


def solution(
    equations: Equations, start: Array, values: Array, t_end: float
) -> Callable[[Array], Array]:
    """The solution of dx = drift dt as a function from times to (times, states).

    It is NaN from where the solution blows up.
    """
    rates = equations.evaluator(equations.guarded(equations.drift))
    smallest = np.abs(start[start != 0]).min(initial=1.0)
    with np.errstate(all="ignore"):
        solved = solve_ivp(
            lambda t, x: rates(t, x, values),
            (0.0, t_end),
            start,
            method="DOP853",
            rtol=_TOLERANCE,
            atol=1e-3 * _TOLERANCE * smallest,
            max_step=t_end / 200,  # so that a short pulse in a rate is not stepped over
            dense_output=True,
        )

    def at(times: Array) -> Array:
        states = np.full((len(times), len(start)), np.nan)
        reached = times <= (np.inf if solved.success else solved.t[-1])
        if len(solved.t) > 1 and reached.any():
            states[reached] = solved.sol(times[reached]).T
        return states

    return at


def prepare(problem: Problem) -> Integrator:
    at = solution(problem.equations, problem.start, problem.values, problem.grid.t_end)

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[Stretch]:
        for window in windows:
            states = at(problem.grid.time(window.first + 1 + np.arange(window.steps)))
            yield window.stretch(np.broadcast_to(states[:, :, None], (window.steps, *x.shape)))

    return integrate
