"""The long tables of an ensemble, which have a row for each time and series."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.errors import warn
from epidrift.experiments.ensembles.following.replay import Replay
from epidrift.experiments.ensembles.following.step_errors import Criterion, StepErrors, first_sample
from epidrift.experiments.ensembles.run_settings import Settings, calendar_of
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.experiments.statistics import quantile_name
from epidrift.models.expressions.layout import Array

if TYPE_CHECKING:
    import pandas as pd

_RESAMPLED = 32  # Of thousands of rows, only those that seem the furthest off are judged.


def time_columns(t: Array, settings: Settings) -> dict[str, Array]:
    """The column "t", and "date" too if the run has an origin."""
    dates = calendar_of(settings).dates(t)
    return {"t": t} if dates is None else {"t": t, "date": dates}


def by_time_and_state(
    t: Array,
    labels: Sequence[str],
    columns: Mapping[str, Array],
    settings: Settings,
    diagnostics: Mapping[str, Any],
) -> "pd.DataFrame":
    """A table from columns of (times × labels). Its `attrs` carry the run's step error."""
    import pandas as pd

    when = {name: times.repeat(len(labels)) for name, times in time_columns(t, settings).items()}
    table = pd.DataFrame({**when, "state": list(labels) * len(t), **columns})
    table.attrs["step_error"] = diagnostics.get("step_error")
    return table


def step_errors_by_time(
    replay: Replay, criterion: Criterion, times: Any = slice(None)
) -> StepErrors:
    """The errors of (times × labels), on a few paths, as shares of each largest mean."""
    coarse, fine = first_sample(replay)
    largest = np.fmax.reduce(np.abs(fine).mean(axis=2))
    coarse, fine = (each[times].reshape(-1, each.shape[2]) for each in (coarse, fine))
    floor = np.tile(largest, len(fine) // len(largest))
    return StepErrors.of(replace(criterion, floor=floor, most_resampled=_RESAMPLED), coarse, fine)


def with_step_errors(
    table: "pd.DataFrame",
    replay: Replay | None,
    settings: Settings,
    quantiles: Sequence[float],
    times: Any = slice(None),
) -> "pd.DataFrame":
    """A table by time and state with each statistic less its limit, after warning of any doubt."""
    names = ["mean", "sd", *map(quantile_name, quantiles)]
    sizes = np.full((len(names), len(table)), np.nan)
    if replay and (error := settings.get("error", DEFAULT_ERROR)):
        sizes[:] = 0
        if not replay.is_adaptive:
            criterion = Criterion(error, names, replay.paths, quantiles)
            errors = step_errors_by_time(replay, criterion, times)
            sizes = errors.size
            if errors.is_off.any():
                warn(*errors.doubts(titles_by_time(table["t"], table["state"]), replay.dt))
    return table.assign(**{f"{k}_step_error": row for k, row in zip(names, sizes, strict=True)})


def titles_by_time(times: Iterable[float], labels: Iterable[str]) -> list[str]:
    return [f"{label} at t = {t:.10g}" for t, label in zip(times, labels, strict=True)]


def step_error_cells(rows: "pd.DataFrame") -> list[str]:
    """A bound on the step error of each mean in some rows: the estimate and two standard errors."""
    bounds = rows["mean_step_error"].abs() + 2 * rows["mean_step_error_se"]
    return [f"< {each:.2g}" if each > 0 else "0" if each == 0 else "unknown" for each in bounds]
