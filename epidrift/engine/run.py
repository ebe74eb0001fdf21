"""One solver on one problem: feeding it noise, window by window, and tidying what comes back."""

import bisect
import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from epidrift.engine.events.rows import Rows
from epidrift.engine.grid import Grid
from epidrift.engine.jumps.starts import whole_starts
from epidrift.engine.noise import Area, BrownianMotion, Increments, Noise
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import EventLoop, Integrator, Problem, Window, WindowResult, of_paths
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.counting import with_whole_events
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.rules import EventRule
from epidrift.models.model import Model
from epidrift.models.sde import SDE

_WINDOW_FLOATS = 2**19
_SHORTEST_WINDOW, _LONGEST_WINDOW = 16, 1024
_BATCH_FLOATS = 2**22
_WIDEST_BATCH = 2**14
_SMALL, _SPARSE_BATCH_FLOATS, _NARROWEST_BATCH = 64, 2**16, 32

# glibc hands freed blocks back to the system unless it has seen a larger one freed, and then each
# window pays for fresh pages, which takes five times as long as filling them. So free a large one.
np.empty(4_000_000)


class Excursions(NamedTuple):
    """What befell each path, which is the last axis.

    Attributes:
        lowest: The least raw value of each nonnegative state.
        lost: Whether it overflowed.
        stuck: The number of an event whose condition stuck, or else −1.
    """

    lowest: Array
    lost: Array
    stuck: Array

    @classmethod
    def none(cls, equations: Equations, paths: int) -> "Excursions":
        lowest = np.full((len(equations.nonnegative), paths), np.inf)
        return cls(lowest, np.zeros(paths, bool), np.full(paths, -1))

    @classmethod
    def joined(cls, parts: Iterable["Excursions"]) -> "Excursions":
        return cls(*map(np.hstack, zip(*parts, strict=True)))

    def of(self, lanes: slice) -> "Excursions":
        return Excursions(*(part[..., lanes] for part in self))


class Scheme(Protocol):
    """What the engine needs of a solver's record."""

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


@dataclass(frozen=True, eq=False)
class Run:
    """`saved` holds the numbers of the steps to keep, in order. Step 0 is the start.

    `starts` gives each path its own first states, as (states, paths), in place of the model's, and
    `clocks` what its events remember of an earlier run.
    """

    solver: Scheme
    problem: Problem
    noise: BrownianMotion
    saved: Array | range
    starts: Array | None = None
    clocks: Array | None = None

    @classmethod
    def of(
        cls,
        sde: SDE,
        solver: Scheme,
        grid: Grid,
        noise: BrownianMotion,
        saved: Array | range,
        starts: Array | None = None,
        per_path: Mapping[int, Array] | None = None,
        clocks: Array | None = None,
    ) -> "Run":
        if sde.draws:
            starts, per_path, clocks = sde.draws
        calculus, per_path = solver.calculus or sde.calculus, per_path or {}
        equations = sde.equations.exposing(per_path)
        equations = with_whole_events(equations) if solver.whole else equations
        problem = Problem(equations, sde.start, sde.values, grid, calculus, per_path, noise.seed)
        return cls(solver, problem, noise, saved, starts, clocks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self.solver, self.problem, self.noise, self.saved, self.starts, self.clocks)

    @functools.cached_property
    def integrator(self) -> Integrator:
        return self.solver.integrator(self.problem)

    @property
    def batch(self) -> int:
        """How many paths travel together. It never depends on the number of workers."""
        equations = self.problem.equations
        states, sources = equations.states.size, equations.sources.size
        if self.solver.sparse:
            # Narrow batches let the threads share even a hundred paths of a large model.
            blocks = _SPARSE_BATCH_FLOATS // (states + sources) // _NARROWEST_BATCH
            wide = self.solver.batch * (states + sources <= _SMALL)
            return min(self.solver.batch, max(wide, _NARROWEST_BATCH * max(blocks, 1)))
        return max(1, min(self.solver.batch, _BATCH_FLOATS // (states * max(1, sources))))

    def shares(self, paths: int) -> list[range]:
        """Exact jumps gain little from travelling together, and a few paths may take long."""
        alone = self.solver.whole and self.solver.adaptive
        return shares(paths, min(self.batch, math.ceil(paths / 16)) if alone else self.batch)

    def follow(
        self, paths: range, excursions: Excursions, ends: Array | None = None
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Positions in `saved` with their values, as (times, states, paths). Updates `excursions`.

        Nonnegative states come as their positive part. A path is NaN once it has overflowed.
        `ends` gets the paths as they are at the last saved step, for a later run to start from.
        A third array has the raw states before the latest timed event, if the model has any.
        """
        guarded, size = np.array(self.problem.equations.nonnegative, int), len(self.problem.start)
        start, position = self._start(paths), 0
        first = [WindowResult(start[None].copy(), start[:size])] if self.saved[0] == 0 else []
        for kept, lowest in itertools.chain(first, self._results(paths, start)):
            np.fmin(excursions.lowest, lowest[guarded], out=excursions.lowest)
            if not len(kept):
                continue
            if ends is not None:
                ends[:] = kept[-1]
            if self.problem.equations.events:
                excursions.stuck[:] = self.rows.stuck_events(kept[-1])
            kept, before = kept[:, :size], kept[:, -size:]
            # An update adds to the state, so what is not finite stays so to the window's end.
            if excursions.lost.any() or not np.isfinite(kept[-1]).all():
                lost = np.logical_or.accumulate(~np.isfinite(kept).all(axis=1)) | excursions.lost
                kept.transpose(1, 0, 2)[:, lost] = np.nan
                excursions.lost[:] = lost[-1]
            for state in guarded[~(lowest[guarded].min(axis=1) >= 0) | excursions.lost.any()]:
                np.maximum(kept[:, state], 0.0, out=kept[:, state])
            yield slice(position, position + len(kept)), kept, before
            position += len(kept)

    def collect(
        self, paths: range, out: Array | None = None, ends: Array | None = None
    ) -> tuple[Array, Excursions]:
        """The saved values of some paths, as (times, states, paths)."""
        shape = (len(self.saved), len(self.problem.start), len(paths))
        values = np.empty(shape) if out is None else out
        excursions = Excursions.none(self.problem.equations, len(paths))
        for first in range(0, len(paths), self.batch):
            lanes = slice(first, first + self.batch)
            own = None if ends is None else ends[:, lanes]
            for times, kept, _ in self.follow(paths[lanes], excursions.of(lanes), own):
                values[times, :, lanes] = kept
        return values, excursions

    def last_states(self, paths: range) -> Array:
        """The states at the last saved step, as they are: a later run can start from them."""
        return self.last_rows(paths)[self.rows.states]

    def last_rows(self, paths: range) -> Array:
        """All `rows` of the paths at the last saved step."""
        ends = []
        for first in range(0, len(paths), _WIDEST_BATCH):
            start = self._start(share := paths[first : first + _WIDEST_BATCH])
            last = collections.deque(self._results(share, start), 1)
            ends.append(last[0].kept[-1] if last else start)
        return np.hstack(ends) if len(ends) > 1 else ends[0]

    def raw_rows(self, paths: range) -> Array:
        """All `rows` at the saved steps, as (times, rows, paths), with no positive part taken."""
        start = self._start(paths)
        first = [start[None].copy()] if self.saved[0] == 0 else []
        return np.concatenate([*first, *(result.kept for result in self._results(paths, start))])

    @functools.cached_property
    def rows(self) -> Rows:
        return Rows.of(self.problem.equations)

    @functools.cached_property
    def pulse_steps(self) -> Array:
        if not self.problem.equations.has_pulses:
            return np.empty(0, int)
        from epidrift.engine.events.loop import Events

        return Events(self.problem).pulse_steps

    def _start(self, paths: range) -> Array:
        problem = self.problem
        x = of_paths(problem.start[:, None] if self.starts is None else self.starts, paths)
        if self.solver.whole:
            x = whole_starts(problem.equations, x)
        if problem.equations.events:
            clocks = None if self.clocks is None else of_paths(self.clocks, paths)
            x = self.rows.filled(x, paths, clocks)
            self.solver.events(problem.among(paths)).open(x)
        return x

    def _results(self, paths: range, start: Array) -> Iterator[WindowResult]:
        problem = self.problem.among(paths)
        if self.solver.whole:
            problem = replace(problem, stream=cast(Noise, self.noise).stream(paths))
        own = problem.per_path or problem.stream
        integrate = self.solver.integrator(problem) if own else self.integrator
        return integrate(start, self._windows(paths))

    def _windows(self, paths: range) -> Iterator[Window]:
        equations, areas = self.problem.equations, self.solver.areas
        channels = 0 if self.solver.whole else equations.sources.size * (2 if areas else 1)
        channels += len(equations.noncommuting_pairs) if "levy" in areas else 0
        rows = max(channels, self.rows.size // 4, 1)
        if isinstance(self.saved, range):  # Every step is kept, and read again while it is cached.
            rows += self.rows.size
        capacity = min(
            max(_WINDOW_FLOATS // (rows * len(paths)) // 4 * 4, _SHORTEST_WINDOW),
            _LONGEST_WINDOW,
        )
        grid, last = self.problem.grid, int(self.saved[-1])
        ends = [0, last]
        if len(grid.counts) > 1 and not self.solver.flexible:
            # A library may fill every window to its capacity, however short the stretch.
            ends, capacity = [*grid.firsts[grid.firsts < last].tolist(), last], _SHORTEST_WINDOW
        for start, stop in itertools.pairwise(ends):
            for first in range(start, stop, capacity):
                checkpoint()
                steps = range(first, min(first + capacity, stop))
                low, high = (bisect.bisect_right(self.saved, end) for end in (first, steps.stop))
                if isinstance(kept := self.saved[low:high], range):
                    kept = np.arange(kept.start, kept.stop, kept.step)
                keep = np.asarray(kept, dtype=np.int64) - (first + 1)
                if self.solver.whole:
                    none = np.empty((len(steps), 0, len(paths)))
                    yield Window(first, Increments(none, none, none), keep, capacity)
                else:
                    yield Window(first, self.noise.draw(steps, paths, areas), keep, capacity)


def dealt_with(rules: Sequence[EventRule], t: float) -> Array:
    """Clocks by which all that is due at some time has fired. Random events have no memory."""
    clocks = {"rate": (0, 0), "at": (t, 1), "when": (1, 0)}
    return np.array([clocks[rule.kind] for rule in rules], dtype=float).reshape(-1, 1)


def noise_for(
    model: Model, seed: int, levy: bool = True, merged: int = 1, given: Array | None = None
) -> Noise:
    """The model's noise. Finding the pairs that need Lévy areas is skipped unless `levy`."""
    pairs = model.sde.equations.noncommuting_pairs if levy else ()
    return Noise(seed, len(model.sources), pairs, merged, given)


def shares(paths: int, batch: int, least: int = 1) -> list[range]:
    """The paths as enough tasks to balance the load, each of `least` whole batches or more."""
    size = batch * min(max(paths // batch // 32, least, 1), 64)
    return [range(first, min(first + size, paths)) for first in range(0, paths, size)]
