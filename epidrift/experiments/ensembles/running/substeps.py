"""What outputs do between the times at which the paths are seen.

An output may jump in time, or have a narrow pulse, where no rate does. Steps do not land there,
since an added output must not change the paths. It is read there all the same, on a straight line
between the states on either side.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epidrift.experiments.ensembles.running.outputs import output_values
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS, PathAnswers
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.sde import SDE
from epidrift.models.structure.timing import signals_in, timing

ASIDE = 100 * SAME_TIME  # of a time: where to read what holds just before or after it
_MOST_EVEN = 100_000
_FLOATS = 2**20
_SAMPLE = 16  # paths


@dataclass(frozen=True, eq=False)
class Readings:
    """The `times` at which to add a reading, and the instants `at` which to take it, in order."""

    sde: SDE
    times: Array
    at: Array

    @classmethod
    def of(cls, sde: SDE, t_start: float, t_end: float, spacing: float) -> "Readings":
        equations, formulas = replace(sde.equations, events=()), sde.outputs.formulas
        if not signals_in(equations, formulas, free := tuple(sde.per_path)):
            return cls(sde, np.empty(0), np.empty(0))
        found = timing(equations, sde.values, t_end, free, t_start, formulas)
        times = [np.append(found.jumps, t_end), np.append(t_start, found.jumps), np.empty(0)]
        if found.resolution < 4 * spacing:
            count = min(math.ceil(4 * (t_end - t_start) / found.resolution), _MOST_EVEN)
            times[2] = np.append(found.landmarks, np.linspace(t_start, t_end, count + 1)[1:-1])
        aside = ASIDE * max(abs(t_start), abs(t_end))
        at = np.concatenate([times[0] - aside, times[1] + aside, times[2]])
        order = at.argsort()
        return cls(sde, np.concatenate(times)[order], at[order])

    def among(
        self, stretches: Iterable[tuple[Array, Array]], own: Mapping[int, Array]
    ) -> Iterator[tuple[Array, Array]]:
        """Successive times with their (times, states and outputs, paths), and the readings too."""
        if not self.at.size:
            yield from stretches
            return
        last_time, last = np.empty(0), None
        for t, values in stretches:
            first, stop = self.at.searchsorted([np.append(last_time, t)[0], t[-1]], "right")
            if first < stop and last is not None:
                t, values = np.append(last_time, t), np.vstack([last, values])
            done, size = 0, _FLOATS // values[0].size + 1
            for low in range(first, stop, size):
                rows = slice(low, min(low + size, stop))
                after, times, read = self._read(rows, t, values, own)
                part, places = slice(done, after[-1]), after - done
                yield np.insert(t[part], places, times), np.insert(values[part], places, read, 0)
                done = after[-1]
            last_time, last = t[-1:], values[-1:]
            yield t[done:], values[done:]

    def _read(
        self, rows: slice, t: Array, values: Array, own: Mapping[int, Array]
    ) -> tuple[Array, Array, Array]:
        after, size = t.searchsorted(self.at[rows]), len(self.sde.start)
        times = self.times[rows].clip(t[after - 1], t[after])
        share = ((times - t[after - 1]) / (t[after] - t[after - 1]))[:, None, None]
        low, high = values[after - 1, :size], values[after, :size]
        states = np.where(share == 1, high, low + share * (high - low))
        read = np.hstack([states, output_values(self.sde, self.at[rows], states, own)])
        return after, times, read


def misread_outputs(sde: SDE, t: Array, states: Array, error: float) -> dict[str, list[str]]:
    """For peaks and averages, the outputs that the times t show wrongly by more than an error."""
    if len(t) < 2 or not (readings := Readings.of(sde, t[0], t[-1], np.diff(t).max())).at.size:
        return {}
    states, size = states[..., :_SAMPLE], len(sde.start)
    own = {place: row[:_SAMPLE] for place, row in sde.per_path.items()}
    seen = [(t, np.hstack([states, output_values(sde, t, states, own)]))]

    def answered(stretches: Iterable[tuple[Array, Array]]) -> Array:
        answers = PathAnswers()
        for stretch in stretches:
            answers.add(*stretch)
        rows = answers.rows(np.zeros(states.shape[2], bool))
        found = np.nan_to_num(rows, posinf=0, neginf=0).mean(axis=1)
        return found.reshape(len(QUESTIONS), -1)[:, size:]

    shown, right = answered(seen), answered(readings.among(seen, own))
    # The average of a wave may be zero, and is then judged by the wave's height.
    sizes = np.fmax(np.abs(right), np.nan_to_num(np.abs(seen[0][1])).mean(axis=(0, 2))[size:])
    off = dict(zip(QUESTIONS, np.abs(shown - right) > error * sizes, strict=True))
    labels = np.array(sde.outputs.layout.labels)
    return {question: labels[off[question]].tolist() for question in ("peak size", "time average")}
