"""Maximum likelihood for a model that is seen through noisy reports."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import map_in_order
from epidrift.errors import warn, whole_number
from epidrift.experiments.fitting import doubts
from epidrift.experiments.fitting.fit_result import Fit
from epidrift.experiments.fitting.forecast import FittedModel
from epidrift.experiments.fitting.intervals import Profile
from epidrift.experiments.fitting.iterated import iterated_filtering
from epidrift.experiments.fitting.likelihood import CollapseError, FilterDiagnostics
from epidrift.experiments.fitting.measures import Bounds, trace_observations
from epidrift.experiments.fitting.observations import Observation
from epidrift.experiments.fitting.observed_data import ObservedData
from epidrift.experiments.fitting.particle_filter import filter_each
from epidrift.experiments.fitting.predictions import prediction_table
from epidrift.experiments.fitting.search import MultiStart, highest_maximum, starting_points
from epidrift.experiments.fitting.state_space import StateSpaceModel
from epidrift.experiments.fitting.surface import LocalMaximum
from epidrift.experiments.fitting.unknowns import Unknowns, checked_bounds
from epidrift.experiments.fitting.variants import (
    change_times,
    piecewise,
    with_observation_parameters,
)
from epidrift.experiments.settings import choose_seed
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.progress import announced, progress


@announced("fit")
def fit(
    model: Model,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
    estimate: Bounds,
    changes_at: Mapping[str, Sequence[Any]] | None = None,
    hold_out: float | None = None,
    dt: float | None = None,
    particles: int = 2000,
    starts: int = 4,
    seed: int | None = None,
    origin: Any = None,
    solver: str = "auto",
    workers: int | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, with 95% profile intervals.

    Iterated filtering runs from each start, and response surfaces refine where it ends.

    Args:
        data, observe, dt, origin, solver, workers: As for `log_likelihood`.
        estimate: Bounds for parameters, for states at t = 0, and for the names that observations
            give to their settings. Each component of an array is estimated.
        changes_at: For a parameter, the times or dates at which it takes a new value.
        hold_out: A span of model time to leave out at the end. `forecast` is scored on it.
        particles: In each filter.
        starts: The first is the model's own values, and the others are spread over the bounds.
    """
    everything = ObservedData.of(data, observe, origin, require_model(model))
    record, held_out = everything.split(hold_out)
    bounds, starts = checked_bounds(estimate), whole_number("starts", starts, most=1000)
    model = with_observation_parameters(model, record, bounds)
    measured = trace_observations(model, record.observe, bounds)
    if changes := ({} if changes_at is None else change_times(model, changes_at, record)):
        model, measured = piecewise(model, measured, changes)
    unknowns = Unknowns.of(model, bounds)
    state_space = StateSpaceModel(model, record, measured, dt, unknowns.members, solver)
    size, seed = state_space.filter_size(particles), choose_seed(seed)
    generator = np.random.default_rng(seed)

    def objective(points: Array) -> Array:
        batches = filter_each(state_space, unknowns.values(points.T), size, generator, workers)
        return np.concatenate([heights for heights, _ in batches])

    def approach(task: tuple[Array, np.random.Generator]) -> Array:
        return iterated_filtering(state_space, unknowns, task[0], int(particles), task[1])

    def health_at(point: Array, state_space: StateSpaceModel = state_space) -> FilterDiagnostics:
        return FilterDiagnostics.of(
            state_space, unknowns.values(point), size, generator, seed, workers
        )

    with progress("fit", 2 * starts + len(unknowns.members)) as bar:
        points = starting_points(unknowns.declared(model), starts, generator)
        ends = []
        tasks = list(zip(points, generator.spawn(starts), strict=True))
        for end in map_in_order(approach, tasks, workers):
            ends.append(end)
            bar.update()
        search = highest_maximum(objective, ends, generator, bar.update)
        maximum = search.maximum
        health = health_at(maximum.centre)
        profile, intervals = Profile(objective, maximum, generator), []
        for axis in range(len(unknowns.members)):
            intervals.append(profile.interval(axis))
            bar.update()

    values = unknowns.values(maximum.centre)
    table = _estimate_table(unknowns, maximum, np.array(intervals))
    predictions = prediction_table(state_space, values, generator)
    finer = None
    with contextlib.suppress(CollapseError):  # which is then one of the doubts
        finer = health_at(maximum.centre, state_space.with_step(state_space.dt / 2)).log_likelihood
    notes = [
        *doubts.of_predictions(predictions),
        *doubts.of_estimates(table),
        *doubts.of_search(search, profile.rise),
        *doubts.of_filter(health, finer, state_space.dt),
        *doubts.of_step(state_space, unknowns.applied(model, values)),
        *doubts.of_spacing(everything),
        *doubts.of_rounding(state_space),
    ]
    if notes:
        warn(" ".join(notes))
    options: dict[str, Any] = {
        "estimate": bounds,
        "changes_at": changes or None,
        "hold_out": hold_out,
    }
    options |= {"dt": state_space.dt, "particles": particles, "starts": starts, "seed": seed}
    options |= {"solver": solver} if state_space.solver.whole else {}
    return Fit(
        estimates=unknowns.named(values),
        log_likelihood=health.log_likelihood,
        table=table,
        model=unknowns.applied(model, values),
        starts=_start_table(unknowns, search),
        predictions=predictions,
        health=health.table,
        notes=tuple(notes),
        seed=seed,
        _finer=finer,
        _options=options | {"origin": record.clock.origin and record.clock.name(0)},
        _fitted=FittedModel(state_space, unknowns, maximum, size, held_out),
    )


def _estimate_table(unknowns: Unknowns, maximum: LocalMaximum, intervals: Array) -> pd.DataFrame:
    above, below = (unknowns.values(maximum.centre + sign * maximum.error) for sign in (1, -1))
    low, high = unknowns.values(intervals).T
    reaching = np.isin(intervals, (0, 1)).any(axis=1)
    # Noise can leave an estimate just short of the bound that holds it.
    held = np.minimum(maximum.centre, 1 - maximum.centre) <= 2 * np.nan_to_num(maximum.error)
    notes = np.select([reaching & held, reaching], [doubts.ON_BOUND, doubts.REACHES_BOUND], "")
    columns = {"estimate": unknowns.values(maximum.centre), "low": low, "high": high}
    columns |= {"monte_carlo_se": (above - below) / 2, "note": notes}
    return pd.DataFrame(columns, pd.Index(unknowns.labels, name="parameter"))


def _start_table(unknowns: Unknowns, search: MultiStart) -> pd.DataFrame:
    outcome = {"agrees": search.agreeing, "log_likelihood": search.heights, "se": search.errors}
    ends = pd.DataFrame(unknowns.values(search.ends.T).T, columns=unknowns.labels)
    table = pd.concat([pd.DataFrame(outcome), ends], axis=1)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="starting point"))
