"""The equilibrium that a flow reaches from a given start, by pseudo-transient continuation.

That method (Kelley and Keyes 1998) takes linearly implicit Euler steps, which lengthen into
Newton's as the flow slows. Unlike the root finders of `scipy.optimize`, it keeps conserved totals
and is not drawn to an unstable state. It also damps the recurrent waves of an epidemic. Their
troughs can be so deep that SciPy's LSODA, BDF and Radau lose the infection in them, or fail.

It follows the flow only roughly. Where equilibria form a continuum, as when an epidemic burns out,
the way decides the end, and that way is then followed again accurately.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epidrift.adapters import scipy
from epidrift.engine.grid import Grid
from epidrift.engine.parallel import checkpoint
from epidrift.experiments.dynamics.arrays import finite, replaced
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.graph import Graph

_ROUNDING = 1e-14  # of a rate, against the terms that it sums
_MOST_ITERATIONS = 1500  # after which the states are taken to circle

# The control of the step, by rules of thumb. Its error grows as the cube of its length.
_STEP_ERROR = 1e-4  # of a state's size
_SMALLEST_SIZE = 1e-6  # of the largest: a state that has just left zero has no size of its own yet
# Of the fastest time scale. Beyond the longest step, the implicit equations are singular.
_FIRST_STEP, _LONGEST_STEP = 0.1, 1e12
_SAFETY, _LEAST_FACTOR = 0.8, 0.1
# The states have no limit if they grow by this factor, or if a step lasts this long.
_ENDLESS_GROWTH, _ENDLESS_TIME = 1e18, 1e100

# An eigenvalue is zero against the largest, and its real part against its modulus, below these.
_NEUTRAL, _UNDAMPED = 1e-6, 1e-9
_ALONG_A_CONTINUUM = 1e-7  # the same, for a direction in which equilibria lie side by side
_CONSERVED = 1e-6  # the relative change in a total that still counts as none
_STILL_COUNTING = 1e-9  # the rate of a counter, against its terms, above which it never rests
_EMPTY = 1e3  # tolerances: a state that ends below this, against its size, is 0
_WAY_TOLERANCE, _WAY_FLOOR = 1e-7, 1e-16  # of an accurate way: relative, and of the largest start


@dataclass(frozen=True, eq=False)
class Flow:
    """An autonomous system dx/dt = f(x).

    Attributes:
        at: From a state to f, as (states,), and its Jacobian, as (states, states).
        tolerance: The share of its terms below which a rate counts as zero.
        speed_up: The most by which a step of the continuation may be longer than the last.
    """

    at: Callable[[Array], tuple[Array, Array]]
    tolerance: float = _ROUNDING
    speed_up: float = 3.0

    def among(self, moving: list[int], x: Array) -> tuple[Array, Array]:
        """The rates and the Jacobian of some states alone. An infinite slope is given as 0."""
        rates, jacobian = self.at(x)
        return rates[moving], finite(jacobian[np.ix_(moving, moving)])

    def followed(self, start: Array, moving: list[int], duration: float) -> Array | None:
        """The state after some time, accurately, or None if the solution does not last."""
        steps = scipy.integrate(
            lambda _, part: self.at(replaced(start, moving, part))[0][moving],
            start[moving],
            Grid.even(duration, 1),
            "Radau",
            _WAY_TOLERANCE,
            budget=np.inf,
            atol=_WAY_FLOOR * (np.abs(start[moving]).max() or 1),
            jac=lambda _, part: self.among(moving, replaced(start, moving, part))[1],
        )
        with contextlib.suppress(scipy.OverBudgetError):
            ends = (replaced(start, moving, step.x) for step in steps if step.t >= duration)
            return next(ends, None)
        return None

    def of_shares(self, moving: list[int]) -> "Flow":
        """The flow less the growth of a whole population, which rests when its shares do."""

        def at(x: Array) -> tuple[Array, Array]:
            rates, jacobian = self.at(x)
            total = x[moving].sum()
            growth = rates[moving].sum() / total
            less_growth = jacobian - growth * np.eye(len(x))
            net = rates - growth * x
            net[np.abs(net) <= _ROUNDING * np.abs(rates)] = 0
            return net, less_growth - np.outer(x, less_growth[moving].sum(axis=0) / total)

        return Flow(at, self.tolerance, self.speed_up)


def equilibrium(
    flow: Flow, start: Array, moving: Sequence[int], downstream: Sequence[int] = ()
) -> Array | None:
    """Where the `moving` states come to rest from `start`, while the others stand still.

    None if they grow without end or keep circling. The `downstream` states feed none of the moving
    ones. They are brought to rest too if they can be, and otherwise keep their start.
    """
    x = _limit(flow, start, list(moving))
    if x is None or not downstream:
        return x
    rates, jacobian = flow.at(x)
    is_still = np.abs(rates) <= _STILL_COUNTING * np.abs(jacobian) @ np.abs(x)
    with_feedback = set(Graph.of_pattern(jacobian).with_feedback())
    resting = [state for state in downstream if is_still[state] or state in with_feedback]
    # From the start again, since what a counter ends with depends on the whole way.
    if resting and (together := _limit(flow, start, [*moving, *resting])) is not None:
        x[resting] = together[resting]
    return x


def _limit(flow: Flow, start: Array, moving: list[int]) -> Array | None:
    """The equilibrium of the moving states, by a rough way or, if that matters, an accurate one."""
    end, duration = _continuation(flow, start, moving, np.abs(start[moving]))
    if end is None or not duration or not _depends_on_the_way(flow, start, end, moving):
        return end
    near = flow.followed(start, moving, duration)
    if near is None:
        return None
    return _continuation(flow, near, moving, np.maximum(np.abs(start), np.abs(near))[moving])[0]


def _depends_on_the_way(flow: Flow, start: Array, end: Array, moving: list[int]) -> bool:
    """Whether nothing pulls the end back in some direction, and no conserved total fixes it."""
    eigenvalues, left_vectors = np.linalg.eig(flow.among(moving, end)[1].T)
    speeds = np.abs(eigenvalues)
    weights = left_vectors.T[speeds <= _ALONG_A_CONTINUUM * speeds.max()]
    sizes = np.maximum(np.abs(start), np.abs(end))[moving]
    changes = np.abs(weights @ (end - start)[moving])
    return bool((changes > _CONSERVED * np.abs(weights) @ sizes).any())


@np.errstate(all="ignore")
def _continuation(
    flow: Flow, start: Array, moving: list[int], sizes: Array
) -> tuple[Array | None, float]:
    """Where linearly implicit Euler steps bring the rates to zero, if they do, and in what time.

    Each state is measured against its own size: the larger of `sizes` and all that it has been. So
    the steps do not depend on the units.
    """
    x = start.copy()
    rates, jacobian = flow.among(moving, x)
    endless = _ENDLESS_GROWTH * sizes.max(initial=1.0)
    dt = duration = 0.0
    for iteration in range(_MOST_ITERATIONS):
        checkpoint()
        if not (np.isfinite(rates).all() and sizes.max(initial=0) < endless):
            break
        eigenvalues = np.linalg.eigvals(jacobian)
        if (np.abs(rates) <= flow.tolerance * np.abs(jacobian) @ sizes).all():
            x[moving] *= np.abs(x[moving]) > _EMPTY * flow.tolerance * sizes
            # Long implicit steps also damp a cycle, which the flow itself would never leave.
            return (None if iteration and not _attracts(eigenvalues) else x), duration

        fastest = np.abs(eigenvalues).max()
        # An implicit step would turn a growing mode back if it outlasted that mode's time.
        growth = max(eigenvalues.real.max(), fastest / _LONGEST_STEP)
        dt = min(dt or _FIRST_STEP / (fastest or 1), 0.5 / growth if growth > 0 else np.inf)
        if not dt < _ENDLESS_TIME:
            break
        implicit = np.eye(len(moving)) / dt - jacobian
        change = np.linalg.solve(implicit, rates)
        trial = replaced(x, moving, x[moving] + change)
        trial_rates, trial_jacobian = flow.among(moving, trial)
        trial_sizes = np.maximum(sizes, np.abs(trial[moving]))

        # The error is what a second Newton iteration would add to the step.
        error = np.abs(np.linalg.solve(implicit, trial_rates - rates - jacobian @ change))
        allowed = _STEP_ERROR * np.maximum(trial_sizes, _SMALLEST_SIZE * trial_sizes.max())
        excess = np.nan_to_num(error / allowed, nan=np.inf).max()
        if excess <= 1:
            x, sizes, rates, jacobian = trial, trial_sizes, trial_rates, trial_jacobian
            duration += dt
        dt *= np.clip(_SAFETY / np.cbrt(excess), _LEAST_FACTOR, flow.speed_up)
    return None, duration


def _attracts(eigenvalues: Array) -> bool:
    """Whether every mode decays, apart from the neutral ones of totals and continua."""
    speeds = np.abs(eigenvalues)
    decays = eigenvalues.real <= -_UNDAMPED * speeds
    return bool((decays | (speeds <= _NEUTRAL * speeds.max())).all())
