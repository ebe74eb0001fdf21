"""Problems that an adapter cannot take as they are, made into plain ones that it can."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.engine.events.rows import Rows
from epidrift.engine.noise import Increments
from epidrift.engine.problem import Adapter, Integrator, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.logarithms import as_logarithms, from_logarithms, in_logs


def piecemeal(prepare: Adapter, problem: Problem) -> Integrator:
    """An integrator for any problem, from an adapter for equal steps and one set of parameters."""
    if problem.per_path:
        return path_by_path(functools.partial(piecemeal, prepare), problem)
    if len(problem.grid.counts) > 1:
        return _stretch_by_stretch(prepare, problem)
    return prepare(problem)


def _stretch_by_stretch(prepare: Adapter, problem: Problem) -> Integrator:
    """An integrator that solves each stretch of the grid alone. No window may span two."""

    @functools.lru_cache(maxsize=1)  # Events restart the integrator many times in one stretch.
    def integrator_of(stretch: int) -> Integrator:
        return prepare(replace(problem, grid=problem.grid.stretches(stretch, stretch + 1)))

    def stretch_of(window: Window) -> int:
        return int(problem.grid.stretch_of(window.first))

    def within_its_stretch(window: Window) -> Window:
        first = window.first - int(problem.grid.firsts[stretch_of(window)])
        return window._replace(first=first).keeping_last()

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        for stretch, group in itertools.groupby(windows, stretch_of):
            asked, passed_on = itertools.tee(group)
            results = integrator_of(stretch)(x, map(within_its_stretch, passed_on))
            for window, (kept, lowest) in zip(asked, results, strict=True):
                x = kept[-1].copy()
                yield WindowResult(kept[: len(window.keep)], lowest)

    return integrate


def path_by_path(prepare: Adapter, problem: Problem) -> Integrator:
    """An integrator that solves each path alone, with that path's parameters."""

    @functools.cache
    def integrator_of(path: int) -> Integrator:
        return prepare(problem.of_path(path))

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        # A list of windows tells an adapter that this is a piece between events, so it stays one.
        same_kind: Callable[..., Any] = list if isinstance(windows, list) else iter
        followed = [
            integrator_of(path)(x[:, [path]], same_kind(_of_path(path, copy)))
            for path, copy in enumerate(itertools.tee(windows, x.shape[1]))
        ]
        for results in zip(*followed, strict=True):
            yield WindowResult(*(np.concatenate(part, -1) for part in zip(*results, strict=True)))

    return integrate


def _of_path(path: int, windows: Iterable[Window]) -> Iterator[Window]:
    for window in windows:
        yield window._replace(noise=Increments(*(part[..., [path]] for part in window.noise)))


def through_logarithms(prepare: Adapter, problem: Problem) -> Integrator:
    """An integrator of the usual values, which has an adapter step the logarithms of some."""
    equations, logs = problem.equations, list(problem.logs)
    start = as_logarithms(problem.start, logs)
    integrate = prepare(
        replace(problem, equations=in_logs(equations, problem.logs), start=start, logs=())
    )
    layout = Rows.of(equations)
    copies = (layout.states, layout.before_first, layout.before_last)
    rows = [copy.start + state for copy in copies for state in logs if copy.start < copy.stop]

    def in_usual_values(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        for kept, lowest in integrate(as_logarithms(x, rows), windows):
            usual = from_logarithms(kept.swapaxes(0, 1), rows).swapaxes(0, 1)
            yield WindowResult(usual, from_logarithms(lowest, logs))

    return in_usual_values
