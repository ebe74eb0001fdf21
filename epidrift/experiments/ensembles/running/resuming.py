"""Carrying paths on from their last saved time, and joining the two parts into one run.

The later part is an ordinary run. Each path starts from its own `Ending`, as if that were drawn,
and takes up the seed's noise at the step where it left off.
"""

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
from epidrift.errors import EpidriftError, listing
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping, default_saves
from epidrift.experiments.diagnostics import Diagnostics, crossed_zero, kind_name, overflowed
from epidrift.experiments.draws import parameter_values, with_draws
from epidrift.experiments.ensembles.following import clocks
from epidrift.experiments.ensembles.following.outputs import ode_with_outputs
from epidrift.experiments.ensembles.run_settings import calendar_of, followed_by, start_time
from epidrift.experiments.ensembles.running.paths import (
    Ending,
    Paths,
    events_fired,
    require_room,
    solve_paths,
)
from epidrift.experiments.ensembles.running.review import jumps_blocked
from epidrift.experiments.ensembles.running.setup import Setup
from epidrift.experiments.settings import DEFAULT_ERROR, saves_asked, steps_cut
from epidrift.models.declaration import end_of
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, revised
from epidrift.models.sde import Draws
from epidrift.models.tracing.shapes import finite_array
from epidrift.notes import Wording, note
from epidrift.progress import announced
from epidrift.spelling import argument

# The later part counts these anew for the whole run, so the earlier part's notes are dropped.
_CUMULATIVE = {kind.name for kind in (crossed_zero, overflowed, events_fired, jumps_blocked)}
_MOST_INHERITED_SAVES = 2000  # twice the default


@announced("resume")
def resumed(
    before: Paths,
    model: Model,
    *,
    t_end: Any,
    dt: float | None,
    save_at: Any,
    solver: str | Solver,
    force: bool,
    workers: int | None,
    executor: Any,
) -> Paths:
    """The paths from their first time to `t_end`. The keywords are those of `Ensemble.resume`."""
    settings, now = before.settings, float(before.t[-1])
    _require_resumable(before, model)
    ending = before.ending or _ending_from_values(before)
    t_end = end_of(now, t_end, model.calendar)
    later = _starting_from(model.in_logs(settings.get("logs", ())), before, ending)
    save_at = saves_asked(model, save_at, settings.get("by_dates", False), start_time(settings))
    stepping = Stepping(
        registry.require(solver, later.sde.equations, force),
        t_end,
        settings["dt"] if dt is None else dt,
        _later_save_at(before, t_end, save_at),
        default_saves(model),
        t_start=now,
        origin=ending.origin,
    )
    check = StepCheck(stepping, error=settings.get("error", DEFAULT_ERROR))
    setup = Setup(
        [later], check, len(before.values), settings["seed"], workers=workers, executor=executor
    )
    require_room(setup, copies=2)
    setup = setup.checked(dt_advice="resume")

    noise = replace(setup.noise(later), spent=ending.steps)
    channels = settings.get("channels")  # A scenario has these, to share the noise of the others.
    if channels and len(channels) == noise.sources:
        noise = replace(noise, channels=channels)
    (after,) = solve_paths(setup, [(later, noise)], earlier=ending)
    call = {"t_end": t_end, "dt": dt, "save_at": save_at, "model": ...}
    return _joined(before, after, ending, later, call)


def _require_resumable(before: Paths, model: Model) -> None:
    """Refuse paths that came from no seed's steps, and a model that does not fit them."""
    settings = before.settings
    if "increase" in settings or settings["dt"] is None or settings["given_increments"]:
        raise EpidriftError(
            "Only paths that simulate drew from a seed can be resumed: not increases, paths from "
            "given increments, or the exact jumps of simulate_jumps. Run them again with a later "
            f"{argument('t_end')}."
        )
    if tuple(before.states) != model.states:
        raise EpidriftError(
            f"model has the states {listing(model.states, 12)}, and the paths have "
            f"{listing(before.states, 12)}. Give it the same ones, in the same order."
        )
    origin, own_origin = settings.get("origin"), model.calendar.text
    if settings["time_unit"] != model.time_unit or (origin and own_origin and origin != own_origin):
        raise EpidriftError(
            f"model has time_unit={model.time_unit!r} and {argument('origin', own_origin)}, and "
            f"the paths have {settings['time_unit']!r} and {origin!r}. Give it the same."
        )
    # Each path keeps its draws, so a new value for a drawn parameter would go unused.
    for name, value in parameter_values(model, before.draws).items():
        median = [float(np.median(before.draws[name]))] * len(value)
        if value not in (settings["replaced_by_draws"].get(name), median):
            raise EpidriftError(
                f"model changes {name!r}, but each path has its own from {argument('draws')}, and "
                "keeps it. Change another parameter, such as a factor on it."
            )


def _ending_from_values(before: Paths) -> Ending:
    """The ending of a file of format 1. Its saved values will do, if they hide nothing."""
    were_cut = steps_cut.name in map(kind_name, before.diagnostics.notes)
    if were_cut or before.diagnostics.figures["crossed_zero"]:
        raise EpidriftError(
            "These paths were stored in format version 1, without their exact last states or "
            "their place in the noise, so they cannot be resumed. Run them again, for longer."
        )
    states = before.values[:, -1].T
    steps = round(before.t[-1] / before.settings["dt"])
    return Ending(states, lowest=states.copy(), clocks={}, steps=steps, origin=0.0)


def _starting_from(model: Model, before: Paths, ending: Ending) -> Model:
    """The model from the last saved time on, with each path's states, clocks and draws."""
    finite = np.isfinite(ending.states).all(axis=0)
    if not finite.any():
        raise EpidriftError("Every path has overflowed, so there is none to carry on.")
    sde = with_draws(model, before.draws or None)[0].sde
    carried = clocks.carried_over(ending.clocks, clocks.event_keys(sde.equations), finite.size)
    sde = replace(
        sde,
        t_start=float(before.t[-1]),
        start=np.median(before.values[finite, -1], axis=0),
        start_formulas={},
        draws=Draws(ending.states, sde.per_path, carried),
    )
    return revised(model, sde)


def _later_save_at(before: Paths, t_end: float, save_at: Any) -> Any:
    """`save_at` for the later part. A list must begin at the time at which the two parts meet.

    By default it is the spacing so far, if that was asked for, or if it does not make too many.
    """
    if np.ndim(save_at):
        now, times = float(before.t[-1]), finite_array("save_at", save_at).tolist()
        return times if times[0] == now else [now, *times]
    if save_at is not None:
        return save_at
    span, asked, dt = t_end - before.t[-1], before.settings["save_at"], before.settings["dt"]
    calendar = calendar_of(before.settings)
    if before.settings.get("by_dates") and calendar.months_in(asked):
        return calendar.monthly(asked, start_time(before.settings))
    if isinstance(asked, numbers.Real):
        return float(min(float(asked), span))
    if asked is not None:
        return None
    spacing = round((before.t[1] - before.t[0]) / dt) * dt
    return spacing if spacing <= span <= _MOST_INHERITED_SAVES * spacing else None


def _joined(
    before: Paths, after: Paths, ending: Ending, later: Model, call: Mapping[str, Any]
) -> Paths:
    """Both parts as one. Where they meet the later values stand, as a new event may have fired."""
    assert after.ending is not None
    outputs = {}
    for name in {**before.outputs, **after.outputs}:
        first, second = (
            part.outputs.get(name, np.full(part.values.shape[:2], np.nan))
            for part in (before, after)
        )
        outputs[name] = np.hstack([first[:, :-1], second])

    # The settings are the first part's with the latest stepping. "resumed" lists each later part.
    new = after.settings
    latest = {"t": new["t_start"], "model": new["model"], "parameters": new["parameters"]}
    settings = followed_by(before.settings, "resume", call)
    settings |= {key: new[key] for key in ("t_end", "dt", "solver")}
    settings["resumed"] = [*before.settings.get("resumed", []), latest]
    is_alike = before.labels == after.labels
    return Paths(
        np.append(before.t[:-1], after.t),
        after.states,
        np.concatenate([before.values[:, :-1], after.values], axis=1),
        _joined_diagnostics(before, after),
        settings,
        functools.partial(_joined_ode, before.ode, later, after.t, ending.clocks, before.labels),
        outputs,
        before.draws,
        after.ending._replace(clocks=clocks.merged(ending.clocks, after.ending.clocks)),
        before.replay.then(after.replay) if before.replay and after.replay and is_alike else None,
    )


def _joined_diagnostics(before: Paths, after: Paths) -> Diagnostics:
    """The later part's counts, which cover both, with what only the earlier part knew.

    Between the notes of the two parts stand those on where they meet, and how their models differ.
    """
    old, new = before.diagnostics.figures, after.diagnostics.figures
    figures = {
        **new,
        "warned": new["warned"] or old.get("warned", False),
        "never_zero": [
            each for each in old.get("never_zero", ()) if each in new.get("never_zero", ())
        ],
        "pulses": old.get("pulses", {}) | new.get("pulses", {}),
    }
    if new["step_error"] is not None and old.get("step_error"):
        figures["step_error"] = new["step_error"] + old["step_error"]
        figures["step_error_se"] = math.hypot(new["step_error_se"], old["step_error_se"])

    notes = [each for each in before.diagnostics.notes if kind_name(each) not in _CUMULATIVE]
    were = before.settings.get("resumed", [before.settings])[-1]["parameters"]
    changed = {k: v for k, v in after.settings["parameters"].items() if were.get(k, v) != v}
    notes.append(resumed_at(float(after.t[0]), changed))
    solver, dt = before.settings["solver"], before.settings["dt"]
    if solver != after.settings["solver"] or not math.isclose(dt, after.settings["dt"]):
        notes.append(stepped_otherwise_before(solver, dt))
    if unshared := sorted(set(before.outputs) ^ set(after.outputs)):
        notes.append(output_in_one_part(unshared))
    # A dip below zero is judged against the start of the whole run, and not of its later part.
    largest_start = float(np.nanmax(np.abs(before.values[:, 0])))
    for each in after.diagnostics.notes:
        rejudged = {**each.values, "largest_start": largest_start}
        notes.append(crossed_zero(**rejudged) if each.kind is crossed_zero else each)
    return Diagnostics(figures, notes)


def _joined_ode(
    earlier_ode: Callable[[], Array],
    later: Model,
    t: Array,
    earlier_clocks: clocks.Clocks,
    earlier_labels: Sequence[str],
) -> Array:
    """The ODE over both parts, as (times, labels). The later goes on from the earlier's own end."""
    import pandas as pd

    first = pd.DataFrame(earlier_ode(), columns=earlier_labels)
    second = pd.DataFrame(np.nan, range(len(t)), [*later.states, *later.outputs])
    start = first.to_numpy()[-1, : len(later.states)].copy()
    if np.isfinite(start).all():
        model = revised(later, replace(later.sde, start=start, draws=None))
        carried = clocks.carried_over_without_noise(earlier_clocks, model.sde.equations)
        second[:] = ode_with_outputs(model, t, carried)
    # An output that one part lacks is NaN there.
    return pd.concat([first[:-1], second]).to_numpy(float, copy=True)


@note
def resumed_at(t: float, changed: Mapping[str, Any]) -> Wording:
    """`changed` has the parameters whose values differ from then on."""
    changes = listing(f"{name} = {reprlib.repr(value)}" for name, value in changed.items())
    sentence = f"The paths were resumed at t = {t:.10g}."
    return f"{sentence} From then on, {changes}." if changed else sentence


@note
def stepped_otherwise_before(solver: str, dt: float) -> Wording:
    return f"The part before that was solved by {solver} with dt = {dt:.6g}."


@note
def output_in_one_part(outputs: Sequence[str]) -> Wording:
    return f"Only one part has the output {listing(outputs)}, so it is NaN in the other."
