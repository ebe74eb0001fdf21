"""A model across the values of its parameters and starts, on the same noise."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.noise import Noise
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run, noise_for
from epidrift.errors import EpidriftError
from epidrift.experiments.accuracy.stepping import Stepping, check_step
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.draws import model_at
from epidrift.experiments.ensembles.running.review import reviewed
from epidrift.experiments.ensembles.running.streaming import Reduction
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.questions import QUESTIONS
from epidrift.experiments.individuals import admit
from epidrift.experiments.settings import (
    DEFAULT_ERROR,
    accepted_error,
    choose_seed,
    horizon,
    require_memory,
)
from epidrift.experiments.statistics import describe_rows
from epidrift.experiments.sweep.points import Points
from epidrift.experiments.sweep.result import Sweep
from epidrift.experiments.threshold import threshold
from epidrift.experiments.threshold.reproduction.terms import NewInfections
from epidrift.models.model import Model
from epidrift.progress import announced, progress

_MOST_PILOTS = 128


@announced("sweep")
def sweep(
    model: Model,
    parameters: Any,
    *,
    infected: series.Selection | None = None,
    new_infections: NewInfections | None = None,
    t_end: Any = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver = "auto",
    error: float | None = DEFAULT_ERROR,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> Sweep:
    """Peaks, time averages and final sizes across values of parameters and starts.

    Use it for a sensitivity analysis, or to map where an infection dies out.

    Every point has the same step and the same noise, so the differences between points are far
    less noisy than their own errors suggest. Other keywords are as for `simulate`.

    Args:
        parameters: Names with their values, as in {"beta": [1, 2, 3], "I": [1, 10]}, of which
            every combination is run. Or a DataFrame with a row for each point.
        infected: The states that carry infection. With them, each point gets its `threshold`.
        new_infections: As for `threshold`.

    Example:
        >>> model = ed.catalog["sir-vital"]
        >>> swept = ed.sweep(model, {"beta": [1, 3]}, infected="I", paths=50, seed=1)
        >>> swept.table.groupby("beta")["verdict"].first().tolist()
        ['extinction', 'persistence']
    """
    if new_infections is not None and infected is None:
        raise EpidriftError("new_infections needs infected too, as in infected=['E', 'I'].")
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    points = Points.of(model, parameters)
    record = registry.require(solver, model.sde.equations, force)
    paths, error = path_count(model, paths), accepted_error(error)
    names, totals = series.names_of(model)
    require_memory(
        3 * len(QUESTIONS) * len(names) * paths, f"A point of paths={paths:,}", "Use fewer paths."
    )
    counting = [model_at(model, point) for point in points] if record.whole else []
    admit(counting, record, t_end, paths, force)
    piloted = [model_at(model, point) for point in points.spread(_MOST_PILOTS)]
    check = check_step(
        piloted,
        Stepping(record, t_end, dt, t_start=model.t_start),
        error,
        automatic=solver == "auto",
        peaks=True,
        workers=workers,
        executor=executor,
    )
    noise = noise_for(model, seed, "levy" in check.stepping.solver.areas)
    task = _Task(model, check.stepping, noise, paths, names, totals, infected, new_infections)

    if executor is None:
        task.prepare(points[0])
    tally, blocks = DiagnosticCounts(model), []
    outcomes = map_in_order(task.run, points, workers, executor)
    with progress("sweep", len(points)) as bar, contextlib.closing(outcomes):
        for block, excursions in outcomes:
            blocks.append(block)
            tally.add(excursions)
            bar.update(1)

    plan = check.stepping.schedule(piloted[0])
    notes = list(plan.notes)
    if error and len(piloted) < len(points):
        notes.append(f"The step was checked at {len(piloted)} points, spread over the values.")
    diagnostics = reviewed(counting or piloted, check, tally, notes)
    options = check.settings(plan) | {"paths": paths, "seed": seed, "infected": infected}
    if new_infections is not None:
        options["new_infections"] = (
            repr(new_infections) if callable(new_infections) else new_infections
        )
    settings = series.run_settings(model, **options)
    return Sweep(model, points, _table(points, blocks), diagnostics, settings)


def _table(points: Points, blocks: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """The parameters come first. One that has another column's name gets a trailing underscore."""
    names = [f"{name}_" if name in blocks[0] else name for name in points.names]
    places = dict(zip(names, points.rows.repeat(len(blocks[0]["state"]), 0).T, strict=True))
    found = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
    return pd.DataFrame(places | found)


@dataclass(frozen=True, eq=False)
class _Task:
    """What is done at each point. `names` and `totals` are from `series.names_of`."""

    model: Model
    stepping: Stepping
    noise: Noise
    paths: int
    names: Sequence[str]
    totals: Sequence[Sequence[int]]
    infected: series.Selection | None
    new_infections: NewInfections | None

    def prepare(self, point: Mapping[str, float]) -> None:
        """Derive and compile once, before the threads start."""
        model = model_at(self.model, point)
        self._threshold(model)
        _ = self._reduction(model).run.integrator

    def run(self, point: Mapping[str, float]) -> tuple[dict[str, Any], Excursions]:
        model = model_at(self.model, point)
        answers, excursions = self._reduction(model).columns(range(self.paths))
        asked = {
            "state": np.tile(np.array(self.names, object), len(QUESTIONS)),
            "question": np.array(QUESTIONS, object).repeat(len(self.names)),
        }
        shared = {key: [value] * len(answers) for key, value in self._threshold(model).items()}
        return asked | describe_rows(answers) | shared, excursions

    def _reduction(self, model: Model) -> Reduction:
        grid = self.stepping.schedule(model).grid
        run = Run.of(model.sde, self.stepping.solver, grid, self.noise, range(grid.steps + 1))
        return Reduction(model.sde, run, np.empty(0, int), self.totals, [], np.empty(0), 1)

    def _threshold(self, model: Model) -> dict[str, Any]:
        if self.infected is None:
            return {}
        found = threshold(
            model, infected=self.infected, new_infections=self.new_infections, seed=self.noise.seed
        )
        return found.table.iloc[0].to_dict()
