"""The disease-free state: where a model goes from its start, with no infection and no noise.

It is an equilibrium if the rates become constant, and a periodic orbit if they repeat. There may be
many, as when a total is conserved or another strain burns out, and the one that counts is the one
that the start leads to. The background is the uninfected states that bear on the infection. Only it
must settle: the other uninfected states, such as counters, may go on changing.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.experiments.dynamics import ode
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.dynamics.equilibria import Flow, equilibrium
from epidrift.experiments.dynamics.orbits import STEP_ERROR, change_over_a_period
from epidrift.experiments.dynamics.timescale import RATE_TIMES_STEP, local_rates
from epidrift.experiments.threshold.linear.forcing import (
    IN_A_CYCLE,
    Forcing,
    TooManyStepsError,
    parts,
)
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.linear.switching import Environment, environment_of
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

_FEWEST_STEPS = 256  # in any span of time
_SAMPLED_TIMES = 61  # of a period, at most
_OVERFLOWED = 1e100
_SAME = 1e-9  # the relative difference that rounding may make between equal formulas


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """The disease-free states of a model, at its start and in the long run.

    Attributes:
        start: The model's start, with the infected put back where they came from.
    """

    infection: Infection
    start: Array

    @cached_property
    def environment(self) -> Environment | None:
        """The states that transitions switch at random, if there are any."""
        return environment_of(self.infection.linear, self.start, self.infection.values)

    @cached_property
    def now(self) -> Regime:
        """The start, with time and the uninfected states standing still."""
        return Regime.at(self.infection.forcing.early, self.start, held=True)

    def frozen(self, t: float) -> Regime:
        """The equilibrium that the start leads to, if the rates stay those of one time."""
        return self._at_equilibrium(Regime.at(t, self.start))

    @cached_property
    def long_run(self) -> Regime:
        """The equilibrium or the orbit that the start leads to, once all that passes has passed."""
        forcing = self.infection.forcing
        background_kind = self.infection.background_forcing.kind
        if forcing.kind == "irregular":
            return replace(Regime.at(forcing.early, self.start), settled=False)
        has_transient = forcing.cycle.since and background_kind != "none"
        start = self._after_transient() if has_transient else self.start
        if not forcing.cycle.period:
            return self._at_equilibrium(Regime.at(forcing.late, start))

        # Steps come in threes, so that every third midpoint is that of a coarser grid.
        t_end = forcing.late + forcing.cycle.period
        period = self.mesh(forcing, forcing.late, t_end, start, multiple=3)
        t, spans = parts(period)
        regime = Regime(forcing.late, start, t, np.broadcast_to(start, (len(t), len(start))), spans)
        if self.environment or background_kind in ("none", "passing"):
            return self._at_equilibrium(regime)
        return self._on_orbit(regime, period)

    def totals(self, regime: Regime) -> Array:
        """Orthonormal weights whose sums never change, as (totals, background states).

        They hold at the one time of an equilibrium, or on the steps of an orbit, of which each
        stretch between two jumps has several.
        """
        linear = self.infection.linear
        t = regime.t[1::3] if regime.period else regime.t
        return linear.balance_without_infection.totals(linear.background, t, self.infection.values)

    # Following the uninfected states in time

    def mesh(
        self,
        forcing: Forcing,
        t_start: float,
        t_end: float,
        x: Array,
        multiple: int = 1,
        in_a_cycle: int = IN_A_CYCLE,
    ) -> Grid:
        """A grid that resolves a forcing, and the background near the state x."""
        dt = (t_end - t_start) / _FEWEST_STEPS
        return forcing.mesh(t_start, t_end, dt, multiple, self.step_limit(x), in_a_cycle)

    def step_limit(self, x: Array) -> Callable[[Array], Array]:
        """From times to the longest steps that resolve the background near the state x."""
        background = tuple(self.infection.linear.background)
        equations = ode.subsystem(self.infection.background_forcing.equations, background)

        @np.errstate(divide="ignore")
        def longest_steps(t: Array) -> Array:
            return RATE_TIMES_STEP / local_rates(equations, t, x, self.infection.values, background)

        return longest_steps

    def path(self, start: Array, grid: Grid) -> tuple[Array, Array]:
        """The states in the middle of each step, as (steps, states), and at the end of the grid."""
        midpoints, end = ode.at_midpoints(self._ode, self.infection.values, grid, start)
        return self._without_overflows(midpoints), self._without_overflows(end)

    @property
    def _ode(self) -> Equations:
        """The model without noise, in which the infected stand still."""
        linear = self.infection.linear
        return ode.subsystem(linear.equations, tuple(linear.uninfected))

    @cached_property
    def _downstream(self) -> list[int]:
        """The uninfected states that are not in the background."""
        return sorted({*self.infection.linear.uninfected} - {*self.infection.linear.background})

    def _without_overflows(self, x: Array) -> Array:
        """The steps do not resolve the downstream states. One that overflows gets its start."""
        is_downstream = np.isin(np.arange(len(self.start)), self._downstream)
        return np.where(is_downstream & ~(np.abs(x) < _OVERFLOWED), self.start, x)

    def _after_transient(self) -> Array:
        """The state once the rates have settled, since what a passing campaign did may last.

        A trend that takes too many steps is cut short, if it has outlasted the model's horizon.
        """
        forcing = self.infection.background_forcing
        settles_at = self.infection.forcing.cycle.since
        t, x = 0.0, self.start
        with contextlib.suppress(TooManyStepsError):
            while t < settles_at:
                grid = self.mesh(forcing, t, min(settles_at, max(4 * t, forcing.horizon)), x)
                end = ode.at_end(self._ode, self.infection.values, grid, x[:, None])[:, 0]
                t, x = grid.t_end, self._without_overflows(end)
        if t < min(settles_at, forcing.horizon):
            raise TooManyStepsError
        return x

    # Bringing them to rest

    def _at_equilibrium(self, regime: Regime) -> Regime:
        """The regime at rest, for a background whose own rates are constant."""
        start, moving = regime.start, self.infection.linear.background
        if chain := self.environment:  # It is held at its mean.
            start = replaced(start, chain.states, chain.stationary @ chain.settings)
            moving = [state for state in moving if state not in chain.states]
        flow = self.infection.flow(regime.t[0])
        return self._at_rest(replace(regime, environment=chain), flow, start, moving)

    def _on_orbit(self, regime: Regime, period: Grid) -> Regime:
        """The regime on its periodic orbit, for a background whose own rates repeat."""
        linear = self.infection.linear
        totals = self.totals(regime) @ np.eye(len(self.start))[linear.background]  # over all states
        flow = change_over_a_period(
            self._ode, self.infection.values, period, linear.uninfected, totals
        )
        found = self._at_rest(regime, flow, regime.start, linear.background)
        return replace(found, x=self.path(found.start, period)[0]) if found.settled else found

    def _at_rest(self, regime: Regime, flow: Flow, start: Array, moving: list[int]) -> Regime:
        """The regime where a flow comes to rest, or marked as not settled."""
        x = self._in_final_shares(regime, flow, start, moving)
        if x is None:
            x = equilibrium(flow, start, moving, self._downstream)
        else:
            regime = replace(regime, shares=not _is_balanced(regime, flow, x, moving))

        def undefined_slopes(state: Array) -> int:
            return int(np.isnan(self._infection_matrices(regime, state)).sum())

        # In a population that dwindles to nothing, S / N has a limit that its end does not show.
        if x is None or undefined_slopes(x) > undefined_slopes(start):
            return replace(regime, settled=False)
        return replace(regime, start=x, x=np.broadcast_to(x, regime.x.shape))

    def _in_final_shares(
        self, regime: Regime, flow: Flow, start: Array, moving: list[int]
    ) -> Array | None:
        """The start's total in its final shares, for a population whose rates are all per head.

        Such a population grows or shrinks for ever. This state stands for it if infection depends
        on the shares alone, or if births and deaths balance over a period. Otherwise it is None.
        """
        if not start[moving].sum() > 0 or len(self.totals(regime)):
            return None
        doubling = replaced(np.ones(len(start)), moving, 2)
        reference = self.infection.reference
        rates, doubled_rates = (flow.at(x)[0][moving] for x in (reference, doubling * reference))
        if not np.allclose(doubled_rates, 2 * rates, rtol=_SAME, atol=0):
            return None
        x = equilibrium(flow.of_shares(moving), start, moving)
        if x is None:
            return None
        matrices, doubled = (self._infection_matrices(regime, each) for each in (x, doubling * x))
        by_shares_alone = np.allclose(doubled, matrices, rtol=_SAME, atol=0)
        return x if by_shares_alone or _is_balanced(regime, flow, x, moving) else None

    def _infection_matrices(self, regime: Regime, x: Array) -> Array:
        """F − V at one state, for some of the regime's times."""
        t = regime.t[:: len(regime.t) // _SAMPLED_TIMES + 1]
        return self.infection.linear.slopes_at(t, np.tile(x, (len(t), 1)), self.infection.values)


def _is_balanced(regime: Regime, flow: Flow, x: Array, moving: list[int]) -> bool:
    """Whether a population comes back to its size after a period."""
    return regime.period > 0 and abs(flow.at(x)[0][moving].sum()) < STEP_ERROR * x[moving].sum()
