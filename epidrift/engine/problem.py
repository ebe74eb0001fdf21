"""What an adapter is given, and what it gives back.

An adapter is a function `prepare(problem)`. It returns an integrator, which takes a start of
(states, paths) and successive windows of noise, and yields a `WindowResult` for each. Where events
break a run into pieces, it is called again for each, with a list of that piece's windows.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.noise import Increments, Stream
from epidrift.engine.parallel import checkpoint
from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.symbols import symbols
from epidrift.models.formulas.equations import Calculus, Equations

STEP, ROOT_STEP = symbols("pace", 2)


@dataclass(frozen=True, eq=False)
class Problem:
    """Equations with their numbers, to solve on a grid in the calculus that the solver needs.

    `start` is the model's own. An integrator is given the states to start from, which may differ.
    `per_path` has a value for each path, in place of some of `values`, by their positions there.
    `seed` is that of the random events. The least values are wanted only if it is `watched`.
    """

    equations: Equations
    start: Array
    values: Array
    grid: Grid
    calculus: Calculus
    per_path: Mapping[int, Array] = field(default_factory=dict)
    seed: int = 0
    stream: Stream | None = None
    watched: bool = True

    @property
    def constants(self) -> Array:
        """The last argument of the functions of a `UnitClock`, which takes equal steps."""
        return np.concatenate([self.values, self.grid.paces[0, 1:]])

    @property
    def parameters(self) -> Components:
        """Each parameter's value, or its array of one for each path."""
        return Components.of(self.values, self.per_path)

    @property
    def without_events(self) -> "Problem":
        return replace(self, equations=without_events(self.equations))

    def among(self, paths: range) -> "Problem":
        if not self.per_path:
            return self
        return replace(
            self, per_path={at: of_paths(row, paths) for at, row in self.per_path.items()}
        )

    def of_path(self, path: int) -> "Problem":
        values = self.values.copy()
        for place, row in self.per_path.items():
            values[place] = row[path]
        return replace(self, values=values, per_path={})


@functools.lru_cache(maxsize=64)
def without_events(equations: Equations) -> Equations:
    """Scenarios that differ only in their events then share what is compiled."""
    return replace(equations, events=())


def of_paths(values: Array, paths: range) -> Array:
    """A copy, along the last axis. Past its end it begins again."""
    if paths.stop <= values.shape[-1]:
        return values[..., paths.start : paths.stop].copy()
    return values.take(np.arange(paths.start, paths.stop) % values.shape[-1], axis=-1)


BLOCKED = -(2.0**-1000)
"""Given as a state's least value where a jump was left out, because the state had too few."""


class EventError(EpidriftError):
    """An event or a transition did what it may not, on some path."""


class WindowResult(NamedTuple):
    """The states to keep, as (kept, states, paths), and each state's least value in the window."""

    kept: Array
    lowest: Array


class Window(NamedTuple):
    """The noise for some steps, from step `first` on, and which of their results to keep.

    Every window that an integrator gets but the last has `capacity` steps.
    """

    first: int
    noise: Increments
    keep: Array
    capacity: int

    @property
    def steps(self) -> int:
        return len(self.noise.W)

    def stretch(self, trajectory: Array) -> WindowResult:
        """The result, given the state after every step as (steps, states, paths)."""
        return WindowResult(trajectory[self.keep], np.fmin.reduce(trajectory, axis=0))


Integrator = Callable[[Array, Iterable[Window]], Iterator[WindowResult]]
Adapter = Callable[[Problem], Integrator]


class EventLoop(Protocol):
    """What fires a problem's events. Its paths have all their `rows`, and not only the states."""

    def open(self, x: Array) -> None:
        """Fires, in place, what is due or true at the very start."""

    def integrator(self, prepare: Adapter, adaptive: bool) -> Integrator:
        """An adapter's steps, with the events between them."""


def stepwise(step: Callable[[int, Array, Increments], Array]) -> Integrator:
    """An integrator from a function of the step's number, the state and that step's noise."""

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        for window in windows:
            trajectory = np.empty((window.steps, *x.shape))
            with np.errstate(all="ignore"):
                for index, noise in enumerate(zip(*window.noise, strict=True)):
                    checkpoint()
                    x = trajectory[index] = step(window.first + index, x, Increments(*noise))
            yield window.stretch(trajectory)

    return integrate
