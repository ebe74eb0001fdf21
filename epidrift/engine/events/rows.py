"""The rows of a path in a model with events. Every program that fires events keeps this layout."""

from typing import NamedTuple

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

PATH, STUCK_EVENT, MEMORY, FIRINGS = range(4)
"""How far each row lies after the states, for compiled code. The last two are the first event's."""
ROWS_PER_EVENT = 2


class Rows(NamedTuple):
    """Where each part lies in an array of (rows, paths). Without events there are only the states.

    Attributes:
        states: The states.
        path: The path's number, which is its place in the noise.
        stuck: 0, or 1 + the number of the latest event whose condition stuck.
        clocks: Two rows for each event: its memory, and how often it has fired. The memory of a
            random event is the hazard that is left before it fires. That of a condition is whether
            it held, and that of a timed event is when it last fired.
        before_first, before_last: The states just before the first event, and just before the last,
            of the latest step in which any fired.
    """

    states: slice
    path: slice
    stuck: slice
    clocks: slice
    before_first: slice
    before_last: slice

    @classmethod
    def of(cls, equations: Equations) -> "Rows":
        states, events = equations.states.size, len(equations.events)
        single, before = min(events, 1), states if events else 0
        ends = np.cumsum([states, single, single, ROWS_PER_EVENT * events, before, before]).tolist()
        return cls(*map(slice, [0, *ends], ends))

    @property
    def size(self) -> int:
        return self.before_last.stop

    def filled(self, starts: Array, paths: range, clocks: Array | None = None) -> Array:
        """All rows of some paths, before anything has fired. `clocks` come from an earlier run."""
        x = np.zeros((self.size, len(paths)))
        x[self.states] = starts
        x[self.path] = paths
        x[self.clocks] = 0 if clocks is None else clocks
        x[self.before_first] = x[self.before_last] = starts
        return x

    @property
    def firings(self) -> slice:
        """How often each event has fired."""
        return slice(self.states.stop + FIRINGS, self.clocks.stop, ROWS_PER_EVENT)

    def stuck_events(self, x: Array) -> Array:
        """For each path the number of an event whose condition stuck, or else −1."""
        return x[self.stuck].sum(axis=0).astype(int) - 1
