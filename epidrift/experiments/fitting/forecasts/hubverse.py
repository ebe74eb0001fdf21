"""A forecast as the hubverse's table of model output.

Its columns are those of the US CDC's FluSight hub. By the hubverse's guide to tasks, `horizon` is
the number of the hub's units of time from `reference_date` to `target_end_date`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError, listing, unknown, whole_number
from epidrift.experiments.fitting.forecasts.scores import LEVELS
from epidrift.experiments.fitting.observations.frames import DAY, timestamp
from epidrift.experiments.fitting.observations.windows import usual_span
from epidrift.models.expressions.layout import Array
from epidrift.reports.tables import cell

_LEVELS = LEVELS.round(3)  # A hub matches them exactly.
_DAYS_IN_MONTH = range(28, 32)


def hub_table(
    paths: pd.DataFrame,
    past: pd.DataFrame,
    location: Any,
    target: Any,
    reference_date: Any,
    samples: int,
) -> pd.DataFrame:
    """From paths by time, any label and series, and the `past` reports, which show their rhythm."""
    if not isinstance(past.index, pd.DatetimeIndex):
        raise EpidriftError("A hub's table needs dates. Index the data by date, and fit again.")
    reference = timestamp("reference_date", reference_date).normalize()
    targets = _codes("target", target, past["series"].unique())
    paths = paths[paths.index.isin(targets, "series")]
    labels = paths.index.get_level_values(1) if paths.index.nlevels > 2 else [None] * len(paths)
    if location is None and paths.index.nlevels > 2:
        location = {label: label for label in labels}
    locations = _codes("location", location, list(dict.fromkeys(labels)))

    dates = paths.index.get_level_values(0).normalize()
    names = paths.index.get_level_values("series")
    horizons = np.empty(len(paths))
    for name in targets:
        reported = past.index[past["series"] == name].union(dates[names == name][:1]).unique()
        horizons[names == name] = _horizons(dates[names == name], reference, reported)
    tasks = pd.DataFrame(
        {
            "reference_date": reference,
            "target": [targets[name] for name in names],
            "horizon": horizons,
            "target_end_date": dates,
            "location": [locations.get(label) for label in labels],
        }
    )
    is_wanted = tasks.notna().all(axis=1).to_numpy()
    tasks, values = tasks[is_wanted].astype({"horizon": int}), paths.to_numpy()[is_wanted]

    # An overflow is no report, and a count's quantile is a count.
    quantiles = np.nanquantile(values, _LEVELS, axis=1, method="inverted_cdf").T
    finite = values[:, np.isfinite(values).all(axis=0)]
    count = whole_number("samples", samples, least=0, most=finite.shape[1])
    chosen = np.random.default_rng(0).permutation(finite.shape[1])[:count]
    identifiers = np.array([*_LEVELS.tolist(), *range(1, count + 1)], object if count else float)
    table = tasks.loc[tasks.index.repeat(len(identifiers))].reset_index(drop=True)
    return table.assign(
        output_type=(["quantile"] * len(_LEVELS) + ["sample"] * count) * len(tasks),
        output_type_id=np.tile(identifiers, len(tasks)),
        value=np.hstack([quantiles, finite[:, chosen]]).ravel(),
    )


def _codes(keyword: str, given: Any, names: Any) -> dict[Any, Any]:
    """The hub's code for each of those names that are wanted, from a dict or from a single one."""
    if not isinstance(given, Mapping):
        given = {names[0]: given} if len(names) == 1 and given is not None else {}
    for name in given:
        if name not in list(names):
            raise unknown(f"entry of {keyword},", name, names)
    if not given or len(set(given.values())) < len(given):
        wanted = f"a dict with another for each of {listing(names)}" if len(names) > 1 else "one"
        raise EpidriftError(f"{keyword} needs the hub's code. Give {wanted}.")
    return dict(given)


def _horizons(dates: pd.DatetimeIndex, reference: pd.Timestamp, reported: pd.Index) -> Array:
    """The periods from the reference date to each date, or NaN where they are not whole."""
    period = round(usual_span((np.diff(reported.sort_values()) / DAY).astype(float)))
    if period in _DAYS_IN_MONTH:
        months = 12 * (dates.year - reference.year) + dates.month - reference.month
        is_whole = (dates.day == reference.day) | (dates.is_month_end & reference.is_month_end)
        horizons = np.where(is_whole, months, np.nan)
    elif period in (1, 7):
        periods = ((dates - reference) / DAY).to_numpy() / period
        horizons = np.where(periods % 1 == 0, periods, np.nan)
    else:
        raise EpidriftError(
            f"The reports are {period} days apart, and a hub counts in days, weeks or months. Use "
            "the forecast's .table or .samples."
        )
    if np.isnan(horizons).all():
        raise EpidriftError(
            f"reference_date={cell(reference)!r} is no whole number of periods from the forecast's "
            f"dates, {listing(dates.unique(), 3, cell)}. Give one in step with them, or date the "
            "data by the last days of the hub's periods."
        )
    return horizons
