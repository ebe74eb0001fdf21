"""Running solvers at ever finer steps, batch by batch of paths, and timing them."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.validation.convergence.sums import ErrorSums
from epidrift.experiments.validation.levels import StepRefinement, state_scales
from epidrift.experiments.validation.probe import Fault, find_faults
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.tracing.callables import Argument, trace

Observables = Callable[[Array], Array]
FUNCTION_LABEL = "f(x)"


def weak_observables(weak: Any, model: Model) -> Observables:
    """What the weak error is of, for each state and, as one more, for the user's function."""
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
    power = powers.get(str(weak).replace("-", " ").replace("_", " "))
    if power is None:
        raise unknown("kind of weak error", weak, powers)
    return lambda x: x**power


@dataclass
class SolverErrors:
    """One solver's sums and times, with an entry for each level."""

    paths: int
    strong: list[ErrorSums]
    weak: list[ErrorSums]
    seconds_per_path: list[float]
    compile_seconds: float = 0.0
    fault: Fault | None = None


@dataclass
class Measurement:
    """Made from the first batch's refinement. `add` takes each batch in turn."""

    allowances: dict[Solver, int]
    observe: Observables
    first: StepRefinement
    near_boundary: int = 0
    records: dict[Solver, SolverErrors] = field(init=False)

    def __post_init__(self) -> None:
        limit = self.first.limit[0]
        with np.errstate(all="ignore"):
            self.scales, self.weak_scales = state_scales(limit), state_scales(self.observe(limit))
        self.tally = DiagnosticCounts(self.first.model)
        (self.limit_strong,), (self.limit_weak,) = self._sums([1])
        levels = self.first.levels
        self.records = {
            solver: SolverErrors(paths, *self._sums(levels), [math.inf] * len(levels))
            for solver, paths in self.allowances.items()
        }

    def add(self, refinement: StepRefinement, bar: Any) -> None:
        self.tally.add(refinement.limit[1])
        self.near_boundary += int(refinement.near_boundary.sum())
        self._score(refinement.rougher_limit, refinement, self.limit_strong, self.limit_weak)
        for solver, record in self.records.items():
            bar.detail = solver.name
            if (paths := min(len(refinement.paths), record.paths - refinement.paths.start)) > 0:
                self._refine(solver, record, refinement, paths)
            bar.update(len(refinement.paths))

    def _refine(
        self, solver: Solver, record: SolverErrors, refinement: StepRefinement, paths: int
    ) -> None:
        cold = (
            _timed(refinement, solver, refinement.levels[0], paths)[1]
            if refinement is self.first
            else None
        )
        for level, steps in enumerate(refinement.levels):
            values, seconds = _timed(refinement, solver, steps, paths)
            # The shortest times are the noisiest, and the cheapest to take again.
            again = [
                _timed(refinement, solver, steps, paths)[1] for _ in range(2 * (seconds < 0.02))
            ]
            times = [record.seconds_per_path[level], *(each / paths for each in (seconds, *again))]
            record.seconds_per_path[level] = min(times)
            self._score(values, refinement, record.strong[level], record.weak[level])
        if cold is not None:
            record.compile_seconds = max(0.0, cold - record.seconds_per_path[0] * paths)
            record.fault = find_faults(solver, refinement)

    def _score(
        self, values: Array, refinement: StepRefinement, strong: ErrorSums, weak: ErrorSums
    ) -> None:
        limit = refinement.limit[0][..., : values.shape[-1]]
        with np.errstate(all="ignore"):
            gaps = refinement.comparable(values - limit)
            strong.add(np.abs(gaps), refinement.paths.start)
            weak.add(
                refinement.comparable(self.observe(values) - self.observe(limit)),
                refinement.paths.start,
            )

    def _sums(self, levels: Sequence[int]) -> tuple[list[ErrorSums], list[ErrorSums]]:
        times = len(self.first.times)
        return (
            [ErrorSums.empty(times, len(self.scales)) for _ in levels],
            [ErrorSums.empty(times, len(self.weak_scales)) for _ in levels],
        )


def _timed(
    refinement: StepRefinement, solver: Solver, steps: int, paths: int
) -> tuple[Array, float]:
    noise, began = refinement.noise(steps), time.perf_counter()
    values = refinement.solve(solver, steps, paths, noise)[0]
    return values, time.perf_counter() - began
