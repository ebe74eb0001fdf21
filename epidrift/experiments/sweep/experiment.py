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
from epidrift.errors import EpidriftError, plural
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
from epidrift.models.model import Model, require_model, revised
from epidrift.notes import Wording, note
from epidrift.progress import announced, progress
from epidrift.spelling import argument

_MOST_TRIAL_POINTS = 128  # at which the step is checked
_ANSWER_COPIES = 3  # of a point's answers, which are gathered, sorted and centred

_Verdict = dict[str, Any] | str
"""The one row of a point's `threshold`, or why that was refused."""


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
        infected: The states that carry infection, by default those that the model declares. With
            them, each point gets its `threshold`. An empty list saves that time.
        new_infections: As for `threshold`.

    Example:
        >>> model = ed.catalog["sir-vital"]
        >>> swept = ed.sweep(model, {"beta": [1, 3]}, paths=50, seed=1)
        >>> swept.table.groupby("beta")["verdict"].first().tolist()
        ['extinction', 'persistence']
    """
    is_required = infected is not None or new_infections is not None
    if infected is None:
        infected = list(require_model(model).infected) or None
    if new_infections is not None and not infected:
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
    model = revised(model, replace(model.sde, logs=setup.models[0].sde.logs))

    # These functions may go to another process, so they must not hold the set-up and its executor.
    stepping, noise, every_path = setup.stepping, setup.noise(model), range(setup.paths)

    def prepared(point: Mapping[str, float]) -> Reduction:
        here = model_at(model, point)
        grid = stepping.schedule(here).grid
        run = Run.of(here.sde, stepping.solver, grid, noise, range(grid.steps + 1))
        return Reduction(here.sde, run, totals)

    def verdict(point: Mapping[str, float]) -> _Verdict:
        """A refusal ends only a sweep that asked for thresholds by a keyword."""
        if not infected:
            return {}
        here = model_at(model, point)
        try:
            found = threshold(
                here, infected=infected, new_infections=new_infections, seed=noise.seed
            )
        except EpidriftError as refusal:
            if is_required:
                raise
            return str(refusal)
        return found.table.iloc[0].to_dict()

    def answered(point: Mapping[str, float]) -> tuple[dict[str, Any], _Verdict, Excursions]:
        """The columns of a point's rows in the table, its verdict, and what befell its paths."""
        judged = verdict(point)
        answers, excursions = prepared(point).columns(every_path)
        return question_columns(names) | describe_rows(answers), judged, excursions

    if executor is None:  # Formulas are derived and compiled before the threads start.
        verdict(points[0])
        _ = prepared(points[0]).run.integrator
    tally, blocks, verdicts = DiagnosticCounts(model), [], []
    outcomes = map_in_order(answered, points, workers, executor)
    with progress("sweep", len(points)) as bar, contextlib.closing(outcomes):
        for block, judged, excursions in outcomes:
            blocks.append(block)
            verdicts.append(judged)
            tally.add(excursions)
            bar.update(1)

    plan = setup.stepping.schedule(trial_models[0])
    notes = list(plan.notes)
    if error and len(trial_models) < len(points):
        notes.append(step_checked_at_some_points(len(trial_models)))
    if refusals := [each for each in verdicts if isinstance(each, str)]:
        notes.append(threshold_refused(len(refusals), refusals[0]))
    options: dict[str, Any] = {"infected": infected}
    if new_infections is not None:
        is_code = callable(new_infections)
        options["new_infections"] = repr(new_infections) if is_code else new_infections
    diagnostics = review(models, setup.check, tally, notes)
    table = _table(points, blocks, verdicts)
    return Sweep(model, points, table, diagnostics, setup.settings(model, plan, **options))


def _table(
    points: Points, blocks: Sequence[Mapping[str, Any]], verdicts: Sequence[_Verdict]
) -> pd.DataFrame:
    """Each point's block of rows, between the point's values and its verdict.

    A parameter that has another column's name gets a trailing underscore.
    """
    rows = len(blocks[0]["state"])
    answers = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
    judged = pd.DataFrame([{} if isinstance(each, str) else each for each in verdicts])
    answers |= {key: each.to_numpy().repeat(rows) for key, each in judged.items()}
    names = [f"{name}_" if name in answers else name for name in points.given]
    return pd.DataFrame(dict(zip(names, points.rows.repeat(rows, axis=0).T, strict=True)) | answers)


@note
def threshold_refused(count: int, reason: str) -> Wording:
    return f"There is no threshold at {plural(count, 'point')}. {reason}"


@note
def step_checked_at_some_points(count: int) -> Wording:
    return f"The step was checked at {count} points, spread over the values."
