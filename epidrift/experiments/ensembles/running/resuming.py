"""Carrying paths on from their last saved time."""

import functools
import math
import numbers
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.run import noise_for
from epidrift.errors import EpidriftError, listing
from epidrift.experiments.accuracy.stepping import Stepping, check_step, default_saves
from epidrift.experiments.draws import replaced, with_draws
from epidrift.experiments.ensembles.running.paths import (
    Ending,
    Paths,
    event_keys,
    quiet_solution,
    require_room,
    solve,
)
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.individuals import admit
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.declaration import end_of
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, revised
from epidrift.models.sde import Draws
from epidrift.models.tracing.shapes import finite_array
from epidrift.progress import announced


@announced("resume")
def resumed(
    before: Paths,
    model: Model,
    t_end: Any,
    dt: float | None,
    save_at: Any,
    solver: str | Solver,
    force: bool,
    workers: int | None,
    executor: Any,
) -> Paths:
    """The paths from their first time to `t_end`."""
    settings, now, paths = before.settings, float(before.t[-1]), len(before.values)
    ending, t_end = _ending(before, model), end_of(now, t_end, model.calendar)
    if not (alive := np.isfinite(ending.states).all(axis=0)).any():
        raise EpidriftError("Every path has overflowed, so there is none to carry on.")
    _require_undrawn(before, model)
    own = with_draws(model, before.draws or None)[0].sde
    clocks = _clocks(event_keys(own.equations), ending.clocks, paths)
    typical = np.median(before.values[alive, -1], axis=0)
    draws = Draws(ending.states, own.per_path, clocks)
    later = revised(model, replace(own, t_start=now, start=typical, start_formulas={}, draws=draws))

    record = registry.require(solver, own.equations, force)
    step = settings["dt"] if dt is None else dt
    save_at = model.calendar.times("save_at", save_at)
    saves: Any = _spacing(before, t_end) if save_at is None else save_at
    if np.ndim(saves) and (saves := finite_array("save_at", saves).tolist())[0] != now:
        saves = [now, *saves]
    asked = Stepping(
        record, t_end, step, saves, default_saves(model), t_start=now, origin=ending.origin
    )
    require_room(later, asked.schedule(later), paths, runs=2)
    admit([later], record, t_end, paths)
    error = settings.get("error", DEFAULT_ERROR)
    check = check_step([later], asked, error, automatic=False, workers=workers, executor=executor)
    check = replace(check, doubt=check.doubt.replace(", or leave out dt.", ": give it to resume."))
    noise = noise_for(later, settings["seed"], "levy" in record.areas)
    channels = settings.get("channels")
    channels = channels if channels and len(channels) == noise.sources else None
    noise = replace(noise, spent=ending.steps, channels=channels)
    after = solve(later, check, noise, paths, workers=workers, executor=executor, earlier=ending)

    call = {"t_end": t_end, "dt": dt, "save_at": save_at}
    return _joined(before, after, ending, later, call | {"model": ...})


def _ending(before: Paths, model: Model) -> Ending:
    settings = before.settings
    if "increase" in settings or settings["dt"] is None or settings["given_increments"]:
        raise EpidriftError(
            "Only paths that simulate drew from a seed can be resumed: not increases, paths from "
            "given increments, or the exact jumps of simulate_jumps. Run them again with a later "
            "t_end."
        )
    if tuple(before.states) != model.states:
        raise EpidriftError(
            f"model has the states {listing(model.states, 12)}, and the paths have "
            f"{listing(before.states, 12)}. Give it the same ones, in the same order."
        )
    clock = settings["time_unit"], settings.get("origin") or model.calendar.text
    if clock != (model.time_unit, model.calendar.text or settings.get("origin")):
        raise EpidriftError(
            f"model has time_unit={model.time_unit!r} and origin={model.calendar.text!r}, and the "
            f"paths have {clock[0]!r} and {settings.get('origin')!r}. Give it the same."
        )
    if before.ending:
        return before.ending
    # A file of version 1 holds only what was saved, which will do if nothing was hidden.
    notes = " ".join(before.diagnostics["notes"])
    if before.diagnostics["crossed_zero"] or "Steps were cut" in notes:
        raise EpidriftError(
            "These paths were stored in format version 1, without their exact last states or "
            "their place in the noise, so they cannot be resumed. Run them again, for longer."
        )
    states = before.values[:, -1].T
    return Ending(states, states.copy(), {}, round(before.t[-1] / settings["dt"]), 0.0)


def _require_undrawn(before: Paths, model: Model) -> None:
    """Each path keeps its draws, so a new value for a drawn parameter would go unused."""
    for name, value in replaced(model, before.draws).items():
        median = [float(np.median(before.draws[name]))] * len(value)
        if value not in (before.settings["replaced_by_draws"].get(name), median):
            raise EpidriftError(
                f"model changes {name!r}, but each path has its own from draws, and keeps it. "
                "Change another parameter, such as a factor on it."
            )


def _spacing(before: Paths, t_end: float) -> float | None:
    """That of the times so far, if it was asked for, or if it does not make too many."""
    span, asked = t_end - before.t[-1], before.settings["save_at"]
    if isinstance(asked, numbers.Real):
        return min(float(asked), span)
    if asked is not None:
        return None
    stride = round((before.t[1] - before.t[0]) / before.settings["dt"])
    fitting = stride * before.settings["dt"] <= span <= 2000 * stride * before.settings["dt"]
    return stride * before.settings["dt"] if fitting else None


def _clocks(keys: Sequence[str], known: Mapping[str, Array], paths: int) -> Array:
    """A timed event on the same states counts as the same if it kept its times or its effect."""

    def is_alike(key: str, old: str) -> bool:
        same = [
            first == second for first, second in zip(key.split("\n"), old.split("\n"), strict=False)
        ]
        return key.startswith("at") and same[0] and any(same[1:])

    spare = {key: clock for key, clock in known.items() if key not in keys}
    clocks = np.zeros((len(keys), 2, paths))
    for clock, key in zip(clocks, keys, strict=True):
        alike = (old for old in spare if is_alike(key, old))
        clock[:] = known[key] if key in known else spare.pop(next(alike, ""), 0)
    return clocks.reshape(-1, paths)


def _joined(
    before: Paths, after: Paths, ending: Ending, later: Model, call: Mapping[str, Any]
) -> Paths:
    """At the time that both have, the later values stand: a new event may have fired there."""
    assert after.ending is not None
    now, notes = after.t[0], [f"The paths were resumed at t = {after.t[0]:.10g}."]
    earlier, values = (
        before.settings.get("resumed", [before.settings])[-1]["parameters"],
        after.settings["parameters"],
    )
    if changed := [name for name in values if name in earlier and earlier[name] != values[name]]:
        changes = (f"{name} = {reprlib.repr(values[name])}" for name in changed)
        notes = [f"{notes[0]} From then on, {listing(changes)}."]
    names = list(dict.fromkeys([*before.outputs, *after.outputs]))
    if partial := sorted(set(before.outputs) ^ set(after.outputs)):
        notes.append(f"Only one part has the output {listing(partial)}, so it is NaN in the other.")
    outputs = {}
    for name in names:
        first, second = (
            p.outputs.get(name, np.full(p.values.shape[:2], np.nan)) for p in (before, after)
        )
        outputs[name] = np.hstack([first[:, :-1], second])

    found = dict(after.diagnostics)
    stale = (
        "% of paths went below zero",
        "paths overflowed or became",
        "Firings on an",
        "jumps were",
    )
    kept = [note for note in before.diagnostics["notes"] if not any(text in note for text in stale)]
    found["notes"] = list(dict.fromkeys([*kept, *notes, *found["notes"]]))
    found["pulses"] = before.diagnostics.get("pulses", {}) | found.get("pulses", {})
    misread = [part.diagnostics.get("misread", {}) for part in (before, after)]
    found["misread"] = {
        question: sorted({name for each in misread for name in each.get(question, [])})
        for question in misread[0] | misread[1]
    }
    found["warned"] = found["warned"] or before.diagnostics.get("warned", False)
    if found["step_error"] is not None and (bias := before.diagnostics.get("step_error")):
        errors = found["step_error_se"], before.diagnostics["step_error_se"]
        found |= {"step_error": found["step_error"] + bias, "step_error_se": math.hypot(*errors)}

    settings = {**before.settings, **{k: after.settings[k] for k in ("t_end", "dt", "solver")}}
    settings["resumed"] = [
        *before.settings.get("resumed", []),
        {"t": float(now)} | {key: after.settings[key] for key in ("model", "parameters")},
    ]
    settings = series.followed_by(before.settings, settings, "resume", call)
    # A random event that this part lacks keeps its place in the noise.
    clocks = {k: c for k, c in ending.clocks.items() if k.startswith("rate")} | dict(
        after.ending.clocks
    )
    columns = [[*part.states, *part.outputs] for part in (before, after)]
    return Paths(
        np.append(before.t[:-1], after.t),
        after.states,
        np.concatenate([before.values[:, :-1], after.values], axis=1),
        found,
        settings,
        functools.partial(_quiet, before.quiet, later, after.t, ending.clocks, columns, names),
        outputs,
        before.draws,
        after.ending._replace(clocks=clocks),
    )


def _quiet(
    before: Callable[[], Array],
    later: Model,
    t: Array,
    known: Mapping[str, Array],
    columns: Sequence[Sequence[str]],
    outputs: Sequence[str],
) -> Array:
    """It goes on from its own last state, where its earlier conditions are already dealt with."""
    first = before()
    start, second = first[-1, : len(later.states)], np.full((len(t), len(columns[1])), np.nan)
    if np.isfinite(start).all():
        model = revised(later, replace(later.sde, start=start, draws=None))
        held = {k: np.ones((2, 1)) if k.startswith("when") else c[:, :1] for k, c in known.items()}
        keys = [key for key in event_keys(model.sde.equations) if not key.startswith("rate")]
        second = quiet_solution(model, t, _clocks(keys, held, 1))
    parts = [
        [
            part[:, own.index(name)] if name in own else np.full(len(part), np.nan)
            for name in (*later.states, *outputs)
        ]
        for part, own in zip((first[:-1], second), columns, strict=True)
    ]
    return np.hstack(parts).T
