"""The long tables of an ensemble, which have a row for each time and series."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epidrift.experiments.ensembles.run_settings import Settings, calendar_of
from epidrift.models.expressions.layout import Array

if TYPE_CHECKING:
    import pandas as pd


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
