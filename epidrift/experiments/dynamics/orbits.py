"""The periodic orbit that a periodically forced ODE reaches from a given start.

An orbit is a fixed point of the period map P, which carries a state through one period. The change
P(x) − x is taken as the rate of a flow, in which a unit of time is a period, and `equilibrium`
finds where that rests. So a population that takes thousands of periods to settle costs dozens.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.experiments.dynamics.equilibria import Flow, equilibrium
from epidrift.experiments.dynamics.ode import at_end
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.structure.jacobians import variational

_ROUNDING = 1e-13  # of a state, as it adds up over the steps of a period
_TOLERANCE = 100 * _ROUNDING
_REPEATS = 1000 * _ROUNDING  # the change in a period at which plain iteration stops
_MOST_PERIODS = 300
STEP_ERROR = 1e-7
"""The relative change over a period that may be only the error of the steps."""


@dataclass(frozen=True, eq=False)
class _ChangeOverAPeriod(Flow):
    """The flow whose rates are P(x) − x. Its accurate way is that of the map itself."""

    def followed(self, start: Array, moving: list[int], duration: float) -> Array:
        return _iterated(self, start, moving)


def _iterated(flow: Flow, start: Array, moving: list[int]) -> Array:
    """The state after many periods. What then still moves is slow enough to pass for a flow."""
    x = start.copy()
    for _ in range(_MOST_PERIODS):
        change = flow.at(x)[0][moving]
        x[moving] += change
        if (np.abs(change) <= _REPEATS * np.maximum(np.abs(x), np.abs(start))[moving]).all():
            break
    return x


def change_over_a_period(
    ode: Equations, values: Array, period: Grid, moving: Sequence[int], totals: Array | None = None
) -> Flow:
    """P(x) − x, with its Jacobian in the `moving` states from the variational equations.

    `period` is a grid over one period. `totals` has orthonormal rows of weights, as (totals,
    states), whose sums are conserved. Rounding would leak from those, and long steps magnify that.
    """
    size, columns = ode.states.size, list(moving)
    with_variations = variational(ode, tuple(moving))
    identity = np.eye(len(columns))

    def at(x: Array) -> tuple[Array, Array]:
        starts = np.vstack([np.tile(x[:, None], len(columns)), identity])
        ends = at_end(with_variations, values, period, starts)
        change = ends[:size, 0] - x
        jacobian = np.zeros((size, size))
        jacobian[np.ix_(columns, columns)] = ends[size:] - identity
        if totals is not None:
            summed = totals.any(axis=0)  # The others may have overflowed.
            weights = totals[:, summed]
            for each in (change, jacobian):
                each[summed] -= weights.T @ (weights @ each[summed])
        change[np.abs(change) < _ROUNDING * np.abs(x)] = 0
        # A population whose births balance its deaths over a period would drift by that error.
        is_neutral = np.abs(change) + np.abs(jacobian) @ np.abs(x) < STEP_ERROR * np.abs(x)
        change[is_neutral] = jacobian[is_neutral] = 0
        return change, jacobian

    return _ChangeOverAPeriod(at, _TOLERANCE)


def periodic_orbit(
    ode: Equations, values: Array, period: Grid, start: Array, moving: Sequence[int]
) -> Array | None:
    """The state at the start of `period` on the orbit that `start` leads to, or None.

    `period` is a grid over one period, with knots at any timed events. Those that are due at its
    start count as having fired. The states that are not `moving` keep their start.
    """
    if not moving:
        return start
    flow = change_over_a_period(ode, values, period, moving)
    if any(rule.kind == "when" for rule in ode.events):
        # Conditions make the map discontinuous, so let them do what they will first.
        start = _iterated(flow, start, list(moving))
    return equilibrium(flow, start, moving)
