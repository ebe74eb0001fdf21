"""Checking the arguments that experiments share, and turning them into a grid."""

import contextlib
import math
import numbers
import reprlib
import secrets
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from epidrift.engine.grid import Grid, Lattice
from epidrift.errors import EpidriftError, plural, positive_number, whole_number
from epidrift.models.declaration import end_of
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.model import Model, require_model
from epidrift.models.tracing.shapes import finite_array

DEFAULT_STEPS = 1000
DEFAULT_ERROR = 0.01
MOST_STEPS = 10**9
MOST_SAVE_TIMES = 10**8
_NEVER = np.empty(0)


@dataclass(frozen=True, eq=False)
class Schedule:
    """A grid, its longest step, the steps to save and their times, notes, and its uncut steps."""

    grid: Grid
    dt: float
    saved: Array
    times: Array
    notes: tuple[str, ...]
    lattice: Lattice


def choose_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)


def horizon(model: Model, t_end: float | None) -> float:
    default = require_model(model).t_end
    return default if t_end is None else end_of(model.t_start, t_end, model.calendar)


def accepted_error(error: object) -> float | None:
    if error is None:
        return None
    if (share := positive_number("error", error)) >= 1:
        raise EpidriftError(
            f"error={error!r} is a fraction of each state's largest mean, and must be below 1. "
            "For 1%, give 0.01."
        )
    return share


def step_count(span: float, dt: float, argument: str = "dt") -> int:
    """The fewest equal steps that are no longer than `dt`."""
    steps = span / positive_number(argument, dt)
    if steps > MOST_STEPS:
        raise EpidriftError(
            f"{argument}={dt!r} makes {steps:.3g} steps over a time of {span:g}, and the limit is "
            f"{MOST_STEPS:,}. Use a longer step or a shorter horizon."
        )
    return max(1, math.ceil(steps * (1 - 1e-12)))


def schedule(
    t_end: float,
    dt: float | None,
    save_at: Any = None,
    jumps: Array = _NEVER,
    default_saves: int = 1000,
    *,
    t_start: float = 0.0,
    origin: float | None = None,
    shielded: Array = _NEVER,
) -> Schedule:
    """Nothing is interpolated: steps land on the horizon, each save time and each of `jumps`.

    Equal steps are shortened a little where that meets the save times. Any time that is still
    missed cuts the step that holds it. `origin` and `shielded` are as for a `Lattice`.
    """
    span, size = t_end - t_start, max(abs(t_start), abs(t_end))
    steps = DEFAULT_STEPS if dt is None else step_count(span - _slack(t_start), dt)
    reason = "divide t_end"
    if save_at is None:
        even = Lattice.of(t_start, t_end, steps, origin)
        times = np.append(even.time(np.arange(0, steps, math.ceil(steps / default_saves))), t_end)
    else:
        times = save_times(t_end, save_at, t_start, origin)
        if (np.diff(times) <= 2 * SAME_TIME * size).any():
            raise EpidriftError(
                f"save_at={reprlib.repr(save_at)} has times that all but coincide. Drop one."
            )
        count = steps_through((times - t_start) / span, steps, size / span) or steps
        even = Lattice.of(t_start, t_end, count, origin)
        reason = reason if count == steps else "meet t_end and the save times"
    marks = np.rint((times - t_start) / even.dt)
    landed = np.select([marks == 0, marks == even.count], [t_start, t_end], even.time(marks))
    met = np.abs(landed - times) <= SAME_TIME * size + 1e-9 * even.dt
    times = np.where(met, landed, times)
    grid = even.grid(t_end, np.append(times[~met], jumps), shielded)

    notes = []
    if dt is not None and not math.isclose(even.dt, dt, rel_tol=1e-9):
        notes.append(f"The step was shortened from {dt:g} to {even.dt:.6g}, to {reason}.")
    if cuts := grid.steps - even.count:
        notes.append(
            f"Steps were cut at {plural(cuts, 'time')}, to land where a rate jumps, an "
            "event is due or the states are saved."
        )
    return Schedule(grid, even.dt, grid.position(times), times, tuple(notes), even)


def _slack(t_start: float) -> float:
    """What rounding may add to a span that does not begin at zero."""
    return 2 * math.ulp(t_start)


def save_times(
    t_end: float, save_at: Any, t_start: float = 0.0, origin: float | None = None
) -> Array:
    """Increasing times from a list of them, or from their spacing, counted from `origin`."""
    span, size = t_end - t_start, max(abs(t_start), abs(t_end))
    if isinstance(save_at, numbers.Real):
        spacing, origin = positive_number("save_at", save_at), t_start if origin is None else origin
        if step_count(span, spacing, "save_at") > MOST_SAVE_TIMES or spacing > span + _slack(
            t_start
        ):
            raise EpidriftError(
                f"save_at={save_at!r} is the spacing of the save times, and must lie between "
                f"{span / MOST_SAVE_TIMES:g} and the length of the run, {span:g}. For one time, "
                "give a list."
            )
        first, last = (math.floor((t - origin) / spacing) for t in (t_start, t_end))
        times, margin = origin + spacing * np.arange(first, last + 1), 3 * SAME_TIME * size
        inside = times[(times > t_start + margin) & (times < t_end - margin)]
        return np.concatenate([[t_start], inside, [t_end]])
    times = finite_array("save_at", save_at)
    if times.ndim != 1 or (np.diff(times) <= 0).any():
        raise EpidriftError(
            f"save_at must be a list of increasing times, not {reprlib.repr(save_at)}."
        )
    if times[0] < t_start or times[-1] > t_end + SAME_TIME * size:
        raise EpidriftError(
            f"save_at={reprlib.repr(save_at)} must lie between {t_start:.10g} and "
            f"t_end={t_end:.10g}. Drop the other times, or raise t_end."
        )
    return times


def steps_through(fractions: Array, least: int, size: float) -> int:
    """The fewest steps, from `least` on, whose grid holds these fractions of the horizon, or 0.

    `size` is that of the times, in horizons.
    """
    most, common = max(10 * least, 10_000), 1

    def missed(steps: int) -> Array:
        return fractions[
            np.abs(fractions * steps - np.rint(fractions * steps)) > SAME_TIME * size * steps + 1e-9
        ]

    if not missed(least).size:
        return least
    while (off := missed(common)).size:
        finer = math.lcm(common, Fraction(off[0]).limit_denominator(most).denominator)
        if finer == common or finer > most:
            return 0
        common = finer
    return common * math.ceil(least / common)


def require_memory(floats: int, subject: str, remedy: str) -> None:
    """Refuse, before anything is allocated, what the free memory cannot hold."""
    needed = 8 * floats
    if needed > 2**27 and needed > 0.9 * (free := _free_memory()):
        raise EpidriftError(
            f"{subject} needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )


def _free_memory() -> int:
    import psutil

    free = int(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):  # A container may have a lower limit.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free
