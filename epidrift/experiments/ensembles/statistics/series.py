"""What an ensemble and its streamed summary share: states by name, tables and settings."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.errors import EpidriftError, listing, plural, unknown
from epidrift.experiments.result import versions
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.calendar import Calendar
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.tracing.matrices import is_sparse
from epidrift.reports.page import Section, Tone

if TYPE_CHECKING:
    import pandas as pd

Selection = str | Sequence[str]
MOST_SHOWN = 24
"""Components, in a table or a figure that is not asked for by name."""
LEVEL = 0.01
"""A series that ends within this share of its highest value has not passed a peak."""
_INFECTED = re.compile(r"(Σ )?(I[a-z]?|[Ii]nfect(ed|ious|ives?)?)([_\d].*)?$")
_COUNTER = re.compile(r"total|ever\b|cum|count", re.IGNORECASE)


def components(states: Sequence[str], chosen: Selection) -> list[int]:
    """The positions that some names cover. The name of an array covers all its components."""
    names = list(chosen) if isinstance(chosen, list | tuple) else [chosen]
    if not names:
        raise EpidriftError(f"No state was named. Give one, such as {states[0]!r}.")
    places, known = [], {label: place for place, label in enumerate(states)}
    for name in names:
        found = [known[name]] if isinstance(name, str) and name in known else []
        found = found or [i for i, label in enumerate(states) if label.startswith(f"{name}[")]
        if not found:
            raise unknown("state", name, states)
        places += found
    return places


def arrays_in(labels: Sequence[str]) -> dict[str, list[int]]:
    """The positions under each name, which is that of an array or a single label."""
    found: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        found.setdefault(re.sub(r"(?<=.)\[[\d,]+\]$", "", label), []).append(place)
    return found


def shown_names(labels: Sequence[str]) -> dict[str, str]:
    """What a table shows, by its heading: the totals of arrays, and their components if few."""
    shown: dict[str, str] = {}
    for name, places in arrays_in(labels).items():
        if len(places) == 1 or len(labels) <= MOST_SHOWN:
            shown |= {labels[place]: labels[place] for place in places}
        if len(places) > 1:
            shown[f"Σ {name}"] = name
    return shown


def infectious(names: Iterable[str]) -> list[str]:
    """Those that are named as the infected usually are: I, I2, Ih, I_child, Σ I or infected."""
    return [name for name in names if _INFECTED.match(name) and not _COUNTER.search(name)]


def ends_highest(peak: Any, final: Any) -> Any:
    """Whether a series has passed no peak, by the means of its largest and its last values."""
    return final > (1 - LEVEL) * peak


def rises_and_falls(peak: Any, final: Any, peak_time: Any, first: float, last: float) -> Any:
    """Whether a series peaks within a run, and then loses over half, by the same means."""
    return (final < peak / 2) & (peak_time > first + LEVEL * (last - first))


def most_changed(changes: Mapping[str, float], peaked: Iterable[str]) -> str:
    """The state for a headline: I, or else the one whose peak changes most.

    That is among the infected, or failing those, among the states that rise and fall in the run.
    """
    if "I" in changes:
        return "I"
    among = infectious(changes) or [name for name in peaked if name in changes] or changes
    return max(among, key=lambda name: np.nan_to_num(changes[name]))


def is_rising(t: Array, mean: Array) -> bool:
    """Whether a curve gains over 5% in the last twentieth of a run, as a second wave does."""
    before = np.interp(t[-1] - (t[-1] - t[0]) / 20, t, mean)
    return bool(mean[-1] > 1.05 * before > 0)


def time_unit_of(settings: Mapping[str, Any]) -> str:
    """With the space before it. A dated model counts days unless it says otherwise."""
    return f" {settings['time_unit'] or 'days' * bool(settings.get('origin'))}".rstrip()


def figure_section(labels: Sequence[str], draw: Callable[[str], Any]) -> Section:
    """An axis for each state and output, since their sizes may differ by far."""
    names = list(arrays_in(labels))
    rest = [f"The first {MOST_SHOWN} of {len(names):,} are drawn."] * (len(names) > MOST_SHOWN)
    figures = [functools.partial(draw, name) for name in names[:MOST_SHOWN]]
    return Section("", rest, figures=figures, brief=not rest)


def title(chosen: Selection) -> str:
    return chosen if isinstance(chosen, str) else " + ".join(chosen)


def names_of(model: Model) -> tuple[list[str], list[list[int]]]:
    """The labels of the states and outputs and then of their arrays, and each array's places."""
    labels = [*model.states, *model.outputs]
    arrays = [
        name for name in (*model.initial, *model.sde.outputs.layout.names) if name not in labels
    ]
    return [*labels, *arrays], [components(labels, name) for name in arrays]


def calendar_of(settings: Mapping[str, Any]) -> Calendar:
    return Calendar.of(settings.get("origin"), settings["time_unit"])


def units(
    settings: Mapping[str, Any], states: Sequence[str], shown: Sequence[str]
) -> tuple[str, str]:
    """Of time, and of what is shown. An output has none that is known."""
    time_unit, unit = settings["time_unit"], settings["state_unit"] * (set(shown) <= set(states))
    if over := settings.get("increase"):
        unit = f"{unit or 'increase'} per {over:g} {time_unit}".strip()
    return time_unit, unit


def time_columns(t: Array, settings: Mapping[str, Any]) -> dict[str, Array]:
    dates = calendar_of(settings).dates(t)
    return {"t": t} if dates is None else {"t": t, "date": dates}


def by_time_and_state(
    times: Mapping[str, Array],
    states: Sequence[str],
    columns: Mapping[str, Array],
    diagnostics: Mapping[str, Any],
) -> "pd.DataFrame":
    import pandas as pd

    when = {name: column.repeat(len(states)) for name, column in times.items()}
    table = pd.DataFrame({**when, "state": list(states) * len(times["t"]), **columns})
    table.attrs["step_error"] = diagnostics.get("step_error")
    return table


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


def run_settings(model: Model, **options: Any) -> dict[str, Any]:
    """All that is recorded about a run, in the types of JSON."""

    def listed(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: _listed(value) for name, value in values.items()}

    return {
        "model": model.name,
        "initial": listed(model.initial),
        "parameters": listed(model.parameters),
        "calculus": model.calculus,
        "time_unit": model.time_unit,
        "state_unit": model.state_unit,
        "t_start": model.t_start,
        "origin": model.calendar.text,
        "given_increments": False,
        **listed(options),
        "versions": versions(),
    }


def _listed(value: Any) -> Any:
    if not is_sparse(value):
        return np.asarray(value).tolist()
    matrix = value.tocoo()
    parts = {
        "shape": matrix.shape,
        "rows": matrix.row,
        "columns": matrix.col,
        "values": matrix.data,
    }
    return {name: np.asarray(part).tolist() for name, part in parts.items()}


def run_headline(settings: Mapping[str, Any]) -> str:
    paths = plural(settings["paths"], "path")
    manner = ", seen every" if settings["solver"] == "jumps:exact" else " with"
    step = f"{manner} dt = {settings['dt']:.6g}" if settings["dt"] else ""
    noise = "the increments given" if settings["given_increments"] else f"seed {settings['seed']}"
    since = f" from t = {settings['t_start']:.10g}" if settings.get("t_start") else ""
    paths += f", each with its own {listing(settings['draws'])}," if settings.get("draws") else ""
    span = f"{since} to t = {settings['t_end']:.10g}"
    return f"{paths}{span}, by {settings['solver']}{step}, from {noise}."


def repeating(settings: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    """The keywords that repeat a run. Without `error`, the step that it took could be accused."""
    options = {key: settings[key] for key in ("t_end", "dt", "paths", "seed", "solver", *keys)}
    error = settings.get("error")
    options["draws"] = ... if settings.get("draws") else None
    return options | {"error": None if error == DEFAULT_ERROR else error}


def followed_by(
    first: Mapping[str, Any], settings: Mapping[str, Any], method: str, call: Mapping[str, Any]
) -> dict[str, Any]:
    """Settings that record one more call on a run, and what its first call was."""
    given = ", ".join(
        f"{k}={'...' if v is ... else repr(v)}" for k, v in call.items() if v is not None
    )
    begun = first.get("begun") or {key: first[key] for key in ("t_end", "dt", "solver")}
    return {**settings, "begun": begun, "then": f"{first.get('then', '')}.{method}({given})"}


def tone(diagnostics: Mapping[str, Any]) -> Tone:
    return "unsure" if diagnostics["overflowed"] or diagnostics.get("warned") else "plain"
