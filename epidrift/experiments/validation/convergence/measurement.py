"""Running solvers at ever finer steps, batch by batch of paths, and timing them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.validation.convergence.sums import ErrorSums
from epidrift.experiments.validation.levels import CoupledLevels, state_scales, timed
from epidrift.experiments.validation.probe import Fault, find_fault
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.tracing.arguments import Argument
from epidrift.models.tracing.callables import trace
from epidrift.progress import Task

Observables = Callable[[Array], Array]
"""From (times, states, paths) to (times, observables, paths)."""
_NOISY_SECONDS = 0.02
"""A shorter time is mostly noise, and is cheap to take twice more."""


def weak_observables(weak: Any, model: Model) -> Observables:
    """The f in a weak error E f(X): a power of each state, or the states and a user's function."""
    if callable(weak):
        argument = Argument("x", model.sde.start, model.sde.equations.states)
        formula = trace("weak", weak, [argument])
        if formula.size != 1:
            raise EpidriftError(
                f"weak returns shape {formula.shape}. Return one number, as in lambda x: x.I**2."
            )
        evaluate = numpy_function([argument.symbols], [formula.item()])

        def with_function(x: Array) -> Array:
            value = np.broadcast_to(evaluate(x.transpose(1, 0, 2))[0], x[:, 0].shape)
            return np.hstack([x, value[:, None]])

        return with_function
    powers = {"mean": 1, "second moment": 2}
    power = 1 if weak is True else powers.get(str(weak).replace("-", " ").replace("_", " "))
    if power is None:
        raise unknown("kind of weak error", weak, powers)
    return lambda x: x**power


class LevelSums(NamedTuple):
    """The strong and the weak errors of one solver at one level, added up over paths."""

    strong: ErrorSums
    weak: ErrorSums


@dataclass
class SolverErrors:
    """What is known of one solver. The lists have an entry for each level."""

    sums: list[LevelSums]
    seconds_per_path: list[float]
    compile_seconds: float = 0.0
    fault: Fault | None = None


@dataclass
class Measurement:
    """The errors and times of some solvers, to which `add` brings one batch of paths after another.

    Attributes:
        allowances: How many paths each solver gets.
        first: The first batch. The scales of the states and of the observables come from it.
        near_boundary: How many paths came near the zero of a root, or to a switch.
        labels: The observables of the weak error: the states, and then any function of the user's.
        limit_sums: The limit's own errors, as its distance from its solver at twice the step.
        limit_values: The sums of the limit itself.
    """

    allowances: dict[Solver, int]
    observe: Observables
    first: CoupledLevels
    near_boundary: int = 0

    def __post_init__(self) -> None:
        limit, steps = self.first.limit.values, self.first.steps
        with np.errstate(all="ignore"):
            self.scales, self.weak_scales = state_scales(limit), state_scales(self.observe(limit))
        self.labels = [*self.first.model.states, "f(x)"][: len(self.weak_scales)]
        self.tally = DiagnosticCounts(self.first.model)
        self.limit_sums, self.limit_values = self._no_sums(), self._no_sums().strong
        self.records = {
            solver: SolverErrors([self._no_sums() for _ in steps], [math.inf] * len(steps))
            for solver in self.allowances
        }

    def add(self, batch: CoupledLevels, bar: Task) -> None:
        """Run each solver on those paths of a batch that lie within its allowance."""
        self.tally.add(batch.limit.excursions)
        self.near_boundary += int(batch.near_boundary.sum())
        self.limit_values.add(batch.limit.values, batch.paths.start)
        self._add_errors(self.limit_sums, batch.coarser_limit, batch)
        for solver, allowance in self.allowances.items():
            bar.detail = solver.name
            if (paths := min(len(batch.paths), allowance - batch.paths.start)) > 0:
                self._run_levels(solver, self.records[solver], batch, paths)
            bar.update(len(batch.paths))

    def _run_levels(
        self, solver: Solver, record: SolverErrors, batch: CoupledLevels, paths: int
    ) -> None:
        """One solver at every level. Its very first run is extra, and shows the time to compile."""
        if batch is self.first:
            _, with_compiling = _timed(batch, solver, batch.steps[0], paths)
        for level, steps in enumerate(batch.steps):
            values, seconds = _timed(batch, solver, steps, paths)
            if seconds < _NOISY_SECONDS:
                seconds = min(seconds, *(_timed(batch, solver, steps, paths)[1] for _ in range(2)))
            record.seconds_per_path[level] = min(record.seconds_per_path[level], seconds / paths)
            self._add_errors(record.sums[level], values, batch)
        if batch is self.first:
            record.compile_seconds = max(0.0, with_compiling - record.seconds_per_path[0] * paths)
            record.fault = find_fault(solver, batch)

    @np.errstate(all="ignore")
    def _add_errors(self, sums: LevelSums, values: Array, batch: CoupledLevels) -> None:
        """Add |X − limit| and f(X) − f(limit), for a solution of (times, states, paths)."""
        limit, first_path = batch.limit.values[..., : values.shape[-1]], batch.paths.start
        sums.strong.add(np.abs(batch.comparable(values - limit)), first_path)
        sums.weak.add(batch.comparable(self.observe(values) - self.observe(limit)), first_path)

    def _no_sums(self) -> LevelSums:
        times = len(self.first.times)
        return LevelSums(ErrorSums(times, len(self.scales)), ErrorSums(times, len(self.labels)))


def _timed(batch: CoupledLevels, solver: Solver, steps: int, paths: int) -> tuple[Array, float]:
    """A solution, and the seconds that it took with the noise already drawn."""
    return timed(batch.run(solver, steps), batch.paths[:paths])
