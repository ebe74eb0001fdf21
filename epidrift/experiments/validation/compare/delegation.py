"""Sharing a comparison between two cores. Most of its time goes to Python code in the libraries."""

import contextlib
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import Any

from epidrift.adapters.records import BUILT_IN
from epidrift.adapters.solver import Refusal, Solver, failure_to_load
from epidrift.engine.parallel import thread_count
from epidrift.engine.run import Run
from epidrift.engine.sidecar import Submit, sidecar
from epidrift.experiments.provenance import note_versions, versions
from epidrift.experiments.validation.levels import CoupledLevels, timed
from epidrift.experiments.validation.selection import path_allowance
from epidrift.models.expressions.layout import Array

_FEWEST_SOLVERS = 4
"""For fewer solvers of one library, a second process takes longer to start than it saves."""


def _task(solver: Solver, levels: CoupledLevels, steps: int) -> tuple[Run, range]:
    """A solver's run at one level, and the paths that it is given."""
    return levels.run(solver, steps), levels.paths[: path_allowance(solver, len(levels.paths))]


def _load(library: str) -> tuple[Refusal | None, dict[str, str]]:
    """Import a library. The versions go back with the outcome, for the report to name."""
    return failure_to_load(library), versions()


class Delegate:
    """A second process that solves ahead for one library, while this one runs the others.

    `Delegate()` has no such process, and solves everything here. So does any delegate for a task
    that failed over there.
    """

    def __init__(self, library: str | None = None, submit: Submit | None = None) -> None:
        self._library, self._submit = library, submit
        self._loading = submit(_load, library) if submit else None
        self._solving: dict[tuple[Solver, CoupledLevels, int], Future[Any]] = {}

    def takes(self, solver: Solver) -> bool:
        return bool(self._submit) and solver.requires == self._library and solver in BUILT_IN

    def failure_to_load(self, solver: Solver) -> Refusal | None:
        """Why a solver's library cannot be imported, in the process that will run it."""
        if self._loading and self.takes(solver) and not self._loading.exception():
            failure, loaded = self._loading.result()
            note_versions(loaded)
            return failure
        return failure_to_load(solver.requires)

    def begin(self, solver: Solver, levels: CoupledLevels, wanted: Sequence[int]) -> None:
        """Start on the levels that have the `wanted` numbers of steps."""
        assert self._submit
        for n in wanted:
            self._solving[solver, levels, n] = self._submit(timed, *_task(solver, levels, n))

    def solved(self, solver: Solver, levels: CoupledLevels, steps: int) -> tuple[Array, float]:
        """A solution of (times, states, paths) and the seconds that it took, there or else here."""
        future = self._solving.pop((solver, levels, steps), None)
        if future and not future.exception():
            return future.result()
        return timed(*_task(solver, levels, steps))


@contextlib.contextmanager
def delegating(solvers: Sequence[Solver]) -> Iterator[Delegate]:
    """A delegate for the library that has most of these solvers, if that would save time.

    A library that is loaded already stays here, since it may have compiled its solvers too.
    """
    libraries = (solver.requires for solver in solvers if solver in BUILT_IN and solver.requires)
    unloaded = Counter(library for library in libraries if library not in sys.modules)
    if thread_count(None) < 2 or max(unloaded.values(), default=0) < _FEWEST_SOLVERS:
        yield Delegate()
        return
    with sidecar() as submit:
        yield Delegate(max(unloaded, key=unloaded.__getitem__), submit)
