"""A run: one solver on one problem, with its noise. Every simulation in the package is one.

A run cuts the paths into batches and the steps into windows, draws each window's noise, and hands
it to the solver's integrator (see `problem`). A variate depends only on its path and its step, so
neither cut changes a result. There are three ways to take the steps:

- `follow` and `collect` give the states as users see them: never below zero where the model
  forbids that, and NaN after an overflow.
- `raw_rows` and `last_rows` give what the solver computed, with the clocks of the events.
- `start` and `advance` move a `Position` in place. The caller may change it between windows, and
  take it on over another grid.
"""

import bisect
import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, cast

import numpy as np

from epidrift.engine.events.rows import Rows
from epidrift.engine.grid import Grid
from epidrift.engine.jumps.starts import integer_starts
from epidrift.engine.noise import Area, BrownianMotion, Increments, Noise
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import EventLoop, Integrator, Problem, Window, WindowResult, of_paths
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.rounding import with_integer_events
from epidrift.models.formulas.rules import EventRule
from epidrift.models.formulas.undefined import why_step_fails
from epidrift.models.model import Model
from epidrift.models.sde import SDE
from epidrift.models.structure.positivity import positive_states
from epidrift.notes import Note

# These sizes are rules of thumb for speed and memory.
_WINDOW_FLOATS = 2**19  # 4 MB of noise, which is still in the cache when the solver reads it
_SHORTEST_WINDOW, _LONGEST_WINDOW = 16, 1024  # steps
_STEPS_PER_DRAW = 4  # One call of the generator gives the variates of this many steps.
_DENSE_BATCH_FLOATS = 2**22  # in a batch's noise matrices, of (states, sources) for each path
_SPARSE_BATCH_FLOATS = 2**16  # in a batch's states and sources, for a solver without those matrices
_SMALL_MODEL = 64  # states and sources, up to which a sparse solver gets its widest batch
_NARROWEST_BATCH = 32  # paths, which still fill the vector instructions
_WIDEST_BATCH = 2**14  # paths, where only the last step is kept
_TASKS, _EXACT_JUMP_TASKS = 32, 16  # enough to keep the workers evenly busy
_MOST_BATCHES_PER_TASK = 64

# glibc hands freed blocks back to the system unless it has seen a larger one freed, and then each
# window pays for fresh pages, which takes five times as long as filling them. So free a large one.
np.empty(4_000_000)


class SolverRecord(Protocol):
    """The part of a solver's record that the engine reads. `Solver` explains each field.

    A solver that is `whole` moves individuals. One that is `adaptive` too takes exact jumps.
    """

    @property
    def calculus(self) -> Calculus | None: ...

    @property
    def areas(self) -> tuple[Area, ...]: ...

    @property
    def batch(self) -> int: ...

    @property
    def flexible(self) -> bool: ...

    @property
    def sparse(self) -> bool: ...

    @property
    def whole(self) -> bool: ...

    @property
    def adaptive(self) -> bool: ...

    @property
    def events(self) -> Callable[[Problem], EventLoop]: ...

    def integrator(self, problem: Problem) -> Integrator: ...


class Excursions(NamedTuple):
    """The record of where paths left the model's domain, which their saved values do not show.

    Attributes:
        lowest: The least raw value of each nonnegative state, as (nonnegative states, paths).
        lost: Whether each path overflowed, as (paths,).
        stuck: The number of an event whose condition stuck, or else −1, as (paths,).
        replays: (paths,) of None, but for one of each batch that was lost on the way. That has a
            function which says why. It takes the path's steps again, so it is called only at need.
        last: The last states, and then how often each event has fired, as (rows, paths).
    """

    lowest: Array
    lost: Array
    stuck: Array
    replays: Array
    last: Array

    @classmethod
    def none(cls, equations: Equations, paths: int) -> "Excursions":
        """The record of paths to which nothing has happened yet."""
        lowest = np.full((len(equations.nonnegative), paths), np.inf)
        last = np.zeros((equations.states.size + len(equations.events), paths))
        return cls(lowest, np.zeros(paths, bool), np.full(paths, -1), np.full(paths, None), last)

    @classmethod
    def joined(cls, parts: Iterable["Excursions"]) -> "Excursions":
        """One record for the paths of several."""
        return cls(*map(np.hstack, zip(*parts, strict=True)))

    def of(self, paths: slice) -> "Excursions":
        """A view of some paths, through which their record can be updated."""
        return Excursions(*(part[..., paths] for part in self))

    @property
    def traits(self) -> Array:
        """What tells an unusual path from the others, as (traits, paths)."""
        return np.vstack([self.last, self.lowest, self.stuck])

    @property
    def replay(self) -> Callable[[], Note | None] | None:
        """`Run.why_lost` for the first path that was lost on the way, if any was."""
        return next(filter(None, self.replays[self.lost]), None)


@dataclass(eq=False)
class Position:
    """The point that some paths have reached: all that a run needs to take them further.

    Attributes:
        paths: Their numbers, which select their noise.
        rows: Their raw states and the clocks of their events, as (rows, paths). See `Rows`.
        steps_taken: The steps that they took on earlier grids, whose noise is spent.
    """

    paths: range
    rows: Array
    steps_taken: int = 0


class Leg(NamedTuple):
    """The part of a grid that `Run.advance` has just crossed.

    Attributes:
        begin, end: The numbers of its first and last times in the grid.
        saved: The numbers of the saved times after `begin`, up to `end`.
        rows: The raw rows at those times, as (saved, rows, paths).
    """

    begin: int
    end: int
    saved: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class Run:
    """A solver, a problem and a Brownian motion, which together determine every path.

    It holds nothing that changes, so threads and processes can each follow some of its paths.

    Attributes:
        saved: The numbers of the grid's times at which to keep states, in order. 0 is the start.
        starts: Each path's first states, as (states, paths), in place of the model's.
        clocks: What the events remember of an earlier run, as (2 × events, paths).
    """

    solver: SolverRecord
    problem: Problem
    noise: BrownianMotion
    saved: Array | range = range(0)
    starts: Array | None = None
    clocks: Array | None = None

    @classmethod
    def of(
        cls,
        sde: SDE,
        solver: SolverRecord,
        grid: Grid,
        noise: BrownianMotion,
        saved: Array | range,
        starts: Array | None = None,
        per_path: Mapping[int, Array] | None = None,
        clocks: Array | None = None,
    ) -> "Run":
        """The run of a model's SDE. Its draws, if it has any, replace the last three arguments."""
        if sde.draws:
            starts, per_path, clocks = sde.draws
        per_path = per_path or {}
        equations = sde.equations.with_per_path_rows(per_path)
        if solver.whole:
            equations = with_integer_events(equations)
        calculus = solver.calculus or sde.calculus
        problem = Problem(equations, sde.start, sde.values, grid, calculus, per_path, noise.seed)
        if sde.logs and not solver.whole:
            first = sde.start[:, None] if starts is None else starts
            positive = positive_states(sde.equations, first, sde.values, grid.t_start, per_path)
            problem = replace(problem, logs=tuple(sorted(set(sde.logs).intersection(positive))))
        return cls(solver, problem, noise, saved, starts, clocks)

    def __reduce__(self) -> tuple[type["Run"], tuple[object, ...]]:
        """A run is pickled without its integrator, which each process prepares for itself."""
        return Run, (self.solver, self.problem, self.noise, self.saved, self.starts, self.clocks)

    @functools.cached_property
    def integrator(self) -> Integrator:
        """The solver's integrator, prepared once for all paths that share their parameters."""
        return self.solver.integrator(self.problem)

    @functools.cached_property
    def rows(self) -> Rows:
        """The layout of a path's rows: its states, and then the clocks of any events."""
        return Rows.of(self.problem.equations)

    # Dividing the paths

    @property
    def batch(self) -> int:
        """The number of paths that are stepped together. It never depends on the workers."""
        states, sources = self.problem.equations.states.size, self.problem.equations.sources.size
        if not self.solver.sparse:
            return min(self.solver.batch, max(1, _DENSE_BATCH_FLOATS // (states * max(1, sources))))
        if states + sources <= _SMALL_MODEL:
            return self.solver.batch
        # Narrow batches let the threads share even a hundred paths of a large model.
        blocks = _SPARSE_BATCH_FLOATS // (states + sources) // _NARROWEST_BATCH
        return min(self.solver.batch, _NARROWEST_BATCH * max(blocks, 1))

    def shares(self, paths: int) -> list[range]:
        """The paths, divided into tasks for the workers."""
        if self.solver.whole and self.solver.adaptive:
            # Exact jumps gain little from a wide batch, and a few of their paths may take long.
            return shares(paths, min(self.batch, math.ceil(paths / _EXACT_JUMP_TASKS)))
        return shares(paths, self.batch)

    # The states as users see them

    def follow(
        self, paths: range, excursions: Excursions, ends: Array | None = None
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Step one batch of paths, and yield its saved states window by window.

        Args:
            excursions: The paths' record, which is updated in place.
            ends: An array of (rows, paths) for the raw rows at the last saved time, from which a
                later run can start.

        Yields:
            A slice of `saved`; the states at those times, as (times, states, paths); and all the
            `rows` there, of which those states are a view.
        """
        nonnegative = np.array(self.problem.equations.nonnegative, int)
        done = 0
        for kept, lowest in self._results(paths):
            np.fmin(excursions.lowest, lowest[nonnegative], out=excursions.lowest)
            if not len(kept):
                continue
            if ends is not None:
                ends[:] = kept[-1]
            excursions.stuck[:] = self.rows.stuck_events(kept[-1])
            states = kept[:, self.rows.states]
            _blank_overflows(states, excursions.lost)
            excursions.last[:] = np.vstack([states[-1], kept[-1, self.rows.firings]])
            # Most states never dip, and are spared the pass. A NaN may hide a dip.
            may_have_dipped = ~(lowest[nonnegative].min(axis=1) >= 0) | excursions.lost.any()
            for state in nonnegative[may_have_dipped]:
                np.maximum(states[:, state], 0.0, out=states[:, state])
            yield slice(done, done + len(kept)), states, kept
            done += len(kept)
        if excursions.lost.any():
            began = np.isfinite(self.start(paths).rows[self.rows.states]).all(axis=0)
            for place in np.flatnonzero(excursions.lost & began)[:1]:
                excursions.replays[place] = functools.partial(self.why_lost, paths[place])

    def collect(
        self, paths: range, out: Array | None = None, ends: Array | None = None
    ) -> tuple[Array, Excursions]:
        """All that `follow` yields for any number of paths, as (times, states, paths)."""
        shape = (len(self.saved), len(self.problem.start), len(paths))
        values = np.empty(shape) if out is None else out
        excursions = Excursions.none(self.problem.equations, len(paths))
        for first in range(0, len(paths), self.batch):
            batch = slice(first, first + self.batch)
            batch_ends = None if ends is None else ends[:, batch]
            for times, states, _ in self.follow(paths[batch], excursions.of(batch), batch_ends):
                values[times, :, batch] = states
        return values, excursions

    def why_lost(self, path: int) -> Note | None:
        """The operation without a value that ended a path, or None if the path overflowed."""
        grid, step, x = self.problem.grid, -1, self.problem.start
        for kept, _ in self.over(grid, range(grid.steps + 1))._results(range(path, path + 1)):
            finite = np.isfinite(states := kept[:, self.rows.states, 0]).all(axis=1)
            if count := int(np.logical_and.accumulate(finite).sum()):
                step, x = step + count, states[count - 1]
            if not finite.all():
                break
        t, later = grid.time(np.array([step, min(step + 1, grid.steps)]))
        p = self.problem.among(range(path, path + 1)).of_path(0).values
        return why_step_fails(self.problem.equations, t, later - t, x, p)

    # The rows as the solver computed them

    def raw_rows(self, paths: range) -> Array:
        """The raw rows at the saved times, as (times, rows, paths)."""
        return np.concatenate([result.kept for result in self._results(paths)])

    def last_rows(self, paths: range) -> Array:
        """The raw rows at the last saved time, as (rows, paths)."""
        batches = (paths[k : k + _WIDEST_BATCH] for k in range(0, len(paths), _WIDEST_BATCH))
        ends = [collections.deque(self._results(each), maxlen=1).pop().kept[-1] for each in batches]
        return np.hstack(ends) if len(ends) > 1 else ends[0]

    # Going on from where the paths stand

    def start(self, paths: range) -> Position:
        """The position of some paths at the start of the grid, after any events due there."""
        problem = self.problem
        rows = of_paths(problem.start[:, None] if self.starts is None else self.starts, paths)
        if self.solver.whole:
            rows = integer_starts(problem.equations, rows)
        if problem.equations.events:
            clocks = None if self.clocks is None else of_paths(self.clocks, paths)
            rows = self.rows.filled(rows, paths, clocks)
            self.solver.events(problem.among(paths)).open(rows)
        return Position(paths, rows)

    def over(self, grid: Grid, saved: Array | range = range(0)) -> "Run":
        """The same run on another grid, over which a position can be advanced again."""
        return replace(self, problem=replace(self.problem, grid=grid), saved=saved)

    def advance(self, position: Position, pause_every: int = _LONGEST_WINDOW) -> Iterator[Leg]:
        """Move a position over the whole grid, in place, and yield after every so many steps.

        At each pause the caller may change `position.rows`. Left alone, the paths are those of a
        run without pauses. The solver must take the grid's steps, which exact jumps do not.
        """
        integrate = self._integrator_for(position)
        for window in self._windows(position, self.problem.grid.steps, pause_every):
            ((rows, _),) = integrate(position.rows, [window.keeping_last()])
            position.rows = rows[-1].copy()
            saved = window.first + 1 + window.keep
            yield Leg(window.first, window.first + window.steps, saved, rows[: len(saved)])
        position.steps_taken += self.problem.grid.steps

    # Feeding the integrator

    def _results(self, paths: range) -> Iterator[WindowResult]:
        """The result of each window up to the last saved time. A saved start counts as one."""
        position = self.start(paths)
        if self.saved[0] == 0:
            yield WindowResult(position.rows[None].copy(), position.rows[self.rows.states])
        windows = self._windows(position, int(self.saved[-1]), self._capacity(len(paths)))
        yield from self._integrator_for(position)(position.rows, windows)

    def _integrator_for(self, position: Position) -> Integrator:
        """The shared integrator, unless the paths have parameters or a stream of their own."""
        problem = self.problem.among(position.paths)
        if self.solver.whole:
            stream = cast(Noise, self.noise).stream(position.paths, position.steps_taken)
            problem = replace(problem, stream=stream)
        return self.integrator if problem is self.problem else self.solver.integrator(problem)

    def _capacity(self, paths: int) -> int:
        """The number of steps in a window, such that what it reads and writes stays cached."""
        if self._stops_at_knots:
            # A library may pad every window to its capacity, however short the stretch.
            return _SHORTEST_WINDOW
        equations, areas = self.problem.equations, self.solver.areas
        channels = 0 if self.solver.whole else equations.sources.size * (2 if areas else 1)
        if "levy" in areas:
            channels += len(equations.noncommuting_pairs)
        floats_per_step = max(channels, self.rows.size // 4, 1)  # Say one step in four is kept.
        if isinstance(self.saved, range):  # Every step is kept, and is read again at once.
            floats_per_step += self.rows.size
        draws = _WINDOW_FLOATS // (floats_per_step * paths) // _STEPS_PER_DRAW
        return min(max(draws * _STEPS_PER_DRAW, _SHORTEST_WINDOW), _LONGEST_WINDOW)

    @property
    def _stops_at_knots(self) -> bool:
        """Whether the step changes along the grid, and the adapter can take only equal ones."""
        return len(self.problem.grid.counts) > 1 and not self.solver.flexible

    def _windows(self, position: Position, steps: int, capacity: int) -> Iterator[Window]:
        """The first so many steps of the grid, as windows whose noise is drawn when it is due."""
        knots = self.problem.grid.firsts
        stops = [*knots[knots < steps].tolist(), steps] if self._stops_at_knots else [0, steps]
        for start, stop in itertools.pairwise(stops):
            for begin in range(start, stop, capacity):
                checkpoint()
                end = min(begin + capacity, stop)
                noise = self._increments(position, begin, end)
                # The time numbered n is reached by the step numbered n − 1.
                yield Window(begin, noise, self._saved_within(begin, end) - (begin + 1), capacity)

    def _saved_within(self, begin: int, end: int) -> Array:
        """The numbers of the saved times after `begin`, up to and with `end`."""
        within = self.saved[bisect.bisect(self.saved, begin) : bisect.bisect(self.saved, end)]
        if isinstance(within, range):  # NumPy would read a range number by number.
            return np.arange(within.start, within.stop, within.step)
        return np.asarray(within, dtype=np.int64)

    def _increments(self, position: Position, begin: int, end: int) -> Increments:
        """The noise between two of the grid's times. Jumps and ODEs take increments of no rows."""
        if self.solver.whole or not self.problem.equations.sources.size:
            return Increments(*np.empty((3, end - begin, 0, len(position.paths))))
        steps = range(position.steps_taken + begin, position.steps_taken + end)
        return self.noise.draw(steps, position.paths, self.solver.areas)


def _blank_overflows(states: Array, lost: Array) -> None:
    """Set paths of (times, states, paths) to NaN from their overflow on, and mark them `lost`."""
    # An update adds to the state, so what is not finite stays so to the window's end.
    if lost.any() or not np.isfinite(states[-1]).all():
        lost_by_then = np.logical_or.accumulate(~np.isfinite(states).all(axis=1)) | lost
        states.transpose(1, 0, 2)[:, lost_by_then] = np.nan
        lost[:] = lost_by_then[-1]


def dealt_with(rules: Sequence[EventRule], t: float) -> Array:
    """Clocks, as (2 × events, 1), for a run that starts after all events due at `t` have fired.

    Each event has its memory and its number of firings (see `Rows`). A timed event last fired at
    `t`, and a condition already holds. A random event has no memory, and draws a fresh wait.
    """
    clocks = {"at": (t, 1), "when": (1, 0), "rate": (0, 0)}
    return np.array([clocks[rule.kind] for rule in rules], dtype=float).reshape(-1, 1)


def noise_for(
    model: Model, seed: int, levy: bool = True, merged: int = 1, given: Array | None = None
) -> Noise:
    """The model's Brownian motion. Without `levy`, the pairs that need areas are not derived."""
    pairs = model.sde.equations.noncommuting_pairs if levy else ()
    return Noise(seed, len(model.sources), pairs, merged, given)


def shares(paths: int, batch: int, least: int = 1) -> list[range]:
    """The paths as enough tasks to balance the load, each of `least` whole batches or more."""
    size = batch * min(max(paths // batch // _TASKS, least, 1), _MOST_BATCHES_PER_TASK)
    return [range(first, min(first + size, paths)) for first in range(0, paths, size)]
