"""Moving particles from one time to the next."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.problem import without_events
from epidrift.engine.run import Run, dealt_with
from epidrift.experiments.settings import step_count
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.sde import SDE
from epidrift.models.structure.timing import delicate_times, timing


class _Leg(NamedTuple):
    sde: SDE
    grid: Grid


class Motion:
    """By steps of at most `dt` that land on any jumps. `free` parameters differ by particle.

    It moves the first `rows` of a particle: the states and then, if a condition can stick, the
    row `stuck` of `engine.rows`.
    """

    def __init__(
        self, sde: SDE, solver: Solver, dt: float, t_end: float, free: Sequence[int]
    ) -> None:
        self._sde, self._solver, self._dt, self._t_end, self._free = sde, solver, dt, t_end, free
        self._leg = functools.cache(self._new_leg)
        self.rows = len(sde.start) + any(rule.eases != 0 for rule in sde.equations.events)

    def start(self, x: Array, own: Mapping[int, Array]) -> None:
        """Fires, in place, any events that are due at once, after any rounding to individuals."""
        sde = self._sde
        if sde.equations.events or self._solver.whole:
            grid, states = self._leg(sde.t_start, self._t_end).grid, x[: len(sde.start)]
            self._follow(Run.of(sde, self._solver, grid, Noise(0, 0), range(1), states, own), x)

    def advance(self, x: Array, own: Array, since: float, until: float, seed: int) -> None:
        """In place. `own` has a row for each free parameter."""
        sde, grid = self._leg(since, until)
        states, own = x[: len(sde.start)], np.ascontiguousarray(own)
        if not (sde.equations.events or self._solver.adaptive) and self._carry:
            self._carry(moved := np.ascontiguousarray(states), own, grid, seed)
            if moved is not states:
                states[:] = moved
        else:
            noise, last = Noise(seed, sde.equations.sources.size), np.array([grid.steps])
            clocks, values = dealt_with(sde.equations.events, since), self._by_place(own)
            self._follow(Run.of(sde, self._solver, grid, noise, last, states, values, clocks), x)

    @staticmethod
    def _follow(run: Run, x: Array) -> None:
        ends, rows = run.last_rows(range(x.shape[1])), run.rows
        x[rows.states] = ends[rows.states]
        if len(stuck := x[rows.states.stop :]):
            np.maximum(stuck, ends[rows.stuck], out=stuck)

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
        return replace(self._sde, equations=without_events(self._sde.equations))

    @functools.cached_property
    def _jumps(self) -> tuple[Array, bool]:
        sde, span = self._sde, (self._sde.t_start, self._t_end)
        jumps = timing(sde.equations, sde.values, self._t_end, self._free, sde.t_start).jumps
        delicate = delicate_times(
            sde.equations, sde.values, span, jumps, self._dt, shifted=sde.t_start != 0
        )
        return jumps, bool((delicate < self._t_end).any() or (jumps.size and sde.equations.lookups))
