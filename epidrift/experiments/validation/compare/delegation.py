"""Sharing a comparison between two cores. Most of its time goes to Python code in the libraries."""

import contextlib
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from epidrift.adapters.records import BUILT_IN
from epidrift.adapters.solver import Refusal, Solver, failure_to_load
from epidrift.engine.parallel import thread_count
from epidrift.engine.run import Run
from epidrift.engine.sidecar import Submit, sidecar
from epidrift.experiments.result import note_versions, versions
from epidrift.experiments.validation.levels import StepRefinement, path_allowance
from epidrift.models.expressions.layout import Array

_FEWEST_SOLVERS = 4


def _task(solver: Solver, refinement: StepRefinement, steps: int) -> tuple[Run, range]:
    paths = refinement.paths[: path_allowance(solver, len(refinement.paths))]
    return refinement.run(solver, steps), paths


def _timed(run: Run, paths: range) -> tuple[Array, float]:
    began = time.perf_counter()
    return run.collect(paths)[0], time.perf_counter() - began


def _load(library: str) -> tuple[Refusal | None, dict[str, str]]:
    return failure_to_load(library), versions()


@dataclass
class Delegate:
    """Solves ahead for one library, in a second process. Without one, it does nothing."""

    library: str | None = None
    submit: Submit | None = None
    _loading: Future[Any] | None = None
    _solving: dict[tuple[Solver, StepRefinement, int], Future[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._loading = self.submit and self.submit(_load, self.library)

    def takes(self, solver: Solver) -> bool:
        return bool(self.submit) and solver.requires == self.library and solver in BUILT_IN

    def failure_to_load(self, solver: Solver) -> Refusal | None:
        if self._loading and self.takes(solver) and not self._loading.exception():
            failure, loaded = self._loading.result()
            note_versions(loaded)
            return failure
        return failure_to_load(solver.requires)

    def begin(self, solver: Solver, refinement: StepRefinement, levels: Sequence[int]) -> None:
        assert self.submit
        for steps in levels:
            task = _task(solver, refinement, steps)
            self._solving[solver, refinement, steps] = self.submit(_timed, *task)

    def solved(self, solver: Solver, refinement: StepRefinement, steps: int) -> tuple[Array, float]:
        """The values and the seconds that they took, there or else here."""
        future = self._solving.pop((solver, refinement, steps), None)
        if future and not future.exception():
            return future.result()
        return _timed(*_task(solver, refinement, steps))


@contextlib.contextmanager
def delegating(solvers: Sequence[Solver]) -> Iterator[Delegate]:
    """For the library with most solvers. One that is loaded already may have compiled them too."""
    cold = Counter(s.requires for s in solvers if s in BUILT_IN and s.requires not in sys.modules)
    del cold[None]
    if thread_count(None) < 2 or max(cold.values(), default=0) < _FEWEST_SOLVERS:
        yield Delegate()
        return
    with sidecar() as submit:
        yield Delegate(cold.most_common(1)[0][0], submit)
