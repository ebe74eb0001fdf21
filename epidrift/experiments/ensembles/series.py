"""What an ensemble and its streamed summary share: states by name, tables and settings."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.result import versions
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model
from epidrift.reports.page import Tone

if TYPE_CHECKING:
    import pandas as pd

Selection = str | Sequence[str]


def components(states: Sequence[str], chosen: Selection) -> list[int]:
    """The positions that some names cover. The name of an array covers all its components."""
    names = list(chosen) if isinstance(chosen, list | tuple) else [chosen]
    if not names:
        raise EpidriftError(f"No state was named. Give one, such as {states[0]!r}.")
    places = []
    for name in names:
        found = [i for i, label in enumerate(states) if label == name]
        found = found or [i for i, label in enumerate(states) if label.startswith(f"{name}[")]
        if not found:
            raise unknown("state", name, states)
        places += found
    return places


def title(chosen: Selection) -> str:
    return chosen if isinstance(chosen, str) else " + ".join(chosen)


def by_time_and_state(
    t: Array, states: Sequence[str], columns: Mapping[str, Array], diagnostics: Mapping[str, Any]
) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame({"t": t.repeat(len(states)), "state": list(states) * len(t), **columns})
    table.attrs["step_error"] = diagnostics.get("step_error")
    return table


def ode_solution(model: Model, t: Array, positive: bool = True, **options: Any) -> Array:
    """The model without its noise, as (times, states). Unless `positive`, overshoots stay."""
    from epidrift.adapters.scipy import solution

    quiet = model.deterministic().sde
    values = solution(quiet.equations, quiet.start, quiet.values, t[-1] or 1.0, **options)(t)
    guarded = list(quiet.equations.nonnegative) if positive else []
    values[:, guarded] = np.maximum(values[:, guarded], 0)
    return values


def discrepancy_table(t: Array, states: Sequence[str], sums: Array) -> "pd.DataFrame":
    """max_t mean |X − ODE|, from the distances' count, sum and sum of squares."""
    import pandas as pd

    count, total, squares = sums
    with np.errstate(all="ignore"):
        mean = total / count
        error = np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1))
    worst = np.nan_to_num(mean, nan=-1).argmax(axis=0), np.arange(len(states))
    columns = {"discrepancy": mean[worst], "discrepancy_se": error[worst], "t": t[worst[0]]}
    return pd.DataFrame(
        columns | {"paths": count[worst].astype(int)}, pd.Index(states, name="state")
    )


def distance_sums(values: Array, ode: Array) -> Array:
    """What `discrepancy_table` needs, from (times, states, paths). Lost paths are left out."""
    with np.errstate(all="ignore"):
        distance = values - ode[:, :, None]
        total = np.abs(distance, out=distance).sum(axis=2)
        count = np.full_like(total, values.shape[2])
        if np.isnan(total).any():
            lost = np.isnan(distance)
            distance[lost] = 0
            count, total = count - lost.sum(axis=2), distance.sum(axis=2)
        return np.array([count, total, np.einsum("tsp,tsp->ts", distance, distance)])


def run_settings(model: Model, **options: Any) -> dict[str, Any]:
    """All that is recorded about a run, in the types of JSON."""

    def listed(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in values.items()}

    return {
        "model": model.name,
        "initial": listed(model.initial),
        "parameters": listed(model.parameters),
        "calculus": model.calculus,
        "time_unit": model.time_unit,
        "state_unit": model.state_unit,
        "given_increments": False,
        **listed(options),
        "versions": versions(),
    }


def run_headline(settings: Mapping[str, Any]) -> str:
    paths = f"{settings['paths']:,} path{'s' * (settings['paths'] != 1)}"
    step = f" with dt = {settings['dt']:.6g}" if settings["dt"] else ""
    noise = "the increments given" if settings["given_increments"] else f"seed {settings['seed']}"
    return f"{paths} to t = {settings['t_end']:g}, by {settings['solver']}{step}, from {noise}."


def repeating(settings: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    """The keywords that repeat a run. Without `error`, the step that it took could be accused."""
    options = {key: settings[key] for key in ("t_end", "dt", "paths", "seed", "solver", *keys)}
    error = settings.get("error")
    return options | {"error": None if error == DEFAULT_ERROR else error}


def tone(diagnostics: Mapping[str, Any]) -> Tone:
    return "unsure" if diagnostics["overflowed"] or diagnostics.get("warned") else "plain"
