"""Problems that an adapter cannot take whole, cut into plain ones that it can."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from epidrift.engine.noise import Increments
from epidrift.engine.problem import Adapter, Integrator, Problem, Window, WindowResult
from epidrift.models.formulas.layout import Array


def piecemeal(prepare: Adapter, problem: Problem) -> Integrator:
    """The adapter sees one set of parameters at a time."""
    return _path_by_path(prepare, problem) if problem.per_path else prepare(problem)


def _path_by_path(prepare: Adapter, problem: Problem) -> Integrator:
    def follow(path: int, x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        own = (
            window._replace(noise=Increments(*(part[..., [path]] for part in window.noise)))
            for window in windows
        )
        return prepare(problem.of_path(path))(x[:, [path]], own)

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        copies = itertools.tee(windows, x.shape[1])
        for results in zip(*(follow(k, x, each) for k, each in enumerate(copies)), strict=True):
            yield WindowResult(*(np.concatenate(part, -1) for part in zip(*results, strict=True)))

    return integrate
