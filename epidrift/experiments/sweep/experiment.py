"""The verb `sweep`: a model across the values of its parameters and starts, on the same noise."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epidrift.adapters.solver import Solver
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run
from epidrift.errors import EpidriftError
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.draws import model_at
from epidrift.experiments.ensembles.running.review import review
from epidrift.experiments.ensembles.running.setup import set_up
from epidrift.experiments.ensembles.running.streaming import Reduction
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.path_answers import QUESTIONS, question_columns
from epidrift.experiments.settings import DEFAULT_ERROR, require_memory
from epidrift.experiments.statistics import describe_rows
from epidrift.experiments.sweep.points import Points
from epidrift.experiments.sweep.result import Sweep
from epidrift.experiments.threshold import threshold
from epidrift.experiments.threshold.reproduction.terms import NewInfections
from epidrift.models.model import Model
from epidrift.notes import Wording, note
from epidrift.progress import announced, progress
from epidrift.spelling import argument

_MOST_TRIAL_POINTS = 128  # at which the step is checked
_ANSWER_COPIES = 3  # of a point's answers, which are gathered, sorted and centred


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
        raise EpidriftError(
            f"{argument('new_infections')} needs {argument('infected')} too, as in "
            f"{argument('infected', ['E', 'I'])}."
        )
    setup = set_up(
        [model],
        t_end=t_end,
        dt=dt,
        paths=paths,
        seed=seed,
        solver=solver,
        error=error,
        workers=workers,
        executor=executor,
        force=force,
    )
    points = Points.of(model, parameters)
    names, totals = series.names_of(model)
    require_memory(
        _ANSWER_COPIES * len(QUESTIONS) * len(names) * setup.paths,
        f"A point of {argument('paths', setup.paths, ',')}",
        "Use fewer paths.",
    )
    trial_models = [model_at(model, point) for point in points.spread(_MOST_TRIAL_POINTS)]
    # For whole individuals, the start must be a count at every point.
    models = [model_at(model, point) for point in points] if setup.solver.whole else trial_models
    setup = replace(setup, models=models).checked(trial_models=trial_models, peaks=True)

    # These functions may go to another process, so they must not hold the set-up and its executor.
    stepping, noise, every_path = setup.stepping, setup.noise(model), range(setup.paths)

    def prepared(point: Mapping[str, float]) -> tuple[Reduction, dict[str, Any]]:
        """A point's run, and the one row of its `threshold` table if the infected were named."""
        here = model_at(model, point)
        grid = stepping.schedule(here).grid
        run = Run.of(here.sde, stepping.solver, grid, noise, range(grid.steps + 1))
        if infected is None:
            return Reduction(here.sde, run, totals), {}
        found = threshold(here, infected=infected, new_infections=new_infections, seed=noise.seed)
        return Reduction(here.sde, run, totals), found.table.iloc[0].to_dict()

    def answered(point: Mapping[str, float]) -> tuple[dict[str, Any], Excursions]:
        """The columns of a point's rows in the table, and what befell its paths."""
        reduction, verdict = prepared(point)
        answers, excursions = reduction.columns(every_path)
        repeated = {key: [value] * len(answers) for key, value in verdict.items()}
        return question_columns(names) | describe_rows(answers) | repeated, excursions

    if executor is None:
        _ = prepared(points[0])[0].run.integrator  # derived and compiled before the threads start
    tally, blocks = DiagnosticCounts(model), []
    outcomes = map_in_order(answered, points, workers, executor)
    with progress("sweep", len(points)) as bar, contextlib.closing(outcomes):
        for block, excursions in outcomes:
            blocks.append(block)
            tally.add(excursions)
            bar.update(1)

    plan = setup.stepping.schedule(trial_models[0])
    notes = list(plan.notes)
    if error and len(trial_models) < len(points):
        notes.append(step_checked_at_some_points(len(trial_models)))
    options: dict[str, Any] = {"infected": infected}
    if new_infections is not None:
        is_code = callable(new_infections)
        options["new_infections"] = repr(new_infections) if is_code else new_infections
    diagnostics = review(models, setup.check, tally, notes)
    table = _table(points, blocks)
    return Sweep(model, points, table, diagnostics, setup.settings(model, plan, **options))


def _table(points: Points, blocks: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Each point's block of rows, led by the point's values.

    A parameter that has another column's name gets a trailing underscore.
    """
    names = [f"{name}_" if name in blocks[0] else name for name in points.given]
    values = points.rows.repeat(len(blocks[0]["state"]), axis=0).T
    answers = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
    return pd.DataFrame(dict(zip(names, values, strict=True)) | answers)


@note
def step_checked_at_some_points(count: int) -> Wording:
    return f"The step was checked at {count} points, spread over the values."
