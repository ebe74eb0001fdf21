"""The verb `summarize`: the statistics of an ensemble, without keeping its paths."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.ensembles.results.summary import Summary
from epidrift.experiments.ensembles.running.review import review
from epidrift.experiments.ensembles.running.setup import Setup, set_up
from epidrift.experiments.ensembles.running.streaming import Reduction, reduce_paths
from epidrift.experiments.ensembles.running.tables import Table, with_table_checked
from epidrift.experiments.ensembles.running.unusual import checked_on_unusual_paths
from epidrift.experiments.ensembles.statistics.distances import discrepancy_table
from epidrift.experiments.ensembles.statistics.path_answers import Barrier, Passage
from epidrift.experiments.ensembles.statistics.series import names_of
from epidrift.experiments.ensembles.statistics.sketch import QuantileSketch
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.experiments.statistics import QUANTILES, check_quantiles
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.progress import announced
from epidrift.spelling import argument

_DEFAULT_SAVES = 100  # Each saved time costs a histogram for every state.
_MOST_DISCREPANCY_TIMES = 10_000


@announced("summarize")
def summarize(
    model: Model,
    *,
    t_end: Any = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver = "auto",
    save_at: Any = None,
    error: float | None = DEFAULT_ERROR,
    draws: Any = None,
    quantiles: Sequence[float] = QUANTILES,
    below: Mapping[str, float] | None = None,
    above: Mapping[str, float] | None = None,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> Summary:
    """Statistics of the paths that `simulate` would give, in memory that does not grow with them.

    Use it for millions of paths, as for the chance of a rare event.

    Peaks, time averages and passages are followed through every step.

    Args:
        save_at: The times of the table, or their spacing. By default about 100 times.
        quantiles: Levels to report beside 0.05, 0.5 and 0.95.
        below, above: Levels whose first passage to follow, as in below={"I": 1}.

    Example:
        >>> gbm = ed.catalog["gbm"].with_parameters(mu=0, sigma=0.2)
        >>> print(f"{ed.summarize(gbm, paths=5000, seed=1).final_size('X').mean:.1f}")
        1.0
    """
    setup = set_up(
        [model],
        t_end=t_end,
        dt=dt,
        paths=paths,
        seed=seed,
        solver=solver,
        error=error,
        save_at=save_at,
        draws=draws,
        workers=workers,
        executor=executor,
        force=force,
    )
    (model,) = setup.models
    levels = sorted({*QUANTILES, *check_quantiles(quantiles)})
    names = names_of(model)
    passages = [*_passages(names, "below", below), *_passages(names, "above", above)]
    setup = setup.with_stepping(replace(setup.stepping, default_saves=_DEFAULT_SAVES)).checked()
    (model,), table = setup.models, Table(setup.models, [""], names, passages)
    setup, step_errors = with_table_checked(setup, table)

    def reduced(setup: Setup) -> tuple[Array, QuantileSketch, Array, DiagnosticCounts]:
        segment = setup.segment(model)
        stride = math.ceil(segment.grid.steps / _MOST_DISCREPANCY_TIMES)
        times = segment.grid.time(np.arange(0, segment.grid.steps + 1, stride))
        reduction = Reduction(segment, table.asked(model), ode_solution(model, times), stride)
        return times, *reduce_paths(reduction, setup)

    ode_times, sketch, distances, tally = reduced(setup)
    stepping, setup = (
        setup.stepping,
        checked_on_unusual_paths(setup, model, setup.noise(model), tally),
    )
    if setup.stepping is not stepping:
        ode_times, sketch, distances, tally = reduced(setup)

    plan = setup.stepping.schedule(model)
    return Summary(
        model,
        plan.times,
        table.questions,
        sketch.describe(levels),
        discrepancy_table(ode_times, model.states, distances),
        review([model], setup.check, tally, plan.notes),
        setup.settings(model, plan, save_at=setup.stepping.save_at, below=below, above=above),
        levels,
        step_errors,
        setup.replay(setup.segment(model)),
    )


def _passages(names: Sequence[str], side: str, levels: Any) -> list[Passage]:
    """The passages that the keyword `side`, "below" or "above", asks for."""
    if not isinstance(levels, Mapping | None):
        raise EpidriftError(
            f"{argument(side)} must map states to levels, as in {{'I': 1}}, not {levels!r}."
        )
    passages = []
    for name, value in (levels or {}).items():
        if name not in names:
            raise unknown("state", name, names)
        passages.append((names.index(name), Barrier.of(**{side: value})))
    return passages
