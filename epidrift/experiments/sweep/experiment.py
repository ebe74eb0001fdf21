"""The verb `sweep`: a model across the values of its parameters and starts, on the same noise."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epidrift.adapters.solver import Solver
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions
from epidrift.errors import EpidriftError, plural
from epidrift.experiments.diagnostics import DiagnosticCounts, Usual
from epidrift.experiments.draws import model_at
from epidrift.experiments.ensembles.running.review import review
from epidrift.experiments.ensembles.running.setup import Setup, set_up
from epidrift.experiments.ensembles.running.streaming import Reduction
from epidrift.experiments.ensembles.running.tables import Table, with_table_checked
from epidrift.experiments.ensembles.running.unusual import checked_on_unusual_paths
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
    names = series.names_of(model)
    require_memory(
        _ANSWER_COPIES * len(QUESTIONS) * len(names) * setup.paths,
        f"A point of {argument('paths', setup.paths, ',')}",
        "Use fewer paths.",
    )
    trial_points = points.spread(_MOST_TRIAL_POINTS)
    trial_models = [model_at(model, point) for point in trial_points]
    # For whole individuals, the start must be a count at every point.
    models = [model_at(model, point) for point in points] if setup.solver.whole else trial_models
    setup = replace(setup, models=models).checked(trial_models=trial_models)
    if logs := setup.models[0].sde.logs:
        model, *trial_models = (
            revised(m, replace(m.sde, logs=logs)) for m in [model, *trial_models]
        )
    table = Table(trial_models, [f", at {point}" for point in trial_points], names)
    setup, step_errors = with_table_checked(setup, table)
    noise, asked = setup.noise(model), table.asked(model)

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

    def answered(
        setup: Setup, point: Mapping[str, float]
    ) -> tuple[dict[str, Any], _Verdict, Excursions]:
        """The columns of a point's rows in the table, its verdict, and what befell its paths."""
        judged, segment = verdict(point), setup.segment(model_at(model, point))
        reduction = Reduction(replace(segment, saved=segment.saved[:0]), asked)
        answers, excursions = reduction.columns(range(setup.paths))
        return question_columns(names) | describe_rows(answers), judged, excursions

    def swept(setup: Setup) -> tuple[list[dict[str, Any]], list[_Verdict], DiagnosticCounts]:
        tally = DiagnosticCounts(model, Usual.in_any(setup.usual) if setup.usual else None)
        blocks, verdicts = [], []
        # The task may go to another process, so it must not hold the executor.
        task = functools.partial(answered, replace(setup, models=(), executor=None))
        outcomes = map_in_order(task, points, workers, executor)
        with progress("sweep", len(points)) as bar, contextlib.closing(outcomes):
            for block, judged, excursions in outcomes:
                blocks.append(block)
                verdicts.append(judged)
                tally.add(excursions)
                bar.update(1)
        return blocks, verdicts, tally

    if executor is None:  # Formulas are derived and compiled before the threads start.
        answered(replace(setup, paths=1), points[0])
    stepping, (blocks, verdicts, tally) = setup.stepping, swept(setup)
    for path in tally.unusual[:1]:
        setup = checked_on_unusual_paths(
            setup, model_at(model, points[path // setup.paths]), noise, tally
        )
    if setup.stepping is not stepping:
        blocks, verdicts, tally = swept(setup)
    row_of = {tuple(point.values()): row for row, point in enumerate(trial_points)}
    for block, point in zip(blocks, points, strict=True):
        block.update(step_errors.columns(row_of.get(tuple(point.values())), block["sd"]))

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
    rows = _table(points, blocks, verdicts)
    return Sweep(model, points, rows, diagnostics, setup.settings(model, plan, **options))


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
