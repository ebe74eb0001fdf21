"""`fit`: maximum likelihood for a model that is seen through noisy reports."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import listing, warn, whole_number
from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods, map_seeded
from epidrift.experiments.fitting.filtering.problem import FittingProblem
from epidrift.experiments.fitting.filtering.replicates import ReplicatedFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.step import NOTABLE_DIFFERENCE
from epidrift.experiments.fitting.filtering.unknowns import NO_VALUES, Unknowns, checked_bounds
from epidrift.experiments.fitting.forecasts.uncertainty import (
    NOTHING_UNKNOWN,
    FittedModel,
    ImportanceProposal,
)
from epidrift.experiments.fitting.inference import examine
from epidrift.experiments.fitting.maximum_likelihood.iterated import iterated_filtering
from epidrift.experiments.fitting.maximum_likelihood.result import Fit
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.formulas import Bounds
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.optimisation.intervals import Profile
from epidrift.experiments.fitting.optimisation.search import (
    MultiStart,
    highest_maximum,
    starting_points,
)
from epidrift.experiments.fitting.optimisation.surface import LocalMaximum, Objective
from epidrift.experiments.settings import choose_seed
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced, progress
from epidrift.reports.tables import cell

MOST_STARTS = 1000
_ON_BOUND, _REACHES_BOUND = "on its bound", "interval reaches a bound"


@note
def estimate_on_bound(label: str, estimate: float) -> Wording:
    return f"The estimate of {label}, {cell(estimate)}, lies on its bound.", "Widen the bounds."


@note
def interval_reaches_bound(labels: list[str]) -> Wording:
    return (
        f"The interval reaches a bound for {listing(labels)}, so the bound sets that end, and not "
        "the data."
    )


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
    executor: Any = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, with 95% profile intervals.

    Use it to learn which rates fit reported counts, and then to forecast. With prior knowledge, or
    for a whole posterior, use `sample`.

    Iterated filtering runs from each start, and response surfaces refine where it ends.

    Args:
        data, observe, dt, origin, solver, workers, executor: As for `log_likelihood`.
        estimate: Bounds for parameters, for states at t = 0, and for the names that observations
            give to their settings. Each component of an array is estimated. With {} the model keeps
            its values, for a forecast or for its hidden states.
        changes_at: For a parameter, the times or dates at which it takes a new value.
        hold_out: A span of model time to leave out at the end. `forecast` is scored on it.
        particles: In each filter.
        starts: The first is the model's own values, and the others are spread over the bounds.

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
        >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
        >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
        >>> fit = ed.fit(model, data, observe, estimate={"rate": (1, 99)}, starts=1, seed=1)
        >>> print(f"{fit.estimates['rate']:.1f}")
        20.0
    """
    all_data = ObservedData.of(data, observe, origin, model)
    bounds = checked_bounds(estimate)
    starts = whole_number("starts", starts, most=MOST_STARTS)
    problem = FittingProblem.of(
        model, all_data, bounds, changes_at=changes_at, hold_out=hold_out, dt=dt, solver=solver
    )
    state_space, unknowns = problem.state_space, problem.unknowns
    pool = Pool(workers, executor)
    size = state_space.filter_size(particles)
    seed = choose_seed(seed)
    generator = np.random.default_rng(seed)
    objective = likelihood_surface(state_space, unknowns, size, generator, pool)

    with progress("fit", 2 * starts + len(unknowns)) as bar:
        search = maximise(
            objective, state_space, unknowns, int(particles), starts, generator, pool, bar.update
        )
        maximum = search.maximum
        values = unknowns.values(maximum.centre)
        filters = ReplicatedFilter.run(state_space, values, size, generator, pool, seed)
        profile = Profile(objective, maximum, generator)
        intervals = np.empty((len(unknowns), 2))
        for axis in range(len(unknowns)):
            intervals[axis] = profile.interval(axis)
            bar.update()

    attributes, notes = examine(problem, values, filters, generator, pool)
    table = _estimate_table(unknowns, maximum, intervals)
    notes += [*_bound_notes(table), *search.notes(surpassed=profile.rise > NOTABLE_DIFFERENCE)]
    if notes:
        warn(*notes)
    uncertainty = (
        ImportanceProposal.about(maximum, unknowns, objective, generator)
        if len(unknowns)
        else NOTHING_UNKNOWN
    )
    return Fit(
        **attributes,
        estimates=unknowns.by_name(values),
        table=table,
        starts=_start_table(unknowns, search),
        _notes=tuple(notes),
        _options={
            "estimate": bounds,
            **problem.options,
            "particles": particles,
            "starts": starts,
            "seed": seed,
        },
        _fitted=FittedModel(state_space, uncertainty, size, all_data),
    )


def likelihood_surface(
    state_space: StateSpaceModel,
    unknowns: Unknowns,
    particles: int,
    generator: np.random.Generator,
    pool: Pool,
) -> Objective:
    """The log-likelihood as a function on the cube. Each point gets a filter of its own."""
    return lambda points: log_likelihoods(
        state_space, unknowns.values(points.T), particles, generator, pool
    )


def maximise(
    objective: Objective,
    state_space: StateSpaceModel,
    unknowns: Unknowns,
    particles: int,
    starts: int,
    generator: np.random.Generator,
    pool: Pool,
    after_each: Callable[[], object] = lambda: None,
) -> MultiStart:
    """Iterated filtering from each start, and then a climb of the `objective`.

    `after_each` is called after each of these, for the progress bar.
    """
    if not len(unknowns):
        maximum = replace(LocalMaximum.guess(NO_VALUES), settled=True)
        return MultiStart(maximum, ends=np.empty((0, 0)), heights=NO_VALUES, errors=NO_VALUES)

    # Even without noise it needs all the particles, for its swarm of the unknowns.
    approach = functools.partial(iterated_filtering, state_space, unknowns, particles)
    points = starting_points(unknowns.declared_point(state_space.model), starts, generator)
    ends = []
    for end in map_seeded(approach, list(points), generator, pool):
        ends.append(end)
        after_each()
    return highest_maximum(objective, ends, generator, after_each)


def _bound_notes(table: pd.DataFrame) -> Iterator[Note]:
    """The remarks in `Fit.table`, as notes."""
    for label, estimate in table.loc[table["note"] == _ON_BOUND, "estimate"].items():
        yield estimate_on_bound(str(label), float(estimate))
    if labels := list(table.index[table["note"] == _REACHES_BOUND]):
        yield interval_reaches_bound(labels)


def _estimate_table(unknowns: Unknowns, maximum: LocalMaximum, intervals: Array) -> pd.DataFrame:
    """`Fit.table`, from intervals in the cube as (unknowns, 2)."""
    low, high = unknowns.values(intervals).T
    below, above = (unknowns.values(maximum.centre + sign * maximum.error) for sign in (-1, 1))
    reaches = np.isin(intervals, (0, 1)).any(axis=1)
    # Noise can leave an estimate just short of the bound that holds it.
    near = np.minimum(maximum.centre, 1 - maximum.centre) <= 2 * np.nan_to_num(maximum.error)
    columns = {
        "estimate": unknowns.values(maximum.centre),
        "low": low,
        "high": high,
        "monte_carlo_se": (above - below) / 2,
        "note": np.select([reaches & near, reaches], [_ON_BOUND, _REACHES_BOUND], default=""),
    }
    return pd.DataFrame(columns, pd.Index(unknowns.labels, name="parameter"))


def _start_table(unknowns: Unknowns, search: MultiStart) -> pd.DataFrame:
    """`Fit.starts`. An unknown may be named like one of the first three columns."""
    outcome = {"agrees": search.agreeing, "log_likelihood": search.heights, "se": search.errors}
    ends = pd.DataFrame(unknowns.values(search.ends.T).T, columns=unknowns.labels)
    table = pd.concat([pd.DataFrame(outcome), ends], axis=1)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="starting point"))
