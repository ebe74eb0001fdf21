"""Moving particles from one time to the next."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.run import Run, dealt_with
from epidrift.experiments.settings import step_count
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.formulas.timing import delicate_times, timing
from epidrift.models.sde import SDE


class _Leg(NamedTuple):
    sde: SDE
    grid: Grid


class Motion:
    """By steps of at most `dt` that land on any jumps. `free` parameters differ by particle."""

    def __init__(
        self, sde: SDE, solver: Solver, dt: float, t_end: float, free: Sequence[int]
    ) -> None:
        self._sde, self._solver, self._dt, self._t_end, self._free = sde, solver, dt, t_end, free
        self._leg = functools.cache(self._new_leg)

    def start(self, states: Array, own: Mapping[int, Array]) -> Array:
        """After any events that fire at once, and any rounding to whole individuals."""
        sde = self._sde
        if not (sde.equations.events or self._solver.whole):
            return states
        grid = self._leg(sde.t_start, self._t_end).grid
        run = Run.of(sde, self._solver, grid, Noise(0, 0), np.zeros(1, int), states, own)
        return run.last_states(range(states.shape[1]))

    def advance(self, states: Array, own: Array, since: float, until: float, seed: int) -> None:
        """In place. `own` has a row for each free parameter."""
        sde, grid = self._leg(since, until)
        x, own = np.ascontiguousarray(states), np.ascontiguousarray(own)
        if not (sde.equations.events or self._solver.adaptive) and self._carry:
            self._carry(x, own, grid, seed)
        else:
            noise, last = Noise(seed, sde.equations.sources.size), np.array([grid.steps])
            clocks, values = dealt_with(sde.equations.events, since), self._by_place(own)
            run = Run.of(sde, self._solver, grid, noise, last, x, values, clocks)
            x = run.last_states(range(x.shape[1]))
        if x is not states:
            states[:] = x

    def _by_place(self, own: Array) -> dict[int, Array]:
        return dict(zip(self._free, own, strict=True))

    @functools.cached_property
    def _carry(self) -> Callable[[Array, Array, Grid, int], None] | None:
        """A row takes microseconds, so a solver may offer a shorter way than a `Run`."""
        own, grid = self._by_place(np.empty((len(self._free), 0))), Grid.even(1, 1)
        run = Run.of(self._uneventful, self._solver, grid, Noise(0, 0), range(1), per_path=own)
        return getattr(self._solver.integrator(replace(run.problem, watched=False)), "carry", None)

    def _new_leg(self, since: float, until: float) -> _Leg:
        jumps, distorted = self._jumps
        jumps = jumps[slice(*jumps.searchsorted([since, until]))]
        # A month in decimal years is a twelfth only to within the rounding of the year.
        slack = min(SAME_TIME * abs(until), (until - since) / 2) * (abs(until) > 1e3 * self._dt)
        grid = Grid.even(until, step_count(until - since - slack, self._dt), since).landing_on(
            jumps
        )
        grid = grid.through(jumps).inside() if distorted else grid
        sde, rules = self._sde, self._sde.equations.events
        if rules and not any(
            rule.kind != "at" or rule.times(sde.values, since, until).size for rule in rules
        ):
            sde = self._uneventful
        return _Leg(sde, grid)

    @functools.cached_property
    def _uneventful(self) -> SDE:
        from epidrift.engine.events import without_events

        return replace(self._sde, equations=without_events(self._sde.equations))

    @functools.cached_property
    def _jumps(self) -> tuple[Array, bool]:
        sde, span = self._sde, (self._sde.t_start, self._t_end)
        jumps = timing(sde.equations, sde.values, self._t_end, self._free, sde.t_start).jumps
        delicate = delicate_times(
            sde.equations, sde.values, span, jumps, self._dt, shifted=sde.t_start != 0
        )
        return jumps, bool((delicate < self._t_end).any() or (jumps.size and sde.equations.lookups))
