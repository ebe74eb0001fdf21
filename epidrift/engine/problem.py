"""The contract between the engine and an adapter: what it is given, and what it gives back.

An adapter is a function `prepare(problem)` that returns an integrator::

    integrate = prepare(problem)              # translates or compiles, once
    for result in integrate(start, windows):  # steps from `start`, which is (states, paths)
        ...

A `Window` holds the noise for some consecutive steps, and the integrator yields one `WindowResult`
for each. An adapter therefore draws no random numbers of its own, and no run needs all of its
noise in memory. Where events break a run into pieces, the integrator is called again for each
piece, with a list of its windows.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.noise import Increments, Stream
from epidrift.engine.parallel import checkpoint
from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.symbols import symbols
from epidrift.models.formulas.equations import Calculus, Equations

STEP, ROOT_STEP = symbols("pace", 2)
"""The symbols for dt and √dt in a scheme's formulas, so that one compiled step serves any grid."""

BLOCKED = -(2.0**-1000)
"""A state's least value where a jump was left out, because the state had too few individuals.

It is below zero, so that a minimum keeps it, and too small for any real overshoot to equal it.
"""


@dataclass(frozen=True, eq=False)
class Problem:
    """Equations with their numbers, to be solved on a grid.

    Attributes:
        equations: The formulas, which hold for any values.
        start: The model's own first states, as (states,). An integrator may be given others.
        values: The parameters, as (parameters,).
        grid: The times at which to step.
        calculus: The one whose drift the solver needs, which may not be the model's.
        per_path: Arrays of (paths,) that replace some of `values`, by their positions there.
        seed: That of the random events.
        stream: The place in the generator, for a solver that draws its own jumps.
        watched: Whether the least value of each nonnegative state is wanted.
        logs: The states that the solver is to step in logarithms.
        watch: A `jumps.watch.Watch`, in which exact jumps note what comes and goes unsaved.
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
    logs: tuple[int, ...] = ()
    watch: Any = None

    @property
    def constants(self) -> Array:
        """The values, followed by the step of an even grid: what a `UnitClock`'s functions take."""
        return np.append(self.values, self.grid.pace(0)[1:])  # All of the `Pace` but its `first`.

    @property
    def parameters(self) -> Components:
        """Each parameter's value, or its array of one value for each path."""
        return Components.of(self.values, self.per_path)

    @property
    def without_events(self) -> "Problem":
        """The problem that an adapter solves between two events."""
        return replace(self, equations=without_events(self.equations))

    def per_path_rows(self, paths: int) -> Array:
        """The values in `per_path`, as one array of (parameters, paths)."""
        return np.array(list(self.per_path.values()), float).reshape(-1, paths)

    def among(self, paths: range) -> "Problem":
        """The problem of some paths, whose `per_path` has their values only."""
        if not self.per_path:
            return self
        per_path = {place: of_paths(row, paths) for place, row in self.per_path.items()}
        return replace(self, per_path=per_path)

    def of_path(self, path: int) -> "Problem":
        """The problem of one path, whose own parameters are among the plain `values`."""
        values = self.values.copy()
        for place, row in self.per_path.items():
            values[place] = row[path]
        return replace(self, values=values, per_path={})


@functools.lru_cache(maxsize=64)
def without_events(equations: Equations) -> Equations:
    """The equations less their events, so that models that differ only in those compile once."""
    return replace(equations, events=())


def of_paths(values: Array, paths: range) -> Array:
    """A copy of some paths' values, from an array of (…, paths) that repeats if it is too short."""
    if paths.stop <= values.shape[-1]:
        return values[..., paths.start : paths.stop].copy()
    return values.take(np.arange(paths.start, paths.stop) % values.shape[-1], axis=-1)


class EventError(EpidriftError):
    """An event or a transition did what it may not, on some path."""


class WindowResult(NamedTuple):
    """What an integrator gives for one window.

    Attributes:
        kept: The states after the steps that the window keeps, as (kept steps, states, paths).
        lowest: Each state's least value after any of its steps, as (states, paths).
    """

    kept: Array
    lowest: Array


class Window(NamedTuple):
    """Some consecutive steps of a grid, with their noise.

    Attributes:
        first: The number of the first step, in the grid.
        noise: The increments, each as (steps, sources or pairs, paths).
        keep: The steps whose results are wanted, counted from `first`, in order.
        capacity: The number of steps in every window of this call but the last. A library that
            compiles for a fixed shape pads that one.
    """

    first: int
    noise: Increments
    keep: Array
    capacity: int

    @property
    def steps(self) -> int:
        return len(self.noise.W)

    def keeping_last(self) -> "Window":
        """The same window, which also keeps its last step, so that another can start from there."""
        return self._replace(keep=np.append(self.keep[self.keep < self.steps - 1], self.steps - 1))

    def stretch(self, trajectory: Array) -> WindowResult:
        """The window's result, from the states after every step as (steps, states, paths)."""
        return WindowResult(trajectory[self.keep], np.fmin.reduce(trajectory, axis=0))


Integrator = Callable[[Array, Iterable[Window]], Iterator[WindowResult]]
"""A function from a start of (states, paths) and successive windows to a result for each."""

Adapter = Callable[[Problem], Integrator]


class EventLoop(Protocol):
    """The part of a solver that fires a problem's events.

    Its arrays are (rows, paths): below the states come the events' clocks, as `Rows` lays them out.
    """

    def open(self, x: Array) -> None:
        """Fire, in place, the events that are due or true at the very start."""

    def integrator(self, prepare: Adapter, adaptive: bool) -> Integrator:
        """An integrator that takes an adapter's steps, and fires the events between them."""


def stepwise(step: Callable[[int, Array, Increments], Array]) -> Integrator:
    """An integrator from `step(number, x, noise)`, which takes one step of (states, paths)."""

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        for window in windows:
            trajectory = np.empty((window.steps, *x.shape))
            with np.errstate(all="ignore"):  # Paths that overflow are reported by the run.
                for index, noise in enumerate(zip(*window.noise, strict=True)):
                    checkpoint()
                    x = trajectory[index] = step(window.first + index, x, Increments(*noise))
            yield window.stretch(trajectory)

    return integrate
