"""Reducing paths to statistics as they are computed, in memory that does not grow with them.

A `Reduction` turns each path into one column of numbers. `reduce_paths` feeds the columns of a
whole run into a `QuantileSketch`, whose bins the first few thousand of them fix.
"""

import contextlib
import functools
import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run, shares
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.draws import representative
from epidrift.experiments.ensembles.following.replay import Segment
from epidrift.experiments.ensembles.running.setup import Setup
from epidrift.experiments.ensembles.statistics.distances import add_distances, no_distances
from epidrift.experiments.ensembles.statistics.path_answers import Asked
from epidrift.experiments.ensembles.statistics.sketch import QuantileSketch
from epidrift.experiments.settings import require_memory
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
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

    The column holds the states and outputs at the segment's saved steps, and then the answers.

    Attributes:
        ode: The solution without noise at every `ode_stride`-th step, as (times, states).
    """

    segment: Segment
    asked: Asked
    ode: Array = field(default_factory=lambda: np.empty((0, 0)))
    ode_stride: int = 1

    @property
    def run(self) -> Run:
        return self.segment.run

    @property
    def _width(self) -> int:
        return len(self.segment.sde.start) + len(self.segment.sde.outputs.formulas)

    @property
    def rows(self) -> int:
        """The length of a column."""
        return len(self.segment.saved) * self._width + self.asked.rows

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
        excursions = Excursions.none(self.segment.sde.equations, len(paths))
        for first in range(0, len(paths), self.run.batch):
            batch = slice(first, first + self.run.batch)
            own = excursions.of(batch)
            keep = functools.partial(self._keep, columns[:, batch], distances)
            tracker = self.segment.tracked(self.asked, paths[batch], own, observe=keep)
            columns[-self.asked.rows :, batch] = tracker.rows(self.segment.grid.t_start, own.lost)
        return columns, excursions

    def _keep(self, columns: Array, distances: Array | None, steps: slice, values: Array) -> None:
        """Fill in the saved values and the distances from the values at some steps."""
        if distances is not None:
            # The multiples of the stride among these steps, by their rows in the ODE.
            stride = self.ode_stride
            first, stop = (-(-step // stride) for step in (steps.start, steps.stop))
            compared = values[first * stride - steps.start :: stride]
            add_distances(compared, self.ode[first:stop], distances[:, first:stop])
        low, high = self.segment.saved.searchsorted([steps.start, steps.stop])
        saved = values[self.segment.saved[low:high] - steps.start]
        columns[low * self._width : high * self._width] = saved.reshape(-1, values.shape[2])


def reduce_paths(
    reduction: Reduction, setup: Setup
) -> tuple[QuantileSketch, Array, DiagnosticCounts]:
    """Run all paths: the sketch of their columns, their summed distances, and their excursions."""
    (model,), batch = setup.models, reduction.run.batch
    most = _LARGE_MODEL_PILOT_PATHS if model.sde.equations.is_large else _PILOT_PATHS
    pilot_paths = min(setup.paths, most)
    require_memory(
        _PILOT_COPIES * reduction.rows * pilot_paths,
        f"A table of {len(reduction.segment.saved):,} times",
        f"Give {argument('save_at')} fewer.",
    )
    with progress("summarize", setup.paths) as bar:
        pilot = _pilot(reduction, model, pilot_paths, setup)
        edges = pilot.sketch.edges
        # With draws, the pilot's paths are a shuffled few, and not the first of the run.
        kept, done = ([], 0) if model.sde.draws else ([pilot], pilot_paths)
        rest = shares(setup.paths - done, batch, least=max(pilot_paths // batch, 1))
        tasks = [range(done + share.start, done + share.stop) for share in rest]
        reduce = functools.partial(reduction.reduce, edges)

        sketch, distances = QuantileSketch.empty(edges), no_distances(reduction.ode)
        tally = DiagnosticCounts(model, *setup.usual)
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


def _pilot(reduction: Reduction, model: Model, paths: int, setup: Setup) -> Reduced:
    """A few paths that stand for all, in a sketch whose edges they fix."""
    if model.sde.draws:
        shuffled = representative(model, extremes_first=False)
        reduction = replace(reduction, segment=setup.segment(shuffled))
    reduction.segment.prepare(reduction.asked)

    def follow(share: range) -> tuple[Array, Excursions, Array]:
        distances = no_distances(reduction.ode)
        return *reduction.columns(share, distances), distances

    parts = map_in_order(follow, reduction.run.shares(paths), setup.workers)
    columns, excursions, distances = zip(*parts, strict=True)
    with np.errstate(all="ignore"):
        summed = np.sum(distances, axis=0)
    return Reduced(QuantileSketch.of(np.hstack(columns)), summed, Excursions.joined(excursions))
