"""The `settings` of a result: all that is recorded about its run, and what is read from that.

They are a dict in the types of JSON, since a file stores them in place of the model.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epidrift.errors import listing, plural
from epidrift.experiments.provenance import keywords_text, versions
from epidrift.experiments.settings import DEFAULT_ERROR, moves_individuals
from epidrift.models.calendar import Calendar, has_dates
from epidrift.models.model import Model
from epidrift.models.tracing.tracers.matrices import is_sparse

Settings = Mapping[str, Any]


def settings_of(model: Model, **options: Any) -> dict[str, Any]:
    """The model's names and values, the options of the run, and the versions."""
    return {
        "model": model.name,
        "initial": _as_json(model.initial),
        "parameters": _as_json(model.parameters),
        "infected": list(model.infected) or None,
        "calculus": model.calculus,
        "time_unit": model.time_unit,
        "state_unit": model.state_unit,
        "t_start": model.t_start,
        "origin": model.calendar.text,
        "given_increments": False,
        **_as_json(options),
        **({"by_dates": True} if _is_timed_by_dates(model.calendar, options) else {}),
        "versions": versions(),
    }


def _is_timed_by_dates(calendar: Calendar, options: Settings) -> bool:
    """Whether dates set the saved times: as a list, or as the end if `save_at` leaves it open."""
    save_at: Any = options.get("save_at")
    in_numbers = np.ndim(save_at) or calendar.months_in(save_at)
    return has_dates(save_at) or (has_dates(options["t_end"]) and not in_numbers)


def _as_json(values: Mapping[str, Any]) -> dict[str, Any]:
    """Arrays as lists, and a sparse matrix by its entries."""
    return {
        name: _entries(value.tocoo()) if is_sparse(value) else np.asarray(value).tolist()
        for name, value in values.items()
    }


def _entries(matrix: Any) -> dict[str, Any]:
    return _as_json(
        {"shape": matrix.shape, "rows": matrix.row, "columns": matrix.col, "values": matrix.data}
    )


def followed_by(settings: Settings, method: str, call: Mapping[str, Any]) -> dict[str, Any]:
    """The settings after a method was called on a run.

    "begun" keeps the keywords of the first call, and "then" is the code of all later ones.
    """
    begun = settings.get("begun") or {key: settings[key] for key in ("t_end", "dt", "solver")}
    then = f"{settings.get('then', '')}.{method}({keywords_text(call)})"
    return {**settings, "begun": begun, "then": then}


def repeating_options(settings: Settings, *keys: str) -> dict[str, Any]:
    """The keywords that repeat a run. Without `error`, the step that it took could be warned of."""
    options = {key: settings[key] for key in ("t_end", "dt", "paths", "seed", "solver", *keys)}
    if settings.get("by_dates"):
        as_given = calendar_of(settings).as_given
        options["t_end"] = as_given(options["t_end"])
        if isinstance(options.get("save_at"), list):
            options["save_at"] = list(map(as_given, options["save_at"]))
    return {
        **options,
        "draws": ... if settings.get("draws") else None,
        "error": None if settings.get("error") == DEFAULT_ERROR else settings.get("error"),
    }


def model_code(settings: Settings, model: str = "model") -> str:
    """The first argument of the call that repeats a run."""
    return f"{model}.in_logs({settings['logs']!r})" if settings.get("logs") else model


def start_time(settings: Settings) -> float:
    """When the run began. Files of format 1 do not say, since all their runs began at 0."""
    return settings.get("t_start", 0.0)


def tolerated_error(settings: Settings) -> float:
    """The relative error that is not worth a warning: that of the run, or else the default."""
    return settings.get("error") or DEFAULT_ERROR


def calendar_of(settings: Settings) -> Calendar:
    return Calendar.of(settings.get("origin"), settings["time_unit"])


def time_unit_suffix(settings: Settings) -> str:
    """The unit of time with a space before it, or nothing. By default a dated model counts days."""
    unit = settings["time_unit"] or ("days" if settings.get("origin") else "")
    return f" {unit}" if unit else ""


def units(settings: Settings, states: Sequence[str], shown: Sequence[str]) -> tuple[str, str]:
    """The units of time and of the series that are shown. An output has none that is known."""
    time_unit = settings["time_unit"]
    unit = settings["state_unit"] if set(shown) <= set(states) else ""
    if period := settings.get("increase"):
        unit = f"{unit or 'increase'} per {period:g} {time_unit}".strip()
    return time_unit, unit


def run_sentence(settings: Settings) -> str:
    """How a run was made: its paths, span, solver, step and noise."""
    paths = plural(settings["paths"], "path")
    if settings.get("draws"):
        paths += f", each with its own {listing(settings['draws'])},"
    span = f"to t = {settings['t_end']:.10g}"
    if start_time(settings):
        span = f"from t = {start_time(settings):.10g} {span}"
    solver = settings["solver"]
    if settings["dt"]:
        manner = ", seen every" if moves_individuals(solver, exactly=True) else " with"
        solver += f"{manner} dt = {settings['dt']:.6g}"
    noise = "the increments given" if settings["given_increments"] else f"seed {settings['seed']}"
    return f"{paths} {span}, by {solver}, from {noise}."
