"""Where a flow comes to rest, by implicit Euler steps that grow into Newton's.

Unlike Newton's method alone, they keep totals and are not drawn to an unstable state.
"""

from collections.abc import Callable, Sequence

import numpy as np

from epidrift.engine.parallel import checkpoint
from epidrift.models.formulas.layout import Array

Flow = Callable[[Array], tuple[Array, Array]]
"""The rates at a state, and their Jacobian."""

_MOST_ITERATIONS = 1500
_DEFECT = 1e-4  # of a state's size: what one step may miss of the flow's curvature


def rest(
    flow: Flow, start: Array, moving: Sequence[int], others: Sequence[int], tolerance: float = 1e-14
) -> Array | None:
    """The `others` bear on none of the `moving`. Those that never rest stay at the start."""
    if (x := settle(flow, start, moving, tolerance)) is None or not others:
        return x
    rates, jacobian = flow(x)
    counting = ~(np.abs(rates) <= 1e-9 * np.abs(jacobian) @ np.abs(x)) & (jacobian.diagonal() == 0)
    others = [i for i in others if not counting[i]]
    if others and (whole := settle(flow, start, [*moving, *others], tolerance)) is not None:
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


def settle(flow: Flow, start: Array, moving: Sequence[int], tolerance: float) -> Array | None:
    """None if the states grow without end or keep circling. Each is measured in its own units."""
    block, places = np.ix_(moving, moving), list(moving)

    def among_moving(x: Array) -> tuple[Array, Array]:
        rates, jacobian = flow(x)
        return rates[places], np.nan_to_num(jacobian[block], posinf=0, neginf=0)

    x, size, step = start.copy(), np.abs(start[places]), 0.0
    rates, jacobian = among_moving(x)
    endless = 1e18 * size.max(initial=1.0)
    with np.errstate(all="ignore"):
        for iteration in range(_MOST_ITERATIONS):
            checkpoint()
            if not (np.isfinite(rates).all() and size.max(initial=0) < endless and step < 1e100):
                return None
            modes = np.linalg.eigvals(jacobian)
            speed = np.abs(modes).max(initial=0.0)
            if (np.abs(rates) <= tolerance * np.abs(jacobian) @ size).all():
                x[places] *= np.abs(x[places]) > 1e3 * tolerance * size
                lasting = (modes.real > -1e-9 * np.abs(modes)) & (np.abs(modes) > 1e-6 * speed)
                return None if iteration and lasting.any() else x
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
            step *= np.clip(0.8 / np.cbrt(miss), 0.1, 3) / 3
    return None
