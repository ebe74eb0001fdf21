"""Where a model goes from its start when there is no infection and no noise."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.experiments.dynamics.equilibria import Flow, in_proportion, rest, settle
from epidrift.experiments.threshold.lanes import Lanes, controls, whole_model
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

_STEP = 0.25  # of the fastest time scale


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """`start` is the model's, with the infected back where they came from."""

    infection: Infection
    start: Array

    @cached_property
    def environment(self) -> Environment | None:
        return environment_of(self.infection.linear, self.start, self.infection.values)

    @cached_property
    def now(self) -> Regime:
        return Regime.at(self.infection.forcing.early, self.start, held=True)

    def frozen(self, t: float) -> Regime:
        """The equilibrium that the start leads to, if the rates are those of one time."""
        return self._at_rest(Regime.at(t, self.start))

    @cached_property
    def long_run(self) -> Regime:
        forcing, start = self.infection.forcing, self.start
        if forcing.kind == "irregular":
            return replace(Regime.at(forcing.early, start), settled=False)
        if forcing.cycle.since and self.infection.background_forcing.kind != "none":
            start = self._after_transient()
        if not forcing.cycle.period:
            return self._at_rest(Regime.at(forcing.late, start))
        grid = self.mesh(forcing, forcing.late, forcing.late + forcing.cycle.period, start, 3)
        t, spans = parts(grid)
        regime = Regime(forcing.late, start, t, np.broadcast_to(start, (len(t), len(start))), spans)
        if self.environment or self.infection.background_forcing.kind in ("none", "passing"):
            return self._at_rest(regime)
        return self._orbit(regime, grid)

    def totals(self, regime: Regime) -> Array:
        """Rows of weights on the background, whose sums never change."""
        linear, values = self.infection.linear, self.infection.values
        t = regime.t[1::3] if regime.period else regime.t
        return linear.balance_without_infection.totals(linear.background, t, values)

    def mesh(
        self,
        forcing: Forcing,
        t_start: float,
        t_end: float,
        x: Array,
        multiple: int = 1,
        in_a_cycle: int = IN_A_CYCLE,
    ) -> Grid:
        """One that follows the background from about some state."""
        return forcing.mesh(
            t_start, t_end, (t_end - t_start) / 256, multiple, self.step_limit(x), in_a_cycle
        )

    def step_limit(self, x: Array) -> Callable[[Array], Array]:
        linear, values = self.infection.linear, self.infection.values
        return lambda t: _STEP / linear.speed_at(linear.background, t, x, values).clip(1e-300)

    def path(self, start: Array, grid: Grid) -> tuple[Array, Array]:
        """The states at the midpoint of each step, and at the end."""
        lanes = self._lanes(start[:, None], self.infection.linear.uninfected)
        windows = lanes.through(grid.split(2), slice(0, None, 2), 4096)
        x = np.concatenate([states[:, :, 0] for _, states in windows])
        return self._tidied(x), self._tidied(lanes.x[:, 0])

    def _lanes(self, x: Array, moving: Sequence[int]) -> Lanes:
        values = controls(self.infection.values, Regime.at(0, self.start), moving)
        return Lanes(whole_model(self.infection.linear), "rk4_euler", values, x)

    def _tidied(self, x: Array) -> Array:
        """A state that plays no part may have overflowed, on steps that were not meant for it."""
        idle = np.isin(np.arange(len(self.start)), self._others)
        return np.where(idle & ~(np.abs(x) < 1e100), self.start, x)

    @property
    def _others(self) -> list[int]:
        linear = self.infection.linear
        return [i for i in linear.uninfected if i not in linear.background]

    def _after_transient(self) -> Array:
        """What a passing campaign did may last. A trend that takes too long is cut short."""
        forcing, lanes = (
            self.infection.background_forcing,
            self._lanes(self.start[:, None], self.infection.linear.uninfected),
        )
        t, t_end = 0.0, self.infection.forcing.cycle.since
        with contextlib.suppress(TooManyStepsError):
            while t < t_end:
                reach = min(t_end, max(4 * t, forcing.horizon))
                lanes.to_end(self.mesh(forcing, t, reach, self._tidied(lanes.x[:, 0])))
                t = reach
        if t < min(t_end, forcing.horizon):
            raise TooManyStepsError
        return self._tidied(lanes.x[:, 0])

    def _at_rest(self, regime: Regime) -> Regime:
        """Where the background's own rates are constant."""
        linear, values = self.infection.linear, self.infection.values
        start, moving, t = regime.start.copy(), linear.background, regime.t[0]
        if self.environment:
            start[self.environment.states] = self.environment.shares @ self.environment.settings
            moving = [i for i in moving if i not in self.environment.states]

        def flow(x: Array) -> tuple[Array, Array]:
            return linear.drift_at(t, x, values), linear.jacobian_at(t, x, values)

        regime = replace(regime, environment=self.environment)
        return self._rested(regime, flow, start, moving, 1e-14)

    def _rested(
        self,
        regime: Regime,
        flow: Flow,
        start: Array,
        moving: list[int],
        tolerance: float,
        periodic: bool = False,
    ) -> Regime:
        x = self._shares(regime, flow, start, moving, tolerance)
        if x is None:
            x = rest(flow, start, moving, self._others, tolerance, periodic)
        else:
            regime = replace(regime, shares=not _balanced(flow, x, moving, regime))
        # In a population that dwindles to nothing, S / N has a limit that its end does not show.
        if (
            x is None
            or np.isnan(self._slopes(regime, x)).sum() > np.isnan(self._slopes(regime, start)).sum()
        ):
            return replace(regime, settled=False)
        return replace(regime, start=x, x=np.broadcast_to(x, regime.x.shape))

    def _shares(
        self, regime: Regime, flow: Flow, start: Array, moving: list[int], tolerance: float
    ) -> Array | None:
        """The start's total in its final shares, if births and deaths are all per head.

        That is the rest if they balance over a year, or if infection depends on the shares alone.
        """

        def doubled(x: Array) -> Array:
            return np.where(np.isin(np.arange(len(x)), moving), 2 * x, x)

        if not start[moving].sum() > 0 or len(self.totals(regime)):
            return None
        reference = self.infection.reference
        if not np.allclose(
            flow(doubled(reference))[0][moving], 2 * flow(reference)[0][moving], 1e-9, 0
        ):
            return None
        if (x := settle(in_proportion(flow, moving), start, moving, tolerance)) is None:
            return None
        scale_free = np.allclose(self._slopes(regime, doubled(x)), self._slopes(regime, x), 1e-9, 0)
        return x if scale_free or _balanced(flow, x, moving, regime) else None

    def _slopes(self, regime: Regime, x: Array) -> Array:
        t = regime.t[:: len(regime.t) // 61 + 1]
        return self.infection.linear.slopes_at(t, np.tile(x, (len(t), 1)), self.infection.values)

    def _orbit(self, regime: Regime, grid: Grid) -> Regime:
        """The periodic solution: where the change over one period comes to rest."""
        linear, size = self.infection.linear, len(self.start)
        totals, block = self.totals(regime), np.ix_(linear.background, linear.background)
        kept, moving = np.eye(len(linear.background)) - totals.T @ totals, linear.uninfected

        def flow(x: Array) -> tuple[Array, Array]:
            nudges = 1e-6 * np.maximum(np.abs(x), np.abs(regime.start))[moving]
            nudges[nudges == 0] = 1e-3 * min(1e-3 * self.infection.population, 1)
            starts = np.repeat(x[:, None], 1 + len(moving), axis=1)
            starts[moving, 1:] += np.diag(nudges)
            changes = self._lanes(starts, moving).to_end(grid) - starts
            jacobian = np.zeros((size, size))
            jacobian[:, moving] = (changes[:, 1:] - changes[:, :1]) / nudges
            # Rounding would otherwise leak from a total, and Newton's steps would magnify that.
            changes[linear.background] = kept @ changes[linear.background]
            jacobian[block] = kept @ jacobian[block]
            changes[np.abs(changes) < 1e-13 * np.abs(starts)] = 0
            jacobian[np.abs(jacobian) < 1e-7 * np.eye(size)] = 0
            return changes[:, 0], jacobian

        found = self._rested(regime, flow, regime.start, linear.background, 1e-11, periodic=True)
        return replace(found, x=self.path(found.start, grid)[0]) if found.settled else found


def _balanced(flow: Flow, x: Array, moving: list[int], regime: Regime) -> bool:
    """Whether a population comes back to its size after a period, as nearly as steps can tell."""
    return bool(regime.period and abs(flow(x)[0][moving].sum()) < 1e-7 * x[moving].sum())
