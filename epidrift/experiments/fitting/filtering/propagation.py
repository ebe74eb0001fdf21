"""The proposal of the bootstrap filter: particles move by the model's own dynamics."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.particles.moves import can_move
from epidrift.engine.problem import without_events
from epidrift.engine.run import Run, dealt_with
from epidrift.experiments.settings import step_counts
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.sde import SDE
from epidrift.models.structure.timing import ambiguous_times, timing

_FAR_FROM_ZERO = 1000  # steps. Times out there, such as decimal years, were rounded when typed.


class Propagator:
    """A solver with its grid, which moves particles in place.

    The methods take two arrays:

    - `x`, (rows, particles), which begins with the states and then, if the condition of an event
      can stick, the row `stuck` of the engine's `Rows`.
    - `parameters`, (len(per_path), particles): the values of those that differ by particle.

    Args:
        per_path: The positions of those parameters among the model's.
        halts: The times, from the start on, between which the steps are equal and at most `dt`.
        cuts: Further times on which a step must end. So must one where a rate jumps.
        stepwise: Whether each step is to be a stretch of the grid, so that it can be taken alone.
    """

    def __init__(
        self,
        sde: SDE,
        solver: Solver,
        dt: float,
        per_path: Sequence[int],
        halts: Array,
        cuts: Array,
        stepwise: bool,
    ) -> None:
        self._sde, self._solver, self._per_path = sde, solver, per_path
        self._states = slice(len(sde.start))
        self._between = functools.cache(
            lambda *ends: self.grid.stretches(*self.grid.knots.searchsorted(ends))
        )
        self.can_stick = any(rule.eases_condition != 0 for rule in sde.equations.events)
        self.rows = len(sde.start) + self.can_stick
        self.grid = self._grid(dt, halts, cuts, stepwise)

    def start(self, x: Array, parameters: Array) -> None:
        """Round the states to individuals if the solver needs it, and fire what is due at once."""
        if self._sde.equations.events or self._solver.whole:
            self._take_end(self._run(self._sde, self.grid, 0, 0, x[self._states], parameters), x)

    def advance(self, x: Array, parameters: Array, since: float, until: float, seed: int) -> None:
        """Move the particles from one knot of the grid to another by a `Run`, with some noise."""
        grid = self._between(since, until)
        sde = self._sde if self.may_fire(since, until) else self._without_events
        clocks = dealt_with(sde.equations.events, since)
        self._take_end(
            self._run(sde, grid, grid.steps, seed, x[self._states], parameters, clocks), x
        )

    def may_fire(self, since: Any, until: Any) -> Any:
        """Whether an event may fire in a span with both its ends, or in each of some spans."""
        if any(rule.kind != "at" for rule in self._sde.equations.events):
            return True
        due, slack = self._due, self.grid.instant
        return due.searchsorted(since - slack) < due.searchsorted(until + slack, "right")

    @functools.cached_property
    def compiled(self) -> Any:
        """The integrator between events, if `engine.particles.moves` can take its steps."""
        # Which states are in logs depends on the particles.
        if self._solver.adaptive or (self._sde.logs and not self._solver.whole):
            return None
        no_particles = np.empty((len(self._per_path), 0))
        run = self._run(self._without_events, self.grid, 0, 0, None, no_particles)
        integrator = self._solver.integrator(replace(run.problem, watched=False))
        return integrator if can_move(integrator) else None

    def _run(
        self,
        sde: SDE,
        grid: Grid,
        steps: int,
        seed: int,
        states: Array | None,
        parameters: Array,
        clocks: Array | None = None,
    ) -> Run:
        """The run that takes some steps of a grid, and keeps only where they end."""
        pairs = sde.equations.noncommuting_pairs if "levy" in self._solver.areas else ()
        noise = Noise(seed, sde.equations.sources.size, pairs)
        per_path = dict(zip(self._per_path, parameters, strict=True))
        return Run.of(sde, self._solver, grid, noise, np.array([steps]), states, per_path, clocks)

    def _take_end(self, run: Run, x: Array) -> None:
        """Carry out a run, and write where it ends into `x`. A condition once stuck stays noted."""
        ends = run.last_rows(range(x.shape[1]))
        x[self._states] = ends[run.rows.states]
        if self.can_stick:
            stuck = x[self._states.stop : self.rows]
            np.maximum(stuck, ends[run.rows.stuck], out=stuck)

    def _grid(self, dt: float, halts: Array, cuts: Array, stepwise: bool) -> Grid:
        sde, spans = self._sde, np.diff(halts)
        # A month in decimal years is a twelfth only to within the rounding of the year. That
        # excess must not add a step.
        size = np.abs(halts[1:])
        rounding = np.minimum(SAME_TIME * size, spans / 2) * (size > _FAR_FROM_ZERO * dt)
        even = Grid(halts, step_counts(spans - rounding, dt))
        jumps = timing(sde.equations, sde.values, even.t_end, self._per_path, sde.t_start).jumps

        # Between two halts, either no step is cut or the rates are never read at a jump itself.
        is_inside = np.full(len(spans), self._reads_inside_steps(jumps, even, dt))
        span_of_jump = halts.searchsorted(jumps, "right") - 1
        is_inside[span_of_jump[~even.meets(jumps)]] = True
        grid = even.through(np.append(jumps[is_inside[span_of_jump]], cuts))
        if stepwise:
            grid = grid.through(grid.time(np.arange(grid.steps)))
        return grid.inside(is_inside[halts.searchsorted(grid.knots[:-1], "right") - 1])

    def _reads_inside_steps(self, jumps: Array, grid: Grid, dt: float) -> bool:
        """Whether a rate that is read exactly at a jump may fall on the wrong side of it.

        Euler's steps and multinomial ones err by as much anyway, and keep their seeded results.
        """
        sde, solver = self._sde, self._solver
        if not (solver.whole or solver.scheme == "euler") or (jumps.size and sde.equations.lookups):
            return True
        span, shifted = (grid.t_start, grid.t_end), sde.t_start != 0
        ambiguous = ambiguous_times(sde.equations, sde.values, span, jumps, dt, shifted=shifted)
        return bool((ambiguous < grid.t_end).any())

    @functools.cached_property
    def _due(self) -> Array:
        """The times of all timed events, in order."""
        sde, grid = self._sde, self.grid
        times = (rule.times(sde.values, grid.t_start, grid.t_end) for rule in sde.equations.events)
        return np.sort(np.concatenate([np.empty(0), *times]))

    @functools.cached_property
    def _without_events(self) -> SDE:
        if not self._sde.equations.events:
            return self._sde
        return replace(self._sde, equations=without_events(self._sde.equations))
