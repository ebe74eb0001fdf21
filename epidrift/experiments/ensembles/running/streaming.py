"""Reducing paths to statistics as they are computed, in memory that does not grow with them.

A `Reduction` turns each path into one column of numbers. `reduce_paths` feeds the columns of a
whole run into a `QuantileSketch`, whose bins the first few thousand of them fix.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run, shares
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.draws import representative
from epidrift.experiments.ensembles.running.outputs import with_outputs
from epidrift.experiments.ensembles.running.setup import Setup
from epidrift.experiments.ensembles.running.substeps import Readings, Window, aside
from epidrift.experiments.ensembles.statistics.distances import add_distances, no_distances
from epidrift.experiments.ensembles.statistics.path_answers import QUESTIONS, Passage, PathAnswers
from epidrift.experiments.ensembles.statistics.sketch import QuantileSketch
from epidrift.experiments.settings import require_memory
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.sde import SDE
from epidrift.progress import progress
from epidrift.spelling import argument

_BUFFER_FLOATS = 2**20  # of columns that wait for the sketch
_PILOT_PATHS, _LARGE_MODEL_PILOT_PATHS = 4096, 512  # 8 for each bin of the sketch, or 1
_PILOT_COPIES = 4  # of its columns, which are joined, sorted and counted


class Reduced(NamedTuple):
    """What is left of some paths: their columns' sketch, and their distances from the ODE."""

    sketch: QuantileSketch
    distances: Array
    excursions: Excursions


@dataclass(frozen=True, eq=False)
class Reduction:
    """Turns each path into one column of numbers.

    The column holds the states and outputs at the `saved` steps, and then the rows of
    `PathAnswers`. The series that those are for are the states, the outputs and then the `totals`.

    Attributes:
        run: It must yield every step.
        totals: For each array, the places of its components among the states and outputs.
        ode: The solution without noise at every `ode_stride`-th step, as (times, states).
        until_passed: Whether a batch stops once it has made every passage. Its other rows are then
            of no use.
    """

    sde: SDE
    run: Run
    totals: Sequence[Sequence[int]]
    saved: Array = field(default_factory=lambda: np.empty(0, int))
    passages: Sequence[Passage] = ()
    ode: Array = field(default_factory=lambda: np.empty((0, 0)))
    ode_stride: int = 1
    until_passed: bool = False

    @property
    def _width(self) -> int:
        return len(self.sde.start) + len(self.sde.outputs.formulas)

    @property
    def _grid(self) -> Grid:
        return self.run.problem.grid

    @property
    def rows(self) -> int:
        """The length of a column."""
        answers = len(QUESTIONS) * (self._width + len(self.totals)) + len(self.passages)
        return len(self.saved) * self._width + answers

    def reduce(self, edges: Array, paths: range) -> Reduced:
        """Run some paths, and count their columns into the bins between `edges`."""
        sketch, distances = QuantileSketch.empty(edges), no_distances(self.ode)
        excursions = []
        # Whole batches, as many as the buffer holds.
        size = self.run.batch * max(1, _BUFFER_FLOATS // (self.rows * self.run.batch))
        for first in range(0, len(paths), size):
            columns, their_excursions = self.columns(paths[first : first + size], distances)
            sketch.add(columns)
            excursions.append(their_excursions)
        sketch.edges = edges[:0]  # The caller has them, so they need not travel back.
        return Reduced(sketch, distances, Excursions.joined(excursions))

    def columns(self, paths: range, distances: Array | None = None) -> tuple[Array, Excursions]:
        """Run some paths for their (rows, paths), and add their distances to any `distances`."""
        columns = np.zeros((self.rows, len(paths)))
        excursions = Excursions.none(self.sde.equations, len(paths))
        for first in range(0, len(paths), self.run.batch):
            batch = slice(first, first + self.run.batch)
            per_path = self.run.problem.among(paths[batch]).per_path
            own = excursions.of(batch)
            windows = self._windows(paths[batch], per_path, own, columns[:, batch], distances)
            answers = PathAnswers(self.passages)
            for times, values in self._readings.inserted_in(windows, per_path):
                sums = [values[:, list(each)].sum(axis=1, keepdims=True) for each in self.totals]
                answers.add(times, np.hstack([values, *sums]) if sums else values)
                if self.until_passed and answers.have_all_passed:
                    break
            rows = answers.rows(own.lost)
            columns[-len(rows) :, batch] = rows
        return columns, excursions

    def _windows(
        self,
        paths: range,
        per_path: Mapping[int, Array],
        excursions: Excursions,
        columns: Array,
        distances: Array | None,
    ) -> Iterator[Window]:
        """Every step of one batch. On the way, its saved values and distances are filled in."""
        stride = self.ode_stride
        for steps, states, before_pulse in self.run.follow(paths, excursions):
            if distances is not None:
                # The multiples of the stride among these steps, by their rows in the ODE.
                first, stop = (-(-step // stride) for step in (steps.start, steps.stop))
                compared = states[first * stride - steps.start :: stride]
                add_distances(compared, self.ode[first:stop], distances[:, first:stop])
            times = self._grid.time(np.arange(steps.start, steps.stop, dtype=float))
            values = with_outputs(self.sde, times, states, per_path)
            low, high = self.saved.searchsorted([steps.start, steps.stop])
            saved = values[self.saved[low:high] - steps.start]
            columns[low * self._width : high * self._width] = saved.reshape(-1, len(paths))

            # What a pulse cuts short counts up to that moment, so its left limit is put in.
            low, high = self.run.pulse_steps.searchsorted([steps.start, steps.stop])
            if low < high:
                pulses = self.run.pulse_steps[low:high] - steps.start
                raw, nonnegative = before_pulse[pulses], list(self.sde.equations.nonnegative)
                raw[:, nonnegative] = np.maximum(raw[:, nonnegative], 0)
                just_before = times[pulses] - aside(self._grid.t_start, self._grid.t_end)
                left_limits = with_outputs(self.sde, just_before, raw, per_path)
                values = np.insert(values, pulses, left_limits, 0)
                times = np.insert(times, pulses, times[pulses])
            yield times, values

    @functools.cached_property
    def _readings(self) -> Readings:
        return Readings.of(self.sde, self._grid.t_start, self._grid.t_end, self._grid.dt)


def reduce_paths(
    reduction: Reduction, setup: Setup
) -> tuple[QuantileSketch, Array, DiagnosticCounts]:
    """Run all paths: the sketch of their columns, their summed distances, and their excursions."""
    (model,), batch = setup.models, reduction.run.batch
    most = _LARGE_MODEL_PILOT_PATHS if model.sde.equations.is_large else _PILOT_PATHS
    pilot_paths = min(setup.paths, most)
    require_memory(
        _PILOT_COPIES * reduction.rows * pilot_paths,
        f"A table of {len(reduction.saved):,} times",
        f"Give {argument('save_at')} fewer.",
    )
    with progress("summarize", setup.paths) as bar:
        pilot = _pilot(reduction, model, pilot_paths, setup.workers)
        edges = pilot.sketch.edges
        # With draws, the pilot's paths are a shuffled few, and not the first of the run.
        kept, done = ([], 0) if model.sde.draws else ([pilot], pilot_paths)
        rest = shares(setup.paths - done, batch, least=max(pilot_paths // batch, 1))
        tasks = [range(done + share.start, done + share.stop) for share in rest]
        reduce = functools.partial(reduction.reduce, edges)

        sketch, distances = QuantileSketch.empty(edges), no_distances(reduction.ode)
        tally = DiagnosticCounts(model)
        with contextlib.closing(
            map_in_order(reduce, tasks, setup.workers, setup.executor)
        ) as parts:
            for part in itertools.chain(kept, parts):
                sketch.merge(part.sketch)
                tally.add(part.excursions)
                with np.errstate(all="ignore"):
                    distances += part.distances
                bar.update(part.sketch.total)
    return sketch, distances, tally


def _pilot(reduction: Reduction, model: Model, paths: int, workers: int | None) -> Reduced:
    """A few paths that stand for all, in a sketch whose edges they fix."""
    run = reduction.run
    if model.sde.draws:
        shuffled = representative(model, extremes_first=False).sde
        run = Run.of(shuffled, run.solver, run.problem.grid, run.noise, run.saved)
        reduction = replace(reduction, sde=shuffled, run=run)
    _ = run.integrator  # compiled once, before the threads start

    def follow(share: range) -> tuple[Array, Excursions, Array]:
        distances = no_distances(reduction.ode)
        return *reduction.columns(share, distances), distances

    parts = map_in_order(follow, run.shares(paths), workers)
    columns, excursions, distances = zip(*parts, strict=True)
    with np.errstate(all="ignore"):
        summed = np.sum(distances, axis=0)
    return Reduced(QuantileSketch.of(np.hstack(columns)), summed, Excursions.joined(excursions))
