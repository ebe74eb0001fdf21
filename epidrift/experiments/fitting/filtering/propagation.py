"""The proposal of the bootstrap filter: particles move by the model's own dynamics."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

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
from epidrift.models.structure.timing import ambiguous_times, timing

_FAR_FROM_ZERO = 1000  # steps. Times out there, such as decimal years, were rounded when typed.


class Propagator:
    """A solver that moves particles in place, by steps of at most `dt`.

    The steps land on the times at which a rate jumps. The methods take two arrays:

    - `x`, (rows, particles): the states and then, if the condition of an event can stick, the row
      `stuck` of the engine's `Rows`.
    - `parameters`, (len(per_path), particles): the values of those that differ by particle.

    Args:
        per_path: The positions of those parameters among the model's.
    """

    def __init__(
        self, sde: SDE, solver: Solver, dt: float, t_end: float, per_path: Sequence[int]
    ) -> None:
        self._sde, self._solver = sde, solver
        self._dt, self._t_end = dt, t_end
        self._per_path = per_path
        self._states = slice(len(sde.start))
        self._crossing = functools.cache(self._new_crossing)
        self._jumps = timing(sde.equations, sde.values, t_end, per_path, sde.t_start).jumps
        self.can_stick = any(rule.eases_condition != 0 for rule in sde.equations.events)
        self.rows = len(sde.start) + self.can_stick

    def start(self, x: Array, parameters: Array) -> None:
        """Round the states to individuals if the solver needs it, and fire what is due at once."""
        sde = self._sde
        if sde.equations.events or self._solver.whole:
            _, grid = self._crossing(sde.t_start, self._t_end)
            self._take_end(self._run(sde, grid, 0, 0, x[self._states], parameters), x)

    def advance(self, x: Array, parameters: Array, since: float, until: float, seed: int) -> None:
        """Move the particles from one time to another, with the noise of a seed."""
        sde, grid = self._crossing(since, until)
        states, parameters = x[self._states], np.ascontiguousarray(parameters)
        if sde.equations.events or self._solver.adaptive or not self._carry:
            clocks = dealt_with(sde.equations.events, since)
            self._take_end(self._run(sde, grid, grid.steps, seed, states, parameters, clocks), x)
            return
        contiguous = np.ascontiguousarray(states)
        self._carry(contiguous, parameters, grid, seed)
        states[:] = contiguous  # NumPy skips this if they are one array.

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
        noise = Noise(seed, sde.equations.sources.size)
        per_path = dict(zip(self._per_path, parameters, strict=True))
        return Run.of(sde, self._solver, grid, noise, np.array([steps]), states, per_path, clocks)

    def _take_end(self, run: Run, x: Array) -> None:
        """Carry out a run, and write where it ends into `x`. A condition once stuck stays noted."""
        ends = run.last_rows(range(x.shape[1]))
        x[self._states] = ends[run.rows.states]
        if self.can_stick:
            np.maximum(x[-1:], ends[run.rows.stuck], out=x[-1:])

    @functools.cached_property
    def _carry(self) -> Callable[[Array, Array, Grid, int], None] | None:
        """The solver's shortcut across a grid without events, if it has one.

        It gives the bits of a `Run`, whose bookkeeping takes longer than a small filter's steps.
        """
        if self._without_events.logs:  # Which states are in logs depends on the particles.
            return None
        no_particles = np.empty((len(self._per_path), 0))
        run = self._run(self._without_events, Grid.even(1, 1), 0, 0, None, no_particles)
        return getattr(self._solver.integrator(replace(run.problem, watched=False)), "carry", None)

    def _new_crossing(self, since: float, until: float) -> tuple[SDE, Grid]:
        """How to cross from one time to another: by equal steps, cut wherever a rate jumps.

        The SDE has no events if none can fire there.
        """
        # A month in decimal years is a twelfth only to within the rounding of the year. That
        # excess must not add a step.
        rounding = 0.0
        if abs(until) > _FAR_FROM_ZERO * self._dt:
            rounding = min(SAME_TIME * abs(until), (until - since) / 2)
        steps = step_count(until - since - rounding, self._dt)
        jumps = self._jumps[slice(*self._jumps.searchsorted([since, until]))]
        grid = Grid.even(until, steps, since).landing_on(jumps)
        if self._reads_inside_steps:
            grid = grid.through(jumps).inside()
        events_can_fire = any(
            rule.kind != "at" or rule.times(self._sde.values, since, until).size
            for rule in self._sde.equations.events
        )
        return self._sde if events_can_fire else self._without_events, grid

    @functools.cached_property
    def _without_events(self) -> SDE:
        if not self._sde.equations.events:
            return self._sde
        return replace(self._sde, equations=without_events(self._sde.equations))

    @functools.cached_property
    def _reads_inside_steps(self) -> bool:
        """Whether a rate that is read exactly at a jump may fall on the wrong side of it."""
        sde, span = self._sde, (self._sde.t_start, self._t_end)
        if self._jumps.size and sde.equations.lookups:
            return True
        ambiguous = ambiguous_times(
            sde.equations, sde.values, span, self._jumps, self._dt, shifted=sde.t_start != 0
        )
        return bool((ambiguous < self._t_end).any())
