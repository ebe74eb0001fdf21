"""Problems that an adapter cannot take whole, cut into plain ones that it can."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.engine.noise import Increments
from epidrift.engine.problem import Adapter, Integrator, Problem, Window, WindowResult
from epidrift.models.expressions.layout import Array


def piecemeal(prepare: Adapter, problem: Problem) -> Integrator:
    """The adapter sees equal steps, and one set of parameters, at a time."""
    if problem.per_path:
        return path_by_path(functools.partial(piecemeal, prepare), problem)
    return prepare(problem) if len(problem.grid.counts) == 1 else _by_stretch(prepare, problem)


def _by_stretch(prepare: Adapter, problem: Problem) -> Integrator:
    """No window may span two stretches."""
    grid = problem.grid

    @functools.lru_cache(maxsize=1)  # Between events, it is called again and again.
    def prepared(index: int) -> Integrator:
        return prepare(replace(problem, grid=grid.stretch(index)))

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        for index, group in itertools.groupby(windows, lambda w: int(grid.stretch_of(w.first))):
            first, (asked, given) = int(grid.firsts[index]), itertools.tee(group)
            # Each window keeps its last step too, since the next stretch may start from it.
            own = (
                w._replace(first=w.first - first, keep=np.union1d(w.keep, [w.steps - 1]))
                for w in given
            )
            results = prepared(index)(x, own)
            for window, (kept, lowest) in zip(asked, results, strict=True):
                x = kept[-1].copy()
                yield WindowResult(kept[: len(window.keep)], lowest)

    return integrate


def path_by_path(prepare: Adapter, problem: Problem) -> Integrator:
    @functools.cache
    def prepared(path: int) -> Integrator:
        return prepare(problem.of_path(path))

    def follow(path: int, x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        own = (
            window._replace(noise=Increments(*(part[..., [path]] for part in window.noise)))
            for window in windows
        )
        return prepared(path)(x[:, [path]], list(own) if isinstance(windows, list) else own)

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        paths = x.shape[1]
        copies: Any = (
            [windows] * paths if isinstance(windows, list) else itertools.tee(windows, paths)
        )
        for results in zip(*(follow(k, x, each) for k, each in enumerate(copies)), strict=True):
            yield WindowResult(*(np.concatenate(part, -1) for part in zip(*results, strict=True)))

    return integrate
