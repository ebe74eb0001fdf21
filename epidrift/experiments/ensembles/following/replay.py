"""Solving a run's paths again from their seed: at every step, or at a shorter one."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise, SplitNoise
from epidrift.engine.parallel import Pool
from epidrift.engine.run import Excursions, Run
from epidrift.experiments.accuracy.pilot import OVERHEAD_PATHS, cheapest_equivalent
from epidrift.experiments.ensembles.following import clocks
from epidrift.experiments.ensembles.following.outputs import with_outputs
from epidrift.experiments.ensembles.following.substeps import Readings, Window, aside
from epidrift.experiments.ensembles.following.tracking import Tracker
from epidrift.experiments.ensembles.statistics.path_answers import Asked
from epidrift.models.expressions.layout import Array
from epidrift.models.sde import SDE

PARTS = 4
"""The steps of a fine solution in each step of the coarse one."""
_MOST_LOOKS, _CHEAP_VALUES = 64, 2**20  # in one step, and on one path

Observer = Callable[[slice, Array], None]
"""It is shown the values at a slice of the steps, as (steps, states and then outputs, paths)."""


@dataclass(frozen=True, eq=False)
class Segment:
    """One model's run, or one part of a run that was resumed.

    Attributes:
        run: It yields every step that belongs to the segment.
        saved: The numbers of the steps that the result keeps.
    """

    sde: SDE
    run: Run
    saved: Array

    @classmethod
    def of(cls, sde: SDE, solver: Solver, grid: Grid, noise: Noise, saved: Array) -> "Segment":
        return cls(sde, Run.of(sde, solver, grid, noise, range(grid.steps + 1)), saved)

    @property
    def solver(self) -> Solver:
        return cast(Solver, self.run.solver)

    @property
    def grid(self) -> Grid:
        return self.run.problem.grid

    def until_last_saved(self) -> "Segment":
        return replace(self, run=replace(self.run, saved=range(self.saved[-1] + 1)))

    def pair(self, parts: int) -> tuple["Segment", "Segment"]:
        """The segment, and one with each step cut into parts, on the same noise.

        Multinomial steps cannot be cut. Their coarse steps are instead merged from the fine ones,
        which gives other paths of the same law.
        """
        coarse = fine = cast(Noise, self.run.noise)
        if not self.solver.whole:
            fine = cast(Noise, SplitNoise.of(coarse, parts))
        elif not self.solver.adaptive:
            fine = replace(coarse, spent=parts * coarse.spent)
            coarse = replace(fine, merged=parts)
        finer = self.run.over(self.grid.split(parts), range(parts * self.run.saved[-1] + 1))
        return (
            replace(self, run=replace(self.run, noise=coarse)),
            Segment(self.sde, replace(finer, noise=fine), parts * self.saved),
        )

    def prepare(self, asked: Asked | None = None) -> None:
        """Derive and compile what following needs, once, before any threads start."""
        _ = self.run.integrator, asked and Tracker(self.sde, self.run, asked, range(1))

    def tracked(
        self,
        asked: Asked,
        paths: range,
        excursions: Excursions,
        ends: Array | None = None,
        observe: Observer | None = None,
    ) -> Tracker:
        """Follow one batch of paths. `excursions` and `ends` are as for `Run.follow`."""
        run, tracker = self.run, Tracker(self.sde, self.run, asked, paths)
        if tracker.watch:
            run = replace(run, problem=replace(run.problem, watch=tracker.watch))
        windows = self._windows(run, paths, excursions, ends, observe)
        for times, values in self._readings.inserted_in(windows, run.problem.among(paths).per_path):
            tracker.add(times, values)
            if asked.until_passed and ends is None and tracker.have_all_passed:
                break
        tracker.close()
        return tracker

    def _windows(
        self,
        run: Run,
        paths: range,
        excursions: Excursions,
        ends: Array | None,
        observe: Observer | None,
    ) -> Iterator[Window]:
        """The values at every step and, before any at which events fire, what those cut short."""
        per_path, count = run.problem.among(paths).per_path, None
        for steps, states, rows in run.follow(paths, excursions, ends):
            times = instants = self.grid.time(np.arange(steps.start, steps.stop, dtype=float))
            at_steps: Any = slice(None)
            if self.sde.equations.events:
                counts = rows[:, run.rows.firings].sum(axis=1)
                firings = np.diff(counts, axis=0, prepend=counts[:1] if count is None else count)
                count = counts[-1:]
                if firings.any():
                    copies, states = self._with_states_before_events(rows, firings)
                    times, at_steps = times.repeat(copies), copies.cumsum() - 1
                    instants = times - aside(self.grid.t_start, self.grid.t_end)
                    instants[at_steps] = times[at_steps]
            values = with_outputs(self.sde, instants, states, per_path)
            if observe:
                observe(steps, values[at_steps])
            yield times, values

    def _with_states_before_events(self, rows: Array, firings: Array) -> tuple[Array, Array]:
        """Each step's states, after those before its first and its last event, and how many in all.

        `firings` is (steps, paths). On a path that fired less often, the step's own states repeat.
        """
        layout, nonnegative = self.run.rows, list(self.sde.equations.nonnegative)
        copies = 1 + firings.max(axis=1).clip(0, 2).astype(int)
        states, firsts = rows[:, layout.states].repeat(copies, axis=0), copies.cumsum() - copies
        step, path = np.divmod(np.flatnonzero(firings > 0), firings.shape[1])
        for copy, before in enumerate([layout.before_first, layout.before_last]):
            fired = firings[step, path] > copy
            raw = rows[step[fired], before, path[fired]]
            raw[:, nonnegative] = np.maximum(raw[:, nonnegative], 0)
            states[firsts[step[fired]] + copy, :, path[fired]] = raw
        return copies, states

    @functools.cached_property
    def _readings(self) -> Readings:
        return Readings.of(self.sde, self.grid.t_start, self.grid.t_end, self.grid.dt)


@dataclass(frozen=True, eq=False)
class Replay:
    """A run that can be solved again, for any of its paths and for more of their kind.

    Attributes:
        paths: How many the run has.
        may_refine: Whether the step was left to epidrift, or only says when to look at exact jumps.
        view: What the result makes of the saved values, as (times, labels, paths), if anything.
    """

    segments: Sequence[Segment]
    paths: int
    may_refine: bool = False
    pool: Pool = field(default_factory=Pool)
    view: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, segment: Segment, paths: int, is_chosen: bool, pool: Pool) -> "Replay":
        """The replay of one segment, by the cheapest solver that gives its paths."""
        solver = cheapest_equivalent(segment.solver, segment.sde.equations)
        segment = replace(segment, run=replace(segment.run, solver=solver))
        return cls([segment], paths, is_chosen or (solver.whole and solver.adaptive), pool)

    def then(self, later: "Replay") -> "Replay":
        """The replay of this run and of its resumption."""
        segments = [*self.segments[:-1], self.segments[-1].until_last_saved(), *later.segments]
        return replace(later, segments=segments, may_refine=self.may_refine)

    @property
    def dt(self) -> float:
        return self.segments[-1].grid.dt

    @property
    def is_random(self) -> bool:
        return any(each.sde.is_random or each.solver.whole for each in self.segments)

    @property
    def is_adaptive(self) -> bool:
        """Whether the steps only say when to look, so that no saved value depends on them."""
        return all(each.solver.adaptive for each in self.segments)

    @property
    def pairs_own_paths(self) -> bool:
        """Whether the coarse paths of a `pair` are the run's own."""
        return all(each.solver.adaptive or not each.solver.whole for each in self.segments)

    @property
    def has_given_noise(self) -> bool:
        """Whether the user gave the increments, so that there are no more paths than the run's."""
        return getattr(self.segments[0].run.noise, "given", None) is not None

    def is_exact_for(self, places: Sequence[int]) -> bool:
        """Whether no step enters the answers on a series, as for counts under exact jumps."""
        are_states = max(places) < len(self.segments[0].sde.start)
        return are_states and all(s.solver.whole and s.solver.adaptive for s in self.segments)

    def work(self, paths: int) -> float:
        """The cost of solving so many: paths × steps × (states + noise sources), when compiled."""
        widths = (len(s.sde.start) + s.sde.equations.sources.size for s in self.segments)
        steps = (len(each.run.saved) * each.solver.cost for each in self.segments)
        paths = paths if self.is_adaptive else max(paths, OVERHEAD_PATHS)
        paths *= 1 if self.pairs_own_paths else PARTS  # A binomial is dearer than a normal.
        return paths * float(np.dot(list(widths), list(steps)))

    def pair(self, parts: int | None = None) -> tuple["Replay", "Replay"]:
        """As `Segment.pair`. By default the fine replay is the one that the step is checked by.

        An adaptive solver's steps are mere looks, which no check has fitted to the model. Of four
        times as many, the highest is too often one of the few, so it gets as many as are cheap.
        """
        if parts is None:
            values = sum(len(each.run.saved) * len(each.sde.start) for each in self.segments)
            parts = min(max(_CHEAP_VALUES // values, PARTS), _MOST_LOOKS)
            parts = parts if self.is_adaptive else PARTS
        coarse, fine = zip(*(each.pair(parts) for each in self.segments), strict=True)
        return replace(self, segments=coarse), replace(self, segments=fine)

    def answers(self, asked: Asked, paths: range) -> Array:
        """The answers of some paths, as (rows, paths)."""
        return self._by_batch(functools.partial(_answers, self.segments, asked), paths, asked)

    def saved(self, read: Callable[[Array], Array], paths: range) -> Array:
        """What a function makes of some paths' saved values, from (times, labels, paths)."""
        return self._by_batch(functools.partial(_saved, self.segments, self.view, read), paths)

    def _by_batch(
        self, task: Callable[[range], Array], paths: range, asked: Asked | None = None
    ) -> Array:
        size = min(each.run.batch for each in self.segments)
        batches = [paths[first : first + size] for first in range(0, len(paths), size)]
        # A library runs where the run will. Started here, it could fail in forked workers.
        pool = self.pool if self.segments[0].solver.requires else Pool(self.pool.workers)
        for segment in self.segments if pool.executor is None and len(batches) > 1 else ():
            segment.prepare(asked)
        return np.concatenate(list(pool.map(task, batches)), axis=-1)


def _in_turn(segments: Sequence[Segment], paths: range) -> Iterator[tuple[Segment, Array | None]]:
    """Each segment from where the one before has ended, with an array for its own last rows."""
    states, remembered = None, dict[str, Array]()
    for segment in segments:
        keys = clocks.event_keys(segment.sde.equations) if len(segments) > 1 else []
        if states is not None:
            carried = clocks.carried_over(remembered, keys, len(paths))
            # A run finds a path's column by its number, modulo the count of the columns.
            starts, carried = (np.roll(each, paths.start, axis=1) for each in (states, carried))
            segment = replace(segment, run=replace(segment.run, starts=starts, clocks=carried))
        ends = np.empty((segment.run.rows.size, len(paths)))
        yield segment, None if segment.run.problem is segments[-1].run.problem else ends
        own = ends[segment.run.rows.clocks].reshape(-1, clocks.CLOCK_ROWS, len(paths))
        states = ends[segment.run.rows.states]
        remembered = dict(clocks.merged(remembered, dict(zip(keys, own, strict=False))))


def _answers(segments: Sequence[Segment], asked: Asked, paths: range) -> Array:
    trackers: list[Tracker] = []
    for segment, ends in _in_turn(segments, paths):
        excursions = Excursions.none(segment.sde.equations, len(paths))
        trackers.append(segment.tracked(asked, paths, excursions, ends))
        if len(trackers) > 1:
            trackers[-1].follow_on(trackers[-2])
    return trackers[-1].rows(segments[0].grid.t_start, excursions.lost)


def _saved(
    segments: Sequence[Segment],
    view: Callable[[Array], Array] | None,
    read: Callable[[Array], Array],
    paths: range,
) -> Array:
    parts = []
    for segment, ends in _in_turn(segments, paths):
        run = replace(segment.run, saved=segment.saved)
        states, per_path = run.collect(paths, ends=ends)[0], run.problem.among(paths).per_path
        values = with_outputs(segment.sde, segment.grid.time(segment.saved), states, per_path)
        parts.append(values if ends is None else values[:-1])  # The later values stand.
    values = np.vstack(parts) if len(parts) > 1 else parts[0]
    return read(view(values) if view else values)
