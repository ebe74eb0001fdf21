"""`fit`: maximum likelihood for a model that is seen through noisy reports."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, warn, whole_number
from epidrift.experiments.fitting.accuracy.shifts import TOLERANCES
from epidrift.experiments.fitting.filtering.unknowns import Unknowns, checked_bounds
from epidrift.experiments.fitting.inference import examine
from epidrift.experiments.fitting.maximum_likelihood.maximising import Maximiser
from epidrift.experiments.fitting.maximum_likelihood.result import Fit
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.formulas import Bounds
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.optimisation.intervals import Profile
from epidrift.experiments.fitting.optimisation.search import (
    MultiStart,
)
from epidrift.experiments.fitting.optimisation.surface import LocalMaximum
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.settings import choose_seed
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced, progress
from epidrift.reports.tables import cell

MOST_STARTS = 1000
_NEAR_BOUND = 0.02  # of the range. Further off, no error puts an estimate on its bound.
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
    particles: int | None = None,
    starts: int = 4,
    intervals: bool = True,
    seed: int | None = None,
    origin: Any = None,
    solver: str = "auto",
    workers: int | None = None,
    executor: Any = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, with 95% profile intervals.

    Use it to learn which rates fit reported counts, and then to forecast. With prior knowledge, or
    for a whole posterior, use `sample`.

    Iterated filtering runs from each start, or SciPy's optimisers for a model without noise, and
    response surfaces refine where they end.

    Args:
        data, observe, dt, origin, solver, workers, executor: As for `log_likelihood`.
        estimate: Bounds for parameters, for states at t = 0, and for the names that observations
            give to their settings. Each component of an array is estimated. With {} the model keeps
            its values, for a forecast or for its hidden states.
        changes_at: For a parameter, the times or dates at which it takes a new value.
        hold_out: A span of model time to leave out at the end. `forecast` is scored on it.
        particles: In each filter. By default, as many as the likelihood's variance calls for.
        starts: The first is the model's own values, and the others are spread over the bounds.
        intervals: With False they are skipped, and are NaN in the table.

    Example:
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
        >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
        >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
        >>> fit = ed.fit(model, data, observe, estimate={"rate": (1, 99)}, starts=1, seed=1)
        >>> print(f"{fit.estimates['rate']:.1f}")
        20.0
    """
    bounds = checked_bounds(estimate)
    all_data = ObservedData.of(data, observe, origin, model, bounds)
    starts = whole_number("starts", starts, most=MOST_STARTS)
    problem = FittingProblem.of(
        model, all_data, bounds, changes_at=changes_at, hold_out=hold_out, dt=dt, solver=solver
    )
    if not isinstance(intervals, bool | np.bool_):
        raise EpidriftError(f"intervals must be True or False, not {intervals!r}.")
    unknowns, pool, seed = problem.unknowns, Pool(workers, executor), choose_seed(seed)
    generator = np.random.default_rng(seed)

    with progress("fit", 2 * starts + intervals * len(unknowns)) as bar:
        maximiser = Maximiser(unknowns, all_data, particles, starts, generator, pool, bar.update)
        step = maximiser.run(problem.state_space)
        search, objective, fitted = step.answer
        values = unknowns.values(search.maximum.centre)
        attributes, notes = examine(problem, step, fitted, values, generator, pool, seed)
        ends, rise = np.full((len(unknowns), 2), np.nan), 0.0
        if intervals and len(unknowns):
            profile = Profile(objective, search.maximum, generator, fitted.state_space.is_jagged)
            for axis in range(len(unknowns)):
                ends[axis] = profile.interval(axis)
                bar.update()
            rise = profile.rise

    table = _estimate_table(unknowns, search.maximum, ends)
    notes += [
        *_bound_notes(table),
        *search.notes(fitted.particles > 1, rise > TOLERANCES["likelihood"]),
    ]
    if notes:
        warn(*notes)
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
            "intervals": None if intervals else False,
            "seed": seed,
        },
    )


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
    gap = np.minimum(maximum.centre, 1 - maximum.centre)
    near = gap <= np.minimum(2 * np.nan_to_num(maximum.error), _NEAR_BOUND)
    columns = {
        "estimate": unknowns.values(maximum.centre),
        "low": low,
        "high": high,
        "monte_carlo_se": (above - below) / 2,
        "note": np.select(
            [near & (reaches | (gap == 0)), reaches], [_ON_BOUND, _REACHES_BOUND], default=""
        ),
    }
    return pd.DataFrame(columns, pd.Index(unknowns.labels, name="parameter"))


def _start_table(unknowns: Unknowns, search: MultiStart) -> pd.DataFrame:
    """`Fit.starts`. An unknown may be named like one of the first three columns."""
    outcome = {"agrees": search.agreeing, "log_likelihood": search.heights, "se": search.errors}
    ends = pd.DataFrame(unknowns.values(search.ends.T).T, columns=unknowns.labels)
    table = pd.concat([pd.DataFrame(outcome), ends], axis=1)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="starting point"))
