"""Where a flow comes to rest, by implicit Euler steps that grow into Newton's.

Unlike Newton's method alone, they keep totals and are not drawn to an unstable state. They follow
the flow only roughly, so where the way decides the end, as with an epidemic that burns out, that
way is followed again accurately.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from epidrift.engine.parallel import checkpoint
from epidrift.models.expressions.layout import Array

Flow = Callable[[Array], tuple[Array, Array]]
"""The rates at a state, and their Jacobian."""

_MOST_ITERATIONS, _MOST_PERIODS = 1500, 300
_DEFECT = 1e-4  # of a state's size: what one step may miss of the flow's curvature


def rest(
    flow: Flow,
    start: Array,
    moving: Sequence[int],
    others: Sequence[int],
    tolerance: float = 1e-14,
    periodic: bool = False,
) -> Array | None:
    """The `others` bear on none of the `moving`. Those that never rest stay at the start."""
    if (x := settle(flow, start, moving, tolerance, periodic)) is None or not others:
        return x
    rates, jacobian = flow(x)
    counting = ~(np.abs(rates) <= 1e-9 * np.abs(jacobian) @ np.abs(x)) & (jacobian.diagonal() == 0)
    others = [i for i in others if not counting[i]]
    whole = settle(flow, start, [*moving, *others], tolerance, periodic) if others else None
    if whole is not None:
        x[others] = whole[others]
    return x


def in_proportion(flow: Flow, moving: Sequence[int]) -> Flow:
    """The flow less the growth of a whole population, so that it rests when the shares do."""

    def projected(x: Array) -> tuple[Array, Array]:
        rates, jacobian = flow(x)
        weights = np.isin(np.arange(len(x)), moving) / x[list(moving)].sum()
        growth = weights[list(moving)] @ rates[list(moving)]
        turning = weights[list(moving)] @ jacobian[list(moving)] - growth * weights
        net = rates - growth * x
        net[np.abs(net) <= 1e-14 * np.abs(rates)] = 0
        return net, jacobian - growth * np.eye(len(x)) - np.outer(x, turning)

    return projected


def settle(
    flow: Flow, start: Array, moving: Sequence[int], tolerance: float, periodic: bool = False
) -> Array | None:
    """None if the states grow without end or keep circling.

    The rates of a `periodic` flow are the changes over one period.
    """
    places = list(moving)
    x, duration = _stepped(flow, start, places, tolerance)
    if x is None or not duration or not _way_matters(flow, start, x, places):
        return x
    near = _repeated(flow, start, places) if periodic else _followed(flow, start, places, duration)
    return None if near is None else _stepped(flow, near, places, tolerance, start)[0]


def _way_matters(flow: Flow, start: Array, end: Array, places: list[int]) -> bool:
    """Whether nothing pulls the end back in some direction, and no conserved total fixes it."""
    jacobian = np.nan_to_num(flow(end)[1][np.ix_(places, places)], posinf=0, neginf=0)
    modes, vectors = np.linalg.eig(jacobian.T)
    free = vectors.T[np.abs(modes) <= 1e-7 * np.abs(modes).max()]
    size = np.maximum(np.abs(start), np.abs(end))[places]
    return bool((np.abs(free @ (end - start)[places]) > 1e-6 * np.abs(free) @ size).any())


def _followed(flow: Flow, start: Array, places: list[int], duration: float) -> Array | None:
    def whole(y: Array) -> Array:
        checkpoint()
        x = start.copy()
        x[places] = y
        return x

    solution = solve_ivp(
        lambda _, y: flow(whole(y))[0][places],
        (0, duration),
        start[places],
        "Radau",
        jac=lambda _, y: np.nan_to_num(flow(whole(y))[1][np.ix_(places, places)], False, 0, 0, 0),
        rtol=1e-7,
        atol=1e-16 * (np.abs(start[places]).max() or 1),
    )
    return whole(solution.y[:, -1]) if solution.success else None


def _repeated(flow: Flow, start: Array, places: list[int]) -> Array:
    """What still moves after many periods is slow enough for rough steps."""
    x = start.copy()
    for _ in range(_MOST_PERIODS):
        x[places] += (change := flow(x)[0][places])
        if (np.abs(change) <= 1e-10 * np.maximum(np.abs(x), np.abs(start))[places]).all():
            break
    return x


def _stepped(
    flow: Flow, start: Array, moving: Sequence[int], tolerance: float, sizes: Any = 0.0
) -> tuple[Array | None, float]:
    """The rest, and the time that it takes. Each state is measured in its own units."""
    block, places = np.ix_(moving, moving), list(moving)

    def among_moving(x: Array) -> tuple[Array, Array]:
        rates, jacobian = flow(x)
        return rates[places], np.nan_to_num(jacobian[block], posinf=0, neginf=0)

    x, step, duration = start.copy(), 0.0, 0.0
    size = np.maximum(np.abs(start), np.abs(sizes))[places]
    rates, jacobian = among_moving(x)
    endless = 1e18 * size.max(initial=1.0)
    with np.errstate(all="ignore"):
        for iteration in range(_MOST_ITERATIONS):
            checkpoint()
            if not (np.isfinite(rates).all() and size.max(initial=0) < endless and step < 1e100):
                return None, duration
            modes = np.linalg.eigvals(jacobian)
            speed = np.abs(modes).max(initial=0.0)
            if (np.abs(rates) <= tolerance * np.abs(jacobian) @ size).all():
                x[places] *= np.abs(x[places]) > 1e3 * tolerance * size
                lasting = (modes.real > -1e-9 * np.abs(modes)) & (np.abs(modes) > 1e-6 * speed)
                return None if iteration and lasting.any() else x, duration
            unstable = max(modes.real.max(), 1e-12 * speed, 1e-200)
            step = min(3 * step or 0.1 / (speed or 1), 0.5 / unstable)
            implicit, trial = np.eye(len(places)) / step - jacobian, x.copy()
            change = np.linalg.solve(implicit, rates)
            trial[places] += change
            reached, (after, slopes) = np.maximum(size, np.abs(trial[places])), among_moving(trial)
            defect = np.abs(np.linalg.solve(implicit, after - rates - jacobian @ change))
            # A state that has only just left zero has no size of its own yet.
            scale = np.maximum(reached, 1e-6 * reached.max())
            miss = np.nan_to_num(defect / scale, nan=np.inf).max() / _DEFECT
            if miss <= 1:
                x, size, rates, jacobian = trial, reached, after, slopes
                duration += step
            step *= np.clip(0.8 / np.cbrt(miss), 0.1, 3) / 3
    return None, duration
