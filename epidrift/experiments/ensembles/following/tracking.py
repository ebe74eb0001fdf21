"""Each path's answers, found in compiled code as its values arrive."""

import numpy as np

from epidrift.engine.jit import compile_function
from epidrift.engine.jumps.watch import Watch
from epidrift.engine.run import Run
from epidrift.engine.signatures import Floats1D, Floats2D, Floats3D, Ints1D
from epidrift.experiments.ensembles.following.bridge import (
    Bridge,
    Scratch,
    Track,
    Variances,
    look_between,
    variances_of,
)
from epidrift.experiments.ensembles.statistics.path_answers import Asked
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.tables import with_per_path_rows
from epidrift.models.sde import SDE

_UNROLLED = 4  # times that share each load and store of the running values


class Tracker:
    """The answers so far on one batch of a run's paths. Values are added in order of time.

    A *track* is the peak of a series, or a passage. The peaks come first.

    Attributes:
        highest, when: As (tracks, paths). See `look_between`.
        area, last: As (series, paths): the integral since `Asked.since`, and the latest value.
        watch: For exact jumps, which themselves note the tracks of any sum of states.
    """

    def __init__(self, sde: SDE, run: Run, asked: Asked, paths: range) -> None:
        self._asked, self._run = asked, run
        count, width = len(asked.series), len(sde.start) + len(sde.outputs.formulas)
        self._sums = [list(each) for each in asked.series if len(each) > 1]
        rows_of_sums = iter(range(width, width + count))  # They are put after the outputs.
        self._rows = np.array([next(rows_of_sums) if s[1:] else s[0] for s in asked.series])
        self._series_of = [*range(count), *(number for number, _ in asked.passages)]
        self._signs = [1] * count + [level.sign for _, level in asked.passages]

        self.highest, self.when = np.full((2, len(self._signs), len(paths)), np.nan)
        self.area, self.last = np.zeros((2, count, len(paths)))
        counted = set(run.problem.equations.integer_states if run.solver.whole else ())
        for track, (number, level) in enumerate(asked.passages, count):
            is_count = counted.issuperset(asked.series[number])
            self.highest[track] = (np.ceil if is_count else float)(level.height)
        self._previous: tuple[float, Array] | None = None
        self._bridge = self._bridge_of(sde, paths)
        is_exact = run.solver.whole and run.solver.adaptive
        of_states = (max(asked.series[number]) < len(sde.start) for number in self._series_of)
        self._watched = np.flatnonzero([is_exact and each for each in of_states]).tolist()
        self.watch = self._watch_of(len(paths)) if self._watched else None

    def _bridge_of(self, sde: SDE, paths: range) -> Bridge:
        asked, solver, problem = self._asked, self._run.solver, self._run.problem.among(paths)
        count, per_path = len(asked.series), tuple(problem.per_path)
        variances = Variances(None, [False] * count, [False] * count)
        if not solver.adaptive:
            outputs = tuple(with_per_path_rows(each, per_path) for each in sde.outputs.formulas)
            equations = problem.without_events.equations
            variances = variances_of(equations, outputs, asked.series, per_path, solver.whole)
        code, inputs = variances.code, len(sde.start) + len(per_path)
        tracks = []
        for track, (number, sign) in enumerate(zip(self._series_of, self._signs, strict=True)):
            is_passage, falls_to_positive = track >= count, sign < 0 and self.highest[track, 0] <= 0
            in_logs = falls_to_positive and variances.is_multiplicative[number]
            if is_passage or variances.is_noisy[number]:
                row = self._rows[number]
                tracks.append((track, row, inputs + number, sign, is_passage, in_logs))
        work = code.work() if code else np.zeros((inputs + count, len(paths)))
        return Bridge(
            np.array(tracks, Track.dtype),
            code.address if code else 0,
            code.constants(problem.values) if code else np.empty(0),
            len(sde.start),
            problem.per_path_rows(len(paths)),
            work,
            Scratch.of(work.shape[1]),
            np.uint64(problem.seed),
            paths.start,
            solver.whole,
        )

    def _watch_of(self, paths: int) -> Watch:
        asked, problem = self._asked, self._run.problem
        tracks = [(asked.series[self._series_of[k]], self._signs[k]) for k in self._watched]
        since = max(asked.since - problem.grid.t_start, 0.0)
        watch = Watch.of(problem.equations, paths, tracks, since)
        for marks, track in zip(watch.marks.T, self._watched, strict=True):
            if track >= len(asked.series):
                marks["highest"], marks["stop"] = np.nextafter(self.highest[track], -np.inf), np.inf
        return watch

    def add(self, times: Array, values: Array) -> None:
        """Take in (times, states and then outputs, paths)."""
        sums = [values[:, each].sum(axis=1, keepdims=True) for each in self._sums]
        values = np.require(np.hstack([values, *sums]) if sums else values, float, ["C", "W"])
        before, previous = self._previous or (times[0], values[0])
        times, since = np.append(before, times), self._asked.since
        track = compile_function(_track)
        track(times, values, self._rows, since, self.highest, self.when, self.area, self.last)
        if len(self._bridge.tracks):
            look = compile_function(look_between)
            look(self._bridge, times, values, previous, self.highest, self.when)
        self._previous = times[-1], values[-1].copy()

    @property
    def have_all_passed(self) -> bool:
        return not np.isnan(self.when[len(self.area) :]).any()

    def close(self) -> None:
        """Put what exact jumps have noted in place of what was seen of them at the steps.

        A user's own solver of jumps notes nothing, which leaves the first peak at −∞.
        """
        if not (self.watch and self._previous) or np.isinf(self.watch.marks["highest"][0, 0]):
            return
        t_start = self._run.problem.grid.t_start
        span = max(self._previous[0] - t_start - self.watch.since, 0.0)
        for marks, track in zip(self.watch.marks.T, self._watched, strict=True):
            self.highest[track], self.when[track] = marks["highest"], t_start + marks["when"]
            if track < len(self.area):
                self.area[track] = marks["value"] * span - marks["moment"]

    def follow_on(self, earlier: "Tracker") -> None:
        """Take in the answers of the same paths before these began."""
        count = len(self.area)
        keeps_peak = ~(self.highest[:count] > earlier.highest[:count])
        keeps = np.vstack([keeps_peak, ~np.isnan(earlier.when[count:])])
        self.highest[keeps], self.when[keeps] = earlier.highest[keeps], earlier.when[keeps]
        self.area += earlier.area

    def rows(self, t_start: float, lost: Array) -> Array:
        """The answers as `Asked` lays them out, for a run that began at `t_start`."""
        count, span = len(self.area), self._run.problem.grid.t_end - max(t_start, self._asked.since)
        answers = self.highest[:count], self.when[:count], self.area / span, self.last
        return np.where(lost, np.nan, np.vstack([*answers, self.when[count:]]))


def _track(
    times: Floats1D,
    values: Floats3D,
    rows: Ints1D,
    since: float,
    highest: Floats2D,
    when: Floats2D,
    area: Floats2D,
    last: Floats2D,
) -> None:
    """Updates each series with its row of some values, which stand at all `times` but the first.

    Areas are by trapezoids, of which only the part after `since` counts.
    """
    final = len(values) - 1
    for series, row in enumerate(rows):
        peaks, peak_times, areas, lasts = highest[series], when[series], area[series], last[series]
        for step in range(0, len(values), _UNROLLED):
            # Past the end the last time is repeated, to no effect.
            i, j, k = min(step + 1, final), min(step + 2, final), min(step + 3, final)
            lines = values[step, row], values[i, row], values[j, row], values[k, row]
            t = times[step], times[step + 1], times[i + 1], times[j + 1], times[k + 1]
            for path in range(len(peaks)):
                peak, peak_time = peaks[path], peak_times[path]
                total, latest = areas[path], lasts[path]
                ahead = lines[0][path], lines[1][path], lines[2][path], lines[3][path]
                for n in range(_UNROLLED):
                    value, length = ahead[n], t[n + 1] - max(t[n], since)
                    higher = (value > peak) | (peak != peak)  # An output may begin as 0 / 0.
                    peak = value if higher else peak
                    peak_time = t[n + 1] if higher else peak_time
                    middle = value + length / (t[n + 1] - t[n]) / 2 * (latest - value)
                    total += length * middle if length > 0 else 0.0
                    latest = value
                peaks[path], peak_times[path] = peak, peak_time
                areas[path], lasts[path] = total, latest
