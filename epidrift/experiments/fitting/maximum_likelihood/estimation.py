"""Maximum likelihood for a model that is seen through noisy reports."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import warn, whole_number
from epidrift.experiments.fitting import doubts
from epidrift.experiments.fitting.filtering.joining import join
from epidrift.experiments.fitting.filtering.likelihood import FilterDiagnostics
from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import Unknowns, checked_bounds
from epidrift.experiments.fitting.forecasts.uncertainty import (
    NOTHING_UNKNOWN,
    AboutMaximum,
    FittedModel,
)
from epidrift.experiments.fitting.inference import examined
from epidrift.experiments.fitting.maximum_likelihood.iterated import iterated_filtering
from epidrift.experiments.fitting.maximum_likelihood.result import Fit
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.measures import Bounds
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
    everything = ObservedData.of(data, observe, origin, require_model(model))
    bounds, starts = checked_bounds(estimate), whole_number("starts", starts, most=1000)
    joined = join(
        model, everything, bounds, changes_at=changes_at, hold_out=hold_out, dt=dt, solver=solver
    )
    state_space, unknowns, pool = joined.state_space, joined.unknowns, Pool(workers, executor)
    size, seed = state_space.filter_size(particles), choose_seed(seed)
    generator, axes = np.random.default_rng(seed), range(len(unknowns.members))
    objective = likelihood_surface(state_space, unknowns, size, generator, pool)

    with progress("fit", 2 * starts + len(axes)) as bar:
        search = maximise(
            state_space, unknowns, int(particles), starts, generator, pool, bar.update
        )
        maximum, values = search.maximum, unknowns.values(search.maximum.centre)
        health = FilterDiagnostics.of(state_space, values, size, generator, seed, pool)
        profile, intervals = Profile(objective, maximum, generator), np.empty((len(axes), 2))
        for axis in axes:
            intervals[axis] = profile.interval(axis)
            bar.update()

    table = _estimate_table(unknowns, maximum, intervals)
    found, notes = examined(joined, values, health, generator, pool)
    notes += [*doubts.of_estimates(table), *doubts.of_search(search, profile.rise)]
    if notes:
        warn(" ".join(notes))
    options = {"estimate": bounds, **joined.options}
    uncertainty = (
        AboutMaximum.of(unknowns, maximum, objective, generator) if axes else NOTHING_UNKNOWN
    )
    return Fit(
        **found,
        estimates=unknowns.named(values),
        table=table,
        starts=_start_table(unknowns, search),
        notes=tuple(notes),
        _options=options | {"particles": particles, "starts": starts, "seed": seed},
        _fitted=FittedModel(state_space, uncertainty, size, everything),
    )


def likelihood_surface(
    state_space: StateSpaceModel,
    unknowns: Unknowns,
    particles: int,
    generator: np.random.Generator,
    pool: Pool,
) -> Objective:
    return lambda points: log_likelihoods(
        state_space, unknowns.values(points.T), particles, generator, pool
    )


def maximise(
    state_space: StateSpaceModel,
    unknowns: Unknowns,
    particles: int,
    starts: int,
    generator: np.random.Generator,
    pool: Pool,
    done: Callable[[], object] = lambda: None,
) -> MultiStart:
    def approach(task: tuple[Array, np.random.Generator]) -> Array:
        return iterated_filtering(state_space, unknowns, task[0], particles, task[1])

    if not unknowns.members:
        return MultiStart.of_nothing()
    points, ends = starting_points(unknowns.declared(state_space.model), starts, generator), []
    for end in pool.map(approach, list(zip(points, generator.spawn(starts), strict=True))):
        ends.append(end)
        done()
    size = state_space.filter_size(particles)
    objective = likelihood_surface(state_space, unknowns, size, generator, pool)
    return highest_maximum(objective, ends, generator, done)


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
