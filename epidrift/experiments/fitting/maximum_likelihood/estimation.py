"""`fit`: maximum likelihood for a model that is seen through noisy reports."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, whole_number
from epidrift.experiments.fitting.accuracy.shifts import TOLERANCES
from epidrift.experiments.fitting.examining import examine
from epidrift.experiments.fitting.filtering.unknowns import Unknowns, checked_bounds
from epidrift.experiments.fitting.inference import Source
from epidrift.experiments.fitting.maximum_likelihood.incidental import incidental_notes
from epidrift.experiments.fitting.maximum_likelihood.pooled_draws import fitted_models
from epidrift.experiments.fitting.maximum_likelihood.result import Fit
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.formulas import Bounds
from epidrift.experiments.fitting.optimisation.search import MultiStart
from epidrift.experiments.fitting.optimisation.surface import LocalMaximum
from epidrift.experiments.fitting.panel import Models, Panel, seeds
from epidrift.experiments.fitting.searching.panels import Findings, PanelSearch
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint, checkpointed
from epidrift.experiments.provenance import keywords_text
from epidrift.files import PathLike
from epidrift.models.expressions.layout import Array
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
    model: Models,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
    estimate: Bounds,
    by: Any = None,
    specific: Sequence[str] | None = None,
    changes_at: Mapping[str, Sequence[Any]] | None = None,
    hold_out: float | None = None,
    dt: float | None = None,
    particles: int | None = None,
    starts: int = 4,
    intervals: bool = True,
    seed: int | None = None,
    origin: Any = None,
    solver: str = "auto",
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, with 95% profile intervals.

    Use it to learn which rates fit reported counts, and then to forecast. With prior knowledge, or
    for a whole posterior, use `sample`.

    Iterated filtering runs from each start, or SciPy's optimisers for a model without noise, and
    response surfaces refine where they end.

    Args:
        model, data, observe, by, dt, origin, solver, workers, executor: As for `log_likelihood`.
        estimate: Bounds for parameters, for states at t = 0, and for the names that observations
            give to their settings. Each component of an array is estimated. With {} the model keeps
            its values, for a forecast or for its hidden states.
        specific: With `by`, the names in `estimate` that each series has for itself.
        changes_at: For a parameter, the times or dates at which it takes a new value.
        hold_out: A span of model time to leave out at the end. `forecast` is scored on it.
        particles: In each filter. By default, as many as the likelihood's variance calls for.
        starts: The first is the model's own values, and the others are spread over the bounds.
        intervals: With False they are skipped, and are NaN in the table.
        checkpoint: A file that keeps the finished stages. If the call is cut short, repeat it.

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
    starts = whole_number("starts", starts, most=MOST_STARTS)
    settings: dict[str, Any] = {
        "changes_at": changes_at,
        "hold_out": hold_out,
        "dt": dt,
        "solver": solver,
    }
    panel = Panel.of(
        model, data, observe, bounds, by=by, specific=specific, origin=origin, **settings
    )
    if not isinstance(intervals, bool | np.bool_):
        raise EpidriftError(f"intervals must be True or False, not {intervals!r}.")
    search = {"estimate": bounds, "particles": particles, "starts": starts}
    with checkpointed(checkpoint, lambda: panel.described(search), seed) as (stages, seed):
        keywords = search | {"intervals": None if intervals else False}
        found = fit_of(keywords, panel, seed, Pool(workers, executor), {}, stages)
    return found._warned()


def fit_of(
    keywords: Mapping[str, Any],
    panel: Panel,
    seed: int,
    pool: Pool,
    earlier: Findings,
    checkpoint: Checkpoint | None = None,
) -> Fit:
    """The work of `fit`, and of an update from what was found `earlier`."""
    unknowns, generator = panel.unknowns, np.random.default_rng(seed)
    particles, starts = keywords["particles"], keywords["starts"]
    intervals = keywords["intervals"] is not False
    search = PanelSearch(
        panel, particles, starts, generator, pool, checkpoint or Checkpoint(), earlier
    )
    stages = 2 * starts + intervals * len(unknowns) if len(panel) == 1 else None
    with progress("fit", stages) as bar:
        found = search.run(intervals, bar.update)
    options = {"estimate": keywords["estimate"], **panel.options, **keywords, "seed": seed}
    fitted = fitted_models(panel, found, options)

    def examined(label: Any, own: np.random.Generator, pool: Pool, _: Checkpoint) -> Any:
        problem, values = panel.problems[label], unknowns.values(found[label].search.maximum.centre)
        return examine(
            problem,
            fitted[label],
            found[label].shifts,
            values,
            len(panel),
            bool(earlier),
            own,
            pool,
        )

    members, checks = {}, panel.each("checking the fit", examined, generator, pool)
    of_panel = list(incidental_notes(panel))
    for (label, own), its_seed in zip(found.items(), seeds(seed, len(panel)), strict=True):
        attributes, notes = checks[label]
        attributes["log_likelihood"].seed = its_seed
        ends = np.array(
            [each.ends for each in own.intervals] or np.full((len(unknowns), 2), np.nan)
        )
        table = _estimate_table(unknowns, own.search.maximum, ends)
        is_surpassed = any(each.rise > TOLERANCES["likelihood"] for each in own.intervals)
        notes += [
            *_bound_notes(table),
            *of_panel,
            *own.search.notes(fitted[label].particles > 1, is_surpassed),
        ]
        members[label] = Fit(
            **attributes,
            table=table,
            seed=its_seed,
            _starts=_start_table(unknowns, own.search),
            _notes=tuple(notes),
            _options=options,
            _source=Source(""),
            _state=own,
            _problem=panel.problems[label],
            _fitted=fitted[label],
        )
    call = f"ed.fit({panel.subject}, {keywords_text(options)})"
    return Fit._of(members, Source(call, panel, functools.partial(fit_of, keywords)), seed)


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
