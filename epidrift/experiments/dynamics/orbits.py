"""The periodic orbit that a periodically forced ODE reaches from a given start.

An orbit is a fixed point of the period map P, which carries a state through one period. The change
P(x) − x is taken as the rate of a flow, in which a unit of time is a period, and `equilibrium`
finds where that rests. So a population that takes thousands of periods to settle costs dozens.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.dynamics.equilibria import Flow
from epidrift.experiments.dynamics.ode import at_end
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.structure.jacobians import variational

_ROUNDING = 1e-13  # of a state, as it adds up over the steps of a period
_TOLERANCE = 100 * _ROUNDING
# Plain iteration stops at this relative change in a period, or after so many periods.
_REPEATS, _MOST_PERIODS = 1000 * _ROUNDING, 300
_SPEED_UP = 10.0  # of the steps towards an orbit, since each costs a whole period
STEP_ERROR = 1e-7
"""The relative change over a period that may be only the error of the steps."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _ChangeOverAPeriod(Flow):
    """The flow whose rates are P(x) − x. Its accurate way is that of the `period_map` P itself."""

    period_map: Callable[[Array], Array]

    def followed(self, start: Array, moving: list[int], duration: float) -> Array:
        """The state after many periods. What then still moves is slow enough to pass for a flow."""
        x = start
        for _ in range(_MOST_PERIODS):
            before, x = x, replaced(x, moving, self.period_map(x)[moving])
            if (np.abs(x - before) <= _REPEATS * np.maximum(np.abs(x), np.abs(start))).all():
                break
        return x


def change_over_a_period(
    ode: Equations, values: Array, period: Grid, moving: Sequence[int], totals: Array
) -> Flow:
    """The flow P(x) − x, whose equilibria are the states at which orbits begin their period.

    Its Jacobian, in the `moving` states, comes from the variational equations. `period` is a grid
    over one period. `totals` has orthonormal weights, as (totals, states), whose sums are
    conserved: rounding would leak from those, and long steps would magnify that.
    """
    size, columns = ode.states.size, list(moving)
    identity = np.eye(len(columns))
    summed = totals.any(axis=0)  # The other states are left out, since they may overflow.
    weights = totals[:, summed]

    def period_map(x: Array) -> Array:
        return at_end(ode, values, period, x[:, None])[:, 0]

    @functools.lru_cache(maxsize=16)  # The search comes back to its start and to its end.
    def at(state: tuple[float, ...]) -> tuple[Array, Array]:
        """P(x) − x and its Jacobian, cleared of what is only rounding or the error of steps."""
        x = np.array(state)
        # One solution for each column of the Jacobian: all start from x, each with a unit vector.
        starts = np.vstack([np.tile(x[:, None], len(columns)), identity])
        ends = at_end(variational(ode, tuple(moving)), values, period, starts)
        change = ends[:size, 0] - x
        jacobian = np.zeros((size, size))
        jacobian[np.ix_(columns, columns)] = ends[size:] - identity
        for each in (change, jacobian):
            each[summed] -= weights.T @ (weights @ each[summed])
        change[np.abs(change) < _ROUNDING * np.abs(x)] = 0
        # A population whose births balance its deaths must not drift by the error of the steps.
        is_neutral = np.abs(change) + np.abs(jacobian) @ np.abs(x) < STEP_ERROR * np.abs(x)
        change[is_neutral] = jacobian[is_neutral] = 0
        return change, jacobian

    return _ChangeOverAPeriod(lambda x: at(tuple(x)), _TOLERANCE, _SPEED_UP, period_map=period_map)
