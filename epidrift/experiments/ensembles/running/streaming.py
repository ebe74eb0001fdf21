"""Reducing paths to statistics as they are computed, in memory that does not grow with them."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epidrift.engine.run import Excursions, Run
from epidrift.experiments.ensembles.running.outputs import output_values
from epidrift.experiments.ensembles.running.substeps import ASIDE, Readings
from epidrift.experiments.ensembles.statistics.answers import Level
from epidrift.experiments.ensembles.statistics.distances import add_distances
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS, PathAnswers
from epidrift.experiments.ensembles.statistics.sketch import QuantileSketch
from epidrift.models.expressions.layout import Array
from epidrift.models.sde import SDE

_BUFFER_FLOATS, _REMEMBERED_STEPS = 2**20, 10**5


class Reduced(NamedTuple):
    sketch: QuantileSketch
    distances: Array
    excursions: Excursions


@dataclass(frozen=True, eq=False)
class Reduction:
    """Turns each path into one column of numbers. The run saves every step.

    The column holds the states and outputs at the `saved` steps; then, for each of `QUESTIONS`, the
    answer for each series; then the time of each passage. The series are those, and then `totals`.
    `ode` is the solution without noise at every `stride`-th step.
    """

    sde: SDE
    run: Run
    saved: Array
    totals: Sequence[Sequence[int]]
    passages: Sequence[tuple[int, Level]]
    ode: Array
    stride: int

    @property
    def rows(self) -> int:
        states = len(self.sde.start) + len(self.sde.outputs.formulas)
        answers = len(QUESTIONS) * (states + len(self.totals)) + len(self.passages)
        return len(self.saved) * states + answers

    def reduce(self, edges: Array, paths: range) -> Reduced:
        sketch, distances, all_excursions = (
            QuantileSketch.empty(edges),
            np.zeros((3, *self.ode.shape)),
            [],
        )
        size = self.run.batch * max(1, _BUFFER_FLOATS // (self.rows * self.run.batch))
        for first in range(0, len(paths), size):
            columns, excursions = self.columns(paths[first : first + size], distances)
            sketch.add(columns)
            all_excursions.append(excursions)
        sketch.edges = edges[:0]  # The caller has them, so they need not travel back.
        return Reduced(sketch, distances, Excursions.joined(all_excursions))

    def columns(self, paths: range, distances: Array | None = None) -> tuple[Array, Excursions]:
        """(rows, paths). The paths' distances from the ODE are added to `distances`."""
        columns = np.empty((self.rows, len(paths)))
        excursions = Excursions.none(self.sde.equations, len(paths))
        for first in range(0, len(paths), self.run.batch):
            lanes = slice(first, first + self.run.batch)
            self._follow(paths[lanes], excursions.of(lanes), columns[:, lanes], distances)
        return columns, excursions

    @functools.cached_property
    def _readings(self) -> Readings:
        grid = self.run.problem.grid
        return Readings.of(self.sde, grid.t_start, grid.t_end, grid.dt)

    def _follow(
        self, paths: range, excursions: Excursions, out: Array, distances: Array | None
    ) -> None:
        answers, own = PathAnswers(self.passages), self.run.problem.among(paths).per_path
        stretches = self._stretches(paths, own, excursions, out, distances)
        for times, values in self._readings.among(stretches, own):
            sums = [values[:, list(places)].sum(axis=1, keepdims=True) for places in self.totals]
            answers.add(times, np.hstack([values, *sums]) if sums else values)
        rows = answers.rows(excursions.lost)
        out[-len(rows) :] = rows

    def _stretches(
        self,
        paths: range,
        own: Mapping[int, Array],
        excursions: Excursions,
        out: Array,
        distances: Array | None,
    ) -> Iterator[tuple[Array, Array]]:
        """The times with their states and outputs. On the way it fills `out` and `distances`."""
        for steps, values, before in self.run.follow(paths, excursions):
            if distances is not None:
                compared = values[-steps.start % self.stride :: self.stride]
                rows = slice(-(-steps.start // self.stride), -(-steps.stop // self.stride))
                add_distances(compared, self.ode[rows], distances[:, rows])
            times, chosen, rows, pulsed = self._window(steps.start, steps.stop)
            if self.sde.outputs.formulas:
                values = np.hstack([values, output_values(self.sde, times, values, own)])
            out[rows] = values[chosen].reshape(-1, len(paths))
            if pulsed.size:
                # What a pulse cuts short counts up to that moment.
                left = self._just_before(times[pulsed], before[pulsed], own)
                values = np.insert(values, pulsed, left, 0)
                times = np.insert(times, pulsed, times[pulsed])
            yield times, values

    def _window(self, first: int, stop: int) -> tuple[Array, Array, slice, Array]:
        """Of some steps: their times, those to save, the rows for those, and those with a pulse."""
        if (known := self._windows.get((first, stop))) is None:
            width, due = len(self.sde.start) + len(self.sde.outputs.formulas), self.run.pulse_steps
            low, high = self.saved.searchsorted([first, stop])
            known = (
                self.run.problem.grid.time(np.arange(first, stop, dtype=float)),
                self.saved[low:high] - first,
                slice(low * width, high * width),
                due[slice(*due.searchsorted([first, stop]))] - first,
            )
            if stop <= _REMEMBERED_STEPS:  # Every batch asks again, and holds the GIL as it does.
                self._windows[first, stop] = known
        return known

    @functools.cached_property
    def _windows(self) -> dict[tuple[int, int], tuple[Array, Array, slice, Array]]:
        return {}

    def _just_before(self, times: Array, raw: Array, own: Mapping[int, Array]) -> Array:
        grid, guarded = self.run.problem.grid, list(self.sde.equations.nonnegative)
        raw[:, guarded] = np.maximum(raw[:, guarded], 0)
        aside = ASIDE * max(abs(grid.t_start), abs(grid.t_end))
        return np.hstack([raw, output_values(self.sde, times - aside, raw, own)])
