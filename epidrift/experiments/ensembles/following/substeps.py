"""What outputs do between the times at which the paths are seen.

An output may jump in time, or have a narrow pulse, where no rate does. Steps do not land there,
since an added output must not change the paths. It is read there all the same, on a straight line
between the states on either side.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epidrift.experiments.ensembles.following.outputs import with_outputs
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.sde import SDE
from epidrift.models.structure.signals import signals_in
from epidrift.models.structure.timing import timing

Window = tuple[Array, Array]
"""Successive times, and the values at them as (times, states and outputs, paths)."""
_ASIDE = 100 * SAME_TIME  # relative: well clear of the times that count as equal
_READINGS_PER_PULSE = 4  # in the width of the narrowest
_MOST_EVEN_READINGS = 100_000
_BLOCK_FLOATS = 2**20  # of readings at a time, which bounds the memory


def aside(t_start: float, t_end: float) -> float:
    """How far from a time in this span to read what holds just before it, or just after."""
    return _ASIDE * max(abs(t_start), abs(t_end))


@dataclass(frozen=True, eq=False)
class Readings:
    """Extra readings of the outputs, in order.

    Attributes:
        times: The time that each stands at. A jump has two, one for either side.
        instants: The time that its formulas are given: just before or after a jump, or else equal.
    """

    sde: SDE
    times: Array
    instants: Array

    @classmethod
    def of(cls, sde: SDE, t_start: float, t_end: float, spacing: float) -> "Readings":
        """The readings that the outputs need beside times which lie `spacing` apart."""
        equations, formulas = replace(sde.equations, events=()), sde.outputs.formulas
        if not signals_in(equations, formulas, tuple(sde.per_path)):
            return cls(sde, np.empty(0), np.empty(0))
        found = timing(equations, sde.values, t_end, tuple(sde.per_path), t_start, formulas)
        from_left, from_right = np.append(found.jumps, t_end), np.append(t_start, found.jumps)
        in_pulses = np.empty(0)
        if found.resolution < _READINGS_PER_PULSE * spacing:
            count = math.ceil(_READINGS_PER_PULSE * (t_end - t_start) / found.resolution)
            even = np.linspace(t_start, t_end, min(count, _MOST_EVEN_READINGS) + 1)[1:-1]
            in_pulses = np.append(found.landmarks, even)
        shift = aside(t_start, t_end)
        times = np.concatenate([from_left, from_right, in_pulses])
        instants = np.concatenate([from_left - shift, from_right + shift, in_pulses])
        order = instants.argsort()
        return cls(sde, times[order], instants[order])

    def inserted_in(
        self, windows: Iterable[Window], per_path: Mapping[int, Array]
    ) -> Iterator[Window]:
        """The windows of a run, with the readings put in among their times."""
        if not self.instants.size:
            yield from windows
            return
        previous: Window | None = None  # the last time of the window before, and its values
        for t, values in windows:
            since = t[0] if previous is None else previous[0][0]
            first, stop = self.instants.searchsorted([since, t[-1]], "right")
            if first < stop and previous is not None:  # Some may lie before this window's start.
                t, values = np.append(previous[0], t), np.vstack([previous[1], values])
            # The window is yielded in parts, each up to the last of a block of readings.
            done, block = 0, _BLOCK_FLOATS // values[0].size + 1
            for low in range(first, stop, block):
                readings = slice(low, min(low + block, stop))
                following = t.searchsorted(self.instants[readings])
                times, read = self._read(readings, following, (t, values), per_path)
                part, places = slice(done, following[-1]), following - done
                yield np.insert(t[part], places, times), np.insert(values[part], places, read, 0)
                done = following[-1]
            previous = t[-1:], values[-1:]
            yield t[done:], values[done:]

    def _read(
        self, readings: slice, following: Array, window: Window, per_path: Mapping[int, Array]
    ) -> Window:
        """Some readings, each of which lies just before the place in the window `following` it."""
        t, values = window
        start, end = t[following - 1], t[following]
        times = self.times[readings].clip(start, end)
        weight = ((times - start) / (end - start))[:, None, None]
        low, high = (values[places, : len(self.sde.start)] for places in (following - 1, following))
        states = np.where(weight == 1, high, low + weight * (high - low))
        return times, with_outputs(self.sde, self.instants[readings], states, per_path)
